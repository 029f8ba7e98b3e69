"""Read a study for fitting, and new rows in the same way."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from ..interventions._domain import meaning
from ..learners._fitting import check_weights
from ..learners._layout import Kind
from .clusters import decides, is_constant_within, nested_covariates, with_cluster_labels
from .columns import Column, Columns, read_column
from .encoding import (
    MOST_CATEGORIES,
    as_given,
    check_not_identifier,
    encode,
    layout_of,
    make_encoder,
)
from .frames import Frame, as_codes, as_series, column_names
from .roles import RoleChoice, Roles, find_roles
from .sample import Outcome, Sample, Schema, Study
from .variables import MOST_LEVELS, Variable, describe, settle


class _Rows:
    """The rows of X that have weight, read one column at a time and at most once."""

    def __init__(self, X: Any, sample_weight: Any = None) -> None:
        self.frame = Frame(X)
        self.index = self.frame.index if isinstance(X, pd.DataFrame) else None
        if not len(self.frame):
            raise ValueError("X has 0 samples. Pass a table with rows.")
        weights = None
        if sample_weight is not None:
            weights = _numbers(self._series(sample_weight, "sample_weight"), "sample_weight")
        weights = check_weights(weights, len(self.frame))
        self.kept = weights > 0
        weights = weights[self.kept] / weights.max()
        # Single precision drops the noise of the weights' scale.
        weights = (weights / weights.mean()).astype(np.float32).astype(float)
        self.weights = weights / weights.mean()
        self._columns: dict[int, Column] = {}

    def _series(self, values: Any, name: str) -> pd.Series:
        return as_series(values, name, len(self.frame), self.index)

    def vector(self, values: Any, name: str) -> pd.Series:
        return self._series(values, name)[self.kept]

    def __getitem__(self, position: int) -> Column:
        if position not in self._columns:
            series = self.frame.column(position)
            series = series if self.kept.all() else series[self.kept]
            self._columns[position] = read_column(series, self.frame.columns[position])
        return self._columns[position]

    def __setitem__(self, position: int, column: Column) -> None:
        self._columns[position] = column

    def outcome(self, y: Any) -> Column:
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        series = self.vector(y, "y")
        name = series.name if isinstance(series.name, str) else "y"
        unordered = isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered
        return Column(name, _numbers(series, "y"), ordered=not unordered)


def _numbers(series: pd.Series, name: str) -> Array:
    column = read_column(series, name)
    if not column.ranked:
        return column.numbers
    assert column.labels is not None
    values = [meaning(label) for label in column.labels]
    if all(isinstance(value, float) for value in values):
        return np.array([*values, np.nan])[np.searchsorted(column.distinct, column.numbers)]
    raise ValueError(
        f"{name} holds the labels {listing(column.labels)}, which have no numeric meaning. Pass "
        f"numbers, or booleans such as {name} == {column.labels[-1]!r}."
    )


def read_study(
    X: Any,
    y: Any,
    sample_weight: Any,
    groups: Any,
    choice: RoleChoice,
    *,
    allows_missing: bool,
    discrete_exposure: bool,
    compact: bool,
) -> tuple[Study, Columns]:
    rows = _Rows(X, sample_weight)
    outcome = rows.outcome(y)
    if len(outcome.numbers) == 1:
        raise ValueError("X has 1 sample with a positive weight. Pass more rows.")
    roles = find_roles(rows.frame, choice, outcome)
    _check_missing(rows, roles, outcome, allows_missing)
    if discrete_exposure:
        _check_has_levels(rows[roles.exposure])

    def variable(position: int) -> Variable:
        chosen = None if roles.categorical is None else position in roles.categorical
        return describe(
            rows[position], (discrete_exposure and position == roles.exposure) or chosen
        )

    for position in roles.covariates:
        _check_covariate(rows[position], outcome, rows[roles.exposure])
    for position in roles.mediators:
        check_not_identifier(rows[position])
    clusters = None
    if groups is not None:
        clusters, labels = as_codes(rows.vector(groups, "groups"), "groups")
        for position in roles.covariates if len(labels) <= MOST_CATEGORIES else ():
            rows[position] = with_cluster_labels(rows[position], clusters, labels)
    schema = Schema(
        roles,
        variable(roles.exposure),
        tuple(map(variable, roles.intermediate)),
        tuple(make_encoder(rows[position], compact=compact) for position in roles.mediators),
        tuple(make_encoder(rows[position], compact=compact) for position in roles.covariates),
        _describe_outcome(outcome),
        allows_missing,
    )
    _check_exposure(schema.exposure)
    columns = Columns(
        [rows[position] for position in roles.covariates],
        rows[roles.exposure],
        [rows[position] for position in roles.intermediate],
        [rows[position] for position in roles.mediators],
        outcome,
    )
    modelled = [column.numbers for column in (columns.exposure, *columns.intermediate)]
    study = _assemble(
        rows, schema, columns.covariates, columns.mediators, modelled, outcome.numbers, clusters
    )
    if clusters is not None:
        nested, levels = nested_covariates(columns.covariates, clusters)
        # Were the exposure a trait of clusters, learners that saw its cluster would know it.
        assigned = study.sample.exposure
        if nested and not decides(levels, assigned) and not is_constant_within(assigned, clusters):
            study = replace(study, sample=replace(study.sample, clusters=None))
    return study, columns


def read_new_rows(X: Any, y: Any, sample_weight: Any, schema: Schema) -> Study:
    rows = _Rows(X, sample_weight)
    outcome, roles = rows.outcome(y), schema.roles
    _check_missing(rows, roles, outcome, schema.allows_missing)
    positions, variables = (
        (roles.exposure, *roles.intermediate),
        (schema.exposure, *schema.intermediate),
    )
    modelled = [each.read(rows[j]) for each, j in zip(variables, positions, strict=True)]
    covariates, mediators = (
        [rows[j] for j in role] for role in (roles.covariates, roles.mediators)
    )
    return _assemble(rows, schema, covariates, mediators, modelled, outcome.numbers, None)


def covariates_alone(
    X: Any, schema: Schema, fitted: list[Any] | None, width: int
) -> list[int] | None:
    """The covariates' positions in an X that has them and not the columns of the fit; or None."""
    names, wanted = column_names(X), [each.name for each in schema.covariates]
    if names is None or fitted is None:
        n_columns = Frame(X).shape[1]
        return list(range(n_columns)) if n_columns == len(wanted) != width else None
    if set(names) == set(fitted) or any(names.count(name) != 1 for name in wanted):
        return None
    return [names.index(name) for name in wanted]


