"""Checks of the later questions of a fit: scales, pooling, curves and subgroups."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, shown
from .._crossfit.nuisances import intermediate_parents, layout_for, with_features
from .._crossfit.preparation import mean_imputation
from .._data.columns import Column
from .._data.follow_up import COMPETING, EVENT
from .._data.outcomes import columns_of
from .._data.study import Study
from .._estimands.base import Estimand
from .._questions.analysis import Analysis
from .._questions.evidence import Evidence, evidence_of
from .._questions.outcomes import CLEAR_OF_ZERO, Estimated, OtherOutcome
from .._results.answer import Answer
from .._results.curve import Curve
from .._results.finding import Finding
from .._results.intervals import Sampling, stacked
from .._runtime.callers import called_by_a_metric
from .._typing import Array
from .._warnings import PositivityWarning
from ..learners._features import Layout, Problem
from ..learners._fitting import LevelModel
from ..learners._preset import resolve
from .checks import audit_delta, audit_fit, audit_other_outcome, audit_rows
from .columns import Inputs, check_spellings
from .design import check_quarters
from .effects import Correction, check_deciding_row, check_further_correction, largest_correction
from .giveaways import DETERMINED, Targets
from .weights import check_overlap

# For `audit_evidence_by_subgroup`.
_MOST_NAMED = 5  # further subgroups in one finding

# For `_check_ended_first`.
_FEWEST_ENDED, _EXCESS_LACKING = 10, 0.2  # rows with an event; their excess share with no outcome

# For `check_competing`.
_CLEAR_EFFECT = 2.0  # standard errors

# For `check_leverage`.
_FEWEST_LEVERS = 2.5  # effective rows or clusters behind a slope

# For `check_subgroup_labels`.
_FEWEST_IN_A_SUBGROUP, _MOST_FOR_LABELS = 30, 4000  # rows
_MOST_TRIED = 3  # subgroups, the largest first
_GAIN_EVIDENCE, _LEAST_GAIN = 3.0, 0.02  # standard errors; share of the labels' entropy


def audit_block(name: Any, through: Analysis, fit: Analysis, known: list[Finding]) -> list[Finding]:
    """The warnings on the effect `through` one block of mediators, less those that are `known`."""
    mediated = [str(fit.estimand.mediated)]
    findings = [
        *check_deciding_row(through, mediated),
        *check_further_correction(through.estimates, fit, mediated),
    ]
    subject = f"For the effect through {shown(name)}"
    of_effect = [finding.about(subject) for finding in findings if _is_new(finding, known)]
    return [*_check_block(name, through), *of_effect]


def _is_new(finding: Finding, known: list[Finding]) -> bool:
    """Whether a finding is none of the `known` ones, and is not about the same row as one."""
    return not any(
        finding.text == other.text or (finding.private and finding.private == other.private)
        for other in known
    )


def _check_block(name: Any, analysis: Analysis) -> Iterator[Finding]:
    """Find poor overlap for the effect through one block of mediators.

    It yields one finding at most, since the block's means share their cause.
    """
    advice = (
        "The other mediators or the exposure nearly decide it, so its own effect rests on the "
        "outcome model. Put mediators that move together in one block."
    )
    for finding in check_overlap(evidence_of(analysis.record)[0], analysis):
        if finding.serious:
            yield replace(finding.about(f"For the effect through {shown(name)}"), cure=advice)
            return


def check_screen(table: pd.DataFrame) -> Iterator[Finding]:
    """Find mediators that a screen could not test."""
    if names := list(table.index[table["slope"].isna()]):
        yield Finding(
            "giveaway",
            tuple(names),
            f"There is no slope, and so no test, for {listing(names)}. Such a mediator is "
            "constant, or is determined by the others, as are duplicates and shares of a whole.",
            cure="Leave out one mediator of each such set, and fit again.",
        )


def check_proportion(proportion: pd.Series, alpha: float) -> Iterator[Finding]:
    """Find a proportion mediated that is withheld, because the total effect may be zero."""
    if pd.isna(proportion["estimate"]):
        yield Finding(
            "no_total_effect",
            (),
            "The proportion mediated is not reported: the total effect cannot be told from zero "
            f"at alpha={alpha:g}, so the ratio could be anything. Report the direct and indirect "
            "effects.",
        )


def check_scale(answer: Answer, table: pd.DataFrame, scale: str) -> Iterator[Finding]:
    """Find, in a `table` of ratios, one of the means of an outcome that has negative values."""
    given = table["estimate"].notna().to_numpy()[:: len(answer.contrasts)]
    for outcome in (x.outcome for x, has in zip(answer.members, given, strict=True) if has):
        if scale == "ratio" and not outcome.non_negative:
            yield Finding(
                "arbitrary_zero",
                (outcome.name,),
                f'scale="ratio" depends on where zero is, and {outcome.name!r} has negative '
                'values. Unless its zero has a meaning, use scale="difference".',
            )


def check_imputations(studies: list[dict[str, Any]]) -> Iterator[Finding]:
    """Find imputations that are the same data. `studies` holds each fit's provenance."""
    if len({study["fit"]["data"] for study in studies}) < len(studies):
        yield Finding(
            "same_imputations",
            (),
            "Two or more models were fitted to the same data, so the pooled intervals leave out "
            "doubt about what is missing. Draw each imputation at random: for IterativeImputer, "
            "pass sample_posterior=True and a different random_state each time.",
        )


