"""The best linear projection of each effect on some covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import distinct_names, listing, shown
from .._study.encoding import blocks_of
from .._study.sample import Sample
from .._typing import Array
from .conditional import row_effects
from .effects import Estimates


@dataclass(frozen=True)
class Modifiers:
    """The terms of a projection. Categories are set against their first."""

    names: list[Any]
    design: Array  # (terms, rows)
    leverage: Array  # (terms, rows): a slope is the weighted sum of these times the values
    subgroups: dict[str, Array]  # the rows of each level that a slope compares
    quantities: list[int]  # the terms that have no levels


def read_modifiers(sample: Sample, columns: Any) -> Modifiers:
    """A gap gets the mean, and an indicator."""
    encoders, share = sample.schema.covariates, sample.share
    blocks = blocks_of(encoders, sample.covariates)
    terms, subgroups, quantities = [("intercept", np.ones(len(sample)))], {}, []
    for j in sample.schema.covariates_named(columns, "columns"):
        encoder, values = encoders[j], encoders[j].to_values(blocks[j])
        seen = blocks[j][:, -1] == 0 if encoder.marks_missing else np.ones(len(values), bool)
        levels = dict(enumerate(encoder.labels))
        terms += [(f"{encoder.name}={x}", 1.0 * (values == code)) for code, x in levels.items()][1:]
        if not levels:
            if len(distinct := np.unique(values[seen])) == 2:
                levels = {each: int(each) if each == int(each) else each for each in distinct}
            else:
                quantities.append(len(terms))
            mean = np.average(values[seen], weights=share[seen])
            terms.append((encoder.name, np.where(seen, values, mean)))
        for code, label in levels.items():
            subgroups[f"{shown(encoder.name)} = {shown(label)}"] = np.flatnonzero(values == code)
        if encoder.marks_missing:
            terms.append((f"{encoder.name}_missing", 1.0 * ~seen))
            subgroups[f"that lacks {shown(encoder.name)}"] = np.flatnonzero(~seen)
    names, design = distinct_names([name for name, _ in terms]), np.array([x for _, x in terms])
    sizes = np.sqrt(design**2 @ share)[:, None]
    root = design * np.sqrt(share) / np.where(sizes > 0, sizes, 1)
    if np.linalg.matrix_rank(root) < len(design):
        raise ValueError(
            f"The terms {listing(names)} are collinear, or one is constant. Name fewer columns."
        )
    leverage = np.linalg.pinv(root).T / np.sqrt(share) / sizes
    return Modifiers(names, design, leverage, subgroups, quantities)


def modifier_table(estimates: Estimates, terms: Modifiers, alpha: float) -> pd.DataFrame:
    """An effect's uncentred influence values have the effect given W as their mean."""

    def values(each: Estimates) -> tuple[Array, Array]:
        uncentred = row_effects(each)
        slopes = uncentred * each.sampling.share @ terms.leverage.T
        residuals = uncentred - slopes @ terms.design
        return slopes.ravel(), (residuals[:, None] * terms.leverage).reshape(slopes.size, -1)

    index = pd.MultiIndex.from_product([estimates.names, terms.names], names=["effect", "term"])
    return estimates.joint(values, index).table(alpha)
