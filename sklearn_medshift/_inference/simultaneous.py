"""Inference on a whole curve: its largest standardised error, and projections."""

import numpy as np
import pandas as pd
from sklearn.utils.extmath import randomized_svd

from .._typing import Array
from .intervals import JointEstimate, reference_distribution

_DRAWS = 20_000
_MOST_FACTORS = 300
_BATCH_CELLS = 100_000


class LargestError:
    """The maximum of a Gaussian vector (Student's, with clusters) correlated as the curve is.

    This is the Gaussian multiplier bootstrap, at a cost free of the number of rows. Points with
    no variance stay out.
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
            self.draws = np.concatenate([np.abs(factors @ each.T).max(axis=0) for each in batches])
            if np.isfinite(degrees_of_freedom):
                self.draws /= np.sqrt(
                    rng.chisquare(degrees_of_freedom, _DRAWS) / degrees_of_freedom
                )

    def critical_value(self, alpha: float) -> float:
        """Kept between the pointwise and the Bonferroni value, which simulation could cross."""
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


def _factors(standard: Array, seed: int) -> Array:
    """A matrix F, (points, factors), such that F F' is the correlation."""
    if len(standard) <= _MOST_FACTORS:
        variances, vectors = np.linalg.eigh(standard @ standard.T)
    else:
        rank = min(_MOST_FACTORS, standard.shape[1])
        vectors, singular, _ = randomized_svd(standard, rank, n_iter=1, random_state=seed % 2**32)
        variances = singular**2
    kept = variances > 1e-6 * variances.max()
    factors = vectors[:, kept] * np.sqrt(variances[kept])
    # An eigenvector's sign is arbitrary; fixing it makes the draws repeatable.
    factors *= np.where(factors[0] < 0, -1, 1)
    return factors / np.linalg.norm(factors, axis=1, keepdims=True)


def projection(points: Array, degree: int) -> Array:
    """The linear map, (degree + 1, points), from a curve to its least-squares polynomial."""
    scale = np.abs(points).max() or 1.0
    powers = np.arange(degree + 1)
    return np.linalg.pinv((points[:, None] / scale) ** powers) / scale ** powers[:, None]
