"""The terms of the presets' GLMs: columns, their logarithms, bends and products."""

import math
from typing import TypeAlias

import numpy as np

from ..._typing import Array

_CLIP = 4.0  # standard deviations; keeps products from extrapolating wildly
_SKEWED = 0.8
_PROBE_ROWS = 5000
_RUN_CELLS = 300_000
# Centres and slopes of the S-shaped terms, in standard deviations.
_BENDS = np.array([[-1.5, 0, 1.5, -2.4, -1.6, -0.8, 0, 0.8, 1.6, 2.4], [1, 1, 1, *[2.4] * 7]])
LINE, SQUARE, KINK, RAW, FIRST_BEND = range(5)
FIRST_STEP = FIRST_BEND + _BENDS.shape[1]
_CUTS = np.arange(-60, 61) / 20 + 1e-6  # of the steps, in standard deviations

# The rows of `Scaling.transform`: as one array, or each in a shape of its own.
Standard: TypeAlias = Array | dict[int, Array]


def bend(values: Array, out: Array | None = None) -> Array:
    """An S-shaped cubic that is much like tanh, and several times faster."""
    inside = values.clip(-2.0, 2.0, out=out)
    factor = inside * inside
    factor *= -0.0625
    factor += 0.75
    inside *= factor
    return inside


