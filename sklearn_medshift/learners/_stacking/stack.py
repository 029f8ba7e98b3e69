"""What the Super Learners share: their members' parameters, validation and refitting."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils import Bunch, check_consistent_length, column_or_1d
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ..._runtime.versions import VersionedEstimator
from ..._typing import Array, Learner
from .._fitting import (
    LevelModel,
    check_groups,
    check_takes_weights,
    check_weights,
    draw_seed,
    gives_probabilities,
    take,
)
from .._members import FitsItsMembers
from .._presets.libraries import Library, default_library
from .._splits import validation_splits

_NEGLIGIBLE_WEIGHT = 1e-3


class Stack(FitsItsMembers, VersionedEstimator):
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

    def set_params(self, **parameters: Any) -> "Stack":
        """Set parameters; a member's name replaces that member."""
        self.estimators = parameters.pop("estimators", self.estimators)
        named = self._named()
        if named.keys() & parameters.keys():
            self.estimators = [(name, parameters.pop(name, old)) for name, old in named.items()]
        return super().set_params(**parameters)

    def _named(self) -> dict[str, Learner]:
        try:
            return dict(self.estimators)  # type: ignore[arg-type]
        except (TypeError, ValueError):  # only fit may complain about parameters
            return {}

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> "Stack":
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

        def fit_on(member: Learner, train: Array) -> Any:
            train = train[weights[train] > 0]
            data = take(X, train), y[train], weights[train], take(groups, train)
            return self._fit_member(member, *data, seed)

        def held_out(member: Learner) -> Array:
            folds = [self._predict_member(fit_on(member, a), take(X, b)) for a, b in splits]
            return np.concatenate(folds)

        predictions = np.array(self._each(held_out, list(library.values())))
        share = weights[rows] / weights[rows].sum()
        self.cv_risk_, mix = self._weigh(predictions, y[rows], share)
        mix = np.where(mix < _NEGLIGIBLE_WEIGHT * mix.max(), 0, mix)
        self.weights_ = mix / mix.sum()
        used = [member for member, weight in zip(library.values(), mix, strict=True) if weight]
        self._models = self._each(lambda member: fit_on(member, np.arange(len(y))), used)
        fitted = (m.learner if isinstance(m, LevelModel) else m for m in self._models)
        self.estimators_ = [next(fitted) if weight else None for weight in mix]
        self.named_estimators_ = Bunch(**dict(zip(library, self.estimators_, strict=True)))
        return rows, np.tensordot(self.weights_, predictions, 1)

    def _each(self, function: Any, members: list[Learner]) -> list[Any]:
        if self.n_jobs is None:
            return [function(member) for member in members]
        return Parallel(self.n_jobs)(delayed(function)(member) for member in members)

    def _check_features(self, X: Any, *, reset: bool) -> Any:
        if hasattr(X, "iloc") and X.ndim == 2:
            validate_data(self, X, reset=reset, skip_check_array=True)
            return X if self.estimators is not None else check_array(X, input_name="X")
        # Members such as boosters may take missing values; the default ones do not.
        return validate_data(self, X, reset=reset, ensure_all_finite=self.estimators is None)

    def _library(self, n_rows: int, *, weighted: bool) -> dict[str, Learner]:
        if self.estimators is None:
            return dict(default_library(n_rows, classify=is_classifier(self)))
        named = self._named()
        reserved = self.get_params(deep=False)
        if (
            not named
            or len(named) != len(self.estimators)
            or not all(isinstance(n, str) and "__" not in n and n not in reserved for n in named)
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
        X = self._check_features(X, reset=False)
        predictions = [self._predict_member(model, X) for model in self._models]
        return np.tensordot(self.weights_[self.weights_ > 0], predictions, 1)

    def _encode(self, y: Array) -> Array:
        raise NotImplementedError

    def _fit_member(
        self, member: Learner, X: Any, y: Array, weights: Array, groups: Array | None, seed: int
    ) -> Any:
        raise NotImplementedError

    def _predict_member(self, model: Any, X: Any) -> Array:
        raise NotImplementedError

    def _weigh(self, predictions: Array, y: Array, share: Array) -> tuple[Array, Array]:
        """Each member's risk, and the convex weights of least risk."""
        raise NotImplementedError
