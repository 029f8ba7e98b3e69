"""The values that a variable takes, and how they answer to the user's labels."""

import unicodedata
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array

YES_OR_NO = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
_INVISIBLE = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


@dataclass(frozen=True)
class Domain:
    """The values that a variable takes, as numbers. Levels that are labels stand as their ranks."""

    name: Any
    lower: float
    upper: float
    levels: Array | None  # ascending; None for a continuous variable
    labels: Array | None  # the levels as the user wrote them
    ordered: bool
    step: float | None  # the spacing of a continuous variable that lies on a lattice
    heaps: Array  # values at which a continuous variable piles up

    @property
    def is_discrete(self) -> bool:
        return self.levels is not None

    @property
    def n_levels(self) -> int:
        return len(self.values)

    @property
    def values(self) -> Array:
        """The levels, of which a continuous variable has none."""
        return np.empty(0) if self.levels is None else self.levels

    @property
    def tolerance(self) -> float:
        """The distance below which two values differ by rounding alone."""
        return 1e-9 * (self.upper - self.lower) + 1e-15 * max(abs(self.lower), abs(self.upper))

    def codes(self, values: Array) -> Array:
        """The position of each value among the levels, or -1."""
        codes = np.searchsorted(self.values[:-1], values - self.tolerance)
        return np.where(np.abs(self.values[codes] - values) <= self.tolerance, codes, -1)

    def to_labels(self, values: Array) -> Array:
        """Return the user's label for each value, or a copy of the values if there are none."""
        return values.copy() if self.labels is None else self.labels[self.codes(values)]

    def from_labels(self, labels: Any) -> Array:
        """The number that stands for each label, or NaN."""
        assert self.labels is not None
        position, distinct = pd.factorize(labels)
        known = dict(zip(map(meaning, self.labels), self.values, strict=True))

        def number(key: Any) -> float:
            if key in known or not isinstance(key, float):
                return known.get(key, np.nan)
            close = (
                value
                for known_key, value in known.items()
                if isinstance(known_key, float) and _close(known_key, key)
            )
            return next(close, np.nan)

        return np.array([*(number(meaning(label)) for label in distinct), np.nan])[position]

    def level(self, label: Any, parameter: str) -> float:
        """The number for the level that a parameter names."""
        assert self.labels is not None
        value = self.from_labels(np.array([label], object))[0] if np.ndim(label) == 0 else np.nan
        if np.isnan(value):
            raise ValueError(
                f"{parameter}={label!r} is not a level of {self.name!r} in the data. Choose "
                f"among {listing(self.labels)}."
            )
        return float(value)

    def label(self, value: float) -> str:
        """Return a value's label as it is quoted in messages."""
        return listed_labels(self.to_labels(np.array([value])))

    def require_order(self, intervention: str) -> None:
        """Refuse a variable whose levels have no order, on behalf of the named intervention."""
        if not self.ordered:
            assert self.labels is not None
            raise ValueError(
                f"{intervention} needs an exposure with an order, but the levels of "
                f"{self.name!r} ({listing(self.labels)}) have none. Make it numeric or an "
                "ordered categorical, or use IPSI with `level`."
            )


def plain_text(text: str) -> str:
    """Return text in a normal form, so that strings that look the same on the page are equal."""
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip()


def meaning(label: Any) -> Any:
    """One key for all spellings of a label: " Yes", True and "1" all mean 1.0."""
    if isinstance(label, Real | np.bool_) and not isinstance(label, np.timedelta64):
        return float(label)
    text = plain_text(str(label))
    if text.casefold() in YES_OR_NO:
        return YES_OR_NO[text.casefold()]
    try:
        return text if "_" in text or np.isnan(float(text)) else float(text)
    except ValueError:
        return text


def listed_labels(labels: Array) -> str:
    """Return labels as a list in words, in which whole numbers lose their decimal point."""
    return listing(
        [
            int(label) if isinstance(label, float) and label.is_integer() else label
            for label in labels
        ]
    )


def _close(first: float, second: float) -> bool:
    return abs(first - second) <= 1e-9 * abs(first)