def audit_further(analysis: Analysis, asked: Estimand, known: list[Finding]) -> list[Finding]:
    """The first warning of each kind on one part of a further question.

    Warnings that are `known` from the fit, or that the `asked` estimand ignores, are left out.
    """
    first_by_kind: dict[str, Finding] = {}
    for finding in audit_fit(analysis):
        if (
            finding.serious
            and _is_new(finding, known)
            and finding.kind not in asked.ignored_findings
        ):
            first_by_kind.setdefault(finding.kind, finding)
    return list(first_by_kind.values())


def audit_outcome(
    other: OtherOutcome, refit: Analysis, fit: Analysis, known: list[Finding]
) -> list[Finding]:
    """The findings on another outcome and on its `refit`, less those `known` of the `fit`."""
    study, findings = refit.study, list(check_quarters(refit))
    if other.column is not None:
        findings += _check_ended_first(fit.study, other.column)
        columns = columns_of(study, other.column)
        findings += audit_other_outcome(
            Inputs(study, columns, refit.estimand, refit.specification, None)
        )
    findings += audit_fit(refit)
    return [finding.about(other.subject) for finding in findings if _is_new(finding, known)]


def _check_ended_first(fit: Study, outcome: Column) -> Iterator[Finding]:
    """Find an outcome that is mostly lacking in the rows that had the `fit`'s event."""
    if fit.endings is None or not outcome.n_missing:
        return
    lacks, ended = np.isnan(outcome.numbers), np.isin(fit.endings, [EVENT, COMPETING])
    if ended.all() or ended.sum() < _FEWEST_ENDED:
        return
    shares = lacks[ended].mean(), lacks[~ended].mean()
    error = lacks.std() * np.sqrt(1 / ended.sum() + 1 / (~ended).sum())
    if np.subtract(*shares) > max(_EXCESS_LACKING, _GAIN_EVIDENCE * error):
        yield Finding(
            "early_events",
            (outcome.name,),
            f"It is missing in {shares[0]:.0%} of the rows that had an event by the horizon, and "
            f"in {shares[1]:.0%} of the others. An outcome that the event prevents is not missing "
            "at random, and those rows are treated as if they had lived to be measured.",
            cure="Give them a value, such as the worst score, and report the risk beside it.",
        )


def check_denominator(name: Any, bottom: Estimated) -> Iterator[Finding]:
    """Find a rate whose denominator has a mean that cannot be told from zero with confidence."""
    means = bottom.answer.means.only(bottom.answer.reported)
    if (near := np.sign(means.values[0]) * means.values < CLEAR_OF_ZERO * means.errors).any():
        j = near.argmax()
        yield Finding(
            "small_denominator",
            (bottom.label,),
            f"The ratio {shown(name)} has the denominator {shown(bottom.label)}, whose mean "
            f"{means.names[j]!r} ({means.values[j]:.3g}, with a standard error of "
            f"{means.errors[j]:.2g}) could be near zero, so the ratio's intervals do not hold.",
            cure="Report the effects on the two outcomes instead.",
        )


def check_competing(first: Answer, of_any: Answer) -> Iterator[Finding]:
    """Find time free of event 1 that seems to be gained, or lost, only through competing events."""
    pair = stacked([x.effects.only([x.whole]) for x in (first, of_any)], None)
    gap = pair.combined(np.array([[1.0, -1.0]]), None)
    if pair.values.prod() < 0 and abs(gap.values[0]) > _CLEAR_EFFECT * gap.errors[0]:
        yield Finding(
            "competing_events",
            ("event",),
            f"The {first.whole} effects on the time free of event 1 ({pair.values[0]:.3g}) and of "
            f"any event ({pair.values[1]:.3g}) differ in sign, since the competing events change "
            "too. Whoever has one of those can lose no time to event 1.",
            serious=bool(abs(pair.values[0]) > _CLEAR_EFFECT * pair.errors[0]),
            cure='Report both: the second is in details["any_event"].',
        )


@dataclass(frozen=True)
class _PointWarnings:
    """The warnings at one delta of a curve, in three sorts."""

    few_moved: list[Finding]
    others: list[Finding]  # a curve reports these as weak support
    correction: Correction | None = None


