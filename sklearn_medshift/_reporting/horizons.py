"""The report of the risks and the effects at several horizons."""

from typing import Any

import numpy as np
import pandas as pd

from .._answers.answer import Answer
from .curve_plot import Marks, draw_curve
from .document import Document, Section, drawn
from .plots import two_panels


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

    def __init__(
        self, table: pd.DataFrame, answer: Answer, warnings: list[str], alpha: float
    ) -> None:
        self._table, self.horizons, self.alpha = table, table["horizon"].unique(), alpha
        self._effects, self._sign = list(answer.contrasts), answer.words.sign
        self._risks = list(answer.contrasts[answer.whole])
        shown = self._table.drop(columns=["horizon", "effect", "std_error", "p_value"])
        shown.index = [f"{row.horizon:g}, {row.effect}" for row in self._table.itertuples()]
        is_effect = self._table["effect"].isin(self._effects).to_numpy()
        sections = [
            Section("Warnings", warnings, is_caveat=True),
            Section("Effects", [f"Differences in risk: {self._sign}."], shown[is_effect]),
            Section("Risks", [], shown[~is_effect]),
        ]
        super().__init__("Effects by horizon", sections)

    def to_frame(self) -> pd.DataFrame:
        """One row for each ``horizon`` and ``effect``; the rows of ``means_`` are the risks.

        ``ci_lower`` and ``ci_upper`` hold for one horizon. ``band_lower`` and ``band_upper`` hold
        for all of an effect's, or a risk's, horizons at once.
        """
        return self._table.copy()

    def plot(self, ax: Any = None) -> "HorizonEffects":
        """Draw the two risks that are compared and the effects, on one Axes or two; return self."""
        table, marks = (
            self._table.rename(columns={"horizon": "delta"}),
            Marks(None, None, np.empty(0)),
        )
        bands = f"{100 * (1 - self.alpha):g}% simultaneous bands" * bool(
            table["band_lower"].notna().any()
        )
        self.axes_ = two_panels(ax)
        panels = (self._risks, "Risk"), (self._effects, f"Effect ({self._sign})")
        for (names, label), panel in zip(panels, self.axes_, strict=True):
            draw_curve(
                table[table["effect"].isin(names)], marks, False, ("Horizon", label, bands), panel
            )
        return drawn(self, ax if hasattr(ax, "figure") else self.axes_[0])
