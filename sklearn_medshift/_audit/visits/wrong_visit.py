"""A column that its name, or its gaps, put at another visit than the one where it is listed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..._results.finding import Finding
from ..._study.blocks import CONFOUNDERS, COVARIATES, EXPOSURE
from ..._study.raw.columns import Column
from ..study.inputs import Inputs

_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)", re.DOTALL)
_FEWEST_GAPS, _ALIKE = 10, 0.95
_HARM = (
    "A column at the wrong visit reverses cause and effect. List each where it was measured, and "
    "name `covariates` so that no later column is among them."
)


@dataclass(frozen=True)
class _Numbered:
    name: Any
    role: str
    visit: int
    number: int


def check(inputs: Inputs) -> Iterator[Finding]:
    if any(each.visit > 1 for each in inputs.columns.visits):
        for name, text in [*_by_gaps(inputs), *_by_names(inputs)][:1]:
            yield Finding("wrong_visit", (name,), f"{text} {_HARM}")


def _by_stem(inputs: Inputs) -> dict[tuple[str, str], list[_Numbered]]:
    """Columns whose names differ only in their last number, in the order of time."""
    columns, stems = inputs.columns, dict[tuple[str, str], list[_Numbered]]()
    blocks = [
        (COVARIATES, 0, columns.covariates),
        *((x.role, x.visit, x.columns) for x in columns.visits),
    ]
    for role, visit, own in blocks:
        for name in (column.name for column in own):
            if isinstance(name, str) and (match := _NUMBERED.fullmatch(name)):
                each = _Numbered(name, role, visit, int(match[2]))
                stems.setdefault((match[1], match[3]), []).append(each)
    return stems


def _by_names(inputs: Inputs) -> Iterator[tuple[Any, str]]:
    series = []
    for columns in _by_stem(inputs).values():
        own = [each for each in columns if each.visit]
        # Other numbers count columns, as in x1, x2, ..., and not visits.
        if len({x.visit for x in own}) < max(len(own), 2) or len({x.role for x in own}) > 1:
            continue
        series.append(own)
        for first, second in pairwise(own):
            if first.number > second.number:
                yield (
                    first.name,
                    (
                        f"At visit {first.visit}: {first.name!r} is listed before "
                        f"{second.name!r}, of visit {second.visit}, against their names."
                    ),
                )
        for each in columns:
            if not each.visit and each.number > own[0].number:
                yield (
                    each.name,
                    (
                        f"{each.name!r} is among the baseline covariates, but its name puts it "
                        f"after {own[0].name!r}, of visit {own[0].visit}."
                    ),
                )
    clock = next(({x.number: x for x in own} for own in series if own[0].role == EXPOSURE), {})
    for each in (each for own in series for each in own if each.number in clock):
        twin = clock[each.number]
        if twin.visit > each.visit if each.role == CONFOUNDERS else twin.visit < each.visit:
            yield (
                each.name,
                (
                    f"At visit {each.visit}: the {each.role} {each.name!r} is numbered like the "
                    f"exposure {twin.name!r}, of visit {twin.visit}."
                ),
            )


def _by_gaps(inputs: Inputs) -> Iterator[tuple[Any, str]]:
    """A column is missing in just the rows that leave later, though they are seen after it."""
    columns, visits = inputs.columns, inputs.columns.visits
    absent: list[Any] = [
        np.isnan([x.numbers for x in each.in_all_rows()]).all(axis=0) for each in visits
    ]
    blocks: list[tuple[int, Any, list[Column]]] = [
        (0, np.ones(len(absent[0]), bool), columns.covariates)
    ]
    blocks += [(each.visit, each.present, each.in_all_rows()) for each in visits]
    for j, (visit, present, own) in enumerate(blocks[:-1]):
        # A row that has an event was followed until then.
        has_event = np.zeros(len(present), bool) if columns.event is None else columns.event > 0
        still_seen = present & (~absent[j] | has_event)
        for column in own:
            gaps = np.isnan(column.numbers) & present
            if (gaps & still_seen).sum() < _FEWEST_GAPS:
                continue
            for later, gone in zip(visits[j:], absent[j:], strict=True):
                if (
                    later.visit > visit
                    and (gaps & gone).sum() > _ALIKE * ((gaps | gone) & present).sum()
                ):
                    place = f"At visit {visit}: " if visit else "The baseline covariate "
                    yield (
                        column.name,
                        (
                            f"{place}{column.name!r} is missing in just the rows that have left by "
                            f"visit {later.visit}, so it seems to have been measured then."
                        ),
                    )
