"""The presets: the learners that the names "linear", "auto" and "thorough" stand for.

A preset is a stack whose weights are found once and then reused, or else a single GLM. Callers
treat both alike: they `resolve` a name for a `Problem`, fit the result and predict.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from .._typing import Array, Learner
from ._boosting import import_xgboost
from ._features import Kind, Problem, TakesCrossed, is_table
from ._libraries import (
    BOOSTING,
    CURVED,
    GLM,
    MOST_EFFORT,
    QUICK,
    THOROUGH,
    UNADJUSTED,
    NestedMembers,
)
from ._members import SelfContained
from ._splits import Split, deal_folds
from ._stack import FitMembers, Stack, TrainingSet, Validation, validate

PRESETS = ("linear", "auto", "thorough")
_SINGLE_MEMBERS = {"linear": GLM, QUICK: CURVED}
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
    efforts: dict[str, int] = field(default_factory=dict)  # by booster; see `_lengthen`


def resolve(
    learner: Learner, n_units: int, problem: Problem, tuning: Tuning | None = None
) -> Learner:
    """The learner itself, or the preset that it names, for `n_units` independent rows."""
    if not isinstance(learner, str):
        return learner
    preset = PresetClassifier if problem.classify else PresetRegressor
    return preset(learner, problem, n_units, tuning)


def is_flexible(learner: Learner) -> bool:
    """Whether `learner` is the name of a preset that stacks several members."""
    return isinstance(learner, str) and learner not in _SINGLE_MEMBERS


def require_libraries(name: str) -> None:
    """Raise ImportError if the named preset needs a package that is not installed."""
    if name == "thorough":
        import_xgboost()


class Preset(SelfContained, TakesCrossed, BaseEstimator):
    """The learner that a preset's name stands for.

    A stack finds its weights by validation, unless it is given the `tuning` of an earlier fit.
    """

    def __init__(
        self, name: str, problem: Problem, n_units: int, tuning: Tuning | None = None
    ) -> None:
        self.name = name
        self.problem = problem
        self.n_units = n_units
        self.tuning = tuning

    def fit(
        self, X: Any, y: Array, sample_weight: Array | None = None, groups: Array | None = None
    ) -> "Preset":
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        data = TrainingSet(np.asarray(X, float), y, weights, groups)
        if self.problem.classify:
            self.classes_ = np.arange(y.max() + 1)
        if self.is_stack:
            self.tuning_ = self.tuning or self._tune(data)
        else:
            self.tuning_ = Tuning({_SINGLE_MEMBERS[self.name]: 1.0})
        self._stack = Stack(self._fitter(self.tuning_.efforts), self.tuning_.weights, data)
        return self

    @property
    def is_stack(self) -> bool:
        return is_flexible(self.name)

    @property
    def writes_out(self) -> bool:
        return bool(self._stack.members.needs_numbers)

    def uncertainty(self, X: Array) -> Array:
        """The variance of each row's error, (rows,), as far as shrinkage causes it."""
        return self._stack.members.glm.uncertainty(X) if self.is_stack else np.zeros(len(X))

    def as_numbers(self, X: Array) -> Array:
        """X for other learners, with each category's code replaced by its fitted effect."""
        return self._stack.members.glm.as_numbers(X)

    def _fitter(self, efforts: dict[str, int]) -> FitMembers:
        return partial(NestedMembers, self.name, self.problem, self.n_units, efforts)

    def _tune(self, data: TrainingSet) -> Tuning:
        """Find the members' weights, the boosters' efforts and the optimism on held-out rows."""
        problem, y = self.problem, data.y
        names = [GLM, CURVED, BOOSTING, *(THOROUGH if self.name == "thorough" else ())]
        if not problem.adjusts and any(kind != Kind.CORE for kind in problem.layout):
            names.append(UNADJUSTED)
        # The split is fixed, since its noise would be the same in every repeat.
        splits = deal_folds(len(y), 3, 0, [y] if problem.classify else [], data.groups)
        splits = splits[: 3 if self.n_units < _ROWS_FOR_ONE_SPLIT else 1]
        splits = [
            split for split in splits if not problem.classify or len(np.unique(y[split[0]])) > 1
        ]
        if not splits:
            return Tuning({name: float(name == GLM) for name in names})
        validation = validate(self._fitter({}), names, data, splits, classify=problem.classify)
        n_held_out = len(validation.rows) / len(y) * self.n_units
        least_gain = max(_LEAST_GAIN / n_held_out, _LEAST_GAIN_BY_ROOT / np.sqrt(self.n_units))
        validation, efforts = self._lengthen(names, validation, data, splits, least_gain)
        mix = self._weigh(names, validation, least_gain)
        if problem.adjusts and not problem.other_noise and not is_table(data.X):
            # Plain lines would shrink the outcome's bends, and so leave some of their confounding.
            mix[:2] = 0, mix[:2].sum()
        optimism = 1.0
        if not problem.classify:
            train, test = splits[-1]
            fitted = data.take(train[: max(_ROWS_FOR_ONE_SPLIT, len(test))])
            last = self._fitter(efforts)(names, data.take(train)) if efforts else validation.last
            fitted_squares = np.square(fitted.y - mix @ last.predict(fitted.X))
            held_out_squares = np.square(validation.y - mix @ validation.predictions)
            optimism = _optimism(
                (fitted_squares, fitted.weights), (held_out_squares, validation.share)
            )
        return Tuning(dict(zip(names, mix.tolist(), strict=True)), optimism, efforts)

    def _lengthen(
        self,
        names: list[str],
        validation: Validation,
        data: TrainingSet,
        splits: list[Split],
        least_gain: float,
    ) -> tuple[Validation, dict[str, int]]:
        """Double each booster's effort while its held-out log likelihood gains `least_gain`.

        Return the validation with the longer boosters' predictions, and the efforts above 1.
        """
        predictions, efforts = validation.predictions.copy(), {}
        for name in filter(names.__contains__, MOST_EFFORT):
            j, effort = names.index(name), 1
            before = self._likelihood(
                predictions[names.index(CURVED if name == BOOSTING else GLM)], validation
            )
            reached = self._likelihood(predictions[j], validation)
            while reached - before > least_gain and effort < MOST_EFFORT[name]:
                effort, before = 2 * effort, reached
                fit = self._fitter({name: effort})
                (longer,) = validate(
                    fit, [name], data, splits, classify=self.problem.classify
                ).predictions
                if (reached := self._likelihood(longer, validation)) - before > least_gain:
                    predictions[j], efforts[name] = longer, effort
        return replace(validation, predictions=predictions), efforts

    def _likelihood(self, predicted: Array, validation: Validation) -> float:
        """The mean log likelihood of held-out rows."""
        y, share = validation.y, validation.share
        if self.problem.classify:
            return float(share @ np.log(np.maximum(predicted[np.arange(len(y)), y], 1e-12)))
        noise = share @ np.square(y - predicted) + self.problem.other_noise
        return float(-np.log(noise + 1e-300) / 2)

    def _weigh(self, names: list[str], validation: Validation, least_gain: float) -> Array:
        """The members' convex weights. A slow member that adds under `least_gain` gets none."""

        def best(used: Array) -> tuple[Array, float]:
            mix = np.zeros(len(names))
            mix[used] = validation.weigh(used)[1]
            mix[mix < _NEGLIGIBLE_WEIGHT * mix.sum()] = 0
            mix /= mix.sum()
            return mix, self._likelihood(np.tensordot(mix, validation.predictions, 1), validation)

        used = np.ones(len(names), bool)
        mix, fit = best(used)
        for j in reversed(range(len(names))):
            if names[j] in {BOOSTING, *THOROUGH}:
                fewer = used & (np.arange(len(names)) != j)
                without = best(fewer) if mix[j] else (mix, fit)
                if fit - without[1] < least_gain:
                    used, (mix, fit) = fewer, without
        return mix


