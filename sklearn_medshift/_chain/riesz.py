"""Each stage's weights, by Riesz regression.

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
class RieszBasis:
    """Lines in every column, and bends and products of those that are nearest in time."""

    numeric: Array
    scaling: Scaling
    bent: Array
    pairs: Array  # (2, products)
    penalty: Array  # (terms,)

    def terms(self, X: Array) -> Array:
        """(terms, rows)."""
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


def _basis(features: FeatureLayout, X: Array, weights: Array, n_rows: int) -> RieszBasis:
    numeric = np.flatnonzero(np.not_equal(features.layout, Kind.CODES))
    scaling = Scaling(X.T[numeric], weights / weights.sum(), logarithms=True)
    traits = [
        (block.visit, bool(block.variables), j)
        for block in features.blocks
        for j in range(sum(each.width for each in block.encoders))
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
    return RieszBasis(numeric, scaling, bent, np.array([one[chosen], other[chosen]]), penalty)


@dataclass(frozen=True)
class CellShifts:
    """A shift for each value of some columns."""

    columns: Array
    keys: Array  # ascending
    shifts: Array

    def places(self, X: Array) -> tuple[Array, Array]:
        keys = row_keys(X[:, self.columns])
        place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return place, self.keys[place] == keys

    def predict(self, X: Array) -> Array:
        place, known = self.places(X)
        return self.shifts[place] * known


@dataclass(frozen=True)
class Riesz:
    shrinkage: float  # the share of the product of ratios that it starts from
    cap: float
    basis: RieszBasis
    coef: Array
    cells: tuple[CellShifts, ...] = ()

    def predict(self, stage: Stage) -> Array:
        """(copies, rows), and 0 in the rows that the stage lacks."""
        weights = np.zeros(stage.copies.shape)
        for rows, X in _pieces(stage.source, stage.features, stage.seen & stage.inside):
            found = sum((each.predict(X) for each in self.cells), self.coef @ self.basis.terms(X))
            weights[:, rows] = found.reshape(-1, len(rows)) + self.shrinkage * np.minimum(
                stage.ratio_product[rows], self.cap
            )
        return weights


def _pieces(
    arrays: FeatureArrays, features: FeatureLayout, usable: Array
) -> Iterator[tuple[Array, Array]]:
    rows, size = (
        np.flatnonzero(usable),
        _PIECE_ROWS // np.prod(extent_of(arrays, features.keys)) + 1,
    )
    for start in range(0, len(rows), size):
        yield (
            rows[start : start + size],
            feature_matrix(arrays, features.keys, rows[start : start + size]),
        )


def _massed(
    arrays: FeatureArrays, features: FeatureLayout, usable: Array, mass: Array
) -> Iterator[tuple[Array, Array]]:
    """Pieces of the features, with the `mass` (atoms, copies, rows) of each of their rows."""
    level = tuple(j for j, size in enumerate(extent_of(arrays, features.keys)) if size == 1)
    mass = mass.sum(axis=level, keepdims=True)
    for rows, X in _pieces(arrays, features, usable):
        yield X, mass[..., rows].ravel()


def fit_riesz(
    stage: Stage,
    before: Stage,
    carried: Array,
    weights: Array,
    shrinkage: float,
    cap: float,
    *,
    is_table: bool,
) -> Riesz:
    """`carried` are the stage before's weights, (copies, rows); `weights`, the sampling ones."""
    features, mass = stage.features, (stage.copies * weights)[None]
    wanted = before.weights * carried * before.copies * weights
    # Weights outside a window would borrow from rows that the regressions need not resemble.
    usable = stage.seen & stage.inside if stage.inside[stage.seen].any() else stage.seen
    source, target = (stage.source, features, usable), (before.next_arrays, features, before.seen)
    rows = np.flatnonzero(usable)
    few = rows[:: 1 + len(rows) * len(stage.copies) // _SCALING_ROWS]
    basis = _basis(
        features,
        feature_matrix(stage.source, features.keys, few),
        mass[..., few].ravel(),
        len(rows),
    )
    start = mass * shrinkage * np.minimum(stage.ratio_product, cap)
    system, gap = (
        np.diag(basis.penalty),
        sum(basis.terms(X) @ own for X, own in _massed(*target, wanted)),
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
        if len(keys) * _ROWS_PER_CELL <= len(rows) * len(stage.copies):
            cells = CellShifts(columns, keys, np.zeros(len(keys)))
            gap = _totals(cells, _massed(*target, wanted)) - _totals(
                cells, _massed(*source, mass * riesz.predict(stage))
            )
            shifts = shrinkage * gap / np.maximum(_totals(cells, _massed(*source, mass)), 1 / cap)
            riesz = replace(riesz, cells=(*riesz.cells, replace(cells, shifts=shifts)))
    return riesz


def _totals(cells: CellShifts, pieces: Iterator[tuple[Array, Array]]) -> Array:
    totals = np.zeros(len(cells.keys))
    for X, mass in pieces:
        place, known = cells.places(X)
        totals += np.bincount(place, mass * known, len(totals))
    return totals
