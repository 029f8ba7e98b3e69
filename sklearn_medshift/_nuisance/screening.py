"""Find the covariates that matter among many.

A covariate that predicts any later variable is kept for all of them. Were each model to choose its
own, a confounder that is weak in one would be dropped there, and such omissions add up to bias.
"""

import numpy as np

from .._study.sample import Sample
from .._typing import Array
from ..learners._layout import Kind
from ..learners._linear.selection import Candidates
from ..learners._linear.solvers import Gaussian
from ..learners._linear.terms import Scaling

_FEW_COLUMNS, _CHEAP_COLUMNS = 10, 30
_ROWS_PER_COLUMN = 200  # with this many, even the columns that seem idle are kept
_MOST_TARGETS = 5  # of one role
_SLAB = 0.05
_DIFFUSE = 2.5  # the z-score at which the other columns, taken together, are seen to matter


def screen(sample: Sample, n_rows: int) -> Array:
    """The `Kind` of each covariate. `sample` may be a part of the `n_rows` training rows."""
    kinds = np.array(sample.layout)
    numeric = np.flatnonzero(kinds == Kind.MAJOR)
    if len(numeric) <= _FEW_COLUMNS:
        return kinds
    lines = _standard(sample.covariates.T[numeric], sample.weights)
    binary, clipped = np.ptp(lines, axis=1) < 2.001, np.clip(lines, -3, 3)
    terms = np.vstack([lines, (clipped * clipped - 1) / 2 * ~binary[:, None]])
    major, fits = np.zeros(len(numeric), bool), _regressions(sample)
    for target, others, weights in fits:
        chosen = _candidates(target, others, terms, weights).select(np.full(len(terms), _SLAB))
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


def _standard(columns: Array, weights: Array) -> Array:
    scaling = Scaling(columns, weights / weights.sum(), logarithms=True)
    return scaling.transform(columns)[scaling.primary]


def _regressions(sample: Sample) -> list[tuple[Array, Array, Array]]:
    """Each target, the other predictors that it is given, and the rows' weights."""
    schema, weights = sample.schema, sample.weights
    exposure = _standard(schema.exposure.features(sample.exposure).T, weights)
    ones = np.ones((1, len(sample)))
    earlier = np.vstack([ones, exposure])
    between = [_standard(block.T, weights) for block in (sample.intermediate, sample.mediators)]
    outcome, seen = np.nan_to_num(sample.outcome), weights * sample.seen
    spread = np.linspace(0, len(exposure) - 1, min(len(exposure), _MOST_TARGETS)).astype(int)
    return [
        (outcome, earlier, seen),
        *((exposure[j], ones, weights) for j in np.roll(spread, len(spread) // 2 + 1)),
        (outcome, np.vstack([earlier, *between]), seen),
        *((each, earlier, weights) for block in between for each in block[:_MOST_TARGETS]),
        *([] if sample.seen.all() else [(1.0 * sample.seen, earlier, weights)]),
    ]


def _candidates(target: Array, others: Array, terms: Array, weights: Array) -> Candidates:
    centred = target - np.average(target, weights=weights)
    centred /= np.sqrt(np.average(centred**2, weights=weights)) or 1
    likelihood, penalty = Gaussian(centred, weights, 0, weights.sum()), np.full(len(others), 0.1)
    coef = likelihood.solve(others, penalty, 0.0, np.empty(0))
    scores = coef @ others
    likelihood.update_noise(scores, len(others))
    residuals, precision = likelihood.derivatives(scores)
    return Candidates(others, penalty, coef, terms, precision[0], residuals)
