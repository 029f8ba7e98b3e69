"""Lay out each step of a mean: the rows that it regresses on, and where the next is evaluated.

A step's own nodes, and those that it sees, take the observed values. Any other node that later
steps depend on is drawn from its fitted law. That law need not be right: the draws only say where
the regression must be learned, and the weights make up the difference.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._crossfit.counterfactuals import Hold
from .._data.follow_up import EVENT
from .._data.longitudinal import LongitudinalData
from .._data.roles import INTERVAL
from .._typing import Array
from ..interventions._joint import Change
from .changes import Changed, changed, draw, n_listed
from .factors import Factors
from .graph import Graph, Key, Node, Step
from .models import FeatureArrays, FeatureLayout, as_past, observed_arrays


@dataclass(frozen=True)
class Stage:
    """A step, in the rows of one repeat.

    Its regression is fitted on `source`. The target is `gain`, plus the next stage's regression at
    `next_arrays`, summed under `weights`."""

    features: FeatureLayout
    sees: tuple[Key, ...]
    block: int
    role: str
    seen: Array  # (rows,)
    source: FeatureArrays
    copies: Array  # (copies, rows) their chances
    next_arrays: FeatureArrays
    weights: Array  # (atoms, 1, rows) of the next arrays; 0 where a row's follow-up ends
    is_terminal: Array  # (rows,) whether a row's outcome becomes known here
    gain: Array  # (rows,) the outcome there
    ratio_product: (
        Array  # (rows,) the product of the density ratios so far, over the chance of staying
    )
    repeats: bool  # whether its rows and their weights are those of the stage before
    inside: Array  # (rows,) whether it is in the windows that the stage sees


@dataclass(frozen=True)
class _Draws:
    values: dict[Key, Array]  # (copies, rows, columns)
    chances: Array  # (copies, rows)

    def repeated(self, times: int) -> "_Draws":
        values = {key: np.tile(each, (times, 1, 1)) for key, each in self.values.items()}
        return self if times == 1 else _Draws(values, np.tile(self.chances, (times, 1)))


@dataclass
class StageBuilder:
    """Lays out the stages of any mean in one repeat, and keeps what those means share."""

    factors: Factors
    cap: float
    most_listed: int  # copies
    n_draws: int  # where they cannot be listed
    _changes: dict[tuple[int, Change | Hold], Changed] = field(default_factory=dict)
    _staying: dict[int, Array] = field(default_factory=dict)

    @property
    def data(self) -> LongitudinalData:
        return self.factors.data

    def changed(self, block: int, change: Change | Hold) -> Changed:
        if (block, change) not in self._changes:
            self._changes[block, change] = changed(self.factors, block, change, self.cap)
        return self._changes[block, change]

    def stages(self, graph: Graph, steps: list[Step]) -> list[Stage]:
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
        blocks, real = self.data.blocks, (key for key in keys if key not in draws.values)
        return observed_arrays(self.data, real) | {
            key: blocks[key[0]].features(each)[None] for key, each in draws.values.items()
        }

    def _stage(
        self, graph: Graph, step: Step, before: Step | None, draws: _Draws, fixed: FeatureArrays
    ) -> Stage:
        data, last = self.data, step.nodes[-1]
        block, values = data.blocks[last.block], data.values[last.block]
        source = self._arrays(step.features, draws)
        next_arrays = source | observed_arrays(data, (node.key for node in step.nodes)) | fixed
        weights, gain = np.ones((1, 1, len(data))), np.zeros(len(data))
        if block.role == INTERVAL:
            weights, gain = weights * (values[:, 0] == 0), 1.0 * (values[:, 0] == EVENT)
        elif block.ends:
            gain = values[:, 0]
        elif last.change is not None:
            law = self.changed(last.block, last.change)
            next_arrays[last.key], weights = (
                block.features(law.values)[:, None],
                law.weights[:, None],
            )
        repeats = (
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
            FeatureLayout.of(data, step.features, step.block),
            step.sees,
            step.block,
            data.blocks[step.block].role,
            data.seen(last.block),
            source,
            draws.chances,
            next_arrays,
            weights,
            data.ended & (data.depth == last.block + 1) & block.ends,
            gain,
            self._ratio_product(graph, step),
            repeats,
            self._inside(graph, step),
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
                    ratio_product * self.changed(node.block, node.change).ratio, 1e100
                )
        for block in range(step.block + 1):
            if block not in self._staying:
                self._staying[block] = self.factors.staying(block)
            ratio_product /= self._staying[block]
        return ratio_product

    def _extended(self, draws: _Draws, node: Node, graph: Graph) -> _Draws:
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
        """In place. A rule reads the exposures of its own path."""
        data, rows = self.data, self.data.reaches(node.block)
        own = {key: each for key, each in draws.values.items() if key in node.sees}
        own |= {
            each.key: np.broadcast_to(
                each.change.constant, (*values.shape[:2], len(each.change.constant))
            )
            for each in graph
            if each.change is not None
            and each.change.constant is not None
            and each.key in node.sees
        }
        assert isinstance(node.change, Change)
        history = data.history_at(node.block, rows)
        for copy, each in enumerate(values if rows.any() else ()):
            for (block, _), earlier in own.items():
                for variable, column in zip(
                    data.blocks[block].variables, earlier[copy, rows].T, strict=True
                ):
                    history[variable.name] = variable.to_labels(column)
            each[rows] = node.change.move(each[None, rows], history)[0]


def fixed_arrays(data: LongitudinalData, graph: Graph) -> FeatureArrays:
    return {
        node.key: data.blocks[node.block].features(node.change.constant[None, None, None])
        for node in graph
        if node.change is not None and node.change.constant is not None
    }


def _within_windows(stage: Stage, after: Step) -> Stage:
    """A regression on draws from a window knows nothing beyond it, where no row has weight."""
    next_arrays = dict(stage.next_arrays)
    for node in after.drawn:
        if isinstance(node.change, Hold) and node.key in next_arrays:
            next_arrays[node.key] = node.change.clipped(next_arrays[node.key])
    return replace(stage, next_arrays=next_arrays)
