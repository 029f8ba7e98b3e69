"""Fit one nuisance on one fold's rows.

The direct ones are learned straight from the data. The nested ones are regressions that average
the outcome model over the mediators, so that no density of the mediators is needed.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Protocol

import numpy as np

from .._crossfit.choice import Learners
from .._crossfit.hazards import FollowUp, Hazard, restore
from .._crossfit.laws import (
    COUNTS,
    Family,
    JointLaw,
    Law,
    choose_family,
    fit_law,
    joint_levels,
    stratified_levels,
    suits_counts,
)
from .._crossfit.nuisances import (
    OUTCOME_NOISE,
    Chance,
    Regression,
    exposure_parents,
    fit_levels,
    intermediate_parents,
    layout_for,
    learner_for,
    observed_features,
    outcome_features,
    outcome_kind,
    predictors_of,
    units_of,
    with_features,
    without_mediators,
)
from .._crossfit.pieces import SMALLEST_PROBABILITY
from .._data.sample import Sample
from .._data.variables import round_noise
from .._typing import Array
from ..learners._features import Crossed, Features, Kind, Problem, is_table
from ..learners._fitting import LevelModel, fit_learner, take
from ..learners._preset import is_flexible

_MOST_LEVELS, _ROWS_PER_LEVEL = 8, 5
_PROBE_ROWS = 100
_MOST_COPIES = 48
_MOST_ENUMERATED_ROWS = 500_000
_DRAWN_ROWS, _MOST_DRAWS = 200_000, 4
_FEW_DRAWN_ROWS, _ENOUGH_ROWS = 2000, 20_000  # with an anchor


class OutcomeModel(Protocol):
    """Any fitted model of the outcome's conditional mean, m."""

    def predict(self, features: Features) -> Array:
        """The scaled outcome's conditional mean."""


def fit_outcome(sample: Sample, learners: Learners, seed: int) -> Regression | Chance:
    """Fit the outcome's conditional mean, m, on the rows that have an outcome."""
    if not sample.seen.all():
        sample = sample.take(sample.seen)
    sample = replace(sample, weights=sample.weights / sample.weights.mean())
    features, outcome = observed_features(sample), sample.schema.outcome
    classify = outcome_kind(outcome, learners) == "classifier"
    layout = layout_for(features, sample, mediators=True)
    learner = learner_for(
        learners, "outcome", sample, Problem(classify, layout=layout, adjusts=True)
    )
    if classify:
        return Chance(fit_levels(learner, features, sample.outcome.astype(int), 2, sample, seed))
    given = learners.get("outcome", "regressor")
    target = sample.outcome / outcome.spread if isinstance(given, str) else sample.outcome_as_given
    fitted = fit_learner(learner, features, target, sample.weights, sample.clusters, seed)
    return Regression(fitted, *units_of(given, outcome))


def fit_missingness(sample: Sample, learners: Learners, seed: int) -> Chance:
    """Fit the chance that a row's outcome is seen."""
    features, seen = observed_features(sample), sample.seen.astype(int)
    problem = Problem(True, layout=layout_for(features, sample, mediators=True))
    learner = learner_for(learners, "missingness", sample, problem)
    return Chance(fit_levels(learner, features, seen, 2, sample, seed))


def choose_family_of(sample: Sample, learners: Learners, seed: int, position: int) -> Family:
    """The family of density for the exposure (0), or for an intermediate confounder (1, ...)."""
    schema, role = sample.schema, "intermediate" if position else "exposure"
    variable = (schema.exposure, *schema.intermediate)[position]
    kinds = [learners.kind(role), learners.kind(f"{role}_given_mediators")]
    given = [kind for kind in kinds if kind in {"classifier", "regressor"}]
    may_count = position and schema.is_recast and learners.are_presets
    if given or "preset" not in kinds or (variable.is_discrete and not may_count):
        return Family(given[0] if given else "classifier")
    parents, values = sample.covariates, sample.exposure
    if position:
        parents = _confounder_parents(sample, position - 1, mediators=False)
        values = sample.intermediate[:, position - 1]
    predictors = predictors_of(sample, role, parents)
    if may_count and suits_counts(variable, values, predictors, seed):
        return Family(COUNTS)
    if variable.is_discrete:
        return Family("classifier")
    return choose_family(predictors, variable.standardise(values), seed)


