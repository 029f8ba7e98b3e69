"""The report of what is gained as more people are taken."""

import textwrap
from typing import Any

import pandas as pd

from .._answers.answer import Answer
from .document import Document, Section, drawn
from .plots import COLOURS, GREY, label_axes, plain_axes


def gain_label(answer: Answer, effect: str, greater_is_better: bool) -> str:
    return f"{'rise' if greater_is_better else 'fall'} in {answer.outcome.name} ({effect} effect)"


class GainCurve(Document):
    """The gain from intervening on those who are predicted to gain most.

    Attributes
    ----------
    p_value : float
        Of the one-sided test that this order does no better than a random one.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.
    """

    def __init__(
        self, table: pd.DataFrame, p_value: float, label: str, warnings: list[str], alpha: float
    ) -> None:
        self.p_value, self._label, self._alpha = p_value, label, alpha
        self._table = table.assign(at_random=table["share"] * table["estimate"].iloc[-1])
        verdict = "beats chance" if p_value < alpha else "cannot be told from chance"
        self._verdict = f"The order of predicted gain {verdict} (p {_level(p_value)})."
        shown = self._table[2::2].set_index("share").rename("{:.0%}".format)
        notes = [f"The {label}, averaged over everybody, from intervening on each top share."]
        sections = [
            Section(lines=[self._verdict], is_lead=True),
            Section("Warnings", warnings, is_caveat=True),
            Section("", notes, shown[["estimate", "band_lower", "band_upper", "at_random"]]),
        ]
        super().__init__("Gain curve", sections)

    def to_frame(self) -> pd.DataFrame:
        """For each ``share`` that is taken: the columns of ``effects_``, a band that holds for all
        the shares at once, and the gain of as many people taken ``at_random``."""
        return self._table.copy()

    def plot(self, ax: Any = None) -> "GainCurve":
        """Draw the curve with its band, beside the line of a random order; return this report."""
        ax, table = plain_axes(ax, (6.4, 4)), self._table
        shares, band = 100 * table["share"], f"{100 * (1 - self._alpha):g}% simultaneous band"
        ax.plot(shares, table["estimate"], color=COLOURS[0], lw=2, label="By predicted gain")
        limits = table["band_lower"], table["band_upper"]
        ax.fill_between(shares, *limits, color=COLOURS[0], alpha=0.15, lw=0, label=band)
        ax.plot(shares, table["at_random"], color=GREY, linestyle="--", label="At random")
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        label = textwrap.fill(f"Mean {self._label}", 48)
        label_axes(ax, "Share of people intervened on, %", label)
        ax.set_title(self._verdict, fontsize="medium")
        ax.legend(frameon=False, fontsize="small")
        return drawn(self, ax)


def _level(p_value: float) -> str:
    return "< 0.001" if p_value < 0.001 else f"= {p_value:.2g}"
