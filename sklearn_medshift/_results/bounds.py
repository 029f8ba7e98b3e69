"""Bounds on the effects under a hidden confounder of the mediators and the outcome.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, arXiv:2112.13398: the bias is at most
|rho| sigma nu sqrt(cf_y cf_d / (1 - cf_d)), where sigma^2 is the mean of (Y - m)^2, and nu^2 that
of alpha^2, the square of an effect's weight on Y - m less its mean given L, A and W.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._checks import check_alpha, is_number
from .._typing import Array
from .intervals import JointEstimate, reference_distribution, standard_errors

_STRONGEST = 1e4  # the largest bias factor at which a robustness value is sought


@dataclass(frozen=True)
class Confounding:
    """The strength of a hidden confounder, as the parameters of ``sensitivity`` give it."""

    cf_y: float
    cf_d: float
    rho: float

    def __post_init__(self) -> None:
        for name, value in ("cf_y", self.cf_y), ("cf_d", self.cf_d):
            if not (is_number(value) and 0 <= value <= 1) or self.cf_d == 1:
                raise ValueError(
                    f"cf_y and cf_d are shares: from 0 to 1, and cf_d below 1; got {name}="
                    f"{value!r}. For 3%, pass 0.03."
                )
        if not (is_number(self.rho) and abs(self.rho) <= 1):
            raise ValueError(f"rho is a correlation, from -1 to 1; got {self.rho!r}.")

    @property
    def factor(self) -> float:
        return float(bias_factor(self.cf_y, self.cf_d, self.rho))


def bias_factor(cf_y: Any, cf_d: Any, rho: float) -> Any:
    """Return the largest bias that a confounder of this strength causes, per unit of sigma nu."""
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def bounds_table(joint: JointEstimate, hidden: Confounding, alpha: float) -> pd.DataFrame:
    """Return each effect's bounds, the intervals around them, and its robustness values.

    `joint` holds the effects, and then sigma times nu for each.
    """
    check_alpha(alpha)
    (effects, bias_scales), (terms, scale_terms) = (
        np.split(joint.values, 2),
        np.split(joint.terms, 2),
    )
    critical = reference_distribution(joint.degrees_of_freedom).isf(alpha / 2)

    def limit(side: Any, factor: float, critical: float) -> Array:
        errors = standard_errors(terms + np.reshape(side * factor, (-1, 1)) * scale_terms)
        return effects + side * (factor * bias_scales + critical * errors)

    def robustness(j: int, critical: float) -> float:
        """Return the cf_y = cf_d at which the limit that is nearer to zero reaches zero."""
        sign = np.sign(effects[j])

        def margin(factor: float) -> float:
            return float(sign * limit(-sign, abs(hidden.rho) * factor, critical)[j])

        if margin(0) <= 0:
            return 0.0
        if margin(_STRONGEST) > 0:
            return 1.0
        square = brentq(margin, 0, _STRONGEST, xtol=1e-14) ** 2
        return float(2 / (1 + np.sqrt(1 + 4 / square)))

    columns = {
        "estimate": effects,
        "bound_lower": limit(-1, hidden.factor, 0),
        "bound_upper": limit(1, hidden.factor, 0),
        "ci_lower": limit(-1, hidden.factor, critical),
        "ci_upper": limit(1, hidden.factor, critical),
        "robustness_value": [robustness(j, 0) for j in range(len(effects))],
        "robustness_value_ci": [robustness(j, critical) for j in range(len(effects))],
    }
    return pd.DataFrame(columns, index=joint.names[: len(effects)])
