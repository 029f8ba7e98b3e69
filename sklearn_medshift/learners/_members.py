"""Find, wrap and replace the estimators that are nested in an estimator."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from operator import is_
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
    """A pipeline that applies `function` to the features before the learner sees them."""
    return Pipeline([("prepare", Preparing(function)), ("learner", learner)])


def unwrapped(learner: Learner) -> Learner:
    """The learner as the user gave it, without the steps that `prepared` put in front."""
    is_prepared = isinstance(learner, Pipeline) and isinstance(learner.steps[0][1], Preparing)
    return unwrapped(learner.steps[1][1]) if is_prepared else learner


def is_estimator(value: Any) -> bool:
    return hasattr(value, "fit") and hasattr(value, "get_params") and not isinstance(value, type)


def is_frozen(learner: Any) -> bool:
    """Whether a learner survives cloning, and so is still the caller's own object."""
    if isinstance(learner, FrozenEstimator):
        return True
    clone_method = getattr(type(learner), "__sklearn_clone__", BaseEstimator.__sklearn_clone__)
    return (
        clone_method is not BaseEstimator.__sklearn_clone__
        and learner.__sklearn_clone__() is learner
    )


def members(value: Any, *, frozen: bool = False) -> Iterator[Learner]:
    """Yield an estimator and all that are nested in it, a search's candidates too.

    Frozen ones must not be changed, so they are left out unless asked for, and never entered.
    """
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from members(item, frozen=frozen)
    elif is_estimator(value):
        if not is_frozen(value):
            yield value
            yield from members(value.get_params(deep=False), frozen=frozen)
        elif frozen:
            yield value


def map_estimators(value: Any, function: Callable[[Learner], Learner]) -> Any:
    """Apply `function` to an estimator, or to each one in nested lists, tuples and dicts.

    A container in which nothing changes is returned as it is.
    """
    if not isinstance(value, list | tuple | dict):
        return function(value) if is_estimator(value) else value
    items = list(value.values() if isinstance(value, dict) else value)
    mapped = [map_estimators(item, function) for item in items]
    if all(map(is_, items, mapped)):
        return value
    if not isinstance(value, dict):
        return type(value)(mapped)
    changed = copy.copy(value)
    changed.update(zip(value, mapped, strict=True))
    return changed


def with_frozen_replaced(learner: Learner, replace: Callable[[Learner], Learner]) -> Learner:
    """The learner with `replace` applied to each frozen estimator in it.

    It is changed in place, so it must be a clone.
    """
    if is_frozen(learner):
        return replace(learner)
    if not any(map(is_frozen, members(learner, frozen=True))):
        return learner
    replace_inside = partial(with_frozen_replaced, replace=replace)
    return learner.set_params(**map_estimators(learner.get_params(deep=False), replace_inside))


def member_weights(learner: Learner) -> dict[str, float]:
    """The weight of each member of a fitted Super Learner or stacked preset; else empty."""
    is_stack = hasattr(learner, "_stack") and getattr(learner, "is_stack", True)
    return learner._stack.weights if is_stack else {}
