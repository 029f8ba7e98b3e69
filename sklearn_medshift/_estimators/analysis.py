"""Fitted nuisances, and the estimates that follow from them on the same rows or on new ones."""

from dataclasses import dataclass, replace

import numpy as np

from .._estimation.functionals import MeanEstimator
from .._estimation.means import Mean, average_means
from .._estimation.weights import Weighting, automatic_cap
from .._inference.intervals import Sampling
from .._nuisance.crossfit import Recipe, Repeat, with_policy_ratio
from .._nuisance.scored import Scoring
from .._nuisance.workers import Notice
from .._reporting.results import Results
from .._reporting.support import caveats
from .._study.sample import Study
from .._typing import Array
from ..interventions._base import Plan
from .estimands import Estimand


@dataclass(frozen=True)
class Estimates:
    results: Results  # averaged over repeats
    by_repeat: list[Results]
    plans: list[Plan]  # by repeat; none for two fixed levels
    caveats: list[Notice]


@dataclass(frozen=True)
class Analysis:
    """It holds the parameters as they were in `fit`, so that later changes cannot mix in."""

    study: Study
    recipe: Recipe
    repeats: list[Repeat]
    estimand: Estimand
    method: str
    stabilize: bool
    max_weight: float | str | None
    n_jobs: int | None

    def asking(self, estimand: Estimand) -> "Analysis":
        """The same nuisances, with a policy's ratio learned if the question needs one."""
        moved, repeats = estimand.moved_exposure(self.study), self.repeats
        if moved is not None:
            repeats = with_policy_ratio(repeats, self.recipe, moved, self.n_jobs)
        return replace(self, estimand=estimand, repeats=repeats)

    def on_new_rows(self, study: Study) -> "Analysis":
        """Each fold's models score every new row, and count as one repeat."""
        repeats = [Repeat(scoring, scoring.tables()) for scoring in self._scorings(study)]
        return replace(self, study=study, repeats=repeats, method="onestep", n_jobs=None)

    def expected_outcome(self, study: Study) -> Array:
        outcome = study.sample.schema.outcome
        scaled = [
            self.estimand.expected_outcome(s, study.covariates) for s in self._scorings(study)
        ]
        return outcome.lower + outcome.span * np.mean(scaled, axis=0)

    def _scorings(self, study: Study) -> list[Scoring]:
        rows = np.arange(len(study.sample))
        models = [model for repeat in self.repeats for model, _ in repeat.scoring.parts]
        return [Scoring(study.sample, [(model, rows)]) for model in models]

    def estimate(self, known: Estimates | None = None) -> Estimates:
        """`known` are the estimates at another delta, whose natural means need no second solve."""
        sample = self.study.sample
        sampling = Sampling(sample.weights / sample.weights.sum(), sample.clusters)
        weighting = Weighting(sampling.share, self._cap(), self.stabilize)

        def results(means: dict[str, Mean]) -> Results:
            contrasts = self.estimand.contrasts
            return Results(means, contrasts, sampling, sample.schema.outcome, self.method)

        by_repeat, plans = [], []
        for j, repeat in enumerate(self.repeats):
            estimator = MeanEstimator(
                sample.outcome, repeat.tables.observed, weighting, self.method
            )
            earlier = {} if known is None else known.by_repeat[j].means
            means, plan = self.estimand.means(
                repeat, self.study.covariates, estimator, earlier, self.n_jobs
            )
            by_repeat.append(results(means))
            plans += plan
        pooled = results(
            {name: average_means([r.means[name] for r in by_repeat]) for name in means}
        )
        return Estimates(
            pooled, by_repeat, plans, caveats(pooled, plans, sample.schema.exposure.name)
        )

    def _cap(self) -> float:
        if self.max_weight == "auto":
            return automatic_cap(len(self.recipe.sample))
        return np.inf if self.max_weight is None else float(self.max_weight)
