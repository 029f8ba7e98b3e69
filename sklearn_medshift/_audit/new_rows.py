"""Checks for new rows that the fitted nuisances cannot speak for."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from .._checks import listing
from .._crossfit.record import Deferred, Loss
from .._data.new_rows import ColumnShift, DistributionShift, NewRows
from .._data.sample import Profile, Schema, row_keys
from .._data.study import Study
from .._estimands.base import Estimand, WithOverall
from .._questions.analysis import Analysis
from .._questions.evidence import Evidence, evidence_of
from .._questions.new_rows import Evaluation, Scorer
from .._results.finding import Finding
from .._results.intervals import JointEstimate
from .._typing import Array
from .checks import audit_columns, audit_fit, audit_rows, naming_delta
from .columns import Inputs
from .learners import check_balance, imbalance_of, judge_imbalance, judge_signs

# For `marks_of`: how many rows are marked, and the share of all that must be distinct.
_MARKS, _LEAST_DISTINCT = 30, 0.9

# For `check_shift` and `_unfamiliar_outcome`.
_EVIDENCE = 5.0  # standard errors

# For `check_shift`: shares of the new rows with unseen labels, with more gaps than in the fit, and
# out of its range.
_MOST_UNSEEN, _MOST_MORE_GAPS, _MOST_OUTSIDE = 0.005, 0.25, 0.25

# For `_unfamiliar_outcome`.
_MOST_SHIFT, _MOST_SLOPE_CHANGE = 0.5, 0.5  # in standard deviations of the outcome; as a share

# For `audit_intervals`: the new rows allowed for each trained row, in a fit up to a small size.
# Both come from `benchmarks.new_rows`.
_NEW_PER_TRAINED, _SMALL_FIT = 2, 2000
# For `audit_all_rows`: the multiple of that limit up to which `benchmarks.partitioned` has measured
# the coverage, with the undersmoothed presets.
_BEYOND_LIMIT = 10


@dataclass(frozen=True)
class FitSummary:
    """What new rows are judged against. Once it is `completed`, it holds no row of the fit."""

    estimand: Estimand
    schema: Schema
    evidence: Evidence  # on the fit's rows as a whole
    n_trained: float  # the effective rows that the nuisances were fitted on
    losses: Deferred[list[dict[str, Loss]]]
    imbalance: Deferred[Array]  # (effects,) see `check_roughness`
    whole_is_unbiased: bool  # whatever the learners, since all its weights are known chances
    marks: Deferred[Array]  # by which the fit's rows are recognised
    design: tuple[str, ...]  # those of sample_weight, groups and strata that the fit had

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
            _has_only_known_weights(analysis),
            Deferred(marks_of, analysis.study),
            _design_of(analysis.study),
        )

    def completed(self) -> "FitSummary":
        """Compute the deferred parts, which lets go of the fit's rows, and return this summary."""
        self.losses()
        self.imbalance()
        self.marks()
        return self


def marks_of(study: Study) -> Array:
    """The hashes of a few rows' covariates and outcomes; or none, if many rows are alike."""
    keys = np.unique(_row_hashes(study))
    return keys[: _MARKS * (len(keys) > _LEAST_DISTINCT * len(study.sample))].copy()


def has_marks(study: Study, marks: Array) -> bool:
    """Whether a study has the rows of which these are the `marks`."""
    return bool(len(marks) and np.isin(marks, _row_hashes(study)).all())


def _row_hashes(study: Study) -> Array:
    return row_keys(np.column_stack([study.sample.covariates, study.sample.outcome]))


def _design_of(study: Study) -> tuple[str, ...]:
    had = np.ptp(study.sample.weights) > 0, study.clusters is not None, study.strata is not None
    return tuple(compress(["sample_weight", "groups", "strata"], had))


def check_design_kept(fit: FitSummary, study: Study) -> Iterator[Finding]:
    """Find that a frozen fit's own rows have come back without their weights or clusters."""
    lost = [name for name in fit.design if name not in _design_of(study)]
    if lost and has_marks(study, fit.marks()):
        yield Finding(
            "same_rows",
            (),
            f"The frozen estimator was fitted on these rows with {' and '.join(lost)}, which this "
            "call lacks, so its estimates and tests leave that design out. Pass the same to fit.",
        )


def _has_only_known_weights(analysis: Analysis) -> bool:
    """Whether the whole effect weighs rows by known chances of exposure, and by nothing else."""
    study, learners = analysis.study, analysis.specification.learners
    visits = {exposure.asked.visit or 1 for exposure in analysis.record.exposures}
    if not all(learners.at_visit(visit).know_exposure for visit in visits):
        return False
    if analysis.estimand.draws_mediators_apart(study.schema):
        return False
    if study.schema.over_time:
        return bool(study.longitudinal.ended.all())
    return bool(study.sample.complete.all() and study.sample.seen.all())


