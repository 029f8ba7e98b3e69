"""Write down what the grid found, as the record that every engine returns."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from .._crossfit.choice import Learners, decoder_for
from .._crossfit.counterfactuals import Request
from .._crossfit.hazards import Hazard
from .._crossfit.laws import ContinuousLaw
from .._crossfit.means import Mean, average_repeats
from .._crossfit.pieces import at_atom, integrate, rows_of
from .._crossfit.preparation import Preparation
from .._crossfit.record import (
    AskedExposure,
    CovariateFit,
    Deferred,
    Demand,
    ExposureLaw,
    ExposureWeights,
    Loss,
    MeanWeights,
    Nuisances,
    OutcomeFit,
    Record,
    Representers,
    ScoredRows,
    change_of_law,
    demands_of_rule,
    histogram_loss,
    log_loss,
    natural_summary,
    squared_loss,
    weight_columns,
)
from .._data.gaps import always_seen
from .._data.sample import Sample, Schema
from .._data.study import Study
from .._data.variables import BIN_COLUMNS
from .._typing import Array, Learner
from ..interventions._base import IntervenedLaw
from ..learners._hazard_density import HazardDensity
from ..learners._members import prepared, unwrapped
from .fold import FoldModel, kept_atoms
from .nuisances import pseudo_data
from .out_of_fold import CrossFit
from .ratios import ClassifiedRatio, moves_of, reports_ratio

_LEAST_SEEN = 1e-3  # chance that an outcome is seen


def grid_record(
    request: Request,
    study: Study,
    complete: Study,
    repeats: list[CrossFit],
    by_repeat: list[dict[str, Mean]],
    by_quarter: list[dict[str, Mean]],
    laws: list[IntervenedLaw],
    learners: Learners,
    *,
    stabilized: bool,
) -> Record:
    """The record of each repeat's means, and of its exposure's law under any intervention."""
    means = average_repeats(by_repeat)
    rows = scored_rows(request, study, complete, repeats, means, laws, stabilized=stabilized)
    chances = [repeat.gaps.chances for repeat in repeats if repeat.gaps]
    return Record(
        **vars(rows),
        request=request,
        means=means,
        by_repeat=by_repeat,
        by_quarter=by_quarter,
        trained_share=repeats[0].trained_share(),
        laws=Deferred(_exposure_laws, request, complete, repeats, laws),
        losses=Deferred(_direct_losses, repeats),
        derived_losses=Deferred(_derived_losses, request, complete, repeats, learners),
        nuisances=Deferred(_nuisances, request, study, repeats, means),
        demands=Deferred(_demands, request, complete, laws),
        complete_chances=np.mean(chances, axis=0) if chances else None,
        covariate_fits=partial(_covariate_fits, request, complete, repeats, by_repeat, laws),
        representers=partial(_representers, request, repeats, by_repeat, laws),
    )


def scored_rows(
    request: Request,
    study: Study,
    complete: Study,
    repeats: list[CrossFit],
    means: dict[str, Mean],
    laws: list[IntervenedLaw],
    *,
    stabilized: bool,
) -> ScoredRows:
    """What the nuisances make of each row: its fitted outcome and its weights.

    `means` are averaged over the repeats. `laws` holds each repeat's intervened
    law of the exposure, and is empty if there is no intervention.
    """
    outcomes = [_outcome_fit(repeat) for repeat in repeats if len(complete.sample)]
    errors = [fit.observed - fit.fitted for fit in outcomes]
    residuals = np.nan_to_num(sum(errors) / max(len(errors), 1))
    weights = {
        name: MeanWeights(
            mean.outcome_weight * (mean.report.mean if stabilized else 1),
            residuals,
            np.inf,
            mean.report,
        )
        for name, mean in means.items()
    }
    unsupported = [law.unsupported for law in laws if law.unsupported is not None]
    chances = [law.probabilities for law in laws if study.schema.exposure.is_discrete]
    exposure = ExposureWeights(
        _asked(request, study.schema),
        complete.sample.exposure,
        np.ones(len(complete.sample), bool),
        weights,
        [name for name in request.reported if name in weights],
        [_average(unsupported)] if unsupported else [],
        _average(chances) if chances else None,
    )
    return ScoredRows(study, complete, outcomes, [exposure], {})


def _average(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else sum(arrays[1:], arrays[0]) / len(arrays)


def _asked(request: Request, schema: Schema) -> AskedExposure:
    return AskedExposure(
        schema.exposure, request.levels, (schema.exposure.name,), population=request.population
    )


def _outcome_fit(repeat: CrossFit) -> OutcomeFit:
    observed = repeat.predictions.observed
    uncensored = None if observed.follow_up is None else observed.follow_up.uncensored
    return OutcomeFit(repeat.outcome, observed.outcome_mean, uncensored)


def _exposure_laws(
    request: Request, complete: Study, repeats: list[CrossFit], laws: list[IntervenedLaw]
) -> list[ExposureLaw]:
    first = _exposure_law(request, complete, repeats[0], laws[0] if laws else None)
    if not laws:
        return [first]
    intervened = laws[0].probabilities if complete.schema.exposure.is_discrete else None
    changes = changes_of(request, complete, repeats, laws)
    return [replace(first, intervened=intervened, ratio=laws[0].ratio(), changes=changes)]


def _exposure_law(
    request: Request, complete: Study, repeat: CrossFit, law: IntervenedLaw | None
) -> ExposureLaw:
    """One repeat's natural law of the exposure, and where any rule moves each row."""
    sample, asked, fitted = (
        complete.sample,
        _asked(request, complete.schema),
        repeat.predictions.exposure,
    )
    natural, moved = natural_summary(asked.exposure, fitted.values, fitted.probabilities), None
    if law is not None and not law.score_has_ratio:
        moved = at_atom(fitted.values if law.atoms is None else law.atoms, law.scored_atom)
    return ExposureLaw(
        asked, sample.exposure, sample.weights, natural, request.intervention, moved=moved
    )


