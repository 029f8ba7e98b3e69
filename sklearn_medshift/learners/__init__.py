"""Learners that are useful on their own: they know nothing of mediation."""

from ._adaptive_lasso import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor
from ._hazard_density import HazardDensity
from ._known import KnownPropensity
from ._location_scale import LocationScaleDensity
from ._super_learner import SuperLearnerClassifier, SuperLearnerRegressor

__all__ = [
    "HazardDensity",
    "HighlyAdaptiveLassoClassifier",
    "HighlyAdaptiveLassoRegressor",
    "KnownPropensity",
    "LocationScaleDensity",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
]
