"""Fit the factors, the models of single blocks given their past, which all the means share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._crossfit.folds import Fold, Specification, pilot_rows, run_folds, training_rows
from .._data.longitudinal import LongitudinalData
from .._data.roles import EXPOSURE, INTERMEDIATE, INTERVAL, OUTCOME
from .._runtime.workers import Runner, Task
from .._typing import Array
from ..learners._preset import is_flexible
from .models import (
    FeatureArrays,
    TrainingSet,
    fit_block_law,
    fit_classes,
    fit_final_outcome,
    past_of,
)

Name: TypeAlias = tuple[str, int]  # a nuisance, and its block
# A job is a function of a training set and a pilot's model, and each repeat's other arguments.
Job: TypeAlias = tuple[Callable[..., Any], list[tuple[Any, ...]]]
_LAWS = {EXPOSURE: "exposure", INTERMEDIATE: "intermediate"}  # any other is "mediator"


@dataclass(frozen=True)
class Factors:
    """One repeat's fitted factors, with the rows that each fold's models are to predict."""

    data: LongitudinalData
    folds: Array  # (rows,) the fold that predicts each row
    models: dict[Any, list[Any]]  # by name, and then by fold
    seed: int
    probability_floor: float  # of staying

    def out_of_fold(
        self, name: Any, usable: Array, function: Callable[[Any, Array], Array]
    ) -> Array:
        """Apply each fold's model to its `usable` rows, and join the results as (..., rows).

        `function` takes a model and the positions of some rows. Rows that are not usable are filled
        with the result of one that is.
        """
        places = [np.flatnonzero(usable & (self.folds == k)) for k in range(len(self.models[name]))]
        # New rows may have none that is usable, and the result must still have its shape.
        places[0] = places[0] if usable.any() else np.zeros(1, int)
        parts = [
            (function(model, rows), rows)
            for model, rows in zip(self.models[name], places, strict=True)
            if len(rows)
        ]
        whole = np.repeat(parts[0][0][..., :1], len(self.data), axis=-1)
        for part, rows in parts:
            whole[..., rows] = part
        return whole

    def predicted(self, name: Any, usable: Array, arrays: FeatureArrays | None = None) -> Array:
        """A model's out-of-fold predictions at `arrays`, or else at its block's observed past."""
        features = past_of(self.data, name[1])[1] if arrays is None else arrays
        return self.out_of_fold(name, usable, lambda model, rows: model.predict(features, rows))

    def staying(self, block: int) -> Array:
        """The chance of not dropping out just before a block, (rows,)."""
        if (name := _leaving_name(self.data, block)) not in self.models:
            return np.ones(len(self.data))
        chances = self.predicted(name, self.data.reaches(block))[1, 0, 0]
        return np.maximum(chances, self.probability_floor)


def fit_factors(
    data: LongitudinalData, specification: Specification, run: Runner
) -> dict[Name, list[list[Any]]]:
    """Fit the outcome or its hazards, the chances of staying, and the laws of the blocks.

    Each factor's models are returned under its name, by repeat and then by fold.
    """
    jobs: dict[Name, tuple[Any, ...]] = {}
    for j, (block, values) in enumerate(zip(data.blocks, data.values, strict=True)):
        past, seen = past_of(data, j), data.seen(j)
        if block.role == OUTCOME:
            jobs["outcome", j] = fit_final_outcome, *past, seen, values[:, 0]
        elif block.role == INTERVAL:
            jobs["outcome", j] = fit_classes, "outcome", *past, seen, values.T, 3
        elif block.variables:
            name = law_name(data, j)
            jobs[name] = fit_block_law, name[0], *past, seen, block.variables, values
        if data.leaves(j).any():
            name = _leaving_name(data, j)
            jobs[name] = fit_classes, name[0], *past, data.reaches(j), 1 * seen[None], 2
    repeated = {
        name: (fit, [tuple(rest)] * len(specification.folds)) for name, (fit, *rest) in jobs.items()
    }
    labels = {name: nuisance_label(data, name) for name in jobs}
    return run_jobs(repeated, labels, specification, run)


def run_jobs(
    jobs: dict[Any, Job], labels: dict[Any, str], specification: Specification, run: Runner
) -> dict[Any, list[list[Any]]]:
    """Run every job on every fold, and give each job's models by repeat and then by fold.

    `labels` name the jobs in messages. A pilot is a first fit, whose tuning the folds reuse.
    """
    sample, learners = specification.sample, specification.learners

    def fold_on(label: str, rows: Array, most: int, *place: int) -> Fold:
        rng = np.random.default_rng([specification.seed, *place])
        chosen = np.sort(rng.permutation(rows)[:most])
        return Fold(label, chosen, int(rng.integers(2**31 - 1)), *place[:2])  # type: ignore[arg-type]

    def tasks_of(fold: Fold, piloted: dict[Any, Any] | None) -> dict[Any, Task]:
        training = TrainingSet(
            fold, learners, sample.schema.outcome, sample.weights, sample.clusters
        )
        return {
            name: Task(
                f"the nuisance {labels[name]!r}, {fold.label}",
                function,
                (training, None if piloted is None else piloted[name], *arguments[fold.repeat]),
            )
            for name, (function, arguments) in jobs.items()
        }

    most = training_rows(sample, learners)
    folds = [
        fold_on(
            f"fold {number + 1} of {len(specification.folds[repeat])}", train, most, repeat, number
        )
        for repeat, number, train in specification.splits()
    ]
    # With few rows, the first fold is its own pilot.
    pilot, few = folds[0], pilot_rows(sample)
    if len(pilot.rows) > few and any(map(is_flexible, learners.presets)):
        pilot = fold_on("in weighing its learners", pilot.rows, few)
    fitted = run_folds(tasks_of, folds, run, pilot)
    return {name: specification.by_repeat([models[name] for models in fitted]) for name in jobs}


def law_name(data: LongitudinalData, block: int) -> Name:
    """The name of the factor that is a block's law."""
    return _LAWS.get(data.blocks[block].role, "mediator"), block


def _leaving_name(data: LongitudinalData, block: int) -> Name:
    """The name of the factor that is the chance of not dropping out just before a block."""
    return "missingness" if data.sample.schema.horizon is None else "censoring", block


def nuisance_label(data: LongitudinalData, name: Name) -> str:
    """A nuisance's name as the user sees it, in tables and messages."""
    nuisance, block = name[0], data.blocks[name[1]]
    if nuisance in {"missingness", "censoring", "pseudo_outcome"}:
        return f"{nuisance} before {block.label}"
    if block.ends:
        return nuisance + f" by {block.label}" * (block.role == INTERVAL)
    return f"{nuisance} {block.label}"
