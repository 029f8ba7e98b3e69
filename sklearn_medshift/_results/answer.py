"""The finished answer to one question, and its effects as differences or ratios."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_option
from .._typing import Array
from .finding import Finding, without_rows
from .intervals import Contrasts, JointEstimate, ratio_interval

REAL_OUTCOME, OVERALL = "outcome", "overall"  # the mean that would really be seen, and its change
_SCALES = ("difference", "ratio", "odds_ratio")
BESIDE = "For comparison: "  # begins a sentence of `Answer.data` that quotes another estimate


@dataclass(frozen=True)
class Words:
    """The phrases that describe an estimand in reports, in the user's own names."""

    title: str
    action: str  # what is done, in words that can begin a sentence
    sign: str  # what is subtracted from what
    question: str = ""
    effects: list[str] = field(default_factory=list)  # lines that define the effects
    means: list[str] = field(default_factory=list)  # lines that define the means
    rise: int = 1  # the sign of an effect that raises the outcome
    # The summary's opening sentences put each of these phrases after the size of that part.
    parts: dict[str, str] = field(default_factory=dict)
    # If the parts are not zero at no change, the opening sentences and the tests add these remarks.
    offset: str = ""
    offset_in_tests: str = ""
    quotes_proportion: bool = False  # whether the summary gives the proportion mediated


@dataclass(frozen=True)
class Measure:
    """The outcome whose means are estimated: its name, its wording and its range."""

    name: Any
    phrase: str  # such as "the mean of y"
    non_negative: bool
    is_proportion: bool  # whether it lies between 0 and 1


@dataclass(frozen=True)
class Member:
    """One of the outcomes of an answer that has several."""

    label: Any
    outcome: Measure
    is_risk_or_rate: bool


@dataclass(frozen=True)
class Family:
    """The outcomes of an answer that has several. They share its contrasts and its words."""

    axis: str  # what sets them apart: "outcome", "threshold", "visit" or "horizon"
    members: list[Member]
    seed: int  # of the simulation behind bands and adjusted p-values


@dataclass(frozen=True)
class Answer:
    """The estimated means of one question, with their contrasts, words and findings.

    It holds no rows and no models.
    """

    means: JointEstimate  # in the outcome's units
    contrasts: Contrasts  # the last is the whole effect, of which the others are parts
    overall: Mapping[str, float]  # the contrast of the ordinary total effect
    unlinked: bool  # whether the ordinary total effect can differ from the whole effect
    reported: list[str]  # the means that the contrasts are made of
    mediated: str | None  # the part that runs through the mediators
    outcome: Measure
    words: Words
    has_e_values: bool  # whether a table of ratios has their columns
    is_risk_or_rate: bool  # whether the outcome is one, without which those columns are NaN
    data: list[str]  # sentences on the rows and the roles
    method: list[str]
    findings: list[Finding] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # of the findings and of the learners
    # This holds the mediated part and the whole with no offset. It is estimated only on request.
    shares: JointEstimate | None = None
    # With a family, `means` has those of each member in turn, named as in "0: natural".
    family: Family | None = None

    @property
    def members(self) -> list["Answer"]:
        """The answer for each outcome by itself."""
        if self.family is None:
            return [self]
        size = len(self.means.values) // len(self.family.members)
        names = [name.partition(": ")[2] for name in self.means.names[:size]]
        return [
            replace(
                self,
                means=self.means.mapped(partial(_rows_from, j * size, names)),
                outcome=member.outcome,
                is_risk_or_rate=member.is_risk_or_rate,
                family=None,
            )
            for j, member in enumerate(self.family.members)
        ]

    def with_members(self, positions: list[int]) -> "Answer":
        """Return the answer for some members of the family."""
        assert self.family is not None
        blocks = np.reshape(self.means.names, (len(self.family.members), -1))
        family = replace(self.family, members=[self.family.members[j] for j in positions])
        return replace(
            self, means=self.means.only(blocks[positions].ravel().tolist()), family=family
        )

    def without_rows(self) -> "Answer":
        """Return a copy without the sentences that quote a value from a row of the data."""
        findings = [replace(finding, private="") for finding in self.findings]
        return replace(self, findings=findings, warnings=without_rows(self.warnings, self.findings))

    @property
    def effects(self) -> JointEstimate:
        return self.means.contrast(self.contrasts)

    @property
    def whole(self) -> str:
        """The name of the whole effect, of which the others are parts."""
        return list(self.contrasts)[-1]

    @property
    def totals(self) -> list[str]:
        """The total effects: one, one for each level, or none for paths and a controlled effect."""
        return [name for name in self.contrasts if name.rpartition(": ")[2] == "total"]

    @property
    def last_level(self) -> str | None:
        """Where several levels are compared, the one whose overall effect is known."""
        return self.whole.rpartition(": ")[0] if len(self.totals) > 1 else None

    def means_table(self, alpha: float = 0.05) -> pd.DataFrame:
        return self.means.only(self.reported).table(alpha).drop(columns="p_value")

    def overall_table(self, alpha: float) -> pd.DataFrame:
        """Return the table of the ordinary total effect, and of its gap from any total effect."""
        if not (self.unlinked or self.totals):
            return self.means.contrast({OVERALL: self.overall}).table(alpha)
        overall_and_whole = self.means.contrast(
            {OVERALL: self.overall, self.whole: self.contrasts[self.whole]}
        )
        return overall_and_whole.combined(np.array([[1, 0], [1, -1]]), [OVERALL, "gap"]).table(
            alpha
        )

    def proportion_mediated(self, alpha: float) -> pd.Series:
        """Return the mediated part over the whole effect, with Fieller's interval."""
        if self.mediated is None:
            raise ValueError(
                "This answer has no one indirect effect, and so no proportion mediated. Ask the "
                "fitted model, or its own result()."
            )
        pair = self.shares or self.effects.only([self.mediated, self.whole])
        return ratio_interval(pair, alpha).rename("proportion_mediated")


