"""Tests that people differ in what they gain: in any way, and across one split of a tree."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._results.intervals import JointEstimate, LargestError, reference_distribution
from .._results.rules import Condition, Tree
from .._typing import Array
from .gains import Gains
from .tree_search import indicators

_MOST_GROUPS = 300  # that a scan looks at
# Levels of the two tests that people differ: along one column, and by any pattern.
_SCAN_LEVEL, _RANKING_LEVEL = 0.035, 0.01
_SPLIT_LEVEL = 0.05
_CUTS_AS_IF_APART = 10  # Close cuts of a number are alike, so its 40 count as fewer.


@dataclass(frozen=True)
class Differences:
    """The gains of the rows that choose a tree, as the tests need them."""

    gains: Gains
    contrasts: Array  # (contrasts, options) the differences between choices that are tested
    rows: Array  # the positions of those that choose
    columns: dict[Any, pd.Series]  # in those rows
    supported: Array  # (contrasts, rows) whether the data show both choices in each of them

    @classmethod
    def of(
        cls, gains: Gains, rows: Array, columns: dict[Any, pd.Series], allowed: Array
    ) -> "Differences":
        """Set each option against no change, and against the one that is best on average.

        `allowed` (options, rows) says where the data show each option.
        """
        options = np.eye(len(allowed))
        best = ((gains.values[:, rows] * allowed) @ gains.sampling.share[rows]).argmax()
        contrasts = np.vstack([options, np.delete(options - options[best], best, axis=0)])
        return cls(gains, contrasts, rows, columns, np.abs(contrasts) @ ~allowed == 0)

    def _gaps(self, groups: Array, among: Array) -> list[JointEstimate]:
        """For each contrast, how far each of the `groups` is from the other rows in a mask."""
        gaps, values = [], self.contrasts @ self.gains.values[:, self.rows]
        for of_contrast, kept in zip(values, self.supported & among, strict=True):
            if kept.sum() < 2:
                continue
            sampling = self.gains.sampling.within(self.rows[kept])
            centred = of_contrast[kept] - sampling.share @ of_contrast[kept]
            if np.abs(centred).max() <= 1e-9 * np.abs(of_contrast).max():
                continue
            products = (groups[:, kept] - (groups[:, kept] @ sampling.share)[:, None]) * centred
            means = products @ sampling.share
            sums = sampling.unit_sums(products - means[:, None])
            gaps.append(JointEstimate(None, means, sums.terms(), sums.degrees_of_freedom))
        return gaps

    def exist(self, parts: Array, n_parts: int) -> bool:
        """Whether the gains differ by more than chance, along one column or by any pattern."""
        groups = indicators(self.columns, _MOST_GROUPS)
        if not (len(groups) and (gaps := self._gaps(groups, np.ones(len(self.rows), bool)))):
            return False
        clearest = min(gaps, key=_least_p_value)
        if LargestError(clearest, self.gains.seed).test()[1] * len(gaps) < _SCAN_LEVEL:
            return True
        p_values = (self.gains.test_ranking(x, parts, n_parts) for x in self.contrasts)
        return any(p_value * len(self.contrasts) < _RANKING_LEVEL for p_value in p_values)

    def pruned(self, tree: Tree, among: Array | None = None) -> Tree:
        """The tree with only the splits that show a difference, in a mask of the rows."""
        if (condition := tree.condition) is None:
            return tree
        among = np.ones(len(self.rows), bool) if among is None else among
        left = condition.goes_left(self.columns[condition.column])
        sides = among & left, among & ~left
        children = tuple(map(self.pruned, tree.children, sides))
        # A split may matter only together with a later one, and so within one of its leaves.
        places = [x.place(self.columns, len(among)) for x in children if x.condition]
        cells = [among, *(among & (x == leaf) for x in places for leaf in np.unique(x[among]))]
        gaps = [gap for cell in cells for gap in self._gaps(left[None] * 1.0, cell)]
        least = min(map(_least_p_value, gaps), default=1.0)
        if self._after_search(least, condition, among) * len(gaps) < _SPLIT_LEVEL and gaps:
            return replace(tree, children=children)
        kept = max((0, 1), key=lambda j: (children[j].condition is not None, sides[j].sum()))
        return self.pruned(children[kept], among)

    def _after_search(self, p_value: float, condition: Condition, among: Array) -> float:
        """A split's p-value, allowing for its being the best of all columns and cuts."""
        column = self.columns[condition.column][among]
        n_values = column.nunique(dropna=False)
        if condition.threshold is not None or column.cat.ordered:
            return p_value * min(max(n_values - 1, 1), _CUTS_AS_IF_APART) * len(self.columns)
        # These are Bonferroni's bound over all ways to part the labels, and Scheffé's.
        by_parts = p_value * (2.0 ** min(n_values - 1, 1000) - 1)
        by_freedom = stats.chi2.sf(stats.chi2.isf(p_value, 1), max(n_values - 1, 1))
        return float(max(min(by_parts, by_freedom), p_value) * len(self.columns))


def _least_p_value(gaps: JointEstimate) -> float:
    """The least two-sided p-value of some estimates, among those that vary."""
    varies = gaps.errors > 1e-9 * np.abs(gaps.values)
    largest = np.abs(gaps.values[varies] / gaps.errors[varies]).max(initial=0)
    return float(2 * reference_distribution(gaps.degrees_of_freedom).sf(largest))
