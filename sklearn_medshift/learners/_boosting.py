"""The presets' gradient boosting, regularised to suit the number of rows.

LightGBM does the work. "thorough" adds XGBoost, whose trees grow level by level, and so err
differently.
"""

import re
import warnings
from types import ModuleType
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from .._typing import Array, Learner
from ._features import as_bytes, distinct_rows, is_binary, merge_repeats

_LEARNING_RATE = 0.15
_RANGE = re.compile(r"\[.*?\]")
_MANY_ROWS = 10_000


def booster(
    n_units: int, copies: float, *, classify: bool, length: float = 1, pace: float = 1
) -> Learner:
    """An unfitted booster for `n_units` independent rows, each of which appears `copies` times.

    `length` multiplies the number of trees, and `pace` the learning rate.
    """
    growth, n_trees, n_leaves = _tree_sizes(n_units)
    n_trees, rate = int(n_trees * length), _LEARNING_RATE * pace
    try:
        import lightgbm  # noqa: F401
    except (OSError, ImportError) as error:
        warnings.warn(
            f"LightGBM could not load ({error}), so the presets use scikit-learn's histogram "
            "boosting. Install the OpenMP library: `brew install libomp` on macOS, "
            "`apt-get install libgomp1` on Debian or Ubuntu.",
            UserWarning,
            stacklevel=2,
        )
        fallback = HistGradientBoostingClassifier if classify else HistGradientBoostingRegressor
        return fallback(
            learning_rate=rate,
            max_iter=n_trees,
            max_leaf_nodes=n_leaves,
            min_samples_leaf=int(10 * copies),
            l2_regularization=copies,
            early_stopping=False,
        )
    # More rows afford a closer fit to a table's thin cells, whose shrinkage would be bias.
    table_rate = min(0.5, 0.25 * (1 + growth))
    return (BoostedClassifier if classify else BoostedRegressor)(
        n_trees, n_leaves, table_rate, copies, rate
    )


class _Boosted(BaseEstimator):
    """LightGBM on merged rows: silent, on one thread, and free of random choices."""

    def __init__(
        self,
        n_trees: int = 60,
        n_leaves: int = 8,
        table_rate: float = 0.25,
        copies: float = 1,
        rate: float = _LEARNING_RATE,
    ) -> None:
        self.n_trees = n_trees
        self.n_leaves = n_leaves
        self.table_rate = table_rate
        self.copies = copies
        self.rate = rate

    def fit(
        self, X: Any, y: Array, sample_weight: Array | None = None, start: Array | None = None
    ) -> "_Boosted":
        """Fit the trees, to correct the log odds `start`, (equations, rows), if those are given.

        Give no `start` for a table, in which most rows repeat others: rows with one are not merged.
        """
        import lightgbm

        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        n_rows = len(y)
        X, weights = np.asarray(X, float), weights / self.copies
        if start is None:
            X, y, weights = merge_repeats(X, y, weights, classes=is_classifier(self))
        # Where rows repeat, the data are a table of cells: a tree can isolate one, and few
        # splits exist to overfit with.
        table = len(y) < n_rows / 2
        label, objective = self._objective(y, weights, table)
        parameters = {
            **objective,
            "learning_rate": self.table_rate if table else self.rate,
            "num_leaves": max(self.n_leaves, 12) if table else self.n_leaves,
            "min_data_in_leaf": 0 if table else int(10 * self.copies),
            "min_data_in_bin": 1,
            "max_bin": 31 if n_rows < _MANY_ROWS * self.copies else 127,
            "feature_pre_filter": False,
            "force_col_wise": True,
            "deterministic": True,
            "num_threads": 1,
            "verbosity": -1,
        }
        data = lightgbm.Dataset(
            X, label, weight=weights, init_score=None if start is None else start.ravel()
        )
        # Letting go of the training data costs a round trip through text, worth it only if large.
        keep = len(y) < _MANY_ROWS
        self.booster_ = lightgbm.train(parameters, data, self.n_trees, keep_training_booster=keep)
        self.cells_ = np.unique(as_bytes(X)) if table and is_binary(X) else None
        if self.cells_ is not None:
            self.average_ = np.average(self.booster_.predict(X, num_threads=1), 0, weights)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """The state to pickle, less LightGBM's column ranges, which quote rows and are not read."""
        state = dict(super().__getstate__())
        if "booster_" in state:
            head, _, rest = self.booster_.model_to_string().partition("\nfeature_infos=")
            ranges, _, rest = rest.partition("\n")
            state["booster_"] = f"{head}\nfeature_infos={_RANGE.sub('[0:1]', ranges)}\n{rest}"
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "booster_" in state:
            import lightgbm

            self.booster_ = lightgbm.Booster(model_str=state["booster_"])

    def _objective(self, y: Array, weights: Array, table: bool) -> tuple[Array, dict[str, Any]]:
        """The labels to train on, and LightGBM's settings for the loss."""
        raise NotImplementedError

    def _predict(self, X: Any) -> Array:
        X = np.asarray(X, float)
        if self.cells_ is None:
            return np.asarray(self.booster_.predict(X, num_threads=1))
        first, position = distinct_rows(X)
        predicted = np.asarray(self.booster_.predict(X[first], num_threads=1))
        # Trees beat the GLMs on a table when its cells differ freely, and then an empty cell's
        # neighbours say little about it. Such cells carry the largest weights, so hedge them.
        empty = ~np.isin(as_bytes(X[first]), self.cells_)
        predicted[empty] = (predicted[empty] + self.average_) / 2
        return predicted[position]


