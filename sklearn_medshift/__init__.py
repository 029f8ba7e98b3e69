"""Causal mediation analysis with stochastic interventions, in the manner of scikit-learn."""

from ._data.wide import to_wide
from ._estimators.conditional import ConditionalEffects
from ._estimators.interventional import InterventionalMediation
from ._estimators.longitudinal import LongitudinalMediation
from ._estimators.policy_tree import PolicyTree
from ._estimators.pooling import pool
from ._estimators.result import Result
from ._estimators.stochastic import StochasticInterventionalMediation
from ._reporting.curves import EffectCurve
from ._warnings import PositivityWarning, StudyWarning
from .interventions import (
    IPSI,
    ExponentialTilt,
    FixedExposure,
    JointIntervention,
    ModifiedTreatmentPolicy,
    MTPShift,
)

__version__ = "0.4.0"

__all__ = [
    "IPSI",
    "ConditionalEffects",
    "EffectCurve",
    "ExponentialTilt",
    "FixedExposure",
    "InterventionalMediation",
    "JointIntervention",
    "LongitudinalMediation",
    "MTPShift",
    "ModifiedTreatmentPolicy",
    "PolicyTree",
    "PositivityWarning",
    "Result",
    "StochasticInterventionalMediation",
    "StudyWarning",
    "pool",
    "to_wide",
]
