"""Checks of rows and clusters that drop out over time, and of gaps that the outcome explains."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm, rankdata
from sklearn.linear_model import PoissonRegressor
from sklearn.preprocessing import scale

from .._checks import listing
from .._data.encoding import layout_of
from .._data.follow_up import COMPETING, EVENT, Times
from .._data.longitudinal import LongitudinalData
from .._data.roles import CONFOUNDERS, VisitColumns
from .._data.study import Study
from .._results.finding import Finding
from .._results.intervals import Sampling, standard_errors
from .._typing import Array
from .._warnings import PositivityWarning
from ..learners._features import Kind, Layout, Problem
from ..learners._preset import QUICK, resolve
from .columns import Inputs
from .counts import FEWEST_CLUSTERS, FEWEST_EFFECTIVE_CLUSTERS

# For `check_dropout`.
_MANY_LOST, _MOST_LOST = 0.5, 0.75  # shares of the rows, for a note and for a warning

# For `check_gaps`.
_FEWEST_WITH_GAP, _FEWEST_EVENTS = 8, 10  # rows, on either side of a gap; events after it
_MOST_GAPS, _MOST_ROWS = 6, 6000  # that are tested; on either side of each
_FALSE_ALARMS = 0.005  # the chance of any, among the gaps of one kind
_MOST_CORE, _NEXT_EXPOSURES = 12, 3  # columns; blocks
_CONTINUE = 'missing="continue" keeps these rows, and gives a total that is safe from the gaps.'


def check_dropout(inputs: Inputs) -> Iterator[Finding]:
    """Find dropout so heavy that few rows speak for many."""
    if inputs.study.depth is None or not len(inputs.study.depth):  # All new rows may be set aside.
        return
    data = inputs.study.longitudinal
    if (lost := ~data.ended).mean() <= _MANY_LOST:
        return
    # With a horizon, the check of censoring speaks of those whose outcome is unknown.
    if inputs.study.times is not None and not (lost & data.sample.seen).any():
        return
    counts = np.bincount(data.depth[lost])
    block, serious = data.blocks[counts.argmax()], bool(lost.mean() > _MOST_LOST)
    yield Finding(
        "heavy_dropout",
        tuple(block.user_names),
        f"{lost.mean():.0%} of rows drop out, or have a gap, before their outcome. The most "
        f"({counts.max():,}) are lost just before {block.label}{block.place(data.n_visits)}."
        + " The effects then lean on few rows. Use fewer visits, or fewer columns with gaps."
        * serious,
        serious,
        PositivityWarning,
    )


def check_closing_clusters(inputs: Inputs) -> Iterator[Finding]:
    """Find that few of the clusters are followed to the end."""
    study = inputs.study
    if study.clusters is None or not study.schema.over_time or not len(study.sample):
        return
    data, clusters = study.longitudinal, np.unique(study.clusters, return_inverse=True)[1]
    by_block = [np.unique(clusters[data.seen(j)]) for j in range(len(data.blocks))]
    closed = np.setdiff1d(clusters[~data.ended], by_block[-1])
    if not (len(closed) and len(by_block[0]) >= FEWEST_CLUSTERS > len(by_block[-1])):
        return
    sizes = np.bincount(clusters, data.sample.weights * data.seen(len(data.blocks) - 1))
    first = next(j for j, left in enumerate(by_block) if len(left) < FEWEST_CLUSTERS)
    block = data.blocks[first]
    yield Finding(
        "heavy_dropout",
        tuple(block.user_names),
        f"Whole clusters stop being followed. Of the {len(by_block[0]):,} in groups, "
        f"{len(by_block[first])} are left by {block.label}{block.place(data.n_visits)}, and "
        f"{len(by_block[-1])} at the end. What happens from then on is learned from those alone, "
        "so the intervals may be too narrow. End the study at an earlier visit or horizon.",
        bool(sizes.sum() ** 2 < FEWEST_EFFECTIVE_CLUSTERS * (sizes @ sizes)),
        PositivityWarning,
    )


def check_gaps(inputs: Inputs) -> Iterator[Finding]:
    """Find what is thrown away by taking a gap as dropping out, and whether that does harm."""
    study, n_rows = inputs.study, len(inputs.columns.outcome.numbers)
    if not (study.schema.over_time and study.schema.allows_missing) or len(study.sample) != n_rows:
        return  # New rows are left alone if some of them were set aside.
    assert study.depth is not None
    data = LongitudinalData.before_outcome(study.sample, study.depth, study.history)
    places = [j for j, block in enumerate(data.blocks) if j and not block.marks]
    horizon, times = study.schema.horizon, study.schema.visit_times
    blocks = {
        j: recorded
        for j, recorded in zip(places, inputs.columns.blocks, strict=True)
        if horizon is None or times[recorded.visit - 1] < horizon
    }
    if not study.schema.goes_on:
        yield from _lost_at_gaps(study, data, blocks)
    yield from _gaps_in_confounders(study, data, blocks)


def _lost_at_gaps(
    study: Study, data: LongitudinalData, blocks: dict[int, VisitColumns]
) -> Iterator[Finding]:
    """Find rows that count as dropping out at a gap, though something later is known of them."""
    unused = np.zeros(len(data), bool)
    for j, recorded in blocks.items():
        has_any = ~np.isnan([column.numbers for column in recorded.in_all_rows()]).all(axis=0)
        unused |= has_any & (data.depth < j)
        unused |= recorded.present & data.sample.seen & (data.depth == j)
    if not unused.any():
        return
    counts = np.bincount(data.depth[unused])
    commonest = [int(j) for j in np.argsort(-counts, kind="stable")[:_MOST_GAPS] if counts[j]]
    terms = {
        j: _outcome_terms(study, data, j, blocks[j].present & (data.depth >= j), data.depth == j)
        for j in commonest
    }
    linked = _most_linked(study, terms)
    block = data.blocks[commonest[0] if linked is None else linked]
    place, known = block.place(data.n_visits), (unused & data.sample.seen).sum()
    if linked is None:
        text = (
            f"{unused.sum():,} rows have values after a gap, most often after one in "
            f"{listing(block.names)}{place}, and {known:,} of them have their outcome. They count "
            "as having dropped out at the gap, which costs precision."
        )
        yield Finding("after_gap", tuple(block.names), text, serious=False, cure=_CONTINUE)
    else:
        text = (
            f"Whether {listing(block.names)} is missing{place} is tied to the outcome, beyond what "
            f"came before. A gap counts as dropping out, which throws away {known:,} known "
            "outcomes. The rows that are kept do not stand for those, so the effects are biased, "
            "unless it is the gap itself that changes the outcome, as a missed dose may."
        )
        yield Finding("linked_gaps", tuple(block.names), text, cure=_CONTINUE)


def _gaps_in_confounders(
    study: Study, data: LongitudinalData, blocks: dict[int, VisitColumns]
) -> Iterator[Finding]:
    """Find a confounder whose gaps go with a later exposure, and with the outcome given that.

    Its marker is adjusted for. That is right if the gap came first, and wrong if the outcome
    made it, and the data cannot say which.
    """
    gaps: dict[bytes, tuple[int, Any, Array]] = {}
    for j, recorded in blocks.items():
        for column in recorded.in_all_rows() if recorded.role == CONFOUNDERS else ():
            lacks = np.isnan(column.numbers)
            gaps.setdefault((lacks & data.seen(j)).tobytes(), (j, column.name, lacks))
    commonest = sorted(gaps.values(), key=lambda gap: -(gap[2] & data.seen(gap[0])).sum())
    for j, name, lacks in commonest[:_MOST_GAPS]:
        start = j - bool(data.blocks[j - 1].marks)
        later = [i for i in data.exposures if i > j and i in blocks][:_NEXT_EXPOSURES]
        with_exposures = {i: _exposure_terms(data, start, i, lacks) for i in later}
        if (tied := _most_linked(study, with_exposures)) is None:
            continue
        given = [i for i in later if i <= tied]
        terms = _outcome_terms(study, data, start, data.recorded(tied), lacks, given)
        if _most_linked(study, {j: terms}) is not None:
            yield Finding(
                "linked_gaps",
                (name,),
                f"Whether the confounder {name!r} is missing{data.blocks[j].place(data.n_visits)} "
                f"is tied to the exposure {listing(data.blocks[tied].names)} and to the outcome, "
                "beyond what came before. If the outcome decided which records were kept, the "
                "effects are biased: fill the gaps by multiple imputation, and pool the fits."
                + " If the gap came first, and was known when the exposure was chosen, say so with "
                'missing="continue".' * (not study.schema.goes_on),
                serious=not study.schema.goes_on,
            )
            return


@dataclass(frozen=True)
class _Terms:
    """Each row's part in some scores, whose means are zero if a gap is at random given the past."""

    values: Array  # (scores, rows), with 0 in the rows that are not used
    variances: Array  # (scores,) of their sums if it is, which few gaps would understate


