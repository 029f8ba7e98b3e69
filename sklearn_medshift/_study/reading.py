"""Read a study for fitting."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from ..learners._features import Kind
from .clusters import keeps_whole, labelled_by_cluster
from .design import read_design
from .encoding import as_given, blocks_of, check_not_identifier, encode, layout_of, make_encoder
from .follow_up import Times, check_horizon, make_timeline, read_times, refuse_times, unread_columns
from .gaps import with_dropout
from .novelty import profile_of
from .raw.columns import Column, Columns
from .raw.frames import as_codes, as_series
from .raw.roles import RoleChoice, Roles, find_roles
from .raw.rows import Rows
from .recast import as_variable
from .sample import Outcome, Sample, Schema, Study
from .variables import MOST_LEVELS, Variable, describe, range_of, settle

_FIRST_ROWS = 100  # in which nearly all columns already differ


@dataclass(frozen=True)
class Reading:
    """What the estimator's parameters say about how to read the data."""

    roles: RoleChoice
    allows_missing: bool
    horizon: float | None
    discrete_exposure: bool | None  # None leaves it to `categorical`
    compact: bool  # see `make_encoder`
    # Whether ranges quote no row; see `range_of`. A user's learner is held to the exact ones.
    rounds_ranges: bool


def read_study(
    reading: Reading, X: Any, y: Any, sample_weight: Any, groups: Any, strata: Any
) -> tuple[Study, Columns]:
    rows, horizon = Rows(X, sample_weight), reading.horizon
    outcome, times = read_outcome(rows, y, horizon, allows_missing=reading.allows_missing)
    if len(outcome.numbers) == 1:
        raise ValueError("X has 1 sample with a positive weight. Pass more rows.")
    timeline = None
    if times is not None and horizon is not None:
        check_horizon(times, horizon)
        timeline = make_timeline(times, horizon) if outcome.n_missing else None
    roles = find_roles(rows.frame, reading.roles, outcome)
    columns = by_role(rows, roles, outcome)
    _check_missing(columns, allowed=reading.allows_missing, censored=times is not None)
    exposures = [roles.exposure, *roles.intermediate][: roles.n_exposures]
    for position in exposures if reading.discrete_exposure else ():
        _check_has_levels(rows[position])

    def variable(position: int) -> Variable:
        chosen = None if roles.categorical is None else position in roles.categorical
        if reading.discrete_exposure is not None and position in exposures:
            chosen = reading.discrete_exposure
        exact = position in exposures or not reading.rounds_ranges
        return describe(rows[position], chosen, exact=exact)

    later = {"outcome y": outcome.numbers, "exposure": columns.exposure.numbers}
    if times is not None:
        known = times.time >= 0
        later |= {f"{k} in y": np.where(known, v, np.nan) for k, v in vars(times).items()}
    for column in columns.covariates:
        check_covariate(column, later)
    for column in columns.mediators:
        check_not_identifier(column)
    clusters, labels, of_units = read_design(rows, groups, strata)
    columns = replace(columns, covariates=labelled_by_cluster(columns.covariates, clusters, labels))
    encoder = partial(make_encoder, compact=reading.compact)
    exposure, *intermediate = map(variable, [roles.exposure, *roles.intermediate])
    schema = Schema(
        roles,
        exposure,
        tuple(intermediate),
        tuple(replace(encoder(each), marks_missing=False) for each in columns.mediators),
        tuple(map(encoder, columns.covariates)),
        describe_outcome(outcome, reading.rounds_ranges),
        reading.allows_missing,
        horizon,
        timeline,
        gaps={},
        profiles={x.name: profile_of(x) for x in (*columns.covariates, *columns.mediators)},
    )
    for each in [exposure, *intermediate][: roles.n_exposures]:
        check_exposure(each)
    modelled = [column.numbers for column in (columns.exposure, *columns.intermediate)]
    study = assemble(rows, schema, columns, modelled, times)
    sample = replace(study.sample, schema=replace(schema, gaps=_find_gaps(study, columns)))
    sample = with_dropout(sample)
    if keeps_whole(columns.covariates, sample.exposure, clusters):
        sample = replace(sample, clusters=clusters)
    columns = described(columns, rows, y, times, groups, strata)
    study = replace(study, sample=sample, clusters=clusters, strata=of_units)
    return study, replace(columns, clusters=clusters)


def described(
    columns: Columns, rows: Rows, y: Any, times: Times | None, groups: Any, strata: Any
) -> Columns:
    """With what else the audit reads: the times, y's other columns and the design's labels."""
    design = {"groups": groups, "strata": strata}
    labels = {k: rows.vector(v, k).dropna().unique() for k, v in design.items() if v is not None}
    if times is None:
        return replace(columns, design_labels=labels)
    unread = unread_columns(rows, y)
    return replace(columns, design_labels=labels, time=times.time, event=times.event, unread=unread)


def read_outcome(
    rows: Rows, y: Any, horizon: float | None, *, allows_missing: bool
) -> tuple[Column, Times | None]:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if horizon is None:
        refuse_times(y)
        return rows.outcome(y), None
    times = read_times(rows, y, allows_missing=allows_missing)
    return times.outcome(horizon), times


