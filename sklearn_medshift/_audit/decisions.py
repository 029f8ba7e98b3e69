"""Decisions that rest on the wrong score, or on rows that cannot bear them."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._checks import listing
from .._results.finding import Finding
from .._results.rules import Condition
from .._runtime.callers import called_by_a_metric
from .._typing import Array
from . import audit_rows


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


def check_leaves(
    analysis: Analysis, estimates: Estimates, leaves: dict[str, Array]
) -> dict[str, Finding]:
    """For each leaf that is chosen and that the data cannot support, the first reason why."""
    found: dict[str, Finding] = {}
    for rule, members in leaves.items():
        for each in audit_rows(analysis.evidence(estimates, members), analysis):
            if each.serious:
                cure = "Do not act on that leaf without more data."
                found.setdefault(
                    rule, replace(each.about(f"In the chosen leaf ({rule})"), cure=cure)
                )
    return found


def check_judges(analysis: Analysis, estimates: Estimates, judges: Array) -> Iterator[Finding]:
    for each in audit_rows(analysis.evidence(estimates, judges), analysis):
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