@dataclass(frozen=True)
class _Past:
    """The rows in which a gap is tested, with the features of what came before it."""

    rows: Array  # positions
    lacks: Array  # whether each of those has the gap
    features: Array
    layout: Layout
    weights: Array
    exposures: list[Array]  # the first and the latest, centred

    def fitted(self, target: Array, weights: Array | float = 1.0) -> Array:
        """The mean of a target given the past."""
        model = resolve(QUICK, len(self.rows), Problem(False, layout=self.layout))
        weights = self.weights * weights
        return model.fit(self.features, target, weights / weights.mean()).predict(self.features)

    def terms(self, n_rows: int, gap: Array, parts: list[Array], variances: list[Array]) -> _Terms:
        """The terms that are the `gap`'s residual times each of the `parts`."""
        values = np.zeros((len(parts), n_rows))
        values[:, self.rows] = gap * np.array(parts)
        return _Terms(values, np.array(variances) @ self.weights**2)


def _past_of(data: LongitudinalData, blocks: list[int], rows: Array, lacks: Array) -> _Past | None:
    """The past in some of the `rows`, or None if too few are on either side of the gap."""
    rng = np.random.default_rng(0)
    sides = [rng.permutation(np.flatnonzero(rows & x))[:_MOST_ROWS] for x in (lacks, ~lacks)]
    if min(map(len, sides)) < _FEWEST_WITH_GAP:
        return None
    rows = np.concatenate(sides)
    features = [data.blocks[j].features(data.values[j][rows]) for j in blocks]
    encoders = tuple(encoder for j in blocks for encoder in data.blocks[j].encoders)
    matrix = np.hstack(features or [np.zeros((len(rows), 1))])
    layout = (
        layout_of(encoders, Kind.MINOR)[:-_MOST_CORE] + layout_of(encoders, Kind.CORE)[-_MOST_CORE:]
    )
    exposures = [data.values[j][rows].sum(axis=1) for j in blocks if j in data.exposures]
    exposures = [values - values.mean() for values in exposures[:1] + exposures[-1:]]
    return _Past(rows, lacks[rows], matrix, layout, data.sample.weights[rows], exposures)


