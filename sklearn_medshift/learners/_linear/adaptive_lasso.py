"""The highly adaptive lasso (Benkeser and van der Laan, 2016)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._checks import check_count
from ..._runtime.versions import VersionedEstimator
from ..._typing import Array
from .._fitting import check_groups, check_weights, draw_seed
from .._members import FitsItsMembers
from .._splits import Split, validation_splits
from .indicator_basis import IndicatorBasis
from .lasso_path import LassoWalk

_PENALTY_STEPS = np.geomspace(1, 1e-4, 30)
_PATIENCE = 3  # steps past the best penalty before the path is left


class _HighlyAdaptiveLasso(FitsItsMembers, VersionedEstimator):
    alpha_: float
    n_basis_: int
    coef_: Array
    intercept_: Array

    def __init__(
        self,
        *,
        max_degree: int = 2,
        n_knots: Any = (30, 7, 3),
        cv: Any = 5,
        random_state: Any = None,
    ) -> None:
        self.max_degree = max_degree
        self.n_knots = n_knots
        self.cv = cv
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> "_HighlyAdaptiveLasso":
        """Build the basis, choose the penalty by cross-validation, and fit all rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
        groups : array-like of shape (n_samples,), optional
            Rows of one group stay in one fold.
        """
        classify = is_classifier(self)
        X, y = validate_data(self, X, y, dtype=float, y_numeric=not classify)
        weights, groups = check_weights(sample_weight, len(y)), check_groups(groups, len(y))
        y, targets = self._targets(y)
        seed = draw_seed(self.random_state)
        splits = validation_splits(self.cv, y, groups, seed, stratify=classify)
        kept = weights > 0
        self._basis = IndicatorBasis(X[kept], weights[kept], self._knots_by_degree(X.shape[1]))
        self.n_basis_ = len(self._basis.terms)
        basis = self._basis.transform(X)

        walks = [LassoWalk(basis, target, weights, classify) for target in targets]
        penalties = max(walk.pull().max(initial=0) for walk in walks) * _PENALTY_STEPS
        best = self._cross_validate(basis, targets, weights, splits, penalties)
        self.alpha_ = float(penalties[best])
        for walk in walks:
            for penalty in penalties[1 : best + 1]:
                walk.descend_to(penalty)
        self.coef_ = np.array([walk.coef for walk in walks])
        self.intercept_ = np.array([walk.intercept for walk in walks])
        return self

    def _knots_by_degree(self, n_columns: int) -> list[int]:
        check_count("max_degree", self.max_degree)
        counts = list(self.n_knots) if np.ndim(self.n_knots) else [self.n_knots]
        for count in counts or [self.n_knots]:
            check_count("n_knots", count)
        return [counts[min(d, len(counts) - 1)] for d in range(min(self.max_degree, n_columns))]

    def _cross_validate(
        self,
        basis: sparse.csc_matrix,
        targets: Array,
        weights: Array,
        splits: list[Split],
        penalties: Array,
    ) -> int:
        """The position of the penalty with the least held-out loss."""
        losses = np.zeros((len(splits), len(penalties)))
        by_row = basis.tocsr()
        for fold, (train, test) in enumerate(splits):
            if not (weights[train].any() and weights[test].any() and penalties[0] > 0):
                continue
            fitting, held_out = by_row[train].tocsc(), by_row[test]
            logistic = is_classifier(self)
            walks = [LassoWalk(fitting, each[train], weights[train], logistic) for each in targets]
            for step, penalty in enumerate(penalties):
                for walk in walks:
                    walk.descend_to(penalty)
                scores = np.array([held_out @ walk.coef + walk.intercept for walk in walks])
                loss = weights[test] @ self._loss(targets[:, test], scores).sum(axis=0)
                losses[fold, step:] = loss
                if step >= losses[fold, : step + 1].argmin() + _PATIENCE:
                    break
        return int(losses.sum(axis=0).argmin())

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        used = np.flatnonzero(self.coef_.any(axis=0))
        return self._basis.transform(X, used) @ self.coef_[:, used].T + self.intercept_

    def _targets(self, y: Array) -> tuple[Array, Array]:
        """y as numbers, and the targets (targets, rows) that each get a lasso."""
        raise NotImplementedError

    def _loss(self, targets: Array, scores: Array) -> Array:
        raise NotImplementedError


class HighlyAdaptiveLassoRegressor(RegressorMixin, _HighlyAdaptiveLasso):
    """A lasso on step functions of each column and on their products.

    Parameters
    ----------
    max_degree : int, default=2
        The most columns in one product.
    n_knots : int or sequence of int, default=(30, 7, 3)
        The most steps per column, placed at quantiles: one number, or one for each degree,
        the last serving for all higher degrees.
    cv : int, splitter or iterable of splits, default=5
        Chooses the penalty.
    random_state : int or RandomState, optional
        Fixes the folds.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    n_basis_ : int
        The number of basis functions, after duplicates are removed.
    coef_ : ndarray of shape (1, n_basis_)
    intercept_ : ndarray of shape (1,)

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).integers(10, size=(300, 2))
    >>> model = HighlyAdaptiveLassoRegressor(random_state=0).fit(X, 1 + 3.0 * (X[:, 0] > 4))
    >>> model.predict([[2, 0], [7, 0]]).round(1)
    array([1., 4.])
    """

    def predict(self, X: Any) -> Array:
        """The fitted step function at each row."""
        return self._scores(X)[:, 0]

    def _targets(self, y: Array) -> tuple[Array, Array]:
        return y, y[None].astype(float)

    def _loss(self, targets: Array, scores: Array) -> Array:
        return (targets - scores) ** 2


class HighlyAdaptiveLassoClassifier(ClassifierMixin, _HighlyAdaptiveLasso):
    """A logistic lasso on step functions of each column and on their products.

    With more than two classes, each is fitted against the rest under one penalty, and the
    probabilities are rescaled to sum to one.

    Parameters
    ----------
    max_degree : int, default=2
        The most columns in one product.
    n_knots : int or sequence of int, default=(30, 7, 3)
        The most steps per column, placed at quantiles: one number, or one for each degree,
        the last serving for all higher degrees.
    cv : int, splitter or iterable of splits, default=5
        Chooses the penalty.
    random_state : int or RandomState, optional
        Fixes the folds.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    alpha_ : float
        The chosen penalty.
    n_basis_ : int
        The number of basis functions, after duplicates are removed.
    coef_ : ndarray of shape (1 or n_classes, n_basis_)
    intercept_ : ndarray of shape (1 or n_classes,)

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).integers(2, size=(200, 2))
    >>> model = HighlyAdaptiveLassoClassifier(random_state=0).fit(X, X[:, 0] ^ X[:, 1])
    >>> model.predict([[0, 1], [1, 1]])
    array([1, 0])
    """

    classes_: Array

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class."""
        chances = expit(self._scores(X))
        if len(self.classes_) == 2:
            return np.hstack([1 - chances, chances])
        return chances / chances.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _targets(self, y: Array) -> tuple[Array, Array]:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        modelled = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        return codes, np.array([codes == code for code in modelled], float)

    def _loss(self, targets: Array, scores: Array) -> Array:
        return np.logaddexp(0, scores) - targets * scores
