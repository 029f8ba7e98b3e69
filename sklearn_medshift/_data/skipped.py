"""Let a row go on after a visit that it skips, or a value that it lacks.

The record is then the data. Whether a column was recorded becomes a column too, called its marker,
just before it in time. The gap itself is filled with something that the past already tells.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import Array
from .columns import Column
from .encoding import Encoder, split_features
from .follow_up import SURVIVED, Times
from .roles import CONFOUNDERS, EXPOSURE, MARKERS, Columns, VisitColumns
from .sample import Sample
from .variables import Block, Gap

# A column is carried forward if its mean squared distance from the next is under this many of that
# one's variances. An independent copy would be at 2.
_ALIKE = 2.5
_FEW_OUTLAST = 0.05  # rows that outlast a visit which they lack, for each one that does not


def with_gaps(blocks: list[Block], columns: Columns, times: Times | None) -> list[Block]:
    """The blocks of the visits, each with a `Gap` for every column that rows go on without.

    Columns of one visit that are always missing together share a marker, which is attendance.
    """
    depth, described = _followed_depth(columns, times), list[Block]()
    patterns: dict[Any, Array] = {}  # of the columns that have a marker of their own, at this visit
    latest: dict[str, list[Column]] = {}  # by role
    for j, (block, recorded) in enumerate(zip(blocks, columns.blocks, strict=True), 1):
        if described and described[-1].visit != block.visit:
            patterns = {}
        own, rows, gaps = recorded.in_all_rows(), depth > j, list[Gap | None]()
        earlier = [] if block.role == EXPOSURE else latest.get(block.role, columns.covariates)
        for column, carried in zip(own, _earlier_readings(own, earlier), strict=True):
            lacks = np.isnan(column.numbers)
            if not lacks[rows].any():
                gaps.append(None)
                continue
            alike = (name for name, other in patterns.items() if (other == lacks)[rows].all())
            owner = next(alike, column.name)
            patterns.setdefault(owner, lacks)
            gaps.append(Gap(owner, carried))
        latest[block.role] = own
        described.append(replace(block, gaps=tuple(gaps) if any(gaps) else ()))
    return described


def with_waits(blocks: list[Block], columns: Columns, times: Times, edges: Array) -> list[Block]:
    """The blocks of the visits, each with the time until which it seems to have been awaited.

    `edges` are the times of the visits, and then the horizon.
    """
    described, has_more = list[Block](), np.zeros(len(times.time), bool)
    for block, recorded in zip(blocks[::-1], columns.blocks[::-1], strict=True):
        is_same_visit = bool(described) and described[-1].visit == block.visit
        has_more = _has_any(recorded) | (has_more & is_same_visit)
        start, end = edges[block.visit - 1], min(edges[block.visit], edges[-1])
        if block.gaps and start < end:
            rows = recorded.present
            wait = _wait(times.take(rows), has_more[rows], start, end, edges[-1])
            block = replace(block, awaited_until=wait)
        described.append(block)
    return described[::-1]


def _wait(times: Times, attended: Array, start: float, end: float, horizon: float) -> float:
    """The time until which most rows that end without a visit would still have come to it.

    A row that attends cannot end before it does. So where a visit is late, the rows that have it
    lack the early endings which their later rate predicts, and those stand among the others.
    """
    time = times.time
    ends = (times.endings(horizon) != SURVIVED) & (time <= end)
    without, with_visit = np.sort(time[ends & ~attended]), np.sort(time[ends & attended])
    if not (times.event[(time < end) & ~attended] == 0).any():
        return -np.inf
    if (~attended & ~ends).sum() <= _FEW_OUTLAST * len(without):
        return end  # Nobody skips it, so nobody could stand for a row that seems to have.
    middle = np.median(with_visit) if len(with_visit) else end
    followed = (np.minimum(time[attended], end) - middle).clip(0).sum()
    rate = (with_visit > middle).sum() / followed if followed else 0.0
    expected = attended.sum() * rate * (without - start)
    lacking = expected - np.searchsorted(with_visit, without, "right")
    gain = lacking - np.searchsorted(without, without, "right") / 2
    return min(np.nextafter(without[gain.argmax()], np.inf), end) if gain.max() > 0 else -np.inf


def depth_going_on(columns: Columns, times: Times | None, blocks: tuple[Block, ...]) -> Array:
    """How many blocks each row has, of shape (rows,), if it goes on after its gaps.

    A new row stops at a gap that no marker shows, since no model knows of such gaps.
    """
    depth = _followed_depth(columns, times)
    lacks = {column.name: np.isnan(column.numbers) for column in columns.between}
    for j, block in enumerate(blocks, 1):
        gaps = block.gaps or [None] * len(block.names)
        for name, gap in zip(block.names, gaps, strict=True) if block.role != CONFOUNDERS else ():
            unmarked = lacks[name] if gap is None else lacks[name] & ~lacks[gap.owner]
            depth = np.where(unmarked, np.minimum(depth, j), depth)
    return depth


def with_markers(sample: Sample, covariates: Array) -> Iterator[tuple[Block, Array]]:
    """Yield the visits' blocks with their values (rows, columns), and any markers before them.

    The values have no gaps. `covariates` are the filled features of the baseline.
    """
    schema, lacks = sample.schema, dict[Any, Array]()
    names = [encoder.name for encoder in schema.covariates]
    by_name = dict(zip(names, split_features(schema.covariates, covariates), strict=True))
    filled_blocks = sample.with_placeholders().values
    for block, given, filled in zip(schema.blocks, sample.values, filled_blocks, strict=True):
        parts, owners = _by_column(block, filled), []
        for j, (gap, raw) in enumerate(zip(block.gaps, _by_column(block, given), strict=False)):
            if gap is None:
                continue
            if gap.owner not in lacks:
                lacks[gap.owner] = np.isnan(raw[:, 0])
                owners.append(gap.owner)
            rows = lacks[gap.owner] | np.isnan(raw[:, 0])
            if block.variables:
                parts[j][rows] = block.variables[j].placeholder
            elif gap.carried is not None:
                parts[j][rows] = by_name[gap.carried][rows, :1]
            elif block.encoders[j].labels:
                parts[j][rows] = block.encoders[j].from_values(np.array(-1.0))
        if owners:
            encoders = tuple(Encoder(f"{name}_missing") for name in owners)
            markers = Block(MARKERS, block.visit, encoders, marks=tuple(owners))
            yield markers, 1.0 * np.column_stack([lacks[name] for name in owners])
        by_name |= dict(zip(block.names, parts, strict=True))
        if block.encoders:
            yield block, filled


def _by_column(block: Block, values: Array) -> list[Array]:
    """Views of a block's values, one for each of the user's columns."""
    if block.variables:
        return np.split(values, len(block.variables), axis=1)
    return split_features(block.encoders, values)


def _followed_depth(columns: Columns, times: Times | None) -> Array:
    """How many blocks each row is followed for, with the covariates as the first.

    With a time to an event, that is until its time. Otherwise a row that has its outcome is
    followed throughout, and any other until its last value.
    """
    if times is not None:
        return 1 + np.sum([block.present for block in columns.blocks], axis=0)
    has_any = [*map(_has_any, columns.blocks), ~np.isnan(columns.outcome.numbers)]
    return 1 + np.logical_or.accumulate(has_any[::-1])[1:].sum(axis=0)


def _has_any(block: VisitColumns) -> Array:
    return np.logical_or.reduce([~np.isnan(column.numbers) for column in block.in_all_rows()])


def _earlier_readings(columns: list[Column], earlier: list[Column]) -> list[Any]:
    """For each column, the name of the `earlier` one that seems to be its last reading, or None.

    Decisions go by the last value that is known, so learners do best if it fills the gap. Any
    choice is valid, since the past is recorded anyway.
    """
    earlier = [column for column in earlier if column.labels is None]
    numeric = [column for column in columns if column.labels is None and column.n_missing]
    if not (earlier and numeric):
        return [None] * len(columns)
    now, then = (np.array([column.numbers for column in side]) for side in (numeric, earlier))
    has_now, has_then = 1.0 * ~np.isnan(now), 1.0 * ~np.isnan(then)
    now, then = np.nan_to_num(now), np.nan_to_num(then)
    squares, counts = now**2 @ has_then.T + has_now @ then.T**2, has_now @ has_then.T
    distance = np.where(counts, (squares - 2 * now @ then.T) / np.maximum(counts, 1), np.inf)
    nearest = {
        column.name: earlier[apart.argmin()].name
        for column, apart in zip(numeric, distance, strict=True)
        if apart.min() < _ALIKE * column.seen.var()
    }
    return [nearest.get(column.name) for column in columns]
