"""Add up new rows by unit, where a cluster may lie in many partitions."""

import numpy as np
import pandas as pd

from ..._results.variance import UnitSums
from ..._typing import Array


def labelled(columns: Array, labels: pd.DataFrame, *, occupied: bool) -> pd.DataFrame:
    """`columns` is (rows, quantities). `labels` has groups and strata, where they were given."""
    rows = pd.DataFrame(columns, pd.MultiIndex.from_frame(labels) if labels.shape[1] else None)
    rows["occupied"] = occupied
    return rows


def by_cluster(frames: list[pd.DataFrame]) -> pd.DataFrame:
    units = pd.concat([each for each in frames if len(each)] or frames)
    return units.groupby(level=list(units.index.names), sort=False).sum()


def into_buckets(clusters: pd.DataFrame, n_buckets: int) -> list[pd.DataFrame]:
    """A cluster goes to the same bucket from every partition."""
    labels = clusters.index.get_level_values("groups").astype(str).to_numpy(object)
    bucket = pd.util.hash_array(labels) % np.uint64(n_buckets)
    return [clusters[bucket == j] for j in range(n_buckets)]


def unit_sums(units: pd.DataFrame) -> UnitSums:
    """Of rows, or of clusters that are whole."""
    names = units.index.names
    strata = units.index.get_level_values("strata").to_numpy(object) if "strata" in names else None
    sums, occupied = units.drop(columns="occupied").to_numpy(float).T, units["occupied"] > 0
    ones = np.ones(len(units))
    return UnitSums(sums, ones, occupied.to_numpy(int), strata, "groups" in names).compressed()
