"""Fit each stage's weights, alpha, by Riesz regression.

The weights make a stage's rows stand for those that the stage before leads to. They start from the
product of the fitted density ratios, and are moved until the two sets of rows agree in the mean of
every term of a basis. So they need no density of a confounder or a mediator, and never see the
outcome, which is why they can be fitted on all the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve

from .._data.sample import row_keys
from .._typing import Array
from ..learners._features import Kind
from ..learners._scaling import Scaling, bend
from .models import FeatureArrays, FeatureLayout, extent_of, feature_matrix
from .stages import Stage

# Ridge penalties, in rows: on lines, on products with a block that can change, and on the rest.
_PENALTIES = 1.0, 100.0, 400.0
_MOST_PRODUCTS, _MOST_BENT, _MOST_PAIRED = 200, 30, 100
_ROWS_PER_LINE, _ROWS_PER_CELL = 10, 10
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
class _CellShifts:
    """An addition to the weights for each cell, that is, each distinct value of some columns."""

    columns: Array
    keys: Array  # ascending
    shifts: Array

    def places(self, X: Array) -> tuple[Array, Array]:
        """Each row's position among the cells, and whether its cell is a known one."""
        keys = row_keys(X[:, self.columns])
        place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return place, self.keys[place] == keys

    def predict(self, X: Array) -> Array:
        place, known = self.places(X)
        return self.shifts[place] * known


@dataclass(frozen=True)
class Riesz:
    """A stage's fitted weights: the shrunk product of ratios, plus corrections that balance it."""

    shrinkage: float  # the share of the product of ratios that it starts from
    cap: float
    basis: _Basis
    coef: Array
    cells: tuple[_CellShifts, ...] = ()

    def predict(self, stage: Stage) -> Array:
        """The weights, of shape (copies, rows), with 0 in the rows that the stage lacks."""
        weights = np.zeros(stage.copy_chances.shape)
        for rows, X in _pieces(stage.arrays, stage.features, stage.seen & stage.inside):
            correction = sum(
                (cells.predict(X) for cells in self.cells), self.coef @ self.basis.terms(X)
            )
            start = self.shrinkage * np.minimum(stage.ratio_product[rows], self.cap)
            weights[:, rows] = correction.reshape(-1, len(rows)) + start
        return weights


def fit_riesz(
    stage: Stage,
    before: Stage,
    previous_weights: Array,
    sampling_weights: Array,
    shrinkage: float,
    cap: float,
    *,
    is_table: bool,
) -> Riesz:
    """Fit the weights under which a stage's rows match those that the stage `before` leads to.

    `previous_weights` (copies, rows) are the fitted weights of that stage. If the data are a table
    of few cells, each cell is balanced as well.
    """
    features, mass = stage.features, (stage.copy_chances * sampling_weights)[None]
    target_mass = before.atom_weights * previous_weights * before.copy_chances * sampling_weights
    # Weights outside a window would borrow from rows that the regressions need not resemble.
    usable = stage.seen & stage.inside if stage.inside[stage.seen].any() else stage.seen
    source, target = (stage.arrays, features, usable), (before.next_arrays, features, before.seen)
    rows = np.flatnonzero(usable)
    subset = rows[:: 1 + len(rows) * len(stage.copy_chances) // _SCALING_ROWS]
    basis = _basis(
        features,
        feature_matrix(stage.arrays, features.keys, subset),
        mass[..., subset].ravel(),
        len(rows),
    )
    start = mass * shrinkage * np.minimum(stage.ratio_product, cap)
    # The coefficients solve a ridge system for the gap that the start leaves in each term's total.
    system = np.diag(basis.penalty)
    gap = sum(
        basis.terms(X) @ piece_mass for X, piece_mass in _pieces_with_mass(*target, target_mass)
    )
    for piece, X in _pieces(*source):
        terms = basis.terms(X)
        gap = gap - terms @ start[..., piece].ravel()
        terms *= np.sqrt(mass[..., piece].ravel())
        system += terms @ terms.T
    riesz = Riesz(shrinkage, cap, basis, solve(system, gap, assume_a="pos", check_finite=False))

    # No smooth basis balances a category of many levels, or every cell of a table.
    coded = np.flatnonzero(np.equal(features.layout, Kind.CODES))
    for columns in [*coded[:, None], *[np.arange(len(features.layout))] * is_table]:
        keys = np.unique(np.concatenate([row_keys(X[:, columns]) for _, X in _pieces(*source)]))
        if len(keys) * _ROWS_PER_CELL <= len(rows) * len(stage.copy_chances):
            cells = _CellShifts(columns, keys, np.zeros(len(keys)))
            gap = _totals(cells, _pieces_with_mass(*target, target_mass)) - _totals(
                cells, _pieces_with_mass(*source, mass * riesz.predict(stage))
            )
            shifts = (
                shrinkage
                * gap
                / np.maximum(_totals(cells, _pieces_with_mass(*source, mass)), 1 / cap)
            )
            riesz = replace(riesz, cells=(*riesz.cells, replace(cells, shifts=shifts)))
    return riesz


def _basis(features: FeatureLayout, X: Array, weights: Array, n_rows: int) -> _Basis:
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


def _pieces_with_mass(
    arrays: FeatureArrays, features: FeatureLayout, usable: Array, mass: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield pieces of the features, each with its rows' part of `mass` (atoms, copies, rows)."""
    constant_axes = tuple(j for j, size in enumerate(extent_of(arrays, features.keys)) if size == 1)
    mass = mass.sum(axis=constant_axes, keepdims=True)
    for rows, X in _pieces(arrays, features, usable):
        yield X, mass[..., rows].ravel()


def _totals(cells: _CellShifts, pieces: Iterator[tuple[Array, Array]]) -> Array:
    """The total mass in each cell."""
    totals = np.zeros(len(cells.keys))
    for X, mass in pieces:
        place, known = cells.places(X)
        totals += np.bincount(place, mass * known, len(totals))
    return totals
