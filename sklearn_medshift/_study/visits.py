"""Read a study that has several visits."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..learners._features import Kind
from .blocks import CONFOUNDERS, COVARIATES, EXPOSURE, ROLES, Block
from .clusters import keeps_whole, labelled_by_cluster
from .course import Course, Plan, timeline_between
from .design import read_design
from .encoding import as_given, check_not_identifier, encode, layout_of, make_encoder
from .follow_up import Times, check_horizon
from .new_rows import NewRows, Strangeness, as_new, check_coding, novelties_of, without
from .novelty import profile_of
from .raw.columns import Column, Columns, Recorded, read_column
from .raw.roles import Roles
from .raw.rows import Rows
from .raw.visits import VisitChoice, VisitRoles, find_visits
from .reading import Reading, check_covariate, describe_outcome, described, read_outcome
from .sample import Sample, Schema
from .variables import describe, settle

_FILLED = {COVARIATES, CONFOUNDERS}  # a gap in any other role ends what is used of a row


def read_visits(
    reading: Reading, choice: VisitChoice, X: Any, y: Any, sample_weight: Any, *design: Any
) -> tuple[Course, Columns]:
    """`design` is the groups and the strata."""
    rows, horizon, starts = Rows(X, sample_weight), reading.horizon, choice.times
    outcome, times = read_outcome(rows, y, horizon, allows_missing=reading.allows_missing)
    timeline = None
    if times is not None and horizon is not None:
        check_horizon(times, horizon)
        timeline = timeline_between(starts, times, horizon)
    roles = find_visits(rows.frame, choice, outcome)
    readings = _read_blocks(rows, roles, starts, times)
    _check_recorded(readings, outcome, allowed=reading.allows_missing, censored=times is not None)
    clusters, labels, strata = read_design(rows, *design)
    covariates = labelled_by_cluster(readings[0].columns, clusters, labels)
    readings[0] = replace(readings[0], columns=covariates)
    columns = described(_columns(readings, outcome), rows, y, times, *design)
    for column in covariates:
        check_covariate(column, {"outcome y": outcome.numbers})
    chosen = None if roles.categorical is None else rows.frame.columns[roles.categorical]
    blocks = tuple(_describe(each, chosen, reading.compact) for each in readings)
    plan = Plan(roles, blocks, tuple(map(_fills, blocks, readings)), starts)
    first = next(j for each in roles.visits for j in each["exposure"])
    schema = Schema(
        Roles(first, [], [], roles.covariates, None),
        next(each for block in blocks for each in block.variables),
        (),
        tuple(encoder for block in blocks[1:] for encoder in block.encoders),
        blocks[0].encoders,
        describe_outcome(outcome, reading.rounds_ranges),
        reading.allows_missing,
        horizon,
        timeline,
        gaps={},
        profiles={each.name: profile_of(each) for each in _profiled(readings)},
    )
    course = _assemble(plan, schema, rows, readings, outcome, times)
    if keeps_whole(covariates, course.sample.exposure, clusters):
        course = replace(course, sample=replace(course.sample, clusters=clusters))
    course = replace(course, clusters=clusters, strata=strata).with_outcome()
    return course, replace(columns, clusters=clusters)


def read_new_visits(fitted: Course, X: Any, y: Any, sample_weight: Any, *design: Any) -> NewRows:
    rows, plan, schema = Rows(X, sample_weight), fitted.plan, fitted.sample.schema
    outcome, times = read_outcome(rows, y, schema.horizon, allows_missing=schema.allows_missing)
    check_coding(outcome, schema.outcome)
    readings = _read_blocks(rows, plan.roles, plan.starts, times)
    if not schema.allows_missing:
        _refuse_gaps(readings, outcome, censored=times is not None)
    course = _assemble(plan, schema, rows, readings, outcome, times).with_outcome()
    columns = described(_columns(readings, outcome), rows, y, times, *design)
    course, columns = as_new(course, columns, rows, *design)
    return NewRows(
        course, columns, Strangeness(novelties_of(schema, _profiled(readings)), Counter())
    )


def foreseen(new: NewRows, stops: list[int]) -> NewRows:
    """Less the rows that drop out where none did in the fit, which is before the blocks `stops`."""
    course = new.study
    assert isinstance(course, Course)
    lost = ~(course.ended | np.isin(course.depth, stops))
    places = new.strangeness.unforeseen + Counter(
        course.blocks[j].label for j in course.depth[lost]
    )
    return NewRows(without(course, lost), new.columns, replace(new.strangeness, unforeseen=places))


def _columns(readings: list[Recorded], outcome: Column) -> Columns:
    exposure = next(each for each in readings if each.role == EXPOSURE).in_all_rows()[0]
    return Columns(readings[0].columns, exposure, [], [], outcome, visits=tuple(readings[1:]))


def _profiled(readings: list[Recorded]) -> list[Column]:
    return [column for each in readings if each.role != EXPOSURE for column in each.columns]


def _read_blocks(
    rows: Rows, roles: VisitRoles, starts: Array, times: Times | None
) -> list[Recorded]:
    """What is recorded after a row's time is never read, so it may be anything."""
    everyone, names = np.ones(len(rows.weights), bool), rows.frame.columns.tolist()
    covariates = [rows[j] for j in roles.covariates]
    readings = [Recorded(COVARIATES, 0, everyone, covariates, [0] * len(covariates))]
    for k, visit in enumerate(roles.visits):
        present = everyone if times is None else times.time > starts[k]
        # A row that was last seen at this very visit may well have its values.
        gone = ~everyone if times is None else times.time < starts[k]
        for role, positions in filter(lambda item: item[1], visit.items()):
            given = [rows.frame.column(j)[rows.kept] for j in positions]
            columns = [
                read_column(each[present], names[j])
                for j, each in zip(positions, given, strict=True)
            ]
            stray = [int((x[gone].dropna().astype(str).str.strip() != "").sum()) for x in given]
            readings.append(Recorded(ROLES[role], k + 1, present, columns, stray))
    return readings


