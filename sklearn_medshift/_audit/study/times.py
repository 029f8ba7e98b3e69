"""A time to an event that is not what the estimator takes it for."""

import re
from collections.abc import Iterator

import numpy as np

from ..._results.finding import Finding
from ..._study.raw.columns import Column
from ..._typing import Array
from .inputs import Inputs

_ENTRY = re.compile("entry|enter|start|begin|left|trunc|^t0$", re.IGNORECASE)
# Between seconds, minutes, hours, days, weeks, months and years.
_UNITS = np.array([1, 7, 12, 24, 30, 30.44, 52.18, 60, 365.25])
_FEWEST_VALUES, _FEWEST_EXPECTED, _MOST_PAST = 5, 20, 0.02


def check(inputs: Inputs) -> Iterator[Finding]:
    columns = inputs.columns
    if columns.time is not None and columns.event is not None:
        yield from _codes(np.unique(columns.event))
        yield from _late_entry(columns.unread, columns.time)
        for role, column in columns.by_role()[:-1]:
            if column.labels is None and _stops_at(column, columns.time, columns.event):
                yield Finding(
                    "cut_short",
                    (column.name,),
                    f"The {role} {column.name!r} hardly ever exceeds a row's own time in y, as "
                    "when it counts days on treatment. The event then cuts it short, so it is an "
                    "effect of the outcome and the estimates are biased. Measure it up to a "
                    "landmark, keep the rows still at risk there, and count time from it.",
                )


def _stops_at(column: Column, time: Array, event: Array) -> bool:
    """Whether, in some unit of time, far fewer values pass their own row's time than others'."""
    known = ~np.isnan(column.numbers) & (time > 0) & (event != 0)
    values, time = column.numbers[known], time[known]
    if len(column.distinct) < _FEWEST_VALUES or not len(values) or values.min() < 0:
        return False
    for unit in np.r_[_UNITS, 1 / _UNITS[1:]]:
        limits = 1.02 * unit * time + (column.distinct == column.distinct.round()).all()
        expected = (len(values) - np.searchsorted(np.sort(values), limits, "right")).sum() / len(
            time
        )
        if (
            expected > max(_FEWEST_EXPECTED, 0.1 * len(time))
            and (values > limits).sum() <= _MOST_PAST * expected
        ):
            return True
    return False


def _late_entry(unread: tuple[Column, ...], time: Array) -> Iterator[Finding]:
    for column in unread:
        before = not (column.numbers > time)[time >= 0].any() and len(column.distinct) > 10
        if (column.numbers > 0).any() and (before or _ENTRY.search(str(column.name))):
            yield Finding(
                "late_entry",
                (column.name,),
                f"y's column {column.name!r} is ignored, and looks like a time of entry. Every row "
                "is taken to be followed from time 0, so with late entry the risks are too low. "
                "Count time from entry, with the time of entry as a covariate, and drop it from y.",
            )


def _codes(codes: Array) -> Iterator[Finding]:
    if codes.tolist() == [1, 2]:
        yield Finding(
            "event_codes",
            ("event",),
            "y's 'event' holds only 1 and 2, so no row is censored, 1 is the event and 2 competes "
            "with it. If 1 means censored and 2 the event, subtract 1.",
        )
    if codes[0] < 0:
        yield Finding(
            "event_codes",
            ("event",),
            f"y's 'event' holds {codes[0]:g}, which is taken as a competing event. If it means "
            "censored make it 0, and if it means missing make it NaN.",
        )
