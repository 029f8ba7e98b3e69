"""The features of a graph's nodes in some rows, and the learners that one fold fits on them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._crossfit.choice import Learners
from .._crossfit.folds import Fold
from .._crossfit.laws import tunings_of
from .._crossfit.nuisances import (
    OUTCOME_NOISE,
    Chance,
    Predictors,
    Regression,
    fit_levels,
    outcome_kind,
    resolve_learner,
    units_of,
)
from .._data.encoding import Encoder, layout_of
from .._data.longitudinal import LongitudinalData
from .._data.objects import Objects
from .._data.sample import Outcome
from .._data.variables import Block, Decoder, round_noise
from .._typing import Array, Learner
from ..learners._features import Kind, Layout, Problem
from ..learners._fitting import LevelModel, fit_learner, take
from ..learners._preset import is_flexible
from ..learners._screening import screen
from .graph import Key

# Each node's features have shape (atoms, copies, rows, columns), with length 1 on any axis along
# which they do not vary. Copies differ in the drawn nodes, and atoms in the intervened one.
FeatureArrays: TypeAlias = dict[Key, Array]
_RECENT_COLUMNS = 10  # of one block
_SCREENED_ROWS = 20_000
_FEWEST_TIMED = 50  # events in an interval, for their times to be regressed


def observed_arrays(data: LongitudinalData, keys: Iterable[Key]) -> FeatureArrays:
    """The observed features of some nodes, each of shape (1, 1, rows, columns)."""
    return {key: data.blocks[key[0]].features(data.values[key[0]])[None, None] for key in keys}


def extent_of(arrays: FeatureArrays, keys: Iterable[Key]) -> tuple[int, ...]:
    """The numbers of atoms and of copies that some nodes' features have together."""
    return np.broadcast_shapes((1, 1), *(arrays[key].shape[:2] for key in keys))


def feature_matrix(arrays: FeatureArrays, keys: tuple[Key, ...], rows: Array) -> Array:
    """Some nodes' features side by side, of shape (atoms * copies * rows, columns).

    With no features it is a column of zeros, since learners need one.
    """
    widths = [arrays[key].shape[-1] for key in keys]
    matrix = np.zeros((*extent_of(arrays, keys), len(rows), sum(widths) or 1))
    for key, end, width in zip(keys, np.cumsum(widths), widths, strict=True):
        features = arrays[key]
        matrix[..., end - width : end] = (
            features if features.shape[2] == 1 else features[:, :, rows]
        )
    return matrix.reshape(-1, matrix.shape[-1])


@dataclass(frozen=True)
class FeatureLayout:
    """The nodes and blocks from which the columns of a `feature_matrix` come."""

    keys: tuple[Key, ...]
    blocks: tuple[Block, ...]  # of the keys
    visit: int  # of the regression

    @classmethod
    def of(cls, data: LongitudinalData, keys: tuple[Key, ...], block: int) -> "FeatureLayout":
        return cls(keys, tuple(data.blocks[j] for j, _ in keys), data.blocks[block].visit)

    @property
    def encoders(self) -> tuple[Encoder, ...]:
        return tuple(encoder for block in self.blocks for encoder in block.encoders)

    def markers_of(self, block: Block) -> dict[int, int]:
        """For each of a block's columns that has gaps, its marker's place, counted from the end."""
        places, start = dict[Any, int](), -sum(encoder.width for encoder in self.encoders)
        for earlier in self.blocks:
            places |= {owner: start + j for j, owner in enumerate(earlier.marks)}
            start += sum(encoder.width for encoder in earlier.encoders)
        return {j: places[gap.owner] for j, gap in enumerate(block.gaps) if gap is not None}

    @property
    def layout(self) -> Layout:
        """The kind of each column. Modelled blocks and the recent past are never screened out."""
        kinds: list[Kind] = []
        for block in self.blocks:
            block_kinds = layout_of(block.encoders, Kind.MAJOR)
            if block.variables:
                block_kinds = (Kind.CORE,) * sum(encoder.width for encoder in block.encoders)
            elif block.visit >= max(self.visit - 1, 1) and len(block_kinds) <= _RECENT_COLUMNS:
                block_kinds = layout_of(block.encoders, Kind.CORE)
            kinds += block_kinds
        return tuple(kinds) or (Kind.MAJOR,)