def audit_new_columns(scorer: Scorer, known: list[Finding], new: NewRows) -> list[Finding]:
    """The findings on new rows' columns, less the warnings that are `known` from the fit."""
    reported = {(finding.kind, finding.columns) for finding in known if finding.serious}
    findings = audit_columns(
        Inputs(new.alone, new.columns, scorer.estimand, scorer.engine.specification, None)
    )
    return [
        finding.about("In the new rows")
        for finding in findings
        if (finding.kind, finding.columns) not in reported
    ]


def audit_new_rows(
    evidence: list[Evidence], shift: DistributionShift, fit: FitSummary
) -> list[Finding]:
    """The findings on new rows: how they differ from the fit's, and those that any rows can get."""
    findings = [finding.about("In the new rows") for finding in audit_rows(evidence, fit)]
    return [
        *check_shift(shift, fit.schema),
        *_unfamiliar_outcome(evidence[0], fit.evidence, fit.schema),
        *findings,
    ]


def check_shift(shift: DistributionShift, schema: Schema) -> Iterator[Finding]:
    """Find columns whose values or gaps in new rows are unlike those of the fit."""
    counts = dict(shift.unforeseen)
    if counts:
        yield Finding(
            "unforeseen_gaps",
            tuple(counts),
            f"{listing(counts)} is missing or censored in new rows ({listing(counts.values())}), "
            f"but never was in fit{', or only together with other columns' * schema.goes_on}, so "
            "nothing was learned about which rows those are. The others "
            "stand for them, which is sound only if they are few or are missing completely at "
            "random. Fit on rows that have such gaps too.",
        )
    for name, column_shift in shift.by_column.items():
        if name not in counts:
            yield from _unfamiliar_column(name, column_shift, schema.profiles[name])


def _unfamiliar_column(name: object, shift: ColumnShift, profile: Profile) -> Iterator[Finding]:
    """Find unseen labels, values out of range, or more gaps than in the fit, in one column."""

    def exceeds(count: int, expected: float, slack: float) -> bool:
        noise = _EVIDENCE * np.sqrt(shift.rows * expected)
        return bool(count > shift.rows * (expected + slack) + noise)

    def among(count: int) -> str:
        return f"in {count:,} of the {shift.rows:,} new rows"

    if exceeds(shift.unseen, 2 * profile.singles, _MOST_UNSEEN):
        text = (
            f"{name!r} has values that were never seen in fit, such as {listing(shift.examples)}, "
            f"{among(shift.unseen)}. The models know nothing of them. Spell and code the column as "
            "it was in fit, or fit on rows that have these values."
        )
        yield Finding("unfamiliar_rows", (name,), text)
    if shift.outside > max(_MOST_OUTSIDE * shift.rows, min(shift.rows - 1, _EVIDENCE)):
        text = (
            f"{name!r} is outside the range that it had in fit {among(shift.outside)}, where the "
            "models can only extrapolate. Check its units, or fit on rows like these."
        )
        yield Finding("unfamiliar_rows", (name,), text)
    slack = min(_MOST_MORE_GAPS, (1 - profile.missing) / 2) if profile.missing else _MOST_UNSEEN
    if exceeds(shift.missing, profile.missing, slack):
        text = (
            f"{name!r} is missing {among(shift.missing)}, but in {profile.missing:.0%} of the "
            "fit's. The gaps are filled with a mean, so the column is not adjusted for there. "
            "Supply it, or fit on rows with such gaps."
        )
        yield Finding("unforeseen_gaps", (name,), text)


def _unfamiliar_outcome(
    evidence: Evidence, fit_evidence: Evidence, schema: Schema
) -> Iterator[Finding]:
    """Find an outcome that follows its prediction otherwise in new rows than in the fit's."""
    if not evidence.moments[0, 0]:
        return
    new, old = np.array(_calibration(evidence)), np.array(_calibration(fit_evidence))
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


def _calibration(evidence: Evidence) -> tuple[float, float, float, float, float]:
    """The line of the outcome (Y) against its prediction (m), as five numbers.

    They are the mean residual, the slope, the variances of these two, and the outcome's variance.
    """
    moments = evidence.moments / evidence.moments[0, 0]
    (spread, covariance), (_, variance) = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    noise = max(variance - 2 * covariance + spread, 0) / (
        evidence.effective_size * evidence.moments[0, 0]
    )
    spread = max(spread, 1e-12)
    return moments[0, 2] - moments[0, 1], covariance / spread, noise, noise / spread, variance


