"""Stacking: validate some members, weigh them, and refit those that have weight.

The Super Learners and the presets differ only in their members, and in which of them they drop.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np
from scipy.optimize import lsq_linear, minimize

from .._typing import Array
from ._fitting import take
from ._splits import Split

_SMALLEST_PROBABILITY = 1e-12


@dataclass(frozen=True)
class TrainingSet:
    X: Any
    y: Array  # numbers, or classes 0, 1, ...
    weights: Array
    groups: Array | None

    def take(self, rows: Array) -> "TrainingSet":
        return TrainingSet(*(take(each, rows) for each in vars(self).values()))


class Members(Protocol):
    def predict(self, X: Any) -> list[Array]:
        """Each member's means (rows,), or chances (rows, classes)."""


FitMembers = Callable[[list[str], TrainingSet], Members]


@dataclass(frozen=True)
class Validation:
    rows: Array  # that were held out
    predictions: Array  # (members, rows), or (members, rows, classes)
    y: Array
    share: Array
    last: Members  # as fitted on the last split

    def weigh(self, used: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Each of these members' risk, and their weights of least risk, up to a factor."""
        weigh = weigh_by_log_loss if self.predictions.ndim == 3 else weigh_by_squared_error
        return weigh(self.predictions[used], self.y, self.share)


def validate(
    fit: FitMembers, names: list[str], data: TrainingSet, splits: list[Split], *, classify: bool
) -> Validation:
    held_out = []
    for train, test in splits:
        own = data.take(train)
        if classify:  # a training set may lack some classes
            present, codes = np.unique(own.y, return_inverse=True)
            own = replace(own, y=codes)
        members = fit(names, own)
        predicted = np.array(members.predict(take(data.X, test)))
        if classify:
            predicted, some = np.zeros((len(names), len(test), data.y.max() + 1)), predicted
            predicted[..., present] = some
        held_out.append(predicted)
    rows = np.concatenate([test for _, test in splits])
    share = data.weights[rows] / data.weights[rows].sum()
    return Validation(rows, np.concatenate(held_out, axis=1), data.y[rows], share, members)


class Stack:
    """The members that have weight, fitted on all rows."""

    def __init__(self, fit: FitMembers, weights: dict[str, float], data: TrainingSet) -> None:
        self.weights, self._used = weights, [name for name, weight in weights.items() if weight]
        self.members: Any = fit(self._used, data)

    def predict(self, X: Any) -> Array:
        pairs = zip(self._used, self.members.predict(X), strict=True)
        return reduce(add, (self.weights[name] * each for name, each in pairs))


def weigh_by_squared_error(predictions: Array, y: Array, share: Array) -> tuple[Array, Array]:
    errors = (predictions - y) * np.sqrt(share)
    risks = np.square(errors).sum(axis=1)
    # Asking the weights to sum to about one, then rescaling, solves the convex problem.
    system = np.vstack([errors.T / np.sqrt(np.median(risks) or 1), np.ones(len(errors))])
    target = np.r_[np.zeros(len(y)), 1]
    # Members often agree exactly, on which the nnls of SciPy 1.13 fails.
    best = lsq_linear(system, target, (0, np.inf), "bvls", tol=1e-13, max_iter=100 * len(errors))
    return risks, np.maximum(best.x, 0)


def weigh_by_log_loss(predictions: Array, y: Array, share: Array) -> tuple[Array, Array]:
    likelihood = np.maximum(predictions[:, np.arange(len(y)), y], _SMALLEST_PROBABILITY)

    # With the sum of the weights added, the minimum over weights >= 0 sums to one.
    def loss(mix: Array) -> tuple[float, Array]:
        mixed = mix @ likelihood
        return mix.sum() - share @ np.log(mixed), 1 - likelihood @ (share / mixed)

    start = np.full(len(likelihood), 1 / len(likelihood))
    bounds = [(1e-9, 1)] * len(start)
    options = {"ftol": 1e-13, "gtol": 1e-8}
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return -np.log(likelihood) @ share, best.x
