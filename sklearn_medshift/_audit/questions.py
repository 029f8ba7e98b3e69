"""Later questions that a fit cannot bear: scales, pooling, curves, subgroups and rules."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, shown
from .._crossfit.nuisances import intermediate_parents, layout_for, with_features
from .._crossfit.preparation import fill_gaps
from .._data.study import Study
from .._estimands.base import Estimand
from .._questions.analysis import Analysis
from .._questions.evidence import evidence_of
from .._results.answer import Measure
from .._results.curve import Curve
from .._results.finding import Finding
from .._results.intervals import Sampling
from .._results.rules import Condition
from .._runtime.callers import called_by_a_metric
from .._typing import Array
from .._warnings import PositivityWarning
from ..learners._features import Layout, Problem
from ..learners._fitting import LevelModel
from ..learners._preset import resolve
from .checks import audit_delta, audit_fit, audit_rows
from .columns import check_spellings
from .giveaways import DETERMINED, Targets
from .weights import check_overlap

_NAMED, _FEWEST_LEVERS = 5, 2.5
_FEW_ROWS, _MOST_ROWS, _MOST_TRIED = 30, 4000, 3
_EVIDENCE, _LEAST_GAIN = 3.0, 0.02  # standard errors; share of the labels' entropy


def check_block(name: Any, analysis: Analysis) -> Iterator[Finding]:
    """One finding at most, since its means share their cause."""
    advice = (
        "The other mediators or the exposure nearly decide it, so its own effect rests on the "
        "outcome model. Put mediators that move together in one block."
    )
    for finding in check_overlap(evidence_of(analysis.record)[0], analysis):
        if finding.serious:
            yield replace(finding.about(f"For the effect through {shown(name)}"), cure=advice)
            return


def check_proportion(proportion: pd.Series, alpha: float) -> Iterator[Finding]:
    if pd.isna(proportion["estimate"]):
        yield Finding(
            "no_total_effect",
            (),
            "The proportion mediated is not reported: the total effect cannot be told from zero "
            f"at alpha={alpha:g}, so the ratio could be anything. Report the direct and indirect "
            "effects.",
        )


def check_scale(outcome: Measure, scale: str) -> Iterator[Finding]:
    if scale == "ratio" and not outcome.non_negative:
        yield Finding(
            "arbitrary_zero",
            (outcome.name,),
            f'scale="ratio" depends on where zero is, and {outcome.name!r} has negative values. '
            'Unless its zero has a meaning, use scale="difference".',
        )


def check_imputations(studies: list[dict[str, Any]]) -> Iterator[Finding]:
    """`studies` are the fits' records."""
    if len({each["fit"]["data"] for each in studies}) < len(studies):
        yield Finding(
            "same_imputations",
            (),
            "Two or more models were fitted to the same data, so the pooled intervals leave out "
            "doubt about what is missing. Draw each imputation at random: for IterativeImputer, "
            "pass sample_posterior=True and a different random_state each time.",
        )


def audit_further(analysis: Analysis, asked: Estimand, known: list[Finding]) -> list[Finding]:
    """The first warning of each kind on a part of a further question, unless the fit has given it."""
    given, first = {finding.text for finding in known}, dict[str, Finding]()
    for finding in audit_fit(analysis):
        if (
            finding.serious
            and finding.text not in given
            and finding.kind not in asked.ignored_findings
        ):
            first.setdefault(finding.kind, finding)
    return list(first.values())


@dataclass(frozen=True)
class Trouble:
    """The warnings at one point."""

    still: list[Finding]  # that few rows move
    weak: list[Finding]  # all the others


def audit_point(analysis: Analysis) -> Trouble:
    """The warnings at one delta of a curve."""
    warnings = [finding for finding in audit_delta(analysis) if finding.serious]
    still = [finding for finding in warnings if finding.kind == "few_moved"]
    return Trouble(still, [finding for finding in warnings if finding not in still])


def audit_curve(
    curve: Curve, points: list[Trouble], accepted: Collection[str]
) -> tuple[Curve, list[Finding]]:
    """The curve with each point's findings, and one finding for each sort of trouble."""
    moves = curve.changes["share_moved"] > 0
    if any(each.no_change is None for each in curve.axes) and moves.any():
        # A curve of a user's policy should pass through the delta at which it changes nothing.
        points = [x if moved else Trouble([], []) for x, moved in zip(points, moves, strict=True)]

    def gathered(trouble: str, by_point: list[list[Finding]]) -> list[Finding]:
        by_point = [[each for each in point if each.kind not in accepted] for point in by_point]
        found = [(curve.label(j), point) for j, point in enumerate(by_point) if point]
        if not found:
            return []
        delta, (first, *others) = found[0]
        text = (
            f"{trouble} at {len(found)} of the {len(points)} deltas; the curve's .support lists "
            f"them. At delta={delta}: {' '.join([*(x.message for x in others), first.text])}"
        )
        return [replace(first, text=text)]

    weak = gathered("The data give little support", [point.weak for point in points])
    still = gathered(
        "Few rows move, which bends the curve towards zero,", [x.still for x in points]
    )
    findings = [*(replace(each, category=PositivityWarning) for each in weak), *still]
    return replace(curve, findings=[x.still + x.weak for x in points]), findings


