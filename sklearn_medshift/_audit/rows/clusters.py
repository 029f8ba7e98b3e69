"""Clusters that are too few or too uneven."""

from collections.abc import Iterator

from ..._analysis.estimands.base import Estimand
from ..._answers.finding import Finding
from ..._study.census import Census
from ..._study.folds import RESTARTING_LABELS
from ..._typing import Array

FEWEST_CLUSTERS, _FEWEST_EFFECTIVE, _FEWEST_IN_AN_ARM, _ENOUGH = 10, 7, 5, 20
_ARM_SHARE = 0.1


def check(rows: Census, question: Estimand) -> Iterator[Finding]:
    if rows.cluster_shares is not None:
        yield from _too_few(rows.cluster_shares)
        if len(rows.cluster_shares) >= FEWEST_CLUSTERS:
            yield from _arms(rows, question)


def _too_few(shares: Array) -> Iterator[Finding]:
    count, effective = len(shares), 1 / (shares @ shares)
    if count < FEWEST_CLUSTERS:
        yield Finding(
            "few_clusters",
            (),
            f"groups has only {count} clusters, too few for cluster-robust intervals to be "
            f"trusted. {RESTARTING_LABELS} Otherwise make the cluster a covariate instead, and "
            "conclude only about these clusters.",
        )
    elif effective < _ENOUGH:
        yield Finding(
            "few_clusters",
            (),
            f"The {count} clusters of groups count as {effective:.0f} of equal size, and the "
            f"largest holds {shares.max():.0%} of the data, so the intervals may be too narrow. "
            "Compare with a fit that leaves the largest out.",
            serious=bool(effective < _FEWEST_EFFECTIVE),
        )


def _arms(rows: Census, question: Estimand) -> Iterator[Finding]:
    variable, least = rows.schema.exposure, _ARM_SHARE * rows.whole.rows * (len(rows.by_level) > 2)
    for level in question.levels or [k for k, arm in rows.by_level.items() if arm.rows > least]:
        if (count := rows.by_level[level].clusters or 0) < _FEWEST_IN_AN_ARM:
            yield Finding(
                "few_clusters",
                (variable.name,),
                f"Only {count} clusters have {variable.name!r} = {variable.label(level)}, so its "
                "effect cannot be told from what else sets them apart, and the intervals are too "
                "narrow. More clusters are needed.",
            )
