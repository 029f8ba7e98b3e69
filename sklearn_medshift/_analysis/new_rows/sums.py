"""The one-step means on any number of new rows, from sums over their parts."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..._estimation.one_step import Terms, combine, term_columns
from ..._estimation.weights import WeightReport, merge_reports
from ..._inference.intervals import JointEstimate
from ..._inference.variance import UnitSums
from ..._study.new_rows import read_part
from ..._study.sample import Study
from ..._typing import Array
from .scoring import Scorer
from .units import by_cluster, labelled, unit_sums

_CHUNK_ROWS = 50_000
_NO_ROWS = Terms(np.empty(0), np.empty((4, 0)), np.empty((4, 0)))


@dataclass(frozen=True)
class Sums:
    """Over some rows, each times its sampling weight."""

    columns: Array  # (means, the columns of `term_columns`)
    weight: float  # of the complete rows, which stand for all
    squares: float  # of those rows' weights
    unsupported: float
    reports: dict[str, WeightReport]  # by mean; none if no row is complete


@dataclass(frozen=True)
class Part:
    """All that a partition brings back, beside the sums of its units."""

    sums: list[Sums]
    unforeseen: dict[Any, int]


def sum_part(
    scorer: Scorer,
    X: Any,
    y: Any,
    design: dict[str, Any],
    progress: Callable[[range], Iterable[int]] = iter,
) -> tuple[Part, Any]:
    """With each cluster's sums, which other partitions may add to; or else the rows' `UnitSums`."""
    study, labels, unforeseen = read_part(X, y, design, scorer.schema)
    n_rows = 0 if study is None else len(study.sample)
    width = len(scorer.analysis.estimand.means) * len(term_columns(_NO_ROWS, None))

    def by_unit(columns: Array, labels: pd.DataFrame, *, occupied: bool) -> Any:
        rows = labelled(columns, labels, occupied=occupied)
        return by_cluster([rows]) if "groups" in labels else unit_sums(rows)

    units = [by_unit(np.zeros((len(labels) - n_rows, width)), labels[n_rows:], occupied=False)]
    sums = []
    for start in progress(range(0, n_rows, _CHUNK_ROWS)):
        assert study is not None
        rows = np.arange(start, min(start + _CHUNK_ROWS, n_rows))
        each, columns = _sum_rows(scorer, study.take(rows))
        sums.append(each)
        units.append(by_unit(columns.reshape(width, -1).T, labels.iloc[rows], occupied=True))
    return Part(sums, unforeseen), (by_cluster if "groups" in labels else UnitSums.joined)(units)


def _sum_rows(scorer: Scorer, study: Study) -> tuple[Sums, Array]:
    analysis, given, complete = scorer.on(study), study.sample.weights, study.sample.complete
    (repeat,), named = analysis.repeats, analysis.counterfactuals
    wanted = dict.fromkeys(named.values())
    standing = (given if repeat.gaps is None else given / repeat.gaps.chances)[complete]
    terms, reports, unsupported = dict.fromkeys(named, _NO_ROWS), {}, 0.0
    if complete.any():
        how = replace(analysis.estimation, stabilize=False)  # that waits for all the rows
        means, law = analysis.means(repeat, analysis.complete.covariates, how, wanted)
        terms = {name: means[each].terms or _NO_ROWS for name, each in named.items()}
        reports = {name: means[each].report for name, each in named.items()}
        if law is not None and law.unsupported is not None:
            unsupported = float(standing @ law.unsupported)
    completions = analysis.completions(repeat, wanted)
    columns = np.array([term_columns(terms[k], completions.get(v)) for k, v in named.items()])
    columns *= given
    squares = float(standing @ standing)
    return Sums(columns.sum(axis=2), standing.sum(), squares, unsupported, reports), columns


@dataclass(frozen=True)
class Evaluation:
    means: JointEstimate
    effective_size: float  # of the complete rows, under their weights
    unsupported: float  # the share of rows
    reports: dict[str, WeightReport]
    unforeseen: dict[Any, int]


def evaluation(scorer: Scorer, parts: list[Part], units: UnitSums) -> Evaluation:
    analysis, sums = scorer.analysis, [each for part in parts for each in part.sums]
    names, outcome = list(analysis.estimand.means), scorer.schema.outcome
    if not (scored := [each for each in sums if each.reports]):
        raise ValueError(
            "X has no row with a positive weight and with its exposure, intermediate confounders "
            "and mediators. Pass rows that have them."
        )
    if units.clustered and units.occupied.sum() == 1:
        raise ValueError("groups has 1 cluster, which gives no standard error. Pass more.")
    totals, stabilize = np.sum([x.columns for x in sums], axis=0), analysis.estimation.stabilize
    scaled, coefficients = zip(*(combine(x, stabilize=stabilize) for x in totals), strict=True)
    means = outcome.lower + outcome.span * np.array(scaled)
    terms = outcome.span * block_diag(*coefficients) @ units.terms()
    weights = np.array([each.weight for each in scored])
    shares = weights / weights.sum()
    return Evaluation(
        JointEstimate(names, means, terms, units.degrees_of_freedom),
        weights.sum() ** 2 / sum(each.squares for each in sums),
        sum(each.unsupported for each in sums) / weights.sum(),
        {name: merge_reports([each.reports[name] for each in scored], shares) for name in names},
        dict(sum((Counter(part.unforeseen) for part in parts), Counter())),
    )
