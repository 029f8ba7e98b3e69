"""How the columns of new rows compare with those of the fit."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..interventions._domain import meaning
from .raw.columns import Column

_MOST_EXAMPLES = 3


@dataclass(frozen=True)
class Profile:
    """Of a column in the fit."""

    keys: frozenset[object]  # of its labels, or of its two values; none for other numbers
    lower: float  # a little beyond its range
    upper: float
    missing: float  # the share of rows
    singles: float  # the share of rows whose label no other has: what to expect of unseen ones


@dataclass(frozen=True)
class Novelty:
    """Of a column in new rows. Those of two sets of rows add up."""

    rows: int
    missing: int
    unseen: int  # rows with a label that the fit never had
    outside: int  # rows beyond the fit's range
    examples: tuple[object, ...]  # of unseen labels

    def __add__(self, other: "Novelty") -> "Novelty":
        sums = {name: each + getattr(other, name) for name, each in vars(self).items()}
        sums["examples"] = tuple(sorted(set(sums["examples"]), key=str)[:_MOST_EXAMPLES])
        return Novelty(**sums)


def _labels(column: Column) -> Array:
    return column.distinct if column.labels is None else column.labels


def _counts(column: Column) -> Array:
    return np.bincount(
        np.searchsorted(column.distinct, column.seen), minlength=len(column.distinct)
    )


def profile_of(column: Column) -> Profile:
    missing = column.n_missing / len(column.numbers)
    if column.labels is not None or len(column.distinct) == 2:
        keys, singles = frozenset(map(meaning, _labels(column))), (_counts(column) == 1).sum()
        return Profile(keys, -np.inf, np.inf, missing, singles / len(column.numbers))
    # Rounded outwards, so that they are no row's own values.
    step = 10.0 ** np.floor(np.log10(np.ptp(column.distinct) or 1) - 1)
    lower, upper = step * (np.floor(column.distinct[[0, -1]] / step) + np.array([-0.5, 1.5]))
    return Profile(frozenset(), float(lower), float(upper), missing, 0.0)


def novelty_of(column: Column, profile: Profile) -> Novelty:
    n_rows, outside = (
        len(column.numbers),
        (column.seen < profile.lower) | (column.seen > profile.upper),
    )
    if not profile.keys:
        return Novelty(n_rows, column.n_missing, 0, int(outside.sum()), ())
    new = np.array([meaning(label) not in profile.keys for label in _labels(column)], bool)
    examples = tuple(sorted(_labels(column)[new].tolist(), key=str)[:_MOST_EXAMPLES])
    return Novelty(n_rows, column.n_missing, int(_counts(column)[new].sum()), 0, examples)
