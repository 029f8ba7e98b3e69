"""One fold's fitted nuisances, and the tables that they predict for a set of rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._crossfit.gaps import GapModels
from .._crossfit.laws import (
    N_DRAWS,
    JointLaw,
    draw_levels,
    joint_levels,
    learners_of,
    stratified_levels,
)
from .._crossfit.nuisances import (
    crossed_features,
    crossed_parents,
    exposure_parents,
    intermediate_parents,
    observed_features,
)
from .._crossfit.preparation import Preparation
from .._data.sample import Sample
from .._typing import Array, Learner
from ..learners._features import Crossed, TakesCrossed, crossed
from ..learners._preset import Preset
from .nuisances import DirectModels, NestedModel
from .ratios import ClassifiedRatio, RieszRatio
from .tables import Atoms, Grid, Observed, Predictions

_BATCH_CELLS = 2_000_000
_NUMBERS_PER_CELL = 2  # where no matrix of features is written out
_SHARED_DRAWS = 32


@dataclass(frozen=True)
class FoldModel:
    """One fold's fitted nuisances. Its methods take samples to which `preparation` was applied."""

    seed: int
    preparation: Preparation
    direct: DirectModels
    within: NestedModel
    across: NestedModel
    linked: NestedModel | None = None  # where the paper's means are not those that would be seen
    gaps: GapModels | None = None
    policy_ratio: ClassifiedRatio | RieszRatio | None = None

    def predict(self, sample: Sample, n_atoms: int) -> Predictions:
        """The tables for these rows, with the exposure's atoms padded to `n_atoms`."""
        exposure, likelihoods = self.exposure_atoms(sample, n_atoms), None
        if self.direct.mediators is not None:
            chances, by_atom = self._over_atoms(sample, exposure.values, self._likelihood)
            likelihoods = (chances * by_atom).sum(axis=1)
        observed = self._observed(sample, exposure, likelihoods)
        return Predictions(observed, exposure, self.grid(sample, kept_atoms(sample, exposure)))

    def _likelihood(self, sample: Sample, exposure: Array, intermediate: Array) -> tuple[Array]:
        assert self.direct.mediators is not None
        given = crossed_features(sample, exposure, intermediate)
        return (self.direct.mediators.likelihood(given, sample.mediators),)

    def _observed(self, sample: Sample, atoms: Atoms, likelihoods: Array | None) -> Observed:
        """The predictions at each row as it was observed.

        `likelihoods` (atoms, rows) are p(Z | a, W) at the exposure's atoms, where Z has a model.
        """
        models, observed = self.direct, (sample.exposure, sample.intermediate)

        def likelihood(exposure: Array) -> Array:
            assert likelihoods is not None
            atom = np.abs(atoms.values - exposure).argmin(axis=0)
            return likelihoods[atom, np.arange(len(sample))]

        def log_given_mediators(exposure: Array, log_exposure: Array | None = None) -> Array:
            if (law := models.exposure_given_mediators) is not None:
                return law.log_density(exposure_parents(sample, mediators=True), exposure)
            if log_exposure is None:
                log_exposure = models.exposure.log_density(sample.covariates, exposure)
            overall = (atoms.probabilities * likelihoods).sum(axis=0)
            return log_exposure + np.log(likelihood(exposure) / overall)

        log_exposure = models.exposure.log_density(sample.covariates, sample.exposure)
        log_intermediate = _log_intermediate(models.intermediate, sample, mediators=False)
        if models.mediators is None:
            assert models.intermediate_given_mediators is not None
            log_d = _log_intermediate(models.intermediate_given_mediators, sample, mediators=True)
        else:
            (given_all,) = self._likelihood(sample, *observed)
            log_d = log_intermediate + np.log(given_all / likelihood(sample.exposure))
        ones, levels = np.ones(len(sample)), self.across.nesting.levels
        return Observed(
            *self._means(sample, *observed),
            log_exposure,
            log_given_mediators(sample.exposure, log_exposure),
            log_intermediate,
            log_d,
            models.seen_probability(sample),
            None if levels is None else log_given_mediators(levels[1] * ones),
            models.follow_up(sample),
        )

    def learners(self, nuisance: str) -> list[Learner]:
        """The fitted learners behind a nuisance: one, or one for each of its variables."""
        name = nuisance.removeprefix("pseudo_outcome_")
        model = getattr(
            next(owner for owner in (self.direct, self.gaps, self) if hasattr(owner, name)), name
        )
        if name.endswith("_given_mediators"):
            model = model or self.direct.mediators
        return [] if model is None else learners_of(model)

    def _means(
        self, sample: Sample, exposure: Array, intermediate: Array, follows: bool | None = None
    ) -> tuple[Array, Array, Array]:
        """The tables m, v and s at `exposure` (..., rows) and `intermediate` (..., rows, L)."""
        given = across = crossed_features(sample, exposure, intermediate)
        if (levels := self.across.nesting.levels) is not None:
            control = np.broadcast_to(levels[1], exposure.shape)
            across = crossed_features(sample, control, intermediate)
        outcome, anchor = self.direct.outcome, self.within.anchor
        anchored = 0.0 if anchor is None else outcome.predict(crossed(given, anchor))

        def nested(model: NestedModel, features: Crossed, skipped: bool) -> Array:
            if skipped:
                return np.broadcast_to(np.nan, given.extent)
            return model.predict(features, anchored).reshape(given.extent)

        return (
            outcome.predict(crossed(given, sample.mediators)).reshape(given.extent),
            nested(self.within, given, follows is False),
            nested(self.across, across, follows is True),
        )

    def exposure_atoms(self, sample: Sample, at_least: int = 0) -> Atoms:
        """The exposure's natural law in these rows.

        A continuous exposure's observed value comes first, in an atom of no probability. That atom
        is repeated until there are `at_least` so many atoms in all.
        """
        atoms, probabilities = self.direct.exposure.atoms(sample.covariates)
        (learner,) = learners_of(self.direct.exposure)
        uncertainty = np.zeros(len(sample))
        if isinstance(learner, Preset):
            uncertainty = learner.uncertainty(sample.covariates)
        if sample.schema.exposure.is_discrete:
            return Atoms(atoms, probabilities, uncertainty)
        first = np.tile(sample.exposure, (max(1, at_least - len(atoms)), 1))
        probabilities = np.vstack([np.zeros(first.shape), probabilities])
        return Atoms(np.vstack([first, atoms]), probabilities, uncertainty)

    def grid(
        self,
        sample: Sample,
        atoms: Array,
        *,
        follows: bool | None = None,
        shared_draws: bool = False,
    ) -> Grid:
        """The predictions at the exposure's `atoms` (atoms, rows), crossed with the confounders'.

        For one mean, `follows` says whether it needs v or s; the other may then be NaN.
        `shared_draws` makes each row's answer independent of the other rows.
        """
        means = partial(self._means, follows=follows)
        return Grid(*self._over_atoms(sample, atoms, means, shared_draws))

    def _over_atoms(
        self,
        sample: Sample,
        atoms: Array,
        predict: Callable[[Sample, Array, Array], tuple[Array, ...]],
        shared_draws: bool = False,
    ) -> Array:
        """The confounders' probabilities, and each table of `predict(rows, exposure, confounders)`.

        The shape is (tables, exposure atoms, confounder atoms, rows).
        """
        schema, n_rows = sample.schema, len(sample)
        levels = self._draw_levels(sample, shared_draws)
        n_atoms = joint_levels(schema.intermediate) or len(levels)
        tables: Array = np.empty(0)
        width = sample.covariates.shape[1] + sample.mediators.shape[1] + 10
        if joint_levels(schema.intermediate) and self._predicts_by_algebra():
            width = _NUMBERS_PER_CELL
        step = max(1, _BATCH_CELLS // (len(atoms) * n_atoms * width))
        for start in range(0, n_rows, step):
            batch = slice(start, start + step)
            part, exposure = sample.take(batch), atoms[:, batch]
            values, chances = self.direct.intermediate.atoms(
                crossed_parents(part, exposure), levels[:, None, batch]
            )
            parts = chances, *predict(part, exposure, values)
            if start == 0:
                tables = np.empty((len(parts), len(atoms), n_atoms, n_rows))
            for table, predicted in zip(tables, parts, strict=True):
                table[..., batch] = predicted.swapaxes(0, 1)
        return tables

    def _predicts_by_algebra(self) -> bool:
        """Whether every learner predicts on the grid without writing out a matrix of features."""
        models = (
            self.direct.outcome,
            self.direct.intermediate,
            self.direct.mediators,
            self.within,
            self.across,
        )
        learners = [
            learner for model in models for learner in learners_of(model) if learner is not None
        ]
        return all(
            isinstance(learner, TakesCrossed) and not learner.writes_out for learner in learners
        )

    def _draw_levels(self, sample: Sample, shared: bool) -> Array:
        """The quantile levels (draws, rows, variables) at which the confounders are drawn.

        They are the same at every exposure, so that differences between exposures are free of
        noise.
        """
        rng, variables = np.random.default_rng(self.seed), sample.schema.intermediate
        if joint_levels(variables):
            return np.empty((0, len(sample), 0))
        if not shared:
            return draw_levels(sample, self.seed, N_DRAWS, len(variables))
        levels = stratified_levels(rng, _SHARED_DRAWS, 1, len(variables))
        return np.broadcast_to(levels, (_SHARED_DRAWS, len(sample), len(variables)))


class LinkedModel(FoldModel):
    """A fold's nuisances with the confounders counted among the mediators: the world as it is."""

    def grid(
        self,
        sample: Sample,
        atoms: Array,
        *,
        follows: bool | None = None,
        shared_draws: bool = False,
    ) -> Grid:
        """The grid for means whose mediators follow, which need m at the observed row alone."""
        assert self.linked is not None
        outcome, anchor, constants = self.direct.outcome, self.linked.anchor, self.linked.constants
        given = crossed_features(sample, atoms, np.broadcast_to(constants, (1, 1, len(constants))))
        anchored = 0.0 if anchor is None else outcome.predict(crossed(given, anchor))
        means = self.linked.predict(given, anchored).reshape(len(atoms), 1, len(sample))
        observed = np.broadcast_to(outcome.predict(observed_features(sample)), means.shape)
        return Grid(np.ones(means.shape), observed, means, means)


def kept_atoms(sample: Sample, exposure: Atoms) -> Array:
    """The exposure's atoms (atoms, rows) at which `Predictions` keeps a grid."""
    return exposure.values if sample.schema.exposure.is_discrete else exposure.values[:1]


def _log_intermediate(law: JointLaw, sample: Sample, *, mediators: bool) -> Array:
    others = exposure_parents(sample, mediators=mediators)
    parents = intermediate_parents(sample.schema, sample.exposure, others)
    return law.log_density(parents, sample.intermediate)
