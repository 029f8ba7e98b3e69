"""How every estimator is fitted, and what it keeps of the fit."""

import copy
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from .._audit.checks import audit_fit, audit_study
from .._audit.columns import Inputs
from .._audit.new_rows import (
    FitSummary,
    of_training_sample,
)
from .._checks import check_alpha
from .._crossfit.engine import Engine, Work, check_learners, fits_in_memory
from .._crossfit.record import Deferred
from .._data.frames import named_stand_in
from .._data.reading import ReadOptions
from .._data.roles import Columns, RoleChoice
from .._data.study import Study
from .._estimands.base import Estimand
from .._questions.analysis import Analysis, choose_engine
from .._questions.answer import (
    add_shares,
    answer_of,
    exposure_change,
    influence_table,
    predictions_table,
)
from .._questions.moves import moves_of
from .._questions.new_rows import Scorer, scorer_of
from .._questions.provenance import as_json_value, provenance_of
from .._results.answer import Answer
from .._results.finding import Finding, read_accepted, warn
from .._runtime.cache import check_version, stamp_version
from .._runtime.callers import blaming_a_subsample, find_upstream
from .._runtime.notices import one_thread, recording_warnings
from .._runtime.partitions import stand_in
from .._runtime.progress import working
from .inquiry import Inquiry
from .parameters import Parameters, read_parameters
from .partitioned import PartitionedFit, Scored, Source, check_partitioned
from .result import Answering, Result, result_of

Self = TypeVar("Self", bound="Fitting")
# The provenance omits these parameters, which change no number or are recorded with the question.
_UNRECORDED = {"intervention", "reference", "memory", "n_jobs", "verbose"}


