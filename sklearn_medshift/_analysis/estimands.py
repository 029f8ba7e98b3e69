"""The two questions: which means each needs, and how they make its effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd

from .._estimation.functionals import MeanEstimator
from .._estimation.influence import integrate
from .._estimation.means import Mean
from .._nuisance.choice import Learners
from .._nuisance.exposure import natural_exposure
from .._nuisance.models.nested import Nesting
from .._nuisance.out_of_fold import CrossFit
from .._runtime.workers import Runner
from .._study.sample import Schema, Study
from .._tables import Grid, StreamedGrid
from .._typing import Array
from ..interventions._base import IntervenedLaw, Intervention
from .effects import EFFECTS, Contrasts

SIGNS = ("natural_minus_intervened", "intervened_minus_natural")
FREE_OF_DELTA = ("natural", "redrawn")

Recipes = dict[str, Callable[[], Mean]]  # for each mean, what estimates it


def _expected_outcome(repeat: CrossFit, atoms: Array, probabilities: Array) -> Array:
    grid = repeat.grid(atoms, follows=True, shared_draws=True)
    return integrate(integrate(grid.within, grid.probabilities), probabilities)


@dataclass(frozen=True)
class Stochastic:
    intervention: Intervention
    baseline: str
    sign: str

    across: ClassVar[Nesting] = Nesting(redraws=True)
    scored_mean: ClassVar[str] = "intervened"
    # For each mean whose mediators are held back, the one in which they follow the exposure.
    twins: ClassVar[dict[str, str]] = {"exposure_only": "intervened", "redrawn": "natural"}

    @property
    def names(self) -> list[str]:
        return ["natural", "exposure_only", "intervened", *["redrawn"] * (self.baseline == "null")]

    @property
    def contrasts(self) -> Contrasts:
        start = "natural" if self.baseline == "natural" else "redrawn"
        total, direct = {"natural": 1, "intervened": -1}, {start: 1, "exposure_only": -1}
        indirect = {name: total.get(name, 0) - direct.get(name, 0) for name in total | direct}
        sign = 1.0 if self.sign == SIGNS[0] else -1.0
        return {
            effect: {name: sign * coefficient for name, coefficient in contrast.items()}
            for effect, contrast in zip(EFFECTS, (direct, indirect, total), strict=True)
        }

    @property
    def sign_in_words(self) -> str:
        return self.sign.replace("_", " ")

    def keeps_grid(self, schema: Schema) -> bool:
        """Whether the means share the grid at g's atoms; if not, each predicts what it needs."""
        return schema.exposure.is_discrete or self.intervention._is_tilt

    def reports_ratio(self, study: Study) -> bool:
        """Whether the density ratio is listed among the nuisances."""
        return not (
            study.sample.schema.exposure.is_discrete or self.intervention._has_ratio_formula
        )

    def moves(self, study: Study, learners: Learners) -> Array | None:
        """Each row's exposure after one move and after two, if a ratio is learned from them."""
        variable, intervention = study.sample.schema.exposure, self.intervention
        by_formula = intervention._has_ratio_formula and not learners.learn_shifts_directly
        if variable.is_discrete or by_formula:
            return None
        if (move := intervention._move(variable, study.covariates)) is None:
            return None
        once = move(study.sample.exposure)
        inside = np.clip(once, variable.lower, variable.upper)  # where the policy is defined
        return np.array([once, once + move(inside) - inside])

    def means(
        self,
        repeat: CrossFit,
        covariates: pd.DataFrame,
        estimator: MeanEstimator,
        run: Runner,
    ) -> tuple[Recipes, list[IntervenedLaw]]:
        natural = natural_exposure(repeat, repeat.predictions.exposure, covariates, run)
        unchanged, law = natural.unchanged(), self.intervention._law(natural)
        ratio = law.ratio()
        law = replace(law, ratio=ratio.copy)
        kept = repeat.natural_grid(run) if self.keeps_grid(repeat.sample.schema) else None

        def mean(law: IntervenedLaw, *, follows: bool) -> Mean:
            grid: Grid | StreamedGrid
            if kept is not None:
                grid = kept
            elif follows and estimator.method != "plugin":
                # The integral over g cancels against g's score, so neither is needed.
                law = law.of_observed()
                grid = repeat.predictions.grid
                grid = grid if law.atoms is None else repeat.grid(law.atoms, run, follows=True)
            else:
                atoms = natural.atoms if law.atoms is None else law.atoms
                grid = repeat.streamed_grid(atoms, run, follows=follows)
            return estimator.stochastic(grid, law, law.ratio(), follows=follows)

        means: Recipes = {
            "natural": partial(mean, unchanged, follows=True),
            "exposure_only": partial(mean, law, follows=False),
            "intervened": partial(mean, law, follows=True),
        }
        if self.baseline == "null":
            means["redrawn"] = partial(mean, unchanged, follows=False)
        return means, [law]

    def expected_outcome(self, repeat: CrossFit, covariates: pd.DataFrame) -> Array:
        natural = natural_exposure(repeat, repeat.exposure_atoms(), covariates)
        law = self.intervention._law(natural)
        atoms = natural.atoms if law.atoms is None else law.atoms
        return _expected_outcome(repeat, atoms, law.probabilities)


@dataclass(frozen=True)
class TwoLevels:
    treated: float
    control: float

    names: ClassVar[list[str]] = ["control", "exposure_only", "treated"]
    scored_mean: ClassVar[str] = "treated"
    sign_in_words: ClassVar[str] = "treated minus control"
    twins: ClassVar[dict[str, str]] = {"exposure_only": "treated"}
    contrasts: ClassVar[Contrasts] = {
        "direct": {"exposure_only": 1, "control": -1},
        "indirect": {"treated": 1, "exposure_only": -1},
        "total": {"treated": 1, "control": -1},
    }

    @property
    def across(self) -> Nesting:
        return Nesting(levels=(self.treated, self.control))

    def keeps_grid(self, schema: Schema) -> bool:
        return True

    def reports_ratio(self, study: Study) -> bool:
        return False

    def moves(self, study: Study, learners: Learners) -> None:
        return None

    def means(
        self,
        repeat: CrossFit,
        covariates: pd.DataFrame,
        estimator: MeanEstimator,
        run: Runner,
    ) -> tuple[Recipes, list[IntervenedLaw]]:
        natural = natural_exposure(repeat, repeat.predictions.exposure, covariates)
        treated, control = natural.domain.codes(np.array([self.treated, self.control]))
        tables = repeat.predictions.grid, natural.unchanged()
        means: Recipes = {
            "control": partial(estimator.fixed, *tables, control),
            "exposure_only": partial(estimator.fixed, *tables, treated, control),
            "treated": partial(estimator.fixed, *tables, treated),
        }
        return means, []

    def expected_outcome(self, repeat: CrossFit, covariates: pd.DataFrame) -> Array:
        certain = np.ones((1, len(repeat.sample)))
        return _expected_outcome(repeat, self.treated * certain, certain)


Estimand: TypeAlias = Stochastic | TwoLevels
