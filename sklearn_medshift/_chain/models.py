"""The features of a graph's nodes in some rows, and the learners that one fold fits on them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from .._crossfit.choice import Learners
from .._crossfit.folds import Fold
from .._crossfit.laws import Family, JointLaw, choose_family, fit_law, tunings_of
from .._crossfit.nuisances import (
    OUTCOME_NOISE,
    Chance,
    Predictors,
    Regression,
    ending_in,
    fit_levels,
    outcome_kind,
    ready,
    units_of,
    with_features,
)
from .._data.encoding import Encoder, layout_of
from .._data.longitudinal import LongitudinalData
from .._data.sample import Outcome
from .._data.variables import Block, Decoder, Variable, settle
from .._typing import Array, Learner
from ..learners._features import Kind, Layout, Problem
from ..learners._fitting import LevelModel, fit_learner, take
from ..learners._preset import is_flexible
from ..learners._screening import screen
from .graph import Key

# Each node's features, (atoms, copies, rows, columns), with length 1 where they do not vary.
# Copies are draws of the nodes that a step does not see. Atoms are the values of a changed node.
FeatureArrays: TypeAlias = dict[Key, Array]
_RECENT_COLUMNS = 10  # of one block
_SCREENED_ROWS = 20_000


def observed_arrays(data: LongitudinalData, keys: Iterable[Key]) -> FeatureArrays:
    return {key: data.blocks[key[0]].features(data.values[key[0]])[None, None] for key in keys}


def extent_of(arrays: FeatureArrays, keys: Iterable[Key]) -> tuple[int, ...]:
    return np.broadcast_shapes((1, 1), *(arrays[key].shape[:2] for key in keys))


def feature_matrix(arrays: FeatureArrays, keys: tuple[Key, ...], rows: Array) -> Array:
    """(atoms * copies * rows, columns). With no features, a column of zeros: learners need one."""
    widths = [arrays[key].shape[-1] for key in keys]
    whole = np.zeros((*extent_of(arrays, keys), len(rows), sum(widths) or 1))
    for key, end, width in zip(keys, np.cumsum(widths), widths, strict=True):
        own = arrays[key]
        whole[..., end - width : end] = own if own.shape[2] == 1 else own[:, :, rows]
    return whole.reshape(-1, whole.shape[-1])


@dataclass(frozen=True)
class FeatureLayout:
    """What the columns of a `feature_matrix` are."""

    keys: tuple[Key, ...]
    blocks: tuple[Block, ...]  # of the keys
    visit: int  # of the regression

    @classmethod
    def of(cls, data: LongitudinalData, keys: tuple[Key, ...], block: int) -> "FeatureLayout":
        return cls(keys, tuple(data.blocks[j] for j, _ in keys), data.blocks[block].visit)

    @property
    def encoders(self) -> tuple[Encoder, ...]:
        return tuple(encoder for block in self.blocks for encoder in block.encoders)

    @property
    def layout(self) -> Layout:
        """The recent past is never screened."""
        kinds: list[Kind] = []
        for block in self.blocks:
            own = layout_of(block.encoders, Kind.MAJOR)
            if block.variables:
                own = (Kind.CORE,) * sum(each.width for each in block.encoders)
            elif block.visit >= max(self.visit - 1, 1) and len(own) <= _RECENT_COLUMNS:
                own = layout_of(block.encoders, Kind.CORE)
            kinds += own
        return tuple(kinds) or (Kind.MAJOR,)


def past_of(data: LongitudinalData, block: int) -> tuple[FeatureLayout, FeatureArrays]:
    keys = tuple((j, 0) for j in data.before(block))
    return FeatureLayout.of(data, keys, block), observed_arrays(data, keys)


def as_past(arrays: FeatureArrays, sees: tuple[Key, ...]) -> FeatureArrays:
    """The copies that a node sees, under the keys of the data that its models were fitted on."""
    return {(block, 0): arrays[block, copy] for block, copy in sees}


@dataclass(frozen=True)
class TrainingSet:
    """One fold, with all else that its learners need."""

    fold: Fold
    learners: Learners
    outcome: Outcome
    weights: Array  # (rows,) of the whole sample
    clusters: Array | None  # (rows,) of the whole sample

    def among(self, usable: Array) -> Array:
        """The positions of the fold's rows that a mask allows."""
        return self.fold.rows[usable[self.fold.rows]]

    def predictors(
        self, features: FeatureLayout, arrays: FeatureArrays, rows: Array, copies: int = 1
    ) -> Predictors:
        """The features of some rows. A row's copies stay together in any split."""
        unit = np.tile(rows, copies)
        clusters = unit if self.clusters is None and copies > 1 else take(self.clusters, unit)
        weights, matrix = self.weights[unit], feature_matrix(arrays, features.keys, rows)
        decoder = Decoder((), features.encoders)
        return Predictors(matrix, decoder, features.layout, weights / weights.mean(), clusters)


class Model(Protocol):
    def predict(self, arrays: FeatureArrays, rows: Array) -> Array:
        """A mean of the scaled outcome, (atoms, copies, rows), with length 1 where it is level."""


@dataclass(frozen=True)
class OnFeatures:
    """A fitted model, with the nodes whose features it reads."""

    features: FeatureLayout
    model: Regression | Chance | LevelModel

    def predict(self, arrays: FeatureArrays, rows: Array) -> Array:
        """A model of levels has them as a first axis."""
        keys = self.features.keys
        shape, X = (*extent_of(arrays, keys), len(rows)), feature_matrix(arrays, keys, rows)
        if isinstance(self.model, LevelModel):
            return self.model.predict_proba(X).T.reshape(-1, *shape)
        return self.model.predict(X).reshape(shape)


