"""What the nuisances are fitted on: the whole study, and each fold's part of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._runtime.workers import Runner, Task
from .._study.sample import Sample
from .._typing import Array
from ..learners._splits import Split
from .choice import NUISANCES, Learners
from .fold import learners_of
from .models.nested import Nesting
from .preparation import Preparation
from .sizes import pilot_rows, training_rows

_ROWS_FOR_THREADS = 10_000


@dataclass(frozen=True)
class Specification:
    """Everything on which the fitted nuisances depend. Delta is not among it."""

    sample: Sample
    learners: Learners
    folds: list[list[Split]]  # by repeat
    seed: int
    across: Nesting | None = None  # on the grid

    def fold_of_rows(self, repeat: int = 0) -> Array:
        folds = np.empty(len(self.sample), np.min_scalar_type(len(self.folds[0])))
        for number, (_, rows) in enumerate(self.folds[repeat]):
            folds[rows] = number
        return folds

    def runner(self, n_jobs: int | None, progress: Any = None) -> Runner:
        """Threads start at once and share the data, but on short arrays they mostly wait."""
        threads = len(self.sample) >= _ROWS_FOR_THREADS and self.learners.suit_threads
        return Runner(n_jobs, "threads" if threads else None, progress)

    def tuned(self, models: dict[str, Any]) -> "Specification":
        """With the presets' weights of these fitted nuisances."""
        found = {
            name: [getattr(learner, "tuning_", None) for learner in learners_of(model)]
            for name, model in models.items()
        }
        return replace(self, learners=replace(self.learners, tunings=self.learners.tunings | found))


@dataclass(frozen=True)
class Training:
    """The rows on which one fold's nuisances are fitted."""

    label: str
    rows: Array
    seed: int
    preparation: Preparation | None = None
    chances: Array | None = None  # (rows,) of being complete, where others have gaps

    def task(self, name: str, fit: Callable[..., Any], wanted: Specification, *rest: Any) -> Task:
        arguments = fit, wanted.sample, self, wanted.learners, *rest
        parameter = f" ({name}_learner)" if name in NUISANCES else ""
        return Task(f"the {name} nuisance{parameter}, {self.label}", _fit_on, arguments)

    def complete(self, complete: Array) -> "Training":
        """Its complete rows, by their positions among all of those."""
        return replace(self, rows=(np.cumsum(complete) - 1)[self.rows[complete[self.rows]]])


def _fit_on(
    fit: Callable[..., Any], sample: Sample, training: Training, learners: Learners, *rest: Any
) -> Any:
    assert training.preparation is not None
    sample = training.preparation.apply(sample, training.rows)
    if training.chances is not None:
        sample = sample.standing_for_all(training.chances)
    return fit(sample, learners, training.seed, *rest)


def trainings_of(wanted: Specification) -> list[Training]:
    """The pilot's, and then each fold's of each repeat."""
    most = training_rows(wanted.sample, wanted.learners)

    def training(repeat: int, number: int) -> Training:
        splits = wanted.folds[repeat]
        label, train = f"fold {number + 1} of {len(splits)}", splits[number][0]
        label += f" in repeat {repeat + 1}" if len(wanted.folds) > 1 else ""
        seed = int(np.random.default_rng([wanted.seed, repeat, number]).integers(2**31 - 1))
        if len(train) > most:
            train = np.sort(np.random.default_rng(seed).permutation(train)[:most])
        return Training(label, train, seed)

    folds = [training(j, k) for j, splits in enumerate(wanted.folds) for k in range(len(splits))]
    return [_pilot(wanted.sample), *folds]


def _pilot(sample: Sample) -> Training:
    """The rows on which the presets' weights and the densities' families are chosen.

    They do not depend on the seed, whose noise no number of repeats would then average out.
    """
    order = np.random.default_rng(0).permutation(len(sample))
    chosen = np.arange(len(order)) < pilot_rows(sample)
    chosen[(sample.seen & sample.complete)[order].argmax()] = True
    return Training("in weighing its learners", np.sort(order[chosen]), 0)
