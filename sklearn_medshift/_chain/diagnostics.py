"""The chain's nuisances as the user is shown them: their losses, learners and predictions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._crossfit.laws import learners_of
from .._crossfit.means import Mean
from .._crossfit.record import (
    FEWEST_OF_A_CLASS,
    Loss,
    Nuisances,
    histogram_loss,
    log_loss,
    squared_loss,
    weight_columns,
)
from .._data.follow_up import EVENT
from .._data.roles import INTERVAL
from .._data.variables import BIN_COLUMNS, Decoder
from .._typing import Array
from ..learners._hazard_density import HazardDensity
from ..learners._members import unwrapped
from .block_laws import BlockLaw
from .estimation import ScoredChains
from .factors import Factors, Name, conditional_of, nuisance_label
from .likelihoods import columns_of
from .models import OnFeatures


def direct_losses(chains: ScoredChains) -> list[dict[str, Loss]]:
    """The held-out losses of the factors, whose targets are observed, by repeat."""
    data, repeats = chains.data, chains.estimator.factors
    names = [
        name
        for name in repeats[0].models
        if name[0] not in {"policy_ratio", "time_lost"} and data.seen(name[1]).any()
    ]
    return [
        {nuisance_label(data, name): _loss(factors, name) for name in names} for factors in repeats
    ]


def derived_losses(chains: ScoredChains) -> list[dict[str, Loss]]:
    """The held-out losses of the scored mean's regressions, by repeat."""
    variance = chains.study.schema.outcome.spread**2
    return [
        {
            nuisance_label(chains.data, ("pseudo_outcome", block)): Loss(
                "squared error", *(pair / variance)
            )
            for block, pair in repeat.losses.items()
        }
        for repeat in chains.of_scored_mean
    ]


def _loss(factors: Factors, name: Name) -> Loss:
    """One factor's held-out loss, beside that of a constant."""
    data, (nuisance, j, *_) = factors.data, name
    seen, weights, models = data.seen(j), data.sample.weights, factors.models[name]
    if nuisance in {"missingness", "censoring"}:
        rows = data.reaches(j)
        return log_loss(seen[rows], factors.staying(j)[rows], weights[rows])
    if nuisance not in {"outcome", "survival"}:
        law = conditional_of(data, name)
        seen = data.seen(law.last) & data.recorded(j)
        values = np.where(data.unrecorded(j), np.nan, columns_of(data, j))[seen]
        weights = weights[seen]
        folds = [np.flatnonzero(factors.folds[seen] == k) for k in range(len(models))]
        constant = histogram_loss(
            [law.model.laws for law in models], folds, values[:, models[0].order], weights
        )
        held_out = -np.average(factors.log_density(law)[0, seen], weights=weights)
        is_rare = data.blocks[j].marks and values.sum(axis=0).min() < FEWEST_OF_A_CLASS
        return Loss("log loss", float(held_out), constant, not is_rare)
    values, weights, predicted = data.values[j][seen], weights[seen], factors.predicted(name, seen)
    if data.blocks[j].role == INTERVAL:
        return log_loss(values[:, 0] == EVENT, predicted[EVENT, 0, 0, seen], weights)
    arguments = values[:, 0], predicted[0, 0, seen], weights
    binary = data.sample.schema.outcome.binary
    return log_loss(*arguments) if binary else squared_loss(data.sample, *arguments)


def shown_nuisances(chains: ScoredChains, means: dict[str, Mean]) -> Nuisances:
    """The learners and predictions of the factors, and of the scored mean's regressions."""
    fitted: dict[str, list[OnFeatures | BlockLaw]] = {}
    repeats = chains.estimator.factors, chains.chains[chains.graphs[chains.request.scored]]
    for factors, chain in zip(*repeats, strict=True):
        by_step = zip(chain.steps[1:], zip(*chain.regressions, strict=True), strict=True)
        regressions = {("pseudo_outcome", step.block): models for step, models in by_step}
        for name, models in (factors.models | regressions).items():
            if isinstance(models[0], OnFeatures | BlockLaw):
                fitted.setdefault(nuisance_label(chains.data, name), []).extend(models)
    shown = {
        name: [described(fold.model, partial(_decoder_of, fold)) for fold in folds]
        for name, folds in fitted.items()
    }
    return Nuisances(
        {name: [learner for learner, _ in pairs] for name, pairs in shown.items()},
        {name: pairs[0][1] for name, pairs in shown.items()},
        {
            name: [stack for fold in fitted[name] for stack in learners_of(fold.model)]
            for name in fitted
        },
        _predictions(chains) | weight_columns(chains.request, means),
    )


