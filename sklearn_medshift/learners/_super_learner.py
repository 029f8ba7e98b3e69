"""The Super Learner: a convex combination of learners, weighed on cross-validated predictions."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.utils import Bunch, check_consistent_length, column_or_1d, get_tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._runtime.cache import VersionedEstimator
from .._typing import Array, Learner
from ._fitting import (
    LevelModel,
    check_groups,
    check_takes_weights,
    check_weights,
    draw_seed,
    fit_learner,
    gives_probabilities,
    predict_values,
)
from ._members import FitsItsMembers
from ._preset import Library, default_library
from ._splits import validation_splits
from ._stack import Stack, TrainingSet, validate

_NEGLIGIBLE_WEIGHT = 1e-3


class SuperLearner(FitsItsMembers, VersionedEstimator):
    """The parameters and the fit that the regressor and the classifier share."""

    weights_: Array
    cv_risk_: Array
    estimators_: list[Learner]
    named_estimators_: Bunch

    def __init__(
        self,
        estimators: Library | None = None,
        *,
        cv: Any = 5,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimators = estimators
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, with each member's under ``name__parameter``."""
        parameters = super().get_params(deep=deep)
        for name, member in self._named().items() if deep else ():
            parameters[name] = member
            if hasattr(member, "get_params"):
                parameters |= {f"{name}__{k}": v for k, v in member.get_params().items()}
        return parameters

    def set_params(self, **parameters: Any) -> "SuperLearner":
        """Set parameters; a member's name replaces that member."""
        self.estimators = parameters.pop("estimators", self.estimators)
        named = self._named()
        if named.keys() & parameters.keys():
            self.estimators = [(name, parameters.pop(name, old)) for name, old in named.items()]
        return super().set_params(**parameters)

    def __sklearn_tags__(self) -> Any:
        tags, named = super().__sklearn_tags__(), self._named()
        tags.input_tags.allow_nan = bool(named) and all(
            hasattr(member, "__sklearn_tags__") and get_tags(member).input_tags.allow_nan
            for member in named.values()
        )
        return tags

    def _named(self) -> dict[str, Learner]:
        try:
            return dict(self.estimators)  # type: ignore[arg-type]
        except (TypeError, ValueError):  # Only fit may complain about parameters.
            return {}

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> "SuperLearner":
        """Weigh the members by cross-validation, then refit those with weight on all rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            A pandas DataFrame reaches the members as it is.
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
            Reaches every member, and the loss by which they are weighed.
        groups : array-like of shape (n_samples,), optional
            Rows of one group stay in one fold.
        """
        self._fit_and_validate(X, y, sample_weight, groups)
        return self

    def _fit_and_validate(
        self, X: Any, y: Any, sample_weight: Any, groups: Any
    ) -> tuple[Array, Array]:
        """Fit; return the validation rows and the stack's held-out predictions for them."""
        X = self._check_features(X, reset=True)
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
        check_consistent_length(X, y)
        y = self._encode(y)
        weights, groups = check_weights(sample_weight, len(y)), check_groups(groups, len(y))
        library = self._library(len(y), weighted=bool((weights != 1).any()))
        seed = draw_seed(self.random_state)
        splits = validation_splits(self.cv, y, groups, seed, stratify=is_classifier(self))
        splits = [(train, test) for train, test in splits if weights[train].any()]
        rows = np.concatenate([test for _, test in splits] or [np.empty(0, int)])
        if not weights[rows].any():
            raise ValueError("Too few rows have a positive sample_weight to cross-validate.")

        fit = partial(_IndependentMembers, library, is_classifier(self), seed, self.n_jobs)
        data, names = TrainingSet(X, y, weights, groups), list(library)
        validation = validate(fit, names, data, splits, classify=is_classifier(self))
        self.cv_risk_, mix = validation.weigh()
        mix = np.where(mix < _NEGLIGIBLE_WEIGHT * mix.max(), 0, mix)
        self.weights_ = mix / mix.sum()
        self._stack = Stack(fit, dict(zip(names, self.weights_, strict=True)), data)
        self.estimators_ = [self._stack.members.learners.get(name) for name in names]
        self.named_estimators_ = Bunch(**dict(zip(names, self.estimators_, strict=True)))
        return rows, np.tensordot(self.weights_, validation.predictions, 1)

    def _check_features(self, X: Any, *, reset: bool) -> Any:
        if hasattr(X, "iloc") and X.ndim == 2:
            validate_data(self, X, reset=reset, skip_check_array=True)
            return X if self.estimators is not None else check_array(X, input_name="X")
        # Members such as boosters may take missing values; the default ones do not.
        return validate_data(self, X, reset=reset, ensure_all_finite=self.estimators is None)

    def _library(self, n_rows: int, *, weighted: bool) -> dict[str, Learner]:
        """The checked members by name, or the default ones."""
        if self.estimators is None:
            return dict(default_library(n_rows, classify=is_classifier(self)))
        named = self._named()
        reserved = self.get_params(deep=False)
        if (
            not named
            or len(named) != len(self.estimators)
            or not all(
                isinstance(key, str) and "__" not in key and key not in reserved for key in named
            )
            or not all(hasattr(member, "fit") for member in named.values())
        ):
            raise ValueError(
                "estimators must be a non-empty list of (name, estimator) pairs, with distinct "
                f"names that hold no '__' and are not parameters; got {self.estimators!r}."
            )
        for name, member in named.items():
            if is_classifier(self) and not gives_probabilities(member):
                raise TypeError(
                    f"The member {name!r} has no predict_proba. Use a classifier that gives "
                    "probabilities, or wrap it in CalibratedClassifierCV."
                )
            if weighted:
                check_takes_weights(member, f"The member {name!r}")
        return named

    def _combine(self, X: Any) -> Array:
        check_is_fitted(self)
        return self._stack.predict(self._check_features(X, reset=False))

    def _encode(self, y: Array) -> Array:
        raise NotImplementedError


