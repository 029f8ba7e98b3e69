"""The "auto" and "thorough" presets: a stack whose weights are found once, and then reused."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from ..._typing import Array
from .._crossed import TakesCrossed
from .._fitting import take
from .._layout import Kind
from .._members import SelfContained
from .._splits import deal_folds
from .._stacking.weighing import weigh_by_log_loss, weigh_by_squared_error
from .ladder import RUNGS, THOROUGH, UNADJUSTED, Ladder, Problem

_ROWS_FOR_ONE_SPLIT = 4000
_NEGLIGIBLE_WEIGHT = 0.02
_EVIDENCE = 2.0  # standard errors
# A slow member must add this log likelihood, and this much for each row times the root of their
# number: a bias is to its standard error about as that product is to a half.
_LEAST_GAIN, _LEAST_GAIN_BY_ROOT = 1.5, 0.05


@dataclass(frozen=True)
class Tuning:
    """The handful of numbers that validation gives, and that folds may share."""

    weights: dict[str, float]
    optimism: float = 1.0  # the size of held-out residuals over that of fitted ones


class Blend(SelfContained, TakesCrossed, BaseEstimator):
    """`n_units` is the number of independent rows. Without a `tuning`, it validates its members."""

    def __init__(
        self, problem: Problem, n_units: int, thorough: bool = False, tuning: Tuning | None = None
    ) -> None:
        self.problem = problem
        self.n_units = n_units
        self.thorough = thorough
        self.tuning = tuning

    def fit(
        self, X: Any, y: Array, sample_weight: Array | None = None, groups: Array | None = None
    ) -> "Blend":
        X, weights = (
            np.asarray(X, float),
            np.ones(len(y)) if sample_weight is None else sample_weight,
        )
        if self.problem.classify:
            self.classes_ = np.arange(y.max() + 1)
        self.tuning_ = self.tuning or self._validate(X, y, weights, groups)
        used = [name for name, weight in self.tuning_.weights.items() if weight]
        self.ladder_ = Ladder(self.problem, self.n_units, used, (X, y, weights, groups), 0)
        return self

    def _blended(self, X: Any) -> Array:
        members = zip(self.ladder_.names, self.ladder_.predict(X), strict=True)
        return reduce(add, (self.tuning_.weights[name] * each for name, each in members))

    @property
    def writes_out(self) -> bool:
        return self.ladder_.needs_numbers

    def uncertainty(self, X: Array) -> Array:
        return self.ladder_.glm.uncertainty(X)

    def _validate(self, X: Array, y: Array, weights: Array, groups: Array | None) -> Tuning:
        problem, names = self.problem, [*RUNGS, *(THOROUGH if self.thorough else ())]
        if not problem.adjusts and any(kind != Kind.CORE for kind in problem.layout):
            names.append(UNADJUSTED)
        # The split is fixed, since its noise would be the same in every repeat.
        splits = deal_folds(len(y), 3, 0, [y] if problem.classify else [], groups)
        splits = splits[: 3 if self.n_units < _ROWS_FOR_ONE_SPLIT else 1]
        splits = [s for s in splits if not problem.classify or len(np.unique(y[s[0]])) > 1]
        if not splits:
            return Tuning({name: float(name == "glm") for name in names})
        held_out = []
        for train, test in splits:
            present, target = np.unique(y[train], return_inverse=True)
            data = (
                X[train],
                target if problem.classify else y[train],
                weights[train],
                take(groups, train),
            )
            ladder = Ladder(problem, self.n_units, names, data, 0)
            predicted = np.array(ladder.predict(X[test]))
            if problem.classify:
                predicted, partial = np.zeros((len(names), len(test), y.max() + 1)), predicted
                predicted[..., present] = partial
            held_out.append(predicted)
        rows = np.concatenate([test for _, test in splits])
        predictions, share = np.concatenate(held_out, axis=1), weights[rows] / weights[rows].sum()
        mix = self._weigh(names, predictions, y[rows], share, len(rows) / len(y) * self.n_units)
        optimism = 1.0
        if not problem.classify:
            train = train[: max(_ROWS_FOR_ONE_SPLIT, len(test))]
            inside = np.square(y[train] - mix @ ladder.predict(X[train])), weights[train]
            optimism = _optimism(inside, (np.square(y[rows] - mix @ predictions), weights[rows]))
        return Tuning(dict(zip(names, mix.tolist(), strict=True)), optimism)

    def _weigh(
        self, names: list[str], predictions: Array, y: Array, share: Array, n_units: float
    ) -> Array:
        """Convex weights. Members that cost much are left out if they add little."""

        def best(used: Array) -> tuple[Array, float]:
            weigh = weigh_by_log_loss if self.problem.classify else weigh_by_squared_error
            mix = np.zeros(len(names))
            mix[used] = weigh(predictions[used], y, share)[1]
            mix[mix < _NEGLIGIBLE_WEIGHT * mix.sum()] = 0
            mix /= mix.sum()
            blend = np.tensordot(mix, predictions, 1)
            if self.problem.classify:
                return mix, float(share @ np.log(np.maximum(blend[np.arange(len(y)), y], 1e-12)))
            return mix, -np.log(
                share @ np.square(y - blend) + self.problem.other_noise + 1e-300
            ) / 2

        least = max(_LEAST_GAIN / n_units, _LEAST_GAIN_BY_ROOT / np.sqrt(self.n_units))
        used = np.ones(len(names), bool)
        mix, fit = best(used)
        for j in reversed(range(len(names))):
            if names[j] in {"boosting", *THOROUGH}:
                fewer = used & (np.arange(len(names)) != j)
                without = best(fewer) if mix[j] else (mix, fit)
                if fit - without[1] < least:
                    used, (mix, fit) = fewer, without
        return mix


def _optimism(inside: tuple[Array, Array], outside: tuple[Array, Array]) -> float:
    """From the squared residuals and weights of fitted rows, and of held-out ones."""
    means, noise = [], 0.0
    for squares, weights in inside, outside:
        share = weights / weights.sum()
        means.append(max(share @ squares, 1e-300))
        noise += np.square(share * (squares - means[-1]) / means[-1]).sum()
    ratio = means[1] / means[0]
    # With many rows the true ratio is near one, and noise in it would widen every fold's density.
    if len(inside[0]) > _ROWS_FOR_ONE_SPLIT:
        ratio -= _EVIDENCE * np.sqrt(noise)
    return float(np.sqrt(np.clip(ratio, 1, 4)))


class BlendRegressor(RegressorMixin, Blend):
    def predict(self, X: Any) -> Array:
        return self._blended(X)


class BlendClassifier(ClassifierMixin, Blend):
    """For classes 0, 1, ..., all of which occur."""

    def predict_proba(self, X: Any) -> Array:
        return self._blended(X)

    def predict(self, X: Any) -> Array:
        return self.predict_proba(X).argmax(axis=1)
