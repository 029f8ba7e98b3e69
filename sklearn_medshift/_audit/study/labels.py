"""Labels that may not mean what they are taken to mean."""

from collections.abc import Iterator

import numpy as np

from ..._answers.finding import Finding
from ..._checks import listing
from ..._study.raw.columns import Column
from ...interventions._domain import meaning
from .inputs import Inputs

_LONGEST_SCALE = 7  # numbered points of a rating scale, beside its labelled ends
_FEW_CODES = 10


def check(inputs: Inputs) -> Iterator[Finding]:
    for role, column in inputs.columns.by_role():
        if column.ranked:
            yield from _about_labels(role, column)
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


def _about_labels(role: str, column: Column) -> Iterator[Finding]:
    assert column.labels is not None
    keys = [meaning(label) for label in column.labels]
    words = [key for key in keys if isinstance(key, str)]
    if len({word.casefold() for word in words}) < len(set(words)):
        yield Finding(
            "label_case",
            (column.name,),
            f"{column.name!r} has labels that differ only in case, among "
            f"{listing(sorted(set(words)))}. They are taken as different categories; use "
            ".str.lower() to merge them.",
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