class PresetRegressor(RegressorMixin, Preset):
    """A preset that predicts a mean."""

    def predict(self, X: Any) -> Array:
        return self._stack.predict(X)


class PresetClassifier(ClassifierMixin, Preset):
    """A preset that predicts the classes 0, 1, ..., all of which must occur in training."""

    def predict_proba(self, X: Any) -> Array:
        return self._stack.predict(X)

    def predict(self, X: Any) -> Array:
        return self.predict_proba(X).argmax(axis=1)


def _optimism(fitted: tuple[Array, Array], held_out: tuple[Array, Array]) -> float:
    """The size of held-out residuals over that of fitted ones, kept between 1 and 2.

    Each argument holds the rows' squared residuals and their weights.
    """
    means, noise = [], 0.0
    for squares, weights in fitted, held_out:
        share = weights / weights.sum()
        means.append(max(share @ squares, 1e-300))
        noise += np.square(share * (squares - means[-1]) / means[-1]).sum()
    ratio = means[1] / means[0]
    # With many rows the true ratio is near one, and noise in it would widen every fold's density.
    if len(fitted[0]) > _ROWS_FOR_ONE_SPLIT:
        ratio -= _EVIDENCE * np.sqrt(noise)
    return float(np.sqrt(np.clip(ratio, 1, 4)))
