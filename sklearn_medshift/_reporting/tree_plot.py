"""Draw a tree of rules, from left to right."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._answers.rules import Tree
from .plots import BLACK, GREY, plain_axes

_CHOSEN, _LEFT, _DOUBTED = "#CDE8DD", "#EEEEEE", "#F8E3B5"
_LONGEST = 70  # characters of a condition


def _depth(tree: Tree) -> int:
    return max((1 + _depth(child) for child in tree.children), default=0)


def _leaf_text(leaf: pd.Series) -> str:
    decision = "Intervene" if leaf["intervene"] else "Leave alone"
    lines = [f"{decision}: {leaf['share']:.0%} of people"]
    if np.isfinite(leaf.get("estimate", np.nan)):
        decimals = max(1 - int(np.floor(np.log10(leaf["std_error"] or 1))), 0)
        numbers = (f"{leaf[x]:+,.{decimals}f}" for x in ("estimate", "ci_lower", "ci_upper"))
        lines.append("gain {} ({} to {})".format(*numbers))
    return "\n".join(lines + ["little support in the data"] * bool(leaf["low_support"]))


def draw_tree(tree: Tree, rules: pd.DataFrame, title: str, ax: Any) -> Any:
    depth = _depth(tree)
    ax = plain_axes(ax, (max(3.4 + 2 * depth, 6), 1.3 + 0.8 * len(rules)))
    ax.set(xlim=(-0.1, depth + 1.5), ylim=(len(rules) - 0.5, -0.6))
    ax.set_axis_off()
    text = {"parse_math": False, "fontsize": "small"}

    def draw(node: Tree, level: int, leaves: Iterator[tuple[int, pd.Series]]) -> float:
        """Gives the node's height."""
        if node.condition is None:
            row, leaf = next(leaves)
            colour = _DOUBTED if leaf["low_support"] else _CHOSEN if leaf["intervene"] else _LEFT
            box = {"boxstyle": "round,pad=0.5", "fc": colour, "ec": GREY}
            ax.text(level + 0.04, row, _leaf_text(leaf), va="center", bbox=box, **text)
            return row
        heights = [draw(child, level + 1, leaves) for child in node.children]
        for side, height in enumerate(heights):
            ax.plot(
                [level, level, level + 1], [np.mean(heights), height, height], color=BLACK, lw=1
            )
            label = textwrap.shorten(node.condition.text(side), _LONGEST, placeholder=" ...")
            ax.text(level + 0.05, height - 0.04, textwrap.fill(label, 26), va="bottom", **text)
        return float(np.mean(heights))

    draw(tree, 0, rules.iterrows())
    ax.set_title(textwrap.fill(title, 40 + 20 * max(depth, 1)), fontsize="medium", parse_math=False)
    return ax
