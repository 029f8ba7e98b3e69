"""Each row's effects, by regressing uncentred influence values on the covariates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._crossfit.choice import Learners, preset_cannot_read
from .._crossfit.nuisances import learner_for
from .._crossfit.preparation import Preparation, learn_preparation
from .._data.encoding import expanded
from .._data.sample import Sample
from .._runtime.progress import in_steps
from .._typing import Array, Learner
from ..learners._features import Problem
from ..learners._fitting import fit_learner, predict_values
from ..learners._preset import is_flexible
from .analysis import Estimates, require_everyone


def row_effects(estimates: Estimates) -> Array:
    """The uncentred influence values, of shape (effects, rows).

    They are noisy, but their mean given the covariates is the conditional effect.
    """
    require_everyone(estimates.estimand, "The effect for each row")
    effects, influence = estimates.effect_values()
    return effects[:, None] + influence


@dataclass(frozen=True)
class EffectFeatures:
    """The covariates, as a regressor of effects gets them."""

    preparation: Preparation
    expands: bool  # whether categories that the fit held as codes become indicators

    @classmethod
    def learn(cls, sample: Sample, effect: Array, learners: Learners) -> "EffectFeatures":
        """Learn how to fill and screen the covariates, for the row effects `effect` (rows,)."""
        flexible, rows = is_flexible(learners.regressor), np.flatnonzero(sample.complete)
        # The screen keeps the covariates that predict the outcome, for which the effect stands in.
        preparation = learn_preparation(replace(sample, outcome=effect), rows, flexible, flexible)
        return cls(preparation, not (learners.frames or isinstance(learners.regressor, str)))

    def _of(self, sample: Sample) -> tuple[Sample, Array]:
        """The prepared sample, and its matrix of features."""
        sample = self.preparation.apply(sample, np.arange(len(sample)))
        encoders, columns = sample.schema.covariates, sample.covariates
        return sample, expanded(encoders, columns) if self.expands else columns

    def fit(self, sample: Sample, effect: Array, learners: Learners, seed: int) -> Learner:
        """Fit a regressor of one effect's uncentred influence values (rows,)."""
        sample, X = self._of(sample)
        learner = learner_for(learners, "effect", sample, Problem(False, layout=sample.layout))
        return fit_learner(learner, X, effect, sample.weights, sample.clusters, seed)

    def predict(self, regressors: Iterable[Learner], sample: Sample) -> Array:
        """The regressors' predictions, of shape (regressors, rows)."""
        X = self._of(sample)[1]
        return np.array([predict_values(regressor, X) for regressor in regressors])


@dataclass(frozen=True)
class EffectModel:
    """The regressions of the effects on the covariates.

    An effect that the later ones determine is derived from them, so that the predictions add up.
    """

    names: list[str]
    features: EffectFeatures
    regressors: dict[str, Learner]
    combination: Array  # (effects, regressors)
    average: Array  # (effects,)

    def predict(self, sample: Sample) -> Array:
        """Each row's conditional effects, of shape (effects, rows)."""
        return self.combination @ self.features.predict(self.regressors.values(), sample)


def fit_effect_model(
    sample: Sample, estimates: Estimates, learners: Learners, seed: int
) -> EffectModel:
    """Regress the row effects on the covariates, for the estimand's effects and the overall one."""
    for encoder in sample.schema.covariates if isinstance(learners.regressor, str) else ():
        if encoder.holds_objects:
            raise preset_cannot_read(encoder, ["the regressor of ConditionalEffects"])
    estimates = estimates.with_overall
    values, matrix, rank = row_effects(estimates), estimates.matrix, np.linalg.matrix_rank
    if (
        not sample.schema.draws_mediators_apart
    ):  # the overall effect is then the whole one, just before it
        matrix[-1] = matrix[-2]
    features, last = EffectFeatures.learn(sample, values[-2], learners), len(matrix) - 2
    learned = [j for j in range(last) if rank(matrix[j:-1]) > rank(matrix[j + 1 : -1])]
    learned += [last, last + 1] if sample.schema.draws_mediators_apart else [last]
    regressors = {
        estimates.names[j]: features.fit(sample, values[j], learners, seed)
        for j in in_steps(learned)
    }
    combination = (matrix @ np.linalg.pinv(matrix[learned])).round(12)
    average = values @ sample.share
    return EffectModel(estimates.names, features, regressors, combination, average)


def effects_r2(model: EffectModel, sample: Sample, estimates: Estimates) -> float:
    """The R-squared of all the effects together, against predicting the average effects."""
    values, distinct = (
        row_effects(estimates.with_overall),
        None if sample.schema.draws_mediators_apart else -1,
    )
    errors = [
        np.square(values - predicted)[:distinct].sum(axis=0) @ sample.share
        for predicted in (model.predict(sample), model.average[:, None])
    ]
    return float(1 - errors[0] / errors[1]) if errors[1] else 0.0
