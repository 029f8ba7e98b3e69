"""Write down what the chains found, as the record that every engine returns."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._crossfit.counterfactuals import Hold, Request
from .._crossfit.laws import learners_of
from .._crossfit.means import Mean, average_repeats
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
    ScoredRows,
    change_of_law,
    demands_of_rule,
    histogram_loss,
    log_loss,
    natural_summary,
    squared_loss,
    weight_columns,
)
from .._data.follow_up import EVENT
from .._data.longitudinal import LongitudinalData
from .._data.roles import INTERVAL
from .._data.study import Study
from .._data.variables import BIN_COLUMNS, Decoder, Variable
from .._typing import Array
from ..interventions._base import Intervention
from ..interventions._joint import Change
from ..learners._hazard_density import HazardDensity
from ..learners._members import unwrapped
from .changes import moved_values, n_listed, natural_law, tilted_law
from .estimation import Chain, ChainEstimator, ScoredMean
from .factors import Factors, Name, conditional_of, nuisance_label
from .graph import Graph
from .likelihoods import columns_of
from .models import BlockLaw, FeatureLayout, OnFeatures, feature_matrix, observed_arrays


@dataclass(frozen=True)
class ScoredChains:
    """The chains of a request's means, and what they make of one set of rows."""

    study: Study
    request: Request
    estimator: ChainEstimator
    graphs: dict[str, Graph]  # by mean
    chains: dict[Graph, list[Chain]]  # by repeat
    scored: dict[Graph, list[ScoredMean]]  # by repeat

    @property
    def data(self) -> LongitudinalData:
        return self.estimator.data

    @property
    def of_scored_mean(self) -> list[ScoredMean]:
        """The results, by repeat, of the request's scored mean: the one under the intervention."""
        return self.scored[self.graphs[self.request.scored]]

    @property
    def following(self) -> list[str]:
        """The reported means in which the mediators follow the exposure."""
        return [name for name in self.request.reported if name not in self.request.held_back]

    @property
    def real_graphs(self) -> list[Graph]:
        """The distinct graphs of the `following` means, with the scored mean's first."""
        return list(
            dict.fromkeys(map(self.graphs.__getitem__, [self.request.scored, *self.following]))
        )


def chain_record(chains: ScoredChains, trained_share: float) -> Record:
    """The record of every mean of the request."""
    by_repeat = [
        {name: chains.scored[graph][j].mean for name, graph in chains.graphs.items()}
        for j in range(len(chains.estimator.factors))
    ]
    means = average_repeats(by_repeat)
    return Record(
        **vars(chain_rows(chains)),
        request=chains.request,
        means=means,
        by_repeat=by_repeat,
        trained_share=trained_share,
        laws=Deferred(_exposure_laws, chains),
        losses=Deferred(_direct_losses, chains),
        derived_losses=Deferred(_derived_losses, chains),
        nuisances=Deferred(_nuisances, chains, means),
        demands=Deferred(_demands, chains),
        covariate_fits=partial(_covariate_fits, chains),
    )


def chain_rows(chains: ScoredChains) -> ScoredRows:
    """Each row's fitted outcome, and its weights at each exposure."""
    data = chains.data
    observed = np.where(data.ended, data.sample.outcome, np.nan)
    outcomes = [
        OutcomeFit(observed, np.nan_to_num(observed - repeat.residuals))
        for repeat in chains.of_scored_mean
    ]
    residuals = {
        graph: np.mean([repeat.residuals for repeat in chains.scored[graph]], axis=0)
        for graph in {chains.graphs[name] for name in chains.request.reported}
    }
    exposures = [
        _exposure_weights(chains, block, column, residuals)
        for block in data.exposures
        for column in range(len(data.blocks[block].variables))
    ]
    return ScoredRows(chains.study, chains.study, outcomes, exposures, _followers(chains))


