"""From a graph to its mean: fit each stage's regression and weights, and add up their terms."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._crossfit.engine import Estimation
from .._crossfit.folds import Specification
from .._crossfit.means import SOLVED, Mean, Weighting, scale_odds, solve_odds
from .._crossfit.nuisances import probability_floor
from .._data.longitudinal import LongitudinalData
from .._data.roles import INTERVAL, OUTCOME
from .._runtime.workers import Runner
from .._typing import Array
from ..learners._preset import is_flexible
from .changes import ChangedLaw, ratio_job, ratio_name
from .factors import Factors, nuisance_label, run_jobs
from .graph import Graph, Key, Step, steps_of
from .models import FeatureArrays, Model, OnFeatures, TrainingSet, as_past, fit_mean
from .riesz import Riesz, fit_riesz
from .stages import Stage, StageBuilder, fixed_arrays

# These bound the copies of rows, in all and for each row. A table of few cells may list more.
_COPIED_ROWS, _MOST_LISTED, _MOST_DRAWS = 12_000, 8, 3
_LISTED_IN_A_TABLE, _TABLE_ROWS = 64, 2_000_000
_SHRINKAGE_ROWS = 4000  # the rows at which the product of ratios is shrunk by half


@dataclass(frozen=True)
class _Link:
    """A stage with its fitted values, from which its term, alpha (target - Q), follows.

    The first stage has no regression and no weights: its target is the plug-in term.
    """

    stage: Stage
    weights: Array  # (copies, rows) alpha, before it is capped
    fitted: Array  # (copies, rows) Q, the stage's regression, out of fold
    next_prediction: Array  # (atoms, copies, rows) the next regression, or 0 after the last

    def target(self, next_prediction: Array) -> Array:
        """What the stage regresses: any outcome, plus the next regression summed over the atoms."""
        return self.stage.outcome + (self.stage.atom_weights * next_prediction).sum(axis=0)

    def by_row(self, values: Array) -> Array:
        """Average values (copies, rows) over the copies, with 0 in rows that the stage lacks."""
        return (self.stage.copy_chances * values).sum(axis=0) * self.stage.seen


@dataclass(frozen=True)
class Chain:
    """One repeat's fitted models of a mean, with which any rows can be scored."""

    steps: list[Step]
    regressions: list[list[Model]]  # by fold, and then for each stage but the first
    riesz: list[Riesz | None]  # for those stages; None where the weights before serve


@dataclass(frozen=True)
class ScoredMean:
    """A mean's estimate in one repeat's rows, with what the record needs to know of its chain."""

    mean: Mean
    plug_in: Array  # (rows,) the plug-in term
    residuals: Array  # (rows,) of the outcome where it is known, and else 0
    # The next two are by block of exposures, and hold the weights (rows,) as they stand when the
    # next exposure comes. A row whose outcome is known by then keeps its last weight.
    ratio_products: dict[int, Array]  # the product of the density ratios
    weights: dict[int, Array]  # those that were fitted
    losses: dict[int, Array]  # by block, its regression's squared error and a constant's
    changes: dict[int, ChangedLaw]  # by block, of the first version that is changed


