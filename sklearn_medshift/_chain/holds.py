"""A block that is held at one value, or kept to a window."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array

_WINDOW_ATOMS = 5


@dataclass(frozen=True)
class Hold:
    """The rows between the bounds stand for all. Each tuple has one number for each column.

    With one atom, every row gets that value. With several, the block keeps its natural law within
    the bounds, and the atoms only approximate it.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    atoms: tuple[tuple[float, ...], ...]

    moves = tilts = False

    @classmethod
    def at(cls, values: Array, widths: Array | float = 0.0) -> "Hold":
        values = np.asarray(values, float)
        widths = widths + 1e-9 * np.abs(values)
        return cls(tuple(values - widths), tuple(values + widths), (tuple(values),))

    @classmethod
    def within(cls, centre: float, width: float, observed: Array) -> "Hold":
        """Of one column. The atoms are the means of equal parts of the `observed` values inside."""
        hold = cls.at(np.array([centre]), width)
        inside = np.sort(observed[hold.near(observed[:, None])])
        parts = np.array_split(inside, np.clip(len(inside), 1, _WINDOW_ATOMS))
        atoms = tuple((float(each.mean()),) for each in parts if len(each))
        return cls(hold.lower, hold.upper, atoms)

    @property
    def constant(self) -> Array | None:
        return np.array(self.atoms[0]) if len(set(self.atoms)) == 1 else None

    def near(self, values: Array) -> Array:
        """Of values (..., columns)."""
        return np.asarray(((values >= self.lower) & (values <= self.upper)).all(axis=-1))

    def clipped(self, values: Array) -> Array:
        """Inside the bounds, and not far from the atoms, since rows may fill little of a window."""
        atoms = np.array(self.atoms)
        reach = 2 * np.ptp(atoms, axis=0)
        return values.clip(atoms[0] - reach, atoms[-1] + reach).clip(self.lower, self.upper)
