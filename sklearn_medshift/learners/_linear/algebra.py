"""A GLM on crossed features: each term is worked out on the cells that its columns tell apart."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from ..._typing import Array
from .._crossed import Crossed
from .levels import look_up

Extent = tuple[int, ...]


def crossed_scores(glm: Any, X: Crossed) -> Array:
    """As the GLM's `scores` of the matrix written out."""
    first, last = glm.fits_[0], glm.fits_[-1]
    coef = np.zeros((2, *last.coef.shape))
    coef[0, :, : first.coef.shape[1]], coef[1] = first.coef, last.coef
    coef, sums = coef.reshape(-1, coef.shape[-1]), _SumByExtent(X.extent)
    sums.add(coef[:, :1], ())
    sources, extents, start = glm.scaling_.sources, [], 0
    standard: dict[int, Array] = {}
    for block in X.blocks:
        ends, extent = [start, start := start + block.shape[-1]], block.shape[:-1]
        values = block.reshape(math.prod(extent), -1).T
        own = slice(*np.searchsorted(glm.numeric_, ends))
        columns = np.ascontiguousarray(values[glm.numeric_[own] - ends[0]], float)
        if glm.reach_ is not None:
            np.clip(columns, *glm.reach_[:, own], out=columns)
        lines = glm.scaling_.transform(columns, own.start)
        rows = np.flatnonzero((own.start <= sources) & (sources < own.stop))
        sums.add(np.dot(coef[:, 1 + rows], lines), extent)
        standard |= dict(zip(rows.tolist(), lines.reshape(len(rows), *extent), strict=True))
        extents += [extent] * len(columns)
        for j in range(*np.searchsorted(glm.coded_, ends)):
            codes = values[glm.coded_[j] - ends[0]].astype(int) + 1
            sums.add(np.vstack(look_up([first.levels[j], last.levels[j]], [codes] * 2)), extent)
    for extent, chosen in _by_extent(glm.terms_, extents).items():
        terms = glm.scaling_.expand(standard, glm.terms_[chosen], np.empty((len(chosen), *extent)))
        slopes = coef[:, 1 + len(sources) + np.array(chosen)]
        sums.add(np.dot(slopes, terms.reshape(len(chosen), -1)), extent)
    return sums.total().reshape(2, -1, len(X))


def _by_extent(terms: Array, extents: list[Extent]) -> dict[Extent, list[int]]:
    """The positions of the terms, by the cells that they vary over. `extents` are the columns'."""
    pairs = [(extents[a], extents[a if b < 0 else b]) for a, _, b, _ in terms.tolist()]
    joint = {pair: np.broadcast_shapes(*pair, (1,)) for pair in set(pairs)}
    groups = defaultdict(list)
    for position, pair in enumerate(pairs):
        groups[joint[pair]].append(position)
    return groups


class _SumByExtent:
    """Each part is (equations, cells of its extent), and the least varied are added first."""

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
