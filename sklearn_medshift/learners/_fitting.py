"""Fit any scikit-learn estimator with a seed, sample weights and clusters."""

import copy
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.ensemble import StackingClassifier
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils import check_random_state
from sklearn.utils.validation import has_fit_parameter

from .._checks import is_integer
from .._typing import Array, Learner
from ._splits import seeded_splitter, validation_splits


class FitsItsMembers:
    """Marks our own meta-estimators, which hand weights and groups on by themselves."""


class SelfContained(FitsItsMembers):
    """Marks a preset: it has no seed, and no parameter that a fit changes, so a copy serves."""


def draw_seed(random_state: Any) -> int:
    if is_integer(random_state) and random_state >= 0:
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def take(X: Any, rows: Any) -> Any:
    if X is None:
        return None
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def check_weights(sample_weight: Any, n_rows: int) -> Array:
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
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"groups must hold one label for each of the {n_rows} rows; its shape is "
            f"{labels.shape}."
        )
    return labels


def members(learner: Learner) -> Iterator[Learner]:
    """The estimator, and every estimator nested in its parameters."""
    yield learner
    for value in learner.get_params(deep=True).values():
        if hasattr(value, "fit") and hasattr(value, "get_params") and not isinstance(value, type):
            yield value


def gives_probabilities(learner: Learner) -> bool:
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
        parameters = inspect.signature(member.fit).parameters.values()
        accepts = any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)
        if hasattr(member, "predict") and not accepts:
            raise TypeError(
                f"{name} cannot take sample_weight: the fit method of {type(member).__name__} "
                "has no such parameter. Use a learner that has, or fit without weights."
            )


def fit_learner(
    learner: Learner, X: Any, y: Array, weights: Array | None, groups: Array | None, seed: int
) -> Learner:
    """Fit a seeded clone. Weights that are all one are not passed on."""
    if isinstance(learner, SelfContained):
        return copy.copy(learner).fit(X, y, weights, groups)  # type: ignore[attr-defined]
    learner = clone(learner)
    parts = list(members(learner))
    for offset, part in enumerate(parts):
        _seed(part, (seed + offset) % (2**31 - 1))
    arguments = {}
    if weights is not None and (weights != 1).any():
        arguments["sample_weight"] = weights
    if isinstance(learner, FitsItsMembers):
        return learner.fit(X, y, groups=groups, **arguments)  # type: ignore[attr-defined]
    _group_inner_folds(learner, y, groups, seed)
    routed = bool(arguments) and len(parts) > 1 and _needs_routing(parts)
    with config_context(enable_metadata_routing=routed):
        if routed:
            for part in parts:
                _request_weights(part)
        learner.fit(X, y, **arguments)
    return learner


def _seed(part: Learner, seed: int) -> None:
    parameters = part.get_params(deep=False)
    if parameters.get("random_state", 0) is None:
        part.set_params(random_state=seed)
    if hasattr(parameters.get("cv"), "split") and not isinstance(parameters["cv"], str):
        part.set_params(cv=seeded_splitter(parameters["cv"], seed))


def _group_inner_folds(learner: Learner, y: Array, groups: Array | None, seed: int) -> None:
    """Give searches and stacks explicit folds that keep each group whole."""
    if groups is None:
        return
    if isinstance(learner, Pipeline):
        for _, step in learner.steps:
            if hasattr(step, "get_params"):
                _group_inner_folds(step, y, groups, seed)
        return
    cv = learner.get_params(deep=False).get("cv", "absent")
    if isinstance(cv, str) or not (cv is None or is_integer(cv) or hasattr(cv, "split")):
        return
    n_folds = getattr(cv, "n_splits", cv if is_integer(cv) else 5)
    stratify = is_classifier(learner)
    learner.set_params(cv=validation_splits(max(n_folds, 2), y, groups, seed, stratify=stratify))


def _needs_routing(parts: list[Learner]) -> bool:
    """Pipelines and searches pass weights to their insides only through metadata routing."""
    return not has_fit_parameter(parts[0], "sample_weight") or any(
        isinstance(part, Pipeline) for part in parts
    )


def _request_weights(part: Learner) -> None:
    if isinstance(part, StackingClassifier) or not hasattr(part, "get_metadata_routing"):
        return
    for method in "fit", "score":
        request = getattr(part, f"set_{method}_request", None)
        if request and "sample_weight" in inspect.signature(request).parameters:
            request(sample_weight=True)
    scoring = part.get_params(deep=False).get("scoring")
    if hasattr(part, "estimator") and scoring is not None:
        if isinstance(scoring, list | tuple):
            scoring = dict(zip(scoring, scoring, strict=True))
        if isinstance(scoring, dict):
            part.set_params(scoring={key: _weighted(each) for key, each in scoring.items()})
        else:
            part.set_params(scoring=_weighted(scoring))


def _weighted(scoring: Any) -> Any:
    scorer = get_scorer(scoring)
    if hasattr(scorer, "set_score_request"):
        scorer.set_score_request(sample_weight=True)
    return scorer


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
        """Shape (rows, n_levels), in float64 and summing to one."""
        probabilities = np.zeros((X.shape[0], self.n_levels))
        if self.learner is None:
            probabilities[:, self.present] = 1
            return probabilities
        probabilities[:, self.present] = self.learner.predict_proba(X)
        totals = probabilities @ np.ones(self.n_levels)
        if not (np.isfinite(totals).all() and totals.all() and probabilities.min() >= 0):
            raise ValueError(
                f"{type(self.learner).__name__}.predict_proba gave values that are NaN, infinite "
                "or not probabilities. Regularise the learner, or use another."
            )
        return probabilities / totals[:, None]


def predict_values(learner: Learner, X: Any) -> Array:
    values = np.asarray(learner.predict(X), dtype=float).reshape(X.shape[0])
    if not np.isfinite(values).all():
        raise ValueError(
            f"{type(learner).__name__}.predict gave NaN or infinite values. Regularise the "
            "learner, or use another."
        )
    return values
