"""The questions that both estimators answer from a fit. Each body is in `_analysis`."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._analysis import each_mediator, sensitivity
from .._analysis.analysis import Analysis
from .._analysis.answer import without_offset
from .._analysis.effects import Estimates
from .._analysis.modifiers import modifier_table, read_modifiers
from .._analysis.subgroups import members_of, subgroup_table
from .._answers.answer import Answer
from .._answers.bounds import Confounding, bounds_table
from .._answers.finding import Finding, read_accepted, warn
from .._answers.scales import scaled_table
from .._audit.questions import check_block, check_proportion, check_scale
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


class Questions(VersionedEstimator):
    verbose: int
    _analysis: Analysis
    _estimates: Estimates
    _answer: Answer
    accepted_findings: Any

    def _warn(self, findings: Iterable[Finding]) -> list[Finding]:
        return warn(findings, read_accepted(self.accepted_findings))

    def _fitted(self, alpha: float) -> tuple[Analysis, Estimates]:
        check_is_fitted(self)
        check_alpha(alpha)
        return self._analysis, self._estimates

    def effects_table(self, scale: str = "difference", alpha: float = 0.05) -> pd.DataFrame:
        """``effects_`` at any level, or as ratios of the same means.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            A ratio needs positive means, and an odds ratio an outcome between 0 and 1. On both,
            direct times indirect is the total, and ``std_error`` is that of the logarithm.
        alpha : float, default=0.05

        Returns
        -------
        DataFrame
            For two levels, ratios also have ``e_value`` and ``e_value_ci``: those of the risk
            ratio, and of its interval's limit nearer to 1.
        """
        self._fitted(alpha)
        table = scaled_table(self._answer, scale, alpha)
        self._warn(check_scale(self._answer.outcome, scale))
        return table

    def overall_effect(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ordinary total effect, and its difference from ``total``.

        It is the change that would really be seen. They differ only with intermediate confounders.

        Returns
        -------
        DataFrame
            Rows ``overall`` and ``gap``, with the columns of ``effects_``.
        """
        self._fitted(alpha)
        return self._answer.overall_table(alpha)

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

    def proportion_mediated(self, alpha: float = 0.05) -> pd.Series:
        """The indirect effect over the total, with Fieller's interval.

        It lies outside [0, 1] when the direct and indirect effects have opposite signs. For a
        stochastic intervention it is taken with ``baseline="null"``.

        Returns
        -------
        Series
            ``estimate``, ``std_error``, ``ci_lower`` and ``ci_upper``. If the total effect cannot
            be told from zero at level ``alpha``, all are NaN and a warning says so.
        """
        with one_thread():
            proportion = without_offset(*self._fitted(alpha)).proportion_mediated(alpha)
        self._warn(check_proportion(proportion, alpha))
        return proportion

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
