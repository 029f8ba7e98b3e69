"""One fold's fitted nuisances, and the tables that they predict for a set of rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._study.sample import Sample
from .._typing import Array
from .design import (
    exposure_parents,
    intermediate_parents,
    observed_features,
    outcome_features,
    without_mediators,
)
from .laws import N_DRAWS, JointLaw, joint_levels, stratified_levels
from .models import Chance, DirectModels
from .nested import NestedModel

_BATCH_CELLS = 2_000_000
_SHARED_DRAWS = 32


@dataclass(frozen=True)
class Observed:
    """Predictions at each row as it was observed. All are (rows,)."""

    outcome_mean: Array  # m
    within: Array  # v
    across: Array  # s, or t
    log_exposure: Array  # g
    log_exposure_given_mediators: Array  # e
    log_intermediate: Array  # b
    log_intermediate_given_mediators: Array  # d
    seen_probability: Array


@dataclass(frozen=True)
class Grid:
    """Predictions at each exposure slot and confounder atom. All are (slots, atoms, rows)."""

    probabilities: Array  # b
    outcome_mean: Array
    within: Array
    across: Array


@dataclass(frozen=True)
class Slots:
    """The exposure's natural law. Both are (slots, rows)."""

    atoms: Array
    probabilities: Array


@dataclass(frozen=True)
class FoldModel:
    """Its methods take samples prepared with `imputation`."""

    seed: int
    imputation: Array
    direct: DirectModels
    within: NestedModel
    across: NestedModel
    policy_ratio: Chance | None = None

    def observed(self, sample: Sample) -> Observed:
        models, features = self.direct, observed_features(sample)
        log_exposure = models.exposure.log_density(sample.covariates, sample.exposure)
        log_intermediate = _log_intermediate(models.intermediate, sample, mediators=False)
        if models.mediators is None:
            assert models.intermediate_given_mediators is not None
            log_e = self.log_exposure_given_mediators(sample, sample.exposure)
            log_d = _log_intermediate(models.intermediate_given_mediators, sample, mediators=True)
        else:
            given_exposure, overall = self._mediator_likelihoods(sample, sample.exposure)
            given_all = models.mediators.likelihood(features, sample)
            log_e = log_exposure + np.log(given_exposure / overall)
            log_d = log_intermediate + np.log(given_all / given_exposure)
        means = self._means(sample, features, sample.intermediate, slice(None))
        seen = models.missingness.predict(features)
        return Observed(*means, log_exposure, log_e, log_intermediate, log_d, seen)

    def log_exposure_given_mediators(self, sample: Sample, exposure: Array) -> Array:
        if (law := self.direct.exposure_given_mediators) is not None:
            return law.log_density(exposure_parents(sample, mediators=True), exposure)
        given_exposure, overall = self._mediator_likelihoods(sample, exposure)
        log_exposure = self.direct.exposure.log_density(sample.covariates, exposure)
        return log_exposure + np.log(given_exposure / overall)

    def _mediator_likelihoods(self, sample: Sample, exposure: Array) -> tuple[Array, Array]:
        """p(Z | exposure, W) and p(Z | W), for an exposure that is one of the slots."""
        model, slots = self.direct.mediators, self.slots(sample)
        assert model is not None
        chances, likelihood = self._over_atoms(
            sample, slots.atoms, lambda features, *_: (model.likelihood(features, sample),)
        )
        by_slot = (chances * likelihood).sum(axis=1)
        own = np.abs(slots.atoms - exposure).argmin(axis=0)
        return by_slot[own, np.arange(len(sample))], (slots.probabilities * by_slot).sum(axis=0)

    def _means(
        self, sample: Sample, features: Array, intermediate: Array, rows: Array | slice
    ) -> tuple[Array, Array, Array]:
        within = across = without_mediators(features, sample)
        if (levels := self.across.nesting.levels) is not None:
            control = np.full(len(features), levels[1])
            across = without_mediators(
                outcome_features(sample, control, intermediate, rows), sample
            )
        return (
            self.direct.outcome.predict(features),
            self.within.regression.predict(within),
            self.across.regression.predict(across),
        )

    def slots(self, sample: Sample, at_least: int = 0) -> Slots:
        """A continuous exposure's observed value comes first, in slots of no probability."""
        atoms, probabilities = self.direct.exposure.atoms(sample.covariates)
        if sample.schema.exposure.is_discrete:
            return Slots(atoms, probabilities)
        first = np.tile(sample.exposure, (max(1, at_least - len(atoms)), 1))
        return Slots(np.vstack([first, atoms]), np.vstack([np.zeros(first.shape), probabilities]))

    def grid(self, sample: Sample, atoms: Array, *, shared_draws: bool = False) -> Grid:
        """`shared_draws` makes each row's answer independent of the other rows."""
        return Grid(*self._over_atoms(sample, atoms, partial(self._means, sample), shared_draws))

    def _over_atoms(
        self,
        sample: Sample,
        atoms: Array,
        predict: Callable[[Array, Array, Array], tuple[Array, ...]],
        shared_draws: bool = False,
    ) -> Array:
        """b, then each of predict(features, confounders, rows): (tables, slots, atoms, rows)."""
        schema, n_rows = sample.schema, len(sample)
        levels = self._draw_levels(sample, shared_draws)
        n_atoms = joint_levels(schema.intermediate) or len(levels)
        tables: Array = np.empty(0)
        width = sample.covariates.shape[1] + sample.mediators.shape[1] + 10
        step = max(1, _BATCH_CELLS // (len(atoms) * n_atoms * width))
        for start in range(0, n_rows, step):
            batch = slice(start, start + step)
            exposure = atoms[:, batch].ravel()
            rows = np.tile(np.arange(n_rows)[batch], len(atoms))
            parents = intermediate_parents(schema, exposure, sample.covariates[rows])
            values, chances = self.direct.intermediate.atoms(parents, levels[:, rows])
            values, rows = values.reshape(chances.size, -1), np.tile(rows, n_atoms)
            features = outcome_features(sample, np.tile(exposure, n_atoms), values, rows)
            parts = chances, *predict(features, values, rows)
            if start == 0:
                tables = np.empty((len(parts), len(atoms), n_atoms, n_rows))
            for j, part in enumerate(parts):
                tables[j, ..., batch] = part.reshape(n_atoms, len(atoms), -1).swapaxes(0, 1)
        return tables

    def _draw_levels(self, sample: Sample, shared: bool) -> Array:
        """The same at every slot, so that differences between slots are free of their noise."""
        rng, variables = np.random.default_rng(self.seed), sample.schema.intermediate
        if joint_levels(variables):
            return np.empty((0, len(sample), 0))
        if not shared:
            return stratified_levels(rng, N_DRAWS, len(sample), len(variables))
        levels = stratified_levels(rng, _SHARED_DRAWS, 1, len(variables))
        return np.broadcast_to(levels, (_SHARED_DRAWS, len(sample), len(variables)))


def _log_intermediate(law: JointLaw, sample: Sample, *, mediators: bool) -> Array:
    others = exposure_parents(sample, mediators=mediators)
    parents = intermediate_parents(sample.schema, sample.exposure, others)
    return law.log_density(parents, sample.intermediate)
