"""Search some columns for regions in which no row has a value, though rows next to them have it.

A hole is a tail or a band of a number, some levels of a category, or where two of those meet. Its
edges must be sharp. A chance that fades smoothly is ordinary confounding, which the weights show.

scikit-learn's trees take no categories, and their first cut cannot see a narrow band. This search
gives each row a score, and finds the run of values with the largest sum.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, compress, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from .._checks import shown
from .._results.rules import Condition, cut_between
from .._typing import Array

_MOST_ROWS, _MOST_HOLES = 20_000, 4
# A region's score is the number of its rows that should have the value, less a price for each that
# has it. Bins need a lower price, since they straddle a hole's edge.
_PRICE, _PRICE_IN_BINS = 10.0, 3.0
_LEAST_SCORE, _PRICE_OF_AN_EDGE = 8.0, 3.0
_BINS, _MOST_COLUMNS, _MOST_PAIRS = 16, 12, 4  # in the search for corners
# In a hole, a share of the rows may have the value, and one more for each hundred, up to two.
_STRAY_SHARE, _ROWS_PER_STRAY, _STRAY_ROWS = 0.005, 100, 2
# Across each edge, the value must be so many times commoner, with such a log likelihood ratio. If
# the hole is empty, that takes 13 to 25 rows with the value among as many rows as the hole has.
_LEAST_JUMP, _EVIDENCE = 20.0, 17.0
# At a sharp edge, the nearest quarter of those rows gives over half of that evidence.
_REACHES = (1.0, 1.0), (0.25, 0.55)
_FREE_CHOICE = 4.0  # nats, for the choice of labels, that the evidence already allows for


@dataclass(frozen=True)
class Hole:
    """A region of some columns. Each edge is a condition, and the side of it that is within."""

    edges: tuple[tuple[Condition, int], ...]

    @property
    def columns(self) -> list[Any]:
        return list(dict.fromkeys(condition.column for condition, _ in self.edges))

    @property
    def text(self) -> str:
        """The region in words, with the columns' names quoted."""
        clauses = [replace(x, column=shown(x.column)).text(side) for x, side in self.edges]
        return " and ".join(
            f"({x})" if len(clauses) > 1 and x.endswith("or is missing") else x for x in clauses
        )

    def holds(self, columns: Mapping[Any, pd.Series]) -> Array:
        """Whether each row is in the hole, of shape (rows,)."""
        sides = [x.goes_left(columns[x.column]) != bool(side) for x, side in self.edges]
        return np.logical_and.reduce(sides)


def find_holes(
    columns: Mapping[Any, pd.Series], reached: Array, met: Array, clusters: Array | None
) -> list[Hole]:
    """The regions in which hardly any of the `reached` rows is `met`, the clearest first.

    Both are masks of shape (rows,). Each column holds floats or is categorical.
    """
    rows = np.flatnonzero(reached)
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    holes: list[Hole] = []
    while len(holes) < _MOST_HOLES and _LEAST_SCORE < met[rows].sum() < len(rows):
        coded = [x for name in columns for x in _coded(name, columns[name].iloc[rows])]
        search = _Search(coded, met[rows], None if clusters is None else clusters[rows])
        if (box := search.best()) is None:
            break
        holes.append(Hole(tuple(edge for side in box for edge in side.edges())))
        rows = rows[~search.within(box)]
    return holes


@dataclass(frozen=True)
class _Column:
    """A column as the positions of its values. The last code is for a gap."""

    name: Any
    codes: Array
    values: Any  # the distinct numbers in order, or the labels; none if only the gaps count
    is_number: bool

    @property
    def size(self) -> int:
        return len(self.values) + 1 if len(self.values) else 2


def _coded(name: Any, values: pd.Series) -> Iterator[_Column]:
    """A column in codes. A number's gaps have no place in its order, so they make a second."""
    gaps = values.isna().to_numpy()
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = values.cat.categories.tolist()
        yield _Column(name, np.where(gaps, len(labels), values.cat.codes), labels, False)
    elif not gaps.all():
        distinct, codes = np.unique(values.to_numpy(float), return_inverse=True)
        yield _Column(name, codes, distinct[~np.isnan(distinct)], True)
        if gaps.any():
            yield _Column(name, 1 * gaps, [], False)


