"""Cross-fitting: every nuisance, on every fold of every repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._runtime.cache import cached
from .._runtime.workers import Runner, Task, progress_bar
from .._study.recast import recast
from .._study.sample import Sample
from .._typing import Array
from ..learners._splits import Split
from .block import BlockModel, RecastOutcome
from .choice import NUISANCES, Learners, is_flexible
from .fold import FoldModel, learners_of
from .models.direct import (
    DirectModels,
    choose_family_of,
    fit_exposure,
    fit_intermediate,
    fit_missingness,
    fit_outcome,
    outcome_kind,
)
from .models.families import Family
from .models.laws import law_kind
from .models.mediators import fit_mediators, mediator_levels
from .models.nested import Nesting, fit_nested
from .models.policy_ratio import fit_classified_ratio
from .models.riesz import fit_riesz_ratio
from .out_of_fold import CrossFit
from .preparation import Preparation, learn_preparation
from .sizes import pilot_rows, training_rows

_OTHER_STEPS = 4  # of a fold: its preparation, the two nested regressions and the predictions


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
    preparation: Preparation | None = None

    def task(self, name: str, fit: Callable[..., Any], wanted: Specification, *rest: Any) -> Task:
        arguments = fit, wanted.sample, self, wanted.learners, *rest
        parameter = f" ({name}_learner)" if name in NUISANCES else ""
        return Task(f"the {name} nuisance{parameter}, {self.label}", _fit_on_fold, arguments)


def _fit_on_fold(
    fit: Callable[..., Any], sample: Sample, fold: _Fold, learners: Learners, *rest: Any
) -> Any:
    assert fold.preparation is not None
    return fit(fold.preparation.apply(sample, fold.train), learners, fold.seed, *rest)


def _folds(wanted: Specification) -> list[_Fold]:
    folds, most = [], training_rows(wanted.sample, wanted.learners)
    for repeat, splits in enumerate(wanted.folds):
        for number, (train, _) in enumerate(splits):
            label = f"fold {number + 1} of {len(splits)}"
            label += f" in repeat {repeat + 1}" if len(wanted.folds) > 1 else ""
            seed = int(np.random.default_rng([wanted.seed, repeat, number]).integers(2**31 - 1))
            if len(train) > most:
                train = np.sort(np.random.default_rng(seed).permutation(train)[:most])
            folds.append(_Fold(label, train, seed))
    return folds


def cross_fit(
    wanted: Specification, memory: Any, n_jobs: int | None, verbose: int
) -> list[CrossFit]:
    """One for each repeat. With `memory`, a search over delta fits them once."""
    return cached(partial(_cross_fit, wanted, n_jobs, verbose), wanted, wanted.learners, memory)


def _cross_fit(wanted: Specification, n_jobs: int | None, verbose: int) -> list[CrossFit]:
    folds, levels = _folds(wanted), mediator_levels(wanted.sample, wanted.learners)
    n_steps = _OTHER_STEPS + len(_direct_tasks(wanted, folds[0], [], levels))
    with progress_bar(n_steps * len(folds), verbose) as bar:
        run = Runner(n_jobs, bar)
        pilot, *folds = _prepared(wanted, [_pilot(wanted.sample), *folds], run)
        fitted = _fit_models(wanted, pilot, folds, partial(_direct_tasks, levels=levels), run)
        models = (
            FoldModel(fold.seed, fold.preparation, direct, **regressions)  # type: ignore[arg-type]
            for fold, (direct, regressions) in zip(folds, fitted, strict=True)
        )
        repeats = [
            CrossFit(wanted.sample, [next(models) for _ in splits], [test for _, test in splits])
            for splits in wanted.folds
        ]
        for repeat in repeats:
            run.expect(len(repeat.parts()) - len(repeat.models))
            repeat.predictions = repeat.predict(run)
        return repeats


def _fit_models(
    wanted: Specification,
    pilot: _Fold,
    folds: list[_Fold],
    tasks_of: Callable[[Specification, _Fold, list[Family]], dict[str, Task]],
    run: Runner,
    inherited: list[dict[str, Any]] | None = None,
) -> list[tuple[DirectModels, dict[str, Any]]]:
    """Each fold's first stage, beside what it has `inherited`, and its nested regressions."""
    positions = range(1 + len(wanted.sample.schema.intermediate))
    tasks = [pilot.task("density", choose_family_of, wanted, j) for j in positions]
    families = list(run(tasks, extra=True))
    piloted = tasks_of(wanted, pilot, families)
    piloted = {name: task for name, task in piloted.items() if _is_stacked(wanted, name, families)}
    wanted = _tuned(wanted, _stage([piloted], run, extra=True)[0])
    first = _stage([tasks_of(wanted, fold, families) for fold in folds], run)
    direct = [
        DirectModels(**own, **(inherited[j] if inherited else {})) for j, own in enumerate(first)
    ]

    # These regress the outcome model, so the first fold is their pilot.
    nestings = (
        {"within": Nesting()} if inherited else {"across": wanted.across, "within": Nesting()}
    )
    nested = _stage([_nested_tasks(wanted, folds[0], direct[0], nestings)], run)
    wanted, rest = _tuned(wanted, nested[0]), zip(folds[1:], direct[1:], strict=True)
    nested += _stage([_nested_tasks(wanted, *each, nestings) for each in rest], run)
    return list(zip(direct, nested, strict=True))


