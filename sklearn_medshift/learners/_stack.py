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
    """Features, (rows, columns), with a target, weights and clusters, each (rows,)."""

    X: Any
    y: Array  # numbers, or classes 0, 1, ...
    weights: Array
    groups: Array | None

    def take(self, rows: Array) -> "TrainingSet":
        return TrainingSet(*(take(values, rows) for values in vars(self).values()))


class Members(Protocol):
    """The fitted members of a stack."""

    def predict(self, X: Any) -> list[Array]:
        """Each member's means (rows,), or chances (rows, classes)."""


FitMembers = Callable[[list[str], TrainingSet], Members]


@dataclass(frozen=True)
class Validation:
    """The members' predictions for held-out rows."""

    rows: Array  # the positions of the held-out rows
    predictions: Array  # (members, rows), or (members, rows, classes)
    y: Array
    share: Array  # the rows' weights, summing to one
    last: Members  # as fitted on the last split

    def weigh(self, used: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The risk of each `used` member, and their weights of least risk, up to a factor."""
        weigh = _weigh_by_log_loss if self.predictions.ndim == 3 else weigh_by_squared_error
        return weigh(self.predictions[used], self.y, self.share)


def validate(
    fit: FitMembers, names: list[str], data: TrainingSet, splits: list[Split], *, classify: bool
) -> Validation:
    """Fit the named members on each split's training rows, and predict its held-out rows."""
    held_out = []
    for train, test in splits:
        training = data.take(train)
        if classify:  # A training set may lack some classes.
            present, codes = np.unique(training.y, return_inverse=True)
            training = replace(training, y=codes)
        members = fit(names, training)
        predicted = np.array(members.predict(take(data.X, test)))
        if classify:
            predicted, of_present = np.zeros((len(names), len(test), data.y.max() + 1)), predicted
            predicted[..., present] = of_present
        held_out.append(predicted)
    rows = np.concatenate([test for _, test in splits])
    share = data.weights[rows] / data.weights[rows].sum()
    return Validation(rows, np.concatenate(held_out, axis=1), data.y[rows], share, members)


class Stack:
    """A weighted sum of members. Only those with weight are fitted, on all rows."""

    def __init__(self, fit: FitMembers, weights: dict[str, float], data: TrainingSet) -> None:
        self.weights, self._used = weights, [name for name, weight in weights.items() if weight]
        self.members: Any = fit(self._used, data)

    def predict(self, X: Any) -> Array:
        pairs = zip(self._used, self.members.predict(X), strict=True)
        return reduce(add, (self.weights[name] * predicted for name, predicted in pairs))


def weigh_by_squared_error(predictions: Array, y: Array, share: Array) -> tuple[Array, Array]:
    """Each member's mean squared error, and the best convex weights, up to a factor.

    `predictions` is (members, rows), and `share` holds row weights that sum to one.
    """
    errors = (predictions - y) * np.sqrt(share)
    risks = np.square(errors).sum(axis=1)
    # Asking the weights to sum to about one, then rescaling, solves the convex problem.
    system = np.vstack([errors.T / np.sqrt(np.median(risks) or 1), np.ones(len(errors))])
    target = np.r_[np.zeros(len(y)), 1]
    # Members often agree exactly, on which the nnls of SciPy 1.13 fails.
    best = lsq_linear(system, target, (0, np.inf), "bvls", tol=1e-13, max_iter=100 * len(errors))
    return risks, np.maximum(best.x, 0)


def _weigh_by_log_loss(predictions: Array, y: Array, share: Array) -> tuple[Array, Array]:
    """Each member's log loss, and the best convex weights, from (members, rows, classes)."""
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
