"""The report of one fit, with each effect defined in words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._study.encoding import Encoder
from .._study.sample import Study
from .._study.variables import Variable
from ..interventions._domain import listed_labels
from .answer import action, answer
from .document import Document, Section, drawn
from .plots import draw_forest

_METHOD_NAMES = {
    "tmle": "targeted minimum loss estimation (TMLE)",
    "onestep": "one-step",
    "plugin": "plug-in, for comparison only: it has no valid standard error",
    "ipw": "weighting, for comparison only: it has no valid standard error",
}
_LISTED = 40
_OVERALL = (
    "overall is what an analysis with no mediators estimates. total draws the mediators apart from "
    "the intermediate confounders, so the two differ by gap if those interact in the outcome."
)


def forest_labels(analysis: Analysis, alpha: float) -> tuple[str, str]:
    """The title, and the axis's label."""
    estimand, schema = analysis.estimand, analysis.study.sample.schema
    level = f"with {100 * (1 - alpha):g}% intervals"
    label = f"Effect on {schema.outcome.name} ({estimand.sign_in_words}), {level}"
    return action(estimand, schema).rstrip(","), label


@dataclass(frozen=True)
class Wording:
    """What an estimator has to say about its own effects."""

    title: str
    question: str
    effects: list[str]
    means: list[str]


class Summary(Document):
    """Prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    answer : str
        The sentences with which it begins.
    effects, means : DataFrame
        As ``effects_`` and ``means_``, at the summary's level.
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

    def __init__(
        self,
        wording: Wording,
        analysis: Analysis,
        estimates: Estimates,
        overall: pd.DataFrame | None,
        warnings: list[str],
        alpha: float,
    ) -> None:
        self.effects, self.means = estimates.effects_table(alpha), estimates.means_table(alpha)
        study, estimand, self.warnings = analysis.study, analysis.estimand, warnings
        self.answer = answer(self.effects, estimand, study.sample.schema, alpha)
        self._labels = forest_labels(analysis, alpha)
        heading = f"Effects ({estimand.sign_in_words}), with {100 * (1 - alpha):g}% intervals"
        sections = [
            Section(lines=[self.answer], is_lead=True),
            Section("Warnings", warnings, is_caveat=True),
            Section(heading, [wording.question, *wording.effects], self.effects),
            Section("The ordinary total effect", [] if overall is None else [_OVERALL], overall),
            Section(f"Means of {estimates.outcome.name}", wording.means, self.means),
            Section("Data", _describe_data(study, estimates)),
            Section("Method", _describe_method(estimates, len(analysis.specification.folds[0]))),
        ]
        super().__init__(wording.title, sections)

    def plot(self, ax: Any = None) -> "Summary":
        """Draw the effects and their intervals as a forest plot, and return this summary."""
        return drawn(self, draw_forest(self.effects, self._labels, ax))


def _describe_variable(variable: Variable) -> str:
    if variable.labels is None:
        steps = f", in steps of {variable.step:g}" if variable.step else ""
        return f"{variable.name} (continuous, {variable.lower:g} to {variable.upper:g}{steps})"
    return f"{variable.name} (discrete: {listed_labels(variable.labels)})"


def _names(encoders: tuple[Encoder, ...]) -> str:
    """With the number of categories, by which a stray label gives itself away."""
    names = [
        f"{each.name} ({len(each.categories)} categories)" if each.categories else str(each.name)
        for each in encoders[:_LISTED]
    ]
    more = f" and {len(encoders) - _LISTED} more" if len(encoders) > _LISTED else ""
    return (", ".join(names) or "none") + more


def _describe_data(study: Study, estimates: Estimates) -> list[str]:
    sample, schema = study.sample, study.sample.schema
    rows = f"Rows: {len(sample):,}"
    if (sample.weights != 1).any():
        rows += ", with sampling weights"
    if not study.kept.all():
        rows += f" ({(~study.kept).sum():,} more have zero weight)"
    if study.clusters is not None:
        rows += f", in {estimates.sampling.n_units:,} clusters (cluster-robust t intervals)"
    if study.strata is not None:
        freedom = estimates.sampling.degrees_of_freedom
        rows += f", in {study.strata.max() + 1:,} strata ({freedom:,} degrees of freedom)"
    intermediate = ", ".join(map(_describe_variable, schema.intermediate)) or "none"
    lines = [
        f"{rows}.",
        f"Exposure: {_describe_variable(schema.exposure)}.",
        f"Intermediate confounders: {intermediate}.",
        f"Mediators: {_names(schema.mediators)}.",
        f"Covariates: {_names(schema.covariates)}.",
    ]
    if schema.gaps:
        lines.append(
            f"Rows that lack {' or '.join(str(each.name) for each in schema.gaps.values())}: "
            f"{(~sample.complete).sum():,}. They are kept, and assumed missing at random given the "
            "columns that every row has, the outcome among them."
        )
    if study.endings is not None:
        censored, events, competing, at_risk = study.endings
        lines.append(
            f"By time {schema.horizon:g}: {events:,} events, "
            + (f"{competing:,} competing events, " if competing else "")
            + f"{censored:,} rows censored and {at_risk:,} still at risk. Censoring is assumed "
            "to be at random given the covariates, exposure, intermediate confounders and "
            "mediators."
        )
    elif n_missing := (~sample.seen).sum():
        lines.append(
            f"Missing outcomes: {n_missing:,}, assumed missing at random given the covariates, "
            "exposure, intermediate confounders and mediators."
        )
    if incomplete := tuple(each for each in schema.covariates if each.marks_missing):
        lines.append(
            f"Missing covariates ({_names(incomplete)}) get indicators and are imputed within "
            "folds. This assumes that what was recorded, with which values are missing, "
            "suffices to control confounding."
        )
    return lines


def _describe_method(estimates: Estimates, n_folds: int) -> list[str]:
    by_repeat = estimates.repeats_table()
    folds = (
        f"Its helper models (the nuisances) are cross-fitted: each of {n_folds} folds of rows is "
        "predicted from the others."
    )
    if n_folds == 1:
        folds = "Nuisances are not cross-fitted, so flexible learners make the intervals invalid."
    lines = [f"Estimator: {_METHOD_NAMES[estimates.method]}. {folds}"]
    if len(by_repeat) > 1:
        spreads = ", ".join(f"{name} {value:.2g}" for name, value in by_repeat.std().items())
        lines.append(
            f"Averaged over {len(by_repeat)} repeated splits. Standard deviation of one split's "
            f"estimate: {spreads}."
        )
    return [
        *lines,
        "The effects are causal only if the covariates and intermediate confounders leave no "
        "confounding of exposure, mediators and outcome, which data cannot show.",
    ]
