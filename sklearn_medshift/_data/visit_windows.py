"""Assign records to planned visits, by the window of days or dates in which each falls."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_number, listing, shown
from .._runtime.callers import warn_user
from .._typing import Array
from .long_table import DATES, DURATIONS, NUMBERS, Schedule, kind_of
from .roles import MOST_VISITS

_YEAR_MONTH_OR_DAY = re.compile(r"\d{4}(-\d\d){0,2}")
_DAY_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d.*")


@dataclass(frozen=True)
class _Window:
    """A stretch of time, whose ends can be compared with the records' times."""

    label: Any
    start: Any
    stop: Any
    holds_stop: bool = True  # False where `stop` is the midnight that ends the last day

    def ends_before(self, time: Any) -> Any:
        return time > self.stop if self.holds_stop else time >= self.stop


def windowed_schedule(column: pd.Series, windows: Any, visits: Any) -> Schedule:
    """The schedule of a table in which each record has a time."""
    ranks, times = _ranked_times(column)
    spans = _read_windows(windows, times, column.name)
    labels = [span.label for span in spans]
    if visits is not None and list(visits) != labels:
        raise ValueError(
            f"windows already gives the visits and their order: {listing(labels)}. Leave `visits` "
            "out."
        )
    periods = isinstance(times, pd.PeriodIndex)
    starts, ends = (times.start_time, times.end_time) if periods else (times, times)
    codes = np.full(len(times), -1)
    for k, span in enumerate(spans):
        codes[(starts >= span.start) & ~span.ends_before(ends)] = k
    if (codes < 0).all():
        raise ValueError(
            f"No record falls in any window: {column.name!r} runs from {shown(times[0])} to "
            f"{shown(times[-1])}. Give the windows in the same units."
        )
    if empty := [label for k, label in enumerate(labels) if k not in codes]:
        warn_user(
            f"No record falls in these windows: {listing(empty)}. Their columns hold nothing that "
            f"was recorded. Check their ends against {column.name!r}, which runs from "
            f"{shown(times[0])} to {shown(times[-1])}, or leave them out."
        )
    return Schedule(labels, codes[ranks], ranks)


def warn_of_strays(column: pd.Series, schedule: Schedule, person_codes: Array) -> None:
    """Say which records are in no window, and so are left out."""
    stray, ranks = schedule.visit_codes < 0, schedule.time_ranks
    if not stray.any():
        return
    early, late, parts = ranks < ranks[~stray].min(), ranks > ranks[~stray].max(), []
    places = {"before": early, "between": stray & ~early & ~late, "after": late}
    for place, rows in places.items():
        if rows.any():
            times = column[rows].iloc[np.unique(ranks[rows], return_index=True)[1]]
            more = ", ..." if len(times) > 3 else ""
            parts.append(f"{rows.sum():,} {place} the visits (at {listing(times[:3])}{more})")
    lost = np.count_nonzero(np.bincount(person_codes, ~stray) == 0)
    warn_user(
        f"{stray.sum():,} of {len(stray):,} records have a {column.name!r} that is in no window, "
        f"and are left out: {'; '.join(parts)}. "
        + (f"People who are left with no visit: {lost:,}. " if lost else "")
        + "Widen the windows, or take these rows out of records."
    )


