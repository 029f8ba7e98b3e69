"""Checks of scalar parameters, and the wording that error messages share."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


class Element(str):
    """The name of one number of an embedding, such as "profile[3]", which knows its column."""

    column: Any
    position: int

    def __new__(cls, column: Any, position: int) -> "Element":
        element = super().__new__(cls, f"{column}[{position}]")
        element.column, element.position = column, position
        return element

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.column, self.position


def user_name(name: Any) -> Any:
    """The name of the user's own column: an element's embedding, or else the name itself."""
    return name.column if isinstance(name, Element) else name


def by_user_name(names: Iterable[Any]) -> dict[Any, list[int]]:
    """For each of the user's columns, its positions among `names`. An embedding has several."""
    positions: dict[Any, list[int]] = {}
    for j, name in enumerate(names):
        positions.setdefault(user_name(name), []).append(j)
    return positions


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64)


def check_option(name: str, value: Any, options: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {listing(options)}; got {value!r}.")


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")


def check_alpha(alpha: Any) -> None:
    if not is_number(alpha) or not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie strictly between 0 and 1 (0.05 gives 95% intervals); got {alpha!r}."
        )


def shown(value: Any) -> str:
    """A label as its owner would write it: text in quotes, and no name of a type."""
    if isinstance(value, tuple):
        return f"({', '.join(map(shown, value))})"
    return repr(str(value)) if isinstance(value, str) else str(value)


def listing(values: Iterable[Any], most: int = 12) -> str:
    """Quote values for a message, cutting a long list short. An embedding is named once."""
    items = list(values)
    if any(isinstance(item, Element) for item in items):
        items = list(by_user_name(items))
    text = ", ".join(map(shown, items[:most]))
    return text if len(items) <= most else f"{text}, ... ({len(items)} in all)"


def lonely_strata(names: Sequence[Any], unit: str) -> ValueError:
    """The error for strata that hold only one row or cluster, as `unit` says."""
    return ValueError(
        f"strata has {len(names)} with only one {unit} ({listing(names, most=5)}), and one gives "
        "no variance. Merge each such stratum with a similar one. If you kept a subpopulation, "
        "keep the other rows too, with a sample_weight of 0."
    )


def distinct_names(names: Iterable[Any], priority: Iterable[int] = ()) -> list[Any]:
    """The names made distinct, by adding underscores to any that is already taken.

    Those at the positions in `priority` choose first.
    """
    names, taken = list(names), set()
    for j in dict.fromkeys([*priority, *range(len(names))]):
        while names[j] in taken:
            names[j] = f"{names[j]}_"
        taken.add(names[j])
    return names


def quoted_end(end: float, span: float) -> str:
    """An end of a column's range as text, rounded to about `span` / 100 so it quotes no row."""
    return f"{round(end, 2 - math.floor(math.log10(span or 1))) + 0.0:g}"


def quoted_range(lower: float, upper: float) -> str:
    """A column's range as text, such as "0.5 to 12", rounded so that it quotes no row."""
    return " to ".join(quoted_end(end, upper - lower) for end in (lower, upper))
