"""The drawing code that the reports share. Matplotlib is imported here, when first needed."""

import textwrap
from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array

# Okabe and Ito's palette, with line styles that tell the effects apart in grey too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")
GREY, BLACK = "#808080", "#222222"
DASHES = {BLACK: "-", **dict(zip(COLOURS, ("--", "-.", ":", (0, (5, 1))), strict=True))}
_MOST_COVARIATES, _BALANCED = 30, 0.1


def effect_colours(names: Iterable[str]) -> dict[str, str]:
    """Return a colour for each effect. The last is the whole effect, and is black."""
    *parts, whole = names
    return dict(zip(parts, cycle(COLOURS))) | {whole: BLACK}


def pyplot() -> Any:
    """Import and return `matplotlib.pyplot`, or say how to install it."""
    try:
        from matplotlib import pyplot as module
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install the plot extra, sklearn_medshift[plot], from the "
            'checkout: pip install ".[plot]"'
        ) from error
    return module


def plain_axes(ax: Any, size: tuple[float, float]) -> Any:
    """Return `ax` without its top and right spines. If it is None, make one of `size` inches."""
    if ax is None:
        ax = pyplot().subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label_axes(ax: Any, x: str, y: str = "") -> None:
    """Label both axes with plain text, so that dollar signs in users' names are not maths."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def draw_forest(
    effects: pd.DataFrame, rows: list[tuple[str, str]], labels: tuple[str, str], ax: Any
) -> Any:
    """Draw a forest plot of the effects, and return the Axes.

    `rows` has each row's name and colour. `labels` are the title and the label of the x axis.
    """
    names, colours = zip(*rows, strict=True)
    ax = plain_axes(ax, (6.4, max(2.8, 1.5 + 0.32 * len(effects))))
    for height, (colour, (_, row)) in enumerate(zip(colours, effects.iterrows(), strict=True)):
        ax.plot([row["ci_lower"], row["ci_upper"]], [height] * 2, color=colour, linewidth=2)
        ax.plot(row["estimate"], height, "o", color=colour)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(effects)), names, parse_math=False)
    ax.set_ylim(len(effects) - 0.5, -0.5)
    ax.set_title(textwrap.fill(labels[0], 64), fontsize="medium", parse_math=False)
    label_axes(ax, textwrap.fill(labels[1], 72))
    return ax


def two_panels(ax: Any) -> list[Any]:
    """Return two Axes: new ones, the caller's two, or the caller's one split in half."""
    if ax is None:
        ax = pyplot().subplots(1, 2, figsize=(10, 3.8), layout="constrained")[1]
    elif np.size(ax) == 1:
        ax = np.ravel(ax)[0]
        ax.set_axis_off()
        ax = [ax.inset_axes((left, 0, 0.42, 1)) for left in (0, 0.58)]
    elif np.size(ax) != 2:
        raise ValueError(f"ax must be one matplotlib Axes or two; got {np.size(ax)}.")
    return [plain_axes(panel, (0, 0)) for panel in np.ravel(ax)]


def draw_exposure(shares: pd.DataFrame, name: str, ax: Any) -> None:
    """Draw an exposure's distributions, as bars or as histograms.

    `shares` has a column for each law. Its index holds levels, or intervals if the exposure is
    continuous.
    """
    continuous = isinstance(shares.index, pd.IntervalIndex)
    width, handles = 0.8 / shares.shape[1], []
    for j, (_, share) in enumerate(shares.items()):
        style = {"color": COLOURS[j]}
        if continuous:
            edges = [*shares.index.left, shares.index.right[-1]]
            handles.append(
                ax.stairs(share, edges, linewidth=1.8, linestyle=("-", "--")[j], **style)
            )
        else:
            places = np.arange(len(share)) - 0.4 + (j + 0.5) * width
            handles.append(ax.bar(places, share, width, **style))
    if not continuous:
        ax.set_xticks(range(len(shares)), map(str, shares.index), parse_math=False)
    label_axes(ax, name, "Share of rows")
    ax.margins(y=0.2)
    legend = ax.legend(handles, [" "] * len(handles), frameon=False, ncols=3, loc="upper center")
    # The labels are set afterwards, since a legend omits any that begins with an underscore.
    for text, law in zip(legend.get_texts(), shares, strict=True):
        text.set(text=law.capitalize() if law.isalpha() else law, parse_math=False)


def draw_balance(balance: pd.DataFrame, ax: Any) -> Any:
    """Draw the largest standardised differences before and after weighting; return the Axes."""
    order = np.argsort(-balance.abs().max(axis=1).to_numpy(), kind="stable")
    shown = balance.iloc[order[:_MOST_COVARIATES]].sort_values("before", key=abs, ascending=False)
    ax, heights = plain_axes(ax, (6.4, max(2.8, 1.6 + 0.24 * len(shown)))), range(len(shown))
    ax.axvspan(-_BALANCED, _BALANCED, color=GREY, alpha=0.15, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(heights, shown["before"], shown["after"], color=GREY, linewidth=0.8)
    ax.plot(shown["before"], heights, "o", color=COLOURS[1], mfc="white", label="Before weighting")
    ax.plot(shown["after"], heights, "o", color=COLOURS[0], label="After weighting")
    names = [name if len(name) <= 40 else f"{name[:39]}…" for name in map(str, shown.index)]
    ax.set_yticks(heights, names, parse_math=False)
    ax.set_ylim(len(shown) - 0.5, -0.5)
    truncation_note = f"\nThe {len(shown)} largest of {len(balance):,}" * (
        len(shown) < len(balance)
    )
    label_axes(ax, f"Standardised difference (shaded: within {_BALANCED}){truncation_note}")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def draw_weights(weights: dict[str, Array], ax: Any) -> None:
    """Draw the upper tail of each mean's weights, which are of shape (rows,)."""
    for (name, values), colour, dashes in zip(
        weights.items(), COLOURS, ("-", "--", "-.", ":"), strict=False
    ):
        distinct, counts = np.unique(values, return_counts=True)
        at_least = np.cumsum(counts[::-1])[::-1] / len(values)
        ax.step(distinct, at_least, where="pre", label=name, color=colour, linestyle=dashes)
    ax.set_yscale("log")
    label_axes(ax, "Weight", "Share of rows with at least this weight")
    ax.legend(title="Mean", frameon=False)


