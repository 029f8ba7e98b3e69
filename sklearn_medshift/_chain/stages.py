"""Lay out each step of a mean as a stage: the arrays from which its regression is fitted.

A step's nodes, and those that it sees, take the observed values. Any other node that later steps
depend on is drawn from its fitted law, which makes copies of each row. That law need not be right:
the draws only say where the regression must be learned, and the weights make up the difference.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._crossfit.counterfactuals import Hold
from .._data.follow_up import EVENT
from .._data.longitudinal import LongitudinalData
from .._data.roles import INTERVAL
from .._typing import Array
from ..interventions._joint import Change
from .changes import ChangedLaw, changed_law, draw, n_listed
from .factors import Factors
from .graph import Graph, Key, Node, Step
from .models import FeatureArrays, FeatureLayout, as_past, observed_arrays


@dataclass(frozen=True)
class Stage:
    """A step laid out in the rows of one repeat, before anything is fitted to it.

    Its regression is fitted on `arrays`. The target is `outcome`, plus the next stage's regression
    at `next_arrays`, summed over the atoms under `atom_weights`.
    """

    features: FeatureLayout
    sees: tuple[Key, ...]  # the parents of the step's first node
    block: int  # the position of the step's first block
    role: str  # of that block
    seen: Array  # (rows,) whether a row has all of the step's blocks
    arrays: FeatureArrays  # the past, observed or drawn
    copy_chances: Array  # (copies, rows)
    next_arrays: FeatureArrays  # that past, with the step's nodes after any intervention
    atom_weights: Array  # (atoms, 1, rows); 0 where a row's follow-up ends
    is_terminal: Array  # (rows,) whether a row's outcome becomes known here
    outcome: Array  # (rows,) the scaled outcome, or the event, if the step has it; else 0
    ratio_product: Array  # (rows,) of the density ratios so far, over the chance of staying
    reuses_weights: bool  # whether its rows and their weights are those of the stage before
    inside: Array  # (rows,) whether a row is in the windows that the stage sees


@dataclass(frozen=True)
class _Draws:
    """The values of the drawn nodes in each copy of each row, and the chances of the copies."""

    values: dict[Key, Array]  # (copies, rows, columns)
    chances: Array  # (copies, rows)

    def repeated(self, times: int) -> "_Draws":
        values = {key: np.tile(drawn, (times, 1, 1)) for key, drawn in self.values.items()}
        return self if times == 1 else _Draws(values, np.tile(self.chances, (times, 1)))


@dataclass
class StageBuilder:
    """Lays out the stages of any mean in one repeat, and keeps what those means share."""

    factors: Factors
    cap: float  # on the weights
    most_listed: int  # the most copies of a row that listing every level may make
    n_draws: int  # the copies of a row where levels cannot be listed
    _changes: dict[tuple[int, Change | Hold], ChangedLaw] = field(default_factory=dict)
    _staying: dict[int, Array] = field(default_factory=dict)

    @property
    def data(self) -> LongitudinalData:
        return self.factors.data

    def changed_law(self, block: int, change: Change | Hold) -> ChangedLaw:
        """A block's law under a change, which is computed once for all the means."""
        if (block, change) not in self._changes:
            self._changes[block, change] = changed_law(self.factors, block, change, self.cap)
        return self._changes[block, change]

    def stages(self, graph: Graph, steps: list[Step]) -> list[Stage]:
        """The stage of each of a graph's steps. Steps that draw the same nodes share the draws."""
        fixed = fixed_arrays(self.data, graph)
        drawn: dict[Graph, _Draws] = {(): _Draws({}, np.ones((1, len(self.data))))}
        stages: list[Stage] = []
        for step, before, after in zip(steps, [None, *steps], [*steps[1:], None], strict=False):
            for j, node in enumerate(step.drawn):
                if step.drawn[: j + 1] not in drawn:
                    drawn[step.drawn[: j + 1]] = self._extended(drawn[step.drawn[:j]], node, graph)
            stage = self._stage(graph, step, before, drawn[step.drawn], fixed)
            stages.append(stage if after is None else _within_windows(stage, after))
        return stages

    def _arrays(self, keys: tuple[Key, ...], draws: _Draws) -> FeatureArrays:
        """The features of some nodes: as drawn if they were, and otherwise as observed."""
        blocks, observed = self.data.blocks, (key for key in keys if key not in draws.values)
        return observed_arrays(self.data, observed) | {
            key: blocks[key[0]].features(drawn)[None] for key, drawn in draws.values.items()
        }

    def _stage(
        self, graph: Graph, step: Step, before: Step | None, draws: _Draws, fixed: FeatureArrays
    ) -> Stage:
        data, last = self.data, step.nodes[-1]
        block, values = data.blocks[last.block], data.values[last.block]
        arrays = self._arrays(step.features, draws)
        next_arrays = arrays | observed_arrays(data, (node.key for node in step.nodes)) | fixed
        atom_weights, outcome = np.ones((1, 1, len(data))), np.zeros(len(data))
        if block.role == INTERVAL:
            atom_weights = atom_weights * (values[:, 0] == 0)
            outcome = 1.0 * (values[:, 0] == EVENT)
        elif block.ends:
            outcome = values[:, 0]
        elif last.change is not None:
            law = self.changed_law(last.block, last.change)
            next_arrays[last.key] = block.features(law.values)[:, None]
            atom_weights = law.weights[:, None]
        # The weights carry over if nothing is changed or drawn, and nobody drops out, in between.
        reuses_weights = (
            before is not None
            and before.drawn == step.drawn
            and before.nodes[-1].change is None
            and set(step.sees) - set(before.sees) <= {node.key for node in before.nodes}
            and set(before.sees) <= set(step.sees)
            and not any(
                data.leaves(j).any() for j in range(before.nodes[-1].block + 1, step.block + 1)
            )
        )
        return Stage(
            features=FeatureLayout.of(data, step.features, step.block),
            sees=step.sees,
            block=step.block,
            role=data.blocks[step.block].role,
            seen=data.seen(last.block),
            arrays=arrays,
            copy_chances=draws.chances,
            next_arrays=next_arrays,
            atom_weights=atom_weights,
            is_terminal=data.ended & (data.depth == last.block + 1) & block.ends,
            outcome=outcome,
            ratio_product=self._ratio_product(graph, step),
            reuses_weights=reuses_weights,
            inside=self._inside(graph, step),
        )

    def _inside(self, graph: Graph, step: Step) -> Array:
        inside = np.ones(len(self.data), bool)
        for node in graph:
            if node.key in step.sees and isinstance(node.change, Hold) and not node.is_fixed:
                inside &= node.change.near(self.data.values[node.block])
        return inside

    def _ratio_product(self, graph: Graph, step: Step) -> Array:
        ratio_product = np.ones(len(self.data))
        for node in graph:
            if node.change is not None and node.key in step.sees:
                ratio_product = np.minimum(
                    ratio_product * self.changed_law(node.block, node.change).ratio, 1e100
                )
        for block in range(step.block + 1):
            if block not in self._staying:
                self._staying[block] = self.factors.staying(block)
            ratio_product /= self._staying[block]
        return ratio_product

    def _extended(self, draws: _Draws, node: Node, graph: Graph) -> _Draws:
        """The draws with one more node, whose levels are listed if there is room, or else drawn."""
        n_copies, n_levels = len(draws.chances), n_listed(self.data.blocks[node.block].variables)
        if not (lists := 0 < n_copies * n_levels <= self.most_listed):
            times = max(self.n_draws // n_copies, 1)
            draws = draws.repeated(times)
            draws = _Draws(draws.values, draws.chances / times)
        past = as_past(self._arrays(node.sees, draws) | fixed_arrays(self.data, graph), node.sees)
        values, chances = draw(
            self.factors, node.key, node.change, past, len(draws.chances), lists=lists
        )
        draws = draws.repeated(len(chances) // len(draws.chances))
        if node.change is not None and node.change.moves:
            self._move(values, node, draws, graph)
        return _Draws(draws.values | {node.key: values}, draws.chances * chances)

    def _move(self, values: Array, node: Node, draws: _Draws, graph: Graph) -> None:
        """Apply a node's rule to its drawn `values`, in place. It reads its own path's past."""
        data, rows = self.data, self.data.reaches(node.block)
        past = {key: drawn for key, drawn in draws.values.items() if key in node.sees}
        past |= {
            parent.key: np.broadcast_to(
                parent.change.constant, (*values.shape[:2], len(parent.change.constant))
            )
            for parent in graph
            if parent.change is not None
            and parent.change.constant is not None
            and parent.key in node.sees
        }
        assert isinstance(node.change, Change)
        history = data.history_at(node.block, rows)
        for copy, in_copy in enumerate(values if rows.any() else ()):
            for (block, _), earlier in past.items():
                for variable, column in zip(
                    data.blocks[block].variables, earlier[copy, rows].T, strict=True
                ):
                    history[variable.name] = variable.to_labels(column)
            in_copy[rows] = node.change.move(in_copy[None, rows], history)[0]


def fixed_arrays(data: LongitudinalData, graph: Graph) -> FeatureArrays:
    """The features of the nodes that are set to a constant, each of shape (1, 1, 1, columns)."""
    return {
        node.key: data.blocks[node.block].features(node.change.constant[None, None, None])
        for node in graph
        if node.change is not None and node.change.constant is not None
    }


def _within_windows(stage: Stage, after: Step) -> Stage:
    """The stage, with its `next_arrays` clipped to any window that the next step draws from.

    A regression on draws from a window knows nothing beyond it, where no row has weight.
    """
    next_arrays = dict(stage.next_arrays)
    for node in after.drawn:
        if isinstance(node.change, Hold) and node.key in next_arrays:
            next_arrays[node.key] = node.change.clipped(next_arrays[node.key])
    return replace(stage, next_arrays=next_arrays)