def fit_exposure(
    sample: Sample, learners: Learners, seed: int, nuisance: str, families: list[Family]
) -> Law:
    """Fit the exposure's law: g, or e if the `nuisance` is given the mediators."""
    parents = exposure_parents(sample, mediators=nuisance != "exposure")
    variable, given = sample.schema.exposure, predictors_of(sample, nuisance, parents)
    return fit_law(variable, sample.exposure, given, learners, nuisance, 0, families[0], seed)


def fit_intermediate(
    sample: Sample, learners: Learners, seed: int, nuisance: str, families: list[Family]
) -> JointLaw:
    """Fit the confounders' joint law: b, or d if the `nuisance` is given the mediators."""
    laws = []
    for j, variable in enumerate(sample.schema.intermediate):
        parents = _confounder_parents(sample, j, mediators=nuisance != "intermediate")
        values, family = sample.intermediate[:, j], families[1 + j]
        given, of_mediator = predictors_of(sample, nuisance, parents, j), sample.schema.is_recast
        law = fit_law(
            variable, values, given, learners, nuisance, j, family, seed, of_mediator=of_mediator
        )
        laws.append(law)
    return JointLaw(tuple(laws))


def _confounder_parents(sample: Sample, position: int, *, mediators: bool) -> Array:
    """The features for one confounder's law, which include the confounders before it."""
    others = exposure_parents(sample, mediators=mediators)
    parents = intermediate_parents(sample.schema, sample.exposure, others)
    return with_features(parents, sample.schema.intermediate[:position], sample.intermediate)


@dataclass(frozen=True)
class _MediatorModel:
    """The law of mediators that have few joint levels, from which Bayes' rule gives e and d.

    Ratios from one model agree with each other, and are far less noisy in rare cells than the
    quotients of four separate models.
    """

    levels: Array  # (levels, mediator columns)
    model: LevelModel

    def likelihood(self, given: Crossed, mediators: Array) -> Array:
        """The chance of each row's `mediators` given L, A and W, whose last axis is the rows."""
        chances = self.model.predict_proba(given).T.reshape(-1, *given.extent)
        matched = np.einsum("k...n,kn->...n", chances, _matches(mediators, self.levels))
        return np.maximum(matched, SMALLEST_PROBABILITY)


