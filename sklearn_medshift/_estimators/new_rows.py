"""What every estimator answers about rows that were not in the fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted, validate_data

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._analysis.estimands.overall import WithOverall
from .._analysis.evidence import Evidence
from .._analysis.new_rows.evaluation import evaluate
from .._analysis.new_rows.scoring import Scorer
from .._analysis.new_rows.sums import NO_USABLE_ROWS
from .._audit.decisions import check_scoring
from .._audit.new_rows import (
    Limits,
    audit_intervals,
    audit_new_columns,
    audit_new_rows,
    check_order,
    check_strangeness,
    limits_of,
)
from .._checks import check_alpha, check_flag, check_option, listing
from .._results.answer import REAL_OUTCOME, check_direction
from .._runtime.notices import one_thread
from .._runtime.partitions import is_partitioned, shuffled_apart, stand_in
from .._study.new_rows import covariates_alone, read_covariates
from .._study.raw.frames import column_names, in_order, named_stand_in
from .._study.sample import Study
from .._typing import Array
from .questions import Questions


class NewRowQuestions(Questions):
    n_features_in_: int
    _scorer: Scorer
    _evidence: Evidence  # of the fit's own rows
    _limits: Limits  # in a copy without data
    _columns: list[Any] | None

    def _as_in_fit(self, X: Any) -> Any:
        """X, with its columns in the order of the fit."""
        check_is_fitted(self)
        X = in_order(X, self._columns)
        table = stand_in(X) if is_partitioned(X) else X
        validate_data(self, named_stand_in(table), reset=False, skip_check_array=True)
        # scikit-learn compares names only where all are strings.
        if None not in (names := column_names(table), self._columns) and names != self._columns:
            raise ValueError(f"X must have the columns of fit: {listing(self._columns or ())}.")
        return X

    def _on_new_rows(
        self, X: Any, y: Any, sample_weight: Any, groups: Any = None
    ) -> tuple[Analysis, Estimates]:
        """The one-step estimates of audited rows."""
        new = self._scorer.analysis.read(self._as_in_fit(X), y, sample_weight, groups, None)
        if not new.study.sample.complete.any():
            raise ValueError(NO_USABLE_ROWS)
        self._warn(audit_new_columns(self._scorer.analysis, self._answer.findings, new))
        analysis = self._scorer.on(replace(new.study, clusters=new.study.sample.clusters))
        estimates = analysis.estimate()
        rows = analysis.evidence(estimates)
        self._warn(audit_new_rows(rows, new.strangeness, self._analysis, self._evidence))
        return analysis, estimates

    def _read_covariates(self, X: Any) -> Study:
        check_is_fitted(self)
        schema = self._scorer.schema
        positions = covariates_alone(X, schema, self._columns, self.n_features_in_)
        new = read_covariates(self._as_in_fit(X) if positions is None else X, schema, positions)
        self._warn(check_strangeness(new.strangeness, schema))
        return new.study

    def _held_out(
        self, name: str, X: Any, y: Any, sample_weight: Any, greater_is_better: bool = True
    ) -> float:
        """The one-step estimate of an effect or a mean on these rows."""
        check_is_fitted(self)
        estimand = WithOverall(self._scorer.analysis.estimand)
        check_option("name", name, [*estimand.contrasts, *estimand.means])
        with one_thread():
            found = self._on_new_rows(X, y, sample_weight)[1].with_overall.joint_means()
        if name in estimand.contrasts:
            found = found.contrast(estimand.contrasts)
            self._warn(check_direction(name, self._answer.words, greater_is_better))
        return float(found.only([name]).values[0])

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
        with one_thread():
            self._warn(check_order(shuffled_apart({"X": X, "y": y, **design})))
            check = partial(audit_new_columns, self._scorer.analysis, self._answer.findings)
            found, fit = evaluate(self._scorer, X, y, design, check, self.verbose), self._analysis
            self._warn(found.findings)
            self._warn(audit_new_rows(found.evidence, found.strangeness, fit, self._evidence))
            limits = self._limits if self._estimates is None else limits_of(fit, self._estimates)
            self._warn(audit_intervals(fit, limits, found))
        estimand = WithOverall(fit.estimand) if overall else fit.estimand
        return found.means.contrast(estimand.contrasts).table(alpha)

    def predict(self, X: Any) -> Array:
        """The outcome to expect of each row under the intervention (or the treated level).

        X has the columns that it had in ``fit``, of which only the covariates count, or the
        covariates alone. The prediction is a plug-in, averaged over the folds' models, and is not
        doubly robust.
        """
        study = self._read_covariates(X)
        self._warn(check_scoring())
        with one_thread():
            scaled = self._analysis.expected_outcome(study)
        outcome = study.sample.schema.outcome
        return outcome.lower + outcome.span * scaled
