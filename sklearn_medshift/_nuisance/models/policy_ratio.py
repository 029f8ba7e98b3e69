"""A policy's density ratio, as the odds that an exposure is a moved one and not an observed one."""

from dataclasses import dataclass

import numpy as np

from ..._study.sample import Sample
from ..._tables import SMALLEST_PROBABILITY
from ..._typing import Array
from ...learners._features import Problem
from ...learners._fitting import LevelModel
from ..choice import Learners
from .features import intermediate_parents
from .learners import for_fold, layout_for


@dataclass(frozen=True)
class ClassifiedRatio:
    model: LevelModel

    metric, constant_loss = "log loss", float(np.log(2))

    def predict(self, sample: Sample, moved: Array) -> Array:
        features = intermediate_parents(sample.schema, sample.exposure, sample.covariates)
        chance = self.model.predict_proba(features)[:, 1]
        return chance / np.maximum(1 - chance, SMALLEST_PROBABILITY)

    def losses(self, sample: Sample, moves: Array) -> Array:
        features, labels, rows = _paired_rows(sample, moves[0])
        chances = self.model.predict_proba(features)[np.arange(len(rows)), labels]
        return np.bincount(rows, -np.log(np.maximum(chances, SMALLEST_PROBABILITY))) / 2


def _paired_rows(sample: Sample, moved: Array) -> tuple[Array, Array, Array]:
    """Features, labels (1 for moved) and the sample's row, for each row and its moved copy."""
    rows = np.repeat(np.arange(len(sample)), 2)
    exposure = np.column_stack([sample.exposure, moved]).ravel()
    features = intermediate_parents(sample.schema, exposure, sample.covariates[rows])
    return features, np.tile([0, 1], len(sample)), rows


def fit_classified_ratio(
    sample: Sample, learners: Learners, seed: int, moves: Array
) -> ClassifiedRatio:
    features, labels, rows = _paired_rows(sample, moves[0])
    problem = Problem(True, layout=layout_for(features, sample, mediators=False))
    learner = for_fold(learners, "policy_ratio", sample, problem)
    groups = rows if sample.clusters is None else sample.clusters[rows]
    weights = sample.weights[rows]
    return ClassifiedRatio(LevelModel(learner, features, labels, 2, weights, groups, seed))
