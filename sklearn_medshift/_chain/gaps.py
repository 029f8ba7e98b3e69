"""The chain on a study of one time in which some rows lack an exposure, confounder or mediator.

The chain is fitted to the complete rows, weighted to stand for all. It then scores copies of every
row, whose gaps are filled from their fitted law, and those give the mean of D given what every row
has. "Gaps" in `docs/method.md` gives the formula, which is the grid's too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._crossfit.choice import Learners, decoder_for
from .._crossfit.counterfactuals import Request
from .._crossfit.engine import Engine, Estimation, MemoryUse, Work
from .._crossfit.folds import Specification
from .._crossfit.gaps import GapModels, fit_gaps, gap_preparation, over_all_rows
from .._crossfit.laws import learners_of
from .._crossfit.means import EFFICIENT_METHODS, NO_ROWS, Completion, average_repeats, term_columns
from .._crossfit.pieces import assembled
from .._crossfit.preparation import Preparation
from .._crossfit.record import (
    Deferred,
    Loss,
    Nuisances,
    Record,
    ScoredRows,
    histogram_loss,
    log_loss,
)
from .._data.gaps import always_seen, filled, stayed
from .._data.new_rows import NewRows, without_unforeseen_dropouts
from .._data.sample import Sample, with_keys
from .._data.study import Study, in_blocks
from .._runtime.cache import cached
from .._typing import Array
from .diagnostics import described
from .engine import ChainEngine
from .factors import run_jobs
from .graph import Graph
from .models import TrainingSet

_COPIES_AT_ONCE = 30_000  # filled rows, unless the chain was fitted to more


@dataclass(frozen=True)
class _FoldGaps:
    """One fold's models of the gaps."""

    preparation: Preparation
    stages: list[GapModels]  # two, where some leave and others who stay have gaps; else one
    seed: int


@dataclass(frozen=True)
class _Gaps:
    """One repeat's models of the gaps, with the rows that each fold's are to predict."""

    sample: Sample
    folds: Array  # (rows,) the fold that predicts each row
    models: list[_FoldGaps]  # by fold

    def _out_of_fold(self, function: Callable[[_FoldGaps, Sample], Array]) -> Array:
        """Call `function(models, prepared rows)` on each fold, and join the results by row."""
        places = (np.flatnonzero(self.folds == k) for k in range(len(self.models)))
        pieces = (
            (rows, function(fold, fold.preparation.apply(self.sample, rows)))
            for fold, rows in zip(self.models, places, strict=True)
            if len(rows)
        )
        return assembled(len(self.sample), pieces)

    def chances(self) -> Array:
        """Each row's chance of passing each stage of gaps, of shape (stages, rows)."""
        chances = self._out_of_fold(
            lambda fold, rows: np.array([stage.completeness.predict(rows) for stage in fold.stages])
        )
        # Only the rows that have an outcome meet a second stage.
        chances[1:, ~self.sample.has_outcome] = 1
        return chances

    def atoms(self, stage: int) -> tuple[Array, Array]:
        """Values (atoms, rows, gaps) that may fill the gaps, and their chances (atoms, rows)."""
        atoms = self._out_of_fold(lambda fold, rows: fold.stages[stage].atoms(rows, fold.seed))
        return atoms[:, :-1].swapaxes(1, 2), atoms[:, -1]

    def completeness_loss(self) -> Loss:
        return log_loss(self.sample.complete, self.chances().prod(axis=0), self.sample.weights)

    def imputation_loss(self, weights: Array) -> Loss:
        """The loss of the first stage's law in the complete rows, which have these `weights`."""
        complete = self.sample.complete
        part = _Gaps(self.sample.take(complete), self.folds[complete], self.models)
        logs = part._out_of_fold(lambda fold, rows: fold.stages[0].log_density(rows))
        constant = histogram_loss(
            [fold.stages[0].imputation.laws for fold in self.models],
            [np.flatnonzero(part.folds == k) for k in range(len(self.models))],
            always_seen(part.sample).intermediate,
            weights,
        )
        return Loss("log loss", -float(np.average(logs, weights=weights)), constant)


