"""The presets' generalised linear models, with their own scaling and products."""

from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier

from ..._typing import Array
from .._equal_rows import merge_repeats
from .relevance import relevance
from .solvers import solve_linear, solve_logistic

_MOST_CROSSED = 20  # columns whose products are taken
_MOST_CELLS = 30_000_000  # in the expanded design matrix
_CLIP = 4.0  # standard deviations; keeps products from extrapolating wildly
_BENDS = np.array([-1.5, 0.0, 1.5])  # centres of the S-shaped terms, in standard deviations
_NEGLIGIBLE_FACTOR = 0.005
_PREDICTION_CELLS = 200_000


class _GLM(BaseEstimator):
    """A ridge GLM whose penalty is a Gaussian prior on standardised coefficients.

    Parameters
    ----------
    prior : float
        Prior standard deviation of the main effects.
    interactions : bool
        Add pairwise products, squares and S-shaped terms, each kept as far as the data back it.
    copies : float
        How many rows carry the information of one, for data that repeat each unit.
    tail_rows : int
        How many training rows at each end of a numeric column lie beyond the line's reach. Past
        them the prediction is level, as a tree's is. With 0 the line goes on.
    """

    coef_: Array  # (terms, equations)
    intercept_: Array

    def __init__(
        self, prior: float = 1.0, interactions: bool = False, copies: float = 1, tail_rows: int = 0
    ) -> None:
        self.prior = prior
        self.interactions = interactions
        self.copies = copies
        self.tail_rows = tail_rows

    def fit(self, X: Any, y: Array, sample_weight: Array | None = None) -> "_GLM":
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        X = np.asarray(X, float)
        self.reach_ = _reach(X, self.tail_rows) if self.tail_rows else None
        X, y, weights = merge_repeats(
            self._within_reach(X), y, weights / self.copies, classes=is_classifier(self)
        )
        X, share = np.asfortranarray(X), weights / weights.sum()  # all work runs down columns
        self.centre_ = share @ X
        lowest, highest = X.min(axis=0), X.max(axis=0)
        binary = ((lowest == X) | (highest == X)).all(axis=0)
        spread = np.sqrt([share @ (x - c) ** 2 for x, c in zip(X.T, self.centre_, strict=True)])
        # Dividing a rare indicator by its own small spread would lift the penalty off it.
        spread = np.where(binary, (highest - lowest) / 2, spread)
        self.scale_ = np.where((highest > lowest) & (spread > 0), spread, np.inf)
        self.bends_ = self.pairs_ = np.empty((2, 0), int)
        self.priors_ = np.full(X.shape[1], self.prior)
        if self.interactions:
            self._choose_terms(X, y, weights, binary)
        design = self._design(X)
        self._solve(design, y, weights)
        if design.shape[1] > X.shape[1]:
            self._refit_relevant(design, y, weights)
        return self

    def _within_reach(self, X: Array) -> Array:
        return X if self.reach_ is None else np.clip(X, *self.reach_)

    def _choose_terms(self, X: Array, y: Array, weights: Array, binary: Array) -> None:
        crossed = np.flatnonzero(np.isfinite(self.scale_))
        room = int(min(_MOST_CROSSED, np.sqrt(2 * _MOST_CELLS / len(X))))
        if len(crossed) > room:
            self._solve(self._design(X), y, weights)
            strength = np.abs(self.coef_).max(axis=1)
            crossed = np.sort(np.argsort(-strength, kind="stable")[:room])
        pairs = crossed[np.array(np.triu_indices(len(crossed), k=1))]
        curved = np.flatnonzero(~binary)
        self.pairs_ = np.hstack([pairs, [curved, curved]])
        self.bends_ = np.array(
            np.meshgrid(np.intersect1d(curved, crossed), range(len(_BENDS)))
        ).reshape(2, -1)
        # Many products share one budget of prior variance.
        prior = min(0.3, 2 / np.sqrt(self.pairs_.shape[1] or 1))
        extra = np.repeat([prior, 3 * prior], [self.pairs_.shape[1], self.bends_.shape[1]])
        self.priors_ = np.r_[self.priors_, extra]

    def _refit_relevant(self, design: Array, y: Array, weights: Array) -> None:
        """Most products are noise; shrinking those away leaves the few real ones sharp."""
        n_main, n_pairs = len(self.scale_), self.pairs_.shape[1]
        information = self._information(design @ self.coef_ + self.intercept_, y, weights)
        factors = np.r_[np.ones(n_main), relevance(design, self.coef_, *information, n_main)]
        kept = factors > _NEGLIGIBLE_FACTOR
        self.pairs_ = self.pairs_[:, kept[n_main : n_main + n_pairs]]
        self.bends_ = self.bends_[:, kept[n_main + n_pairs :]]
        self.priors_ = (self.priors_ * factors)[kept]
        self._solve(design[:, kept] * factors[kept], y, weights)

    def _design(self, X: Array) -> Array:
        n_main, n_pairs = X.shape[1], self.pairs_.shape[1]
        design = np.empty((len(self.priors_), len(X)))
        standard = design[:n_main]
        np.subtract(X.T, self.centre_[:, None], out=standard)
        standard /= self.scale_[:, None]
        design[n_main + n_pairs :] = np.tanh(
            standard[self.bends_[0]] - _BENDS[self.bends_[1], None]
        )
        clipped = np.clip(standard, -_CLIP, _CLIP) if n_pairs else standard
        for row, (left, right) in enumerate(self.pairs_.T.tolist(), start=n_main):
            np.multiply(clipped[left], clipped[right], out=design[row])
        design *= self.priors_[:, None]
        return design.T

    def _solve(self, design: Array, y: Array, weights: Array) -> None:
        raise NotImplementedError

    def _information(self, scores: Array, y: Array, weights: Array) -> tuple[Array, float]:
        """Each row's precision in each equation, and the variance of the noise."""
        raise NotImplementedError

    def _linear_predictor(self, X: Any) -> Array:
        X = self._within_reach(np.asarray(X, float))
        step = max(1000, _PREDICTION_CELLS // len(self.coef_))
        blocks = [self._design(X[i : i + step]) @ self.coef_ for i in range(0, len(X), step)]
        return np.concatenate(blocks) + self.intercept_


class GLMRegressor(RegressorMixin, _GLM):
    def _solve(self, design: Array, y: Array, weights: Array) -> None:
        self.coef_, self.intercept_ = solve_linear(design, y, weights)

    def _information(self, scores: Array, y: Array, weights: Array) -> tuple[Array, float]:
        return weights[None], float(np.average((y - scores[:, 0]) ** 2, weights=weights)) or 1.0

    def predict(self, X: Any) -> Array:
        return self._linear_predictor(X)[:, 0]


class GLMClassifier(ClassifierMixin, _GLM):
    def _solve(self, design: Array, y: Array, weights: Array) -> None:
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.coef_, self.intercept_ = solve_logistic(design, codes, weights)

    def _information(self, scores: Array, y: Array, weights: Array) -> tuple[Array, float]:
        chances = _probabilities(scores)[:, -scores.shape[1] :].T
        return weights * np.maximum(chances * (1 - chances), 1e-12), 1.0

    def predict_proba(self, X: Any) -> Array:
        return _probabilities(self._linear_predictor(X))

    def predict(self, X: Any) -> Array:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def _reach(X: Array, tail_rows: int) -> Array:
    """Each column's range, (2, columns), without its outermost rows unless little else varies."""
    tail_rows = min(tail_rows, len(X) - 1)  # an inner split of uneven clusters can be tiny
    ends = [0, tail_rows, -1 - tail_rows, -1]
    lowest, lower, upper, highest = np.partition(X.T, ends, axis=1)[:, ends].T
    return np.where(lower < upper, [lower, upper], [lowest, highest])


def _probabilities(scores: Array) -> Array:
    if scores.shape[1] > 1:
        return softmax(scores, axis=1)
    chance = expit(scores)
    return np.hstack([1 - chance, chance])