def _exposure_terms(data: LongitudinalData, block: int, later: int, lacks: Array) -> _Terms | None:
    """The terms for whether a gap at a block is tied to a `later` block of exposures."""
    if (past := _past_of(data, data.before(block), data.recorded(later), lacks)) is None:
        return None
    ranks = scale(rankdata(data.values[later][past.rows], axis=0)).T
    return _of_residuals(past, len(data), [column - past.fitted(column) for column in ranks])


def _outcome_terms(
    study: Study,
    data: LongitudinalData,
    block: int,
    rows: Array,
    lacks: Array,
    also_given: Sequence[int] = (),
) -> _Terms | None:
    """The terms for whether a gap at a block is tied to the outcome, in the `rows` that reach it.

    Gaps may go with opposite ends of the outcome in different rows, or with both. So its residual
    is also taken times the fitted outcome and the exposures, and by its size.
    """
    rows = rows if study.times is not None else rows & data.sample.seen
    if (past := _past_of(data, [*data.before(block), *also_given], rows, lacks)) is None:
        return None
    if study.times is not None and study.schema.horizon is not None:
        return _of_hazards(past, len(data), study.times.take(past.rows), study.schema.horizon)
    ranks = scale(rankdata(data.sample.outcome[past.rows]))
    residuals = ranks - (fitted := past.fitted(ranks))
    size = np.abs(residuals) - past.fitted(np.abs(residuals))
    parts = [residuals * by for by in _modifiers(past, fitted)]
    return _of_residuals(past, len(data), [*parts, size])