class Scaling:
    """Standardises columns (columns, rows). A skewed one gets its logarithm beside it."""

    def __init__(self, columns: Array, share: Array, *, logarithms: bool) -> None:
        self.lowest, self.highest = columns.min(axis=1), columns.max(axis=1)
        probe = columns[:, :: 1 + columns.shape[1] // _PROBE_ROWS]
        ends = (probe == self.lowest[:, None]) | (probe == self.highest[:, None])
        self.binary = ends.all(axis=1)
        self.centre, spread = _moments(columns, share)
        # Dividing a rare indicator by its own small spread would lift the penalty off it.
        spread = np.where(self.binary, (self.highest - self.lowest) / 2, spread)
        self.varies = (self.highest > self.lowest) & (spread > 0)
        self.scale = np.where(self.varies, spread, np.inf)

        self.logged, self.origins = np.empty(0, int), np.empty(0)
        if logarithms:
            standard = (probe - self.centre[:, None]) / self.scale[:, None]
            skew = (standard * standard * standard).mean(axis=1)
            self.logged = np.flatnonzero(~self.binary & (skew > _SKEWED))
        if len(self.logged):
            self.origins = np.array([_origin(probe[j], self.lowest[j]) for j in self.logged])
            self.log_centre, self.log_scale = _moments(
                self._logarithms(columns[self.logged]), share
            )
        # The row of `transform` on which each column's bends and products are built.
        self.primary = np.arange(len(columns))
        self.primary[self.logged] = len(columns) + np.arange(len(self.logged))
        self.sources = np.r_[np.arange(len(columns)), self.logged]

    def _logarithms(self, values: Array, which: Array | slice = slice(None)) -> Array:
        """Of the `values` of the logged columns, or of some of those."""
        inside = np.maximum(values, self.lowest[self.logged[which], None])
        return np.log(inside - self.origins[which, None])

    def transform(self, columns: Array, first: int = 0) -> Array:
        """Standard values, then the logarithms' own, of the columns from the `first` on."""
        own = slice(first, first + len(columns))
        which = np.flatnonzero((own.start <= self.logged) & (self.logged < own.stop))
        standard = np.empty((len(columns) + len(which), columns.shape[1]))
        np.subtract(columns, self.centre[own, None], out=standard[: len(columns)])
        standard[: len(columns)] /= self.scale[own, None]
        if len(which):
            logarithms = self._logarithms(columns[self.logged[which] - first], which)
            logarithms -= self.log_centre[which, None]
            standard[len(columns) :] = logarithms / np.maximum(self.log_scale[which, None], 1e-300)
        return standard

    def _shape(self, standard: Standard, column: int, shape: int, out: Array) -> Array:
        """In place, since fresh arrays would be most of the cost."""
        values = standard[column if shape == RAW else self.primary[column]]
        if shape >= FIRST_STEP:
            return np.sign(values - _CUTS[shape - FIRST_STEP], out=out)
        if shape >= FIRST_BEND:
            return _bends(values, [shape], out[None])[0]
        if self.binary[column]:
            return np.positive(values, out=out)
        values.clip(-_CLIP, _CLIP, out=out)
        if shape == SQUARE:
            return np.square(out, out=out)
        return np.abs(out, out=out) if shape == KINK else out

    def best_steps(
        self, standard: Array, columns: Array, residuals: Array, precision: Array
    ) -> Array:
        """For each column, the shape of the step that would add most to its line."""
        values, size = standard[self.primary[columns]], len(_CUTS) + 1
        cells = np.clip(np.ceil((values - _CUTS[0]) * 20), 0, size - 1).astype(int)
        cells = (cells + size * np.arange(len(columns))[:, None]).ravel()

        def below(weights: Array) -> Array:
            weights = np.broadcast_to(weights, values.shape).ravel()
            return np.bincount(cells, weights, size * len(columns)).reshape(-1, size).cumsum(axis=1)

        total = precision.sum()
        centred = values - (values @ precision / total)[:, None]
        mass, line = below(precision), below(precision * centred)
        information = mass * (1 - mass / total) - line**2 / (centred**2 @ precision + 1e-9)[:, None]
        gain = sum(below(each) ** 2 for each in residuals) / (np.abs(information) + 1)
        return FIRST_STEP + gain[:, :-1].round(8).argmax(axis=1)

    def expand(self, standard: Standard, terms: Array, out: Array) -> Array:
        """Each of `terms` is a column and its shape, times another or (-1) times one.

        They are written to `out`, which is (terms, ...).
        """
        shaped: dict[tuple[int, int], Array] = {}

        def factor(column: int, shape: int) -> Array:
            if (column, shape) not in shaped:
                room = np.empty(standard[column].shape)
                shaped[column, shape] = self._shape(standard, column, shape, room)
            return shaped[column, shape]

        start = 0
        for run in _runs(terms, _RUN_CELLS // max(math.prod(out.shape[1:]), 1)):
            rows = out[start : (start := start + len(run))]
            column, shape, other, other_shape = run[0]
            if len(run) > 1:
                _bends(standard[self.primary[column]], [each[1] for each in run], rows)
            elif other < 0:
                self._shape(standard, column, shape, rows[0])
            else:
                np.multiply(factor(column, shape), factor(other, other_shape), out=rows[0])
        return out


def _bends(values: Array, shapes: list[int], out: Array) -> Array:
    chosen = _BENDS[:, np.subtract(shapes, FIRST_BEND)]
    centres, slopes = chosen.reshape(2, -1, *[1] * (out.ndim - 1))
    np.subtract(values, centres, out=out)
    out *= slopes
    return bend(out, out)


def _runs(terms: Array, longest: int) -> list[list[list[int]]]:
    """A column's adjacent bends go together, since short operations keep other threads waiting."""
    runs: list[list[list[int]]] = []
    bent = None
    for term in terms.tolist():
        column, shape, other, _ = term
        before, bent = bent, column if other < 0 and FIRST_BEND <= shape < FIRST_STEP else None
        if bent is not None and bent == before and len(runs[-1]) < longest:
            runs[-1].append(term)
        else:
            runs.append([term])
    return runs


def _moments(columns: Array, share: Array) -> tuple[Array, Array]:
    centre = np.dot(columns, share)
    centred = columns - centre[:, None]
    return centre, np.sqrt(np.dot(np.square(centred, out=centred), share))


def _origin(values: Array, lowest: float) -> float:
    """Zero for a measurement that spans a wide ratio; else a little below the lowest value."""
    above = values[values > lowest] - lowest
    margin = float(np.partition(above, len(above) // 4)[len(above) // 4]) / 2
    return 0.0 if 0 < lowest < 4 * margin else lowest - margin
