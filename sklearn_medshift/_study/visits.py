"""Read a study that has several visits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..learners._layout import Kind
from .clusters import keeps_whole, labelled_by_cluster
from .course import (
    CONFOUNDERS,
    COVARIATES,
    EXPOSURE,
    INTERMEDIATE,
    MEDIATORS,
    Block,
    Course,
    ticks_between,
)
from .design import read_design
from .encoding import as_given, check_not_identifier, encode, layout_of, make_encoder
from .follow_up import Times, check_horizon
from .new_rows import check_coding, row_keys
from .raw.columns import Column, Columns, read_column
from .raw.roles import Roles
from .raw.rows import Rows
from .raw.visits import PER_VISIT, VisitChoice, VisitRoles, find_visits
from .reading import check_covariate, describe_outcome, described, read_outcome
from .sample import Outcome, Sample, Schema, Study
from .variables import describe, settle

_ROLES = dict(zip(PER_VISIT, (CONFOUNDERS, EXPOSURE, INTERMEDIATE, MEDIATORS), strict=True))
_FILLED = {COVARIATES, CONFOUNDERS}  # a gap in any other role ends what is used of a row


@dataclass(frozen=True)
class Plan:
    """What `fit` learned about the columns, with which new rows are read in the same way."""

    roles: VisitRoles
    blocks: tuple[Block, ...]
    fills: tuple[Array, ...]  # for each block, what stands in a gap
    outcome: Outcome
    allows_missing: bool
    starts: Array | None  # the visits' times
    ticks: Array | None  # the last is the horizon

    @property
    def horizon(self) -> float | None:
        return None if self.ticks is None else float(self.ticks[-1])


@dataclass(frozen=True)
class Reading:
    """One block's columns, in the rows that are at its visit."""

    role: str
    visit: int
    present: Array  # (rows,)
    columns: list[Column]
    stray: list[int]  # for each column, the values that it has in the other rows

    def recorded(self) -> Array:
        """(columns, rows): whether each row has a value."""
        recorded = np.zeros((len(self.columns), len(self.present)), bool)
        for own, column in zip(recorded, self.columns, strict=True):
            own[self.present] = ~np.isnan(column.numbers)
        return recorded


@dataclass(frozen=True)
class Records:
    """The visits, before the outcome is put among them."""

    plan: Plan
    visits: Course

    def course(self) -> Course:
        if self.plan.starts is None or self.plan.ticks is None:
            return self.visits.with_outcome()
        return self.visits.with_intervals(self.plan.starts, self.plan.ticks)


def read_visits(
    choice: VisitChoice,
    X: Any,
    y: Any,
    design: tuple[Any, Any, Any],
    horizon: float | None,
    *,
    allows_missing: bool,
    compact: bool,
) -> tuple[Records, list[Reading], Columns]:
    """`design` is the weights, groups and strata. The last two results are for the audit."""
    rows = Rows(X, design[0])
    outcome, times = read_outcome(rows, y, horizon, allows_missing=allows_missing)
    ticks = None if horizon is None else read_ticks(choice.times, times, horizon)
    roles = find_visits(rows.frame, choice, outcome)
    readings = _read_blocks(rows, roles, choice.times, times)
    _check_recorded(readings, outcome, allowed=allows_missing, censored=times is not None)
    clusters, labels, strata = read_design(rows, *design[1:])
    covariates = labelled_by_cluster(readings[0].columns, clusters, labels)
    readings[0] = replace(readings[0], columns=covariates)
    for column in covariates:
        check_covariate(column, {"outcome y": outcome.numbers})
    chosen = None if roles.categorical is None else rows.frame.columns[roles.categorical]
    blocks = tuple(_describe(each, chosen, compact) for each in readings)
    fills = tuple(_fills(*pair) for pair in zip(blocks, readings, strict=True))
    scale = describe_outcome(outcome, rounds_range=False)
    plan = Plan(roles, blocks, fills, scale, allows_missing, choice.times, ticks)
    course = _assemble(plan, rows, readings, outcome, times)
    study, whole = course.study, keeps_whole(covariates, course.study.sample.exposure, clusters)
    sample = replace(study.sample, clusters=clusters if whole else None)
    study = replace(study, sample=sample, clusters=clusters, strata=strata)
    columns = Columns(covariates, outcome, [], [], outcome, clusters)
    columns = described(columns, rows, y, times, groups=design[1], strata=design[2])
    return Records(plan, replace(course, study=study)), readings, columns


