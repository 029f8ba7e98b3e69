"""Read the clusters and strata, and find the covariates that are nested in the clusters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import lonely_strata
from .._typing import Array
from .columns import Column
from .encoding import MOST_CATEGORIES
from .frames import Rows, as_codes

RESTARTING_LABELS = (
    "If the labels start afresh in each stratum, as a survey's do, pass `strata` too."
)
_FOLDS = 5
_MOST_UNSEEN = 0.1  # of the rows


def read_design(
    rows: Rows, groups: Any, strata: Any
) -> tuple[Array | None, pd.Index, Array | None]:
    """Each row's cluster, the clusters' labels, and each unit's stratum.

    A unit is a cluster, or a row if there are no clusters. The arrays hold codes, of shapes (rows,)
    and (units,). Each is None if its argument is.
    """
    if strata is not None:
        units, unit_strata = _read_strata(rows, strata, groups)
        return None if groups is None else units, pd.RangeIndex(units.max() + 1), unit_strata
    if groups is None:
        return None, pd.Index([]), None
    return *as_codes(rows.vector(groups, "groups"), "groups"), None


def _read_strata(rows: Rows, strata: Any, groups: Any) -> tuple[Array, Array]:
    """Each kept row's unit, which is its cluster or itself, and each unit's stratum.

    Units whose weights are all zero come last. They were sampled, so they count in their stratum:
    that is what makes the errors of a subpopulation right.
    """
    given = {"strata": strata} if groups is None else {"strata": strata, "groups": groups}
    labels = {name: rows.series(values, name) for name, values in given.items()}
    counted = rows.kept | np.all([series.notna() for series in labels.values()], axis=0)
    stratum, names = as_codes(labels["strata"][counted], "strata")
    cluster = np.arange(len(stratum))
    if groups is not None:
        cluster = as_codes(labels["groups"][counted], "groups")[0]
    kept, pairs = rows.kept[counted], stratum * (cluster.max() + 1) + cluster
    empty = ~np.isin(pairs, pairs[kept])
    order = np.where(empty, pairs.max() + 1, 0) + (cluster if groups is None else pairs)
    first, unit = np.unique(order, return_index=True, return_inverse=True)[1:]
    lonely = np.intersect1d(np.flatnonzero(np.bincount(stratum[first]) == 1), stratum[kept])
    if len(lonely):
        raise lonely_strata(names[lonely], "row" if groups is None else "cluster")
    return unit[kept], stratum[first]


def labelled_by_cluster(
    covariates: list[Column], clusters: Array | None, labels: pd.Index
) -> list[Column]:
    """The covariates, with any number that merely names the clusters made a category."""
    if clusters is None or len(labels) > MOST_CATEGORIES:
        return covariates
    return [_with_cluster_labels(column, clusters, labels) for column in covariates]


def _with_cluster_labels(column: Column, clusters: Array, labels: pd.Index) -> Column:
    """The column as a category if it merely names the clusters, and otherwise unchanged."""
    distinct = column.distinct
    if column.labels is not None or len(distinct) != len(labels) or len(labels) < 3:
        return column
    if column.n_missing or not is_constant_within(column.numbers, clusters):
        return column
    names_clusters = (np.diff(distinct) == 1).all() or distinct.tolist() == labels.tolist()
    if not names_clusters:
        return column
    return replace(column, labels=distinct.astype(int) if column.integer else distinct)


def keeps_clusters_whole(covariates: list[Column], exposure: Array, clusters: Array | None) -> bool:
    """Whether there are clusters that every split must keep together."""
    if clusters is None:
        return False
    nested, levels = nested_covariates(covariates, clusters)
    # Were the exposure a trait of clusters, learners that saw its cluster would know it.
    return (
        not nested
        or determines_exposure(levels, exposure)
        or is_constant_within(exposure, clusters)
    )


def nested_covariates(covariates: list[Column], clusters: Array) -> tuple[list[Column], Array]:
    """The covariates whose levels would be hidden from training by folds of whole clusters.

    The second result, of shape (rows,), codes each row's level among them, with 0 for none.
    Indicators count together, as they may be one category that was encoded beforehand.
    """
    nested, hidden = [], np.zeros(len(clusters))
    level, n_levels = np.full(len(clusters), -1), 0
    for column in covariates:
        if (codes := _level_codes(column)) is None or codes.max() < 0:
            continue
        has_level = codes >= 0
        pairs = np.unique(clusters[has_level] * (codes.max() + 1) + codes[has_level])
        n_clusters, n_rows = np.bincount(pairs % (codes.max() + 1)), np.bincount(codes[has_level])
        # The chance that a level's clusters share a fold, less the chance that its rows would.
        risk = np.float_power(_FOLDS, 1 - n_clusters) - np.float_power(_FOLDS, 1 - n_rows)
        risk = np.where(has_level, risk[codes], 0)
        if risk[has_level].mean() > _MOST_UNSEEN:
            nested.append(column)
            level = np.where(risk > hidden, n_levels + codes, level)
            hidden, n_levels = np.maximum(hidden, risk), n_levels + len(n_rows)
    return (nested if hidden.mean() > _MOST_UNSEEN else []), level + 1


def _level_codes(column: Column) -> Array | None:
    """Each row's category, or -1 for none; None if the column has no categories.

    In a column of two values, only the rarer one counts as a category.
    """
    if column.objects is not None or (column.labels is None and len(column.distinct) != 2):
        return None
    codes = np.searchsorted(column.distinct, column.numbers)
    codes[np.isnan(column.numbers)] = -1
    if len(column.distinct) == 2:
        codes = np.where(codes == np.bincount(codes[codes >= 0]).argmin(), 0, -1)
    return codes


def determines_exposure(levels: Array, exposure: Array) -> bool:
    """Whether nearly every row is in a level (other than 0) that has one exposure alone."""
    grouped = pd.Series(exposure[levels > 0]).groupby(levels[levels > 0])
    return bool((grouped.transform("min") == grouped.transform("max")).mean() > 0.9)


def is_constant_within(values: Array, codes: Array) -> bool:
    """Whether the rows that share a code all have one value, apart from gaps."""
    group_value, seen = np.empty(codes.max() + 1), ~np.isnan(values)
    values, codes = values[seen], codes[seen]
    group_value[codes] = values
    return np.array_equal(group_value[codes], values)