class SuperLearnerRegressor(RegressorMixin, SuperLearner):
    """Stack regressors with the convex weights of least cross-validated squared error.

    Parameters
    ----------
    estimators : list of (str, estimator), optional
        The members. By default GLMs with and without interactions, and LightGBM.
    cv : int, splitter or iterable of splits, default=5
        An integer gives shuffled folds that keep ``groups`` whole.
    n_jobs : int, optional
        Members fitted at once.
    random_state : int or RandomState, optional
        Fixes the folds, and seeds the members that have no seed.

    Attributes
    ----------
    weights_ : ndarray of shape (n_members,)
        Non-negative and summing to one.
    cv_risk_ : ndarray of shape (n_members,)
        Cross-validated mean squared error.
    estimators_ : list
        The fitted members; None for those with no weight, which are not refitted.
    named_estimators_ : Bunch
        The entries of ``estimators_``, by name.

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from sklearn.dummy import DummyRegressor
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y = make_regression(n_features=3, random_state=0)
    >>> members = [("mean", DummyRegressor()), ("line", LinearRegression())]
    >>> SuperLearnerRegressor(members).fit(X, y).weights_
    array([0., 1.])
    """

    def predict(self, X: Any) -> Array:
        """The weighted mean of the members' predictions."""
        return self._combine(X)

    def _encode(self, y: Array) -> Array:
        return y.astype(float)


class SuperLearnerClassifier(ClassifierMixin, SuperLearner):
    """Stack classifiers with the convex weights of least cross-validated log loss.

    Parameters
    ----------
    estimators : list of (str, estimator), optional
        The members, each with ``predict_proba``. By default GLMs with and without
        interactions, and LightGBM.
    cv : int, splitter or iterable of splits, default=5
        An integer gives shuffled, stratified folds that keep ``groups`` whole.
    n_jobs : int, optional
        Members fitted at once.
    random_state : int or RandomState, optional
        Fixes the folds, and seeds the members that have no seed.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    weights_ : ndarray of shape (n_members,)
        Non-negative and summing to one.
    cv_risk_ : ndarray of shape (n_members,)
        Cross-validated log loss.
    estimators_ : list
        The members, fitted to class codes 0, 1, ...; None for those with no weight.
    named_estimators_ : Bunch
        The entries of ``estimators_``, by name.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> SuperLearnerClassifier(random_state=0).fit(X, y).predict_proba(X).shape
    (150, 3)
    """

    classes_: Array

    def predict_proba(self, X: Any) -> Array:
        """The weighted mean of the members' probabilities."""
        return self._combine(X)

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _encode(self, y: Array) -> Array:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        return codes


class _IndependentMembers:
    """A Super Learner's members, each fitted by itself on the rows of positive weight."""

    def __init__(
        self,
        library: dict[str, Learner],
        classify: bool,
        seed: int,
        n_jobs: int | None,
        names: list[str],
        data: TrainingSet,
    ) -> None:
        n_levels, kept = data.y.max() + 1, data.take(np.flatnonzero(data.weights))
        fit: Any = LevelModel if classify else fit_learner
        arguments = kept.X, kept.y, *[n_levels] * classify, kept.weights, kept.groups, seed
        if n_jobs is None:
            self.models = [fit(library[name], *arguments) for name in names]
        else:
            self.models = Parallel(n_jobs)(
                delayed(fit)(library[name], *arguments) for name in names
            )
        self.classify = classify
        learners = [model.learner if classify else model for model in self.models]
        self.learners = dict(zip(names, learners, strict=True))

    def predict(self, X: Any) -> list[Array]:
        return [
            model.predict_proba(X) if self.classify else predict_values(model, X)
            for model in self.models
        ]
