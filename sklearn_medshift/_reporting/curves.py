"""The report of the effects over delta, and the drawing of any curve with bands."""

import copy
import os
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_flag, check_option
from .._results.curve import Curve
from .._results.files import read_file, write_file
from .._results.finding import warn
from .._results.layout import curve_in, curve_out
from .._typing import Array
from .document import Document, Section, with_axes
from .plots import (
    BLACK,
    COLOURS,
    DASHES,
    GREY,
    effect_colours,
    label_axes,
    plain_axes,
    pyplot,
)

_UNSUPPORTED = "#B0B0B0"
_MOST_TICKS = 8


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
        The record of the question, the design and the fit, as in a `Result`.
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
        points = range(len(self.deltas))
        table.index = [f"{curve.label(j)}, {effect}" for j in points for effect in curve.contrasts]
        notes = [f"{'; '.join(axis.label for axis in curve.axes)}; signs are {curve.words.sign}."]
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
        """Write the curve as JSON, which every later release opens.

        A failed write leaves the old file as it was.
        """
        write_file(path, "curve", curve_out(*self._saved))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "EffectCurve":
        """Open a curve that `save` wrote."""
        return read_file(path, "curve", lambda content: cls(*curve_in(content)))

    def _weak_deltas(self) -> Array:
        return self.deltas[self.support["low_support"].to_numpy()]

    def to_frame(self, overall: bool = False) -> pd.DataFrame:
        """Return a table with one row for each delta and effect.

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
            self.axes_ = _draw_map(curve, table, best, ax)
            return with_axes(self, self.axes_[0])
        bands = f"{100 * (1 - self.alpha):g}% simultaneous bands"
        labels = (
            curve.axes[0].label,
            f"Effect on {self._outcome} ({curve.words.sign})",
            bands if table["band_lower"].notna().any() else "",
        )
        marks = Marks(curve.no_change, None if best is None else best["delta"], self._weak_deltas())
        self.axes_ = draw_curve(table, marks, curve.axes[0].log_scale, labels, ax)
        return with_axes(self, self.axes_[0])


@dataclass(frozen=True)
class Marks:
    """The deltas that are marked on the horizontal axis of a curve."""

    no_change: float | None = None
    best: float | None = None
    weak: Array | tuple[()] = ()  # the deltas with little support


def draw_curve(
    table: pd.DataFrame, marks: Marks, log_scale: bool, labels: tuple[str, str, str], ax: Any
) -> list[Any]:
    """Draw each effect of `table` against delta, with its band, and return the panels.

    `labels` are those of the x axis, the y axis and the bands.
    """
    colours = effect_colours(table["effect"].unique())
    if is_new_figure := ax is None:
        size = 3.2 * max(len(colours), 2), 3.8
        ax = pyplot().subplots(1, len(colours), figsize=size, sharey=True, layout="constrained")[1]
    if np.size(ax) not in {1, len(colours)}:
        raise ValueError(f"ax must be one matplotlib Axes or {len(colours)}; got {np.size(ax)}.")
    panels = [plain_axes(panel, (0, 0)) for panel in np.ravel(ax)]
    for panel, name in zip(panels, colours, strict=False):
        _draw_effects(table, colours, list(colours) if len(panels) == 1 else [name], panel)
        _draw_marks(marks, panel)
        if log_scale:
            _use_log_scale(table["delta"], panel)
    legend = {"title": labels[2], "frameon": False, "fontsize": "small", "columnspacing": 1}
    if len(panels) == 1:
        label_axes(panels[0], *labels[:2])
        panels[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=6, **legend)
        return panels
    for panel, name in zip(panels, colours, strict=True):
        panel.set_title(name.capitalize(), color=colours[name])
        label_axes(
            panel,
            textwrap.fill(labels[0], 38),
            "\n(".join(labels[1].rsplit(" (", 1)) * (panel is panels[0]),
        )
    handles, names = (entries[len(colours) :] for entries in panels[0].get_legend_handles_labels())
    if labels[2]:
        handles, names = [*handles, panels[-1].collections[0]], [*names, labels[2]]
    place = {"loc": "outside lower center", "ncols": 4} if is_new_figure else {}
    (panels[0].figure if is_new_figure else panels[-1]).legend(
        handles, names, **legend | {"title": None}, **place
    )
    return panels


def _draw_effects(
    table: pd.DataFrame, colours: dict[str, str], highlighted: list[str], ax: Any
) -> None:
    """Draw the `highlighted` effects with their bands, and the others as faint lines."""
    for name, colour in colours.items():
        dashes = DASHES[colour]
        rows = table[table["effect"] == name].sort_values("delta")
        line = {"color": colour, "linestyle": dashes, "label": name.capitalize()}
        if name not in highlighted:
            ax.plot(rows["delta"], rows["estimate"], linewidth=0.8, alpha=0.35, **line)
            continue
        marker = "o" if len(rows) < 8 else None
        ax.plot(rows["delta"], rows["estimate"], linewidth=2, marker=marker, markersize=4, **line)
        band = rows["delta"], rows["band_lower"], rows["band_upper"]
        ax.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
        if len(rows) == 1:
            ax.vlines(*band, color=colour, alpha=0.3, linewidth=6)
        if len(highlighted) > 1:
            ax.plot(band[0], np.transpose(band[1:]), color=colour, linestyle=dashes, linewidth=0.5)


def _draw_marks(marks: Marks, ax: Any) -> None:
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    if marks.no_change is not None:
        ax.axvline(marks.no_change, color=GREY, linestyle=":", label="No change")
    if marks.best is not None:
        ax.axvline(marks.best, color=COLOURS[2], linewidth=1.5, label=f"Best: {marks.best:.3g}")
    if len(marks.weak):
        along_bottom = {"transform": ax.get_xaxis_transform(), "color": "#B8860B"}
        ax.plot(
            marks.weak, np.full(len(marks.weak), 0.02), "x", label="Little support", **along_bottom
        )


def _use_log_scale(deltas: pd.Series, ax: Any) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    if deltas.max() <= 100 * deltas.min():
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def _draw_map(curve: Curve, table: pd.DataFrame, best: pd.Series | None, ax: Any) -> list[Any]:
    """Draw a heat map of each effect over two deltas, and return the panels.

    If `ax` is a single Axes, only the whole effect is drawn.
    """
    if len(curve.axes) > 2:
        raise ValueError(
            f"A map has two axes, and this surface has {len(curve.axes)}. Ask for the deltas of "
            "two columns, or read to_frame()."
        )
    effects, plt = list(curve.contrasts), pyplot()
    if is_new_figure := ax is None:
        ax = plt.subplots(1, len(effects), figsize=(10, 4.2), sharey=True, layout="constrained")[1]
    if np.size(ax) not in {1, len(effects)}:
        raise ValueError(f"ax must be one matplotlib Axes or {len(effects)}; got {np.size(ax)}.")
    panels, (x, y) = list(np.ravel(ax)), curve.points
    weak = np.repeat(curve.support["low_support"].to_numpy(), len(effects))
    table = table.assign(
        estimate=table["estimate"].mask(weak),
        is_clear=(table["band_lower"] * table["band_upper"] > 0) & ~weak,
    ).drop_duplicates([x, y, "effect"])
    limit, colours = np.nan_to_num(table["estimate"].abs().max()) or 1, plt.get_cmap("RdBu_r")
    scale = {"cmap": colours.with_extremes(bad=_UNSUPPORTED), "vmin": -limit, "vmax": limit}
    for panel, effect in zip(panels, effects[-len(panels) :], strict=True):
        cells = table[table["effect"] == effect].pivot(index=y, columns=x)
        estimates = cells["estimate"]
        image = panel.imshow(estimates.to_numpy(float), origin="lower", aspect="auto", **scale)
        dots = {"marker": "o", "markersize": 4, "mfc": "white", "mec": BLACK, "linestyle": ""}
        panel.plot(
            *np.nonzero(cells["is_clear"].to_numpy(bool))[::-1], label="The band excludes 0", **dots
        )
        if best is not None:
            cell = estimates.columns.get_loc(best[x]), estimates.index.get_loc(best[y])
            panel.plot(
                *cell, label="Best", **dots | {"marker": "*", "markersize": 15, "mfc": "gold"}
            )
        for axis, values in (panel.xaxis, estimates.columns), (panel.yaxis, estimates.index):
            step = 1 + (len(values) - 1) // _MOST_TICKS
            axis.set_ticks(
                range(0, len(values), step), [f"{delta:.3g}" for delta in values[::step]]
            )
        labels = [textwrap.fill(delta_axis.label, 36) for delta_axis in curve.axes]
        label_axes(panel, labels[0], labels[1] * (panel is panels[0]))
        panel.set_title(effect.capitalize())
    figure, label = panels[0].figure, f"Effect on {curve.outcome.name}\n({curve.words.sign})"
    figure.colorbar(image, ax=panels).set_label(label, parse_math=False)
    if weak.any():
        panels[-1].plot([], "s", color=_UNSUPPORTED, markersize=10, label="Little support")
    place = {"loc": "outside lower center", "ncols": 3, "frameon": False} if is_new_figure else {}
    (figure if is_new_figure else panels[-1]).legend(
        *panels[-1].get_legend_handles_labels(), fontsize="small", **place
    )
    return panels