def audit_subgroups(analysis: Analysis, subgroups: dict[str, Array]) -> list[Finding]:
    """Each is a small study. `subgroups` has the positions of its rows, by a phrase that names it.

    One finding of each kind speaks for all the subgroups that have it.
    """
    by_kind: dict[str, dict[str, Finding]] = {}
    for name, members in subgroups.items():
        for each in audit_rows(evidence_of(analysis.record, members), analysis):
            if each.serious:
                by_kind.setdefault(each.kind, {}).setdefault(name, each)
    findings = []
    for kind, found in by_kind.items():
        (first, finding), *others = found.items()
        cure = "Merge that subgroup with another, or do not report it."
        if others:
            more = ", ".join(name for name, _ in others[:_NAMED]) + ", ..." * (len(others) > _NAMED)
            cure += f" The same holds of {len(others)} more: {more}."
        kind = "small_subgroups" if kind == "few_rows" else kind
        findings.append(replace(finding.about(f"In the subgroup {first}"), kind=kind, cure=cure))
    return findings


def check_leverage(sampling: Sampling, leverage: dict[Any, Array]) -> Iterator[Finding]:
    """`leverage` has each row's part in the slope of each term that is a quantity."""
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
    yield from check_spellings("labels", names)
    if _depend_on_later_columns(study, codes):
        yield Finding(
            "subgroups_after_exposure",
            (),
            "labels are not a function of the covariates: the exposure, the mediators or the "
            "outcome tell more about them. Effects within such subgroups are biased. Take "
            "subgroups from the covariates; if these labels are fixed before the exposure, add "
            "them to `covariates` and fit again.",
        )


def _depend_on_later_columns(study: Study, codes: Array) -> bool:
    rows = np.random.default_rng(0).permutation(np.flatnonzero(study.sample.complete))[:_MOST_ROWS]
    codes, targets = codes[rows], Targets(codes[None, rows])
    for _, column in study.covariates.iloc[rows].items():
        numeric = pd.api.types.is_numeric_dtype(column)
        source = column.to_numpy(float) if numeric else pd.factorize(column)[0].astype(float)
        if targets.freedom(source, not numeric)[0] < DETERMINED:
            return False
    sample = fill_gaps(study.sample, rows).apply(study.sample, rows).with_placeholders()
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
        if min(member.sum(), len(member) - member.sum()) < _FEW_ROWS:
            continue
        gain = _losses(sample.covariates, sample.layout, member) - _losses(
            everything, layout, member
        )
        entropy = -np.log(np.bincount(member)[member] / len(member)).mean()
        if gain.mean() > max(_EVIDENCE * gain.std() / np.sqrt(len(gain)), _LEAST_GAIN * entropy):
            return True
    return False


def _losses(features: Array, layout: Layout, member: Array) -> Array:
    """Each row's log loss, from a model of the other half."""
    losses, first = np.empty(len(member)), np.arange(len(member)) % 2 == 0
    for train in first, ~first:
        learner = resolve("auto", int(train.sum()), Problem(True, layout=layout, adjusts=True))
        model = LevelModel(learner, features[train], member[train], 2, None, None, 0)
        chances = model.predict_proba(features[~train])
        losses[~train] = -np.log(np.maximum(chances[np.arange(len(chances)), member[~train]], 1e-3))
    return losses


def check_scoring() -> Iterator[Finding]:
    if called_by_a_metric():
        yield Finding(
            "prediction_metric",
            (),
            "A scoring metric such as r2 or squared error compares predict, the outcome under the "
            "intervention, with the outcome observed without it, so a search by it always favours "
            "no change. Leave scoring as None, or use effect_scorer for interventions and "
            "nuisance_scorer for learners, from sklearn_medshift.metrics.",
        )


def check_leaves(analysis: Analysis, leaves: dict[str, Array]) -> dict[str, Finding]:
    """For each leaf that is chosen and that the data cannot support, the first reason why."""
    found: dict[str, Finding] = {}
    for rule, members in leaves.items():
        for each in audit_rows(evidence_of(analysis.record, members), analysis):
            if each.serious:
                cure = "Do not act on that leaf without more data."
                found.setdefault(
                    rule, replace(each.about(f"In the chosen leaf ({rule})"), cure=cure)
                )
    return found


def check_judges(analysis: Analysis, judges: Array) -> Iterator[Finding]:
    for each in audit_rows(evidence_of(analysis.record, judges), analysis):
        if each.serious and each.kind in {"few_rows", "few_clusters", "few_events"}:
            yield each.about("In the third of the rows that judge the rules")


def check_rule_column(conditions: list[Condition], values: pd.Series) -> Iterator[Finding]:
    """Of new rows. The `conditions` are all on this column."""
    name, known = conditions[0].column, [x for side in conditions[0].labels for x in side]
    if known and len(new := values[values.notna() & ~values.isin(known)]):
        yield Finding(
            "unfamiliar_rows",
            (name,),
            f"{name!r} has values that were never seen in fit, such as {listing(new.unique(), 3)}, "
            f"in {len(new):,} rows. The rules take them as missing. Spell them as in fit.",
        )
    if not conditions[0].had_missing and (count := values.isna().sum()):
        yield Finding(
            "unforeseen_gaps",
            (name,),
            f"{name!r} is missing in {count:,} rows, but never was in fit. They go the way that "
            "most rows went. Supply it, or fit on rows with such gaps.",
        )
