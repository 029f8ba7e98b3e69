"""The table of the effects through each mediator."""

from typing import Any, ClassVar

import pandas as pd

from .document import Document, Section
from .plots import draw_forest


class MediatorEffects(pd.DataFrame):
    """A DataFrame whose `plot` is a forest plot, and whose exports carry the warnings.

    Given any argument, the exports are pandas' own. Anything computed from it is a plain frame.

    Attributes
    ----------
    warnings : list of str
        Those of the fit, and those of each mediator's analysis.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.
    """

    _metadata: ClassVar[list[str]] = ["warnings", "ax_", "figure_", "_label"]

    def _report(self) -> Document:
        notes = [
            f"{self._label}. Each mediator's row is the indirect effect through it alone. "
            "remainder is what runs through their dependence on each other, or through mediators "
            "in no block; with it they sum to indirect."
        ]
        notes += ["p_adjusted is Holm's, over the mediators."] * ("p_adjusted" in self)
        sections = [
            Section("Warnings", self.warnings, is_caveat=True),
            Section("", notes, pd.DataFrame(self)),
        ]
        return Document("Indirect effects by mediator", sections)

    def plot(self, ax: Any = None) -> "MediatorEffects":
        """Draw the effects and their intervals as a forest plot, and return this table."""
        self.ax_ = draw_forest(self, self._label, ax)
        self.figure_ = self.ax_.figure
        return self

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


def mediator_effects(table: pd.DataFrame, label: str, warnings: list[str]) -> MediatorEffects:
    effects = MediatorEffects(table)
    effects._label, effects.warnings = label, warnings
    return effects
