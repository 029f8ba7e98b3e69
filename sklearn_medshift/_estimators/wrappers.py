"""What the estimators share that wrap another, which may be in a pipeline, a search or frozen."""

from typing import Any

from sklearn import config_context
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._checks import check_option
from .._crossfit.means import EFFICIENT_METHODS
from .._questions.analysis import Analysis
from .._questions.gains import Gains
from .._results.answer import OVERALL
from .._runtime.cache import VersionedEstimator
from .._runtime.notices import one_thread
from ..learners._members import is_frozen
from .base import Mediation

NEEDS = "estimator must be"


def final_step(estimator: Any, X: Any, needs: str) -> tuple[Mediation, Any]:
    """With X, unless it is None, as that step receives it. `needs` begins the error."""
    while not isinstance(estimator, Mediation):
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 and X is not None else X
            estimator = estimator[-1]
        else:
            raise TypeError(
                f"{needs} a mediation estimator, or a pipeline that ends in one; got "
                f"{type(estimator).__name__}."
            )
    return estimator, X


def _fit(estimator: Any, X: Any, y: Any, **design: Any) -> None:
    prefix, step = "", estimator
    while isinstance(step, Pipeline):
        prefix, step = f"{prefix}{step.steps[-1][0]}__", step[-1]
    with config_context(enable_metadata_routing=False):
        estimator.fit(X, y, **{prefix + name: values for name, values in design.items()})


def held_out(estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> Analysis:
    inner, X = final_step(estimator, X, NEEDS)
    with one_thread():
        return inner._on_new_rows(X, y, sample_weight, groups)


class Wrapper(MetaEstimatorMixin, VersionedEstimator):
    """It learns from the influence values of the estimator that it wraps."""

    estimator: Any
    estimator_: Any

    def _fit_inner(self, X: Any, y: Any, **design: Any) -> tuple[Any, Analysis]:
        """A fitted copy, and its analysis of these rows."""
        estimator = clone(self.estimator)
        if is_frozen(estimator):
            return estimator, held_out(estimator, X, y, design["sample_weight"], design["groups"])
        if (method := final_step(estimator, None, NEEDS)[0].method) not in EFFICIENT_METHODS:
            raise ValueError(
                f"{type(self).__name__} needs influence values, which method={method!r} does not "
                'give. Use method="tmle" or "onestep".'
            )
        _fit(estimator, X, y, **design)
        return estimator, final_step(estimator, None, NEEDS)[0]._fitted()

    def _keep(self, estimator: Any) -> None:
        self.estimator_ = estimator
        for name in "n_features_in_", "feature_names_in_":
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def gains_of(inner: Mediation, analysis: Analysis, effect: str, **settings: Any) -> Gains:
    """An offset is there with no change, and so is no gain from making one."""
    estimates = analysis.estimates
    check_option("effect", effect, estimates.with_overall.names)
    asked = analysis.estimand.without_offset()
    if asked != analysis.estimand and effect not in (asked.whole, OVERALL):
        if analysis is not inner._analysis:
            raise ValueError(
                f"The {effect} effect of this frozen estimator has an offset, which is no gain. "
                'Fit it with baseline="null".'
            )
        estimates = analysis.asking(asked).estimates
    return Gains(
        analysis.study, estimates, effect, seed=inner._engine.specification.seed, **settings
    )
