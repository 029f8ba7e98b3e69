"""A conditional density from a classifier, by hazards over the cells of a histogram."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from .._checks import check_count
from .._typing import Array, Learner
from ._density import ConditionalDensity, heaps, lattice_step
from ._features import Problem, crossed
from ._fitting import LevelModel, check_takes_weights, draw_seed, gives_probabilities
from ._preset import resolve

_TAIL_ROWS = 8  # in the outermost cells
_HEAP_WIDTH = 1e-7  # of the range
_BATCH_CELLS = 2_000_000
_HAZARD_RANGE = (1e-6, 1 - 1e-6)


class HazardDensity(ConditionalDensity):
    """A density from the chance of y stopping in each bin, given that it got that far.

    It assumes no common shape, so it suits skewed, bounded and heaped variables. Within a bin,
    y follows its overall distribution. A count keeps its lattice: each point has the density
    of its probability over one step, and draws are lattice points. A heap in an otherwise
    continuous variable is a very narrow spike. About one row's worth of density lies outside
    the range seen in ``fit``; ``sample`` stays inside it.

    Parameters
    ----------
    estimator : classifier, optional
        Learns the hazard from X and two columns that describe the bin. By default the
        ``"auto"`` Super Learner.
    n_bins : int or "auto", default="auto"
        The number of bins of about equal mass. ``"auto"`` grows from 4 to 20 with the rows.
    random_state : int or RandomState, optional

    Attributes
    ----------
    estimator_ : classifier
        The fitted model of the hazard.
    bin_edges_ : ndarray of shape (n_bins + 1,)

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(1000, 1))
    >>> density = HazardDensity(LogisticRegression()).fit(X, rng.poisson(5 + 10 * X[:, 0]))
    >>> draws = density.sample(X, random_state=0)
    >>> bool(np.all(draws == draws.round()))
    True
    """

    estimator_: Learner
    bin_edges_: Array

    def __init__(
        self, estimator: Learner = None, *, n_bins: int | str = "auto", random_state: Any = None
    ) -> None:
        self.estimator = estimator
        self.n_bins = n_bins
        self.random_state = random_state

    def _fit(self, X: Array, y: Array, weights: Array, groups: Array | None) -> None:
        if self.n_bins == "auto":
            n_bins = int(np.clip(len(y) ** (1 / 3), 4, 20))
        else:
            check_count("n_bins", self.n_bins, minimum=2)
            n_bins = int(self.n_bins)
        self._cells = cells = make_cells(y, weights, n_bins)
        self._bin_of = _group_cells(cells, n_bins)
        mass = np.bincount(self._bin_of, cells.mass)
        self._within = cells.mass / mass[self._bin_of]
        self.bin_edges_ = cells.edges[np.searchsorted(self._bin_of, np.arange(len(mass) + 1))]
        self._outside = 0.5 / (len(y) + 1)
        # The overall hazard of each bin lets even a linear classifier follow heaps.
        reached = np.cumsum(mass[::-1])[::-1]
        self._bin_features = np.column_stack([1 - reached, logit(mass / reached)])[:-1]

        stop = self._bin_of[cells.locate(y)]
        row, passed = np.nonzero(np.arange(len(mass) - 1) <= stop[:, None])
        self._model = self.estimator_ = None
        if len(row):
            features = np.hstack([X[row], self._bin_features[passed]])
            stopped = (passed == stop[row]).astype(int)
            learner = self._learner(weights)
            clusters = row if groups is None else groups[row]
            seed = draw_seed(self.random_state)
            self._model = LevelModel(learner, features, stopped, 2, weights[row], clusters, seed)
            self.estimator_ = self._model.learner

    def _learner(self, weights: Array) -> Learner:
        chosen = "auto" if self.estimator is None else self.estimator
        learner = resolve(chosen, len(weights), Problem(classify=True))
        if not gives_probabilities(learner):
            raise TypeError(
                f"estimator must be a classifier with predict_proba; got {learner!r}. "
                "For a regressor, use LocationScaleDensity."
            )
        if (weights != 1).any():
            check_takes_weights(learner, "estimator")
        return learner

    def _bin_probabilities(self, X: Array) -> Array:
        """The probability of each bin given X, of shape (bins, rows)."""
        if self._model is None:
            return np.ones((1, len(X)))
        n_hazards = len(self._bin_features)
        hazard = np.ones((n_hazards + 1, len(X)))
        step = max(1, _BATCH_CELLS // ((n_hazards + 1) * (X.shape[1] + 2)))
        for start in range(0, len(X), step):
            block = X[start : start + step]
            chance = self._model.predict_proba(crossed(block, self._bin_features[:, None]))
            hazard[:-1, start : start + step] = chance[:, 1].reshape(n_hazards, -1)
        hazard[:-1] = np.clip(hazard[:-1], *_HAZARD_RANGE)
        hazard[1:] *= np.cumprod(1 - hazard[:-1], axis=0)
        return hazard

    def _log_marginal(self, y: Array) -> Array:
        """The log density of y under the fitted histogram and its spikes, ignoring the features."""
        cells = self._cells
        return np.log(cells.mass / np.diff(cells.edges))[cells.locate(y)]

    def _log_density(self, X: Array, y: Array) -> Array:
        edges, cell = self._cells.edges, self._cells.locate(y)
        chance = self._bin_probabilities(X)[self._bin_of[cell], np.arange(len(y))]
        inside = (1 - 2 * self._outside) * chance * (self._within / np.diff(edges))[cell]
        beyond = np.maximum(edges[0] - y, y - edges[-1])
        reach = (edges[-1] - edges[0]) / 20
        tail = np.log(self._outside * reach) - 2 * np.log(reach + np.abs(beyond))
        return np.where(beyond > 0, tail, np.log(inside))

    def _quantiles(self, X: Array, levels: Array) -> Array:
        chances, rows = self._bin_probabilities(X), np.arange(len(X))
        below = np.cumsum(chances, axis=0) - chances
        chosen = np.array([(below[1:] <= level).sum(axis=0) for level in levels])
        share = np.clip((levels - below[chosen, rows]) / chances[chosen, rows], 1e-9, 1 - 1e-9)
        # Each bin spans one unit of this scale.
        scale, cells = np.r_[0, np.cumsum(self._within)], self._cells
        cell = np.searchsorted(scale[1:-1], chosen + share)
        spread = np.interp(chosen + share, scale, cells.edges)
        return np.where(cells.is_point[cell], cells.centres[cell], spread)

    def _atoms(self, X: Array) -> tuple[Array, Array]:
        cells = self._cells
        # The outer bins are wide, so they get more than one atom.
        middle = np.cumsum(cells.mass) - cells.mass / 2
        tail = np.searchsorted([0.005, 0.02, 0.98, 0.995], middle)
        _, first, atom = np.unique(self._bin_of * 5 + tail, return_index=True, return_inverse=True)
        share = np.bincount(atom, self._within)
        points = np.bincount(atom, self._within * cells.centres) / share
        chances = self._bin_probabilities(X)[self._bin_of[first]] * share[:, None]
        return np.repeat(points[:, None], len(X), axis=1), chances


@dataclass(frozen=True)
class _Cells:
    """A histogram's adjacent intervals. A lattice point or a heap is one that draws its centre."""

    edges: Array  # (cells + 1,)
    mass: Array  # (cells,) positive, summing to one
    is_point: Array  # (cells,)

    @property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def locate(self, values: Array) -> Array:
        """The cell of each value. Values beyond the edges get the outermost cells."""
        return np.searchsorted(self.edges[1:-1], values, side="right")


