"""What every estimator does: fit and report."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import validate_data

from .._analysis.analysis import Analysis, Work
from .._analysis.answer import answer_of
from .._analysis.chain.analysis import ChainAnalysis
from .._analysis.description.balance import balance_table, overlap_table
from .._analysis.description.exposure import exposure_change, exposure_table
from .._analysis.description.learners import learners_tables
from .._analysis.description.record import plain, record_of
from .._analysis.description.rows import influence_table, predictions_table, weights_table
from .._analysis.effects import Estimates
from .._analysis.estimands.base import Estimand
from .._analysis.grid.analysis import GridAnalysis
from .._analysis.new_rows.scoring import scorer_of
from .._audit import audit_fit, audit_study
from .._audit.new_rows import limits_of
from .._audit.study.inputs import Inputs
from .._nuisance.training import Specification
from .._reporting.diagnostics import Diagnostics
from .._results.answer import Answer
from .._results.finding import Finding, read_accepted
from .._results.layout import result_in, result_out
from .._runtime.callers import find_upstream
from .._runtime.notices import one_thread, recording_warnings
from .._study.course import Course
from .._study.folds import make_folds
from .._study.raw.columns import Columns
from .._study.raw.frames import column_names, named_stand_in
from .._study.reading import Reading
from .._study.sample import Study
from .new_rows import NewRowQuestions
from .parameters import read_parameters
from .result import Result

Self = TypeVar("Self", bound="Mediation")

_PRIVATE = {
    "_analysis",
    "_estimates",
    "_answer",
    "_evidence",
    "_scorer",
    "_columns",
    "_parameters",
    "_record",
    "_limits",
}
# They change no number, or are recorded with the question.
_UNRECORDED = {"intervention", "reference", "memory", "n_jobs", "verbose"}


class Mediation(NewRowQuestions):
    """Subclasses store the parameters, and say what is asked."""

    effects_: pd.DataFrame
    means_: pd.DataFrame
    exposure_change_: pd.Series
    effects_by_repeat_: pd.DataFrame
    influence_: pd.DataFrame
    nuisance_predictions_: pd.DataFrame
    nuisance_models_: dict[str, list[Any]]
    nuisance_features_: dict[str, Any]

    _record: dict[str, Any]  # in a copy without data; the original makes it when asked

    @property
    def _discrete_exposure(self) -> bool | None:
        return None

    def _check_question(self) -> None:
        """Refuse the subclass's own parameters, as far as that needs no data."""

    def _read(self, reading: Reading, *data: Any) -> tuple[Study, Columns]:
        raise NotImplementedError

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
            study, columns = self._read(given.reading, X, y, sample_weight, groups, strata)
            engine: type[Analysis] = ChainAnalysis if isinstance(study, Course) else GridAnalysis
            engine.check_learners(study, given.learners)
            n_repeats = given.count_repeats(study.sample, engine.cost_of_repeat(study))

            # 2. Define the estimand.
            estimand = self._estimand(study)
            estimand.check(study.complete_rows())
            n_jobs = engine.check_size(study, estimand, given.learners, n_repeats, given.n_jobs)

            # 3. Split the rows.
            seed = given.seed(study.sample)
            folds = make_folds(given.cv, study, n_repeats, seed)

            # 4. Audit the study.
            wanted = Specification(study.sample, given.learners, folds, seed)
            findings = self._warn(
                audit_study(Inputs(study, columns, estimand, wanted, find_upstream(self)))
            )
            del columns

            # 5. Cross-fit the nuisances.
            work = Work(n_jobs, given.memory, given.verbose)
            analysis = engine.fit(study, estimand, wanted, given.estimation, work)

            # 6. Estimate the means, with their influence values.
            estimates = analysis.estimate()

            # 7. Audit the fit.
            evidence = analysis.evidence(estimates)
            findings += self._warn(audit_fit(analysis, estimates, evidence))

        # 8. Take contrasts and intervals.
        with one_thread():
            self._publish(analysis, estimates, findings, warned)
        self._evidence = evidence[0]
        self._scorer, self._columns = scorer_of(analysis), column_names(X)
        own = self.get_params(deep=False)
        self._parameters = plain({name: own[name] for name in own if name not in _UNRECORDED})
        validate_data(self, named_stand_in(X), skip_check_array=True)
        return self

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_") or name in _PRIVATE]:
            delattr(self, name)

    def _publish(
        self, analysis: Analysis, estimates: Estimates, findings: list[Finding], warned: list[str]
    ) -> None:
        self._analysis, self._estimates = analysis, estimates
        change = exposure_change(analysis, estimates)
        answer = answer_of(analysis, estimates, change)
        self._answer = replace(answer, findings=findings, warnings=warned)
        self.effects_, self.means_ = self._answer.effects.table(), self._answer.means_table()
        for name, estimate in self.effects_["estimate"].items():
            setattr(self, f"{name}_effect_", float(estimate))
        self.effects_by_repeat_ = estimates.repeats_table()
        self.influence_ = influence_table(estimates, analysis.study)
        self.nuisance_predictions_ = predictions_table(analysis, estimates)
        self.nuisance_models_, self.nuisance_features_ = analysis.learners()
        if change is not None:
            self.exposure_change_ = change

    def diagnostics(self) -> Diagnostics:
        """A report with ``.findings``, ``.weights``, ``.learners``, ``.balance`` and plots."""
        analysis, estimates = self._fitted()
        with one_thread():
            losses, mixes = learners_tables(analysis)
            balance = balance_table(analysis, estimates, self._answer.words.rise)
            exposures = {
                each.asked.exposure.name: (exposure_table(each), overlap_table(each))
                for each in analysis.exposures(estimates)
            }
            visits = analysis.visits_table(estimates)
        return Diagnostics(
            weights_table(estimates),
            {name: mean.outcome_weight for name, mean in estimates.means.items()},
            losses,
            mixes,
            exposures,
            balance,
            visits,
            self._answer,
        )

    def _study_record(self) -> dict[str, Any]:
        if self._estimates is None:
            return self._record
        return record_of(self._analysis, self._parameters)

    def _result(self, answer: Answer, record: dict[str, Any]) -> Result:
        # Made from what a file would hold, it cannot differ from one that is loaded.
        accepted = sorted(read_accepted(self.accepted_findings))
        return Result(*result_in(result_out(answer.without_rows(), accepted, record)))

    def result(self) -> Result:
        """The finished answer, with no rows and no models: to save, to send and to pool."""
        return self._result(self._answered(0.05, with_shares=True), self._study_record())

    def without_data(self: Self) -> Self:
        """A small copy that predicts, scores and evaluates as this model does.

        It holds no training rows, beyond what your own learners keep. It has the tables of a
        `Result`, and refuses the questions that need the rows.
        """
        answer, light = self._answered(0.05, with_shares=True).without_rows(), copy.copy(self)
        for name, value in self.get_params(deep=False).items():
            # Or setting a nested parameter of the copy would change the original.
            setattr(light, name, clone(value) if hasattr(value, "get_params") else value)
        if self._estimates is not None:
            with one_thread():
                light._limits = limits_of(self._analysis, self._estimates)
                losses = self._analysis.direct_losses()
            light._analysis = replace(self._analysis.without_rows(None), losses=losses)
            light._answer, light._record, light._estimates = answer, self._study_record(), None
            del light.influence_, light.nuisance_predictions_
        return light

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
