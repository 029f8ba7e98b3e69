"""Add up a GLM's terms on crossed features, the least varied first."""

import math
from collections import defaultdict

import numpy as np

from ..._typing import Array

Extent = tuple[int, ...]


def by_extent(terms: Array, extents: list[Extent]) -> dict[Extent, list[int]]:
    """The positions of the terms, by the cells that they vary over. `extents` are the columns'."""
    pairs = [(extents[a], extents[a if b < 0 else b]) for a, _, b, _ in terms.tolist()]
    joint = {pair: np.broadcast_shapes(*pair, (1,)) for pair in set(pairs)}
    groups = defaultdict(list)
    for position, pair in enumerate(pairs):
        groups[joint[pair]].append(position)
    return groups


class SumByExtent:
    """Each part is (equations, cells of its extent), and the total (equations, *extent)."""

    def __init__(self, extent: Extent) -> None:
        self.extent = extent
        self.parts: dict[Extent, Array] = {}

    def add(self, part: Array, extent: Extent) -> None:
        extent = (1,) * (len(self.extent) - len(extent)) + extent
        part = part.reshape(-1, *extent)
        self.parts[extent] = self.parts[extent] + part if extent in self.parts else part

    def total(self) -> Array:
        total, *others = (self.parts[each] for each in sorted(self.parts, key=math.prod))
        for part in others:
            total = total + part
        return np.broadcast_to(total, (len(total), *self.extent))
