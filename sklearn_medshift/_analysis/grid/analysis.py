"""A study with its grid of nuisances."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._estimation.functionals import MeanEstimator
from ..._estimation.influence import integrate
from ..._estimation.means import EFFICIENT_METHODS, Mean, over_all_rows
from ..._estimation.one_step import Completion
from ..._estimation.weights import Weighting
from ..._nuisance.choice import Learners
from ..._nuisance.crossfit import cross_fit
from ..._nuisance.models.handover import check_handover
from ..._nuisance.models.nested import Nesting
from ..._nuisance.out_of_fold import CrossFit
from ..._nuisance.refit import with_across, with_policy_ratio
from ..._nuisance.sizes import check_size
from ..._nuisance.training import Specification
from ..._study.census import Census, take_census
from ..._study.horizons import study_at
from ..._study.new_rows import NewRows, read_new_rows
from ..._study.sample import Study
from ..._typing import Array
from ...interventions._base import IntervenedLaw
from ..analysis import Analysis, Estimation, Work
from ..counterfactuals import GridMean
from ..description.losses import Loss
from ..description.sentences import describe_roles
from ..effects import Estimates
from ..estimands.base import Estimand
from ..evidence import Evidence, Exposed
from . import evidence, losses, models, new_rows
from .tables import RepeatTables, keeps_grid, moves_of


@dataclass(frozen=True, kw_only=True)
class GridAnalysis(Analysis):
    repeats: list[CrossFit]
    census: Census  # of the study, taken once for every question and delta

    @staticmethod
    def check_learners(study: Study, learners: Learners) -> None:
        learners.check(study.sample)
        check_handover(learners, study.sample)

    @staticmethod
    def cost_of_repeat(study: Study) -> float:
        schema = study.sample.schema
        return max(1, (len(schema.intermediate) + len(schema.gaps) / 2) / 5)

    @staticmethod
    def check_size(
        study: Study, estimand: Estimand, learners: Learners, n_repeats: int, n_jobs: int | None
    ) -> int | None:
        keeps = keeps_grid(estimand.changed_by, study.sample.schema)
        return check_size(study.sample, learners, n_repeats, n_jobs, keeps_grid=keeps)

    @classmethod
    def fit(
        cls, study: Study, estimand: Estimand, wanted: Specification, how: Estimation, work: Work
    ) -> "GridAnalysis":
        wanted = replace(wanted, sample=study.sample, across=across_of(estimand))
        keeps = keeps_grid(estimand.changed_by, study.sample.schema)
        repeats = cross_fit(wanted, work.memory, work.n_jobs, work.verbose, keeps_grid=keeps)
        fitted = cls(
            study, estimand, wanted, how, work.n_jobs, repeats=repeats, census=take_census(study)
        )
        return fitted.asking(estimand)

    def study_at(self, horizon: float) -> Study:
        return study_at(self.study, horizon)

    @cached_property
    def complete(self) -> Study:
        """The rows that have A, L and Z, weighted to stand for all: what the nuisances score."""
        if not self.study.sample.schema.gaps:
            return self.study
        study = self.study.complete_rows()
        weights = np.mean([repeat.sample.weights for repeat in self.repeats], axis=0)
        return replace(study, sample=replace(study.sample, weights=weights))

    @property
    def trained_share(self) -> float:
        return self.repeats[0].trained_share()

    def on_all_rows(self, values: Array) -> Array:
        """Values (..., rows) with the same weighted mean as these have on the complete rows."""
        sample = self.study.sample
        if not sample.schema.gaps:
            return values
        whole, complete = np.zeros((*values.shape[:-1], len(sample))), sample.complete
        whole[..., complete] = values * self.complete.sample.share / sample.share[complete]
        return whole

    def asking(self, estimand: Estimand) -> "GridAnalysis":
        study, repeats = self.study.complete_rows(), self.repeats
        moves = moves_of(estimand.changed_by, study, self.specification.learners)
        if moves is not None:
            repeats = with_policy_ratio(repeats, self.specification, moves, self.n_jobs)
        wanted = replace(self.specification, across=across_of(estimand))
        if wanted.across != self.specification.across:
            repeats = with_across(repeats, wanted, self.n_jobs)
        return replace(self, estimand=estimand, specification=wanted, repeats=repeats)

    @property
    def counterfactuals(self) -> dict[str, GridMean]:
        """With no mediators or no confounders, some coincide."""
        means = cast(dict[str, GridMean], super().counterfactuals)
        links = self.repeats[0].models[0].linked is not None
        if not self.study.sample.schema.mediators:
            means = {name: mean.following for name, mean in means.items()}
        return {
            name: mean if links else replace(mean, linked=False) for name, mean in means.items()
        }

    def estimate(self, known: Estimates | None = None) -> Estimates:
        by_repeat, laws, named = [], [], self.counterfactuals
        share, method = self.study.sample.share, self.estimation.method
        for j, repeat in enumerate(self.repeats):
            found: dict[GridMean, Mean] = {}
            if known is not None:
                earlier = replace(self, estimand=known.estimand).counterfactuals
                found = {each: known.by_repeat[j][name] for name, each in earlier.items()}
            wanted = [each for each in dict.fromkeys(named.values()) if each not in found]
            means, law = self.means(repeat, self.complete.covariates, self.estimation, wanted)
            for each, completion in self.completions(repeat, wanted).items():
                means[each] = over_all_rows(means[each], completion, share, method)
            found |= {each: replace(mean, terms=None) for each, mean in means.items()}
            by_repeat.append({name: found[each] for name, each in named.items()})
            laws += [] if law is None else [law]
        return self._estimates(by_repeat, laws)

    def means(
        self,
        repeat: CrossFit,
        covariates: pd.DataFrame,
        how: Estimation,
        wanted: Collection[GridMean],
    ) -> tuple[dict[GridMean, Mean], IntervenedLaw | None]:
        """Of one repeat's complete rows, with the exposure's law under any intervention."""
        cap, run = how.cap(len(self.specification.sample)), self.specification.runner(self.n_jobs)
        weighting = Weighting(repeat.sample.share, cap, how.stabilize)
        estimator = MeanEstimator(
            repeat.outcome, repeat.predictions.observed, weighting, how.method
        )
        tables = RepeatTables(repeat, covariates, self.estimand.changed_by, estimator, run)
        means = {each: each.estimate(tables.linked() if each.linked else tables) for each in wanted}
        return means, tables.intervened

    def completions(
        self, repeat: CrossFit, wanted: Collection[GridMean]
    ) -> dict[GridMean, Completion]:
        """What carries each mean to the rows with gaps; nothing if there are none."""
        if (gaps := repeat.gaps) is None:
            return {}
        inverse = gaps.complete / gaps.chances
        if self.estimation.method not in EFFICIENT_METHODS:
            return dict.fromkeys(wanted, Completion(inverse, *np.zeros((2, len(inverse)))))
        rows = np.tile(np.arange(len(inverse)), len(gaps.probabilities))
        covariates = self.study.covariates.iloc[rows]
        plain = replace(self.estimation, method="onestep", stabilize=False)
        means, weights = self.means(gaps.copies, covariates, plain, wanted)[0], gaps.probabilities
        values = {each: mean.values.reshape(weights.shape) for each, mean in means.items()}
        return {
            each: Completion(inverse, integrate(own, weights), integrate(own, gaps.base))
            for each, own in values.items()
        }

    def exposures(self, estimates: Estimates, repeat: int = 0) -> Iterator[Exposed]:
        yield evidence.exposed(self, estimates.laws[repeat] if estimates.laws else None, repeat)

    def evidence(self, estimates: Estimates, members: Array | None = None) -> list[Evidence]:
        return [evidence.of_rows(self, estimates, members)]

    def direct_losses(self) -> list[dict[str, Loss]]:
        return [*map(losses.direct_losses, self.repeats)]

    def derived_losses(self) -> list[dict[str, Loss]]:
        return losses.derived_losses(self)

    def learners(self) -> tuple[dict[str, list[Any]], dict[str, Any]]:
        return models.nuisance_models(self)

    def stacks(self, nuisance: str) -> list[Any]:
        return [x for each in self.repeats for fold in each.models for x in fold.learners(nuisance)]

    def predictions(self, estimates: Estimates) -> dict[str, Array]:
        return models.predictions(self, estimates)

    def describe_roles(self) -> list[str]:
        return describe_roles(self.study)

    def without_rows(self, n_repeats: int | None) -> "GridAnalysis":
        bare = self._without_rows()
        repeats = [CrossFit(bare.study.sample, x.models, []) for x in self.repeats[:n_repeats]]
        return replace(bare, repeats=repeats, census=take_census(bare.study))

    def read(self, X: Any, y: Any, *design: Any) -> NewRows:
        return read_new_rows(self.study.sample.schema, X, y, *design)

    def on(self, study: Study, folds: Array) -> "GridAnalysis":
        repeat = new_rows.predicted(study.sample, self.repeats[0].models, folds)
        return replace(self, study=study, repeats=[repeat], census=take_census(study))

    def term_columns(self) -> tuple[list[Evidence], Array]:
        return new_rows.columns_of(self)

    def expected_outcome(self, study: Study) -> Array:
        return new_rows.expected_outcome(self, study)


def across_of(estimand: Estimand) -> Nesting:
    """The law of the mediators that the means which hold them back need."""
    return cast(
        GridMean, estimand.means[next(iter(estimand.held_back), estimand.scored_mean)]
    ).nesting
