"""The learners of one fold: of a block given its past, and of each step's regression."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._nuisance.choice import Learners
from .._nuisance.fold import learners_of
from .._nuisance.models.direct import Chance, Regression, outcome_kind
from .._nuisance.models.families import Family, choose_family
from .._nuisance.models.laws import JointLaw, fit_law, with_features
from .._nuisance.models.learners import fit_levels, ready, units_of
from .._nuisance.models.nested import OUTCOME_NOISE
from .._study.decoding import Decoder
from .._study.sample import Sample, Schema
from .._study.variables import Variable, settle
from .._typing import Array, Learner
from ..learners._features import Kind, Layout, Problem
from ..learners._fitting import LevelModel, fit_learner, take
from ..learners._preset import Tuning, is_flexible
from ..learners._screening import screen
from .scenes import FeatureLayout, Scene, extent_of, matrix

_SCREENED_ROWS = 20_000


@dataclass(frozen=True)
class Fold:
    """The rows on which one fold's learners are fitted."""

    label: str
    number: int
    rows: Array  # (rows,) whether each is among them
    seed: int
    schema: Schema
    weights: Array
    clusters: Array | None
    learners: Learners

    def sample(self, features: FeatureLayout, X: Array, rows: Array, copies: int = 1) -> Sample:
        """As a study whose covariates are the features, in which each of the rows has copies."""
        unit, none = np.tile(rows, copies), np.empty((len(X), 0))
        clusters = unit if self.clusters is None and copies > 1 else take(self.clusters, unit)
        schema, weights = replace(self.schema, covariates=features.encoders), self.weights[unit]
        blank = np.zeros(len(X))
        weights = weights / weights.mean()
        return Sample(
            schema, X, blank, none, none, blank, blank, weights, clusters, features.layout
        )


class Model(Protocol):
    def predict(self, scene: Scene, rows: Array) -> Array:
        """A mean of the scaled outcome, (atoms, copies, rows), with length 1 where it is level."""


@dataclass(frozen=True)
class OnFeatures:
    features: FeatureLayout
    model: Regression | Chance | LevelModel

    def predict(self, scene: Scene, rows: Array) -> Array:
        """A model of levels has them as a first axis."""
        keys = self.features.keys
        shape, X = (*extent_of(scene, keys), len(rows)), matrix(scene, keys, rows)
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


def tunings_of(pilot: Any) -> list[Tuning | None]:
    return [getattr(learner, "tuning_", None) for learner in learners_of(pilot.model)]