def changes_of(
    request: Request, complete: Study, repeats: list[CrossFit], laws: list[IntervenedLaw]
) -> list[pd.Series]:
    """What the intervened `laws` do to the exposure, in each repeat."""
    return [
        change_of_law(
            _exposure_law(request, complete, repeat, law),
            repeat.predictions.exposure.values,
            repeat.predictions.exposure.probabilities,
            law.probabilities,
        )
        for repeat, law in zip(repeats, laws, strict=True)
    ]


def _demands(request: Request, complete: Study, laws: list[IntervenedLaw]) -> list[Demand]:
    asked, observed = _asked(request, complete.schema), complete.sample.exposure
    moves = [np.full(len(observed), level) for level in request.levels]
    if laws and asked.exposure.is_discrete and not laws[0].score_has_ratio:
        moves.append(asked.exposure.values[laws[0].scored_atom])
    everyone = np.ones(len(observed), bool)
    return [
        demand for moved in moves for demand in demands_of_rule(asked, observed, moved, everyone)
    ]


def _representers(
    request: Request,
    repeats: list[CrossFit],
    by_repeat: list[dict[str, Mean]],
    laws: list[IntervenedLaw],
) -> list[Representers]:
    return [
        Representers(
            repeat.outcome,
            (observed := repeat.predictions.observed).outcome_mean,
            ~np.isnan(repeat.outcome) / np.maximum(observed.seen_probability, _LEAST_SEEN),
            np.ones(len(repeat.sample)),
            {name: cast(Array, mean.complete_weight) for name, mean in means.items()},
            {name: cast(Array, mean.exposure_ratio) for name, mean in means.items()},
            observed.log_exposure,
            partial(_given_exposure, repeat.linked or repeat),
            partial(_changed_exposure, request, repeat, means, laws[j] if laws else None),
            {k: x.ratio_at_level for k, x in means.items() if x.ratio_at_level is not None},
        )
        for j, (repeat, means) in enumerate(zip(repeats, by_repeat, strict=True))
    ]


