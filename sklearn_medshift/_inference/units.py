"""The variance of weighted sums over units that are never all in one place."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import lonely_strata
from .._typing import Array


@dataclass(frozen=True)
class Spread:
    """For each stratum, the triangular factor of its units' columns, after a column of ones.

    Factors merge exactly, and keep the precision that sums of squares would lose. Without strata,
    the one key is None.
    """

    factors: dict[Any, Array]
    occupied: dict[Any, int]  # the units that hold weight
    clustered: bool

    @staticmethod
    def merge(spreads: Iterable["Spread"]) -> "Spread":
        factors: dict[Any, Array] = {}
        occupied: dict[Any, int] = {}
        for spread in spreads:
            for stratum, factor in spread.factors.items():
                stacked = np.vstack([factors.get(stratum, factor[:0]), factor])
                factors[stratum] = _factor(stacked)
                occupied[stratum] = occupied.get(stratum, 0) + spread.occupied[stratum]
        return Spread(factors, occupied, spread.clustered)

    @property
    def degrees_of_freedom(self) -> float:
        if None in self.factors and not self.clustered:
            return np.inf
        return max(sum(count - 1 for count in self.occupied.values() if count), 1)

    def terms(self, combination: Array) -> Array:
        """Independent parts of the errors of combinations (estimates, columns) of the totals."""
        if None in self.factors:
            if self.clustered and self.occupied[None] == 1:
                raise ValueError("groups has 1 cluster, which gives no standard error. Pass more.")
            return combination @ self.factors[None][:, 1:].T
        counts = {
            k: round(factor[0, 0] ** 2) for k, factor in self.factors.items() if self.occupied[k]
        }
        if lonely := [stratum for stratum, count in counts.items() if count == 1]:
            raise lonely_strata(lonely, "cluster" if self.clustered else "row")
        centred = [self.factors[k][1:, 1:] * np.sqrt(n / (n - 1)) for k, n in counts.items()]
        terms = combination @ np.vstack(centred).T
        return np.pad(terms, [(0, 0), (0, 1)])  # a lone term would be taken for a single unit


def _factor(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def sum_by_unit(columns: Array, labels: pd.DataFrame, *, occupied: bool) -> Any:
    """A frame of each cluster's sums, if `labels` has groups; else the rows' `Spread`."""
    units = pd.DataFrame(columns, pd.MultiIndex.from_frame(labels) if labels.shape[1] else None)
    units["occupied"] = occupied
    return by_cluster([units]) if "groups" in labels else _spread(units, clustered=False)


def by_cluster(frames: list[pd.DataFrame]) -> pd.DataFrame:
    units = pd.concat([each for each in frames if len(each)] or frames)
    return units.groupby(level=list(units.index.names), sort=False).sum()


def deal_clusters(units: pd.DataFrame, n_hands: int) -> list[pd.DataFrame]:
    """A cluster goes to the same hand from every partition."""
    labels = units.index.get_level_values("groups").astype(str).to_numpy(object)
    hand = pd.util.hash_array(labels) % np.uint64(n_hands)
    return [units[hand == j] for j in range(n_hands)]


def condense(clusters: pd.DataFrame) -> Spread:
    """From some clusters' sums over every partition."""
    return _spread(clusters, clustered=True)


def _spread(units: pd.DataFrame, *, clustered: bool) -> Spread:
    stratified = "strata" in units.index.names
    factors, occupied = {}, {}
    for stratum, members in (
        units.groupby(level="strata", sort=False) if stratified else [(None, units)]
    ):
        columns = members.drop(columns="occupied").to_numpy(float)
        factors[stratum] = _factor(np.column_stack([np.ones(len(columns)), columns]))
        occupied[stratum] = int((members["occupied"] > 0).sum())
    return Spread(factors, occupied, clustered)
