"""Search for the shallow tree whose chosen rows have the most gain.

scikit-learn's trees cut where the gain varies most, and not where it changes sign, and they take
no categories and no budget. This search looks two levels ahead, so it is exact to depth two.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._results.rules import Condition, Tree
from .._typing import Array

_BINS, _MOST_COLUMNS = 40, 12
_FEWEST_ROWS, _LEAST_SHARE = 20, 0.01  # in a leaf
_PRICE = 0.02  # of a split, as a share of all that can be gained or avoided
_STEPS = 12  # of the search for the price at which a budget is kept


def best_tree(
    columns: dict[Any, pd.Series], gains: Array, weights: Array, depth: int, budget: float | None
) -> Tree:
    """The tree whose chosen rows have the most gain, within any `budget` on their share.

    To keep a budget, each row is charged the least price at which few enough are chosen.
    """
    coded = [_Coded.of(name, values) for name, values in columns.items()]
    rows = np.arange(len(gains))
    share, fewest = weights / weights.sum(), max(_FEWEST_ROWS, _LEAST_SHARE * len(rows))

    def search(charge: float) -> _Search:
        values = share * (gains - charge)
        price = _PRICE * min(values.clip(0).sum(), -values.clip(None, 0).sum())
        return _Search(columns, coded, values, share, price, fewest)

    def chosen(tree: Tree) -> Array:
        return share * tree.decide(columns, len(rows))

    over = search(0).grow(rows, depth)
    if budget is None or chosen(over).sum() <= budget + 1e-9:
        return over
    (lower, upper), within, first = (0.0, 1.0), [Tree()], over
    for _ in range(_STEPS):
        middle = (lower + upper) / 2
        tree = search(float(np.quantile(gains[gains > 0], middle))).grow(rows, depth)
        if chosen(tree).sum() > budget + 1e-9:
            lower, over = middle, tree
        else:
            upper, within = middle, [*within, tree]
    # No price parts a group that is alike and too large for the budget, so cut it as well.
    for tree in dict.fromkeys([first, over]):
        within += search(0).trimmed(tree, rows, depth, chosen(tree).sum() - budget)
    price = search(0).price / 4
    return max(within, key=lambda tree: chosen(tree) @ gains - price * len(tree.conditions))


def indicators(columns: dict[Any, pd.Series], most: int) -> Array:
    """Indicators (groups, rows) of up to about `most` groups, each made by one cut of a column."""
    kept = []
    for column in (_Coded.of(name, values) for name, values in columns.items()):
        codes, count = column.codes, max(min(most // len(columns), _BINS // 4), 1)
        groups = [codes == x for x in np.argsort(-np.bincount(codes))[:count]]
        if column.ordered:
            cuts = np.quantile(codes, np.arange(1, count + 1) / (count + 1), method="lower")
            groups = [codes == column.gap, *(codes <= cut for cut in np.unique(cuts))]
        fewest = max(2 * _FEWEST_ROWS, 2 * _LEAST_SHARE * len(codes))
        kept += [group for group in groups if fewest <= group.sum() <= len(codes) - fewest]
    return np.array(kept, float)


@dataclass(frozen=True)
class _Coded:
    """A column in bins or levels. The last code is for a gap."""

    name: Any
    codes: Array
    cuts: Array | None  # the bins' upper ends, if it is a number
    labels: list[Any]
    ordered: bool

    @classmethod
    def of(cls, name: Any, values: pd.Series) -> "_Coded":
        if isinstance(values.dtype, pd.CategoricalDtype):
            labels = values.cat.categories.tolist()
            codes = np.where(values.isna(), len(labels), values.cat.codes)
            return cls(name, codes, None, labels, bool(values.cat.ordered))
        numbers = values.to_numpy(float)
        cuts = np.r_[_round_cuts(numbers[~np.isnan(numbers)]), np.inf]
        return cls(name, np.searchsorted(cuts, numbers), cuts, [], True)

    @property
    def gap(self) -> int:
        """The code of a missing value."""
        return len(self.labels if self.cuts is None else self.cuts)

    def orders(self, rows: Array, values: Array, weights: Array) -> list[Array]:
        """Ways to put the codes in a line: by their mean, or as they are with gaps at an end."""
        codes, size = self.codes[rows], self.gap + 1
        if self.ordered:
            line = np.arange(size)
            lines = [line, (line + 1) % size][: 1 + (codes == self.gap).any()]
        else:
            total = np.bincount(codes, weights, size)
            # Levels that no row here has stand in the middle.
            means = (np.bincount(codes, values, size) + 1e-9 * values.sum()) / (
                total + 1e-9 * weights.sum()
            )
            lines = [np.argsort(np.argsort(means, kind="stable"))]
        return [line * min(size, _BINS + 1) // size for line in lines]

    def condition(self, left: Array, rows: Array) -> Condition:
        """The condition that sends left the codes for which the mask `left` is true."""
        had_missing, codes = bool((self.codes == self.gap).any()), self.codes[rows]
        missing_left = bool(left[-1] if (codes == self.gap).any() else left[codes].mean() > 0.5)
        if self.cuts is None:
            labels = tuple(compress(self.labels, left)), tuple(compress(self.labels, ~left))
            return Condition(self.name, None, labels, missing_left, had_missing)
        return Condition(
            self.name,
            float(self.cuts[left[:-1]].max(initial=-np.inf)),
            ((), ()),
            missing_left,
            had_missing,
        )


@dataclass(frozen=True)
class _Search:
    """A search for the best tree, in which each split costs a `price`."""

    series: dict[Any, pd.Series]  # the columns as they were given
    columns: list[_Coded]
    values: Array  # (rows,) each one's weight times its gain
    weights: Array
    price: float
    fewest: float  # rows in a leaf

    def _split_values(self, sums: Array, counts: Array) -> Array:
        """What each cut along the last axis would gain; `sums` and `counts` are cumulative."""
        gained = np.maximum(sums, 0) + np.maximum(sums[..., -1:] - sums, 0) - self.price
        allowed = np.minimum(counts, counts[..., -1:] - counts) >= self.fewest
        return np.where(allowed, gained, -np.inf)

    def _lines(self, rows: Array) -> list[tuple[_Coded, Array, Array]]:
        """The columns along which the gain varies most, each with a line and the rows' places."""
        values, weights, scored = self.values[rows], self.weights[rows], []
        for column in self.columns:
            for line in column.orders(rows, values, weights):
                places = line[column.codes[rows]]
                sums, totals = np.bincount(places, values), np.bincount(places, weights)
                spread = (sums[totals > 0] ** 2 / totals[totals > 0]).sum()
                scored.append((spread, (column, line, places)))
        return [
            candidate for _, candidate in sorted(scored, key=lambda pair: -pair[0])[:_MOST_COLUMNS]
        ]

    def _cuts(self, first: Array, others: list[Array], values: Array) -> Array:
        """What each cut of one line would gain, with the best cut of any other on each side."""
        size = _BINS + 1
        sums, counts = (np.bincount(first, summed, size).cumsum() for summed in (values, None))
        best = np.maximum([sums, sums[-1] - sums], 0)
        for second in others:
            tables = (
                np.bincount(first * size + second, summed, size**2) for summed in (values, None)
            )
            cumulative = [table.reshape(size, size).cumsum(0).cumsum(1) for table in tables]
            sides = [np.array([table, table[-1] - table]) for table in cumulative]
            best = np.maximum(best, self._split_values(*sides).max(axis=-1))
        allowed = np.minimum(counts, counts[-1] - counts) >= self.fewest
        return np.where(allowed, best.sum(axis=0) - self.price, -np.inf)

    def grow(self, rows: Array, depth: int) -> Tree:
        """The best tree of at most this depth for the rows at these positions."""
        values = self.values[rows]
        leaf, lines = Tree(bool(values.sum() > 0)), self._lines(rows) if depth else []
        others = [places for _, _, places in lines] * (depth > 1)
        gains = np.array([self._cuts(places, others, values) for _, _, places in lines])
        if not lines or gains.max() <= max(values.sum(), 0):
            return leaf
        best, cut = np.unravel_index(gains.argmax(), gains.shape)
        column, line, _ = lines[best]
        return self._split(
            column, line <= cut, rows, lambda subset, _: self.grow(subset, depth - 1)
        )

    def _split(
        self, column: _Coded, left: Array, rows: Array, child: Callable[[Array, bool], Tree]
    ) -> Tree:
        """A tree that splits the rows by whether their codes are among those that are `left`.

        `child` makes each subtree, from its rows and whether their codes are among those.
        """
        sides = (True, False)
        if column.cuts is not None and not left[:-1].any():  # Gaps that stand alone go right.
            sides = sides[::-1]
        first, second = (child(rows[left[column.codes[rows]] == x], x) for x in sides)
        condition = column.condition(left == sides[0], rows)
        return first if first == second else Tree(False, condition, (first, second))

    def trimmed(self, tree: Tree, rows: Array, depth: int, excess: float) -> Iterator[Tree]:
        """Each way to give up at least an `excess` of the rows, by cutting one chosen leaf."""
        if (condition := tree.condition) is not None:
            left = condition.goes_left(self.series[condition.column].iloc[rows])
            for side, subset in enumerate([rows[left], rows[~left]]):
                for child in self.trimmed(tree.children[side], subset, depth - 1, excess):
                    children = (*tree.children[:side], child, *tree.children[side + 1 :])
                    yield replace(tree, children=children)
            return
        for column, line, places in self._lines(rows) if tree.intervene and depth else ():
            shares = np.bincount(places, self.weights[rows]).cumsum()
            for drops_left, dropped in (True, shares), (False, shares[-1] - shares):
                enough = np.flatnonzero((dropped >= excess) & (dropped < shares[-1] - _LEAST_SHARE))
                if len(enough):
                    left = line <= enough[np.argmin(dropped[enough])]
                    yield self._split(column, left, rows, lambda _, x, y=drops_left: Tree(x != y))  # type: ignore[misc]


def _round_cuts(numbers: Array) -> Array:
    """The cuts of a number: every value if there are few, and else quantiles with few digits."""
    if len(distinct := np.unique(numbers)) <= _BINS:
        return distinct[:-1]
    cuts = np.unique(np.quantile(numbers, np.arange(1, _BINS) / _BINS, method="lower"))
    gaps = np.gradient(cuts) if len(cuts) > 1 else np.ptp(distinct) / _BINS * np.ones(1)
    decimals = -np.floor(np.log10(gaps / 2)).astype(int)
    return np.unique(
        [round(cut, digits) for cut, digits in zip(cuts.tolist(), decimals.tolist(), strict=True)]
    )
