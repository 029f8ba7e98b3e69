"""The grid as an engine: its fit, its estimates, and its scores of new rows."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from .._crossfit.choice import Learners
from .._crossfit.counterfactuals import AtLevel, Request
from .._crossfit.engine import Engine, Estimation, MemoryUse, Work
from .._crossfit.folds import Specification
from .._crossfit.gaps import over_all_rows
from .._crossfit.means import EFFICIENT_METHODS, NO_ROWS, Completion, Mean, Weighting, term_columns
from .._crossfit.pieces import integrate
from .._crossfit.record import Record, ScoredRows
from .._data.sample import Sample
from .._data.study import Study
from .._runtime.workers import Runner
from .._typing import Array
from ..interventions._base import IntervenedLaw
from .crossfit import cross_fit, fit_repeats, for_block, with_across, with_policy_ratio
from .exposure import natural_exposure
from .fold import LinkedModel
from .means import GridMean, MeanEstimator, RepeatTables, keeps_grid
from .nuisances import Nesting
from .out_of_fold import CrossFit, repeat_on
from .ratios import moves_of
from .record import changes_of, grid_record, scored_rows
from .tables import memory_of_tables


@dataclass(frozen=True)
class GridEngine(Engine):
    """The nuisances of a study with one exposure, and their out-of-fold tables."""

    repeats: list[CrossFit]

    shares_predictions = True

    @staticmethod
    def cost_of_repeat(study: Study) -> float:
        return max(1, (len(study.schema.intermediate) + len(study.schema.gaps) / 2) / 5)

    @staticmethod
    def memory_use(study: Study, request: Request, learners: Learners, n_repeats: int) -> MemoryUse:
        keeps = keeps_grid(request.intervention, study.schema)
        return memory_of_tables(study.sample, learners, n_repeats, keeps_grid=keeps)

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
    ) -> "GridEngine":
        keeps = keeps_grid(request.intervention, study.schema)
        repeats = cross_fit(specification, _nesting_across(request), work, keeps_grid=keeps)
        return cls(study, request, specification, estimation, work.n_jobs, repeats).asking(request)

    def with_outcome(self, study: Study, specification: Specification) -> "GridEngine":
        keeps, across = (
            keeps_grid(self.request.intervention, study.schema),
            _nesting_across(self.request),
        )
        repeats = fit_repeats(specification, across, Work(self.n_jobs), keeps, self.repeats)
        engine = replace(self, study=study, specification=specification, repeats=repeats)
        return engine if repeats[0].models[0].policy_ratio else engine.asking(self.request)

    def asking(self, request: Request) -> "GridEngine":
        repeats, specification = self.repeats, self.specification
        moves = moves_of(request.intervention, self.study.complete_rows(), specification.learners)
        if moves is not None:
            repeats = with_policy_ratio(repeats, specification, moves, self.n_jobs)
        if (across := _nesting_across(request)) != repeats[0].models[0].across.nesting:
            repeats = with_across(repeats, specification, across, self.n_jobs)
        return replace(self, request=request, repeats=repeats)

    @property
    def refits_by_delta(self) -> bool:
        return not keeps_grid(self.request.intervention, self.study.schema)

    def changes(self, request: Request) -> list[pd.Series]:
        assert request.intervention is not None
        complete, repeats = self._complete(), self._parted(self.repeats)[0]
        natural = (
            natural_exposure(x, x.predictions.exposure, complete.covariates) for x in repeats
        )
        return changes_of(request, complete, repeats, [*map(request.intervention._law, natural)])

    def through(self, mediators: tuple[int, ...]) -> "GridEngine":
        # A block's tables have no law of the confounders left to target, so TMLE cannot serve.
        method = self.estimation.method
        method = "onestep" if method in EFFICIENT_METHODS else method
        # There are many such analyses, and each has fewer nuisances, so half the repeats serve.
        averaged, quarters = self._parted(self.repeats)
        count = max(2, (len(averaged) + 1) // 2)
        specification = replace(self.specification, folds=self.specification.folds[:count])
        return replace(
            self,
            specification=specification,
            repeats=for_block(averaged[:count] + quarters, specification, mediators, self.n_jobs),
            estimation=replace(self.estimation, method=method),
        )

    def estimate(self, known: Record | None = None) -> Record:
        by_repeat, laws, complete = [], [], self._complete()
        share, method = self.study.sample.share, self.estimation.method
        named = self.distinct_means()
        for j, repeat in enumerate(self.repeats):
            solved: dict[GridMean, Mean] = {}
            if known is not None:
                earlier = self._simplest_means(known.request)
                solved = {
                    mean: (known.by_repeat + known.by_quarter)[j][name]
                    for name, mean in earlier.items()
                }
            unsolved = [mean for mean in dict.fromkeys(named.values()) if mean not in solved]
            means, law = self._means(repeat, complete.covariates, self.estimation, unsolved)
            for mean, completion in self._completions(repeat, unsolved).items():
                means[mean] = over_all_rows(means[mean], completion, share, method)
            solved |= {mean: replace(estimate, terms=None) for mean, estimate in means.items()}
            by_repeat.append({name: solved[mean] for name, mean in named.items()})
            laws += [] if law is None else [law]
        by_repeat, by_quarter = self._parted(by_repeat)
        return grid_record(
            self.request,
            self.study,
            complete,
            self.repeats[: len(by_repeat)],
            by_repeat,
            by_quarter,
            laws[: len(by_repeat)],
            self.specification.learners,
            stabilized=self.estimation.stabilize,
        )

    def distinct_means(self) -> dict[str, GridMean]:
        return self._simplest_means(self.request)

    def _complete(self, weights: Array | None = None) -> Study:
        """The rows that have A, L and Z, weighted to stand for all. The nuisances score these."""
        if not self.study.schema.gaps:
            return self.study
        study = self.study.complete_rows()
        if weights is None:
            averaged, _ = self._parted(self.repeats)
            weights = np.mean([repeat.sample.weights for repeat in averaged], axis=0)
        return replace(study, sample=replace(study.sample, weights=weights))

    def _simplest_means(self, request: Request) -> dict[str, GridMean]:
        """The means in their simplest forms. With no mediators or no confounders, some coincide."""
        means = cast(dict[str, GridMean], request.means)
        if not self.study.schema.mediators:
            means = {name: mean.following for name, mean in means.items()}
        if self.repeats[0].models[0].linked is None:
            means = {name: replace(mean, linked=False) for name, mean in means.items()}
        return means

    def _means(
        self,
        repeat: CrossFit,
        covariates: pd.DataFrame,
        estimation: Estimation,
        means: Collection[GridMean],
    ) -> tuple[dict[GridMean, Mean], IntervenedLaw | None]:
        """The means in one repeat's complete rows, and the exposure's intervened law, if any."""
        cap = estimation.cap(len(self.specification.sample))
        weighting = Weighting(repeat.sample.share, cap, estimation.stabilize)
        observed, run = repeat.predictions.observed, self.specification.runner(self.n_jobs)
        estimator = MeanEstimator(repeat.outcome, observed, weighting, estimation.method)
        tables = RepeatTables(repeat, covariates, self.request, estimator, run)
        if self.specification.quarters and tables.intervened is not None:
            # The quarters measure the bias from g's noise, which must not be taken out twice.
            tables.intervened = replace(tables.intervened, correction=None)
        return {mean: tables.estimate(mean) for mean in means}, tables.intervened

    def _completions(
        self, repeat: CrossFit, means: Collection[GridMean]
    ) -> dict[GridMean, Completion]:
        """What carries each mean to the rows with gaps; nothing if there are none."""
        if (gaps := repeat.gaps) is None:
            return {}
        inverse = gaps.complete / gaps.chances
        if self.estimation.method not in EFFICIENT_METHODS:
            return dict.fromkeys(means, Completion(inverse, *np.zeros((2, len(inverse)))))
        rows = np.tile(np.arange(len(inverse)), len(gaps.probabilities))
        covariates = self.study.covariates.iloc[rows]
        plain = replace(self.estimation, method="onestep", stabilize=False)
        estimates, _ = self._means(gaps.copies, covariates, plain, means)
        weights = gaps.probabilities
        values = {mean: estimates[mean].values.reshape(weights.shape) for mean in estimates}
        return {
            mean: Completion(inverse, integrate(by_copy, weights), integrate(by_copy, gaps.base))
            for mean, by_copy in values.items()
        }

    def without_rows(self, *, to_score: bool) -> "GridEngine":
        empty, kept = self._emptied(to_score), self._kept(self.repeats, to_score)
        return replace(empty, repeats=[CrossFit(empty.study.sample, x.models, []) for x in kept])

    def predictions_in(self, study: Study, folds: Array) -> list[CrossFit]:
        rows = [np.flatnonzero(folds == j) for j in range(len(self.repeats[0].models))]
        run = Runner()
        repeats = [repeat_on(study.sample, repeat.models, rows, run) for repeat in self.repeats]
        for repeat in repeats:
            # Where no row is complete, only the filled copies have anything to predict.
            (repeat if len(repeat.sample) or not repeat.gaps else repeat.gaps.copies).predicted(run)
        return [repeat.with_models([]) for repeat in repeats]

    def on(self, study: Study, folds: Array, shared: Any = None) -> "GridEngine":
        pairs = zip(shared or self.predictions_in(study, folds), self.repeats, strict=True)
        repeats = [predicted.with_models(own.models) for predicted, own in pairs]
        return replace(self, study=study, repeats=repeats)

    def summands(self) -> tuple[ScoredRows, Array]:
        rows, columns = zip(*map(self._summands, self.repeats), strict=True)
        return rows[0](), np.array(columns)

    def _summands(self, repeat: CrossFit) -> tuple[Callable[[], ScoredRows], list[Array]]:
        """A function for one repeat's scored rows, and the terms of each of its means."""
        sample = self.study.sample
        named = self.distinct_means()
        # These weights keep their scale, so that they can be compared with those of other parts.
        standing = sample.weights / (1 if repeat.gaps is None else repeat.gaps.chances)
        complete = self._complete(standing[sample.complete])
        distinct = dict.fromkeys(named.values())
        terms, reported, law = dict.fromkeys(named, NO_ROWS), {}, None
        if sample.complete.any():
            unstabilized = replace(self.estimation, stabilize=False)  # That waits for all the rows.
            means, law = self._means(repeat, complete.covariates, unstabilized, distinct)
            terms = {name: means[mean].terms or NO_ROWS for name, mean in named.items()}
            reported = {name: means[named[name]] for name in self.request.reported}
        laws, completions = [] if law is None else [law], self._completions(repeat, distinct)
        arguments = self.request, self.study, complete, [repeat], reported, laws
        columns = [term_columns(terms[name], completions.get(named[name])) for name in named]
        return partial(scored_rows, *arguments, stabilized=False), columns

    def expected_outcome(self, study: Study) -> Array:
        sample = _with_dummy_values(study.sample)
        scored = self.distinct_means()[self.request.scored]
        rows, by_model = [np.arange(len(sample))], []
        for model in (model for repeat in self.repeats for model in repeat.models):
            alone = CrossFit(sample, [LinkedModel(**vars(model)) if model.linked else model], rows)
            atoms, chances = _exposure_under(scored, alone, study.covariates)
            grid = alone.grid(atoms, follows=True, shared_draws=True)
            by_model.append(integrate(integrate(grid.within, grid.probabilities), chances))
        return np.mean(by_model, axis=0)


