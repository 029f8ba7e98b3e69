"""The terms of the presets' GLMs: bends, steps and products of the columns."""

from typing import TypeAlias

import numpy as np

from ..._typing import Array
from .._scaling import Scaling, bend

_CLIP = 4.0  # standard deviations; keeps products from extrapolating wildly
# Centres and slopes of the S-shaped terms, in standard deviations.
_BENDS = np.array([[-1.5, 0, 1.5, -2.4, -1.6, -0.8, 0, 0.8, 1.6, 2.4], [1, 1, 1, *[2.4] * 7]])
LINE, SQUARE, KINK, RAW, FIRST_BEND = range(5)
FIRST_STEP = FIRST_BEND + _BENDS.shape[1]
_CUTS = np.arange(-60, 61) / 20 + 1e-6  # of the steps, in standard deviations

# The rows of `Scaling.transform`: as one array, or each in a shape of its own.
Standard: TypeAlias = Array | dict[int, Array]


class Basis(Scaling):
    """Scaled columns, with the shapes and products that can be made of them."""

    def _shape(self, standard: Standard, column: int, shape: int, out: Array) -> Array:
        """In place, since fresh arrays would be most of the cost."""
        values = standard[column if shape == RAW else self.primary[column]]
        if shape >= FIRST_STEP:
            return np.sign(values - _CUTS[shape - FIRST_STEP], out=out)
        if shape >= FIRST_BEND:
            centre, slope = _BENDS[:, shape - FIRST_BEND]
            np.subtract(values, centre, out=out)
            out *= slope
            return bend(out, out)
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

        for row, (column, shape, other, other_shape) in zip(out, terms.tolist(), strict=True):
            if other < 0:
                self._shape(standard, column, shape, row)
            else:
                np.multiply(factor(column, shape), factor(other, other_shape), out=row)
        return out
