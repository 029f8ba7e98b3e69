"""Read a study that has several visits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Element, user_name
from .._runtime.workers import require_memory
from .._typing import Array
from .columns import Column
from .design import keeps_clusters_whole, labelled_by_cluster, read_design
from .encoding import check_not_identifier, encode, make_encoder
from .follow_up import Times, check_horizon, timeline_between
from .forms import Reader
from .frames import Rows
from .reading import (
    ReadOptions,
    assemble,
    check_covariate,
    encode_block,
    fit_reader,
    named_discrete,
    profile_of,
    profiled,
    read_outcome,
    read_role,
    with_audited_extras,
)
from .roles import (
    CONFOUNDERS,
    COVARIATES,
    EXPOSURE,
    ROLES,
    Columns,
    RoleChoice,
    Roles,
    VisitColumns,
    find_roles,
)
from .sample import Schema, describe_outcome
from .skipped import depth_going_on, with_gaps, with_waits
from .study import Study, placeholders_for
from .variables import Block, make_variable

# With missing="adjust", gaps in these roles are filled, and a row drops out at a gap in any other.
_FILLED = {COVARIATES, CONFOUNDERS}
_BYTES_BY_CELL = 32  # for the copies that stand side by side while a study is read


def read_visits(
    reading: ReadOptions,
    choice: RoleChoice,
    X: Any,
    y: Any,
    sample_weight: Any,
    groups: Any,
    strata: Any,
) -> tuple[Study, Columns]:
    """Read a study over time for fitting. Return it, and the user's columns for the audit."""
    rows, horizon, visit_times = Rows(X, sample_weight), reading.horizon, choice.times
    outcome, times = read_outcome(rows, y, horizon, allows_missing=reading.allows_missing)
    timeline = None
    if times is not None and horizon is not None:
        check_horizon(times, horizon)
        timeline = timeline_between(visit_times, times, horizon)
    roles = find_roles(rows.frame, choice, outcome)
    read = fit_reader(rows, roles, reading)
    n_rows, width = len(rows.weights), len(roles.by_position)
    what = f"Reading {n_rows:,} rows by {width:,} columns"
    require_memory(_BYTES_BY_CELL * n_rows * width, what, "Use fewer rows, columns or visits.")
    columns = read_visit_columns(rows, roles, visit_times, outcome, times, read)
    _check_recorded(columns)
    if not reading.allows_missing:
        refuse_visit_gaps(columns, censored=times is not None)

    clusters, labels, unit_strata = read_design(rows, groups, strata)
    covariates = labelled_by_cluster(columns.covariates, clusters, labels)
    columns = replace(columns, covariates=covariates, clusters=clusters)
    for column in covariates:
        check_covariate(column, {"outcome y": outcome.numbers})
    discrete = named_discrete(rows, roles)
    recorded = _with_baseline(columns)
    blocks = [_describe_block(block, discrete, reading) for block in recorded]
    if reading.goes_on:
        blocks[1:] = with_gaps(blocks[1:], columns, times)
        if times is not None:
            blocks[1:] = with_waits(blocks[1:], columns, times, np.r_[visit_times, horizon])
    encoded = (
        encode(blocks[0].encoders, covariates, len(rows.weights)),
        *map(encode_block, blocks[1:], columns.blocks),
    )
    schema = Schema(
        roles=roles,
        covariates=blocks[0].encoders,
        blocks=tuple(blocks[1:]),
        outcome=describe_outcome(outcome, reading.rounds_ranges),
        allows_missing=reading.allows_missing,
        horizon=horizon,
        timeline=timeline,
        profiles={x.name: profile_of(x, clusters) for x in profiled(columns, True)},
        over_time=True,
        goes_on=reading.goes_on,
        visit_times=visit_times,
        placeholders=tuple(map(placeholders_for, blocks, encoded)),
    )
    del encoded

    study = assemble(rows, schema, columns, times)
    sample, depth = study.sample, depth_over_time(columns, times, schema)
    if clusters is not None:
        exposure = sample.with_placeholders().exposure
        if keeps_clusters_whole(covariates, exposure, clusters):
            sample = replace(sample, clusters=clusters)
    study = replace(study, sample=sample, clusters=clusters, strata=unit_strata, depth=depth)
    return study, with_audited_extras(columns, rows, y, times, groups, strata)


def read_visit_columns(
    rows: Rows, roles: Roles, visit_times: Array, outcome: Column, times: Times | None, read: Reader
) -> Columns:
    """The columns of every visit. What is recorded after a row's time is never read."""
    everyone = np.ones(len(rows.weights), bool)
    covariates, blocks = read_role(rows, roles.covariates, COVARIATES, read), []
    for k, visit in enumerate(roles.visits):
        present = everyone if times is None else times.time > visit_times[k]
        # A row that was last seen at this very visit may well have its values.
        gone = ~everyone if times is None else times.time < visit_times[k]
        tied = ~everyone if times is None else ~present & ~gone & (times.event != 0)
        for parameter, positions in filter(lambda item: item[1], visit.items()):
            columns = read_role(rows, positions, ROLES[parameter], read, present)
            counts = {rows.names[j]: int(_is_filled(rows[j][gone]).sum()) for j in positions}
            stray = [counts[user_name(column.name)] for column in columns]
            is_plain = columns[0].objects is None and not isinstance(columns[0].name, Element)
            ties = _with_tied_events(rows[positions[0]], present, tied) if is_plain else None
            blocks.append(VisitColumns(ROLES[parameter], k + 1, present, columns, stray, ties))
    return Columns(covariates, tuple(blocks), outcome)


