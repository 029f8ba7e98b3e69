"""Cross-fitting: every nuisance, on every fold of every repeat."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from .._runtime.cache import cached
from .._runtime.workers import Runner, Task, progress_bar
from .._typing import Array
from ..learners._preset import is_flexible
from .fold import FoldModel
from .incomplete.completeness import fit_completeness
from .incomplete.gaps import GapModels, count_draws, fit_imputation
from .incomplete.hazards import fit_hazard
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
from .out_of_fold import CrossFit, predicting
from .preparation import learn_preparation
from .training import Specification, Training, trainings_of


def cross_fit(
    wanted: Specification,
    memory: Any,
    n_jobs: int | None,
    verbose: int,
    *,
    keeps_grid: bool = False,
) -> list[CrossFit]:
    """One for each repeat. With `memory`, a search over delta fits them once.

    `keeps_grid` only says that the natural grid will be asked for, and is worth storing with them.
    """
    work = partial(_cross_fit, wanted, n_jobs, verbose, keeps_grid)
    return cached(work, wanted, wanted.learners, memory)


def _cross_fit(
    whole: Specification, n_jobs: int | None, verbose: int, keeps_grid: bool
) -> list[CrossFit]:
    wanted, all_rows = of_complete_rows(whole), trainings_of(whole)
    complete = whole.sample.complete
    folds = all_rows if wanted is whole else [each.complete(complete) for each in all_rows]
    levels = mediator_levels(wanted.sample, wanted.learners)
    with progress_bar(verbose) as bar:
        run = whole.runner(n_jobs, bar)
        folds = _prepared(wanted, folds, run)
        gaps: list[Any] = [None] * len(folds)
        if wanted is not whole:
            folds, gaps = _with_gaps(whole, all_rows, folds, run)
        (pilot, *folds), gaps = folds, gaps[1:]
        fitted = fit_models(wanted, pilot, folds, partial(_direct_tasks, levels=levels), run)
        models = [
            FoldModel(fold.seed, fold.preparation, direct, **regressions, gaps=each)  # type: ignore[arg-type]
            for fold, (direct, regressions), each in zip(folds, fitted, gaps, strict=True)
        ]
        repeats, start = [], 0
        for splits in whole.folds:
            own, start = slice(start, start + len(splits)), start + len(splits)
            tests = [test for _, test in splits]
            repeat = predicting(whole.sample, models[own], tests, run).predicted(run)
            if keeps_grid:
                for each in repeat, repeat.linked or repeat:
                    each.natural_grid(run)
            repeat.pilot, repeat.trainings = pilot, folds[own]
            repeats.append(repeat)
        return repeats


def _with_gaps(
    whole: Specification, all_rows: list[Training], folds: list[Training], run: Runner
) -> tuple[list[Training], list[GapModels]]:
    """The complete `folds` with their rows' chances, and the models of gaps; the pilot is first."""
    sample, pairs = whole.sample, zip(all_rows, folds, strict=True)
    all_rows = [replace(each, preparation=fold.preparation) for each, fold in pairs]
    models, chances = _fit_stage(whole, all_rows, run, first_stage=True)
    if sample.schema.stayers_have_gaps:
        has_outcome, complete = sample.has_outcome, sample.complete
        stayers = [replace(each, rows=each.rows[has_outcome[each.rows]]) for each in all_rows]
        for j, (model, later) in enumerate(
            zip(*_fit_stage(whole, stayers, run, False), strict=True)
        ):
            rows = all_rows[j].rows
            chances[j][has_outcome[rows[complete[rows]]]] *= later
            models[j] = replace(models[j], among_stayers=model)
    return [replace(fold, chances=x) for fold, x in zip(folds, chances, strict=True)], models


def _fit_stage(
    whole: Specification, trainings: list[Training], run: Runner, first_stage: bool
) -> tuple[list[GapModels], list[Array]]:
    def tasks(
        whole: Specification, each: Training, families: list[Family] | None
    ) -> dict[str, Task]:
        cross_fitted = len(whole.folds[0]) > 1
        return {
            "imputation": each.task("imputation", fit_imputation, whole, families, first_stage),
            "completeness": each.task(
                "missingness", fit_completeness, whole, cross_fitted, first_stage
            ),
        }

    (pilot,) = run_folds([tasks(whole, trainings[0], None)], run)
    tuned = whole.tuned({name: results[0] for name, results in pilot.items()})
    families, n_draws = pilot["imputation"][1], count_draws(whole.sample)
    fitted = [pilot, *run_folds([tasks(tuned, each, families) for each in trainings[1:]], run)]
    models = [GapModels(x["completeness"][0], x["imputation"][0], n_draws) for x in fitted]
    return models, [each["completeness"][1] for each in fitted]