@dataclass(frozen=True)
class _Side:
    """What a region asks of one column: a run of its numbers, or some of its labels."""

    column: _Column
    chosen: Array  # a mask of the codes

    @property
    def choice(self) -> float:
        """The log of the number of ways to choose as many labels. Some are empty by chance."""
        if self.column.is_number:
            return 0.0
        size, count = self.column.size, self.chosen.sum()
        return float(gammaln(size + 1) - gammaln(count + 1) - gammaln(size - count + 1))

    def edges(self) -> Iterator[tuple[Condition, int]]:
        column, chosen = self.column, self.chosen
        name, values, has_gaps = column.name, column.values, column.size - 1 in column.codes
        if column.is_number:
            first, last = np.flatnonzero(chosen)[[0, -1]]
            for side, below in (1, first - 1), (0, last):
                if 0 <= below < len(values) - 1:
                    cut = cut_between(values[below], values[below + 1])
                    yield Condition(name, cut, ((), ()), bool(side), has_gaps), side
        elif len(values):
            labels = tuple(compress(values, chosen)), tuple(compress(values, ~chosen))
            yield Condition(name, None, labels, bool(chosen[-1]), has_gaps), 0
        else:
            yield Condition(name, np.inf, ((), ()), False, True), int(chosen[-1])


