"""Effects over a grid of delta, with inference on the whole curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_count, check_option, is_number
from .._inference.intervals import interval_table
from .._inference.simultaneous import LargestError, projection
from .._typing import Array
from .document import Document, Section
from .plots import draw_curve
from .results import EFFECTS

MOST_POINTS = 10_000
_MOST_CELLS = 500_000_000


def read_grid(deltas: Any, n_units: int) -> list[Any]:
    """The deltas as Python numbers; whole ones stay integers, for policies that index by them."""
    wanted = "deltas must be a one-dimensional list of numbers, such as numpy.linspace(-1, 1, 21)"
    if not pd.api.types.is_list_like(deltas, allow_sets=False) or not hasattr(deltas, "__len__"):
        raise TypeError(f"{wanted}; got {deltas!r}.")
    if not 0 < len(deltas) <= MOST_POINTS:
        raise ValueError(f"deltas must hold 1 to {MOST_POINTS:,} points; it has {len(deltas):,}.")
    grid = [each.item() if isinstance(each, np.generic) else each for each in deltas]
    if bad := [each for each in grid if not (is_number(each) and np.isfinite(each))]:
        raise ValueError(f"{wanted}, all finite; it holds {bad[0]!r}.")
    if len(EFFECTS) * len(grid) * n_units > _MOST_CELLS:
        raise ValueError(
            f"deltas has too many points for the memory that {n_units:,} rows take. Use at most "
            f"{_MOST_CELLS // (len(EFFECTS) * n_units):,}."
        )
    return grid


@dataclass(frozen=True)
class CurveData:
    deltas: Array  # (points,)
    estimates: Array  # (effects, points)
    terms: Array  # (effects, points, units): independent parts of each error
    degrees_of_freedom: float
    support: pd.DataFrame


@dataclass(frozen=True)
class CurveContext:
    no_change: float | None
    log_scale: bool
    axis_label: str
    outcome: Any
    baseline: str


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
    """The three effects over a grid of delta. It is made by ``effect_curve``.

    Attributes
    ----------
    deltas : ndarray of shape (n_points,)
    alpha : float
        One minus the level of the intervals and bands.
    support : DataFrame
        For each delta, ``low_support`` and the ``reason`` for it.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.
    """

    def __init__(self, data: CurveData, context: CurveContext, alpha: float, seed: int) -> None:
        self.deltas, self.alpha, self.support = data.deltas, alpha, data.support
        self._data, self._context = data, context
        self._largest = [LargestError(each, data.degrees_of_freedom, seed) for each in data.terms]
        table, weak = self.to_frame(), self._weak_deltas()
        table.index = [f"{row.delta:.4g}, {row.effect}" for row in table.itertuples()]
        notes = [f"{context.axis_label}; signs are natural minus intervened."]
        if len(table) > 60:
            notes.append(f"The first 20 of {len(self.deltas):,} deltas; to_frame() has all.")
        shown = table.drop(columns=["delta", "effect"]).head(60)
        caveat = [f"Little support at {len(weak)} deltas; see .support."] if len(weak) else []
        sections = [Section("Warnings", caveat, is_caveat=True), Section("", notes, shown)]
        super().__init__(f"Effects on {context.outcome} by delta", sections)

    def _weak_deltas(self) -> Array:
        return self.deltas[self.support["low_support"].to_numpy()]

    def to_frame(self) -> pd.DataFrame:
        """One row per delta and effect.

        ``ci_lower`` and ``ci_upper`` hold for one point. ``band_lower`` and ``band_upper`` hold
        for all of an effect's points at once.
        """
        data, tables = self._data, []
        for j, effect in enumerate(EFFECTS):
            table = interval_table(
                data.estimates[j], data.terms[j], data.degrees_of_freedom, self.alpha, None
            )
            margin = self._largest[j].critical_value(self.alpha) * table["std_error"]
            table["band_lower"], table["band_upper"] = (
                table["estimate"] - margin,
                table["estimate"] + margin,
            )
            table.insert(0, "effect", effect)
            table.insert(0, "delta", self.deltas)
            tables.append(table)
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def test_no_effect(self, effect: str = "direct") -> CurveTest:
        """Test that an effect is zero at every delta of the grid.

        Returns
        -------
        CurveTest
            With ``statistic``, ``p_value`` and ``null_hypothesis``. The numbers are NaN for the
            methods that have no standard error.
        """
        check_option("effect", effect, EFFECTS)
        j = EFFECTS.index(effect)
        null = (
            f"the {effect} effect is zero at every one of the {len(self.deltas)} deltas from "
            f"{self.deltas.min():.4g} to {self.deltas.max():.4g}."
        )
        if self._context.baseline == "natural" and effect != "total":
            null += (
                ' With baseline="natural" this effect need not be zero even at no change, given an '
                "intermediate confounder or an exposure-mediator interaction; that offset alone "
                'can reject. To test for change with delta, fit with baseline="null".'
            )
        return CurveTest(*self._largest[j].test(self._data.estimates[j]), null)

    def msm(self, degree: int = 1) -> pd.DataFrame:
        """Project each curve on a polynomial in delta (in log delta, for an IPSI).

        This working marginal structural model need not be true: its coefficients are those of
        the least-squares fit to the true curve on this grid.

        Returns
        -------
        DataFrame
            Indexed by (effect, term), with the columns of ``effects_``.
        """
        check_count("degree", degree, minimum=0)
        if degree >= (n_distinct := len(np.unique(self.deltas))):
            raise ValueError(
                f"degree={degree} needs more than the {n_distinct} distinct deltas of this curve. "
                "Lower it, or use a finer grid."
            )
        data, log_scale = self._data, self._context.log_scale
        name = "log_delta" if log_scale else "delta"
        terms = ["intercept", name, *(f"{name}^{k}" for k in range(2, degree + 1))][: degree + 1]
        linear = projection(np.log(self.deltas) if log_scale else self.deltas, degree)
        return interval_table(
            (data.estimates @ linear.T).ravel(),
            (linear @ data.terms).reshape(len(EFFECTS) * len(terms), -1),
            data.degrees_of_freedom,
            self.alpha,
            pd.MultiIndex.from_product([EFFECTS, terms], names=["effect", "term"]),
        )

    def plot(self, ax: Any = None) -> "EffectCurve":
        """Draw the effects with their simultaneous bands, and return this curve."""
        context, table = self._context, self.to_frame()
        bands = f"{100 * (1 - self.alpha):g}% simultaneous bands"
        labels = (
            context.axis_label,
            f"Effect on {context.outcome} (natural minus intervened)",
            bands if table["band_lower"].notna().any() else "",
        )
        weak = self._weak_deltas()
        self.ax_ = draw_curve(table, weak, context.no_change, context.log_scale, labels, ax)
        self.figure_ = self.ax_.figure
        return self