def _changed_exposure(
    request: Request, repeat: CrossFit, means: dict[str, Mean], law: IntervenedLaw | None, name: str
) -> tuple[Array, Array, Array]:
    mean, ratio = request.means[name], cast(Array, means[name].exposure_ratio)
    values, certain = repeat.sample.exposure[None], np.ones((1, len(ratio)))
    if mean.levels or mean.intervention is None or law is None:
        return ratio, (mean.levels[0] * certain if mean.levels else values)[..., None], certain
    atoms = repeat.predictions.exposure.values if law.atoms is None else law.atoms
    if not law.score_has_ratio:
        return ratio, at_atom(atoms, law.scored_atom)[None, :, None], certain
    weights = np.vstack([ratio, (1 - ratio) * law.probabilities])
    return ratio, np.vstack([values, atoms])[..., None], weights


def _given_exposure(repeat: CrossFit) -> Array:
    """The fitted mean of Y given each row's exposure and covariates."""
    grid, atoms = repeat.predictions.grid, kept_atoms(repeat.sample, repeat.predictions.exposure)
    observed_atom = np.abs(atoms - repeat.sample.exposure).argmin(axis=0)
    return at_atom(integrate(grid.within, grid.probabilities), observed_atom)


def _covariate_fits(
    request: Request,
    complete: Study,
    repeats: list[CrossFit],
    by_repeat: list[dict[str, Mean]],
    laws: list[IntervenedLaw],
) -> list[CovariateFit]:
    first, population = repeats[0], request.population
    start = 1 if population is None else population.members(complete.sample.values[0])
    errors = [repeat.outcome - repeat.predictions.observed.within for repeat in repeats]
    return [
        CovariateFit(
            complete.sample,
            1.0,
            (complete.schema.exposure.name,),
            _average(errors),
            [{name: mean.outcome_weight - start for name, mean in x.items()} for x in by_repeat],
            laws[0].ratio() if laws and laws[0].score_has_ratio else None,
            first.rows,
            [model.preparation for model in first.models],
            partial(_given_covariates, first),
        )
    ]


def _given_covariates(repeat: CrossFit, folds: list[Array]) -> Array:
    """The fitted outcome of these rows of each fold, averaged over all but the covariates."""
    rows, variable = np.concatenate(folds), repeat.sample.schema.exposure
    exposure = rows_of(repeat.predictions.exposure, rows)
    if variable.is_discrete:
        grid = rows_of(repeat.predictions.grid, rows)
        return integrate(integrate(grid.within, grid.probabilities), exposure.probabilities)
    # Two values with g's mean and variance stand in for all its atoms.
    mean = integrate(exposure.values, exposure.probabilities)
    spread = np.sqrt(integrate(np.square(exposure.values - mean), exposure.probabilities))
    atoms = np.clip([mean - spread, mean + spread], variable.lower, variable.upper)
    positions = np.split(np.arange(len(rows)), np.cumsum([*map(len, folds)])[:-1])
    chosen = CrossFit(repeat.sample.take(rows), repeat.models, positions)
    grid = chosen.grid(variable.snap(atoms), follows=True)
    return integrate(grid.within, grid.probabilities).mean(axis=0)


def _direct_losses(repeats: list[CrossFit]) -> list[dict[str, Loss]]:
    return [*map(_direct_losses_of, repeats)]


def _direct_losses_of(repeat: CrossFit) -> dict[str, Loss]:
    """The losses of the nuisances whose targets are observed. Squares are in outcome variances."""
    sample, observed = repeat.sample, repeat.predictions.observed
    schema, seen, weights = sample.schema, sample.seen, sample.weights
    if (follow_up := observed.follow_up) is None:
        outcome = sample.outcome[seen], observed.outcome_mean[seen], weights[seen]
        binary = schema.outcome.binary
        losses = {"outcome": log_loss(*outcome) if binary else squared_loss(sample, *outcome)}
    else:
        losses = {"outcome": Loss("log loss", *(follow_up.outcome_losses @ sample.share))}
    modelled = {"exposure": sample.exposure[:, None], "intermediate": sample.intermediate}
    for role, values in modelled.items():
        laws = [getattr(model.direct, role) for model in repeat.models]
        constant = histogram_loss(
            [getattr(law, "laws", [law]) for law in laws], repeat.rows, values, weights
        )
        for name in (role, f"{role}_given_mediators") if values.size else ():
            held_out = -np.average(getattr(observed, f"log_{name}"), weights=weights)
            losses[name] = Loss("log loss", float(held_out), constant)
    if follow_up is not None:
        losses["censoring"] = Loss("log loss", *(follow_up.censoring_losses @ sample.share))
    elif schema.outcome.has_gaps:
        losses["missingness"] = log_loss(seen, observed.seen_probability, weights)
    if (gaps := repeat.gaps) is not None:
        sampled = gaps.copies.sample.weights.reshape(gaps.probabilities.shape).sum(axis=0)
        losses["completeness"] = log_loss(gaps.complete, gaps.chances, sampled)
    return losses


