"""Other ways to split the effect of a fit of one time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from .._analysis.analysis import Analysis, Work
from .._analysis.answer import answer_of
from .._analysis.description.record import plain
from .._analysis.effects import Estimates
from .._analysis.estimands.base import Estimand
from .._analysis.estimands.by_level import ByLevel
from .._analysis.estimands.controlled import Controlled, FourWay
from .._analysis.estimands.paths import Paths
from .._analysis.estimands.two_levels import TwoLevels
from .._analysis.further import by_chain, combined
from .._analysis.held_mediators import four_way_details, hold_mediators
from .._audit import audit_fit
from .._audit.questions import unsaid
from .._reporting.summary import forest_labels
from .._reporting.tables import AnswerTable, PathEffects
from .._results.answer import Answer
from .._results.finding import Finding
from .._results.intervals import holm
from .._runtime.notices import one_thread, recording_warnings
from .._runtime.workers import progress_class
from .one_time import OneTime

_AnyTable = TypeVar("_AnyTable", bound=AnswerTable)


class Decompositions(OneTime):
    def _further(
        self, estimand: Estimand, chained: Estimand | None, others: Mapping[str, Estimand]
    ) -> Answer:
        """Its means come from the fit, from the `others` on its nuisances, and from a chain."""
        (analysis, fitted), found = self._fitted(), []
        parts = [fitted]
        with one_thread(), recording_warnings() as warned:
            for subject, other in progress_class("Comparisons", self.verbose)(others.items()):
                asked = analysis.asking(other)
                parts.append(asked.estimate(fitted))
                found += [x.about(subject) for x in self._unsaid(asked, parts[-1])]
            if chained is not None:
                work = Work(analysis.n_jobs, self.memory, self.verbose)
                asked, estimates = by_chain(analysis, chained, work)
                parts.append(estimates)
                found += self._unsaid(asked, estimates)
            found = self._warn(found)
            answer = answer_of(analysis, combined(estimand, parts))
        findings, warned = self._answer.findings + found, self._answer.warnings + warned
        return replace(answer, findings=findings, warnings=warned)

    def _unsaid(self, analysis: Analysis, estimates: Estimates) -> list[Finding]:
        found = audit_fit(analysis, estimates, analysis.evidence(estimates))
        return unsaid(found, self._answer.findings)

    def _table(
        self,
        kind: type[_AnyTable],
        estimand: Estimand,
        answer: Answer,
        alpha: float,
        **details: Any,
    ) -> _AnyTable:
        record = self._study_record()
        record["question"] |= plain(estimand.settings(self._analysis.study.sample.schema))
        given = answer.words.title, forest_labels(answer, alpha)
        notes, result = [*answer.words.effects, estimand.assumptions], self._result(answer, record)
        return kind._of(
            answer.effects.table(alpha), *given, notes, answer.warnings, result, **details
        )

    def _two_levels(self, question: str, instead: str) -> TwoLevels:
        raise ValueError(
            f"{question} compares levels of the exposure, and a stochastic intervention sets none. "
            f"Fit InterventionalMediation, or use {instead}."
        )

    def effects_by_path(self, alpha: float = 0.05) -> PathEffects:
        """The overall effect, split over the four paths from the exposure to the outcome.

        Unlike the rows of ``effects_``, each is zero where its path is absent, and they add up to
        the change that would really be seen. They also assume that the intermediate confounders
        have no hidden confounding with the mediators or the outcome. It costs about two fits.

        Returns
        -------
        PathEffects
            Rows ``direct``, ``intermediate``, ``intermediate_and_mediators``, ``mediators``,
            ``remainder`` and ``overall``, with the columns of ``effects_``. ``.plot()`` draws the
            causal graph, and ``.result()`` can be saved.
        """
        analysis = self._fitted(alpha)[0]
        schema = analysis.study.sample.schema
        estimand = Paths(analysis.estimand, bool(schema.intermediate), bool(schema.mediators))
        roles = schema.exposures, schema.intermediate, schema.mediators, (schema.outcome,)
        names = ([each.name for each in role] for role in roles)
        columns = dict(
            zip(["exposure", "intermediate", "mediators", "outcome"], names, strict=True)
        )
        answer = self._further(estimand, estimand, {})
        return self._table(PathEffects, estimand, answer, alpha, columns=columns)

    def controlled_direct_effect(
        self, at: Any, alpha: float = 0.05, *, window: Any = None
    ) -> AnswerTable:
        """The effect that would be left if everyone's mediators were held at one value.

        Parameters
        ----------
        at : value, or dict by mediator
            In the mediators' own units or labels.
        alpha : float, default=0.05
        window : float, or dict by mediator, optional
            For a mediator with over 10 values, the half-width within which rows stand for ``at``.
            The default narrows as the rows grow.

        Returns
        -------
        AnswerTable
            The row ``controlled_direct``. ``.details["window"]`` has the half-widths.
        """
        analysis = self._fitted(alpha)[0]
        estimand = Controlled(analysis.estimand, hold_mediators(analysis, at, window))
        answer = self._further(estimand, estimand, {})
        return self._table(AnswerTable, estimand, answer, alpha, window=estimand.held.windows)

    def four_way(self, at: Any, alpha: float = 0.05, *, window: Any = None) -> AnswerTable:
        """For two levels: the total effect by whether mediation and interaction are at work.

        The arguments are those of `controlled_direct_effect`.

        Returns
        -------
        AnswerTable
            Rows ``controlled_direct`` (neither), ``reference_interaction`` (interaction alone),
            ``mediated_interaction`` (both), ``pure_indirect`` (mediation alone) and ``total``.
            ``.details`` has the ``window``, both of the usual ``decompositions``, and the
            ``interaction_p_value``, which tests that the second and third rows are both zero.
        """
        analysis = self._fitted(alpha)[0]
        asked = self._two_levels("four_way", "controlled_direct_effect")
        estimand = FourWay(asked, held := hold_mediators(analysis, at, window))
        swapped = {"With treated and control exchanged": estimand.swapped}
        answer = self._further(estimand, Controlled(asked, held), swapped)
        details = four_way_details(answer.effects, alpha, analysis.specification.seed)
        table = self._table(AnswerTable, estimand, answer, alpha, window=held.windows, **details)
        table.notes.append(
            f"The test of no interaction has p = {details['interaction_p_value']:.2g}."
        )
        return table

    def effects_by_level(self, alpha: float = 0.05) -> AnswerTable:
        """For two levels: the effects of every other level against ``control``, from this fit.

        Each level fits one more regression in each fold.

        Returns
        -------
        AnswerTable
            Indexed by (level, effect), with the columns of ``effects_`` and ``p_adjusted``, which
            is Holm's over all the rows.
        """
        analysis = self._on_grid("effects_by_level", alpha)[0]
        asked, exposure = (
            self._two_levels("effects_by_level", "effect_curve"),
            analysis.study.sample.schema.exposure,
        )
        levels = exposure.values[exposure.values != asked.control]
        each = {exposure.label(x): replace(asked, treated=float(x)) for x in levels}
        others = {f"For the level {label}": x for label, x in each.items() if x != asked}
        estimand = ByLevel(asked, each)
        table = self._table(AnswerTable, estimand, self._further(estimand, None, others), alpha)
        names = [exposure.to_labels(levels), list(asked.contrasts)]
        table.index = pd.MultiIndex.from_product(names, names=["level", "effect"])
        table["p_adjusted"] = holm(table["p_value"].to_numpy())
        table.notes.append("p_adjusted is Holm's, over all the rows.")
        table._labels = (
            f"Each level of {exposure.name} against {exposure.label(asked.control)}",
            table._labels[1],
        )
        return table
