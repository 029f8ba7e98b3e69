"""Conditional laws: a density at a value, quantiles to draw by, and atoms to integrate over.

Discrete and continuous variables differ here, and the layers above do not ask which they have.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from pandas.util import hash_array

from ..._study.sample import Sample
from ..._study.variables import Variable
from ..._tables import SMALLEST_PROBABILITY
from ..._typing import Array, Learner
from ...learners._density import ConditionalDensity
from ...learners._features import Crossed, Features, Problem, crossed, once
from ...learners._fitting import LevelModel, fit_learner
from ..choice import Learners
from .families import Family
from .handover import GivenLevels, decoder_for, given_levels, handed_over, reads_mediators
from .learners import fit_levels, for_fold, layout_for

N_DRAWS = 6  # atoms per row, where the joint levels are not enumerated
_MOST_ENUMERATED = 24
_HAZARD_CELLS = 2_000_000


@dataclass(frozen=True)
class DiscreteLaw:
    variable: Variable
    model: LevelModel | GivenLevels

    def atoms(self, parents: Features) -> tuple[Array, Array]:
        """Points and probabilities, each (atoms, rows)."""
        chances = np.maximum(self.model.predict_proba(parents).T, SMALLEST_PROBABILITY)
        return np.broadcast_to(self.variable.values[:, None], chances.shape), chances

    def log_density(self, parents: Array, values: Array) -> Array:
        return np.log(self.atoms(parents)[1][self.variable.codes(values), np.arange(len(values))])

    def quantiles(self, parents: Array, levels: Array) -> Array:
        points, chances = self.atoms(parents)
        return points[(np.cumsum(chances, axis=0)[:-1, None] < levels).sum(axis=0), 0]


@dataclass(frozen=True)
class ContinuousLaw:
    """Its log density is that of the standardised variable, so that units do not matter."""

    variable: Variable
    density: ConditionalDensity
    in_units: bool  # whether `density` was fitted to the variable as it was given
    origin: float = 0.0  # from which it was then measured

    def _restore(self, values: Array) -> Array:
        variable = self.variable
        return variable.snap(
            self.origin + values if self.in_units else variable.centre + variable.scale * values
        )

    def atoms(self, parents: Array) -> tuple[Array, Array]:
        points, chances = self.density._atoms(parents)
        return self._restore(points), chances

    def log_density(self, parents: Array, values: Array) -> Array:
        return self.log_of(partial(self.density._log_density, parents), values)

    def log_of(self, log_density: Callable[[Array], Array], values: Array) -> Array:
        """A log density on the scale that `density` was fitted on, taken to the standard one."""
        if self.in_units:
            return log_density(values - self.origin) + np.log(self.variable.scale)
        return log_density(self.variable.standardise(values))

    def quantiles(self, parents: Array, levels: Array) -> Array:
        return self._restore(self.density._quantiles(parents, levels))


Law: TypeAlias = DiscreteLaw | ContinuousLaw


def joint_levels(variables: Sequence[Variable]) -> int | None:
    """The number of joint levels, if they are few enough to enumerate."""
    count = math.prod(variable.n_levels for variable in variables)
    return count if 0 < count <= _MOST_ENUMERATED else None


def with_features(parents: Array, variables: Sequence[Variable], values: Array) -> Array:
    features = [variable.features(values[:, j]) for j, variable in enumerate(variables)]
    return np.hstack([*features, parents]) if features else parents


def crossed_with(parents: Features, variables: Sequence[Variable], values: Array) -> Crossed:
    """As `with_features`, for `values` (..., variables) that broadcast against the parents."""
    features = [variable.features(once(values[..., j])) for j, variable in enumerate(variables)]
    whole = crossed(*features, parents)
    return Crossed(whole.blocks, np.broadcast_shapes(whole.extent, values.shape[:-1]))


@dataclass(frozen=True)
class JointLaw:
    """The law of several variables, or of none, by the chain rule."""

    laws: tuple[Law, ...]

    @property
    def variables(self) -> list[Variable]:
        return [law.variable for law in self.laws]

    def log_density(self, parents: Array, values: Array) -> Array:
        total = np.zeros(len(parents))
        for j, law in enumerate(self.laws):
            given = with_features(parents, self.variables[:j], values)
            total += law.log_density(given, values[:, j])
        return total

    def draw(self, parents: Array, levels: Array) -> Array:
        """Values at the quantile `levels`; both are (draws, rows, variables)."""
        values = np.empty(levels.shape)
        for j, law in enumerate(self.laws):
            if j == 0:
                values[..., 0] = law.quantiles(parents, levels[..., 0])
                continue
            flat = values.reshape(-1, len(self.laws))
            given = with_features(np.tile(parents, (len(levels), 1)), self.variables[:j], flat)
            flat[:, j] = law.quantiles(given, levels[..., j].reshape(1, -1))[0]
        return values

    def atoms(self, parents: Features, levels: Array) -> tuple[Array, Array]:
        """Values (atoms, ..., variables) and probabilities (atoms, ...), for the parents' cells."""
        extent, width = crossed(parents).extent, len(self.laws)
        if joint_levels(self.variables) is None:
            levels = np.broadcast_to(levels, (len(levels), *extent, width))
            values = self.draw(np.asarray(parents), levels.reshape(len(levels), -1, width))
            return values.reshape(levels.shape), np.full(levels.shape[:-1], 1 / len(levels))
        values, chances, apart = np.empty((1, 0)), np.ones((1, *extent)), (1,) * len(extent)
        for j, law in enumerate(self.laws):
            assert isinstance(law, DiscreteLaw)
            earlier, points = values.reshape(len(values), *apart, j), law.variable.values
            each = law.atoms(crossed_with(parents, self.variables[:j], earlier))[1]
            chances = (each.reshape(-1, *chances.shape) * chances).reshape(-1, *extent)
            values = np.column_stack(
                [np.tile(values, (len(points), 1)), points.repeat(len(values))]
            )
        values = values.reshape(len(values), *apart, width)
        return np.broadcast_to(values, (*chances.shape, width)), chances


