"""Cap and stabilise the ratios that weigh the score terms."""

from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class Weighting:
    share: Array  # (rows,) sampling weights, summing to one
    cap: float
    stabilize: bool

    def apply(self, ratio: Array) -> Array:
        capped = np.minimum(ratio, self.cap, dtype=float)
        if self.stabilize:
            capped /= self.share @ capped or 1
        return capped

    def report(self, residuals: Array, outcome_weight: Array, *others: Array) -> "WeightReport":
        """On the raw ratios: H, then any others that a mean uses."""
        share, over = self.share, np.flatnonzero(outcome_weight > self.cap)
        capped = np.minimum(outcome_weight, self.cap) if len(over) else outcome_weight
        mean = float(share @ capped)
        divisor = (mean or 1) if self.stabilize else 1
        combined = share * capped
        size, spread, error = (
            x @ x for x in (combined, share * (capped - mean), combined * residuals)
        )
        excess = share[over] * (outcome_weight[over] - self.cap) * residuals[over]
        excess /= max(float(share @ outcome_weight), 1) if self.stabilize else 1
        any_over = reduce(or_, (each > self.cap for each in (outcome_weight, *others)))
        return WeightReport(
            largest=float(capped.max() / divisor),
            share_capped=np.count_nonzero(any_over) / len(share),
            effective_size=mean**2 / float(size) if mean else 0.0,
            mean=mean,
            mean_error=float(np.sqrt(spread)),
            capping_shift=-float(excess.sum()),
            capping_noise=float(np.linalg.norm(excess)),
            error=float(np.sqrt(error) / divisor),
            largest_term=float(np.abs(combined * residuals).max() / divisor),
        )


@dataclass(frozen=True)
class WeightReport:
    largest: float
    share_capped: float
    effective_size: float
    mean: float  # before stabilisation; one in expectation, if the data have support
    mean_error: float
    capping_shift: float  # how far the cap moved the weighted mean of Y - m
    capping_noise: float  # the standard error of that shift
    error: float  # the standard error of that weighted mean
    largest_term: float  # the most that one row adds to it


def merge_reports(reports: list[WeightReport], shares: Array) -> WeightReport:
    """Of weights that were not stabilised, from parts that hold these shares of the rows."""
    parts = {name: np.array([getattr(each, name) for each in reports]) for name in vars(reports[0])}
    mean, squares = shares @ parts["mean"], (shares * parts["mean"]) ** 2
    squares = squares @ (1 / np.maximum(parts["effective_size"], 1e-300))
    noises = "mean_error", "capping_noise", "error"
    return WeightReport(
        largest=parts["largest"].max(),
        largest_term=(shares * parts["largest_term"]).max(),
        effective_size=mean**2 / squares if mean else 0.0,
        **{name: shares @ parts[name] for name in ("share_capped", "mean", "capping_shift")},
        **{name: float(np.linalg.norm(shares * parts[name])) for name in noises},
    )


def automatic_cap(n_rows: int) -> float:
    """Grows with n, so that its bias vanishes; and is never below 10."""
    return max(10.0, float(np.sqrt(n_rows) * np.log(n_rows) / 5))
