"""New rows that the fitted nuisances cannot speak for."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._checks import listing
from .._crossfit.record import Deferred, Loss
from .._data.new_rows import ColumnShift, DistributionShift, NewRows
from .._data.sample import Profile, Schema
from .._estimands.base import Estimand, WithOverall
from .._questions.analysis import Analysis
from .._questions.evidence import Evidence, evidence_of
from .._questions.new_rows import Evaluation, Scorer
from .._results.finding import Finding
from .._typing import Array
from .checks import audit_columns, audit_rows, naming_delta
from .columns import Inputs
from .learners import imbalance_of, judge_imbalance, judge_signs

_RATIO, _SMALL = 2, 2000  # from `benchmarks.new_rows`
_EVIDENCE = 5.0  # standard errors
# Shares of the new rows: with unseen labels, with more gaps than in the fit, and out of its range.
_MOST_UNSEEN, _MOST_MORE_GAPS, _MOST_OUTSIDE = 0.005, 0.25, 0.25
_MOST_SHIFT, _MOST_SLOPE_CHANGE = 0.5, 0.5  # in standard deviations of the outcome; as a share


@dataclass(frozen=True)
class FitSummary:
    """What new rows are judged against. Once it is `completed`, it holds no row of the fit."""

    estimand: Estimand
    schema: Schema
    evidence: Evidence  # on the fit's rows as a whole
    n_trained: float  # the effective rows that the nuisances were fitted on
    losses: Deferred[list[dict[str, Loss]]]
    imbalance: Deferred[Array]  # (effects,) see `check_roughness`

    @classmethod
    def of(cls, analysis: Analysis) -> "FitSummary":
        record, share = analysis.record, analysis.record.complete.sample.share
        return cls(
            analysis.estimand,
            analysis.schema,
            evidence_of(record)[0],
            record.trained_share / float(share @ share),
            record.losses,
            Deferred(imbalance_of, analysis),
        )

    def completed(self) -> "FitSummary":
        """Itself, with its deferred parts computed."""
        self.losses()
        self.imbalance()
        return self


def audit_new_columns(scorer: Scorer, known: list[Finding], new: NewRows) -> list[Finding]:
    """What the fit has already found is not said again."""
    said = {(each.kind, each.columns) for each in known if each.serious}
    found = audit_columns(
        Inputs(new.study, new.columns, scorer.estimand, scorer.engine.specification, None)
    )
    return [
        each.about("In the new rows") for each in found if (each.kind, each.columns) not in said
    ]


def audit_new_rows(
    rows: list[Evidence], shift: DistributionShift, fit: FitSummary
) -> list[Finding]:
    found = [each.about("In the new rows") for each in audit_rows(rows, fit)]
    return [*check_shift(shift, fit.schema), *_outcome(rows[0], fit.evidence, fit.schema), *found]


def check_shift(shift: DistributionShift, schema: Schema) -> Iterator[Finding]:
    counts = dict(shift.unforeseen)
    if counts:
        yield Finding(
            "unforeseen_gaps",
            tuple(counts),
            f"{listing(counts)} is missing or censored in new rows ({listing(counts.values())}), "
            "but never was in fit, so nothing was learned about which rows those are. The others "
            "stand for them, which is sound only if they are few or are missing completely at "
            "random. Fit on rows that have such gaps too.",
        )
    for name, column_shift in shift.by_column.items():
        if name not in counts:
            yield from _column(name, column_shift, schema.profiles[name])


def _column(name: object, new: ColumnShift, fit: Profile) -> Iterator[Finding]:
    def exceeds(count: int, expected: float, slack: float) -> bool:
        noise = _EVIDENCE * np.sqrt(new.rows * expected)
        return bool(count > new.rows * (expected + slack) + noise)

    def among(count: int) -> str:
        return f"in {count:,} of the {new.rows:,} new rows"

    if exceeds(new.unseen, 2 * fit.singles, _MOST_UNSEEN):
        text = (
            f"{name!r} has values that were never seen in fit, such as {listing(new.examples)}, "
            f"{among(new.unseen)}. The models know nothing of them. Spell and code the column as "
            "it was in fit, or fit on rows that have these values."
        )
        yield Finding("unfamiliar_rows", (name,), text)
    if new.outside > max(_MOST_OUTSIDE * new.rows, min(new.rows - 1, _EVIDENCE)):
        text = (
            f"{name!r} is outside the range that it had in fit {among(new.outside)}, where the "
            "models can only extrapolate. Check its units, or fit on rows like these."
        )
        yield Finding("unfamiliar_rows", (name,), text)
    slack = min(_MOST_MORE_GAPS, (1 - fit.missing) / 2) if fit.missing else _MOST_UNSEEN
    if exceeds(new.missing, fit.missing, slack):
        text = (
            f"{name!r} is missing {among(new.missing)}, but in {fit.missing:.0%} of the fit's. "
            "The gaps are filled with a mean, so the column is not adjusted for there. Supply it, "
            "or fit on rows with such gaps."
        )
        yield Finding("unforeseen_gaps", (name,), text)


def _line(rows: Evidence) -> tuple[float, float, float, float, float]:
    """Of Y against m: the mean residual and the slope, their variances, and Y's variance."""
    moments = rows.moments / rows.moments[0, 0]
    (spread, shared), (_, variance) = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    noise = max(variance - 2 * shared + spread, 0) / (rows.effective_size * rows.moments[0, 0])
    spread = max(spread, 1e-12)
    return moments[0, 2] - moments[0, 1], shared / spread, noise, noise / spread, variance


