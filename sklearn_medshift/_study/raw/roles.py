"""Find the columns that play each role."""

from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import is_integer, listing
from .columns import Column, read_column
from .frames import Frame

MOST_EXPOSURES = 20


@dataclass(frozen=True)
class Roles:
    """Positions of columns in X."""

    exposure: int
    intermediate: list[int]
    mediators: list[int]
    covariates: list[int]
    categorical: list[int] | None  # None leaves it to each column's dtype and levels
    n_exposures: int = 1  # the others are read as the first of `intermediate`


@dataclass(frozen=True)
class RoleChoice:
    """The estimator's parameters of the same names, as the user gave them."""

    exposure: Any
    mediators: Any
    intermediate: Any
    covariates: Any
    categorical: Any


def find_roles(frame: Frame, choice: RoleChoice, outcome: Column) -> Roles:
    total_alone = isinstance(choice.mediators, list | tuple) and not choice.mediators
    if frame.shape[1] < 2 - total_alone:
        raise ValueError(
            f"X has {frame.shape[1]} feature(s) ({listing(frame.columns)}), but needs an exposure "
            "and a mediator. If it was read from a file, check the separator, such as sep=';'."
        )
    automatic = isinstance(choice.categorical, str) and choice.categorical == "auto"
    given = vars(choice) | ({"categorical": None} if automatic else {})
    keys = {role: keys_of(frame, role, value) for role, value in given.items()}
    check_integers(frame.columns, [key for each in keys.values() for key in each])
    found = {
        role: [position_of(frame, role, key, outcome) for key in each]
        for role, each in keys.items()
    }
    discrete = found.pop("categorical")
    if not found["exposure"]:
        raise ValueError(f"exposure must name a column of X, or several; got {choice.exposure!r}.")
    check_n_exposures(len(found["exposure"]), "exposure")
    if not (found["mediators"] or total_alone):
        raise ValueError(
            "mediators must name at least one column of X, or be [] for the total effect alone; "
            f"got {choice.mediators!r}."
        )
    if choice.covariates is None:
        taken = {position for each in found.values() for position in each}
        found["covariates"] = [j for j in range(frame.shape[1]) if j not in taken]
    check_distinct(frame.columns, found)
    if stray := set(discrete) - {*found["exposure"], *found["intermediate"]}:
        raise ValueError(
            f"categorical names {listing(frame.columns[sorted(stray)])}, but applies only to the "
            "exposure and intermediate columns. Give other columns the category dtype."
        )
    return Roles(
        found["exposure"][0],
        found["exposure"][1:] + found["intermediate"],
        found["mediators"],
        found["covariates"],
        None if automatic else discrete,
        len(found["exposure"]),
    )


def check_n_exposures(count: int, place: str) -> None:
    if count > MOST_EXPOSURES:
        raise ValueError(
            f"{place} names {count} columns, and at most {MOST_EXPOSURES} can be changed together. "
            "Make those that you leave alone covariates, or combine some into an index."
        )


def keys_of(frame: Frame, role: str, value: Any) -> list[Any]:
    if callable(value):
        value = value(frame.for_selector())
    if value is None:
        return []
    if isinstance(value, slice):
        bounds = (value.start, value.stop)
        by_name = any(isinstance(bound, str) for bound in bounds)
        return list(frame.columns[frame.columns.slice_indexer(*bounds) if by_name else value])
    if isinstance(value, set | dict):
        raise TypeError(f"{role} must list columns in a fixed order; pass a list, not {value!r}.")
    if not pd.api.types.is_list_like(value) or (
        isinstance(value, tuple) and value in frame.columns
    ):
        return [value]
    keys = list(value)
    if len(keys) == frame.shape[1] and all(isinstance(key, bool | np.bool_) for key in keys):
        return list(frame.columns[keys])
    return keys


def check_integers(columns: pd.Index, keys: list[Any]) -> None:
    """Integers are names where X has such names, so names and positions must not be mixed."""
    names, integers = list(columns), [key for key in keys if is_integer(key)]
    elsewhere = [key for key in integers if key in names and names.index(key) != key]
    positions = [key for key in integers if key not in names and key < len(names)]
    if elsewhere and positions:
        raise ValueError(
            f"The roles use {listing(elsewhere)} as column names and {listing(positions)} as "
            f"positions. Use names throughout: the columns are {listing(names)}."
        )


def position_of(frame: Frame, role: str, key: Any, outcome: Column) -> int:
    names = list(frame.columns)
    if not isinstance(key, bool | np.bool_) and pd.api.types.is_hashable(key) and key in names:
        if names.count(key) > 1:
            raise ValueError(f"X has {names.count(key)} columns named {key!r}. Rename or drop one.")
        return names.index(key)
    if is_integer(key) and -len(names) <= key < len(names):
        return int(key) % len(names)
    hint = _hint(frame, key, outcome)
    raise ValueError(f"{role} names {key!r}, which is not a column of X. {hint}")


def _hint(frame: Frame, key: Any, outcome: Column) -> str:
    names = list(frame.columns)
    if isinstance(key, str) and key == outcome.name:
        return "That is the outcome, which is passed as y and has no role in X."
    if is_integer(key):
        return f"X has {len(names)} columns, at positions 0 to {len(names) - 1}."
    if names == list(range(len(names))):
        return (
            "X has no column names. Give positions, pass a DataFrame, or in a pipeline call "
            'set_output(transform="pandas").'
        )
    if renamed := [name for name in names if str(name).endswith(f"__{key}")]:
        return (
            f"An earlier step renamed it to {renamed[0]!r}. Use that name, or give the "
            "ColumnTransformer verbose_feature_names_out=False. If the step also rescales the "
            "exposure, delta is in the new units."
        )
    by_text = {str(name).casefold(): j for j, name in enumerate(names)}
    nearest = [by_text[text] for text in get_close_matches(str(key).casefold(), by_text, 5, 0.4)]
    nearest = [j for j in nearest if not _is_outcome(frame.column(j), outcome)]
    guess = f"Did you mean {names[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The columns are {listing(names)}."


def _is_outcome(series: pd.Series, outcome: Column) -> bool:
    """By name, or by ranks: a relabelled or transformed outcome is no better a suggestion."""
    if series.name == outcome.name:
        return True
    try:
        numbers = read_column(series, series.name).numbers
    except (TypeError, ValueError):
        return False
    if len(numbers) != len(outcome.numbers):
        return False
    return np.array_equal(pd.factorize(numbers)[0], pd.factorize(outcome.numbers)[0]) and (
        len(outcome.distinct) < len(numbers) / 2
        or abs(pd.Series(numbers).rank().corr(pd.Series(outcome.numbers).rank())) > 0.999
    )


def check_distinct(columns: pd.Index, found: dict[str, list[int]]) -> None:
    seen: dict[Any, tuple[str, int]] = {}
    for role, positions in found.items():
        for position in positions:
            name = columns[position]
            if name not in seen:
                seen[name] = role, position
            elif seen[name][1] != position:
                raise ValueError(f"X has two columns named {name!r}. Rename or drop one.")
            elif seen[name][0] == role:
                raise ValueError(f"{role} names the column {name!r} twice. Name it once.")
            else:
                raise ValueError(
                    f"The column {name!r} is in two roles, {seen[name][0]} and {role}. Give it one."
                )
