"""Read the clusters, and a survey's strata."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import lonely_strata
from .._typing import Array
from .raw.frames import as_codes
from .raw.rows import Rows


def read_design(
    rows: Rows, groups: Any, strata: Any
) -> tuple[Array | None, pd.Index, Array | None]:
    """Each row's cluster, the clusters' labels, and each unit's stratum."""
    if strata is not None:
        units, of_units = _read_strata(rows, strata, groups)
        return None if groups is None else units, pd.RangeIndex(units.max() + 1), of_units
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
    counted = rows.kept | np.all([each.notna() for each in labels.values()], axis=0)
    stratum, names = as_codes(labels["strata"][counted], "strata")
    cluster = np.arange(len(stratum))
    if groups is not None:
        cluster = as_codes(labels["groups"][counted], "groups")[0]
    kept, pairs = rows.kept[counted], stratum * (cluster.max() + 1) + cluster
    empty = ~np.isin(pairs, pairs[kept])
    order = np.where(empty, pairs.max() + 1, 0) + (cluster if groups is None else pairs)
    first, unit = np.unique(order, return_index=True, return_inverse=True)[1:]
    if len(
        lonely := np.intersect1d(np.flatnonzero(np.bincount(stratum[first]) == 1), stratum[kept])
    ):
        raise lonely_strata(names[lonely], "row" if groups is None else "cluster")
    return unit[kept], stratum[first]
