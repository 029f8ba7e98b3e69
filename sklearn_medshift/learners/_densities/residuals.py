"""A smooth, heavy-tailed density of standardised residuals."""

from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr

from ..._typing import Array

_GRID_POINTS = 241
_BANDWIDTHS = (1.0, 0.8, 0.6, 0.45, 0.33, 0.24, 0.17, 0.12, 0.08, 0.05)
_TAIL_SHARE = 0.01
_EVIDENCE = 2.0  # log likelihood that a rougher estimate must gain over a smoother one
_ATOM_CUTS = ndtr(np.array([-2.8, -2.2, -1.6, -1.05, -0.5, 0, 0.5, 1.05, 1.6, 2.2, 2.8]))


def _tail_density(x: Array) -> Array:
    """Student's t with two degrees of freedom, which keeps ratios of densities finite."""
    return (2 + np.minimum(np.abs(x), 1e100) ** 2) ** -1.5


@lru_cache(maxsize=4)
def _grid_and_kernels(below: int, above: int) -> tuple[Array, Array]:
    """The grid's ends are rounded outwards, so that most fits can share these."""
    grid = np.sinh(np.linspace(-below / 2, above / 2, _GRID_POINTS))
    widths = np.array(_BANDWIDTHS)[:, None, None]
    distance = (grid[:, None] - grid * np.sqrt(1 - widths**2)) / widths
    return grid, np.exp(-np.minimum(distance**2, 200) / 2) / (widths * np.sqrt(2 * np.pi))


class ResidualDensity:
    """A kernel estimate for residuals of mean zero and variance one.

    Residuals are shrunk so that smoothing keeps their variance. The widest kernel then gives
    the Gaussian, and leave-one-out likelihood decides how far to depart from it.
    """

    def __init__(self, residuals: Array, weights: Array) -> None:
        ends = np.arcsinh(np.maximum([1 - residuals.min(), 1 + residuals.max()], 6))
        self.grid, kernels = _grid_and_kernels(*np.ceil(2 * ends).astype(int))
        nearest = np.searchsorted((self.grid[1:] + self.grid[:-1]) / 2, residuals)
        share = weights / weights.sum()
        mass = np.bincount(nearest, share, _GRID_POINTS)
        own_mass = np.bincount(nearest, share**2, _GRID_POINTS) / np.maximum(mass, 1e-300)
        n_effective, tails = 1 / np.sum(share**2), _TAIL_SHARE * _tail_density(self.grid)
        best = -np.inf
        for kernel in kernels:
            density = kernel @ mass
            others = np.maximum(density - np.diag(kernel) * own_mass, 0)
            likelihood = n_effective * mass @ np.log(others + tails)
            if likelihood > best + _EVIDENCE:
                best, self.density = likelihood, density
        areas = np.diff(self.grid) * (self.density[1:] + self.density[:-1]) / 2
        self.density = self.density / areas.sum()
        self.cumulative = np.r_[0, np.cumsum(areas)] / areas.sum()

    def log_density(self, x: Array) -> Array:
        body = np.interp(x, self.grid, self.density, left=0, right=0)
        return np.log((1 - _TAIL_SHARE) * body + _TAIL_SHARE * _tail_density(x))

    def quantiles(self, levels: Array) -> Array:
        """Of the kernel estimate alone: the added tails have no variance to speak of."""
        return np.interp(levels, self.cumulative, self.grid)

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """The means of slices that are thinner in the tails, spread to keep the variance."""
        cuts = np.r_[0, _ATOM_CUTS, 1]
        chances = np.diff(cuts)
        inside = self.quantiles(cuts[:-1, None] + chances[:, None] * (np.arange(50) + 0.5) / 50)
        points = inside.mean(axis=1)
        mean = chances @ points
        variance = chances @ ((inside - mean) ** 2).mean(axis=1)
        return mean + (points - mean) * np.sqrt(
            variance / (chances @ (points - mean) ** 2)
        ), chances
