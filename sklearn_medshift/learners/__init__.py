"""Regressors, classifiers and conditional densities. They know nothing of mediation.

Read `_preset.py` first: it turns a name such as "auto" into a stack of GLMs and boosters.
`_fitting.py` fits any other scikit-learn estimator with a seed, weights and clusters. The classes
exported here are public, and useful on their own.
"""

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
