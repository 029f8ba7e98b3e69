"""Features for every combination of some values, without writing the combinations out."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._typing import Array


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
        """Whether some member of it needs the matrix all the same."""
        return False


def crossed(*parts: Features) -> Crossed:
    """The parts' columns, side by side."""
    blocks = [b for part in parts for b in (part.blocks if isinstance(part, Crossed) else [part])]
    extents = [part.extent if isinstance(part, Crossed) else part.shape[:-1] for part in parts]
    return Crossed(tuple(blocks), np.broadcast_shapes(*extents))


def once(values: Array) -> Array:
    """A broadcast array, with each axis along which it repeats cut to one entry."""
    return values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]


def in_form_for(learner: Any, X: Any) -> Any:
    written_out = isinstance(X, Crossed) and not isinstance(learner, TakesCrossed)
    return np.asarray(X) if written_out else X
