"""Counts of a set of rows, by which the audit judges whether they can bear a question."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .sample import Schema, Study


@dataclass(frozen=True)
class Counts:
    """Of all the rows, or of those at one level of the exposure."""

    rows: int
    seen: int  # rows whose outcome is known
    events: int  # of those, the rows off the commonest outcome
    clusters: int | None


@dataclass(frozen=True)
class Census:
    schema: Schema
    whole: Counts
    by_level: dict[float, Counts]  # empty for a continuous exposure
    cluster_shares: Array | None  # (clusters,) of the weight


def take_census(study: Study) -> Census:
    sample, clusters = study.sample, study.clusters

    def count(rows: Array) -> Counts:
        outcomes = sample.outcome[rows & sample.seen]
        commonest = np.unique(outcomes, return_counts=True)[1].max(initial=0)
        n_clusters = None if clusters is None else len(np.unique(clusters[rows]))
        return Counts(int(rows.sum()), len(outcomes), int(len(outcomes) - commonest), n_clusters)

    by_level = {level: count(sample.exposure == level) for level in sample.schema.exposure.values}
    shares = None if clusters is None else np.bincount(clusters, sample.share)
    return Census(sample.schema, count(np.ones(len(sample), bool)), by_level, shares)
