"""The values that a graph's nodes take in some rows, from which features are laid out."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._study.blocks import Block
from .._study.course import Course
from .._study.encoding import Encoder, layout_of
from .._typing import Array
from ..learners._features import Kind, Layout
from .graph import Key

# Each node's features, (atoms, copies, rows, columns), with length 1 where they do not vary.
# Copies are draws of the nodes that a step does not see. Atoms are the values of a changed node.
Scene: TypeAlias = dict[Key, Array]

_RECENT_COLUMNS = 10  # of one block


def observed(course: Course, keys: Iterable[Key]) -> Scene:
    return {key: course.blocks[key[0]].features(course.values[key[0]])[None, None] for key in keys}


def extent_of(scene: Scene, keys: Iterable[Key]) -> tuple[int, ...]:
    return np.broadcast_shapes((1, 1), *(scene[key].shape[:2] for key in keys))


def matrix(scene: Scene, keys: tuple[Key, ...], rows: Array) -> Array:
    """(atoms * copies * rows, columns). With no features, a column of zeros: learners need one."""
    widths = [scene[key].shape[-1] for key in keys]
    whole = np.zeros((*extent_of(scene, keys), len(rows), sum(widths) or 1))
    for key, end, width in zip(keys, np.cumsum(widths), widths, strict=True):
        own = scene[key]
        whole[..., end - width : end] = own if own.shape[2] == 1 else own[:, :, rows]
    return whole.reshape(-1, whole.shape[-1])


@dataclass(frozen=True)
class FeatureLayout:
    """What the columns of a `matrix` are."""

    keys: tuple[Key, ...]
    blocks: tuple[Block, ...]  # of the keys
    visit: int  # of the regression

    @classmethod
    def of(cls, course: Course, keys: tuple[Key, ...], block: int) -> "FeatureLayout":
        return cls(keys, tuple(course.blocks[j] for j, _ in keys), course.blocks[block].visit)

    @property
    def encoders(self) -> tuple[Encoder, ...]:
        return tuple(encoder for block in self.blocks for encoder in block.encoders)

    @property
    def layout(self) -> Layout:
        """The recent past is never screened."""
        kinds: list[Kind] = []
        for block in self.blocks:
            own = layout_of(block.encoders, Kind.MAJOR)
            if block.variables:
                own = (Kind.CORE,) * sum(each.width for each in block.encoders)
            elif block.visit >= max(self.visit - 1, 1) and len(own) <= _RECENT_COLUMNS:
                own = layout_of(block.encoders, Kind.CORE)
            kinds += own
        return tuple(kinds) or (Kind.MAJOR,)
