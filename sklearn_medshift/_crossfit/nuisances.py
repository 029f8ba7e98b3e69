"""The features that a nuisance is given, the learner that fits it, and the models that result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._data.encoding import layout_of
from .._data.sample import Outcome, Sample, Schema
from .._data.variables import Decoder, Variable
from .._typing import Array, Learner
from ..learners._features import (
    Crossed,
    Features,
    Kind,
    Layout,
    Problem,
    crossed,
    without_broadcast,
)
from ..learners._fitting import LevelModel, predict_values, take
from ..learners._preset import Tuning, resolve
from .choice import Learners, decoder_for, handed_over, reads_mediators

OUTCOME_NOISE = 0.3  # a typical share of the outcome's variance that no model explains
_FEW_MEDIATORS = 10  # columns
# These nuisances have no learner parameter of their own, and so use another's.
_PARAMETERS = {
    "within": "pseudo_outcome",
    "across": "pseudo_outcome",
    "linked": "pseudo_outcome",
    "completeness": "missingness",
}


class _WeightedRows(Protocol):
    """What a learner must know of its training rows, beside their features and targets."""

    @property
    def weights(self) -> Array: ...

    @property
    def clusters(self) -> Array | None: ...


@dataclass(frozen=True)
class Predictors:
    """The training rows of one model: their features, and what those are."""

    features: Array  # (rows, columns)
    decoder: Decoder  # names the columns, for a learner that takes a frame
    layout: Layout  # how much each column matters, for the presets
    weights: Array  # (rows,) with mean one
    clusters: Array | None  # (rows,) codes of the rows that every split keeps together

    def take(self, rows: Array) -> "Predictors":
        return replace(
            self,
            features=self.features[rows],
            weights=self.weights[rows],
            clusters=take(self.clusters, rows),
        )


def predictors_of(sample: Sample, nuisance: str, features: Array, position: int = 0) -> Predictors:
    """The predictors of a nuisance that has the usual features. See `decoder_for`."""
    layout = layout_for(features, sample, mediators=reads_mediators(nuisance))
    decoder = decoder_for(nuisance, sample.schema, position)
    return Predictors(features, decoder, layout, sample.weights, sample.clusters)


def exposure_parents(sample: Sample, *, mediators: bool) -> Array:
    """The features (rows, columns) for a law of the exposure: W, or else W and Z."""
    return np.hstack([sample.covariates, sample.mediators]) if mediators else sample.covariates


def intermediate_parents(schema: Schema, exposure: Array, others: Array) -> Array:
    """The features (rows, columns) for a law of the confounders: A, and then the `others`."""
    return np.hstack([schema.exposure.features(exposure), others])


def outcome_features(
    sample: Sample, exposure: Array, intermediate: Array, rows: Array | slice = slice(None)
) -> Array:
    """The outcome's features (rows, columns): L, A, W and Z, in that order.

    `exposure` is (rows,) and `intermediate` (rows, variables). W and Z come from these `rows` of
    the sample, which may repeat.
    """
    schema = sample.schema
    others = np.hstack([sample.covariates[rows], sample.mediators[rows]])
    parents = intermediate_parents(schema, exposure, others)
    return with_features(parents, schema.intermediate, intermediate)


def crossed_parents(sample: Sample, exposure: Array) -> Crossed:
    """The features A and W, for each value in `exposure` (..., rows)."""
    features = sample.schema.exposure.features(without_broadcast(exposure))
    return Crossed((features, sample.covariates), exposure.shape)


def crossed_features(sample: Sample, exposure: Array, intermediate: Array) -> Crossed:
    """The features L, A and W, at `exposure` (..., rows) and `intermediate` (..., rows, L)."""
    parents = crossed_parents(sample, exposure)
    return crossed_with(parents, sample.schema.intermediate, intermediate)


def observed_features(sample: Sample) -> Array:
    """The outcome's features (rows, columns) at each row's observed values."""
    return outcome_features(sample, sample.exposure, sample.intermediate)


def without_mediators(features: Array, sample: Sample) -> Array:
    """The features, less the mediators' columns at their end."""
    return np.ascontiguousarray(features[:, : -sample.mediators.shape[1]])


def with_features(parents: Array, variables: Sequence[Variable], values: Array) -> Array:
    """The `parents`, with the features of these variables' `values` (rows, variables) in front."""
    features = [variable.features(values[:, j]) for j, variable in enumerate(variables)]
    return np.hstack([*features, parents]) if features else parents


