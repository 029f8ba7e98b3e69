"""Cross-fitting: every nuisance, on every fold of every repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._runtime.cache import cached
from .._runtime.workers import Runner, Task, progress_bar
from .._study.sample import Sample
from .._typing import Array
from ..learners._splits import Split
from .choice import NUISANCES, Learners
from .fold import FoldModel
from .models.direct import (
    DirectModels,
    choose_families,
    fit_exposure,
    fit_intermediate,
    fit_missingness,
    fit_outcome,
)
from .models.families import Family
from .models.features import imputation_values, prepare
from .models.laws import N_DRAWS, joint_levels
from .models.mediators import fit_mediators, mediator_levels
from .models.nested import Nesting, fit_nested
from .models.policy_ratio import fit_policy_ratio
from .out_of_fold import CrossFit

MOST_TABLE_CELLS = 1_000_000_000
_CONTINUOUS_ATOMS = 26
_OTHER_STEPS = 4  # of a fold: the families, the two nested regressions and the predictions


@dataclass(frozen=True)
class Specification:
    """Everything on which the fitted nuisances depend. Delta is not among it."""

    sample: Sample
    learners: Learners
    folds: list[list[Split]]  # by repeat
    seed: int
    across: Nesting


@dataclass(frozen=True)
class _Fold:
    label: str
    train: Array
    seed: int
    imputation: Array

    def task(
        self, name: str, fit: Callable[..., Any], specification: Specification, *rest: Any
    ) -> Task:
        arguments = fit, specification.sample, self, specification.learners, *rest
        parameter = f" ({name}_learner)" if name in NUISANCES else ""
        return Task(f"the {name} nuisance{parameter}, {self.label}", _fit_on_fold, arguments)


def _fit_on_fold(
    fit: Callable[..., Any], sample: Sample, fold: _Fold, learners: Learners, *rest: Any
) -> Any:
    return fit(prepare(sample, fold.train, fold.imputation), learners, fold.seed, *rest)


def _folds(specification: Specification) -> list[_Fold]:
    folds = []
    for repeat, splits in enumerate(specification.folds):
        for number, (train, _) in enumerate(splits):
            label = f"fold {number + 1} of {len(splits)}"
            label += f" in repeat {repeat + 1}" if len(specification.folds) > 1 else ""
            seed = int(
                np.random.default_rng([specification.seed, repeat, number]).integers(2**31 - 1)
            )
            folds.append(
                _Fold(label, train, seed, imputation_values(specification.sample.take(train)))
            )
    return folds


def check_size(sample: Sample, n_repeats: int) -> None:
    schema = sample.schema
    n_exposures = schema.exposure.n_levels or _CONTINUOUS_ATOMS
    n_atoms = joint_levels(schema.intermediate) or N_DRAWS
    cells = 4 * n_exposures * n_atoms * len(sample) * n_repeats
    if cells > MOST_TABLE_CELLS:
        raise ValueError(
            f"The predictions for {len(sample):,} rows, {n_exposures} values of "
            f"{schema.exposure.name!r}, {n_atoms} of the intermediate confounders and n_repeats="
            f"{n_repeats} would take {8 * cells / 1e9:.0f} GB; the limit is "
            f"{8 * MOST_TABLE_CELLS / 1e9:.0f} GB. Use fewer repeats, levels or rows."
        )


def cross_fit(
    specification: Specification, memory: Any, n_jobs: int | None, verbose: int
) -> list[CrossFit]:
    """One for each repeat. With `memory`, a search over delta fits them once."""
    return cached(
        partial(_cross_fit, specification, n_jobs, verbose),
        specification,
        specification.learners,
        memory,
    )


def _cross_fit(specification: Specification, n_jobs: int | None, verbose: int) -> list[CrossFit]:
    folds, levels = (
        _folds(specification),
        mediator_levels(specification.sample, specification.learners),
    )
    n_steps = _OTHER_STEPS + len(_direct_tasks(specification, folds[0], [], levels))
    with progress_bar(n_steps * len(folds), verbose) as bar:
        run = Runner(n_jobs, bar)

        def stage(by_fold: list[dict[str, Task]]) -> list[dict[str, Any]]:
            """Tasks go out nuisance by nuisance, so that the slow ones start first."""
            results = list(run([tasks[name] for name in by_fold[0] for tasks in by_fold]))
            step = len(by_fold)
            return [dict(zip(by_fold[0], results[j::step], strict=True)) for j in range(step)]

        families = list(
            run([fold.task("density", choose_families, specification) for fold in folds])
        )
        first = stage(
            [
                _direct_tasks(specification, *each, levels)
                for each in zip(folds, families, strict=True)
            ]
        )
        direct = [DirectModels(**fitted) for fitted in first]
        nested = stage(
            [_nested_tasks(specification, *each) for each in zip(folds, direct, strict=True)]
        )
        models = (
            FoldModel(fold.seed, fold.imputation, fitted, **regressions)
            for fold, fitted, regressions in zip(folds, direct, nested, strict=True)
        )
        repeats = [
            CrossFit(
                specification.sample, [next(models) for _ in splits], [test for _, test in splits]
            )
            for splits in specification.folds
        ]
        for repeat in repeats:
            repeat.predictions = repeat.predict(run)
        return repeats


def _direct_tasks(
    specification: Specification, fold: _Fold, families: list[Family], levels: Array | None
) -> dict[str, Task]:
    tasks = {"outcome": fold.task("outcome", fit_outcome, specification)}
    for role, fit in ("exposure", fit_exposure), ("intermediate", fit_intermediate):
        for name in (role, f"{role}_given_mediators") if levels is None else (role,):
            tasks[name] = fold.task(name, fit, specification, name, families)
    if levels is not None:
        tasks["mediators"] = fold.task("mediators", fit_mediators, specification, levels)
    if not specification.sample.seen.all():
        tasks["missingness"] = fold.task("missingness", fit_missingness, specification)
    return tasks


def _nested_tasks(
    specification: Specification, fold: _Fold, direct: DirectModels
) -> dict[str, Task]:
    return {
        name: fold.task("pseudo_outcome", fit_nested, specification, direct, nesting)
        for name, nesting in (("across", specification.across), ("within", Nesting()))
    }


def with_policy_ratio(
    repeats: list[CrossFit], specification: Specification, moved: Array, n_jobs: int | None
) -> list[CrossFit]:
    """Add the one nuisance that depends on delta. `moved` is each row's new exposure."""
    tasks = [
        fold.task("policy_ratio", fit_policy_ratio, specification, moved[fold.train])
        for fold in _folds(specification)
    ]
    fitted = iter(list(Runner(n_jobs)(tasks)))
    return [
        repeat.with_models([replace(model, policy_ratio=next(fitted)) for model in repeat.models])
        for repeat in repeats
    ]