def check_order(shuffled_apart: list[str]) -> Iterator[Finding]:
    """Find rows that may be paired wrongly, given the arguments that Dask shuffled apart from X."""
    if shuffled_apart:
        yield Finding(
            "row_order",
            (),
            f"X and {', '.join(shuffled_apart)} do not come from the same Dask shuffle, and a "
            "shuffle (as in merge or set_index) gives its rows in another order each time. Rows "
            "may then be paired wrongly. Pass columns of one Dask DataFrame, or persist it first.",
        )


def audit_intervals(fit: FitSummary, evaluation: Evaluation) -> Iterator[Finding]:
    """The findings on the intervals of `evaluate`. A score has no interval, and skips them."""
    effects = evaluation.means.contrast(WithOverall(fit.estimand).contrasts)
    findings = [*judge_imbalance(fit.imbalance(), effects.only(list(fit.estimand.contrasts)))]
    findings += judge_signs(effects, fit.estimand.whole)
    yield from naming_delta(findings, fit.estimand)
    yield from check_new_count(fit, evaluation.evidence[0].effective_size)


def check_new_count(fit: FitSummary, n_new: float, *, of_split: bool = True) -> Iterator[Finding]:
    """Find so many effective new rows that the nuisances' error outweighs theirs.

    `of_split` says whether the intervals include any but that of the whole effect.
    """
    n_trained = fit.n_trained
    if round(n_new) <= (most := round(_most_new_rows(n_trained))):
        return
    whose, known = "", ""
    if fit.whole_is_unbiased:
        if not (of_split and fit.schema.mediators):
            return
        whose = " of the split into paths"
        known = f" That of the {fit.estimand.whole} effect holds, since the chances are known."
    yield Finding(
        "too_many_new_rows",
        (),
        f"The {n_new:,.0f} new rows so outnumber the {n_trained:,.0f} that the nuisances were "
        f"fitted on (both allowing for weights) that the intervals{whose} are too narrow: the "
        "nuisances' error does not shrink with new rows, and they allow for at most a part of it. "
        f"They hold up to about {most:,.0f} new rows.{known} Fit on a larger sample.",
    )


def audit_all_rows(
    analysis: Analysis, effects: JointEstimate, evidence: list[Evidence], shift: DistributionShift
) -> Iterator[Finding]:
    """The findings on the `effects` in all the rows of a study, of which a sample was fitted."""
    fit, n_rows = FitSummary.of(analysis), evidence[0].effective_size
    # The learners' errors are judged again below, beside the smaller noise of all the rows.
    of_sample = {"still_learning", "unbalanced", "slow_learning"}
    yield from (x for x in audit_fit(analysis, evidence) if x.kind not in of_sample)
    yield from check_shift(shift, fit.schema)
    errors = np.where(effects.errors > 0, effects.errors / fit.schema.outcome.span, np.inf)
    findings = list(check_balance(analysis, errors))
    if not (analysis.estimates.bias and analysis.specification.learners.are_flexible):
        findings += judge_imbalance(fit.imbalance(), effects)
    yield from naming_delta(findings, fit.estimand)
    has_sound_interval = fit.whole_is_unbiased and not fit.schema.mediators
    if n_rows > _BEYOND_LIMIT * _most_new_rows(fit.n_trained) and not has_sound_interval:
        yield Finding(
            "too_many_new_rows",
            (),
            f"The {n_rows:,.0f} rows so outnumber the {fit.n_trained:,.0f} of the training sample "
            "(both allowing for weights) that the nuisances' error may outweigh the noise, and "
            "the intervals may allow for only a part of it. Give the workers more memory, or raise "
            "Dask's setting sklearn_medshift.training_rows.",
        )


def note_training_sample(n_trained: int, n_rows: int) -> Finding:
    """The note that a fit's nuisances, and so their diagnostics, come from a sample."""
    text = (
        f"The weights, learners and balance of diagnostics() are those of the training sample, "
        f"which has {n_trained:,} of the {n_rows:,} rows. Counts and overlap are checked in all."
    )
    return Finding("training_sample", (), text, serious=False, is_caveat=True)


def of_training_sample(n_trained: int, n_rows: int) -> Finding:
    """The warning that a question is answered from a sample of the rows."""
    return Finding(
        "training_sample",
        (),
        f"This is answered from the training sample alone, which has {n_trained:,} of the "
        f"{n_rows:,} rows. Its intervals hold, but are wider than those of all the rows.",
    )


def _most_new_rows(n_trained: float) -> float:
    """The most new rows for which the intervals hold, given the rows that trained the nuisances.

    A bias that falls as n^(-3/4) keeps its ratio to the standard error of n^(3/2) new rows.
    """
    return _NEW_PER_TRAINED * n_trained * max(1, n_trained / _SMALL_FIT) ** 0.5
