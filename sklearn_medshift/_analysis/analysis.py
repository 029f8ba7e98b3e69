"""A study with its fitted nuisances: what every question starts from."""

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._estimation.functionals import MeanEstimator
from .._estimation.gaps import over_all_rows
from .._estimation.influence import integrate
from .._estimation.means import EFFICIENT_METHODS, Mean, average_means
from .._estimation.weights import Weighting, automatic_cap
from .._inference.intervals import Sampling
from .._nuisance.crossfit import with_policy_ratio
from .._nuisance.out_of_fold import CrossFit, Gaps
from .._nuisance.training import Specification
from .._runtime.sharing import sharing, together
from .._runtime.workers import Runner
from .._study.sample import Study
from .._typing import Array
from ..interventions._base import IntervenedLaw
from .effects import Estimates
from .estimands import FREE_OF_DELTA, Estimand


@dataclass(frozen=True)
class Estimation:
    """The estimator's parameters of the same names."""

    method: str
    stabilize: bool
    max_weight: float | str | None
    in_parts: bool = False  # not a parameter: see `Weighting`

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

    @property
    def runner(self) -> Runner:
        return self.specification.runner(self.n_jobs)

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
        moves = estimand.moves(study, self.specification.learners)
        if moves is not None:
            repeats = with_policy_ratio(repeats, self.specification, moves, self.n_jobs)
        return replace(self, estimand=estimand, repeats=repeats)

    def estimate(self, known: Estimates | None = None) -> Estimates:
        """`known` are the estimates at another delta, whose natural means need no second solve."""
        by_repeat, laws, schema = [], [], self.study.sample.schema
        for j, repeat in enumerate(self.repeats):
            earlier = {} if known is None else known.by_repeat[j]
            earlier = {name: earlier[name] for name in FREE_OF_DELTA if name in earlier}
            means, law = self.means(repeat, self.complete.covariates, self.estimation, earlier)
            if repeat.gaps is not None:
                means = self._over_all_rows(means, repeat.gaps, earlier)
            means |= earlier
            by_repeat.append({name: means[self.source(name)] for name in self.estimand.names})
            laws += law
        means = {name: average_means([each[name] for each in by_repeat]) for name in by_repeat[0]}
        contrasts, method = self.estimand.contrasts, self.estimation.method
        return Estimates(means, contrasts, self.sampling, schema.outcome, method, by_repeat, laws)

    def source(self, name: str) -> str:
        """The mean that stands for this one: with no mediators to hold back, twins are one."""
        return name if self.study.sample.schema.mediators else self.estimand.twins.get(name, name)

    def means(
        self,
        repeat: CrossFit,
        covariates: pd.DataFrame,
        how: Estimation,
        known: Container[str] = (),
    ) -> tuple[dict[str, Mean], list[IntervenedLaw]]:
        """Of one repeat's complete rows: each that is its own `source`, and is not `known`."""
        cap = how.cap(len(self.specification.sample))
        weighting = Weighting(repeat.sample.share, cap, how.stabilize, how.in_parts)
        observed, run = repeat.predictions.observed, self.runner
        with sharing(self.n_jobs):
            estimator = MeanEstimator(repeat.outcome, observed, weighting, how.method)
            recipes, laws = self.estimand.means(repeat, covariates, estimator, run)
            wanted = {k: v for k, v in recipes.items() if k == self.source(k) and k not in known}
            # A mean that has no kept grid calls the learners.
            share = together if self.estimand.keeps_grid(repeat.sample.schema) else run.together
            means = share(len(repeat.sample), *wanted.values())
        return dict(zip(wanted, means, strict=True)), laws

    def expected(self, gaps: Gaps, known: Container[str] = ()) -> dict[str, Array]:
        """For each of `means`, the mean of D given what every row has."""
        rows = np.tile(np.arange(len(gaps.complete)), len(gaps.probabilities))
        covariates = self.study.covariates.iloc[rows].reset_index(drop=True)
        plain = replace(self.estimation, method="onestep", stabilize=False)
        return {
            name: integrate(mean.values.reshape(gaps.probabilities.shape), gaps.probabilities)
            for name, mean in self.means(gaps.copies, covariates, plain, known)[0].items()
        }

    def _over_all_rows(
        self, means: dict[str, Mean], gaps: Gaps, known: Container[str]
    ) -> dict[str, Mean]:
        method, rows = (
            self.estimation.method,
            (gaps.complete, gaps.chances, self.study.sample.share),
        )
        expected = self.expected(gaps, known) if method in EFFICIENT_METHODS else {}
        return {
            name: over_all_rows(mean, *rows, expected.get(name), bounded=method == "tmle")
            for name, mean in means.items()
        }
