"""From a graph to its mean: fit each stage's regression and weights, and add up their terms."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from .._crossfit.counterfactuals import Population, Request
from .._crossfit.engine import Estimation
from .._crossfit.folds import Specification
from .._crossfit.means import SOLVED, Mean, Weighting, scale_odds, solve_odds
from .._crossfit.nuisances import probability_floor
from .._data.longitudinal import LongitudinalData
from .._data.roles import EXPOSURE, INTERVAL, OUTCOME
from .._data.study import Study
from .._runtime.workers import Runner
from .._typing import Array
from .changes import ChangedLaw, ratio_job, ratio_name
from .copies import Copier, Room, constants_of, features_of
from .factors import Factors, Name, nuisance_label, run_jobs
from .graph import Graph, Key, Step, steps_of
from .models import FeatureArrays, Model, OnFeatures, TrainingSet, as_past, fit_mean
from .riesz import Riesz, fit_riesz
from .stages import Stage, stages_of
from .weights import SharedRatios, Weigher

# These bound the copies of rows, in all and for each row. A table of few cells may list more.
_COPIED_ROWS, _MOST_LISTED, _MOST_DRAWS = 12_000, 8, 3
_LISTED_IN_A_TABLE, _TABLE_ROWS = 64, 2_000_000
# Averaging a weight over the other path takes predictions alone, and so can afford more copies.
_AVERAGED_ROWS, _FEWEST_AVERAGED, _MOST_AVERAGED = 200_000, 4, 16
_CLEARLY_FEWER = 0.25  # in the mean of two sets of weights


@dataclass(frozen=True)
class _Link:
    """A stage with its fitted values, from which its term, alpha (target - Q), follows.

    The first stage has no regression: its target, times its weights, is the plug-in term.
    """

    stage: Stage
    weights: Array  # (copies, rows) alpha, as it is used
    fitted: Array  # (copies, rows) Q, the stage's regression, out of fold
    next_prediction: Array  # (atoms, copies, rows) the next regression, or 0 after the last

    def target(self, next_prediction: Array) -> Array:
        """What the stage regresses: any outcome, plus the next regression summed over the atoms."""
        return self.stage.outcome + (self.stage.atom_weights * next_prediction).sum(axis=0)


@dataclass(frozen=True)
class Chain:
    """One repeat's fitted models of a mean, with which any rows can be scored."""

    steps: list[Step]
    regressions: list[list[Model]]  # by fold, and then for each stage but the first
    riesz: list[Riesz | None]  # for those stages; None where the weights are not refined


@dataclass(frozen=True)
class ScoredMean:
    """A mean's estimate in one repeat's rows, with what the record needs to know of its chain."""

    mean: Mean
    plug_in: Array  # (rows,) the plug-in term
    residuals: Array  # (rows,) of the outcome where it is known, and else 0
    # By block of exposures, the raw weights (rows,) as they stand when the next exposure comes.
    # A row whose outcome is known by then keeps its last weight.
    weights: dict[int, Array]
    # By the same blocks: the weights as they were used just before it, and the residuals after it.
    used_before: dict[int, Array]
    residuals_after: dict[int, Array]
    losses: dict[int, Array]  # by block, its regression's squared error and a constant's
    changes: dict[int, ChangedLaw]  # by block, of the first version that is changed
    visit_weights: dict[int, Array]  # as `weights`, but by each of the data's `visit_starts`


