"""A mean as a graph of copies of the data's blocks, and the regressions that it takes."""

from dataclasses import dataclass
from typing import TypeAlias

from .._study.course import Course
from ..interventions._joint import Change
from .holds import Hold

Key: TypeAlias = tuple[int, int]  # a block, and which copy of it


@dataclass(frozen=True)
class Node:
    """A copy of a block, which has the block's law in the data given the copies that it `sees`."""

    key: Key
    sees: tuple[Key, ...]
    change: Change | Hold | None = None

    @property
    def block(self) -> int:
        return self.key[0]

    @property
    def is_fixed(self) -> bool:
        return self.change is not None and self.change.constant is not None


Graph: TypeAlias = tuple[Node, ...]  # in the order of time


@dataclass(frozen=True)
class Step:
    """Neighbouring nodes that one regression averages over. Only the last may be changed."""

    nodes: tuple[Node, ...]
    drawn: tuple[Node, ...]  # earlier nodes that it does not see, and that later steps depend on
    features: tuple[Key, ...]

    @property
    def block(self) -> int:
        return self.nodes[0].block

    @property
    def sees(self) -> tuple[Key, ...]:
        return self.nodes[0].sees


def pruned(nodes: list[Node], course: Course) -> Graph:
    """Without the nodes that cannot reach the outcome."""
    needed, kept = set[Key](), []
    for node in reversed(nodes):
        if node.key in needed or course.blocks[node.block].ends or not node.block:
            kept.append(node)
            needed.update(() if node.is_fixed else node.sees)
    return tuple(reversed(kept))


def steps_of(graph: Graph, course: Course) -> list[Step]:
    """A fixed node has nothing to average over, and so is in no step."""
    groups: list[list[Node]] = []
    for node in (each for each in graph if not each.is_fixed):
        if groups and _continues(groups[-1], node, course):
            groups[-1].append(node)
        else:
            groups.append([node])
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


def _continues(group: list[Node], node: Node, course: Course) -> bool:
    own = (each.key for each in group if course.blocks[each.block].encoders)
    return (
        group[-1].change is None
        and set(node.sees) == {*group[0].sees, *own}
        and not (course.blocks[node.block].ends or course.blocks[group[-1].block].ends)
        and not any(course.leaves(j).any() for j in range(group[-1].block + 1, node.block + 1))
    )
