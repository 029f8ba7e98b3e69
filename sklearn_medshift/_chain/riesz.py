"""Refine each stage's weights by a Riesz regression.

Right weights make a stage's rows stand for those that the stage before leads to, in the mean of any
function. Fitted weights do so only roughly. Each is therefore multiplied by a factor near one, so
that the two sets of rows agree more closely on a basis of lines, bends and products. A row with no
weight gets none, and none becomes negative. The factors never see the outcome, which is why they
can be fitted on all the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve

from .._typing import Array
from ..learners._features import Kind
from ..learners._scaling import Scaling, bend
from .models import FeatureArrays, FeatureLayout, extent_of, feature_matrix
from .stages import Stage

# Ridge penalties, in effective rows: on lines, on products with a block that can change, and on the
# rest.
_PENALTIES = 0.3, 30.0, 120.0
_MOST_PRODUCTS, _MOST_BENT, _MOST_PAIRED = 200, 30, 100
_ROWS_PER_LINE = 10
_FACTOR_RANGE = 0.0, 4.0
_CLIP = 4.0  # standard deviations
_PIECE_ROWS, _SCALING_ROWS = 8000, 20_000


@dataclass(frozen=True)
class _Basis:
    """The terms to balance: a line in every column, and bends and products of the most recent."""

    numeric: Array  # the positions of the columns that are not codes of categories
    scaling: Scaling
    bent: Array  # the positions, among those, of the columns that get curved terms
    pairs: Array  # (2, products) the positions of the columns that are multiplied
    penalty: Array  # (terms,)

    def terms(self, X: Array) -> Array:
        """The terms at the features `X`, of shape (terms, rows)."""
        lines = self.scaling.transform(np.ascontiguousarray(X.T[self.numeric]))
        clipped = lines[self.scaling.primary].clip(-_CLIP, _CLIP)
        terms, start = np.empty((len(self.penalty), len(X))), 1 + len(lines) + 2 * len(self.bent)
        curved = clipped[self.bent]
        np.concatenate(
            [np.ones((1, len(X))), lines, curved**2 / 2, bend(2 * curved)], out=terms[:start]
        )
        for row, one, other in zip(terms[start:], *self.pairs, strict=True):
            np.multiply(clipped[one], clipped[other], out=row)
        return terms


@dataclass(frozen=True)
class Riesz:
    """The fitted factors on a stage's weights."""

    basis: _Basis
    coef: Array

    def refine(self, stage: Stage, start: Array) -> Array:
        """The weights (copies, rows) that `start` becomes."""
        weights = np.array(start)
        for rows, X in _pieces(stage.arrays, stage.features, start.sum(axis=0) > 0):
            factors = 1 + self.coef @ self.basis.terms(X)
            weights[:, rows] *= factors.reshape(-1, len(rows)).clip(*_FACTOR_RANGE)
        return weights


def fit_riesz(
    stage: Stage, start: Array, before: Stage, previous: Array, sampling_weights: Array
) -> Riesz | None:
    """Fit the factors under which a stage's rows match those that the stage `before` leads to.

    `start` and `previous` are the weights (copies, rows) of the two stages. It is None if no row
    has any weight.
    """
    features, mass = stage.features, (start * stage.copy_chances * sampling_weights)[None]
    goal = before.atom_weights * previous * before.copy_chances * before.seen * sampling_weights
    if not mass.sum() > 0 < goal.sum():
        return None
    # Weights that vary leave fewer effective rows, which can bear fewer terms.
    spread = max((mass * start).sum() / goal.sum(), 1)
    rows = np.flatnonzero(stage.seen)
    subset = rows[:: 1 + len(rows) * len(start) // _SCALING_ROWS]
    scaled_on = (stage.copy_chances * sampling_weights)[:, subset].ravel()
    X = feature_matrix(stage.arrays, features.keys, subset)
    basis = _basis(features, X, scaled_on, goal.sum() / spread)
    # The coefficients solve a ridge system for the gap that the start leaves in each term's total.
    system = np.diag(basis.penalty * spread)
    gap = sum(basis.terms(X) @ part for X, part in _weighted(before.next_arrays, features, goal))
    for X, part in _weighted(stage.arrays, features, mass):
        terms = basis.terms(X)
        gap = gap - terms @ part
        terms *= np.sqrt(part)
        system += terms @ terms.T
    return Riesz(basis, solve(system, gap, assume_a="pos", check_finite=False))


def _basis(features: FeatureLayout, X: Array, weights: Array, n_rows: float) -> _Basis:
    """Choose the terms and their penalties, favouring recent columns and those that can change."""
    numeric = np.flatnonzero(np.not_equal(features.layout, Kind.CODES))
    scaling = Scaling(X.T[numeric], weights / weights.sum(), logarithms=True)
    traits = [
        (block.visit, bool(block.variables), j)
        for block in features.blocks
        for j in range(sum(encoder.width for encoder in block.encoders))
    ]
    visit, changes, place = np.array(traits or [(0, False, 0)]).T[:, numeric]
    # The baseline is never far away, and a wide block's later columns are.
    distance = np.where(visit, features.visit - visit, 1) + place / 10
    near = np.argsort(distance - changes, kind="stable")
    near = near[scaling.varies[near]][:_MOST_PAIRED]
    one, other = near[np.array(np.triu_indices(len(near), 1))]
    apart = np.abs(visit[one] - visit[other]) * (visit[one] * visit[other] > 0)
    plain = 1 - (changes[one] | changes[other])
    cost = (
        np.maximum(distance[one], distance[other]) * (0.5 + (visit[one] * visit[other] == 0))
        + 2 * apart
        + 2 * plain
    )
    chosen = np.argsort(cost, kind="stable")[:_MOST_PRODUCTS]
    bent = near[~scaling.binary[near]][:_MOST_BENT]
    lines, products, rest = _PENALTIES
    lines = max(lines, rest * (len(numeric) * _ROWS_PER_LINE / n_rows - 1))
    penalty = np.r_[
        1e-8,
        np.full(len(scaling.sources), lines),
        np.tile(np.where(changes[bent], products, rest), 2),
        np.where(plain[chosen], rest, products),
    ]
    return _Basis(numeric, scaling, bent, np.array([one[chosen], other[chosen]]), penalty)


def _pieces(
    arrays: FeatureArrays, features: FeatureLayout, usable: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield the usable rows and their `feature_matrix` a few at a time, to bound the memory."""
    rows = np.flatnonzero(usable)
    size = _PIECE_ROWS // np.prod(extent_of(arrays, features.keys)) + 1
    for start in range(0, len(rows), size):
        piece = rows[start : start + size]
        yield piece, feature_matrix(arrays, features.keys, piece)


def _weighted(
    arrays: FeatureArrays, features: FeatureLayout, mass: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield pieces of the features, each with its rows' part of `mass` (atoms, copies, rows)."""
    constant_axes = tuple(j for j, size in enumerate(extent_of(arrays, features.keys)) if size == 1)
    mass = mass.sum(axis=constant_axes, keepdims=True)
    for rows, X in _pieces(arrays, features, mass.any(axis=(0, 1))):
        yield X, mass[..., rows].ravel()
