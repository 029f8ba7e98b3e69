"""The highly adaptive lasso's basis: products of indicators that a column reaches a knot."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product

import numpy as np
from scipy import sparse

from ..._typing import Array

_MOST_CELLS = 250_000_000  # rows times basis functions
_MOST_FUNCTIONS = 200_000

Term = tuple[tuple[int, float], ...]  # (column, knot) pairs


class IndicatorBasis:
    """Distinct, non-constant indicators; `n_knots[d - 1]` knots per column at degree d."""

    def __init__(self, X: Array, weights: Array, n_knots: Sequence[int]) -> None:
        knots = [[_knots(column, weights, most) for column in X.T] for most in n_knots]
        size = sum(_count_products(list(map(len, at)), d) for d, at in enumerate(knots, start=1))
        if size > _MOST_FUNCTIONS or size * len(X) > _MOST_CELLS:
            raise ValueError(
                f"The basis would have {size:,} functions on {len(X):,} rows, too large for "
                f"memory: the limits are {_MOST_FUNCTIONS:,} functions and {_MOST_CELLS:,} "
                "functions times rows. Lower max_degree or n_knots."
            )
        columns = np.ascontiguousarray(X.T)
        seen = {np.packbits(np.zeros(len(X), bool)).tobytes()}
        self.terms: list[Term] = []
        for term in _candidates(knots):
            pattern = np.packbits(_evaluate(columns, term)).tobytes()
            if pattern not in seen:
                seen.add(pattern)
                self.terms.append(term)

    def transform(self, X: Array, chosen: Array | None = None) -> sparse.csc_matrix:
        terms = self.terms if chosen is None else [self.terms[j] for j in chosen]
        columns = np.ascontiguousarray(X.T)
        rows = [np.flatnonzero(_evaluate(columns, term)).astype(np.int32) for term in terms]
        starts = np.cumsum([0, *map(len, rows)])
        entries = np.ones(starts[-1], np.int8), np.concatenate([np.empty(0, np.int32), *rows])
        return sparse.csc_matrix((*entries, starts), shape=(len(X), len(terms)))


def _knots(column: Array, weights: Array, most: int) -> list[float]:
    distinct, position = np.unique(column, return_inverse=True)
    if len(distinct) - 1 <= most:
        return distinct[1:].tolist()
    cumulative = np.cumsum(np.bincount(position, weights)) / weights.sum()
    above = np.searchsorted(cumulative, np.arange(1, most + 1) / (most + 1) - 1e-9) + 1
    return distinct[np.unique(np.minimum(above, len(distinct) - 1))].tolist()


def _count_products(counts: list[int], degree: int) -> int:
    """How many ways there are to pick one knot from each of `degree` columns."""
    ways = [1] + [0] * degree
    for count in counts:
        for size in range(degree, 0, -1):
            ways[size] += ways[size - 1] * count
    return ways[degree]


def _candidates(knots: list[list[list[float]]]) -> Iterator[Term]:
    for degree, at in enumerate(knots, start=1):
        for columns in combinations([j for j, points in enumerate(at) if points], degree):
            for points in product(*(at[j] for j in columns)):
                yield tuple(zip(columns, points, strict=True))


def _evaluate(columns: Array, term: Term) -> Array:
    return np.logical_and.reduce([columns[j] >= knot for j, knot in term])
