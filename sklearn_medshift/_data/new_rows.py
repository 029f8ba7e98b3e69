"""Read new rows by the schema of the fit, and note how they differ from the rows of the fit."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_array

from .._checks import by_user_name, listing
from .._typing import Array
from ..interventions._base import listed_labels, meaning
from ..learners._features import Kind
from .columns import Column
from .encoding import as_given, encode, layout_of
from .forms import reader_like
from .frames import Frame, Rows, as_codes, as_numbers, as_series, column_names
from .longitudinal import LongitudinalData
from .reading import (
    assemble,
    label_counts,
    labels_of,
    objects_of,
    profiled,
    read_columns,
    read_outcome,
    read_role,
    refuse_gaps,
    with_audited_extras,
)
from .roles import COVARIATES, EXPOSURE, Columns, Roles
from .sample import Outcome, Profile, Sample, Schema, levels_of, row_keys
from .study import Study, depth_at_one_time
from .variables import round_noise
from .visits import depth_over_time, read_visit_columns, refuse_visit_gaps

_MOST_EXAMPLES = 3
_DESIGN_LABELS = "groups", "strata"


@dataclass(frozen=True)
class ColumnShift:
    """How one column of new rows differs from the fit's. Two sets of rows combine with `+`."""

    rows: int
    missing: int
    unseen: int  # rows with a label that the fit never had
    outside: int  # rows beyond the fit's range
    examples: tuple[object, ...]  # of unseen labels

    def __add__(self, other: "ColumnShift") -> "ColumnShift":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        sums["examples"] = tuple(sorted(set(sums["examples"]), key=str)[:_MOST_EXAMPLES])
        return ColumnShift(**sums)


@dataclass(frozen=True)
class DistributionShift:
    """How some new rows differ from those of the fit. Two sets of rows combine with `+`."""

    by_column: dict[Any, ColumnShift]  # by covariate and mediator
    # The gaps of other columns that had none in the fit, and so have no model of them.
    unforeseen: Counter[Any]

    def __add__(self, other: "DistributionShift") -> "DistributionShift":
        by_column = {name: shift + other.by_column[name] for name, shift in self.by_column.items()}
        return DistributionShift(by_column, self.unforeseen + other.unforeseen)


@dataclass(frozen=True)
class NewRows:
    """Rows that were not in the fit, read by its schema."""

    study: Study  # without the rows that have unforeseen gaps, as if those were wholly at random
    columns: Columns
    shift: DistributionShift

    @property
    def alone(self) -> Study:
        """The study with its clusters as codes. Its own are hashes, by which parts are joined."""
        return replace(self.study, clusters=self.study.sample.clusters)


def read_new_rows(
    schema: Schema, X: Any, y: Any, sample_weight: Any, groups: Any, strata: Any
) -> NewRows:
    """Read rows that have every column with a role in the fit, at one time or over its visits."""
    rows = Rows(X, sample_weight)
    roles, read = _find_fitted_roles(rows, schema.roles), reader_like(schema.encoders)
    outcome, times = read_outcome(rows, y, schema.horizon, allows_missing=schema.allows_missing)
    _check_coding(outcome, schema.outcome)
    if schema.over_time:
        columns = read_visit_columns(rows, roles, schema.visit_times, outcome, times, read)
        if not schema.allows_missing:
            refuse_visit_gaps(columns, censored=times is not None)
        study = assemble(rows, schema, columns, times, are_new=True)
        study, never_missing = replace(study, depth=depth_over_time(columns, times, schema)), []
    else:
        columns = read_columns(rows, roles, outcome, read)
        if not schema.allows_missing:
            refuse_gaps(columns.by_role()[: None if times is None else -1])
        study = assemble(rows, schema, columns, times, are_new=True)
        if not schema.models_gaps:
            study = replace(study, depth=depth_at_one_time(study.sample))
        names = [name for block in schema.blocks for name in block.names]
        pairs = zip(names, columns.between, strict=True)
        never_missing = [column for name, column in pairs if name not in schema.had_gaps]
        never_missing += [] if schema.outcome.has_gaps else [outcome]

    columns = with_audited_extras(columns, rows, y, times, groups, strata)
    study, columns = _with_design(study, columns, rows, groups, strata)
    unforeseen = Counter(
        {column.name: column.n_missing for column in never_missing if column.n_missing}
    )
    if unforeseen:
        study = _without_rows(study, np.isnan(sum(column.numbers for column in never_missing)))
    by_column = _shifts_of(schema, profiled(columns, schema.over_time))
    return NewRows(study, columns, DistributionShift(by_column, unforeseen))


