"""Conditional laws: a density at a value, quantiles to draw by, and atoms to integrate over.

Discrete and continuous variables differ here, and the engines seldom ask which they have.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from pandas.util import hash_array
from scipy.stats import norm

from .._data.sample import Sample
from .._data.variables import Variable
from .._typing import Array, Learner
from ..interventions._base import Domain
from ..learners._counts import TiltedCounts
from ..learners._density import ConditionalDensity
from ..learners._features import Features, Problem, crossed, is_table
from ..learners._fitting import LevelModel, fit_learner
from ..learners._hazard_density import HazardDensity
from ..learners._location_scale import LocationScaleDensity
from ..learners._preset import QUICK, Tuning, resolve
from ..learners._scaling import standardised
from ..learners._splits import deal_folds
from .choice import GivenLevels, Learners, given_levels, handed_over
from .nuisances import Predictors, crossed_with, fit_levels, resolve_learner, with_features
from .pieces import SMALLEST_PROBABILITY

N_DRAWS = 6  # atoms per row, where the joint levels are not enumerated
COUNTS = "counts"  # the kind of `Family` that `TiltedCounts` is
_MOST_ENUMERATED, _MOST_POINTS = 24, 100
_LEVEL_OF_SPREAD = 0.002  # of the test that a count varies as its mean implies
_HAZARD_CELLS = 2_000_000
_PILOT_ROWS, _FEWEST_ROWS = 4000, 20
_SKEWED, _LARGE_HEAP = 0.4, 0.2
UNSEEN_LEVEL = 0.005  # a level this improbable for a row says next to nothing about it
_STANDS_OUT, _FEW_VALUES = 4, 30
_MANY_TIES = 0.05  # share of the rows
_COARSE_LATTICE = 0.02  # step, in standard deviations


@dataclass(frozen=True)
class _DiscreteLaw:
    """The conditional law of a discrete variable or a count, from a model of its chances."""

    variable: Variable
    model: LevelModel | GivenLevels | TiltedCounts

    def atoms(self, parents: Features) -> tuple[Array, Array]:
        """The levels and their probabilities, each of shape (atoms, rows)."""
        chances = np.maximum(self.model.predict_proba(parents).T, SMALLEST_PROBABILITY)
        return np.broadcast_to(_points_of(self.variable)[:, None], chances.shape), chances

    def log_density(self, parents: Array, values: Array) -> Array:
        """The log probability of each row's value, given `parents` (rows, columns)."""
        codes = _codes_of(self.variable, values)
        return np.log(self.atoms(parents)[1][codes, np.arange(len(values))])

    def quantiles(self, parents: Array, levels: Array) -> Array:
        """The values at the quantile `levels`. Both have the shape (draws, rows)."""
        points, chances = self.atoms(parents)
        return points[(np.cumsum(chances, axis=0)[:-1, None] < levels).sum(axis=0), 0]


def _points_of(variable: Variable) -> Array:
    """A discrete variable's levels, or all the steps of a count."""
    if variable.step is None:
        return variable.values
    return variable.snap(
        np.arange(variable.lower, variable.upper + variable.step / 2, variable.step)
    )


def _codes_of(variable: Variable, values: Array) -> Array:
    if variable.step is None:
        return variable.codes(values)
    return np.round((values - variable.lower) / variable.step).astype(int)


@dataclass(frozen=True)
class ContinuousLaw:
    """The conditional law of a continuous variable, from a fitted density.

    Its log density is that of the standardised variable, so that units do not matter.
    """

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
        """Points to integrate over and their probabilities, each of shape (atoms, rows)."""
        points, chances = self.density._atoms(parents)
        return self._restore(points), chances

    def log_density(self, parents: Array, values: Array) -> Array:
        """The log density of each row's value, given `parents` (rows, columns)."""
        return self.log_of(partial(self.density._log_density, parents), values)

    def standardised(self, parents: Array, values: Array) -> Array | None:
        """The residuals (rows,) if the law gives them all one shape, and otherwise None."""
        if not isinstance(self.density, LocationScaleDensity):
            return None
        target = values - self.origin if self.in_units else self.variable.standardise(values)
        return self.density._standardised(parents, target)

    def log_of(self, log_density: Callable[[Array], Array], values: Array) -> Array:
        """A log density on the scale that `density` was fitted on, taken to the standard one."""
        if self.in_units:
            return log_density(values - self.origin) + np.log(self.variable.scale)
        return log_density(self.variable.standardise(values))

    def quantiles(self, parents: Array, levels: Array) -> Array:
        """The values at the quantile `levels`. Both have the shape (draws, rows)."""
        return self._restore(self.density._quantiles(parents, levels))