def _rows_from(start: int, names: list[str], means: JointEstimate) -> JointEstimate:
    rows = slice(start, start + len(names))
    return replace(means, names=names, values=means.values[rows], terms=means.terms[rows])


def check_direction(effect: str, words: Words, greater_is_better: bool) -> Iterator[Finding]:
    """Yield a finding if a choice is made by an effect whose sign opposes the outcome's."""
    if words.rise < 0:
        most, least = ("largest", "lowest") if greater_is_better else ("smallest", "highest")
        yield Finding(
            "reversed_sign",
            (),
            f"The sign of the effects is {words.sign}, so the {most} {effect} effect goes with the "
            f'{least} outcome. If that is not what you mean, choose by "{REAL_OUTCOME}", or fit '
            'with sign="intervened_minus_natural".',
        )


def scaled_table(answer: Answer, scale: str, alpha: float) -> pd.DataFrame:
    """Return the table of effects as differences, ratios or odds ratios."""
    if scale == "difference":
        return answer.effects.table(alpha)
    table = _ratios(answer, scale, alpha)
    if answer.has_e_values and not answer.is_risk_or_rate:
        table["e_value"] = table["e_value_ci"] = np.nan
    elif answer.has_e_values:
        # E-values are defined for risk ratios, which an odds ratio would overstate.
        risks = _ratios(answer, "ratio", alpha)
        table["e_value"] = _e_value(risks["estimate"].to_numpy())
        table["e_value_ci"] = _e_value(
            np.clip(1, risks["ci_lower"].to_numpy(), risks["ci_upper"].to_numpy())
        )
    return table


def _ratios(answer: Answer, scale: str, alpha: float) -> pd.DataFrame:
    """Return the table of ratios or odds ratios. Its standard errors are on the log scale."""
    table, limits = on_scale(answer, scale).table(alpha), ["estimate", "ci_lower", "ci_upper"]
    table[limits] = np.exp(table[limits])
    return table


def on_scale(answer: Answer, scale: str) -> JointEstimate:
    """Return the effects as differences, or as the logarithms of ratios or of odds ratios."""
    check_option("scale", scale, _SCALES)
    if scale == "difference":
        return answer.effects
    name, is_odds = answer.outcome.name, scale == "odds_ratio"
    if is_odds and not answer.outcome.is_proportion:
        raise ValueError(
            f'scale="odds_ratio" needs an outcome between 0 and 1, but {name!r} has values outside '
            "that range. Code an event as 0 and 1, or use another scale."
        )

    def logarithms(means: JointEstimate) -> JointEstimate:
        if (outside := (means.values <= 0) | (is_odds & (means.values >= 1))).any():
            raise ValueError(
                f"scale={scale!r} needs means of {name!r} that are "
                f"{'between 0 and 1' if is_odds else 'positive'}, but the mean "
                f"{means.names[outside.argmax()]!r} is {means.values[outside][0]:.4g}. Use "
                'scale="difference".'
            )
        complement = 1 - means.values if is_odds else 1
        terms = means.terms / (means.values * complement)[:, None]
        return replace(means, values=np.log(means.values / complement), terms=terms)

    return answer.means.only(answer.reported).mapped(logarithms).contrast(answer.contrasts)


def _e_value(ratio: Array) -> Array:
    """Return the E-value of each risk ratio (VanderWeele and Ding, 2017)."""
    ratio = np.maximum(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))
