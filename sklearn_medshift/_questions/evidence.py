"""What the audit needs to know of any set of rows: a study, a subgroup, a visit, or new rows."""

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from .._crossfit.means import Weighting, WeightReport, merge_reports
from .._crossfit.record import AskedExposure, Deferred, ExposureWeights, Loss, ScoredRows
from .._data.sample import Schema
from .._data.study import Counts, Study, StudyCounts, count_rows
from .._estimands.base import Estimand
from .._typing import Array

_SMALL_CHANCE = 0.05  # of being followed to the horizon


@dataclass(frozen=True)
class Evidence:
    """A summary of some rows at one exposure, or as a whole.

    Apart from the counts, it describes the complete rows, weighted to stand for all.
    """

    asked: AskedExposure
    counts: StudyCounts
    weight: float  # the sum of the sampling weights
    effective_size: float
    reports: dict[str, WeightReport]  # by mean
    unsupported: float  # the share that is sent where the data have no rows
    intervened: Array  # (levels,) the share at each level after an intervention, or else zeros
    unfollowed: float  # the share that would be free of the event, and is hardly ever followed
    moments: Array  # (3, 3) the mean products of 1, m and Y, where Y is seen
    # For a mean that fixes or holds some columns: their names, and the rows that keep to it.
    followers: dict[str, tuple[tuple[Any, ...], Counts]] = field(default_factory=dict)

    @classmethod
    def of_counts(cls, asked: AskedExposure, counts: StudyCounts) -> "Evidence":
        """The evidence on rows of which none is complete, which is only their counts."""
        return cls(asked, counts, 0, 0, {}, 0, np.zeros(len(counts.by_level)), 0, np.zeros((3, 3)))


class Fit(Protocol):
    """What the checks of any rows know of the fit. An `Analysis` is one."""

    @property
    def estimand(self) -> Estimand: ...

    @property
    def schema(self) -> Schema: ...

    @property
    def losses(self) -> Deferred[list[dict[str, Loss]]]: ...


def evidence_of(scored: ScoredRows, members: Array | None = None) -> list[Evidence]:
    """The evidence on the rows at these positions, or on all, at each exposure in turn.

    A chain may have several exposures, which not all rows need reach. The evidence on the whole
    then comes first.
    """
    study, complete = scored.study, scored.study.sample.complete
    rows: Array | slice = slice(None)
    if members is not None:
        study, rows = study.take(members), (np.cumsum(complete) - 1)[members[complete[members]]]
    weights, first = scored.complete.sample.weights[rows], scored.exposures[0].asked
    in_blocks = not scored.complete.schema.models_gaps
    counts = [
        _counts_at(exposure, study, rows) if in_blocks else study.counts
        for exposure in scored.exposures
    ]
    of_whole = replace(first, levels=[], visit=None), replace(study.counts, by_level={})
    if not len(weights):
        pairs = zip((exposure.asked for exposure in scored.exposures), counts, strict=True)
        return [Evidence.of_counts(*pair) for pair in [*[of_whole] * in_blocks, *pairs]]
    share = weights / weights.sum()
    unfollowed = [
        share @ ((fit.uncensored < _SMALL_CHANCE) * (1 - fit.fitted))[rows]
        for fit in scored.outcomes
        if fit.uncensored is not None
    ]
    outcomes = np.mean([(fit.observed[rows], fit.fitted[rows]) for fit in scored.outcomes], axis=0)
    whole = Evidence(
        *of_whole,
        weight=float(weights.sum()),
        effective_size=1 / float(share @ share),
        reports={},
        unsupported=0,
        intervened=np.empty(0),
        unfollowed=float(np.mean(unfollowed or 0)),
        moments=_moments(outcomes[0], outcomes[1], share),
    )
    size = 1.0  # what right weights average in these rows
    if first.population is not None:
        size = share @ first.population.members(scored.complete.sample.values[0][rows]) or 1.0
    at_exposures = [
        _at_exposure(whole, exposure, counted, rows, share, size)
        for exposure, counted in zip(scored.exposures, counts, strict=True)
    ]
    if not in_blocks:
        return at_exposures
    followers = {}
    for name, (columns, kept) in scored.followers.items():
        following = study.sample.complete
        following[following] = kept[rows]
        followers[name] = columns, count_rows(study.sample, study.clusters, following)
    return [replace(whole, followers=followers), *at_exposures]


def merged(parts: list[Evidence]) -> Evidence:
    """The evidence on several sets of rows together, whose weights must not be stabilised."""
    asked, counts = parts[0].asked, reduce(add, (part.counts for part in parts))
    if not (parts := [part for part in parts if part.weight]):
        return Evidence.of_counts(asked, counts)
    weight = sum(part.weight for part in parts)
    shares = np.array([part.weight for part in parts]) / weight
    means = {
        name: np.tensordot(shares, [getattr(part, name) for part in parts], 1)[()]
        for name in ("unsupported", "intervened", "unfollowed", "moments")
    }
    reports = {
        k: merge_reports([part.reports[k] for part in parts], shares) for k in parts[0].reports
    }
    size = 1 / float(shares**2 @ [1 / part.effective_size for part in parts])
    followers = {
        name: (columns, reduce(add, (part.followers[name][1] for part in parts)))
        for name, (columns, _) in parts[0].followers.items()
    }
    return Evidence(asked, counts, weight, size, reports, followers=followers, **means)  # type: ignore[arg-type]


def _counts_at(exposure: ExposureWeights, study: Study, rows: Array | slice) -> StudyCounts:
    """The counts at one exposure of a chain. `study` holds the chosen rows, complete or not."""
    variable, sample = exposure.asked.exposure, study.sample
    if not study.schema.gaps:
        return study.counts_by_level(variable, exposure.observed[rows], exposure.present[rows])
    values = sample.values[0][:, exposure.asked.place[1]]
    return study.counts_by_level(variable, values, np.ones(len(sample), bool))


def _at_exposure(
    whole: Evidence,
    exposure: ExposureWeights,
    counts: StudyCounts,
    rows: Array | slice,
    share: Array,
    size: float,
) -> Evidence:
    """The evidence on the `whole`, with the counts and weights of one exposure filled in.

    `rows` picks the chosen ones among the complete rows, and `share` weighs those. The means'
    weights are divided by `size`.
    """
    variable, present = exposure.asked.exposure, exposure.present[rows]
    reports = {}
    for name in exposure.distinct:
        mean = exposure.weights[name]
        if isinstance(rows, slice) and mean.report is not None:
            reports[name] = mean.report
        else:
            weighting = Weighting(share, mean.cap, stabilize=False)
            reports[name] = weighting.report(mean.residuals[rows], mean.learned[rows] / size)
    among_present = share * present / (share @ present or 1)
    intervened = np.zeros(variable.n_levels)
    if exposure.intervened is not None:
        intervened = exposure.intervened[:, rows] @ among_present
    return replace(
        whole,
        asked=exposure.asked,
        counts=counts,
        reports=reports,
        unsupported=max((float(x[rows] @ among_present) for x in exposure.unsupported), default=0),
        intervened=intervened,
    )


def _moments(observed: Array, fitted: Array, share: Array) -> Array:
    """The mean products of 1, m and Y, of shape (3, 3), over the rows in which Y is seen."""
    terms = np.array([np.ones(len(share)), fitted, np.nan_to_num(observed)]) * ~np.isnan(observed)
    return terms * share @ terms.T
