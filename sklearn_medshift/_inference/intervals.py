"""Standard errors, intervals and p-values under a sampling design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._checks import check_alpha
from .._typing import Array


@dataclass(frozen=True)
class Sampling:
    """A unit is a cluster, or else a row."""

    share: Array  # (rows,) sampling weights, summing to one
    clusters: Array | None  # (rows,) codes 0, 1, ...
    strata: Array | None = None  # (units,) codes; units past those of the rows hold no weight

    @property
    def n_units(self) -> int:
        return len(self.share) if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def degrees_of_freedom(self) -> float:
        if self.strata is None:
            return np.inf if self.clusters is None else self.n_units - 1
        units = np.arange(self.n_units) if self.clusters is None else np.unique(self.clusters)
        return max(len(units) - len(np.unique(self.strata[units])), 1)

    def terms(self, influence: Array) -> Array:
        """Independent parts of the error, (estimates, units), from values (estimates, rows)."""
        sums = influence * self.share
        if self.clusters is not None:
            sums = np.array([np.bincount(self.clusters, each) for each in sums])
        if self.strata is None:
            return sums
        sums = np.pad(sums, [(0, 0), (0, len(self.strata) - sums.shape[1])])
        counts = np.bincount(self.strata)
        means = np.array([np.bincount(self.strata, each) for each in sums]) / counts
        factors = np.sqrt(counts / np.maximum(counts - 1, 1))
        return (sums - means[:, self.strata]) * factors[self.strata]

    def within(self, rows: Array) -> "Sampling":
        share = self.share[rows] / self.share[rows].sum()
        if self.strata is not None:  # units with no such rows still count in their stratum
            return Sampling(
                share, rows if self.clusters is None else self.clusters[rows], self.strata
            )
        if self.clusters is None:
            return Sampling(share, None)
        return Sampling(share, np.unique(self.clusters[rows], return_inverse=True)[1])


def split_terms(by_repeat: Array) -> Array:
    """Further parts of the error, from estimates (estimates, repeats) of variance s^2.

    Averaging leaves s^2 / repeats of the splits' noise. And each row helps to fit the nuisances
    of the others, a share of the variance that influence values miss and that shows only in how
    splits differ; it is counted as s^2.
    """
    n_repeats = by_repeat.shape[1]
    centred = by_repeat - by_repeat.mean(axis=1, keepdims=True)
    return centred * np.sqrt((1 + 1 / n_repeats) / (n_repeats - 1))


def reference_law(degrees_of_freedom: float) -> Any:
    return stats.norm if np.isinf(degrees_of_freedom) else stats.t(degrees_of_freedom)


def standard_errors(terms: Array) -> Array:
    if terms.shape[1] < 2:
        return np.full(len(terms), np.nan)
    return np.sqrt(np.einsum("ij,ij->i", terms, terms))


def interval_table(
    estimates: Array, terms: Array, degrees_of_freedom: float, alpha: float, index: Any
) -> pd.DataFrame:
    check_alpha(alpha)
    errors, law = standard_errors(terms), reference_law(degrees_of_freedom)
    margin = law.isf(alpha / 2) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        # An effect that is zero by construction is no evidence against zero.
        scores = np.where((estimates == 0) & (errors == 0), 0, estimates / errors)
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "ci_lower": estimates - margin,
        "ci_upper": estimates + margin,
        "p_value": 2 * law.sf(np.abs(scores)),
    }
    return pd.DataFrame(columns, index=index)


def ratio_interval(
    estimates: Array, terms: Array, degrees_of_freedom: float, alpha: float
) -> pd.Series:
    """The first estimate over the second, with Fieller's interval.

    That interval is bounded just when the second can be told from zero. Otherwise all is NaN.
    """
    check_alpha(alpha)
    top, bottom = estimates
    critical = reference_law(degrees_of_freedom).isf(alpha / 2)
    form = np.outer(estimates, estimates) - critical**2 * terms @ terms.T
    values = [np.nan] * 4
    if form[1, 1] > 0:
        half = np.sqrt(np.maximum(form[0, 1] ** 2 - form[0, 0] * form[1, 1], 0))
        error = np.linalg.norm(terms[0] - top / bottom * terms[1]) / abs(bottom)
        values = [
            top / bottom,
            error,
            *((form[0, 1] + sign * half) / form[1, 1] for sign in (-1, 1)),
        ]
    return pd.Series(values, index=["estimate", "std_error", "ci_lower", "ci_upper"])


def holm(p_values: Array) -> Array:
    """P-values that hold for the whole family, whatever the dependence within it."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
