"""What the estimators that wrap another share. It may be in a pipeline, a search or frozen."""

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

NEEDS = "estimator must be"  # how a wrapper begins the error of `final_step`


class Wrapper(MetaEstimatorMixin, VersionedEstimator):
    """The base of the estimators that learn from the influence values of one that they wrap."""

    estimator: Any
    estimator_: Any

    def _fit_inner(self, X: Any, y: Any, **design: Any) -> tuple[Any, Analysis]:
        """Return a fitted copy of the wrapped estimator, and its analysis of these rows."""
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
        """Set `estimator_`, and copy what it knows of X's columns."""
        self.estimator_ = estimator
        for name in "n_features_in_", "feature_names_in_":
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def final_step(estimator: Any, X: Any, needs: str) -> tuple[Mediation, Any]:
    """The mediation estimator inside any pipelines, searches and freezing, and X as it gets it.

    X may be None, and then stays so. `needs` begins the error that is raised if there is no such
    estimator.
    """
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
    """Fit the estimator, and pass the design on to the last step of any pipeline."""
    prefix, step = "", estimator
    while isinstance(step, Pipeline):
        prefix, step = f"{prefix}{step.steps[-1][0]}__", step[-1]
    with config_context(enable_metadata_routing=False):
        estimator.fit(X, y, **{prefix + name: values for name, values in design.items()})


def held_out(estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> Analysis:
    """The one-step analysis of new rows by a fitted estimator, which may be wrapped."""
    inner, X = final_step(estimator, X, NEEDS)
    with one_thread():
        return inner._on_new_rows(X, y, sample_weight, groups)


def gains_of(inner: Mediation, analysis: Analysis, effect: str, **settings: Any) -> Gains:
    """What each row gains from the intervention, by one effect. `settings` go to `Gains`."""
    estimates = analysis.estimates
    check_option("effect", effect, estimates.with_overall.names)
    # An offset is there with no change, and so is no gain from making one.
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