def crossed_with(parents: Features, variables: Sequence[Variable], values: Array) -> Crossed:
    """The `parents`, with the features of these variables' `values` in front.

    The values have the shape (..., variables), and broadcast against the parents.
    """
    features = [
        variable.features(without_broadcast(values[..., j])) for j, variable in enumerate(variables)
    ]
    whole = crossed(*features, parents)
    return Crossed(whole.blocks, np.broadcast_shapes(whole.extent, values.shape[:-1]))


def layout_for(features: Array, sample: Sample, *, mediators: bool) -> Layout:
    """The layout of features that end in the covariates, or in those and then the mediators."""
    if not mediators:
        return ending_in(sample.layout, features)
    if sample.mediator_layout and not sample.schema.is_recast:
        return ending_in(sample.layout + sample.mediator_layout, features)
    encoders = sample.schema.later_encoders
    few = sum(encoder.width for encoder in encoders) <= _FEW_MEDIATORS
    later = layout_of(encoders, Kind.CORE if few else Kind.MINOR)
    return ending_in(sample.layout + later, features)


def ending_in(last: Layout, features: Array) -> Layout:
    """A layout for all the features, in which those before the `last` are never screened."""
    return (Kind.CORE,) * (features.shape[1] - len(last)) + last


def learner_for(
    learners: Learners, nuisance: str, sample: Sample, problem: Problem, position: int = 0
) -> Learner:
    """The learner, ready to be fitted on this sample, of a nuisance with the usual features."""
    decoder = decoder_for(nuisance, sample.schema, position)
    tuning = learners.tuning(nuisance, position)
    return resolve_learner(
        learners, _PARAMETERS.get(nuisance, nuisance), decoder, sample, problem, tuning
    )


def resolve_learner(
    learners: Learners,
    parameter: str,
    decoder: Decoder,
    rows: _WeightedRows,
    problem: Problem,
    tuning: Tuning | None,
) -> Learner:
    """The user's learner as it is to be called, or a preset resolved for these rows."""
    learner = learners.get(parameter, "classifier" if problem.classify else "regressor")
    if not isinstance(learner, str):
        return handed_over(learner, decoder, frames=learners.frames)
    if learners.serve_more_rows and problem.adjusts and parameter == "outcome":
        problem = replace(problem, undersmooths=True)
    n_rows = len(rows.weights)
    n_units = n_rows if rows.clusters is None else len(np.unique(rows.clusters))
    # A stack needs units to validate on.
    return resolve(learner if n_units >= 3 else "linear", n_rows, problem, tuning)


def probability_floor(n_rows: int) -> float:
    """The floor under a chance of being observed. It falls with the rows, and so does its bias."""
    return min(0.05, n_rows**-0.5)


def units_of(learner: Learner, outcome: Outcome) -> tuple[float, float]:
    """The zero and the unit of a regressor's target, on the scaled outcome.

    The user's own regressor sees the outcome's own units, in which a logarithm or a count has
    its meaning. A preset sees unit variance, so that units cannot matter.
    """
    if isinstance(learner, str):
        return 0.0, outcome.spread
    return -outcome.lower / outcome.span, 1 / outcome.span


def fit_levels(
    learner: Learner, features: Array, codes: Array, n_levels: int, rows: _WeightedRows, seed: int
) -> LevelModel:
    """Fit a classifier of the `codes` (rows,), with the weights and clusters of the `rows`."""
    return LevelModel(learner, features, codes, n_levels, rows.weights, rows.clusters, seed)


@dataclass(frozen=True)
class Regression:
    """A conditional mean of the scaled outcome, from a learner whose target has other units."""

    learner: Learner
    zero: float
    unit: float

    def predict(self, features: Features, offset: Array | float = 0) -> Array:
        predicted = self.zero + self.unit * predict_values(self.learner, features)
        return np.clip(offset + predicted, 0, 1)


@dataclass(frozen=True)
class Chance:
    """The conditional mean of a variable that is 0 or 1."""

    model: LevelModel

    def predict(self, features: Features) -> Array:
        return self.model.predict_proba(features)[:, 1]


def outcome_kind(outcome: Outcome, learners: Learners) -> str:
    """Whether a "classifier" or a "regressor" fits the outcome."""
    classify = outcome.binary and learners.kind("outcome") != "regressor"
    return "classifier" if classify else "regressor"
