"""Draw the effects over delta, in a panel each or on one Axes."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from .plots import COLOURS, DASHES, GREY, effect_colours, label_axes, plain_axes, pyplot


@dataclass(frozen=True)
class Marks:
    no_change: float | None
    best: float | None
    weak: Array  # the deltas with little support


def draw_curve(
    table: pd.DataFrame, marks: Marks, log_scale: bool, labels: tuple[str, str, str], ax: Any
) -> list[Any]:
    """`labels` are for x, y and the bands."""
    colours = effect_colours(table["effect"].unique())
    if own := ax is None:
        size = 3.2 * max(len(colours), 2), 3.8
        ax = pyplot().subplots(1, len(colours), figsize=size, sharey=True, layout="constrained")[1]
    if np.size(ax) not in {1, len(colours)}:
        raise ValueError(f"ax must be one matplotlib Axes or {len(colours)}; got {np.size(ax)}.")
    panels = [plain_axes(each, (0, 0)) for each in np.ravel(ax)]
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
    handles, names = (each[len(colours) :] for each in panels[0].get_legend_handles_labels())
    if labels[2]:
        handles, names = [*handles, panels[-1].collections[0]], [*names, labels[2]]
    place = {"loc": "outside lower center", "ncols": 4} if own else {}
    (panels[0].figure if own else panels[-1]).legend(
        handles, names, **legend | {"title": None}, **place
    )
    return panels


def _draw_effects(table: pd.DataFrame, colours: dict[str, str], shown: list[str], ax: Any) -> None:
    for name, colour in colours.items():
        dashes = DASHES[colour]
        rows = table[table["effect"] == name].sort_values("delta")
        line = {"color": colour, "linestyle": dashes, "label": name.capitalize()}
        if name not in shown:
            ax.plot(rows["delta"], rows["estimate"], linewidth=0.8, alpha=0.35, **line)
            continue
        marker = "o" if len(rows) < 8 else None
        ax.plot(rows["delta"], rows["estimate"], linewidth=2, marker=marker, markersize=4, **line)
        band = rows["delta"], rows["band_lower"], rows["band_upper"]
        ax.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
        if len(shown) > 1:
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
