"""Read a study of one time for fitting, by steps that visits and new rows share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Element, user_name
from .._runtime.workers import require_memory
from .._typing import Array
from ..interventions._base import meaning
from ..learners._features import Kind
from .columns import Column
from .design import keeps_clusters_whole, labelled_by_cluster, read_design
from .encoding import (
    as_given,
    check_not_identifier,
    encode,
    layout_of,
    make_encoder,
    require_room,
    split_features,
)
from .follow_up import Times, check_horizon, make_timeline, read_times, refuse_times, unread_columns
from .forms import FitReader, Reader
from .frames import Rows
from .gaps import with_dropout
from .objects import Objects
from .roles import (
    CONFOUNDERS,
    COVARIATES,
    EXPOSURE,
    INTERMEDIATE,
    MEDIATORS,
    ROLES,
    Columns,
    RoleChoice,
    Roles,
    VisitColumns,
    at_one_time,
    find_roles,
)
from .sample import Profile, Sample, Schema, blocks_at_one_time, describe_outcome
from .study import Study
from .variables import MOST_LEVELS, Block, Variable, as_variable, make_variable, round_noise

_FIRST_ROWS = 100  # in which nearly all columns already differ
# The bytes for each pair of columns: the least that the audit takes, and the most that the presets
# do. A sparse table is held to the second, since its own size says nothing of the work.
_BYTES_BY_PAIR, _BYTES_BY_SPARSE_PAIR = 17, 80
_MEDIATORS_AT_ONCE = 1000
_FEWER_COLUMNS = "List fewer `covariates`, or reduce them first, as with TruncatedSVD."


@dataclass(frozen=True)
class ReadOptions:
    """What the estimator's parameters say about how to read the data."""

    allows_missing: bool
    goes_on: bool  # whether a row goes on after a gap at a visit
    horizon: float | None
    discrete_exposure: bool | None  # None leaves it to `categorical`
    compact: bool  # see `make_encoder`
    # Whether ranges quote no row; see `range_of`. A user's learner is held to the exact ones.
    rounds_ranges: bool
    takes_objects: bool  # whether some learner of the user's own is given frames
    asked_for: frozenset[Any]  # the columns that those learners hand to a step of their own


def read_study(
    reading: ReadOptions,
    choice: RoleChoice,
    X: Any,
    y: Any,
    sample_weight: Any,
    groups: Any,
    strata: Any,
) -> tuple[Study, Columns]:
    """Read a study of one time for fitting. Return it, and the user's columns for the audit."""
    rows, horizon = Rows(X, sample_weight), reading.horizon
    outcome, times = read_outcome(rows, y, horizon, allows_missing=reading.allows_missing)
    timeline = None
    if times is not None and horizon is not None:
        check_horizon(times, horizon)
        timeline = make_timeline(times, horizon) if outcome.n_missing else None
    roles = find_roles(rows.frame, choice, outcome)
    columns = read_columns(rows, roles, outcome, fit_reader(rows, roles, reading))
    _check_columns(columns, reading, times)

    clusters, labels, unit_strata = read_design(rows, groups, strata)
    covariates = labelled_by_cluster(columns.covariates, clusters, labels)
    columns = replace(columns, covariates=covariates, clusters=clusters)
    schema = Schema(
        roles=roles,
        blocks=_describe_blocks(columns, named_discrete(rows, roles), reading),
        covariates=tuple(make_encoder(column, compact=reading.compact) for column in covariates),
        outcome=describe_outcome(outcome, reading.rounds_ranges),
        allows_missing=reading.allows_missing,
        horizon=horizon,
        timeline=timeline,
        profiles={x.name: profile_of(x, clusters) for x in profiled(columns, False)},
        had_gaps=tuple(column.name for column in columns.between if column.n_missing),
    )
    for exposure in schema.exposures:
        _check_varies(exposure)

    study = assemble(rows, schema, columns, times)
    sample = with_dropout(replace(study.sample, schema=replace(schema, gaps=_gaps_of(study))))
    if keeps_clusters_whole(covariates, sample.exposure, clusters):
        sample = replace(sample, clusters=clusters)
    study = replace(study, sample=sample, clusters=clusters, strata=unit_strata)
    return study, with_audited_extras(columns, rows, y, times, groups, strata)


