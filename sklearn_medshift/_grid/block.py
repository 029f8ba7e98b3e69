"""One fold's nuisances for the effect through a block of the mediators.

That analysis has all the other columns as its intermediate confounders, too many to give a law. But
the means are symmetric in the two blocks, so the block's own law does the integrating, and a
regression the rest. The models of the outcome and the exposure are those of the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._crossfit.laws import N_DRAWS, JointLaw, joint_levels, stratified_levels
from .._crossfit.nuisances import (
    exposure_parents,
    intermediate_parents,
    observed_features,
    outcome_features,
    without_mediators,
)
from .._data.encoding import split_features
from .._data.sample import Sample, Schema, blocks_at_one_time
from .._data.variables import as_encoded, as_encoder, as_variable
from .._typing import Array
from ..learners._features import Features
from .fold import FoldModel, kept_atoms
from .nuisances import DirectModels, NestedModel, OutcomeModel, at_anchor
from .tables import Atoms, Grid, Observed, Predictions

_BlockAtoms = tuple[Array, Array]  # the block's values (atoms, rows, variables) and probabilities


@dataclass(frozen=True)
class Recast:
    """A swap of roles, which puts some mediators in the place of the intermediate confounders.

    Those mediators then get a fitted law. The confounders and the other mediators take the
    mediators' place, and need none.
    """

    original: Schema
    schema: Schema
    block: tuple[int, ...]  # positions among the mediators

    def apply(self, sample: Sample) -> Sample:
        """The sample, with its columns in their swapped roles."""
        encoders = self.original.mediators
        encoded = split_features(encoders, sample.mediators)
        chosen = [encoders[j].to_values(encoded[j]) for j in self.block]
        rest = [*map(as_encoded, self.original.intermediate, sample.intermediate.T)]
        rest += [columns for j, columns in enumerate(encoded) if j not in self.block]
        intermediate = np.reshape(chosen, (len(chosen), len(sample))).T
        return replace(
            sample, schema=self.schema, values=(sample.values[0], intermediate, np.hstack(rest))
        )

    def original_features(self, features: Array) -> Array:
        """The outcome's features in the order of the fit, from those of a recast sample."""
        variables, encoders = self.schema.intermediate, self.schema.mediators
        start, stop = sum(v.width for v in variables), -sum(e.width for e in encoders)
        pairs = zip(variables, split_features(variables, features), strict=True)
        chosen = dict(zip(self.block, pairs, strict=True))
        rest = iter(zip(encoders, split_features(encoders, features[:, stop:]), strict=True))
        parts = []
        for variable in self.original.intermediate:
            encoder, block = next(rest)
            values = encoder.to_values(block)
            parts.append(
                variable.features(variable.values[values.astype(int)] if encoder.labels else values)
            )
        parts.append(features[:, start:stop])
        for j, encoder in enumerate(self.original.mediators):
            parts.append(
                encoder.from_values(chosen[j][0].from_features(chosen[j][1]))
                if j in chosen
                else next(rest)[1]
            )
        return np.hstack(parts)


def recast(sample: Sample, block: tuple[int, ...]) -> Recast:
    """The swap of roles for the mediators at the positions in `block`."""
    schema = sample.schema
    encoded = split_features(schema.mediators, sample.mediators)
    variables = tuple(as_variable(schema.mediators[j], encoded[j]) for j in block)
    rest = [*map(as_encoder, schema.intermediate)]
    rest += [encoder for j, encoder in enumerate(schema.mediators) if j not in block]
    blocks = blocks_at_one_time(schema.exposures, variables, tuple(rest))
    return Recast(schema, replace(schema, blocks=blocks, is_recast=True), block)


@dataclass(frozen=True)
class RecastOutcome:
    """The fit's outcome model, for a recast sample's features."""

    model: OutcomeModel
    recast: Recast

    def predict(self, features: Features) -> Array:
        return self.model.predict(self.recast.original_features(np.asarray(features)))


