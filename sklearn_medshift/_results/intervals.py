"""Estimates with their design-based covariance, and the intervals, bands and tests that follow.

The covariance comes from the sums of each unit, which is a cluster or else a row.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils.extmath import randomized_svd

from .._checks import check_alpha, lonely_strata
from .._typing import Array
from .frames import Table

Contrasts = Mapping[str, Mapping[str, float]]  # for each effect, the coefficient of each mean
_ROUNDING = 1e-9  # of a standard error
_DRAWS, _BATCH_DRAWS = 20_000, 1000
_MOST_FACTORS = 300
_BATCH_CELLS = 100_000


def contrast_matrix(contrasts: Contrasts, means: Sequence[str]) -> Array:
    """Return the contrasts' coefficients as a matrix of shape (effects, means)."""
    return np.array(
        [[contrast.get(mean, 0) for mean in means] for contrast in contrasts.values()], float
    )


def reference_distribution(degrees_of_freedom: Any) -> Any:
    """Student's t, which is the normal distribution at infinite degrees of freedom."""
    return stats.norm if np.isinf(degrees_of_freedom).all() else stats.t(degrees_of_freedom)


def standard_errors(terms: Array) -> Array:
    """Return the standard errors (quantities,) from error terms (quantities, parts)."""
    return np.sqrt(np.einsum("ij,ij->i", terms, terms))


def triangular_root(terms: Array) -> Array:
    """A matrix with the same `terms @ terms.T`, and no more columns than rows."""
    return np.transpose(np.linalg.qr(terms.T, mode="r"))


@dataclass(frozen=True)
class JointEstimate:
    """Estimates of several quantities, whose covariance is `terms @ terms.T`.

    Keeping a root of the covariance preserves the precision of a small difference between two.
    """

    names: Any  # a list or an index
    values: Array  # (quantities,)
    terms: Array  # (quantities, parts): independent parts of the errors
    degrees_of_freedom: float

    @property
    def errors(self) -> Array:
        return standard_errors(self.terms)

    @property
    def imputations(self) -> tuple["JointEstimate", ...]:
        """The estimate in each imputation. One that is not pooled has only itself."""
        return (self,)

    def mapped(self, function: Callable[["JointEstimate"], "JointEstimate"]) -> "JointEstimate":
        """Apply a function to the estimate. If it is pooled, that is done in each imputation."""
        return function(self)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        return interval_table(self.values, self.errors, self.degrees_of_freedom, alpha, self.names)

    def combined(self, matrix: Any, names: Any) -> "JointEstimate":
        """Return the linear combinations in `matrix`, of shape (combinations, quantities).

        Quantities that are equal by construction differ by exactly zero.
        """
        values, terms = matrix @ self.values, matrix @ self.terms
        noise = _ROUNDING * abs(matrix) @ self.errors
        slack = 4 * np.finfo(float).eps * abs(matrix) @ np.abs(self.values)
        is_zero = (standard_errors(terms) <= noise) & (np.abs(values) <= noise + slack)
        values[is_zero], terms[is_zero] = 0, 0
        return JointEstimate(names, values, terms, self.degrees_of_freedom)

    def contrast(self, contrasts: Contrasts) -> "JointEstimate":
        return self.combined(contrast_matrix(contrasts, self.names), list(contrasts))

    def only(self, names: Sequence[Any]) -> "JointEstimate":
        """Return the estimate of the named quantities alone."""
        rows = [list(self.names).index(name) for name in names]
        return replace(self, names=list(names), values=self.values[rows], terms=self.terms[rows])

    def compressed(self) -> "JointEstimate":
        """Return an estimate with the same covariance and no more parts than quantities.

        It keeps no trace of the rows.
        """
        if np.isnan(self.terms).any():
            return replace(self, terms=np.full((len(self.values), 1), np.nan))
        # With no columns of zeros at its end, it comes back from a file in the same shape.
        root = triangular_root(self.terms)
        width = 1 + np.flatnonzero(root.any(axis=0)).max(initial=0)
        return replace(self, terms=np.ascontiguousarray(root[:, :width]))


