"""Learners that are useful on their own: they know nothing of mediation."""

from ._densities.hazard import HazardDensity
from ._densities.location_scale import LocationScaleDensity
from ._known import KnownPropensity
from ._linear.adaptive_lasso import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor
from ._stacking.super_learner import SuperLearnerClassifier, SuperLearnerRegressor

__all__ = [
    "HazardDensity",
    "HighlyAdaptiveLassoClassifier",
    "HighlyAdaptiveLassoRegressor",
    "KnownPropensity",
    "LocationScaleDensity",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
]
