"""The features that each nuisance is given."""

import numpy as np

from ..._study.sample import Sample, Schema
from ..._typing import Array
from ...learners._features import Crossed, once
from .laws import crossed_with, with_features


def exposure_parents(sample: Sample, *, mediators: bool) -> Array:
    return np.hstack([sample.covariates, sample.mediators]) if mediators else sample.covariates


def intermediate_parents(schema: Schema, exposure: Array, others: Array) -> Array:
    return np.hstack([schema.exposure.features(exposure), others])


def outcome_features(
    sample: Sample, exposure: Array, intermediate: Array, rows: Array | slice = slice(None)
) -> Array:
    """Columns for L, A, W and Z, in that order; `rows` may repeat."""
    schema = sample.schema
    others = np.hstack([sample.covariates[rows], sample.mediators[rows]])
    parents = intermediate_parents(schema, exposure, others)
    return with_features(parents, schema.intermediate, intermediate)


def crossed_parents(sample: Sample, exposure: Array) -> Crossed:
    """A and W, for `exposure` (..., rows)."""
    features = sample.schema.exposure.features(once(exposure))
    return Crossed((features, sample.covariates), exposure.shape)


def crossed_features(sample: Sample, exposure: Array, intermediate: Array) -> Crossed:
    """L, A and W, for `intermediate` (..., rows, variables) too."""
    parents = crossed_parents(sample, exposure)
    return crossed_with(parents, sample.schema.intermediate, intermediate)


def observed_features(sample: Sample) -> Array:
    return outcome_features(sample, sample.exposure, sample.intermediate)


def without_mediators(features: Array, sample: Sample) -> Array:
    return np.ascontiguousarray(features[:, : -sample.mediators.shape[1]])
