"""The density ratio R of a shift or a policy on a continuous exposure, learned directly.

With the user's classifier, R is the odds that an exposure is a moved one and not an observed one.
With a preset it is a Riesz regression: R minimises the mean of R(A, W)^2 - 2 R(d(A, W), W). On a
smooth basis that is one linear solve, whose weights balance every term of the basis. A quotient of
two fitted densities, in contrast, inherits each heap and hole of the exposure, and jumps when delta
falls on its lattice.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._crossfit.choice import Learners
from .._crossfit.laws import Law
from .._crossfit.nuisances import intermediate_parents, layout_for, learner_for
from .._crossfit.pieces import SMALLEST_PROBABILITY
from .._data.sample import Sample, Schema
from .._data.study import Study
from .._typing import Array
from ..interventions._base import Intervention
from ..learners._features import Kind, Problem
from ..learners._fitting import LevelModel
from ..learners._scaling import Scaling, bend

_MOST_ROWS, _MOST_COVARIATES = 50_000, 20
_MARGIN = 0.5  # conditional standard deviations
_LARGE_HEAP = 0.25  # of the rows
_HEAP_WIDTH = 0.25  # standard deviations; a width keeps the curve smooth as rows near the heap
# Ridge penalties, in rows: on lines and large heaps, on curves of the exposure, and on the rest.
_PENALTIES = 0.1, 40.0, 600.0


def moves_of(intervention: Intervention | None, study: Study, learners: Learners) -> Array | None:
    """Each row's exposure after one move and after two, (2, rows); None if no ratio is learned."""
    variable = study.schema.exposure
    if intervention is None or variable.is_discrete:
        return None
    by_formula = intervention._has_ratio_formula and not learners.learn_shifts_directly
    if by_formula or (move := intervention._move(variable, study.covariates)) is None:
        return None
    once = move(study.sample.exposure)
    inside = np.clip(once, variable.lower, variable.upper)  # where the policy is defined
    return np.array([once, once + move(inside) - inside])


def reports_ratio(intervention: Intervention | None, schema: Schema) -> bool:
    """Whether the density ratio is listed among the nuisances."""
    return not (
        schema.exposure.is_discrete or intervention is None or intervention._has_ratio_formula
    )


@dataclass(frozen=True)
class ClassifiedRatio:
    """The density ratio, as a classifier's odds that an exposure was moved and not observed."""

    model: LevelModel

    metric, constant_loss = "log loss", float(np.log(2))

    def predict(self, sample: Sample, moved: Array) -> Array:
        """The ratio (rows,) at each row's observed exposure."""
        features = intermediate_parents(sample.schema, sample.exposure, sample.covariates)
        chance = self.model.predict_proba(features)[:, 1]
        return chance / np.maximum(1 - chance, SMALLEST_PROBABILITY)

    def losses(self, sample: Sample, moves: Array) -> Array:
        """Each row's log loss (rows,), averaged over the row and its moved copy."""
        features, labels, rows = _paired_rows(sample, moves[0])
        chances = self.model.predict_proba(features)[np.arange(len(rows)), labels]
        return np.bincount(rows, -np.log(np.maximum(chances, SMALLEST_PROBABILITY))) / 2


def fit_classified_ratio(
    sample: Sample, learners: Learners, seed: int, moves: Array
) -> ClassifiedRatio:
    """Fit the ratio with the user's classifier. `moves` (2, rows) comes from `moves_of`."""
    features, labels, rows = _paired_rows(sample, moves[0])
    problem = Problem(True, layout=layout_for(features, sample, mediators=False))
    learner = learner_for(learners, "policy_ratio", sample, problem)
    groups = rows if sample.clusters is None else sample.clusters[rows]
    weights = sample.weights[rows]
    return ClassifiedRatio(LevelModel(learner, features, labels, 2, weights, groups, seed))


def _paired_rows(sample: Sample, moved: Array) -> tuple[Array, Array, Array]:
    """Features, labels (1 for moved) and the sample's row, for each row and its moved copy."""
    rows = np.repeat(np.arange(len(sample)), 2)
    exposure = np.column_stack([sample.exposure, moved]).ravel()
    features = intermediate_parents(sample.schema, exposure, sample.covariates[rows])
    return features, np.tile([0, 1], len(sample)), rows


