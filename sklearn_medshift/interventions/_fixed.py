"""Give everyone one level of the exposure."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ._base import Domain, IntervenedLaw, Intervention, Move, NaturalExposure


class FixedExposure(Intervention):
    """Give every row one level of a discrete exposure, as in "always treat" or "never treat".

    Every kind of row must have some chance of that level. Over many visits few rows keep to one
    level throughout, and an `IPSI` asks less of the data.

    Parameters
    ----------
    level : number or label
        A level that the exposure has in the data.

    Examples
    --------
    >>> FixedExposure("drug")
    FixedExposure(level='drug')
    """

    delta = None
    _no_change = None
    _has_units = False
    _gentler = "use an IPSI in place of a fixed level"

    def __init__(self, level: Any) -> None:
        self.level = level

    def _check_delta(self) -> None:
        """Accept always, since a fixed exposure has no delta."""

    def _check(self, domain: Domain, observed: Array, covariates: pd.DataFrame) -> None:
        self._constant(domain)

    @property
    def _option(self) -> Any:
        return self.level

    def _offering(self, option: Any) -> "FixedExposure":
        return FixedExposure(option)

    def _constant(self, domain: Domain) -> float:
        if not domain.is_discrete:
            raise ValueError(
                f"FixedExposure gives everyone one level, but {domain.name!r} is taken as "
                "continuous, and hardly any row has exactly one value of it. Use MTPShift or "
                "ExponentialTilt, or name the column in `categorical`."
            )
        return domain.level(self.level, "FixedExposure's level")

    def _law(self, natural: NaturalExposure) -> IntervenedLaw:
        return natural.push_forward(self._move(natural.domain, natural.covariates))

    def _move(self, domain: Domain, covariates: pd.DataFrame) -> Move:
        level = self._constant(domain)
        return lambda values: np.full(values.shape, level)

    def _as_quantity(self, domain: Domain, values: Array) -> Array:
        return values if domain.ordered else 1.0 * (values == self._constant(domain))

    def _describe(self, domain: Domain) -> str:
        return f"{domain.name} is set to {domain.label(self._constant(domain))} in every row"

    def _action(self, domain: Domain) -> str:
        return f"Setting {domain.name} to {domain.label(self._constant(domain))}"

    def _axis_label(self, domain: Domain) -> str:
        raise TypeError(
            "FixedExposure has no delta, and so no curve. Fit again with an IPSI, which comes "
            "closer to a fixed level as its delta grows."
        )