def described(model: Any, decoder_of: Callable[[int], Decoder]) -> tuple[Any, Any]:
    """A model's learner and the names of its columns, or a dict of each for several variables.

    `decoder_of` gives the decoder of the features of the variable at a position.
    """
    laws, learners, columns = getattr(model, "laws", [None]), {}, {}
    for j, (law, learner) in enumerate(zip(laws, learners_of(model), strict=True)):
        decoder, name = decoder_of(j), law and law.variable.name
        learners[name] = unwrapped(learner)
        names = decoder.array_names() if learners[name] is learner else decoder.frame_names()
        hazards = isinstance(getattr(law, "density", None), HazardDensity)
        columns[name] = names + BIN_COLUMNS * hazards
    return (learners, columns) if len(laws) > 1 else (learners[name], columns[name])


def _decoder_of(fitted: OnFeatures | BlockLaw, position: int) -> Decoder:
    earlier = fitted.model.variables[:position] if isinstance(fitted, BlockLaw) else []
    return Decoder((), (*(variable.encoder for variable in earlier), *fitted.features.encoders))


def _predictions(chains: ScoredChains) -> dict[str, Array]:
    """Each row's plug-in term, fitted outcome, densities, and chance of being followed.

    A study of one time has every column that it would have with one exposure and no window.
    """
    data, repeats, schema = chains.data, chains.estimator.factors, chains.study.schema
    plug_in = np.mean([repeat.plug_in for repeat in chains.of_scored_mean], axis=0)
    columns = {"plug_in": schema.outcome.lower + schema.outcome.span * plug_in}
    ends = [j for j, block in enumerate(data.blocks) if block.ends]
    if all(block.ends for block in data.blocks[ends[0] :]):
        fitted = np.mean([outcome_mean(factors, ends) for factors in repeats], axis=0)
        fitted = schema.outcome.lower + schema.outcome.span * fitted
        columns["outcome_mean"] = np.where(data.reaches(ends[0]), fitted, np.nan)
    for name in (name for name in repeats[0].models if name[1] in data.modelled):
        if not isinstance(repeats[0].models[name][0], BlockLaw):
            continue
        law, block = conditional_of(data, name), data.blocks[name[1]]
        units = np.prod([x.scale for x in block.variables if not x.is_discrete])
        density = np.mean([np.exp(factors.log_density(law)[0]) for factors in repeats], axis=0)
        labels = [block.label] * (law.last == law.block) + [name[0]] * (not schema.over_time)
        seen = data.seen(law.last) & data.recorded(law.block, whole=True)
        for label in labels:
            columns[f"{label}_density"] = np.where(seen, density / units, np.nan)
    if dropouts := data.dropouts:
        chances = [
            np.prod([np.where(data.reaches(j), factors.staying(j), 1) for j in dropouts], axis=0)
            for factors in repeats
        ]
        columns["seen_probability"] = np.where(data.ended, np.mean(chances, axis=0), np.nan)
    if not schema.over_time and dropouts:
        had_past = data.reaches(ends[0])
        chances = [np.prod([x.staying(j, had_past) for j in dropouts], axis=0) for x in repeats]
        name = "seen" if schema.horizon is None else "uncensored"
        columns[f"{name}_probability"] = np.where(had_past, np.mean(chances, axis=0), np.nan)
    return columns


def outcome_mean(factors: Factors, ends: list[int]) -> Array:
    """The fitted mean of the scaled outcome at each row's own values. `ends` are its blocks."""
    data, usable = factors.data, factors.data.reaches(ends[0])
    if data.blocks[ends[0]].role != INTERVAL:
        return factors.predicted(("outcome", ends[0]), usable)[0, 0]
    risk = np.zeros(len(data))
    for j in reversed(ends):
        no_event, event, _ = factors.predicted(("outcome", j), usable)[:, 0, 0]
        risk = event + no_event * risk
    return risk
