"""Lay out each step of a mean: the rows that it regresses on, and where the next is evaluated.

A step's own nodes, and those that it sees, take the observed values. Any other node that later
steps depend on is drawn from its fitted law. That law need not be right: the draws only say where
the regression must be learned, and the weights make up the difference.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._study.blocks import INTERVAL
from .._study.course import Course
from .._study.follow_up import EVENT
from .._typing import Array
from ..interventions._joint import Change
from .changes import Changed, changed
from .draws import draw, n_listed
from .factors import Factors, as_past
from .graph import Graph, Key, Node, Step
from .holds import Hold
from .scenes import FeatureLayout, Scene, observed


@dataclass(frozen=True)
class Stage:
    """A step, in the rows of one repeat. Its target is gain + the sum of onward weights times Q."""

    features: FeatureLayout
    sees: tuple[Key, ...]
    block: int
    role: str
    seen: Array  # (rows,)
    source: Scene
    copies: Array  # (copies, rows) their chances
    onward: Scene
    weights: Array  # (atoms, 1, rows) of the onward scene; 0 where a row's course ends
    tells: Array  # (rows,) whether a row's outcome is told here
    gain: Array  # (rows,) the outcome there
    guide: Array  # (rows,) the product of the density ratios so far, over the chance of staying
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
class Stager:
    """It keeps what the means of one repeat share."""

    factors: Factors
    cap: float
    most_listed: int  # copies
    n_draws: int  # where they cannot be listed
    _changes: dict[tuple[int, Change | Hold], Changed] = field(default_factory=dict)
    _staying: dict[int, Array] = field(default_factory=dict)

    @property
    def course(self) -> Course:
        return self.factors.course

    def changed(self, block: int, change: Change | Hold) -> Changed:
        if (block, change) not in self._changes:
            self._changes[block, change] = changed(self.factors, block, change, self.cap)
        return self._changes[block, change]

    def stages(self, graph: Graph, steps: list[Step]) -> list[Stage]:
        fixed = fixed_scene(self.course, graph)
        drawn: dict[Graph, _Draws] = {(): _Draws({}, np.ones((1, len(self.course))))}
        stages: list[Stage] = []
        for step, before, after in zip(steps, [None, *steps], [*steps[1:], None], strict=False):
            for j, node in enumerate(step.drawn):
                if step.drawn[: j + 1] not in drawn:
                    drawn[step.drawn[: j + 1]] = self._extended(drawn[step.drawn[:j]], node, graph)
            stage = self._stage(graph, step, before, drawn[step.drawn], fixed)
            stages.append(stage if after is None else _within_windows(stage, after))
        return stages

    def _scene(self, keys: tuple[Key, ...], draws: _Draws) -> Scene:
        blocks, real = self.course.blocks, (key for key in keys if key not in draws.values)
        return observed(self.course, real) | {
            key: blocks[key[0]].features(each)[None] for key, each in draws.values.items()
        }

    def _stage(
        self, graph: Graph, step: Step, before: Step | None, draws: _Draws, fixed: Scene
    ) -> Stage:
        course, last = self.course, step.nodes[-1]
        block, values = course.blocks[last.block], course.values[last.block]
        source = self._scene(step.features, draws)
        onward = source | observed(course, (node.key for node in step.nodes)) | fixed
        weights, gain = np.ones((1, 1, len(course))), np.zeros(len(course))
        if block.role == INTERVAL:
            weights, gain = weights * (values[:, 0] == 0), 1.0 * (values[:, 0] == EVENT)
        elif block.ends:
            gain = values[:, 0]
        elif last.change is not None:
            law = self.changed(last.block, last.change)
            onward[last.key], weights = block.features(law.values)[:, None], law.weights[:, None]
        repeats = (
            before is not None
            and before.drawn == step.drawn
            and before.nodes[-1].change is None
            and set(step.sees) - set(before.sees) <= {node.key for node in before.nodes}
            and set(before.sees) <= set(step.sees)
            and not any(
                course.leaves(j).any() for j in range(before.nodes[-1].block + 1, step.block + 1)
            )
        )
        return Stage(
            FeatureLayout.of(course, step.features, step.block),
            step.sees,
            step.block,
            course.blocks[step.block].role,
            course.seen(last.block),
            source,
            draws.chances,
            onward,
            weights,
            course.ended & (course.depth == last.block + 1) & block.ends,
            gain,
            self._guide(graph, step),
            repeats,
            self._inside(graph, step),
        )

    def _inside(self, graph: Graph, step: Step) -> Array:
        inside = np.ones(len(self.course), bool)
        for node in graph:
            if node.key in step.sees and isinstance(node.change, Hold) and not node.is_fixed:
                inside &= node.change.near(self.course.values[node.block])
        return inside

    def _guide(self, graph: Graph, step: Step) -> Array:
        guide = np.ones(len(self.course))
        for node in graph:
            if node.change is not None and node.key in step.sees:
                guide = np.minimum(guide * self.changed(node.block, node.change).ratio, 1e100)
        for block in range(step.block + 1):
            if block not in self._staying:
                self._staying[block] = self.factors.staying(block)
            guide /= self._staying[block]
        return guide

    def _extended(self, draws: _Draws, node: Node, graph: Graph) -> _Draws:
        n_copies, n_levels = len(draws.chances), n_listed(self.course.blocks[node.block].variables)
        if not (lists := 0 < n_copies * n_levels <= self.most_listed):
            times = max(self.n_draws // n_copies, 1)
            draws = draws.repeated(times)
            draws = _Draws(draws.values, draws.chances / times)
        past = as_past(self._scene(node.sees, draws) | fixed_scene(self.course, graph), node.sees)
        values, chances = draw(
            self.factors, node.key, node.change, past, len(draws.chances), lists=lists
        )
        draws = draws.repeated(len(chances) // len(draws.chances))
        if node.change is not None and node.change.moves:
            self._move(values, node, draws, graph)
        return _Draws(draws.values | {node.key: values}, draws.chances * chances)

    def _move(self, values: Array, node: Node, draws: _Draws, graph: Graph) -> None:
        """In place. A rule reads the exposures of its own path."""
        course, rows = self.course, self.course.reaches(node.block)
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
        history = course.history_at(node.block, rows)
        for copy, each in enumerate(values if rows.any() else ()):
            for (block, _), earlier in own.items():
                for variable, column in zip(
                    course.blocks[block].variables, earlier[copy, rows].T, strict=True
                ):
                    history[variable.name] = variable.to_labels(column)
            each[rows] = node.change.move(each[None, rows], history)[0]


def fixed_scene(course: Course, graph: Graph) -> Scene:
    return {
        node.key: course.blocks[node.block].features(node.change.constant[None, None, None])
        for node in graph
        if node.change is not None and node.change.constant is not None
    }


def _within_windows(stage: Stage, after: Step) -> Stage:
    """A regression on draws from a window knows nothing beyond it, where no row has weight."""
    onward = dict(stage.onward)
    for node in after.drawn:
        if isinstance(node.change, Hold) and node.key in onward:
            onward[node.key] = node.change.clipped(onward[node.key])
    return replace(stage, onward=onward)