def _derived_losses(
    request: Request, complete: Study, repeats: list[CrossFit], learners: Learners
) -> list[dict[str, Loss]]:
    moves = None
    if reports_ratio(request.intervention, complete.schema):
        moves = moves_of(request.intervention, complete, learners)
    return [_derived_losses_of(repeat, moves) for repeat in repeats]


def _derived_losses_of(repeat: CrossFit, moves: Array | None) -> dict[str, Loss]:
    """The losses of the imputations, and of nuisances whose targets a model or a policy gives."""
    weights, losses = repeat.sample.weights, {}
    if repeat.gaps is not None:

        def log_density(model: FoldModel, sample: Sample) -> Array:
            assert model.gaps is not None
            return model.gaps.log_density(sample)

        seen = always_seen(repeat.sample)
        laws = [model.gaps.imputation.laws for model in repeat.models if model.gaps]
        constant = histogram_loss(laws, repeat.rows, seen.intermediate, weights)
        losses["imputation"] = Loss(
            "log loss", -float(repeat.map(log_density) @ seen.share), constant
        )
    for name in "within", "across":

        def moments(model: FoldModel, sample: Sample, name: str = name) -> Array:
            nested = getattr(model, name)
            data = pseudo_data(sample, model.direct, nested.nesting, nested.anchor, model.seed)
            error = data.target - nested.predict(data.features, data.anchored)
            copies, terms = len(data.rows) / len(sample), (error**2, data.target, data.target**2)
            return np.array([np.bincount(data.rows, term) for term in terms]) / copies

        error, mean, square = np.average(repeat.map(moments), axis=1, weights=weights)
        variance = repeat.sample.schema.outcome.spread**2
        constant = max(square - mean**2, 0) / variance
        losses[f"pseudo_outcome_{name}"] = Loss("squared error", error / variance, constant)
    if moves is not None:

        def ratio_loss(model: FoldModel, sample: Sample, moves: Array) -> Array:
            assert model.policy_ratio is not None
            return model.policy_ratio.losses(sample, moves)

        ratio = repeat.models[0].policy_ratio
        assert ratio is not None
        held_out = float(np.average(repeat.map(ratio_loss, moves), weights=weights))
        losses["policy_ratio"] = Loss(ratio.metric, held_out, ratio.constant_loss)
    return losses


def _nuisances(
    request: Request, study: Study, repeats: list[CrossFit], means: dict[str, Mean]
) -> Nuisances:
    folds = [model for repeat in repeats for model in repeat.models]
    models, features, stacks = {}, {}, {}
    for name in _nuisance_names(request, study.schema, folds[0]):
        schema = study.schema
        if name in {"completeness", "imputation"}:
            schema = always_seen(study.sample.take(np.arange(1))).schema
        described = [_described(fold, name, schema) for fold in folds]
        models[name] = [_by_variable([shown for shown, _ in pairs], schema) for pairs in described]
        features[name] = _by_variable([columns for _, columns in described[0]], schema)
        stacks[name] = [learner for fold in folds for learner in fold.learners(name)]
    weights = weight_columns(request, means)
    return Nuisances(models, features, stacks, _predictions(study.sample, repeats, weights))


def _by_variable(items: list[Any], schema: Schema) -> Any:
    """The one item, or else a dict with one for each intermediate confounder."""
    names = (variable.name for variable in schema.intermediate)
    return items[0] if len(items) == 1 else dict(zip(names, items, strict=True))


