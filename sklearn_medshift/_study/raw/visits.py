"""Find the columns that play each role at each visit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import is_number, listing
from .columns import Column
from .frames import Frame
from .roles import check_distinct, check_integers, check_n_exposures, keys_of, position_of

MOST_VISITS = 60
PER_VISIT = "confounders", "exposure", "intermediate", "mediators"  # in the order of time


@dataclass(frozen=True)
class VisitChoice:
    """The estimator's parameters of the same names, with an entry for every visit in each role."""

    by_role: dict[str, list[Any]]
    covariates: Any
    categorical: Any
    times: np.ndarray  # empty unless the outcome is a time

    @property
    def n_visits(self) -> int:
        return len(self.by_role["exposure"])


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series)


def read_choice(model: Any) -> VisitChoice:
    """All that can be refused without the data."""
    given = {role: getattr(model, role) for role in PER_VISIT}
    for role, value in given.items():
        if not (_is_sequence(value) or (value is None and role in PER_VISIT[::2])):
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
    return VisitChoice(by_role, model.covariates, model.categorical, times)


def _read_times(times: Any, horizon: Any, n_visits: int) -> np.ndarray:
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


@dataclass(frozen=True)
class VisitRoles:
    """Positions of columns in X."""

    covariates: list[int]
    visits: list[dict[str, list[int]]]  # by role
    categorical: list[int] | None


def find_visits(frame: Frame, choice: VisitChoice, outcome: Column) -> VisitRoles:
    automatic = isinstance(choice.categorical, str) and choice.categorical == "auto"
    given = {
        f"{role} at visit {k + 1}": choice.by_role[role][k]
        for k in range(choice.n_visits)
        for role in PER_VISIT
    }
    given |= {
        "covariates": choice.covariates,
        "categorical": None if automatic else choice.categorical,
    }
    keys = {place: keys_of(frame, place, value) for place, value in given.items()}
    check_integers(frame.columns, [key for each in keys.values() for key in each])
    found = {
        place: [position_of(frame, place, key, outcome) for key in each]
        for place, each in keys.items()
    }
    discrete = found.pop("categorical")
    if choice.covariates is None:
        taken = {position for each in found.values() for position in each}
        found["covariates"] = [j for j in range(frame.shape[1]) if j not in taken]
    check_distinct(frame.columns, found)
    covariates, lists = found.pop("covariates"), iter(found.values())
    visits = [{role: next(lists) for role in PER_VISIT} for _ in range(choice.n_visits)]
    for k, visit in enumerate(visits, 1):
        check_n_exposures(len(visit["exposure"]), f"exposure at visit {k}")
    if not (exposures := {j for visit in visits for j in visit["exposure"]}):
        raise ValueError("exposure names no column at any visit. Name at least one.")
    allowed = exposures | {j for visit in visits for j in visit["intermediate"]}
    if stray := set(discrete) - allowed:
        raise ValueError(
            f"categorical names {listing(frame.columns[sorted(stray)])}, but applies only to the "
            "exposures. Give other columns the category dtype."
        )
    return VisitRoles(covariates, visits, None if automatic else discrete)
