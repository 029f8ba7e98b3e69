"""Choose the family of density for a continuous variable, by held-out likelihood.

A variable's two laws, with and without the mediators, take the same family, so that errors of
shape cancel in their ratio. GLMs stand in for the learners, as only the shape is at stake.
"""

from dataclasses import dataclass

import numpy as np

from ..._study.sample import Sample
from ..._typing import Array, Learner
from ...learners._density import ConditionalDensity
from ...learners._features import Problem
from ...learners._fitting import fit_learner
from ...learners._hazard_density import HazardDensity
from ...learners._libraries import QUICK
from ...learners._location_scale import LocationScaleDensity
from ...learners._preset import resolve
from ...learners._splits import deal_folds
from .learners import layout_for

_PILOT_ROWS, _FEWEST_ROWS = 4000, 20
_SKEWED, _LARGE_HEAP = 0.4, 0.2


@dataclass(frozen=True)
class Family:
    kind: str  # "classifier" for hazards, "regressor" for location and scale
    power: float = 1.0

    def wrap(self, learner: Learner) -> ConditionalDensity:
        if self.kind == "classifier":
            return HazardDensity(learner)
        return LocationScaleDensity(learner, power=self.power)


def choose_family(
    parents: Array, standard: Array, sample: Sample, seed: int, *, mediators: bool = False
) -> Family:
    folds = deal_folds(len(standard), 3, seed, groups=sample.clusters)
    train, test = (rows[:: 1 + len(rows) // _PILOT_ROWS] for rows in folds[0])
    if len(train) < _FEWEST_ROWS:
        return Family("regressor")
    # A kernel's spike on a large heap has a high density, and yet is no model of it.
    if np.unique(standard, return_counts=True)[1].max() > _LARGE_HEAP * len(standard):
        return Family("classifier")

    layout = layout_for(parents, sample, mediators=mediators)

    def likelihood(family: Family) -> float:
        problem = Problem(family.kind == "classifier", layout=layout)
        pilot = family.wrap(resolve(QUICK, len(train), problem))
        fitted = fit_learner(
            pilot, parents[train], standard[train], sample.weights[train], None, seed
        )
        return fitted.score(parents[test], standard[test], sample.weights[test])

    candidates = [Family("regressor"), Family("classifier")]
    if abs(np.mean(standard**3)) > _SKEWED:
        candidates.append(Family("regressor", power=1 / 3))
    return max(candidates, key=likelihood)
