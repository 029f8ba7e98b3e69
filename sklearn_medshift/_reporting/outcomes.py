"""The tables and plots of several outcomes: by outcome, threshold, visit or horizon."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from .._results.answer import Answer
from .._results.family import OUTCOMES
from .curves import Marks, draw_curve
from .document import Document, Section, decimals_for, rounded, with_axes
from .plots import GREY, effect_colours, label_axes, plain_axes, two_panels
from .tables import AnswerTable

_AXES = {
    "threshold": ("Threshold", "Effect on the chance of reaching it"),
    "visit": ("Visit", "Effect on the outcome after it"),
    "horizon": ("Horizon", "Effect on the risk"),
}
_MOST_TICKS, _LONGEST_NAME = 12, 24


class OutcomeEffects(AnswerTable):
    """An `AnswerTable` of several outcomes, thresholds or visits."""

    def plot(self, ax: Any = None) -> "OutcomeEffects":
        """Draw each outcome on its own scale, or a curve of each effect; return this table."""
        return with_axes(self, draw_family(self, self._labels, ax))


def family_labels(answer: Answer, alpha: float) -> tuple[str, str]:
    """Return the title of a family's plot, and the words for its effects."""
    assert answer.family is not None
    title, level = answer.words.action.rstrip(","), f"{100 * (1 - alpha):g}%"
    if answer.family.axis == OUTCOMES:
        return title, f"Effects ({answer.words.sign}), with {level} intervals"
    return title, f"{_AXES[answer.family.axis][1]} ({answer.words.sign}), with {level} bands"


def draw_family(table: pd.DataFrame, labels: tuple[str, str], ax: Any) -> Any:
    """Draw a table that is indexed by outcome and effect, and return the first Axes."""
    if (axis := table.index.names[0]) == OUTCOMES:
        return _draw_outcomes(table, labels, ax)
    codes, members = pd.factorize(table.index.get_level_values(0))
    is_numeric = pd.api.types.is_numeric_dtype(members)
    places, is_few = np.arange(len(members), dtype=float), len(members) <= _MOST_TICKS
    # A few thresholds that crowd together, as 1, 10 and 100 do, are spaced evenly instead.
    if is_numeric and not (is_few and (np.diff(members) < np.ptp(members) / _MOST_TICKS).any()):
        places = members.to_numpy(float)
    rows = pd.DataFrame(table).reset_index().assign(delta=places[codes])
    effect, _, bands = labels[1].rpartition(", with ")
    words = _AXES[axis][0], effect, _if_drawn(bands.replace("bands", "simultaneous bands"), rows)
    panels = draw_curve(rows, Marks(), False, words, ax)
    for panel in panels if is_few or not is_numeric else ():
        names = [f"{member:g}" if is_numeric else _short(member) for member in members]
        slant = {} if is_numeric else {"rotation": 30, "ha": "right"}
        panel.set_xticks(places, names, parse_math=False, **slant)
    if ax is None:
        panels[0].figure.suptitle(textwrap.fill(labels[0], 100), size="medium", parse_math=False)
    return panels[0]


def _if_drawn(legend: str, table: pd.DataFrame) -> str:
    return legend if table["band_lower"].notna().any() else ""


def _short(name: Any) -> str:
    return textwrap.fill(str(name), _LONGEST_NAME, max_lines=4, placeholder="…")


def _draw_outcomes(table: pd.DataFrame, labels: tuple[str, str], ax: Any) -> Any:
    """Draw a forest plot whose outcomes share only their zero, with the numbers beside it."""
    ax, colours = plain_axes(ax, (7.6, 1.3 + 0.27 * len(table))), {}
    ticks, numbers, names = [], {}, []
    for j, (name, rows) in enumerate(table.groupby(level=0, sort=False)):
        colours = effect_colours(rows.index.get_level_values(1))
        limits = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy()
        largest, top = np.nanmax(np.abs(limits), initial=0) or 1, j * (len(rows) + 1)
        for k, ((effect, colour), row) in enumerate(zip(colours.items(), limits, strict=True)):
            label = None if j else effect.capitalize()
            ax.plot(row[1:] / largest, [top + k] * 2, color=colour, linewidth=2)
            ax.plot(row[0] / largest, top + k, "osD"[k % 3], color=colour, ms=5, label=label)
            text = [rounded(value, decimals_for(largest, digits=3)) for value in row]
            numbers[top + k] = text[0] + " ({1} to {2})".format(*text) * (not np.isnan(row[1]))
        ticks.append(top + (len(rows) - 1) / 2)
        names.append(_short(name))
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlim=(-1.05, 1.05), ylim=(max(numbers) + 1, -1), xticks=[0])
    ax.set_yticks(ticks, names, parse_math=False)
    for height, line in numbers.items():
        ax.text(1.02, height, line, va="center", size="small", transform=ax.get_yaxis_transform())
    ax.tick_params(axis="y", length=0)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    ax.set_title(textwrap.fill(labels[0], 64), fontsize="medium", pad=24, parse_math=False)
    label_axes(ax, f"{labels[1]}.\nEach outcome is drawn on its own scale.")
    return ax


class HorizonEffects(Document):
    """The risks and the effects at several horizons. It is made by ``effects_by_horizon``.

    Attributes
    ----------
    horizons : ndarray of shape (n_horizons,)
    alpha : float
        One minus the level of the intervals and bands.
    axes_, ax_, figure_ : the panels, the first of them, and the Figure
        Set by `plot`.
    """

    def __init__(self, table: pd.DataFrame, answer: Answer, result: Any, alpha: float) -> None:
        self._result = result
        self._table, self.horizons, self.alpha = table, table["horizon"].unique(), alpha
        self._effects, self._sign = list(answer.contrasts), answer.words.sign
        self._risks = list(answer.contrasts[answer.whole])
        shown = self._table.drop(columns=["horizon", "effect", "std_error", "p_value"])
        shown.index = [f"{row.horizon:g}, {row.effect}" for row in self._table.itertuples()]
        is_effect = self._table["effect"].isin(self._effects).to_numpy()
        sections = [
            Section("Warnings", answer.warnings, is_caveat=True),
            Section("Effects", [f"Differences in risk: {self._sign}."], shown[is_effect]),
            Section("Risks", [], shown[~is_effect]),
        ]
        super().__init__("Effects by horizon", sections)

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row for each ``horizon`` and ``effect``.

        The rows that are named as in ``means_`` are the risks.
        ``ci_lower`` and ``ci_upper`` hold for one horizon. ``band_lower`` and ``band_upper`` hold
        for all of an effect's, or a risk's, horizons at once.
        """
        return self._table.copy()

    def result(self) -> Any:
        """Return the effects as a `Result`, which gives ratios and can be saved and pooled."""
        return self._result

    def plot(self, ax: Any = None) -> "HorizonEffects":
        """Draw the two risks that are compared and the effects, on one Axes or two; return self."""
        table = self._table.rename(columns={"horizon": "delta"})
        bands = _if_drawn(f"{100 * (1 - self.alpha):g}% simultaneous bands", table)
        self.axes_ = two_panels(ax)
        panels = (self._risks, "Risk"), (self._effects, f"Effect ({self._sign})")
        for (names, label), panel in zip(panels, self.axes_, strict=True):
            draw_curve(
                table[table["effect"].isin(names)], Marks(), False, ("Horizon", label, bands), panel
            )
        return with_axes(self, ax if hasattr(ax, "figure") else self.axes_[0])
