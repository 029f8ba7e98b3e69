"""The presets' generalised linear models: scaling and products around scikit-learn's solvers."""

from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.linear_model import LogisticRegression, Ridge

from .._typing import Array
from ._repeats import merge_repeats

_MOST_CROSSED = 20  # columns whose products are taken
_MOST_CELLS = 30_000_000  # in the expanded design matrix
_MOST_NEWTON_TERMS = 600  # beyond this, a Newton step costs more than it saves
_CLIP = 4.0  # standard deviations; keeps products from extrapolating wildly
_PREDICTION_CELLS = 200_000


class _GLM(BaseEstimator):
    """A ridge GLM whose penalty is a Gaussian prior on standardised coefficients.

    Parameters
    ----------
    prior : float
        Prior standard deviation of the main effects.
    interactions : bool
        Add pairwise products, squares and an S-shaped term, under a tighter prior.
    copies : float
        How many rows carry the information of one, for data that repeat each unit.
    """

    def __init__(self, prior: float = 1.0, interactions: bool = False, copies: float = 1) -> None:
        self.prior = prior
        self.interactions = interactions
        self.copies = copies

    def fit(self, X: Any, y: Array, sample_weight: Array | None = None) -> "_GLM":
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        X, y, weights = merge_repeats(
            np.asarray(X, float), y, weights / self.copies, classes=is_classifier(self)
        )
        share = weights / weights.sum()
        self.centre_ = share @ X
        lowest, highest = X.min(axis=0), X.max(axis=0)
        binary = ((lowest == X) | (highest == X)).all(axis=0)
        spread = np.sqrt(share @ (X - self.centre_) ** 2)
        # Dividing a rare indicator by its own small spread would lift the penalty off it.
        spread = np.where(binary, (highest - lowest) / 2, spread)
        self.scale_ = np.where((highest > lowest) & (spread > 0), spread, np.inf)
        self.curved_ = np.empty(0, int)
        self.pairs_ = np.empty((2, 0), int)
        if self.interactions:
            self._choose_terms(X, y, weights, binary)
        self._solve(self._design(X), y, weights)
        return self

    def _choose_terms(self, X: Array, y: Array, weights: Array, binary: Array) -> None:
        crossed = np.flatnonzero(np.isfinite(self.scale_))
        room = int(min(_MOST_CROSSED, np.sqrt(2 * _MOST_CELLS / len(X))))
        if len(crossed) > room:
            self._solve(self._design(X), y, weights)
            strength = np.abs(self.coef_).max(axis=1)
            crossed = np.sort(np.argsort(-strength, kind="stable")[:room])
        pairs = crossed[np.array(np.triu_indices(len(crossed), k=1))]
        self.curved_ = np.flatnonzero(~binary)
        self.pairs_ = np.hstack([pairs, [self.curved_, self.curved_]])

    def _design(self, X: Array) -> Array:
        standard = np.ascontiguousarray(((X - self.centre_) / self.scale_).T)
        n_main, n_pairs = len(standard), self.pairs_.shape[1]
        design = np.empty((n_main + n_pairs + len(self.curved_), len(X)))
        np.multiply(standard, self.prior, out=design[:n_main])
        if n_pairs:
            # Many products share one budget of prior variance.
            prior = min(0.3, 1.5 / np.sqrt(n_pairs))
            design[n_main + n_pairs :] = 3 * prior * np.tanh(standard[self.curved_])
            clipped = np.clip(standard, -_CLIP, _CLIP) * np.sqrt(prior)
            for row, (left, right) in enumerate(self.pairs_.T.tolist(), start=n_main):
                np.multiply(clipped[left], clipped[right], out=design[row])
        return design.T

    def _solve(self, design: Array, y: Array, weights: Array) -> None:
        with config_context(skip_parameter_validation=True):
            solver = self._solver(design, y).fit(design, y, sample_weight=weights)
        self.coef_: Array = np.atleast_2d(solver.coef_).T
        self.intercept_ = solver.intercept_

    def _solver(self, design: Array, y: Array) -> Any:
        raise NotImplementedError

    def _linear_predictor(self, X: Any) -> Array:
        X = np.asarray(X, float)
        step = max(1000, _PREDICTION_CELLS // len(self.coef_))
        blocks = [self._design(X[i : i + step]) @ self.coef_ for i in range(0, len(X), step)]
        return np.concatenate(blocks) + self.intercept_


class GLMRegressor(RegressorMixin, _GLM):
    def _solver(self, design: Array, y: Array) -> Any:
        return Ridge(alpha=1.0, solver="cholesky")

    def predict(self, X: Any) -> Array:
        return self._linear_predictor(X)[:, 0]


class GLMClassifier(ClassifierMixin, _GLM):
    def _solver(self, design: Array, y: Array) -> Any:
        self.classes_ = np.unique(y)
        n_equations = 1 if len(self.classes_) == 2 else len(self.classes_)
        newton = n_equations * design.shape[1] <= _MOST_NEWTON_TERMS
        return LogisticRegression(solver="newton-cholesky" if newton else "lbfgs", max_iter=2000)

    def predict_proba(self, X: Any) -> Array:
        scores = self._linear_predictor(X)
        if scores.shape[1] > 1:
            return softmax(scores, axis=1)
        chance = expit(scores)
        return np.hstack([1 - chance, chance])

    def predict(self, X: Any) -> Array:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]
