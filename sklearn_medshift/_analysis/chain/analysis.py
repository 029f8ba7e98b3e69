"""A course with its chains of regressions."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._chain.engine import Chain, Engine, Scored
from ..._chain.factors import Design, fit_factors, past_of
from ..._chain.graph import Graph
from ..._chain.models import OnFeatures, fit_baseline
from ..._chain.sizes import check_size
from ..._estimation.one_step import Terms, term_columns
from ..._nuisance.choice import Learners
from ..._nuisance.training import Specification
from ..._runtime.cache import cached
from ..._runtime.workers import Runner, progress_bar
from ..._study.course import Course
from ..._study.horizons import course_at
from ..._study.new_rows import NewRows
from ..._study.one_visit import read_new_visit
from ..._study.sample import Study
from ..._study.visits import foreseen, read_new_visits
from ..._typing import Array
from ..analysis import Analysis, Estimation, Work
from ..description.losses import Loss
from ..effects import Estimates
from ..estimands.base import Estimand
from ..evidence import Evidence, Exposed
from . import description, evidence, losses, models


@dataclass(frozen=True, kw_only=True)
class ChainAnalysis(Analysis):
    study: Course
    specification: Design
    engine: Engine
    stops: list[int]  # the blocks before which some rows of the fit dropped out
    # Each by repeat. Means that have one graph share them.
    chains: dict[Graph, list[Chain]] = field(default_factory=dict)
    scored: dict[Graph, list[Scored]] = field(default_factory=dict)
    baseline: list[OnFeatures] = field(default_factory=list)  # the scored mean given covariates

    check_learners = staticmethod(models.check_learners)

    @staticmethod
    def cost_of_repeat(study: Course) -> float:
        return sum(len(block.variables) for block in study.blocks)

    @staticmethod
    def check_size(
        study: Course, estimand: Estimand, learners: Learners, n_repeats: int, n_jobs: int | None
    ) -> int | None:
        return check_size(study, learners, n_repeats, n_jobs)

    @classmethod
    def fit(
        cls,
        study: Course,
        estimand: Estimand,
        wanted: Specification,
        how: Estimation,
        work: Work,
        *,
        predicts: bool = True,
    ) -> "ChainAnalysis":
        design = Design(study.sample, wanted.learners, wanted.folds, wanted.seed, course=study)
        stops = [j for j in range(len(study.blocks)) if study.leaves(j).any()]
        # The course is in the fingerprint as its blocks' values, since labels change no number.
        inputs = [wanted, study.blocks, study.values, study.depth]
        with progress_bar(work.verbose) as bar:
            run = design.runner(work.n_jobs, bar)
            keep = partial(cached, learners=design.learners, memory=work.memory)
            models = keep(partial(fit_factors, design, study.modelled, run), inputs)
            engine = Engine.of(design, models, how.method, how.cap(len(study)), how.stabilize)
            fitted = cls(
                study=study,
                estimand=estimand,
                specification=design,
                estimation=how,
                n_jobs=work.n_jobs,
                engine=engine,
                stops=stops,
            )
            # What changes no exposure is the same at every delta.
            still = [x for x in fitted.graphs.values() if not any(node.change for node in x)]
            chains, scored = keep(partial(fitted._fit, still, engine, run), [*inputs, how, still])
            fitted = replace(fitted, chains=chains, scored=scored)._completed(run)
            if not predicts:
                return fitted
            job = fit_baseline, [(*past_of(study, 1), x.start) for x in fitted.scored_mean]
            (baseline,) = design.run({0: job}, {0: "pseudo_outcome"}, run).values()
        return replace(fitted, baseline=[model for repeat in baseline for model in repeat])

    def _fit(
        self, graphs: Collection[Graph], engine: Engine, run: Runner
    ) -> tuple[dict[Graph, list[Chain]], dict[Graph, list[Scored]]]:
        chains, scored, stagers = {}, {}, engine.stagers()
        for graph in dict.fromkeys(graphs):
            pairs = engine.fit(self.specification, graph, stagers, run)
            chains[graph], scored[graph] = [x for x, _ in pairs], [x for _, x in pairs]
        return chains, scored

    def _completed(self, run: Runner) -> "ChainAnalysis":
        missing = [graph for graph in self.graphs.values() if graph not in self.chains]
        engine = self.engine.with_ratios(self.specification, missing, run)
        chains, scored = self._fit(missing, engine, run)
        return replace(
            self, engine=engine, chains=self.chains | chains, scored=self.scored | scored
        )

    def asking(self, estimand: Estimand) -> "ChainAnalysis":
        return replace(self, estimand=estimand)._completed(self.specification.runner(self.n_jobs))

    def study_at(self, horizon: float) -> Course:
        return course_at(self.study, horizon)

    @cached_property
    def graphs(self) -> dict[str, Graph]:
        return {name: mean.graph(self.study) for name, mean in self.counterfactuals.items()}

    @property
    def scored_mean(self) -> list[Scored]:
        return self.scored[self.graphs[self.estimand.scored_mean]]

    def estimate(self, known: Estimates | None = None) -> Estimates:
        by_repeat = [
            {name: self.scored[graph][j].mean for name, graph in self.graphs.items()}
            for j in range(len(self.engine.factors))
        ]
        return self._estimates(by_repeat, [])

    def exposures(self, estimates: Estimates, repeat: int = 0) -> Iterator[Exposed]:
        return evidence.exposures(self, repeat)

    def evidence(self, estimates: Estimates, members: Array | None = None) -> list[Evidence]:
        return evidence.of_rows(self, members)

    def direct_losses(self) -> list[dict[str, Loss]]:
        return [*map(losses.direct_losses, self.engine.factors)]

    def derived_losses(self) -> list[dict[str, Loss]]:
        return [losses.derived_losses(self.study, each) for each in self.scored_mean]

    def learners(self) -> tuple[dict[str, list[Any]], dict[str, Any]]:
        return models.nuisance_models(self)

    def stacks(self, nuisance: str) -> list[Any]:
        return models.stacks(self, nuisance)

    def predictions(self, estimates: Estimates) -> dict[str, Array]:
        return description.predictions(self, estimates)

    def describe_roles(self) -> list[str]:
        return description.describe_roles(self.study)

    def visits_table(self, estimates: Estimates) -> pd.DataFrame | None:
        return description.visits_table(self, estimates)

    def without_rows(self, n_repeats: int | None) -> "ChainAnalysis":
        bare, kept = self._without_rows(), slice(n_repeats)
        course, none = bare.study, np.empty(0, int)
        factors = [replace(x, course=course, folds=none) for x in self.engine.factors[kept]]
        return replace(
            bare,
            specification=replace(bare.specification, course=course),
            engine=replace(self.engine, factors=factors),
            chains={graph: each[kept] for graph, each in self.chains.items()},
            scored={},
        )

    def read(self, X: Any, y: Any, *design: Any) -> NewRows:
        read = read_new_visits if self.study.plan.read_as is None else read_new_visit
        return foreseen(read(self.study, X, y, *design), self.stops)

    def on(self, study: Course, folds: Array) -> "ChainAnalysis":
        engine = self.engine.on(study, folds)
        (stager,) = engine.stagers()
        scored = {x: [engine.score(x, self.chains[x][0], stager)] for x in {*self.graphs.values()}}
        return replace(self, study=study, engine=engine, scored=scored)

    def term_columns(self) -> tuple[list[Evidence], Array]:
        # A chain's weights are not stabilised in new rows, so its values are one term.
        none = np.zeros((4, len(self.study)))
        values = (self.scored[graph][0].mean.values for graph in self.graphs.values())
        columns = [term_columns(Terms(each, none, none), None) for each in values]
        return evidence.of_rows(self, None), np.array(columns)

    def expected_outcome(self, study: Study) -> Array:
        given = study.sample.covariates
        scene = {(0, 0): np.where(np.isnan(given), self.study.plan.fills[0], given)[None, None]}
        rows = np.arange(len(given))
        return np.mean([model.predict(scene, rows)[0, 0] for model in self.baseline], axis=0)