@dataclass(frozen=True)
class WhereRecorded:
    """The law of a variable with gaps: as fitted where it is recorded, and else its placeholder."""

    law: "Law"
    marker: int  # the column of the parents that shows a gap, counted from their end

    @property
    def variable(self) -> Variable:
        return self.law.variable

    def _lacks(self, parents: Features) -> Array:
        return np.asarray(parents)[:, self.marker] > 0

    def atoms(self, parents: Any) -> tuple[Array, Array]:
        """Points to integrate over and their probabilities, each of shape (atoms, rows)."""
        (points, chances), lacks = self.law.atoms(parents), self._lacks(parents)
        if self.variable.is_discrete:
            return points, np.where(lacks, points == self.variable.placeholder, chances)
        return np.where(lacks, self.variable.placeholder, points), chances

    def log_density(self, parents: Array, values: Array) -> Array:
        """The log density of each row's value, which is 0 at a gap."""
        lacks = self._lacks(parents)
        values = np.where(lacks, self.variable.placeholder, values)
        return np.where(lacks, 0, self.law.log_density(parents, values))

    def quantiles(self, parents: Array, levels: Array) -> Array:
        """The values at the quantile `levels`. Both have the shape (draws, rows)."""
        values = self.law.quantiles(parents, levels)
        return np.where(self._lacks(parents), self.variable.placeholder, values)


Law: TypeAlias = _DiscreteLaw | ContinuousLaw | WhereRecorded


@dataclass(frozen=True)
class JointLaw:
    """The law of several variables, or of none, by the chain rule."""

    laws: tuple[Law, ...]

    @property
    def variables(self) -> list[Variable]:
        return [law.variable for law in self.laws]

    def log_density(self, parents: Array, values: Array) -> Array:
        """The joint log density (rows,) of `values` (rows, variables)."""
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
        values, chances, unit_axes = np.empty((1, 0)), np.ones((1, *extent)), (1,) * len(extent)
        for j, law in enumerate(self.laws):
            assert not isinstance(law, ContinuousLaw)
            earlier, points = values.reshape(len(values), *unit_axes, j), law.variable.values
            conditional = law.atoms(crossed_with(parents, self.variables[:j], earlier))[1]
            chances = (conditional.reshape(-1, *chances.shape) * chances).reshape(-1, *extent)
            values = np.column_stack(
                [np.tile(values, (len(points), 1)), points.repeat(len(values))]
            )
        values = values.reshape(len(values), *unit_axes, width)
        return np.broadcast_to(values, (*chances.shape, width)), chances


@dataclass(frozen=True)
class Family:
    """A family of conditional densities, which `wrap` builds around a learner."""

    kind: str  # "classifier" for hazards, "regressor" for location and scale, or `COUNTS`
    power: float = 1.0

    def wrap(self, learner: Learner) -> ConditionalDensity:
        if self.kind == "classifier":
            return HazardDensity(learner)
        return LocationScaleDensity(learner, power=self.power)


