"""Counts of a set of rows, by which the audit judges whether they can bear a question.

The counts of two sets add up, so that rows which are never in one place get the same audit.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .sample import Study

# Only the commonest outcomes and the heaviest clusters are kept. The checks ask whether there are
# few, and when there are few, all are kept.
MOST_CLUSTERS, _MOST_OUTCOMES = 1000, 20


@dataclass(frozen=True)
class Counts:
    """Of all the rows, or of those at one level of the exposure."""

    rows: int
    complete: int
    seen: int  # rows whose outcome is known
    weight: float
    outcomes: Counter[float]  # rows, by outcome
    clusters: Counter[int]  # weight, by cluster; empty with no clusters

    @property
    def events(self) -> int:
        """The rows off the commonest outcome."""
        return self.seen - max(self.outcomes.values(), default=0)

    def __add__(self, other: "Counts") -> "Counts":
        sums = {name: each + getattr(other, name) for name, each in vars(self).items()}
        for name, most in ("outcomes", _MOST_OUTCOMES), ("clusters", MOST_CLUSTERS):
            sums[name] = Counter(dict(sums[name].most_common(most)))
        return Counts(**sums)


@dataclass(frozen=True)
class Census:
    whole: Counts
    by_level: dict[float, Counts]  # empty for a continuous exposure
    endings: Array  # with a horizon, the number of rows with each ending

    def __add__(self, other: "Census") -> "Census":
        by_level = {level: each + other.by_level[level] for level, each in self.by_level.items()}
        return Census(self.whole + other.whole, by_level, self.endings + other.endings)


def count_rows(study: Study, rows: Array) -> Counts:
    sample, clusters, weights = study.sample, study.clusters, study.sample.weights[rows]
    return Counts(
        len(weights),
        int(sample.complete[rows].sum()),
        int(sample.seen[rows].sum()),
        float(weights.sum()),
        _heaviest(sample.outcome[rows & sample.seen], None, _MOST_OUTCOMES),
        Counter() if clusters is None else _heaviest(clusters[rows], weights, MOST_CLUSTERS),
    )


def take_census(study: Study) -> Census:
    sample = study.sample
    by_level = {x: count_rows(study, sample.exposure == x) for x in sample.schema.exposure.values}
    endings = np.bincount(np.empty(0, int) if study.endings is None else study.endings, minlength=4)
    return Census(count_rows(study, np.ones(len(sample), bool)), by_level, endings)


def _heaviest(values: Array, weights: Array | None, most: int) -> Counter:
    distinct, position = np.unique(values, return_inverse=True)
    totals = np.bincount(position, weights)
    kept = np.argsort(-totals, kind="stable")[:most]
    return Counter(dict(zip(distinct[kept].tolist(), totals[kept].tolist(), strict=True)))
