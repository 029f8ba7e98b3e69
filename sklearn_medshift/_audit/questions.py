"""Answers to later questions that the fit cannot bear."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._checks import shown
from .._results.answer import Measure
from .._results.finding import Finding
from .rows import overlap


def check_block(name: Any, analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    """One finding at most, since its means share their cause."""
    advice = (
        "The other mediators or the exposure nearly decide it, so its own effect rests on the "
        "outcome model. Put mediators that move together in one block."
    )
    for finding in overlap.check(analysis.evidence(estimates)[0], analysis):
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


def unsaid(findings: Iterable[Finding], known: list[Finding]) -> list[Finding]:
    """Of a further question: the first warning of each kind, unless the fit has said just that."""
    said, first = {each.text for each in known}, dict[str, Finding]()
    for each in findings:
        # Some paths have almost no error, beside which any correction looks large.
        if each.serious and each.text not in said and each.kind != "large_correction":
            first.setdefault(each.kind, each)
    return list(first.values())
