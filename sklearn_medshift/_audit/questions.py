"""Answers to later questions that the fit cannot bear."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._study.sample import Outcome
from .finding import Finding
from .fit import overlap


def check_block(name: Any, analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    """One finding at most, since its means share their cause."""
    for finding in overlap.check(analysis, estimates):
        if finding.serious:
            cause = finding.message.partition(" Its estimate")[0]
            text = (
                f"For the effect through {name!r}: {cause} The other mediators or the exposure "
                "nearly decide it, so its own effect rests on the outcome model. Put mediators "
                "that move together in one block."
            )
            yield replace(finding, message=text)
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


def check_scale(outcome: Outcome, scale: str) -> Iterator[Finding]:
    if scale == "ratio" and outcome.lower < 0:
        yield Finding(
            "arbitrary_zero",
            (outcome.name,),
            f'scale="ratio" depends on where zero is, and {outcome.name!r} has negative values. '
            'Unless its zero has a meaning, use scale="difference".',
        )