@dataclass(frozen=True)
class BlockLaw:
    """Its variables are chained in an `order` of its own, so that the user's does not matter."""

    features: FeatureLayout
    model: JointLaw
    order: list[int]
    families: list[Family]

    def log_density(self, parents: Array, values: Array) -> Array:
        return self.model.log_density(parents, values[:, self.order])

    def draw(self, parents: Array, levels: Array) -> Array:
        return self.model.draw(parents, levels)[..., np.argsort(self.order)]

    def atoms(self, parents: Array, levels: Array) -> tuple[Array, Array]:
        """Values (atoms, rows, columns) that stand for the law, and their probabilities."""
        if len(self.order) == 1:
            points, chances = self.model.laws[0].atoms(parents)
            return points[..., None], chances
        points, chances = self.model.atoms(parents, levels)
        return points[..., np.argsort(self.order)], chances


def _screened(given: Predictors, target: Array, learner: Learner) -> Layout:
    """The predictors' layout, in which a flexible preset is told which columns seem idle."""
    if not is_flexible(learner):
        return given.layout
    some = slice(None, None, 1 + len(target) // _SCREENED_ROWS)
    X, weights = given.features[some], given.weights[some]

    def regressions() -> list[tuple[Array, Array, Array]]:
        core = X.T[np.equal(given.layout, Kind.CORE)]
        return [(1.0 * target[some], np.vstack([np.ones(len(X)), core]), weights)]

    return tuple(map(Kind, screen(X, given.layout, weights, regressions, len(target))))


def _learner(
    learners: Learners,
    parameter: str,
    given: Predictors,
    target: Array,
    problem: Problem,
    pilot: OnFeatures | None,
) -> Learner:
    chosen = learners.get(parameter, "classifier" if problem.classify else "regressor")
    problem = replace(problem, layout=_screened(given, target, chosen))
    tuning = None if pilot is None else tunings_of(pilot.model)[0]
    return ready(learners, parameter, given.decoder, given, problem, tuning)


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
    given = training.predictors(features, arrays, rows, len(codes))
    codes, problem = codes[:, rows].ravel(), Problem(True, adjusts=parameter == "outcome")
    learner = _learner(training.learners, parameter, given, codes == 1, problem, pilot)
    model = fit_levels(learner, given.features, codes, n_levels, given, training.fold.seed)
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
    given = training.predictors(features, arrays, rows, copies)
    zero, unit = units_of(training.learners.get(parameter, "regressor"), training.outcome)
    target = settle((target.ravel() - zero) / unit)
    problem = Problem(False, copies, (), True, 0 if is_last else OUTCOME_NOISE)
    learner = _learner(training.learners, parameter, given, target, problem, pilot)
    fitted = fit_learner(
        learner, given.features, target, given.weights, given.clusters, training.fold.seed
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
    if outcome_kind(training.outcome, training.learners) == "classifier":
        codes = outcome.astype(int)[None]
        fitted = fit_classes(training, pilot, "outcome", features, arrays, seen, codes, 2)
        assert isinstance(fitted.model, LevelModel)
        return replace(fitted, model=Chance(fitted.model))
    rows = training.among(seen)
    return fit_mean(training, pilot, "outcome", features, arrays, rows, outcome[None, rows])


def fit_baseline(
    training: TrainingSet,
    pilot: OnFeatures | None,
    features: FeatureLayout,
    arrays: FeatureArrays,
    start: Array,
) -> OnFeatures:
    """Fit a mean given the covariates alone, from each row's plug-in term."""
    rows = training.fold.rows
    return fit_mean(training, pilot, "pseudo_outcome", features, arrays, rows, start[None, rows])


def fit_block_law(
    training: TrainingSet,
    pilot: BlockLaw | None,
    parameter: str,
    features: FeatureLayout,
    arrays: FeatureArrays,
    seen: Array,
    variables: tuple[Variable, ...],
    values: Array,
) -> BlockLaw:
    """Fit a block's law given its past: each variable given that past and those before it."""
    rows, laws, families = training.among(seen), [], []
    past, seed = training.predictors(features, arrays, rows), training.fold.seed
    tunings = {} if pilot is None else {parameter: tunings_of(pilot.model)}
    learners = replace(training.learners, tunings=tunings)
    order = sorted(
        range(len(variables)), key=lambda j: (not variables[j].is_discrete, str(variables[j].name))
    )
    variables, values = tuple(variables[j] for j in order), values[rows][:, order]
    for j, variable in enumerate(variables):
        parents = with_features(past.features, variables[:j], values)
        encoders = (*(earlier.encoder for earlier in variables[:j]), *features.encoders)
        layout = _screened(past, values[:, j], learners.get(parameter, "classifier"))
        given = replace(
            past, features=parents, decoder=Decoder((), encoders), layout=ending_in(layout, parents)
        )
        kind = learners.kind(parameter)
        if pilot is not None:
            families.append(pilot.families[j])
        elif variable.is_discrete or kind != "preset":
            families.append(Family("classifier" if kind == "preset" else kind))
        else:
            families.append(choose_family(given, variable.standardise(values[:, j]), 0))
        laws.append(
            fit_law(variable, values[:, j], given, learners, parameter, j, families[j], seed)
        )
    return BlockLaw(features, JointLaw(tuple(laws)), order, families)
