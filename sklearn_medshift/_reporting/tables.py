"""Tables of effects that can be drawn, and whose exports carry their warnings."""

import copy
import textwrap
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from .._results.frames import Table
from .document import Document, Section, decimals_for, rounded, row_label, with_axes
from .plots import BLACK, COLOURS, GREY, draw_forest, effect_colours, plain_axes

_Self = TypeVar("_Self", bound="EffectsTable")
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
_MOST_NAMES = 2  # columns that are named in one node of the graph


class EffectsTable(Table):
    """A DataFrame whose `plot` is a forest plot, and whose exports carry its notes and warnings.

    Given any argument, the exports are pandas' own. The modules `copy` and `pickle` keep its notes
    and warnings. Anything that pandas computes from it, such as its ``.copy()``, is without them.

    Attributes
    ----------
    warnings : list of str
        The warnings of the fit and of this question.
    notes : list of str
        What the rows mean, and what they assume.
    details : dict
        Whatever else the question found, as its method describes.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.
    """

    _metadata: ClassVar[list[str]] = [
        *("warnings", "notes", "details", "ax_", "figure_", "_heading", "_labels", "_result")
    ]

    @classmethod
    def _of(
        cls: type[_Self],
        table: pd.DataFrame,
        heading: str,
        labels: tuple[str, str],
        notes: list[str],
        warnings: list[str],
        result: Any = None,
        **details: Any,
    ) -> _Self:
        """Wrap a table with its notes and warnings.

        `labels` are the title of its plot and the label of the x axis.
        """
        effects = cls(table)
        effects._heading, effects._labels, effects._result = heading, labels, result
        effects.notes, effects.warnings, effects.details = notes, warnings, details
        return effects

    def __copy__(self: _Self, deep: bool = True) -> _Self:
        metadata = self._heading, self._labels, self.notes, self.warnings, self._result
        return self._of(self.copy(), *metadata, **self.details)

    def __deepcopy__(self: _Self, memo: Any = None) -> _Self:
        table = copy.copy(self)
        table.notes, table.warnings, table.details, table._result = copy.deepcopy(
            (self.notes, self.warnings, self.details, self._result), memo
        )
        return table

    def _report(self) -> Document:
        notes = [f"{'. '.join(self._labels)}.", *self.notes]
        sections = [
            Section("Warnings", self.warnings, is_caveat=True),
            Section("", notes, pd.DataFrame(self)),
        ]
        beside = (x for x in self.details.values() if isinstance(x, EffectsTable))
        sections += [Section(table._heading, [], pd.DataFrame(table)) for table in beside]
        return Document(self._heading, sections)

    def _rows(self) -> list[tuple[str, str]]:
        """Return each row's name and colour in the forest plot."""
        effects = self.index.get_level_values(-1)
        names = [
            row_label(row) if isinstance(row, tuple) else row.capitalize() for row in self.index
        ]
        colours = effect_colours(effects.unique())
        return [
            (name.replace("_", " "), colours[effect])
            for name, effect in zip(names, effects, strict=True)
        ]

    def plot(self: _Self, ax: Any = None) -> _Self:
        """Draw the effects and their intervals as a forest plot, and return this table."""
        return with_axes(self, draw_forest(self, self._rows(), self._labels, ax))

    def to_html(self, *arguments: Any, **options: Any) -> Any:
        """The table as a fragment of HTML, with its warnings."""
        return self._export("to_html", arguments, options)

    def to_markdown(self, *arguments: Any, **options: Any) -> Any:
        """The table as Markdown, with its warnings."""
        return self._export("to_markdown", arguments, options)

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """The table as a fragment of LaTeX, with its warnings."""
        return self._export("to_latex", arguments, options)

    def _export(self, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        source = pd.DataFrame(self) if arguments or options else self._report()
        return getattr(source, method)(*arguments, **options)


class AnswerTable(EffectsTable):
    """An `EffectsTable` that can also be saved."""

    def result(self) -> Any:
        """Return this table's answer as a `Result`, which can be summarised, saved and pooled."""
        return self._result


class PathEffects(AnswerTable):
    """An `EffectsTable` with a row for each path, whose `plot` is the causal graph."""

    def _estimate_text(self, row: str) -> str:
        """Return a path's estimate and interval as text, with the same decimals for every path."""
        estimate, lower, upper = self.loc[row, ["estimate", "ci_lower", "ci_upper"]]
        largest = self[["estimate", "std_error"]].abs().max(axis=None)
        decimals = decimals_for(largest, digits=3)
        numbers = [rounded(value, decimals) for value in (estimate, lower, upper)]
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
                + f"\n{self._estimate_text(path)}"
            )
            backing = {"fc": "white", "ec": "none", "pad": 1}
            ax.text(*place, label, color=colour, fontsize="small", bbox=backing, zorder=5, **text)
        remainder, overall = self._estimate_text("remainder"), self._estimate_text("overall")
        sums = f"Remainder {remainder}.  Overall {overall}."
        ax.text(5, -1.4, sums, color=BLACK, **text)
        ax.text(5, -2, textwrap.fill(self._labels[1], 90), color=GREY, fontsize="small", **text)
        ax.set_title(textwrap.fill(self._labels[0], 80), fontsize="medium", parse_math=False)
        return with_axes(self, ax)
