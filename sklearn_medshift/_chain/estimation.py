"""From a graph to its mean: fit each stage's regression and weights, and add up their terms."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._crossfit.engine import Estimation
from .._crossfit.folds import Specification
from .._crossfit.means import SOLVED, Mean, Weighting, scale_odds, solve_odds
from .._crossfit.nuisances import least_chance
from .._data.longitudinal import LongitudinalData
from .._data.roles import INTERVAL, OUTCOME
from .._runtime.workers import Runner
from .._typing import Array
from ..learners._preset import is_flexible
from .changes import Changed, ratio_job, ratio_name
from .factors import Factors, nuisance_label, run_jobs
from .graph import Graph, Key, Step, steps_of
from .models import FeatureArrays, Model, OnFeatures, TrainingSet, as_past, fit_mean
from .riesz import Riesz, fit_riesz
from .stages import Stage, StageBuilder, fixed_arrays

_COPIED_ROWS, _MOST_LISTED, _MOST_DRAWS = 12_000, 8, 3
_LISTED_IN_A_TABLE, _TABLE_ROWS = 64, 2_000_000
_SHRINKAGE_ROWS = 4000


@dataclass(frozen=True)
class Link:
    """A stage's out-of-fold values. The first stage has no regression and no weights."""

    stage: Stage
    weights: Array  # (copies, rows), as fitted
    fitted: Array  # (copies, rows) its regression
    next_prediction: Array  # (atoms, copies, rows) the next regression, or 0 after the last

    def target(self, next_prediction: Array) -> Array:
        return self.stage.gain + (self.stage.weights * next_prediction).sum(axis=0)

    def by_row(self, values: Array) -> Array:
        return (self.stage.copies * values).sum(axis=0) * self.stage.seen


@dataclass(frozen=True)
class Chain:
    """One repeat's fitted models of a mean, with which any rows can be scored."""

    steps: list[Step]
    regressions: list[list[Model]]  # by fold, and then for each stage but the first
    weights: list[Riesz | None]  # for those stages; None where the weights before serve


@dataclass(frozen=True)
class ScoredMean:
    """A mean in one repeat's rows. Weights stay as they were when a row's follow-up ended."""

    mean: Mean
    start: Array  # (rows,) the plug-in term
    residuals: Array  # (rows,) of the outcome where it is known, and else 0
    # By exposure, (rows,) as they stand when the next exposure comes.
    ratio_products: dict[int, Array]  # the product of the density ratios
    weights: dict[int, Array]  # those that were fitted
    losses: dict[int, Array]  # by block, its regression's squared error and a constant's
    changes: dict[int, Changed]  # by block, of its first copy


