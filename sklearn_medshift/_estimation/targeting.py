"""The TMLE's update of the nuisances.

The ratios enter as weights. In the order b, m, centre, g, each solve leaves the equations before
it solved, so one pass sets every score term's mean to zero.
"""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .influence import Functional, Integrals, at_atom, integrate
from .weights import Weighting

_EDGE = 1e-9  # keeps a mean of exactly 0 or 1 movable on the logit scale
_TOLERANCE = 1e-11
_MOST_STEPS = 100
_LARGEST_LOGIT, _LARGEST_EXPONENT = 50.0, 500.0


def target(functional: Functional, weighting: Weighting) -> Integrals:
    own, share = functional.own, weighting.share
    chances, nested = functional.intermediate_probabilities, functional.nested_grid
    at_own = at_atom(chances, own), at_atom(nested, own), functional.nested_mean
    tilt = _solve_tilt(*at_own, share * functional.intermediate_weight)

    # H holds b, and must follow it: with m and b both wrong, their errors cancel only then.
    outcome_weight = weighting.apply(functional.outcome_weight * _tilt_factor(*at_own, tilt))
    odds = _solve_odds(functional.outcome_mean, functional.outcome, share * outcome_weight)
    outcome_integral, nested_integral = np.empty((2, *functional.exposure_probabilities.shape))
    for atom in range(len(chances)):
        tilted = _tilted(chances[atom], nested[atom], tilt)
        outcome_integral[atom] = integrate(_scale_odds(functional.outcome_grid[atom], odds), tilted)
        nested_integral[atom] = integrate(nested[atom], tilted)

    centre = nested_integral
    if functional.mediator_weight is not None:
        weights = share * functional.mediator_weight
        factor = _solve_odds(at_atom(centre, own), at_atom(outcome_integral, own), weights)
        centre = _scale_odds(centre, factor)

    exposure, weights = functional.exposure_probabilities, share * functional.exposure_weight
    tilt = _solve_tilt(exposure, centre, at_atom(centre, functional.scored), weights)
    return Integrals(
        outcome_weight,
        _scale_odds(functional.outcome_mean, odds),
        outcome_integral,
        nested_integral,
        centre,
        _tilted(exposure, centre, tilt),
    )


def _tilt_factor(chances: Array, direction: Array, observed: Array, tilt: float) -> Array:
    """By how much the tilt changes the density at the observed value."""
    exponents = np.clip(tilt * (direction - observed), -_LARGEST_LOGIT, _LARGEST_LOGIT)
    return chances.sum(axis=0) / integrate(np.exp(exponents), chances)


def _scale_odds(mean: Array, factor: float) -> Array:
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


def _solve_odds(mean: Array, observed: Array, weights: Array) -> float:
    """The factor on the odds of `mean` that matches the weighted sum of `observed`."""
    goal = weights @ observed

    def gap(logit: float) -> tuple[float, float]:
        moved = _scale_odds(mean, np.exp(logit))
        return float(weights @ moved - goal), float(weights @ (moved * (1 - moved)))

    return float(np.exp(_root(gap, _LARGEST_LOGIT)))


def _solve_tilt(chances: Array, direction: Array, observed: Array, weights: Array) -> float:
    """The tilt under which the mean of `direction` matches the weighted sum of `observed`."""
    reach = (direction.max(axis=0) - direction.min(axis=0)).max()
    if reach < _TOLERANCE:
        return 0.0
    direction = direction - observed
    squares = direction**2

    def gap(tilt: float) -> tuple[float, float]:
        tilted = _tilted(chances, direction, tilt)
        mean = integrate(direction, tilted)
        return float(weights @ mean), float(weights @ (integrate(squares, tilted) - mean**2))

    return _root(gap, _LARGEST_EXPONENT / reach)


def _root(function: Callable[[float], tuple[float, float]], limit: float) -> float:
    """Newton's method on an increasing function, which bisects when a step leaves the bracket.

    With no root inside the limit it returns zero: no update is safer than an extreme one, and
    the caller reports the equation as unsolved.
    """
    lower, upper, point = -limit, limit, 0.0
    for _ in range(_MOST_STEPS):
        value, slope = function(point)
        if abs(value) <= _TOLERANCE:
            return point
        lower, upper = (lower, point) if value > 0 else (point, upper)
        point -= value / max(slope, 1e-200)
        if not lower < point < upper:
            point = (lower + upper) / 2
    return 0.0
