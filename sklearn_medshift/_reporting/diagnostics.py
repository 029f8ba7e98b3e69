"""The report of a fit's diagnostics: its findings, weights, learners and balance."""

from typing import Any

import pandas as pd

from .._checks import listing
from .._results.answer import Answer
from .._results.finding import findings_table
from .._typing import Array
from .document import Document, Section, with_axes
from .plots import draw_balance, draw_exposure, draw_visits, draw_weights, two_panels

_WEIGHTS = "Each mean weighs the rows. Sound weights average about 1, and few are capped."
_BIAS = (
    "The correction has been added to each effect, and widens its interval. It is 0 where "
    "training on a quarter of the rows moves the effects no more than chance would."
)
_VISITS = (
    "Who is left at each visit, and the effective number of rows of each mean as its weights "
    "multiply."
)
_NATURAL_COURSE = (
    "The outcome as it was observed, beside the fit's estimate with nothing changed. They should "
    "differ only as far as those who drop out differ from those who stay."
)
_LOSSES = "Each helper model (nuisance) should predict no worse than a constant."


class Diagnostics(Document):
    """The checks of a fit, and its weights, learners and balance.

    It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    verdict : str
        The sentence with which it begins.
    findings : DataFrame
        One row for each finding of the audit: its ``severity`` (``"warning"`` if the numbers may
        be wrong, else ``"note"``), ``kind``, ``columns`` and ``message``.
    bias : DataFrame or None
        With ``bias_correction``, for each effect: the ``uncorrected`` estimate and its
        ``uncorrected_std_error``, the ``correction`` that was added, and that ``in_std_errors``.
    weights : DataFrame
        For each mean: ``max_weight``, ``share_capped``, ``effective_sample_size``,
        ``mean_weight`` (before stabilisation; near 1 if the data have support), and whether
        targeting ``converged``.
    learners : DataFrame
        For each nuisance: the ``metric``, its held-out ``loss``, the ``constant_loss``, and for a
        Super Learner each member's mean weight, as ``weight_<member>``.
    balance : DataFrame
        For each covariate, or level of one: its standardised difference ``before`` and ``after``
        weighting, between the rows that the overall effect weighs up and those it weighs down.
    visits : DataFrame or None
        If there are several visits: the ``rows`` at each, how many ``had_event`` or
        ``dropped_out`` before it, the ``share_moved``, and each mean's effective number of rows.
        With ``missing="continue"``, ``with_gaps`` counts the rows that go on without some value.
        With a ``horizon``, ``observed_risk`` is the plain risk by the time of the visit.
    natural_course : DataFrame or None
        Over time: the ``observed`` mean of the known outcomes, or Aalen and Johansen's plain risk;
        and the estimate of the ``natural`` course, with its 95% interval.
    warnings : list of str
        The fit's warnings, and any nuisance that does clearly worse than a constant.
    axes_, ax_, figure_ : the panels, the first of them, and the Figure
        Set by the plots.

    Examples
    --------
    >>> from sklearn_medshift import IPSI, StochasticInterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 500, random_state=0)
    >>> model = StochasticInterventionalMediation(IPSI(3), **study.roles, n_repeats=1)
    >>> model = model.set_params(random_state=0).fit(study.data, study.target)
    >>> model.diagnostics().verdict[:41]
    'No check found a reason to doubt this fit'
    """

    def __init__(
        self,
        weights: pd.DataFrame,
        row_weights: dict[str, Array],
        losses: pd.DataFrame,
        mixes: pd.DataFrame,
        exposures: dict[Any, tuple[pd.DataFrame, pd.DataFrame]],
        balance: pd.DataFrame,
        visits: pd.DataFrame | None,
        answer: Answer,
        natural_course: pd.DataFrame | None = None,
        bias: pd.DataFrame | None = None,
    ) -> None:
        findings, warnings = answer.findings, answer.warnings
        self.balance, self.visits, self.natural_course = balance, visits, natural_course
        self.weights, self.learners = weights, losses.join(mixes.rename(columns="weight_{}".format))
        self.findings, self.bias = findings_table(findings), bias
        self._exposures, self._row_weights = exposures, row_weights
        minor, mixes = (
            [finding for finding in findings if not finding.serious],
            mixes.dropna(how="all"),
        )
        self.warnings = warnings + [finding.message for finding in minor if finding.is_caveat]
        notes = [finding.message for finding in minor if not finding.is_caveat]
        self.verdict = _verdict(len(self.warnings), len(notes))
        sections = [
            Section(lines=[self.verdict], is_lead=True),
            Section("Warnings", self.warnings, is_caveat=True),
            Section("Notes", notes),
            Section("Visits", [] if visits is None else [_VISITS], _visits_as_text(visits)),
            Section(
                "The natural course",
                [] if natural_course is None else [_NATURAL_COURSE],
                None if natural_course is None else natural_course.map(_mean_as_text),
            ),
            Section("The learners' bias", [] if bias is None else [_BIAS], bias),
            Section("Weights", [_WEIGHTS], self.weights),
            Section("Held-out loss", [_LOSSES], losses),
            Section(
                "Super Learner weights",
                [],
                None if mixes.empty else mixes.map(_weight_as_text),
            ),
        ]
        super().__init__("Diagnostics", sections)

    def _tables_of(self, exposure: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return an exposure's two tables of shares: marginal, and allowing for the covariates.

        With None, they are those of the first exposure that is changed.
        """
        if exposure is None:
            changed = (tables for tables in self._exposures.values() if "intervened" in tables[0])
            return next(changed, next(iter(self._exposures.values())))
        if exposure not in list(self._exposures):
            raise ValueError(
                f"exposure must be one of {listing(self._exposures)}; got {exposure!r}."
            )
        return self._exposures[exposure]

    def plot(self, ax: Any = None, exposure: Any = None) -> "Diagnostics":
        """Draw the exposure's distributions and the weights, on one Axes or two; return self.

        Where there are several exposures, name one. The default is the first that is changed.
        """
        table, self.axes_ = self._tables_of(exposure)[0], two_panels(ax)
        draw_exposure(table, str(table.index.name), self.axes_[0])
        draw_weights(self._row_weights, self.axes_[1])
        return with_axes(self, ax if hasattr(ax, "figure") else self.axes_[0])

    def plot_balance(self, ax: Any = None) -> "Diagnostics":
        """Draw ``balance`` for the 30 covariates that differ most, and return self."""
        if self.balance.isna().all(axis=None):
            raise ValueError(
                "There is no balance to draw: it needs a covariate that varies, and an "
                "intervention that changes the exposure."
            )
        self.axes_ = [draw_balance(self.balance, ax)]
        return with_axes(self, self.axes_[0])

    def plot_overlap(self, ax: Any = None, exposure: Any = None) -> "Diagnostics":
        """Draw the exposure with and without the intervention, on one Axes or two; return self.

        The second panel allows for the covariates. Overlap is poor where the intervention puts
        rows at a chance near 0, or beyond the natural outline. ``exposure`` is as in `plot`.
        """
        tables, self.axes_ = self._tables_of(exposure), two_panels(ax)
        for table, panel in zip(tables, self.axes_, strict=True):
            draw_exposure(table, str(table.index.name), panel)
        return with_axes(self, ax if hasattr(ax, "figure") else self.axes_[0])

    def plot_visits(self, ax: Any = None) -> "Diagnostics":
        """Draw the rows that are left and gone, and each mean's effective rows; return self."""
        if self.visits is None:
            raise ValueError("There is one visit only, so there is nothing to draw by visit.")
        reasons = {"dropped_out": "Dropped out", "had_event": "Had an event"}
        gone = self.visits[list(reasons)].rename(columns=reasons)
        self.axes_ = [draw_visits(self.visits[["rows", *self._row_weights]], gone, ax)]
        return with_axes(self, self.axes_[0])


def _visits_as_text(visits: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return the table of visits as text, with whole counts and percentages."""
    if visits is None:
        return None
    forms = {"share_moved": "{:.0%}", "observed_risk": "{:.1%}"}
    return visits.apply(lambda column: column.map(forms.get(column.name, "{:,.0f}").format))


def _mean_as_text(value: float) -> str:
    """Return a mean or a limit as text, which is blank where there is no interval."""
    return "" if pd.isna(value) else f"{value:.4g}"


def _weight_as_text(weight: float) -> str:
    """Return a member's weight as text, which is blank if the nuisance has no such member."""
    return "" if pd.isna(weight) else f"{weight:.2f}"


def _verdict(n_warnings: int, n_notes: int) -> str:
    if n_warnings:
        count = "the warning" if n_warnings == 1 else f"the {n_warnings} warnings"
        return f"The numbers may be wrong: resolve {count} below before you report them."
    notes = {0: "", 1: ", beyond the note below"}.get(
        n_notes, f", beyond the {n_notes} notes below"
    )
    verdict = f"No check found a reason to doubt this fit{notes}."
    return f"{verdict} The checks cannot see hidden confounding."
