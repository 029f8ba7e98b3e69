"""What an intervention needs of the grid, and what the means of one repeat share."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._estimation.functionals import MeanEstimator
from ..._nuisance.choice import Learners
from ..._nuisance.exposure import natural_exposure
from ..._nuisance.out_of_fold import CrossFit
from ..._runtime.workers import Runner
from ..._study.sample import Schema, Study
from ..._typing import Array
from ...interventions._base import IntervenedLaw, Intervention


def keeps_grid(intervention: Intervention | None, schema: Schema) -> bool:
    """Whether the means share the grid at g's atoms; if not, each predicts what it needs."""
    return schema.exposure.is_discrete or intervention is None or intervention._is_tilt


def reports_ratio(intervention: Intervention | None, schema: Schema) -> bool:
    """Whether the density ratio is listed among the nuisances."""
    return not (
        schema.exposure.is_discrete or intervention is None or intervention._has_ratio_formula
    )


def moves_of(intervention: Intervention | None, study: Study, learners: Learners) -> Array | None:
    """Each row's exposure after one move and after two, if a ratio is learned from them."""
    variable = study.sample.schema.exposure
    if intervention is None or variable.is_discrete:
        return None
    by_formula = intervention._has_ratio_formula and not learners.learn_shifts_directly
    if by_formula or (move := intervention._move(variable, study.covariates)) is None:
        return None
    once = move(study.sample.exposure)
    inside = np.clip(once, variable.lower, variable.upper)  # where the policy is defined
    return np.array([once, once + move(inside) - inside])


class RepeatTables:
    """What the means of one repeat share."""

    def __init__(
        self,
        repeat: CrossFit,
        covariates: pd.DataFrame,
        intervention: Intervention | None,
        estimator: MeanEstimator,
        run: Runner,
    ) -> None:
        self.repeat, self.estimator, self.run = repeat, estimator, run
        self.natural = natural_exposure(repeat, repeat.predictions.exposure, covariates)
        self.keeps_grid = keeps_grid(intervention, repeat.sample.schema)
        self.intervened: IntervenedLaw | None = None
        if intervention is not None:
            law = intervention._law(self.natural)
            self.intervened = replace(law, ratio=law.ratio().copy)

    def linked(self) -> "RepeatTables":
        linked, own = copy.copy(self), self.estimator
        assert self.repeat.linked is not None
        linked.repeat, observed = self.repeat.linked, self.repeat.linked.predictions.observed
        linked.estimator = MeanEstimator(self.repeat.outcome, observed, own.weighting, own.method)
        return linked
