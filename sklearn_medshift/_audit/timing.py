"""Checks for columns and events that are not where in time they are taken to be."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom, rankdata

from .._checks import listing
from .._data.columns import Column
from .._data.roles import CONFOUNDERS, COVARIATES, EXPOSURE
from .._results.finding import Finding
from .._typing import Array
from .columns import Inputs
from .visits import least_squares

# For `check_event_dates`.
_FEWEST_TIED, _TIED_EVIDENCE = 3, 3.0  # events; standard errors

# For `check_early_events`.
_NEARLY_ALL, _BY_CHANCE = 0.95, 1e-4  # share of the earliest rows; probability
_FEWEST_EARLY = 3  # events

# For `check_wrong_visit`.
_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)", re.DOTALL)
_FEWEST_GAPS, _LEAST_AGREEMENT = 10, 0.95  # rows; the overlap of those with gaps and those gone
_WRONG_VISIT_HARM = (
    "A column at the wrong visit reverses cause and effect. List each where it was measured, and "
    "name `covariates` so that no later column is among them."
)


# For `check_roleless_columns`.
_ENDING = re.compile(r"(.*?)(?:(_[^_]+)|(\d+))", re.DOTALL)
_COUNTING = re.compile(r".{1,2}|feat(ure)?|var(iable)?|cov(ariate)?|col(umn)?|item", re.IGNORECASE)
_SERIAL, _MOVED_EVIDENCE = 0.3, 2.5  # a correlation; standard errors
_ROWS_PER_TERM = 10


def check_after_end(inputs: Inputs) -> Iterator[Finding]:
    """Find values that were recorded after a row's time."""
    study = inputs.study
    if stray := [block for block in inputs.columns.blocks if any(block.stray)]:
        visit = stray[0].visit
        at_visit = [block for block in stray if block.visit == visit]
        counts = [
            pair for block in at_visit for pair in zip(block.columns, block.stray, strict=True)
        ]
        names = tuple(column.name for column, count in counts if count)
        most = max(count for _, count in counts)
        later = list(dict.fromkeys(block.visit for block in stray))[1:]
        yield Finding(
            "after_end",
            names,
            f"At visit {visit}: {listing(names)} has values in up to {most:,} "
            f"rows whose time in y is before the visit's, {study.schema.visit_times[visit - 1]:g}"
            + f", as have columns of visit {listing(later)}"
            * bool(later)
            + ". They are not used. Check that `times` is in the units of y's 'time', and that "
            "each column is at its own visit. If the values only pad the table, set them to NaN.",
        )


def check_event_dates(inputs: Inputs) -> Iterator[Finding]:
    """Find events that are dated by the visit after which they came, as by a table's own month.

    The row then misses its last visit. An event that is only found at a visit looks the same, but
    is then neither at the first visit nor tied to that visit's exposure.
    """
    columns, earlier = inputs.columns, [x.numbers for x in inputs.columns.covariates]
    counts, products = Counter[int](), np.zeros(len(columns.outcome.numbers))
    for block in columns.blocks:
        if (values := block.with_tied_events) is not None:
            is_tied = ~np.isnan(values) & ~block.present
            counts[block.visit] = max(counts[block.visit], int(is_tied.sum()))
            if block.role == EXPOSURE:
                products += _products(values, 1.0 * is_tied, earlier[::-1])
        earlier += [x.numbers for x in block.in_all_rows()] if values is None else [values]
    if counts.total() < _FEWEST_TIED:
        return
    at_first = counts[1] >= min(_FEWEST_TIED, counts.total() / len(counts) / 2)
    names = next(
        tuple(column.name for column in block.columns)
        for block in columns.blocks
        if block.with_tied_events is not None
    )
    yield Finding(
        "after_end",
        ("time", *names),
        f"{counts.total():,} rows have their event at the very time of a visit, and have values "
        f"at that visit, as in {listing(names, most=3)}. The event is taken to come first, so "
        "those values are not used. If it came after them, as when y's 'time' is the month of a "
        "person's last row, their effect is lost: date each event by the end of its period.",
        serious=at_first or _evidence(products) > _TIED_EVIDENCE,
    )


def check_early_events(inputs: Inputs) -> Iterator[Finding]:
    """Find, in a study of one time, a column that is missing because the event came first."""
    columns = inputs.columns
    if inputs.study.schema.over_time:
        return
    for role, column in columns.by_role()[len(columns.covariates) : -1]:
        lacks = np.isnan(column.numbers)
        if not lacks.any():
            continue
        symptom = _gaps_in_events_alone(lacks, columns.outcome)
        if columns.time is not None and columns.event is not None:
            symptom = _gaps_in_earliest(lacks, columns.time, columns.event) or symptom
        if symptom:
            yield Finding(
                "early_events",
                (column.name,),
                f"The {role} {column.name!r} is missing {symptom}. If their event came before it "
                "was measured, it is not missing at random, and the effects are biased. Use "
                "LongitudinalMediation with a time to the event, and give that measurement a "
                "visit of its own in `times`.",
            )
            return


