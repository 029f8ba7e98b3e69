"""The four ways of estimating a mean."""

from dataclasses import astuple, dataclass, replace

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
from .one_step import Completion, Terms, one_step
from .pieces import joined, over_grid
from .targeting import Targeted, target
from .weights import Weighting, WeightReport

METHODS = ("tmle", "onestep", "plugin", "ipw")
EFFICIENT_METHODS = METHODS[:2]

SOLVED = 1e-3  # of a standard error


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
    terms: Terms | None = None  # of a one-step estimate


@dataclass(frozen=True)
class _Untargeted:
    start: Array  # (rows,) see `starting_term`
    terms: Terms


def _untargeted(grid: Grid, functional: Functional, streamed: bool) -> _Untargeted:
    integrals = initial_integrals(grid, functional)
    parts = np.swapaxes(list(score_parts(functional, integrals)), 0, 1)
    terms = Terms(plug_in_term(functional, integrals), *parts)
    return _Untargeted(starting_term(functional, integrals, observed=streamed), terms)


def _targeted(targeted: Targeted, functional: Functional) -> Array:
    """(2, rows): the plug-in term, and D."""
    plug_in = plug_in_term(functional, integrals := targeted.finished())
    return np.array([plug_in, plug_in + score_terms(score_parts(functional, integrals))])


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
        found = over_grid(len(share), _untargeted, grid, functional, isinstance(grid, StreamedGrid))
        if method == "plugin":
            estimate = float(share @ found.terms.plug_in)
            return Mean(estimate, estimate, found.terms.plug_in, None, weight, report, True)
        (estimate, values), initial = one_step(found.terms, share), float(share @ found.start)
        return Mean(estimate, initial, values, None, weight, report, True, terms=found.terms)
    targeted = target(functional, grid, weighting)
    plug_in, values = joined(len(share), _targeted, targeted, functional)
    estimate, initial = float(np.clip(share @ plug_in, 0, 1)), float(share @ targeted.start)
    remainder = share @ values - estimate
    values = values - remainder
    converged = abs(remainder) <= SOLVED * np.linalg.norm(share * (values - estimate)) + 1e-8
    return Mean(estimate, initial, values, None, weight, report, bool(converged))


def over_all_rows(mean: Mean, completion: Completion, share: Array, method: str) -> Mean:
    """From the complete rows to all rows. Methods with no influence values are only weighted."""
    if method not in EFFICIENT_METHODS:
        values, averaging = np.zeros(len(share)), completion.inverse / (share @ completion.inverse)
        values[averaging > 0] = mean.values
        averaging[averaging > 0] *= 1 if mean.averaging is None else mean.averaging
        return replace(mean, values=values, averaging=averaging)
    none = np.empty((0, len(mean.values)))
    found, values = one_step(Terms(mean.values, none, none), share, completion)
    estimate = float(np.clip(found, 0, 1)) if method == "tmle" else found
    initial = mean.initial + found - mean.estimate
    return replace(mean, estimate=estimate, initial=initial, values=values + estimate - found)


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


def require_influence(method: str, question: str) -> None:
    if method not in EFFICIENT_METHODS:
        raise ValueError(
            f"{question} needs influence values, which method={method!r} does not give. "
            'Fit with method="tmle" or "onestep".'
        )