@dataclass(frozen=True, kw_only=True)
class BlockModel(FoldModel):
    """One fold's nuisances for a block of the mediators, beside the fit's own, which it inherits.

    Its tables have the confounders integrated out.
    """

    recast: Recast
    swapped: DirectModels  # the block's laws, in the place of b and d
    regression: NestedModel  # m averaged over the other columns

    def predict(self, sample: Sample, n_atoms: int) -> Predictions:
        exposure, rows = self.exposure_atoms(sample, n_atoms), _RecastRows(self, sample)
        log_block, log_given_all = rows.log_density(sample.exposure), rows.log_density_given_all()
        log_exposure = self.direct.exposure.log_density(sample.covariates, sample.exposure)
        levels, log_control = self.across.nesting.levels, None
        held = rows.held_law(exposure)
        if levels is None:
            densities = np.exp([rows.log_density(values) - log_block for values in exposure.values])
            log_held = log_block + np.log((exposure.probabilities * densities).sum(axis=0) + 1e-300)
        else:
            # Only the ratio of e at the two levels is used, so its normaliser may be anything.
            control, log_held = np.full(len(sample), levels[1]), log_block
            log_control = self.direct.exposure.log_density(sample.covariates, control)
            log_control += rows.log_density(control) - log_block
        observed = Observed(
            self.direct.outcome.predict(observed_features(sample)),
            rows.mean_outcome(rows.law(sample.exposure)),
            rows.mean_outcome(held),
            log_exposure,
            log_exposure + log_block - log_held,
            log_block,
            log_given_all,
            self.direct.seen_probability(sample),
            log_control,
            self.direct.follow_up(sample),
        )
        return Predictions(observed, exposure, rows.grid(kept_atoms(sample, exposure), held))

    def grid(
        self,
        sample: Sample,
        atoms: Array,
        *,
        follows: bool | None = None,
        shared_draws: bool = False,
    ) -> Grid:
        rows = _RecastRows(self, sample)
        return rows.grid(atoms, rows.held_law(self.exposure_atoms(sample)))


class _RecastRows:
    """Some rows, recast, with one set of draws that serves every exposure."""

    def __init__(self, model: BlockModel, sample: Sample) -> None:
        self.sample, self.models = model.recast.apply(sample), model.swapped
        self.regression, self.levels = model.regression, model.across.nesting.levels
        variables = self.sample.schema.intermediate
        self.enumerated = joint_levels(variables) is not None
        rng = np.random.default_rng(model.seed)
        self.draws = stratified_levels(rng, N_DRAWS, len(sample), 1 + len(variables))

    def _parents(self, exposure: Array, others: Array | None = None) -> Array:
        others = self.sample.covariates if others is None else others
        return intermediate_parents(self.sample.schema, exposure, others)

    def log_density(self, exposure: Array) -> Array:
        """The log density of each row's block, given this exposure and the covariates."""
        return self.models.intermediate.log_density(
            self._parents(exposure), self.sample.intermediate
        )

    def log_density_given_all(self) -> Array:
        """The log density of each row's block, given all its other columns but the outcome."""
        law, sample = self.models.intermediate_given_mediators, self.sample
        assert isinstance(law, JointLaw)
        parents = self._parents(sample.exposure, exposure_parents(sample, mediators=True))
        return law.log_density(parents, sample.intermediate)

    def law(self, exposure: Array) -> _BlockAtoms:
        """The atoms of the block's law, given this exposure and the covariates."""
        return self.models.intermediate.atoms(self._parents(exposure), self.draws[..., 1:])

    def held_law(self, exposure: Atoms) -> _BlockAtoms:
        """The block's law when it does not follow the exposure: under control, or under g."""
        if self.levels is not None:
            return self.law(np.full(len(self.sample), self.levels[1]))
        if self.enumerated:
            laws = [self.law(values) for values in exposure.values]
            return laws[0][0], np.einsum("an,akn->kn", exposure.probabilities, [p for _, p in laws])
        below = np.cumsum(exposure.probabilities, axis=0)[:-1, None] < self.draws[..., 0]
        drawn = np.take_along_axis(exposure.values, below.sum(axis=0), axis=0)
        parents = self._parents(drawn.ravel(), np.tile(self.sample.covariates, (N_DRAWS, 1)))
        values = self.models.intermediate.draw(
            parents, self.draws[..., 1:].reshape(1, len(parents), -1)
        )
        return values.reshape(N_DRAWS, len(self.sample), -1), np.full(drawn.shape, 1 / N_DRAWS)

    def _features(self, exposure: Array, values: Array) -> Array:
        rows = np.tile(np.arange(len(exposure)), len(values))
        return outcome_features(self.sample, exposure[rows], values.reshape(len(rows), -1), rows)

    def mean_outcome(self, law: _BlockAtoms) -> Array:
        """The outcome model averaged over a law of the block, with other columns as observed."""
        means = self.models.outcome.predict(self._features(self.sample.exposure, law[0]))
        return (means.reshape(law[1].shape) * law[1]).sum(axis=0)

    def grid(self, atoms: Array, held: _BlockAtoms) -> Grid:
        tables = np.ones((4, len(atoms), 1, len(self.sample)))
        for j, exposure in enumerate(atoms):
            values, chances = self.law(exposure)
            values = np.concatenate([self.sample.intermediate[None], values, held[0]])
            features = self._features(exposure, values)
            given = without_mediators(features, self.sample)
            anchored = at_anchor(self.models, features, self.regression.anchor)
            means = self.regression.predict(given, anchored).reshape(len(values), -1)
            observed, following, held_back = np.split(means, [1, 1 + len(chances)])
            tables[1:, j, 0] = (
                observed[0],
                (following * chances).sum(axis=0),
                (held_back * held[1]).sum(axis=0),
            )
        return Grid(*tables)