def stratified_levels(rng: np.random.Generator, n_draws: int, n_rows: int, width: int) -> Array:
    """A Latin hypercube for each row, of shape (draws, rows, width)."""
    shape = (n_draws, n_rows, width)
    strata = rng.permuted(np.broadcast_to(np.arange(n_draws)[:, None, None], shape), axis=0)
    return (strata + rng.random(shape)) / n_draws


def draw_levels(sample: Sample, seed: int, n_draws: int, width: int) -> Array:
    """As `stratified_levels`. A row that has a key gets the same wherever it stands."""
    if sample.keys is None:
        return stratified_levels(np.random.default_rng(seed), n_draws, len(sample), width)
    salts = np.random.default_rng(seed).integers(
        2**63, size=(2, n_draws, 1, width), dtype=np.uint64
    )
    mixed = sample.keys[:, None] ^ salts
    order, place = hash_array(mixed.ravel()).reshape(mixed.shape)
    return (np.argsort(order, axis=0) + ((place >> np.uint64(12)) + 0.5) / 2**52) / n_draws


def fit_law(
    variable: Variable,
    parents: Array,
    values: Array,
    sample: Sample,
    learners: Learners,
    nuisance: str,
    position: int,
    family: Family,
    seed: int,
) -> Law:
    """`family` serves a continuous variable, unless the nuisance's own learner says otherwise."""
    kind = law_kind(variable, learners, nuisance, family)
    layout = layout_for(parents, sample, mediators=reads_mediators(nuisance))
    decoder, own = decoder_for(nuisance, sample.schema, position), True
    if kind == "density":
        density = handed_over(learners.overrides[nuisance], decoder, frames=learners.frames)
    else:
        learner = for_fold(
            learners, nuisance, sample, Problem(kind == "classifier", 1, layout), position
        )
        if variable.is_discrete:
            given = given_levels(learner, variable, decoder, parents)
            codes, n_levels = variable.codes(values), variable.n_levels
            return DiscreteLaw(
                variable, given or fit_levels(learner, parents, codes, n_levels, sample, seed)
            )
        own = not isinstance(learners.get(nuisance, kind), str)
        density = Family(kind, family.power).wrap(learner)
        if kind == "classifier" and not own:
            # Hazards repeat each row for up to 20 bins.
            rows = np.random.default_rng(seed).permutation(len(values))
            if len(rows) > (most := max(_HAZARD_CELLS // (parents.shape[1] + 20), 5000)):
                rows = rows[:most]
                parents, values, sample = parents[rows], values[rows], sample.take(rows)
    # The user's regressor sees the variable's own units, as it does the outcome's.
    in_units = own and kind != "classifier"
    # Nobody chose it for a mediator, though, and it may be one that takes only positive targets.
    borrowed = kind == "regressor" and (nuisance == "imputation" or sample.schema.is_recast)
    origin = variable.lower - variable.scale if borrowed and variable.lower <= 0 else 0.0
    target = values - origin if in_units else variable.standardise(values)
    fitted = fit_learner(density, parents, target, sample.weights, sample.clusters, seed)
    best: Learner = getattr(fitted, "best_estimator_", fitted)
    return ContinuousLaw(variable, best, in_units, origin)


def law_kind(variable: Variable, learners: Learners, nuisance: str, family: Family) -> str:
    """Which kind of learner fits this variable's law."""
    if variable.is_discrete:
        return "classifier"
    return family.kind if learners.kind(nuisance) == "preset" else learners.kind(nuisance)
