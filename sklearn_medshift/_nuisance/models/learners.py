"""The learner for one nuisance in one fold."""

import numpy as np

from ..._study.encoding import layout_of
from ..._study.sample import Sample
from ..._typing import Array, Learner
from ...learners._fitting import LevelModel
from ...learners._layout import Kind, Layout
from ...learners._presets.blend import Tuning
from ...learners._presets.ladder import Problem
from ...learners._presets.resolve import resolve

_FEW_MEDIATORS = 10  # columns


def layout_for(features: Array, sample: Sample, *, mediators: bool) -> Layout:
    """Features end in the covariates, or in the covariates and the mediators."""
    kind = Kind.CORE if sample.mediators.shape[1] <= _FEW_MEDIATORS else Kind.MINOR
    last = sample.layout + (layout_of(sample.schema.mediators, kind) if mediators else ())
    return (Kind.CORE,) * (features.shape[1] - len(last)) + last


def for_fold(learner: Learner, sample: Sample, problem: Problem, tuning: Tuning | None) -> Learner:
    """Resolve a preset; a stack needs units to validate on, so a handful gets the GLM alone."""
    n_units = len(sample) if sample.clusters is None else len(np.unique(sample.clusters))
    if isinstance(learner, str) and n_units < 3:
        learner = "linear"
    return resolve(learner, len(sample), problem, tuning)


def fit_levels(
    learner: Learner, features: Array, codes: Array, n_levels: int, sample: Sample, seed: int
) -> LevelModel:
    return LevelModel(learner, features, codes, n_levels, sample.weights, sample.clusters, seed)