def _gaps_in_earliest(lacks: Array, time: Array, event: Array) -> str:
    """Words for a column that nearly all of the earliest rows lack, or "" if they do not."""
    order = np.flatnonzero(time >= 0)[np.argsort(time[time >= 0], kind="stable")]
    lacks, time, event = lacks[order], time[order], event[order]
    share = np.cumsum(lacks) / np.arange(1, len(lacks) + 1)
    cuts = np.flatnonzero((share >= _NEARLY_ALL) & lacks & (np.diff(time, append=time[-1:]) > 0))
    if not len(cuts):
        return ""
    count = cuts[-1] + 1
    # Gaps may well be commoner after early events, so the chance is that of the rows that follow.
    following = lacks[count : 4 * count + 20]
    if (~following).sum() < _FEWEST_GAPS:  # All may lack it, as in one partition of a sorted table.
        return ""
    chance = (following.sum() + 1) / (len(following) + 2)
    if binom.sf(lacks[:count].sum() - 1, count, chance) > _BY_CHANCE:
        return ""
    if np.count_nonzero(event[:count]) < _FEWEST_EARLY:
        return ""
    return f"in {lacks[:count].sum():,} of the {count:,} rows whose time in y is earliest"


def _gaps_in_events_alone(lacks: Array, outcome: Column) -> str:
    """Words for a column that only rows with the rarer of two outcomes lack, or else ""."""
    values = outcome.numbers[lacks & ~np.isnan(outcome.numbers)]
    if len(outcome.distinct) != 2 or len(values) < _FEWEST_GAPS or np.ptp(values):
        return ""
    share = (outcome.seen == values[0]).mean()
    if share >= 0.5 or share ** len(values) > _BY_CHANCE:
        return ""
    return f"in {len(values):,} rows whose outcome is {values[0]:g}, and in none with the other"


def check_wrong_visit(inputs: Inputs) -> Iterator[Finding]:
    """Find a column that its name, or its gaps, put at another visit than where it is listed."""
    if any(block.visit > 1 for block in inputs.columns.blocks):
        for name, text in [*_misplaced_by_gaps(inputs), *_misplaced_by_name(inputs)][:1]:
            yield Finding("wrong_visit", (name,), f"{text} {_WRONG_VISIT_HARM}")


def check_roleless_columns(inputs: Inputs) -> Iterator[Finding]:
    """Find a later visit's column that was given no role, and so became a baseline covariate.

    Its name must say so. It does harm only if an earlier exposure moves it.
    """
    study = inputs.study
    if study.schema.n_visits == 1 or study.schema.roles.lists_covariates:
        return
    if not (visits := dict(_named_like_later_visits(inputs))):
        return
    rows, covariates = inputs.rows, inputs.columns.covariates
    others = [x.numbers[rows] for x in covariates if x.name not in visits and not x.ranked]
    exposures = [
        (block.visit, column.numbers[rows])
        for block in inputs.columns.blocks
        if block.role == EXPOSURE
        for column in block.in_all_rows()
    ]
    moved = [
        column.name
        for column in covariates
        for visit, exposure in exposures
        if visit < visits.get(column.name, 0)
        and _evidence(_products(column.numbers[rows], exposure, others)) > _MOVED_EVIDENCE
    ]
    names = list(dict.fromkeys(moved or visits))
    yield Finding(
        "wrong_visit",
        tuple(names),
        f"{listing(names, most=4)} has no role, and so is taken as a baseline covariate, but is "
        f"named like the columns of visit {visits[names[0]]}. If it was measured then, adjusting "
        "for it from the start hides what earlier exposures do through it. List it at its visit, "
        "as among the `confounders`; or name the `covariates`.",
        serious=bool(moved),
    )


def _named_like_later_visits(inputs: Inputs) -> Iterator[tuple[Any, int]]:
    """Yield (name, visit) for each covariate whose name ends like those of a later visit."""
    blocks, visit_of = inputs.columns.blocks, dict[str, int]()
    named = [(block.visit, *_split_name(x.name)) for block in blocks for x in block.columns]
    stems = Counter(stem for _, stem, _ in named)
    for visit, stem, ending in named:
        if ending and (stems[stem] > 1 or ending[-1].isdigit()):
            visit_of.setdefault(ending, visit)
    first = next(block.visit for block in blocks if block.role == EXPOSURE)
    families: dict[str, dict[str, Column]] = {}
    for column in inputs.columns.covariates:
        stem, ending = _split_name(column.name)
        families.setdefault(stem, {})[ending] = column
    for stem, family in families.items():
        # One reading may come before the visits or after them. More are items of a list.
        if len(family.keys() - visit_of.keys()) > 1 or stem in stems:
            continue
        # Names such as x1 and x2 count columns, unless those follow one another as readings do.
        if _COUNTING.fullmatch(stem):
            table = pd.DataFrame({end: x.numbers[inputs.rows] for end, x in family.items()})
            if len(family) == 1 or not np.diag(table.corr(), 1).mean() > _SERIAL:
                continue
        for ending, column in family.items():
            if visit_of.get(ending, 0) > first:
                yield column.name, visit_of[ending]


