"""The best linear projection of each effect on some covariates."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._study.encoding import blocks_of
from .._study.sample import Sample
from .._typing import Array
from .conditional import row_effects
from .effects import Estimates


def modifier_table(
    estimates: Estimates, sample: Sample, columns: Any, alpha: float
) -> pd.DataFrame:
    """An effect's uncentred influence values have the effect given W as their mean."""
    estimates.require_influence("effect_modifiers")
    terms, share = _terms(sample, columns), estimates.sampling.share
    design = np.array(list(terms.values()))
    sizes = np.sqrt(design**2 @ share)[:, None]
    root = design * np.sqrt(share) / np.where(sizes > 0, sizes, 1)
    if np.linalg.matrix_rank(root) < len(design):
        raise ValueError(
            f"The terms {listing(terms)} are collinear, or one is constant. Name fewer columns."
        )
    leverage = np.linalg.pinv(root).T / np.sqrt(share) / sizes

    def values(each: Estimates) -> tuple[Array, Array]:
        uncentred = row_effects(each)
        slopes = uncentred * share @ leverage.T
        residuals = uncentred - slopes @ design
        return slopes.ravel(), (residuals[:, None] * leverage).reshape(slopes.size, -1)

    index = pd.MultiIndex.from_product([estimates.names, list(terms)], names=["effect", "term"])
    return estimates.joint(values, index).table(alpha)


def _terms(sample: Sample, columns: Any) -> dict[Any, Array]:
    """Categories are set against their first. A gap gets the mean, and an indicator."""
    encoders = sample.schema.covariates
    blocks = blocks_of(encoders, sample.covariates)
    terms: dict[Any, Array] = {"intercept": np.ones(len(sample))}
    for j in sample.schema.covariates_named(columns, "columns"):
        encoder, values = encoders[j], encoders[j].to_values(blocks[j])
        seen = blocks[j][:, -1] == 0 if encoder.marks_missing else np.ones(len(values), bool)
        if not encoder.labels:
            mean = np.average(values[seen], weights=sample.weights[seen])
            terms[encoder.name] = np.where(seen, values, mean)
        for code, label in list(enumerate(encoder.labels))[1:]:
            terms[f"{encoder.name}={label}"] = 1.0 * (values == code)
        if encoder.marks_missing:
            terms[f"{encoder.name}_missing"] = 1.0 * ~seen
    return terms
