"""Cross-fitting: every nuisance, on every fold of every repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._study.sample import Sample
from .._typing import Array
from ..learners._splits import Split
from .choice import NUISANCES, Learners
from .design import imputation_values, prepare
from .families import Family
from .fold import FoldModel
from .laws import N_DRAWS, joint_levels
from .mediators import fit_mediators, mediator_levels
from .models import (
    DirectModels,
    choose_families,
    fit_exposure,
    fit_intermediate,
    fit_missingness,
    fit_outcome,
)
from .nested import Nesting, fit_nested
from .policy_ratio import fit_policy_ratio
from .scored import Scoring, Tables
from .workers import Runner, Task, progress_bar

MOST_TABLE_CELLS = 1_000_000_000
_CONTINUOUS_SLOTS = 26
_STEPS_PER_FOLD = 10


@dataclass(frozen=True)
class Recipe:
    """Everything on which the fitted nuisances depend. Delta is not among it."""

    sample: Sample
    learners: Learners
    folds: list[list[Split]]  # by repeat
    seed: int
    across: Nesting


@dataclass(frozen=True)
class Repeat:
    scoring: Scoring
    tables: Tables


@dataclass(frozen=True)
class _Fold:
    label: str
    train: Array
    seed: int
    imputation: Array

    def task(self, name: str, fit: Callable[..., Any], recipe: Recipe, *rest: Any) -> Task:
        arguments = fit, recipe.sample, self, recipe.learners, *rest
        parameter = f" ({name}_learner)" if name in NUISANCES else ""
        return Task(f"the {name} nuisance{parameter}, {self.label}", _fit_on_fold, arguments)


def _fit_on_fold(
    fit: Callable[..., Any], sample: Sample, fold: _Fold, learners: Learners, *rest: Any
) -> Any:
    return fit(prepare(sample, fold.train, fold.imputation), learners, fold.seed, *rest)


def _folds(recipe: Recipe) -> list[_Fold]:
    folds = []
    for repeat, splits in enumerate(recipe.folds):
        for number, (train, _) in enumerate(splits):
            label = f"fold {number + 1} of {len(splits)}"
            label += f" in repeat {repeat + 1}" if len(recipe.folds) > 1 else ""
            seed = int(np.random.default_rng([recipe.seed, repeat, number]).integers(2**31 - 1))
            folds.append(_Fold(label, train, seed, imputation_values(recipe.sample.take(train))))
    return folds


def check_size(sample: Sample, n_repeats: int) -> None:
    schema = sample.schema
    n_slots = schema.exposure.n_levels or _CONTINUOUS_SLOTS
    n_atoms = joint_levels(schema.intermediate) or N_DRAWS
    cells = 4 * n_slots * n_atoms * len(sample) * n_repeats
    if cells > MOST_TABLE_CELLS:
        raise ValueError(
            f"The predictions for {len(sample):,} rows, {n_slots} values of "
            f"{schema.exposure.name!r}, {n_atoms} of the intermediate confounders and n_repeats="
            f"{n_repeats} would take {8 * cells / 1e9:.0f} GB; the limit is "
            f"{8 * MOST_TABLE_CELLS / 1e9:.0f} GB. Use fewer repeats, levels or rows."
        )


def cross_fit(recipe: Recipe, n_jobs: int | None, verbose: int) -> list[Repeat]:
    folds, levels = _folds(recipe), mediator_levels(recipe.sample, recipe.learners)
    with progress_bar((_STEPS_PER_FOLD - (levels is not None)) * len(folds), verbose) as bar:
        run = Runner(n_jobs, bar)

        def stage(by_fold: list[dict[str, Task]]) -> list[dict[str, Any]]:
            """Tasks go out nuisance by nuisance, so that the slow ones start first."""
            results = list(run([tasks[name] for name in by_fold[0] for tasks in by_fold]))
            step = len(by_fold)
            return [dict(zip(by_fold[0], results[j::step], strict=True)) for j in range(step)]

        families = list(run([fold.task("density", choose_families, recipe) for fold in folds]))
        first = stage(
            [_direct_tasks(recipe, *each, levels) for each in zip(folds, families, strict=True)]
        )
        direct = [DirectModels(**fitted) for fitted in first]
        nested = stage([_nested_tasks(recipe, *each) for each in zip(folds, direct, strict=True)])
        models = (
            FoldModel(fold.seed, fold.imputation, fitted, **regressions)
            for fold, fitted, regressions in zip(folds, direct, nested, strict=True)
        )
        scorings = [
            Scoring(recipe.sample, [(next(models), test) for _, test in splits])
            for splits in recipe.folds
        ]
        return [Repeat(scoring, scoring.tables(run)) for scoring in scorings]


def _direct_tasks(
    recipe: Recipe, fold: _Fold, families: list[Family], levels: Array | None
) -> dict[str, Task]:
    tasks = {"outcome": fold.task("outcome", fit_outcome, recipe)}
    for role, fit in ("exposure", fit_exposure), ("intermediate", fit_intermediate):
        for name in (role, f"{role}_given_mediators") if levels is None else (role,):
            tasks[name] = fold.task(name, fit, recipe, name, families)
    if levels is not None:
        tasks["mediators"] = fold.task("mediators", fit_mediators, recipe, levels)
    return tasks | {"missingness": fold.task("missingness", fit_missingness, recipe)}


def _nested_tasks(recipe: Recipe, fold: _Fold, direct: DirectModels) -> dict[str, Task]:
    return {
        name: fold.task("pseudo_outcome", fit_nested, recipe, direct, nesting)
        for name, nesting in (("across", recipe.across), ("within", Nesting()))
    }


def with_policy_ratio(
    repeats: list[Repeat], recipe: Recipe, moved: Array, n_jobs: int | None
) -> list[Repeat]:
    """Add the one nuisance that depends on delta. `moved` is each row's new exposure."""
    tasks = [
        fold.task("policy_ratio", fit_policy_ratio, recipe, moved[fold.train])
        for fold in _folds(recipe)
    ]
    fitted = iter(list(Runner(n_jobs)(tasks)))
    updated = []
    for repeat in repeats:
        parts = [(replace(m, policy_ratio=next(fitted)), rows) for m, rows in repeat.scoring.parts]
        updated.append(replace(repeat, scoring=replace(repeat.scoring, parts=parts)))
    return updated
