"""The four ways of estimating a mean."""

from dataclasses import astuple, dataclass

import numpy as np

from .._tables import Grid, StreamedGrid
from .._typing import Array
from .influence import (
    Functional,
    initial_integrals,
    plug_in_term,
    score_parts,
    score_terms,
    starting_term,
)
from .pieces import joined, over_grid
from .targeting import Targeted, target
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


@dataclass(frozen=True)
class _Terms:
    """Each is (rows,)."""

    start: Array  # see `starting_term`
    plug_in: Array
    values: Array
    parts: Parts | None = None


def _untargeted(grid: Grid, functional: Functional, streamed: bool, in_parts: bool) -> _Terms:
    integrals = initial_integrals(grid, functional)
    start = starting_term(functional, integrals, observed=streamed)
    plug_in, parts = plug_in_term(functional, integrals), list(score_parts(functional, integrals))
    kept = Parts(plug_in, *np.swapaxes(parts, 0, 1)) if in_parts else None
    return _Terms(start, plug_in, plug_in + score_terms(parts), kept)


def _targeted(targeted: Targeted, functional: Functional) -> _Terms:
    plug_in = plug_in_term(functional, integrals := targeted.finished())
    return _Terms(
        targeted.start, plug_in, plug_in + score_terms(score_parts(functional, integrals))
    )


def estimate_mean(
    functional: Functional,
    grid: Grid | StreamedGrid,
    report: WeightReport,
    weighting: Weighting,
    method: str,
) -> Mean:
    weight, share = functional.outcome_weight, weighting.share
    if method == "ipw":
        estimate = float((share * weight) @ functional.outcome / (share @ weight or np.nan))
        return Mean(estimate, estimate, functional.outcome, weight, weight, report, converged=True)
    if method != "tmle":
        streamed = isinstance(grid, StreamedGrid)
        terms = over_grid(len(share), _untargeted, grid, functional, streamed, weighting.in_parts)
        start, values = (terms.plug_in,) * 2 if method == "plugin" else (terms.start, terms.values)
        estimate, initial = float(share @ values), float(share @ start)
        return Mean(estimate, initial, values, None, weight, report, True, parts=terms.parts)
    terms = joined(len(share), _targeted, target(functional, grid, weighting), functional)
    estimate, initial = float(np.clip(share @ terms.plug_in, 0, 1)), float(share @ terms.start)
    values = terms.values
    remainder = share @ values - estimate
    values -= remainder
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
