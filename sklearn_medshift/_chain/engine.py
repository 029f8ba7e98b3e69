"""From a course and some graphs to means with their influence values."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._estimation.means import Mean
from .._estimation.weights import Weighting
from .._nuisance.models.learners import least_chance
from .._runtime.workers import Runner
from .._study.course import Course
from .._typing import Array
from ..learners._preset import is_flexible
from .changes import Changed, ratio_job, ratio_name
from .factors import Design, Factors, describe
from .graph import Graph, Step, steps_of
from .means import Link, chain_mean
from .models import Model
from .regressions import fit_regressions
from .riesz import Riesz, fit_riesz
from .stages import Stage, Stager, fixed_scene

_COPIED_ROWS, _MOST_LISTED, _MOST_DRAWS = 12_000, 8, 3
_LISTED_IN_A_TABLE, _TABLE_ROWS = 64, 2_000_000
_TRUSTED_ROWS = 4000


@dataclass(frozen=True)
class Chain:
    """One repeat's fitted models of a mean, with which any rows can be scored."""

    steps: list[Step]
    regressions: list[list[Model]]  # by fold, and then for each stage but the first
    weights: list[Riesz | None]  # for those stages; None where the weights before serve


@dataclass(frozen=True)
class Scored:
    """A mean in one repeat's rows. Weights stay as they were when a row's outcome was told."""

    mean: Mean
    start: Array  # (rows,) the plug-in term
    residuals: Array  # (rows,) of the outcome where it is told, and else 0
    # By exposure, (rows,) as they stand when the next exposure comes.
    guides: dict[int, Array]  # the product of the density ratios
    weights: dict[int, Array]  # those that were fitted
    losses: dict[int, Array]  # by block, its regression's squared error and a constant's
    changes: dict[int, Changed]  # by block, of its first copy


