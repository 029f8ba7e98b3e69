"""The tables and plots of several mediators: one by one, in order, and in a screen."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from .._results.answer import Answer
from .document import Document, Section, decimals_for, rounded, with_axes
from .plots import BLACK, COLOURS, GREY, label_axes, label_points, plain_axes
from .tables import AnswerTable, EffectsTable

_MOST_SHOWN, _MOST_LABELLED = 30, 10  # mediators, in a screen's report and in its plot
_MEDIATORS_NOTE = (
    "Each mediator's row is the indirect effect through it alone. remainder is what runs through "
    "their dependence on each other, or through mediators in no block; with it they sum to "
    "indirect."
)


class MediatorEffects(EffectsTable):
    """An `EffectsTable` with a row for each mediator.

    Examples
    --------
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 500, random_state=0)
    >>> model = InterventionalMediation(**study.roles, cv=2, n_repeats=1, random_state=0)
    >>> model.fit(study.data, study.target).effects_by_mediator().index.tolist()
    ['Z1', 'Z2', 'Z3', 'remainder', 'indirect']
    """

    def _rows(self) -> list[tuple[str, str]]:
        *blocks, remainder, joint = map(str, self.index)
        rows = [(name, COLOURS[2]) for name in blocks]
        return [*rows, (remainder.capitalize(), GREY), (joint.capitalize(), COLOURS[1])]


def mediator_effects(
    table: pd.DataFrame, labels: tuple[str, str], warnings: list[str]
) -> MediatorEffects:
    """Wrap a table of indirect effects by mediator with the notes that explain its rows."""
    notes = [_MEDIATORS_NOTE] + ["p_adjusted is Holm's, over the mediators."] * (
        "p_adjusted" in table
    )
    return MediatorEffects._of(table, "Indirect effects by mediator", labels, notes, warnings)


class OrderedEffects(AnswerTable):
    """An `AnswerTable` with a row for each step, whose `plot` is a waterfall."""

    def plot(self, ax: Any = None) -> "OrderedEffects":
        """Draw each row as a bar from where the last one ended, with its interval; return self."""
        ax, estimates = plain_axes(ax, (7.4, max(3, 1.6 + 0.42 * len(self)))), self["estimate"]
        heights, starts = np.arange(len(self)), np.r_[0, np.cumsum(estimates.iloc[:-2]), 0]
        colours = [*[COLOURS[1]] * (len(self) - 2), COLOURS[0], BLACK]
        ax.barh(heights, estimates, 0.6, starts, color=colours, alpha=0.55)
        ends = starts + estimates.to_numpy()
        ax.hlines(heights, starts + self["ci_lower"], starts + self["ci_upper"], color=BLACK)
        ax.plot(ends, heights, "o", color=BLACK, markersize=4)
        ax.vlines(ends[:-1], heights[:-1], heights[1:], color=GREY, linewidth=0.8, linestyle=":")
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        limits = self[["estimate", "ci_lower", "ci_upper"]].to_numpy()
        decimals = decimals_for(np.nanmax(np.abs(limits)), digits=3)
        for height, row in enumerate(limits):
            text = [rounded(value, decimals) for value in row]
            line = text[0] + " ({1} to {2})".format(*text) * (not np.isnan(row[1]))
            ax.text(
                1.02, height, line, va="center", size="small", transform=ax.get_yaxis_transform()
            )
        names = [f"Enters at {name}" for name in self.index[:-2]] + ["Direct", "Overall"]
        ax.set_yticks(heights, [textwrap.fill(name, 28) for name in names], parse_math=False)
        ax.set_ylim(len(self) - 0.5, -0.5)
        ax.use_sticky_edges = False
        ax.autoscale_view(scaley=False)
        ax.set_title(textwrap.fill(self._labels[0], 64), fontsize="medium", parse_math=False)
        label_axes(ax, textwrap.fill(self._labels[1], 60))
        return with_axes(self, ax)


class MediatorScreen(EffectsTable):
    """An `EffectsTable` with the two halves of each mediator's path, and a test of both."""

    @property
    def _found(self) -> pd.Series:
        return self["q_value"] <= self.details["alpha"]

    def _report(self) -> Document:
        shown = pd.DataFrame(self).sort_values("p_value", kind="stable").head(_MOST_SHOWN)
        lead = (
            f"{self._found.sum():,} of {len(self):,} mediators are discoveries, at a false "
            f"discovery rate of {100 * self.details['alpha']:g}%."
            + f" The {_MOST_SHOWN} with the smallest p-values follow."
            * (len(self) > _MOST_SHOWN)
        )
        sections = [
            Section(lines=[lead], is_lead=True),
            Section("Warnings", self.warnings, is_caveat=True),
            Section("", self.notes, shown),
        ]
        return Document(self._heading, sections)

    def plot(self, ax: Any = None) -> "MediatorScreen":
        """Draw the two halves against each other, in standard errors; return this table."""
        ax, found = plain_axes(ax, (6.4, 5.2)), self._found.to_numpy()
        with np.errstate(all="ignore"):
            x = (self["effect_on_mediator"] / self["effect_std_error"]).to_numpy()
            y = (self["slope"] / self["slope_std_error"]).to_numpy()
        size = 3.5 if len(self) > _MOST_SHOWN else 6
        ax.plot(x[~found], y[~found], "o", color=GREY, alpha=0.6, ms=size, mew=0, label="Others")
        label = f"Discoveries (q ≤ {self.details['alpha']:g})"
        ax.plot(x[found], y[found], "D", color=COLOURS[1], ms=5, label=label)
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        ax.margins(0.15)
        count = len(self) if len(self) <= _MOST_LABELLED else min(found.sum(), _MOST_LABELLED)
        best = np.argsort(self["p_value"].to_numpy(), kind="stable")[:count]
        best = best[np.isfinite(x + y)[best]]
        label_points(ax, x[best], y[best], [str(name)[:30] for name in self.index[best]])
        ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
        ax.set_title(textwrap.fill(self._labels[0], 64), size="medium", pad=28, parse_math=False)
        slope = "Slope of the outcome on the mediator, in standard errors"
        label_axes(ax, textwrap.fill(self._labels[1], 70), slope)
        return with_axes(self, ax)


def mediator_screen(table: pd.DataFrame, answer: Answer, alpha: float) -> MediatorScreen:
    """Wrap a screen with the notes that explain it. `answer` is the fit's, with every warning."""
    words, outcome = answer.words, answer.outcome.name
    notes = [
        f"effect_on_mediator: the overall effect on that mediator ({words.sign}). slope: the "
        f"change in {outcome} for each unit of it, given the other mediators and all before them.",
        "p_value tests that both differ from zero, and is the larger of their two. q_value is "
        "Benjamini and Hochberg's.",
        "product is a linear approximation. It is the effect through that mediator only if the "
        "outcome is linear in the mediators, with slopes that are the same for everyone. A "
        "mediator whose slope changes sign with the exposure is missed.",
        "With fewer than two rows for each mediator, the slopes assume that only a few dozen "
        "mediators have much effect on the outcome.",
        "The discoveries were chosen for their size, so estimating their effects on these same "
        "rows flatters them. Confirm them on other rows.",
        answer.method[-1],
    ]
    if answer.warnings:
        notes.append("A warning on the direct or indirect effect alone does not touch the screen.")
    labels = words.action.rstrip(","), f"Effect on the mediator ({words.sign}), in standard errors"
    return MediatorScreen._of(
        table, "A screen of the mediators", labels, notes, answer.warnings, alpha=alpha
    )
