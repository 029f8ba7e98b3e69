"""The one influence function, of which every mean in the package is a case.

    D = H (Y - m) + R (f - ∫f db) + R' (u - centre) + S[centre] + the plug-in term

Here f is the outcome model averaged over a law of the mediators, u = ∫m db, and the centre
starts as ∫f db. Where the mediators follow an exposure, the plug-in term integrates the centre;
where each row keeps its own mediators, it integrates u, and R' is absent.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from .._tables import Grid
from .._typing import Array


@dataclass(frozen=True)
class Functional:
    """One mean. Arrays are (rows,) unless noted; outcomes are scaled to [0, 1]."""

    outcome: Array  # Y, with 0 where it is missing
    outcome_mean: Array  # m at the observed row
    nested_mean: Array  # f at the observed row
    within: bool  # whether f is the grid's v, or else its s or t
    exposure_probabilities: Array  # g_delta: (exposure atoms, rows)
    own: Array  # the atom at which R and R' act
    scored: Array  # the atom at which S takes the centre
    outcome_weight: Array  # H
    intermediate_weight: Array  # R
    mediator_weight: Array | None  # R'
    exposure_weight: Array  # multiplies S: R for a tilt, 1 for a policy, 0 for a fixed level
    exposure_correction: Array | None = None  # added to g_delta in the plug-in term

    def nested_grid(self, grid: Grid) -> Array:
        return grid.within if self.within else grid.across


@dataclass(frozen=True)
class Integrals:
    """The nuisances with the confounders integrated out, before or after targeting."""

    outcome_weight: Array  # H: (rows,)
    outcome_mean: Array  # m at the observed row: (rows,)
    outcome_integral: Array  # u: (exposure atoms, rows)
    nested_integral: Array  # ∫f db: (exposure atoms, rows)
    centre: Array  # (exposure atoms, rows)
    exposure_probabilities: Array  # (exposure atoms, rows)


def integrate(values: Array, probabilities: Array) -> Array:
    """Sum over the axis before the rows."""
    return np.einsum("...kn,...kn->...n", values, probabilities)


def at_atom(table: Array, atom: Array) -> Array:
    """Each row's entry on the first axis; the rows stay last."""
    if not atom.any():
        return table[0]
    rows = np.arange(len(atom))
    if table.ndim == 2:
        return table[atom, rows]
    return np.array([table[atom, j, rows] for j in range(table.shape[1])])


def initial_integrals(grid: Grid, functional: Functional) -> Integrals:
    nested = integrate(functional.nested_grid(grid), grid.probabilities)
    outcome = integrate(grid.outcome_mean, grid.probabilities)
    return Integrals(
        functional.outcome_weight,
        functional.outcome_mean,
        outcome,
        nested,
        nested,
        functional.exposure_probabilities,
    )


def plug_in_term(functional: Functional, integrals: Integrals) -> Array:
    follows = functional.mediator_weight is not None
    integrand = integrals.centre if follows else integrals.outcome_integral
    law, correction = integrals.exposure_probabilities, functional.exposure_correction
    return integrate(integrand, law if correction is None else law + correction)


def score_parts(functional: Functional, integrals: Integrals) -> Iterator[tuple[Array, Array]]:
    """The weight and the residual of each other term of D."""
    own, centre = functional.own, integrals.centre
    yield integrals.outcome_weight, functional.outcome - integrals.outcome_mean
    yield (
        functional.intermediate_weight,
        functional.nested_mean - at_atom(integrals.nested_integral, own),
    )
    if functional.mediator_weight is None:
        yield np.zeros(len(own)), np.zeros(len(own))
    else:
        yield functional.mediator_weight, at_atom(integrals.outcome_integral - centre, own)
    yield functional.exposure_weight, exposure_score(functional, integrals)


def exposure_score(functional: Functional, integrals: Integrals) -> Array:
    centre = integrals.centre
    return at_atom(centre, functional.scored) - integrate(centre, integrals.exposure_probabilities)


def score_terms(parts: Iterable[tuple[Array, Array]]) -> Array:
    """Their sum, whose mean is zero at the truth."""
    return reduce(add, (weight * residual for weight, residual in parts))


def starting_term(functional: Functional, integrals: Integrals, *, observed: bool) -> Array:
    """The plug-in term before any correction: with g as fitted, or as it was `observed`."""
    term = plug_in_term(functional, integrals)
    return term + exposure_score(functional, integrals) if observed else term
