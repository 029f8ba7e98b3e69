"""How nearly one column is a function of another, of any shape.

Sort the rows by the source. If the target is a function of it, neighbours have like targets. This
is one less Chatterjee's rank correlation (2021), put to 0 for a monotone function at any n.
"""

import numpy as np
from scipy.stats import rankdata

from .._typing import Array

# For Gaussian columns these are squared correlations of about 0.9985 and 0.99.
DETERMINED, NEARLY_DETERMINED = 0.05, 0.1
_LEAST_EVIDENCE = 11  # crossings of the target's range that unrelated columns would show
_WINDOW = 10  # distinct values


class Targets:
    """Columns (targets, rows), with NaN where missing. The rows must be in random order."""

    def __init__(self, values: Array) -> None:
        ranks = rankdata(values, axis=1, nan_policy="omit").astype(np.float32)
        ordered, counts = np.sort(ranks, axis=1), (~np.isnan(ranks)).sum(axis=1)
        signs = 2 * np.arange(ranks.shape[1]) - (counts[:, None] - 1)
        self.ranks = np.ascontiguousarray(ranks.T)
        self.range = np.nan_to_num(ordered[np.arange(len(ranks)), counts - 1] - ordered[:, 0])
        self.mean_jump = 2 * np.nansum(signs * ordered, 1) / np.maximum(counts * (counts - 1), 1)

    def freedom(self, source: Array, labelled: bool, which: Array | slice = slice(None)) -> Array:
        """For each target: 0 if the source decides it, and about 1 if it says nothing."""
        seen, ranks = ~np.isnan(source), self.ranks[:, which]
        if seen.all():
            return self._freedom(source, labelled, which)
        # Where a column is missing can give a target away too, as the date of a death does.
        by_gaps = self._freedom(1.0 * seen, True, which)
        if seen.sum() < _LEAST_EVIDENCE:
            return by_gaps
        return np.minimum(by_gaps, Targets(ranks[seen].T).freedom(source[seen], labelled))

    def _freedom(self, source: Array, labelled: bool, which: Array | slice) -> Array:
        order = np.argsort(source, kind="stable")
        jumps = np.abs(np.diff(self.ranks[:, which][order], axis=0))
        if labelled:  # neighbouring labels need not be alike
            jumps = jumps[np.diff(source[order]) == 0]
        spans, missing = self.range[which], np.isnan(jumps)
        expected = self.mean_jump[which] * (len(jumps) - missing.sum(axis=0))
        least = 0 * spans if labelled else spans
        jumps[missing] = 0
        evident = (expected >= _LEAST_EVIDENCE * spans) & (spans > 0)
        excess = np.maximum(jumps.sum(axis=0, dtype=float) - least, 0)
        return np.where(evident, excess / np.where(evident, expected - least, 1), 1)


def parts_at_a_valley(source: Array, target: Array) -> bool:
    """Whether the target changes where the source is thin, as when it moves the source far.

    A cut, in contrast, passes through the thick of the data.
    """
    both = ~np.isnan(source + target)
    values, first = np.unique(source[both], return_index=True)
    changes = np.flatnonzero(np.diff(target[both][first]))
    if len(np.unique(target[both])) > _WINDOW or not len(changes):
        return False
    at = changes[len(changes) // 2] + 1
    if min(at, len(values) - at) < 2 * _WINDOW:
        return False
    widths = values[_WINDOW:] - values[:-_WINDOW]
    sides = np.median(widths[: at - _WINDOW]), np.median(widths[at:])
    return bool(widths[at - _WINDOW // 2] > 5 * max(sides))
