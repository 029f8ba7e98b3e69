"""Write down what the chains found, as the record that every engine returns."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._crossfit.counterfactuals import Hold, Request
from .._crossfit.means import Mean, average_repeats
from .._crossfit.preparation import Preparation
from .._crossfit.record import (
    AskedExposure,
    CovariateFit,
    Deferred,
    Demand,
    ExposureLaw,
    ExposureWeights,
    MeanWeights,
    OutcomeFit,
    Record,
    ScoredRows,
    change_of_law,
    demands_of_rule,
    natural_summary,
)
from .._data.longitudinal import LongitudinalData
from .._data.variables import Variable
from .._typing import Array
from ..interventions._base import Intervention
from ..interventions._joint import Change
from .changes import moved_values, n_listed, natural_law, tilted_law
from .diagnostics import derived_losses, direct_losses, shown_nuisances
from .estimation import ScoredChains, ScoredMean
from .graph import Graph
from .models import FeatureLayout, feature_matrix, observed_arrays
from .representers import representers


def chain_record(
    chains: ScoredChains,
    by_repeat: list[dict[str, Mean]],
    by_quarter: list[dict[str, Mean]],
    trained_share: float,
) -> Record:
    """The record of every mean of the request."""
    means = average_repeats(by_repeat)
    return Record(
        **vars(chain_rows(chains)),
        request=chains.request,
        means=means,
        by_repeat=by_repeat,
        by_quarter=by_quarter,
        trained_share=trained_share,
        laws=Deferred(_exposure_laws, chains),
        losses=Deferred(direct_losses, chains),
        derived_losses=Deferred(derived_losses, chains),
        nuisances=Deferred(shown_nuisances, chains, means),
        demands=Deferred(_demands, chains),
        covariate_fits=partial(_covariate_fits, chains),
        representers=partial(representers, chains),
        effective_rows=_effective_rows(chains),
    )


def _effective_rows(chains: ScoredChains) -> dict[int, dict[str, float]]:
    """Each reported mean's effective number of rows, by the block at which each visit starts."""
    sizes, share = dict[int, dict[str, float]](), chains.data.sample.share
    for block in chains.data.visit_starts if chains.data.n_visits > 1 else ():
        for name in chains.request.reported:
            repeats = [mean.visit_weights[block] for mean in chains.scored[chains.graphs[name]]]
            weights = share * np.minimum(np.mean(repeats, axis=0), chains.estimator.cap)
            sizes.setdefault(block, {})[name] = weights.sum() ** 2 / (weights @ weights or np.inf)
    return sizes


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
        for graph in {*chains.graphs.values()}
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
    return AskedExposure(variable, levels, names, visit, (block, column), chains.request.population)


def _exposure_weights(
    chains: ScoredChains, block: int, column: int, residuals: dict[Graph, Array]
) -> ExposureWeights:
    """Each mean's weights at one exposure. The first column of a block has those of all."""
    data, request, asked = chains.data, chains.request, _asked(chains, block, column)
    intervened, change = None, chains.of_scored_mean[0].changes.get(block)
    if change is not None and asked.exposure.is_discrete:
        intervened = _marginal(asked.exposure, change.values[..., column], change.weights)
    observed, present = data.values[block][:, column], data.recorded(block, column)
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
    weights = {name: by_graph[graph] for name, graph in chains.graphs.items()}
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
        held = [node for node in graph if node.change and _holds(node.change)]
        columns = tuple(column for node in held for column in data.blocks[node.block].names)
        if held and not (len(columns) == 1 and n_listed(data.blocks[held[0].block].variables)):
            followers[name] = (
                columns,
                chains.scored[graph][0].weights[data.exposures[-1]] > 0,
            )
    return followers


def _holds(change: Change | Hold) -> bool:
    """Whether a change keeps every row to one value, or to a window."""
    return isinstance(change, Hold) or change.constant is not None


def _demands(chains: ScoredChains) -> list[Demand]:
    """What each change needs of the data, among the rows whose history its mean can lead to."""
    data, demands = chains.data, []
    for graph in chains.real_graphs:
        possible = np.ones(len(data), bool)
        for node in graph:
            if (change := node.change) is None or node.block not in data.exposures:
                continue
            if not isinstance(change, Hold) and change.constant is not None:
                change = Hold.at(change.constant)
            variables, observed = data.blocks[node.block].variables, data.values[node.block]
            reached = possible & data.recorded(node.block, whole=True)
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


def changes_under(chains: ScoredChains, request: Request) -> list[pd.Series]:
    """The changes that another request makes. They need only the fitted laws of the exposures."""
    asked = replace(chains.request, interventions=request.interventions)
    return [x for law in _exposure_laws(replace(chains, request=asked)) for x in law.changes]


def _laws_of_block(chains: ScoredChains, block: int, repeat: int) -> list[ExposureLaw]:
    """The law of each exposure of a block in one repeat, with that repeat's change."""
    data, laws = chains.data, []
    variables, observed = data.blocks[block].variables, data.values[block]
    block_atoms, natural = natural_law(chains.estimator.factors[repeat], block)
    changed: dict[int, tuple[Intervention, Array | None, Array | None]] = {}
    if intervention := chains.request.interventions[data.blocks[block].visit - 1]:
        changed = _by_column(data, block, Change(intervention, variables), block_atoms, natural)
    for k, variable in enumerate(variables):
        seen = data.recorded(block, k)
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
        moved_atoms = moved_values(data, block, change, atoms, seen)
        tilted = tilted_law(atoms, natural, change)[0]
        for k in columns:
            rows = data.recorded(block, k)
            chances[k] = _marginal(variables[k], moved_atoms[:, rows, k], tilted[:, rows])
    return {
        k: (part, chances.get(k), None if part._is_tilt else moved[data.recorded(block, k), k])
        for k, part, _ in parts
    }