def _nuisance_names(request: Request, schema: Schema, fold: FoldModel) -> list[str]:
    names = ["outcome", "exposure", "exposure_given_mediators"]
    if schema.intermediate:
        names += ["intermediate", "intermediate_given_mediators"]
    names += ["missingness"] * (fold.direct.missingness is not None)
    names += ["censoring"] * (fold.direct.censoring is not None)
    names += ["completeness", "imputation"] * (fold.gaps is not None)
    names += ["pseudo_outcome_within", "pseudo_outcome_across"]
    return names + ["policy_ratio"] * reports_ratio(request.intervention, schema)


def _described(fold: FoldModel, name: str, schema: Schema) -> list[tuple[Learner, list[Any]]]:
    """Each learner of a fold's nuisance as the user is shown it, with the names of its columns."""
    if name == "policy_ratio" and not isinstance(fold.policy_ratio, ClassifiedRatio):
        return [(fold.policy_ratio, decoder_for(name, schema).array_names())]
    by_bayes = name.endswith("_given_mediators") and fold.direct.mediators is not None
    law = None if by_bayes else getattr(fold.direct, name, getattr(fold.gaps, name, None))
    described = []
    for j, learner in enumerate(fold.learners(name)):
        decoder = decoder_for("mediators" if by_bayes else name, schema, j)
        part = getattr(law, "laws", [law])[j]
        hazards = isinstance(part, ContinuousLaw) and isinstance(part.density, HazardDensity)
        hazards |= isinstance(part, Hazard)
        shown = unwrapped(learner)
        columns = decoder.array_names() if shown is learner else decoder.frame_names()
        columns += BIN_COLUMNS * hazards
        wrapped = getattr(shown, "estimator", None)
        if (inner := unwrapped(wrapped)) is not wrapped:
            shown, columns = inner, list(inner.feature_names_in_)  # a frozen one, by name
        width = len(fold.preparation.fills)
        if learner is not None and (
            len(fold.preparation.kept) < width or fold.preparation.prognosis
        ):
            start = (
                len(decoder.array_names())
                - width
                - sum(encoder.width for encoder in decoder.mediators)
            )
            shown = prepared(partial(_as_in_fold, fold.preparation, start), shown)
        described.append((shown, columns))
    return described


def _as_in_fold(preparation: Preparation, start: int, X: Any) -> Array:
    """Features whose covariates begin at `start`, with those screened and scored."""
    before, covariates, after = np.split(np.asarray(X), [start, start + len(preparation.fills)], 1)
    return np.hstack([before, preparation.scored(covariates[:, preparation.kept]), after])


def _predictions(
    sample: Sample, repeats: list[CrossFit], weights: dict[str, Array]
) -> dict[str, Array]:
    """The out-of-fold predictions by name, averaged over the repeats and in the user's units."""
    outcome = sample.schema.outcome

    def average(field: str, *, exponential: bool = False) -> Array:
        values = np.array([getattr(repeat.predictions.observed, field) for repeat in repeats])
        return (np.exp(values) if exponential else values).mean(axis=0)

    columns = {"outcome_mean": outcome.lower + outcome.span * average("outcome_mean")}
    roles = {"exposure": (sample.schema.exposure,), "intermediate": sample.schema.intermediate}
    for role, variables in roles.items():
        units = np.prod([variable.scale for variable in variables if not variable.is_discrete])
        for name in (role, f"{role}_given_mediators") if variables else ():
            columns[f"{name}_density"] = average(f"log_{name}", exponential=True) / units
    if sample.schema.timeline is None and not sample.seen.all():
        columns["seen_probability"] = average("seen_probability")
    columns |= weights
    if follow_ups := [
        follow_up for r in repeats if (follow_up := r.predictions.observed.follow_up)
    ]:
        columns["uncensored_probability"] = np.mean([x.uncensored for x in follow_ups], axis=0)
    if chances := [repeat.gaps.chances for repeat in repeats if repeat.gaps]:
        columns["complete_probability"] = np.mean(chances, axis=0)
    return columns
