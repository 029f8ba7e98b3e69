"""What both estimators do: fit, score, predict and report."""

from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import pandas as pd
from sklearn.utils.validation import check_is_fitted, validate_data

from .._analysis.analysis import Analysis
from .._analysis.answer import answer_of
from .._analysis.counterfactuals import keeps_grid
from .._analysis.description.exposure import exposure_change, exposure_table
from .._analysis.description.losses import learners_tables
from .._analysis.description.models import nuisance_models
from .._analysis.description.rows import influence_table, predictions_table, weights_table
from .._analysis.effects import Estimates
from .._analysis.estimands.base import Estimand
from .._analysis.new_rows.evaluation import evaluate
from .._analysis.new_rows.scoring import expected_outcome, scorer_of
from .._answers.finding import Finding, warn
from .._audit import audit_estimates, audit_fit, audit_study
from .._audit.new_rows import audit_evaluation, check_unforeseen
from .._audit.searches import check_scoring
from .._audit.study.inputs import Inputs
from .._checks import check_alpha, check_option, listing
from .._nuisance.crossfit import cross_fit
from .._nuisance.models.handover import check_handover
from .._nuisance.sizes import check_size
from .._nuisance.training import Specification
from .._reporting.diagnostics import Diagnostics
from .._reporting.summary import Summary
from .._runtime.callers import find_upstream
from .._runtime.notices import recording_warnings
from .._runtime.partitions import is_partitioned, stand_in
from .._runtime.threads import one_thread
from .._study.folds import make_folds
from .._study.new_rows import covariates_alone, read_covariates, read_new_rows
from .._study.raw.frames import column_names, named_stand_in
from .._study.reading import read_study
from .._study.sample import Study
from .._typing import Array
from .parameters import read_parameters
from .questions import Questions

Self = TypeVar("Self", bound="Mediation")

_PRIVATE = {"_analysis", "_estimates", "_answer", "_overall", "_scorer", "_columns"}