def read_outcome(
    rows: Rows, y: Any, horizon: float | None, *, allows_missing: bool
) -> tuple[Column, Times | None]:
    """The outcome's column, and with a horizon the censored times from which it is made."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if horizon is None:
        refuse_times(y)
        return rows.outcome(y), None
    times = read_times(rows, y, allows_missing=allows_missing)
    return times.outcome(horizon), times


def fit_reader(rows: Rows, roles: Roles, reading: ReadOptions) -> Reader:
    """The reader of a fit's columns. It refuses more of them than could be compared in pairs."""
    n_columns, (first, *later) = len(roles.by_position), roles.visits
    if len(first["exposure"]) == 1 and not (later or rows.frame.is_sparse):
        # Very many mediators of one exposure are audited in parts, and screened for the presets.
        n_columns -= max(len(first["mediators"]) - _MEDIATORS_AT_ONCE, 0)
    what = f"Comparing {n_columns:,} columns with each other"
    by_pair = _BYTES_BY_SPARSE_PAIR if rows.frame.is_sparse else _BYTES_BY_PAIR
    require_memory(by_pair * n_columns**2, what, _FEWER_COLUMNS)
    return FitReader(reading.takes_objects, reading.asked_for, roles.lists_covariates)


def read_role(
    rows: Rows, positions: list[int], role: str, read: Reader, present: Array | None = None
) -> list[Column]:
    """The columns that those at `positions` count as, in the rows that are `present`, or in all."""
    n_rows = len(rows.weights if present is None else rows.weights[present])
    # A sparse table is written out, so its size is checked before any column is read.
    require_room(
        n_rows,
        len(positions),
        _FEWER_COLUMNS if role == COVARIATES else f"Use fewer {role}s or rows.",
    )
    columns = []
    for j in positions:
        columns += read(rows[j] if present is None else rows[j][present], rows.names[j], role)
    elements = {column.name for column in columns if isinstance(column.name, Element)}
    if elements and (clashes := elements.intersection(rows.names)):
        raise ValueError(
            f"X's column {min(clashes)!r} has the name of one number of an embedding. Rename it."
        )
    return columns


def read_columns(rows: Rows, roles: Roles, outcome: Column, read: Reader) -> Columns:
    """The columns of a study of one time."""
    covariates = read_role(rows, roles.covariates, COVARIATES, read)
    (visit,) = roles.visits
    by_role = {ROLES[name]: read_role(rows, visit[name], ROLES[name], read) for name in visit}
    return at_one_time(covariates, by_role, outcome)


def named_discrete(rows: Rows, roles: Roles) -> list[Any] | None:
    """The names of the columns that `categorical` lists, or None if it leaves them to the data."""
    return None if roles.categorical is None else [rows.names[j] for j in roles.categorical]


def objects_of(columns: list[Column]) -> tuple[Objects, ...]:
    """The tables of the columns that hold text or other objects."""
    return tuple(column.objects for column in columns if column.objects is not None)


def assemble(
    rows: Rows, schema: Schema, columns: Columns, times: Times | None, *, are_new: bool = False
) -> Study:
    """The study, with checked columns encoded as the schema says.

    The caller adds the clusters, the strata and `depth`.
    """
    outcome, n_rows, follow_up = columns.outcome.numbers, len(rows.weights), None
    if times is not None and schema.timeline and schema.horizon and schema.models_gaps:
        follow_up = schema.timeline.place(times, schema.horizon)
    values = []
    for block, recorded in zip(schema.blocks, columns.blocks, strict=True):
        values.append(encoded := encode_block(block, recorded, are_new=are_new))
        if not recorded.present.all():
            values[-1] = np.full((n_rows, encoded.shape[1]), np.nan)
            values[-1][recorded.present] = encoded
    sample = Sample(
        schema,
        encode(schema.covariates, columns.covariates, n_rows),
        tuple(values),
        round_noise((outcome - schema.outcome.lower) / schema.outcome.span),
        outcome.copy(),
        rows.weights,
        None,
        layout_of(schema.covariates, Kind.MAJOR),
        follow_up,
        objects=objects_of(
            columns.covariates + [x for block in columns.blocks for x in block.columns]
        ),
    )
    named = zip(schema.covariates, columns.covariates, strict=True)
    history = {encoder.name: as_given(column) for encoder, column in named}
    if schema.over_time:
        for recorded in columns.blocks:
            # Policies see only the rows that are at the visit, so the others may hold anything.
            place = np.maximum(np.cumsum(recorded.present) - 1, 0)
            history |= {
                column.name: as_given(column)[place]
                for column in recorded.columns
                if len(column.numbers)
            }
    else:
        # A gap in a category is encoded as no category, and only NaN would mark the row as lacking.
        mediators = split_features(schema.mediators, sample.mediators)
        for features, column in zip(mediators, columns.of_role(MEDIATORS), strict=True):
            features[np.isnan(column.numbers)] = np.nan
    index = rows.frame.index
    frame = pd.DataFrame(history, index=index[rows.kept])
    return Study(sample, frame, index, rows.index is not None, rows.kept, times=times)


