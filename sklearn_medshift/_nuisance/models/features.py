"""The features that each nuisance is given."""

import numpy as np

from ..._study.sample import Sample, Schema
from ..._typing import Array
from .laws import with_features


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


def observed_features(sample: Sample) -> Array:
    return outcome_features(sample, sample.exposure, sample.intermediate)


def without_mediators(features: Array, sample: Sample) -> Array:
    return np.ascontiguousarray(features[:, : -sample.mediators.shape[1]])