def _split_name(name: Any) -> tuple[str, str]:
    """A name's stem, and the ending that `to_wide` would give it, which may be empty."""
    match = _ENDING.fullmatch(str(name))
    return (match[1], match[2] or match[3]) if match and match[1] else (str(name), "")


def _products(first: Array, second: Array, given: list[Array]) -> Array:
    """The products of two columns' residuals on some others, with 0 where either is missing."""
    both, products = ~np.isnan(first + second), np.zeros(len(first))
    if both.sum() < _FEWEST_GAPS:
        return products
    design = np.column_stack([np.ones(len(both)), *given[: both.sum() // _ROWS_PER_TERM]])[both]
    design = np.hstack([np.nan_to_num(design), np.isnan(design)[:, np.isnan(design).any(axis=0)]])
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
    pair = rankdata([first[both], second[both]], axis=1).T
    products[both] = np.prod(least_squares(design, pair)[0].round(6), axis=1)
    return products


def _evidence(products: Array) -> float:
    """How many standard errors the mean of some products is from zero."""
    return float(abs(products.sum()) / (np.linalg.norm(products) or 1))


def _misplaced_by_gaps(inputs: Inputs) -> Iterator[tuple[Any, str]]:
    """Yield (name, sentence) for each column that is missing in just the rows that leave later.

    Those rows are still seen after the column, so it was probably measured at the later visit.
    """
    columns, visits = inputs.columns, inputs.columns.blocks
    absent: list[Any] = [
        np.isnan([column.numbers for column in block.in_all_rows()]).all(axis=0) for block in visits
    ]
    blocks: list[tuple[int, Any, list[Column]]] = [
        (0, np.ones(len(absent[0]), bool), columns.covariates)
    ]
    blocks += [(block.visit, block.present, block.in_all_rows()) for block in visits]
    for j, (visit, present, block_columns) in enumerate(blocks[:-1]):
        # A row that has an event was followed until then.
        has_event = np.zeros(len(present), bool) if columns.event is None else columns.event > 0
        still_seen = present & (~absent[j] | has_event)
        for column in block_columns:
            gaps = np.isnan(column.numbers) & present
            if (gaps & still_seen).sum() < _FEWEST_GAPS:
                continue
            for later, gone in zip(visits[j:], absent[j:], strict=True):
                if (
                    later.visit > visit
                    and (gaps & gone).sum() > _LEAST_AGREEMENT * ((gaps | gone) & present).sum()
                ):
                    place = f"At visit {visit}: " if visit else "The baseline covariate "
                    text = (
                        f"{place}{column.name!r} is missing in just the rows that have left by "
                        f"visit {later.visit}, so it seems to have been measured then."
                    )
                    yield column.name, text


def _misplaced_by_name(inputs: Inputs) -> Iterator[tuple[Any, str]]:
    """Yield (name, sentence) for each column whose number does not fit its visit."""
    all_series = []
    for columns in _numbered_by_stem(inputs).values():
        series = [column for column in columns if column.visit]
        visits, roles = {column.visit for column in series}, {column.role for column in series}
        # Other numbers count columns, as in x1, x2, ..., and not visits.
        if len(visits) < max(len(series), 2) or len(roles) > 1:
            continue
        all_series.append(series)
        for first, second in pairwise(series):
            if first.number > second.number:
                text = (
                    f"At visit {first.visit}: {first.name!r} is listed before "
                    f"{second.name!r}, of visit {second.visit}, against their names."
                )
                yield first.name, text
        for column in columns:
            if not column.visit and column.number > series[0].number:
                text = (
                    f"{column.name!r} is among the baseline covariates, but its name puts it "
                    f"after {series[0].name!r}, of visit {series[0].visit}."
                )
                yield column.name, text
    exposures = next((series for series in all_series if series[0].role == EXPOSURE), [])
    by_number = {exposure.number: exposure for exposure in exposures}
    for column in (
        column for series in all_series for column in series if column.number in by_number
    ):
        twin = by_number[column.number]
        if twin.visit > column.visit if column.role == CONFOUNDERS else twin.visit < column.visit:
            text = (
                f"At visit {column.visit}: the {column.role} {column.name!r} is numbered like the "
                f"exposure {twin.name!r}, of visit {twin.visit}."
            )
            yield column.name, text


@dataclass(frozen=True)
class _Numbered:
    """A column whose name has a number in it. The baseline is visit 0."""

    name: Any
    role: str
    visit: int
    number: int


def _numbered_by_stem(inputs: Inputs) -> dict[tuple[str, str], list[_Numbered]]:
    """Columns whose names differ only in their last number, by the text before and after it.

    Each list is in the order of time.
    """
    columns, stems = inputs.columns, dict[tuple[str, str], list[_Numbered]]()
    blocks = [
        (COVARIATES, 0, columns.covariates),
        *((block.role, block.visit, block.columns) for block in columns.blocks),
    ]
    for role, visit, block_columns in blocks:
        for name in (column.name for column in block_columns):
            if isinstance(name, str) and (match := _NUMBERED.fullmatch(name)):
                numbered = _Numbered(name, role, visit, int(match[2]))
                stems.setdefault((match[1], match[3]), []).append(numbered)
    return stems
