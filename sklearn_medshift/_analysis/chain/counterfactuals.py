"""The means that take a chain of regressions, each of which can draw its own graph."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._chain.graph import Graph, Node, pruned
from ..._study.blocks import EXPOSURE, MEDIATORS, Block
from ..._study.course import Course
from ...interventions._base import Intervention
from ...interventions._change import Change

Regime: TypeAlias = tuple[Intervention | None, ...]  # by visit


def change_of(intervention: Intervention | None, block: Block) -> Change | None:
    if intervention is None or intervention._changes_nothing:
        return None
    return Change(intervention, block.variables)


@dataclass(frozen=True)
class OverTime:
    """The mean outcome under a regime. The mediators may answer to a second path of exposures."""

    regime: Regime
    for_mediators: Regime | None = None
    linked: bool = False  # they always are

    levels = ()

    @property
    def intervention(self) -> Intervention | None:
        return next(filter(None, self.regime + (self.for_mediators or ())), None)

    @property
    def following(self) -> "OverTime":
        return replace(self, for_mediators=None)

    def _paths(self, course: Course) -> list[dict[int, Change | None]]:
        """A second path is needed only if it can differ from the first, and be answered to."""
        blocks = course.blocks
        paths = [
            {j: change_of(regime[blocks[j].visit - 1], blocks[j]) for j in course.exposures}
            for regime in filter(None, [self.regime, self.for_mediators])
        ]
        last = max((j for j, block in enumerate(blocks) if block.role == MEDIATORS), default=0)
        pairs = ((paths[0][j], paths[-1][j]) for j in course.exposures if j < last)
        return paths[:1] if all(_fix_alike(*pair) for pair in pairs) else paths

    def graph(self, course: Course) -> Graph:
        paths, exposures, nodes = self._paths(course), course.exposures, []
        for j, block in enumerate(course.blocks):
            sees = [
                tuple((i, path * (i in exposures)) for i in course.before(j))
                for path in range(len(paths))
            ]
            if block.role == EXPOSURE:
                nodes += [Node((j, k), sees[k], path[j]) for k, path in enumerate(paths)]
            else:
                nodes.append(Node((j, 0), sees[-1 if block.role == MEDIATORS else 0]))
        return pruned(nodes, course)


def _fix_alike(first: Change | None, second: Change | None) -> bool:
    if first is None or second is None or first.constant is None or second.constant is None:
        return False
    return np.array_equal(first.constant, second.constant)
