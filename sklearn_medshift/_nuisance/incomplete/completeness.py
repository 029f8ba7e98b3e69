"""The chance, pi, that a row is complete, given what every row has.

Where people drop out, it is the chance of staying, given what came before the outcome, times that
of being complete among those who stay.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from ..._study.gaps import always_seen, stayed
from ..._study.sample import Sample
from ..._typing import Array
from ...learners._features import Kind, Problem
from ...learners._fitting import LevelModel
from ...learners._scaling import Scaling
from ...learners._splits import deal_folds
from ..choice import Learners
from ..models.features import exposure_parents
from ..models.learners import fit_levels, for_fold, layout_for, least_chance

_INNER_FOLDS = 4
_MOST_RAKED, _PENALTY = 30, 20.0  # columns; rows


@dataclass(frozen=True)
class Completeness:
    """A classifier's chances, raked so that the complete rows match all rows in the main features.

    The other nuisances are fitted with these weights, and would inherit a poor model of them.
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


def fit_completeness(
    sample: Sample, learners: Learners, seed: int, cross_fitted: bool, first_stage: bool
) -> tuple[Completeness, Array]:
    """With the chances of the complete rows among those it was fitted on."""
    with_outcome = not (first_stage and sample.schema.drops_out)
    seen = always_seen(sample, with_outcome=with_outcome)
    complete = stayed(sample) if first_stage else sample.complete
    features = exposure_parents(seen, mediators=True)
    layout = layout_for(features, seen, mediators=True)
    learner = for_fold(learners, "completeness", seen, Problem(True, layout=layout))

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
    floor = max(least_chance(len(sample)) * complete.mean(), 1 / (1 + np.sum(~complete)))
    columns = np.flatnonzero(np.less_equal(layout, Kind.MAJOR))[:_MOST_RAKED]
    scaling = Scaling(features.T[columns], sample.share, logarithms=False)
    fitted = Completeness(model, float(min(floor, complete.mean())), columns, scaling, with_outcome)
    terms, weights = fitted._terms(features), sample.weights
    excess = (weights * fitted._odds(chances))[complete]
    fitted = replace(fitted, coef=_rake(terms[:, complete], excess, terms @ (weights * ~complete)))
    return fitted, fitted._raked(chances, features)[sample.complete]


def _rake(terms: Array, weights: Array, goal: Array) -> Array:
    """The exponential tilt of the weights that brings the terms' totals near the goal."""

    def loss(coef: Array) -> tuple[float, Array]:
        tilted = weights * np.exp(np.minimum(coef @ terms, 50))
        value = tilted.sum() + coef @ (_PENALTY / 2 * coef - goal)
        return value / len(weights), (terms @ tilted - goal + _PENALTY * coef) / len(weights)

    return minimize(loss, np.zeros(len(terms)), jac=True, method="BFGS", tol=1e-8).x
