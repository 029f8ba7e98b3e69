"""The same study with another outcome: a further column, another horizon, or the time lost."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, shown
from .._typing import Array
from ..interventions._base import meaning
from .columns import Column
from .encoding import Encoder, split_features
from .follow_up import CENSORED, check_horizon, make_timeline, timeline_between
from .frames import Rows, as_outcome
from .gaps import with_dropout, with_fits_outcome
from .roles import Columns, VisitColumns
from .sample import Outcome, describe_outcome
from .skipped import with_gaps
from .study import Study, placeholders_for
from .variables import Block, round_noise
from .visits import depth_over_time


def read_outcomes(outcomes: Any, study: Study) -> list[Column]:
    """The columns of the user's `outcomes`, in the rows of the study."""
    if isinstance(outcomes, Mapping | pd.Series):
        outcomes = pd.DataFrame(outcomes)
    shape: tuple[int, ...] = getattr(outcomes, "shape", ())
    if len(shape) != 2 or not shape[1]:
        raise TypeError(
            "outcomes must be a frame with one or more columns, and a row for each row of the "
            f"fit's X; got a {type(outcomes).__name__}{f' of shape {shape}' * bool(shape)}."
        )
    if shape[0] != len(study.kept):
        raise ValueError(
            f"outcomes has {shape[0]:,} rows, and the fit's X had {len(study.kept):,}. Pass the "
            "same rows in the same order, with NaN where an outcome is missing."
        )
    rows = Rows(outcomes, 1.0 * study.kept)
    if study.indexed and rows.index is not None and not rows.index.equals(study.index):
        is_numbered = rows.index.equals(pd.RangeIndex(shape[0]))
        if not is_numbered or study.index.isin(rows.index).all():
            raise ValueError(
                "outcomes has another index than the fit's X, so its rows may be other rows, or in "
                "another order. Pass outcomes.loc[X.index]; or, if the order is right, "
                "outcomes.set_axis(X.index)."
            )
    return [
        as_outcome(rows[j], name, f"outcomes[{shown(name)}]") for j, name in enumerate(rows.names)
    ]


def columns_of(study: Study, outcome: Column) -> Columns:
    """The columns that have a role, as numbers or codes with their gaps, beside this outcome."""

    def column(encoder: Encoder, features: Array) -> Column:
        values, keys = encoder.to_values(features), [*map(meaning, encoder.labels)]
        lacks = study.history[encoder.name].isna() if encoder.name in study.history else False
        lacks = np.isnan(values) | np.asarray(lacks)
        if numeric := all(isinstance(key, float) for key in keys):
            values = np.array(keys)[np.nan_to_num(values).astype(int)] if keys else values
        labels = pd.Series(encoder.labels).to_numpy() if keys else None
        return Column(encoder.name, np.where(lacks, np.nan, values), labels, numeric)

    def of_block(block: Block, values: Array) -> list[Column]:
        if not block.variables:
            return [*map(column, block.encoders, split_features(block.encoders, values))]
        pairs = zip(block.variables, values.T, strict=True)
        return [Column(x.name, numbers, x.labels, x.ordered) for x, numbers in pairs]

    sample, schema, everyone = study.sample, study.schema, np.ones(len(study.sample), bool)
    covariates = map(
        column, schema.covariates, split_features(schema.covariates, sample.covariates)
    )
    blocks = tuple(
        VisitColumns(block.role, block.visit, everyone, columns, [0] * len(columns))
        for block, values in zip(schema.blocks, sample.values, strict=True)
        if (columns := of_block(block, values))
    )
    return Columns([*covariates], blocks, outcome, study.clusters)


def first_visits(study: Study, count: int) -> Study:
    """The study as if it had ended after so many visits. `with_outcome` must complete it."""
    schema = study.schema
    n_blocks = sum(block.visit <= count for block in schema.blocks)
    roles = replace(schema.roles, visits=schema.roles.visits[:count])
    schema = replace(schema, roles=roles, blocks=schema.blocks[:n_blocks])
    sample = replace(study.sample, schema=schema, values=study.sample.values[:n_blocks])
    return replace(study, sample=sample)