@dataclass(frozen=True)
class ChainEstimator:
    """Fits and scores the chain of any graph, from the factors that all the means share."""

    factors: list[Factors]  # by repeat
    method: str
    cap: float
    stabilize: bool
    most_listed: int  # the most copies of a row that listing every level may make
    n_draws: int  # the copies of a row where levels cannot be listed
    shrinkage: float  # the share of the product of ratios from which the weights start

    @classmethod
    def of(
        cls,
        data: LongitudinalData,
        specification: Specification,
        models: dict[Any, list[list[Any]]],
        estimation: Estimation,
    ) -> "ChainEstimator":
        """The estimator for the `models` of `fit_factors`, with settings that suit the data."""
        learners = specification.learners
        factors = [
            Factors(
                data,
                specification.fold_of_rows(j),
                {name: by_repeat[j] for name, by_repeat in models.items()},
                specification.seed + j,
                probability_floor(len(data)),
            )
            for j in range(len(specification.folds))
        ]
        room = max(_COPIED_ROWS // len(data), 1)
        # In a table, listing every path makes saturated learners exact.
        listed = (
            min(_LISTED_IN_A_TABLE, _TABLE_ROWS // len(data))
            if data.is_table
            else min(room, _MOST_LISTED)
        )
        # What flexible regressions miss is small, and a product of many ratios is noisy. As the
        # rows grow, the first comes to matter more than the second.
        flexible = all(
            is_flexible(learners.get(name, kind))
            for name in ("outcome", "pseudo_outcome")
            for kind in ("classifier", "regressor")
        )
        shrinks = flexible and len(data.exposures) > 1
        shrinkage = len(data) / (len(data) + _SHRINKAGE_ROWS * shrinks)
        method, cap, stabilize = estimation.method, estimation.cap(len(data)), estimation.stabilize
        return cls(factors, method, cap, stabilize, listed, min(room, _MOST_DRAWS), shrinkage)

    @property
    def data(self) -> LongitudinalData:
        return self.factors[0].data

    def on(self, data: LongitudinalData, folds: Array) -> "ChainEstimator":
        """The estimator for new rows: the first repeat's factors, and plain one-step estimates."""
        factors = [replace(self.factors[0], data=data, folds=folds)]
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
            and (job := ratio_job(self.data, node.block, node.change, len(self.factors)))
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

    def builders(self) -> list[StageBuilder]:
        """A new builder of stages for each repeat."""
        return [
            StageBuilder(factors, self.cap, self.most_listed, self.n_draws)
            for factors in self.factors
        ]

    def fit(
        self, specification: Specification, graph: Graph, builders: list[StageBuilder], run: Runner
    ) -> list[tuple[Chain, ScoredMean]]:
        """Fit a graph's regressions and weights in each repeat, and score the rows by them."""
        steps, fixed = steps_of(graph, self.data), fixed_arrays(self.data, graph)
        stages_by_repeat = [builder.stages(graph, steps) for builder in builders]
        arguments = [
            (stages, _outcome_models(factors), fixed)
            for stages, factors in zip(stages_by_repeat, self.factors, strict=True)
        ]
        label = "pseudo_outcome"
        (regressions,) = run_jobs(
            {0: (_fit_regressions, arguments)}, {0: label}, specification, run
        ).values()
        fitted = []
        for builder, stages, models in zip(builders, stages_by_repeat, regressions, strict=True):
            riesz, weights = self._weigh(stages)
            chain = Chain(steps, models, riesz)
            fitted.append((chain, self._scored(builder, graph, stages, chain, weights)))
        return fitted

    def score(self, graph: Graph, chain: Chain, builder: StageBuilder) -> ScoredMean:
        """Estimate a graph's mean in the builder's rows, by a chain that is already fitted."""
        stages = builder.stages(graph, chain.steps)
        return self._scored(builder, graph, stages, chain, self._weigh(stages, chain.riesz)[1])

    def _weigh(
        self, stages: list[Stage], known: list[Riesz | None] | None = None
    ) -> tuple[list[Riesz | None], list[Array]]:
        """The models of the weights, fitted unless they are `known`, and each stage's weights."""
        models, weights = [], [np.ones((1, len(self.data)))]
        sampling, is_table = self.data.sample.weights, self.data.is_table
        for j, (before, stage) in enumerate(pairwise(stages)):
            riesz = None if known is None else known[j]
            if known is None and not stage.reuses_weights:
                previous = np.clip(weights[-1], -self.cap, self.cap)
                riesz = fit_riesz(
                    stage, before, previous, sampling, self.shrinkage, self.cap, is_table=is_table
                )
            models.append(riesz)
            weights.append(weights[-1] * stage.seen if riesz is None else riesz.predict(stage))
        return models, weights

    def _scored(
        self,
        builder: StageBuilder,
        graph: Graph,
        stages: list[Stage],
        chain: Chain,
        weights: list[Array],
    ) -> ScoredMean:
        """Join the stages with their out-of-fold regressions into links, and sum those up."""
        data, share = self.data, self.data.sample.share
        by_stage = enumerate(map(list, zip(*chain.regressions, strict=True)), 1)
        factors = replace(builder.factors, models=dict(by_stage))
        links, losses, zeros = [], {}, np.zeros((1, 1, len(data)))
        at_exposure, of_ended, residuals = {}, np.zeros((2, len(data))), np.zeros(len(data))
        for j, (stage, stage_weights) in enumerate(zip(stages, weights, strict=True)):
            fitted = factors.predicted(j, stage.seen, stage.arrays) if j else zeros
            is_last = j + 1 == len(stages)
            next_prediction = (
                zeros if is_last else factors.predicted(j + 1, stage.seen, stage.next_arrays)
            )
            links.append(link := _Link(stage, stage_weights, fitted[0], next_prediction))
            target = link.target(next_prediction)
            # Both kinds of weight are followed at once: the product of ratios, and the fitted ones.
            current = np.array([stage.ratio_product * stage.seen, link.by_row(stage_weights)])
            for block, following in pairwise([*data.exposures, len(data.blocks)]):
                if stage.block <= following:
                    at_exposure[block] = of_ended + current
            of_ended += stage.is_terminal * current
            residuals += stage.is_terminal * link.by_row(target - link.fitted)
            if j and not data.blocks[stage.block].ends and stage.seen.any():
                mass = share / (share @ stage.seen)
                errors = target - link.fitted, target - link.by_row(target) @ mass
                losses[stage.block] = np.array([link.by_row(error**2) @ mass for error in errors])
        return ScoredMean(
            _chain_mean(links, Weighting(share, self.cap, self.stabilize), self.method),
            links[0].target(links[0].next_prediction)[0],
            residuals,
            {block: pair[0] for block, pair in at_exposure.items()},
            {block: pair[1] for block, pair in at_exposure.items()},
            losses,
            {
                node.block: builder.changed_law(node.block, node.change)
                for node in graph[::-1]
                if node.change
            },
        )


def _outcome_models(factors: Factors) -> list[dict[int, Any]]:
    """Each fold's models of the outcome, by block."""
    by_block = {name[1]: models for name, models in factors.models.items() if name[0] == "outcome"}
    return [
        dict(zip(by_block, of_fold, strict=True))
        for of_fold in zip(*by_block.values(), strict=True)
    ]


@dataclass(frozen=True)
class _OutcomeRegression:
    """The regression of a stage of the outcome, which is read from the outcome's factor.

    For an interval of time it is the risk of event 1 in the interval, plus the chance of no event
    times the `later` regression.
    """

    model: OnFeatures
    sees: tuple[Key, ...]
    is_interval: bool
    later: Model | None
    fixed: FeatureArrays

    def predict(self, arrays: FeatureArrays, rows: Array) -> Array:
        predicted = self.model.predict(as_past(arrays, self.sees), rows)
        if not self.is_interval:
            return predicted
        no_event, event, _ = predicted
        return (
            event
            if self.later is None
            else event + no_event * self.later.predict(arrays | self.fixed, rows)
        )


def _fit_regressions(
    training: TrainingSet,
    pilot: list[Model] | None,
    stages: list[Stage],
    outcome_models: list[dict[int, OnFeatures]],
    fixed: FeatureArrays,
) -> list[Model]:
    """One fold's regressions, fitted from the outcome back, for every stage but the first.

    `outcome_models` has each fold's factors of the outcome, by block.
    """
    models: list[Model] = []
    for j, stage in reversed(list(enumerate(stages[1:]))):
        later = models[-1] if models else None
        if stage.role in {OUTCOME, INTERVAL}:
            factor = outcome_models[training.fold.number][stage.block]
            models.append(
                _OutcomeRegression(factor, stage.sees, stage.role == INTERVAL, later, fixed)
            )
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


def _used_weights(link: _Link, weighting: Weighting) -> Array:
    """A link's weights as they are used: capped, and scaled back to their mean if stabilised."""
    capped = np.clip(link.weights, -weighting.cap, weighting.cap)
    before, after = (link.by_row(weights) @ weighting.share for weights in (link.weights, capped))
    return capped * (before / after if weighting.stabilize and before * after > 0 else 1)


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
        weights, fitted = _used_weights(link, weighting), link.fitted
        if method == "tmle":
            mass = weights * link.stage.copy_chances * link.stage.seen * share
            odds_ratio = solve_odds(*(x.ravel() for x in np.broadcast_arrays(fitted, target, mass)))
            fitted = scale_odds(fitted, odds_ratio)
        corrections += link.by_row(weights * (target - fitted))
        weighted += link.by_row(weights) * link.stage.outcome
        raw, used = raw + ends * link.by_row(link.weights), used + ends * link.by_row(weights)
        residuals += ends * link.by_row(target - fitted)
    first, report = links[0], weighting.report(residuals, raw)
    start = first.target(first.next_prediction)[0]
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
        else first.target(scale_odds(first.next_prediction, odds_ratio))[0]
    )
    values = plug_in + corrections
    if odds_ratio is None:
        return replace(mean, estimate=float(share @ values), values=values)
    estimate, unsolved = float(np.clip(share @ plug_in, 0, 1)), share @ corrections
    values += estimate - share @ values
    converged = abs(unsolved) <= SOLVED * np.linalg.norm(share * (values - estimate)) + 1e-8
    return replace(mean, estimate=estimate, values=values, converged=bool(converged))