@dataclass(frozen=True)
class ChainEstimator:
    """Fits and scores the chain of any graph, from the factors that all the means share."""

    factors: list[Factors]  # by repeat
    method: str
    cap: float
    stabilize: bool
    room: Room  # for the copies on which the regressions are fitted
    averaging_room: Room  # for those over which a weight is averaged
    population: Population | None

    @classmethod
    def of(
        cls,
        data: LongitudinalData,
        specification: Specification,
        models: dict[Any, list[list[Any]]],
        estimation: Estimation,
        population: Population | None,
    ) -> "ChainEstimator":
        """The estimator for the `models` of `fit_factors`, with settings that suit the data."""
        factors = [
            Factors(
                data,
                specification.fold_of_rows(j),
                {name: by_repeat[j] for name, by_repeat in models.items()},
                # A quarter takes the first repeat's draws, whose noise then cancels between them.
                specification.seed + j * (j < len(specification.folds)),
                probability_floor(len(data)),
            )
            for j in range(len(specification.repeats))
        ]
        room = max(_COPIED_ROWS // len(data), 1)
        # In a table, listing every path makes saturated learners exact.
        listed = (
            min(_LISTED_IN_A_TABLE, _TABLE_ROWS // len(data))
            if data.is_table
            else min(room, _MOST_LISTED)
        )
        averaged = int(np.clip(_AVERAGED_ROWS // len(data), _FEWEST_AVERAGED, _MOST_AVERAGED))
        return cls(
            factors,
            estimation.method,
            estimation.cap(len(data)),
            estimation.stabilize,
            Room(listed, min(room, _MOST_DRAWS)),
            Room(max(listed, averaged), averaged),
            population,
        )

    @property
    def data(self) -> LongitudinalData:
        return self.factors[0].data

    def on(self, data: LongitudinalData, folds: Array) -> "ChainEstimator":
        """The estimator for new rows, which gives plain one-step estimates."""
        factors = [
            replace(repeat, data=data, folds=folds, natural_laws=None) for repeat in self.factors
        ]
        return replace(self, factors=factors, method="onestep", stabilize=False)

    def with_ratios(
        self, specification: Specification, graphs: Collection[Graph], run: Runner
    ) -> "ChainEstimator":
        """The estimator, with any classifiers of density ratios that the graphs still need."""
        jobs = {
            ratio_name(node.block, node.change): job
            for node in dict.fromkeys(node for graph in graphs for node in graph)
            if node.change is not None
            and ratio_name(node.block, node.change) not in self.factors[0].models
            and (job := ratio_job(self.factors, node.block, node.change, specification.learners))
        }
        labels = {name: nuisance_label(self.data, name) for name in jobs}
        fitted = run_jobs(jobs, labels, specification, run)
        factors = [
            replace(
                repeat, models=repeat.models | {name: models[j] for name, models in fitted.items()}
            )
            for j, repeat in enumerate(self.factors)
        ]
        return replace(self, factors=factors)

    def shared_ratios(self) -> list[SharedRatios]:
        """A new store, for each repeat, of the ratios that its means share."""
        return [SharedRatios(factors, self.cap, self.population) for factors in self.factors]

    def fit(
        self,
        specification: Specification,
        graph: Graph,
        shared: list[SharedRatios],
        run: Runner,
        known: dict[Graph, list[Chain]],
    ) -> list[tuple[Chain, ScoredMean]]:
        """Fit a graph's regressions in each repeat, and score the rows by them.

        Those of its last steps are taken from any `known` chain that ends in the same way.
        """
        steps, fixed = steps_of(graph, self.data), features_of(self.data, constants_of(graph))
        weighers = [self.weigher(graph, ratios) for ratios in shared]
        stages_by_repeat = [stages_of(steps, weigher, self.room) for weigher in weighers]
        causes = self.data.sample.schema.causes
        arguments = [
            (stages, _outcome_models(factors), causes, fixed, _same_end(graph, steps, known, j))
            for j, (stages, factors) in enumerate(zip(stages_by_repeat, self.factors, strict=True))
        ]
        label = "pseudo_outcome"
        (regressions,) = run_jobs(
            {0: (_fit_regressions, arguments)}, {0: label}, specification, run
        ).values()
        refines = self.stabilize and not _has_known_weights(graph, self.data, specification)
        fitted = []
        for weigher, stages, models in zip(weighers, stages_by_repeat, regressions, strict=True):
            riesz, weights = self._used_weights(
                stages, None if refines else [None] * len(models[0])
            )
            chain = Chain(steps, models, riesz)
            fitted.append((chain, self._scored(weigher, stages, chain, weights)))
        return fitted

    def score(self, graph: Graph, chain: Chain, shared: SharedRatios) -> ScoredMean:
        """Estimate a graph's mean in the rows of one repeat, by a chain that is already fitted."""
        weigher = self.weigher(graph, shared)
        stages = stages_of(chain.steps, weigher, self.room)
        return self._scored(weigher, stages, chain, self._used_weights(stages, chain.riesz)[1])

    def _used_weights(
        self, stages: list[Stage], known: list[Riesz | None] | None
    ) -> tuple[list[Riesz | None], list[Array]]:
        """The refinements, fitted unless they are `known`, and each stage's weights as used.

        To stabilise weights is to scale their mean to the share of people who reach their stage.
        That is one, until events have ended some people's follow-up.
        """
        sample, models, used = self.data.sample, [], [stages[0].weights]
        for j, (before, stage) in enumerate(pairwise(stages)):
            riesz, weights = None if known is None else known[j], used[-1] * stage.seen
            if not stage.reuses_weights:
                weights = np.minimum(stage.weights, self.cap)
                if known is None:
                    riesz = fit_riesz(stage, weights, before, used[-1], sample.weights)
                if riesz is not None:
                    weights = np.minimum(riesz.refine(stage, weights), self.cap)
                if self.stabilize and (mean := stage.by_row(weights) @ sample.share) > 0:
                    going_on = before.by_row(used[-1] * before.atom_weights.sum(axis=0))
                    weights = weights * ((going_on @ sample.share or mean) / mean)
            models.append(riesz)
            used.append(weights)
        return models, used

    def weigher(self, graph: Graph, shared: SharedRatios) -> Weigher:
        """What works out a graph's weights in the repeat that has these `shared` ratios."""
        return Weigher(shared, Copier(shared.factors, graph), self.averaging_room)

    def _scored(
        self, weigher: Weigher, stages: list[Stage], chain: Chain, used: list[Array]
    ) -> ScoredMean:
        """Join the stages with their out-of-fold regressions into links, and sum those up."""
        data, share = self.data, self.data.sample.share
        by_stage = enumerate(map(list, zip(*chain.regressions, strict=True)), 1)
        factors = replace(weigher.shared.factors, models=dict(by_stage))
        links, losses, zeros = [], {}, np.zeros((1, 1, len(data)))
        residuals = np.zeros((len(stages), len(data)))
        for j, (stage, weights) in enumerate(zip(stages, used, strict=True)):
            fitted = factors.predicted(j, stage.seen, stage.arrays) if j else zeros
            is_last = j + 1 == len(stages)
            next_prediction = (
                zeros if is_last else factors.predicted(j + 1, stage.seen, stage.next_arrays)
            )
            links.append(link := _Link(stage, weights, fitted[0], next_prediction))
            target = link.target(next_prediction)
            residuals[j] = stage.by_row(target - link.fitted)
            if j and not data.blocks[stage.block].ends and stage.seen.any():
                mass = share / (share @ stage.seen)
                errors = target - link.fitted, target - stage.by_row(target) @ mass
                losses[stage.block] = np.array([stage.by_row(error**2) @ mass for error in errors])
        starts = np.array([stage.block for stage in stages])
        by_exposure = by_visit = _weights_between(data.exposures, weigher, stages)
        if data.visit_starts != data.exposures:
            by_visit = _weights_between(data.visit_starts, weigher, stages)
        return ScoredMean(
            _chain_mean(links, Weighting(share, self.cap, self.stabilize), self.method),
            links[0].target(links[0].next_prediction)[0],
            (residuals * [stage.is_terminal for stage in stages]).sum(axis=0),
            by_exposure,
            {block: _used_before(links, block) for block in data.exposures},
            {block: residuals[starts > block].sum(axis=0) for block in data.exposures},
            losses,
            {
                node.block: weigher.shared.changed_law(node.block, node.change)
                for node in weigher.copier.graph[::-1]
                if node.change
            },
            by_visit,
        )


@dataclass(frozen=True)
class ScoredChains:
    """The chains of a request's means, and what they make of one set of rows."""

    study: Study
    request: Request
    estimator: ChainEstimator
    graphs: dict[str, Graph]  # by mean
    chains: dict[Graph, list[Chain]]  # by repeat
    scored: dict[Graph, list[ScoredMean]]  # by repeat
    specification: Specification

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


def _same_end(
    graph: Graph, steps: list[Step], known: dict[Graph, list[Chain]], repeat: int
) -> list[list[Model]]:
    """By fold, the regressions of as many last steps as a `known` chain shares with these."""
    ends: list[list[list[Model]]] = [[]]
    for other, chains in known.items():
        if [x for x in other if x.is_fixed] == [x for x in graph if x.is_fixed]:
            pairs = zip(steps[:0:-1], chains[repeat].steps[:0:-1], strict=False)
            if count := len(list(takewhile(lambda pair: pair[0] == pair[1], pairs))):
                ends.append([models[-count:] for models in chains[repeat].regressions])
    return max(ends, key=lambda end: len(end[0]) if end else 0)


def _has_known_weights(graph: Graph, data: LongitudinalData, specification: Specification) -> bool:
    """Whether a mean's weights hold nothing but known chances, and so are used as they are."""
    changes_others = any(node.change and data.blocks[node.block].role != EXPOSURE for node in graph)
    has_twins = any(node.key[1] for node in graph)
    by_visit = (specification.learners.at_visit(data.blocks[j].visit) for j in data.exposures)
    known = all(learners.know_exposure for learners in by_visit)
    return known and not (has_twins or changes_others or data.dropouts)


def _weights_between(blocks: list[int], weigher: Weigher, stages: list[Stage]) -> dict[int, Array]:
    """The weights by which overlap is judged, as they stand when the next of some blocks comes.

    They are those of the outcome's path, unless the visit's step on the other path lacks clearly
    more of the rows that it needs, as it does where a confounder reveals the exposure.
    """
    data, cap, by_block = weigher.copier.data, weigher.shared.cap, {}
    for block, following in pairwise([*blocks, len(data.blocks)]):
        earlier = [stage for stage in stages if stage.block < following]
        ended = np.cumsum([x.is_terminal * x.by_row(x.weights) for x in earlier], axis=0)
        weights = ended[-1]
        if following < len(data.blocks):
            sees = tuple(key for key in stages[-1].sees if key[0] < following)
            weights = weights + weigher.weights(sees, following)[0]
        for stage, ended_before in zip(earlier, ended, strict=True):
            if stage.block >= block and not set(stage.sees) <= set(stages[-1].sees):
                others = ended_before + stage.by_row(stage.weights)
                lead = (np.minimum(weights, cap) - np.minimum(others, cap)) @ data.sample.share
                weights = others if lead > _CLEARLY_FEWER else weights
        by_block[block] = weights
    return by_block


def _used_before(links: list[_Link], block: int) -> Array:
    """The weights (rows,) in use just before a block, in the rows whose follow-up goes on."""
    link = [link for link in links if link.stage.block <= block][-1]
    return link.stage.by_row(link.weights) * ~link.stage.is_terminal


def _outcome_models(factors: Factors) -> list[dict[Name, Any]]:
    """Each fold's models of the outcome, by name."""
    names = [name for name in factors.models if name[0] in {"outcome", "time_lost"}]
    by_fold = zip(*(factors.models[name] for name in names), strict=True)
    return [dict(zip(names, models, strict=True)) for models in by_fold]


@dataclass(frozen=True)
class _OutcomeRegression:
    """The regression of a stage of the outcome, which is read from the outcome's factor.

    For an interval of time it is the chance of an event that counts, times its `worth`, plus the
    chance of no event times the `later` regression.
    """

    model: OnFeatures
    sees: tuple[Key, ...]
    causes: tuple[int, ...]  # the events that count; none if the stage is no interval
    worth: OnFeatures | float  # 1 for a risk, or else the share of the time that is lost
    later: Model | None
    fixed: FeatureArrays

    def predict(self, arrays: FeatureArrays, rows: Array) -> Array:
        past, worth = as_past(arrays, self.sees), self.worth
        predicted = self.model.predict(past, rows)
        if not self.causes:
            return predicted
        gained = predicted[list(self.causes)].sum(axis=0)
        gained *= worth.predict(past, rows) if isinstance(worth, OnFeatures) else worth
        if self.later is None:
            return gained
        return gained + predicted[0] * self.later.predict(arrays | self.fixed, rows)


def _fit_regressions(
    training: TrainingSet,
    pilot: list[Model] | None,
    stages: list[Stage],
    outcome_models: list[dict[Name, Any]],
    causes: tuple[int, ...],
    fixed: FeatureArrays,
    known: list[list[Model]],
) -> list[Model]:
    """One fold's regressions, fitted from the outcome back, for every stage but the first.

    `outcome_models` has each fold's factors of the outcome, and `causes` the events that count.
    `known` has each fold's regressions of some last stages, or is empty.
    """
    models = known[training.fold.number][::-1] if known else []
    for j, stage in reversed(list(enumerate(stages[1 : len(stages) - len(models)]))):
        later = models[-1] if models else None
        if stage.role in {OUTCOME, INTERVAL}:
            factors, counted = (
                outcome_models[training.fold.number],
                causes * (stage.role == INTERVAL),
            )
            factor, worth = (
                factors["outcome", stage.block],
                factors.get(("time_lost", stage.block), 1),
            )
            models.append(_OutcomeRegression(factor, stage.sees, counted, worth, later, fixed))
            continue
        assert later is not None
        rows = training.among(stage.seen)
        target = (stage.atom_weights[..., rows] * later.predict(stage.next_arrays, rows)).sum(
            axis=0
        )
        target = np.broadcast_to(target, (len(stage.copy_chances), len(rows)))
        tuned = None if pilot is None else pilot[j]
        assert tuned is None or isinstance(tuned, OnFeatures)
        models.append(
            fit_mean(training, tuned, "pseudo_outcome", stage.features, stage.arrays, rows, target)
        )
    return models[::-1]


def _chain_mean(links: list[_Link], weighting: Weighting, method: str) -> Mean:
    """The estimate and influence values of a mean, from its links, by any of the methods.

    The links are taken from the last to the first, since the TMLE multiplies the odds of each
    regression by a constant, which changes the target of the link before.
    """
    share, odds_ratio = weighting.share, None
    corrections, weighted, raw, used, residuals = np.zeros((5, len(share)))
    for link in links[:0:-1]:
        ends = link.stage.is_terminal
        target = link.target(
            link.next_prediction
            if odds_ratio is None
            else scale_odds(link.next_prediction, odds_ratio)
        )
        weights, fitted = link.weights, link.fitted
        if method == "tmle":
            mass = weights * link.stage.copy_chances * link.stage.seen * share
            odds_ratio = solve_odds(*(x.ravel() for x in np.broadcast_arrays(fitted, target, mass)))
            fitted = scale_odds(fitted, odds_ratio)
        corrections += link.stage.by_row(weights * (target - fitted))
        weighted += link.stage.by_row(weights) * link.stage.outcome
        raw, used = (
            raw + ends * link.stage.by_row(link.stage.weights),
            used + ends * link.stage.by_row(weights),
        )
        residuals += ends * link.stage.by_row(target - fitted)
    first, report = links[0], weighting.report(residuals, raw)
    start = (first.weights * first.target(first.next_prediction))[0]
    mean = Mean(
        float(share @ start), float(share @ start), start, None, used, report, converged=True
    )
    if method == "plugin":
        return mean
    if method == "ipw":
        return replace(mean, estimate=float(share @ weighted), values=weighted)
    plug_in = (
        start
        if odds_ratio is None
        else (first.weights * first.target(scale_odds(first.next_prediction, odds_ratio)))[0]
    )
    values = plug_in + corrections
    if odds_ratio is None:
        return replace(mean, estimate=float(share @ values), values=values)
    most = max(share @ first.weights[0], 1)
    estimate, unsolved = float(np.clip(share @ plug_in, 0, most)), share @ corrections
    values += estimate - share @ values
    converged = abs(unsolved) <= SOLVED * np.linalg.norm(share * (values - estimate)) + 1e-8
    return replace(mean, estimate=estimate, values=values, converged=bool(converged))