def audit_point(fit: Analysis, analysis: Analysis) -> _PointWarnings | None:
    """Any warnings at one delta of a `fit`'s curve, sorted for `audit_curve`."""
    # A curve can be saved, and so must quote no row.
    warnings = [replace(x, private="") for x in audit_delta(analysis) if x.serious]
    few_moved = [finding for finding in warnings if finding.kind == "few_moved"]
    others = [finding for finding in warnings if finding not in few_moved]
    correction = largest_correction(analysis.estimates.with_overall, fit)
    return _PointWarnings(few_moved, others, correction) if warnings or correction else None


def check_curve_corrections(curve: Curve, points: list[_PointWarnings | None]) -> Iterator[Finding]:
    """Find the deltas at which targeting moved an effect far, and quote the worst."""
    if moved := {
        j: point.correction for j, point in enumerate(points) if point and point.correction
    }:
        worst = max(moved, key=lambda j: moved[j].size)
        yield moved[worst].finding.about(
            f"At {len(moved)} of the {len(points)} deltas, and most at delta={curve.label(worst)}"
        )


def audit_curve(
    curve: Curve, found: list[_PointWarnings | None], accepted: Collection[str]
) -> tuple[Curve, list[Finding]]:
    """The curve with each point's findings, and one finding for each sort of trouble."""
    moves = curve.changes["share_moved"] > 0
    # A curve of a user's policy should pass through the delta at which it changes nothing.
    excused = ~moves & moves.any() & any(axis.no_change is None for axis in curve.axes)
    points = [
        _PointWarnings([], []) if point is None or is_excused else point
        for point, is_excused in zip(found, excused, strict=True)
    ]

    def gathered(trouble: str, by_point: list[list[Finding]]) -> list[Finding]:
        by_point = [
            [finding for finding in point if finding.kind not in accepted] for point in by_point
        ]
        troubled = [(curve.label(j), point) for j, point in enumerate(by_point) if point]
        if not troubled:
            return []
        delta, (first, *others) = troubled[0]
        text = (
            f"{trouble} at {len(troubled)} of the {len(points)} deltas; the curve's .support lists "
            f"them. At delta={delta}: {' '.join([*(x.message for x in others), first.text])}"
        )
        return [replace(first, text=text)]

    weak = gathered("The data give little support", [point.others for point in points])
    few_moved = gathered(
        "Few rows move, which bends the curve towards zero,", [point.few_moved for point in points]
    )
    findings = [*(replace(finding, category=PositivityWarning) for finding in weak), *few_moved]
    return replace(curve, findings=[point.few_moved + point.others for point in points]), findings


def audit_subgroups(analysis: Analysis, subgroups: dict[str, Array]) -> list[Finding]:
    """The warnings on subgroups, which have the positions of their rows by a phrase for each."""
    evidence = {name: evidence_of(analysis.record, rows) for name, rows in subgroups.items()}
    return audit_evidence_by_subgroup(analysis, evidence)


def audit_evidence_by_subgroup(
    fit: Analysis, subgroups: dict[str, list[Evidence]]
) -> list[Finding]:
    """The warnings on subgroups, each judged as a small study, with one finding for each kind."""
    by_kind: dict[str, dict[str, Finding]] = {}
    for name, evidence in subgroups.items():
        for finding in audit_rows(evidence, fit):
            if finding.serious:
                by_kind.setdefault(finding.kind, {}).setdefault(name, finding)
    findings = []
    for kind, by_subgroup in by_kind.items():
        (first, finding), *others = by_subgroup.items()
        cure = "Merge that subgroup with another, or do not report it."
        if others:
            more = ", ".join(name for name, _ in others[:_MOST_NAMED]) + ", ..." * (
                len(others) > _MOST_NAMED
            )
            cure += f" The same holds of {len(others)} more: {more}."
        kind = "small_subgroups" if kind == "few_rows" else kind
        findings.append(replace(finding.about(f"In the subgroup {first}"), kind=kind, cure=cure))
    return findings


def check_leverage(sampling: Sampling, leverage: dict[Any, Array]) -> Iterator[Finding]:
    """Find a slope of `effect_modifiers` that rests on one or two rows or clusters.

    `leverage` has, for each numeric term, each row's part in its slope, of shape (rows,).
    """
    unit = "rows" if sampling.clusters is None else "clusters"
    for name, values in leverage.items():
        squares = np.square(sampling.unit_sums(values[None]).sums[0])
        if sampling.clusters is not None:  # rows that vary within their cluster count too
            squares += np.bincount(sampling.clusters, (values * sampling.share) ** 2, len(squares))
        if squares.sum() ** 2 < _FEWEST_LEVERS * (squares @ squares):
            yield Finding(
                "one_row" if sampling.clusters is None else "few_clusters",
                (name,),
                f"The slope of {shown(name)} rests on one or two {unit}, so its interval is far "
                "too narrow. Use its logarithm or its ranks, or leave it out.",
            )


