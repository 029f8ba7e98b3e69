"""Fit every nuisance on every fold of every repeat, and add those that a later question needs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._crossfit.choice import NUISANCES, Learners
from .._crossfit.engine import Work
from .._crossfit.folds import Fold, Specification, pilot_rows, run_folds
from .._crossfit.gaps import GapModels, count_draws, fit_completeness, fit_imputation
from .._crossfit.hazards import Hazard, fit_hazard
from .._crossfit.laws import Family, law_kind
from .._crossfit.nuisances import outcome_kind
from .._crossfit.preparation import keeps_of_mediators, learn_preparation, with_screened_mediators
from .._data.sample import Sample
from .._runtime.cache import cached
from .._runtime.workers import Runner, Task
from .._typing import Array
from ..learners._preset import is_flexible
from .block import BlockModel, RecastOutcome, recast
from .fold import FoldModel
from .nuisances import (
    DirectModels,
    Nesting,
    choose_family_of,
    fit_exposure,
    fit_intermediate,
    fit_mediators,
    fit_missingness,
    fit_nested,
    fit_outcome,
    mediator_levels,
)
from .out_of_fold import CrossFit, repeat_on
from .ratios import fit_classified_ratio, fit_riesz_ratio

_OF_THE_OUTCOME = {"outcome", "missingness", "censoring"}


def cross_fit(
    specification: Specification, across: Nesting, work: Work, *, keeps_grid: bool
) -> list[CrossFit]:
    """The fitted nuisances of each repeat. With `memory`, a search over delta fits them once.

    `across` is the law of the mediators that the means which hold them back need. `keeps_grid` only
    says that the natural grid will be asked for, and is worth storing with the nuisances.
    """
    fit = partial(fit_repeats, specification, across, work, keeps_grid)
    return cached(fit, [specification, across], specification.learners, work.memory)


def with_policy_ratio(
    repeats: list[CrossFit], whole: Specification, moves: Array, n_jobs: int | None
) -> list[CrossFit]:
    """The repeats, with a policy's density ratio: the one nuisance that depends on delta.

    `moves` has the shape (2, complete rows), and comes from `moves_of`.
    """
    complete, is_preset = _of_complete_rows(whole), whole.learners.is_preset("policy_ratio")
    folds = _trainings(repeats)

    def tasks_of(fold: Fold, _: Any) -> dict[str, Task]:
        repeat, moved = repeats[fold.repeat], moves[:, fold.rows]
        if not is_preset:
            return {"ratio": _task(fold, "policy_ratio", fit_classified_ratio, complete, moved)}
        law, moments = repeat.models[fold.number].direct.exposure, repeat.moments.get(fold.number)
        return {
            "ratio": _task(fold, "policy_ratio", fit_riesz_ratio, complete, moved, law, moments)
        }

    ratios = [results["ratio"] for results in run_folds(tasks_of, folds, complete.runner(n_jobs))]
    for j, fold in enumerate(folds if is_preset else ()):
        ratios[j], repeats[fold.repeat].moments[fold.number] = ratios[j]
    return _with_nuisances(repeats, whole, [{"policy_ratio": ratio} for ratio in ratios])


def with_across(
    repeats: list[CrossFit], whole: Specification, across: Nesting, n_jobs: int | None
) -> list[CrossFit]:
    """The repeats, with a new fit of the one regression that depends on the levels compared."""
    tuned = _of_complete_rows(whole).tuned({"across": repeats[0].models[0].across})
    folds, run = _trainings(repeats), whole.runner(n_jobs)

    def tasks_of(fold: Fold, _: Any) -> dict[str, Task]:
        direct = repeats[fold.repeat].models[fold.number].direct
        return _nested_tasks(tuned, fold, direct, {"across": across})

    fitted = run_folds(tasks_of, folds, run)
    return [repeat.predicted(run) for repeat in _with_nuisances(repeats, whole, fitted)]


def _trainings(repeats: list[CrossFit]) -> list[Fold]:
    """The folds that were fitted, in the order of `Specification.splits`."""
    return list(dict.fromkeys(fold for repeat in repeats for fold in repeat.trainings))


def _with_nuisances(
    repeats: list[CrossFit], whole: Specification, fitted: list[dict[str, Any]]
) -> list[CrossFit]:
    """The repeats, whose models have gained the nuisances `fitted` on each of the `_trainings`."""
    return [
        repeat.with_models(
            [replace(model, **new) for model, new in zip(repeat.models, by_fold, strict=True)]
        )
        for repeat, by_fold in zip(repeats, whole.by_repeat(fitted), strict=True)
    ]


def for_block(
    repeats: list[CrossFit],
    specification: Specification,
    block: tuple[int, ...],
    n_jobs: int | None,
) -> list[CrossFit]:
    """The nuisances of the effect through some mediators, on the fit's own folds."""
    model_of = {
        fold: model
        for repeat in repeats
        for fold, model in zip(repeat.trainings, repeat.models, strict=True)
    }
    folds, models = list(model_of), list(model_of.values())
    sample, pilot = _of_complete_rows(specification).sample, repeats[0].pilot
    assert pilot is not None
    swap, pilot = recast(sample, block), replace(pilot, preparation=models[0].preparation)
    # The learners that were named for the intermediate confounders' laws are not for the block's.
    kept = {
        name: learner
        for name, learner in specification.learners.overrides.items()
        if not name.startswith("intermediate")
    }
    learners = replace(specification.learners, overrides=kept)
    specification = replace(specification, sample=swap.apply(sample), learners=learners)
    inherited = [
        {"outcome": RecastOutcome(model.direct.outcome, swap), "exposure": model.direct.exposure}
        for model in models
    ]
    run = specification.runner(n_jobs)
    nestings = {"within": Nesting()}
    fitted = _fit_models(specification, pilot, folds, _block_tasks, nestings, run, inherited)
    parts = [
        {"linked": None, "recast": swap, "swapped": direct, "regression": nested["within"]}
        for direct, nested in fitted
    ]
    return [
        repeat.with_models(
            [BlockModel(**vars(model) | new) for model, new in zip(repeat.models, own, strict=True)]
        ).predicted(run)
        for repeat, own in zip(repeats, specification.by_repeat(parts), strict=True)
    ]