def read_new_visits(plan: Plan, X: Any, y: Any, design: tuple[Any, Any, Any]) -> Records:
    rows = Rows(X, design[0])
    outcome, times = read_outcome(rows, y, plan.horizon, allows_missing=plan.allows_missing)
    check_coding(outcome, plan.outcome)
    readings = _read_blocks(rows, plan.roles, plan.starts, times)
    if not plan.allows_missing:
        _refuse_gaps(readings, outcome, censored=times is not None)
    course = _assemble(plan, rows, readings, outcome, times)
    clusters, _, strata = read_design(rows, *design[1:])
    sample = replace(course.study.sample, keys=row_keys(np.hstack(course.values)))
    study = replace(course.study, sample=sample, clusters=clusters, strata=strata)
    return Records(plan, replace(course, study=study))


def read_ticks(starts: Array | None, times: Times | None, horizon: float) -> Array:
    assert starts is not None and times is not None
    if horizon <= starts[0]:
        raise ValueError(
            f"horizon={horizon:g} is not after the first visit, at time {starts[0]:g}, so no "
            "exposure can change the risk by then. Choose a later horizon."
        )
    check_horizon(times, horizon)
    return ticks_between(starts, times, horizon)


def _read_blocks(
    rows: Rows, roles: VisitRoles, starts: Array | None, times: Times | None
) -> list[Reading]:
    """What is recorded after a row's time is never read, so it may be anything."""
    everyone, names = np.ones(len(rows.weights), bool), rows.frame.columns.tolist()
    covariates = [rows[j] for j in roles.covariates]
    readings = [Reading(COVARIATES, 0, everyone, covariates, [0] * len(covariates))]
    for k, visit in enumerate(roles.visits):
        present = everyone if times is None or starts is None else times.time > starts[k]
        for role, positions in filter(lambda item: item[1], visit.items()):
            given = [rows.frame.column(j)[rows.kept] for j in positions]
            columns = [
                read_column(each[present], names[j])
                for j, each in zip(positions, given, strict=True)
            ]
            stray = [
                int((each[~present].dropna().astype(str).str.strip() != "").sum()) for each in given
            ]
            readings.append(Reading(_ROLES[role], k + 1, present, columns, stray))
    return readings


def _check_recorded(
    readings: list[Reading], outcome: Column, *, allowed: bool, censored: bool
) -> None:
    for each in readings:
        if not each.present.any():
            raise ValueError(
                f"No row is at visit {each.visit}: no 'time' in y is later than that visit's. "
                "Check that `times` is in the units of y's 'time', or leave the visit out."
            )
        for column in each.columns:
            if column.n_missing == len(column.numbers):
                raise ValueError(f"{_named(each, column)} is missing (NaN) in every row. Drop it.")
    if not allowed:
        _refuse_gaps(readings, outcome, censored=censored)


def _refuse_gaps(readings: list[Reading], outcome: Column, *, censored: bool) -> None:
    gaps = [
        (_named(x, c), c.n_missing, x.visit) for x in readings for c in x.columns if c.n_missing
    ]
    if outcome.n_missing and not censored:
        gaps.append((f"The outcome {outcome.name!r}", outcome.n_missing, 0))
    for subject, count, visit in gaps:
        where = " in rows whose time in y is later than that visit's" * bool(censored and visit)
        raise ValueError(
            f'{subject} has {count} missing values (NaN){where}. Pass missing="adjust" to keep '
            "these rows, if people drop out or miss visits at random given their past."
        )


