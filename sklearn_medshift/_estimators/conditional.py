"""The effects for each row, from its covariates."""

from typing import Any

import pandas as pd
from sklearn import config_context
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._analysis.conditional import explained, fit_effect_model
from .._analysis.effects import Estimates
from .._estimation.means import EFFICIENT_METHODS
from .._nuisance.choice import single_regressor
from .._runtime.threads import one_thread
from .._runtime.versions import VersionedEstimator
from .._study.sample import Study
from .._typing import Learner
from ..learners._members import is_frozen, unwrapped
from .wrappers import final_step

_NEEDS = "estimator must be"


class ConditionalEffects(MetaEstimatorMixin, VersionedEstimator):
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

    estimator_: Any
    regressors_: dict[str, Learner]

    def __init__(self, estimator: Any, regressor: Learner = "auto") -> None:
        self.estimator = estimator
        self.regressor = regressor

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, strata: Any = None
    ) -> "ConditionalEffects":
        """Fit the estimator, and then the regressor. The arguments are the estimator's."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        estimator = clone(self.estimator)
        inner = final_step(estimator, None, _NEEDS)[0]
        if inner.method not in EFFICIENT_METHODS and not is_frozen(estimator):
            raise ValueError(
                f"ConditionalEffects needs influence values, which method={inner.method!r} does "
                'not give. Use method="tmle" or "onestep".'
            )
        frames, weighted = inner.learner_input == "frame", sample_weight is not None
        learners = single_regressor(self.regressor, frames=frames, weighted=weighted)
        if is_frozen(estimator):
            study, estimates = _held_out(estimator, X, y, sample_weight, groups)
        else:
            _fit(estimator, X, y, sample_weight=sample_weight, groups=groups, strata=strata)
            analysis, estimates = inner._fitted()
            study = analysis.study
        with one_thread():
            self._model = fit_effect_model(
                study.sample, estimates, learners, inner._analysis.specification.seed
            )
        self.estimator_ = estimator
        self.regressors_ = {name: unwrapped(each) for name, each in self._model.regressors.items()}
        for name in "n_features_in_", "feature_names_in_":
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
        return self

    def predict(self, X: Any) -> pd.DataFrame:
        """A column for each effect, on X's index. X may hold the covariates alone."""
        check_is_fitted(self)
        inner, given = final_step(self.estimator_, X, _NEEDS)
        study = inner._read_covariates(given)
        with one_thread():
            effects = self._model.predict(study.sample)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame(effects.T, index, self._model.names)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """How much better than the average effects the predictions are, on rows not in ``fit``.

        It is the share of the variance of these rows' influence values that the predictions
        explain. Those are mostly noise, so even perfect predictions score little above 0. Tune
        the regressor by it, but not the estimator, which would change the targets.
        """
        check_is_fitted(self)
        study, estimates = _held_out(self.estimator_, X, y, sample_weight)
        with one_thread():
            return explained(self._model, study.sample, estimates)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _fit(estimator: Any, X: Any, y: Any, **design: Any) -> None:
    prefix, step = "", estimator
    while isinstance(step, Pipeline):
        prefix, step = f"{prefix}{step.steps[-1][0]}__", step[-1]
    with config_context(enable_metadata_routing=False):
        estimator.fit(X, y, **{prefix + name: values for name, values in design.items()})


def _held_out(
    estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any = None
) -> tuple[Study, Estimates]:
    inner, X = final_step(estimator, X, _NEEDS)
    with one_thread():
        analysis, estimates = inner._on_new_rows(X, y, sample_weight, groups)
        return analysis.study, estimates
