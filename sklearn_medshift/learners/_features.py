"""Descriptions of the presets' features, and cheap forms for rows that are crossed or repeat."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np

from .._typing import Array

_PROBE_ROWS = 2000


class Kind(IntEnum):
    """How a preset treats a column."""

    CORE = 0  # an exposure, confounder or mediator: never screened
    MAJOR = 1  # a covariate that is known to matter, or one of few
    MINOR = 2  # one of many that may matter a little: a line each, shrunk together
    CODES = 3  # a category of many levels, as 0, 1, ..., with -1 for none
    UNUSED = 4


Layout = tuple[Kind, ...]


def kinds_of(layout: Layout, n_columns: int) -> Array:
    """The `Kind` of each column, (columns,). Those past the end of the layout are core."""
    return np.array([*layout, *[Kind.CORE] * (n_columns - len(layout))], int)


@dataclass(frozen=True)
class Problem:
    """What is known of a learning problem before any fit."""

    classify: bool
    copies: float = 1  # rows that carry the information of one unit
    layout: Layout = ()
    adjusts: bool = False  # whether it models the outcome, and so must not shrink confounders
    other_noise: float = 0  # variance beside the target's own, against which a gain is judged
    undersmooths: bool = False  # whether it serves so many rows that only its bias matters


@dataclass(frozen=True)
class Crossed:
    """A matrix as blocks of columns, each (..., columns). Its rows are the cells of `extent`.

    The blocks' other axes broadcast to `extent`. The GLMs work on a block once, however often
    it repeats; for every other learner, `np.asarray` writes the matrix out.
    """

    blocks: tuple[Array, ...]
    extent: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), sum(block.shape[-1] for block in self.blocks)

    def __len__(self) -> int:
        return math.prod(self.extent)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        matrix, start = np.empty((*self.extent, self.shape[1]), dtype), 0
        for block in self.blocks:
            matrix[..., start : (start := start + block.shape[-1])] = block
        return matrix.reshape(self.shape)


Features: TypeAlias = Array | Crossed


class TakesCrossed:
    """Marks a learner that predicts from `Crossed` features as they are."""

    @property
    def writes_out(self) -> bool:
        """Whether some member of the learner still needs the full matrix."""
        return False


def crossed(*parts: Features) -> Crossed:
    """The parts' columns side by side, with their other axes broadcast against each other."""
    blocks = [b for part in parts for b in (part.blocks if isinstance(part, Crossed) else [part])]
    extents = [part.extent if isinstance(part, Crossed) else part.shape[:-1] for part in parts]
    return Crossed(tuple(blocks), np.broadcast_shapes(*extents))


def without_broadcast(values: Array) -> Array:
    """A broadcast array, with each axis along which it repeats cut to one entry."""
    return values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]


def in_form_for(learner: Any, X: Any) -> Any:
    """X as the learner takes it: `Crossed` features are written out unless it accepts them."""
    written_out = isinstance(X, Crossed) and not isinstance(learner, TakesCrossed)
    return np.asarray(X) if written_out else X


def merge_repeats(
    X: Array, y: Array, weights: Array, *, classes: bool
) -> tuple[Array, Array, Array]:
    """X, y and the weights, with equal rows of X merged if most rows repeat.

    Rows merge within each class if `classes` is true, and otherwise take their mean target.
    """
    if not is_table(X):
        return X, y, weights
    first, position = distinct_rows(np.column_stack([X, y]) if classes else X)
    totals = np.bincount(position, weights)
    kept = totals > 0
    target = y[first[kept]] if classes else np.bincount(position, weights * y)[kept] / totals[kept]
    return X[first[kept]], target, totals[kept]


def is_table(X: Array) -> bool:
    """Whether most rows repeat others."""
    X = X[:: max(1, len(X) // _PROBE_ROWS)]
    keys = np.sort(X @ np.sqrt(np.arange(2, X.shape[1] + 2) + np.pi))
    return bool(1 + np.count_nonzero(keys[1:] != keys[:-1]) <= len(X) / 2)


def distinct_rows(X: Array) -> tuple[Array, Array]:
    """The position in X of each distinct row, and for each row of X the index of its match."""
    packs = X.shape[1] <= 52 and is_binary(X)  # into one exact float, which sorts much faster
    keys = X @ 2.0 ** np.arange(X.shape[1]) if packs else as_bytes(X)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def is_binary(X: Array) -> bool:
    return bool(((X == 0) | (X == 1)).all())


def as_bytes(X: Array) -> Array:
    """Each row as one opaque value, (rows,), so that whole rows can be sorted and compared."""
    X = np.ascontiguousarray(X, dtype=float)
    return X.view(np.dtype((np.void, X.itemsize * X.shape[1]))).ravel()
