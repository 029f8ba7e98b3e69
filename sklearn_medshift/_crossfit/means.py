"""An estimated mean, and the steps to it that both engines take.

These are capping and stabilising the weights, the logistic update of TMLE, and the one-step
estimate as a function of sums over rows.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import reduce
from operator import or_

import numpy as np

from .._typing import Array
from .pieces import summed

METHODS = ("tmle", "onestep", "plugin", "ipw")
EFFICIENT_METHODS = METHODS[:2]
SOLVED = 1e-3  # of a standard error
_EDGE = 1e-9  # keeps a mean of exactly 0 or 1 movable on the logit scale
ROOT_TOLERANCE = 1e-11
_MOST_STEPS = 100
LARGEST_LOGIT = 50.0
_FIRST_TERM = 4  # the column of `term_columns` at which the weighted residuals start


@dataclass(frozen=True)
class Weighting:
    """How raw ratios become the weights that are used: capped, and perhaps stabilised."""

    share: Array  # (rows,) sampling weights, summing to one
    cap: float
    stabilize: bool

    def apply(self, ratio: Array) -> Array:
        """The ratio (rows,) after capping and, if it is to be stabilised, division by its mean."""
        capped = np.minimum(ratio, self.cap, dtype=float)
        if self.stabilize:
            capped /= self.share @ capped or 1
        return capped

    def report(self, residuals: Array, outcome_weight: Array, *others: Array) -> "WeightReport":
        """A summary of the raw `outcome_weight`, H, and of what the cap does to it.

        `others` are the mean's other ratios, which count only towards the share that is capped. All
        are (rows,).
        """
        share, over = self.share, np.flatnonzero(outcome_weight > self.cap)
        capped = np.minimum(outcome_weight, self.cap) if len(over) else outcome_weight
        mean = float(share @ capped)
        divisor = (mean or 1) if self.stabilize else 1
        combined = share * capped
        size, spread, error = (
            x @ x for x in (combined, share * (capped - mean), combined * residuals)
        )
        excess = share[over] * (outcome_weight[over] - self.cap) * residuals[over]
        excess /= max(float(share @ outcome_weight), 1) if self.stabilize else 1
        any_over = reduce(or_, (ratio > self.cap for ratio in (outcome_weight, *others)))
        return WeightReport(
            largest=float(capped.max() / divisor),
            share_capped=np.count_nonzero(any_over) / len(share),
            effective_size=mean**2 / float(size) if mean else 0.0,
            mean=mean,
            mean_error=float(np.sqrt(spread)),
            capping_shift=-float(excess.sum()),
            capping_noise=float(np.linalg.norm(excess)),
            error=float(np.sqrt(error) / divisor),
            largest_term=float(np.abs(combined * residuals).max() / divisor),
        )


@dataclass(frozen=True)
class WeightReport:
    """A summary of one mean's weights on the outcome, for the diagnostics and the audit."""

    largest: float
    share_capped: float
    effective_size: float
    mean: float  # before stabilisation; one in expectation, if the data have support
    mean_error: float
    capping_shift: float  # how far the cap moved the weighted mean of Y - m
    capping_noise: float  # the standard error of that shift
    error: float  # the standard error of that weighted mean
    largest_term: float  # the most that one row adds to it


def merge_reports(reports: list[WeightReport], shares: Array) -> WeightReport:
    """One report on unstabilised weights, from those of parts with these `shares` of the rows."""
    parts = {
        name: np.array([getattr(report, name) for report in reports]) for name in vars(reports[0])
    }
    mean, squares = shares @ parts["mean"], (shares * parts["mean"]) ** 2
    squares = squares @ (1 / np.maximum(parts["effective_size"], 1e-300))
    noises = "mean_error", "capping_noise", "error"
    return WeightReport(
        largest=parts["largest"].max(),
        largest_term=(shares * parts["largest_term"]).max(),
        effective_size=mean**2 / squares if mean else 0.0,
        **{name: shares @ parts[name] for name in ("share_capped", "mean", "capping_shift")},
        **{name: float(np.linalg.norm(shares * parts[name])) for name in noises},
    )


def automatic_cap(n_rows: int) -> float:
    """The default cap on weights. It is at least 10, and grows with n so that its bias vanishes."""
    return max(10.0, float(np.sqrt(n_rows) * np.log(n_rows) / 5))


@dataclass(frozen=True)
class Terms:
    """The terms of the influence function, D, in the complete rows.

    D is the plug-in term, plus each weight times its residual.
    """

    plug_in: Array  # (rows,)
    weights: Array  # (terms, rows)
    residuals: Array  # (terms, rows)


NO_ROWS = Terms(np.empty(0), np.empty((4, 0)), np.empty((4, 0)))


@dataclass(frozen=True)
class Completion:
    """What carries a mean from the complete rows to all rows, where some lack A, L or Z.

    Each row's influence value is I (D - expected) + base.
    """

    inverse: Array  # (rows,) I: one over the chance of being complete, and 0 if it is not
    expected: Array  # (rows,) the mean of D given what every row has
    base: Array  # (rows,) the same, but for a stage at which people dropped out


@dataclass(frozen=True)
class Mean:
    """One estimated mean of the scaled outcome, with each row's influence value and weight."""

    estimate: float
    initial: float  # the plug-in, before any correction
    values: Array  # (rows,) whose weighted mean is the estimate; D, for the efficient methods
    averaging: Array | None  # (rows,) weights of that mean, beside the sampling weights
    # The arrays from here on are of the complete rows.
    outcome_weight: Array  # (rows,) H as it was used
    report: WeightReport
    converged: bool
    # Of one repeat, (rows,): H as if no outcome were missing, and its mean given L, A and W.
    complete_weight: Array | None = None
    exposure_ratio: Array | None = None
    ratio_at_level: Array | None = None  # at a fixed level, that ratio if every row were at it
    terms: Terms | None = None  # of a one-step estimate


