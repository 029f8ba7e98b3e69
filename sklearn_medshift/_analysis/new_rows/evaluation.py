"""Sum over new rows where they are: in memory, or partition by partition on a Dask cluster."""

from typing import Any

from ..._inference.units import Spread, by_cluster, condense, deal_clusters
from ..._runtime.partitions import aligned, compute, is_partitioned, later, quietly, sent_once
from ..._runtime.workers import progress_class
from .scoring import Scorer
from .sums import Evaluation, evaluation, sum_part

_ROWS_PER_HAND = 500_000  # the most clusters that one task must hold
_AT_ONCE = 4  # partitions


def evaluate(
    scorer: Scorer, X: Any, y: Any, design: dict[str, Any], alpha: float, verbose: int
) -> Evaluation:
    """`design` has those of sample_weight, groups and strata that were given."""
    clustered = "groups" in design
    if not is_partitioned(X):
        if lazy := [name for name, each in {"y": y, **design}.items() if is_partitioned(each)]:
            raise TypeError(f"{lazy[0]} is a Dask collection, but X is not. Call .compute() on it.")
        part, units = sum_part(scorer, X, y, design, progress_class("Evaluating", verbose))
        return evaluation(
            scorer, [part], condense(by_cluster([units])) if clustered else units, alpha
        )

    pieces, n_rows = aligned({"X": X, "y": y, **design})
    if not n_rows:
        raise ValueError("X has 0 samples. Pass a table with rows.")
    shared = sent_once(scorer)
    done = [later(quietly, sum_part, shared, each.pop("X"), each.pop("y"), each) for each in pieces]
    spreads = [later(_item, each, 1) for each in done]
    if clustered:
        n_hands = 1 + n_rows // _ROWS_PER_HAND
        dealt = [later(deal_clusters, each, n_hands) for each in spreads]
        spreads = [_gathered([each[j] for each in dealt]) for j in range(n_hands)]
    result = later(tuple, [[later(_item, each, 0) for each in done], later(Spread.merge, spreads)])
    parts, spread = compute(result, [each[1] for each in done], verbose)
    return evaluation(scorer, parts, spread, alpha)


def _gathered(frames: list[Any]) -> Any:
    """Added up as they come, so that memory follows the clusters and not the rows."""
    total: list[Any] = []
    for start in range(0, len(frames), _AT_ONCE):
        total = [later(by_cluster, total + frames[start : start + _AT_ONCE])]
    return later(condense, total[0])


def _item(outcome: Any, position: int) -> Any:
    return outcome[0][position]
