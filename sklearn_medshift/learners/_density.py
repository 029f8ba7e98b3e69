"""The base class of the conditional densities, and ways to find rounding and heaps in a target."""

from typing import Any

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import check_count
from .._runtime.cache import VersionedEstimator
from .._typing import Array
from ._fitting import check_groups, check_weights, take
from ._members import FitsItsMembers

_MOST_LATTICE_POINTS = 5000
_HEAP_SHARE, _HEAP_ROWS = 0.02, 5
_PROBE_VALUES = 64
_DENOMINATORS = np.r_[1, 10, 100, 1000, 10_000, 2:100]


class ConditionalDensity(FitsItsMembers, VersionedEstimator):
    """A density of one number y given features X, with draws and quadrature atoms."""

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> "ConditionalDensity":
        """Fit the density of y given X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
        groups : array-like of shape (n_samples,), optional
            Rows of one group stay together in any inner split.
        """
        X, y = validate_data(self, X, y, y_numeric=True, dtype=float, ensure_min_samples=2)
        weights, groups = check_weights(sample_weight, len(y)), check_groups(groups, len(y))
        kept = weights > 0
        weights = weights[kept] / weights[kept].mean()
        self._fit(X[kept], y[kept].astype(float), weights, take(groups, kept))
        return self

    def score_samples(self, X: Any, y: Any = None) -> Array:
        """The log density of each y given its row of X.

        scikit-learn's protocol also calls this without y; the density is then taken at each
        row's conditional median.
        """
        check_is_fitted(self)
        if y is None:
            X = validate_data(self, X, dtype=float, reset=False)
            y = self._quantiles(X, np.full((1, len(X)), 0.5))[0]
        else:
            X, y = validate_data(self, X, y, y_numeric=True, dtype=float, reset=False)
        return self._log_density(X, y.astype(float))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean log density of y given X; higher is better."""
        return float(np.average(self.score_samples(X, y), weights=sample_weight))

    def sample(self, X: Any, n_samples: int | None = None, random_state: Any = None) -> Array:
        """Draw y for each row of X: shape (n_rows,), or (n_rows, n_samples) if that is given."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        if n_samples is not None:
            check_count("n_samples", n_samples)
        levels = check_random_state(random_state).uniform(size=(n_samples or 1, len(X)))
        draws = self._quantiles(X, levels)
        return draws[0] if n_samples is None else draws.T

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _fit(self, X: Array, y: Array, weights: Array, groups: Array | None) -> None:
        raise NotImplementedError

    def _log_density(self, X: Array, y: Array) -> Array:
        raise NotImplementedError

    def _quantiles(self, X: Array, levels: Array) -> Array:
        """Conditional quantiles at `levels`, of shape (draws, rows)."""
        raise NotImplementedError

    def _atoms(self, X: Array) -> tuple[Array, Array]:
        """Points and probabilities, each (atoms, rows), that turn an integral into a sum."""
        raise NotImplementedError


def lattice_step(values: Array) -> float | None:
    """The spacing of a count or a rounded measurement.

    It is None unless the values repeat and lie on an evenly spaced lattice.
    """
    distinct = np.unique(values)
    if not 1 < len(distinct) <= len(values) / 2:
        return None
    span = distinct[-1] - distinct[0]
    n_steps = np.round(span / np.diff(distinct).min())
    if n_steps > _MOST_LATTICE_POINTS:
        return None
    positions = (distinct - distinct[0]) / span * n_steps
    return float(span / n_steps) if np.abs(positions - positions.round()).max() < 1e-4 else None


def heaps(values: Array) -> Array:
    """The values at which many rows pile up."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts >= max(_HEAP_SHARE * len(values), _HEAP_ROWS)]


def without_rounding_noise(values: Array) -> Array:
    """The values in float64, with tenths, thirds and the like as exact as that type allows.

    In single precision 0.1 + 0.1 misses the column's 0.2, so a shift would leave the lattice.
    """
    exact = values.astype(float, copy=False)
    probe = exact.ravel()[:: 1 + exact.size // _PROBE_VALUES]
    probe = probe[np.isfinite(probe)]
    if (probe == probe.round()).all():
        probe = exact[np.isfinite(exact) & (exact != exact.round())][:_PROBE_VALUES]
    if not len(probe) or np.abs(probe).max() > 1e12:
        return exact
    single = (probe == probe.astype(np.float32)).all()
    precision = float(np.finfo(np.float32 if single else float).eps)
    precision = 2.0**-12 if values.dtype == np.float16 else precision
    noise = 2 * precision * np.nanmax(np.abs(exact))
    scaled = probe * _DENOMINATORS[:, None]
    fits = np.abs(scaled - scaled.round()).max(axis=1) <= noise * _DENOMINATORS
    for denominator in _DENOMINATORS[fits & (noise * _DENOMINATORS < 0.05)]:
        cleaned = np.round(exact * denominator) / denominator
        if not (np.abs(cleaned - exact) > noise).any():
            return cleaned
    return exact
