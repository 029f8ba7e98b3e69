"""Read new rows as the fit read its own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from .raw.columns import Column, Columns
from .raw.frames import Frame, column_names
from .raw.rows import Rows
from .reading import assemble, by_role, read_outcome, refuse_gaps
from .sample import Sample, Schema, Study


def read_new_rows(
    X: Any, y: Any, sample_weight: Any, schema: Schema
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
    whole = [column for j, column in enumerate(columns.between) if j not in schema.gaps]
    whole += [] if schema.outcome.has_gaps else [outcome]
    unforeseen = {column.name: column.n_missing for column in whole if column.n_missing}
    if unforeseen:
        usable, kept = ~np.isnan([each.numbers for each in whole]).any(axis=0), study.kept.copy()
        kept[kept] = usable
        study = replace(study.take(np.flatnonzero(usable)), kept=kept)
    return replace(study, sample=replace(study.sample, keys=_keys(study.sample))), unforeseen


def _keys(sample: Sample) -> Array:
    """A row's draws must not depend on its neighbours, or results would on the partitions."""
    parts = (
        sample.covariates,
        sample.exposure,
        sample.intermediate,
        sample.mediators,
        sample.outcome,
    )
    values = pd.DataFrame(np.nan_to_num(np.column_stack(parts)).astype(np.float32) + 0)
    return pd.util.hash_pandas_object(values, index=False).to_numpy()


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
