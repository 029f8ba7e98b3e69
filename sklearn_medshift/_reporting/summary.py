"""The report of one fit: the answer in plain sentences, and each effect defined in words."""

from typing import Any

import numpy as np
import pandas as pd

from .._results.answer import OVERALL, Answer
from .._results.family import by_member, effects_table
from .document import Document, Section, decimals_for, rounded, with_axes
from .outcomes import draw_family, family_labels
from .plots import draw_forest, effect_colours

_OVERALL = (
    "overall is the change that would really be seen. total draws the mediators apart from "
    "the intermediate confounders, so the two differ by gap if those interact in the outcome."
)


class Summary(Document):
    """A fit's answer in plain sentences, with its effects, means, data and method.

    It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    answer : str
        The sentences with which it begins.
    effects, means : DataFrame
        The estimator's ``effects_`` and ``means_``, with intervals at the summary's level.
    warnings : list of str
        Every warning of the fit.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 500, random_state=0)
    >>> model = InterventionalMediation(**study.roles, n_repeats=1, random_state=0)
    >>> model.fit(study.data, study.target).summary().answer.partition(" by ")[0]
    'Setting A to 1, and not to 0, raises the mean of Y'
    """

    def __init__(self, answer: Answer, alpha: float) -> None:
        self.effects, words = effects_table(answer, "difference", alpha), answer.words
        self.means = by_member(answer, lambda member: member.means_table(alpha))
        opening = [_opening_sentences(member, alpha) for member in answer.members]
        self.answer, self.warnings = " ".join(opening), list(answer.warnings)
        self._labels = forest_labels(answer, alpha)
        heading = f"Effects ({words.sign}), with {100 * (1 - alpha):g}% intervals"
        definitions = [words.question, *words.effects] if words.question else list(words.effects)
        definitions += [_proportion(answer, alpha)] if words.quotes_proportion else []
        overall = by_member(answer, lambda x: x.overall_table(alpha)) if answer.unlinked else None
        of_level = "" if answer.last_level is None else f" of {answer.last_level}"
        sections = [
            Section(lines=opening, is_lead=True),
            Section("Warnings", self.warnings, is_caveat=True),
            Section(
                "Accepted findings",
                [finding.message for finding in answer.findings if finding.accepted],
            ),
            Section(heading, definitions, self.effects),
            Section(
                f"The ordinary total effect{of_level}",
                [] if overall is None else [_OVERALL],
                overall,
            ),
            Section(
                "Means" + f" of {answer.outcome.name}" * (not answer.family),
                words.means,
                self.means,
            ),
            Section("Data", answer.data),
            Section("Method", answer.method),
        ]
        super().__init__(words.title, sections)

    def plot(self, ax: Any = None) -> "Summary":
        """Draw the effects and their intervals as a forest plot, and return this summary."""
        if self.effects.index.nlevels > 1:
            return with_axes(self, draw_family(self.effects, self._labels, ax))
        rows = [
            (name.capitalize(), colour)
            for name, colour in effect_colours(self.effects.index).items()
        ]
        return with_axes(self, draw_forest(self.effects, rows, self._labels, ax))


def forest_labels(answer: Answer, alpha: float) -> tuple[str, str]:
    """Return the title of an answer's forest plot, and the label of its x axis."""
    if answer.family is not None:
        return family_labels(answer, alpha)
    level = f"with {100 * (1 - alpha):g}% intervals"
    label = f"Effect on {answer.outcome.name} ({answer.words.sign}), {level}"
    return answer.words.action.rstrip(","), label


def _opening_sentences(answer: Answer, alpha: float) -> str:
    """Return the sentences that open a summary: the change in the outcome, and its parts.

    They speak of rises and falls, so they read the same under either sign.
    """
    effects, words = answer.effects.table(alpha), answer.words
    headline_effect = OVERALL if answer.unlinked else answer.whole
    if answer.unlinked:
        effects = pd.concat([effects, answer.overall_table(alpha).loc[[OVERALL]]])
    limits = ["ci_lower", "ci_upper"][:: words.rise]
    changes = words.rise * effects[["estimate", *limits]]
    sizes = np.abs(np.r_[changes.loc[headline_effect, "estimate"], effects["std_error"]])
    sizes = np.r_[sizes, changes["estimate"].abs() * (sizes[0] == 0)]
    decimals = decimals_for(sizes[np.isfinite(sizes)].max(initial=0), digits=3)

    def number(value: float, sign: str = "+") -> str:
        return rounded(value, decimals, sign)

    def with_interval(effect: str) -> str:
        estimate, lower, upper = changes.loc[effect]
        return number(estimate) + (
            "" if np.isnan(lower) else f" ({number(lower)} to {number(upper)})"
        )

    outcome, level = answer.outcome.phrase, f"{100 * (1 - alpha):g}% interval"
    total, lower, upper = changes.loc[headline_effect]
    if total == 0:
        main_clause = f"leaves {outcome} unchanged"
    elif lower <= 0 <= upper:
        main_clause = f"has no clear effect on {outcome}: the change is {number(total)} "
        main_clause += f"({level} {number(lower)} to {number(upper)})"
    else:
        near, far = (number(limit, "-") for limit in sorted([abs(lower), abs(upper)]))
        interval = (
            "this method gives no interval" if np.isnan(lower) else f"{level} {near} to {far}"
        )
        verb = "raises" if total > 0 else "lowers"
        main_clause = f"{verb} {outcome} by {number(abs(total), '-')} ({interval})"
    parts = [f"{with_interval(effect)} {phrase}" for effect, phrase in words.parts.items()]
    whole = "Of that change"
    if answer.unlinked:
        whole = "With the mediators drawn apart from the intermediate confounders, the change is "
        whole += f"{with_interval(answer.whole)}. Of that change"
    parts[1:] = [*parts[1:-1], *(f"and {part}" for part in parts[1:][-1:])]
    decomposition = f" {whole}, {', '.join(parts)}{words.offset}." if parts else ""
    return f"{words.action} {main_clause}.{decomposition}"


def _proportion(answer: Answer, alpha: float) -> str:
    """Return the sentence that gives the proportion mediated."""
    proportion = answer.proportion_mediated(alpha)
    text = f"not reported, as the {answer.whole} effect cannot be told from zero"
    if pd.notna(proportion["ci_lower"]):
        text = "{estimate:.3g} ({ci_lower:.3g} to {ci_upper:.3g})".format_map(proportion)
    return f"Proportion mediated: {text}."
