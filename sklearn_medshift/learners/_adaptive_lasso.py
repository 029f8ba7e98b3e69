"""The highly adaptive lasso (Benkeser and van der Laan, 2016)."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, logit
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.linear_model import lasso_path
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import check_count
from .._runtime.cache import VersionedEstimator
from .._typing import Array
from ._fitting import check_groups, check_weights, draw_seed
from ._members import FitsItsMembers
from ._splits import Split, validation_splits

_PENALTY_STEPS = np.geomspace(1, 1e-4, 30)
_PATIENCE = 3  # steps past the best penalty before the path is left
_MOST_CELLS = 250_000_000  # rows times basis functions
_MOST_FUNCTIONS = 200_000
_MOST_ROUNDS = 20
_MOST_ENTERING = 60  # basis functions admitted to the working set in one round
_SLACK = 1.05  # by which a function left out may exceed the penalty

_Term = tuple[tuple[int, float], ...]  # (column, knot) pairs


class _HighlyAdaptiveLasso(FitsItsMembers, VersionedEstimator):
    """The basis, the choice of penalty and the fit that the regressor and classifier share."""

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
        self._basis = _IndicatorBasis(X[kept], weights[kept], self._knots_by_degree(X.shape[1]))
        self.n_basis_ = len(self._basis.terms)
        basis = self._basis.transform(X)

        paths = [_LassoPath(basis, target, weights, classify) for target in targets]
        penalties = max(path.gradient_sizes().max(initial=0) for path in paths) * _PENALTY_STEPS
        best = self._cross_validate(basis, targets, weights, splits, penalties)
        self.alpha_ = float(penalties[best])
        for path in paths:
            for penalty in penalties[1 : best + 1]:
                path.descend_to(penalty)
        self.coef_ = np.array([path.coef for path in paths])
        self.intercept_ = np.array([path.intercept for path in paths])
        return self

    def _knots_by_degree(self, n_columns: int) -> list[int]:
        """The most knots per column, for each degree from 1 up."""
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
            paths = [
                _LassoPath(fitting, target[train], weights[train], logistic) for target in targets
            ]
            for step, penalty in enumerate(penalties):
                for path in paths:
                    path.descend_to(penalty)
                scores = np.array([held_out @ path.coef + path.intercept for path in paths])
                loss = weights[test] @ self._loss(targets[:, test], scores).sum(axis=0)
                losses[fold, step:] = loss
                if step >= losses[fold, : step + 1].argmin() + _PATIENCE:
                    break
        return int(losses.sum(axis=0).argmin())

    def _scores(self, X: Any) -> Array:
        """The linear predictors, of shape (rows, targets)."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        used = np.flatnonzero(self.coef_.any(axis=0))
        return self._basis.transform(X, used) @ self.coef_[:, used].T + self.intercept_

    def _targets(self, y: Array) -> tuple[Array, Array]:
        """Return y as numbers, and the targets, (targets, rows), that each get a lasso."""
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


class _IndicatorBasis:
    """The distinct, non-constant products of indicators `column >= knot`.

    Products of d columns use at most `n_knots[d - 1]` knots per column.
    """

    def __init__(self, X: Array, weights: Array, n_knots: Sequence[int]) -> None:
        knots = [[_knots(column, weights, most) for column in X.T] for most in n_knots]
        size = sum(
            _count_products(list(map(len, by_column)), d)
            for d, by_column in enumerate(knots, start=1)
        )
        if size > _MOST_FUNCTIONS or size * len(X) > _MOST_CELLS:
            raise ValueError(
                f"The basis would have {size:,} functions on {len(X):,} rows, too large for "
                f"memory: the limits are {_MOST_FUNCTIONS:,} functions and {_MOST_CELLS:,} "
                "functions times rows. Lower max_degree or n_knots."
            )
        columns = np.ascontiguousarray(X.T)
        seen = {np.packbits(np.zeros(len(X), bool)).tobytes()}
        self.terms: list[_Term] = []
        for term in _candidates(knots):
            pattern = np.packbits(_evaluate(columns, term)).tobytes()
            if pattern not in seen:
                seen.add(pattern)
                self.terms.append(term)

    def transform(self, X: Array, chosen: Array | None = None) -> sparse.csc_matrix:
        """The values of all basis functions, or of the `chosen` ones: (rows, functions)."""
        terms = self.terms if chosen is None else [self.terms[j] for j in chosen]
        columns = np.ascontiguousarray(X.T)
        rows = [np.flatnonzero(_evaluate(columns, term)).astype(np.int32) for term in terms]
        starts = np.cumsum([0, *map(len, rows)])
        entries = np.ones(starts[-1], np.int8), np.concatenate([np.empty(0, np.int32), *rows])
        return sparse.csc_matrix((*entries, starts), shape=(len(X), len(terms)))


