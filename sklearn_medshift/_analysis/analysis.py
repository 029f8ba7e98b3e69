"""A study with its fitted nuisances: what every question starts from."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._estimation.functionals import MeanEstimator
from .._estimation.influence import integrate
from .._estimation.means import EFFICIENT_METHODS, Mean, average_means, over_all_rows
from .._estimation.one_step import Completion
from .._estimation.weights import Weighting, automatic_cap
from .._inference.variance import Sampling
from .._nuisance.crossfit import with_policy_ratio
from .._nuisance.out_of_fold import CrossFit
from .._nuisance.training import Specification
from .._study.sample import Study
from .._typing import Array
from ..interventions._base import IntervenedLaw
from .counterfactuals import Counterfactual, RepeatTables, moves_of
from .effects import Estimates
from .estimands.base import Estimand
from .estimands.overall import WithOverall


@dataclass(frozen=True)
class Estimation:
    """The estimator's parameters of the same names."""

    method: str
    stabilize: bool
    max_weight: float | str | None

    def cap(self, n_rows: int) -> float:
        if self.max_weight == "auto":
            return automatic_cap(n_rows)
        return np.inf if self.max_weight is None else float(self.max_weight)


@dataclass(frozen=True)
class Analysis:
    """It holds the parameters as they were in `fit`, so that later changes cannot mix in."""

    study: Study
    estimand: Estimand
    specification: Specification
    repeats: list[CrossFit]
    estimation: Estimation
    n_jobs: int | None
    losses: list[Any] | None = None  # each repeat's, kept where its rows are not

    @cached_property
    def complete(self) -> Study:
        """The rows that have A, L and Z, weighted to stand for all: what the nuisances score."""
        if not self.study.sample.schema.gaps:
            return self.study
        study = self.study.complete_rows()
        weights = np.mean([repeat.sample.weights for repeat in self.repeats], axis=0)
        return replace(study, sample=replace(study.sample, weights=weights))

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.study.sample.share, self.study.clusters, self.study.strata)

    def on_all_rows(self, values: Array) -> Array:
        """Values (..., rows) with the same weighted mean as these have on the complete rows."""
        sample = self.study.sample
        if not sample.schema.gaps:
            return values
        whole, complete = np.zeros((*values.shape[:-1], len(sample))), sample.complete
        whole[..., complete] = values * self.complete.sample.share / sample.share[complete]
        return whole

    def asking(self, estimand: Estimand) -> "Analysis":
        """The same nuisances, with a policy's ratio learned if the question needs one."""
        study, repeats = self.study.complete_rows(), self.repeats
        moves = moves_of(estimand.changed_by, study, self.specification.learners)
        if moves is not None:
            repeats = with_policy_ratio(repeats, self.specification, moves, self.n_jobs)
        return replace(self, estimand=estimand, repeats=repeats)

    @property
    def counterfactuals(self) -> dict[str, Counterfactual]:
        """Every mean of `WithOverall`. With no mediators or no confounders, some coincide."""
        means, links = (
            WithOverall(self.estimand).means,
            self.repeats[0].models[0].linked is not None,
        )
        if not self.study.sample.schema.mediators:
            means = {name: mean.following for name, mean in means.items()}
        return {
            name: mean if links else replace(mean, linked=False) for name, mean in means.items()
        }

    def estimate(self, known: Estimates | None = None) -> Estimates:
        """Means that are among those `known`, as at another delta, need no second solve."""
        by_repeat, laws, named = [], [], self.counterfactuals
        share, method = self.study.sample.share, self.estimation.method
        for j, repeat in enumerate(self.repeats):
            found: dict[Counterfactual, Mean] = {}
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
        averages = {name: average_means([each[name] for each in by_repeat]) for name in named}
        outcome = self.study.sample.schema.outcome
        return Estimates(self.estimand, averages, self.sampling, outcome, method, by_repeat, laws)

    def means(
        self,
        repeat: CrossFit,
        covariates: pd.DataFrame,
        how: Estimation,
        wanted: Collection[Counterfactual],
    ) -> tuple[dict[Counterfactual, Mean], IntervenedLaw | None]:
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
        self, repeat: CrossFit, wanted: Collection[Counterfactual]
    ) -> dict[Counterfactual, Completion]:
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