def without_unforeseen_dropouts(
    new: NewRows, data: LongitudinalData, dropouts: list[int]
) -> NewRows:
    """The new rows, less those that drop out where no row of the fit did.

    `data` has their complete rows, and `dropouts` lists the blocks just before which rows of the
    fit dropped out.
    """
    lost = ~(data.ended | np.isin(data.depth, dropouts))
    places = new.shift.unforeseen + Counter(data.blocks[j].label for j in data.depth[lost])
    rows = new.study.sample.complete
    rows[rows] = lost
    return NewRows(
        _without_rows(new.study, rows), new.columns, replace(new.shift, unforeseen=places)
    )


def read_part(
    X: Any, y: Any, design: dict[str, Any], read: Callable[..., NewRows]
) -> tuple[NewRows | None, pd.DataFrame]:
    """Read one part of many new rows, and return it with its rows' cluster and stratum labels.

    The part is None if no row has weight. `design` has sample_weight, groups and strata where they
    were given. With strata, the labels of rows that have no weight follow those of the study's
    rows.
    """
    n_rows, index = np.shape(X)[0], X.index if isinstance(X, pd.DataFrame) else None
    given = {name: as_series(values, name, n_rows, index) for name, values in design.items()}
    weights, new, kept = given.pop("sample_weight", None), None, np.zeros(n_rows, bool)
    if n_rows and (weights is None or as_numbers(weights, "sample_weight").any()):
        new = read(X, y, design.get("sample_weight"), *map(design.get, _DESIGN_LABELS))
        kept = new.study.kept
    strata_only = (
        ~kept & np.all([series.notna() for series in given.values()], axis=0) & ("strata" in given)
    )
    rows = np.r_[np.flatnonzero(kept), np.flatnonzero(strata_only)]
    labels = {name: _cleaned_labels(values.iloc[rows], name) for name, values in given.items()}
    return new, pd.DataFrame(labels, pd.RangeIndex(len(rows)))


def covariates_alone(X: Any, schema: Schema, width: int) -> list[int] | None:
    """The covariates' positions, if X has them but not the fit's columns, and otherwise None.

    `width` is the number of the fit's columns.
    """
    names, fitted = column_names(X), schema.roles.names
    covariates = by_user_name(x.name for x in schema.covariates)
    if names is None or fitted is None:
        n_columns = Frame(X).shape[1]
        return list(range(n_columns)) if n_columns == len(covariates) != width else None
    if set(names) == set(fitted) or any(names.count(name) != 1 for name in covariates):
        return None
    return [names.index(name) for name in covariates]


def read_covariates(
    X: Any, schema: Schema, positions: list[int] | None, sample_weight: Any = None
) -> tuple[Study, DistributionShift]:
    """Read only the covariates of new rows, as a study in which all else is NaN.

    X has the columns of the fit, or else the covariates alone, at `positions`.
    """
    rows, read = Rows(X, sample_weight), reader_like(schema.encoders)
    if positions is None:
        roles = _find_fitted_roles(rows, schema.roles)
    else:
        roles = replace(schema.roles, covariates=positions, visits=[])
        for j, name in zip(positions, by_user_name(x.name for x in schema.covariates), strict=True):
            rows.names[j] = name
    columns = read_role(rows, roles.covariates, COVARIATES, read)
    if not schema.allows_missing:
        refuse_gaps([(COVARIATES, column) for column in columns])
        for j, role in _held_by_all_rows(roles, over_time=schema.over_time):
            refuse_gaps([(role, column) for column in read_role(rows, [j], role, read)])
    n_rows, index = len(rows.weights), rows.frame.index
    widths = (
        len(block.variables) or sum(encoder.width for encoder in block.encoders)
        for block in schema.blocks
    )
    unknown = np.full(n_rows, np.nan)
    sample = Sample(
        schema,
        encode(schema.covariates, columns, n_rows),
        tuple(np.broadcast_to(np.nan, (n_rows, width)) for width in widths),
        unknown,
        unknown,
        rows.weights,
        None,
        layout_of(schema.covariates, Kind.MAJOR),
        objects=objects_of(columns),
    )
    named = zip(schema.covariates, columns, strict=True)
    frame = pd.DataFrame(
        {encoder.name: as_given(column) for encoder, column in named}, index[rows.kept]
    )
    study = Study(sample, frame, index, rows.index is not None, rows.kept)
    return study, DistributionShift(_shifts_of(schema, columns), Counter())


def _find_fitted_roles(rows: Rows, roles: Roles) -> Roles:
    """The fit's roles in new rows. If either has no names, the rows take those of the fit."""
    if rows.frame.names is not None and roles.names is not None:
        return roles.among(rows.frame.names)
    rows.names = list(roles.names or range(len(rows.names)))
    return roles


