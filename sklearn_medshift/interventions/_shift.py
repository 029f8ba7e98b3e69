"""Add a constant to the exposure, within bounds."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_number, listing, quoted_end
from .._typing import Array
from ._base import (
    Domain,
    IntervenedLaw,
    Intervention,
    Move,
    NaturalExposure,
    reading_covariates,
    row_by_row,
)


class MTPShift(Intervention):
    """Add delta to the exposure of each row for which the sum stays within bounds.

    Other rows keep their exposure; they are not moved to the bound. An ordered categorical
    exposure is taken by rank, from 0, and so are its bounds.

    Parameters
    ----------
    delta : float
        In the exposure's units; 0 is no change.
    lower, upper : float, str, callable or None, default="observed"
        A number; a covariate's name; a function from the DataFrame of covariates to one bound
        per row; ``"observed"``, the extreme seen in ``fit``; or None for no bound.

    Examples
    --------
    >>> MTPShift(-5, lower=0)
    MTPShift(delta=-5, lower=0)
    """

    _gentler = "shift by less, or within bounds"

    def __init__(self, delta: float, lower: Any = "observed", upper: Any = "observed") -> None:
        self.delta = delta
        self.lower = lower
        self.upper = upper

    @property
    def _step(self) -> float:
        return float(_exact(self.delta))

    def _is_smooth(self, domain: Domain) -> bool:
        return not (domain.is_discrete or domain.step or len(domain.heaps))

    def _bound(self, side: str, domain: Domain, covariates: pd.DataFrame) -> Any:
        """Return the "lower" or the "upper" bound, as one number or one for each row."""
        bound = getattr(self, side)
        if bound is None:
            return -np.inf if side == "lower" else np.inf
        if isinstance(bound, str) and bound == "observed":
            return getattr(domain, side)
        if isinstance(bound, str):
            if bound not in covariates:
                raise ValueError(
                    f"{side}={bound!r} of MTPShift is neither 'observed' nor a covariate. The "
                    f"covariates are {listing(covariates.columns) or 'none'}."
                )
            values = covariates[bound]
        elif callable(bound):
            with reading_covariates(reader := f"The {side} bound of MTPShift", covariates) as copy:
                values = bound(copy)
            values = row_by_row(values, covariates, reader)
        else:
            values = _exact(bound)
        try:
            numbers = np.asarray(values, float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        per_row = numbers.shape == (len(covariates),) and (
            callable(bound) or isinstance(bound, str)
        )
        if per_row and np.isnan(numbers).any():
            raise ValueError(
                f"{side}={bound!r} of MTPShift gives NaN in {np.isnan(numbers).sum():,} rows. Pass "
                "a function that says what the bound is where a value is missing."
            )
        if np.isnan(numbers).any() or not (per_row or numbers.ndim == 0):
            raise ValueError(
                f"{side}={bound!r} of MTPShift must give one number, or one for each row, and no "
                "NaN. Pass a number, None, a numeric covariate's name or a function of the "
                "covariates."
            )
        return numbers

    def _bounds(self, domain: Domain, covariates: pd.DataFrame) -> tuple[Any, Any]:
        """Return both bounds, widened so that rounding alone puts no value outside them."""
        lower, upper = (self._bound(side, domain, covariates) for side in ("lower", "upper"))
        return lower - domain.tolerance, upper + domain.tolerance

    def _shifted(self, values: Array, lower: Any, upper: Any) -> Array:
        moved = values + self._step
        return np.where((moved >= lower) & (moved <= upper), moved, values)

    def _check(self, domain: Domain, observed: Array, covariates: pd.DataFrame) -> None:
        self._check_delta()
        domain.require_order("MTPShift")
        lower, upper = self._bounds(domain, covariates)
        if np.all(lower > upper):
            raise ValueError(
                f"lower={self.lower!r} of MTPShift lies above upper={self.upper!r} for "
                f"{domain.name!r}. Swap or widen the bounds."
            )
        for level in domain.values:
            moved = self._shifted(np.full(len(observed), level), lower, upper)
            if (unknown := moved[domain.codes(moved) < 0]).size:
                raise ValueError(
                    f"MTPShift with delta={self.delta!r} sends {domain.name!r} from {level:g} to "
                    f"{unknown[0]:g}, which is not a level in the data. Shift by whole steps "
                    "within the observed bounds, or pass categorical=[] to take the exposure "
                    "as continuous."
                )

    def _law(self, natural: NaturalExposure) -> IntervenedLaw:
        lower, upper = self._bounds(natural.domain, natural.covariates)
        observed = natural.observed

        def ratio() -> Array:
            arrives = (observed >= lower) & (observed <= upper)
            stays = self._shifted(observed, lower, upper) == observed
            return arrives * natural.relative_density(observed - self._step) + stays

        return natural.push_forward(lambda values: self._shifted(values, lower, upper), ratio)

    def _move(self, domain: Domain, covariates: pd.DataFrame) -> Move:
        lower, upper = self._bounds(domain, covariates)
        return lambda values: self._shifted(values, lower, upper)

    def _room(self, domain: Domain, observed: Array, covariates: pd.DataFrame) -> Array:
        lower, upper = self._bounds(domain, covariates)
        return np.maximum(upper - observed if self.delta > 0 else observed - lower, 0)

    def _describe(self, domain: Domain) -> str:
        lower, upper = (self._describe_bound(side, domain) for side in ("lower", "upper"))
        return (
            f"{domain.name} is {'raised' if self.delta >= 0 else 'lowered'} by {abs(self.delta):g} "
            f"in each row that then stays within bounds (lower: {lower}; upper: {upper})"
        )

    def _action(self, domain: Domain) -> str:
        bounded = "" if self.lower is self.upper is None else ", within bounds,"
        verb = "Raising" if self.delta >= 0 else "Lowering"
        return f"{verb} {domain.name} by {abs(self.delta):g}{bounded}"

    def _describe_bound(self, side: str, domain: Domain) -> str:
        bound = getattr(self, side)
        if bound is None or (is_number(bound) and np.isinf(bound)):
            return "none"
        if callable(bound):
            name = getattr(bound, "__name__", "")
            return f"{name if name.isidentifier() else 'a function'} of the covariates"
        if bound == "observed":
            return f"{quoted_end(getattr(domain, side), domain.upper - domain.lower)}, as observed"
        return f"the covariate {bound}" if isinstance(bound, str) else f"{bound:g}"

    def _axis_label(self, domain: Domain) -> str:
        return f"Shift in {domain.name}"


def _exact(number: Any) -> Any:
    """Return a low-precision float as the decimal that it prints as.

    A single-precision 0.1 then means a tenth, as it does in a column.
    """
    return float(str(number)) if isinstance(number, np.float32 | np.float16) else number
