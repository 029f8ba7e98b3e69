"""The effects within levels of a baseline variable, and their linear projection on covariates."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._checks import distinct_names, listing, shown, user_name
from .._data.encoding import MOST_CATEGORIES, Encoder, split_features
from .._data.frames import as_codes, as_series
from .._data.sample import Sample
from .._data.study import Study
from .._results.intervals import JointEstimate
from .._typing import Array
from .analysis import Estimates


def read_subgroups(labels: Any, study: Study) -> tuple[Array, pd.Index]:
    """Codes and names of the subgroups, from a covariate's name or one label per row."""
    if pd.api.types.is_hashable(labels) and not pd.api.types.is_list_like(labels):
        encoders = study.schema.covariates
        if any(
            user_name(x.name) == labels and (x.holds_objects or x.name != labels) for x in encoders
        ):
            raise ValueError(
                f"labels={labels!r} holds an embedding, free text or other objects, which are no "
                "labels. Sort its values into groups, and pass one label for each row."
            )
        if labels not in study.covariates:
            raise ValueError(
                f"labels={labels!r} is not a covariate. Subgroups must be fixed before the "
                f"exposure: name one of {listing(x.name for x in encoders)}, or pass one label "
                "for each row."
            )
        series = study.covariates[labels]
    else:
        index = study.index if study.indexed else None
        series = as_series(labels, "labels", len(study.kept), index)[study.kept]
    codes, names = as_codes(series, "labels")
    if len(names) == len(codes):
        raise ValueError(
            "labels has another value in every row. Cut it into bands, or use effect_modifiers."
        )
    sample = study.sample.with_placeholders()
    later = [sample.exposure, sample.outcome, *sample.intermediate.T, *sample.later_features.T]
    pattern = pd.factorize(codes)[0]
    if len(names) > 1 and any(np.array_equal(pattern, pd.factorize(column)[0]) for column in later):
        raise ValueError(
            "labels repeat the exposure, the outcome or a variable between them. Subgroups must "
            "come from a baseline variable: use one of the covariates, or a function of them."
        )
    return codes, names.rename(series.name)


def members_of(codes: Array) -> list[Array]:
    """The positions of the rows with each code."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def subgroup_table(effects: list[JointEstimate], names: pd.Index, alpha: float) -> pd.DataFrame:
    """The `effects` within each subgroup, as one table."""
    table = pd.concat([joint.table(alpha) for joint in effects])
    index = pd.MultiIndex.from_product([names, effects[0].names], names=["level", "effect"])
    return table.set_axis(index)


@dataclass(frozen=True)
class Modifiers:
    """The terms of a projection. Categories are set against their first."""

    names: list[Any]
    design: Array  # (terms, rows)
    leverage: Array  # (terms, rows): a slope is the weighted sum of these times the values
    subgroups: dict[str, Array]  # the rows of each level that a slope compares
    quantities: list[int]  # the terms that have no levels


def read_modifiers(sample: Sample, columns: Any, members: Array | None) -> Modifiers:
    """The terms of a projection on the named covariates. A gap gets the mean, and an indicator.

    With the `members` of a population, it is the projection among those.
    """
    encoders, share = sample.schema.covariates, sample.share
    blocks = split_features(encoders, sample.covariates)
    terms, subgroups, quantities = [("intercept", np.ones(len(sample)))], {}, []
    for j in chain(*sample.schema.covariates_named(columns, "columns").values()):
        encoder, values = encoders[j], encoders[j].to_values(blocks[j])
        _check_modifier(encoder)
        seen = blocks[j][:, -1] == 0 if encoder.marks_missing else np.ones(len(values), bool)
        levels = dict(enumerate(encoder.labels))
        terms += [(f"{encoder.name}={x}", 1.0 * (values == code)) for code, x in levels.items()][1:]
        if not levels:
            if len(distinct := np.unique(values[seen])) == 2:
                levels = {value: int(value) if value == int(value) else value for value in distinct}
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
    scaled = design / np.where(sizes > 0, sizes, 1)
    root = scaled * np.sqrt(share if members is None else share * members)
    if np.linalg.matrix_rank(root) < len(design):
        raise ValueError(
            f"The terms {listing(names)} are collinear, or one is constant"
            f"{'' if members is None else ' in the population'}. Name fewer columns."
        )
    inverse = np.linalg.pinv(root)
    leverage = inverse.T @ inverse @ scaled / sizes
    return Modifiers(names, design, leverage, subgroups, quantities)


def _check_modifier(encoder: Encoder) -> None:
    """Refuse a covariate that cannot be written as a few terms."""
    if encoder.holds_objects or len(encoder.labels) > MOST_CATEGORIES:
        held = f"{len(encoder.labels):,} categories" if encoder.labels else "free text or objects"
        raise ValueError(
            f"columns names {encoder.name!r}, which holds {held} and so has no slope. Sort its "
            "values into a few groups, and pass those to effects_by."
        )


def modifier_table(estimates: Estimates, terms: Modifiers, alpha: float) -> pd.DataFrame:
    """The slopes of each effect's linear projection on the terms.

    They are those of the uncentred influence values, whose mean given the covariates is the effect.
    """

    def values(repeat: Estimates) -> tuple[Array, Array]:
        (effects, influence), members = repeat.effect_values(), repeat.members
        members = np.ones(influence.shape[1]) if members is None else members
        uncentred = effects[:, None] * members + influence
        slopes = uncentred * repeat.sampling.share @ terms.leverage.T
        residuals = uncentred - slopes @ terms.design * members
        return slopes.ravel(), (residuals[:, None] * terms.leverage).reshape(slopes.size, -1)

    index = pd.MultiIndex.from_product([estimates.names, terms.names], names=["effect", "term"])
    return estimates.joint(values, index).table(alpha)
