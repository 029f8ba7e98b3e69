"""Carry sampling weights and clusters down through pipelines, searches and other wrappers.

Metadata routing cannot: some estimators lack it, and it refuses any candidate or scorer that has
not asked. So each wrapper in our own clone gets a subclass whose `fit` names both, and passes them
to whatever it holds at that moment. Stacks and calibrators then see that it takes weights.
"""

from functools import cache
from typing import Any

from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import VotingClassifier, VotingRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.validation import has_fit_parameter

from .._checks import is_integer
from .._typing import Array, Learner
from ._members import FitsItsMembers, is_estimator, is_frozen, members
from ._splits import validation_splits


class _Relay:
    """Its own keyword is `clusters`, since a search keeps `groups` for its splitter."""

    _plain: Any

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, clusters: Any = None) -> Any:
        learner: Learner = self
        arguments = _passed_on(learner, sample_weight, clusters)
        if clusters is not None and not isinstance(learner, FitsItsMembers):
            _keep_clusters_whole(learner, y, clusters, passes=True)
        routed = sample_weight is not None and _needs_routing(learner)
        with config_context(enable_metadata_routing=routed):
            for part in members(learner) if routed else ():
                if hasattr(part, "set_fit_request") and has_fit_parameter(part, "sample_weight"):
                    part.set_fit_request(sample_weight=True)
            return self._plain.fit(learner, X, y, **arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _new_relay, (self._plain,), self._plain.__getstate__(self)


@cache
def _relay_class(plain: type) -> type:
    return type(plain.__name__, (_Relay, plain), {"_plain": plain, "__doc__": plain.__doc__})


def _new_relay(plain: type) -> Any:
    return object.__new__(_relay_class(plain))


def _become_relay(learner: Learner) -> None:
    if not isinstance(learner, _Relay):
        learner.__class__ = _relay_class(learner.__class__)


def make_relay(learner: Learner) -> None:
    """In place, for a predictor that holds others or has folds of its own."""
    if isinstance(learner, FitsItsMembers) or not hasattr(type(learner), "predict"):
        return
    if _has_folds(learner) or len(list(members(learner, frozen=True))) > 1:
        _become_relay(learner)


def arguments_for(
    learner: Learner, weights: Array | None, clusters: Array | None, *, strict: bool
) -> dict[str, Any]:
    """With `strict`, weights are passed even if `fit` does not name them, and so are never lost."""
    arguments: dict[str, Any] = {}
    if not is_estimator(learner) or is_frozen(learner):
        return arguments
    if weights is not None and (strict or has_fit_parameter(learner, "sample_weight")):
        arguments["sample_weight"] = weights
    if clusters is not None and isinstance(learner, _Relay | FitsItsMembers):
        arguments["clusters" if isinstance(learner, _Relay) else "groups"] = clusters
    return arguments


def _passed_on(learner: Learner, weights: Array | None, clusters: Array | None) -> dict[str, Any]:
    if isinstance(learner, Pipeline):
        last = learner.steps[-1][0]
        return {
            f"{name}__{key}": value
            for name, step in learner.steps
            for key, value in arguments_for(step, weights, clusters, strict=name == last).items()
        }
    arguments = {} if weights is None else {"sample_weight": weights}
    if isinstance(learner, TransformedTargetRegressor):
        return arguments | arguments_for(learner.regressor, None, clusters, strict=False)
    if _is_search(learner) or isinstance(learner, CalibratedClassifierCV):
        if isinstance(learner.estimator, FitsItsMembers) and clusters is not None:
            _become_relay(learner.estimator)
        return arguments | arguments_for(learner.estimator, None, clusters, strict=False)
    if isinstance(learner, FitsItsMembers):
        return arguments | {"groups": clusters}
    return arguments


def _is_search(learner: Learner) -> bool:
    return (
        hasattr(learner, "scoring") and hasattr(learner, "refit") and hasattr(learner, "estimator")
    )


def _needs_routing(learner: Learner) -> bool:
    """scikit-learn's other wrappers, such as one against the rest, take weights in no other way."""
    known = isinstance(learner, Pipeline | TransformedTargetRegressor) or _is_search(learner)
    by_name = has_fit_parameter(learner._plain, "sample_weight")
    votes = isinstance(learner, VotingClassifier | VotingRegressor) or hasattr(
        learner, "final_estimator"
    )
    return not (known or by_name or votes) and learner._plain.__module__.startswith("sklearn.")


def _has_folds(learner: Learner) -> bool:
    cv = learner.get_params(deep=False).get("cv", "absent")
    return not isinstance(cv, str) and (cv is None or is_integer(cv) or hasattr(cv, "split"))


def _keep_clusters_whole(learner: Learner, y: Array, clusters: Array, *, passes: bool) -> None:
    """Give explicit folds to a learner, and to the parts of it that see all of its rows."""
    if _has_folds(learner) and not isinstance(learner, TargetEncoder):
        n_folds = getattr(learner.cv, "n_splits", learner.cv if is_integer(learner.cv) else 5)
        stratify = is_classifier(learner)
        learner.cv = validation_splits(max(n_folds, 2), y, clusters, 0, stratify=stratify)
    elif isinstance(learner, VotingClassifier | VotingRegressor | Pipeline):
        for _, part in learner.steps if isinstance(learner, Pipeline) else learner.estimators:
            # A pipeline's steps that take clusters get them; a vote passes on only weights.
            gets_them = isinstance(learner, Pipeline) and isinstance(part, _Relay | FitsItsMembers)
            if is_estimator(part) and not is_frozen(part) and not (passes and gets_them):
                _keep_clusters_whole(part, y, clusters, passes=False)
