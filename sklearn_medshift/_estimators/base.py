"""What every estimator does: fit, report, and answer questions about its own rows and new ones."""

import copy
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from .._audit.new_rows import (
    FitSummary,
    audit_intervals,
    audit_new_columns,
    audit_new_rows,
    check_order,
    check_shift,
    of_training_sample,
)
from .._audit.questions import (
    audit_curve,
    audit_evidence_by_subgroup,
    audit_point,
    audit_subgroups,
    check_curve_corrections,
    check_leverage,
    check_scoring,
    check_subgroup_labels,
)
from .._checks import check_alpha, check_flag, check_option, listing, shown
from .._crossfit.engine import Engine, Work
from .._crossfit.record import Deferred
from .._data.design import read_design
from .._data.frames import Rows, column_names, named_stand_in
from .._data.new_rows import covariates_alone, read_covariates, with_idle_columns
from .._data.reading import ReadOptions
from .._data.roles import Columns, RoleChoice
from .._data.study import Study
from .._estimands.base import Estimand, WithOverall
from .._questions.all_rows import trace_in_all_rows
from .._questions.analysis import Analysis
from .._questions.answer import (
    add_shares,
    answer_of,
    exposure_change,
    influence_table,
    predictions_table,
)
from .._questions.curve import DeltaGrid, trace_curve
from .._questions.diagnostics import (
    balance_table,
    bias_table,
    exposure_table,
    learners_tables,
    natural_course_table,
    overlap_table,
    visits_table,
    weights_table,
)
from .._questions.evidence import evidence_of
from .._questions.horizons import at_horizons
from .._questions.moves import moves_of
from .._questions.new_rows import Scorer, evaluate_rows, scorer_of
from .._questions.outcomes import at_thresholds, further_outcomes
from .._questions.provenance import as_json_value, provenance_of
from .._questions.sensitivity import benchmarks_table, bias_scale, check_bounded
from .._questions.subgroups import (
    members_of,
    modifier_table,
    read_modifiers,
    read_subgroups,
    subgroup_table,
)
from .._questions.sums import NO_USABLE_ROWS, has_usable_rows
from .._reporting.curves import EffectCurve
from .._reporting.diagnostics import Diagnostics
from .._reporting.outcomes import HorizonEffects, OutcomeEffects
from .._reporting.sensitivity import Sensitivity
from .._reporting.tables import AnswerTable
from .._results.answer import REAL_OUTCOME, Answer, check_direction
from .._results.bounds import Confounding
from .._results.family import OUTCOMES
from .._results.finding import Finding, read_accepted, warn
from .._runtime.cache import check_version, stamp_version
from .._runtime.callers import blaming_a_subsample
from .._runtime.notices import one_thread
from .._runtime.partitions import is_partitioned, refuse_lazy_beside, shuffled_apart, stand_in
from .._runtime.progress import working
from .._typing import Array
from .fitting import fit_rows
from .inquiry import Inquiry
from .parameters import read_parameters
from .partitioned import PartitionedFit, Scored
from .result import Answering, Result, result_of

Self = TypeVar("Self", bound="Mediation")
# The provenance omits these parameters, which change no number or are recorded with the question.
_UNRECORDED = {"intervention", "reference", "memory", "n_jobs", "verbose"}


