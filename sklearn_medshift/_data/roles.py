"""The role of each column: as the parameters name it, and as it is found in X."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_integer, is_number, listing
from .._typing import Array
from .columns import Column, read_column
from .frames import Frame

COVARIATES, CONFOUNDERS, EXPOSURE = "covariate", "confounder", "exposure"
INTERMEDIATE, MEDIATORS = "intermediate confounder", "mediator"
MARKERS = "marker"  # These say which columns of the next block were not recorded.
OUTCOME, INTERVAL = "outcome", "interval"  # These blocks can end a row's follow-up.
# The role that each of the estimator's parameters names, in the order of time.
ROLES = {
    "confounders": CONFOUNDERS,
    "exposure": EXPOSURE,
    "intermediate": INTERMEDIATE,
    "mediators": MEDIATORS,
}
_MOST_EXPOSURES = 20
MOST_VISITS = 60


@dataclass(frozen=True)
class RoleChoice:
    """The estimator's parameters that name columns, as the user gave them."""

    visits: list[dict[str, Any]]  # what each parameter names at each visit; one time is one visit
    covariates: Any
    categorical: Any
    over_time: bool = False
    times: Array = field(default_factory=lambda: np.empty(0))  # of the visits, with a horizon

    def place(self, parameter: str, visit: int) -> str:
        """How an error refers to one parameter's entry for a visit, counted from 1."""
        return f"{parameter} at visit {visit}" if self.over_time else parameter


@dataclass(frozen=True)
class Roles:
    """The positions in X of the columns that have each role."""

    covariates: list[int]
    visits: list[dict[str, list[int]]]  # by parameter, in the order of `ROLES`
    categorical: list[int] | None  # None leaves it to each column's dtype and levels
    lists_covariates: bool  # False where they are all the columns that have no other role
    names: list[Any] | None  # of all X's columns, if it is a frame

    @property
    def by_position(self) -> dict[int, str]:
        """The role of each column that has one, in the order of time."""
        later = {j: ROLES[name] for visit in self.visits for name in visit for j in visit[name]}
        return dict.fromkeys(self.covariates, COVARIATES) | later

    def among(self, names: list[Any]) -> "Roles":
        """The same roles in another table, which has these columns."""
        if self.names is None or names == self.names:
            return self
        fitted, place = self.names, {name: j for j, name in enumerate(names)}

        def moved(positions: list[int]) -> list[int]:
            return [place[fitted[j]] for j in positions]

        return replace(
            self,
            covariates=moved(self.covariates),
            visits=[{name: moved(visit[name]) for name in visit} for visit in self.visits],
            categorical=None if self.categorical is None else moved(self.categorical),
            names=names,
        )


@dataclass(frozen=True)
class VisitColumns:
    """The user's columns of one role at one visit, in the rows that are at that visit."""

    role: str
    visit: int
    present: Array  # (rows,) whether each row is at the visit
    columns: list[Column]
    stray: list[int]  # for each column, how many values it has in rows that had already left
    # If rows whose event is at the visit's very time have values: (rows,) the ranks of the first
    # column in those rows and in the present ones, and else NaN.
    with_tied_events: Array | None = None

    def in_all_rows(self) -> list[Column]:
        """The same columns, with NaN in the rows that are not at the visit."""
        if self.present.all():
            return self.columns
        numbers = np.full((len(self.columns), len(self.present)), np.nan)
        for whole, column in zip(numbers, self.columns, strict=True):
            whole[self.present] = column.numbers
        pairs = zip(self.columns, numbers, strict=True)
        return [replace(column, numbers=whole) for column, whole in pairs]


@dataclass(frozen=True)
class Columns:
    """The user's columns by role, before any encoding. The audit reads these."""

    covariates: list[Column]
    blocks: tuple[VisitColumns, ...]  # all that follows the covariates, in the order of time
    outcome: Column
    clusters: Array | None = None  # (rows,) codes
    design_labels: dict[str, Any] = field(default_factory=dict)  # of groups and strata, distinct
    # For a time to an event, these hold y's time and event, each (rows,), and its other columns.
    time: Array | None = None
    event: Array | None = None
    unread: tuple[Column, ...] = ()

    def of_role(self, role: str) -> list[Column]:
        """The columns that have one role, at every visit, with NaN in rows that are not at it."""
        blocks = (block for block in self.blocks if block.role == role)
        return [column for block in blocks for column in block.in_all_rows()]

    @property
    def exposure(self) -> Column:
        """The first exposure."""
        return next(block for block in self.blocks if block.role == EXPOSURE).in_all_rows()[0]

    @property
    def between(self) -> list[Column]:
        """Every column between the covariates and the outcome."""
        return [column for block in self.blocks for column in block.in_all_rows()]

    def by_role(self) -> list[tuple[str, Column]]:
        """Every column with the name of its role, in causal order."""
        return [
            *((COVARIATES, column) for column in self.covariates),
            *((block.role, column) for block in self.blocks for column in block.in_all_rows()),
            (OUTCOME, self.outcome),
        ]