def encode_block(block: Block, recorded: VisitColumns, *, are_new: bool = False) -> Array:
    """A block's values (rows at its visit, columns). New rows' labels are matched by name."""
    n_rows = int(recorded.present.sum())
    if block.role != MEDIATORS and len(block.variables) == len(block.encoders):
        pairs = zip(block.variables, recorded.columns, strict=True)
        values = [
            variable.read(column) if are_new else column.numbers for variable, column in pairs
        ]
        return np.column_stack([np.empty((n_rows, 0)), *values])
    features = encode(block.encoders, recorded.columns, n_rows)
    parts = split_features(block.encoders, features)
    for gap, part, column in zip(block.gaps, parts, recorded.columns, strict=False):
        if gap is not None:  # Otherwise a gap in a category would be encoded as no category.
            part[np.isnan(column.numbers)] = np.nan
    return features


def with_audited_extras(
    columns: Columns, rows: Rows, y: Any, times: Times | None, groups: Any, strata: Any
) -> Columns:
    """The columns, with what else the audit reads: all of y, and the design's labels."""
    design = {"groups": groups, "strata": strata}
    labels = {
        name: rows.vector(values, name).dropna().unique()
        for name, values in design.items()
        if values is not None
    }
    if times is None:
        return replace(columns, design_labels=labels)
    unread = unread_columns(rows, y)
    return replace(columns, design_labels=labels, time=times.time, event=times.event, unread=unread)


def _describe_blocks(
    columns: Columns, categorical: list[Any] | None, reading: ReadOptions
) -> tuple[Block, ...]:
    """The blocks of the exposures, the intermediate confounders and the mediators."""

    def variable(column: Column, *, is_exposure: bool) -> Variable:
        discrete = None if categorical is None else user_name(column.name) in categorical
        if reading.discrete_exposure is not None and is_exposure:
            discrete = reading.discrete_exposure
        return make_variable(column, discrete, exact=is_exposure or not reading.rounds_ranges)

    mediators = (make_encoder(x, compact=reading.compact) for x in columns.of_role(MEDIATORS))
    return blocks_at_one_time(
        tuple(variable(column, is_exposure=True) for column in columns.of_role(EXPOSURE)),
        tuple(variable(column, is_exposure=False) for column in columns.of_role(INTERMEDIATE)),
        tuple(replace(encoder, marks_missing=False) for encoder in mediators),
    )


def _gaps_of(study: Study) -> dict[int, Variable]:
    """The columns that have gaps, as variables that can be given a law. See `Schema.gaps`."""
    schema = study.schema
    variables = *schema.exposures, *schema.intermediate
    gaps = {j: variable for j, variable in enumerate(variables) if variable.name in schema.had_gaps}
    pairs = zip(
        schema.mediators, split_features(schema.mediators, study.sample.mediators), strict=True
    )
    for j, (encoder, features) in enumerate(pairs, len(variables)):
        if encoder.name in schema.had_gaps:
            gaps[j] = as_variable(encoder, features)
    return gaps


def profiled(columns: Columns, over_time: bool) -> list[Column]:
    """The columns that get no fitted law, and so have a `Profile` instead."""
    roles = (CONFOUNDERS, INTERMEDIATE, MEDIATORS) if over_time else (MEDIATORS,)
    later = [column for block in columns.blocks if block.role in roles for column in block.columns]
    return columns.covariates + later