def label_points(ax: Any, x: Any, y: Any, names: list[str]) -> None:
    """Name some points, moving a name up or down where it would lie on another."""
    width, height = np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())
    (bottom, top), step = ax.get_ylim(), height / 26
    levels = np.arange(bottom + step / 2, top, step)
    placed: list[tuple[float, float]] = []
    for j in np.argsort(-y):
        taken = [level for other, level in placed if abs(x[j] - other) < width / 4]
        level = levels[np.argmin(np.abs(levels - y[j]) + height * np.isin(levels, taken))]
        placed.append((x[j], level))
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (0, 0.5)}
        place = x[j] + width / 20, level
        ax.annotate(
            names[j],
            (x[j], y[j]),
            place,
            va="center",
            size="small",
            parse_math=False,
            arrowprops=line,
        )


def draw_contours(
    shares: Array, bounds: Array, points: pd.DataFrame, labels: tuple[str, str, str], ax: Any
) -> Any:
    """Draw the contours of a bound by the strength of a confounder, and return the Axes.

    `bounds` is of shape (cf_y, cf_d), and both strengths take the values in `shares`. The first of
    `points` is the strength that was asked for, and the others are benchmarks. `labels` are the
    title, what cf_d is, and the legend's name for the benchmarks.
    """
    ax = plain_axes(ax, (6.4, 5))
    if np.ptp(bounds):
        lines = ax.contour(shares, shares, bounds, 7, colors=GREY, linewidths=0.8, linestyles="-")
        ax.clabel(
            lines,
            [level for level in lines.levels if abs(level) > 1e-9 * np.ptp(bounds)],
            fontsize="small",
            fmt=lambda level: f"{level:,.0f}" if 100 <= abs(level) < 1e9 else f"{level:.3g}",
        )
    if bounds.min() < 0 < bounds.max():
        ax.contour(shares, shares, bounds, [0], colors=COLOURS[1], linewidths=2)
        ax.plot([], [], color=COLOURS[1], linewidth=2, label="The bound reaches 0")
    x, y = points["cf_d"].to_numpy(), points["cf_y"].to_numpy()
    ax.plot(x[0], y[0], "o", color=COLOURS[0], clip_on=False, label=points.index[0])
    if len(points) > 1:
        ax.plot(x[1:], y[1:], "D", color=COLOURS[2], clip_on=False, label=labels[2])
        label_points(ax, x[1:], y[1:], [*map(str, points.index[1:])])
    label_axes(
        ax,
        f"cf_d: {labels[1]}",
        "cf_y: share of the outcome's residual variance",
    )
    ax.set_title(labels[0], fontsize="medium", parse_math=False)
    ax.legend(loc="upper right", fontsize="small", framealpha=0.9)
    return ax


def draw_visits(counts: pd.DataFrame, gone: pd.DataFrame, ax: Any) -> Any:
    """Draw counts of rows by visit, and return the Axes.

    The first of the `counts` has the rows that are left, and each other one a mean's effective
    rows. Those that are `gone` are stacked above, with a column for each reason.
    """
    ax, lower = plain_axes(ax, (6.4, 3.8)), counts.iloc[:, 0]
    for j, ((name, values), colour) in enumerate(
        zip(counts.items(), (BLACK, *COLOURS), strict=False)
    ):
        # Means often coincide, so each marker is smaller than the one that it covers.
        style = {"color": colour, "linestyle": DASHES[colour], "markersize": 11 - 2 * j if j else 6}
        ax.plot(values, marker="o", label=name if j else "Rows left", **style)
    for (name, values), shade in zip(gone.items(), ("0.7", "0.88"), strict=True):
        if values.any():
            ax.fill_between(counts.index, lower, lower := lower + values, color=shade, label=name)
    ax.set_xticks(counts.index[:: 1 + len(counts) // 16])
    ax.set_ylim(0, 1.05 * max(counts.max(axis=None), lower.max()))
    label_axes(ax, "Visit", "Rows, and each mean's effective rows")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
