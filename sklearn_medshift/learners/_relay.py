"""Carry sampling weights and clusters down through pipelines, searches and other wrappers.

Metadata routing cannot: some estimators lack it, and it refuses any candidate or scorer that has
not asked. So while a wrapper is fitted, each wrapper inside it stands behind a `Relay`, whose `fit`
names both. Stacks and calibrators then see that it takes weights.
"""

from typing import Any, ClassVar

from sklearn import config_context
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import VotingClassifier, VotingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from .._checks import is_integer
from .._typing import Array, Learner
from ._members import FitsItsMembers, is_estimator, is_frozen, map_estimators, members
from ._splits import validation_splits


def fit_through(learner: Learner, X: Any, y: Any, weights: Any, clusters: Any) -> None:
    """Fit a learner in place, handing weights and clusters to the estimators inside it.

    The learner is changed, so it must be a clone.
    """
    if (weights is None and clusters is None) or not _is_wrapper(learner):
        learner.fit(X, y, **_arguments_for(learner, weights, clusters, strict=True))
        return
    if clusters is not None:
        _keep_clusters_whole(learner, y, clusters, passes=True)
    _put_relays_in(learner)
    routed = weights is not None and _needs_routing(learner)
    with config_context(enable_metadata_routing=routed):
        for part in members(learner) if routed else ():
            if hasattr(part, "set_fit_request") and has_fit_parameter(part, "sample_weight"):
                part.set_fit_request(sample_weight=True)
        learner.fit(X, y, **_passed_on(learner, weights, clusters))
    # The user finds the fitted learner as it was written.
    for name, value in list(vars(learner).items()):
        setattr(learner, name, map_estimators(value, _without_relay))


class Relay(BaseEstimator):
    """Stands in for a learner, and leaves all but `fit` to it, as `FrozenEstimator` does.

    Its own keyword is `clusters`, since a search keeps `groups` for its splitter.
    """

    __metadata_request__fit: ClassVar = {"sample_weight": True}

    def __init__(self, held: Learner) -> None:
        self.held = held

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, clusters: Any = None
    ) -> "Relay":
        fit_through(self.held, X, y, sample_weight, clusters)
        return self

    def __getattr__(self, name: str) -> Any:
        if name == "held" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.held, name)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(self.held.get_params(deep=deep))

    def set_params(self, **parameters: Any) -> "Relay":
        self.held.set_params(**parameters)
        return self

    def __repr__(self) -> str:
        return repr(self.held)

    def __sklearn_clone__(self) -> "Relay":
        return Relay(clone(self.held))

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.held)

    def __sklearn_is_fitted__(self) -> bool:
        try:
            check_is_fitted(self.held)
        except NotFittedError:
            return False
        return True


def _without_relay(learner: Learner) -> Learner:
    return learner.held if type(learner) is Relay else learner


def _is_wrapper(learner: Learner) -> bool:
    """Whether a learner that is not ours predicts, and holds other estimators or has folds."""
    if isinstance(learner, FitsItsMembers) or is_frozen(learner):
        return False
    wraps = _has_folds(learner) or len(list(members(learner, frozen=True))) > 1
    return wraps and hasattr(type(learner), "predict")


def _put_relays_in(learner: Learner) -> None:
    """Put a `Relay`, in place, around each direct part of the learner that needs one."""
    # A search keeps `groups` for itself, so even our own learners need a relay there.
    wraps_ours = _is_search(learner) or isinstance(learner, CalibratedClassifierCV)

    def relayed(part: Learner) -> Learner:
        needs_relay = _is_wrapper(part) or (wraps_ours and isinstance(part, FitsItsMembers))
        return Relay(part) if needs_relay and not isinstance(part, Relay) else part

    if isinstance(learner, Pipeline):  # The other steps must go on transforming.
        learner.steps = [*learner.steps[:-1], map_estimators(learner.steps[-1], relayed)]
        return
    # A search's candidates are relayed by what they become a part of.
    parameters = {"estimator": learner.estimator} if wraps_ours else learner.get_params(deep=False)
    changed = {name: map_estimators(value, relayed) for name, value in parameters.items()}
    learner.set_params(
        **{name: value for name, value in changed.items() if value is not parameters[name]}
    )


def _arguments_for(
    learner: Learner, weights: Array | None, clusters: Array | None, *, strict: bool
) -> dict[str, Any]:
    """The keyword arguments that give weights and clusters to one estimator's `fit`.

    With `strict`, weights are passed even if `fit` does not name them, and so are never lost.
    """
    arguments: dict[str, Any] = {}
    if not is_estimator(learner) or is_frozen(learner):
        return arguments
    if weights is not None and (strict or has_fit_parameter(learner, "sample_weight")):
        arguments["sample_weight"] = weights
    if clusters is not None and isinstance(learner, Relay | FitsItsMembers):
        arguments["clusters" if isinstance(learner, Relay) else "groups"] = clusters
    return arguments


def _passed_on(learner: Learner, weights: Array | None, clusters: Array | None) -> dict[str, Any]:
    """The keyword arguments for a wrapper's `fit`, named so that they reach its parts."""
    if isinstance(learner, Pipeline):
        last = learner.steps[-1][0]
        return {
            f"{name}__{key}": value
            for name, step in learner.steps
            for key, value in _arguments_for(step, weights, clusters, strict=name == last).items()
        }
    arguments = {} if weights is None else {"sample_weight": weights}
    if isinstance(learner, TransformedTargetRegressor):
        return arguments | _arguments_for(learner.regressor, None, clusters, strict=False)
    if _is_search(learner) or isinstance(learner, CalibratedClassifierCV):
        return arguments | _arguments_for(learner.estimator, None, clusters, strict=False)
    return arguments


def _is_search(learner: Learner) -> bool:
    return (
        hasattr(learner, "scoring") and hasattr(learner, "refit") and hasattr(learner, "estimator")
    )


def _needs_routing(learner: Learner) -> bool:
    """Whether a wrapper takes weights only by metadata routing, as one-against-the-rest does."""
    known = isinstance(learner, Pipeline | TransformedTargetRegressor) or _is_search(learner)
    by_name = has_fit_parameter(learner, "sample_weight")
    votes = isinstance(learner, VotingClassifier | VotingRegressor) or hasattr(
        learner, "final_estimator"
    )
    return not (known or by_name or votes) and type(learner).__module__.startswith("sklearn.")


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
            if not is_estimator(part) or is_frozen(part):
                continue
            gets_clusters = isinstance(learner, Pipeline) and (
                isinstance(part, FitsItsMembers) or (part is learner[-1] and _is_wrapper(part))
            )
            if not (passes and gets_clusters):
                _keep_clusters_whole(part, y, clusters, passes=False)
