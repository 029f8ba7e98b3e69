"""Read censored times to an event, and put them on a grid of ticks that ends at the horizon."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from .columns import Column
from .frames import Frame, Rows, as_numbers, column_names, unmasked

# How a row's follow-up ends. The last is being seen free of any event at the horizon.
CENSORED, EVENT, COMPETING, SURVIVED = range(4)
_MOST_TICKS, _MOST_CAUSES = 48, 9
_FORM = "a frame with the columns 'time' and 'event', or a structured array as in scikit-survival"
_EXACT_TICKS, _MOST_PIECES = 3, 6  # between two visits
# The hazard of being censored inside one piece, in a study of up to so many rows. The bias that
# pieces leave goes with its square, and must fall with the standard error.
_PIECE_HAZARD, _PIECE_ROWS = 0.15, 2500


@dataclass(frozen=True)
class Times:
    """The times and event codes in y, each of shape (rows,).

    A row whose time or event is unknown counts as censored at time -1.
    """

    time: Array
    event: Array

    def endings(self, horizon: float) -> Array:
        """How each row's follow-up ends by the horizon: CENSORED, EVENT, COMPETING or SURVIVED."""
        ending = np.select([self.event == 0, self.event == 1], [CENSORED, EVENT], COMPETING)
        # At a tie events come first, so a row censored at the horizon has reached it.
        reached = np.where(ending == CENSORED, self.time >= horizon, self.time > horizon)
        return np.where(reached, SURVIVED, ending)

    def risk(self, horizon: float, weights: Array) -> float:
        """The plain risk of event 1 by the horizon, by Aalen and Johansen's estimator."""
        ending, ticks = self.endings(horizon), np.unique(self.time, return_inverse=True)[1]
        at_risk = np.bincount(ticks, weights)[::-1].cumsum()[::-1]
        event, other = (np.bincount(ticks, weights * (ending == x)) for x in (EVENT, COMPETING))
        surviving = np.r_[1, np.cumprod(1 - (event + other) / at_risk)[:-1]]
        return float(surviving @ (event / at_risk))

    def take(self, rows: Array) -> "Times":
        return Times(self.time[rows], self.event[rows])

    def outcome(self, horizon: float) -> Column:
        """Whether event 1 came by the horizon, and NaN if censoring hides that."""
        ending = self.endings(horizon)
        known = np.where(ending == CENSORED, np.nan, ending == EVENT)
        return Column(f"risk at time {horizon:g}", known)


@dataclass(frozen=True)
class Timeline:
    """The intervals into which follow-up is cut. Both arrays have the shape (ticks,)."""

    ticks: Array  # each ends an interval of time
    middles: Array  # the median time of each interval's events

    @property
    def time_left(self) -> Array:
        """The share of the time to the horizon that a typical event in each interval takes."""
        times = np.where(np.isfinite(self.middles), self.middles, self.ticks)
        return np.minimum(1 - times / self.ticks[-1], 1)

    def place(self, times: Times, horizon: float) -> Array:
        """Each row's last tick and its ending, of shape (rows, 2).

        A censored row counts for an interval only if it outlasts half of that interval's events.
        Counting it always would bias the risk downwards.
        """
        ending, last = times.endings(horizon), len(self.ticks) - 1
        tick = np.minimum(np.searchsorted(self.ticks, times.time), last)
        tick = np.maximum(tick - ((ending == CENSORED) & (times.time < self.middles[tick])), 0)
        # No event can follow the last tick.
        ending = np.where((ending == CENSORED) & (tick == last), SURVIVED, ending)
        return np.column_stack([tick, ending])


def read_times(rows: Rows, y: Any, *, allows_missing: bool) -> Times:
    """The checked times and event codes in y, for the rows that have weight."""
    if (table := _as_frame(y)) is None:
        names = getattr(getattr(y, "dtype", None), "names", None) or column_names(y)
        raise ValueError(
            f"With horizon, y must be {_FORM}"
            + (f"; it has the columns {listing(names)}. Rename them." if names else ".")
        )
    frame, numbers = Frame(table), {}
    for name in "time", "event":
        series = frame.column(list(frame.columns).index(name))
        series = series if table is y and isinstance(y, pd.DataFrame) else series.array
        if series.dtype.kind in "mM":
            raise ValueError(
                f"y's {name!r} holds dates or durations. Convert it to a number in the units of "
                "horizon, as with .dt.days."
            )
        numbers[name] = as_numbers(rows.vector(series, "y"), f"y[{name!r}]")
    time, event = numbers.values()
    if (time < 0).any():
        raise ValueError(
            f"y's 'time' has {(time < 0).sum()} negative values, such as {time[time < 0][0]:g}. "
            "Count time from the start of follow-up, and make codes for missing NaN."
        )
    unknown = np.isnan(time + event)
    if (odd := ~unknown & (event != event.round())).any():
        raise ValueError(
            f"y's 'event' holds {event[odd][0]:g}, which is not a code. Use 0 for censored, 1 for "
            "the event and other whole numbers for competing events; check that it is not the time."
        )
    if unknown.any() and not allows_missing:
        raise ValueError(
            f"y's 'time' or 'event' has {unknown.sum()} missing values (NaN). Pass "
            'missing="adjust" to take these rows as censored at the start.'
        )
    return Times(np.where(unknown, -1, time), np.where(unknown, 0, event))