def fit_repeats(
    whole: Specification,
    across: Nesting,
    work: Work,
    keeps_grid: bool,
    earlier: Sequence[CrossFit] = (),
) -> list[CrossFit]:
    """Do the work of `cross_fit`. `earlier` repeats, of another outcome, lend what they can."""
    complete, of_all_rows = _of_complete_rows(whole), _pilot_and_folds(whole)
    folds = of_all_rows
    if complete is not whole:
        folds = [_complete_part(fold, whole.sample.complete) for fold in of_all_rows]
    direct_tasks = partial(_direct_tasks, levels=mediator_levels(complete.sample, whole.learners))
    nestings = {"across": across, "within": Nesting()}
    if whole.sample.schema.draws_mediators_apart:
        nestings["linked"] = Nesting(linked=True)

    run = whole.runner(work.n_jobs)
    folds = _prepared(complete, folds, run)
    gap_models: list[Any] = [None] * len(folds)
    if complete is not whole:
        folds, gap_models = _with_gaps(whole, of_all_rows, folds, run)
    pilot, *folds = folds
    lenders = _lenders(earlier, folds) if complete is whole else []
    lent = [_lent(model.direct, earlier[0].sample, whole.sample) for model in lenders]
    fitted = _fit_models(complete, pilot, folds, direct_tasks, nestings, run, lent)
    models = [
        FoldModel(fold.seed, fold.preparation, direct, **nested, gaps=gaps)  # type: ignore[arg-type]
        for fold, (direct, nested), gaps in zip(folds, fitted, gap_models[1:], strict=True)
    ]
    for j, lender in enumerate(lenders):
        models[j] = replace(models[j], policy_ratio=lender.policy_ratio)
    repeats: list[CrossFit] = []
    by_repeat = whole.repeats, whole.by_repeat(models), whole.by_repeat(folds)
    for splits, fold_models, trainings in zip(*by_repeat, strict=True):
        if len(repeats) >= len(whole.folds):
            # A quarter takes the first repeat's draws, whose noise then cancels between them.
            pairs = zip(fold_models, repeats[0].models, strict=True)
            fold_models = [replace(model, seed=first.seed) for model, first in pairs]
        tests = [test for _, test in splits]
        repeat = repeat_on(whole.sample, fold_models, tests, run).predicted(run)
        if keeps_grid:
            repeat.natural_grid(run)
            (repeat.linked or repeat).natural_grid(run)
        repeat.pilot, repeat.trainings = pilot, trainings
        repeats.append(repeat)
    return repeats


def _lenders(earlier: Sequence[CrossFit], folds: list[Fold]) -> list[FoldModel]:
    """The `earlier` model of each fold, if they all read the columns that the folds now prepare.

    Each outcome has its own screen and prognostic score, or its confounders could be dropped.
    """
    lenders = [earlier[fold.repeat].models[fold.number] for fold in folds if earlier]
    for model, fold in zip(lenders, folds, strict=False):
        old, new = model.preparation, fold.preparation
        if new is None or old.prognosis or new.prognosis or not np.array_equal(old.kept, new.kept):
            return []
        if old.mediator_layout:
            return []
    return lenders


