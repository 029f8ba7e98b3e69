"""Ways of changing the exposure. Each is a hyperparameter of the estimator.

An intervention either reweighs the exposure's distribution (`IPSI`, `ExponentialTilt`) or moves
each row's value (`MTPShift`, `ModifiedTreatmentPolicy`, `FixedExposure`). `JointIntervention`
combines them over columns. To follow the code, read `_base.py` first.
"""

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