def _is_filled(series: pd.Series) -> Array:
    """Whether each entry of a column that is not otherwise read holds anything."""
    return (series.notna() & (series.astype(str).str.strip() != "")).to_numpy(bool)


def _with_tied_events(series: pd.Series, present: Array, tied: Array) -> Array | None:
    """The value of `VisitColumns.with_tied_events`, for the `tied` rows of one column."""
    tied = np.flatnonzero(tied)[_is_filled(series[tied])]
    if not len(tied):
        return None
    rows, ranks = np.r_[np.flatnonzero(present), tied], np.full(len(series), np.nan)
    values = series.iloc[rows]
    codes = pd.factorize(values if values.dtype.kind in "iufb" else values.astype(str), True)[0]
    ranks[rows] = np.where(values.notna(), codes, np.nan)
    return ranks


def refuse_visit_gaps(columns: Columns, *, censored: bool) -> None:
    """Refuse any missing value, other than an outcome that is hidden by censoring."""
    blocks, outcome = _with_baseline(columns), columns.outcome
    gaps = [
        (_column_in_words(block, column), column.n_missing, block.visit)
        for block in blocks
        for column in block.columns
        if column.n_missing
    ]
    if outcome.n_missing and not censored:
        gaps.append((f"The outcome {outcome.name!r}", outcome.n_missing, 0))
    for subject, count, visit in gaps:
        where = " in rows whose time in y is later than that visit's" * bool(censored and visit)
        raise ValueError(
            f'{subject} has {count} missing values (NaN){where}. Pass missing="continue" to let '
            'rows go on after a visit that they skip, or missing="adjust" to take the first gap '
            "as dropping out. Both assume that people leave at random given their past."
        )


def depth_over_time(columns: Columns, times: Times | None, schema: Schema) -> Array:
    """How many blocks each row has before its first gap that cannot be filled, of shape (rows,)."""
    if schema.goes_on:
        return depth_going_on(columns, times, schema.blocks)
    usable, continues = [], ~np.isnan(columns.outcome.numbers) | (times is not None)
    for block in reversed(columns.blocks):
        lacks = np.isnan([column.numbers for column in block.in_all_rows()])
        continues = np.where(
            block.role in _FILLED, ~lacks.all(axis=0) | continues, ~lacks.any(axis=0)
        )
        usable.append(continues := continues & block.present)
    return 1 + np.logical_and.accumulate(usable[::-1]).sum(axis=0)


def _with_baseline(columns: Columns) -> list[VisitColumns]:
    """Every block of columns, with the covariates first as visit 0."""
    everyone, covariates = np.ones(len(columns.outcome.numbers), bool), columns.covariates
    return [
        VisitColumns(COVARIATES, 0, everyone, covariates, [0] * len(covariates)),
        *columns.blocks,
    ]


def _check_recorded(columns: Columns) -> None:
    """Refuse a visit that no row is at, and a column that no row has."""
    for block in _with_baseline(columns):
        if not block.present.any():
            raise ValueError(
                f"No row is at visit {block.visit}: no 'time' in y is later than that visit's. "
                "Check that `times` is in the units of y's 'time', or leave the visit out."
            )
        for column in block.columns:
            if column.n_missing == len(column.numbers):
                raise ValueError(
                    f"{_column_in_words(block, column)} is missing (NaN) in every row. Drop it."
                )


def _column_in_words(block: VisitColumns, column: Column) -> str:
    place = f" at visit {block.visit}" if block.visit else ""
    return f"The {block.role} {user_name(column.name)!r}{place}"


def _describe_block(
    recorded: VisitColumns, discrete: list[Any] | None, reading: ReadOptions
) -> Block:
    """The block that describes some recorded columns. Only exposures become variables."""
    if recorded.role == EXPOSURE:
        variables = tuple(
            make_variable(column, None if discrete is None else column.name in discrete)
            for column in recorded.columns
        )
        for variable in variables:
            if variable.lower == variable.upper:
                raise ValueError(
                    f"The exposure {variable.name!r} is constant "
                    f"({variable.label(variable.lower)}) among the rows at visit {recorded.visit}, "
                    "so nothing can be learned about changing it. "
                    "Write [] for that visit in `exposure`."
                )
        return Block.of_variables(EXPOSURE, recorded.visit, variables)
    # Where rows go on after their gaps, the visits' markers are blocks of their own.
    encoders, marks = [], recorded.role in ({COVARIATES} if reading.goes_on else _FILLED)
    for column in recorded.columns:
        check_not_identifier(column)
        encoder = make_encoder(column, compact=reading.compact)
        encoders.append(replace(encoder, marks_missing=encoder.marks_missing and marks))
    return Block(recorded.role, recorded.visit, tuple(encoders))
