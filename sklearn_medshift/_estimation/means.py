"""The four ways of estimating a mean."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from .._typing import Array
from .influence import Functional, initial_integrals, plug_in_term, score_parts, score_terms
from .targeting import target
from .weights import Weighting, WeightReport

METHODS = ("tmle", "onestep", "plugin", "ipw")
EFFICIENT_METHODS = METHODS[:2]

_SOLVED = 1e-3  # of a standard error


@dataclass(frozen=True)
class Parts:
    """D is the plug-in term, plus each weight times its residual."""

    plug_in: Array  # (rows,)
    weights: Array  # (terms, rows)
    residuals: Array  # (terms, rows)


@dataclass(frozen=True)
class Mean:
    """On the scaled outcome."""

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
    parts: Parts | None = None


def estimate_mean(
    functional: Functional, report: WeightReport, weighting: Weighting, method: str
) -> Mean:
    weight, share = functional.outcome_weight, weighting.share
    if method == "ipw":
        estimate = float((share * weight) @ functional.outcome / (share @ weight or np.nan))
        return Mean(estimate, estimate, functional.outcome, weight, weight, report, converged=True)
    integrals = initial_integrals(functional)
    plug_in = plug_in_term(functional, integrals)
    initial = float(share @ plug_in)
    if method == "tmle":
        del integrals
        integrals = target(functional, weighting)
        plug_in = plug_in_term(functional, integrals)
    values = plug_in if method == "plugin" else plug_in + score_terms(functional, integrals)
    if method != "tmle":
        mean = Mean(float(share @ values), initial, values, None, weight, report, converged=True)
        if weighting.in_parts:
            weights, residuals = np.swapaxes(list(score_parts(functional, integrals)), 0, 1)
            return replace(mean, parts=Parts(plug_in, weights, residuals))
        return mean
    estimate = float(np.clip(share @ plug_in, 0, 1))
    remainder = share @ values - estimate
    values = values - remainder
    converged = abs(remainder) <= _SOLVED * np.linalg.norm(share * (values - estimate)) + 1e-8
    return Mean(estimate, initial, values, None, weight, report, bool(converged))


def average_means(repeats: list[Mean]) -> Mean:
    """Over repeated splits, the report too, since the estimate leans on no one of them."""
    if len(repeats) == 1:
        return repeats[0]
    weight = np.mean([each.outcome_weight for each in repeats], axis=0)
    averaging = [each.averaging for each in repeats if each.averaging is not None]
    reports = [astuple(each.report) for each in repeats]
    return Mean(
        float(np.mean([each.estimate for each in repeats])),
        float(np.mean([each.initial for each in repeats])),
        np.mean([each.values for each in repeats], axis=0),
        np.mean(averaging, axis=0) if averaging else None,
        weight,
        WeightReport(*np.mean(reports, axis=0).tolist()),
        all(each.converged for each in repeats),
    )