def mediator_levels(sample: Sample, learners: Learners) -> Array | None:
    """The mediators' joint levels (levels, columns), if they are to get a law of their own.

    It is None if there are many, or if the user's learner for another law would be bypassed.
    """
    overridden = learners.overrides.keys() - ({"exposure"} if learners.know_exposure else set())
    if not sample.schema.mediators:
        return sample.mediators[:1]
    if any(name.startswith(("exposure", "intermediate")) for name in overridden):
        return None
    most = min(_MOST_LEVELS, len(sample) // _ROWS_PER_LEVEL)
    levels: list[Array] = []
    if len(np.unique(sample.mediators[:_PROBE_ROWS], axis=0)) > most:
        return None
    rest = sample.mediators
    while len(rest) and len(levels) < most:
        levels.append(rest[0])
        rest = rest[(rest != rest[0]).any(axis=1)]
    return None if len(rest) else np.unique(levels, axis=0)


def fit_mediators(sample: Sample, learners: Learners, seed: int, levels: Array) -> _MediatorModel:
    """Fit the law of the mediators' joint `levels`, given L, A and W."""
    features = without_mediators(observed_features(sample), sample)
    codes = _matches(sample.mediators, levels).argmax(axis=0)
    problem = Problem(True, layout=layout_for(features, sample, mediators=False))
    learner = learner_for(learners, "mediators", sample, problem)
    return _MediatorModel(levels, fit_levels(learner, features, codes, len(levels), sample, seed))


def _matches(mediators: Array, levels: Array) -> Array:
    """Whether each row's mediators are at each joint level, of shape (levels, rows)."""
    return np.array([(mediators == level).all(axis=1) for level in levels])


@dataclass(frozen=True)
class DirectModels:
    """One fold's models that are learned straight from the data, with the paper's letters."""

    outcome: OutcomeModel  # m
    exposure: Law  # g
    intermediate: JointLaw  # b
    missingness: Chance | None = None  # where outcomes are missing
    censoring: Hazard | None = None  # where they are censored; m is then a `Hazard` too
    # Either the next two are fitted, or the last, from which they follow.
    exposure_given_mediators: Law | None = None  # e
    intermediate_given_mediators: JointLaw | None = None  # d
    mediators: _MediatorModel | None = None

    def seen_probability(self, sample: Sample) -> Array:
        """Each row's chance (rows,) that its outcome is seen."""
        if self.missingness is None:
            return np.ones(len(sample))
        return self.missingness.predict(observed_features(sample))

    def follow_up(self, sample: Sample) -> FollowUp | None:
        """What the hazards make of the rows' censored times, or None if there are no times."""
        if self.censoring is None:
            return None
        assert isinstance(self.outcome, Hazard)
        return restore(self.outcome, self.censoring, sample)


@dataclass(frozen=True)
class Nesting:
    """Which law of the mediators a nested regression averages over.

    By default it is the law given the row's own exposure (v). With `redraws`, it is the law given
    the covariates alone (s). With `levels` (treated, control), the outcome is taken at the first
    and the mediators follow the second (t). With `linked`, it averages over the confounders and the
    mediators together (Q), and the learner gets the confounders' columns as constants.
    """

    redraws: bool = False
    levels: tuple[float, float] | None = None
    linked: bool = False


@dataclass(frozen=True)
class NestedModel(Regression):
    """A regression of the outcome model's predictions, which averages them over the mediators.

    An `anchor` is a typical value of the mediators. With one, the learner fits only the difference
    from the outcome model at that value. What that model knows of the other columns then carries
    over, and is not learned twice.
    """

    nesting: Nesting
    anchor: Array | None  # (mediator columns,)
    constants: Array  # (variables,) that stand for the confounders, if they are averaged over


@dataclass(frozen=True)
class _PseudoData:
    """The training rows of a nested regression, with several copies of each row of the sample."""

    features: Array  # (rows * copies, columns) for L, A and W
    target: Array  # the outcome model there, with the row's own mediators
    anchored: Array | float  # and with the anchor's
    rows: Array  # of the sample; copies are adjacent, so unshuffled splits keep them together


def fit_nested(
    sample: Sample, learners: Learners, seed: int, models: DirectModels, nesting: Nesting, name: str
) -> NestedModel:
    """Fit the regression that averages the outcome model over one law of the mediators."""
    learner, anchor = learners.get("pseudo_outcome", "regressor"), None
    # A table's cells are few, and are best fitted each for itself.
    if (
        is_flexible(learner)
        and is_flexible(learners.get("outcome", outcome_kind(sample.schema.outcome, learners)))
        and not is_table(sample.covariates)
    ):
        anchor = _typical(sample.mediators)
        if Kind.CODES not in sample.layout:
            # The target has less noise than the outcome, so fewer rows learn it as well.
            size = max(_ENOUGH_ROWS, len(sample) // 5)
            if size < len(sample):
                sample = sample.take(np.random.default_rng(seed).permutation(len(sample))[:size])
    data = pseudo_data(sample, models, nesting, anchor, seed)
    copies, (zero, unit) = len(data.rows) / len(sample), units_of(learner, sample.schema.outcome)
    layout = layout_for(data.features, sample, mediators=False)
    target = data.target - data.anchored
    target = (
        round_noise(target / unit)
        if isinstance(learner, str)
        else (round_noise(target) - zero) / unit
    )
    learner = learner_for(
        learners, name, sample, Problem(False, copies, layout, True, OUTCOME_NOISE)
    )
    groups = take(sample.clusters, data.rows)
    if groups is None and copies > 1:
        groups = data.rows
    weights = sample.weights[data.rows]
    fitted = fit_learner(learner, data.features, target, weights, groups, seed)
    return NestedModel(fitted, zero, unit, nesting, anchor, _typical(sample.intermediate))


def pseudo_data(
    sample: Sample, models: DirectModels, nesting: Nesting, anchor: Array | None, seed: int
) -> _PseudoData:
    """The training rows of the nested regression that this `nesting` describes."""
    rng = np.random.default_rng(seed)
    exposure, intermediate = _copies(sample, models, nesting, anchor is not None, rng)
    order = np.arange(len(sample))
    if sample.clusters is not None:
        order = np.argsort(sample.clusters, kind="stable")
    rows = np.repeat(order, len(exposure))
    exposure = exposure.T[order].ravel()
    intermediate = intermediate.swapaxes(0, 1)[order].reshape(len(rows), -1)
    features = outcome_features(sample, exposure, intermediate, rows)
    target = models.outcome.predict(features)
    if nesting.linked:
        constants = np.broadcast_to(_typical(sample.intermediate), intermediate.shape)
        features = outcome_features(sample, exposure, constants, rows)
    anchored = at_anchor(models, features, anchor)
    if nesting.levels is not None:
        features = outcome_features(sample, sample.exposure[rows], intermediate, rows)
    return _PseudoData(without_mediators(features, sample), target, anchored, rows)


def at_anchor(models: DirectModels, features: Array, anchor: Array | None) -> Array | float:
    """The outcome model (rows,) at the anchor, or 0. It overwrites the mediators of `features`."""
    if anchor is None:
        return 0.0
    features[:, -len(anchor) :] = anchor
    return models.outcome.predict(features)


def _typical(columns: Array) -> Array:
    return np.quantile(columns, 0.5, axis=0, method="lower")


def _copies(
    sample: Sample, models: DirectModels, nesting: Nesting, few: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Exposures (copies, rows) and confounders (copies, rows, variables), free of the row's Z."""
    if nesting.linked:
        return sample.exposure[None], sample.intermediate[None]
    schema, n_rows = sample.schema, len(sample)
    fixed = sample.exposure if nesting.levels is None else np.full(n_rows, nesting.levels[0])
    n_exposures = schema.exposure.n_levels if nesting.redraws else 1
    n_copies = n_exposures * (joint_levels(schema.intermediate) or 0)
    most_draws = int(np.clip((_FEW_DRAWN_ROWS if few else _DRAWN_ROWS) // n_rows, 1, _MOST_DRAWS))
    most = most_draws if few else min(_MOST_COPIES, _MOST_ENUMERATED_ROWS / n_rows)
    if n_copies == 1 or 0 < n_copies <= most:
        combinations = np.array(
            list(product(*(variable.values for variable in schema.intermediate)))
        )
        exposures = schema.exposure.values[:, None] if nesting.redraws else fixed[None]
        exposure = np.repeat(exposures, len(combinations), axis=0)
        intermediate = np.tile(combinations, (n_exposures, 1))[:, None]
        shape = (n_copies, n_rows, len(schema.intermediate))
        return np.broadcast_to(exposure, shape[:2]), np.broadcast_to(intermediate, shape)

    n_copies = most_draws
    levels = stratified_levels(rng, n_copies, n_rows, 1 + len(schema.intermediate))
    exposure = np.broadcast_to(fixed, (n_copies, n_rows))
    if nesting.redraws:
        exposure = models.exposure.quantiles(sample.covariates, levels[..., 0])
    covariates = np.tile(sample.covariates, (n_copies, 1))
    parents = intermediate_parents(schema, exposure.ravel(), covariates)
    drawn = models.intermediate.draw(parents, levels[..., 1:].reshape(1, len(parents), -1))
    return exposure, drawn.reshape(n_copies, n_rows, -1)
