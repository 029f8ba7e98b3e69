"""Add up what the nuisances make of each row, wherever the rows are.

They may be in memory, or in the partitions of a Dask collection. Only totals come back, with the
sums of each unit for the standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._data.new_rows import DistributionShift, NewRows, read_part
from .._data.study import Study
from .._results.finding import Finding
from .._results.intervals import UnitSums
from .._runtime.partitions import Partitions, compute, delayed_call, results
from .._runtime.progress import in_steps
from .._typing import Array
from .evidence import Evidence, merged

_CELLS_PER_BUCKET = 40_000_000  # the most sums of clusters that one task must hold
_AT_ONCE = 4  # the partitions that one task adds up
_CHUNK_ROWS, _CHUNK_CELLS = 50_000, 10_000_000
NO_USABLE_ROWS = (
    "X has no row with a positive weight and with its exposure, intermediate confounders and "
    "mediators, and y where the fit always had it. Pass rows that have them."
)
# The audit's checks of the columns. They need rows in one place, so only one part gets them.
ColumnChecks = Callable[[NewRows], list[Finding]]


class Summands(Protocol):
    """What is to be added up over some rows."""

    @property
    def width(self) -> int:
        """The number of quantities."""

    def read(self, number: int, X: Any, y: Any, *design: Any) -> NewRows:
        """The rows of a partition that can be scored. `design` is weights, groups and strata."""

    def of(self, number: int, study: Study, rows: Array) -> tuple[Array, dict[Any, list[Evidence]]]:
        """The quantities (width, rows) in a study of a partition's `rows`, and any evidence."""


@dataclass(frozen=True)
class Sums:
    """The weighted totals of some rows, with what the audit needs to know of them."""

    totals: Array  # (width,)
    evidence: dict[Any, list[Evidence]]  # by the names that the summands give some sets of rows
    shift: DistributionShift | None
    findings: list[Finding]  # about the columns
    has_usable_rows: bool

    @classmethod
    def joined(cls, parts: list["Sums"]) -> "Sums":
        evidence: dict[Any, list[list[Evidence]]] = {}
        for part in parts:
            for name, of_rows in part.evidence.items():
                evidence.setdefault(name, []).append(of_rows)
        shifts = [part.shift for part in parts if part.shift]
        return cls(
            np.sum([part.totals for part in parts], axis=0),
            {name: [merged([*x]) for x in zip(*evidence[name], strict=True)] for name in evidence},
            reduce(add, shifts) if shifts else None,
            [finding for part in parts for finding in part.findings],
            any(part.has_usable_rows for part in parts),
        )


def has_usable_rows(study: Study) -> bool:
    """Whether any row has all that comes before its outcome, so that some correct the plug-in."""
    if not study.schema.over_time:
        return bool(study.sample.complete.any())
    data = study.longitudinal
    last = max(j for j, block in enumerate(data.blocks) if not block.ends)
    return bool((data.seen(last) | data.ended).any())


def sum_in_memory(
    summands: Summands, arguments: dict[str, Any], check: ColumnChecks
) -> tuple[Sums, UnitSums]:
    """Add up some rows. `arguments` has X, y, and any of sample_weight, groups and strata."""
    sums, units = _sum_part(0, arguments, summands, check)
    return _checked(sums, _unit_sums(units) if "groups" in arguments else units)


