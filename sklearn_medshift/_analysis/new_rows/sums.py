"""The one-step means on any number of new rows, from sums over their parts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..._estimation.one_step import NO_ROWS, combine, term_columns
from ..._results.finding import Finding
from ..._results.intervals import JointEstimate
from ..._results.variance import UnitSums
from ..._study.new_rows import NewRows, Strangeness, read_part
from ..._typing import Array
from ..estimands.overall import WithOverall
from ..evidence import Evidence, merged
from .scoring import Scorer
from .units import by_cluster, labelled, unit_sums

NO_USABLE_ROWS = (
    "X has no row with a positive weight and with its exposure, intermediate confounders and "
    "mediators, and y where the fit always had it. Pass rows that have them."
)

_CHUNK_ROWS = 50_000


# The audit's checks of the columns. They need rows in one place, so only one part gets them.
ColumnChecks = Callable[[NewRows], list[Finding]]


@dataclass(frozen=True)
class Part:
    """All that a partition brings back, beside the sums of its units."""

    totals: list[Array]  # each (means, the columns of `term_columns`), over some weighted rows
    evidence: list[list[Evidence]]
    strangeness: Strangeness | None
    findings: list[Finding]


def sum_part(
    scorer: Scorer,
    X: Any,
    y: Any,
    design: dict[str, Any],
    check: ColumnChecks | None = None,
    progress: Callable[[range], Iterable[int]] = iter,
) -> tuple[Part, Any]:
    """With each cluster's sums, which other partitions may add to; or else the rows' `UnitSums`."""
    new, labels = read_part(X, y, design, scorer.analysis.read)
    n_rows = 0 if new is None else len(new.study.sample)
    width = len(WithOverall(scorer.analysis.estimand).means) * len(term_columns(NO_ROWS, None))

    def by_unit(columns: Array, labels: pd.DataFrame, *, occupied: bool) -> Any:
        rows = labelled(columns, labels, occupied=occupied)
        return by_cluster([rows]) if "groups" in labels else unit_sums(rows)

    units = [by_unit(np.zeros((len(labels) - n_rows, width)), labels[n_rows:], occupied=False)]
    part = Part([], [], new.strangeness if new else None, check(new) if check and new else [])
    for start in progress(range(0, n_rows, _CHUNK_ROWS)):
        assert new is not None
        rows = np.arange(start, min(start + _CHUNK_ROWS, n_rows))
        evidence, columns = scorer.on(new.study.take(rows)).term_columns()
        columns = columns * new.study.sample.weights[rows]
        part.totals.append(columns.sum(axis=2))
        part.evidence.append(evidence)
        units.append(by_unit(columns.reshape(width, -1).T, labels.iloc[rows], occupied=True))
    return part, (by_cluster if "groups" in labels else UnitSums.joined)(units)


@dataclass(frozen=True)
class Evaluation:
    means: JointEstimate  # those of `WithOverall`
    evidence: list[Evidence]
    strangeness: Strangeness
    findings: list[Finding]  # about the columns


def evaluation(scorer: Scorer, parts: list[Part], units: UnitSums) -> Evaluation:
    analysis, outcome = scorer.analysis, scorer.schema.outcome
    evidence = [each for part in parts for each in part.evidence]
    if not any(each[0].weight for each in evidence):
        raise ValueError(NO_USABLE_ROWS)
    if units.clustered and units.occupied.sum() == 1:
        raise ValueError("groups has 1 cluster, which gives no standard error. Pass more.")
    totals = np.sum([each for part in parts for each in part.totals], axis=0)
    stabilize, names = analysis.estimation.stabilize, list(WithOverall(analysis.estimand).means)
    scaled, coefficients = zip(*(combine(x, stabilize=stabilize) for x in totals), strict=True)
    means = outcome.lower + outcome.span * np.array(scaled)
    terms = outcome.span * block_diag(*coefficients) @ units.terms()
    return Evaluation(
        JointEstimate(names, means, terms, units.degrees_of_freedom),
        [merged(list(each)) for each in zip(*evidence, strict=True)],
        reduce(add, (part.strangeness for part in parts if part.strangeness)),
        [each for part in parts for each in part.findings],
    )
