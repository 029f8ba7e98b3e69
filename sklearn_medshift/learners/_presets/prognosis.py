"""What boosting finds of the covariates in the outcome, as one more covariate for every model.

A rough confounder shows far more clearly in the outcome than in a binary exposure. With this
prognostic score, the exposure's model need not find it again.
"""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array, Learner
from .._equal_rows import is_table
from .._layout import Problem
from .boosting import booster
from .libraries import QUICK, glm_of

_PARTS, _LENGTHS = 5, (1, 2, 4, 8)
_FEWEST_ROWS, _LEAST_GAIN = 500, 0.05  # the share of a GLM's squared error that trees must remove


@dataclass(frozen=True)
class Prognosis:
    """A row's key chooses its booster, which was fitted without any row of that key."""

    boosters: list[Learner]
    typical: Array  # (others,) at which the outcome's other predictors are held

    def predict(self, covariates: Array, keys: Array) -> Array:
        score = np.empty(len(covariates))
        for part, model in enumerate(self.boosters):
            if (rows := _part_of(keys) == part).any():
                others = np.tile(self.typical, (rows.sum(), 1))
                score[rows] = model.predict(np.hstack([covariates[rows], others]))
        return score


def _part_of(keys: Array) -> Array:
    """By bits that do not also choose the fold of a new row."""
    return (keys >> np.uint64(32)) % np.uint64(_PARTS)


def fit_prognosis(
    covariates: Array, keys: Array, others: Array, y: Array, weights: Array, problem: Problem
) -> Prognosis | None:
    """None where a GLM with bends does about as well. `keys` are hashes of the covariates."""
    parts, X = _part_of(keys), np.hstack([covariates, others])
    if len(y) < _FEWEST_ROWS or is_table(covariates) or len(np.unique(parts)) < _PARTS:
        return None

    def fitted(model: Learner, part: int) -> Learner:
        return model.fit(X[parts != part], y[parts != part], weights[parts != part])

    def trees(length: int, part: int) -> Learner:
        return fitted(booster(len(y), 1, classify=False, length=length), part)

    def loss(model: Learner) -> float:
        return float(weights[parts == 0] @ (y[parts == 0] - model.predict(X[parts == 0])) ** 2)

    best, length = np.inf, 0
    for longer in _LENGTHS:
        if (reached := loss(trees(longer, 0))) >= best:
            break
        best, length = reached, longer
    smooth = fitted(glm_of(QUICK, problem, len(y), interactions=True), 0)
    if best >= (1 - _LEAST_GAIN) * loss(smooth):
        return None
    return Prognosis(
        [trees(length, part) for part in range(_PARTS)], weights @ others / weights.sum()
    )