def _modifiers(past: _Past, fitted: Array) -> list[Array]:
    """The four functions of the past by which an outcome's residual is multiplied."""
    exposures = past.exposures or [0 * fitted] * 2
    return [np.ones(len(fitted)), fitted - fitted.mean(), *exposures]


def _of_residuals(past: _Past, n_rows: int, parts: list[Array]) -> _Terms:
    chance = past.fitted(1.0 * past.lacks).clip(0, 1)
    variances = [chance * (1 - chance) * part**2 for part in parts]
    return past.terms(n_rows, past.lacks - chance, parts, variances)


def _of_hazards(past: _Past, n_rows: int, times: Times, horizon: float) -> _Terms | None:
    """The terms of a log-rank test, in which rows with the gap may be censored sooner than others.

    The last score is for the competing events.
    """
    endings, time = times.endings(horizon), np.minimum(times.time, horizon)
    if (event := endings == EVENT).sum() < _FEWEST_EVENTS:
        return None
    expected, log_risk = _expected_events(past, time, event)
    gap = past.lacks - past.fitted(1.0 * past.lacks, expected + expected.mean() / 100).clip(0, 1)
    scores = [(event, expected, by) for by in _modifiers(past, log_risk)]
    if (competing := endings == COMPETING).sum() >= _FEWEST_EVENTS:
        scores.append((competing, _expected_events(past, time, competing)[0], np.ones(len(time))))
    else:
        scores.append((event, expected, np.zeros(len(time))))
    parts = [(seen - due) * by for seen, due, by in scores]
    return past.terms(n_rows, gap, parts, [gap**2 * due * by**2 for _, due, by in scores])


def _expected_events(past: _Past, time: Array, event: Array) -> tuple[Array, Array]:
    """Each row's cumulative hazard and its log relative hazard, under proportional hazards."""
    ticks = np.unique(time, return_inverse=True)[1]
    features, log_risk = scale(rankdata(past.features, axis=0)), np.zeros(len(time))

    def baseline() -> Array:
        at_risk = np.bincount(ticks, past.weights * np.exp(log_risk))[::-1].cumsum()[::-1]
        return np.cumsum(np.bincount(ticks, past.weights * event) / at_risk)[ticks]

    for _ in range(2):
        due = np.maximum(baseline(), 1e-12)
        model = PoissonRegressor(alpha=2 / event.sum(), solver="newton-cholesky", tol=1e-3)
        log_risk = features @ model.fit(features, event / due, past.weights * due).coef_
    return baseline() * np.exp(log_risk), log_risk


def _most_linked(study: Study, by_block: dict[int, _Terms | None]) -> int | None:
    """The block with the largest score, if that or their sum is more than chance would give."""
    tested = {j: terms for j, terms in by_block.items() if terms is not None}
    if not tested:
        return None
    sampling = Sampling(study.sample.weights, study.clusters)

    def largest(terms: _Terms) -> float:
        sums = terms.values @ study.sample.weights
        errors = standard_errors(sampling.terms(terms.values - terms.values.mean(axis=1)[:, None]))
        return float((np.abs(sums) / np.maximum(errors, np.sqrt(terms.variances) + 1e-6)).max())

    parts = list(tested.values())
    scores = dict(zip(tested, map(largest, parts), strict=True))
    best = max(scores.values())
    if len(parts) > 1 and len({len(terms.values) for terms in parts}) == 1:
        pooled = (np.sum([getattr(x, name) for x in parts], 0) for name in ("values", "variances"))
        best = max(best, largest(_Terms(*pooled)))
    n_scores = sum(len(terms.values) for terms in parts)
    return (
        max(scores, key=scores.__getitem__)
        if best > norm.isf(_FALSE_ALARMS / 2 / n_scores)
        else None
    )
