"""The models of gaps: the chance, pi, that a row is complete, and the law of what it may lack.

Both are given what every row has. Where people drop out, pi is the chance of staying, given what
came before the outcome, times that of being complete among those who stay.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from .._data.gaps import always_seen, stayed
from .._data.sample import Sample
from .._typing import Array
from ..learners._features import Kind, Problem
from ..learners._fitting import LevelModel
from ..learners._preset import is_flexible
from ..learners._scaling import Scaling
from ..learners._screening import screen
from ..learners._splits import deal_folds
from .choice import Learners
from .laws import N_DRAWS, Family, JointLaw, choose_family, draw_levels, fit_law, tunings_of
from .means import EFFICIENT_METHODS, Completion, Mean, Terms, one_step
from .nuisances import (
    exposure_parents,
    fit_levels,
    layout_for,
    learner_for,
    predictors_of,
    probability_floor,
    with_features,
)
from .preparation import Preparation, mean_imputation

_INNER_FOLDS = 4
_MOST_RAKED, _PENALTY = 30, 20.0  # columns; rows
_MANY_ROWS, _FEW_DRAWS = 30_000, 2
_SCREENED_ROWS, _MOST_SCREENING = 20_000, 5  # rows; columns with gaps


@dataclass(frozen=True)
class _Completeness:
    """The chance that a row is complete, from a classifier whose odds are then raked.

    Raking makes the weighted complete rows match all rows in the main features. The other nuisances
    are fitted with these weights, and would inherit a poor model of them.
    """

    model: LevelModel
    floor: float
    columns: Array
    scaling: Scaling
    with_outcome: bool
    coef: Array | None = None

    def predict(self, sample: Sample) -> Array:
        features = exposure_parents(
            always_seen(sample, with_outcome=self.with_outcome), mediators=True
        )
        return self._raked(self.model.predict_proba(features)[:, 1], features)

    def _terms(self, features: Array) -> Array:
        lines = self.scaling.transform(features.T[self.columns]).clip(-4, 4)
        return np.vstack([np.ones(len(features)), lines])

    def _odds(self, chances: Array) -> Array:
        return 1 / np.maximum(chances, self.floor) - 1

    def _raked(self, chances: Array, features: Array) -> Array:
        odds = self._odds(chances) * np.exp(self.coef @ self._terms(features))
        return np.maximum(1 / (1 + odds), self.floor)


@dataclass(frozen=True)
class GapModels:
    """One fold's models of the gaps. Its methods take prepared samples that still have gaps."""

    completeness: _Completeness
    imputation: JointLaw
    n_draws: int
    among_stayers: "GapModels | None" = None  # a second stage, for the rows that have an outcome
    families: tuple[Family, ...] = ()  # of the imputation's laws, for a pilot to hand on

    def _seen(self, sample: Sample) -> Sample:
        return always_seen(sample, with_outcome=self.completeness.with_outcome)

    def atoms(self, sample: Sample, seed: int) -> Array:
        """The values that may fill each row's gaps, of shape (atoms, gaps + 1, rows).

        The last entry on the second axis is the atom's probability.
        """
        features = exposure_parents(self._seen(sample), mediators=True)
        levels = draw_levels(sample, seed + 1, self.n_draws, len(self.imputation.laws))
        values, chances = self.imputation.atoms(features, levels)
        return np.concatenate([values.swapaxes(1, 2), chances[:, None]], axis=1)

    def log_density(self, sample: Sample) -> Array:
        """The imputation's log density (rows,) at the values that complete rows have."""
        seen = self._seen(sample)
        return self.imputation.log_density(
            exposure_parents(seen, mediators=True), seen.intermediate
        )


def fit_completeness(
    sample: Sample, learners: Learners, seed: int, cross_fitted: bool, first_stage: bool
) -> tuple[_Completeness, Array]:
    """Fit the chance of being complete. Return the model, and its chances (complete rows,).

    Where people drop out, the `first_stage` is the chance of staying.
    """
    with_outcome = not (first_stage and sample.schema.drops_out)
    seen = always_seen(sample, with_outcome=with_outcome)
    complete = stayed(sample) if first_stage else sample.complete
    features = exposure_parents(seen, mediators=True)
    layout = layout_for(features, seen, mediators=True)
    learner = learner_for(learners, "completeness", seen, Problem(True, layout=layout))

    def fit(rows: Array) -> LevelModel:
        return fit_levels(learner, features[rows], 1 * complete[rows], 2, seen.take(rows), seed)

    model = fit(np.arange(len(sample)))
    if cross_fitted and not learners.is_preset("missingness"):
        # A forest gives its own complete rows chances near one, which would undo the weighting.
        chances = np.full(len(sample), complete.mean())
        folds = deal_folds(len(sample), _INNER_FOLDS, seed, [1 * complete], sample.clusters)
        for train, test in folds if len(folds) > 1 else ():
            chances[test] = fit(train).predict_proba(features[test])[:, 1]
    else:
        chances = model.predict_proba(features)[:, 1]

    # No row can stand for more than all of the incomplete ones.
    floor = max(probability_floor(len(sample)) * complete.mean(), 1 / (1 + np.sum(~complete)))
    columns = np.flatnonzero(np.less_equal(layout, Kind.MAJOR))[:_MOST_RAKED]
    scaling = Scaling(features.T[columns], sample.share, logarithms=False)
    fitted = _Completeness(
        model, float(min(floor, complete.mean())), columns, scaling, with_outcome
    )
    terms, weights = fitted._terms(features), sample.weights
    excess = (weights * fitted._odds(chances))[complete]
    fitted = replace(fitted, coef=_rake(terms[:, complete], excess, terms @ (weights * ~complete)))
    return fitted, fitted._raked(chances, features)[sample.complete]