class Mediation(Questions):
    """Subclasses store the parameters, and say what is asked."""

    effects_: pd.DataFrame
    means_: pd.DataFrame
    exposure_change_: pd.Series
    effects_by_repeat_: pd.DataFrame
    influence_: pd.DataFrame
    nuisance_predictions_: pd.DataFrame
    nuisance_models_: dict[str, list[Any]]
    nuisance_features_: dict[str, Any]

    _discrete_exposure: ClassVar[bool] = False

    def _check_question(self) -> None:
        """Refuse the subclass's own parameters, as far as that needs no data."""

    def _estimand(self, study: Study) -> Estimand:
        raise NotImplementedError

    def fit(
        self: Self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        strata: Any = None,
    ) -> Self:
        """Cross-fit the nuisances and estimate the effects.

        Parameters
        ----------
        X : DataFrame (pandas, polars or pyarrow) or array-like of shape (n_samples, n_features)
            The exposure, intermediate confounders, mediators and covariates.
        y : array-like of shape (n_samples,)
            The outcome: binary, bounded or continuous. With ``horizon``, a frame with the columns
            ``time`` and ``event`` (0 is censored, 1 the event, and other codes compete), or a
            structured array as scikit-survival makes it.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights, of any scale. A zero weight leaves the row out.
        groups : array-like of shape (n_samples,), optional
            Cluster labels. Intervals are cluster-robust, and clusters stay whole in every split
            unless a covariate is nested in them.
        strata : array-like of shape (n_samples,), optional
            A survey's strata. Each needs two or more clusters (or rows, without ``groups``), and
            cluster labels may start afresh in each.

        Returns
        -------
        self
        """
        self._forget()
        self._check_question()
        given = read_parameters(self)
        with one_thread(), recording_warnings() as warned:
            # 1. Read the study. The numbers are those of the steps in the manual's method page.
            study, columns = read_study(given.reading, X, y, sample_weight, groups, strata)
            given.learners.check(study.sample)
            check_handover(given.learners, study.sample)
            n_repeats = given.count_repeats(study.sample)

            # 2. Define the estimand.
            estimand = self._estimand(study.complete_rows())
            keeps = keeps_grid(estimand.changed_by, study.sample.schema)
            n_jobs = check_size(
                study.sample, given.learners, n_repeats, given.n_jobs, keeps_grid=keeps
            )

            # 3. Split the rows.
            seed = given.seed(study.sample)
            folds = make_folds(given.cv, study, n_repeats, seed)

            # 4. Audit the study.
            wanted = Specification(study.sample, given.learners, folds, seed, estimand.across)
            findings = warn(
                audit_study(Inputs(study, columns, estimand, wanted, find_upstream(self)))
            )
            del columns

            # 5. Cross-fit the nuisances.
            repeats = cross_fit(wanted, given.memory, n_jobs, given.verbose, keeps_grid=keeps)
            analysis = Analysis(study, estimand, wanted, repeats, given.estimation, n_jobs)
            analysis = analysis.asking(estimand)

            # 6. Estimate the means, with their influence values.
            estimates = analysis.estimate()

            # 7. Audit the fit.
            findings += warn(audit_fit(analysis, estimates))

        # 8. Take contrasts and intervals.
        with one_thread():
            self._publish(analysis, estimates, findings, warned)
        self._scorer, self._columns = scorer_of(analysis), column_names(X)
        validate_data(self, named_stand_in(X), skip_check_array=True)
        return self

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_") or name in _PRIVATE]:
            delattr(self, name)

    def _publish(
        self, analysis: Analysis, estimates: Estimates, findings: list[Finding], warned: list[str]
    ) -> None:
        self._analysis, self._estimates, self._overall = analysis, estimates, None
        self._answer = replace(answer_of(analysis, estimates), findings=findings, warnings=warned)
        self.effects_, self.means_ = self._answer.effects.table(), self._answer.means_table()
        for name, estimate in self.effects_["estimate"].items():
            setattr(self, f"{name}_effect_", float(estimate))
        self.effects_by_repeat_ = estimates.repeats_table()
        self.influence_ = influence_table(estimates, analysis.study)
        self.nuisance_predictions_ = predictions_table(analysis, estimates)
        self.nuisance_models_, self.nuisance_features_ = nuisance_models(analysis)
        if estimates.laws:
            self.exposure_change_ = exposure_change(analysis, estimates)

    def _check_columns(self, X: Any) -> None:
        check_is_fitted(self)
        validate_data(self, named_stand_in(X), reset=False, skip_check_array=True)
        # scikit-learn compares names only where all are strings.
        if None not in (names := column_names(X), self._columns) and names != self._columns:
            raise ValueError(
                f"X must have the columns of fit, in order: {listing(self._columns or ())}."
            )

    def _on_new_rows(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> Analysis:
        self._check_columns(X)
        study, unforeseen = read_new_rows(X, y, sample_weight, self._scorer.schema, groups)
        warn(check_unforeseen(unforeseen), stacklevel=5)
        return self._scorer.on(study)

    def _read_covariates(self, X: Any) -> Study:
        check_is_fitted(self)
        schema = self._analysis.study.sample.schema
        positions = covariates_alone(X, schema, self._columns, self.n_features_in_)
        if positions is None:
            self._check_columns(X)
        return read_covariates(X, schema, positions)

    def _held_out(self, name: str, X: Any, y: Any, sample_weight: Any) -> float:
        """The one-step estimate of an effect or a mean on these rows."""
        with one_thread():
            analysis = self._on_new_rows(X, y, sample_weight)
            estimates = analysis.estimate()
            check_option("name", name, [*estimates.names, *estimates.means])
            warn(audit_estimates(analysis, estimates), stacklevel=4)
        found = estimates.effects() if name in estimates.names else estimates.joint_means()
        return float(found.only([name]).values[0])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean outcome under the intervention (or the treated level), on these rows.

        It is the one-step estimate from the fitted nuisances, whatever ``method`` is, so a search
        by this score maximises the outcome. For an outcome to avoid, use
        ``effect_scorer(..., greater_is_better=False)``. Pass rows that were not in ``fit``.
        """
        check_is_fitted(self)
        return self._held_out(self._scorer.analysis.estimand.scored_mean, X, y, sample_weight)

    def evaluate(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        alpha: float = 0.05,
        strata: Any = None,
    ) -> pd.DataFrame:
        """The one-step ``effects_`` on any number of new rows, from the fitted nuisances.

        The nuisances' error does not shrink with the new rows, so it warns when they are too many
        for the intervals to hold.

        The arguments are as in ``fit``, or are Dask collections, which are matched by position
        however they are partitioned. Those are scored partition by partition on the active Dask
        client, if there is one, and only sums come back.

        Returns
        -------
        DataFrame
            As ``effects_``.
        """
        self._check_columns(stand_in(X) if is_partitioned(X) else X)
        check_alpha(alpha)
        if y is None:
            raise ValueError("evaluate requires y to be passed, but the target y is None.")
        design = {"sample_weight": sample_weight, "groups": groups, "strata": strata}
        design = {name: values for name, values in design.items() if values is not None}
        with one_thread():
            evaluation = evaluate(self._scorer, X, y, design, self.verbose)
            warn(audit_evaluation(self._analysis, self._estimates, evaluation))
        return evaluation.means.contrast(self._analysis.estimand.contrasts).table(alpha)

    def predict(self, X: Any) -> Array:
        """Each row's expected outcome under the intervention (or the treated level).

        X has the columns that it had in ``fit``, of which only the covariates count, or the
        covariates alone. The prediction is a plug-in, averaged over the folds' models, and is not
        doubly robust.
        """
        study = self._read_covariates(X)
        warn(check_scoring())
        with one_thread():
            return expected_outcome(self._analysis, study)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report: the answer in words, the fit's warnings, then tables and definitions.

        It prints as text, shows as HTML in a notebook, and ``.plot()`` draws a forest plot.
        """
        check_is_fitted(self)
        check_alpha(alpha)
        answer = self._answer
        try:
            if self._analysis.study.sample.schema.intermediate:
                answer = replace(answer, overall=self._overall_effect())
        except RuntimeError as error:  # as when a learner asks for a confounder by name
            failure = f"The ordinary total effect could not be estimated. {error}"
            answer = replace(answer, warnings=[*answer.warnings, failure])
        return Summary(answer, alpha)

    def diagnostics(self) -> Diagnostics:
        """A report with ``.findings``, ``.weights``, ``.learners`` and ``.plot()``."""
        check_is_fitted(self)
        analysis, estimates = self._analysis, self._estimates
        with one_thread():
            losses, mixes = learners_tables(analysis)
        return Diagnostics(
            weights_table(estimates),
            {name: mean.outcome_weight for name, mean in estimates.means.items()},
            losses,
            mixes,
            exposure_table(analysis.complete.sample, estimates.laws),
            self._answer.findings,
            self._answer.warnings,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
