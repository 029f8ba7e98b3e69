"""Find the lattice and the heaps of a numeric variable."""

import numpy as np

from ..._typing import Array

_MOST_LATTICE_POINTS = 5000
_HEAP_SHARE, _HEAP_ROWS = 0.02, 5
_PROBE = 64
_DENOMINATORS = np.r_[1, 10, 100, 1000, 10_000, 2:100]


def lattice_step(values: Array) -> float | None:
    """The spacing of a count or a rounded measurement, if the values are one and repeat."""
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
    """Tenths, thirds and the like as exactly as doubles hold them, whatever stored them.

    In single precision 0.1 + 0.1 misses the column's 0.2, so a shift would leave the lattice.
    """
    exact = values.astype(float, copy=False)
    probe = exact.ravel()[:: 1 + exact.size // _PROBE]
    probe = probe[np.isfinite(probe)]
    if (probe == probe.round()).all():
        probe = exact[np.isfinite(exact) & (exact != exact.round())][:_PROBE]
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
