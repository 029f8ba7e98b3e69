"""The means that take a chain of regressions, each of which can draw its own graph."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._chain.graph import Graph, Key, Node, pruned
from ..._chain.holds import Hold
from ..._study.blocks import EXPOSURE, INTERMEDIATE, MEDIATORS, Block
from ..._study.course import Course
from ...interventions._base import Intervention
from ...interventions._joint import Change

Regime: TypeAlias = tuple[Intervention | None, ...]  # by visit
Side: TypeAlias = Intervention | Hold | None  # what is done to one copy of the exposure


def change_of(side: Side, block: Block) -> Change | Hold | None:
    if not isinstance(side, Intervention):
        return side
    change = Change(side, block.variables)
    return None if all(own._changes_nothing for _, own, _ in change.parts) else change


@dataclass(frozen=True)
class OverTime:
    """The mean outcome under a regime. The mediators may answer to a second path of exposures."""

    regime: Regime
    for_mediators: Regime | None = None

    levels = ()

    @property
    def intervention(self) -> Intervention | None:
        return next(filter(None, self.regime + (self.for_mediators or ())), None)

    @property
    def following(self) -> "OverTime":
        return replace(self, for_mediators=None)

    @property
    def real(self) -> "OverTime":
        return self

    def _paths(self, course: Course) -> list[dict[int, Change | Hold | None]]:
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


def _fix_alike(first: Change | Hold | None, second: Change | Hold | None) -> bool:
    if first is None or second is None or first.constant is None or second.constant is None:
        return False
    return np.array_equal(first.constant, second.constant)


@dataclass(frozen=True)
class Routed:
    """A mean at one time, in which each factor is given one of several independent exposures.

    The numbers are positions among the `sides`. With a `twin`, the outcome sees an independent
    copy of the intermediate confounders, and not the one that the mediators see.
    """

    sides: tuple[Side, ...]
    outcome: int = 0
    mediators: int = 0
    confounders: int = 0
    twin: int | None = None

    levels = ()

    @property
    def side(self) -> Side:
        return self.sides[self.outcome]

    @property
    def intervention(self) -> Intervention | None:
        return next((each for each in self.sides if isinstance(each, Intervention)), None)

    @property
    def following(self) -> "Routed":
        return Routed((self.side,), twin=None if self.twin is None else 0)

    @property
    def real(self) -> "Routed":
        return Routed((self.side,))

    def graph(self, course: Course, hold: Hold | None = None) -> Graph:
        """With a `hold` on the mediators, they answer to nothing."""
        places = {block.role: j for j, block in enumerate(course.blocks)}
        a, between, z = places[EXPOSURE], places.get(INTERMEDIATE), places.get(MEDIATORS)
        to_y, to_z, to_l, to_twin = self.outcome, self.mediators, self.confounders, self.twin
        if z is None or hold is not None:
            to_z, to_l, to_twin = to_y, to_l if to_twin is None else to_twin, None
        if between is None:
            to_l, to_twin = to_y, None
        # Means that are the same must get the same graph, so copies are numbered as they are used.
        copies = list(dict.fromkeys(k for k in (to_y, to_twin, to_z, to_l) if k is not None))
        past = tuple((j, 0) for j in course.before(a))

        def sees(side: int, *later: tuple[int | None, int]) -> tuple[Key, ...]:
            return *past, (a, copies.index(side)), *((j, k) for j, k in later if j is not None)

        nodes = [Node((0, 0), ())]
        for copy, side in enumerate(copies):
            nodes.append(Node((a, copy), past, change_of(self.sides[side], course.blocks[a])))
        if between is not None:
            sides = [to_l] if to_twin is None else [to_l, to_twin]
            nodes += [Node((between, copy), sees(side)) for copy, side in enumerate(sides)]
        if z is not None:
            nodes.append(Node((z, 0), sees(to_z, (between, 0)), hold))
        last = sees(to_y, (between, int(to_twin is not None)), (z, 0))
        nodes += [Node((j, 0), last) for j, block in enumerate(course.blocks) if block.ends]
        return pruned(nodes, course)


def routed(side: Side, other: Side = None, follows: bool = True, linked: bool = False) -> Routed:
    """The mediators follow one `side`, or else keep the law that they have under the `other`."""
    if follows:
        return Routed((side,), twin=None if linked else 0)
    return Routed((side, other), mediators=1, confounders=1, twin=0)