def at_one_time(
    covariates: list[Column], by_role: dict[str, list[Column]], outcome: Column
) -> Columns:
    """The columns of a study in which every row is at the one visit."""
    everyone = np.ones(len(outcome.numbers), bool)
    blocks = (
        VisitColumns(role, 1, everyone, by_role.get(role, []), [0] * len(by_role.get(role, [])))
        for role in (EXPOSURE, INTERMEDIATE, MEDIATORS)
    )
    return Columns(covariates, tuple(blocks), outcome)


def choice_at_one_time(model: Any) -> RoleChoice:
    """The roles that the parameters of an estimator of one time name."""
    named = {name: getattr(model, name) for name in ("exposure", "mediators", "intermediate")}
    return RoleChoice([named], model.covariates, model.categorical)


def choice_over_time(model: Any) -> RoleChoice:
    """The roles that an estimator names visit by visit, checked as far as possible without data."""
    given = {role: getattr(model, role) for role in ROLES}
    for role, value in given.items():
        if not (_is_sequence(value) or (value is None and role in ("confounders", "intermediate"))):
            raise TypeError(
                f"{role} must be a list with one entry for each visit: a column, a list of "
                f"columns, or [] for none. It is {value!r}."
            )
    if not 0 < (n_visits := len(given["exposure"])) <= MOST_VISITS:
        raise ValueError(
            f"exposure lists {n_visits} visits, and must list 1 to {MOST_VISITS}. Merge "
            "neighbouring visits, such as weeks into months."
        )
    by_role = {
        role: [[]] * n_visits if value is None or not len(value) else list(value)
        for role, value in given.items()
    }
    for role, entries in by_role.items():
        if len(entries) != n_visits:
            raise ValueError(
                f"{role} has {len(entries)} entries and exposure has {n_visits}, but each needs "
                "one for every visit. Write [] for a visit that has none, and a list for one "
                "that has several."
            )
    times = _read_times(model.times, model.horizon, n_visits)
    visits = [{role: by_role[role][k] for role in ROLES} for k in range(n_visits)]
    return RoleChoice(visits, model.covariates, model.categorical, True, times)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series)


def _read_times(times: Any, horizon: Any, n_visits: int) -> np.ndarray:
    """The checked time of each visit, or an empty array if there is no horizon."""
    if (times is None) != (horizon is None):
        raise ValueError(
            "times and horizon go together, for a time to an event: times has the time of each "
            f"visit, in the units of y's 'time'. Got times={times!r} and horizon={horizon!r}."
        )
    if times is None:
        return np.empty(0)
    if not (_is_sequence(times) and len(times) == n_visits and all(map(is_number, times))):
        raise ValueError(
            f"times must list one number for each of the {n_visits} visits; got {times!r}."
        )
    times = np.array(times, float)
    if not (np.isfinite(times).all() and times[0] >= 0 and (np.diff(times) > 0).all()):
        raise ValueError(
            f"times must be finite, start at 0 or later, and rise from visit to visit; got "
            f"{listing(times)}."
        )
    return times


def find_roles(frame: Frame, choice: RoleChoice, outcome: Column) -> Roles:
    """Find every named column in X. By default, those with no other role are the covariates."""
    if len(outcome.numbers) == 1:
        raise ValueError("X has 1 sample with a positive weight. Pass more rows.")
    if not choice.over_time:
        _check_width(frame, choice)
    automatic = isinstance(choice.categorical, str) and choice.categorical == "auto"
    given = {
        choice.place(parameter, k): named
        for k, visit in enumerate(choice.visits, 1)
        for parameter, named in visit.items()
    }
    given["covariates"] = choice.covariates
    given["categorical"] = None if automatic else choice.categorical
    keys = {place: _keys_of(frame, place, named) for place, named in given.items()}
    _check_integers(frame.columns, [key for listed in keys.values() for key in listed])
    positions = defaultdict(list)
    for j, name in enumerate(frame.columns):
        positions[name].append(j)
    by_place = {
        place: [_position_of(frame, positions, place, key, outcome) for key in listed]
        for place, listed in keys.items()
    }
    discrete = by_place.pop("categorical")
    visits = [
        {name: by_place[choice.place(name, k)] for name in ROLES if name in visit}
        for k, visit in enumerate(choice.visits, 1)
    ]
    _check_counts(visits, choice)
    if choice.covariates is None:
        taken = {position for listed in by_place.values() for position in listed}
        by_place["covariates"] = [j for j in range(frame.shape[1]) if j not in taken]
    _check_distinct(frame.columns, by_place)
    allowed = {j for visit in visits for j in visit["exposure"] + visit["intermediate"]}
    if stray := set(discrete) - allowed:
        columns = "exposures" if choice.over_time else "exposure and intermediate columns"
        raise ValueError(
            f"categorical names {listing(frame.columns[sorted(stray)])}, but applies only to the "
            f"{columns}. Give other columns the category dtype."
        )
    categorical = None if automatic else discrete
    listed = choice.covariates is not None
    return Roles(by_place["covariates"], visits, categorical, listed, frame.names)