@dataclass(frozen=True)
class _Search:
    """A search for one hole. A box is a list of sides, each of another column."""

    columns: list[_Column]
    met: Array
    clusters: Array | None

    @cached_property
    def rate(self) -> float:
        return float(self.met.mean())

    def best(self) -> list[_Side] | None:
        """The box with the highest score, among those that are holes."""
        scores, everyone = self.rate - _PRICE * self.met, self.within([])
        boxes = [[side] for column in self.columns for side in self._sides(column, everyone)]
        scored = [(scores[self.within(box)].sum(), box) for box in [*boxes, *self._corners()]]
        holes = [
            (score - _PRICE_OF_AN_EDGE * sum(len([*side.edges()]) for side in box), box)
            for score, box in scored
            if score > _LEAST_SCORE and self._is_hole(box)
        ]
        return max(holes, key=lambda pair: pair[0])[1] if holes else None

    def within(self, box: list[_Side]) -> Array:
        """Whether each row is in a box."""
        inside = np.ones(len(self.met), bool)
        for side in box:
            inside &= side.chosen[side.column.codes]
        return inside

    def _line(self, column: _Column, rows: Array) -> tuple[Array, Array, Array]:
        """A column's codes in order, with how many of the `rows` have each, and how many are met.

        Labels are put in the order of their rates. Among many small levels some are empty by
        chance, and the levels next to those in this order are then nearly empty too.
        """
        counts, met = (
            np.bincount(column.codes[x], minlength=column.size) for x in (rows, rows & self.met)
        )
        order = np.arange(column.size - 1)
        if not column.is_number:
            order = np.argsort((met + 1) / (counts + 1 / self.rate), kind="stable")
            order = order[counts[order] > 0]
        return order, counts[order], met[order]

    def _sides(self, column: _Column, rows: Array) -> list[_Side]:
        """Among some rows, the best run from the start of a column's line, to its end, and any."""
        order, counts, met = self._line(column, rows)
        scores = self.rate * counts - _PRICE * met - (0 if column.is_number else _PRICE_OF_AN_EDGE)
        sums = np.concatenate([[0], scores.cumsum()])
        runs: list[tuple[Any, Any]] = [(0, sums.argmax())]
        if column.is_number:
            stop = (sums - np.minimum.accumulate(sums)).argmax()
            runs += [(sums.argmin(), len(order)), (sums[: stop + 1].argmin(), stop)]
        sides = []
        for start, stop in dict.fromkeys(runs):
            if sums[stop] - sums[start] > _LEAST_SCORE / 2 and stop - start < len(order):
                sides.append(_Side(column, np.zeros(column.size, bool)))
                sides[-1].chosen[order[start:stop]] = True
        return sides

    def _corners(self) -> Iterator[list[_Side]]:
        """Boxes of two columns. They are found in bins, and then each side is fitted in turn."""
        scores = self.rate - _PRICE_IN_BINS * self.met
        for first, second, chosen in self._binned_corners(scores):
            for other in self._sides(second, chosen[first.codes]):
                for side in self._sides(first, self.within([other])):
                    yield from ([side, x] for x in self._sides(second, self.within([side])))

    def _binned_corners(self, scores: Array) -> list[tuple[_Column, _Column, Array]]:
        """The pairs of columns with the best boxes of bins, and the first one's codes in each."""
        everyone, residuals, binned = self.within([]), self.met - self.rate, []
        for column in self.columns:
            order, counts, _ = self._line(column, everyone)
            if not column.is_number and self.rate * counts.max() < _LEAST_SCORE:
                continue  # Its order would be chance, and it would crowd out the other columns.
            bins = np.full(column.size, _BINS)  # A number's gaps get one more, which no box takes.
            bins[order] = (np.cumsum(counts) - counts / 2) * _BINS // counts.sum()
            places = bins[column.codes]
            sizes = np.bincount(places)
            spread = np.square(np.bincount(places, residuals)) @ (1 / np.maximum(sizes, 1))
            binned.append((spread / residuals.var() - (sizes > 0).sum(), column, bins, places))
        binned = sorted(binned, key=lambda entry: -entry[0])[:_MOST_COLUMNS]
        (starts, stops), size, found = np.triu_indices(_BINS + 1, 1), _BINS + 1, []
        for (_, first, bins, places), (_, second, _, others) in combinations(binned, 2):
            table = np.bincount(places * size + others, scores, size**2).reshape(size, size)
            sums = np.zeros((size, size))
            sums[1:, 1:] = table[:-1, :-1].cumsum(axis=0).cumsum(axis=1)
            strips = sums[stops] - sums[starts]
            gains = (strips - np.minimum.accumulate(strips, axis=1)).max(axis=1)
            if gains[best := gains.argmax()] > _LEAST_SCORE:
                chosen = (bins >= starts[best]) & (bins < stops[best])
                found.append((gains[best], (first, second, chosen)))
        return [pair for _, pair in sorted(found, key=lambda entry: -entry[0])[:_MOST_PAIRS]]

    def _is_hole(self, box: list[_Side]) -> bool:
        """Whether a box is all but empty, and the rows just across each of its edges are not."""
        inside = self.within(box)
        size, strays = int(inside.sum()), int(self.met[inside].sum())
        if strays > _STRAY_SHARE * size + min(size / _ROWS_PER_STRAY, _STRAY_ROWS):
            return False
        needed = _EVIDENCE + max(sum(side.choice for side in box) - _FREE_CHOICE, 0)
        needed *= self._design_effect(inside)
        for side, (reach, part) in product(box, _REACHES):
            rows = self.within([other for other in box if other is not side])
            for n_near, n_met in self._across(side, rows, reach * size):
                if not n_met or n_met / n_near < _LEAST_JUMP * strays / size:
                    return False
                evidence = _log_likelihood(strays, size) + _log_likelihood(n_met, n_near)
                if evidence - _log_likelihood(strays + n_met, size + n_near) < part * needed:
                    return False
        return True

    def _across(self, side: _Side, rows: Array, size: float) -> Iterator[tuple[float, float]]:
        """For each edge of a side, the count of up to `size` rows beyond it, and of those met."""
        order, counts, met = self._line(side.column, rows)
        chosen = side.chosen[order]
        beyond = [np.flatnonzero(~chosen)]
        if side.column.is_number:
            first, last = np.flatnonzero(chosen)[[0, -1]]
            beyond = [
                x for x in (np.arange(first)[::-1], np.arange(last + 1, len(order))) if len(x)
            ]
        for places in beyond:
            n_rows, n_met = (np.r_[0, np.cumsum(x[places])] for x in (counts, met))
            yield min(size, n_rows[-1]), float(np.interp(size, n_rows, n_met))

    def _design_effect(self, inside: Array) -> float:
        """How many rows of a box count as one, given how alike each cluster is outside the box."""
        if self.clusters is None:
            return 1.0
        clusters, met = self.clusters[~inside], self.met[~inside]
        residuals, counts = met - met.mean(), np.bincount(clusters)
        products = np.square(np.bincount(clusters, residuals)).sum() - residuals @ residuals
        scale = counts @ (counts - 1) * residuals.var()
        correlation = np.clip(products / scale, 0, 1) if scale else 1.0
        sizes = np.bincount(self.clusters[inside])
        return float(1 + correlation * (sizes @ sizes / sizes.sum() - 1))


def _log_likelihood(successes: float, trials: float) -> float:
    """The binomial log likelihood at its highest."""
    counts = np.array([successes, max(trials - successes, 0)])
    return float(xlogy(counts, counts / trials).sum())