def _check_recorded(
    readings: list[Recorded], outcome: Column, *, allowed: bool, censored: bool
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


def _refuse_gaps(readings: list[Recorded], outcome: Column, *, censored: bool) -> None:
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


def _named(reading: Recorded, column: Column) -> str:
    return f"The {reading.role} {column.name!r}" + f" at visit {reading.visit}" * bool(
        reading.visit
    )


def _describe(reading: Recorded, chosen: pd.Index | None, compact: bool) -> Block:
    if reading.role == EXPOSURE:
        variables = tuple(
            describe(each, None if chosen is None else each.name in chosen)
            for each in reading.columns
        )
        for each in variables:
            if each.lower == each.upper:
                raise ValueError(
                    f"The exposure {each.name!r} is constant ({each.label(each.lower)}) among the "
                    f"rows at visit {reading.visit}, so nothing can be learned about changing it. "
                    "Write [] for that visit in `exposure`."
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


def _encoded(block: Block, reading: Recorded) -> Array:
    if block.variables:
        pairs = zip(block.variables, reading.columns, strict=True)
        return np.column_stack([variable.read(column) for variable, column in pairs])
    return encode(block.encoders, reading.columns, int(reading.present.sum()))


def _fills(block: Block, reading: Recorded) -> Array:
    if block.variables:
        return np.array([each.lower for each in block.variables])
    return np.nanmean(_encoded(block, reading), axis=0)


def _depth(readings: list[Recorded], has_outcome: Array) -> Array:
    """A row is used up to its first gap that cannot be filled."""
    usable, goes_on = [], has_outcome
    for each in reversed(readings[1:]):
        lacks = np.isnan([column.numbers for column in each.in_all_rows()])
        goes_on = np.where(each.role in _FILLED, ~lacks.all(axis=0) | goes_on, ~lacks.any(axis=0))
        usable.append(goes_on := goes_on & each.present)
    return 1 + np.logical_and.accumulate(usable[::-1]).sum(axis=0)


def _assemble(
    plan: Plan,
    schema: Schema,
    rows: Rows,
    readings: list[Recorded],
    outcome: Column,
    times: Times | None,
) -> Course:
    n_rows, values = len(rows.weights), []
    history: dict[Any, Any] = {}
    for block, reading, fills in zip(plan.blocks, readings, plan.fills, strict=True):
        whole, own = np.tile(fills, (n_rows, 1)), _encoded(block, reading)
        whole[reading.present] = np.where(np.isnan(own), fills, own)
        values.append(whole)
        # Policies are shown only the rows that are at the visit.
        place = np.maximum(np.cumsum(reading.present) - 1, 0)
        history |= {x.name: as_given(x)[place] for x in reading.columns if len(x.numbers)}
    frame = pd.DataFrame(history, index=rows.frame.index[rows.kept])
    later = list(zip(plan.blocks, values, strict=True))[1:]
    sample = Sample(
        schema,
        _encoded(plan.blocks[0], readings[0]),
        next(own[:, 0] for block, own in later if block.role == EXPOSURE),
        np.empty((n_rows, 0)),
        np.hstack([block.features(own) for block, own in later]),
        settle((outcome.numbers - schema.outcome.lower) / schema.outcome.span),
        outcome.numbers.copy(),
        rows.weights,
        None,
        layout_of(schema.covariates, Kind.MAJOR),
    )
    return Course(
        sample,
        frame.iloc[:, : len(readings[0].columns)],
        rows.frame.index,
        rows.index is not None,
        rows.kept,
        None,
        endings=None if times is None or schema.horizon is None else times.endings(schema.horizon),
        times=times,
        plan=plan,
        blocks=plan.blocks,
        values=tuple(values),
        depth=_depth(readings, sample.seen | (times is not None)),
        history=frame,
    )