def average_repeats(by_repeat: list[dict[str, Mean]]) -> dict[str, Mean]:
    """Each named mean, averaged over the repeated splits."""
    return {name: _average([means[name] for means in by_repeat]) for name in by_repeat[0]}


def _average(repeats: list[Mean]) -> Mean:
    """One mean, averaged over repeated splits. Its report is too, since no one split decides."""
    if len(repeats) == 1:
        return repeats[0]
    weight = np.mean([repeat.outcome_weight for repeat in repeats], axis=0)
    averaging = [repeat.averaging for repeat in repeats if repeat.averaging is not None]
    reports = [astuple(repeat.report) for repeat in repeats]
    return Mean(
        float(np.mean([repeat.estimate for repeat in repeats])),
        float(np.mean([repeat.initial for repeat in repeats])),
        np.mean([repeat.values for repeat in repeats], axis=0),
        np.mean(averaging, axis=0) if averaging else None,
        weight,
        WeightReport(*np.mean(reports, axis=0).tolist()),
        all(repeat.converged for repeat in repeats),
    )


def term_columns(terms: Terms, completion: Completion | None) -> Array:
    """Each row's summands of the one-step estimate, of shape (columns, rows).

    Stabilising a weight needs its mean over all rows, which may lie in many partitions. So each
    term of the influence function gets a column, and `combine` takes their totals. The columns are
    1, I, base, I (plug-in - expected), I w r for each term, and then I w for each.
    """
    n_rows = len(terms.plug_in if completion is None else completion.inverse)
    columns = np.zeros((_FIRST_TERM + 2 * len(terms.weights), n_rows))
    complete = slice(None) if completion is None else completion.inverse > 0
    columns[:2] = 1
    columns[3:, complete] = [terms.plug_in, *(terms.weights * terms.residuals), *terms.weights]
    if completion is not None:
        columns[1:3] = completion.inverse, completion.base
        columns[3] -= completion.expected
        columns[3:] *= completion.inverse
    return columns


def row_values(columns: Array) -> Array:
    """The influence values (..., rows) with plain weights, from stacked `term_columns`."""
    return np.asarray(columns[..., 2 : (columns.shape[-2] + _FIRST_TERM) // 2, :].sum(axis=-2))


def combine(totals: Array, *, stabilize: bool) -> tuple[float, Array]:
    """The estimate, from the columns' weighted totals; and the coefficients of its error.

    A row's part of the error is its weight times its columns times those coefficients.
    """
    everyone, complete = totals[:2]
    weights = np.split(totals[_FIRST_TERM:], 2)[1]
    divisors = np.where(stabilize & (weights > 0), weights, complete)
    coefficients = np.r_[0, 0, 1 / everyone, 1 / complete, 1 / divisors, 0 * weights]
    parts = coefficients * totals
    # The first two centre the others, which allows for I's having been divided by its mean.
    coefficients[:2] = -parts[2] / everyone, -parts[3:].sum() / complete
    return float(parts.sum()), coefficients


def one_step(
    terms: Terms, share: Array, completion: Completion | None = None
) -> tuple[float, Array]:
    """The one-step estimate and its influence values (rows,), with the weights taken as given."""
    columns = term_columns(terms, completion)
    estimate, coefficients = combine(columns @ share, stabilize=False)
    return estimate, estimate + coefficients @ columns


def scale_odds(mean: Array, factor: float) -> Array:
    """The probabilities whose odds are `factor` times those of `mean`."""
    mean = np.clip(mean, _EDGE, 1 - _EDGE)
    scaled = mean * factor
    np.subtract(1, mean, out=mean)  # in place, since fresh arrays are most of the cost
    mean += scaled
    return np.divide(scaled, mean, out=scaled)


def solve_odds(mean: Array, observed: Array, weights: Array) -> float:
    """The factor on the odds of `mean` that matches the weighted sum of `observed`."""
    goal = np.array([weights @ observed, 0])

    def sums(mean: Array, weights: Array, logit: float) -> Array:
        moved = scale_odds(mean, np.exp(logit))
        return np.array([np.dot(weights, moved), np.dot(weights, moved * (1 - moved))])

    logit = increasing_root(
        lambda logit: summed(len(mean), sums, mean, weights, logit) - goal, LARGEST_LOGIT
    )
    return float(np.exp(logit))


def increasing_root(function: Callable[[float], Array], limit: float) -> float:
    """The root of an increasing function, which returns its value and its slope.

    This is Newton's method, with bisection when a step leaves the bracket. With no root inside the
    limit it returns zero: no update is safer than an extreme one, and the caller reports the
    equation as unsolved.
    """
    lower, upper, point = -limit, limit, 0.0
    for _ in range(_MOST_STEPS):
        value, slope = function(point).tolist()
        if abs(value) <= ROOT_TOLERANCE:
            return point
        lower, upper = (lower, point) if value > 0 else (point, upper)
        point -= value / max(slope, 1e-200)
        if not lower < point < upper:
            point = (lower + upper) / 2
    return 0.0


def require_influence(method: str, question: str) -> None:
    """Refuse a question that needs influence values, if the method gives none."""
    if method not in EFFICIENT_METHODS:
        raise ValueError(
            f"{question} needs influence values, which method={method!r} does not give. "
            'Fit with method="tmle" or "onestep".'
        )
