"""Checks that a target population is one which the study's rows can stand for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import by_user_name, listing, shown
from .._questions.analysis import Analysis
from .._questions.evidence import evidence_of
from .._questions.holes import find_holes
from .._questions.support import MOST_UNSUPPORTED, decoded
from .._questions.target import Target
from .._results.finding import Finding
from .._warnings import PositivityWarning
from .checks import audit_weights
from .counts import FEWEST_ROWS
from .new_rows import check_shift

_STRAY_ROWS = 8  # So many rows of a study, over their number, may be beyond a sample from its law.
_LEAST_MEAN_WEIGHT = 0.75
_MOST_PULL = 2  # standard errors, by which wild values may move the mean of their column
_CURE = "Leave those rows out of the target, and conclude only about the others."


def audit_target(analysis: Analysis, target: Target, given: list[Any]) -> list[Finding]:
    """The findings on a target, whose table had the columns `given`. One cause gets one finding."""
    findings = [*check_shift(target.shift, analysis.schema), *_unused_baseline(analysis, given)]
    named = {name for finding in findings for name in finding.columns}
    for finding in [*_beyond_the_study(analysis, target), *_wild_values(analysis, target)]:
        if named.isdisjoint(finding.columns):
            findings.append(finding)
            named.update(finding.columns)
    if len(target.study.sample) < FEWEST_ROWS:
        text = (
            f"The target has only {len(target.study.sample)} rows. The intervals take them for a "
            "random sample, and cannot be trusted with so few."
        )
        cure = "If they are the cells of a census, repeat each in proportion to its count."
        findings.append(Finding("few_rows", (), text, cure=cure))
    return findings or [*_far_from_the_study(analysis, target)] or _of_weights(analysis, target)


def _beyond_the_study(analysis: Analysis, target: Target) -> Iterator[Finding]:
    """Find, by column, a part of the target in which the study has hardly any rows."""
    samples, encoders = (analysis.study.sample, target.study.sample), analysis.schema.covariates
    columns = decoded(encoders, np.vstack([samples[0].covariates, target.unrounded]))
    in_study = np.arange(sum(map(len, samples))) < len(samples[0])
    regions = {}
    for name, column in columns.items():
        if column.dtype == float:
            lower, upper = column[in_study].min(), column[in_study].max()
            outside = ((column < lower) | (column > upper)).to_numpy()
            regions[f"{shown(name)} is outside the study's range"] = (name,), outside
    for hole in find_holes(columns, np.ones_like(in_study), in_study, None):
        regions[hole.text] = tuple(hole.columns), hole.holds(columns)
    share, clusters = samples[1].share, samples[0].clusters
    for text, (names, inside) in regions.items():
        # A column that describes whole clusters has only as many independent values as they.
        n_values = len(samples[0])
        if clusters is not None and any(
            columns[name][in_study].groupby(clusters).nunique().max() == 1 for name in names
        ):
            n_values = len(np.unique(clusters))
        limit = MOST_UNSUPPORTED + _STRAY_ROWS / n_values
        if (beyond := share @ inside[~in_study]) > limit and inside[~in_study].sum() > 2:
            share = share * ~inside[~in_study]
            yield Finding(
                "no_support",
                names,
                f"In {beyond:.0%} of the target {text}, where the study has "
                f"{inside[in_study].sum():,} rows. The effects there are extrapolated.",
                category=PositivityWarning,
                cure=_CURE,
            )


def _wild_values(analysis: Analysis, target: Target) -> Iterator[Finding]:
    """Find rows that are too few to count as a region, but so far out that they move the answer."""
    encoders, others = analysis.schema.covariates, target.study.sample
    in_study = decoded(encoders, analysis.study.sample.covariates)
    for name, column in decoded(encoders, others.covariates).items():
        if column.dtype != float or (known := in_study[name]).dtype != float:
            continue
        excess = (column - column.clip(known.min(), known.max())).abs()
        wild = excess > known.max() - known.min()
        if others.share[wild] @ excess[wild] > _MOST_PULL * known.std() / len(known) ** 0.5:
            yield Finding(
                "no_support",
                (name,),
                f"In {wild.sum():,} of the target's rows {shown(name)} is far outside the study's "
                "range, and extrapolating to them can move the effects a long way.",
                category=PositivityWarning,
                cure="If they hold a code for a missing value, such as 999, impute them. "
                "Otherwise leave them out.",
            )


def _far_from_the_study(analysis: Analysis, target: Target) -> Iterator[Finding]:
    """Find a target for which few rows stand, and name the covariates that set it apart."""
    sample, others = analysis.study.sample, target.study.sample
    error = target.learned_mean * np.linalg.norm(sample.share * (target.weights - 1))
    is_short = target.learned_mean < min(_LEAST_MEAN_WEIGHT, 1 - 3 * error)
    if not (is_short or target.effective_rows < FEWEST_ROWS <= len(sample) / 2):
        return
    means = [np.nan_to_num(x.covariates).T @ x.share for x in (sample, others)]
    distances = np.abs(np.subtract(*means)) / (np.nanstd(sample.covariates, axis=0) + 1e-300)
    names = [x.name for x in analysis.schema.covariates for _ in range(x.width)]
    order = np.argsort(-distances)[: (distances > distances.max() / 2).sum()]
    apart = tuple(by_user_name(names[j] for j in order))[:3]
    absent = f", and lack about {1 - target.learned_mean:.0%} of its kinds of row" * is_short
    yield Finding(
        "overlap",
        apart,
        f"The target is far from the study, most of all in {listing(apart)}. Weighted to stand for "
        f"it, the study's rows count as {target.effective_rows:.0f}{absent}. The effects then lean "
        "on few rows or on extrapolation.",
        category=PositivityWarning,
        cure="Keep to the part of the target that is like the study.",
    )


def _of_weights(analysis: Analysis, target: Target) -> list[Finding]:
    """A warning if the means' own weights are uneven in the rows that stand for the target."""
    record, complete = analysis.record, analysis.record.complete
    weights = complete.sample.weights * target.weights[analysis.study.sample.complete]
    complete = replace(complete, sample=replace(complete.sample, weights=weights))
    evidence = evidence_of(replace(record, complete=complete), np.arange(len(target.weights)))
    if not any(finding.serious for finding in audit_weights(evidence, analysis)):
        return []
    text = (
        f"For this target the study's rows count as {target.effective_rows:,.0f}, "
        "and too few of those have the exposures and mediators that the effects compare. The "
        "estimates lean on few rows, and the intervals may be too narrow."
    )
    cure = "Widen the target, or keep to the part of it that is like the study."
    return [Finding("overlap", (), text, category=PositivityWarning, cure=cure)]


def _unused_baseline(analysis: Analysis, given: list[Any]) -> Iterator[Finding]:
    """Find columns of the target that come before any exposure, and yet are not covariates."""
    first = analysis.schema.blocks[0]
    if not first.variables and (names := [x for x in by_user_name(first.names) if x in given]):
        yield Finding(
            "wrong_visit",
            tuple(names),
            f"The target has {listing(names)}, which the fit lists at visit 1. Only covariates are "
            "read, so any way in which the target differs in it is ignored. If it is measured "
            "before any exposure, list it among the `covariates`, and fit again.",
        )
