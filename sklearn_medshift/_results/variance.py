"""The design-based variance, from the sums of each unit: a cluster, or else a row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._checks import lonely_strata
from .._typing import Array
from .intervals import triangular_root


@dataclass(frozen=True)
class UnitSums:
    """Each unit's sums of weighted influence values.

    The variance needs only the cross-products of `ones` and `sums` within each stratum. So units
    that are never all in one place can be `compressed` where they are, and then `joined`.
    """

    sums: Array  # (quantities, units)
    ones: Array  # (units,) all 1, until compressed
    occupied: Array  # (units,) 1 for a unit that holds weight; they add up within a stratum
    strata: Array | None  # (units,) labels
    clustered: bool

    @staticmethod
    def joined(parts: Sequence["UnitSums"]) -> "UnitSums":
        """Return the sums of the units of all the parts together."""
        arrays = ("sums", "ones", "occupied", *["strata"] * (parts[0].strata is not None))
        whole = {name: np.hstack([getattr(part, name) for part in parts]) for name in arrays}
        return replace(parts[0], **whole)  # type: ignore[arg-type]

    def compressed(self) -> "UnitSums":
        """Replace each stratum's units by their triangular factor, which loses no precision."""
        parts = []
        codes = self._codes()[0]
        for units in pd.Series(codes).groupby(codes).indices.values():
            factor = triangular_root(np.vstack([self.ones[units], self.sums[:, units]]))
            occupied = self.occupied[units].sum() * (np.arange(factor.shape[1]) == 0)
            strata = None if self.strata is None else self.strata[units[: len(occupied)]]
            parts.append(UnitSums(factor[1:], factor[0], occupied, strata, self.clustered))
        return self.joined(parts) if parts else self

    def _codes(self) -> tuple[Array, Array]:
        """Return each unit's stratum as a code, and the labels of the strata."""
        if self.strata is None:
            return np.zeros(len(self.ones), int), np.zeros(1)
        return pd.factorize(self.strata)

    @property
    def degrees_of_freedom(self) -> float:
        if self.strata is None and not self.clustered:
            return np.inf
        counts = np.bincount(self._codes()[0], self.occupied)
        return max(int(np.maximum(counts - 1, 0).sum()), 1)

    def terms(self) -> Array:
        """Return independent parts of the totals' errors, of shape (quantities, units).

        They are NaN if fewer than two units hold weight.
        """
        if self.occupied.sum() < 2:
            return np.full(self.sums.shape, np.nan)
        if self.strata is None:
            return self.sums
        codes, labels = self._codes()
        counts = np.bincount(codes, self.ones**2).round()
        if (lonely := (counts == 1) & (np.bincount(codes, self.occupied) > 0)).any():
            raise lonely_strata(list(labels[lonely]), "cluster" if self.clustered else "row")
        means = np.array([np.bincount(codes, sums * self.ones) for sums in self.sums]) / counts
        factors = np.sqrt(counts / np.maximum(counts - 1, 1))
        return (self.sums - means[:, codes] * self.ones) * factors[codes]


@dataclass(frozen=True)
class Sampling:
    """How the rows of a study were sampled."""

    share: Array  # (rows,) sampling weights, summing to one
    clusters: Array | None  # (rows,) codes
    strata: Array | None = None  # (units,) codes; units past those of the rows hold no weight

    def unit_sums(self, influence: Array) -> UnitSums:
        """Weigh influence values of shape (quantities, rows), and sum them within each unit."""
        sums, occupied = influence * self.share, np.ones(len(self.share), bool)
        if self.clusters is not None:
            sums = np.array([np.bincount(self.clusters, weighted) for weighted in sums])
            occupied = np.bincount(self.clusters) > 0
        if self.strata is not None:
            padding = (0, len(self.strata) - len(occupied))
            sums, occupied = np.pad(sums, [(0, 0), padding]), np.pad(occupied, padding)
        clustered = self.clusters is not None
        return UnitSums(sums, np.ones(len(occupied)), occupied, self.strata, clustered)

    def terms(self, influence: Array) -> Array:
        """Return error terms (quantities, units) from influence values (quantities, rows)."""
        return self.unit_sums(influence).terms()

    def within(self, rows: Array) -> "Sampling":
        """Return the sampling of a subset of the rows.

        Units that have none of those rows still count in their stratum.
        """
        share = self.share[rows] / self.share[rows].sum()
        if self.clusters is None:
            return Sampling(share, None if self.strata is None else rows, self.strata)
        return Sampling(share, self.clusters[rows], self.strata)


def split_terms(by_repeat: Array) -> Array:
    """Return the error terms that the random splits add, of shape (estimates, repeats).

    `by_repeat` holds the estimates in that shape, and s^2 is their variance over the repeats.
    Averaging leaves s^2 / repeats of the splits' noise. And each row helps to fit the nuisances
    of the others, a share of the variance that influence values miss and that shows only in how
    splits differ; it is counted as s^2.
    """
    n_repeats = by_repeat.shape[1]
    centred = by_repeat - by_repeat.mean(axis=1, keepdims=True)
    return centred * np.sqrt((1 + 1 / n_repeats) / max(n_repeats - 1, 1))
