"""One measurement that stands at two visits under two names."""

from collections.abc import Iterator

import numpy as np

from ..._results.finding import Finding
from ..._study.blocks import CONFOUNDERS
from ..._typing import Array
from ..study.inputs import Inputs

_GLANCE, _FEWEST_UNUSUAL = 200, 10  # rows


def _are_copies(first: Array, second: Array) -> bool:
    """Two columns that hardly vary may be equal by chance."""
    both = ~np.isnan(first + second)
    if not both.any() or (first[both] != second[both]).any():
        return False
    commonest = np.unique(first[both], return_counts=True)[1].max()
    return bool(both.sum() - commonest >= _FEWEST_UNUSUAL)


def check(inputs: Inputs) -> Iterator[Finding]:
    columns = [(x, column) for x in inputs.columns.visits for column in x.in_all_rows()]
    glance = np.array([column.numbers[inputs.rows[:_GLANCE]] for _, column in columns])
    said = set()
    for j, (later, copy) in enumerate(columns):
        for i in np.flatnonzero(~(np.abs(glance[:j] - glance[j]) > 0).any(axis=1)):
            earlier, original = columns[i]
            # A confounder that repeats the past is only redundant.
            serious = later.role != CONFOUNDERS
            if earlier.visit == later.visit or later.role in said:
                continue
            if _are_copies(original.numbers, copy.numbers):
                said.add(later.role)
                yield Finding(
                    "repeated_column",
                    (original.name, copy.name),
                    f"At visit {later.visit}: the {later.role} {copy.name!r} equals the "
                    f"{earlier.role} {original.name!r} of visit {earlier.visit} in every row that "
                    "has both, so it adds nothing."
                    + " If it was copied by mistake, correct it. If it was measured once, list it "
                    "at that visit alone, and write [] at the others." * serious,
                    serious,
                )