def fit_law(
    variable: Variable,
    values: Array,
    given: Predictors,
    learners: Learners,
    nuisance: str,
    position: int,
    family: Family,
    seed: int,
    *,
    of_mediator: bool = False,
) -> Law:
    """Fit the law of one variable, which has this `position` among those of its nuisance.

    `family` serves a continuous variable, unless the nuisance's own learner says otherwise.
    """
    kind, is_users = law_kind(variable, learners, nuisance, family), True
    if kind == "density":
        density = handed_over(learners.overrides[nuisance], given.decoder, frames=learners.frames)
    else:
        problem = Problem(kind == "classifier", 1, given.layout)
        tuning = learners.tuning(nuisance, position)
        learner = resolve_learner(learners, nuisance, given.decoder, given, problem, tuning)
        if family.kind == COUNTS:
            return _count_law(variable, values, given, learner, seed)
        if variable.is_discrete:
            known = given_levels(learner, variable, given.decoder, given.features)
            codes, n_levels = variable.codes(values), variable.n_levels
            return _DiscreteLaw(
                variable, known or fit_levels(learner, given.features, codes, n_levels, given, seed)
            )
        is_users = not isinstance(learners.get(nuisance, kind), str)
        density = Family(kind, family.power).wrap(learner)
        if kind == "classifier" and not is_users:
            # Hazards repeat each row for up to 20 bins.
            rows = np.random.default_rng(seed).permutation(len(values))
            if len(rows) > (most := max(_HAZARD_CELLS // (given.features.shape[1] + 20), 5000)):
                given, values = given.take(rows[:most]), values[rows[:most]]
    # The user's regressor sees the variable's own units, as it does the outcome's.
    in_units = is_users and kind != "classifier"
    # Nobody chose it for a mediator, though, and it may be one that takes only positive targets.
    borrowed = kind == "regressor" and of_mediator
    origin = variable.lower - variable.scale if borrowed and variable.lower <= 0 else 0.0
    target = values - origin if in_units else variable.standardise(values)
    fitted = fit_learner(density, given.features, target, given.weights, given.clusters, seed)
    best: Learner = getattr(fitted, "best_estimator_", fitted)
    return ContinuousLaw(variable, best, in_units, origin)


def _count_law(
    variable: Variable, values: Array, given: Predictors, regressor: Learner, seed: int
) -> _DiscreteLaw:
    features, weights, target = given.features, given.weights, variable.standardise(values)
    fitted = fit_learner(regressor, features, target, weights, given.clusters, seed)
    points, codes = variable.standardise(_points_of(variable)), _codes_of(variable, values)
    return _DiscreteLaw(variable, TiltedCounts(fitted, points, features, codes, weights))


def suits_counts(variable: Variable, values: Array, given: Predictors, seed: int) -> bool:
    """Whether a variable is a count whose mean decides its spread, as far as a GLM can tell.

    The law of a count is otherwise the slowest of all to fit.
    """
    if variable.step is None and not (variable.is_discrete and variable.ordered):
        return False
    n_points = variable.n_levels or (variable.upper - variable.lower) / (variable.step or 1)
    rows = np.arange(0, len(values), 1 + len(values) // _PILOT_ROWS)
    if not 3 < n_points <= _MOST_POINTS or len(rows) < _FEWEST_ROWS or is_table(given.features):
        return False
    quick, part, values = Learners(QUICK, QUICK, {}), given.take(rows), values[rows]
    law = fit_law(variable, values, part, quick, "", 0, Family(COUNTS), seed)
    points, chances = law.atoms(part.features)
    means = (points * chances).sum(axis=0)
    excess = (values - means) ** 2 / (np.square(points - means) * chances).sum(axis=0)
    # No column may say which rows vary more than their law allows.
    scores = standardised(part.features.T, part.weights) * (excess - excess.mean())
    limit = norm.isf(_LEVEL_OF_SPREAD / (2 * len(scores))) * np.linalg.norm(scores, axis=1)
    return bool((np.abs(scores.sum(axis=1)) <= limit).all())


def law_kind(variable: Variable, learners: Learners, nuisance: str, family: Family) -> str:
    """Which kind of learner fits this variable's law."""
    if family.kind == COUNTS:
        return "regressor"
    if variable.is_discrete:
        return "classifier"
    return family.kind if learners.kind(nuisance) == "preset" else learners.kind(nuisance)


def choose_family(
    predictors: Predictors, standard: Array, seed: int, *, hazards: bool = True
) -> Family:
    """The family of density for a standardised variable that has the best held-out likelihood.

    A variable's two laws, with and without the mediators, take the same family, so that errors of
    shape cancel in their ratio. GLMs stand in for the learners, as only the shape is at stake.
    Without `hazards`, those are kept for a variable that has a large heap.
    """
    parents, weights = predictors.features, predictors.weights
    folds = deal_folds(len(standard), 3, seed, groups=predictors.clusters)
    train, test = (rows[:: 1 + len(rows) // _PILOT_ROWS] for rows in folds[0])
    if len(train) < _FEWEST_ROWS:
        return Family("regressor")
    # A kernel's spike on a large heap has a high density, and yet is no model of it.
    if np.unique(standard, return_counts=True)[1].max() > _LARGE_HEAP * len(standard):
        return Family("classifier")

    def likelihood(family: Family) -> float:
        problem = Problem(family.kind == "classifier", layout=predictors.layout)
        pilot = family.wrap(resolve(QUICK, len(train), problem))
        fitted = fit_learner(pilot, parents[train], standard[train], weights[train], None, seed)
        return fitted.score(parents[test], standard[test], weights[test])

    candidates = [Family("regressor")] + [Family("classifier")] * hazards
    if abs(np.mean(standard**3)) > _SKEWED:
        candidates.append(Family("regressor", power=1 / 3))
    return max(candidates, key=likelihood) if candidates[1:] else candidates[0]


def joint_levels(variables: Sequence[Variable]) -> int | None:
    """The number of joint levels, if they are few enough to enumerate."""
    count = math.prod(variable.n_levels for variable in variables)
    return count if 0 < count <= _MOST_ENUMERATED else None


def stratified_levels(rng: np.random.Generator, n_draws: int, n_rows: int, width: int) -> Array:
    """A Latin hypercube for each row, of shape (draws, rows, width)."""
    shape = (n_draws, n_rows, width)
    strata = rng.permuted(np.broadcast_to(np.arange(n_draws)[:, None, None], shape), axis=0)
    return (strata + rng.random(shape)) / n_draws


def draw_levels(sample: Sample, seed: int, n_draws: int, width: int) -> Array:
    """Stratified quantile levels for each row, of shape (draws, rows, width).

    A row that has a key gets the same levels wherever it stands in the sample.
    """
    if sample.keys is None:
        return stratified_levels(np.random.default_rng(seed), n_draws, len(sample), width)
    salts = np.random.default_rng(seed).integers(
        2**63, size=(2, n_draws, 1, width), dtype=np.uint64
    )
    mixed = sample.keys[:, None] ^ salts
    order, place = hash_array(mixed.ravel()).reshape(mixed.shape)
    return (np.argsort(order, axis=0) + ((place >> np.uint64(12)) + 0.5) / 2**52) / n_draws


def learners_of(model: Any) -> list[Learner]:
    """A fitted nuisance's learner for each variable, or None where there was nothing to learn."""
    if isinstance(model, JointLaw):
        return [learners_of(law)[0] for law in model.laws]
    if isinstance(model, ContinuousLaw):
        return [model.density.estimator_]
    return [getattr(getattr(model, "model", model), "learner", None)]


def tunings_of(model: Any) -> list[Tuning | None]:
    """The weights that the presets chose for a fitted nuisance, one for each of its variables."""
    return [getattr(learner, "tuning_", None) for learner in learners_of(model)]


def off_support(variable: Variable, observed: Array, moved: Array) -> Array:
    """How surely each row is `moved` to where there are no data: (rows,), from 0 to 1.

    That is out of range, into a hole, between a count's steps, or off with a whole heap of rows.
    """
    seen, counts = np.unique(observed, return_counts=True)
    right = np.minimum(np.searchsorted(seen, moved), len(seen) - 1)
    distance = np.minimum(
        np.abs(seen[right] - moved), np.abs(seen[np.maximum(right - 1, 0)] - moved)
    )
    # One empty step of a count is chance, and no hole.
    lost = distance > max(variable.scale / 4, 1.5 * (variable.step or 0))
    if variable.step is None:
        # Rounding gives many values that are each common, and a heap stands out from those.
        around = np.maximum(np.r_[counts[1:], 0], np.r_[0, counts[:-1]])
        apart = seen[(counts > _STANDS_OUT * around) | (len(seen) <= _FEW_VALUES)]
        on_heap = np.isin(observed, np.intersect1d(variable.heaps, apart))
        lost |= on_heap & (distance > variable.tolerance)
    elif variable.step > _COARSE_LATTICE * variable.scale:
        lost |= np.abs(variable.snap(moved) - moved) > 1e-4 * variable.step
    # Any sample's range falls a little short of the law's.
    return np.maximum(lost, 0.25 * ~in_range(variable, moved))


def off_ties(variable: Variable, observed: Array, moved: Array, past: Array) -> Array:
    """Whether each row is `moved` off a value that it shares with an earlier column, as many do.

    A dose that is often kept as it was has a heap there, in a place that differs from row to row.
    `past` has the shape (rows, columns).
    """
    lost = np.zeros(len(observed), bool)
    if variable.step is not None and variable.step > _COARSE_LATTICE * variable.scale:
        return lost
    for column in past.T:
        tied = observed == column
        if tied.mean() > _MANY_TIES + _STANDS_OUT * (observed == column[::-1]).mean():
            lost |= tied & (np.abs(moved - observed) > variable.tolerance)
    return lost


def in_range(domain: Domain, values: Array) -> Array:
    """Whether each value lies within the domain's bounds, up to its tolerance."""
    return (values >= domain.lower - domain.tolerance) & (values <= domain.upper + domain.tolerance)