def _ranked_times(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each record's rank in time, and the distinct times in rising order."""
    kind, values = kind_of(column), column
    if isinstance(column.dtype, pd.ArrowDtype):
        values = column.array.__arrow_array__().to_pandas(date_as_object=False)
    codes, distinct = pd.factorize(values)
    times = pd.Index(distinct.to_numpy() if kind in NUMBERS else distinct)
    if isinstance(times, pd.CategoricalIndex):
        times = times.astype(times.categories.dtype)
    if times.dtype == object:
        # Mixed time zones or frequencies stay as objects, and are refused below.
        with suppress(ValueError, TypeError):
            if kind in NUMBERS:
                times = times.astype(float)
            elif kind in DATES:
                times = pd.DatetimeIndex(times)
            elif kind in {"period", *DURATIONS}:
                times = pd.Index(times.tolist())
    if times.dtype.kind not in "iufmM" and not isinstance(times, pd.PeriodIndex):
        raise ValueError(
            f"With windows, the visit {column.name!r} must hold numbers, dates of one time zone, "
            f"periods or timedeltas; it holds {listing(times, most=3)}. Convert it with "
            "pandas.to_numeric or pandas.to_datetime."
        )
    ranks, times = pd.factorize(times, sort=True)
    return ranks[codes], times


def _read_windows(windows: Any, times: pd.Index, name: Any) -> list[_Window]:
    """The windows in the order of time. Any that is reversed, or overlaps another, is refused."""
    if not isinstance(windows, Mapping):
        raise TypeError(
            "windows must be a dict from each visit's label to its first and last time, such as "
            f'{{"start": (0, 30), "year": (300, 430)}}; got {type(windows).__name__}.'
        )
    if not 0 < len(windows) <= MOST_VISITS:
        raise ValueError(f"windows has {len(windows):,} visits, and must have 1 to {MOST_VISITS}.")
    ends = {}
    for label, pair in windows.items():
        if not (isinstance(pair, tuple | list | np.ndarray | pd.Index) and len(pair) == 2):
            raise ValueError(f"windows[{shown(label)}] must be a pair (first, last); got {pair!r}.")
        ends[label] = [_read_end(end, times, name, label) for end in pair]
    if times.dtype.kind in "iufm":
        spans = [_Window(label, *pair) for label, pair in ends.items()]
    else:
        spans = _on_the_calendar(ends, getattr(times, "tz", None))
    for span in spans:
        if span.ends_before(span.start):
            raise ValueError(
                f"windows[{shown(span.label)}] ends before it starts: "
                f"{shown(tuple(windows[span.label]))}. Give its first time, and then its last."
            )
    spans.sort(key=lambda span: span.start)
    for earlier, later in pairwise(spans):
        if not earlier.ends_before(later.start):
            both = [f"{shown(x.label)} {shown(tuple(windows[x.label]))}" for x in (earlier, later)]
            raise ValueError(
                f"The windows {' and '.join(both)} overlap, so a record could belong to both. A "
                "window holds its first and its last time: end one before the next starts."
            )
    return spans


def _read_end(end: Any, times: pd.Index, name: Any, label: Any) -> Any:
    """One end of a window, as a number, Timedelta, Timestamp or Period to suit the times."""
    if times.dtype.kind in "iuf":
        needed = "numbers"
        if is_number(end) and not np.isnan(float(end)):
            # A Python number is compared in the column's own precision.
            return end.item() if isinstance(end, np.generic) else end
    elif times.dtype.kind == "m":
        needed = 'timedeltas, such as "30 days". For windows in days, pass its .dt.days instead'
        has_unit = isinstance(end, str) and re.search("[A-Za-z:]", end)
        if has_unit or isinstance(end, datetime.timedelta | np.timedelta64):
            with suppress(ValueError):
                if pd.notna(duration := pd.Timedelta(end)):
                    return duration
    else:
        needed = (
            'dates, such as "2024-01-31". For windows in days, subtract each person\'s first date '
            "and pass .dt.days instead"
        )
        if (date := _read_date(end)) is not None:
            if getattr(date, "tz", None) is None or getattr(times, "tz", None) is not None:
                return date
            needed = "dates with no time zone. Or give the column its zone, with .dt.tz_localize"
    raise ValueError(
        f"windows[{shown(label)}] has the end {shown(end)}. Like the visit {name!r}, the ends must "
        f"be {needed}."
    )


def _read_date(end: Any) -> Any:
    """A Period for a whole day, month or year, a Timestamp for a moment, and otherwise None."""
    text = str(end) if isinstance(end, str | np.datetime64) else ""
    if isinstance(end, pd.Period):
        return end
    # Other text, such as "01/02/2024", is another date in each country.
    with suppress(ValueError):
        if _YEAR_MONTH_OR_DAY.fullmatch(text):
            return pd.Period(text)
        if _DAY_AND_TIME.fullmatch(text) or isinstance(end, datetime.datetime):
            return pd.Timestamp(text or end) if pd.notna(end) else None
        if isinstance(end, datetime.date):
            return pd.Period(end, "D")
    return None


def _on_the_calendar(ends: dict[Any, list[Any]], zone: Any) -> list[_Window]:
    """Windows of dates, each of which holds the whole of its last day."""
    # pandas writes a date as its midnight, so midnights are dates unless some end has an hour.
    moments = [end for pair in ends.values() for end in pair if isinstance(end, pd.Timestamp)]
    whole_days, spans = all(end.time() == datetime.time() for end in moments), []
    for label, (first, last) in ends.items():
        start = _in_zone(first.start_time if isinstance(first, pd.Period) else first, zone)
        if isinstance(last, pd.Period):
            spans.append(_Window(label, start, _in_zone((last + 1).start_time, zone), False))
        elif whole_days:
            midnight = last.tz_localize(None) + pd.Timedelta(days=1)
            spans.append(_Window(label, start, _in_zone(midnight, last.tz or zone), False))
        else:
            spans.append(_Window(label, start, _in_zone(last, zone, earliest=False)))
    return spans


def _in_zone(moment: pd.Timestamp, zone: Any, earliest: bool = True) -> pd.Timestamp:
    """A moment read on the zone's clock, unless it has a zone of its own.

    `earliest` chooses between the two readings of an hour that the clocks repeat.
    """
    if zone is None or moment.tz is not None:
        return moment
    return moment.tz_localize(zone, ambiguous=earliest, nonexistent="shift_forward")
