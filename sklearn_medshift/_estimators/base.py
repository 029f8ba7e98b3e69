"""What both estimators do: fit, score, predict and report."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import pandas as pd
from sklearn.utils.validation import check_is_fitted, validate_data

from .._analysis.analysis import Analysis
from .._analysis.description.exposure import exposure_table
from .._analysis.description.losses import learners_table
from .._analysis.description.models import nuisance_models
from .._analysis.description.rows import influence_table, predictions_table
from .._analysis.description.weights import weights_table
from .._analysis.effects import EFFECTS
from .._analysis.estimands import Estimand
from .._analysis.new_rows.evaluation import evaluate
from .._analysis.new_rows.scoring import expected_outcome, scorer_of
from .._audit import audit_estimates, audit_fit, audit_study
from .._audit.finding import findings_table, warn
from .._audit.fit import learners as poor_learners
from .._audit.new_rows import audit_evaluation, check_unforeseen
from .._audit.searches import check_scoring
from .._audit.study.inputs import Inputs
from .._checks import check_alpha, check_option, listing
from .._nuisance.crossfit import cross_fit
from .._nuisance.models.handover import check_handover
from .._nuisance.sizes import check_size
from .._nuisance.training import Specification
from .._reporting.diagnostics import Diagnostics
from .._reporting.summary import Summary, Wording
from .._runtime.cache import forget_recent, recent, recent_key
from .._runtime.callers import find_upstream, is_a_candidate
from .._runtime.cluster import keeping_on_workers
from .._runtime.notices import recording_warnings
from .._runtime.partitions import is_partitioned, stand_in
from .._runtime.sharing import sharing, together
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

_RESULTS = {
    *("_analysis", "_estimates", "_findings", "_warnings", "_overall"),
    *("effects_", "means_", "direct_effect_", "indirect_effect_", "total_effect_"),
    *("effects_by_repeat_", "influence_", "exposure_change_"),
    *("nuisance_predictions_", "nuisance_models_", "nuisance_features_"),
}


class Mediation(Questions):
    """Subclasses store the parameters, and say what is asked and how it reads in words."""

    effects_: pd.DataFrame
    means_: pd.DataFrame
    direct_effect_: float
    indirect_effect_: float
    total_effect_: float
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

    def _wording(self, alpha: float) -> Wording:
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
        self._fit((X, y, sample_weight, groups, strata), may_defer=True)
        return self

    def _fit(self, arguments: tuple[Any, ...], *, may_defer: bool) -> None:
        """A candidate of a cached search is only scored, so what its score does not need waits."""
        self._check_question()
        given = read_parameters(self)
        defer = may_defer and given.memory is not None and is_a_candidate(self)
        with (
            one_thread(),
            sharing(given.n_jobs),
            keeping_on_workers(),
            recording_warnings() as warned,
        ):
            # 1. Read the study. The numbers are those of the steps in the manual's method page.
            study, columns = read_study(given.reading, *arguments)
            given.learners.check(study.sample)
            check_handover(given.learners, study.sample)
            n_repeats = given.count_repeats(study.sample)

            # 2. Define the estimand.
            estimand = self._estimand(study.complete_rows())
            keeps_grid = estimand.keeps_grid(study.sample.schema)
            n_jobs = check_size(
                study.sample, given.learners, n_repeats, given.n_jobs, keeps_grid=keeps_grid
            )

            # 3. Split the rows.
            seed = given.seed(study.sample)
            folds = make_folds(given.cv, study, 1 if defer else n_repeats, seed)

            # 4. Audit the study.
            wanted = Specification(
                study.sample, given.learners, folds, seed, estimand.across, not defer
            )
            inputs = Inputs(study, columns, estimand, wanted, find_upstream(self))
            key = recent_key([wanted, str(given.memory), inputs.question]) if defer else None
            findings = warn(recent(("audit", key), partial(audit_study, inputs)), stacklevel=4)
            del columns, inputs

            # 5. Cross-fit the nuisances.
            fitting = partial(cross_fit, wanted, given.memory, n_jobs, given.verbose)
            repeats = recent(("nuisances", key), partial(fitting, keeps_grid=keeps_grid))
            analysis = Analysis(study, estimand, wanted, repeats, given.estimation, n_jobs)
            analysis = analysis.asking(estimand)
            self._scorer, self._columns = scorer_of(analysis, key), column_names(arguments[0])
            if defer:
                self._deferred = arguments
                validate_data(self, named_stand_in(arguments[0]), skip_check_array=True)
                return
            forget_recent()

            # 6. Estimate the means, with their influence values.
            estimates = analysis.estimate()

            # 7. Audit the fit.
            findings += warn(audit_fit(analysis, estimates), stacklevel=4)

        # 8. Take contrasts and intervals.
        self._analysis, self._estimates = analysis, estimates
        self._findings, self._warnings, self._overall = findings, warned, None
        validate_data(self, named_stand_in(arguments[0]), skip_check_array=True)
        with one_thread(), sharing(n_jobs):
            self._publish()

    if not TYPE_CHECKING:  # it would hide misspelt attributes from the type checker

        def __getattr__(self, name: str) -> Any:
            if "_deferred" not in vars(self) or name not in _RESULTS:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            self._fit(vars(self).pop("_deferred"), may_defer=False)
            return getattr(self, name)

    def _forget(self) -> None:
        private = _RESULTS | {"_scorer", "_columns", "_deferred"}
        for name in [name for name in vars(self) if name.endswith("_") or name in private]:
            delattr(self, name)

    def _tables(self) -> dict[str, Callable[[], Any]]:
        """What makes each fitted attribute."""
        analysis, estimates = self._analysis, self._estimates
        return {
            "nuisance_predictions_": partial(predictions_table, analysis, estimates),
            "effects_": estimates.effects_table,
            "means_": estimates.means_table,
            "effects_by_repeat_": estimates.repeats_table,
            "influence_": partial(influence_table, estimates, analysis.study),
        }

    def _publish(self) -> None:
        tables, n_rows = self._tables(), len(self._analysis.study.sample)
        for name, table in zip(tables, together(n_rows, *tables.values()), strict=True):
            setattr(self, name, table)
        direct, indirect, total = self.effects_["estimate"].tolist()
        self.direct_effect_, self.indirect_effect_, self.total_effect_ = direct, indirect, total
        self.nuisance_models_, self.nuisance_features_ = nuisance_models(self._analysis)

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
            check_option("name", name, [*EFFECTS, *estimates.means])
            warn(audit_estimates(analysis, estimates), stacklevel=4)
        table = estimates.effects_table() if name in EFFECTS else estimates.means_table()
        return float(table.loc[name, "estimate"])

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
            evaluation = evaluate(self._scorer, X, y, design, alpha, self.verbose)
            warn(audit_evaluation(self._analysis, self._estimates, evaluation))
        return evaluation.table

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
        study = self._analysis.study
        overall, warned = None, list(self._warnings)
        try:
            overall = self.overall_effect(alpha) if study.sample.schema.intermediate else None
        except RuntimeError as error:  # as when a learner asks for a confounder by name
            warned.append(f"The ordinary total effect could not be estimated. {error}")
        return Summary(
            self._wording(alpha), self._analysis, self._estimates, overall, warned, alpha
        )

    def diagnostics(self) -> Diagnostics:
        """A report with ``.findings``, ``.weights``, ``.learners`` and ``.plot()``."""
        check_is_fitted(self)
        analysis, estimates = self._analysis, self._estimates
        with one_thread():
            learners = learners_table(analysis)
        poor = [f.message for f in self._findings if f.kind == poor_learners.KIND and not f.serious]
        return Diagnostics(
            weights_table(estimates),
            {name: mean.outcome_weight for name, mean in estimates.means.items()},
            learners,
            exposure_table(analysis.complete.sample, estimates.laws),
            findings_table(self._findings),
            self._warnings + poor,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
