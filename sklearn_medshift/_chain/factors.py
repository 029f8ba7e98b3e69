"""The laws of single blocks given their past, which every mean and every delta share."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._nuisance.sizes import pilot_rows, training_rows
from .._nuisance.training import Specification
from .._runtime.workers import Runner, Task
from .._study.blocks import EXPOSURE, INTERMEDIATE, INTERVAL, OUTCOME
from .._study.course import Course
from .._typing import Array
from ..learners._preset import is_flexible
from .graph import Key
from .models import Fold, fit_block_law, fit_classes, fit_outcome
from .scenes import FeatureLayout, Scene, observed

Name: TypeAlias = tuple[str, int]  # a nuisance, and its block
# What to call on a fold and a pilot, and then each repeat's other arguments.
Job: TypeAlias = tuple[Callable[..., Any], list[tuple[Any, ...]]]

LAWS = {EXPOSURE: "exposure", INTERMEDIATE: "intermediate"}  # any other is "mediator"


@dataclass(frozen=True, kw_only=True)
class Design(Specification):
    course: Course

    def _fold(self, label: str, number: int, rows: Array, most: int, *entropy: int) -> Fold:
        sample, rng = self.sample, np.random.default_rng([self.seed, *entropy])
        chosen = np.zeros(len(sample), bool)
        chosen[rng.permutation(rows)[:most]] = True
        seed = int(rng.integers(2**31 - 1))
        return Fold(
            label,
            number,
            chosen,
            seed,
            sample.schema,
            sample.weights,
            sample.clusters,
            self.learners,
        )

    def run(
        self, jobs: dict[Any, Job], labels: dict[Any, str], run: Runner
    ) -> dict[Any, list[list[Any]]]:
        """Each job's results, by repeat and fold. A pilot finds the presets' weights for all."""
        sample, most = self.sample, training_rows(self.sample, self.learners)
        folds = [
            (j, self._fold(f"fold {k + 1} of {len(splits)}", k, train, most, j, k))
            for j, splits in enumerate(self.folds)
            for k, (train, _) in enumerate(splits)
        ]
        first, few = folds[0][1], pilot_rows(sample)
        # With few rows, the first fold is its own pilot.
        if apart := first.rows.sum() > few and any(map(is_flexible, self.learners.presets)):
            first = self._fold("in weighing its learners", 0, np.flatnonzero(first.rows), few)

        def task(name: Any, repeat: int, fold: Fold, pilot: Any) -> Task:
            function, arguments = jobs[name]
            return Task(
                f"the nuisance {labels[name]!r}, {fold.label}",
                function,
                (fold, pilot, *arguments[repeat]),
            )

        pilots = dict(zip(jobs, run([task(name, 0, first, None) for name in jobs]), strict=True))
        rest = folds if apart else folds[1:]
        done = iter(run([task(name, *each, pilots[name]) for name in jobs for each in rest]))
        results = {}
        for name in jobs:
            own = iter([pilots[name]] * (not apart) + [next(done) for _ in rest])
            results[name] = [[next(own) for _ in splits] for splits in self.folds]
        return results


def past_of(course: Course, block: int) -> tuple[FeatureLayout, Scene]:
    keys = tuple((j, 0) for j in course.before(block))
    return FeatureLayout.of(course, keys, block), observed(course, keys)


def law_name(course: Course, block: int) -> Name:
    return LAWS.get(course.blocks[block].role, "mediator"), block


def leaving_name(course: Course, block: int) -> Name:
    return "missingness" if course.sample.schema.horizon is None else "censoring", block


def describe(course: Course, name: Name) -> str:
    nuisance, block = name[0], course.blocks[name[1]]
    if nuisance in {"missingness", "censoring", "pseudo_outcome"}:
        return f"{nuisance} before {block.label}"
    if block.ends:
        return nuisance + f" by {block.label}" * (block.role == INTERVAL)
    return f"{nuisance} {block.label}"


def fit_factors(
    design: Design, modelled: Collection[int], run: Runner
) -> dict[Name, list[list[Any]]]:
    """The outcome or its hazards, the chances of staying, and the laws of the `modelled` blocks."""
    course = design.course
    jobs: dict[Name, tuple[Any, ...]] = {}
    for j, (block, values) in enumerate(zip(course.blocks, course.values, strict=True)):
        past, seen = past_of(course, j), course.seen(j)
        if block.role == OUTCOME:
            jobs["outcome", j] = fit_outcome, *past, seen, values[:, 0]
        elif block.role == INTERVAL:
            jobs["outcome", j] = fit_classes, "outcome", *past, seen, values.T, 3
        elif j in modelled:
            name = law_name(course, j)
            jobs[name] = fit_block_law, name[0], *past, seen, block.variables, values
        if course.leaves(j).any():
            name = leaving_name(course, j)
            jobs[name] = fit_classes, name[0], *past, course.reaches(j), 1 * seen[None], 2
    repeated = {
        name: (fit, [tuple(rest)] * len(design.folds)) for name, (fit, *rest) in jobs.items()
    }
    return design.run(repeated, {name: describe(course, name) for name in jobs}, run)


@dataclass(frozen=True)
class Factors:
    """One repeat's models, and the rows that each fold's are to predict."""

    course: Course
    folds: Array  # (rows,)
    models: dict[Any, list[Any]]  # by name, and then by fold
    seed: int
    least_chance: float  # of staying

    def out_of_fold(
        self, name: Any, usable: Array, function: Callable[[Any, Array], Array]
    ) -> Array:
        """`function` takes a model and some rows to (..., rows). Other rows get a copy of one."""
        places = [np.flatnonzero(usable & (self.folds == k)) for k in range(len(self.models[name]))]
        # New rows may have none that is usable, and the result must still have its shape.
        places[0] = places[0] if usable.any() else np.zeros(1, int)
        parts = [
            (function(model, rows), rows)
            for model, rows in zip(self.models[name], places, strict=True)
            if len(rows)
        ]
        whole = np.repeat(parts[0][0][..., :1], len(self.course), axis=-1)
        for part, rows in parts:
            whole[..., rows] = part
        return whole

    def predicted(self, name: Any, usable: Array, scene: Scene | None = None) -> Array:
        """At the observed past of the name's block, unless there is a `scene`."""
        given = past_of(self.course, name[1])[1] if scene is None else scene
        return self.out_of_fold(name, usable, lambda model, rows: model.predict(given, rows))

    def staying(self, block: int) -> Array:
        """The chance of not dropping out just before a block, (rows,)."""
        if (name := leaving_name(self.course, block)) not in self.models:
            return np.ones(len(self.course))
        chances = self.predicted(name, self.course.reaches(block))[1, 0, 0]
        return np.maximum(chances, self.least_chance)


def as_past(scene: Scene, sees: tuple[Key, ...]) -> Scene:
    """The copies that a node sees, under the keys of the data that its models were fitted on."""
    return {(block, 0): scene[block, copy] for block, copy in sees}
