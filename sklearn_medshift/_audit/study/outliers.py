"""A value so far from the rest that it may have been mistyped."""

from collections.abc import Iterator

import numpy as np

from ..._results.finding import Finding
from ..._typing import Array
from .imputed import missing_code
from .inputs import Inputs

_MOST_STRAY, _TAIL = 5, 10  # rows
# The distance must pass this many ranges of the other values, and this many lengths of their tail.
_RANGES, _TAILS = 3.0, 10.0
_FEWEST_ROWS, _MOST_SHARE = 50, 0.01


def check(inputs: Inputs) -> Iterator[Finding]:
    """The outcome's outliers are judged by what they do to the estimates."""
    for role, column in inputs.columns.by_role()[:-1]:
        if column.ranked or len(column.seen) < _FEWEST_ROWS or missing_code(column.distinct):
            continue
        for side in 1, -1:
            stray = _stray(np.sort(side * column.seen))
            if len(stray):
                yield Finding(
                    "outlier",
                    (column.name,),
                    f"The {role} {column.name!r} has {len(stray)} of its values far from all the "
                    "others. If that is a slip of typing or of units, correct it: it distorts the "
                    "models, the bounds of a shift and the weights of a tilt.",
                    serious=role != "covariate",
                    private=f"The farthest is {side * stray[-1]:g}.",
                )


def _stray(ordered: Array) -> Array:
    for count in range(1, 1 + int(np.clip(_MOST_SHARE * len(ordered), 1, _MOST_STRAY))):
        rest = ordered[:-count]
        distance, span = ordered[-count] - rest[-1], rest[-1] - rest[0]
        if span and distance > max(_RANGES * span, _TAILS * (rest[-1] - rest[-1 - _TAIL])):
            return ordered[-count:]
    return ordered[:0]
