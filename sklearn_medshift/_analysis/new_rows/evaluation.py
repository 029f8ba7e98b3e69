"""Sum over new rows where they are: in memory, or partition by partition on a Dask cluster."""

from typing import Any

from ..._results.variance import UnitSums
from ..._runtime.partitions import aligned, compute, is_partitioned, later, quietly, sent_once
from ..._runtime.workers import progress_class
from .scoring import Scorer
from .sums import ColumnChecks, Evaluation, evaluation, sum_part
from .units import by_cluster, into_buckets, unit_sums

_ROWS_PER_BUCKET = 500_000  # the most clusters that one task must hold
_AT_ONCE = 4  # partitions


def evaluate(
    scorer: Scorer, X: Any, y: Any, design: dict[str, Any], check: ColumnChecks, verbose: int
) -> Evaluation:
    """`design` has those of sample_weight, groups and strata that were given."""
    clustered = "groups" in design
    if not is_partitioned(X):
        if lazy := [name for name, each in {"y": y, **design}.items() if is_partitioned(each)]:
            raise TypeError(f"{lazy[0]} is a Dask collection, but X is not. Call .compute() on it.")
        part, units = sum_part(scorer, X, y, design, check, progress_class("Evaluating", verbose))
        return evaluation(scorer, [part], unit_sums(units) if clustered else units)

    pieces, n_rows = aligned({"X": X, "y": y, **design})
    if not n_rows:
        raise ValueError("X has 0 samples. Pass a table with rows.")
    shared = sent_once(scorer)
    checks = [sent_once(check), *[None] * (len(pieces) - 1)]
    done = [
        later(quietly, sum_part, shared, each.pop("X"), each.pop("y"), each, own)
        for each, own in zip(pieces, checks, strict=True)
    ]
    sums = [later(_item, each, 1) for each in done]
    if clustered:
        n_buckets = 1 + n_rows // _ROWS_PER_BUCKET
        buckets = [later(into_buckets, each, n_buckets) for each in sums]
        sums = [_gathered([each[j] for each in buckets]) for j in range(n_buckets)]
    result = later(tuple, [[later(_item, each, 0) for each in done], later(UnitSums.joined, sums)])
    parts, units = compute(result, [each[1] for each in done], verbose)
    return evaluation(scorer, parts, units)


def _gathered(frames: list[Any]) -> Any:
    """Added up as they come, so that memory follows the clusters and not the rows."""
    total: list[Any] = []
    for start in range(0, len(frames), _AT_ONCE):
        total = [later(by_cluster, total + frames[start : start + _AT_ONCE])]
    return later(unit_sums, total[0])


def _item(outcome: Any, position: int) -> Any:
    return outcome[0][position]
