"""The products, bends and steps proposed to a GLM. A term is (column, shape, column, shape)."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from .terms import FIRST_BEND, FIRST_STEP, KINK, LINE, RAW, SQUARE, Scaling

_FEWEST_CROSSED, _MOST_CROSSED, _MOST_BENT, _MOST_SQUARED = 14, 20, 12, 50  # columns
_MOST_FOLLOWED = 4
_SLAB, _BEND_SLAB = 0.1, 0.4  # prior variances
_STEP_HANDICAP = np.log(4)
_BENDS = (KINK, *range(FIRST_BEND, FIRST_STEP))


@dataclass(frozen=True)
class Proposal:
    terms: list[tuple[int, int, int, int]]  # -1 for no second column
    stepped: Array  # the columns whose best step is proposed too

    def with_steps(self, shapes: Array) -> tuple[Array, Array, Array]:
        """The terms, their prior variances and their handicaps."""
        steps = [(column, shape, -1, 0) for column, shape in zip(self.stepped, shapes, strict=True)]
        terms = np.array(self.terms + steps, int)
        bends = _is_curve(terms) & (terms[:, 1] != SQUARE)
        handicap = _STEP_HANDICAP * (np.arange(len(terms)) >= len(self.terms))
        return terms, np.where(bends, _BEND_SLAB, _SLAB), handicap


def first_terms(scaling: Scaling, order: Array, n_major: int) -> Proposal:
    crossed = order[: int(np.clip(n_major, _FEWEST_CROSSED, _MOST_CROSSED))].tolist()
    curved = order[~scaling.binary[order]][:_MOST_SQUARED].tolist()
    bent = [column for column in curved if column in crossed][:_MOST_BENT]
    terms = [(a, LINE, b, LINE) for j, a in enumerate(crossed) for b in crossed[:j]]
    terms += [(a, SQUARE, -1, 0) for a in curved]
    terms += [(a, shape, -1, 0) for a in bent for shape in _BENDS]
    return Proposal(terms, np.array(bent, int))


def further_terms(scaling: Scaling, chosen: Array) -> Proposal:
    """Two columns that interact may do so along a curve or at a step, and so may two steps."""
    steps = [(a, shape) for a, shape, _, _ in chosen.tolist() if shape >= FIRST_STEP][:6]
    terms = [(*a, *b) for j, a in enumerate(steps) for b in steps[:j]]
    for pair in chosen[chosen[:, 2] >= 0][:_MOST_FOLLOWED, [0, 2]].tolist():
        for a, b in pair, pair[::-1]:
            shapes = [] if scaling.binary[a] else [SQUARE, *_BENDS]
            shapes += [RAW] * (a in scaling.logged) + [shape for c, shape in steps if c == a]
            terms += [(a, shape, b, LINE) for shape in shapes]
    return Proposal(terms, np.array([column for column, _ in steps], int))


def completed(terms: Array, variances: Array, slab: Array, variance: float) -> Array:
    """A column that bends gets all its bends: one is a poor likeness, and the rest confounds."""
    curves, variances = _is_curve(terms), variances.copy()
    for column in np.unique(terms[curves & (variances > 0), 0]):
        own = curves & (terms[:, 0] == column)
        variances[own] = np.maximum(variances[own], variance * (variances[own] / slab[own]).max())
    return variances


def _is_curve(terms: Array) -> Array:
    return (terms[:, 2] < 0) & (terms[:, 1] < FIRST_STEP)
