"""The law of mediators that have few joint levels, from which Bayes' rule gives e and d.

Ratios from one model agree with each other, and are far less noisy in rare cells than the
quotients of four separate models.
"""

from dataclasses import dataclass

import numpy as np

from ..._study.sample import Sample
from ..._tables import SMALLEST_PROBABILITY
from ..._typing import Array
from ...learners._features import Crossed, Problem
from ...learners._fitting import LevelModel
from ..choice import Learners
from .features import observed_features, without_mediators
from .learners import fit_levels, for_fold, layout_for

_MOST_LEVELS, _ROWS_PER_LEVEL = 8, 5
_PROBE_ROWS = 100


@dataclass(frozen=True)
class MediatorModel:
    levels: Array  # (levels, mediator columns)
    model: LevelModel

    def likelihood(self, given: Crossed, mediators: Array) -> Array:
        """The chance of each row's `mediators` given L, A and W, whose last axis is the rows."""
        chances = self.model.predict_proba(given).T.reshape(-1, *given.extent)
        own = np.einsum("k...n,kn->...n", chances, _matches(mediators, self.levels))
        return np.maximum(own, SMALLEST_PROBABILITY)


def _matches(mediators: Array, levels: Array) -> Array:
    return np.array([(mediators == level).all(axis=1) for level in levels])


def mediator_levels(sample: Sample, learners: Learners) -> Array | None:
    """The joint levels; None if there are many, or if a law's own learner would be bypassed."""
    own = learners.overrides.keys() - ({"exposure"} if learners.know_exposure else set())
    if not sample.schema.mediators:
        return sample.mediators[:1]
    if any(name.startswith(("exposure", "intermediate")) for name in own):
        return None
    most = min(_MOST_LEVELS, len(sample) // _ROWS_PER_LEVEL)
    levels: list[Array] = []
    if len(np.unique(sample.mediators[:_PROBE_ROWS], axis=0)) > most:
        return None
    rest = sample.mediators
    while len(rest) and len(levels) < most:
        levels.append(rest[0])
        rest = rest[(rest != rest[0]).any(axis=1)]
    return None if len(rest) else np.unique(levels, axis=0)


def fit_mediators(sample: Sample, learners: Learners, seed: int, levels: Array) -> MediatorModel:
    features = without_mediators(observed_features(sample), sample)
    codes = _matches(sample.mediators, levels).argmax(axis=0)
    problem = Problem(True, layout=layout_for(features, sample, mediators=False))
    learner = for_fold(learners, "mediators", sample, problem)
    return MediatorModel(levels, fit_levels(learner, features, codes, len(levels), sample, seed))
