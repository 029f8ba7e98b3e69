"""Describe the exposure and the intermediate confounders, the variables that get a fitted law."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import listing
from .._typing import Array
from ..interventions._domain import Domain
from ..learners._density import heaps, lattice_step
from ..learners._scaling import beyond
from .encoding import Coding, Encoder
from .raw.columns import Column, require_numbers, written

MOST_LEVELS = 100
_MOST_AUTOMATIC_LEVELS = 10


def settle(values: Array) -> Array:
    """Round off the noise that a change of units leaves, so that learners see the same data."""
    return values.round(10)


@dataclass(frozen=True)
class Variable(Domain):
    """A domain, with the features by which learners see it."""

    centre: float
    scale: float
    dtype: Any = None  # see `Encoder`

    @property
    def encoder(self) -> Encoder:
        """Of the levels' positions. Ordered levels get one step each, so neighbours look alike."""
        labels = () if self.labels is None else tuple(self.labels.tolist())
        return Encoder(
            self.name, labels, Coding.STEPS if self.ordered else Coding.CONTRASTS, dtype=self.dtype
        )

    @property
    def width(self) -> int:
        return self.encoder.width

    def standardise(self, values: Array) -> Array:
        return settle((values - self.centre) / self.scale)

    def features(self, values: Array) -> Array:
        """With one more axis, of columns."""
        return self.encoder.from_values(
            (self.codes if self.is_discrete else self.standardise)(values)
        )

    def from_features(self, features: Array) -> Array:
        """The values that `features` stand for."""
        if self.levels is None:
            values = self.centre + self.scale * features[:, 0]
            snapped = self.snap(values)
            return np.where(np.abs(snapped - values) < 1e-8 * self.scale, snapped, values)
        return self.levels[self.encoder.to_values(features).astype(int)]

    def snap(self, values: Array) -> Array:
        """The nearest values that a continuous variable can take, free of rounding error.

        A policy may well test for `a == 0`.
        """
        if self.step is not None:
            values = self.lower + self.step * np.round((values - self.lower) / self.step)
            values = values.round(10 - int(np.log10(self.step)))
        for heap in self.heaps:
            values = np.where(np.abs(values - heap) < 1e-6 * self.scale, heap, values)
        return np.clip(values, self.lower, self.upper)

    def read(self, column: Column) -> Array:
        """The values of a column of new rows."""
        if self.labels is None:
            return require_numbers(column)
        labels = written(column)
        values = self.from_labels(labels)
        if (stray := np.isnan(values) & ~np.isnan(column.numbers)).any():
            unknown = dict.fromkeys(labels[stray])
            raise ValueError(
                f"{self.name!r} has levels that were not seen in fit: {listing(unknown)}. Merge "
                "rare levels, or stratify the split by this column."
            )
        return values


def range_of(column: Column) -> tuple[float, float]:
    """An end that one row holds alone is moved out a little, but not past 0 or 1."""
    values, ends = column.seen, column.distinct[[0, -1]]
    lower, upper = beyond(ends, values.mean(), values.std())
    wider = max(lower, 0) if ends[0] >= 0 else lower, min(upper, 1) if ends[1] <= 1 else upper
    alone = [(values == end).sum() == 1 and len(column.distinct) > 2 for end in ends]
    lower, upper = np.where(alone, wider, ends)
    return float(lower), float(upper)


def describe(column: Column, discrete: bool | None, *, exact: bool = True) -> Variable:
    """`discrete=None` goes by the dtype and the number of levels.

    The exposure's range must be `exact`, since it is part of what an intervention means.
    """
    values, distinct = column.seen, column.distinct
    if discrete is None:
        few = len(distinct) <= min(_MOST_AUTOMATIC_LEVELS, len(values) / 2)
        discrete = column.labels is not None or few
    # Labels have no density, and two values are described exactly by their chances.
    discrete = discrete or column.ranked or len(distinct) <= 2
    if discrete and len(distinct) > MOST_LEVELS:
        raise ValueError(
            f"{column.name!r} has {len(distinct):,} levels, and a column that gets a fitted law "
            f"(the exposure, an intermediate confounder, or a mediator with gaps) may have "
            f"{MOST_LEVELS}. Merge levels, or give it as numbers and leave it out of `categorical`."
        )
    labels = column.labels
    if labels is None:
        labels = distinct.astype(int) if column.integer else distinct
    step = None if discrete else lattice_step(values)
    lower, upper = distinct[[0, -1]] if exact or discrete or step else range_of(column)
    return Variable(
        name=column.name,
        lower=float(lower),
        upper=float(upper),
        levels=distinct if discrete else None,
        labels=labels if discrete else None,
        ordered=column.ordered,
        step=step,
        heaps=np.empty(0) if discrete else heaps(values),
        centre=float(values.mean()),
        scale=float(values.std()),
        dtype=column.dtype,
    )