def past_of(data: LongitudinalData, block: int) -> tuple[FeatureLayout, FeatureArrays]:
    """The layout and the observed features of all that comes before a block."""
    keys = tuple((j, 0) for j in data.before(block))
    return FeatureLayout.of(data, keys, block), observed_arrays(data, keys)


def as_past(arrays: FeatureArrays, sees: tuple[Key, ...]) -> FeatureArrays:
    """The features of the nodes that one `sees`, keyed as the factors know them: as version 0."""
    return {(block, 0): arrays[block, version] for block, version in sees}


@dataclass(frozen=True)
class TrainingSet:
    """One fold, with all else that its learners need."""

    fold: Fold
    learners: Learners
    outcome: Outcome
    weights: Array  # (rows,) of the whole sample
    clusters: Array | None  # (rows,) of the whole sample
    objects: tuple[Objects, ...]  # They go with the task, so that a worker can look them up.

    def among(self, usable: Array) -> Array:
        """The positions of the fold's rows that a mask allows."""
        return self.fold.rows[usable[self.fold.rows]]

    def predictors(
        self, features: FeatureLayout, arrays: FeatureArrays, rows: Array, copies: int = 1
    ) -> Predictors:
        """The features of some rows, as a learner takes them. No split parts a row's copies."""
        unit = np.tile(rows, copies)
        clusters = take(self.clusters, unit)
        if clusters is None and copies > 1:
            clusters = np.tile(np.arange(len(rows)), copies)
        weights, matrix = self.weights[unit], feature_matrix(arrays, features.keys, rows)
        decoder = Decoder((), features.encoders)
        return Predictors(matrix, decoder, features.layout, weights / weights.mean(), clusters)


class Model(Protocol):
    """A fitted regression of a stage, Q."""

    def predict(self, arrays: FeatureArrays, rows: Array) -> Array:
        """The scaled outcome's mean, (atoms, copies, rows), with length 1 where it is constant."""


@dataclass(frozen=True)
class OnFeatures:
    """A fitted model, with the nodes whose features it reads."""

    features: FeatureLayout
    model: Regression | Chance | LevelModel

    def predict(self, arrays: FeatureArrays, rows: Array) -> Array:
        """Predictions of shape (atoms, copies, rows). A `LevelModel` puts its levels first."""
        keys = self.features.keys
        shape, X = (*extent_of(arrays, keys), len(rows)), feature_matrix(arrays, keys, rows)
        if isinstance(self.model, LevelModel):
            return self.model.predict_proba(X).T.reshape(-1, *shape)
        return self.model.predict(X).reshape(shape)


def fit_classes(
    training: TrainingSet,
    pilot: OnFeatures | None,
    parameter: str,
    features: FeatureLayout,
    arrays: FeatureArrays,
    usable: Array,
    codes: Array,
    n_levels: int,
) -> OnFeatures:
    """Fit the classifier that `parameter` names to `codes`, of shape (atoms, rows)."""
    rows = training.among(usable)
    predictors = training.predictors(features, arrays, rows, len(codes))
    codes, problem = codes[:, rows].ravel(), Problem(True, adjusts=parameter == "outcome")
    learners = training.learners.at_visit(features.visit)
    learner = _learner(learners, parameter, predictors, codes == 1, problem, pilot)
    model = fit_levels(
        learner, predictors.features, codes, n_levels, predictors, training.fold.seed
    )
    return OnFeatures(features, model)


