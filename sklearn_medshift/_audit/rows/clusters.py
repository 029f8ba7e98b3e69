"""Clusters that are too few or too uneven."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Evidence
from ..._results.finding import Finding
from ..._study.census import MOST_CLUSTERS, Counts
from ..._study.folds import RESTARTING_LABELS

FEWEST_CLUSTERS, _FEWEST_EFFECTIVE, _FEWEST_IN_AN_ARM, _ENOUGH = 10, 7, 5, 20
_ARM_SHARE = 0.1


def check(rows: Evidence, asked: Analysis) -> Iterator[Finding]:
    if (whole := rows.census.whole).clusters:
        yield from _too_few(whole)
    if len(whole.clusters) >= FEWEST_CLUSTERS:
        yield from _arms(rows)


def _counted(count: int) -> str:
    return "1 cluster" if count == 1 else f"{count} clusters"


def _too_few(whole: Counts) -> Iterator[Finding]:
    shares = [weight / whole.weight for weight in whole.clusters.values()]
    count, effective = len(shares), 1 / sum(share**2 for share in shares)
    if count < FEWEST_CLUSTERS:
        yield Finding(
            "few_clusters",
            (),
            f"groups has only {_counted(count)}, too few for cluster-robust intervals to hold.",
            cure=f"{RESTARTING_LABELS} Otherwise make the cluster a covariate instead, and "
            "conclude only about these clusters.",
        )
    elif effective < _ENOUGH:
        yield Finding(
            "few_clusters",
            (),
            f"The {_counted(count) if count < MOST_CLUSTERS else 'clusters'} of groups count as "
            f"{effective:.0f} of equal size, and the largest holds {max(shares):.0%} of the data, "
            "so the intervals may be too narrow.",
            serious=effective < _FEWEST_EFFECTIVE,
            cure="Compare with a fit that leaves the largest out.",
        )


def _arms(rows: Evidence) -> Iterator[Finding]:
    variable, arms = rows.asked.exposure, rows.census.by_level
    least = _ARM_SHARE * rows.census.whole.rows * (len(arms) > 2)
    for level in rows.asked.levels or [k for k, arm in arms.items() if arm.rows > least]:
        if 0 < (count := len(arms[level].clusters)) < _FEWEST_IN_AN_ARM:
            yield Finding(
                "few_clusters",
                (variable.name,),
                f"Only {_counted(count)} {'has' if count == 1 else 'have'} {variable.name!r} = "
                f"{variable.label(level)}, so its effect cannot be told from what else sets them "
                "apart, and the intervals are too narrow.",
                cure="More clusters are needed.",
            )