def fit_imputation(
    sample: Sample, learners: Learners, seed: int, families: list[Family] | None, first_stage: bool
) -> tuple[JointLaw, list[Family]]:
    """Fit the joint law of the variables with gaps. Return it, and each one's family of density.

    The families are chosen here unless they are given.
    """
    with_outcome = not (first_stage and sample.schema.drops_out)
    seen = always_seen(sample.take(sample.complete), with_outcome=with_outcome)
    variables, laws, chosen = seen.schema.intermediate, [], []
    others = exposure_parents(seen, mediators=True)
    for j, (variable, values) in enumerate(zip(variables, seen.intermediate.T, strict=True)):
        parents = with_features(others, variables[:j], seen.intermediate)
        given = predictors_of(seen, "imputation", parents, j)
        family = Family("classifier") if families is None else families[j]
        if families is None and not variable.is_discrete:
            family = choose_family(given, variable.standardise(values), seed)
        laws.append(
            fit_law(
                variable, values, given, learners, "imputation", j, family, seed, of_mediator=True
            )
        )
        chosen.append(family)
    return JointLaw(tuple(laws)), chosen


def fit_gaps(
    sample: Sample,
    learners: Learners,
    seed: int,
    pilot: GapModels | None,
    *,
    cross_fitted: bool,
    first_stage: bool,
) -> GapModels:
    """Fit both models of one stage of gaps, with the tuning of any `pilot`."""
    families, n_draws = None, count_draws(sample)
    if pilot is not None:
        tunings = {
            name: tunings_of(getattr(pilot, name)) for name in ("completeness", "imputation")
        }
        learners = replace(learners, tunings=tunings)
        families, n_draws = list(pilot.families), pilot.n_draws
    completeness, _ = fit_completeness(sample, learners, seed, cross_fitted, first_stage)
    imputation, families = fit_imputation(sample, learners, seed, families, first_stage)
    return GapModels(completeness, imputation, n_draws, families=tuple(families))


def gap_preparation(sample: Sample, rows: Array, learners: Learners) -> Preparation:
    """The covariates for models of the gaps alone: filled, and ranked for any flexible preset."""
    plain = mean_imputation(sample, rows)
    if not any(map(is_flexible, learners.presets)):
        return plain
    part = plain.apply(sample, rows[:: 1 + len(rows) // _SCREENED_ROWS])

    def regressions() -> list[tuple[Array, Array, Array]]:
        complete, ones, weights = part.complete, np.ones((1, len(part))), part.weights
        outcome = np.nan_to_num(part.outcome)
        lacking = np.nan_to_num(always_seen(part).intermediate.T[:_MOST_SCREENING])
        return [
            (1.0 * complete, np.vstack([ones, outcome]), weights),
            (outcome, ones, weights * part.seen),
            *((column, ones, weights * complete) for column in lacking),
        ]

    kinds = screen(part.covariates, part.layout, part.weights, regressions, len(rows))
    return replace(plain, layout=tuple(map(Kind, kinds)))


def over_all_rows(mean: Mean, completion: Completion, share: Array, method: str) -> Mean:
    """Carry a mean from the complete rows to all rows.

    Methods with no influence values are only weighted.
    """
    if method not in EFFICIENT_METHODS:
        values, averaging = np.zeros(len(share)), completion.inverse / (share @ completion.inverse)
        values[averaging > 0] = mean.values
        averaging[averaging > 0] *= 1 if mean.averaging is None else mean.averaging
        return replace(mean, values=values, averaging=averaging)
    no_terms = np.empty((0, len(mean.values)))
    unclipped, values = one_step(Terms(mean.values, no_terms, no_terms), share, completion)
    estimate = float(np.clip(unclipped, 0, 1)) if method == "tmle" else unclipped
    initial = mean.initial + unclipped - mean.estimate
    return replace(mean, estimate=estimate, initial=initial, values=values + estimate - unclipped)


def count_draws(sample: Sample) -> int:
    """The number of draws that fill a row's gaps, where their levels are not enumerated.

    Each draw costs a prediction of every row, and adds little once the draws are stratified.
    """
    return N_DRAWS if len(sample) <= _MANY_ROWS else _FEW_DRAWS


def _rake(terms: Array, weights: Array, goal: Array) -> Array:
    """The exponential tilt of the weights that brings the terms' totals near the goal."""

    def loss(coef: Array) -> tuple[float, Array]:
        tilted = weights * np.exp(np.minimum(coef @ terms, 50))
        value = tilted.sum() + coef @ (_PENALTY / 2 * coef - goal)
        return value / len(weights), (terms @ tilted - goal + _PENALTY * coef) / len(weights)

    return minimize(loss, np.zeros(len(terms)), jac=True, method="BFGS", tol=1e-8).x
