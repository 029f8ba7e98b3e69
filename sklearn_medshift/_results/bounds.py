"""Bounds on the effects under a hidden confounder of the outcome and the mediators or exposure.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, arXiv:2112.13398: the bias is at most
|rho| sigma nu sqrt(cf_y cf_d / (1 - cf_d)), where sigma^2 is the mean of (Y - m)^2, and nu^2 that
of alpha^2, where alpha is an effect's weight on Y - m. For a confounder of the mediators, that
weight is taken less what it would be without the mediators' ratios.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._checks import check_alpha, check_option, is_number
from .._typing import Array
from .intervals import JointEstimate, reference_distribution, standard_errors

_STRONGEST = 1e4  # the largest bias factor at which a robustness value is sought


@dataclass(frozen=True)
class Confounding:
    """A hidden confounder, as the parameters of ``sensitivity`` give it."""

    cf_y: float
    cf_d: float
    rho: float
    of: str

    def __post_init__(self) -> None:
        check_option("of", self.of, ["mediators", "exposure"])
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
    # An estimate that is pooled has degrees of freedom for each effect.
    freedom = joint.table().get("degrees_of_freedom", joint.degrees_of_freedom)
    critical = np.resize(reference_distribution(freedom).isf(alpha / 2), len(effects))

    def limit(side: Any, factor: float, critical: Any) -> Array:
        errors = standard_errors(terms + np.reshape(side * factor, (-1, 1)) * scale_terms)
        return effects + side * (factor * bias_scales + critical * errors)

    def robustness(j: int, critical: Any) -> float:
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