def for_block(
    repeats: list[CrossFit], wanted: Specification, block: tuple[int, ...], n_jobs: int | None
) -> list[CrossFit]:
    """The nuisances of the effect through some mediators, on the fit's own folds."""
    models, cast = (
        [model for repeat in repeats for model in repeat.models],
        recast(wanted.sample, block),
    )
    folds = [
        replace(f, preparation=m.preparation) for f, m in zip(_folds(wanted), models, strict=True)
    ]
    pilot = replace(_pilot(wanted.sample), preparation=models[0].preparation)
    # The learners that were named for the intermediate confounders' laws are not for the block's.
    kept = {k: v for k, v in wanted.learners.overrides.items() if not k.startswith("intermediate")}
    learners = replace(wanted.learners, overrides=kept)
    wanted = replace(wanted, sample=cast.apply(wanted.sample), learners=learners)
    inherited = [
        {"outcome": RecastOutcome(m.direct.outcome, cast), "exposure": m.direct.exposure}
        for m in models
    ]
    run = Runner(n_jobs)
    fitted = zip(
        models, _fit_models(wanted, pilot, folds, _block_tasks, run, inherited), strict=True
    )
    blocks = (
        BlockModel(**vars(model), recast=cast, swapped=direct, regression=nested["within"])
        for model, (direct, nested) in fitted
    )
    repeats = [CrossFit(r.sample, [next(blocks) for _ in r.models], r.rows) for r in repeats]
    for repeat in repeats:
        repeat.predictions = repeat.predict(run)
    return repeats


def _block_tasks(wanted: Specification, fold: _Fold, families: list[Family]) -> dict[str, Task]:
    names = "intermediate", "intermediate_given_mediators"
    return {name: fold.task("mediator", fit_intermediate, wanted, name, families) for name in names}


def _pilot(sample: Sample) -> _Fold:
    """The rows on which the presets' weights and the densities' families are chosen.

    They do not depend on the seed, whose noise no number of repeats would then average out.
    """
    order = np.random.default_rng(0).permutation(len(sample))
    chosen = np.arange(len(order)) < pilot_rows(sample)
    chosen[sample.seen[order].argmax()] = True
    return _Fold("in weighing its learners", np.sort(order[chosen]), 0)