def check_subgroup_labels(study: Study, codes: Array, names: pd.Index) -> Iterator[Finding]:
    """Find subgroups that have two spellings, or that are not a function of the covariates.

    `codes` has each row's position in `names`, of shape (rows,).
    """
    yield from check_spellings("labels", names)
    if not _depend_on_later_columns(study, codes):
        return
    if texts := [encoder.name for encoder in study.schema.covariates if encoder.holds_objects]:
        text = (
            f"Unless labels are a function of {listing(texts)}, which this check cannot read, they "
            "depend on the exposure or on what follows it, and the effects within them are biased."
        )
        yield Finding("subgroups_after_exposure", (), text, serious=False)
    else:
        yield Finding(
            "subgroups_after_exposure",
            (),
            "labels are not a function of the covariates: the exposure, the mediators or the "
            "outcome tell more about them. Effects within such subgroups are biased. Take "
            "subgroups from the covariates; if these labels are fixed before the exposure, add "
            "them to `covariates` and fit again.",
        )


def _depend_on_later_columns(study: Study, codes: Array) -> bool:
    """Whether the columns after the covariates help to predict which subgroup a row is in."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(study.sample.complete))[
        :_MOST_FOR_LABELS
    ]
    if not np.ptp(codes[rows]):
        return False
    codes, targets = codes[rows], Targets(codes[None, rows])
    plain = [not encoder.holds_objects for encoder in study.schema.covariates]
    for _, column in study.covariates.iloc[rows, plain].items():
        numeric = pd.api.types.is_numeric_dtype(column)
        source = column.to_numpy(float) if numeric else pd.factorize(column)[0].astype(float)
        if targets.freedom(source, not numeric)[0] < DETERMINED:
            return False
    sample = mean_imputation(study.sample, rows).apply(study.sample, rows).with_placeholders()
    outcome = np.where(sample.seen, sample.outcome, np.nanmean(study.sample.outcome))
    others = np.hstack([sample.covariates, sample.later_features])
    parents = intermediate_parents(sample.schema, sample.exposure, others)
    later = with_features(parents, sample.schema.intermediate, sample.intermediate)
    everything = np.column_stack([outcome, sample.seen, later])
    layout = layout_for(everything, sample, mediators=True)
    counts = np.bincount(codes)
    tried = np.argsort(-counts, kind="stable")[: 1 if len(counts) == 2 else _MOST_TRIED]
    for level in tried:
        member = 1 * (codes == level)
        if min(member.sum(), len(member) - member.sum()) < _FEWEST_IN_A_SUBGROUP:
            continue
        given_covariates = _held_out_losses(sample.covariates, sample.layout, member)
        gain = given_covariates - _held_out_losses(everything, layout, member)
        entropy = -np.log(np.bincount(member)[member] / len(member)).mean()
        if gain.mean() > max(
            _GAIN_EVIDENCE * gain.std() / np.sqrt(len(gain)), _LEAST_GAIN * entropy
        ):
            return True
    return False


def _held_out_losses(features: Array, layout: Layout, member: Array) -> Array:
    """Each row's log loss for being a `member`, from a model of the other half of the rows."""
    losses, first = np.empty(len(member)), np.arange(len(member)) % 2 == 0
    for train in first, ~first:
        learner = resolve("auto", int(train.sum()), Problem(True, layout=layout, adjusts=True))
        model = LevelModel(learner, features[train], member[train], 2, None, None, 0)
        chances = model.predict_proba(features[~train])
        losses[~train] = -np.log(np.maximum(chances[np.arange(len(chances)), member[~train]], 1e-3))
    return losses


def check_scoring() -> Iterator[Finding]:
    """Find that a metric of prediction, such as r2, is calling `predict`."""
    if called_by_a_metric():
        yield Finding(
            "prediction_metric",
            (),
            "A scoring metric such as r2 or squared error compares predict, the outcome under the "
            "intervention, with the outcome observed without it, so a search by it always favours "
            "no change. Leave scoring as None, or use effect_scorer for interventions and "
            "nuisance_scorer for learners, from sklearn_medshift.metrics.",
        )


def check_scores(study: Study, scores: Array) -> Iterator[Finding]:
    """Find that the `scores` (rows,) which rank rows for a gain curve know more than covariates."""
    top = scores > np.median(scores)
    if _depend_on_later_columns(study, 1 * (top if top.any() else scores == scores.max())):
        yield Finding(
            "subgroups_after_exposure",
            (),
            "scores are not a function of the covariates: the exposure, the mediators or the "
            "outcome tell more about them, so the curve is biased. Take them from a model of the "
            "covariates that was trained on other rows.",
        )
