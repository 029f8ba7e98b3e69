"""Draw the effects over two deltas, as a map each."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from .._answers.curve import Curve
from .plots import BLACK, label_axes, pyplot

_UNSUPPORTED = "#B0B0B0"
_MOST_TICKS = 8


def draw_map(curve: Curve, table: pd.DataFrame, best: pd.Series | None, ax: Any) -> list[Any]:
    """One Axes takes the whole effect alone."""
    if len(curve.axes) > 2:
        raise ValueError(
            f"A map has two axes, and this surface has {len(curve.axes)}. Ask for the deltas of "
            "two columns, or read to_frame()."
        )
    effects, plt = list(curve.contrasts), pyplot()
    if own := ax is None:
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
            axis.set_ticks(range(0, len(values), step), [f"{each:.3g}" for each in values[::step]])
        labels = [textwrap.fill(each.label, 36) for each in curve.axes]
        label_axes(panel, labels[0], labels[1] * (panel is panels[0]))
        panel.set_title(effect.capitalize())
    figure, label = panels[0].figure, f"Effect on {curve.outcome.name}\n({curve.words.sign})"
    figure.colorbar(image, ax=panels).set_label(label, parse_math=False)
    if weak.any():
        panels[-1].plot([], "s", color=_UNSUPPORTED, markersize=10, label="Little support")
    place = {"loc": "outside lower center", "ncols": 3, "frameon": False} if own else {}
    (figure if own else panels[-1]).legend(
        *panels[-1].get_legend_handles_labels(), fontsize="small", **place
    )
    return panels