def read_covariates(X: Any, schema: Schema, positions: list[int] | None) -> Study:
    """New rows with the columns of the fit, or with the covariates alone at `positions`.

    The other roles get placeholders.
    """
    rows = _Rows(X)
    if positions is None:
        positions = schema.roles.covariates
        _check_missing(rows, schema.roles, Column("y", np.zeros(1)), schema.allows_missing)
    blank, covariates = np.zeros(len(rows.frame)), [rows[position] for position in positions]
    _check_gaps([("covariate", column) for column in covariates], schema.allows_missing)
    modelled = [blank + each.lower for each in (schema.exposure, *schema.intermediate)]
    mediators = [Column(each.name, blank) for each in schema.mediators]
    return _assemble(rows, schema, covariates, mediators, modelled, blank, None)


def _assemble(
    rows: _Rows,
    schema: Schema,
    covariates: list[Column],
    mediators: list[Column],
    modelled: list[Array],
    outcome: Array,
    clusters: Array | None,
) -> Study:
    n_rows = len(outcome)
    stacked = np.column_stack(modelled)
    sample = Sample(
        schema,
        encode(schema.covariates, covariates, n_rows),
        stacked[:, 0].copy(),
        stacked[:, 1:].copy(),
        encode(schema.mediators, mediators, n_rows),
        settle((outcome - schema.outcome.lower) / schema.outcome.span),
        outcome.copy(),
        rows.weights,
        clusters,
        layout_of(schema.covariates, Kind.MAJOR),
    )
    named = zip(schema.covariates, covariates, strict=True)
    frame = pd.DataFrame({e.name: as_given(column) for e, column in named}, index=range(n_rows))
    return Study(sample, frame, rows.frame.index, rows.index is not None, rows.kept, clusters)


def _check_missing(rows: _Rows, roles: Roles, outcome: Column, allowed: bool) -> None:
    needed = {
        "exposure": [roles.exposure],
        "intermediate confounder": roles.intermediate,
        "mediator": roles.mediators,
    }
    for role, positions in needed.items():
        for column in map(rows.__getitem__, positions):
            if column.n_missing:
                raise ValueError(
                    f"The {role} {column.name!r} has {column.n_missing} missing values (NaN). "
                    'missing="adjust" covers only covariates and outcomes: impute these, or remove '
                    "their rows yourself."
                )
    covariates = [("covariate", rows[position]) for position in roles.covariates]
    _check_gaps([*covariates, ("outcome", outcome)], allowed)


def _check_gaps(columns: list[tuple[str, Column]], allowed: bool) -> None:
    for role, column in columns:
        if column.n_missing == len(column.numbers) > 1:
            raise ValueError(f"The {role} {column.name!r} is missing (NaN) in every row. Drop it.")
        if column.n_missing and not allowed:
            raise ValueError(
                f"The {role} {column.name!r} has {column.n_missing} missing values (NaN). Pass "
                'missing="adjust" to keep these rows, if values are missing at random.'
            )


def _check_covariate(column: Column, outcome: Column, exposure: Column) -> None:
    check_not_identifier(column)
    for role, other in ("outcome y", outcome), ("exposure", exposure):
        both = ~np.isnan(column.numbers + other.numbers)
        values = column.numbers[both]
        if both.any() and np.ptp(values) and np.array_equal(values, other.numbers[both]):
            raise ValueError(
                f"The covariate {column.name!r} is identical to the {role}. Drop it from X, or "
                "list `covariates` without it."
            )


def _describe_outcome(column: Column) -> Outcome:
    distinct = column.distinct
    if len(distinct) < 2:
        raise ValueError(
            f"The outcome y is constant ({distinct[0]:g}), so no effect on it can be estimated. "
            "Check that y is the right column."
        )
    lower, span = float(distinct[0]), float(np.ptp(distinct))
    spread = float(np.nanstd(settle((column.numbers - lower) / span)))
    return Outcome(column.name, lower, span, spread, binary=len(distinct) == 2)


def _check_has_levels(exposure: Column) -> None:
    if exposure.labels is None and len(exposure.distinct) > MOST_LEVELS:
        raise ValueError(
            f"The exposure {exposure.name!r} has {len(exposure.distinct):,} distinct values, so "
            "two of them cannot be compared as levels. For a dose, use "
            "StochasticInterventionalMediation with MTPShift or ExponentialTilt; or cut it into "
            f"at most {MOST_LEVELS} levels."
        )


def _check_exposure(exposure: Variable) -> None:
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
    return codes, names
