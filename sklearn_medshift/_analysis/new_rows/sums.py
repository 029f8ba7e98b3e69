"""The one-step effects on any number of new rows, from sums over their parts.

Stabilising a weight needs its mean over all rows. So a part keeps each weighted term of the
influence function in a column of its own, and the columns are combined at the end.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._estimation.weights import WeightReport, merge_reports
from ..._inference.intervals import interval_table
from ..._inference.units import Spread, sum_by_unit
from ..._study.new_rows import read_part
from ..._study.sample import Study
from ..._typing import Array
from ..effects import EFFECTS, contrast_matrix, is_nil
from .scoring import Scorer

_CHUNK_ROWS = 50_000
# For each mean, with I the inverse chance of being complete and Q the mean of D given what every
# row has: Q, I (plug-in term - Q), and I times each of the weighted terms. Then 1, and I.
_N_TERMS = 4
_PER_MEAN = 2 + _N_TERMS


@dataclass(frozen=True)
class Sums:
    """Over some rows, each times its sampling weight."""

    columns: Array  # (means * _PER_MEAN + 2,)
    weights: Array  # (means, _N_TERMS): I times each term's weight
    squares: float  # of the sampling weights times I
    unsupported: float
    reports: dict[str, WeightReport]  # by mean; none if no row is complete


@dataclass(frozen=True)
class Part:
    """All that a partition brings back, beside the spread of its units."""

    sums: list[Sums]
    unforeseen: dict[Any, int]


def sum_part(
    scorer: Scorer,
    X: Any,
    y: Any,
    design: dict[str, Any],
    progress: Callable[[range], Iterable[int]] = iter,
) -> tuple[Part, Any]:
    """With each cluster's sums, which other partitions may add to; or, with none, the spread."""
    study, labels, unforeseen = read_part(X, y, design, scorer.schema)
    n_rows = 0 if study is None else len(study.sample)
    width = len(scorer.analysis.estimand.names) * _PER_MEAN + 2
    units = [sum_by_unit(np.zeros((len(labels) - n_rows, width)), labels[n_rows:], occupied=False)]
    sums = []
    for start in progress(range(0, n_rows, _CHUNK_ROWS)):
        assert study is not None
        rows = np.arange(start, min(start + _CHUNK_ROWS, n_rows))
        each, columns = _sum_rows(scorer, study.take(rows))
        sums.append(each)
        units.append(sum_by_unit(columns.T, labels.iloc[rows], occupied=True))
    if "groups" in labels:
        return Part(sums, unforeseen), pd.concat([each for each in units if len(each)] or units)
    return Part(sums, unforeseen), Spread.merge(units)


def _sum_rows(scorer: Scorer, study: Study) -> tuple[Sums, Array]:
    analysis, names, given = scorer.on(study), scorer.analysis.estimand.names, study.sample.weights
    (repeat,), complete = analysis.repeats, study.sample.complete
    inverse = 1.0 * complete if repeat.gaps is None else complete / repeat.gaps.chances
    columns = np.zeros((len(names), _PER_MEAN, len(given)))
    weights = np.zeros((len(names), _N_TERMS))
    if repeat.gaps is not None:
        expected = analysis.expected(repeat.gaps)
        columns[:, 0] = [expected[analysis.source(name)] for name in names]
    reports, unsupported, standing = {}, 0.0, (given * inverse)[complete]
    if complete.any():
        how = replace(analysis.estimation, stabilize=False, in_parts=True)
        means, laws = analysis.means(repeat, analysis.complete.covariates, how)
        for j, name in enumerate(names):
            mean = means[analysis.source(name)]
            parts, reports[name] = mean.parts, mean.report
            assert parts is not None
            columns[j, 1:][:, complete] = [parts.plug_in, *(parts.weights * parts.residuals)]
            weights[j] = parts.weights @ standing
        unsupported = sum(
            float(standing @ x.unsupported) for x in laws if x.unsupported is not None
        )
    columns[:, 1] -= columns[:, 0]
    columns[:, 1:] *= inverse
    weighted = np.vstack([*columns, np.ones(len(given)), inverse]) * given
    squares = float(standing @ standing)
    return Sums(weighted.sum(axis=1), weights, squares, unsupported, reports), weighted


@dataclass(frozen=True)
class Evaluation:
    table: pd.DataFrame
    effective_size: float  # of the complete rows, under their weights
    unsupported: float  # the share of rows
    reports: dict[str, WeightReport]
    unforeseen: dict[Any, int]


def evaluation(scorer: Scorer, parts: list[Part], spread: Spread, alpha: float) -> Evaluation:
    analysis, sums = scorer.analysis, [each for part in parts for each in part.sums]
    names, span = analysis.estimand.names, scorer.schema.outcome.span
    if not (scored := [each for each in sums if each.reports]):
        raise ValueError(
            "X has no row with a positive weight and with its exposure, intermediate confounders "
            "and mediators. Pass rows that have them."
        )
    totals = np.sum([each.columns for each in sums], axis=0)
    weights = np.sum([each.weights for each in sums], axis=0)
    (weight, standing), by_mean = totals[-2:], totals[:-2].reshape(len(names), _PER_MEAN)
    factors = np.full(by_mean.shape, 1 / standing)
    factors[:, 0] = 1 / weight
    if analysis.estimation.stabilize:
        factors[:, 2:] = 1 / np.where(weights > 0, weights, standing)
    shares = factors * by_mean
    # The last two columns centre Q, and the rest.
    centres = np.column_stack([shares[:, 0] / weight, shares[:, 1:].sum(axis=1) / standing])
    combination = np.hstack(
        [np.kron(np.eye(len(names)), np.ones(_PER_MEAN)) * factors.ravel(), -centres]
    )
    matrix = contrast_matrix(analysis.estimand.contrasts, names)
    effects, terms = matrix @ shares.sum(axis=1), spread.terms(matrix @ combination)
    nil = is_nil(effects, terms)
    effects[nil], terms[nil] = 0, 0
    sizes = np.array([each.columns[-1] for each in scored]) / standing
    return Evaluation(
        interval_table(span * effects, span * terms, spread.degrees_of_freedom, alpha, EFFECTS),
        standing**2 / sum(each.squares for each in sums),
        sum(each.unsupported for each in sums) / standing,
        {name: merge_reports([each.reports[name] for each in scored], sizes) for name in names},
        dict(sum((Counter(part.unforeseen) for part in parts), Counter())),
    )
