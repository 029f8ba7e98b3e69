"""The few nuisances that a later question adds to those of a fit."""

from dataclasses import replace
from functools import partial

from .._runtime.workers import Task
from .._study.recast import recast
from .._typing import Array
from .block import BlockModel, RecastOutcome
from .crossfit import fit_models, nested_tasks, of_complete_rows, run_folds
from .models.direct import fit_intermediate
from .models.families import Family
from .models.policy_ratio import fit_classified_ratio
from .models.riesz import fit_riesz_ratio
from .out_of_fold import CrossFit
from .training import Specification, Training


def with_policy_ratio(
    repeats: list[CrossFit], wanted: Specification, moves: Array, n_jobs: int | None
) -> list[CrossFit]:
    """Add the one nuisance that depends on delta. See `fit_riesz_ratio` for the rows' `moves`."""
    wanted, tasks = of_complete_rows(wanted), []
    is_preset = wanted.learners.is_preset("policy_ratio")
    places = [(repeat, j) for repeat in repeats for j in range(len(repeat.models))]
    for repeat, j in places:
        fold, law = repeat.trainings[j], repeat.models[j].direct.exposure
        task, own = partial(fold.task, "policy_ratio"), moves[:, fold.rows]
        if is_preset:
            tasks.append(task(fit_riesz_ratio, wanted, own, law, repeat.moments.get(j)))
        else:
            tasks.append(task(fit_classified_ratio, wanted, own))
    ratios = wanted.runner(n_jobs)(tasks)
    for position, (repeat, j) in enumerate(places if is_preset else ()):
        ratios[position], repeat.moments[j] = ratios[position]
    fitted = iter(ratios)
    return [
        repeat.with_models([replace(model, policy_ratio=next(fitted)) for model in repeat.models])
        for repeat in repeats
    ]


def with_across(
    repeats: list[CrossFit], wanted: Specification, n_jobs: int | None
) -> list[CrossFit]:
    """The same nuisances, but for the one regression that depends on which levels are compared."""
    assert wanted.across is not None
    own, run = (
        of_complete_rows(wanted).tuned({"across": repeats[0].models[0].across}),
        wanted.runner(n_jobs),
    )
    tasks = [
        nested_tasks(own, fold, model.direct, {"across": wanted.across})
        for repeat in repeats
        for fold, model in zip(repeat.trainings, repeat.models, strict=True)
    ]
    fitted = iter(run_folds(tasks, run))
    return [
        each.with_models([replace(x, **next(fitted)) for x in each.models]).predicted(run)
        for each in repeats
    ]


def _block_tasks(wanted: Specification, fold: Training, families: list[Family]) -> dict[str, Task]:
    names = "intermediate", "intermediate_given_mediators"
    return {name: fold.task("mediator", fit_intermediate, wanted, name, families) for name in names}


def for_block(
    repeats: list[CrossFit], wanted: Specification, block: tuple[int, ...], n_jobs: int | None
) -> list[CrossFit]:
    """The nuisances of the effect through some mediators, on the fit's own folds."""
    models = [model for repeat in repeats for model in repeat.models]
    folds = [training for repeat in repeats for training in repeat.trainings]
    sample, pilot = of_complete_rows(wanted).sample, repeats[0].pilot
    assert pilot is not None
    cast, pilot = recast(sample, block), replace(pilot, preparation=models[0].preparation)
    # The learners that were named for the intermediate confounders' laws are not for the block's.
    kept = {k: v for k, v in wanted.learners.overrides.items() if not k.startswith("intermediate")}
    learners = replace(wanted.learners, overrides=kept)
    wanted = replace(wanted, sample=cast.apply(sample), learners=learners)
    inherited = [
        {"outcome": RecastOutcome(m.direct.outcome, cast), "exposure": m.direct.exposure}
        for m in models
    ]
    run = wanted.runner(n_jobs)
    fitted = zip(
        models, fit_models(wanted, pilot, folds, _block_tasks, run, inherited), strict=True
    )
    blocks = (
        BlockModel(
            **vars(replace(model, linked=None)),
            recast=cast,
            swapped=direct,
            regression=nested["within"],
        )
        for model, (direct, nested) in fitted
    )
    return [
        each.with_models([next(blocks) for _ in each.models]).predicted(run) for each in repeats
    ]
