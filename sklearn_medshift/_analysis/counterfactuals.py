"""The means that can be estimated at one time. An estimand is a few of them, by name."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._chain.graph import Graph
from .._chain.holds import Hold
from .._estimation.means import Mean
from .._nuisance.exposure import natural_exposure
from .._nuisance.models.nested import Nesting
from .._nuisance.out_of_fold import CrossFit
from .._study.course import Course
from .._tables import Grid, StreamedGrid
from .._typing import Array
from ..interventions._base import Intervention
from .chain.counterfactuals import OverTime, Routed, Side, routed
from .grid.tables import RepeatTables


@dataclass(frozen=True)
class Nudged:
    """The mean outcome under an intervention, or under none.

    It is theta_1 if the mediators follow the exposure, and theta_2 if they keep their natural law.
    """

    intervention: Intervention | None = None
    mediators_follow: bool = True
    linked: bool = False  # whether they stay linked to the confounders, as in the real world
    levels = ()

    @property
    def following(self) -> "Nudged":
        """The same exposure, with mediators that follow it."""
        return replace(self, mediators_follow=True)

    @property
    def real(self) -> "Nudged":
        return replace(self, linked=True)

    @property
    def side(self) -> Side:
        return self.intervention

    def graph(self, course: Course) -> Graph:
        return routed(self.side, None, self.mediators_follow, self.linked).graph(course)

    @property
    def nesting(self) -> Nesting:
        return Nesting(redraws=True)

    def estimate(self, tables: RepeatTables) -> Mean:
        repeat, run, follows = tables.repeat, tables.run, self.mediators_follow
        law = tables.natural.unchanged() if self.intervention is None else tables.intervened
        assert law is not None
        grid: Grid | StreamedGrid
        if tables.keeps_grid:
            grid = repeat.natural_grid(run)
        elif follows and tables.estimator.method != "plugin":
            # The integral over g cancels against g's score, so neither is needed.
            law, grid = law.of_observed(), repeat.predictions.grid
            grid = grid if law.atoms is None else repeat.grid(law.atoms, run, follows=True)
        else:
            atoms = tables.natural.atoms if law.atoms is None else law.atoms
            grid = repeat.streamed_grid(atoms, run, follows=follows)
        return tables.estimator.stochastic(grid, law, law.ratio(), follows=follows)

    def exposure_law(self, repeat: CrossFit, covariates: pd.DataFrame) -> tuple[Array, Array]:
        """Atoms and their probabilities, each (atoms, rows), from the covariates alone."""
        natural = natural_exposure(repeat, repeat.exposure_atoms(), covariates)
        law = natural.unchanged() if self.intervention is None else self.intervention._law(natural)
        return natural.atoms if law.atoms is None else law.atoms, law.probabilities


@dataclass(frozen=True)
class AtLevel:
    """The mean outcome with everyone at one level, and the mediators as at that or another."""

    level: float
    mediators_at: float | None = None
    linked: bool = False
    intervention = None

    @property
    def levels(self) -> tuple[float, ...]:
        return (self.level,) if self.mediators_at is None else (self.level, self.mediators_at)

    @property
    def following(self) -> "AtLevel":
        return replace(self, mediators_at=None)

    @property
    def real(self) -> "AtLevel":
        return replace(self, linked=True)

    @property
    def side(self) -> Side:
        return Hold.at(np.array([self.level]))

    def graph(self, course: Course) -> Graph:
        other = Hold.at(np.array(self.levels[-1:]))
        return routed(self.side, other, self.mediators_at is None, self.linked).graph(course)

    @property
    def nesting(self) -> Nesting:
        return Nesting(levels=(self.level, self.levels[-1]))

    def estimate(self, tables: RepeatTables) -> Mean:
        codes = tables.natural.domain.codes(np.array(self.levels))
        grid = tables.repeat.predictions.grid
        return tables.estimator.fixed(grid, tables.natural.unchanged(), *codes)

    def exposure_law(self, repeat: CrossFit, covariates: pd.DataFrame) -> tuple[Array, Array]:
        certain = np.ones((1, len(repeat.sample)))
        return self.level * certain, certain


@dataclass(frozen=True)
class Held:
    """A mean of the real world, but with the mediators held at one value."""

    real: Nudged | AtLevel | Routed
    hold: Hold

    levels = ()

    @property
    def intervention(self) -> Intervention | None:
        return self.real.intervention

    @property
    def following(self) -> "Held":
        return self

    def graph(self, course: Course) -> Graph:
        return Routed((self.real.side,)).graph(course, self.hold)


GridMean: TypeAlias = Nudged | AtLevel
Counterfactual: TypeAlias = GridMean | OverTime | Routed | Held