@dataclass(frozen=True)
class ChainEstimator:
    """Fits and scores the chain of any graph, from the factors that all the means share."""

    factors: list[Factors]  # by repeat
    method: str
    cap: float
    stabilize: bool
    most_listed: int
    n_draws: int
    shrinkage: float

    @classmethod
    def of(
        cls,
        data: LongitudinalData,
        specification: Specification,
        models: dict[Any, list[list[Any]]],
        estimation: Estimation,
    ) -> "ChainEstimator":
        learners = specification.learners
        factors = [
            Factors(
                data,
                specification.fold_of_rows(j),
                {name: each[j] for name, each in models.items()},
                specification.seed + j,
                least_chance(len(data)),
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
        """The first repeat's models, for new rows."""
        factors = [replace(self.factors[0], data=data, folds=folds)]
        return replace(self, factors=factors, method="onestep", stabilize=False)

    def with_ratios(
        self, specification: Specification, graphs: Collection[Graph], run: Runner
    ) -> "ChainEstimator":
        """The same factors, with any density ratios that the graphs' rules need."""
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
        return [
            StageBuilder(each, self.cap, self.most_listed, self.n_draws) for each in self.factors
        ]

    def fit(
        self, specification: Specification, graph: Graph, builders: list[StageBuilder], run: Runner
    ) -> list[tuple[Chain, ScoredMean]]:
        """Fit a graph's regressions and weights in each repeat, and score the rows by them."""
        steps, fixed = steps_of(graph, self.data), fixed_arrays(self.data, graph)
        laid = [builder.stages(graph, steps) for builder in builders]
        arguments = [
            (stages, _endings(each), fixed) for stages, each in zip(laid, self.factors, strict=True)
        ]
        label = "pseudo_outcome"
        (regressions,) = run_jobs(
            {0: (_fit_regressions, arguments)}, {0: label}, specification, run
        ).values()
        fitted = []
        for builder, stages, models in zip(builders, laid, regressions, strict=True):
            riesz, weights = self._weigh(stages)
            chain = Chain(steps, models, riesz)
            fitted.append((chain, self._scored(builder, graph, stages, chain, weights)))
        return fitted

    def score(self, graph: Graph, chain: Chain, builder: StageBuilder) -> ScoredMean:
        stages = builder.stages(graph, chain.steps)
        return self._scored(builder, graph, stages, chain, self._weigh(stages, chain.weights)[1])

    def _weigh(
        self, stages: list[Stage], known: list[Riesz | None] | None = None
    ) -> tuple[list[Riesz | None], list[Array]]:
        models, weights = [], [np.ones((1, len(self.data)))]
        sampling, is_table = self.data.sample.weights, self.data.is_table
        for j, (before, stage) in enumerate(pairwise(stages)):
            riesz = None if known is None else known[j]
            if known is None and not stage.repeats:
                carried = np.clip(weights[-1], -self.cap, self.cap)
                riesz = fit_riesz(
                    stage, before, carried, sampling, self.shrinkage, self.cap, is_table=is_table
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
        data, share = self.data, self.data.sample.share
        by_stage = enumerate(map(list, zip(*chain.regressions, strict=True)), 1)
        factors = replace(builder.factors, models=dict(by_stage))
        links, losses, none = [], {}, np.zeros((1, 1, len(data)))
        standing, told, residuals = {}, np.zeros((2, len(data))), np.zeros(len(data))
        for j, (stage, own) in enumerate(zip(stages, weights, strict=True)):
            fitted = factors.predicted(j, stage.seen, stage.source) if j else none
            is_last = j + 1 == len(stages)
            next_prediction = (
                none if is_last else factors.predicted(j + 1, stage.seen, stage.next_arrays)
            )
            links.append(link := Link(stage, own, fitted[0], next_prediction))
            now, target = (
                np.array([stage.ratio_product * stage.seen, link.by_row(own)]),
                link.target(next_prediction),
            )
            for block, following in pairwise([*data.exposures, len(data.blocks)]):
                if stage.block <= following:
                    standing[block] = told + now
            told += stage.is_terminal * now
            residuals += stage.is_terminal * link.by_row(target - link.fitted)
            if j and not data.blocks[stage.block].ends and stage.seen.any():
                mass = share / (share @ stage.seen)
                errors = target - link.fitted, target - link.by_row(target) @ mass
                losses[stage.block] = np.array([link.by_row(each**2) @ mass for each in errors])
        return ScoredMean(
            _chain_mean(links, Weighting(share, self.cap, self.stabilize), self.method),
            links[0].target(links[0].next_prediction)[0],
            residuals,
            {block: pair[0] for block, pair in standing.items()},
            {block: pair[1] for block, pair in standing.items()},
            losses,
            {x.block: builder.changed(x.block, x.change) for x in graph[::-1] if x.change},
        )


def _endings(factors: Factors) -> list[dict[int, Any]]:
    """Each fold's models of the outcome, by block."""
    by_block = {name[1]: models for name, models in factors.models.items() if name[0] == "outcome"}
    return [dict(zip(by_block, each, strict=True)) for each in zip(*by_block.values(), strict=True)]


@dataclass(frozen=True)
class Ending:
    """The outcome's mean; or the risk of event 1 in an interval, and else after it."""

    model: OnFeatures
    sees: tuple[Key, ...]
    is_interval: bool
    later: Model | None
    fixed: FeatureArrays

    def predict(self, arrays: FeatureArrays, rows: Array) -> Array:
        predicted = self.model.predict(as_past(arrays, self.sees), rows)
        if not self.is_interval:
            return predicted
        none, event, _ = predicted
        return (
            event
            if self.later is None
            else event + none * self.later.predict(arrays | self.fixed, rows)
        )


def _fit_regressions(
    training: TrainingSet,
    pilot: list[Model] | None,
    stages: list[Stage],
    endings: list[dict[int, OnFeatures]],
    fixed: FeatureArrays,
) -> list[Model]:
    """One fold's regressions, fitted from the outcome back, for every stage but the first.

    `endings` has each fold's outcome models, by block."""
    models: list[Model] = []
    for j, stage in reversed(list(enumerate(stages[1:]))):
        later = models[-1] if models else None
        if stage.role in {OUTCOME, INTERVAL}:
            own = endings[training.fold.number][stage.block]
            models.append(Ending(own, stage.sees, stage.role == INTERVAL, later, fixed))
            continue
        assert later is not None
        rows = training.among(stage.seen)
        target = (stage.weights[..., rows] * later.predict(stage.next_arrays, rows)).sum(axis=0)
        target = np.broadcast_to(target, (len(stage.copies), len(rows)))
        tuned = None if pilot is None else pilot[j]
        assert tuned is None or isinstance(tuned, OnFeatures)
        models.append(
            fit_mean(training, tuned, "pseudo_outcome", stage.features, stage.source, rows, target)
        )
    return models[::-1]


def _used(link: Link, weighting: Weighting) -> Array:
    capped = np.clip(link.weights, -weighting.cap, weighting.cap)
    before, after = (link.by_row(each) @ weighting.share for each in (link.weights, capped))
    return capped * (before / after if weighting.stabilize and before * after > 0 else 1)


def _chain_mean(links: list[Link], weighting: Weighting, method: str) -> Mean:
    share, factor = weighting.share, None
    corrections, weighted, raw, used, residuals = np.zeros((5, len(share)))
    for link in links[:0:-1]:
        ends = link.stage.is_terminal
        target = link.target(
            link.next_prediction if factor is None else scale_odds(link.next_prediction, factor)
        )
        weights, fitted = _used(link, weighting), link.fitted
        if method == "tmle":
            mass = weights * link.stage.copies * link.stage.seen * share
            factor = solve_odds(*(x.ravel() for x in np.broadcast_arrays(fitted, target, mass)))
            fitted = scale_odds(fitted, factor)
        corrections += link.by_row(weights * (target - fitted))
        weighted += link.by_row(weights) * link.stage.gain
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
        start if factor is None else first.target(scale_odds(first.next_prediction, factor))[0]
    )
    values = plug_in + corrections
    if factor is None:
        return replace(mean, estimate=float(share @ values), values=values)
    estimate, left = float(np.clip(share @ plug_in, 0, 1)), share @ corrections
    values += estimate - share @ values
    converged = abs(left) <= SOLVED * np.linalg.norm(share * (values - estimate)) + 1e-8
    return replace(mean, estimate=estimate, values=values, converged=bool(converged))
