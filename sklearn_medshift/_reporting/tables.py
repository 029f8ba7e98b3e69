"""A table of effects that can be drawn, and whose exports carry its warnings."""

from typing import Any, ClassVar, TypeVar

import pandas as pd

from .document import Document, Section, drawn
from .plots import draw_forest, effect_colours

Self = TypeVar("Self", bound="EffectsTable")


class EffectsTable(pd.DataFrame):
    """A DataFrame whose `plot` is a forest plot, and whose exports carry its notes and warnings.

    Given any argument, the exports are pandas' own. Anything computed from it is a plain frame.

    Attributes
    ----------
    warnings : list of str
        Those of the fit, and those of this question.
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
        cls: type[Self],
        table: pd.DataFrame,
        heading: str,
        labels: tuple[str, str],
        notes: list[str],
        warnings: list[str],
        result: Any = None,
        **details: Any,
    ) -> Self:
        """`labels` are a plot's title, and that of its axis."""
        own = cls(table)
        own._heading, own._labels, own._result = heading, labels, result
        own.notes, own.warnings, own.details = notes, warnings, details
        return own

    def __copy__(self: Self, deep: bool = True) -> Self:
        given = self._heading, self._labels, self.notes, self.warnings, self._result
        return self._of(self.copy(), *given, **self.details)

    def _report(self) -> Document:
        notes = [f"{'. '.join(self._labels)}.", *self.notes]
        table = pd.DataFrame(self)
        table.index = [*map(_name, self.index)]
        sections = [
            Section("Warnings", self.warnings, is_caveat=True),
            Section("", notes, table),
        ]
        return Document(self._heading, sections)

    def _rows(self) -> list[tuple[str, str]]:
        """Each row's name and colour."""
        effects = self.index.get_level_values(-1)
        names = [_name(x) if isinstance(x, tuple) else x.capitalize() for x in self.index]
        colours = effect_colours(effects.unique())
        return [
            (x.replace("_", " "), colours[each]) for x, each in zip(names, effects, strict=True)
        ]

    def plot(self: Self, ax: Any = None) -> Self:
        """Draw the effects and their intervals as a forest plot, and return this table."""
        return drawn(self, draw_forest(self, self._rows(), self._labels, ax))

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
        """The same answer as a `Result`: to summarise, to save and to pool."""
        return self._result


def _name(row: Any) -> Any:
    """A level that is a whole number loses its decimal point."""
    if not isinstance(row, tuple):
        return row
    return ", ".join(f"{x:.12g}" if isinstance(x, float) else str(x) for x in row)