def _check_coding(column: Column, outcome: Outcome) -> None:
    """Refuse other levels than the fit's, or values outside the range of a binary outcome."""
    if (levels := levels_of(column)) and levels != outcome.levels:
        had = f"the levels {listing(outcome.levels)}" if outcome.levels else "numbers"
        raise ValueError(
            f"y has the ordered levels {listing(levels)}, but in fit it had {had}. Code it as it "
            "was there."
        )
    scaled = round_noise((column.distinct - outcome.lower) / outcome.span)
    if outcome.binary and (stray := column.distinct[(scaled < 0) | (scaled > 1)]).size:
        raise ValueError(
            f"y holds {listed_labels(stray[:3])}, but in fit the outcome had only the values "
            f"{outcome.lower:g} and {outcome.lower + outcome.span:g}. Code it as it was there."
        )


def _with_design(
    study: Study, columns: Columns, rows: Rows, groups: Any, strata: Any
) -> tuple[Study, Columns]:
    """The study and the columns, with their weights, clusters and row keys.

    Each row's cluster is a hash of its labels, so that it is the same in every part of the rows.
    """
    clusters = None
    if groups is not None:
        given = {"groups": groups} if strata is None else {"groups": groups, "strata": strata}
        clusters = cluster_keys({name: rows.vector(values, name) for name, values in given.items()})
        columns = replace(columns, clusters=pd.factorize(clusters)[0])
    # The weights stay as they were given, so that they can be compared with those of other parts.
    sample = replace(study.sample, weights=rows.given_weights, clusters=columns.clusters)
    keys = _keys_of(sample)
    return replace(study, sample=replace(sample, keys=keys), clusters=clusters), columns


def cluster_keys(labels: dict[str, pd.Series]) -> Array:
    """A hash of each row's labels in groups and any strata, the same in every partition."""
    keys = np.zeros(len(labels["groups"]), np.uint64)
    for name in sorted(labels):
        codes, distinct = as_codes(labels[name], name)
        keys = hash_array(keys + hash_array(distinct.astype(str).to_numpy(object))[codes])
    return keys


def _keys_of(sample: Sample) -> Array:
    """A hash of each row's covariates, later columns and outcome."""
    later = sample.values
    if sample.schema.over_time:
        later = sample.with_placeholders().exposure, sample.later_features
    return row_keys(np.column_stack([sample.covariates, *later, sample.outcome]))


def _cleaned_labels(labels: pd.Series, name: str) -> Array:
    codes, distinct = as_codes(labels, name)
    return np.asarray(distinct[codes])


def _without_rows(study: Study, rows: Array) -> Study:
    """The study, less the rows that a mask picks."""
    kept = study.kept.copy()
    kept[kept] = ~rows
    return replace(study.take(np.flatnonzero(~rows)), kept=kept)


def _shifts_of(schema: Schema, columns: list[Column]) -> dict[Any, ColumnShift]:
    """Each column's shift, by name. `columns` follow the profiles' order, and may stop early."""
    pairs = zip(schema.profiles.items(), columns, strict=False)
    return {name: _shift_of(column, profile) for (name, profile), column in pairs}


def _shift_of(column: Column, profile: Profile) -> ColumnShift:
    n_rows = len(column.numbers)
    outside = (column.seen < profile.lower) | (column.seen > profile.upper)
    if not profile.keys:
        return ColumnShift(n_rows, column.n_missing, 0, int(outside.sum()), ())
    unseen = np.array([meaning(label) not in profile.keys for label in labels_of(column)], bool)
    examples = tuple(sorted(labels_of(column)[unseen].tolist(), key=str)[:_MOST_EXAMPLES])
    return ColumnShift(
        n_rows, column.n_missing, int(label_counts(column)[unseen].sum()), 0, examples
    )


def _held_by_all_rows(roles: Roles, *, over_time: bool) -> list[tuple[int, str]]:
    """The positions and roles of the later columns that no row may lack, even after an event."""
    later = [(j, role) for j, role in roles.by_position.items() if role != COVARIATES]
    return [pair for pair in later if pair[1] == EXPOSURE][:1] if over_time else later


def with_idle_columns(X: Any, roles: Roles) -> Any:
    """A stand-in for new rows, by which their columns are compared with those of the fit.

    It has them in the fit's order, and also has any that are absent but have no role.
    """
    names, fitted = column_names(X), roles.names
    if names is None or fitted is None or names == fitted or len(set(names)) < len(names):
        return X
    present, needed = set(names), {fitted[j] for j in roles.by_position}
    known = [name for name in fitted if name in present or name not in needed]
    unknown = present.difference(fitted)
    return pd.DataFrame(columns=known + [name for name in names if name in unknown])
