"""Checks of a tree of rules: its options, its leaves, its costs, and the rows that it is given."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, shown
from .._crossfit.record import Deferred, Loss
from .._data.sample import Schema
from .._data.study import Study
from .._estimands.base import Estimand, WithOverall
from .._questions.analysis import Analysis
from .._questions.evidence import evidence_of
from .._results.answer import OVERALL
from .._results.finding import Finding
from .._results.rules import Condition
from .._typing import Array
from .checks import audit_rows
from .new_rows import has_marks
from .questions import audit_further

# For `check_cost_column`.
_COST_EVIDENCE = 30  # rows of a level that would be expected to have a cost

# For `check_lots`: a warning needs so many rows, worth so few distinct draws and so small a share.
_FEWEST_DRAWN, _FEWEST_LOTS, _LEAST_DISTINCT = 20, 400, 0.25


@dataclass(frozen=True)
class _Fit:
    """A `Fit` whose estimand may have more means than the analysis reports."""

    estimand: Estimand
    schema: Schema
    losses: Deferred[list[dict[str, Loss]]]


@dataclass(frozen=True)
class Option:
    """One option's analysis, to be judged by the weights that one effect of it needs."""

    name: Any  # None if the choice is only whether to intervene
    analysis: Analysis
    effect: str

    def audit(self, rows: Array | None = None) -> list[Finding]:
        """The warnings on the rows at these positions, or on all."""
        analysis, estimand = self.analysis, self.analysis.estimand
        effect = self.effect
        if effect == OVERALL and estimand.draws_mediators_apart(analysis.schema):
            estimand = WithOverall(estimand)
        elif effect == OVERALL:
            effect = estimand.whole
        means = [name for name, factor in estimand.contrasts[effect].items() if factor]
        evidence = evidence_of(analysis.record.for_means(means), rows)
        findings = audit_rows(evidence, _Fit(estimand, analysis.schema, analysis.losses))
        return [finding for finding in findings if finding.serious]

    def about(self, finding: Finding) -> Finding:
        return finding if self.name is None else finding.about(f"For {shown(self.name)}")


def audit_option(option: Option, known: list[Finding]) -> list[Finding]:
    """The warnings of a fit about another option, beyond overlap and those that are `known`."""
    findings = audit_further(option.analysis, option.analysis.estimand, known)
    return [option.about(finding) for finding in findings if finding.kind != "overlap"]


def audit_rows_once(options: list[Option], kinds: set[str], rows: Array | None) -> list[Finding]:
    """The options' warnings of some kinds on some rows. One that they share is given once."""
    by_text: dict[str, Finding] = {}
    for option in options:
        for finding in option.audit(rows):
            if finding.kind in kinds:
                by_text.setdefault(finding.text, option.about(finding))
    return list(by_text.values())


def check_judges(options: list[Option], judges: Array) -> Iterator[Finding]:
    """Find too few rows, clusters or events among the rows that judge a tree's rules."""
    for finding in audit_rows_once(options, {"few_rows", "few_clusters", "few_events"}, judges):
        yield finding.about("In the third of the rows that judge the rules")


def check_leaves(
    options: list[Option], chances: Array, leaves: Array, rules: list[str]
) -> dict[int, Finding]:
    """For each leaf that is given an option which the data cannot support, the first reason why.

    `chances` has the shape (leaves, options), and `leaves` (rows,) says where each row falls.
    """
    by_leaf: dict[int, Finding] = {}
    for leaf, k in np.argwhere(chances > 0).tolist():
        if len(members := np.flatnonzero(leaves == leaf)):
            for finding in options[k].audit(members)[:1]:
                finding = options[k].about(finding).about(f"In the chosen leaf ({rules[leaf]})")
                cure = "Do not act on that leaf without more data."
                by_leaf.setdefault(leaf, replace(finding, cure=cure))
    return by_leaf


def check_cost_column(name: Any, costs: Array, study: Study) -> Iterator[Finding]:
    """Find a column of `costs` (rows,) that holds what was paid, and not what would be."""
    exposure = study.sample.values[0][:, 0] if not study.schema.over_time else None
    if exposure is None:
        data = study.longitudinal
        exposure = data.values[data.exposures[0]][:, 0]
    by_level = pd.Series(costs != 0).groupby(exposure).agg(["sum", "size"])
    if ((by_level["sum"] == 0) & (by_level["size"] * np.mean(costs != 0) > _COST_EVIDENCE)).any():
        yield Finding(
            "giveaway",
            (name,),
            f"The cost {name!r} is 0 in every row that has one level of the exposure, so it seems "
            "to be what was paid. The gains then count too little cost. Give every row what the "
            "option would cost there, whether or not the row had it.",
        )


def check_own_rows(marks: Array, study: Study) -> Iterator[Finding]:
    """Find that the rows which are to judge some rules include the fit's, which had these marks."""
    if has_marks(study, marks):
        yield Finding(
            "same_rows",
            (),
            "These rows include those that chose the rules, so the gain is flattered. Pass rows "
            "that were not in fit, or read gain_.",
        )


def check_lots(lots: Array) -> Iterator[Finding]:
    """Find that the rows of the leaves that are taken in part share a few `lots` (rows,)."""
    counts = np.unique(lots, return_counts=True)[1]
    if len(lots) < _FEWEST_DRAWN:
        return
    if len(lots) ** 2 / (counts @ counts) < min(_FEWEST_LOTS, _LEAST_DISTINCT * len(lots)):
        yield Finding(
            "tied_draws",
            (),
            f"The {len(lots):,} rows in a leaf that is taken in part have only {len(counts):,} "
            "distinct labels and covariates. Rows that are alike get the same draw, so the budget "
            "may be far over or under. Pass a pandas DataFrame whose index tells people apart, or "
            "draw by predict_proba.",
        )


def check_rule_column(conditions: list[Condition], values: pd.Series) -> Iterator[Finding]:
    """Find unseen labels or unforeseen gaps in one column of new rows that a tree splits on.

    The `conditions` are the tree's conditions on that column.
    """
    name, known = conditions[0].column, [label for side in conditions[0].labels for label in side]
    if known and len(unseen := values[values.notna() & ~values.isin(known)]):
        yield Finding(
            "unfamiliar_rows",
            (name,),
            f"{name!r} has values that were never seen in fit, such as "
            f"{listing(unseen.unique(), 3)}, in {len(unseen):,} rows. The rules take them as "
            "missing. Spell them as in fit.",
        )
    if not conditions[0].had_missing and (count := values.isna().sum()):
        yield Finding(
            "unforeseen_gaps",
            (name,),
            f"{name!r} is missing in {count:,} rows, but never was in fit. They go the way that "
            "most rows went. Supply it, or fit on rows with such gaps.",
        )
