"""The effects along each path, drawn on the causal graph."""

import textwrap
from typing import Any

import numpy as np

from .document import drawn
from .plots import BLACK, COLOURS, GREY, plain_axes
from .tables import AnswerTable

_PLACES = {"exposure": (0, 0), "intermediate": (5, 5.2), "mediators": (5, 2), "outcome": (10, 0)}
# Each path's nodes, how far it runs beside the edges that it shares, and where its label stands.
_PATHS: dict[str, tuple[list[str], list[float], tuple[float, float]]] = {
    "direct": (["exposure", "outcome"], [0], (5, -0.55)),
    "intermediate": (["exposure", "intermediate", "outcome"], [0.08, 0], (9, 3.2)),
    "intermediate_and_mediators": (
        ["exposure", "intermediate", "mediators", "outcome"],
        [-0.08, 0, 0.08],
        (5, 3.4),
    ),
    "mediators": (["exposure", "mediators", "outcome"], [0, -0.08], (3.3, 0.62)),
}
_MOST_NAMES = 2


class PathEffects(AnswerTable):
    """An `EffectsTable` with a row for each path, whose `plot` is the causal graph."""

    def _estimate(self, row: str) -> str:
        estimate, lower, upper = self.loc[row, ["estimate", "ci_lower", "ci_upper"]]
        largest = self[["estimate", "std_error"]].abs().max(axis=None) or 1
        decimals = max(2 - int(np.floor(np.log10(largest))), 0)
        numbers = [f"{round(x, decimals) + 0:+,.{decimals}f}" for x in (estimate, lower, upper)]
        return numbers[0] + ("" if np.isnan(lower) else " ({1} to {2})".format(*numbers))

    def plot(self, ax: Any = None) -> "PathEffects":
        """Draw the causal graph, with each path's estimate and interval, and return this table."""
        ax, columns, boxes = plain_axes(ax, (8, 5.4)), self.details["columns"], {}
        ax.set(xlim=(-1.3, 11.3), ylim=(-2.1, 6))
        ax.set_axis_off()
        text = {"ha": "center", "va": "center", "parse_math": False}
        for role, names in columns.items():
            shown = ", ".join(map(str, names[:_MOST_NAMES])) + ", ..." * (len(names) > _MOST_NAMES)
            box = {"boxstyle": "round,pad=0.5", "fc": "white", "ec": BLACK}
            if names:
                boxes[role] = ax.text(*_PLACES[role], textwrap.fill(shown, 18), bbox=box, **text)
        for (path, (nodes, offsets, place)), colour in zip(_PATHS.items(), COLOURS, strict=True):
            if not set(nodes) <= set(boxes):
                continue
            for start, end, offset in zip(nodes, nodes[1:], offsets, strict=False):
                ends = np.array([_PLACES[start], _PLACES[end]]) + np.array([0, 1.5 * offset])
                patches = {
                    "patchA": boxes[start].get_bbox_patch(),
                    "patchB": boxes[end].get_bbox_patch(),
                }
                arrow = {"arrowstyle": "-|>", "color": colour, "lw": 2, "shrinkA": 3, "shrinkB": 3}
                ax.annotate("", ends[1], ends[0], arrowprops=arrow | patches, zorder=4)
            label = (
                path.capitalize().replace("_", "\n", 1).replace("_", " ")
                + f"\n{self._estimate(path)}"
            )
            backing = {"fc": "white", "ec": "none", "pad": 1}
            ax.text(*place, label, color=colour, fontsize="small", bbox=backing, zorder=5, **text)
        sums = f"Remainder {self._estimate('remainder')}.  Overall {self._estimate('overall')}."
        ax.text(5, -1.4, sums, color=BLACK, **text)
        ax.text(5, -2, textwrap.fill(self._labels[1], 90), color=GREY, fontsize="small", **text)
        ax.set_title(textwrap.fill(self._labels[0], 80), fontsize="medium", parse_math=False)
        return drawn(self, ax)
