"""Ways of changing the exposure. Each is a hyperparameter of the estimator."""

from ._fixed import FixedExposure
from ._joint import JointIntervention
from ._policies import ModifiedTreatmentPolicy
from ._shift import MTPShift
from ._tilts import IPSI, ExponentialTilt

__all__ = [
    "IPSI",
    "ExponentialTilt",
    "FixedExposure",
    "JointIntervention",
    "MTPShift",
    "ModifiedTreatmentPolicy",
]