@dataclass(frozen=True)
class Engine:
    """What every mean of a study shares."""

    factors: list[Factors]  # by repeat
    method: str
    cap: float
    stabilize: bool
    most_listed: int
    n_draws: int
    trust: float

    @classmethod
    def of(
        cls,
        design: Design,
        models: dict[Any, list[list[Any]]],
        method: str,
        cap: float,
        stabilize: bool,
    ) -> "Engine":
        course, learners = design.course, design.learners
        factors = [
            Factors(
                course,
                design.fold_of_rows(j),
                {name: each[j] for name, each in models.items()},
                design.seed + j,
                least_chance(len(course)),
            )
            for j in range(len(design.folds))
        ]
        room = max(_COPIED_ROWS // len(course), 1)
        # In a table, listing every path makes saturated learners exact.
        listed = (
            min(_LISTED_IN_A_TABLE, _TABLE_ROWS // len(course))
            if course.is_table
            else min(room, _MOST_LISTED)
        )
        # What flexible regressions miss is small, and a product of many ratios is noisy. As the
        # rows grow, the first comes to matter more than the second.
        flexible = all(
            is_flexible(learners.get(name, kind))
            for name in ("outcome", "pseudo_outcome")
            for kind in ("classifier", "regressor")
        )
        shrinks = flexible and len(course.exposures) > 1
        trust = len(course) / (len(course) + _TRUSTED_ROWS * shrinks)
        return cls(factors, method, cap, stabilize, listed, min(room, _MOST_DRAWS), trust)

    @property
    def course(self) -> Course:
        return self.factors[0].course

    def on(self, course: Course, folds: Array) -> "Engine":
        """The first repeat's models, for new rows."""
        factors = [replace(self.factors[0], course=course, folds=folds)]
        return replace(self, factors=factors, method="onestep", stabilize=False)

    def with_ratios(self, design: Design, graphs: Collection[Graph], run: Runner) -> "Engine":
        jobs = {
            ratio_name(node.block, node.change): job
            for node in dict.fromkeys(node for graph in graphs for node in graph)
            if node.change is not None
            and ratio_name(node.block, node.change) not in self.factors[0].models
            and (job := ratio_job(self.course, node.block, node.change, len(self.factors)))
        }
        fitted = design.run(jobs, {name: describe(self.course, name) for name in jobs}, run)
        factors = [
            replace(each, models=each.models | {name: own[j] for name, own in fitted.items()})
            for j, each in enumerate(self.factors)
        ]
        return replace(self, factors=factors)

    def stagers(self) -> list[Stager]:
        return [Stager(each, self.cap, self.most_listed, self.n_draws) for each in self.factors]

    def fit(
        self, design: Design, graph: Graph, stagers: list[Stager], run: Runner
    ) -> list[tuple[Chain, Scored]]:
        """By repeat."""
        steps, fixed = steps_of(graph, self.course), fixed_scene(self.course, graph)
        laid = [stager.stages(graph, steps) for stager in stagers]
        arguments = [
            (stages, _endings(each), fixed) for stages, each in zip(laid, self.factors, strict=True)
        ]
        label = "pseudo_outcome"
        (regressions,) = design.run({0: (fit_regressions, arguments)}, {0: label}, run).values()
        fitted = []
        for stager, stages, models in zip(stagers, laid, regressions, strict=True):
            riesz, weights = self._weigh(stages)
            chain = Chain(steps, models, riesz)
            fitted.append((chain, self._scored(stager, graph, stages, chain, weights)))
        return fitted

    def score(self, graph: Graph, chain: Chain, stager: Stager) -> Scored:
        stages = stager.stages(graph, chain.steps)
        return self._scored(stager, graph, stages, chain, self._weigh(stages, chain.weights)[1])

    def _weigh(
        self, stages: list[Stage], known: list[Riesz | None] | None = None
    ) -> tuple[list[Riesz | None], list[Array]]:
        models, weights = [], [np.ones((1, len(self.course)))]
        sampling, is_table = self.course.sample.weights, self.course.is_table
        for j, (before, stage) in enumerate(pairwise(stages)):
            riesz = None if known is None else known[j]
            if known is None and not stage.repeats:
                carried = np.clip(weights[-1], -self.cap, self.cap)
                riesz = fit_riesz(
                    stage, before, carried, sampling, self.trust, self.cap, is_table=is_table
                )
            models.append(riesz)
            weights.append(weights[-1] * stage.seen if riesz is None else riesz.predict(stage))
        return models, weights

    def _scored(
        self, stager: Stager, graph: Graph, stages: list[Stage], chain: Chain, weights: list[Array]
    ) -> Scored:
        course, share = self.course, self.course.sample.share
        by_stage = enumerate(map(list, zip(*chain.regressions, strict=True)), 1)
        factors = replace(stager.factors, models=dict(by_stage))
        links, losses, none = [], {}, np.zeros((1, 1, len(course)))
        standing, told, residuals = {}, np.zeros((2, len(course))), np.zeros(len(course))
        for j, (stage, own) in enumerate(zip(stages, weights, strict=True)):
            fitted = factors.predicted(j, stage.seen, stage.source) if j else none
            is_last = j + 1 == len(stages)
            onward = none if is_last else factors.predicted(j + 1, stage.seen, stage.onward)
            links.append(link := Link(stage, own, fitted[0], onward))
            now, target = (
                np.array([stage.guide * stage.seen, link.by_row(own)]),
                link.target(onward),
            )
            for block, following in pairwise([*course.exposures, len(course.blocks)]):
                if stage.block <= following:
                    standing[block] = told + now
            told += stage.tells * now
            residuals += stage.tells * link.by_row(target - link.fitted)
            if j and not course.blocks[stage.block].ends and stage.seen.any():
                mass = share / (share @ stage.seen)
                errors = target - link.fitted, target - link.by_row(target) @ mass
                losses[stage.block] = np.array([link.by_row(each**2) @ mass for each in errors])
        return Scored(
            chain_mean(links, Weighting(share, self.cap, self.stabilize), self.method),
            links[0].target(links[0].onward)[0],
            residuals,
            {block: pair[0] for block, pair in standing.items()},
            {block: pair[1] for block, pair in standing.items()},
            losses,
            {x.block: stager.changed(x.block, x.change) for x in graph[::-1] if x.change},
        )


def _endings(factors: Factors) -> list[dict[int, Any]]:
    """Each fold's models of the outcome, by block."""
    by_block = {name[1]: models for name, models in factors.models.items() if name[0] == "outcome"}
    return [dict(zip(by_block, each, strict=True)) for each in zip(*by_block.values(), strict=True)]
