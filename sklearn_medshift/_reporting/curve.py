"""The report of the effects over a grid of delta."""

import copy
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._answers.curve import Curve
from .._answers.finding import warn
from .._checks import check_flag, check_option
from .._storage import files
from .._storage.layout import curve_in, curve_out
from .._typing import Array
from .curve_plot import Marks, draw_curve
from .document import Document, Section, drawn
from .surface_plot import draw_map


@dataclass(frozen=True)
class CurveTest:
    """The result of `EffectCurve.test_no_effect`."""

    statistic: float
    p_value: float
    null_hypothesis: str

    def __repr__(self) -> str:
        return (
            f"Null hypothesis: {self.null_hypothesis}\n"
            f"Largest |estimate / standard error| = {self.statistic:.3g}, p = {self.p_value:.3g}"
        )


class EffectCurve(Document):
    """The effects over a grid of delta. It is made by ``effect_curve`` or `load`.

    Attributes
    ----------
    deltas : ndarray of shape (n_points,)
        For several exposures, it has a column for each. Tables then have a column such as
        ``delta_price`` for each, in place of ``delta``.
    alpha : float
        One minus the level of the intervals and bands.
    support : DataFrame
        For each delta, ``low_support`` and the ``reason`` for it.
    study : dict
        As that of a `Result`.
    axes_, ax_, figure_ : the panels, the first of them, and the Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklearn_medshift import IPSI, StochasticInterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 500, random_state=0)
    >>> model = StochasticInterventionalMediation(IPSI(3), **study.roles, n_repeats=1)
    >>> model = model.set_params(random_state=0).fit(study.data, study.target)
    >>> curve = model.effect_curve([0.25, 1, 4])
    >>> curve.to_frame().shape, curve.msm(degree=1).shape
    ((9, 12), (6, 5))
    >>> curve.test_no_effect("total").p_value < 0.05
    True
    >>> curve.best("outcome", greater_is_better=True)["delta"].item()
    4.0
    """

    def __init__(
        self,
        curve: Curve,
        warnings: list[str],
        accepted: list[str],
        alpha: float,
        study: dict[str, Any],
    ) -> None:
        self.study, self._saved = copy.deepcopy(study), (curve, warnings, accepted, alpha, study)
        self.deltas, self.alpha, self.support = curve.deltas, alpha, curve.support
        self._curve, self._outcome, self._accepted = curve, curve.outcome.name, accepted
        table, weak = self.to_frame(), self._weak_deltas()
        places = range(len(self.deltas))
        table.index = [f"{curve.label(j)}, {x}" for j in places for x in curve.contrasts]
        notes = [f"{'; '.join(each.label for each in curve.axes)}; signs are {curve.words.sign}."]
        if len(table) > 60:
            notes.append(f"The first 20 of {len(self.deltas):,} deltas; to_frame() has all.")
        shown = table.drop(columns=[*curve.points, "effect", *curve.changes.columns[1:]]).head(60)
        caveat = (
            [f"Findings put {len(weak)} of the deltas in doubt; see .support."] if len(weak) else []
        )
        sections = [
            Section("Warnings", warnings + caveat, is_caveat=True),
            Section("", notes, shown, unitless=tuple(curve.changes)),
        ]
        super().__init__(f"Effects on {self._outcome} by delta", sections)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, which every later release opens. A failed write leaves the old file."""
        files.write(path, "curve", curve_out(*self._saved))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "EffectCurve":
        """Open what `save` wrote, as `Result.load` does a result."""
        return files.read(path, "curve", lambda content: cls(*curve_in(content)))

    def _weak_deltas(self) -> Array:
        return self.deltas[self.support["low_support"].to_numpy()]

    def to_frame(self, overall: bool = False) -> pd.DataFrame:
        """One row per delta and effect.

        ``ci_lower`` and ``ci_upper`` hold for one point. ``band_lower`` and ``band_upper`` hold
        for all of an effect's points at once. ``share_moved``, ``mean_before`` and ``mean_after``
        are the estimator's ``exposure_change_`` at that delta. With ``overall=True`` each delta
        also has a row for the overall effect.
        """
        check_flag("overall", overall)
        return self._curve.table(self.alpha, overall=bool(overall))

    def test_no_effect(self, effect: str = "direct") -> CurveTest:
        """Test that an effect is zero at every delta of the grid.

        Returns
        -------
        CurveTest
            With ``statistic``, ``p_value`` and ``null_hypothesis``. The numbers are NaN for the
            methods that have no standard error.
        """
        check_option("effect", effect, list(self._curve.contrasts))
        order = np.lexsort(self._curve.points.to_numpy().T)
        lowest, highest = self._curve.label(order[0]), self._curve.label(order[-1])
        null = (
            f"the {effect} effect is zero at every one of the {len(self.deltas)} deltas from "
            f"{lowest} to {highest}."
        )
        if effect != list(self._curve.contrasts)[-1]:
            null += self._curve.words.offset_in_tests
        return CurveTest(*self._curve.largest_errors[effect].test(), null)

    def msm(self, degree: int = 1) -> pd.DataFrame:
        """Project each curve on a polynomial in delta (in log delta, for an IPSI).

        This working marginal structural model need not be true: its coefficients are those of
        the least-squares fit to the true curve on this grid.

        Returns
        -------
        DataFrame
            Indexed by (effect, term), with the columns of ``effects_``.
        """
        return self._curve.polynomial(degree, self.alpha)

    def best(self, name: str, *, greater_is_better: bool) -> pd.Series:
        """The best delta of the grid, with an interval that allows for its having been chosen.

        Parameters
        ----------
        name : str
            ``"outcome"``, the mean that would really be seen; ``"overall"``, its change; or a row
            of ``effects_`` or of ``means_``.
        greater_is_better : bool

        Returns
        -------
        Series
            ``delta``, the ``estimate`` there, and the simultaneous band's ``ci_lower`` and
            ``ci_upper``. The estimate itself is optimistic, as the best of several noisy ones.
        """
        best, findings = self._curve.best(name, greater_is_better, self.alpha)
        warn(findings, self._accepted)
        return best

    def plot(self, ax: Any = None, best: pd.Series | None = None) -> "EffectCurve":
        """Draw the effects with their simultaneous bands, and return this curve.

        For two exposures it draws a map of each effect, which is grey where support is poor.

        Parameters
        ----------
        ax : matplotlib Axes, or three of them, optional
            By default each effect has a panel, with the other two drawn faintly. One Axes takes
            all three effects.
        best : Series, optional
            What `best` returned, to mark its delta.
        """
        if not (
            best is None or (isinstance(best, pd.Series) and {*self._curve.points} <= {*best.index})
        ):
            raise TypeError(f"best must be what the curve's best() returns; got {best!r}.")
        curve, table = self._curve, self.to_frame()
        if len(curve.axes) > 1:
            self.axes_ = draw_map(curve, table, best, ax)
            return drawn(self, self.axes_[0])
        bands = f"{100 * (1 - self.alpha):g}% simultaneous bands"
        labels = (
            curve.axes[0].label,
            f"Effect on {self._outcome} ({curve.words.sign})",
            bands if table["band_lower"].notna().any() else "",
        )
        marks = Marks(curve.no_change, None if best is None else best["delta"], self._weak_deltas())
        self.axes_ = draw_curve(table, marks, curve.axes[0].log_scale, labels, ax)
        return drawn(self, self.axes_[0])
