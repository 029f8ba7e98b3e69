"""Write a mean as a graph of nodes, and group the nodes into the steps of its regressions.

Take the mean in which the outcome sees a changed exposure A0, and the mediators Z a natural one A1.
Its nodes are W, A0 given W, A1 given W, Z given (W, A1), and Y given (W, A0, Z). The step for Z
sees W and A1. It must also draw A0, since the step for Y needs it.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._crossfit.counterfactuals import (
    AtLevel,
    Counterfactual,
    Held,
    Hold,
    Nudged,
    OverTime,
    Routed,
    Side,
    routed,
)
from .._data.longitudinal import LongitudinalData
from .._data.roles import EXPOSURE, INTERMEDIATE, MEDIATORS
from .._data.variables import Block
from ..interventions._base import Intervention
from ..interventions._joint import Change

Key: TypeAlias = tuple[int, int]  # the position of a block, and which version of it


@dataclass(frozen=True)
class Node:
    """One version of a block. It has the block's law in the data, given the nodes that it sees."""

    key: Key
    sees: tuple[Key, ...]  # its parents: one version of each earlier block
    change: Change | Hold | None = None  # the intervention on it, if any
    has_gaps: bool = False  # whether it is left alone in some rows, which did not record it

    @property
    def block(self) -> int:
        return self.key[0]

    @property
    def is_fixed(self) -> bool:
        """Whether the node is set to the same value in every row."""
        return self.change is not None and self.change.constant is not None and not self.has_gaps


Graph: TypeAlias = tuple[Node, ...]  # in the order of time


@dataclass(frozen=True)
class Step:
    """A run of nodes that one regression averages over. Only the last may be intervened on."""

    nodes: tuple[Node, ...]
    drawn: tuple[Node, ...]  # earlier nodes that it does not see, and that later steps depend on
    features: tuple[Key, ...]  # what it regresses on: the nodes that it sees, and any others needed

    @property
    def block(self) -> int:
        """The position of the step's first block."""
        return self.nodes[0].block

    @property
    def sees(self) -> tuple[Key, ...]:
        """The parents of the step's first node."""
        return self.nodes[0].sees


def graph_of(mean: Counterfactual, data: LongitudinalData) -> Graph:
    """The graph of any mean. Means that are the same in these data get the same graph."""
    if isinstance(mean, OverTime):
        return _graph_over_time(mean, data)
    if isinstance(mean, Held):
        return _graph_at_one_time(Routed((mean.real.side,)), data, mean.hold)
    if isinstance(mean, Nudged):
        mean = routed(mean.side, None, mean.mediators_follow, mean.linked)
    elif isinstance(mean, AtLevel):
        other = Hold.at(np.array(mean.levels[-1:]))
        mean = routed(mean.side, other, mean.mediators_at is None, mean.linked)
    return _graph_at_one_time(mean, data)


def steps_of(graph: Graph, data: LongitudinalData) -> list[Step]:
    """A graph's steps, in the order of time. A fixed node needs no averaging, and is in none."""
    groups: list[list[Node]] = []
    for node in (node for node in graph if not node.is_fixed):
        if groups and _continues(groups[-1], node, data):
            groups[-1].append(node)
        else:
            groups.append([node])
    # Going backwards, `needed` gathers the nodes that the later steps see.
    steps, needed, earlier = [], set[Key](), [node for group in groups for node in group]
    for group in reversed(groups):
        earlier, seen = earlier[: -len(group)], set(group[0].sees)
        unseen = needed & {node.key for node in earlier} - seen
        features, drawn = tuple(sorted(seen | unseen)), []
        for node in reversed(earlier):
            if node.key in unseen:
                drawn.append(node)
                unseen |= set(node.sees) - seen
        steps.append(Step(tuple(group), tuple(reversed(drawn)), features))
        needed |= seen
    return steps[::-1]


