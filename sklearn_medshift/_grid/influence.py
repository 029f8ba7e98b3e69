"""The one influence function, of which every mean on the grid is a case, and its TMLE.

    D = H (Y - m) + R (f - ∫f db) + R' (u - centre) + S[centre] + the plug-in term

Here f is the outcome model averaged over a law of the mediators, u = ∫m db, and the centre
starts as ∫f db. Where the mediators follow an exposure, the plug-in term integrates the centre;
where each row keeps its own mediators, it integrates u, and R' is absent.

In the TMLE's update the ratios enter as weights. In the order b, m, centre, g, each solve leaves
the equations before it solved, so one pass sets every score term's mean to zero.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from .._crossfit.means import (
    LARGEST_LOGIT,
    ROOT_TOLERANCE,
    Weighting,
    increasing_root,
    scale_odds,
    solve_odds,
)
from .._crossfit.pieces import at_atom, integrate, joined, summed
from .._typing import Array
from .tables import Grid, StreamedGrid, over_grid

_LARGEST_EXPONENT = 500.0


@dataclass(frozen=True)
class Functional:
    """All that the influence function of one mean needs, beside the grid.

    Arrays are (rows,) unless noted, and outcomes are scaled to [0, 1].
    """

    outcome: Array  # Y, with 0 where it is missing
    outcome_mean: Array  # m at the observed row
    nested_mean: Array  # f at the observed row
    within: bool  # whether f is the grid's v, or else its s or t
    exposure_probabilities: Array  # g_delta: (exposure atoms, rows)
    observed_atom: Array  # the atom at which R and R' act
    scored_atom: Array  # the atom at which S takes the centre
    outcome_weight: Array  # H
    intermediate_weight: Array  # R
    mediator_weight: Array | None  # R'
    exposure_weight: Array  # multiplies S: R for a tilt, 1 for a policy, 0 for a fixed level
    exposure_correction: Array | None = None  # added to g_delta in the plug-in term
    members: Array | float = 1.0  # multiplies the plug-in term; see `Population`

    def nested_grid(self, grid: Grid) -> Array:
        """The grid's table of f, of shape (exposure atoms, confounder atoms, rows)."""
        return grid.within if self.within else grid.across


@dataclass(frozen=True)
class _Integrals:
    """The nuisances with the confounders integrated out, before or after targeting."""

    outcome_weight: Array  # H: (rows,)
    outcome_mean: Array  # m at the observed row: (rows,)
    outcome_integral: Array  # u: (exposure atoms, rows)
    nested_integral: Array  # ∫f db: (exposure atoms, rows)
    centre: Array  # (exposure atoms, rows)
    exposure_probabilities: Array  # (exposure atoms, rows)


def initial_integrals(grid: Grid, functional: Functional) -> _Integrals:
    """The integrals over the confounders' law as it was fitted, before any targeting."""
    nested = integrate(functional.nested_grid(grid), grid.probabilities)
    outcome = integrate(grid.outcome_mean, grid.probabilities)
    return _Integrals(
        functional.outcome_weight,
        functional.outcome_mean,
        outcome,
        nested,
        nested,
        functional.exposure_probabilities,
    )


def plug_in_term(functional: Functional, integrals: _Integrals) -> Array:
    """Each row's plug-in term of D, of shape (rows,)."""
    follows = functional.mediator_weight is not None
    integrand = integrals.centre if follows else integrals.outcome_integral
    law, correction = integrals.exposure_probabilities, functional.exposure_correction
    term = integrate(integrand, law if correction is None else law + correction)
    term *= functional.members
    return term


def score_parts(functional: Functional, integrals: _Integrals) -> Iterator[tuple[Array, Array]]:
    """The weight and the residual, each (rows,), of every term of D but the plug-in term."""
    observed_atom, centre = functional.observed_atom, integrals.centre
    yield integrals.outcome_weight, functional.outcome - integrals.outcome_mean
    yield (
        functional.intermediate_weight,
        functional.nested_mean - at_atom(integrals.nested_integral, observed_atom),
    )
    if functional.mediator_weight is None:
        yield np.zeros(len(observed_atom)), np.zeros(len(observed_atom))
    else:
        yield (
            functional.mediator_weight,
            at_atom(integrals.outcome_integral - centre, observed_atom),
        )
    yield functional.exposure_weight, _exposure_score(functional, integrals)


def _exposure_score(functional: Functional, integrals: _Integrals) -> Array:
    """S[centre]: the centre at each row's scored atom, less its mean under the exposure's law."""
    centre = integrals.centre
    return at_atom(centre, functional.scored_atom) - integrate(
        centre, integrals.exposure_probabilities
    )