def fit_mean(
    training: TrainingSet,
    pilot: OnFeatures | None,
    parameter: str,
    features: FeatureLayout,
    arrays: FeatureArrays,
    rows: Array,
    target: Array,
) -> OnFeatures:
    """Fit the regressor that `parameter` names to a scaled `target`, of shape (copies, rows)."""
    copies, is_last = len(target), parameter == "outcome"
    predictors = training.predictors(features, arrays, rows, copies)
    learners = training.learners.at_visit(features.visit)
    zero, unit = units_of(learners.get(parameter, "regressor"), training.outcome)
    target = round_noise((target.ravel() - zero) / unit)
    problem = Problem(False, copies, (), True, 0 if is_last else OUTCOME_NOISE)
    learner = _learner(learners, parameter, predictors, target, problem, pilot)
    fitted = fit_learner(
        learner,
        predictors.features,
        target,
        predictors.weights,
        predictors.clusters,
        training.fold.seed,
    )
    return OnFeatures(features, Regression(fitted, zero, unit))


def fit_final_outcome(
    training: TrainingSet,
    pilot: OnFeatures | None,
    features: FeatureLayout,
    arrays: FeatureArrays,
    seen: Array,
    outcome: Array,
) -> OnFeatures:
    """Fit the outcome's mean given all its past."""
    if outcome_kind(training.outcome, training.learners.at_visit(features.visit)) == "classifier":
        codes = outcome.astype(int)[None]
        fitted = fit_classes(training, pilot, "outcome", features, arrays, seen, codes, 2)
        assert isinstance(fitted.model, LevelModel)
        return replace(fitted, model=Chance(fitted.model))
    rows = training.among(seen)
    return fit_mean(training, pilot, "outcome", features, arrays, rows, outcome[None, rows])


def fit_time_lost(
    training: TrainingSet,
    pilot: OnFeatures | float | None,
    features: FeatureLayout,
    arrays: FeatureArrays,
    loses: Array,
    outcome: Array,
) -> OnFeatures | float:
    """Fit the time that an event in one interval takes, among the rows that `loses` picks.

    It is a constant if those are few, or if their events all come at one time.
    """
    rows = training.among(loses)
    if len(rows) < _FEWEST_TIMED or not np.ptp(outcome[rows]):
        rows = rows if len(rows) else np.flatnonzero(loses)
        return float(np.average(outcome[rows], weights=training.weights[rows])) if len(rows) else 0
    tuned = pilot if isinstance(pilot, OnFeatures) else None
    return fit_mean(training, tuned, "pseudo_outcome", features, arrays, rows, outcome[None, rows])


def fit_baseline(
    training: TrainingSet,
    pilot: OnFeatures | None,
    features: FeatureLayout,
    arrays: FeatureArrays,
    plug_in: Array,
) -> OnFeatures:
    """Fit a mean given the covariates alone, from each row's plug-in term."""
    rows = training.fold.rows
    return fit_mean(training, pilot, "pseudo_outcome", features, arrays, rows, plug_in[None, rows])


def screened(predictors: Predictors, target: Array, learner: Learner) -> Layout:
    """The predictors' layout, in which a flexible preset is told which columns seem idle."""
    if not is_flexible(learner):
        return predictors.layout
    subset = slice(None, None, 1 + len(target) // _SCREENED_ROWS)
    X, weights = predictors.features[subset], predictors.weights[subset]

    def regressions() -> list[tuple[Array, Array, Array]]:
        core = X.T[np.equal(predictors.layout, Kind.CORE)]
        return [(1.0 * target[subset], np.vstack([np.ones(len(X)), core]), weights)]

    return tuple(map(Kind, screen(X, predictors.layout, weights, regressions, len(target))))


def _learner(
    learners: Learners,
    parameter: str,
    predictors: Predictors,
    target: Array,
    problem: Problem,
    pilot: OnFeatures | None,
) -> Learner:
    """The unfitted learner that `parameter` names, screened, and tuned as any pilot was."""
    chosen = learners.get(parameter, "classifier" if problem.classify else "regressor")
    # Each regression of a chain must follow all that the later ones have learned.
    undersmooths = learners.serve_more_rows and problem.adjusts
    problem = replace(
        problem, layout=screened(predictors, target, chosen), undersmooths=undersmooths
    )
    tuning = None if pilot is None else tunings_of(pilot.model)[0]
    return resolve_learner(learners, parameter, predictors.decoder, predictors, problem, tuning)
