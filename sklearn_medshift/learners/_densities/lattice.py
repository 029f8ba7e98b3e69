"""Find the lattice and the heaps of a numeric variable."""

import numpy as np

from ..._typing import Array

_MOST_LATTICE_POINTS = 5000
_HEAP_SHARE, _HEAP_ROWS = 0.02, 5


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
