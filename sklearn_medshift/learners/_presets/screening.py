"""Find the covariates that matter among many.

A covariate that predicts any later variable is kept for all of them. Were each model to choose its
own, a confounder that is weak in one would be dropped there, and such omissions add up to bias.
"""

from collections.abc import Callable

import numpy as np

from ..._typing import Array
from .._layout import Kind, Layout
from .._linear.selection import Candidates
from .._linear.solvers import Gaussian
from .._scaling import standardised

# A target (rows,), the other predictors that it is given (columns, rows), and the rows' weights.
Regression = tuple[Array, Array, Array]

_FEW_COLUMNS, _CHEAP_COLUMNS = 10, 30
_ROWS_PER_COLUMN = 200  # with this many, even the columns that seem idle are kept
_SLAB = 0.05
_DIFFUSE = 2.5  # the z-score at which the other columns, taken together, are seen to matter


def screen(
    X: Array,
    layout: Layout,
    weights: Array,
    regressions: Callable[[], list[Regression]],
    n_rows: int,
) -> Array:
    """The `Kind` of each column. X may be a part of the `n_rows` training rows.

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
    for target, others, own in fits:
        chosen = _candidates(target, others, terms, own).select(np.full(len(terms), _SLAB))
        major |= chosen.reshape(2, -1).any(axis=0)

    def diffuse() -> bool:
        rest = lines[~major]
        given = [(y, np.vstack([others, lines[major]]), w) for y, others, w in fits[:2]]
        tests = [_candidates(y, others, rest, w) for y, others, w in given]
        groups = binary[~major], ~binary[~major]
        return any(each.common_variance(group)[1] > _DIFFUSE for each in tests for group in groups)

    cheap = (~major).sum() <= max(_CHEAP_COLUMNS, n_rows / _ROWS_PER_COLUMN)
    kinds[numeric[~major]] = Kind.MINOR if cheap or diffuse() else Kind.UNUSED
    return kinds


def _candidates(target: Array, others: Array, terms: Array, weights: Array) -> Candidates:
    centred = target - np.average(target, weights=weights)
    centred /= np.sqrt(np.average(centred**2, weights=weights)) or 1
    likelihood, penalty = Gaussian(centred, weights, 0, weights.sum()), np.full(len(others), 0.1)
    coef = likelihood.solve(others, penalty, 0.0, np.empty(0))
    scores = coef @ others
    likelihood.update_noise(scores, len(others))
    residuals, precision = likelihood.derivatives(scores)
    return Candidates(others, penalty, coef, terms, precision[0], residuals)
