"""Fit any scikit-learn estimator with a seed, sample weights and clusters."""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.ensemble import StackingClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils import check_random_state

from .._checks import is_integer
from .._typing import Array, Learner
from ._features import in_form_for
from ._members import SelfContained, members, unwrapped
from ._relay import fit_through
from ._splits import seeded_splitter


def fit_learner(
    learner: Learner, X: Any, y: Array, weights: Array | None, groups: Array | None, seed: int
) -> Learner:
    """Fit a seeded clone. Weights that are all one are not passed on."""
    if isinstance(learner, SelfContained):
        return copy.copy(learner).fit(X, y, weights, groups)  # type: ignore[attr-defined]
    learner = clone(learner)
    for offset, member in enumerate(members(learner)):
        _seed(member, (seed + offset) % (2**31 - 1))
    weights = None if weights is None or (weights == 1).all() else weights
    with _named_in_errors(learner), config_context(enable_metadata_routing=False):
        fit_through(learner, X, y, weights, groups)
    return learner


def predict_values(learner: Learner, X: Any) -> Array:
    """A fitted regressor's predictions, (rows,), which are checked to be finite."""
    with _named_in_errors(learner):
        values = np.asarray(learner.predict(in_form_for(learner, X)), float).reshape(X.shape[0])
    if not np.isfinite(values).all():
        raise ValueError(
            f"{_name_of(learner)}.predict gave NaN or infinite values. Regularise the "
            "learner, or use another."
        )
    return values


class LevelModel:
    """A fitted classifier of codes 0 to n_levels - 1, some of which it may never have seen."""

    def __init__(
        self,
        learner: Learner,
        X: Any,
        codes: Array,
        n_levels: int,
        weights: Array | None,
        groups: Array | None,
        seed: int,
    ) -> None:
        self.n_levels = n_levels
        self.present = np.flatnonzero(np.bincount(codes))
        self.learner = None
        if len(self.present) > 1:
            # XGBoost takes only consecutive labels.
            labels = np.searchsorted(self.present, codes)
            self.learner = fit_learner(learner, X, labels, weights, groups, seed)

    def predict_proba(self, X: Any) -> Array:
        """The probability of each level, (rows, n_levels), in float64 and summing to one."""
        probabilities = np.zeros((self.n_levels, X.shape[0]))
        if self.learner is None:
            probabilities[self.present] = 1
            return probabilities.T
        with _named_in_errors(self.learner):
            chances = self.learner.predict_proba(in_form_for(self.learner, X))
            probabilities[self.present] = np.transpose(chances)
        totals = probabilities.sum(axis=0)
        if not (np.isfinite(totals).all() and totals.all() and probabilities.min() >= 0):
            raise ValueError(
                f"{_name_of(self.learner)}.predict_proba gave values that are NaN, infinite "
                "or not probabilities. Regularise the learner, or use another."
            )
        probabilities /= totals
        return probabilities.T


def draw_seed(random_state: Any) -> int:
    """An integer seed: `random_state` itself if it is one, or else a draw from it."""
    if is_integer(random_state) and random_state >= 0:
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def take(X: Any, rows: Any) -> Any:
    """The given rows of an array or a pandas object, by position. None stays None."""
    if X is None:
        return None
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    """The sample weights as a checked float array, (rows,). None gives ones."""
    if sample_weight is None:
        return np.ones(n_rows)
    weights = np.array(np.asarray(sample_weight), dtype=float)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight must hold one number for each of the {n_rows} rows; "
            f"its shape is {weights.shape}."
        )
    if not np.isfinite(weights).all() or (weights < 0).any():
        raise ValueError(
            "sample_weight has negative, missing or infinite values. Give every row a finite "
            "weight of zero or more."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero. Give some rows a positive weight.")
    return weights


def check_groups(groups: Any, n_rows: int) -> Array | None:
    """The group labels as a checked array, (rows,), or None."""
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"groups must hold one label for each of the {n_rows} rows; its shape is "
            f"{labels.shape}."
        )
    return labels


def gives_probabilities(learner: Learner) -> bool:
    """Whether the learner will have `predict_proba` once it is fitted."""
    if hasattr(learner, "predict_proba"):
        return True
    # Until it is fitted, a stack hides the predict_proba of its default final estimator.
    if isinstance(learner, StackingClassifier):
        return learner.final_estimator is None
    if isinstance(learner, Pipeline):
        return gives_probabilities(learner[-1])
    return hasattr(learner, "scoring") and gives_probabilities(getattr(learner, "estimator", None))


def check_takes_weights(learner: Learner, name: str) -> None:
    """Refuse a learner with a predictor inside it that would ignore or reject weights."""
    for member in members(learner):
        if not hasattr(member, "predict"):
            continue
        parameters = inspect.signature(member.fit).parameters.values()
        accepts = any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)
        if not accepts:
            raise TypeError(
                f"{name} cannot take sample_weight: the fit method of {type(member).__name__} "
                "has no such parameter. Use a learner that has. Sampling weights need it, and so "
                "do gaps in the exposure, an intermediate confounder or a mediator."
            )


def _name_of(learner: Learner) -> str:
    return type(unwrapped(learner)).__name__


@contextmanager
def _named_in_errors(learner: Learner) -> Iterator[None]:
    """Attach the learner's name to any error raised inside, for the code that reports it."""
    try:
        yield
    except Exception as error:
        if not isinstance(learner, SelfContained):
            vars(error).setdefault("learner_name", _name_of(learner))
        raise


def _seed(member: Learner, seed: int) -> None:
    """Seed an estimator and its splitter in place, unless the user has seeded them."""
    parameters = member.get_params(deep=False)
    # LightGBM has two more names for the seed.
    aliases = parameters.get("seed"), parameters.get("random_seed")
    if parameters.get("random_state", 0) is None and aliases == (None, None):
        member.set_params(random_state=seed)
    if hasattr(parameters.get("cv"), "split") and not isinstance(parameters["cv"], str):
        member.set_params(cv=seeded_splitter(parameters["cv"], seed))