def profile_of(column: Column, clusters: Array | None) -> Profile:
    """A summary of a column's values, against which new rows are compared."""
    missing = column.n_missing / len(column.numbers)
    if column.objects is not None:  # New rows are expected to bring new text.
        return Profile(frozenset(), -np.inf, np.inf, missing, 0.0)
    if column.labels is not None or len(column.distinct) == 2:
        keys = frozenset(map(meaning, labels_of(column)))
        return Profile(keys, -np.inf, np.inf, missing, _share_of_singles(column, clusters))
    # The ends are rounded outwards, so that they reveal no row's value.
    step = 10.0 ** np.floor(np.log10(np.ptp(column.distinct) or 1) - 1)
    lower, upper = step * (np.floor(column.distinct[[0, -1]] / step) + np.array([-0.5, 1.5]))
    return Profile(frozenset(), float(lower), float(upper), missing, 0.0)


def _share_of_singles(column: Column, clusters: Array | None) -> float:
    """The share of rows whose label no other row has or, with clusters, no other cluster."""
    counts = n_units = label_counts(column)
    if clusters is not None and len(clusters) == len(column.numbers):
        by_label = pd.Series(clusters).groupby(column.numbers)
        n_units = by_label.nunique().to_numpy()
    return counts[n_units == 1].sum() / len(column.numbers)


def labels_of(column: Column) -> Array:
    """A column's labels, or its distinct numbers if it has none."""
    return column.distinct if column.labels is None else column.labels


def label_counts(column: Column) -> Array:
    """The number of rows that have each of a column's distinct values."""
    return np.bincount(
        np.searchsorted(column.distinct, column.seen), minlength=len(column.distinct)
    )


def _check_columns(columns: Columns, reading: ReadOptions, times: Times | None) -> None:
    """Refuse columns that are empty, have forbidden gaps, or cannot serve in their role."""
    for role, column in columns.by_role():
        if column.n_missing == len(column.numbers):
            raise ValueError(f"The {role} {column.name!r} is missing (NaN) in every row. Drop it.")
    if not reading.allows_missing:
        refuse_gaps(columns.by_role()[: None if times is None else -1], censored=times is not None)
    for column in columns.of_role(EXPOSURE) if reading.discrete_exposure else ():
        _check_has_levels(column)
    later = {"outcome y": columns.outcome.numbers, "exposure": columns.exposure.numbers}
    if times is not None:
        known = times.time >= 0
        later |= {
            f"{name} in y": np.where(known, values, np.nan) for name, values in vars(times).items()
        }
    for column in columns.covariates:
        check_covariate(column, later)
    for column in columns.of_role(MEDIATORS):
        check_not_identifier(column)


def refuse_gaps(columns: list[tuple[str, Column]], *, censored: bool = False) -> None:
    """Refuse a missing value in any of these columns, each of which is paired with its role."""
    for role, column in columns:
        if column.n_missing:
            raise ValueError(
                f"The {role} {user_name(column.name)!r} has {column.n_missing} missing values "
                '(NaN). Pass missing="adjust" to keep these rows, if values are missing at '
                "random."
                + " If some had their event before it was measured, use LongitudinalMediation."
                * (censored and role != COVARIATES)
            )


def check_covariate(column: Column, later: dict[str, Array]) -> None:
    """Refuse a covariate that is an identifier, or a copy of one of the `later` columns."""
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


def _check_has_levels(exposure: Column) -> None:
    if exposure.labels is None and len(exposure.distinct) > MOST_LEVELS:
        raise ValueError(
            f"The exposure {exposure.name!r} has {len(exposure.distinct):,} distinct values, so "
            "two of them cannot be compared as levels. For a dose, pass `window`; use "
            "StochasticInterventionalMediation with MTPShift or ExponentialTilt; or cut it into "
            f"at most {MOST_LEVELS} levels."
        )


def _check_varies(exposure: Variable) -> None:
    if exposure.lower == exposure.upper:
        raise ValueError(
            f"The exposure {exposure.name!r} is constant ({exposure.label(exposure.lower)}). It "
            "needs two or more values among the rows."
        )
