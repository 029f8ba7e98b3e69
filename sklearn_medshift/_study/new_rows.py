"""Read new rows as the fit read its own."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_array, hash_pandas_object

from .._typing import Array
from ..interventions._domain import listed_labels
from .novelty import Novelty, novelty_of
from .raw.columns import Column, Columns
from .raw.frames import Frame, as_codes, as_series, column_names
from .raw.rows import Rows, as_numbers
from .reading import assemble, by_role, described, read_outcome, refuse_gaps
from .sample import Outcome, Schema, Self, Study
from .variables import settle

_LABELS = "groups", "strata"


@dataclass(frozen=True)
class Strangeness:
    """How some new rows differ from those of the fit. Those of two sets of rows add up."""

    novelties: dict[Any, Novelty]  # by covariate and mediator
    # The gaps of other columns that had none in the fit, and so have no model of them.
    unforeseen: Counter[Any]

    def __add__(self, other: "Strangeness") -> "Strangeness":
        novelties = {name: each + other.novelties[name] for name, each in self.novelties.items()}
        return Strangeness(novelties, self.unforeseen + other.unforeseen)


@dataclass(frozen=True)
class NewRows:
    study: Study  # without the rows that have unforeseen gaps, as if those were wholly at random
    columns: Columns
    strangeness: Strangeness


def read_new_rows(schema: Schema, X: Any, y: Any, sample_weight: Any, *design: Any) -> NewRows:
    """`design` is the groups and the strata."""
    rows = Rows(X, sample_weight)
    outcome, times = read_outcome(rows, y, schema.horizon, allows_missing=schema.allows_missing)
    check_coding(outcome, schema.outcome)
    columns = by_role(rows, schema.roles, outcome)
    if not schema.allows_missing:
        refuse_gaps(columns.by_role()[: None if times is None else -1])
    variables = zip((schema.exposure, *schema.intermediate), columns.between, strict=False)
    study = assemble(rows, schema, columns, [each.read(x) for each, x in variables], times)
    study, columns = as_new(study, described(columns, rows, y, times, *design), rows, *design)
    whole = [column for j, column in enumerate(columns.between) if j not in schema.gaps]
    whole += [] if schema.outcome.has_gaps else [outcome]
    unforeseen = Counter({column.name: column.n_missing for column in whole if column.n_missing})
    if unforeseen:
        study = without(study, np.isnan(sum(each.numbers for each in whole)))
    novelties = novelties_of(schema, [*columns.covariates, *columns.mediators])
    return NewRows(study, columns, Strangeness(novelties, unforeseen))


def as_new(
    study: Self, columns: Columns, rows: Rows, groups: Any, strata: Any
) -> tuple[Self, Columns]:
    """Each row's cluster is a hash of its labels, which is the same in every part of the rows."""
    clusters = None
    if groups is not None:
        given = {"groups": groups} if strata is None else {"groups": groups, "strata": strata}
        labels = pd.DataFrame({k: _cleaned(rows.vector(v, k), k) for k, v in given.items()})
        clusters = hash_pandas_object(labels.astype(str), index=False).to_numpy()
        columns = replace(columns, clusters=pd.factorize(clusters)[0])
    # In their own scale, weights can be compared with those of other parts.
    sample = replace(study.sample, weights=rows.given_weights, clusters=columns.clusters)
    between = sample.exposure, sample.intermediate, sample.mediators
    keys = row_keys(np.column_stack([sample.covariates, *between, sample.outcome]))
    return replace(study, sample=replace(sample, keys=keys), clusters=clusters), columns


def without(study: Self, rows: Array) -> Self:
    kept = study.kept.copy()
    kept[kept] = ~rows
    return replace(study.take(np.flatnonzero(~rows)), kept=kept)


def novelties_of(schema: Schema, columns: list[Column]) -> dict[Any, Novelty]:
    """`columns` are the covariates, and then perhaps the mediators."""
    pairs = zip(schema.profiles.items(), columns, strict=False)
    return {name: novelty_of(column, profile) for (name, profile), column in pairs}


def _cleaned(labels: pd.Series, name: str) -> Array:
    codes, distinct = as_codes(labels, name)
    return np.asarray(distinct[codes])


def check_coding(column: Column, outcome: Outcome) -> None:
    scaled = settle((column.distinct - outcome.lower) / outcome.span)
    if outcome.binary and (stray := column.distinct[(scaled < 0) | (scaled > 1)]).size:
        raise ValueError(
            f"y holds {listed_labels(stray[:3])}, but in fit the outcome had only the values "
            f"{outcome.lower:g} and {outcome.lower + outcome.span:g}. Code it as it was there."
        )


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
    X: Any, y: Any, design: dict[str, Any], read: Callable[..., NewRows]
) -> tuple[NewRows | None, pd.DataFrame]:
    """Some of many new rows, which may be none, and their labels.

    `design` has sample_weight, groups and strata where they were given. With strata, the labels of
    rows that have no weight follow those of the study's.
    """
    n_rows, index = np.shape(X)[0], X.index if isinstance(X, pd.DataFrame) else None
    given = {name: as_series(values, name, n_rows, index) for name, values in design.items()}
    weights, new, kept = given.pop("sample_weight", None), None, np.zeros(n_rows, bool)
    if n_rows and (weights is None or as_numbers(weights, "sample_weight").any()):
        new = read(X, y, design.get("sample_weight"), *map(design.get, _LABELS))
        kept = new.study.kept
    idle = ~kept & np.all([each.notna() for each in given.values()], axis=0) & ("strata" in given)
    rows = np.r_[np.flatnonzero(kept), np.flatnonzero(idle)]
    labels = {name: _cleaned(values.iloc[rows], name) for name, values in given.items()}
    return new, pd.DataFrame(labels, pd.RangeIndex(len(rows)))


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


def read_covariates(X: Any, schema: Schema, positions: list[int] | None) -> NewRows:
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
    columns = Columns(covariates, nothing, [], mediators, nothing)
    study = assemble(rows, schema, columns, modelled, None)
    return NewRows(study, columns, Strangeness(novelties_of(schema, covariates), Counter()))