def stacked(parts: Sequence[JointEstimate], names: Any) -> JointEstimate:
    """Join estimates from the same units into one.

    An estimate from fewer repeats has fewer terms, and is padded with zeros at the end.
    """
    width = max(part.terms.shape[1] for part in parts)
    terms = [np.pad(part.terms, [(0, 0), (0, width - part.terms.shape[1])]) for part in parts]
    values = np.concatenate([part.values for part in parts])
    return JointEstimate(names, values, np.vstack(terms), parts[0].degrees_of_freedom)


def quotient(top: JointEstimate, bottom: JointEstimate) -> JointEstimate:
    """Return the ratios of estimates from the same units, by the delta method."""
    ratios = top.values / bottom.values
    terms = (top.terms - ratios[:, None] * bottom.terms) / bottom.values[:, None]
    return replace(top, values=ratios, terms=terms)


def interval_table(
    estimates: Array, errors: Array, degrees_of_freedom: Any, alpha: float, index: Any
) -> pd.DataFrame:
    """Return the table of estimates, standard errors, intervals and two-sided p-values."""
    check_alpha(alpha)
    reference = reference_distribution(degrees_of_freedom)
    margin = reference.isf(alpha / 2) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        # An effect that is zero by construction is no evidence against zero.
        scores = np.where((estimates == 0) & (errors == 0), 0, estimates / errors)
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "ci_lower": estimates - margin,
        "ci_upper": estimates + margin,
        "p_value": 2 * reference.sf(np.abs(scores)),
    }
    return Table(columns, index=index)


def ratio_interval(pair: JointEstimate, alpha: float) -> pd.Series:
    """The first estimate over the second, with Fieller's interval.

    That interval is bounded just when the second can be told from zero. Otherwise all is NaN.
    """
    check_alpha(alpha)
    (numerator, denominator), terms = pair.values, pair.terms
    critical = reference_distribution(pair.degrees_of_freedom).isf(alpha / 2)
    form = np.outer(pair.values, pair.values) - critical**2 * terms @ terms.T
    values = [np.nan] * 4
    if form[1, 1] > 0:
        half_width = np.sqrt(np.maximum(form[0, 1] ** 2 - form[0, 0] * form[1, 1], 0))
        error = np.linalg.norm(terms[0] - numerator / denominator * terms[1]) / abs(denominator)
        limits = [(form[0, 1] + sign * half_width) / form[1, 1] for sign in (-1, 1)]
        values = [numerator / denominator, error, *limits]
    return pd.Series(values, index=["estimate", "std_error", "ci_lower", "ci_upper"])


