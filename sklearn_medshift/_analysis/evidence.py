"""What the audit needs to know of any set of rows: a study, a subgroup, or new rows."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from .._estimation.weights import Weighting, WeightReport, merge_reports
from .._study.census import Census, take_census
from .._typing import Array
from ..interventions._base import IntervenedLaw
from .analysis import Analysis
from .effects import Estimates

_SMALL_CHANCE = 0.05  # of being followed to the horizon


@dataclass(frozen=True)
class Evidence:
    """Apart from the census, it is of the complete rows, under the weights by which they stand."""

    census: Census
    weight: float
    effective_size: float
    reports: dict[str, WeightReport]  # by mean
    unsupported: float  # the share that is sent where the data have no rows
    intervened: Array  # (levels,) the share at each level after an intervention, or else zeros
    unfollowed: float  # the share that would be free of the event, and is hardly ever followed
    moments: Array  # (3, 3) the mean products of 1, m and Y, where Y is seen


def gather(
    analysis: Analysis,
    census: Census,
    reports: dict[str, WeightReport],
    laws: list[IntervenedLaw],
    weights: Array,
    rows: Array | slice = slice(None),
) -> Evidence:
    """`rows` are among the complete ones, and `weights` are theirs."""
    share, n_levels = weights / weights.sum(), analysis.study.sample.schema.exposure.n_levels
    lost = [share @ law.unsupported[rows] for law in laws if law.unsupported is not None]
    levels = [law.probabilities[:, rows] @ share for law in laws if n_levels]
    unfollowed = [
        share @ ((follow_up.uncensored < _SMALL_CHANCE) * (1 - observed.outcome_mean))[rows]
        for repeat in analysis.repeats
        if (follow_up := (observed := repeat.predictions.observed).follow_up) is not None
    ]
    outcome, predicted = _outcomes(analysis, rows)
    terms = np.array([np.ones(len(share)), predicted, np.nan_to_num(outcome)]) * ~np.isnan(outcome)
    return Evidence(
        census,
        float(weights.sum()),
        1 / float(share @ share),
        reports,
        float(np.mean(lost or 0)),
        np.mean(levels, axis=0) if levels else np.zeros(n_levels),
        float(np.mean(unfollowed or 0)),
        terms * share @ terms.T,
    )


def _outcomes(analysis: Analysis, rows: Array | slice) -> Array:
    """Y and m, (2, rows)."""
    pairs = [(x.outcome[rows], x.predictions.observed.outcome_mean[rows]) for x in analysis.repeats]
    return np.mean(pairs, axis=0)


def evidence_of(analysis: Analysis, estimates: Estimates, census: Census | None = None) -> Evidence:
    """Of all the rows."""
    reports = {name: mean.report for name, mean in estimates.means.items()}
    census = census or take_census(analysis.study)
    return gather(analysis, census, reports, estimates.laws, analysis.complete.sample.weights)


def evidence_within(analysis: Analysis, estimates: Estimates, members: Array) -> Evidence:
    """Of the rows at these positions."""
    census, complete = take_census(analysis.study.take(members)), analysis.study.sample.complete
    rows = (np.cumsum(complete) - 1)[members[complete[members]]]
    if not len(rows):
        return without_complete_rows(census)
    weights = analysis.complete.sample.weights[rows]
    weighting = Weighting(weights / weights.sum(), np.inf, stabilize=False)
    residuals = np.nan_to_num(np.subtract(*_outcomes(analysis, rows)))
    reports = {
        name: weighting.report(residuals, mean.outcome_weight[rows])
        for name, mean in estimates.means.items()
    }
    return gather(analysis, census, reports, estimates.laws, weights, rows)


def without_complete_rows(census: Census) -> Evidence:
    return Evidence(census, 0, 0, {}, 0, np.zeros(len(census.by_level)), 0, np.zeros((3, 3)))


def merged(parts: list[Evidence]) -> Evidence:
    """Of parts whose weights were not stabilised. Some part must have complete rows."""
    census, parts = reduce(add, (x.census for x in parts)), [each for each in parts if each.weight]
    weight = sum(each.weight for each in parts)
    shares = np.array([each.weight for each in parts]) / weight
    means = {
        name: np.tensordot(shares, [getattr(each, name) for each in parts], 1)[()]
        for name in ("unsupported", "intervened", "unfollowed", "moments")
    }
    reports = {k: merge_reports([x.reports[k] for x in parts], shares) for k in parts[0].reports}
    size = 1 / float(shares**2 @ [1 / each.effective_size for each in parts])
    return Evidence(census, weight, size, reports, **means)  # type: ignore[arg-type]
