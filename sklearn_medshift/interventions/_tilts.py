"""Interventions that reweigh the exposure's law."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from ._base import Domain, IntervenedLaw, Intervention, NaturalExposure, meaning

_LARGEST_EXPONENT = 300.0


class ExponentialTilt(Intervention):
    """Multiply the exposure's density at each value a by exp(delta * a), and renormalise.

    For a Gaussian exposure this moves the mean by delta times the variance. An ordered
    categorical exposure is taken by rank.

    Parameters
    ----------
    delta : float
        Per unit of the exposure. Positive values favour higher exposures; 0 is no change.

    Examples
    --------
    >>> ExponentialTilt(delta=0.5).get_params()
    {'delta': 0.5}
    """

    _is_tilt = True

    def __init__(self, delta: float) -> None:
        self.delta = delta

    def _check(self, domain: Domain, observed: Array, covariates: pd.DataFrame) -> None:
        self._check_delta()
        domain.require_order("ExponentialTilt")
        if abs(self.delta) > 1e300 / max(domain.upper - domain.lower, 1):
            raise ValueError(
                f"delta={self.delta!r} overflows on {domain.name!r}; use a smaller one."
            )

    def _law(self, natural: NaturalExposure) -> IntervenedLaw:
        if self._changes_nothing:
            return natural.unchanged()
        return _tilted_exposure(natural, self._exponent(natural.domain))

    def _exponent(self, domain: Domain) -> Callable[[Array], Array]:
        return lambda values: self.delta * (values - domain.lower)

    def _describe(self, domain: Domain) -> str:
        direction = "higher" if self.delta >= 0 else "lower"
        return (
            f"the distribution of {domain.name} is tilted by exp({self.delta:g} * a), towards "
            f"{direction} values a"
        )

    def _action(self, domain: Domain) -> str:
        direction = "higher" if self.delta >= 0 else "lower"
        return f"Tilting {domain.name} towards {direction} values, by {self.delta:g} a unit,"

    def _axis_label(self, domain: Domain) -> str:
        return f"Tilt per unit of {domain.name}"


class IPSI(Intervention):
    """Multiply each row's odds of one exposure level by delta.

    This is the incremental propensity score intervention. Other levels keep their proportions.

    Parameters
    ----------
    delta : float
        The odds multiplier, above 0; 1 is no change.
    level : optional
        The level whose odds are multiplied. It may be left out only for two levels of which
        one is plainly the treated: the larger number, true, or yes.

    Examples
    --------
    >>> IPSI(2, level="drug")
    IPSI(delta=2, level='drug')
    """

    _no_change = 1.0
    _log_scale = True
    _has_units = False
    _is_tilt = True

    def __init__(self, delta: float, level: Any = None) -> None:
        self.delta = delta
        self.level = level

    def _check_delta(self) -> None:
        super()._check_delta()
        if self.delta <= 0:
            raise ValueError(
                f"delta of IPSI multiplies odds, so it must be above 0 (1 is no change); got "
                f"{self.delta!r}. For a change in log odds, pass its exponential."
            )

    def _check(self, domain: Domain, observed: Array, covariates: pd.DataFrame) -> None:
        self._check_delta()
        self._favoured(domain)

    def _favoured(self, domain: Domain) -> float:
        if domain.labels is None:
            raise ValueError(
                f"IPSI multiplies the odds of one level, but {domain.name!r} is taken as "
                "continuous. Use ExponentialTilt, which is the same idea for a dose, or name the "
                "column in `categorical`."
            )
        if self.level is not None:
            return domain.level(self.level, "level")
        numbers = [meaning(label) for label in domain.labels]
        if len(numbers) != 2 or not all(isinstance(number, float) for number in numbers):
            more = " To favour higher values, use ExponentialTilt." if domain.ordered else ""
            raise ValueError(
                f"IPSI cannot tell which level of {domain.name!r} is the treated one. Pass "
                f"IPSI(delta, level=...) with one of {listing(domain.labels)}.{more}"
            )
        return float(domain.values[np.argmax(numbers)])

    def _law(self, natural: NaturalExposure) -> IntervenedLaw:
        if self._changes_nothing:
            return natural.unchanged()
        return _tilted_exposure(natural, self._exponent(natural.domain))

    def _exponent(self, domain: Domain) -> Callable[[Array], Array]:
        favoured = self._favoured(domain)
        return lambda values: np.log(self.delta) * (values == favoured)

    def _as_quantity(self, domain: Domain, values: Array) -> Array:
        return values if domain.ordered else 1.0 * (values == self._favoured(domain))

    def _describe(self, domain: Domain) -> str:
        level = domain.label(self._favoured(domain))
        return f"the odds of {domain.name} = {level} are multiplied by {self.delta:g}"

    def _action(self, domain: Domain) -> str:
        level = domain.label(self._favoured(domain))
        return f"Multiplying the odds of {domain.name} = {level} by {self.delta:g}"

    def _axis_label(self, domain: Domain) -> str:
        return f"Multiplier of the odds of {domain.name} = {domain.label(self._favoured(domain))}"


def tilt(probabilities: Array, exponents: Array) -> tuple[Array, Array]:
    """Probabilities times exp(exponents), renormalised, and the logarithm of the normaliser.

    Both arguments are (atoms, rows). The work is done in log space, so nothing overflows.
    """
    tilted = np.where(probabilities > 0, exponents, -np.inf)
    largest = tilted.max(axis=0)
    tilted = np.exp(tilted - largest) * probabilities
    total = tilted.sum(axis=0)
    tilted /= total
    return tilted, largest + np.log(total)


def tilt_ratio(exponents: Array, log_normaliser: Array) -> Array:
    """The tilted density over the natural one (R), at values that have these exponents."""
    return np.exp(np.minimum(exponents - log_normaliser, _LARGEST_EXPONENT))


def _tilted_exposure(natural: NaturalExposure, exponent: Callable[[Array], Array]) -> IntervenedLaw:
    """The exposure's natural law g, times exp(exponent(a))."""
    tilted, log_normaliser = tilt(natural.probabilities, exponent(natural.atoms))
    return IntervenedLaw(
        tilted,
        natural.observed_atom,
        natural.observed_atom,
        lambda: tilt_ratio(exponent(natural.observed), log_normaliser),
        score_has_ratio=True,
        unsupported=natural.unsupported_gain(tilted),
        correction=natural.tilt_correction(tilted),
    )
