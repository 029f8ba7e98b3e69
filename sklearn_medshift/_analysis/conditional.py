"""Each row's effects, by regressing uncentred influence values on the covariates."""

from dataclasses import dataclass, replace

import numpy as np

from .._nuisance.choice import Learners
from .._nuisance.models.learners import for_fold
from .._nuisance.preparation import Preparation, learn_preparation
from .._study.encoding import expanded
from .._study.sample import Sample
from .._typing import Array, Learner
from ..learners._fitting import fit_learner, predict_values
from ..learners._layout import Problem
from ..learners._presets import is_flexible
from .effects import Estimates


def row_effects(estimates: Estimates) -> Array:
    """(effects, rows): noisy, but with each effect given the covariates as their mean."""
    effects, influence = estimates.effect_values()
    return effects[:, None] + influence


@dataclass(frozen=True)
class EffectModel:
    """Only effects that the later ones do not determine are learned, so that all add up."""

    names: list[str]
    preparation: Preparation
    expands: bool  # whether categories that the fit held as codes become indicators
    regressors: dict[str, Learner]
    combination: Array  # (effects, regressors)
    average: Array  # (effects,)

    def predict(self, sample: Sample) -> Array:
        sample = self.preparation.apply(sample, np.arange(len(sample)))
        features = _features(sample, self.expands)
        return self.combination @ [predict_values(x, features) for x in self.regressors.values()]


def fit_effect_model(
    sample: Sample, estimates: Estimates, learners: Learners, seed: int
) -> EffectModel:
    estimates = estimates.with_overall
    values, matrix, rank = row_effects(estimates), estimates.matrix, np.linalg.matrix_rank
    if not sample.schema.unlinks:  # the overall effect is then the whole one, just before it
        matrix[-1] = matrix[-2]
    flexible, rows = is_flexible(learners.regressor), np.flatnonzero(sample.complete)
    # The screen keeps the covariates that predict the outcome, for which the effect stands in.
    preparation = learn_preparation(replace(sample, outcome=values[-2]), rows, flexible, flexible)
    sample = preparation.apply(sample, np.arange(len(sample)))
    expands = not (learners.frames or isinstance(learners.regressor, str))
    learner = for_fold(learners, "effect", sample, Problem(False, layout=sample.layout))
    features, last = _features(sample, expands), len(matrix) - 2
    learned = [j for j in range(last) if rank(matrix[j:-1]) > rank(matrix[j + 1 : -1])]
    learned += [last, last + 1] if sample.schema.unlinks else [last]
    regressors = {
        estimates.names[j]: fit_learner(
            learner, features, values[j], sample.weights, sample.clusters, seed
        )
        for j in learned
    }
    combination = (matrix @ np.linalg.pinv(matrix[learned])).round(12)
    average = values @ sample.share
    return EffectModel(estimates.names, preparation, expands, regressors, combination, average)


def _features(sample: Sample, expands: bool) -> Array:
    return expanded(sample.schema.covariates, sample.covariates) if expands else sample.covariates


def explained(model: EffectModel, sample: Sample, estimates: Estimates) -> float:
    """One less the squared error over that of the average effects, for all of them together."""
    values, distinct = row_effects(estimates.with_overall), None if sample.schema.unlinks else -1
    errors = [
        np.square(values - each)[:distinct].sum(axis=0) @ sample.share
        for each in (model.predict(sample), model.average[:, None])
    ]
    return float(1 - errors[0] / errors[1]) if errors[1] else 0.0
