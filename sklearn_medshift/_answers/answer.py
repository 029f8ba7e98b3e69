"""The answer to one question."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._inference.intervals import Contrasts, JointEstimate, ratio_interval
from .finding import Finding, without_rows

OUTCOME, OVERALL = "outcome", "overall"  # the mean that would really be seen, and its change


@dataclass(frozen=True)
class Words:
    """How an estimand reads, in the user's own names."""

    title: str
    action: str  # what is done, in words that can begin a sentence
    sign: str  # what is subtracted from what
    question: str = ""
    effects: list[str] = field(default_factory=list)  # lines that define them
    means: list[str] = field(default_factory=list)
    rise: int = 1  # the sign of an effect that raises the outcome
    # For each part of the whole effect, what follows its size in the first sentences.
    parts: dict[str, str] = field(default_factory=dict)
    # Where the parts are not zero at no change: what those sentences add, and what a test adds.
    offset: str = ""
    offset_in_tests: str = ""
    quotes_proportion: bool = False  # whether the summary gives the proportion mediated


@dataclass(frozen=True)
class Measure:
    """What the means are means of."""

    name: Any
    phrase: str  # such as "the mean of y"
    non_negative: bool
    is_proportion: bool  # whether it lies between 0 and 1


@dataclass(frozen=True)
class Answer:
    """It holds no rows and no models."""

    means: JointEstimate  # in the outcome's units
    contrasts: Contrasts  # the last is the whole effect, of which the others are parts
    overall: Mapping[str, float]  # the contrast of the ordinary total effect
    unlinked: bool  # whether that can differ from the whole effect
    reported: list[str]  # the means that the contrasts are made of
    mediated: str | None  # the part that runs through the mediators
    outcome: Measure
    words: Words
    has_e_values: bool
    data: list[str]  # sentences on the rows and the roles
    method: list[str]
    findings: list[Finding] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # of the findings and of the learners
    # The mediated part and the whole with no offset, which are estimated only when asked for.
    shares: JointEstimate | None = None

    def without_rows(self) -> "Answer":
        """Less the sentences that quote a row's own value."""
        findings = [replace(each, private="") for each in self.findings]
        return replace(self, findings=findings, warnings=without_rows(self.warnings, self.findings))

    @property
    def effects(self) -> JointEstimate:
        return self.means.contrast(self.contrasts)

    @property
    def whole(self) -> str:
        return list(self.contrasts)[-1]

    def means_table(self, alpha: float = 0.05) -> pd.DataFrame:
        return self.means.only(self.reported).table(alpha).drop(columns="p_value")

    def overall_table(self, alpha: float) -> pd.DataFrame:
        both = self.means.contrast({OVERALL: self.overall, self.whole: self.contrasts[self.whole]})
        return both.combined(np.array([[1, 0], [1, -1]]), [OVERALL, "gap"]).table(alpha)

    def proportion_mediated(self, alpha: float) -> pd.Series:
        if self.mediated is None:
            raise ValueError(
                "This answer has no one indirect effect, and so no proportion mediated. Ask the "
                "fitted model, or its own result()."
            )
        pair = self.shares or self.effects.only([self.mediated, self.whole])
        return ratio_interval(pair, alpha).rename("proportion_mediated")


def check_direction(effect: str, words: Words, greater_is_better: bool) -> Iterator[Finding]:
    """For whatever chooses by an effect."""
    if words.rise < 0:
        most, least = ("largest", "lowest") if greater_is_better else ("smallest", "highest")
        yield Finding(
            "reversed_sign",
            (),
            f"The sign of the effects is {words.sign}, so the {most} {effect} effect goes with the "
            f'{least} outcome. If that is not what you mean, choose by "{OUTCOME}", or fit with '
            'sign="intervened_minus_natural".',
        )