def _lent(models: DirectModels, old: Sample, new: Sample) -> dict[str, Any]:
    """The direct models of the `old` sample that hold for the `new` one too, by name."""
    lent = {name: model for name, model in vars(models).items() if name not in _OF_THE_OUTCOME}
    if isinstance(models.outcome, Hazard) and old.schema.horizon == new.schema.horizon:
        lent |= {"outcome": models.outcome.for_outcome(new.schema), "censoring": models.censoring}
    return lent


def _pilot_and_folds(specification: Specification) -> list[Fold]:
    """The pilot, and then each fold of each repeat.

    The pilot's rows choose the presets' weights and the densities' families. They do not depend on
    the seed, whose noise no number of repeats would then average out.
    """
    sample = specification.sample
    order = np.random.default_rng(0).permutation(len(sample))
    chosen = np.arange(len(order)) < pilot_rows(sample)
    chosen[(sample.seen & sample.complete)[order].argmax()] = True
    folds = [Fold("in weighing its learners", np.sort(order[chosen]), 0)]

    most = specification.most_rows()
    for repeat, number, train in specification.splits():
        seed = int(np.random.default_rng([specification.seed, repeat, number]).integers(2**31 - 1))
        if len(train) > most[repeat]:
            train = np.sort(np.random.default_rng(seed).permutation(train)[: most[repeat]])
        folds.append(Fold(specification.label(repeat, number), train, seed, repeat, number))
    return folds


def _of_complete_rows(specification: Specification) -> Specification:
    """The specification with only the complete rows, or itself if no row has gaps."""
    sample = specification.sample
    if not sample.schema.gaps:
        return specification
    return replace(specification, sample=sample.take(sample.complete))


def _complete_part(fold: Fold, complete: Array) -> Fold:
    """A fold's complete rows, by their positions among all the complete rows."""
    return replace(fold, rows=(np.cumsum(complete) - 1)[fold.rows[complete[fold.rows]]])


def _task(fold: Fold, name: str, fit: Callable[..., Any], given: Specification, *rest: Any) -> Task:
    """The task of calling fit(sample, learners, seed, *rest) on a fold's prepared rows."""
    parameter = f" ({name}_learner)" if name in NUISANCES else ""
    arguments = fit, given.sample, fold, given.learners, *rest
    return Task(f"the {name} nuisance{parameter}, {fold.label}", _fit_on, arguments)


def _fit_on(
    fit: Callable[..., Any], sample: Sample, fold: Fold, learners: Learners, *rest: Any
) -> Any:
    assert fold.preparation is not None
    sample = fold.preparation.apply(sample, fold.rows)
    if fold.chances is not None:
        sample = sample.standing_for_all(fold.chances)
    return fit(sample, learners, fold.seed, *rest)


def _prepared(specification: Specification, folds: list[Fold], run: Runner) -> list[Fold]:
    """The folds, each with the preparation of the covariates that its rows give."""
    sample, learners = specification.sample, specification.learners
    screens = any(map(is_flexible, learners.presets))
    options = screens, learners.are_flexible, learners.share_prognosis
    tasks = [
        Task(f"the covariates, {fold.label}", learn_preparation, (sample, fold.rows, *options))
        for fold in folds
    ]
    preparations = run(tasks)
    if learners.presets and (count := keeps_of_mediators(sample)):
        preparations = run(
            [
                Task(
                    f"the mediators, {fold.label}",
                    with_screened_mediators,
                    (known, sample, fold.rows, count),
                )
                for fold, known in zip(folds, preparations, strict=True)
            ]
        )
    return [replace(x, preparation=y) for x, y in zip(folds, preparations, strict=True)]


def _fit_models(
    specification: Specification,
    pilot: Fold,
    folds: list[Fold],
    direct_tasks: Callable[[Specification, Fold, list[Family]], dict[str, Task]],
    nestings: dict[str, Nesting],
    run: Runner,
    inherited: list[dict[str, Any]],
) -> list[tuple[DirectModels, dict[str, Any]]]:
    """Each fold's direct models, with any that it has `inherited`, and its nested regressions."""
    known = inherited[0] if inherited else {}
    positions = range(1 + len(specification.sample.schema.intermediate))
    tasks = [_task(pilot, "density", choose_family_of, specification, j) for j in positions]
    # A law that is inherited needs no family.
    first = len(tasks) if "intermediate" in known else int("exposure" in known)
    families = [Family("classifier")] * first + run(tasks[first:])

    def first_stage(fold: Fold, piloted: dict[str, Any] | None) -> dict[str, Task]:
        tasks = direct_tasks(specification.tuned(piloted), fold, families)
        tasks = {name: task for name, task in tasks.items() if name not in known}
        if fold is not pilot:
            return tasks
        return {name: tasks[name] for name in tasks if _is_stacked(specification, name, families)}

    fitted = run_folds(first_stage, folds, run, pilot)
    direct = {
        fold: DirectModels(**fitted[j], **(inherited[j] if inherited else {}))
        for j, fold in enumerate(folds)
    }

    def second_stage(fold: Fold, piloted: dict[str, Any] | None) -> dict[str, Task]:
        return _nested_tasks(specification.tuned(piloted), fold, direct[fold], nestings)

    # These regress the outcome model, which the pilot may lack, so the first fold is their pilot.
    flexible = is_flexible(specification.learners.get("pseudo_outcome", "regressor"))
    nested = run_folds(second_stage, folds, run, folds[0] if flexible else None)
    return list(zip(direct.values(), nested, strict=True))