def refuse_times(y: Any) -> None:
    """Refuse a y that looks like censored times, when no horizon is given."""
    cure = "Pass horizon, a time in y's units, for effects on the risk of the event by then."
    if _as_frame(y) is not None:
        raise ValueError(f"y holds censored times to an event, but horizon is None. {cure}")
    shape: tuple[int, ...] = getattr(y, "shape", ())
    if len(shape) == 2 and shape[1] > 1:
        times = f" If it holds censored times, name its columns 'time' and 'event'. {cure}"
        raise ValueError(
            f"y must hold one value for each row; its shape is {shape}. For several outcomes, fit "
            f"one of them, and pass the others to effects_on.{times * (shape[1] == 2)}"
        )


def unread_columns(rows: Rows, y: Any) -> tuple[Column, ...]:
    """The numeric columns of y beside its time and event."""
    frame = Frame(_as_frame(y))
    others = [j for j, name in enumerate(frame.columns) if name not in ("time", "event")]
    columns = [(frame.columns[j], frame.column(j)[rows.kept]) for j in others]
    return tuple(
        Column(name, series.to_numpy(float, na_value=np.nan))
        for name, series in columns
        if series.dtype.kind in "iuf"
    )


def _as_frame(y: Any) -> Any:
    """The table in y if it has a time and an event, and otherwise None."""
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        frame = pd.DataFrame({name: unmasked(y[name]) for name in fields})
        if len(fields) == 2 and set(fields) != {"time", "event"} and _is_status(frame):
            return frame.set_axis(["event", "time"], axis=1)
        y = frame
    names = column_names(y) or []
    return y if names.count("time") == names.count("event") == 1 else None


def _is_status(frame: pd.DataFrame) -> bool:
    """Whether the first of two columns is the event, as in scikit-survival.

    It is then true or false, or a code for each competing risk.
    """
    first, second = frame.iloc[:, 0], frame.iloc[:, 1]
    if first.dtype.kind == "b":
        return True
    codes = first.dtype.kind in "iu" and first.between(0, _MOST_CAUSES).all()
    return bool(codes and first.nunique() < second.nunique())


def check_horizon(times: Times, horizon: float) -> None:
    """Refuse a horizon that is beyond follow-up, or before the first event."""
    if horizon > times.time.max():
        raise ValueError(
            f"horizon={horizon:g} is beyond follow-up: the longest 'time' in y is "
            f"{times.time.max():g}. Choose an earlier horizon, in the units of 'time'."
        )
    if not (times.endings(horizon) == EVENT).any():
        first = times.time[times.event == 1]
        cure = (
            f"The first is at time {first.min():g}: choose a later horizon."
            if len(first)
            else f"y's 'event' has the codes {listing(np.unique(times.event).astype(int))}: "
            "code the event of interest as 1."
        )
        raise ValueError(f"No row has event 1 by horizon={horizon:g}. {cure}")


def make_timeline(times: Times, horizon: float) -> Timeline:
    """The timeline of a study of one time, with ticks at the times when follow-up ends.

    If those are many, their quantiles are used. The last tick is the horizon.
    """
    ending = times.endings(horizon)
    early = times.time[ending != SURVIVED]
    ticks = np.unique(early)
    if len(ticks) > _MOST_TICKS:
        ticks = np.quantile(early, np.linspace(0, 1, _MOST_TICKS), method="lower")
    return _timeline_on(np.unique(np.r_[ticks, horizon]), times)


def timeline_between(starts: Array, times: Times, horizon: float) -> Timeline:
    """The timeline of a study whose visits are at the times `starts`.

    It has the visits, and enough ticks between them that few rows are censored inside a piece. The
    first tick is before time 0, for rows that are never followed.
    """
    if horizon <= starts[0]:
        raise ValueError(
            f"horizon={horizon:g} is not after the first visit, at time {starts[0]:g}, so no "
            "exposure can change the risk by then. Choose a later horizon."
        )
    edges, early = np.r_[starts[starts < horizon], horizon], times.time <= starts[0]
    ticks = [np.array([-1.0]), edges if times.event[early].any() else edges[1:]]
    censored = times.time[times.endings(horizon) == CENSORED]
    for lower, upper in pairwise(edges):
        inside = censored[(censored > lower) & (censored < upper)]
        if len(distinct := np.unique(inside)) <= _EXACT_TICKS:
            ticks.append(distinct)
            continue
        hazard = -np.log1p(-len(inside) / ((times.time > lower).sum() + 1))
        hazard *= max(len(times.time) / _PIECE_ROWS, 1) ** 0.25
        pieces = min(int(np.ceil(hazard / _PIECE_HAZARD)), _MOST_PIECES)
        ticks.append(np.quantile(inside, np.arange(1, pieces) / pieces, method="lower"))
    return _timeline_on(np.unique(np.concatenate(ticks)), times)


def _timeline_on(ticks: Array, times: Times) -> Timeline:
    """The timeline with these ticks, of which the last is the horizon."""
    ending = times.endings(ticks[-1])
    events = pd.Series(times.time[(ending == EVENT) | (ending == COMPETING)])
    middles = events.groupby(np.searchsorted(ticks, events)).quantile(0.5, interpolation="lower")
    return Timeline(ticks, middles.reindex(range(len(ticks)), fill_value=-np.inf).to_numpy())
