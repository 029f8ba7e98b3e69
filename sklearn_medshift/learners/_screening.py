"""Screen the covariates, and learn a prognostic score from them, before any preset is fitted.

A covariate that predicts any later variable is kept for all of them. Were each model to choose its
own, a confounder that is weak in one would be dropped there, and such omissions add up to bias.

The prognostic score is what boosting finds of the covariates in the outcome, and every model gets
it as one more covariate. A rough confounder shows far more clearly in the outcome than in a binary
exposure, so with the score the exposure's model need not find it again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Learner
from ._boosting import booster
from ._features import Kind, Layout, Problem, is_table
from ._glm_terms import Candidates
from ._preset import QUICK, glm_of
from ._scaling import standardised
from ._solvers import Gaussian

_FEW_COLUMNS, _CHEAP_COLUMNS = 10, 30
_ROWS_PER_COLUMN = 200  # with this many, even the columns that seem idle are kept
_SLAB = 0.05
_DIFFUSE = 2.5  # the z-score at which the other columns, taken together, are seen to matter
_PARTS, _LENGTHS = 5, (1, 2, 4, 8)
_FEWEST_ROWS, _LEAST_GAIN = 500, 0.05  # the share of a GLM's squared error that trees must remove

# A target (rows,), the other predictors that it is given (columns, rows), and the rows' weights.
_Regression = tuple[Array, Array, Array]


def screen(
    X: Array,
    layout: Layout,
    weights: Array,
    regressions: Callable[[], list[_Regression]],
    n_rows: int,
) -> Array:
    """The `Kind` of each column, (columns,). X may hold only some of the `n_rows` training rows.

    The first two `regressions` say whether the columns that seem idle matter when taken together.
    """
    kinds = np.array(layout)
    numeric = np.flatnonzero(kinds == Kind.MAJOR)
    if len(numeric) <= _FEW_COLUMNS:
        return kinds
    lines = standardised(X.T[numeric], weights)
    binary, clipped = np.ptp(lines, axis=1) < 2.001, np.clip(lines, -3, 3)
    terms = np.vstack([lines, (clipped * clipped - 1) / 2 * ~binary[:, None]])
    major, fits = np.zeros(len(numeric), bool), regressions()
    for target, others, row_weights in fits:
        chosen = _candidates(target, others, terms, row_weights).select(np.full(len(terms), _SLAB))
        major |= chosen.reshape(2, -1).any(axis=0)

    def rest_matters() -> bool:
        rest = lines[~major]
        given = [(y, np.vstack([others, lines[major]]), w) for y, others, w in fits[:2]]
        tests = [_candidates(y, others, rest, w) for y, others, w in given]
        groups = binary[~major], ~binary[~major]
        return any(test.common_variance(group)[1] > _DIFFUSE for test in tests for group in groups)

    cheap = (~major).sum() <= max(_CHEAP_COLUMNS, n_rows / _ROWS_PER_COLUMN)
    kinds[numeric[~major]] = Kind.MINOR if cheap or rest_matters() else Kind.UNUSED
    return kinds


@dataclass(frozen=True)
class Prognosis:
    """A fitted prognostic score: the outcome's prediction from the covariates alone.

    A row's key chooses its booster, which was fitted without any row of that key.
    """

    boosters: list[Learner]
    typical: Array  # (others,) at which the outcome's other predictors are held

    def predict(self, covariates: Array, keys: Array) -> Array:
        """The score, (rows,), of covariates (rows, columns) whose hashes are `keys`, (rows,)."""
        score = np.empty(len(covariates))
        for part, model in enumerate(self.boosters):
            if (rows := _part_of(keys) == part).any():
                others = np.tile(self.typical, (rows.sum(), 1))
                score[rows] = model.predict(np.hstack([covariates[rows], others]))
        return score


def fit_prognosis(
    covariates: Array, keys: Array, others: Array, y: Array, weights: Array, problem: Problem
) -> Prognosis | None:
    """Fit the prognostic score, or return None where a GLM with bends does about as well.

    `covariates` and `others`, the outcome's other predictors, are (rows, columns). `keys`, (rows,),
    are hashes of the covariates.
    """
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
    for trial in _LENGTHS:
        if (trial_loss := loss(trees(trial, 0))) >= best:
            break
        best, length = trial_loss, trial
    smooth = fitted(glm_of(QUICK, problem, len(y), interactions=True), 0)
    if best >= (1 - _LEAST_GAIN) * loss(smooth):
        return None
    return Prognosis(
        [trees(length, part) for part in range(_PARTS)], weights @ others / weights.sum()
    )


def _candidates(target: Array, others: Array, terms: Array, weights: Array) -> Candidates:
    """The evidence for adding `terms` to a linear regression of the target on `others`."""
    centred = target - np.average(target, weights=weights)
    centred /= np.sqrt(np.average(centred**2, weights=weights)) or 1
    likelihood, penalty = Gaussian(centred, weights, 0, weights.sum()), np.full(len(others), 0.1)
    coef = likelihood.solve(others, penalty, 0.0, np.empty(0))
    scores = coef @ others
    likelihood.update_noise(scores, len(others))
    residuals, precision = likelihood.derivatives(scores)
    return Candidates(others, penalty, coef, terms, precision[0], residuals)


def _part_of(keys: Array) -> Array:
    """The part that each key falls in, by bits that do not also choose the fold of a new row."""
    return (keys >> np.uint64(32)) % np.uint64(_PARTS)
