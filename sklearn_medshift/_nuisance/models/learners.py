"""The learner for one nuisance in one fold."""

import numpy as np

from ..._study.decoding import Decoder
from ..._study.encoding import layout_of
from ..._study.sample import Outcome, Sample
from ..._typing import Array, Learner
from ...learners._features import Kind, Layout, Problem
from ...learners._fitting import LevelModel
from ...learners._preset import Tuning, resolve
from ..choice import Learners
from .handover import decoder_for, handed_over

_FEW_MEDIATORS = 10  # columns
_PARAMETERS = {
    "within": "pseudo_outcome",
    "across": "pseudo_outcome",
    "linked": "pseudo_outcome",
    "completeness": "missingness",
}


def layout_for(features: Array, sample: Sample, *, mediators: bool) -> Layout:
    """Features end in the covariates, or in the covariates and the mediators."""
    kind = Kind.CORE if sample.mediators.shape[1] <= _FEW_MEDIATORS else Kind.MINOR
    last = sample.layout + (layout_of(sample.schema.mediators, kind) if mediators else ())
    return (Kind.CORE,) * (features.shape[1] - len(last)) + last


def for_fold(
    learners: Learners, nuisance: str, sample: Sample, problem: Problem, position: int = 0
) -> Learner:
    """The learner of a nuisance that has the usual features."""
    decoder, tuning = (
        decoder_for(nuisance, sample.schema, position),
        learners.tuning(nuisance, position),
    )
    return ready(learners, _PARAMETERS.get(nuisance, nuisance), decoder, sample, problem, tuning)


def ready(
    learners: Learners,
    parameter: str,
    decoder: Decoder,
    sample: Sample,
    problem: Problem,
    tuning: Tuning | None,
) -> Learner:
    """The user's learner as it is to be called, or a preset resolved for these rows."""
    learner = learners.get(parameter, "classifier" if problem.classify else "regressor")
    if not isinstance(learner, str):
        return handed_over(learner, decoder, frames=learners.frames)
    n_units = len(sample) if sample.clusters is None else len(np.unique(sample.clusters))
    # A stack needs units to validate on.
    return resolve(learner if n_units >= 3 else "linear", len(sample), problem, tuning)


def least_chance(n_rows: int) -> float:
    """The floor under a chance of being observed. It falls with the rows, and so does its bias."""
    return min(0.05, n_rows**-0.5)


def units_of(learner: Learner, outcome: Outcome) -> tuple[float, float]:
    """The zero and the unit of a regressor's target, on the scaled outcome.

    The user's own regressor sees the outcome's own units, in which a logarithm or a count has
    its meaning. A preset sees unit variance, so that units cannot matter.
    """
    if isinstance(learner, str):
        return 0.0, outcome.spread
    return -outcome.lower / outcome.span, 1 / outcome.span


def fit_levels(
    learner: Learner, features: Array, codes: Array, n_levels: int, sample: Sample, seed: int
) -> LevelModel:
    return LevelModel(learner, features, codes, n_levels, sample.weights, sample.clusters, seed)
