"""Turn a preset's name into a learner that suits the data at hand."""

from ..._typing import Learner
from .._linear.glm import GLMClassifier, GLMRegressor
from .blend import BlendClassifier, BlendRegressor, Tuning
from .ladder import Problem

PRESETS = ("linear", "auto", "thorough")


def resolve(
    learner: Learner, n_units: int, problem: Problem, tuning: Tuning | None = None
) -> Learner:
    """The learner itself, or its preset for `n_units` independent rows."""
    if not isinstance(learner, str):
        return learner
    if learner == "linear":
        glm = GLMClassifier if problem.classify else GLMRegressor
        return glm(
            prior=10.0, copies=problem.copies, layout=problem.layout, adjusts=problem.adjusts
        )
    blend = BlendClassifier if problem.classify else BlendRegressor
    return blend(problem, n_units, learner == "thorough", tuning)
