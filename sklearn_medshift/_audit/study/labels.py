"""Labels that may not mean what they are taken to mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._results.finding import Finding
from ..._study.raw.columns import Column
from ...interventions._domain import meaning, plain_text
from .inputs import Inputs

_LONGEST_SCALE = 7  # numbered points of a rating scale, beside its labelled ends
_FEW_CODES = 10
_CHANCE_CLASHES = 0.001  # of the labels


def check(inputs: Inputs) -> Iterator[Finding]:
    for role, column in inputs.columns.by_role():
        if column.ranked:
            yield from _about_labels(role, column)
    for name, labels in inputs.columns.design_labels.items():
        yield from check_spellings(name, labels)
    outcome = inputs.columns.outcome
    codes = outcome.distinct
    numbered = len(codes) <= _FEW_CODES and np.array_equal(codes, 1 + np.arange(len(codes)))
    if len(codes) > 2 and (numbered or not outcome.ordered):
        yield Finding(
            "coded_outcome",
            (outcome.name,),
            f"The outcome {outcome.name!r} has the {'values' if outcome.ordered else 'categories'} "
            f"{listing(f'{code:g}' for code in codes)}, and its mean is taken. If they are "
            f"categories with no order, that has no meaning: fit one at a time, as in y == "
            f"{codes[-1]:g}. If they are quantities, pass them as numbers.",
            serious=not outcome.ordered,
        )


def check_spellings(name: str, labels: Any) -> Iterator[Finding]:
    """Of the distinct labels of clusters, strata or subgroups."""
    if np.asarray(labels).dtype.kind in "iufb":
        return
    # Spaces and Unicode forms are merged in text, but not among declared categories.
    declared = isinstance(getattr(labels, "dtype", None), pd.CategoricalDtype)
    spellings: dict[str, set[Any]] = {}
    for label in labels:
        own = plain_text(label) if isinstance(label, str) and not declared else label
        spellings.setdefault(plain_text(str(label)).casefold(), set()).add(own)
    clashes = [each for each in spellings.values() if len(each) > 1]
    # Among many random keys, a few differ only in case by chance.
    if len(clashes) > _CHANCE_CLASHES * len(spellings):
        yield Finding(
            "label_case",
            (),
            f"{name} has {len(clashes):,} labels in two spellings that differ only in letter case, "
            "spaces or type. Each is counted twice, which makes the intervals wrong. Merge them, "
            "as with .astype(str).str.strip().str.lower().",
            private=f"One is {listing(sorted(clashes[0], key=str))}.",
        )


def _about_labels(role: str, column: Column) -> Iterator[Finding]:
    assert column.labels is not None
    keys = [meaning(label) for label in column.labels]
    words = [key for key in keys if isinstance(key, str)]
    if len({word.casefold() for word in words}) < len(set(words)):
        yield Finding(
            "label_case",
            (column.name,),
            f"{column.name!r} has labels that differ only in case. They are taken as different "
            "categories; use .str.lower() to merge them.",
            private=f"Its labels are {listing(sorted(set(words)))}.",
        )
    numbers = np.sort([key for key in keys if not isinstance(key, str)])
    if len(numbers) < 3 or len(words) >= len(numbers):
        return
    in_other_units = role == "exposure" and (np.diff(numbers) != 1).any()
    if words:
        yield Finding(
            "value_label",
            (column.name,),
            f"The {role} {column.name!r} is a number with the value label {listing(words)}, so it "
            f"is taken as {len(keys)} categories and not as a quantity. Put the number back "
            "(read_stata and read_spss take convert_categoricals=False), or NaN if the label "
            "means missing.",
            serious=bool(len(numbers) > _LONGEST_SCALE or in_other_units),
        )
    elif in_other_units:
        text = (
            f"The exposure {column.name!r} is an ordered categorical, so shifts and tilts count "
            "its ranks and not its numbers. To use the numbers, pass .astype(float)."
        )
        yield Finding("rescaled_exposure", (column.name,), text, serious=False)
