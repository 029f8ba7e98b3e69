"""Find the mediation estimator inside a pipeline, a fitted search or a frozen estimator."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .base import Mediation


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