class Fitting(Answering, BaseEstimator):
    """A fit and what it keeps. A subclass stores the parameters and sets the estimand."""

    accepted_findings: Any
    memory: Any
    missing: str
    random_state: Any
    verbose: int

    effects_: pd.DataFrame
    means_: pd.DataFrame
    exposure_change_: pd.Series
    effects_by_repeat_: pd.DataFrame
    influence_: pd.DataFrame
    nuisance_predictions_: pd.DataFrame
    nuisance_models_: dict[str, list[Any]]
    nuisance_features_: dict[str, Any]
    n_features_in_: int

    _analysis: Analysis | None  # None in a copy without data, which keeps all the rest
    _answer: Answer
    _provenance: Deferred[dict[str, Any]]
    _summary: FitSummary
    _engine: Engine  # every repeat's models, for `predict`
    _scorer: Scorer  # the first repeat's, for new rows that have an outcome
    _partitioned: PartitionedFit | None  # if the analysis is of a sample of the rows
    _FITTED = (
        "_partitioned",
        "_analysis",
        "_answer",
        "_provenance",
        "_summary",
        "_engine",
        "_scorer",
    )

    # What a subclass defines.

    @property
    def _discrete_exposure(self) -> bool | None:
        """Whether the exposure must be read as levels, or None to leave that to `categorical`."""
        return None

    @property
    def _n_visits(self) -> int | None:
        """The number of visits, or None for a study of one time."""
        return None

    def _check_question(self) -> None:
        """Refuse the subclass's own parameters, as far as that needs no data."""

    def _roles(self) -> RoleChoice:
        """The subclass's parameters that name columns."""
        raise NotImplementedError

    def _read(self, reading: ReadOptions, *data: Any) -> tuple[Study, Columns]:
        """Read the arguments of `fit`, which are X, y, the weights, the groups and the strata."""
        raise NotImplementedError

    def _estimand(self, study: Study) -> Estimand:
        """The estimand that the subclass's parameters ask for in this study."""
        raise NotImplementedError

    # The fit.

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
            The exposure, intermediate confounders, mediators and covariates. It may be a Dask
            collection, and the other arguments its columns: the nuisances are then trained on a
            sample, and every row is scored where it lies.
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
        forget_fit(self)
        self._check_question()
        parameters = read_parameters(self)
        others = {"y": y, "sample_weight": sample_weight, "groups": groups, "strata": strata}
        if check_partitioned(X, others, parameters):
            self._fit_partitioned(parameters, {"X": X, **others})
            X = stand_in(X)
        else:
            with self._working("Fitting"), blaming_a_subsample(), recording_warnings() as warned:
                analysis, findings = self._analyse(parameters, (X, *others.values()))
                # 7. Audit the fit.
                findings += self._warn(audit_fit(analysis))
            # 8. Take contrasts and intervals.
            with one_thread():
                self._publish(analysis, findings, warned)
        validate_data(self, named_stand_in(X), skip_check_array=True)
        return self

    def _analyse(
        self, parameters: Parameters, data: tuple[Any, ...], subject: str = ""
    ) -> tuple[Analysis, list[Finding]]:
        """Fit rows that are in memory. Any findings on their columns begin with the `subject`."""
        # 1. Read the study. The numbers are those of the steps in the manual's method page.
        study, columns = self._read(parameters.reading, *data)

        # 2. Define the estimand, and choose the engine that can estimate it.
        estimand = self._estimand(study)
        engine = choose_engine(study.schema, estimand)
        study, request = engine.arrange(study), estimand.request(study.schema)
        cost = engine.cost_of_repeat(study)
        n_repeats = parameters.count_repeats(study.sample, cost)
        memory_use = partial(engine.memory_use, study, request, parameters.learners)
        memory_use(n_repeats).check(study.schema, parameters.n_jobs)
        check_learners(study, parameters.learners)
        estimand.check(study.complete_rows())

        # 3. Split the rows.
        has_room = partial(fits_in_memory, memory_use, study.schema)
        specification = parameters.specification(study, cost, has_room)
        n_jobs = memory_use(len(specification.repeats)).check(study.schema, parameters.n_jobs)
        work = Work(n_jobs, parameters.memory, parameters.verbose)

        # 4. Audit the study.
        found = audit_study(Inputs(study, columns, estimand, specification, find_upstream(self)))
        findings = self._warn(finding.about(subject) if subject else finding for finding in found)
        del columns

        # 5. Cross-fit the nuisances.
        fitted = engine.fit(study, request, specification, parameters.estimation, work)

        # 6. Estimate the means, with their influence values.
        return Analysis(estimand, fitted, fitted.estimate()), findings

    def _fit_partitioned(self, parameters: Parameters, arguments: dict[str, Any]) -> None:
        """Fit a sample of some Dask collections and score all their rows, unless they are few."""
        scored = None
        with recording_warnings() as warned:
            with self._working("Sampling"):
                source = Source.draw(arguments, self._roles(), self.random_state)
            findings, subject = self._warn(source.findings), ""
            if not source.sample.is_whole:
                parameters, subject = source.for_training(parameters), "In the training sample"
            with self._working("Fitting"), source.placing_errors():
                analysis, found = self._analyse(parameters, source.sample.arguments, subject)
            with self._working("Scoring"):
                if source.sample.is_whole:
                    findings += found + self._warn(audit_fit(analysis))
                else:
                    scored = Scored.of(source, analysis, scorer_of(analysis, None))
                    findings += found + self._warn(scored.audit(analysis))
        with one_thread():
            self._publish(analysis, findings, warned)
            if scored is not None:
                self._publish_all_rows(analysis, source, scored)

    def _publish_all_rows(self, analysis: Analysis, source: Source, scored: Scored) -> None:
        """Put the answer of all the rows in the place of the training sample's."""
        caveat = of_training_sample(len(analysis.study.sample), source.census.n_rows)
        of_sample = replace(self._answer, warnings=[*self._answer.warnings, caveat.as_warning])
        kept = scored.rows, scored.factors, of_sample, self._provenance, caveat
        self._partitioned = PartitionedFit(*kept)
        self._provenance = Deferred(dict, scored.provenance(self._provenance(), source))
        self._publish_answer(scored.answer(self._answer, analysis, source))
        self.effects_by_repeat_.iloc[0] = self.effects_["estimate"]
        del self.influence_, self.nuisance_predictions_

    def _publish_answer(self, answer: Answer) -> None:
        self._answer, self.effects_, self.means_ = (
            answer,
            answer.effects.table(),
            answer.means_table(),
        )
        for name, estimate in self.effects_["estimate"].items():
            setattr(self, f"{name}_effect_", float(estimate))

    def _publish(self, analysis: Analysis, findings: list[Finding], warned: list[str]) -> None:
        """Set the fitted attributes, and keep what later questions need."""
        estimates, change = analysis.estimates, exposure_change(analysis.record)
        answer = answer_of(analysis, estimates, change)
        self._analysis, self._partitioned = analysis, None
        self._publish_answer(replace(answer, findings=findings, warnings=warned))
        self.effects_by_repeat_ = estimates.repeats_table()
        self.influence_ = influence_table(estimates, analysis.study)
        self.nuisance_predictions_ = predictions_table(analysis)
        nuisances = analysis.record.nuisances()
        self.nuisance_models_, self.nuisance_features_ = nuisances.models, nuisances.features
        if change is not None:
            self.exposure_change_ = change

        all_parameters = self.get_params(deep=False)
        recorded = as_json_value(
            {name: all_parameters[name] for name in all_parameters if name not in _UNRECORDED}
        )
        self._provenance = Deferred(provenance_of, analysis, recorded, moves_of(analysis))
        self._summary, self._scorer = FitSummary.of(analysis), scorer_of(analysis, self.memory)
        self._engine = analysis.engine.without_rows(to_score=False)

    def _working(self, description: str) -> AbstractContextManager[None]:
        return working(description, self.verbose)

    def _warn(self, findings: Iterable[Finding]) -> list[Finding]:
        return warn(findings, read_accepted(self.accepted_findings))

    def _answered(self, alpha: float, *, with_shares: bool = False) -> Answer:
        check_is_fitted(self)
        check_alpha(alpha)
        if not with_shares or self._analysis is None or self._partitioned:
            return self._answer
        with self._working("Estimating"):
            return add_shares(self._answer, self._analysis)

    def _fitted(self, alpha: float = 0.05) -> Analysis:
        """The analysis of the rows that the fit holds. It warns if those are only a sample."""
        analysis = self._held(alpha)
        self._warn([self._partitioned.caveat] if self._partitioned else [])
        return analysis

    def _of_rows_held(self) -> tuple[Answer, Deferred[dict[str, Any]]]:
        """The answer and the provenance that go with `_fitted`."""
        if self._partitioned is None:
            return self._answer, self._provenance
        return self._partitioned.answer, self._partitioned.provenance

    def _refuse_rows_of_the_fit(self, question: str, cure: str) -> None:
        """Refuse a value for each of the fit's rows, if those were too many to hold."""
        check_is_fitted(self)
        if self._partitioned is not None:
            raise ValueError(
                f"{question} takes a value for each row of the fit, which holds only a sample of "
                f"its Dask collection. {cure}"
            )

    def _held(self, alpha: float = 0.05) -> Analysis:
        """The analysis of the fit, for the questions that need its rows."""
        check_is_fitted(self)
        check_alpha(alpha)
        if self._analysis is None:
            raise ValueError(
                "This question needs the rows of the fit, which without_data() left out of this "
                "copy. Ask it of the original model."
            )
        return self._analysis

    def _inquiry(self, alpha: float) -> Inquiry:
        """The start of a further question."""
        analysis, accepted = self._fitted(alpha), read_accepted(self.accepted_findings)
        work = Work(analysis.engine.n_jobs, self.memory, self.verbose)
        return Inquiry(analysis, *self._of_rows_held(), accepted, work, alpha)

    # Keeping the answer.

    def result(self) -> Result:
        """The finished answer, with no rows and no models: to save, to send and to pool."""
        answer = self._answered(0.05, with_shares=True)
        return result_of(answer, read_accepted(self.accepted_findings), self._provenance())

    def without_data(self: Self) -> Self:
        """A small copy that predicts, scores and evaluates as this model does.

        It holds no training rows, beyond what your own learners keep. It has the tables of a
        `Result`, and refuses the questions that need the rows.
        """
        answer, light = self._answered(0.05, with_shares=True).without_rows(), copy.copy(self)
        for name, value in self.get_params(deep=False).items():
            # Without a clone, setting a nested parameter of the copy would change the original.
            setattr(light, name, clone(value) if hasattr(value, "get_params") else value)
        if self._analysis is not None:
            # What is deferred holds the rows until it has been computed.
            with one_thread():
                self._summary.completed()
                self._provenance()
            light._analysis, light._answer, light._partitioned = None, answer, None
            if self._partitioned is None:
                del light.influence_, light.nuisance_predictions_
        return light

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        tags.input_tags.allow_nan = isinstance(self.missing, str) and self.missing != "raise"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = stamp_version(super().__getstate__())
        if state.get("_partitioned"):
            state["_partitioned"] = replace(state["_partitioned"], rows=None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(check_version(state, self))


def forget_fit(estimator: BaseEstimator) -> None:
    """Remove what an earlier fit left, so that one which fails leaves the estimator unfitted."""
    private = getattr(estimator, "_FITTED", ())
    for name in [name for name in vars(estimator) if name.endswith("_") or name in private]:
        delattr(estimator, name)