class Mediation(Answering, BaseEstimator):
    """The base of the three estimators. A subclass stores the parameters and sets the estimand."""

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
        arguments = {
            "X": X,
            "y": y,
            "sample_weight": sample_weight,
            "groups": groups,
            "strata": strata,
        }
        fitted = fit_rows(self, read_parameters(self), arguments)

        # 8. Take contrasts and intervals.
        with one_thread():
            self._publish(fitted.analysis, fitted.findings, fitted.warnings)
            if fitted.scored is not None:
                self._publish_all_rows(fitted.analysis, fitted.scored)
        X = stand_in(X) if is_partitioned(X) else X
        validate_data(self, named_stand_in(X), skip_check_array=True)
        return self

    def _publish_all_rows(self, analysis: Analysis, scored: Scored) -> None:
        """Put the answer of all the rows in the place of the training sample's."""
        caveat = of_training_sample(len(analysis.study.sample), scored.census.n_rows)
        of_sample = replace(self._answer, warnings=[*self._answer.warnings, caveat.as_warning])
        kept = scored.rows, scored.factors, of_sample, self._provenance, caveat
        self._partitioned = PartitionedFit(*kept)
        self._provenance = Deferred(dict, scored.provenance(self._provenance()))
        self._publish_answer(scored.answer(self._answer, analysis))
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

    # Questions about the rows of the fit.

    def diagnostics(self) -> Diagnostics:
        """A report of the findings, the correction for bias, weights, learners and balance."""
        analysis = self._held()
        record, means = analysis.record, analysis.estimates.means
        with self._working("Diagnostics"):
            losses, mixes = learners_tables(record)
            balance = balance_table(analysis, self._answer.words.rise)
            natural_course = natural_course_table(analysis)
            exposures = {
                law.asked.exposure.name: (exposure_table(law), overlap_table(law))
                for law in record.laws()
            }
        return Diagnostics(
            weights_table(analysis.estimates),
            {name: mean.outcome_weight for name, mean in means.items()},
            losses,
            mixes,
            exposures,
            balance,
            visits_table(record),
            self._answer,
            natural_course,
            bias_table(analysis.estimates),
        )

    def effects_by(self, labels: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The effects within each level of a baseline variable, with no refit.

        Parameters
        ----------
        labels : covariate's name, or array-like of shape (n_samples,)
            The labels must be a covariate or a function of the covariates, such as age in bands.
        alpha : float, default=0.05

        Returns
        -------
        DataFrame
            Indexed by (level, effect), with the columns of ``effects_``.
        """
        analysis, fit = self._held(alpha), self._partitioned
        if pd.api.types.is_list_like(labels):
            self._refuse_rows_of_the_fit("effects_by", "Name a covariate instead.")
        codes, names = read_subgroups(labels, analysis.study)
        column = "" if names.name is None else f"{shown(names.name)} = "
        with self._working("Subgroups"):
            self._warn(check_subgroup_labels(analysis.study, codes, names))
            if fit and fit.rows:
                measured, evidence = zip(
                    *fit.rows.by_level(self._scorer, labels, names), strict=True
                )
                effects = [
                    x.less(fit.factors).contrast(analysis.estimand.contrasts) for x in measured
                ]
            else:
                subgroups, estimates = members_of(codes), self._fitted().estimates
                evidence = tuple(evidence_of(analysis.record, rows) for rows in subgroups)
                effects = [*map(estimates.effects, subgroups)]
            named = {column + shown(x): found for x, found in zip(names, evidence, strict=True)}
            self._warn(audit_evidence_by_subgroup(analysis, named))
        return subgroup_table(effects, names, alpha)

    def effect_modifiers(self, columns: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The best linear projection of each effect on some covariates, with no refit.

        Parameters
        ----------
        columns : covariate's name, or list of them
            The columns are not centred, and a category's levels are set against its first.
        alpha : float, default=0.05

        Returns
        -------
        DataFrame
            Indexed by (effect, term), with the columns of ``effects_``.
        """
        analysis = self._fitted(alpha)
        estimates = analysis.estimates
        estimates.require_influence("effect_modifiers")
        terms = read_modifiers(analysis.study.sample, columns, estimates.members)
        self._warn(audit_subgroups(analysis, terms.subgroups))
        leverage = {terms.names[j]: terms.leverage[j] for j in terms.quantities}
        self._warn(check_leverage(estimates.sampling, leverage))
        return modifier_table(estimates, terms, alpha)

    def effects_by_horizon(self, times: Any, alpha: float = 0.05) -> HorizonEffects:
        """The risks and the effects at several horizons, for a fit that has a ``horizon``.

        Each horizon is an outcome of its own, on the same folds. Risks at close horizons may
        therefore fall a little, by chance.

        Parameters
        ----------
        times : list of float
            Up to 50 horizons, in the units of y's ``time``.
        alpha : float, default=0.05
            One minus the level of the intervals and bands.

        Returns
        -------
        HorizonEffects
            A report with ``.to_frame()``, ``.plot()`` and ``.result()``.
        """
        inquiry = self._inquiry(alpha)
        return inquiry.horizons(at_horizons(inquiry.fit, times))

    def effects_on(self, outcomes: Any, ratios: Any = None, alpha: float = 0.05) -> OutcomeEffects:
        """The effects on further outcomes, and on rates of them, from the same folds.

        Only the nuisances that depend on an outcome are fitted again.

        Parameters
        ----------
        outcomes : DataFrame of shape (n_samples, n_outcomes)
            Binary, ordered or continuous outcomes, with the rows of the fit's X. With ``ratios``
            there may be up to 500. Each may have its own gaps, if the fit allows missing values.
        ratios : dict, optional
            From a name to two columns of ``outcomes``, as ``{"click rate": ("clicks", "views")}``.
            The rate is the mean of the first over the mean of the second.
        alpha : float, default=0.05

        Returns
        -------
        OutcomeEffects
            Indexed by (outcome, effect), with the columns of ``effects_`` and ``p_adjusted``, which
            holds over all the rows. Its ``.result()`` gives ratios, and can be saved and pooled.
        """
        self._refuse_rows_of_the_fit("effects_on", "Fit each outcome as y.")
        inquiry = self._inquiry(alpha)
        return inquiry.outcomes(OUTCOMES, *further_outcomes(inquiry.fit, outcomes, ratios))

    def effects_by_threshold(self, thresholds: Any = None, alpha: float = 0.05) -> OutcomeEffects:
        """The effects on the chance that y reaches each threshold, with bands over them all.

        Parameters
        ----------
        thresholds : list, optional
            Up to 50 numbers, or levels of an ordered y. The default is every value but the lowest.
        alpha : float, default=0.05

        Returns
        -------
        OutcomeEffects
            Indexed by (threshold, effect), with the columns of ``effects_``, and ``band_lower`` and
            ``band_upper``, which hold for all of an effect's thresholds at once.
        """
        inquiry = self._inquiry(alpha)
        return inquiry.outcomes("threshold", at_thresholds(inquiry.fit, thresholds))

    def restricted_mean(self, alpha: float = 0.05) -> AnswerTable:
        """The effects on the mean time free of event 1 up to the fit's ``horizon``.

        Returns
        -------
        AnswerTable
            The rows of ``effects_``, in the units of y's ``time``. A competing event ends no time
            free of event 1. If there are any, ``.details["any_event"]`` is the same table for the
            time free of any event, and the two should be read together.
        """
        return self._inquiry(alpha).restricted_mean()

    def effects_in(self, X: Any, sample_weight: Any = None, alpha: float = 0.05) -> AnswerTable:
        """The effects in another population, of which only the covariates are known.

        Given the covariates, all that follows them must have the same law there as in the study.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_target, n_features)
            An independent sample of that population, with the fit's covariates. No other column
            is read.
        sample_weight : array-like of shape (n_target,), optional
            Its sampling weights.
        alpha : float, default=0.05

        Returns
        -------
        AnswerTable
            The rows of ``effects_``, whose intervals count both samples.
            ``.details["effective_rows"]`` is what the study's rows are worth for this population.
        """
        return self._inquiry(alpha).in_target(X, sample_weight, self.n_features_in_)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        benchmark: Any = None,
        alpha: float = 0.05,
        of: str = "mediators",
    ) -> Sensitivity:
        """How far a hidden confounder of the outcome and the mediators or exposure could mislead.

        Parameters
        ----------
        cf_y : float, default=0.03
            The share of the outcome's residual variance that it explains.
        cf_d : float, default=0.03
            The share of the weights' variance that it explains, which for the mediators is roughly
            its share of their residual variance. For the exposure, judge it by a benchmark.
        rho : float, default=1.0
            The correlation between the errors that it makes in the two; 1 is the worst case.
        benchmark : covariate's name, or list of them, optional
            Covariates whose own strength to report. Each costs one more fit.
        alpha : float, default=0.05
        of : {"mediators", "exposure"}, default="mediators"
            What it affects beside the outcome. ``"exposure"`` adds a row for the overall effect.

        Returns
        -------
        Sensitivity
            A report with ``.bounds``, ``.benchmarks`` and ``.plot()``.
        """
        analysis, hidden = self._fitted(alpha), Confounding(cf_y, cf_d, rho, of)
        check_bounded(analysis, of)
        with self._working("Benchmarks"):
            joint, benchmarks = bias_scale(analysis, of), benchmarks_table(analysis, benchmark, of)
        return Sensitivity(joint, benchmarks, hidden, self._of_rows_held()[0], alpha)

    def _effect_curve(self, deltas: Any, alpha: float) -> EffectCurve:
        """The body of `effect_curve`, which only the estimators that have a delta offer."""
        analysis, accepted = self._held(alpha), read_accepted(self.accepted_findings)
        rows, answer, provenance = (
            self._partitioned and self._partitioned.rows,
            self._answer,
            self._provenance,
        )
        with self._working("Deltas"):
            grid, judge = DeltaGrid.read(analysis, deltas), partial(audit_point, analysis)
            if rows:
                curve, points = trace_in_all_rows(analysis, grid, judge, self._scorer, rows)
            else:
                curve, points = trace_curve(self._fitted(), grid, judge)
                answer, provenance = self._of_rows_held()
            curve, findings = audit_curve(curve, points, accepted)
            self._warn(findings)
            corrections = self._warn(check_curve_corrections(curve, points))
            warned, study = answer.without_rows().warnings, copy.deepcopy(provenance())
            warned = warned + [finding.as_warning for finding in corrections if finding.serious]
            if len(curve.axes) > 1:
                study["question"]["varied"] = list(curve.points)
            return EffectCurve(curve, warned, sorted(accepted), alpha, study)

    # Questions about new rows.

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean outcome that would be seen under the intervention (or the treated level).

        It is the one-step estimate on these rows, whatever ``method`` is, so a search by this
        score maximises the outcome. For an outcome to avoid, use
        ``effect_scorer("outcome", greater_is_better=False)``. Pass rows that were not in ``fit``.
        """
        return self._held_out(REAL_OUTCOME, X, y, sample_weight)

    def evaluate(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        alpha: float = 0.05,
        strata: Any = None,
        overall: bool = False,
    ) -> pd.DataFrame:
        """The one-step ``effects_`` on any number of new rows, from the fitted nuisances.

        The nuisances' error does not shrink with the new rows, so it warns when they are too many
        for the intervals to hold.

        The arguments are as in ``fit``, or are columns of one Dask DataFrame. Dask collections are
        scored partition by partition on the active client, if there is one, and only sums come
        back. Rows are paired by their position, and a Dask shuffle (as in ``merge`` or
        ``set_index``) gives its rows in another order each time. After one, pass columns of a
        single Dask DataFrame.

        Returns
        -------
        DataFrame
            As ``effects_``. With ``overall=True`` the overall effect is a last row.
        """
        X = self._as_in_fit(X)
        check_flag("overall", overall)
        check_alpha(alpha)
        if y is None:
            raise ValueError("evaluate requires y to be passed, but the target y is None.")
        design = {"sample_weight": sample_weight, "groups": groups, "strata": strata}
        design = {name: values for name, values in design.items() if values is not None}
        refuse_lazy_beside(X, {"y": y, **design})
        with self._working("Evaluating"):
            self._warn(check_order(shuffled_apart(arguments := {"X": X, "y": y, **design})))
            check = partial(audit_new_columns, self._scorer, self._answer.findings)
            evaluation = evaluate_rows(self._scorer, arguments, check)
            fit = self._summary
            self._warn(evaluation.findings)
            self._warn(audit_new_rows(evaluation.evidence, evaluation.shift, fit))
            self._warn(audit_intervals(fit, evaluation))
        estimand = WithOverall(fit.estimand) if overall else fit.estimand
        return evaluation.means.contrast(estimand.contrasts).table(alpha)

    def predict(self, X: Any) -> Array:
        """The outcome to expect of each row under the intervention (or the treated level).

        X has the columns that it had in ``fit``, of which only the covariates count, or the
        covariates alone. The prediction is a plug-in, averaged over the folds' models, and is not
        doubly robust.
        """
        study = self._read_covariates(X)
        self._warn(check_scoring())
        with self._working("Predicting"):
            scaled = self._engine.expected_outcome(study)
        outcome = study.schema.outcome
        return outcome.lower + outcome.span * scaled

    def _as_in_fit(self, X: Any) -> Any:
        """X, once it is known to have every column that had a role in the fit, and no new one."""
        check_is_fitted(self)
        roles = self._scorer.schema.roles
        table = with_idle_columns(stand_in(X) if is_partitioned(X) else X, roles)
        validate_data(self, named_stand_in(table), reset=False, skip_check_array=True)
        # scikit-learn compares names only where all are strings.
        if None not in (names := column_names(table), roles.names) and names != roles.names:
            raise ValueError(f"X must have the columns of fit: {listing(roles.names or ())}.")
        return X

    def _on_new_rows(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, strata: Any = None
    ) -> Analysis:
        """Audit new rows, and return their one-step analysis by the fitted nuisances."""
        X = self._as_in_fit(X)
        with blaming_a_subsample():
            new = self._scorer.read(X, y, sample_weight, groups, strata)
            if not has_usable_rows(new.study):
                raise ValueError(NO_USABLE_ROWS)
        self._warn(audit_new_columns(self._scorer, self._answer.findings, new))
        study = new.alone
        if strata is not None:
            # Rows that cannot be scored still count in their stratum, as those of no weight do.
            clusters, _, unit_strata = read_design(Rows(X, 1.0 * study.kept), groups, strata)
            study = replace(study, clusters=clusters, strata=unit_strata)
        analysis = self._scorer.analyse(study, self.memory)
        self._warn(audit_new_rows(evidence_of(analysis.record), new.shift, self._summary))
        return analysis

    def _read_covariates(self, X: Any) -> Study:
        """Read new rows' covariates as a study, and warn where they are unlike the fit's."""
        check_is_fitted(self)
        schema = self._scorer.schema
        positions = covariates_alone(X, schema, self.n_features_in_)
        study, shift = read_covariates(
            self._as_in_fit(X) if positions is None else X, schema, positions
        )
        self._warn(check_shift(shift, schema))
        return study

    def _held_out(
        self, name: str, X: Any, y: Any, sample_weight: Any, greater_is_better: bool = True
    ) -> float:
        """The one-step estimate of an effect or a mean on these rows."""
        check_is_fitted(self)
        estimand = WithOverall(self._scorer.estimand)
        check_option("name", name, [*estimand.contrasts, *estimand.means])
        with self._working("Evaluating"):
            analysis = self._on_new_rows(X, y, sample_weight)
            estimates = analysis.estimates.with_overall.joint_means()
        if name in estimand.contrasts:
            estimates = estimates.contrast(estimand.contrasts)
            self._warn(check_direction(name, self._answer.words, greater_is_better))
        return float(estimates.only([name]).values[0])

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