def _nesting_across(request: Request) -> Nesting:
    """The law of the mediators that the means which hold them back need."""
    mean = request.means[next(iter(request.held_back), request.scored)]
    if isinstance(mean, AtLevel):
        return Nesting(levels=(mean.level, mean.levels[-1]))
    return Nesting(redraws=True)


def _with_dummy_values(sample: Sample) -> Sample:
    """Rows of which only the covariates are known, with numbers that a learner will accept.

    A prediction integrates over everything after the covariates, so those numbers do not matter.
    """
    values = (
        np.tile([variable.lower for variable in block.variables], (len(sample), 1))
        for block in sample.schema.blocks[:2]
    )
    mediators = np.zeros((len(sample), sample.mediators.shape[1] or 1))
    return replace(sample, values=(*values, mediators))


def _exposure_under(
    mean: GridMean, repeat: CrossFit, covariates: pd.DataFrame
) -> tuple[Array, Array]:
    """The exposure's atoms and their chances, each of shape (atoms, rows), given the covariates."""
    if isinstance(mean, AtLevel):
        certain = np.ones((1, len(repeat.sample)))
        return mean.level * certain, certain
    natural = natural_exposure(repeat, repeat.exposure_atoms(), covariates)
    law = natural.unchanged() if mean.intervention is None else mean.intervention._law(natural)
    return natural.atoms if law.atoms is None else law.atoms, law.probabilities