def _is_stacked(specification: Specification, nuisance: str, families: list[Family]) -> bool:
    """Whether "auto" or "thorough" fits every variable of this nuisance."""
    sample, learners = specification.sample, specification.learners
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
    specification: Specification, fold: Fold, families: list[Family], levels: Array | None
) -> dict[str, Task]:
    """One fold's tasks for the direct models. `levels` are the mediators', if they are few."""
    tasks = {"outcome": _task(fold, "outcome", fit_outcome, specification)}
    for role, fit in ("exposure", fit_exposure), ("intermediate", fit_intermediate):
        for name in (role, f"{role}_given_mediators") if levels is None else (role,):
            tasks[name] = _task(fold, name, fit, specification, name, families)
    if levels is not None:
        tasks["mediators"] = _task(fold, "mediators", fit_mediators, specification, levels)
    if specification.sample.schema.timeline is not None:
        tasks |= {
            name: _task(fold, name, fit_hazard, specification, name)
            for name in ("outcome", "censoring")
        }
    elif specification.sample.schema.outcome.has_gaps:
        tasks["missingness"] = _task(fold, "missingness", fit_missingness, specification)
    return tasks


def _nested_tasks(
    specification: Specification, fold: Fold, direct: DirectModels, nestings: dict[str, Nesting]
) -> dict[str, Task]:
    return {
        name: _task(fold, "pseudo_outcome", fit_nested, specification, direct, nesting, name)
        for name, nesting in nestings.items()
    }


def _with_gaps(
    whole: Specification, all_rows: list[Fold], folds: list[Fold], run: Runner
) -> tuple[list[Fold], list[GapModels]]:
    """The complete rows' `folds` with their chances of being complete, and the models of gaps.

    `all_rows` are the same folds with their incomplete rows too. Every list starts with the pilot.
    """
    sample, pairs = whole.sample, zip(all_rows, folds, strict=True)
    all_rows = [replace(full, preparation=fold.preparation) for full, fold in pairs]
    models, chances = _fit_gap_models(whole, all_rows, run, first_stage=True)
    if sample.schema.stayers_have_gaps:
        has_outcome, complete = sample.has_outcome, sample.complete
        stayers = [replace(full, rows=full.rows[has_outcome[full.rows]]) for full in all_rows]
        for j, (model, later) in enumerate(
            zip(*_fit_gap_models(whole, stayers, run, False), strict=True)
        ):
            rows = all_rows[j].rows
            chances[j][has_outcome[rows[complete[rows]]]] *= later
            models[j] = replace(models[j], among_stayers=model)
    return [
        replace(fold, chances=chance) for fold, chance in zip(folds, chances, strict=True)
    ], models


def _fit_gap_models(
    whole: Specification, folds: list[Fold], run: Runner, first_stage: bool
) -> tuple[list[GapModels], list[Array]]:
    """Each fold's models for one stage of gaps, and the chances of its complete rows.

    The first of the `folds` is the pilot.
    """
    cross_fitted, n_draws = len(whole.folds[0]) > 1, count_draws(whole.sample)

    def tasks_of(fold: Fold, piloted: dict[str, Any] | None) -> dict[str, Task]:
        tuned = whole.tuned({name: results[0] for name, results in (piloted or {}).items()})
        families = None if piloted is None else piloted["imputation"][1]
        return {
            "imputation": _task(fold, "imputation", fit_imputation, tuned, families, first_stage),
            "completeness": _task(
                fold, "missingness", fit_completeness, tuned, cross_fitted, first_stage
            ),
        }

    fitted = run_folds(tasks_of, folds, run, pilot=folds[0])
    models = [
        GapModels(results["completeness"][0], results["imputation"][0], n_draws)
        for results in fitted
    ]
    return models, [results["completeness"][1] for results in fitted]


def _block_tasks(
    specification: Specification, fold: Fold, families: list[Family]
) -> dict[str, Task]:
    names = "intermediate", "intermediate_given_mediators"
    return {
        name: _task(fold, "mediator", fit_intermediate, specification, name, families)
        for name in names
    }