def make_cells(values: Array, weights: Array, n_bins: int, *, spikes: bool = True) -> _Cells:
    """A weighted histogram: a cell for each lattice point, or about `n_bins` of equal mass.

    Off a lattice, `spikes` gives each heap a very narrow cell to itself.
    """
    step = lattice_step(values)
    if step is None:
        return _interval_cells(values, weights, n_bins, spikes)
    return _lattice_cells(values, weights, n_bins, step)


def _quantile_edges(values: Array, weights: Array, n_bins: int) -> Array:
    """Edges of bins of equal mass, with the outermost halved up to three times while rows last."""
    halves = 1 / (n_bins * 2.0 ** np.arange(1, 4))
    halves = halves[halves * len(values) >= _TAIL_ROWS]
    levels = np.r_[np.linspace(0, 1, n_bins + 1), halves, 1 - halves]
    distinct, position = np.unique(values, return_inverse=True)
    mass = np.bincount(position, weights) / weights.sum()
    return np.unique(np.interp(levels, np.cumsum(mass) - mass / 2, distinct))


def _interval_cells(values: Array, weights: Array, n_bins: int, spikes: bool) -> _Cells:
    heaped = heaps(values)[: None if spikes else 0] if np.ptp(values) else values[:1]
    half = _HEAP_WIDTH * (np.ptp(values) or 1)
    spread = ~np.isin(values, heaped)
    edges = np.r_[heaped - half, heaped + half]
    if spread.any():
        inner = np.r_[_quantile_edges(values[spread], weights[spread], n_bins)[1:-1]]
        inner = np.r_[inner, values.min(), values.max()]
        edges = np.r_[edges, inner[(np.abs(inner[:, None] - heaped) > 2 * half).all(axis=1)]]
    edges = np.unique(edges)
    cell = np.searchsorted(edges[1:-1], values, side="right")
    mass = np.bincount(cell, weights, len(edges) - 1) + 0.5
    is_point = np.isin(np.arange(len(mass)), cell[~spread])
    return _Cells(edges, mass / mass.sum(), is_point)


def _lattice_cells(values: Array, weights: Array, n_bins: int, step: float) -> _Cells:
    """A cell for each lattice point, its frequency smoothed as leave-one-out likelihood allows."""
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
    return _Cells(edges, mass / mass.sum(), np.ones(len(mass), bool))


def _group_cells(cells: _Cells, n_bins: int) -> Array:
    """Each cell's bin: runs of about equal mass, with a large heap on its own."""
    alone = cells.is_point & (cells.mass >= 1 / n_bins)
    rest = np.where(alone, 0, cells.mass)
    # The rest keeps enough bins to have a shape, however much the heaps hold.
    n_others = n_bins * max(rest.sum(), 1e-9) ** (1 / 3) * (1 - alone.sum() / (n_bins + 1))
    quantile = np.floor((np.cumsum(rest) - rest / 2) / max(rest.sum(), 1e-9) * n_others)
    return np.r_[0, np.cumsum((np.diff(quantile) > 0) | alone[1:] | alone[:-1])]