def _prepared(wanted: Specification, folds: list[_Fold], run: Runner) -> list[_Fold]:
    presets = wanted.learners.presets
    screens = any(map(is_flexible, presets))
    drops = wanted.learners.are_flexible
    tasks = [
        Task(
            f"the covariates, {fold.label}",
            learn_preparation,
            (wanted.sample, fold.train, screens, drops),
        )
        for fold in folds
    ]
    run.expect(1)
    return [replace(f, preparation=each) for f, each in zip(folds, list(run(tasks)), strict=True)]


def _stage(
    by_fold: list[dict[str, Task]], run: Runner, *, extra: bool = False
) -> list[dict[str, Any]]:
    """Tasks go out nuisance by nuisance, so that the slow ones start first."""
    names, step = list(by_fold[0] if by_fold else ()), len(by_fold)
    results = list(run([tasks[name] for name in names for tasks in by_fold], extra=extra))
    return [dict(zip(names, results[j::step], strict=True)) for j in range(step)]


def _is_stacked(wanted: Specification, nuisance: str, families: list[Family]) -> bool:
    """Whether "auto" or "thorough" fits every variable of this nuisance."""
    sample, learners = wanted.sample, wanted.learners
    variables = zip((sample.schema.exposure, *sample.schema.intermediate), families, strict=True)
    kinds = [law_kind(variable, learners, nuisance, family) for variable, family in variables]
    by_role = {
        "outcome": [outcome_kind(sample, learners)],
        "exposure": kinds[:1],
        "intermediate": kinds[1:],
    }
    kinds = by_role.get(nuisance.removesuffix("_given_mediators"), ["classifier"])
    return all(kind != "density" and is_flexible(learners.get(nuisance, kind)) for kind in kinds)


def _tuned(wanted: Specification, models: dict[str, Any]) -> Specification:
    found = {
        name: [getattr(learner, "tuning_", None) for learner in learners_of(model)]
        for name, model in models.items()
    }
    learners = replace(wanted.learners, tunings=wanted.learners.tunings | found)
    return replace(wanted, learners=learners)


def _direct_tasks(
    wanted: Specification, fold: _Fold, families: list[Family], levels: Array | None
) -> dict[str, Task]:
    tasks = {"outcome": fold.task("outcome", fit_outcome, wanted)}
    for role, fit in ("exposure", fit_exposure), ("intermediate", fit_intermediate):
        for name in (role, f"{role}_given_mediators") if levels is None else (role,):
            tasks[name] = fold.task(name, fit, wanted, name, families)
    if levels is not None:
        tasks["mediators"] = fold.task("mediators", fit_mediators, wanted, levels)
    if not wanted.sample.seen.all():
        tasks["missingness"] = fold.task("missingness", fit_missingness, wanted)
    return tasks


def _nested_tasks(
    wanted: Specification, fold: _Fold, direct: DirectModels, nestings: dict[str, Nesting]
) -> dict[str, Task]:
    return {
        name: fold.task("pseudo_outcome", fit_nested, wanted, direct, nesting, name)
        for name, nesting in nestings.items()
    }


def with_policy_ratio(
    repeats: list[CrossFit], wanted: Specification, moves: Array, n_jobs: int | None
) -> list[CrossFit]:
    """Add the one nuisance that depends on delta. `moves` is (2, rows): see `fit_riesz_ratio`."""
    models, tasks = [model for repeat in repeats for model in repeat.models], []
    for fold, model in zip(_folds(wanted), models, strict=True):
        task = partial(replace(fold, preparation=model.preparation).task, "policy_ratio")
        if isinstance(wanted.learners.get("policy_ratio", "classifier"), str):
            tasks.append(task(fit_riesz_ratio, wanted, moves[:, fold.train], model.direct.exposure))
        else:
            tasks.append(task(fit_classified_ratio, wanted, moves[:, fold.train]))
    fitted = iter(list(Runner(n_jobs)(tasks)))
    return [
        repeat.with_models([replace(model, policy_ratio=next(fitted)) for model in repeat.models])
        for repeat in repeats
    ]
