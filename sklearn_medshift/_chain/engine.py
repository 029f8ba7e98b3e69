"""The chain as an engine: its fit, its estimates, and its scores of new rows."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._crossfit.choice import Learners
from .._crossfit.counterfactuals import Request
from .._crossfit.engine import Engine, Estimation, MemoryUse, Work
from .._crossfit.folds import Specification, training_rows
from .._crossfit.means import Mean, Terms, term_columns
from .._crossfit.record import Record, ScoredRows
from .._data.new_rows import NewRows, without_unforeseen_dropouts
from .._data.sample import with_keys
from .._data.study import Study, in_blocks
from .._runtime.cache import cached
from .._runtime.workers import Runner
from .._typing import Array
from .estimation import Chain, ChainEstimator, ScoredChains, ScoredMean
from .factors import fit_factors, run_jobs, shared_factors
from .graph import Graph, graph_of
from .models import OnFeatures, fit_baseline, past_of
from .record import chain_record, chain_rows, changes_under

# Rough counts of the numbers held. `benchmarks.cost.chains` measures the real peaks.
_PER_ROW_AND_BLOCK, _PER_ROW, _FEATURE_COPIES = 30, 400, 10


@dataclass(frozen=True)
class ChainEngine(Engine):
    """The laws of a study's blocks, and a chain of regressions for each mean that was asked for."""

    estimator: ChainEstimator
    dropouts: list[int]  # the blocks before which some rows of the fit dropped out
    # Both hold a list by repeat. Means that have the same graph share an entry.
    chains: dict[Graph, list[Chain]] = field(default_factory=dict)
    scored: dict[Graph, list[ScoredMean]] = field(default_factory=dict)
    baseline: list[OnFeatures] = field(default_factory=list)  # the scored mean given covariates

    @staticmethod
    def arrange(study: Study) -> Study:
        study = replace(study, sample=with_keys(study.sample))
        return study if study.schema.over_time else in_blocks(study)

    @staticmethod
    def cost_of_repeat(study: Study) -> float:
        return sum(len(block.variables) for block in study.longitudinal.blocks)

    @staticmethod
    def memory_use(study: Study, request: Request, learners: Learners, n_repeats: int) -> MemoryUse:
        data, sample = study.longitudinal, study.sample
        n_rows, n_visits = len(data), len(data.exposures)
        per_block = _PER_ROW_AND_BLOCK * n_repeats + len(data.blocks)  # Each keeps its own past.
        kept = 8 * n_rows * (_PER_ROW + per_block * len(data.blocks))
        what = f"The predictions for {n_rows:,} rows, {n_visits} visits and n_repeats={n_repeats}"
        rows = min(0.8 * n_rows, training_rows(sample, learners))
        later = sum(encoder.width for encoder in study.schema.later_encoders)
        width = sample.covariates.shape[1] + max(later, 1)
        fitting, cure = 8 * _FEATURE_COPIES * rows * width, "Use fewer repeats, visits or rows."
        return MemoryUse(what, cure, kept, (rows, width), kept + fitting, fitting)

    @classmethod
    def fit(
        cls,
        study: Study,
        request: Request,
        specification: Specification,
        estimation: Estimation,
        work: Work,
        *,
        predicts: bool = True,
    ) -> "ChainEngine":
        data = study.longitudinal
        from_cache = partial(cached, learners=specification.learners, memory=work.memory)
        # The history is not in the cache's key, since labels change no number.
        key = [specification, data.blocks, data.values, data.depth]
        run = specification.runner(work.n_jobs)
        factors = from_cache(partial(fit_factors, data, specification, run, {}), key)
        estimator = ChainEstimator.of(data, specification, factors, estimation, request.population)
        engine = cls(
            study, request, specification, estimation, work.n_jobs, estimator, data.dropouts
        )
        # What changes no exposure is the same at every delta, and so is cached too.
        unchanged = [
            graph for graph in engine.graphs.values() if not any(node.change for node in graph)
        ]
        fit_unchanged = partial(engine._fit_graphs, unchanged, estimator, run)
        chains, scored = from_cache(fit_unchanged, [*key, estimation, unchanged])
        engine = replace(engine, chains=chains, scored=scored)._with_all_graphs(run)
        return engine._with_baseline(run) if predicts else engine

    def with_outcome(self, study: Study, specification: Specification) -> "ChainEngine":
        data, run = study.longitudinal, specification.runner(self.n_jobs)
        known = shared_factors(self.estimator.factors[: len(specification.repeats)], data)
        factors = fit_factors(data, specification, run, known)
        estimator = ChainEstimator.of(
            data, specification, factors, self.estimation, self.request.population
        )
        settings = study, self.request, specification, self.estimation, self.n_jobs
        return ChainEngine(*settings, estimator, data.dropouts)._with_all_graphs(run)

    def asking(self, request: Request) -> "ChainEngine":
        return replace(self, request=request)._with_all_graphs(
            self.specification.runner(self.n_jobs)
        )

    def for_many_deltas(self) -> "ChainEngine":
        factors = [replace(repeat, natural_laws={}) for repeat in self.estimator.factors]
        return replace(self, estimator=replace(self.estimator, factors=factors))

    def changes(self, request: Request) -> list[pd.Series]:
        return changes_under(self._scored_chains(), request)

    @cached_property
    def graphs(self) -> dict[str, Graph]:
        """The graph of each mean of the request."""
        data = self.estimator.data
        return {name: graph_of(mean, data) for name, mean in self.request.means.items()}

    def _fit_graphs(
        self, graphs: Collection[Graph], estimator: ChainEstimator, run: Runner
    ) -> tuple[dict[Graph, list[Chain]], dict[Graph, list[ScoredMean]]]:
        """The fitted chains of some graphs, and their means in the study's rows, by repeat."""
        chains: dict[Graph, list[Chain]] = {}
        scored, shared = {}, estimator.shared_ratios()
        for graph in dict.fromkeys(graphs):
            pairs = estimator.fit(self.specification, graph, shared, run, self.chains | chains)
            chains[graph] = [chain for chain, _ in pairs]
            scored[graph] = [mean for _, mean in pairs]
        return chains, scored

    def _with_all_graphs(self, run: Runner) -> "ChainEngine":
        """The engine, with a chain for every mean of the request that has none yet."""
        missing = [graph for graph in self.graphs.values() if graph not in self.chains]
        estimator = self.estimator.with_ratios(self.specification, missing, run)
        chains, scored = self._fit_graphs(missing, estimator, run)
        return replace(
            self, estimator=estimator, chains=self.chains | chains, scored=self.scored | scored
        )

    def _with_baseline(self, run: Runner) -> "ChainEngine":
        """The engine, with the scored mean regressed on the covariates, for `predict`."""
        past = past_of(self.estimator.data, 1)
        repeats = self.scored[self.graphs[self.request.scored]]
        job = fit_baseline, [(*past, repeat.plug_in) for repeat in repeats]
        specification = replace(self.specification, quarters=[])
        (baseline,) = run_jobs({0: job}, {0: "pseudo_outcome"}, specification, run).values()
        return replace(self, baseline=[model for repeat in baseline for model in repeat])

    def _scored_chains(self) -> ScoredChains:
        """The chains of the repeats that are averaged."""
        estimator = replace(self.estimator, factors=self._parted(self.estimator.factors)[0])
        chains = {graph: self._parted(repeats)[0] for graph, repeats in self.chains.items()}
        scored = {graph: self._parted(repeats)[0] for graph, repeats in self.scored.items()}
        return ScoredChains(
            self.study, self.request, estimator, self.graphs, chains, scored, self.specification
        )

    def _means(self) -> list[dict[str, Mean]]:
        """The means of the request, by repeat."""
        return [
            {name: self.scored[graph][j].mean for name, graph in self.graphs.items()}
            for j in range(len(self.estimator.factors))
        ]

    def estimate(self, known: Record | None = None) -> Record:
        # A chain is scored as it is fitted, so nothing is left to solve.
        sample = self.study.sample
        trained_share = min(training_rows(sample, self.specification.learners) / len(sample), 1)
        return chain_record(self._scored_chains(), *self._parted(self._means()), trained_share)

    def without_rows(self, *, to_score: bool) -> "ChainEngine":
        empty = self._emptied(to_score)
        data, no_rows = empty.study.longitudinal, np.empty(0, int)
        kept = self._kept(self.estimator.factors, to_score)
        factors = [replace(repeat, data=data, folds=no_rows, natural_laws=None) for repeat in kept]
        return replace(
            empty,
            estimator=replace(self.estimator, factors=factors),
            chains={graph: self._kept(repeats, to_score) for graph, repeats in self.chains.items()},
            scored={},
        )

    def scorable(self, new: NewRows) -> NewRows:
        return without_unforeseen_dropouts(new, new.study.longitudinal, self.dropouts)

    def on(self, study: Study, folds: Array, shared: Any = None) -> "ChainEngine":
        return replace(self, study=study)._scored_by(self.estimator.on(study.longitudinal, folds))

    def unstabilised(self) -> "ChainEngine":
        estimator = replace(self.estimator, method="onestep", stabilize=False)
        return super().unstabilised()._scored_by(estimator)

    def _scored_by(self, estimator: ChainEstimator) -> "ChainEngine":
        """The engine, with its fitted chains scored again by another estimator."""
        shared = estimator.shared_ratios()
        scored = {
            graph: list(map(partial(estimator.score, graph), self.chains[graph], shared))
            for graph in {*self.graphs.values()}
        }
        return replace(self, estimator=estimator, scored=scored)

    def influence_in(
        self, study: Study, folds: Array, repeat: int, graphs: list[Graph]
    ) -> list[Array]:
        """Each graph's one-step influence values (rows,) in other rows, by one repeat's models."""
        estimator = replace(self.estimator, factors=[self.estimator.factors[repeat]])
        estimator = estimator.on(study.longitudinal, folds)
        (shared,) = estimator.shared_ratios()
        return [
            estimator.score(graph, self.chains[graph][repeat], shared).mean.values
            for graph in graphs
        ]

    def terms(self) -> list[dict[str, Terms]]:
        """The terms of each mean's influence values, by repeat, in an engine for new rows."""
        # A chain's weights are not stabilised in new rows, so its values are one term.
        zeros = np.zeros((4, len(self.study.sample)))
        return [
            {name: Terms(mean.values, zeros, zeros) for name, mean in means.items()}
            for means in self._means()
        ]

    def summands(self) -> tuple[ScoredRows, Array]:
        columns = [[term_columns(x, None) for x in terms.values()] for terms in self.terms()]
        return chain_rows(self._scored_chains()), np.array(columns)

    def expected_outcome(self, study: Study) -> Array:
        covariates, placeholders = study.sample.covariates, study.schema.placeholders
        assert placeholders is not None
        arrays = {(0, 0): np.where(np.isnan(covariates), placeholders[0], covariates)[None, None]}
        rows = np.arange(len(covariates))
        return np.mean([model.predict(arrays, rows)[0, 0] for model in self.baseline], axis=0)
