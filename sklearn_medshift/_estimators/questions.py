"""The questions that every estimator answers from a fit. Each body is in `_analysis`."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._analysis.analysis import Analysis, Work
from .._analysis.answer import add_shares
from .._analysis.effects import Estimates
from .._analysis.horizons import at_horizon, horizons_table, read_horizons
from .._analysis.modifiers import modifier_table, read_modifiers
from .._analysis.subgroups import members_of, subgroup_table
from .._audit import audit_fit
from .._audit.subgroups import audit_subgroups, check_labels, check_leverage
from .._checks import check_alpha, shown
from .._reporting.curves import HorizonEffects
from .._results.answer import Answer
from .._results.finding import Finding, read_accepted, warn
from .._runtime.cache import VersionedEstimator
from .._runtime.notices import one_thread, recording_warnings
from .._runtime.workers import progress_class
from .._study.reading import read_subgroups
from .answering import Answering


class Questions(Answering, VersionedEstimator):
    verbose: int
    memory: Any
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

    def effects_by_horizon(self, times: Any, alpha: float = 0.05) -> HorizonEffects:
        """The risks and the effects at several horizons, for a fit that has a ``horizon``.

        Each horizon is fitted by itself on the same folds, and so costs a fit. Risks at close
        horizons may therefore fall a little, by chance.

        Parameters
        ----------
        times : list of float
            Up to 50 horizons, in the units of y's ``time``.
        alpha : float, default=0.05
            One minus the level of the intervals and bands.

        Returns
        -------
        HorizonEffects
            A report with ``.to_frame()`` and ``.plot()``.
        """
        analysis, means = self._fitted(alpha)[0], {}
        with one_thread(), recording_warnings() as warned:
            horizons = read_horizons(times, analysis)
            for horizon in progress_class("Horizons", self.verbose)(horizons):
                own = at_horizon(analysis, horizon, Work(analysis.n_jobs, self.memory))
                means[horizon] = (estimates := own.estimate()).joint_means()
                if own is not analysis:
                    found = audit_fit(own, estimates, own.evidence(estimates))
                    self._warn(each.about(f"At horizon {horizon:g}") for each in found)
            table = horizons_table(means, self._answer, alpha, analysis.specification.seed)
        return HorizonEffects(table, self._answer, self._answer.warnings + warned, alpha)