def _screened(sample: Sample, target: Array, learner: Learner) -> Layout:
    if not is_flexible(learner):
        return sample.layout
    some = slice(None, None, 1 + len(sample) // _SCREENED_ROWS)
    X, weights = sample.covariates[some], sample.weights[some]

    def regressions() -> list[tuple[Array, Array, Array]]:
        core = X.T[np.equal(sample.layout, Kind.CORE)]
        return [(1.0 * target[some], np.vstack([np.ones(len(X)), core]), weights)]

    return tuple(map(Kind, screen(X, sample.layout, weights, regressions, len(sample))))


def _learner(
    fold: Fold, parameter: str, sample: Sample, target: Array, problem: Problem, pilot: Any
) -> Learner:
    given = fold.learners.get(parameter, "classifier" if problem.classify else "regressor")
    problem = replace(problem, layout=_screened(sample, target, given))
    tuning = None if pilot is None else tunings_of(pilot)[0]
    decoder = Decoder((), sample.schema.covariates)
    return ready(fold.learners, parameter, decoder, sample, problem, tuning)


def fit_classes(
    fold: Fold,
    pilot: OnFeatures | None,
    parameter: str,
    features: FeatureLayout,
    scene: Scene,
    usable: Array,
    codes: Array,
    n_levels: int,
) -> OnFeatures:
    """`codes` are (atoms, rows)."""
    rows = np.flatnonzero(usable & fold.rows)
    sample = fold.sample(features, matrix(scene, features.keys, rows), rows, len(codes))
    codes, problem = codes[:, rows].ravel(), Problem(True, adjusts=parameter == "outcome")
    learner = _learner(fold, parameter, sample, codes == 1, problem, pilot)
    return OnFeatures(
        features, fit_levels(learner, sample.covariates, codes, n_levels, sample, fold.seed)
    )


def fit_mean(
    fold: Fold,
    pilot: OnFeatures | None,
    parameter: str,
    features: FeatureLayout,
    scene: Scene,
    rows: Array,
    target: Array,
) -> OnFeatures:
    """`target` is (copies, rows), on the scaled outcome."""
    copies, is_last = len(target), parameter == "outcome"
    sample = fold.sample(features, matrix(scene, features.keys, rows), rows, copies)
    zero, unit = units_of(fold.learners.get(parameter, "regressor"), fold.schema.outcome)
    target = settle((target.ravel() - zero) / unit)
    problem = Problem(False, copies, (), True, 0 if is_last else OUTCOME_NOISE)
    learner = _learner(fold, parameter, sample, target, problem, pilot)
    fitted = fit_learner(
        learner, sample.covariates, target, sample.weights, sample.clusters, fold.seed
    )
    return OnFeatures(features, Regression(fitted, zero, unit))


def fit_outcome(
    fold: Fold,
    pilot: OnFeatures | None,
    features: FeatureLayout,
    scene: Scene,
    seen: Array,
    outcome: Array,
) -> OnFeatures:
    if outcome_kind(fold.schema.outcome, fold.learners) == "classifier":
        codes = outcome.astype(int)[None]
        fitted = fit_classes(fold, pilot, "outcome", features, scene, seen, codes, 2)
        assert isinstance(fitted.model, LevelModel)
        return replace(fitted, model=Chance(fitted.model))
    rows = np.flatnonzero(seen & fold.rows)
    return fit_mean(fold, pilot, "outcome", features, scene, rows, outcome[None, rows])


def fit_baseline(
    fold: Fold, pilot: OnFeatures | None, features: FeatureLayout, scene: Scene, start: Array
) -> OnFeatures:
    """A mean given the covariates alone, from each row's plug-in term."""
    rows = np.flatnonzero(fold.rows)
    return fit_mean(fold, pilot, "pseudo_outcome", features, scene, rows, start[None, rows])


def fit_block_law(
    fold: Fold,
    pilot: BlockLaw | None,
    parameter: str,
    features: FeatureLayout,
    scene: Scene,
    seen: Array,
    variables: tuple[Variable, ...],
    values: Array,
) -> BlockLaw:
    """By the chain rule. Each variable is fitted as the exposure of a study of the past."""
    rows, laws, families = np.flatnonzero(seen & fold.rows), [], []
    past = fold.sample(features, matrix(scene, features.keys, rows), rows)
    own = {"exposure": x} if (x := fold.learners.overrides.get(parameter)) is not None else {}
    tunings = {} if pilot is None else {"exposure": tunings_of(pilot)}
    learners = replace(fold.learners, overrides=own, tunings=tunings)
    order = sorted(
        range(len(variables)), key=lambda j: (not variables[j].is_discrete, str(variables[j].name))
    )
    variables, values = tuple(variables[j] for j in order), values[rows][:, order]
    for j, variable in enumerate(variables):
        parents = with_features(past.covariates, variables[:j], values)
        encoders = (*(each.encoder for each in variables[:j]), *features.encoders)
        layout = _screened(past, values[:, j], learners.get("exposure", "classifier"))
        sample = replace(past, schema=replace(past.schema, covariates=encoders), layout=layout)
        kind = learners.kind("exposure")
        if pilot is not None:
            families.append(pilot.families[j])
        elif variable.is_discrete or kind != "preset":
            families.append(Family("classifier" if kind == "preset" else kind))
        else:
            families.append(choose_family(parents, variable.standardise(values[:, j]), sample, 0))
        arguments = parents, values[:, j], sample, learners, "exposure", j, families[j], fold.seed
        laws.append(fit_law(variable, *arguments))
    return BlockLaw(features, JointLaw(tuple(laws)), order, families)