def sum_partitions(
    summands: Summands, partitions: Partitions, n_clusters: float, check: ColumnChecks | None = None
) -> tuple[Sums, UnitSums]:
    """Add up partitioned rows, which are in about `n_clusters`, or in none if that is 0."""
    tasks = partitions.tasks(_sum_part, summands, check, min(partitions.pieces))
    units = results(tasks, 1)
    if n_clusters:
        n_buckets = 1 + int(n_clusters * summands.width // _CELLS_PER_BUCKET)
        buckets = [delayed_call(_into_buckets, clusters, n_buckets) for clusters in units]
        units = [_gathered([of_partition[j] for of_partition in buckets]) for j in range(n_buckets)]
    whole = delayed_call(Sums.joined, results(tasks, 0)), delayed_call(_compressed, units)
    return _checked(*compute(delayed_call(tuple, whole), tasks))


def _checked(sums: Sums, units: UnitSums) -> tuple[Sums, UnitSums]:
    if not sums.has_usable_rows:
        raise ValueError(NO_USABLE_ROWS)
    if units.clustered and units.occupied.sum() == 1:
        raise ValueError("groups has 1 cluster, which gives no standard error. Pass more.")
    return sums, units


def _sum_part(
    number: int,
    parts: dict[str, Any],
    summands: Summands,
    check: ColumnChecks | None,
    first: int = 0,
) -> tuple[Sums, Any]:
    """Score one partition, and return its totals and the sums of its units.

    With clusters, those sums are a frame to which other partitions may add. Otherwise they are the
    rows' `UnitSums`. Only the `first` partition has its columns checked.
    """
    design = {name: values for name, values in parts.items() if name not in ("X", "y")}
    new, labels = read_part(parts["X"], parts["y"], design, lambda *x: summands.read(number, *x))
    n_rows, width = 0 if new is None else len(new.study.sample), summands.width

    def by_unit(columns: Array, labels: pd.DataFrame, *, occupied: bool) -> Any:
        rows = _labelled(columns, labels, occupied=occupied)
        return _by_cluster([rows]) if "groups" in labels else _unit_sums(rows)

    units = [by_unit(np.zeros((len(labels) - n_rows, width)), labels[n_rows:], occupied=False)]
    findings = check(new) if check and new and number == first else []
    usable = new is not None and has_usable_rows(new.study)
    sums = [Sums(np.zeros(width), {}, new.shift if new else None, findings, usable)]
    step = min(_CHUNK_ROWS, 1 + _CHUNK_CELLS // width)
    for start in in_steps(range(0, n_rows, step)):
        assert new is not None
        rows = np.arange(start, min(start + step, n_rows))
        places = np.flatnonzero(new.study.kept)[rows]
        columns, evidence = summands.of(number, new.study.take(rows), places)
        columns *= new.study.sample.weights[rows]
        sums.append(Sums(columns.sum(axis=1), evidence, None, [], False))
        units.append(by_unit(columns.T, labels.iloc[rows], occupied=True))
    return Sums.joined(sums), (_by_cluster if "groups" in labels else _compressed)(units)


def _compressed(parts: list[UnitSums]) -> UnitSums:
    return UnitSums.joined(parts).compressed()


def _gathered(frames: list[Any]) -> Any:
    """The delayed `UnitSums` of one bucket of clusters, from each partition's frame of it.

    The frames are added up as they come, so that memory follows the clusters and not the rows.
    """
    total: list[Any] = []
    for start in range(0, len(frames), _AT_ONCE):
        total = [delayed_call(_by_cluster, total + frames[start : start + _AT_ONCE])]
    return delayed_call(_unit_sums, total[0])


def _labelled(columns: Array, labels: pd.DataFrame, *, occupied: bool) -> pd.DataFrame:
    """A frame of `columns` (rows, quantities), indexed by any groups and strata in `labels`."""
    rows = pd.DataFrame(columns, pd.MultiIndex.from_frame(labels) if labels.shape[1] else None)
    rows["occupied"] = occupied
    return rows


def _by_cluster(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The sum of some frames' rows within each cluster."""
    units = pd.concat([frame for frame in frames if len(frame)] or frames)
    return units.groupby(level=list(units.index.names), sort=False).sum()


def _into_buckets(clusters: pd.DataFrame, n_buckets: int) -> list[pd.DataFrame]:
    """Split clusters by a hash of their labels, so that all partitions split them alike."""
    labels = clusters.index.get_level_values("groups").astype(str).to_numpy(object)
    bucket = pd.util.hash_array(labels) % np.uint64(n_buckets)
    return [clusters[bucket == j] for j in range(n_buckets)]


def _unit_sums(units: pd.DataFrame) -> UnitSums:
    """The `UnitSums` of a frame whose rows are single rows or whole clusters."""
    names = units.index.names
    strata = units.index.get_level_values("strata").to_numpy(object) if "strata" in names else None
    sums, occupied = units.drop(columns="occupied").to_numpy(float).T, units["occupied"] > 0
    ones = np.ones(len(units))
    return UnitSums(sums, ones, occupied.to_numpy(int), strata, "groups" in names).compressed()
