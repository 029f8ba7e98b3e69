"""Each row's effects, by regressing uncentred influence values on the covariates."""

from dataclasses import dataclass, replace

import numpy as np

from .._nuisance.choice import Learners, is_flexible
from .._nuisance.models.learners import for_fold
from .._nuisance.preparation import Preparation, learn_preparation
from .._study.encoding import expanded
from .._study.sample import Sample
from .._typing import Array, Learner
from ..learners._fitting import fit_learner, predict_values
from ..learners._presets.ladder import Problem
from .effects import Estimates


def row_effects(estimates: Estimates) -> Array:
    """(effects, rows): noisy, but with each effect given the covariates as their mean."""
    effects, influence = estimates.effect_values()
    return effects[:, None] + influence


@dataclass(frozen=True)
class EffectModel:
    """The direct effect is the total less the indirect, so that the three add up."""

    preparation: Preparation
    expands: bool  # whether categories that the fit held as codes become indicators
    indirect: Learner
    total: Learner
    average: Array  # (effects,)

    def predict(self, sample: Sample) -> Array:
        sample = self.preparation.apply(sample, np.arange(len(sample)))
        features = _features(sample, self.expands)
        indirect, total = (predict_values(each, features) for each in (self.indirect, self.total))
        return np.array([total - indirect, indirect, total])


def fit_effect_model(sample: Sample, values: Array, learners: Learners, seed: int) -> EffectModel:
    flexible, rows = is_flexible(learners.regressor), np.flatnonzero(sample.complete)
    # The screen keeps the covariates that predict the outcome, for which the effect stands in.
    preparation = learn_preparation(replace(sample, outcome=values[-1]), rows, flexible, flexible)
    sample = preparation.apply(sample, np.arange(len(sample)))
    expands = not (learners.frames or isinstance(learners.regressor, str))
    learner = for_fold(learners, "effect", sample, Problem(False, layout=sample.layout))
    features = _features(sample, expands)
    indirect, total = (
        fit_learner(learner, features, each, sample.weights, sample.clusters, seed)
        for each in values[1:]
    )
    return EffectModel(preparation, expands, indirect, total, values @ sample.share)


def _features(sample: Sample, expands: bool) -> Array:
    return expanded(sample.schema.covariates, sample.covariates) if expands else sample.covariates


def explained(model: EffectModel, sample: Sample, values: Array) -> float:
    """One less the squared error over that of the average effects, for all three together."""
    errors = [
        np.square(values - each).sum(axis=0) @ sample.share
        for each in (model.predict(sample), model.average[:, None])
    ]
    return float(1 - errors[0] / errors[1]) if errors[1] else 0.0