def _outcome(rows: Evidence, fitted: Evidence, schema: Schema) -> Iterator[Finding]:
    if not rows.moments[0, 0]:
        return
    new, old = np.array(_line(rows)), np.array(_line(fitted))
    limits = _MOST_SHIFT * np.sqrt(old[4]), _MOST_SLOPE_CHANGE * max(abs(old[1]), 1)
    if (np.abs(new - old)[:2] > np.maximum(limits, _EVIDENCE * np.sqrt((new + old)[2:4]))).any():
        name = schema.outcome.name
        yield Finding(
            "unfamiliar_outcome",
            (name,),
            f"The outcome model does not fit y in the new rows as it fitted {name!r} in fit. Check "
            "that y and the columns have the same coding and units, and that X and y are in the "
            "same order. If these rows really differ, fit on rows like them.",
        )


def check_order(shuffled_apart: list[str]) -> Iterator[Finding]:
    if shuffled_apart:
        yield Finding(
            "row_order",
            (),
            f"X and {', '.join(shuffled_apart)} do not come from the same Dask shuffle, and a "
            "shuffle (as in merge or set_index) gives its rows in another order each time. Rows "
            "may then be paired wrongly. Pass columns of one Dask DataFrame, or persist it first.",
        )


def audit_intervals(fit: FitSummary, evaluation: Evaluation) -> Iterator[Finding]:
    """For the intervals that `evaluate` gives, and a score does not."""
    effects = evaluation.means.contrast(WithOverall(fit.estimand).contrasts)
    found = [*judge_imbalance(fit.imbalance(), effects.only(list(fit.estimand.contrasts)))]
    found += judge_signs(effects, fit.estimand.whole)
    yield from naming_delta(found, fit.estimand)
    n_trained, n_new = fit.n_trained, evaluation.evidence[0].effective_size
    if round(n_new) > (most := round(most_new_rows(n_trained))):
        yield Finding(
            "too_many_new_rows",
            (),
            f"The {n_new:,.0f} new rows so outnumber the {n_trained:,.0f} that the nuisances were "
            "fitted on (both allowing for weights) that the intervals are too narrow: the "
            "nuisances' error does not shrink with new rows, and the intervals leave it out. They "
            f"hold up to about {most:,.0f} new rows. Fit on a larger sample.",
        )


def most_new_rows(n_trained: float) -> float:
    """A bias that falls as n^(-3/4) keeps its ratio to the standard error of n^(3/2) new rows."""
    return _RATIO * n_trained * max(1, n_trained / _SMALL) ** 0.5
