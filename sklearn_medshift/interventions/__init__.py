"""Ways of changing the exposure. Each is a hyperparameter of the estimator."""

from ._policies import ModifiedTreatmentPolicy
from ._shift import MTPShift
from ._tilts import IPSI, ExponentialTilt

__all__ = ["IPSI", "ExponentialTilt", "MTPShift", "ModifiedTreatmentPolicy"]
