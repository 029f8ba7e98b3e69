"""One fold's fitted nuisances, and the tables that they predict for a set of rows."""

from dataclasses import dataclass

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
from .laws import N_DRAWS, joint_levels, stratified_levels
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

    train: Array
    seed: int
    imputation: Array
    direct: DirectModels
    within: NestedModel
    across: NestedModel
    policy_ratio: Chance | None = None

    def observed(self, sample: Sample) -> Observed:
        models, exposure, intermediate = self.direct, sample.exposure, sample.intermediate
        without, with_ = (exposure_parents(sample, mediators=given) for given in (False, True))
        features = observed_features(sample)
        return Observed(
            *self._means(sample, features, intermediate, slice(None)),
            models.exposure.log_density(without, exposure),
            self.log_exposure_given_mediators(sample, exposure),
            models.intermediate.log_density(
                intermediate_parents(sample.schema, exposure, without), intermediate
            ),
            models.intermediate_given_mediators.log_density(
                intermediate_parents(sample.schema, exposure, with_), intermediate
            ),
            models.missingness.predict(features),
        )

    def log_exposure_given_mediators(self, sample: Sample, exposure: Array) -> Array:
        parents = exposure_parents(sample, mediators=True)
        return self.direct.exposure_given_mediators.log_density(parents, exposure)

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
        schema, n_rows = sample.schema, len(sample)
        levels = self._draw_levels(sample, shared_draws)
        n_atoms = joint_levels(schema.intermediate) or len(levels)
        tables = np.empty((4, len(atoms), n_atoms, n_rows))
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
            parts = chances, *self._means(sample, features, values, rows)
            for table, part in zip(tables, parts, strict=True):
                table[..., batch] = part.reshape(n_atoms, len(atoms), -1).swapaxes(0, 1)
        return Grid(*tables)

    def _draw_levels(self, sample: Sample, shared: bool) -> Array:
        """The same at every slot, so that differences between slots are free of their noise."""
        rng, variables = np.random.default_rng(self.seed), sample.schema.intermediate
        if joint_levels(variables):
            return np.empty((0, len(sample), 0))
        if not shared:
            return stratified_levels(rng, N_DRAWS, len(sample), len(variables))
        levels = stratified_levels(rng, _SHARED_DRAWS, 1, len(variables))
        return np.broadcast_to(levels, (_SHARED_DRAWS, len(sample), len(variables)))
