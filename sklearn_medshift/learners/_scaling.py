"""Standardise columns, and bend them: what every smooth basis in the package starts from."""

import numpy as np

from .._typing import Array

_SKEWED = 0.8
_PROBE_ROWS = 5000
_STEPS = 64  # in a standard deviation


def rounded_outwards(ends: Array, centre: Array | float, spread: Array | float) -> Array:
    """Round the `ends` of ranges, (2, ...), outwards in standard units, so they quote no row."""
    step = np.where(np.greater(spread, 0), spread, 1) / _STEPS
    steps = (ends - centre) / step
    return centre + step * np.array([np.ceil(steps[0] - 1 - 1e-6), np.floor(steps[1] + 1 + 1e-6)])


def bend(values: Array, out: Array | None = None) -> Array:
    """An S-shaped cubic that is much like tanh, and several times faster."""
    inside = values.clip(-2.0, 2.0, out=out)
    factor = inside * inside
    factor *= -0.0625
    factor += 0.75
    inside *= factor
    return inside


class Scaling:
    """Standardises an array of shape (columns, rows). A skewed column can gain its logarithm."""

    def __init__(self, columns: Array, share: Array, *, logarithms: bool) -> None:
        lowest, highest = columns.min(axis=1), columns.max(axis=1)
        probe = columns[:, :: 1 + columns.shape[1] // _PROBE_ROWS]
        ends = (probe == lowest[:, None]) | (probe == highest[:, None])
        self.binary = ends.all(axis=1)
        self.centre, spread = _moments(columns, share)
        # Dividing a rare indicator by its own small spread would lift the penalty off it.
        spread = np.where(self.binary, (highest - lowest) / 2, spread)
        self.varies = (highest > lowest) & (spread > 0)
        self.scale = np.where(self.varies, spread, np.inf)

        self.logged, self.origins = np.empty(0, int), np.empty(0)
        if logarithms:
            standard = (probe - self.centre[:, None]) / self.scale[:, None]
            skew = (standard * standard * standard).mean(axis=1)
            self.logged = np.flatnonzero(~self.binary & (skew > _SKEWED))
        if len(self.logged):
            self.origins = np.array([_origin(probe[j], lowest[j]) for j in self.logged])
            logs = np.log(columns[self.logged] - self.origins[:, None])
            self.log_centre, self.log_scale = moments = _moments(logs, share)
            ends = np.log(np.array([lowest, highest])[:, self.logged] - self.origins)
            self.floors = np.exp(rounded_outwards(ends, *moments)[0])
        # The row of `transform` on which each column's bends and products are built.
        self.primary = np.arange(len(columns))
        self.primary[self.logged] = len(columns) + np.arange(len(self.logged))
        self.sources = np.r_[np.arange(len(columns)), self.logged]

    def _logarithms(self, values: Array, which: Array | slice = slice(None)) -> Array:
        """The logarithms of `values`, which holds the logged columns that `which` selects."""
        return np.log(np.maximum(values - self.origins[which, None], self.floors[which, None]))

    def transform(self, columns: Array, first: int = 0) -> Array:
        """The standardised columns, (columns, rows), with their standardised logarithms below.

        `columns` may be a run of the fitted columns, which starts at the position `first`.
        """
        given = slice(first, first + len(columns))
        which = np.flatnonzero((given.start <= self.logged) & (self.logged < given.stop))
        standard = np.empty((len(columns) + len(which), columns.shape[1]))
        np.subtract(columns, self.centre[given, None], out=standard[: len(columns)])
        standard[: len(columns)] /= self.scale[given, None]
        if len(which):
            logarithms = self._logarithms(columns[self.logged[which] - first], which)
            logarithms -= self.log_centre[which, None]
            standard[len(columns) :] = logarithms / np.maximum(self.log_scale[which, None], 1e-300)
        return standard


def standardised(columns: Array, weights: Array) -> Array:
    """Standardise (columns, rows) under the weights, taking the logarithm of a skewed column."""
    scaling = Scaling(columns, weights / weights.sum(), logarithms=True)
    return scaling.transform(columns)[scaling.primary]


def _moments(columns: Array, share: Array) -> tuple[Array, Array]:
    centre = np.dot(columns, share)
    centred = columns - centre[:, None]
    return centre, np.sqrt(np.dot(np.square(centred, out=centred), share))


def _origin(values: Array, lowest: float) -> float:
    """The point from which a column is measured before its logarithm is taken.

    It is zero for a measurement that spans a wide ratio, and else a little below the lowest value.
    """
    above = values[values > lowest] - lowest
    margin = float(np.partition(above, len(above) // 4)[len(above) // 4]) / 2
    return 0.0 if 0 < lowest < 4 * margin else lowest - margin
