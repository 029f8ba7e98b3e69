"""The estimators inside an estimator."""

from collections.abc import Callable, Iterator
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._typing import Learner


class FitsItsMembers:
    """Marks our own meta-estimators, which hand weights and groups on by themselves."""


class SelfContained(FitsItsMembers):
    """Marks a preset: it has no seed, and no parameter that a fit changes, so a copy serves."""


class Preparing(BaseEstimator):
    """A first step that the package puts in front of a user's learner. It learns nothing."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def fit(self, X: Any, y: Any = None) -> "Preparing":
        return self

    def transform(self, X: Any) -> Any:
        return self.function(X)

    def __sklearn_is_fitted__(self) -> bool:
        return True


def prepared(function: Callable[[Any], Any], learner: Learner) -> Pipeline:
    return Pipeline([("prepare", Preparing(function)), ("learner", learner)])


def unwrapped(learner: Learner) -> Learner:
    """The learner as the user knows it."""
    ours = isinstance(learner, Pipeline) and isinstance(learner.steps[0][1], Preparing)
    return unwrapped(learner.steps[1][1]) if ours else learner


def is_estimator(value: Any) -> bool:
    return hasattr(value, "fit") and hasattr(value, "get_params") and not isinstance(value, type)


def is_frozen(learner: Any) -> bool:
    """Whether it survives cloning, and so is still the caller's own object."""
    if isinstance(learner, FrozenEstimator):
        return True
    own = getattr(type(learner), "__sklearn_clone__", BaseEstimator.__sklearn_clone__)
    return own is not BaseEstimator.__sklearn_clone__ and learner.__sklearn_clone__() is learner


def members(value: Any, *, frozen: bool = False) -> Iterator[Learner]:
    """An estimator and all that are nested in it, a search's candidates too.

    Frozen ones must not be changed, so they are left out unless asked for, and never entered.
    """
    if isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from members(each, frozen=frozen)
    elif is_estimator(value):
        if not is_frozen(value):
            yield value
            yield from members(value.get_params(deep=False), frozen=frozen)
        elif frozen:
            yield value


def with_frozen_replaced(value: Any, replace: Callable[[Learner], Learner]) -> Any:
    """It changes `value`, which must be a clone."""
    if not any(map(is_frozen, members(value, frozen=True))):
        return value
    if isinstance(value, dict):
        return {key: with_frozen_replaced(each, replace) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(with_frozen_replaced(each, replace) for each in value)
    if is_frozen(value):
        return replace(value)
    return value.set_params(**with_frozen_replaced(value.get_params(deep=False), replace))