class BoostedRegressor(RegressorMixin, _Boosted):
    """LightGBM's regression on a standardised target."""

    def _objective(self, y: Array, weights: Array, table: bool) -> tuple[Array, dict[str, Any]]:
        # LightGBM keeps labels in float32, which would lose a small spread around a large mean.
        self.centre_ = float(np.average(y, weights=weights))
        self.scale_ = float(np.sqrt(np.average((y - self.centre_) ** 2, weights=weights))) or 1.0
        settings = {"objective": "l2", "min_sum_hessian_in_leaf": 2 if table else 10}
        return (y - self.centre_) / self.scale_, {**settings, "lambda_l2": 2}

    def predict(self, X: Any) -> Array:
        return self.centre_ + self.scale_ * self._predict(X)


class BoostedClassifier(ClassifierMixin, _Boosted):
    """LightGBM's classification of two or more classes."""

    def _objective(self, y: Array, weights: Array, table: bool) -> tuple[Array, dict[str, Any]]:
        self.classes_, label = np.unique(y, return_inverse=True)
        settings: dict[str, Any] = {"objective": "binary"}
        if len(self.classes_) > 2:
            settings = {"objective": "multiclass", "num_class": len(self.classes_)}
        settings["min_sum_hessian_in_leaf"] = 0.01 if table else 2
        return label, {**settings, "lambda_l2": 0.5 if table else 5}

    def corrections(self, X: Array) -> Array:
        """What the trees add to the log odds that they started from: (equations, rows)."""
        return np.atleast_2d(np.transpose(self.booster_.predict(X, raw_score=True, num_threads=1)))

    def predict_proba(self, X: Any) -> Array:
        chance = self._predict(X)
        return chance if chance.ndim == 2 else np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> Array:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def import_xgboost() -> ModuleType:
    """Import XGBoost, or raise an error that says how to install it."""
    try:
        import xgboost
    except ImportError as error:
        raise ImportError(
            'The "thorough" preset needs XGBoost. Install the xgboost extra from the checkout, '
            'with `pip install ".[xgboost]"`, or on Linux the smaller `pip install xgboost-cpu`.'
        ) from error
    return xgboost


class DepthwiseBooster:
    """XGBoost's trees, which learn residuals or, given a `start`, what to add to its log odds."""

    def __init__(self, n_units: int, copies: float, length: float) -> None:
        growth, n_trees, _ = _tree_sizes(n_units)
        self.n_trees, self.depth, self.copies = int(n_trees * length), int(3 + 1.5 * growth), copies

    def fit(self, X: Array, y: Array, weights: Array, start: Array | None = None) -> None:
        xgboost = import_xgboost()
        settings = {"objective": "reg:squarederror", "min_child_weight": 5}
        self.equations, self.scale = 1 if start is None else len(start), 1.0
        if start is None:  # XGBoost keeps labels in float32, so they are scaled.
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
        """What the trees add to the scores that they started from: (equations, rows)."""
        zeros = np.zeros((len(X), self.equations))
        added = self.booster.inplace_predict(X, predict_type="margin", base_margin=zeros)
        return self.scale * np.asarray(added, float).reshape(len(X), -1).T

    def predict(self, X: Array) -> Array:
        return self.corrections(X)[0]


def _tree_sizes(n_units: int) -> tuple[float, int, int]:
    """A size from 0 to 3 that grows with the rows, and the numbers of trees and leaves for it."""
    growth = float(np.clip(np.log10(n_units / 250), 0, 3))  # 0 at 250 rows, 2.6 at 100,000
    return growth, int(20 + 24 * growth), int(5 * 2**growth)
