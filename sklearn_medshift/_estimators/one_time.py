"""What the estimators of one time read, and the questions that only they answer."""

from typing import Any

import pandas as pd

from .._analysis.effects import Estimates
from .._analysis.grid import each_mediator, sensitivity
from .._analysis.grid.analysis import GridAnalysis
from .._audit.questions import check_block
from .._reporting.sensitivity import Sensitivity
from .._reporting.summary import forest_labels
from .._reporting.tables import MediatorEffects, mediator_effects
from .._results.bounds import Confounding, bounds_table
from .._runtime.notices import one_thread, recording_warnings
from .._runtime.workers import progress_class
from .._study.one_visit import as_course, as_one_visit
from .._study.raw.columns import Columns
from .._study.reading import Reading, read_study
from .._study.sample import Study
from .base import Mediation


class OneTime(Mediation):
    def _read(self, reading: Reading, *data: Any) -> tuple[Study, Columns]:
        study, columns = read_study(reading, *data)
        # The grid takes one exposure, and cannot keep it to a window.
        if reading.discrete_exposure is False or columns.n_exposures > 1:
            return as_course(study), as_one_visit(columns)
        return study, columns

    def _on_grid(self, question: str, alpha: float) -> tuple[GridAnalysis, Estimates]:
        analysis, estimates = self._fitted(alpha)
        if not isinstance(analysis, GridAnalysis):
            raise ValueError(
                f"{question} is for one exposure, with no window. Fit one exposure with any others "
                "among the covariates, or cut a continuous one into levels."
            )
        return analysis, estimates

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
        analysis, estimates = self._on_grid("effects_by_mediator", alpha)
        blocks, parts = each_mediator.read_blocks(blocks, analysis), {}
        with one_thread(), recording_warnings() as warned:
            for name in progress_class("Mediators", self.verbose)(blocks):
                recast, through = each_mediator.through_block(analysis, estimates, blocks[name])
                parts[name] = through.effects().only([analysis.estimand.mediated])
                self._warn(check_block(name, recast, through) if recast is not analysis else ())
        table = each_mediator.mediator_table(parts, estimates, alpha)
        return mediator_effects(
            table, forest_labels(self._answer, alpha), self._answer.warnings + warned
        )

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        benchmark: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """How far a hidden confounder of the mediators and the outcome could move the effects.

        Parameters
        ----------
        cf_y : float, default=0.03
            The share of the outcome's residual variance that it explains.
        cf_d : float, default=0.03
            The share of the weights' variance that it explains, which is close to its share of
            the mediators' residual variance.
        rho : float, default=1.0
            The correlation between the errors that it makes in the two; 1 is the worst case.
        benchmark : covariate's name, or list of them, optional
            Covariates whose own strength to report. Each costs one more fit.
        alpha : float, default=0.05

        Returns
        -------
        Sensitivity
            A report with ``.bounds``, ``.benchmarks`` and ``.plot()``.
        """
        analysis, estimates = self._on_grid("sensitivity", alpha)
        hidden = Confounding(cf_y, cf_d, rho)
        estimates.require_influence("sensitivity")
        with one_thread():
            joint = sensitivity.bias_scale(analysis, estimates)
            bounds = bounds_table(joint, hidden, alpha)
            benchmarks = sensitivity.benchmarks_table(analysis, estimates, benchmark)
        scale = pd.Series(joint.values[len(bounds) :], bounds.index)
        return Sensitivity(bounds, benchmarks, scale, hidden, self._answer, alpha)
