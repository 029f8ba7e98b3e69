"""The effects for each row, from its covariates."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._audit.questions import check_scores
from .._checks import check_alpha, check_flag, check_option
from .._crossfit.choice import single_regressor
from .._questions.conditional import effects_r2, fit_effect_model
from .._questions.gains import Gains, gain_curve
from .._questions.options import costs_of_rows, estimands_for, numbers_of_rows
from .._reporting.decisions import GainCurve, gain_label
from .._results.frames import Table
from .._results.intervals import LargestError
from .._runtime.notices import one_thread
from .._runtime.progress import working
from .._typing import Learner
from ..learners._members import unwrapped
from .base import forget_fit
from .wrappers import NEEDS, Wrapper, asked_again, design_in, final_step, held_out, transformed


class ConditionalEffects(Wrapper):
    """Predict each row's direct, indirect, total and overall effect from its covariates.

    A regressor learns them from the estimator's cross-fitted influence values. They are the mean
    effects among rows with those covariates, in the estimator's sign, and have no intervals: for
    those, see ``effect_modifiers`` and ``effects_by``. Decide by ``overall``, which is the change
    that would really be seen. It differs from ``total`` only with intermediate confounders.

    Parameters
    ----------
    estimator : StochasticInterventionalMediation or InterventionalMediation
        Or a pipeline that ends in one. In a ``FrozenEstimator`` it is not fitted again, and the
        regressor learns from the rows that ``fit`` is given.
    regressor : regressor or {"linear", "auto", "thorough"}, default="auto"
        It is fitted to the total and to the indirect effect, and the direct effect is their
        difference. It gets a frame if the estimator's ``learner_input`` says so. The targets are
        very noisy, so regularise it well.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy.
    regressors_ : dict
        The fitted regressors of ``"indirect"`` and ``"total"``, and of ``"overall"`` if it differs.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 500, random_state=0)
    >>> model = ConditionalEffects(InterventionalMediation(**study.roles, n_repeats=1))
    >>> model.fit(study.data, study.target).predict(study.data).columns.tolist()
    ['direct', 'indirect', 'total', 'overall']
    """

    regressors_: dict[str, Learner]

    def __init__(self, estimator: Any, regressor: Learner = "auto") -> None:
        self.estimator = estimator
        self.regressor = regressor

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        strata: Any = None,
        **params: Any,
    ) -> "ConditionalEffects":
        """Fit the estimator, and then the regressor.

        The arguments are the estimator's. With metadata routing on, they and any further
        ``params`` also reach the steps of a pipeline that ask for them.
        """
        forget_fit(self)
        metadata = {"sample_weight": sample_weight, "groups": groups, "strata": strata, **params}
        X, y, metadata, self._warnings = self._in_memory(X, y, metadata)
        learners = single_regressor(
            self.regressor,
            frames=final_step(self.estimator, NEEDS).learner_input == "frame",
            weighted="sample_weight" in design_in(metadata, self.estimator, "fit"),
        )
        estimator, analysis = self._fit_inner(X, y, metadata)
        inner = final_step(estimator, NEEDS)
        seed = inner._engine.specification.seed
        with working("Effects by row", inner.verbose):
            self._model = fit_effect_model(
                analysis.study.sample, analysis.estimates, learners, seed
            )
        self._analysis, self._learners = analysis, learners
        self.regressors_ = {
            name: unwrapped(regressor) for name, regressor in self._model.regressors.items()
        }
        self._keep(estimator)
        return self

    def predict(self, X: Any, **params: Any) -> pd.DataFrame:
        """Predict a column for each effect, on X's index. X may hold the covariates alone.

        With metadata routing on, ``params`` reach the steps whose ``transform`` asks for them.
        """
        check_is_fitted(self)
        design_in(params, self.estimator_, "predict")
        inner = final_step(self.estimator_, NEEDS)
        study = inner._read_covariates(transformed(self.estimator_, X, params))
        with one_thread():
            effects = self._model.predict(study.sample)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return Table(effects.T, index, self._model.names)

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """How much better than the average effects the predictions are, on rows not in ``fit``.

        It is the share of the variance of these rows' influence values that the predictions
        explain. Those are mostly noise, so even perfect predictions score little above 0. Tune
        the regressor by it, but not the estimator, which would change the targets. ``params``
        are as in ``predict``.
        """
        check_is_fitted(self)
        metadata = {"sample_weight": sample_weight, **params}
        design = design_in(metadata, self.estimator_, "score")
        analysis = held_out(self.estimator_, X, y, metadata, design)
        with one_thread():
            return effects_r2(self._model, analysis.study.sample, analysis.estimates)

    def gain_curve(
        self,
        *,
        greater_is_better: bool,
        effect: str = "overall",
        alpha: float = 0.05,
        cost: Any = 0.0,
        scores: Any = None,
    ) -> GainCurve:
        """What is gained as more people are taken, in order of their predicted benefit.

        It uses the rows of ``fit``, each ranked by a regressor that did not see it.

        Parameters
        ----------
        greater_is_better : bool
            Whether a greater outcome is better, whatever the estimator's sign.
        effect : {"overall", "direct", "indirect", "total"}, default="overall"
        alpha : float, default=0.05
        cost : float, covariate's name or array-like of shape (n_samples,), default=0.0
            The cost of intervening on one person, in the outcome's units. People are ranked, and
            the gain is given, net of it.
        scores : array-like of shape (n_samples,), optional
            Any other model's scores for the rows of ``fit``, by which they are taken, highest
            first. That model must use only the covariates, and must not have seen these rows.

        Returns
        -------
        GainCurve
            A report with ``.to_frame()``, ``.plot()`` and ``.p_value``.
        """
        check_is_fitted(self)
        check_flag("greater_is_better", greater_is_better)
        check_alpha(alpha)
        inner, shares = final_step(self.estimator_, NEEDS), np.linspace(0, 1, 21)
        analysis, study = self._analysis, self._analysis.study
        check_option("effect", effect, analysis.estimates.with_overall.names)
        costs, order = costs_of_rows(cost, study), None
        with working("Gain curve", inner.verbose):
            if scores is not None:
                order = numbers_of_rows(scores, "scores", study)
            warned = inner._warn([] if order is None else check_scores(study, order))
            (estimand,) = estimands_for(None, analysis.estimand, effect, study)
            if estimand != analysis.estimand:
                asked, scorer = asked_again(inner, estimand)
                analysis = asked if analysis is inner._analysis else scorer.analyse(study)
            settings = effect, greater_is_better, costs[None], self._learners
            gains = Gains(study, [analysis.estimates], *settings, inner._engine.specification.seed)
            curve, p_value = gain_curve(gains, shares, order)
            table = LargestError(curve, gains.seed).table(alpha)
        table.insert(0, "share", shares)
        label = gain_label(inner._answer, effect, greater_is_better, costs)
        warnings = (
            self._warnings + inner._answer.warnings + [x.as_warning for x in warned if x.serious]
        )
        order_name = "predicted gain" if scores is None else "the scores"
        return GainCurve(table, p_value, label, warnings, alpha, order_name)