def with_outcome(study: Study, outcome: Column, *, rounds_range: bool) -> Study:
    """The same rows with another outcome, which may have gaps of its own."""
    described = describe_outcome(outcome, rounds_range)
    if outcome.n_missing and not study.schema.allows_missing:
        raise ValueError(
            f'It has {outcome.n_missing:,} missing values (NaN). Fit with missing="adjust" to '
            "keep these rows, if the values are missing at random."
        )
    if not study.schema.over_time:
        sample = with_fits_outcome(study.sample, ~np.isnan(outcome.numbers))
        return _holding(replace(study, sample=sample, times=None), outcome.numbers, described, None)
    return _followed(_holding(study, outcome.numbers, described, None), outcome)


def _followed(study: Study, outcome: Column) -> Study:
    """A study over time, whose rows are followed for as long as this outcome shows them to be."""
    sample, schema, columns = study.sample, study.schema, columns_of(study, outcome)
    blocks, values = list(schema.blocks), list(sample.values)
    if schema.goes_on:
        blocks = with_gaps(blocks, columns, None)
    for j, (block, recorded) in enumerate(zip(blocks, columns.blocks, strict=True)):
        if block.gaps and not block.variables:  # A gap in a category must be NaN, to be marked.
            lacks = np.isnan([column.numbers for column in recorded.columns]).T
            lacks &= [gap is not None for gap in block.gaps]
            widths = [encoder.width for encoder in block.encoders]
            values[j] = np.where(lacks.repeat(widths, axis=1), np.nan, values[j])
    assert schema.placeholders is not None
    placeholders = schema.placeholders[0], *map(placeholders_for, blocks, values)
    schema = replace(schema, blocks=tuple(blocks), placeholders=placeholders)
    sample = replace(sample, schema=schema, values=tuple(values))
    return replace(study, sample=sample, depth=depth_over_time(columns, None, schema))


def check_not_in_x(study: Study, outcome: Column) -> None:
    """Refuse an outcome that is one of the columns which have a role."""
    for role, column in columns_of(study, outcome).by_role()[:-1]:
        both = ~np.isnan(column.numbers + outcome.numbers)
        values = column.numbers[both]
        if both.any() and np.ptp(values) and np.array_equal(values, outcome.numbers[both]):
            raise ValueError(
                f"It is identical to the {role} {listing([column.name])}, a column of X, and an "
                "outcome must come after all of those. Leave it out of `outcomes`, or fit again "
                "without it among the roles."
            )


def study_at(study: Study, horizon: float) -> Study:
    """The same study, with the risk at another time as its outcome."""
    assert study.times is not None
    check_horizon(study.times, horizon)
    risk = study.times.outcome(horizon)
    study = replace(study, sample=with_fits_outcome(study.sample, study.sample.has_outcome))
    return _holding(study, risk.numbers, describe_outcome(risk, rounds_range=False), horizon)


def with_time_lost(study: Study, endings: tuple[int, ...], name: str) -> Study:
    """The same study, whose outcome is the time before its horizon that these `endings` take."""
    times, horizon = study.times, study.schema.horizon
    assert times is not None
    assert horizon is not None
    lost = np.where(np.isin(ending := times.endings(horizon), endings), horizon - times.time, 0)
    lost[ending == CENSORED] = np.nan
    if not (spread := float(np.nanstd(lost / horizon))):
        raise ValueError(
            f"No row has its event before horizon={horizon:g}, so none loses any time. Choose a "
            "later horizon."
        )
    outcome = Outcome(name, 0.0, horizon, spread, False, study.schema.outcome.has_gaps)
    sample = with_fits_outcome(study.sample, study.sample.has_outcome)
    return _holding(replace(study, sample=sample), lost, outcome, horizon, endings)


def _holding(
    study: Study,
    numbers: Array,
    outcome: Outcome,
    horizon: float | None,
    time_lost_to: tuple[int, ...] = (),
) -> Study:
    """The study with these `numbers` as its outcome. With a horizon, they come from its times."""
    times, schema, timeline, follow_up = study.times, study.schema, None, None
    if times is not None and horizon is not None:
        if not schema.models_gaps:
            timeline = timeline_between(schema.visit_times, times, horizon)
        elif outcome.has_gaps:
            timeline = make_timeline(times, horizon)
            follow_up = timeline.place(times, horizon)
    schema = replace(
        schema,
        outcome=outcome,
        horizon=horizon,
        timeline=timeline,
        time_lost_to=time_lost_to,
        drops_out=False,
        stayers_have_gaps=False,
    )
    sample = replace(
        study.sample,
        schema=schema,
        outcome=round_noise((numbers - outcome.lower) / outcome.span),
        outcome_as_given=numbers.copy(),
        follow_up=follow_up,
        keys=None,
    )
    return replace(study, sample=with_dropout(sample))
