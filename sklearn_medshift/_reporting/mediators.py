"""The table of the effects through each mediator."""

from typing import Any, ClassVar

import pandas as pd

from .document import Document, Section, drawn
from .plots import COLOURS, GREY, draw_forest


class MediatorEffects(pd.DataFrame):
    """A DataFrame whose `plot` is a forest plot, and whose exports carry the warnings.

    Given any argument, the exports are pandas' own. Anything computed from it is a plain frame.

    Attributes
    ----------
    warnings : list of str
        Those of the fit, and those of each mediator's analysis.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 500, random_state=0)
    >>> model = InterventionalMediation(**study.roles, cv=2, n_repeats=1, random_state=0)
    >>> model.fit(study.data, study.target).effects_by_mediator().index.tolist()
    ['Z1', 'Z2', 'Z3', 'remainder', 'indirect']
    """

    _metadata: ClassVar[list[str]] = ["warnings", "ax_", "figure_", "_labels"]

    def _report(self) -> Document:
        notes = [
            f"{'. '.join(self._labels)}. Each mediator's row is the indirect effect through it "
            "alone. remainder is what runs through their dependence on each other, or through "
            "mediators in no block; with it they sum to indirect."
        ]
        notes += ["p_adjusted is Holm's, over the mediators."] * ("p_adjusted" in self)
        sections = [
            Section("Warnings", self.warnings, is_caveat=True),
            Section("", notes, pd.DataFrame(self)),
        ]
        return Document("Indirect effects by mediator", sections)

    def plot(self, ax: Any = None) -> "MediatorEffects":
        """Draw the effects and their intervals as a forest plot, and return this table."""
        *blocks, remainder, joint = map(str, self.index)
        rows = [(name, COLOURS[2]) for name in blocks]
        rows += [(remainder.capitalize(), GREY), (joint.capitalize(), COLOURS[1])]
        return drawn(self, draw_forest(self, rows, self._labels, ax))

    def __copy__(self, deep: bool = True) -> "MediatorEffects":
        return mediator_effects(self.copy(), self._labels, self.warnings)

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


def mediator_effects(
    table: pd.DataFrame, labels: tuple[str, str], warnings: list[str]
) -> MediatorEffects:
    effects = MediatorEffects(table)
    effects._labels, effects.warnings = labels, warnings
    return effects