def _asked(chains: ScoredChains, block: int, column: int) -> AskedExposure:
    """One column of a block of exposures, with the levels at which some mean fixes it."""
    exposures = chains.data.blocks[block]
    variable, levels = exposures.variables[column], []
    for graph in chains.real_graphs if variable.is_discrete else ():
        change = next((node.change for node in graph if node.block == block), None)
        levels += [] if change is None or change.constant is None else [change.constant[column]]
    visit = exposures.visit if chains.data.n_visits > 1 else None
    levels, names = list(dict.fromkeys(levels)), tuple(exposures.names)
    return AskedExposure(variable, levels, names, visit, (block, column))


def _exposure_weights(
    chains: ScoredChains, block: int, column: int, residuals: dict[Graph, Array]
) -> ExposureWeights:
    """Each mean's weights at one exposure. The first column of a block has those of all."""
    data, request, asked = chains.data, chains.request, _asked(chains, block, column)
    intervened, change = None, chains.of_scored_mean[0].changes.get(block)
    if change is not None and asked.exposure.is_discrete:
        intervened = _marginal(asked.exposure, change.values[..., column], change.weights)
    observed, present = data.values[block][:, column], data.seen(block)
    if column:
        return ExposureWeights(asked, observed, present, {}, [], [], intervened)

    by_graph = {
        graph: MeanWeights(
            np.mean([repeat.weights[block] for repeat in chains.scored[graph]], axis=0),
            errors,
            chains.estimator.cap,
        )
        for graph, errors in residuals.items()
    }
    weights = {name: by_graph[chains.graphs[name]] for name in request.reported}
    distinct: dict[Graph, str] = {}
    for name in chains.following + request.held_back:
        distinct.setdefault(chains.graphs[name], name)
    unsupported = [
        mean.changes[block].unsupported * _reach(chains, mean, block)
        for mean in (chains.scored[graph][0] for graph in chains.real_graphs)
        if block in mean.changes
    ]
    return ExposureWeights(
        asked, observed, present, weights, list(distinct.values()), unsupported, intervened
    )


def _reach(chains: ScoredChains, mean: ScoredMean, block: int) -> Array | float:
    """How often a mean leads to each row's history before a block, with a mean of one.

    Nobody need have stopped a treatment for "never" to be studied, as it leads to no such history.
    """
    data = chains.data
    if not (earlier := [j for j in data.exposures if j < block]):
        return 1.0
    weights = np.minimum(mean.weights[earlier[-1]], chains.estimator.cap) * data.seen(block)
    return weights * (data.sample.share @ data.seen(block)) / (data.sample.share @ weights or 1)


def _covariate_fits(chains: ScoredChains) -> list[CovariateFit]:
    """What the checks of confounding need, at each block of exposures that some rows come to."""
    data, fits, first = chains.data, [], chains.estimator.factors[0]
    for block, following in pairwise([*data.exposures, None]):
        assert block is not None
        if not len(rows := np.flatnonzero(data.reaches(block))):
            continue
        # The earlier exposures are left out, since they differ between the paths of a mean.
        keys = tuple((j, 0) for j in data.before(block) if j not in data.exposures)
        covariates = feature_matrix(observed_arrays(data, keys), keys, rows)
        layout = FeatureLayout.of(data, keys, block).layout
        unchanged = Preparation(np.zeros(len(layout)), np.arange(len(layout)), layout)
        added = [
            {
                name: _added_weights(data, chains.scored[graph][j], block, following)[rows]
                for name, graph in chains.graphs.items()
            }
            for j in range(len(chains.estimator.factors))
        ]
        change = next((x.change for x in chains.real_graphs[0] if x.key == (block, 0)), None)
        ratio = None
        if change is not None and change.tilts and not change.moves:
            ratio = np.where(data.seen(block), chains.of_scored_mean[0].changes[block].ratio, 1)[
                rows
            ]
        n_folds = len(chains.chains[chains.real_graphs[0]][0].regressions)
        fits.append(
            CovariateFit(
                replace(data.sample.take(rows), covariates=covariates, layout=layout),
                float(data.sample.share[rows].sum()),
                tuple(data.blocks[block].names),
                np.mean([mean.residuals_after[block][rows] for mean in chains.of_scored_mean], 0),
                added,
                ratio,
                [np.flatnonzero(first.folds[rows] == k) for k in range(n_folds)],
                [unchanged] * n_folds,
                partial(_given_past, chains, block, rows),
            )
        )
    return fits


