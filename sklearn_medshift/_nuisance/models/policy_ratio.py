"""A policy's density ratio, as the odds that an exposure is a moved one and not an observed one."""

import numpy as np

from ..._study.sample import Sample
from ..._tables import SMALLEST_PROBABILITY
from ..._typing import Array
from ...learners._fitting import LevelModel
from ..choice import Learners
from .direct import Chance
from .features import intermediate_parents
from .laws import fitting_for


def paired_rows(sample: Sample, moved: Array) -> tuple[Array, Array, Array]:
    """Features, labels (1 for moved) and the sample's row, for each row and its moved copy."""
    rows = np.repeat(np.arange(len(sample)), 2)
    exposure = np.column_stack([sample.exposure, moved]).ravel()
    features = intermediate_parents(sample.schema, exposure, sample.covariates[rows])
    return features, np.tile([0, 1], len(sample)), rows


def fit_policy_ratio(sample: Sample, learners: Learners, seed: int, moved: Array) -> Chance:
    features, labels, rows = paired_rows(sample, moved)
    learner = fitting_for(
        learners.get("policy_ratio", "classifier"), features, sample, classify=True
    )
    groups = rows if sample.clusters is None else sample.clusters[rows]
    return Chance(LevelModel(learner, features, labels, 2, sample.weights[rows], groups, seed))


def predict_policy_ratio(model: Chance, sample: Sample) -> Array:
    features = intermediate_parents(sample.schema, sample.exposure, sample.covariates)
    chance = model.predict(features)
    return chance / np.maximum(1 - chance, SMALLEST_PROBABILITY)