@dataclass(frozen=True)
class ChainWithGaps(Engine):
    """A chain of the complete rows, and the models that carry its means to all the rows."""

    chain: ChainEngine
    gaps: list[_Gaps]  # by repeat
    # Of shape (stages, rows). The repeats of a chain share their weights, so these are averaged.
    chances: Array
    completions: dict[Graph, list[Completion]] = field(default_factory=dict)  # by repeat

    @staticmethod
    def cost_of_repeat(study: Study) -> float:
        chain = ChainEngine.cost_of_repeat(in_blocks(study.complete_rows()))
        return chain + len(study.schema.gaps) / 2

    @staticmethod
    def memory_use(study: Study, request: Request, learners: Learners, n_repeats: int) -> MemoryUse:
        # Filled copies are scored in pieces, so a chain of all the rows bounds what is held.
        return ChainEngine.memory_use(in_blocks(study), request, learners, n_repeats)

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
    ) -> "ChainWithGaps":
        fit_models = partial(_fit_models, specification, work)
        models = cached(fit_models, ["gaps", specification], specification.learners, work.memory)
        study = replace(study, sample=with_keys(study.sample))
        gaps = [
            _Gaps(study.sample, specification.fold_of_rows(j), by_fold)
            for j, by_fold in enumerate(models)
        ]
        chances = np.mean([repeat.chances() for repeat in gaps[: len(specification.folds)]], axis=0)
        complete, rows = study.sample.complete, in_blocks(study.complete_rows())
        rows = replace(rows, sample=rows.sample.standing_for_all(chances.prod(axis=0)[complete]))
        place = np.cumsum(complete) - 1
        folds, quarters = (
            [[(place[a[complete[a]]], place[b[complete[b]]]) for a, b in splits] for splits in part]
            for part in (specification.folds, specification.quarters)
        )
        chain = ChainEngine.fit(
            rows,
            request,
            replace(specification, sample=rows.sample, folds=folds, quarters=quarters),
            replace(estimation, max_weight=estimation.cap(len(complete))),
            work,
            predicts=predicts,
        )
        engine = cls(study, request, specification, estimation, work.n_jobs, chain, gaps, chances)
        return engine._with_completions()

    def asking(self, request: Request) -> "ChainWithGaps":
        return replace(self, request=request, chain=self.chain.asking(request))._with_completions()

    def for_many_deltas(self) -> "ChainWithGaps":
        return replace(self, chain=self.chain.for_many_deltas())

    def changes(self, request: Request) -> list[pd.Series]:
        return self.chain.changes(request)

    def unstabilised(self) -> "ChainWithGaps":
        return replace(super().unstabilised(), chain=self.chain.unstabilised())

    @property
    def _inverse(self) -> Array:
        """One over each row's chance of being complete, and 0 if it is not."""
        return self.study.sample.complete / self.chances.prod(axis=0)

    def _with_completions(self) -> "ChainWithGaps":
        """The engine, with a completion for every mean of the request that has none yet."""
        graphs = [
            *dict.fromkeys(x for x in self.chain.graphs.values() if x not in self.completions)
        ]
        by_repeat = [self._completions(j, graphs) for j in range(len(self.gaps)) if graphs]
        added = {graph: [repeat[k] for repeat in by_repeat] for k, graph in enumerate(graphs)}
        return replace(self, completions=self.completions | added)

    def _completions(self, repeat: int, graphs: list[Graph]) -> list[Completion]:
        """What carries each graph's mean to all the rows, in one repeat."""
        inverse = self._inverse
        if self.estimation.method not in EFFICIENT_METHODS:
            return [Completion(inverse, *np.zeros((2, len(inverse))))] * len(graphs)
        expected = base = self._expected(repeat, 0, graphs)
        if len(self.chances) > 1:
            # A row counts by the second stage's copies as far as it stayed, else by the first's.
            staying = stayed(self.study.sample) / self.chances[0]
            expected = self._expected(repeat, 1, graphs)
            base = (1 - staying) * base + staying * expected
        return [Completion(inverse, *pair) for pair in zip(expected, base, strict=True)]

    def _expected(self, repeat: int, stage: int, graphs: list[Graph]) -> Array:
        """The mean of each graph's D over the copies that a stage fills, as (graphs, rows)."""
        gaps, study = self.gaps[repeat], self.study
        if study.schema.drops_out and not stage:
            study = study.without_outcome()
        values, chances = gaps.atoms(stage)
        expected = np.zeros((len(graphs), len(study.sample)))
        step = max(max(_COPIES_AT_ONCE, len(self.chain.study.sample)) // len(values), 1)
        for start in range(0, len(study.sample), step):
            rows = np.arange(start, min(start + step, len(study.sample)))
            copies, folds = (
                self._copies(study, rows, values),
                np.tile(gaps.folds[rows], len(values)),
            )
            for whole, by_copy in zip(
                expected, self.chain.influence_in(copies, folds, repeat, graphs), strict=True
            ):
                whole[rows] = (chances[:, rows] * by_copy.reshape(len(values), -1)).sum(axis=0)
        return expected

    def _copies(self, study: Study, rows: Array, values: Array) -> Study:
        """Copies of some rows for the chain, filled by `values` (copies, all rows, gaps)."""
        copies = study.take(np.tile(rows, len(values)))
        # A copy gets its row's own draws, whose noise then cancels instead of being divided by pi.
        sample = replace(filled(study.sample.take(rows), values[:, rows]), keys=copies.sample.keys)
        return in_blocks(replace(copies, sample=sample), self.chain.study.schema)

    def estimate(self, known: Record | None = None) -> Record:
        record, share = self.chain.estimate(), self.study.sample.share
        by_repeat = [
            {
                name: over_all_rows(
                    means[name], self.completions[graph][j], share, self.estimation.method
                )
                for name, graph in self.chain.graphs.items()
            }
            for j, means in enumerate(record.by_repeat + record.by_quarter)
        ]
        (by_repeat, by_quarter), gaps = self._parted(by_repeat), self._parted(self.gaps)[0]
        chances, weights = self.chances.prod(axis=0), record.complete.sample.weights
        return replace(
            record,
            study=self.study,
            means=average_repeats(by_repeat),
            by_repeat=by_repeat,
            by_quarter=by_quarter,
            losses=Deferred(_direct_losses, record.losses, gaps),
            derived_losses=Deferred(_derived_losses, record.derived_losses, gaps, weights),
            nuisances=Deferred(_nuisances, record.nuisances, gaps, chances),
            complete_chances=chances,
        )

    def without_rows(self, *, to_score: bool) -> "ChainWithGaps":
        empty = self._emptied(to_score)
        return replace(
            empty,
            chain=self.chain.without_rows(to_score=to_score),
            gaps=[
                _Gaps(empty.study.sample, np.empty(0, int), repeat.models)
                for repeat in self._kept(self.gaps, to_score)
            ],
            chances=np.empty((len(self.chances), 0)),
            completions={},
        )

    def scorable(self, new: NewRows) -> NewRows:
        complete = in_blocks(new.study.complete_rows(), self.chain.study.schema)
        return without_unforeseen_dropouts(new, complete.longitudinal, self.chain.dropouts)

    def on(self, study: Study, folds: Array, shared: Any = None) -> "ChainWithGaps":
        gaps = [_Gaps(study.sample, folds, repeat.models) for repeat in self.gaps]
        engine = replace(self, study=study, gaps=gaps, chances=gaps[0].chances(), completions={})
        complete = study.sample.complete
        if complete.any():
            rows = in_blocks(study.complete_rows(), self.chain.study.schema)
            # These weights keep their scale, so that those of several parts can be compared.
            weights = (study.sample.weights * engine._inverse)[complete]
            rows = replace(rows, sample=replace(rows.sample, weights=weights))
            chain = self.chain.on(rows, folds[complete])
        else:
            # A chain needs a row to say which exposures it asks of. `summands` does not count it.
            chain = self.chain.on(
                self._copies(study, np.arange(1), gaps[0].atoms(0)[0][:1]), folds[:1]
            )
        return replace(engine, chain=chain)._with_completions()

    def summands(self) -> tuple[ScoredRows, Array]:
        rows, terms = replace(self.chain.summands()[0], study=self.study), self.chain.terms()
        if not self.study.sample.complete.any():
            rows = replace(rows, complete=rows.complete.take(np.empty(0, int)))
            terms = [dict.fromkeys(of_repeat, NO_ROWS) for of_repeat in terms]
        columns = [
            [
                term_columns(of_repeat[name], self.completions[graph][j])
                for name, graph in self.chain.graphs.items()
            ]
            for j, of_repeat in enumerate(terms)
        ]
        return rows, np.array(columns)

    def expected_outcome(self, study: Study) -> Array:
        return self.chain.expected_outcome(in_blocks(study, self.chain.study.schema))


def _fit_models(specification: Specification, work: Work) -> list[list[_FoldGaps]]:
    """The models of the gaps, by repeat and then by fold."""
    arguments = specification.sample, len(specification.folds[0]) > 1
    jobs = {0: (_fit_fold, [arguments] * len(specification.repeats))}
    run = specification.runner(work.n_jobs)
    return run_jobs(jobs, {0: "completeness or imputation"}, specification, run)[0]


def _fit_fold(
    training: TrainingSet, pilot: _FoldGaps | None, whole: Sample, cross_fitted: bool
) -> _FoldGaps:
    rows, learners, seed = training.fold.rows, training.learners, training.fold.seed
    preparation = gap_preparation(whole, rows, learners)
    by_stage = [rows] + [training.among(whole.has_outcome)] * whole.schema.stayers_have_gaps
    stages = [
        fit_gaps(
            preparation.apply(whole, chosen),
            learners,
            seed,
            None if pilot is None else pilot.stages[j],
            cross_fitted=cross_fitted,
            first_stage=not j,
        )
        for j, chosen in enumerate(by_stage)
    ]
    return _FoldGaps(preparation, stages, seed)


def _direct_losses(
    of_chain: Deferred[list[dict[str, Loss]]], gaps: list[_Gaps]
) -> list[dict[str, Loss]]:
    pairs = zip(of_chain(), gaps, strict=True)
    return [losses | {"completeness": repeat.completeness_loss()} for losses, repeat in pairs]


def _derived_losses(
    of_chain: Deferred[list[dict[str, Loss]]], gaps: list[_Gaps], weights: Array
) -> list[dict[str, Loss]]:
    pairs = zip(of_chain(), gaps, strict=True)
    return [{"imputation": repeat.imputation_loss(weights)} | losses for losses, repeat in pairs]


def _nuisances(of_chain: Deferred[Nuisances], gaps: list[_Gaps], chances: Array) -> Nuisances:
    """The chain's nuisances, with the first stage's models of the gaps."""
    chain, stages = of_chain(), [fold.stages[0] for repeat in gaps for fold in repeat.models]
    schema = always_seen(gaps[0].sample.take(np.arange(1))).schema
    models, features, stacks = dict(chain.models), dict(chain.features), dict(chain.stacks)
    for name in "completeness", "imputation":
        fitted = [getattr(stage, name) for stage in stages]
        pairs = [described(model, partial(decoder_for, name, schema)) for model in fitted]
        models[name], features[name] = [learner for learner, _ in pairs], pairs[0][1]
        stacks[name] = [learner for model in fitted for learner in learners_of(model)]
    return Nuisances(
        models, features, stacks, chain.predictions | {"complete_probability": chances}
    )
