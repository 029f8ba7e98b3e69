"""Regressions that average the outcome model over the mediators, with no density of them."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._study.sample import Sample
from ..._study.variables import settle
from ..._typing import Array
from ...learners._fitting import fit_learner, take
from ..choice import Learners
from .direct import DirectModels, Regression
from .features import intermediate_parents, outcome_features, without_mediators
from .laws import fitting_for, joint_levels, stratified_levels

_MOST_COPIES = 48
_MOST_ENUMERATED_ROWS = 500_000
_DRAWN_ROWS, _MOST_DRAWS = 200_000, 4


@dataclass(frozen=True)
class Nesting:
    """Which law of the mediators a regression averages over.

    With neither field set, the law given the row's own exposure (v). With `redraws`, the law
    given the covariates alone (s). With `levels` (treated, control), the outcome is taken at the
    first and the mediators follow the second (t).
    """

    redraws: bool = False
    levels: tuple[float, float] | None = None


@dataclass(frozen=True)
class NestedModel(Regression):
    nesting: Nesting


@dataclass(frozen=True)
class PseudoData:
    features: Array  # (rows * copies, columns) for L, A and W
    target: Array  # the outcome model there, with the row's own mediators
    rows: Array  # of the sample; copies are adjacent, so unshuffled splits keep them together


def pseudo_data(sample: Sample, models: DirectModels, nesting: Nesting, seed: int) -> PseudoData:
    exposure, intermediate = _copies(sample, models, nesting, np.random.default_rng(seed))
    order = np.arange(len(sample))
    if sample.clusters is not None:
        order = np.argsort(sample.clusters, kind="stable")
    rows = np.repeat(order, len(exposure))
    exposure = exposure.T[order].ravel()
    intermediate = intermediate.swapaxes(0, 1)[order].reshape(len(rows), -1)
    features = outcome_features(sample, exposure, intermediate, rows)
    target = models.outcome.predict(features)
    if nesting.levels is not None:
        features = outcome_features(sample, sample.exposure[rows], intermediate, rows)
    return PseudoData(without_mediators(features, sample), target, rows)


def _copies(
    sample: Sample, models: DirectModels, nesting: Nesting, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Exposures (copies, rows) and confounders (copies, rows, variables), free of the row's Z."""
    schema, n_rows = sample.schema, len(sample)
    fixed = sample.exposure if nesting.levels is None else np.full(n_rows, nesting.levels[0])
    n_exposures = schema.exposure.n_levels if nesting.redraws else 1
    n_copies = n_exposures * (joint_levels(schema.intermediate) or 0)
    if n_copies == 1 or 0 < n_copies <= min(_MOST_COPIES, _MOST_ENUMERATED_ROWS / n_rows):
        combinations = np.array(list(product(*(each.values for each in schema.intermediate))))
        exposures = schema.exposure.values[:, None] if nesting.redraws else fixed[None]
        exposure = np.repeat(exposures, len(combinations), axis=0)
        intermediate = np.tile(combinations, (n_exposures, 1))[:, None]
        shape = (n_copies, n_rows, len(schema.intermediate))
        return np.broadcast_to(exposure, shape[:2]), np.broadcast_to(intermediate, shape)

    n_copies = int(np.clip(_DRAWN_ROWS // n_rows, 1, _MOST_DRAWS))
    levels = stratified_levels(rng, n_copies, n_rows, 1 + len(schema.intermediate))
    exposure = np.broadcast_to(fixed, (n_copies, n_rows))
    if nesting.redraws:
        exposure = models.exposure.quantiles(sample.covariates, levels[..., 0])
    covariates = np.tile(sample.covariates, (n_copies, 1))
    parents = intermediate_parents(schema, exposure.ravel(), covariates)
    drawn = models.intermediate.draw(parents, levels[..., 1:].reshape(1, len(parents), -1))
    return exposure, drawn.reshape(n_copies, n_rows, -1)


def fit_nested(
    sample: Sample, learners: Learners, seed: int, models: DirectModels, nesting: Nesting
) -> NestedModel:
    data = pseudo_data(sample, models, nesting, seed)
    copies, spread = len(data.rows) / len(sample), sample.schema.outcome.spread
    learner = learners.get("pseudo_outcome", "regressor")
    learner = fitting_for(learner, data.features, sample, classify=False, copies=copies)
    groups = take(sample.clusters, data.rows)
    if groups is None and copies > 1:
        groups = data.rows
    target, weights = settle(data.target / spread), sample.weights[data.rows]
    fitted = fit_learner(learner, data.features, target, weights, groups, seed)
    return NestedModel(fitted, spread, nesting)
