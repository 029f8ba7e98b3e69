"""The one-step means on any number of new rows, from sums over their parts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..._answers.finding import Finding
from ..._estimation.one_step import Terms, combine, term_columns
from ..._inference.intervals import JointEstimate
from ..._inference.variance import UnitSums
from ..._study.census import take_census
from ..._study.new_rows import NewRows, Strangeness, read_part
from ..._study.sample import Study
from ..._typing import Array
from ..estimands.overall import WithOverall
from ..evidence import Evidence, gather, merged, without_complete_rows
from .scoring import Scorer
from .units import by_cluster, labelled, unit_sums

NO_USABLE_ROWS = (
    "X has no row with a positive weight and with its exposure, intermediate confounders and "
    "mediators, and y where the fit always had it. Pass rows that have them."
)

_CHUNK_ROWS = 50_000
_NO_ROWS = Terms(np.empty(0), np.empty((4, 0)), np.empty((4, 0)))


# The audit's checks of the columns. They need rows in one place, so only one part gets them.
ColumnChecks = Callable[[NewRows], list[Finding]]


@dataclass(frozen=True)
class Part:
    """All that a partition brings back, beside the sums of its units."""

    totals: list[Array]  # each (means, the columns of `term_columns`), over some weighted rows
    evidence: list[Evidence]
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
    new, labels = read_part(X, y, design, scorer.schema)
    n_rows = 0 if new is None else len(new.study.sample)
    width = len(WithOverall(scorer.analysis.estimand).means) * len(term_columns(_NO_ROWS, None))

    def by_unit(columns: Array, labels: pd.DataFrame, *, occupied: bool) -> Any:
        rows = labelled(columns, labels, occupied=occupied)
        return by_cluster([rows]) if "groups" in labels else unit_sums(rows)

    units = [by_unit(np.zeros((len(labels) - n_rows, width)), labels[n_rows:], occupied=False)]
    part = Part([], [], new.strangeness if new else None, check(new) if check and new else [])
    for start in progress(range(0, n_rows, _CHUNK_ROWS)):
        assert new is not None
        rows = np.arange(start, min(start + _CHUNK_ROWS, n_rows))
        evidence, columns = _weighted_columns(scorer, new.study.take(rows))
        part.totals.append(columns.sum(axis=2))
        part.evidence.append(evidence)
        units.append(by_unit(columns.reshape(width, -1).T, labels.iloc[rows], occupied=True))
    return part, (by_cluster if "groups" in labels else UnitSums.joined)(units)


def _weighted_columns(scorer: Scorer, study: Study) -> tuple[Evidence, Array]:
    analysis, given, complete = scorer.on(study), study.sample.weights, study.sample.complete
    (repeat,), named, census = analysis.repeats, analysis.counterfactuals, take_census(study)
    wanted, terms = dict.fromkeys(named.values()), dict.fromkeys(named, _NO_ROWS)
    evidence = without_complete_rows(census)
    if complete.any():
        how = replace(analysis.estimation, stabilize=False)  # that waits for all the rows
        means, law = analysis.means(repeat, analysis.complete.covariates, how, wanted)
        terms = {name: means[each].terms or _NO_ROWS for name, each in named.items()}
        reports = {name: means[named[name]].report for name in analysis.estimand.means}
        standing = (given if repeat.gaps is None else given / repeat.gaps.chances)[complete]
        evidence = gather(analysis, census, reports, [] if law is None else [law], standing)
    completions = analysis.completions(repeat, wanted)
    columns = np.array([term_columns(terms[k], completions.get(v)) for k, v in named.items()])
    return evidence, columns * given


@dataclass(frozen=True)
class Evaluation:
    means: JointEstimate  # those of `WithOverall`
    evidence: Evidence
    strangeness: Strangeness
    findings: list[Finding]  # about the columns


def evaluation(scorer: Scorer, parts: list[Part], units: UnitSums) -> Evaluation:
    analysis, outcome = scorer.analysis, scorer.schema.outcome
    evidence = [each for part in parts for each in part.evidence]
    if not any(each.weight for each in evidence):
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
        merged(evidence),
        reduce(add, (part.strangeness for part in parts if part.strangeness)),
        [each for part in parts for each in part.findings],
    )
