"""A histogram that follows a variable's quantiles, lattice and heaps."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from .lattice import heaps, lattice_step

_TAIL_ROWS = 8  # in the outermost cells
_HEAP_WIDTH = 1e-7  # of the range


@dataclass(frozen=True)
class Cells:
    """Adjacent intervals. A lattice point or a heap is an interval that draws its centre."""

    edges: Array  # (cells + 1,)
    mass: Array  # (cells,) positive, summing to one
    is_point: Array  # (cells,)

    @property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def locate(self, values: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], values, side="right")


def make_cells(values: Array, weights: Array, n_bins: int, *, spikes: bool = True) -> Cells:
    step = lattice_step(values)
    if step is None:
        return _interval_cells(values, weights, n_bins, spikes)
    return _lattice_cells(values, weights, n_bins, step)


def _quantile_edges(values: Array, weights: Array, n_bins: int) -> Array:
    """Equal shares, with the outermost halved again and again while rows last."""
    halves = 1 / (n_bins * 2.0 ** np.arange(1, 4))
    halves = halves[halves * len(values) >= _TAIL_ROWS]
    levels = np.r_[np.linspace(0, 1, n_bins + 1), halves, 1 - halves]
    distinct, position = np.unique(values, return_inverse=True)
    mass = np.bincount(position, weights) / weights.sum()
    return np.unique(np.interp(levels, np.cumsum(mass) - mass / 2, distinct))


def _interval_cells(values: Array, weights: Array, n_bins: int, spikes: bool) -> Cells:
    piles = heaps(values)[: None if spikes else 0] if np.ptp(values) else values[:1]
    half = _HEAP_WIDTH * (np.ptp(values) or 1)
    spread = ~np.isin(values, piles)
    edges = np.r_[piles - half, piles + half]
    if spread.any():
        inner = np.r_[_quantile_edges(values[spread], weights[spread], n_bins)[1:-1]]
        inner = np.r_[inner, values.min(), values.max()]
        edges = np.r_[edges, inner[(np.abs(inner[:, None] - piles) > 2 * half).all(axis=1)]]
    edges = np.unique(edges)
    cell = np.searchsorted(edges[1:-1], values, side="right")
    mass = np.bincount(cell, weights, len(edges) - 1) + 0.5
    is_point = np.isin(np.arange(len(mass)), cell[~spread])
    return Cells(edges, mass / mass.sum(), is_point)


def _lattice_cells(values: Array, weights: Array, n_bins: int, step: float) -> Cells:
    """Each point's own frequency, smoothed as far as leave-one-out likelihood allows."""
    point = np.round((values - values.min()) / step).astype(int)
    counts = np.bincount(point, weights)
    cuts = _quantile_edges(point, weights, n_bins)[1:-1]
    run = np.searchsorted(cuts, np.arange(len(counts)), side="right")
    smooth = (np.bincount(run, counts)[run] + 0.5) / np.bincount(run)[run]
    others = np.maximum(counts[point] - weights, 0)
    blend = max(
        (1.0, 0.8, 0.6, 0.4, 0.2, 0.1, 0.03, 0.01),
        key=lambda share: weights @ np.log((1 - share) * others + share * smooth[point]),
    )
    mass = (1 - blend) * counts + blend * smooth
    edges = values.min() + step * (np.arange(len(mass) + 1) - 0.5)
    return Cells(edges, mass / mass.sum(), np.ones(len(mass), bool))
