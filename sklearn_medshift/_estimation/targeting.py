"""The TMLE's update of the nuisances.

The ratios enter as weights. In the order b, m, centre, g, each solve leaves the equations before
it solved, so one pass sets every score term's mean to zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._tables import Grid, StreamedGrid
from .._typing import Array
from .influence import Functional, Integrals, at_atom, initial_integrals, integrate, starting_term
from .pieces import joined, over_grid, summed
from .weights import Weighting

_EDGE = 1e-9  # keeps a mean of exactly 0 or 1 movable on the logit scale
_TOLERANCE = 1e-11
_MOST_STEPS = 100
_LARGEST_LOGIT, _LARGEST_EXPONENT = 50.0, 500.0


@dataclass(frozen=True)
class Targeted:
    """The updated nuisances, but for g, whose tilt is applied to a piece at a time."""

    integrals: Integrals
    exposure_tilt: float
    start: Array  # (rows,) see `starting_term`

    def finished(self) -> Integrals:
        exposure, centre = self.integrals.exposure_probabilities, self.integrals.centre
        tilted = _tilted(exposure, centre, self.exposure_tilt)
        return replace(self.integrals, exposure_probabilities=tilted)


@dataclass(frozen=True)
class _Integrated:
    """Over the tilted b."""

    outcome: Array  # (exposure atoms, rows)
    nested: Array  # (exposure atoms, rows)
    start: Array  # (rows,)


def target(functional: Functional, grid: Grid | StreamedGrid, weighting: Weighting) -> Targeted:
    own, share, n_rows = functional.own, weighting.share, len(functional.own)
    kept = grid.own if isinstance(grid, StreamedGrid) else grid
    tables = kept.probabilities, functional.nested_grid(kept)
    chances, nested = (at_atom(each, own).astype(float, copy=False) for each in tables)
    at_own = chances, nested, functional.nested_mean
    tilt = _solve_tilt(*at_own, share * functional.intermediate_weight)

    # H holds b, and must follow it: with m and b both wrong, their errors cancel only then.
    weight = weighting.apply(
        functional.outcome_weight * joined(n_rows, _tilt_factor, *at_own, tilt)
    )
    odds = solve_odds(functional.outcome_mean, functional.outcome, share * weight)
    del at_own, chances, nested
    found = over_grid(n_rows, _integrate, grid, functional, tilt, odds, kept is not grid)

    centre = found.nested
    if functional.mediator_weight is not None:
        weights = share * functional.mediator_weight
        factor = solve_odds(at_atom(centre, own), at_atom(found.outcome, own), weights)
        centre = joined(n_rows, scale_odds, centre, factor)

    exposure, weights = functional.exposure_probabilities, share * functional.exposure_weight
    tilt = _solve_tilt(exposure, centre, at_atom(centre, functional.scored), weights)
    outcome_mean = scale_odds(functional.outcome_mean, odds)
    integrals = Integrals(weight, outcome_mean, found.outcome, found.nested, centre, exposure)
    return Targeted(integrals, tilt, found.start)


def _integrate(
    grid: Grid, functional: Functional, tilt: float, odds: float, streamed: bool
) -> _Integrated:
    nested = functional.nested_grid(grid)
    outcome_integral, nested_integral = np.empty((2, *functional.exposure_probabilities.shape))
    for atom, chances in enumerate(grid.probabilities):
        tilted = _tilted(chances, nested[atom], tilt)
        outcome_integral[atom] = integrate(scale_odds(grid.outcome_mean[atom], odds), tilted)
        nested_integral[atom] = integrate(nested[atom], tilted)
    start = starting_term(functional, initial_integrals(grid, functional), observed=streamed)
    return _Integrated(outcome_integral, nested_integral, start)


def _tilt_factor(chances: Array, direction: Array, observed: Array, tilt: float) -> Array:
    """By how much the tilt changes the density at the observed value."""
    exponents = np.clip(tilt * (direction - observed), -_LARGEST_LOGIT, _LARGEST_LOGIT)
    return chances.sum(axis=0) / integrate(np.exp(exponents), chances)


def scale_odds(mean: Array, factor: float) -> Array:
    mean = np.clip(mean, _EDGE, 1 - _EDGE)
    scaled = mean * factor
    np.subtract(1, mean, out=mean)  # in place, since fresh arrays are most of the cost
    mean += scaled
    return np.divide(scaled, mean, out=scaled)


def _tilted(chances: Array, direction: Array, tilt: float) -> Array:
    """Chances (atoms, rows) times exp(tilt * direction), renormalised."""
    if tilt == 0:
        return chances
    tilted = chances.astype(float)
    if abs(tilt) > _LARGEST_LOGIT:  # directions lie in [-1, 1], so a smaller tilt cannot overflow
        exponents = tilt * direction
        tilted *= np.exp(np.maximum(exponents - exponents.max(axis=0), -_LARGEST_EXPONENT))
    else:
        # Against the first atom: with two, that halves the exponentials, a curve's main cost.
        exponents = direction[1:] - direction[0]
        exponents *= tilt
        tilted[1:] *= np.exp(exponents, out=exponents)
    tilted /= tilted.sum(axis=0)
    return tilted


def solve_odds(mean: Array, observed: Array, weights: Array) -> float:
    """The factor on the odds of `mean` that matches the weighted sum of `observed`."""
    goal = np.array([weights @ observed, 0])

    def sums(mean: Array, weights: Array, logit: float) -> Array:
        moved = scale_odds(mean, np.exp(logit))
        return np.array([np.dot(weights, moved), np.dot(weights, moved * (1 - moved))])

    logit = _root(
        lambda logit: summed(len(mean), sums, mean, weights, logit) - goal, _LARGEST_LOGIT
    )
    return float(np.exp(logit))


def _solve_tilt(chances: Array, direction: Array, observed: Array, weights: Array) -> float:
    """The tilt under which the mean of `direction` matches the weighted sum of `observed`."""
    reach = (direction.max(axis=0) - direction.min(axis=0)).max()
    if reach < _TOLERANCE:
        return 0.0

    def excess(
        chances: Array, direction: Array, observed: Array, weights: Array, tilt: float
    ) -> Array:
        direction = direction - observed
        weighted = _tilted(chances, direction, tilt) * direction
        mean = weighted.sum(axis=0)
        variance = integrate(direction, weighted) - mean**2
        return np.array([np.dot(weights, mean), np.dot(weights, variance)])

    total = partial(summed, len(weights), excess, chances, direction, observed, weights)
    return _root(total, _LARGEST_EXPONENT / reach)


def _root(function: Callable[[float], Array], limit: float) -> float:
    """Newton's method on an increasing function, which bisects when a step leaves the bracket.

    With no root inside the limit it returns zero: no update is safer than an extreme one, and
    the caller reports the equation as unsolved.
    """
    lower, upper, point = -limit, limit, 0.0
    for _ in range(_MOST_STEPS):
        value, slope = function(point).tolist()
        if abs(value) <= _TOLERANCE:
            return point
        lower, upper = (lower, point) if value > 0 else (point, upper)
        point -= value / max(slope, 1e-200)
        if not lower < point < upper:
            point = (lower + upper) / 2
    return 0.0
