"""Regressions that average the outcome model over the mediators, with no density of them."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._study.sample import Sample
from ..._study.variables import settle
from ..._typing import Array
from ...learners._features import Kind, Problem, is_table
from ...learners._fitting import fit_learner, take
from ...learners._preset import is_flexible
from ..choice import Learners
from .direct import DirectModels, Regression, outcome_kind
from .features import intermediate_parents, outcome_features, without_mediators
from .laws import joint_levels, stratified_levels
from .learners import for_fold, layout_for, units_of

OUTCOME_NOISE = 0.3  # a typical share of the outcome's variance that no model explains
_MOST_COPIES = 48
_MOST_ENUMERATED_ROWS = 500_000
_DRAWN_ROWS, _MOST_DRAWS = 200_000, 4
_FEW_DRAWN_ROWS, _ENOUGH_ROWS = 2000, 20_000  # with an anchor


@dataclass(frozen=True)
class Nesting:
    """Which law of the mediators a regression averages over.

    With neither field set, the law given the row's own exposure (v). With `redraws`, the law
    given the covariates alone (s). With `levels` (treated, control), the outcome is taken at the
    first and the mediators follow the second (t). With `linked`, it averages over the confounders
    and the mediators together (Q). Its learner still gets the confounders' columns, as constants.
    """

    redraws: bool = False
    levels: tuple[float, float] | None = None
    linked: bool = False


@dataclass(frozen=True)
class NestedModel(Regression):
    """With an anchor it learns only the difference from the outcome model at those mediators.

    What that model knows of the other columns then carries over, and is not learned twice.
    """

    nesting: Nesting
    anchor: Array | None  # (mediator columns,)
    constants: Array  # (variables,) that stand for the confounders, if they are averaged over


@dataclass(frozen=True)
class PseudoData:
    features: Array  # (rows * copies, columns) for L, A and W
    target: Array  # the outcome model there, with the row's own mediators
    anchored: Array | float  # and with the anchor's
    rows: Array  # of the sample; copies are adjacent, so unshuffled splits keep them together


def _typical(columns: Array) -> Array:
    return np.quantile(columns, 0.5, axis=0, method="lower")


def at_anchor(models: DirectModels, features: Array, anchor: Array | None) -> Array | float:
    """The outcome model at the anchor. It overwrites the mediators of `features`."""
    if anchor is None:
        return 0.0
    features[:, -len(anchor) :] = anchor
    return models.outcome.predict(features)


def pseudo_data(
    sample: Sample, models: DirectModels, nesting: Nesting, anchor: Array | None, seed: int
) -> PseudoData:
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
    return PseudoData(without_mediators(features, sample), target, anchored, rows)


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
        combinations = np.array(list(product(*(each.values for each in schema.intermediate))))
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


def fit_nested(
    sample: Sample, learners: Learners, seed: int, models: DirectModels, nesting: Nesting, name: str
) -> NestedModel:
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
    target = settle(target / unit) if isinstance(learner, str) else (settle(target) - zero) / unit
    learner = for_fold(learners, name, sample, Problem(False, copies, layout, True, OUTCOME_NOISE))
    groups = take(sample.clusters, data.rows)
    if groups is None and copies > 1:
        groups = data.rows
    weights = sample.weights[data.rows]
    fitted = fit_learner(learner, data.features, target, weights, groups, seed)
    return NestedModel(fitted, zero, unit, nesting, anchor, _typical(sample.intermediate))
