"""Copies of the rows, filled in with the nodes that a step does not see.

The nodes that a step sees take the observed values. Any other is drawn from its fitted law, under
its intervention, or has all its levels listed with their chances.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._data.longitudinal import LongitudinalData
from .._typing import Array
from ..interventions._joint import Change
from .changes import draw, movable, n_listed
from .factors import Factors
from .graph import Graph, Key, Node
from .models import FeatureArrays, as_past, observed_arrays


@dataclass(frozen=True)
class Room:
    """How many copies of a row may be made."""

    most_listed: int  # by listing every level
    n_draws: int  # where levels cannot be listed


@dataclass(frozen=True)
class Copies:
    """The values of the drawn nodes in each copy of each row, and the chances of the copies.

    Further nodes make more copies by repeating all of these in turn.
    """

    values: dict[Key, Array]  # (copies, rows, columns)
    chances: Array  # (copies, rows)

    def __len__(self) -> int:
        return len(self.chances)

    def repeated(self, times: int) -> "Copies":
        values = {key: np.tile(drawn, (times, 1, 1)) for key, drawn in self.values.items()}
        return self if times == 1 else Copies(values, np.tile(self.chances, (times, 1)))


Plan = tuple[tuple[Node, Room], ...]  # the nodes to be drawn, with parents before their children


@dataclass
class Copier:
    """Makes the copies for one graph in one repeat. Plans that begin alike share those draws."""

    factors: Factors
    graph: Graph
    _made: dict[Plan, Copies] = field(default_factory=dict)

    @property
    def data(self) -> LongitudinalData:
        return self.factors.data

    @cached_property
    def constants(self) -> dict[Key, Array]:
        """The values of the nodes that are set to a constant, each of shape (1, 1, columns)."""
        return constants_of(self.graph)

    def copies(self, plan: Plan) -> Copies:
        """The copies in which the nodes of a plan are drawn."""
        if not plan:
            return Copies({}, np.ones((1, len(self.data))))
        if plan not in self._made:
            self._made[plan] = self._extended(self.copies(plan[:-1]), *plan[-1])
        return self._made[plan]

    def arrays(self, keys: tuple[Key, ...], copies: Copies) -> FeatureArrays:
        """The features of some nodes: as drawn if they were, and otherwise as observed."""
        observed = observed_arrays(self.data, (key for key in keys if key not in copies.values))
        return observed | features_of(self.data, copies.values)

    def _extended(self, copies: Copies, node: Node, room: Room) -> Copies:
        """The copies with one more node, which is listed if there is room, or else drawn."""
        n_levels = n_listed(self.data.blocks[node.block].variables)
        if node.change is not None and node.change.constant is not None:
            room = Room(0, 1)  # Every draw would be moved to the same value.
        if not (lists := 0 < len(copies) * n_levels <= room.most_listed):
            times = max(room.n_draws // len(copies), 1)
            copies = copies.repeated(times)
            copies = Copies(copies.values, copies.chances / times)
        arrays = self.arrays(node.sees, copies) | features_of(self.data, self.constants)
        is_observed = not {*node.sees} & {*copies.values, *self.constants}
        values, chances = draw(
            self.factors,
            node.key,
            node.change,
            None if is_observed else as_past(arrays, node.sees),
            len(copies),
            lists=lists,
        )
        copies = copies.repeated(len(chances) // len(copies))
        if node.change is not None and node.change.moves:
            self._move(values, node, copies)
        return Copies(copies.values | {node.key: values}, copies.chances * chances)

    def _move(self, values: Array, node: Node, copies: Copies) -> None:
        """Apply a node's rule to its drawn `values`, in place. It reads its own path's past."""
        assert isinstance(node.change, Change)
        data, rows = self.data, self.data.reaches(node.block)
        rows, lacks = rows & movable(data, node.block, node.change), data.unrecorded(node.block)
        past = {
            key: np.broadcast_to(earlier, (*values.shape[:2], earlier.shape[2]))
            for key, earlier in (copies.values | self.constants).items()
            if key in node.sees
        }
        history = data.history_at(node.block, rows)
        for copy, in_copy in enumerate(values if rows.any() else ()):
            for (block, _), earlier in past.items():
                for k, variable in enumerate(data.blocks[block].variables):
                    history[variable.name] = variable.to_labels(earlier[copy, rows, k])
                    if not (has := data.recorded(block, k)[rows]).all():
                        history[variable.name] = history[variable.name].where(has)
            moved = node.change.move(in_copy[None, rows], history)[0]
            in_copy[rows] = np.where(lacks[rows], in_copy[rows], moved)


def constants_of(graph: Graph) -> dict[Key, Array]:
    """The values of the nodes that are set to a constant, each of shape (1, 1, columns)."""
    return {
        node.key: node.change.constant[None, None]
        for node in graph
        if node.is_fixed and node.change is not None and node.change.constant is not None
    }


def features_of(data: LongitudinalData, values: dict[Key, Array]) -> FeatureArrays:
    """The features of some nodes' `values`, which have the shape (copies, rows, columns)."""
    return {key: data.blocks[key[0]].features(drawn)[None] for key, drawn in values.items()}