def holm(p_values: Array) -> Array:
    """Return Holm's adjusted p-values, which hold for the family whatever its dependence."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def jointly_adjusted(p_values: Array, joint: JointEstimate, seed: int) -> Array:
    """Return p-values that are adjusted as by Holm, but with the estimates' correlation.

    This is the step-down of Westfall and Young, on Gaussian draws. Estimates with no variance stay
    out, and the result is kept below Holm's, which simulation could cross.
    """
    adjusted, errors = p_values.copy(), joint.errors
    if not len(order := np.flatnonzero(errors > 0)):
        return adjusted
    order = order[np.argsort(p_values[order], kind="stable")]
    factors, ordered = _factors(joint.terms[order] / errors[order, None], seed), p_values[order]
    scores, rng, beyond = stats.norm.isf(ordered / 2), np.random.default_rng(seed), 0
    for _ in range(_DRAWS // _BATCH_DRAWS):
        draws = np.abs(factors @ rng.standard_normal((factors.shape[1], _BATCH_DRAWS)))
        beyond += (np.maximum.accumulate(draws[::-1])[::-1] >= scores[:, None]).sum(axis=1)
    simulated = np.clip((1 + beyond) / (1 + _DRAWS), ordered, holm(ordered))
    adjusted[order] = np.maximum.accumulate(simulated)
    return adjusted


class LargestError:
    """The distribution of the largest absolute standardised error along a curve.

    It is simulated from a Gaussian vector (Student's, with clusters) that is correlated as the
    curve is. This is the Gaussian multiplier bootstrap, at a cost free of the number of rows.
    Points with no variance stay out.
    """

    def __init__(self, curve: JointEstimate, seed: int) -> None:
        terms, degrees_of_freedom = curve.terms, curve.degrees_of_freedom
        self.curve, self.estimates, self.errors = curve, curve.values, curve.errors
        self.varies = self.errors > 0
        self.reference = reference_distribution(degrees_of_freedom)
        self.draws = np.zeros(1)
        if self.varies.any():
            rng = np.random.default_rng(seed)
            factors = _factors(terms[self.varies] / self.errors[self.varies, None], seed)
            noise = rng.standard_normal((_DRAWS, factors.shape[1]))
            batches = np.array_split(noise, 1 + _DRAWS * len(factors) // _BATCH_CELLS)
            self.draws = np.concatenate(
                [np.abs(factors @ batch.T).max(axis=0) for batch in batches]
            )
            if np.isfinite(degrees_of_freedom):
                self.draws /= np.sqrt(
                    rng.chisquare(degrees_of_freedom, _DRAWS) / degrees_of_freedom
                )

    def critical_value(self, alpha: float) -> float:
        """Return the half-width of the simultaneous band, in standard errors.

        It is kept between the pointwise and the Bonferroni value, which simulation could cross.
        """
        bounds = self.reference.isf(alpha / 2 / np.array([1, max(1, self.varies.sum())]))
        if alpha * _DRAWS < 10:
            return float(bounds[1])
        return float(np.clip(np.quantile(self.draws, 1 - alpha), *bounds))

    def table(self, alpha: float) -> pd.DataFrame:
        """The pointwise table, with a band that holds at all the points at once."""
        table, margin = self.curve.table(alpha), self.critical_value(alpha) * self.errors
        return table.assign(band_lower=self.estimates - margin, band_upper=self.estimates + margin)

    def test(self) -> tuple[float, float]:
        """The statistic and the p-value for the hypothesis that every point is zero."""
        if not self.varies.any():
            return (np.nan, np.nan) if np.isnan(self.errors).any() else (0.0, 1.0)
        statistic = np.abs(self.estimates[self.varies] / self.errors[self.varies]).max()
        simulated = (1 + (self.draws >= statistic).sum()) / (1 + len(self.draws))
        pointwise = 2 * self.reference.sf(statistic)
        return float(statistic), float(np.clip(simulated, pointwise, pointwise * self.varies.sum()))


def projection(points: Array, degree: int) -> Array:
    """The linear map, (degree + 1, points), from a curve to its least-squares polynomial."""
    scale = np.abs(points).max() or 1.0
    powers = np.arange(degree + 1)
    return np.linalg.pinv((points[:, None] / scale) ** powers) / scale ** powers[:, None]


def _factors(standardised: Array, seed: int) -> Array:
    """Return a matrix F, of shape (points, factors), such that F F' is the correlation."""
    if len(standardised) <= _MOST_FACTORS:
        variances, vectors = np.linalg.eigh(standardised @ standardised.T)
    else:
        rank = min(_MOST_FACTORS, standardised.shape[1])
        vectors, singular, _ = randomized_svd(
            standardised, rank, n_iter=1, random_state=seed % 2**32
        )
        variances = singular**2
    kept = variances > 1e-6 * variances.max()
    factors = vectors[:, kept] * np.sqrt(variances[kept])
    # An eigenvector's sign is arbitrary; fixing it makes the draws repeatable.
    factors *= np.where(factors[0] < 0, -1, 1)
    return factors / np.linalg.norm(factors, axis=1, keepdims=True)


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
