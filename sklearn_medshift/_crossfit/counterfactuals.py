"""The means that an engine can be asked for, as plain descriptions.

An estimand is a few of them, by name. A mean's `following` is the mean with the same exposure and
with mediators that follow it. Its `real` is the mean in which the mediators also stay linked to the
intermediate confounders, as they are in the real world. Its `side` is what is done to the exposure
that the outcome sees.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from .._typing import Array
from ..interventions._base import Intervention

_WINDOW_ATOMS = 5
Regime: TypeAlias = tuple[Intervention | None, ...]  # by visit


@dataclass(frozen=True)
class Hold:
    """A block that is held at one value, or kept to a window. Each tuple has a number by column.

    The rows between the bounds stand for all. With one atom, every row gets that value. With
    several, the block keeps its natural law within the bounds, and the atoms only approximate it.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    atoms: tuple[tuple[float, ...], ...]

    moves = tilts = False

    @classmethod
    def at(cls, values: Array, widths: Array | float = 0.0) -> "Hold":
        """A hold at these `values` (columns,), for which the rows within `widths` of them stand."""
        values = np.asarray(values, float)
        widths = widths + 1e-9 * np.abs(values)
        return cls(tuple(values - widths), tuple(values + widths), (tuple(values),))

    @classmethod
    def within(cls, centre: float, width: float, observed: Array) -> "Hold":
        """A hold that keeps one column within `width` of `centre`.

        Its atoms are the means of equal parts of the `observed` values (rows,) in that window.
        """
        hold = cls.at(np.array([centre]), width)
        inside = np.sort(observed[hold.near(observed[:, None])])
        parts = np.array_split(inside, np.clip(len(inside), 1, _WINDOW_ATOMS))
        atoms = tuple((float(part.mean()),) for part in parts if len(part))
        return cls(hold.lower, hold.upper, atoms)

    @property
    def constant(self) -> Array | None:
        """The one value (columns,) that every row gets, or None if there are several atoms."""
        return np.array(self.atoms[0]) if len(set(self.atoms)) == 1 else None

    def near(self, values: Array) -> Array:
        """Whether each row of `values` (..., columns) lies within the bounds."""
        return np.asarray(((values >= self.lower) & (values <= self.upper)).all(axis=-1))

    def clipped(self, values: Array) -> Array:
        """The values, clipped to the bounds and to the neighbourhood of the atoms.

        The bounds alone would not do, since the rows may fill little of a window.
        """
        atoms = np.array(self.atoms)
        reach = 2 * np.ptp(atoms, axis=0)
        return values.clip(atoms[0] - reach, atoms[-1] + reach).clip(self.lower, self.upper)


Side: TypeAlias = Intervention | Hold | None  # what is done to one copy of the exposure


@dataclass(frozen=True)
class Nudged:
    """The mean outcome under an intervention, or under none.

    It is theta_1 if the mediators follow the exposure, and theta_2 if they keep their natural law.
    """

    intervention: Intervention | None = None
    mediators_follow: bool = True
    linked: bool = False  # whether they stay linked to the confounders, as in the real world
    levels = ()

    @property
    def following(self) -> "Nudged":
        """The same exposure, with mediators that follow it."""
        return replace(self, mediators_follow=True)

    @property
    def real(self) -> "Nudged":
        return replace(self, linked=True)

    @property
    def side(self) -> Side:
        return self.intervention


@dataclass(frozen=True)
class AtLevel:
    """The mean outcome with everyone at one level, and the mediators as at that or another."""

    level: float
    mediators_at: float | None = None
    linked: bool = False
    intervention = None

    @property
    def levels(self) -> tuple[float, ...]:
        return (self.level,) if self.mediators_at is None else (self.level, self.mediators_at)

    @property
    def following(self) -> "AtLevel":
        return replace(self, mediators_at=None)

    @property
    def real(self) -> "AtLevel":
        return replace(self, linked=True)

    @property
    def side(self) -> Side:
        return Hold.at(np.array([self.level]))


@dataclass(frozen=True)
class OverTime:
    """The mean outcome under a regime. The mediators may answer to a second path of exposures."""

    regime: Regime
    for_mediators: Regime | None = None

    levels = ()

    @property
    def intervention(self) -> Intervention | None:
        return next(filter(None, self.regime + (self.for_mediators or ())), None)

    @property
    def following(self) -> "OverTime":
        return replace(self, for_mediators=None)

    @property
    def real(self) -> "OverTime":
        return self


@dataclass(frozen=True)
class Routed:
    """A mean at one time, in which each factor is given one of several independent exposures.

    The numbers are positions among the `sides`. With a `twin`, the outcome sees an independent
    copy of the intermediate confounders, and not the one that the mediators see. With `leading`,
    only so many blocks after the exposure are given their own, and the rest the outcome's.
    """

    sides: tuple[Side, ...]
    outcome: int = 0
    mediators: int = 0
    confounders: int = 0
    twin: int | None = None
    leading: int | None = None

    levels = ()

    @property
    def side(self) -> Side:
        return self.sides[self.outcome]

    @property
    def intervention(self) -> Intervention | None:
        return next((side for side in self.sides if isinstance(side, Intervention)), None)

    @property
    def following(self) -> "Routed":
        return Routed((self.side,), twin=None if self.twin is None else 0)

    @property
    def real(self) -> "Routed":
        return Routed((self.side,))


def routed(side: Side, other: Side = None, follows: bool = True, linked: bool = False) -> Routed:
    """The mean with the exposure at `side`, and mediators that follow it or else the `other`."""
    if follows:
        return Routed((side,), twin=None if linked else 0)
    return Routed((side, other), mediators=1, confounders=1, twin=0)


@dataclass(frozen=True)
class Held:
    """A mean of the real world, but with the mediators held at one value."""

    real: Nudged | AtLevel | Routed
    hold: Hold

    levels = ()

    @property
    def intervention(self) -> Intervention | None:
        return self.real.intervention

    @property
    def following(self) -> "Held":
        return self


Counterfactual: TypeAlias = Nudged | AtLevel | OverTime | Routed | Held


@dataclass(frozen=True)
class Population:
    """The rows at one level of the exposure, over whose covariates every mean is averaged.

    An engine multiplies each weight by omega, the chance of that level over its `share`, and the
    plug-in term by `members`. That keeps a mean linear in the rows. Over any other rows than the
    fit's, it must still be divided by the mean of `members`.
    """

    name: str  # "treated" or "control"
    levels: tuple[float, ...]  # by exposure
    share: float  # of the fit's rows

    def members(self, exposures: Array) -> Array:
        """One over the share in the rows that belong, and 0 in the others, from (rows, columns)."""
        return (exposures == self.levels).all(axis=1) / self.share


@dataclass(frozen=True)
class Request:
    """The means that an engine is to estimate, with no word of the effects that they make."""

    means: dict[str, Counterfactual]  # by name
    reported: list[str]  # those that the user sees; the others serve the overall effect
    scored: str  # the reported mean that is under the intervention, or at the treated level
    held_back: list[str]  # the reported means whose mediators do not follow the exposure
    levels: list[float]  # those of the exposure at which some mean puts everyone
    interventions: tuple[Intervention | None, ...]  # by visit
    population: Population | None = None  # None for everyone

    @property
    def intervention(self) -> Intervention | None:
        """The first intervention, if there is any."""
        return next(filter(None, self.interventions), None)