@dataclass(frozen=True)
class RieszRatio:
    """The density ratio, as a Riesz regression on a smooth basis."""

    law: Law  # g, whose mean and spread say how unusual an exposure is for its row
    spread: float  # of the exposure about that mean, in its own standard deviations
    knots: Array
    heaps: Array
    columns: Array  # of the covariates
    scaling: Scaling
    reach: tuple[float, float] = (0, 0)  # of the training rows' residuals
    coef: Array | None = None

    metric, constant_loss = "Riesz loss", -1.0

    def predict(self, sample: Sample, moved: Array) -> Array:
        """The ratio (rows,) at each row's observed exposure, which the policy sends to `moved`."""
        return self._ratio(self._basis(sample, _moments(self.law, sample), sample.exposure, moved))

    def losses(self, sample: Sample, moves: Array) -> Array:
        """Each row's Riesz loss (rows,), for the `moves` (2, rows) of `moves_of`."""
        here, there = self._bases(sample, _moments(self.law, sample), moves)
        return self._ratio(here) ** 2 - 2 * self._ratio(there)

    def out_of_reach(self, sample: Sample, moved: Array) -> Array:
        """Whether a row is sent further from its predicted exposure than any training row lies."""
        mean, spread = _moments(self.law, sample)
        before, after = (
            self.law.variable.standardise(np.array([sample.exposure, moved])) - mean
        ) / spread
        lower, upper = self.reach[0] - _MARGIN, self.reach[1] + _MARGIN
        return (after < np.minimum(lower, before)) | (after > np.maximum(upper, before))

    def _ratio(self, basis: list[Array]) -> Array:
        return np.maximum(1 + self.coef @ np.vstack(basis), 0)

    def _bases(self, sample: Sample, moments: Array, moves: Array) -> list[list[Array]]:
        pairs = (sample.exposure, moves[0]), (moves[0], moves[1])
        return [self._basis(sample, moments, *pair) for pair in pairs]

    def _basis(self, sample: Sample, moments: Array, exposure: Array, moved: Array) -> list[Array]:
        """The basis at `exposure`, which is sent to `moved`, in three blocks of (terms, rows)."""
        variable, (mean, spread) = self.law.variable, moments
        value, step = variable.standardise(exposure), (moved - exposure) / variable.scale
        residual = (value - mean) / self.spread
        standard = np.clip((value - mean) / spread, -4, 4)
        score = standard * np.minimum(self.spread / spread, 3)
        moves = 1.0 * (np.abs(moved - exposure) > variable.tolerance)
        lines = [np.ones(len(value)), value, residual]
        lines += [*np.exp(-np.abs(value - self.heaps[:, None]) / _HEAP_WIDTH)]
        curves = [
            *bend(value - self.knots[:, None]),
            score,
            bend(standard),
            standard * standard / 2,
            moves * score,
            moves * step.clip(-3, 3) * score,
        ]
        covariates = self.scaling.transform(sample.covariates.T[self.columns])
        covariates = np.clip(covariates[self.scaling.primary], -3, 3)
        rest = [moves, mean * score, *covariates, *(covariates * bend(standard))]
        return [np.array(lines), np.array(curves), np.array(rest)]


def fit_riesz_ratio(
    sample: Sample, learners: Learners, seed: int, moves: Array, law: Law, moments: Array | None
) -> tuple[RieszRatio, Array]:
    """Fit the ratio by a Riesz regression. Return it, and the exposure's conditional moments.

    `moves` (2, rows) comes from `moves_of`. The `moments` (2, rows) do not depend on delta, and may
    be passed to the next fit.
    """
    if len(sample) > _MOST_ROWS:
        rows = np.random.default_rng(seed).permutation(len(sample))[:_MOST_ROWS]
        sample, moves = sample.take(rows), moves[:, rows]
    weights, moments = sample.weights, _moments(law, sample) if moments is None else moments
    share, value = weights / weights.sum(), law.variable.standardise(sample.exposure)
    distinct, counts = np.unique(value, return_counts=True)
    heaps = distinct[(counts > _LARGE_HEAP * len(value))]
    spread_out = value[~np.isin(value, heaps)]
    n_knots = int(np.clip(np.log(len(spread_out) + 1) - 3, 2, 7))
    knots = np.quantile(
        spread_out if len(spread_out) else value, (np.arange(n_knots) + 0.5) / n_knots
    )
    columns = np.flatnonzero(np.equal(sample.layout, Kind.MAJOR))
    columns = columns[:_MOST_COVARIATES]
    standard = (value - moments[0]) / moments[1]
    ratio = RieszRatio(
        law,
        float(np.sqrt(share @ np.square(value - moments[0]))) or 1.0,
        knots,
        heaps,
        columns,
        Scaling(sample.covariates.T[columns], share, logarithms=True),
        (standard.min(), standard.max()),
    )
    blocks, moved = ratio._bases(sample, moments, moves)
    here, there = np.vstack(blocks), np.vstack(moved)
    penalty = np.repeat(_PENALTIES, [len(block) for block in blocks])
    system = (here * weights) @ here.T + np.diag(penalty)
    return replace(ratio, coef=np.linalg.solve(system, (there - here) @ weights)), moments


def _moments(law: Law, sample: Sample) -> Array:
    """The standardised exposure's mean and standard deviation given the covariates."""
    points, chances = law.atoms(sample.covariates)
    points = (points - law.variable.centre) / law.variable.scale
    mean = (points * chances).sum(axis=0)
    return np.array([mean, np.sqrt((np.square(points - mean) * chances).sum(axis=0) + 1e-4)])
