"""Fit the nuisances of one fold that are learned straight from the data."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..._study.sample import Outcome, Sample
from ..._tables import FollowUp
from ..._typing import Array, Learner
from ...learners._features import Features, Problem
from ...learners._fitting import LevelModel, fit_learner, predict_values
from ..choice import Learners
from ..incomplete.hazards import Hazard, restore
from .families import Family, choose_family
from .features import exposure_parents, intermediate_parents, observed_features
from .laws import JointLaw, Law, fit_law, with_features
from .learners import fit_levels, for_fold, layout_for, units_of
from .mediators import MediatorModel


class OutcomeModel(Protocol):
    def predict(self, features: Features) -> Array:
        """The scaled outcome's conditional mean."""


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


def fit_outcome(sample: Sample, learners: Learners, seed: int) -> Regression | Chance:
    if not sample.seen.all():
        sample = sample.take(sample.seen)
    sample = replace(sample, weights=sample.weights / sample.weights.mean())
    features, outcome = observed_features(sample), sample.schema.outcome
    classify = outcome_kind(outcome, learners) == "classifier"
    layout = layout_for(features, sample, mediators=True)
    learner = for_fold(learners, "outcome", sample, Problem(classify, layout=layout, adjusts=True))
    if classify:
        return Chance(fit_levels(learner, features, sample.outcome.astype(int), 2, sample, seed))
    given = learners.get("outcome", "regressor")
    target = sample.outcome / outcome.spread if isinstance(given, str) else sample.outcome_as_given
    fitted = fit_learner(learner, features, target, sample.weights, sample.clusters, seed)
    return Regression(fitted, *units_of(given, outcome))


def outcome_kind(outcome: Outcome, learners: Learners) -> str:
    classify = outcome.binary and learners.kind("outcome") != "regressor"
    return "classifier" if classify else "regressor"


def fit_missingness(sample: Sample, learners: Learners, seed: int) -> Chance:
    features, seen = observed_features(sample), sample.seen.astype(int)
    problem = Problem(True, layout=layout_for(features, sample, mediators=True))
    learner = for_fold(learners, "missingness", sample, problem)
    return Chance(fit_levels(learner, features, seen, 2, sample, seed))


def choose_family_of(sample: Sample, learners: Learners, seed: int, position: int) -> Family:
    """The family of density for the exposure (0), or for an intermediate confounder (1, ...)."""
    schema, role = sample.schema, "intermediate" if position else "exposure"
    variable = (schema.exposure, *schema.intermediate)[position]
    kinds = [learners.kind(role), learners.kind(f"{role}_given_mediators")]
    given = [kind for kind in kinds if kind in {"classifier", "regressor"}]
    if variable.is_discrete or given or "preset" not in kinds:
        return Family(given[0] if given else "classifier")
    parents, values = sample.covariates, sample.exposure
    if position:
        parents = _chain_parents(sample, position - 1, mediators=False)
        values = sample.intermediate[:, position - 1]
    return choose_family(parents, variable.standardise(values), sample, seed)


def fit_exposure(
    sample: Sample, learners: Learners, seed: int, nuisance: str, families: list[Family]
) -> Law:
    parents = exposure_parents(sample, mediators=nuisance != "exposure")
    variable = sample.schema.exposure
    return fit_law(
        variable, parents, sample.exposure, sample, learners, nuisance, 0, families[0], seed
    )


def fit_intermediate(
    sample: Sample, learners: Learners, seed: int, nuisance: str, families: list[Family]
) -> JointLaw:
    laws = []
    for j, variable in enumerate(sample.schema.intermediate):
        parents = _chain_parents(sample, j, mediators=nuisance != "intermediate")
        values, family = sample.intermediate[:, j], families[1 + j]
        laws.append(fit_law(variable, parents, values, sample, learners, nuisance, j, family, seed))
    return JointLaw(tuple(laws))


def _chain_parents(sample: Sample, position: int, *, mediators: bool) -> Array:
    others = exposure_parents(sample, mediators=mediators)
    parents = intermediate_parents(sample.schema, sample.exposure, others)
    return with_features(parents, sample.schema.intermediate[:position], sample.intermediate)


@dataclass(frozen=True)
class DirectModels:
    """One fold's first stage; the paper's letters are on the right."""

    outcome: OutcomeModel  # m
    exposure: Law  # g
    intermediate: JointLaw  # b
    missingness: Chance | None = None  # where outcomes are missing
    censoring: Hazard | None = None  # where they are censored; m is then a `Hazard` too
    # Either the next two are fitted, or the last, from which they follow.
    exposure_given_mediators: Law | None = None  # e
    intermediate_given_mediators: JointLaw | None = None  # d
    mediators: MediatorModel | None = None

    def seen_probability(self, sample: Sample) -> Array:
        if self.missingness is None:
            return np.ones(len(sample))
        return self.missingness.predict(observed_features(sample))

    def follow_up(self, sample: Sample) -> FollowUp | None:
        if self.censoring is None:
            return None
        assert isinstance(self.outcome, Hazard)
        return restore(self.outcome, self.censoring, sample)
