"""The features that each nuisance is given."""

from dataclasses import replace

import numpy as np

from ..._study.sample import Sample, Schema
from ..._typing import Array
from .laws import with_features


def imputation_values(sample: Sample) -> Array:
    """The weighted mean of each covariate, over the rows that have it."""
    seen = ~np.isnan(sample.covariates)
    totals = sample.weights @ np.where(seen, sample.covariates, 0)
    return totals / np.maximum(sample.weights @ seen, np.finfo(float).tiny)


def prepare(sample: Sample, rows: Array, imputation: Array) -> Sample:
    """Some rows, with missing covariates filled in and weights of mean one."""
    sample = sample.take(rows)
    covariates = np.where(np.isnan(sample.covariates), imputation, sample.covariates)
    return replace(sample, covariates=covariates, weights=sample.weights / sample.weights.mean())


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