def assemble(
    rows: Rows, schema: Schema, columns: Columns, modelled: list[Array], times: Times | None
) -> Study:
    """`modelled` are the values of the exposure and of the intermediate confounders."""
    outcome, n_rows = columns.outcome.numbers, len(columns.outcome.numbers)
    follow_up = None
    if times is not None and schema.timeline is not None and schema.horizon is not None:
        follow_up = schema.timeline.place(times, schema.horizon)
    # These first, since they refuse what would not fit in memory.
    mediators = encode(schema.mediators, columns.mediators, n_rows)
    covariates = encode(schema.covariates, columns.covariates, n_rows)
    blocks = blocks_of(schema.mediators, mediators)
    for block, column in zip(blocks, columns.mediators, strict=True):
        block[np.isnan(column.numbers)] = np.nan
    sample = Sample(
        schema,
        covariates,
        modelled[0].copy(),
        np.column_stack([np.empty((n_rows, 0)), *modelled[1:]]),
        mediators,
        settle((outcome - schema.outcome.lower) / schema.outcome.span),
        outcome.copy(),
        rows.weights,
        None,
        layout_of(schema.covariates, Kind.MAJOR),
        follow_up,
    )
    named = zip(schema.covariates, columns.covariates, strict=True)
    index = rows.frame.index
    frame = pd.DataFrame({e.name: as_given(each) for e, each in named}, index=index[rows.kept])
    endings = None if times is None or schema.horizon is None else times.endings(schema.horizon)
    return Study(
        sample, frame, index, rows.index is not None, rows.kept, None, None, endings, times
    )


def by_role(rows: Rows, roles: Roles, outcome: Column) -> Columns:
    covariates, intermediate, mediators = (
        [rows[j] for j in role] for role in (roles.covariates, roles.intermediate, roles.mediators)
    )
    given = covariates, rows[roles.exposure], intermediate, mediators, outcome
    return Columns(*given, n_exposures=roles.n_exposures)


def refuse_gaps(columns: list[tuple[str, Column]]) -> None:
    for role, column in columns:
        if column.n_missing:
            raise ValueError(
                f"The {role} {column.name!r} has {column.n_missing} missing values (NaN). Pass "
                'missing="adjust" to keep these rows, if values are missing at random.'
            )


def _check_missing(columns: Columns, *, allowed: bool, censored: bool) -> None:
    for role, column in columns.by_role():
        if column.n_missing == len(column.numbers):
            raise ValueError(f"The {role} {column.name!r} is missing (NaN) in every row. Drop it.")
    if not allowed:
        refuse_gaps(columns.by_role()[: -1 if censored else None])


def _find_gaps(study: Study, columns: Columns) -> dict[int, Variable]:
    schema = study.sample.schema
    modelled = (schema.exposure, *schema.intermediate)
    blocks = blocks_of(schema.mediators, study.sample.mediators)
    gaps = {}
    for j, column in enumerate(columns.between):
        if column.n_missing:
            k = j - len(modelled)
            gaps[j] = modelled[j] if k < 0 else as_variable(schema.mediators[k], blocks[k])
    return gaps


def check_covariate(column: Column, later: dict[str, Array]) -> None:
    check_not_identifier(column)
    for role, other in later.items():
        if (np.abs(column.numbers[:_FIRST_ROWS] - other[:_FIRST_ROWS]) > 0).any():
            continue
        both = ~np.isnan(column.numbers + other)
        values = column.numbers[both]
        if both.any() and np.ptp(values) and np.array_equal(values, other[both]):
            raise ValueError(
                f"The covariate {column.name!r} is identical to the {role}. Drop it from X, or "
                "list `covariates` without it."
            )


def describe_outcome(column: Column, rounds_range: bool) -> Outcome:
    distinct = column.distinct
    if len(distinct) < 2:
        raise ValueError(
            f"The outcome y is constant ({distinct[0]:g}), so no effect on it can be estimated. "
            "Check that y is the right column."
        )
    lower, upper = range_of(column) if rounds_range else map(float, distinct[[0, -1]])
    span = upper - lower
    spread = float(np.nanstd(settle((column.numbers - lower) / span)))
    return Outcome(column.name, lower, span, spread, len(distinct) == 2, column.n_missing > 0)


def _check_has_levels(exposure: Column) -> None:
    if exposure.labels is None and len(exposure.distinct) > MOST_LEVELS:
        raise ValueError(
            f"The exposure {exposure.name!r} has {len(exposure.distinct):,} distinct values, so "
            "two of them cannot be compared as levels. For a dose, pass `window`; use "
            "StochasticInterventionalMediation with MTPShift or ExponentialTilt; or cut it into "
            f"at most {MOST_LEVELS} levels."
        )


def check_exposure(exposure: Variable) -> None:
    if exposure.lower == exposure.upper:
        raise ValueError(
            f"The exposure {exposure.name!r} is constant ({exposure.label(exposure.lower)}). It "
            "needs two or more values among the rows."
        )


def read_subgroups(labels: Any, study: Study) -> tuple[Array, pd.Index]:
    """Codes and names of the subgroups, from a covariate's name or one label per row."""
    if pd.api.types.is_hashable(labels) and not pd.api.types.is_list_like(labels):
        if labels not in study.covariates:
            raise ValueError(
                f"labels={labels!r} is not a covariate. Subgroups must be fixed before the "
                f"exposure: name one of {listing(study.covariates.columns)}, or pass one label "
                "for each row."
            )
        series = study.covariates[labels]
    else:
        index = study.index if study.indexed else None
        series = as_series(labels, "labels", len(study.kept), index)[study.kept]
    codes, names = as_codes(series, "labels")
    sample = study.sample
    later = [sample.exposure, sample.outcome, *sample.intermediate.T, *sample.mediators.T]
    pattern = pd.factorize(codes)[0]
    if len(names) > 1 and any(np.array_equal(pattern, pd.factorize(each)[0]) for each in later):
        raise ValueError(
            "labels repeat the exposure, the outcome or a variable between them. Subgroups must "
            "come from a baseline variable: use one of the covariates, or a function of them."
        )
    return codes, names.rename(series.name)