def _graph_at_one_time(mean: Routed, data: LongitudinalData, hold: Hold | None = None) -> Graph:
    """The graph of a mean at one visit. Mediators under a `hold` answer to no exposure."""
    places = {block.role: j for j, block in enumerate(data.blocks)}
    a, between = places[EXPOSURE], places.get(INTERMEDIATE)
    steps = [j for j, block in enumerate(data.blocks) if block.role == MEDIATORS]
    to_y, to_z, to_l, to_twin = mean.outcome, mean.mediators, mean.confounders, mean.twin
    if not steps or hold is not None:
        to_z, to_l, to_twin = to_y, to_l if to_twin is None else to_twin, None
    if between is None:
        to_l, to_twin = to_y, None
    # Means that are the same must get the same graph, so versions are numbered in order of use.
    versions = list(dict.fromkeys(k for k in (to_y, to_twin, to_z, to_l) if k is not None))
    past = tuple((j, 0) for j in data.before(a))

    def sees(side: int, *later: tuple[int | None, int]) -> tuple[Key, ...]:
        return *past, (a, versions.index(side)), *((j, k) for j, k in later if j is not None)

    nodes = [Node((0, 0), ())]
    for version, side in enumerate(versions):
        nodes.append(Node((a, version), past, _change_of(mean.sides[side], data.blocks[a])))
    if between is not None:
        sides = [to_l] if to_twin is None else [to_l, to_twin]
        nodes += [Node((between, version), sees(side)) for version, side in enumerate(sides)]
    for k, z in enumerate(steps):
        side = to_z if mean.leading is None or z - a <= mean.leading else to_y
        nodes.append(Node((z, 0), sees(side, (between, 0), *((j, 0) for j in steps[:k])), hold))
    last = sees(to_y, (between, int(to_twin is not None)), *((z, 0) for z in steps))
    nodes += [Node((j, 0), last) for j, block in enumerate(data.blocks) if block.ends]
    return _pruned(nodes, data)


def _graph_over_time(mean: OverTime, data: LongitudinalData) -> Graph:
    """The graph of a mean over visits, with a version of each exposure for each path."""
    paths, exposures, nodes = _paths(mean, data), data.exposures, []
    for j, block in enumerate(data.blocks):
        sees = [
            tuple((i, path * (i in exposures)) for i in data.before(j))
            for path in range(len(paths))
        ]
        if block.role == EXPOSURE:
            nodes += [
                Node((j, k), sees[k], path[j], bool(block.gaps)) for k, path in enumerate(paths)
            ]
        else:
            nodes.append(Node((j, 0), sees[-1 if block.role == MEDIATORS else 0]))
    return _pruned(nodes, data)


def _paths(mean: OverTime, data: LongitudinalData) -> list[dict[int, Change | Hold | None]]:
    """The change to each block of exposures, on the outcome's path and any path of the mediators.

    The second path is kept only if it can differ from the first before some mediator.
    """
    blocks = data.blocks
    paths = [
        {j: _change_of(regime[blocks[j].visit - 1], blocks[j]) for j in data.exposures}
        for regime in filter(None, [mean.regime, mean.for_mediators])
    ]
    pairs = ((paths[0][j], paths[-1][j]) for j in data.exposures if j < data.last_mediators)
    return paths[:1] if all(_fix_alike(*pair) for pair in pairs) else paths


def _change_of(side: Side, block: Block) -> Change | Hold | None:
    """What is done to a block of exposures, or None if that changes nothing."""
    if not isinstance(side, Intervention):
        return side
    change = Change(side, block.variables)
    return None if all(part._changes_nothing for _, part, _ in change.parts) else change


def _fix_alike(first: Change | Hold | None, second: Change | Hold | None) -> bool:
    """Whether two changes set a block to the same constant."""
    if first is None or second is None or first.constant is None or second.constant is None:
        return False
    return np.array_equal(first.constant, second.constant)


def _pruned(nodes: list[Node], data: LongitudinalData) -> Graph:
    """The graph of these nodes, without those that cannot affect the outcome."""
    needed, kept = set[Key](), []
    for node in reversed(nodes):
        if node.key in needed or data.blocks[node.block].ends or not node.block:
            kept.append(node)
            needed.update(() if node.is_fixed else node.sees)
    return tuple(reversed(kept))


def _continues(group: list[Node], node: Node, data: LongitudinalData) -> bool:
    """Whether a node can join the group before it, so that one regression averages over both."""
    members = (member.key for member in group if data.blocks[member.block].encoders)
    return (
        group[-1].change is None
        and set(node.sees) == {*group[0].sees, *members}
        and not (data.blocks[node.block].ends or data.blocks[group[-1].block].ends)
        and not any(data.leaves(j).any() for j in range(group[-1].block + 1, node.block + 1))
    )
