"""Merge repeated rows into weighted ones, which leaves a weighted loss unchanged."""

import numpy as np

from .._typing import Array

_PROBE_ROWS = 2000


def merge_repeats(
    X: Array, y: Array, weights: Array, *, classes: bool
) -> tuple[Array, Array, Array]:
    """Rows with equal features become one: per class, or with their mean target."""
    if not is_table(X):
        return X, y, weights
    first, merged = distinct_rows(np.column_stack([X, y]) if classes else X)
    totals = np.bincount(merged, weights)
    kept = totals > 0
    target = y[first[kept]] if classes else np.bincount(merged, weights * y)[kept] / totals[kept]
    return X[first[kept]], target, totals[kept]


def is_table(X: Array) -> bool:
    """Whether most rows repeat others."""
    X = X[:: max(1, len(X) // _PROBE_ROWS)]
    keys = np.sort(X @ np.sqrt(np.arange(2, X.shape[1] + 2) + np.pi))
    return bool(1 + np.count_nonzero(keys[1:] != keys[:-1]) <= len(X) / 2)


def distinct_rows(X: Array) -> tuple[Array, Array]:
    """The position of one of each distinct row, and which of them each row equals."""
    packs = X.shape[1] <= 52 and is_binary(X)  # into one exact float, which sorts much faster
    keys = X @ 2.0 ** np.arange(X.shape[1]) if packs else as_bytes(X)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def is_binary(X: Array) -> bool:
    return bool(((X == 0) | (X == 1)).all())


def as_bytes(X: Array) -> Array:
    X = np.ascontiguousarray(X, dtype=float)
    return X.view(np.dtype((np.void, X.itemsize * X.shape[1]))).ravel()