def _knots(column: Array, weights: Array, most: int) -> list[float]:
    """At most `most` of a column's values, at weighted quantiles and above its minimum."""
    distinct, position = np.unique(column, return_inverse=True)
    if len(distinct) - 1 <= most:
        return distinct[1:].tolist()
    cumulative = np.cumsum(np.bincount(position, weights)) / weights.sum()
    above = np.searchsorted(cumulative, np.arange(1, most + 1) / (most + 1) - 1e-9) + 1
    return distinct[np.unique(np.minimum(above, len(distinct) - 1))].tolist()


def _count_products(counts: list[int], degree: int) -> int:
    """How many ways there are to pick one knot from each of `degree` columns."""
    ways = [1] + [0] * degree
    for count in counts:
        for size in range(degree, 0, -1):
            ways[size] += ways[size - 1] * count
    return ways[degree]


def _candidates(knots: list[list[list[float]]]) -> Iterator[_Term]:
    for degree, by_column in enumerate(knots, start=1):
        for columns in combinations([j for j, points in enumerate(by_column) if points], degree):
            for points in product(*(by_column[j] for j in columns)):
                yield tuple(zip(columns, points, strict=True))


def _evaluate(columns: Array, term: _Term) -> Array:
    return np.logical_and.reduce([columns[j] >= knot for j, knot in term])


class _LassoPath:
    """The lasso's solution for one target as the penalty falls, each step starting from the last.

    A round solves the weighted least-squares lasso on the functions that are in use or whose
    gradient exceeds the penalty. That is exact for squared error, and a proximal Newton step for
    log loss.
    """

    def __init__(self, basis: sparse.csc_matrix, y: Array, weights: Array, logistic: bool) -> None:
        self.basis, self.y, self.logistic = basis.astype(np.float64), y, logistic
        self.share = weights / weights.sum()
        mean = self.share @ y
        self.intercept = float(logit(np.clip(mean, 1e-9, 1 - 1e-9)) if logistic else mean)
        self.coef = np.zeros(basis.shape[1])
        self.scores = np.full(len(y), self.intercept)

    def means(self, scores: Array) -> Array:
        return expit(scores) if self.logistic else scores

    def gradient_sizes(self) -> Array:
        """The absolute gradient of the loss in each coefficient. The largest starts the path."""
        return np.abs(self.basis.T @ (self.share * (self.y - self.means(self.scores))))

    def descend_to(self, penalty: float) -> None:
        for round_ in range(_MOST_ROUNDS):
            gradient = np.where(self.coef == 0, self.gradient_sizes(), 0)
            if round_ and gradient.max(initial=0) <= _SLACK * penalty:
                return
            entering = np.argsort(-gradient, kind="stable")[:_MOST_ENTERING]
            working = np.union1d(np.flatnonzero(self.coef), entering[gradient[entering] > penalty])
            if len(working):
                self._solve(working, penalty)

    def _solve(self, working: Array, penalty: float) -> None:
        means = self.means(self.scores)
        curvature = np.maximum(means * (1 - means), 1e-2) if self.logistic else 1.0
        target, weights = self.scores + (self.y - means) / curvature, self.share * curvature
        columns = self.basis[:, working].toarray()
        centres, centre = weights @ columns / weights.sum(), weights @ target / weights.sum()
        root = np.sqrt(weights * len(target))
        design, response = (columns - centres) * root[:, None], (target - centre) * root
        coef = lasso_path(
            np.asfortranarray(design),
            response,
            alphas=[penalty],
            precompute=np.ascontiguousarray(design.T @ design),
            Xy=design.T @ response,
            coef_init=self.coef[working],
            check_input=False,
            max_iter=20_000,
            tol=1e-4,
        )[1][:, 0]
        self.coef[working] = coef
        self.intercept = float(centre - centres @ coef)
        self.scores = self.intercept + columns @ coef
