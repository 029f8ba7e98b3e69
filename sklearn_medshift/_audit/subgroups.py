"""Subgroups that cannot bear an analysis of their own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._checks import shown
from .._nuisance.models.features import observed_features
from .._nuisance.models.learners import layout_for
from .._nuisance.preparation import fill_gaps
from .._results.finding import Finding
from .._results.variance import Sampling
from .._study.sample import Study
from .._typing import Array
from ..learners._features import Layout, Problem
from ..learners._fitting import LevelModel
from ..learners._preset import resolve
from . import audit_rows
from .dependence import DETERMINED, Targets
from .study.labels import check_spellings

_NAMED, _FEWEST_LEVERS = 5, 2.5
_FEW_ROWS, _MOST_ROWS, _MOST_TRIED = 30, 4000, 3
_EVIDENCE, _LEAST_GAIN = 3.0, 0.02  # standard errors; share of the labels' entropy


def audit_subgroups(
    analysis: Analysis, estimates: Estimates, subgroups: dict[str, Array]
) -> list[Finding]:
    """Each is a small study. `subgroups` has the positions of its rows, by a phrase that names it.

    One finding of each kind speaks for all the subgroups that have it.
    """
    by_kind: dict[str, dict[str, Finding]] = {}
    for name, members in subgroups.items():
        for each in audit_rows(analysis.evidence(estimates, members), analysis):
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


def check_labels(study: Study, codes: Array, names: pd.Index) -> Iterator[Finding]:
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
    sample = fill_gaps(study.sample, rows).apply(study.sample, rows)
    outcome = np.where(sample.seen, sample.outcome, np.nanmean(study.sample.outcome))
    everything = np.column_stack([outcome, sample.seen, observed_features(sample)])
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
