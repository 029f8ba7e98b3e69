"""What the two estimators of one time share: other ways to split the effect."""

from typing import Any

import pandas as pd

from .._audit.questions import audit_block, check_screen
from .._data.reading import ReadOptions, read_study
from .._data.roles import Columns, RoleChoice, choice_at_one_time
from .._data.study import Study
from .._estimands.two_levels import TwoLevels
from .._questions.analysis import require_one_exposure
from .._questions.controlled import Controlled, FourWay, four_way_details, hold_mediators
from .._questions.each_mediator import blocks_to_part, mediator_table, through_block
from .._questions.in_order import in_order
from .._questions.levels import every_level, level_table
from .._questions.paths import Paths, columns_on_paths
from .._questions.screen import screen
from .._reporting.mediators import (
    MediatorEffects,
    MediatorScreen,
    OrderedEffects,
    mediator_effects,
    mediator_screen,
)
from .._reporting.summary import forest_labels
from .._reporting.tables import AnswerTable, PathEffects
from .._runtime.notices import recording_warnings
from .._runtime.progress import in_steps, working
from .base import Mediation


class OneTime(Mediation):
    """The base of the estimators whose exposures and mediators are measured once."""

    def _roles(self) -> RoleChoice:
        return choice_at_one_time(self)

    def _read(self, reading: ReadOptions, *data: Any) -> tuple[Study, Columns]:
        return read_study(reading, self._roles(), *data)

    def effects_by_mediator(self, blocks: Any = None, alpha: float = 0.05) -> MediatorEffects:
        """The indirect effect through each mediator, with no order assumed among them.

        Each block fits three more nuisances in each fold of half the repeats (at least two), and
        is estimated in one step.

        Parameters
        ----------
        blocks : dict, optional
            From a name to a list of mediators that count as one. By default each is its own.
        alpha : float, default=0.05

        Returns
        -------
        DataFrame
            A row for each block, then ``remainder`` and their sum ``indirect``, with the columns
            of ``effects_``. Five or more blocks also get Holm's ``p_adjusted``. ``.plot()`` draws
            a forest plot.
        """
        require_one_exposure(analysis := self._fitted(alpha), "effects_by_mediator")
        blocks, parts, findings = blocks_to_part(blocks, analysis), {}, list(self._answer.findings)
        with working("Mediators", self.verbose), recording_warnings() as warned:
            for name in in_steps(blocks):
                through = through_block(analysis, blocks[name])
                parts[name] = through.estimates.effects().only([analysis.estimand.mediated])
                if through is not analysis:
                    findings += self._warn(audit_block(name, through, analysis, findings))
        table = mediator_table(parts, analysis.estimates, alpha)
        return mediator_effects(
            table,
            forest_labels(self._of_rows_held()[0], alpha),
            self._of_rows_held()[0].warnings + warned,
        )

    def effects_in_order(self, blocks: Any = None, alpha: float = 0.05) -> OrderedEffects:
        """The overall effect, split by the step at which it enters some ordered mediators.

        A step's row holds every path that enters there, wherever it goes next. It assumes no hidden
        confounding of any step with what follows it. Each step costs about a fit, or less.

        Parameters
        ----------
        blocks : dict, optional
            From a name to a list of mediators that are one step, in the order of time, up to 100.
            By default each mediator is a step, in the order of ``mediators``. Any that is in no
            block is taken to come last, and counts as direct.
        alpha : float, default=0.05

        Returns
        -------
        OrderedEffects
            A row ``intermediate`` if there are such confounders, one for each block, ``direct``
            and their sum ``overall``, with the columns of ``effects_``. ``.plot()`` is a waterfall.
        """
        analysis = (inquiry := self._inquiry(alpha)).fit
        estimand, null = in_order(analysis, blocks), analysis.estimand.without_offset()
        reuses = estimand.ends_as_fitted and analysis.estimand.has_offset
        answer = inquiry.other_means(estimand, estimand, {"With no offset": null} if reuses else {})
        rows = pd.Index([*estimand.labels, *list(answer.contrasts)[-2:]], tupleize_cols=False)
        effects = answer.effects.table(alpha).set_axis(rows)
        return inquiry.table(OrderedEffects, estimand, answer, effects=effects)

    def screen_mediators(self, alpha: float = 0.05) -> MediatorScreen:
        """A quick test of each mediator: does the intervention move it, and it the outcome?

        It takes up to 50,000 mediators, which may outnumber the rows.

        Parameters
        ----------
        alpha : float, default=0.05
            The false discovery rate at which the plot and the report name discoveries.

        Returns
        -------
        MediatorScreen
            By mediator: the overall ``effect_on_mediator``, the outcome's ``slope`` on it given the
            others, their standard errors, and their ``product``, which is a linear approximation to
            the effect through it. ``p_value`` tests that both differ from zero, and ``q_value``
            controls the false discovery rate.
        """
        inquiry = self._inquiry(alpha)
        with inquiry.working():
            inquiry.warn(check_screen(table := screen(inquiry.fit)))
        return mediator_screen(table, inquiry.finished(inquiry.first), alpha)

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
        analysis = (inquiry := self._inquiry(alpha)).fit
        schema = analysis.schema
        estimand = Paths(analysis.estimand, bool(schema.intermediate), bool(schema.mediators))
        answer = inquiry.other_means(estimand, estimand, {})
        return inquiry.table(PathEffects, estimand, answer, columns=columns_on_paths(schema))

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
        analysis = (inquiry := self._inquiry(alpha)).fit
        estimand = Controlled(analysis.estimand, hold_mediators(analysis, at, window))
        answer = inquiry.other_means(estimand, estimand, {})
        return inquiry.table(AnswerTable, estimand, answer, window=estimand.held.windows)

    def four_way(self, at: Any, alpha: float = 0.05, *, window: Any = None) -> AnswerTable:
        """The total effect of two levels, split by whether mediation and interaction are at work.

        The arguments are those of `controlled_direct_effect`.

        Returns
        -------
        AnswerTable
            Rows ``controlled_direct`` (neither), ``reference_interaction`` (interaction alone),
            ``mediated_interaction`` (both), ``pure_indirect`` (mediation alone) and ``total``.
            ``.details`` has the ``window``, both of the usual ``decompositions``, and the
            ``interaction_p_value``, which tests that the second and third rows are both zero.
        """
        analysis = (inquiry := self._inquiry(alpha)).fit
        asked = self._two_levels("four_way", "controlled_direct_effect")
        estimand = FourWay(asked, held := hold_mediators(analysis, at, window))
        swapped = {"With treated and control exchanged": estimand.swapped}
        answer = inquiry.other_means(estimand, Controlled(asked, held), swapped)
        details = four_way_details(answer.effects, alpha, analysis.specification.seed)
        note = f"The test of no interaction has p = {details['interaction_p_value']:.2g}."
        return inquiry.table(
            AnswerTable, estimand, answer, note=note, window=held.windows, **details
        )

    def effects_by_level(self, alpha: float = 0.05) -> AnswerTable:
        """The effects of every other level against ``control``, from a fit of two levels.

        Each level fits one more regression in each fold.

        Returns
        -------
        AnswerTable
            Indexed by (level, effect), with the columns of ``effects_`` and ``p_adjusted``, which
            is Holm's over all the rows.
        """
        analysis = (inquiry := self._inquiry(alpha)).fit
        require_one_exposure(analysis, "effects_by_level")
        asked = self._two_levels("effects_by_level", "effect_curve")
        exposure = analysis.schema.exposure
        estimand = every_level(asked, exposure)
        others = {
            f"For the level {level}": comparison
            for level, comparison in estimand.levels_asked.items()
            if comparison != asked
        }
        answer = inquiry.other_means(estimand, None, others)
        return inquiry.table(
            AnswerTable,
            estimand,
            answer,
            effects=level_table(answer.effects, estimand, exposure, alpha),
            title=f"Each level of {exposure.name} against {exposure.label(asked.control)}",
            note="p_adjusted is Holm's, over all the rows.",
        )

    def _two_levels(self, question: str, instead: str) -> TwoLevels:
        """The levels that the fit compares. By default it has none, and the question is refused."""
        raise ValueError(
            f"{question} compares levels of the exposure, and a stochastic intervention sets none. "
            f"Fit InterventionalMediation, or use {instead}."
        )