def score_terms(parts: Iterable[tuple[Array, Array]]) -> Array:
    """The sum (rows,) of each weight times its residual, whose mean is zero at the truth."""
    return reduce(add, (weight * residual for weight, residual in parts))


def starting_term(functional: Functional, integrals: _Integrals, *, observed: bool) -> Array:
    """The plug-in term before any correction: with g as fitted, or as it was `observed`."""
    term = plug_in_term(functional, integrals)
    return term + _exposure_score(functional, integrals) if observed else term


@dataclass(frozen=True)
class Targeted:
    """The nuisances after TMLE's update. The exposure's tilt is left to apply piece by piece."""

    integrals: _Integrals
    exposure_tilt: float
    start: Array  # (rows,) see `starting_term`

    def finished(self) -> _Integrals:
        """The integrals, with the exposure's law tilted too."""
        exposure, centre = self.integrals.exposure_probabilities, self.integrals.centre
        tilted = _tilted(exposure, centre, self.exposure_tilt)
        return replace(self.integrals, exposure_probabilities=tilted)


@dataclass(frozen=True)
class _Integrated:
    """The tables m and f, integrated over the tilted law of the confounders."""

    outcome: Array  # (exposure atoms, rows)
    nested: Array  # (exposure atoms, rows)
    start: Array  # (rows,)


def target(functional: Functional, grid: Grid | StreamedGrid, weighting: Weighting) -> Targeted:
    """Update the nuisances by TMLE, so that every score term of D has a mean of zero."""
    observed_atom, share = functional.observed_atom, weighting.share
    n_rows = len(observed_atom)
    kept = grid.at_observed if isinstance(grid, StreamedGrid) else grid
    tables = kept.probabilities, functional.nested_grid(kept)
    chances, nested = (at_atom(table, observed_atom).astype(float, copy=False) for table in tables)
    at_observed = chances, nested, functional.nested_mean
    tilt = _solve_tilt(*at_observed, share * functional.intermediate_weight)

    # H holds b, and must follow it: with m and b both wrong, their errors cancel only then.
    weight = weighting.apply(
        functional.outcome_weight * joined(n_rows, _tilt_factor, *at_observed, tilt)
    )
    odds = solve_odds(functional.outcome_mean, functional.outcome, share * weight)
    del at_observed, chances, nested
    integrated = over_grid(n_rows, _integrate, grid, functional, tilt, odds, kept is not grid)

    centre = integrated.nested
    if functional.mediator_weight is not None:
        weights = share * functional.mediator_weight
        factor = solve_odds(
            at_atom(centre, observed_atom), at_atom(integrated.outcome, observed_atom), weights
        )
        centre = joined(n_rows, scale_odds, centre, factor)

    exposure, weights = functional.exposure_probabilities, share * functional.exposure_weight
    tilt = _solve_tilt(exposure, centre, at_atom(centre, functional.scored_atom), weights)
    outcome_mean = scale_odds(functional.outcome_mean, odds)
    integrals = _Integrals(
        weight, outcome_mean, integrated.outcome, integrated.nested, centre, exposure
    )
    return Targeted(integrals, tilt, integrated.start)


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
    exponents = np.clip(tilt * (direction - observed), -LARGEST_LOGIT, LARGEST_LOGIT)
    return chances.sum(axis=0) / integrate(np.exp(exponents), chances)


def _tilted(chances: Array, direction: Array, tilt: float) -> Array:
    """Chances (atoms, rows) times exp(tilt * direction), renormalised."""
    if tilt == 0:
        return chances
    tilted = chances.astype(float)
    if abs(tilt) > LARGEST_LOGIT:  # directions lie in [-1, 1], so a smaller tilt cannot overflow
        exponents = tilt * direction
        tilted *= np.exp(np.maximum(exponents - exponents.max(axis=0), -_LARGEST_EXPONENT))
    else:
        # Exponentials are a curve's main cost, and measuring from the first atom saves its own.
        exponents = direction[1:] - direction[0]
        exponents *= tilt
        tilted[1:] *= np.exp(exponents, out=exponents)
    tilted /= tilted.sum(axis=0)
    return tilted


def _solve_tilt(chances: Array, direction: Array, observed: Array, weights: Array) -> float:
    """The tilt under which the mean of `direction` matches the weighted sum of `observed`."""
    reach = (direction.max(axis=0) - direction.min(axis=0)).max()
    if reach < ROOT_TOLERANCE:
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
    return increasing_root(total, _LARGEST_EXPONENT / reach)
