"""Search for the shallow tree whose leaves, each with its best option, have the most gain.

scikit-learn's trees cut where the gain varies most, and not where the best option changes, and they
take no categories. This search looks two levels ahead, so it is exact to depth two.
"""

from dataclasses import dataclass
from itertools import combinations, compress
from typing import Any

import numpy as np
import pandas as pd

from .._results.rules import Condition, Tree, cut_between
from .._typing import Array

_BINS, _MOST_COLUMNS = 40, 12
_FEWEST_ROWS, _LEAST_SHARE = 20, 0.01  # in a leaf
_PRICE = 0.02  # of a split, as a share of all that can be gained or avoided
_MOST_RIVALS, _MOST_ORDERS = 4, 2  # options by which labels are ordered; orders that are tried


def best_tree(columns: dict[Any, pd.Series], gains: Array, weights: Array, depth: int) -> Tree:
    """The tree that gains most on average over some versions of the `gains`.

    Those have the shape (versions, options, rows). A leaf's chances are the shares of the versions
    in which each option is its best.
    """
    coded = [_Coded.of(name, values) for name, values in columns.items()]
    share, n_rows = weights / weights.sum(), len(weights)
    values = share * np.pad(gains, [(0, 0), (1, 0), (0, 0)])
    at_stake = np.mean(values.max(axis=1).sum(axis=1) - values.sum(axis=2).max(axis=1))
    fewest = max(_FEWEST_ROWS, _LEAST_SHARE * n_rows)
    return _Search(coded, values, share, _PRICE * at_stake, fewest).grow(np.arange(n_rows), depth)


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

    def orders(self, rows: Array, contrasts: Array, weights: Array) -> list[Array]:
        """Ways to put the codes in a line: as they are with gaps at an end, or by a mean.

        The means are those of the `contrasts` (contrasts, rows) that vary most between the codes.
        """
        codes, size = self.codes[rows], self.gap + 1
        if self.ordered:
            line = np.arange(size)
            lines = [line, (line + 1) % size][: 1 + (codes == self.gap).any()]
        else:
            lines, totals = [], np.bincount(codes, weights, size) + 1e-9 * weights.sum()
            by_spread = sorted(contrasts, key=lambda x: -_spread(codes, x[None], weights))
            for values in by_spread[:_MOST_ORDERS]:
                # Levels that no row here has stand in the middle.
                means = (np.bincount(codes, values, size) + 1e-9 * values.sum()) / totals
                lines.append(np.argsort(np.argsort(means, kind="stable")))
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

    columns: list[_Coded]
    values: Array  # (versions, choices, rows) weight times gain; the first choice is no change
    weights: Array
    price: float
    fewest: float  # rows in a leaf

    def _lines(self, rows: Array) -> list[tuple[_Coded, Array, Array]]:
        """The columns along which the gain varies most, each with a line and the rows' places."""
        values, weights, scored = self.values[..., rows].mean(axis=0), self.weights[rows], []
        wins = np.bincount(values.argmax(axis=0), minlength=len(values))
        rivals = np.sort(np.argsort(-wins, kind="stable")[:_MOST_RIVALS])
        contrasts = np.array([values[k] - values[j] for j, k in combinations(rivals, 2)])
        for column in self.columns:
            for line in column.orders(rows, contrasts, weights):
                places = line[column.codes[rows]]
                scored.append((_spread(places, contrasts, weights), (column, line, places)))
        return [
            candidate for _, candidate in sorted(scored, key=lambda pair: -pair[0])[:_MOST_COLUMNS]
        ]

    def _cuts(self, first: Array, others: list[Array], values: Array) -> Array:
        """What each cut of one line would gain, with the best cut of any other on each side."""
        size = _BINS + 1
        sums, counts = (table.cumsum(-1) for table in _tabulated(first, values, size))
        best = np.array([_at_best(sums), _at_best(sums[..., -1:] - sums)])
        for second in others:
            cumulative = [
                table.reshape(*table.shape[:-1], size, size).cumsum(-2).cumsum(-1)
                for table in _tabulated(first * size + second, values, size**2)
            ]
            for side in 0, 1:
                within, count = (x[..., -1:, :] - x if side else x for x in cumulative)
                gained = _at_best(within) + _at_best(within[..., -1:] - within) - self.price
                best[side] = np.maximum(best[side], self._allowed(gained, count).max(axis=-1))
        return self._allowed(best.sum(axis=0) - self.price, counts)

    def _allowed(self, gained: Array, counts: Array) -> Array:
        """The gains of cuts, less those that leave too few rows. `counts` is cumulative."""
        allowed = np.minimum(counts, counts[..., -1:] - counts) >= self.fewest
        return np.where(allowed, gained, -np.inf)

    def grow(self, rows: Array, depth: int) -> Tree:
        """The best tree of at most this depth for the rows at these positions."""
        values, lines = self.values[..., rows], self._lines(rows) if depth else []
        sums, others = values.sum(axis=-1), [places for _, _, places in lines] * (depth > 1)
        gains = np.array([self._cuts(places, others, values) for _, _, places in lines])
        if not lines or gains.max() <= _at_best(sums):
            wins = np.bincount(sums.argmax(axis=1), minlength=sums.shape[1])
            return Tree(tuple((wins[1:] / len(sums)).tolist()))
        best, cut = np.unravel_index(gains.argmax(), gains.shape)
        column, line, _ = lines[best]
        left = line <= cut
        if column.cuts is not None and not left[:-1].any():  # Gaps that stand alone go right.
            left = ~left
        goes_left = left[column.codes[rows]]
        children = (self.grow(rows[side], depth - 1) for side in (goes_left, ~goes_left))
        return Tree.split(column.condition(left, rows), *children)


def _at_best(sums: Array) -> Array:
    """The gain of the best choice, averaged over the versions, from (versions, choices, ...)."""
    return np.asarray(sums.max(axis=1).mean(axis=0))


def _tabulated(places: Array, values: Array, size: int) -> tuple[Array, Array]:
    """The sums (versions, choices, size) of the `values` at each place, and the rows' counts."""
    sums = np.zeros((*values.shape[:2], size))
    for version, option in np.ndindex(len(values), values.shape[1] - 1):
        sums[version, 1 + option] = np.bincount(places, values[version, 1 + option], size)
    return sums, np.bincount(places, minlength=size)


def _spread(places: Array, contrasts: Array, weights: Array) -> float:
    """How much the means of some weighted `contrasts` (contrasts, rows) vary between places."""
    totals = np.bincount(places, weights)
    centred = contrasts - np.outer(contrasts.sum(axis=1), weights / weights.sum())
    sums = np.array([np.bincount(places, values) for values in centred])
    return float((sums[:, totals > 0] ** 2 / totals[totals > 0]).sum())


def _round_cuts(numbers: Array) -> Array:
    """The cuts of a number: between all values if there are few, and else at round quantiles."""
    cuts = (distinct := np.unique(numbers))[:-1].copy()
    if len(distinct) > _BINS:
        cuts = np.unique(np.quantile(numbers, np.arange(1, _BINS) / _BINS, method="lower"))
        gaps = np.gradient(cuts) if len(cuts) > 1 else np.ptp(distinct) / _BINS * np.ones(1)
        decimals = -np.floor(np.log10(gaps / 2)).astype(int)
        cuts = np.unique([*map(round, cuts.tolist(), decimals.tolist())])
    for j in np.flatnonzero(np.isin(cuts, distinct[:-1]) & (cuts != cuts.round())):
        cuts[j] = cut_between(cuts[j], distinct[distinct > cuts[j]][0])
    return cuts
