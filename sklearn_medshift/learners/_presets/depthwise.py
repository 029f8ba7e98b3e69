"""XGBoost for "thorough". Its trees grow level by level, and so err unlike those of LightGBM."""

from types import ModuleType

import numpy as np

from ..._typing import Array
from .boosting import tree_sizes


def import_xgboost() -> ModuleType:
    try:
        import xgboost
    except ImportError as error:
        raise ImportError(
            'The "thorough" preset needs XGBoost. Install the xgboost extra from the checkout, '
            'with `pip install ".[xgboost]"`, or on Linux the smaller `pip install xgboost-cpu`.'
        ) from error
    return xgboost


class DepthwiseBooster:
    """It learns residuals, or with a `start` what to add to those log odds."""

    def __init__(self, n_units: int, copies: float, length: float) -> None:
        growth, n_trees, _ = tree_sizes(n_units)
        self.n_trees, self.depth, self.copies = int(n_trees * length), int(3 + 1.5 * growth), copies

    def fit(self, X: Array, y: Array, weights: Array, start: Array | None = None) -> None:
        xgboost = import_xgboost()
        settings = {"objective": "reg:squarederror", "min_child_weight": 5}
        self.equations, self.scale = 1 if start is None else len(start), 1.0
        if start is None:  # labels are kept in float32
            self.scale = float(np.sqrt(np.average(y**2, weights=weights))) or 1.0
        elif len(start) == 1:
            settings = {"objective": "binary:logistic", "min_child_weight": 2}
        else:
            settings = {"objective": "multi:softprob", "num_class": len(start)}
        settings |= {"max_depth": self.depth, "eta": 0.1, "lambda": 5, "colsample_bynode": 0.5}
        settings |= {"max_bin": 127, "nthread": 1, "seed": 0}
        margin = np.zeros(len(y)) if start is None else start.T
        data = xgboost.DMatrix(
            X, y / self.scale, weight=weights / self.copies, base_margin=margin, nthread=1
        )
        self.booster = xgboost.train(settings, data, self.n_trees)

    def corrections(self, X: Array) -> Array:
        """(equations, rows)."""
        zeros = np.zeros((len(X), self.equations))
        added = self.booster.inplace_predict(X, predict_type="margin", base_margin=zeros)
        return self.scale * np.asarray(added, float).reshape(len(X), -1).T

    def predict(self, X: Array) -> Array:
        return self.corrections(X)[0]