def _added_weights(
    data: LongitudinalData, mean: ScoredMean, block: int, following: int | None
) -> Array:
    """What a mean's weights gain between one block of exposures and the next."""
    after = mean.mean.outcome_weight  # which is where it stays in a row whose follow-up has ended
    if following is not None:
        after = np.where(data.reaches(following), mean.used_before[following], after)
    return after - mean.used_before[block]


def _given_past(chains: ScoredChains, block: int, rows: Array, folds: list[Array]) -> Array:
    """The regression that follows a block of exposures, with every exposure at a typical value.

    `folds` holds positions among the `rows`. Where the scored mean has no such regression, it is 0.
    """
    data, chain = chains.data, chains.chains[chains.real_graphs[0]][0]
    starts = [step.block for step in chain.steps[1:]]
    if block + 1 not in starts:
        return np.zeros(sum(map(len, folds)))
    position = starts.index(block + 1)
    arrays = observed_arrays(data, chain.steps[1 + position].features)
    for key in (key for key in arrays if key[0] in data.modelled):
        seen = np.flatnonzero(data.seen(key[0]))
        middle = seen[np.argsort(data.values[key[0]][seen].sum(axis=1))[len(seen) // 2]]
        arrays[key] = arrays[key][:, :, [middle]]
    pairs = zip(chain.regressions, folds, strict=True)
    return np.concatenate(
        [models[position].predict(arrays, rows[x])[0, 0] for models, x in pairs if len(x)]
    )


def _followers(chains: ScoredChains) -> dict[str, tuple[tuple[Any, ...], Array]]:
    """The rows that keep to each mean's fixed values, unless those are one exposure's level."""
    followers, data = {}, chains.data
    for name in chains.following:
        graph = chains.graphs[name]
        held = [node for node in graph if node.is_fixed or isinstance(node.change, Hold)]
        columns = tuple(column for node in held for column in data.blocks[node.block].names)
        if held and not (len(columns) == 1 and n_listed(data.blocks[held[0].block].variables)):
            followers[name] = (
                columns,
                chains.scored[graph][0].weights[data.exposures[-1]] > 0,
            )
    return followers


def _demands(chains: ScoredChains) -> list[Demand]:
    """What each change needs of the data, among the rows whose history its mean can lead to."""
    data, demands = chains.data, []
    for graph in chains.real_graphs:
        possible = np.ones(len(data), bool)
        for node in graph:
            if (change := node.change) is None:
                continue
            variables, observed = data.blocks[node.block].variables, data.values[node.block]
            reached = possible & data.seen(node.block)
            if isinstance(change, Hold):
                asked, met = _asked(chains, node.block, 0), reached & change.near(observed)
                demands.append(
                    Demand(variables, change, asked.place, asked.visit, reached, reached, met)
                )
            else:
                moved = moved_values(data, node.block, change, observed[None], reached)[0]
                for k in np.flatnonzero([variable.is_discrete for variable in variables]):
                    asked = _asked(chains, node.block, int(k))
                    demands += demands_of_rule(asked, observed[:, k], moved[:, k], reached)
            possible = possible & (chains.scored[graph][0].changes[node.block].ratio > 0)
    return sorted(demands, key=lambda demand: demand.place)


def _marginal(variable: Variable, values: Array, chances: Array) -> Array:
    """The chances of one column of joint atoms, summed by level if it has levels."""
    if not variable.is_discrete:
        return chances
    codes = variable.codes(values)
    return np.array([(chances * (codes == k)).sum(axis=0) for k in range(variable.n_levels)])


def _exposure_laws(chains: ScoredChains) -> list[ExposureLaw]:
    """The law of every exposure in the first repeat, with its change in every repeat."""
    laws = []
    for block in chains.data.exposures:
        repeats = range(len(chains.estimator.factors))
        is_changed = chains.request.interventions[chains.data.blocks[block].visit - 1] is not None
        by_repeat = [_laws_of_block(chains, block, j) for j in (repeats if is_changed else [0])]
        for first, *others in zip(*by_repeat, strict=True):
            changes = [change for law in (first, *others) for change in law.changes]
            laws.append(replace(first, changes=changes))
    return laws


def _laws_of_block(chains: ScoredChains, block: int, repeat: int) -> list[ExposureLaw]:
    """The law of each exposure of a block in one repeat, with that repeat's change."""
    data, laws = chains.data, []
    variables, seen, observed = data.blocks[block].variables, data.seen(block), data.values[block]
    block_atoms, natural = natural_law(chains.estimator.factors[repeat], block)
    changed: dict[int, tuple[Intervention, Array | None, Array | None]] = {}
    if intervention := chains.request.interventions[data.blocks[block].visit - 1]:
        changed = _by_column(data, block, Change(intervention, variables), block_atoms, natural)
    for k, variable in enumerate(variables):
        atoms = block_atoms[:, seen, k]
        chances = _marginal(variable, atoms, natural[:, seen])
        if variable.is_discrete:
            atoms = np.broadcast_to(variable.values[:, None], chances.shape)
        law = ExposureLaw(
            _asked(chains, block, k),
            observed[seen, k],
            data.sample.weights[seen],
            natural_summary(variable, atoms, chances),
        )
        if k in changed:
            part, intervened, moved = changed[k]
            change = chains.of_scored_mean[repeat].changes.get(block)
            law = replace(
                law,
                intervention=part,
                intervened=intervened if variable.is_discrete else None,
                ratio=np.ones(seen.sum()) if change is None else change.ratio[seen],
                moved=moved,
            )
            law = replace(law, changes=[change_of_law(law, atoms, chances, intervened)])
        laws.append(law)
    return laws


def _by_column(
    data: LongitudinalData, block: int, change: Change, atoms: Array, natural: Array
) -> dict[int, tuple[Intervention, Array | None, Array | None]]:
    """Each changed column's intervention, new chances and moved values, by its position."""
    seen, observed, variables = data.seen(block), data.values[block], data.blocks[block].variables
    moved, parts = moved_values(data, block, change, observed[None], seen)[0], change.parts
    if change.shared_rule is not None and (moves := (moved != observed).any(axis=0)).any():
        # One rule for several columns need not move them all.
        parts = [part for part in parts if moves[part[0]]]
    chances = {}
    if columns := [k for k, part, domain in parts if domain.is_discrete or part._is_tilt]:
        moved_atoms = moved_values(data, block, change, atoms, seen)[:, seen]
        tilted = tilted_law(atoms, natural, change)[0][:, seen]
        chances = {k: _marginal(variables[k], moved_atoms[..., k], tilted) for k in columns}
    return {
        k: (part, chances.get(k), None if part._is_tilt else moved[seen, k]) for k, part, _ in parts
    }


def _direct_losses(chains: ScoredChains) -> list[dict[str, Loss]]:
    """The held-out losses of the factors, whose targets are observed, by repeat."""
    data, repeats = chains.data, chains.estimator.factors
    names = [
        name for name in repeats[0].models if name[0] != "policy_ratio" and data.seen(name[1]).any()
    ]
    return [
        {nuisance_label(data, name): _loss(factors, name) for name in names} for factors in repeats
    ]


def _derived_losses(chains: ScoredChains) -> list[dict[str, Loss]]:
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
        seen = data.seen(law.last)
        values, weights = columns_of(data, j)[seen], weights[seen]
        folds = [np.flatnonzero(factors.folds[seen] == k) for k in range(len(models))]
        constant = histogram_loss(
            [law.model.laws for law in models], folds, values[:, models[0].order], weights
        )
        held_out = -np.average(factors.log_density(law)[0, seen], weights=weights)
        return Loss("log loss", float(held_out), constant)
    values, weights, predicted = data.values[j][seen], weights[seen], factors.predicted(name, seen)
    if data.blocks[j].role == INTERVAL:
        return log_loss(values[:, 0] == EVENT, predicted[EVENT, 0, 0, seen], weights)
    arguments = values[:, 0], predicted[0, 0, seen], weights
    binary = data.sample.schema.outcome.binary
    return log_loss(*arguments) if binary else squared_loss(data.sample, *arguments)


def _nuisances(chains: ScoredChains, means: dict[str, Mean]) -> Nuisances:
    """The learners and predictions of the factors, and of the scored mean's regressions."""
    fitted: dict[str, list[OnFeatures | BlockLaw]] = {}
    repeats = chains.estimator.factors, chains.chains[chains.graphs[chains.request.scored]]
    for factors, chain in zip(*repeats, strict=True):
        by_step = zip(chain.steps[1:], zip(*chain.regressions, strict=True), strict=True)
        regressions = {("pseudo_outcome", step.block): models for step, models in by_step}
        for name, models in (factors.models | regressions).items():
            if isinstance(models[0], OnFeatures | BlockLaw):
                fitted.setdefault(nuisance_label(chains.data, name), []).extend(models)
    described = {name: [*map(_described, models)] for name, models in fitted.items()}
    return Nuisances(
        {name: [learner for learner, _ in pairs] for name, pairs in described.items()},
        {name: pairs[0][1] for name, pairs in described.items()},
        {
            name: [stack for fold in fitted[name] for stack in learners_of(fold.model)]
            for name in fitted
        },
        _predictions(chains) | weight_columns(chains.request, means),
    )


def _described(fitted: OnFeatures | BlockLaw) -> tuple[Any, Any]:
    """A model's learner and the names of its columns, or a dict of each for several variables."""
    laws = fitted.model.laws if isinstance(fitted, BlockLaw) else [None]
    learners, columns, encoders = {}, {}, fitted.features.encoders
    for j, (law, learner) in enumerate(zip(laws, learners_of(fitted.model), strict=True)):
        earlier = tuple(previous.variable.encoder for previous in laws[:j] if previous is not None)
        decoder, name = Decoder((), earlier + encoders), law and law.variable.name
        learners[name] = unwrapped(learner)
        names = decoder.array_names() if learners[name] is learner else decoder.frame_names()
        hazards = isinstance(getattr(law, "density", None), HazardDensity)
        columns[name] = names + BIN_COLUMNS * hazards
    return (learners, columns) if len(laws) > 1 else (learners[name], columns[name])


def _predictions(chains: ScoredChains) -> dict[str, Array]:
    """Each row's plug-in term, fitted outcome, densities, and chance of being followed.

    A study of one time has every column that it would have with one exposure and no window.
    """
    data, repeats, schema = chains.data, chains.estimator.factors, chains.study.schema
    plug_in = np.mean([repeat.plug_in for repeat in chains.of_scored_mean], axis=0)
    columns = {"plug_in": schema.outcome.lower + schema.outcome.span * plug_in}
    ends = [j for j, block in enumerate(data.blocks) if block.ends]
    if all(block.ends for block in data.blocks[ends[0] :]):
        fitted = np.mean([_outcome_mean(factors, ends) for factors in repeats], axis=0)
        fitted = schema.outcome.lower + schema.outcome.span * fitted
        columns["outcome_mean"] = np.where(data.reaches(ends[0]), fitted, np.nan)
    for name in (name for name in repeats[0].models if name[1] in data.modelled):
        if not isinstance(repeats[0].models[name][0], BlockLaw):
            continue
        law, block = conditional_of(data, name), data.blocks[name[1]]
        units = np.prod([x.scale for x in block.variables if not x.is_discrete])
        density = np.mean([np.exp(factors.log_density(law)[0]) for factors in repeats], axis=0)
        labels = [block.label] * (law.last == law.block) + [name[0]] * (not schema.over_time)
        for label in labels:
            columns[f"{label}_density"] = np.where(data.seen(law.last), density / units, np.nan)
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


def _outcome_mean(factors: Factors, ends: list[int]) -> Array:
    """The fitted mean of the scaled outcome at each row's own values. `ends` are its blocks."""
    data, usable = factors.data, factors.data.reaches(ends[0])
    if data.blocks[ends[0]].role != INTERVAL:
        return factors.predicted(("outcome", ends[0]), usable)[0, 0]
    risk = np.zeros(len(data))
    for j in reversed(ends):
        no_event, event, _ = factors.predicted(("outcome", j), usable)[:, 0, 0]
        risk = event + no_event * risk
    return risk
