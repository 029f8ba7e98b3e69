"""Read new rows as the fit read its own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_array

from .._typing import Array
from .design import read_design
from .raw.columns import Column, Columns
from .raw.frames import Frame, as_codes, as_series, column_names
from .raw.rows import Rows, as_numbers
from .reading import assemble, by_role, read_outcome, refuse_gaps
from .sample import Schema, Study


def read_new_rows(
    X: Any, y: Any, sample_weight: Any, schema: Schema, groups: Any = None
) -> tuple[Study, dict[Any, int]]:
    """With the number of gaps in each column that had none in the fit, and so has no model of them.

    Rows with such a gap get no weight, as if it were missing completely at random.
    """
    rows = Rows(X, sample_weight)
    outcome, times = read_outcome(rows, y, schema.horizon, allows_missing=schema.allows_missing)
    columns = by_role(rows, schema.roles, outcome)
    if not schema.allows_missing:
        refuse_gaps(columns.by_role()[: None if times is None else -1])
    variables = zip((schema.exposure, *schema.intermediate), columns.between, strict=False)
    study = assemble(rows, schema, columns, [each.read(x) for each, x in variables], times)
    # In their own scale, weights can be compared with those of other parts.
    clusters = read_design(rows, groups, None)[0]
    study = replace(
        study, sample=replace(study.sample, weights=rows.given_weights, clusters=clusters)
    )
    whole = [column for j, column in enumerate(columns.between) if j not in schema.gaps]
    whole += [] if schema.outcome.has_gaps else [outcome]
    unforeseen = {column.name: column.n_missing for column in whole if column.n_missing}
    if unforeseen:
        usable, kept = ~np.isnan([each.numbers for each in whole]).any(axis=0), study.kept.copy()
        kept[kept] = usable
        study = replace(study.take(np.flatnonzero(usable)), kept=kept)
    sample = study.sample
    values = (
        sample.covariates,
        sample.exposure,
        sample.intermediate,
        sample.mediators,
        sample.outcome,
    )
    return replace(
        study, sample=replace(sample, keys=row_keys(np.column_stack(values)))
    ), unforeseen


def row_keys(values: Array) -> Array:
    """A hash of each row, by which its draws and its model do not depend on its neighbours.

    The last bits are left out, as reading a column in parts can round them differently.
    """
    keys = np.zeros(len(values), np.uint64)
    for column in values.T:
        with np.errstate(over="ignore"):
            bits = (np.nan_to_num(column).astype(np.float32) + 0).view(np.uint32)
        keys = hash_array(keys + ((bits + np.uint32(128)) >> np.uint32(8)))
    return keys


def read_part(
    X: Any, y: Any, design: dict[str, Any], schema: Schema
) -> tuple[Study | None, pd.DataFrame, dict[Any, int]]:
    """Some of many new rows, which may be none; their labels; and the gaps that were not foreseen.

    `design` has sample_weight, groups and strata where they were given. With strata, the labels of
    rows that have no weight follow those of the study's.
    """
    n_rows, index = np.shape(X)[0], X.index if isinstance(X, pd.DataFrame) else None
    given = {name: as_series(values, name, n_rows, index) for name, values in design.items()}
    weights = given.pop("sample_weight", None)
    unforeseen: dict[Any, int] = {}
    study, kept = None, np.zeros(n_rows, bool)
    if n_rows and (weights is None or as_numbers(weights, "sample_weight").any()):
        study, unforeseen = read_new_rows(X, y, weights, schema)
        kept = study.kept
    idle = ~kept & np.all([each.notna() for each in given.values()], axis=0) & ("strata" in given)
    rows, labels = np.r_[np.flatnonzero(kept), np.flatnonzero(idle)], {}
    for name, values in given.items():
        codes, distinct = as_codes(values.iloc[rows], name)
        labels[name] = distinct[codes]
    return study, pd.DataFrame(labels, pd.RangeIndex(len(rows))), unforeseen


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
    rows = Rows(X)
    nothing = Column("", blank := np.zeros(len(rows.frame)))
    covariates = [rows[j] for j in (schema.roles.covariates if positions is None else positions)]
    if not schema.allows_missing:
        refuse_gaps([("covariate", column) for column in covariates])
        refuse_gaps(by_role(rows, schema.roles, nothing).by_role() if positions is None else [])
    modelled = [blank + each.lower for each in (schema.exposure, *schema.intermediate)]
    mediators = [Column(each.name, blank) for each in schema.mediators]
    return assemble(
        rows, schema, Columns(covariates, nothing, [], mediators, nothing), modelled, None
    )