def _named(reading: Reading, column: Column) -> str:
    return f"The {reading.role} {column.name!r}" + f" at visit {reading.visit}" * bool(
        reading.visit
    )


def _describe(reading: Reading, chosen: pd.Index | None, compact: bool) -> Block:
    if reading.role == EXPOSURE:
        variables = tuple(
            describe(each, None if chosen is None else each.name in chosen)
            for each in reading.columns
        )
        return Block.of_variables(EXPOSURE, reading.visit, variables)
    encoders = []
    for column in reading.columns:
        check_not_identifier(column)
        encoder = make_encoder(column, compact=compact)
        encoders.append(
            replace(encoder, marks_missing=encoder.marks_missing and reading.role in _FILLED)
        )
    return Block(reading.role, reading.visit, tuple(encoders))


def _encoded(block: Block, reading: Reading) -> Array:
    if block.variables:
        pairs = zip(block.variables, reading.columns, strict=True)
        return np.column_stack([variable.read(column) for variable, column in pairs])
    return encode(block.encoders, reading.columns, int(reading.present.sum()))


def _fills(block: Block, reading: Reading) -> Array:
    if block.variables:
        return np.array([each.lower for each in block.variables])
    return np.nanmean(_encoded(block, reading), axis=0)


def _depth(readings: list[Reading], has_outcome: Array) -> Array:
    """A row is used up to its first gap that cannot be filled."""
    usable, goes_on = [], has_outcome
    for each in reversed(readings[1:]):
        recorded = each.recorded()
        goes_on = recorded.any(axis=0) | goes_on if each.role in _FILLED else recorded.all(axis=0)
        usable.append(goes_on := goes_on & each.present)
    return 1 + np.logical_and.accumulate(usable[::-1]).sum(axis=0)


def _assemble(
    plan: Plan, rows: Rows, readings: list[Reading], outcome: Column, times: Times | None
) -> Course:
    values, history = [], {}
    for block, reading, fills in zip(plan.blocks, readings, plan.fills, strict=True):
        whole, own = np.tile(fills, (len(rows.weights), 1)), _encoded(block, reading)
        whole[reading.present] = np.where(np.isnan(own), fills, own)
        values.append(whole)
        # Policies are shown only the rows that are at the visit.
        place = np.maximum(np.cumsum(reading.present) - 1, 0)
        history |= {x.name: as_given(x)[place] for x in reading.columns if len(x.numbers)}
    frame = pd.DataFrame(history, index=rows.frame.index[rows.kept])
    sample = _flattened(plan, values, outcome, rows.weights)
    endings = None if times is None or plan.horizon is None else times.endings(plan.horizon)
    baseline, index = frame.iloc[:, : len(readings[0].columns)], rows.frame.index
    study = Study(
        sample, baseline, index, rows.index is not None, rows.kept, None, None, endings, times
    )
    depth = _depth(readings, sample.seen | (times is not None))
    return Course(study, plan.blocks, tuple(values), depth, frame)


def _flattened(plan: Plan, values: list[Array], outcome: Column, weights: Array) -> Sample:
    """As a study of one time, in which all but the baseline follows from the first exposure."""
    first = next(j for j, block in enumerate(plan.blocks) if block.variables)
    baseline, later = plan.blocks[0], list(zip(plan.blocks, values, strict=True))[1:]
    schema = Schema(
        Roles(-1, [], [], plan.roles.covariates, None),
        plan.blocks[first].variables[0],
        (),
        tuple(encoder for block, _ in later for encoder in block.encoders),
        baseline.encoders,
        plan.outcome,
        plan.allows_missing,
        plan.horizon,
        None,
        {},
    )
    return Sample(
        schema,
        values[0],
        values[first][:, 0],
        np.empty((len(weights), 0)),
        np.hstack([block.features(own) for block, own in later]),
        settle((outcome.numbers - plan.outcome.lower) / plan.outcome.span),
        outcome.numbers.copy(),
        weights,
        None,
        layout_of(baseline.encoders, Kind.MAJOR),
    )
