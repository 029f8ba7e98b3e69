"""A study with its fitted nuisances: what every question starts from."""

from dataclasses import dataclass, replace

import numpy as np

from .._estimation.functionals import MeanEstimator
from .._estimation.means import average_means
from .._estimation.weights import Weighting, automatic_cap
from .._inference.intervals import Sampling
from .._nuisance.crossfit import Specification, with_policy_ratio
from .._nuisance.out_of_fold import CrossFit
from .._study.sample import Study
from .effects import Estimates
from .estimands import Estimand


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

    def asking(self, estimand: Estimand) -> "Analysis":
        """The same nuisances, with a policy's ratio learned if the question needs one."""
        moves, repeats = estimand.moves(self.study, self.specification.learners), self.repeats
        if moves is not None:
            repeats = with_policy_ratio(repeats, self.specification, moves, self.n_jobs)
        return replace(self, estimand=estimand, repeats=repeats)

    def estimate(self, known: Estimates | None = None) -> Estimates:
        """`known` are the estimates at another delta, whose natural means need no second solve."""
        sample, method = self.study.sample, self.estimation.method
        sampling = Sampling(sample.weights / sample.weights.sum(), self.study.clusters)
        cap = self.estimation.cap(len(self.specification.sample))
        weighting = Weighting(sampling.share, cap, self.estimation.stabilize)

        by_repeat, laws = [], []
        for j, repeat in enumerate(self.repeats):
            observed = repeat.predictions.observed
            estimator = MeanEstimator(sample.outcome, observed, weighting, method)
            earlier = {} if known is None else known.by_repeat[j]
            means, law = self.estimand.means(
                repeat, self.study.covariates, estimator, earlier, self.n_jobs
            )
            if not sample.schema.mediators:  # with none to hold back, twins are one mean
                means = {name: means[self.estimand.twins.get(name, name)] for name in means}
            by_repeat.append(means)
            laws += law
        means = {name: average_means([each[name] for each in by_repeat]) for name in means}
        contrasts, outcome = self.estimand.contrasts, sample.schema.outcome
        return Estimates(means, contrasts, sampling, outcome, method, by_repeat, laws)