def _keys_of(frame: Frame, role: str, value: Any) -> list[Any]:
    """The names or positions that a parameter gives as a key, list, slice, mask or selector."""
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


def _position_of(
    frame: Frame, positions: dict[Any, list[int]], role: str, key: Any, outcome: Column
) -> int:
    """The position of the column that a key names. `positions` has those of each name."""
    is_name = not isinstance(key, bool | np.bool_) and pd.api.types.is_hashable(key)
    if is_name and (found := positions.get(key)):
        if len(found) > 1:
            raise ValueError(f"X has {len(found)} columns named {key!r}. Rename or drop one.")
        return found[0]
    if is_integer(key) and -frame.shape[1] <= key < frame.shape[1]:
        return int(key) % frame.shape[1]
    hint = _hint(frame, key, outcome)
    raise ValueError(f"{role} names {key!r}, which is not a column of X. {hint}")


def _hint(frame: Frame, key: Any, outcome: Column) -> str:
    """Advice for the error about a key that names no column of X."""
    names = list(frame.columns)
    if isinstance(key, str) and key == outcome.name:
        return "That is the outcome, which is passed as y and has no role in X."
    if is_integer(key):
        return f"X has {len(names)} feature(s), at positions 0 to {len(names) - 1}."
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
    """Whether a column is the outcome, perhaps relabelled or transformed, and so no suggestion."""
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


def _wants_total_alone(choice: RoleChoice) -> bool:
    mediators = choice.visits[0]["mediators"]
    return isinstance(mediators, list | tuple) and not mediators


def _check_width(frame: Frame, choice: RoleChoice) -> None:
    if frame.shape[1] < 2 - _wants_total_alone(choice):
        raise ValueError(
            f"X has {frame.shape[1]} feature(s) ({listing(frame.columns)}), but needs an exposure "
            "and a mediator. If it was read from a file, check the separator, such as sep=';'."
        )


def _check_integers(columns: pd.Index, keys: list[Any]) -> None:
    """Refuse a mix of integers that are names of X's columns with integers that are positions."""
    names, integers = list(columns), [key for key in keys if is_integer(key)]
    elsewhere = [key for key in integers if key in names and names.index(key) != key]
    positions = [key for key in integers if key not in names and key < len(names)]
    if elsewhere and positions:
        raise ValueError(
            f"The roles use {listing(elsewhere)} as column names and {listing(positions)} as "
            f"positions. Use names throughout: the columns are {listing(names)}."
        )


def _check_counts(visits: list[dict[str, list[int]]], choice: RoleChoice) -> None:
    """Refuse too many exposures, none at all, or mediators that were left out by mistake."""
    for k, visit in enumerate(visits, 1):
        if (count := len(visit["exposure"])) > _MOST_EXPOSURES:
            raise ValueError(
                f"{choice.place('exposure', k)} names {count} columns, and at most "
                f"{_MOST_EXPOSURES} can be changed together. Make those that you leave alone "
                "covariates, or combine some into an index."
            )
    named = choice.visits[0]
    if not any(visit["exposure"] for visit in visits):
        raise ValueError(
            "exposure names no column at any visit. Name at least one."
            if choice.over_time
            else f"exposure must name a column of X, or several; got {named['exposure']!r}."
        )
    if not (choice.over_time or visits[0]["mediators"] or _wants_total_alone(choice)):
        raise ValueError(
            "mediators must name at least one column of X, or be [] for the total effect alone; "
            f"got {named['mediators']!r}."
        )


def _check_distinct(columns: pd.Index, by_place: dict[str, list[int]]) -> None:
    """Refuse a column that is named twice, or whose name another column in use shares."""
    seen: dict[Any, tuple[str, int]] = {}
    for role, positions in by_place.items():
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
