"""The questions that both estimators answer from a fit. Each body is in `_analysis`."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._analysis import each_mediator, sensitivity
from .._analysis.analysis import Analysis
from .._analysis.answer import add_shares
from .._analysis.effects import Estimates
from .._analysis.modifiers import modifier_table, read_modifiers
from .._analysis.subgroups import members_of, subgroup_table
from .._answers.answer import Answer
from .._answers.bounds import Confounding, bounds_table
from .._answers.finding import Finding, read_accepted, warn
from .._audit.questions import check_block
from .._audit.subgroups import audit_subgroups, check_labels, check_leverage
from .._checks import check_alpha, shown
from .._reporting.mediators import MediatorEffects, mediator_effects
from .._reporting.sensitivity import Sensitivity
from .._reporting.summary import forest_labels
from .._runtime.notices import recording_warnings
from .._runtime.threads import one_thread
from .._runtime.versions import VersionedEstimator
from .._runtime.workers import progress_class
from .._study.reading import read_subgroups
from .answering import Answering


class Questions(Answering, VersionedEstimator):
    verbose: int
    _analysis: Analysis
    _estimates: Estimates | None  # None in a copy without data
    _answer: Answer
    accepted_findings: Any

    def _warn(self, findings: Iterable[Finding]) -> list[Finding]:
        return warn(findings, read_accepted(self.accepted_findings))

    def _answered(self, alpha: float, *, with_shares: bool = False) -> Answer:
        check_is_fitted(self)
        check_alpha(alpha)
        if not with_shares or self._estimates is None:
            return self._answer
        with one_thread():
            return add_shares(self._answer, self._analysis, self._estimates)

    def _fitted(self, alpha: float = 0.05) -> tuple[Analysis, Estimates]:
        """For the questions that need the rows of the fit."""
        check_is_fitted(self)
        check_alpha(alpha)
        if self._estimates is None:
            raise ValueError(
                "This question needs the rows of the fit, which without_data() left out of this "
                "copy. Ask it of the original model."
            )
        return self._analysis, self._estimates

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
        analysis, estimates = self._fitted(alpha)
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

    def effects_by(self, labels: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The effects within each level of a baseline variable, with no refit.

        Parameters
        ----------
        labels : covariate's name, or array-like of shape (n_samples,)
            They must be a covariate or a function of the covariates, such as age in bands.
        alpha : float, default=0.05

        Returns
        -------
        DataFrame
            Indexed by (level, effect), with the columns of ``effects_``.
        """
        analysis, estimates = self._fitted(alpha)
        codes, names = read_subgroups(labels, analysis.study)
        subgroups = members_of(codes)
        with one_thread():
            self._warn(check_labels(analysis.study, codes, names))
            column = "" if names.name is None else f"{shown(names.name)} = "
            named = {column + shown(x): rows for x, rows in zip(names, subgroups, strict=True)}
            self._warn(audit_subgroups(analysis, estimates, named))
        return subgroup_table(estimates, subgroups, names, alpha)

    def effect_modifiers(self, columns: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The best linear projection of each effect on some covariates, with no refit.

        Parameters
        ----------
        columns : covariate's name, or list of them
            They are not centred, and a category's levels are set against its first.
        alpha : float, default=0.05

        Returns
        -------
        DataFrame
            Indexed by (effect, term), with the columns of ``effects_``.
        """
        analysis, estimates = self._fitted(alpha)
        estimates.require_influence("effect_modifiers")
        terms = read_modifiers(analysis.study.sample, columns)
        self._warn(audit_subgroups(analysis, estimates, terms.subgroups))
        leverage = {terms.names[j]: terms.leverage[j] for j in terms.quantities}
        self._warn(check_leverage(estimates.sampling, leverage))
        return modifier_table(estimates, terms, alpha)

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
        (analysis, estimates), hidden = self._fitted(alpha), Confounding(cf_y, cf_d, rho)
        estimates.require_influence("sensitivity")
        with one_thread():
            joint = sensitivity.bias_scale(analysis, estimates)
            bounds = bounds_table(joint, hidden, alpha)
            benchmarks = sensitivity.benchmarks_table(analysis, estimates, benchmark)
        scale = pd.Series(joint.values[len(bounds) :], bounds.index)
        return Sensitivity(bounds, benchmarks, scale, hidden, self._answer, alpha)