def fit_models(
    wanted: Specification,
    pilot: Training,
    folds: list[Training],
    tasks_of: Callable[[Specification, Training, list[Family]], dict[str, Task]],
    run: Runner,
    inherited: list[dict[str, Any]] | None = None,
) -> list[tuple[DirectModels, dict[str, Any]]]:
    """Each fold's first stage, beside what it has `inherited`, and its nested regressions."""
    positions = range(1 + len(wanted.sample.schema.intermediate))
    families = run([pilot.task("density", choose_family_of, wanted, j) for j in positions])
    tasks = tasks_of(wanted, pilot, families)
    stacked = {name: task for name, task in tasks.items() if _is_stacked(wanted, name, families)}
    wanted = wanted.tuned(*run_folds([stacked], run))
    first = run_folds([tasks_of(wanted, fold, families) for fold in folds], run)
    direct = [
        DirectModels(**own, **(inherited[j] if inherited else {})) for j, own in enumerate(first)
    ]

    # These regress the outcome model, so the first fold is their pilot.
    nestings = {"within": Nesting()} if inherited else _nestings(wanted)
    pairs, nested = list(zip(folds, direct, strict=True)), []
    if is_flexible(wanted.learners.get("pseudo_outcome", "regressor")):
        nested = run_folds([nested_tasks(wanted, *pairs.pop(0), nestings)], run)
        wanted = wanted.tuned(*nested)
    nested += run_folds([nested_tasks(wanted, *pair, nestings) for pair in pairs], run)
    return list(zip(direct, nested, strict=True))


def _nestings(wanted: Specification) -> dict[str, Nesting]:
    assert wanted.across is not None
    nestings = {"across": wanted.across, "within": Nesting()}
    return nestings | ({"linked": Nesting(linked=True)} if wanted.sample.schema.unlinks else {})


def of_complete_rows(wanted: Specification) -> Specification:
    sample = wanted.sample
    return replace(wanted, sample=sample.take(sample.complete)) if sample.schema.gaps else wanted


def _prepared(wanted: Specification, folds: list[Training], run: Runner) -> list[Training]:
    learners = wanted.learners
    screens = any(map(is_flexible, learners.presets))
    tasks = [
        Task(
            f"the covariates, {fold.label}",
            learn_preparation,
            (wanted.sample, fold.rows, screens, learners.are_flexible, learners.share_prognosis),
        )
        for fold in folds
    ]
    return [replace(f, preparation=each) for f, each in zip(folds, run(tasks), strict=True)]


def run_folds(by_fold: list[dict[str, Task]], run: Runner) -> list[dict[str, Any]]:
    """Each fold's results by name. Tasks go out nuisance by nuisance, the slow ones first."""
    names, step = list(by_fold[0] if by_fold else ()), len(by_fold)
    results = run([tasks[name] for name in names for tasks in by_fold])
    return [dict(zip(names, results[j::step], strict=True)) for j in range(step)]


def _is_stacked(wanted: Specification, nuisance: str, families: list[Family]) -> bool:
    """Whether "auto" or "thorough" fits every variable of this nuisance."""
    sample, learners = wanted.sample, wanted.learners
    variables = zip((sample.schema.exposure, *sample.schema.intermediate), families, strict=True)
    kinds = [law_kind(variable, learners, nuisance, family) for variable, family in variables]
    by_role = {
        "outcome": [outcome_kind(sample.schema.outcome, learners)],
        "exposure": kinds[:1],
        "intermediate": kinds[1:],
    }
    kinds = by_role.get(nuisance.removesuffix("_given_mediators"), ["classifier"])
    return all(kind != "density" and is_flexible(learners.get(nuisance, kind)) for kind in kinds)


def _direct_tasks(
    wanted: Specification, fold: Training, families: list[Family], levels: Array | None
) -> dict[str, Task]:
    tasks = {"outcome": fold.task("outcome", fit_outcome, wanted)}
    for role, fit in ("exposure", fit_exposure), ("intermediate", fit_intermediate):
        for name in (role, f"{role}_given_mediators") if levels is None else (role,):
            tasks[name] = fold.task(name, fit, wanted, name, families)
    if levels is not None:
        tasks["mediators"] = fold.task("mediators", fit_mediators, wanted, levels)
    if wanted.sample.schema.timeline is not None:
        tasks |= {
            name: fold.task(name, fit_hazard, wanted, name) for name in ("outcome", "censoring")
        }
    elif wanted.sample.schema.outcome.has_gaps:
        tasks["missingness"] = fold.task("missingness", fit_missingness, wanted)
    return tasks


def nested_tasks(
    wanted: Specification, fold: Training, direct: DirectModels, nestings: dict[str, Nesting]
) -> dict[str, Task]:
    return {
        name: fold.task("pseudo_outcome", fit_nested, wanted, direct, nesting, name)
        for name, nesting in nestings.items()
    }
