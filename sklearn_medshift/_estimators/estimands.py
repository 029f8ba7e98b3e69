"""The two questions: which means each needs, and how they make its effects."""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd

from .._estimation.functionals import MeanEstimator
from .._estimation.influence import integrate
from .._estimation.means import Mean
from .._nuisance.crossfit import Repeat
from .._nuisance.exposure import natural_exposure
from .._nuisance.fold import FoldModel
from .._nuisance.nested import Nesting
from .._nuisance.scored import Scoring
from .._reporting.results import Contrasts
from .._study.sample import Sample, Study
from .._typing import Array
from ..interventions._base import Intervention, Plan


def _expected_outcome(scoring: Scoring, atoms: Array, probabilities: Array) -> Array:
    grid = scoring.grid(atoms, shared_draws=True)
    return integrate(integrate(grid.within, grid.probabilities), probabilities)


@dataclass(frozen=True)
class Stochastic:
    intervention: Intervention
    baseline: str

    across: ClassVar[Nesting] = Nesting(redraws=True)
    scored_mean: ClassVar[str] = "intervened"

    @property
    def contrasts(self) -> Contrasts:
        total = {"natural": 1.0, "intervened": -1.0}
        if self.baseline == "natural":
            direct = {"natural": 1.0, "exposure_only": -1.0}
            return {
                "direct": direct,
                "indirect": {"exposure_only": 1, "intervened": -1},
                "total": total,
            }
        direct = {"redrawn": 1.0, "exposure_only": -1.0}
        indirect = {**total, "redrawn": -1, "exposure_only": 1}
        return {"direct": direct, "indirect": indirect, "total": total}

    def moved_exposure(self, study: Study) -> Array | None:
        """Each row's new exposure, if the density ratio has to be learned from it."""
        move = self.intervention._move_needing_ratio(study.sample.schema.exposure, study.covariates)
        return None if move is None else move(study.sample.exposure)

    def means(
        self,
        repeat: Repeat,
        covariates: pd.DataFrame,
        estimator: MeanEstimator,
        known: dict[str, Mean],
        n_jobs: int | None,
    ) -> tuple[dict[str, Mean], list[Plan]]:
        """`known` may hold another delta's means, of which those free of delta are reused."""
        natural = natural_exposure(repeat.scoring, repeat.tables.slots, covariates)
        unchanged, plan = natural.unchanged(), self.intervention._plan(natural)

        def without_change(name: str, *, follows: bool) -> Mean:
            return known.get(name) or estimator.stochastic(
                repeat.tables.grid, unchanged, unchanged.ratio(), follows=follows
            )

        grid = repeat.tables.grid if plan.atoms is None else repeat.scoring.grid(plan.atoms, n_jobs)
        ratio = plan.ratio()
        means = {
            "natural": without_change("natural", follows=True),
            "exposure_only": estimator.stochastic(grid, plan, ratio, follows=False),
            "intervened": estimator.stochastic(grid, plan, ratio, follows=True),
        }
        if self.baseline == "null":
            means["redrawn"] = without_change("redrawn", follows=False)
        return means, [replace(plan, ratio=ratio.copy)]

    def expected_outcome(self, scoring: Scoring, covariates: pd.DataFrame) -> Array:
        natural = natural_exposure(scoring, scoring.slots(), covariates)
        plan = self.intervention._plan(natural)
        atoms = natural.atoms if plan.atoms is None else plan.atoms
        return _expected_outcome(scoring, atoms, plan.probabilities)


@dataclass(frozen=True)
class TwoLevels:
    treated: float
    control: float

    scored_mean: ClassVar[str] = "treated"
    contrasts: ClassVar[Contrasts] = {
        "direct": {"exposure_only": 1, "control": -1},
        "indirect": {"treated": 1, "exposure_only": -1},
        "total": {"treated": 1, "control": -1},
    }

    @property
    def across(self) -> Nesting:
        return Nesting(levels=(self.treated, self.control))

    def moved_exposure(self, study: Study) -> None:
        return None

    def means(
        self,
        repeat: Repeat,
        covariates: pd.DataFrame,
        estimator: MeanEstimator,
        known: dict[str, Mean],
        n_jobs: int | None,
    ) -> tuple[dict[str, Mean], list[Plan]]:
        natural = natural_exposure(repeat.scoring, repeat.tables.slots, covariates)
        treated, control = natural.domain.codes(np.array([self.treated, self.control]))
        (log_control,) = repeat.scoring.map(self._log_control_given_mediators)
        tables = repeat.tables.grid, natural.unchanged()
        means = {
            "control": estimator.fixed(*tables, control),
            "exposure_only": estimator.fixed(*tables, treated, (control, log_control)),
            "treated": estimator.fixed(*tables, treated),
        }
        return means, []

    def _log_control_given_mediators(self, model: FoldModel, sample: Sample) -> list[Array]:
        return [model.log_exposure_given_mediators(sample, np.full(len(sample), self.control))]

    def expected_outcome(self, scoring: Scoring, covariates: pd.DataFrame) -> Array:
        certain = np.ones((1, len(scoring.sample)))
        return _expected_outcome(scoring, self.treated * certain, certain)


Estimand: TypeAlias = Stochastic | TwoLevels
