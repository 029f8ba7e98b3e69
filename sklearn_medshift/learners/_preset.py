"""The presets: the learners that the names "linear", "auto" and "thorough" stand for.

A preset is a stack whose weights are found once and then reused, or else a single GLM. Callers
treat both alike: they `resolve` a name for a `Problem`, fit the result and predict.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from .._typing import Array, Learner
from ._adaptive_lasso import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor
from ._boosting import BoostedClassifier, DepthwiseBooster, booster, import_xgboost
from ._features import Features, Kind, Problem, TakesCrossed, is_table, kinds_of
from ._fitting import fit_learner
from ._glm import GLMClassifier, GLMRegressor
from ._members import SelfContained
from ._splits import Split, deal_folds
from ._stack import FitMembers, Stack, TrainingSet, Validation, validate

QUICK = "quick"  # a private preset, for checks and pilots: one GLM with products and bends
_TAIL_ROWS = 10
_LASSO_CELLS = 20_000_000  # rows times basis functions that the preset spends on the lasso
GLM, CURVED, BOOSTING = "glm", "glm_interactions", "boosting"
_LONG, _DEPTHWISE = "long_boosting", "xgboost"
THOROUGH = ("adaptive_lasso", "splines", "forest", _DEPTHWISE, _LONG)
# The most that validation may multiply each booster's usual effort by.
MOST_EFFORT = {BOOSTING: 4, _DEPTHWISE: 16, _LONG: 16}
UNADJUSTED = "unadjusted"  # the GLM without covariates, which a trial's exposure needs
Library = list[tuple[str, Learner]]
PRESETS = ("linear", "auto", "thorough")
_SINGLE_MEMBERS = {"linear": GLM, QUICK: CURVED}
_ROWS_FOR_ONE_SPLIT = 4000
_NEGLIGIBLE_WEIGHT = 0.02
_EVIDENCE = 2.0  # standard errors
# A slow member must add this log likelihood, and this much for each row times the root of their
# number: a bias is to its standard error about as that product is to a half.
_LEAST_GAIN, _LEAST_GAIN_BY_ROOT = 1.5, 0.05


class NestedMembers:
    """A preset's fitted members: lines, then products and bends, then trees on what is left.

    A classifier's target must be coded 0, 1, ...
    """

    def __init__(
        self,
        preset: str,
        problem: Problem,
        n_units: int,
        efforts: dict[str, int],
        names: list[str],
        data: TrainingSet,
    ) -> None:
        X, y, weights, groups = vars(data).values()
        self.names, self.classify = names, problem.classify
        curved = bool({CURVED, BOOSTING} & {*names})
        self.glm = glm_of(preset, problem, n_units, interactions=curved).fit(X, y, weights)
        if UNADJUSTED in names:
            kinds = kinds_of(problem.layout, X.shape[1])
            core = replace(problem, layout=tuple(np.where(kinds == Kind.CORE, kinds, Kind.UNUSED)))
            self.unadjusted = glm_of(preset, core, n_units).fit(X, y, weights)
        self.moments: tuple[Array, Array] | None = None
        self.others: dict[str, Learner] = {}
        self.needs_numbers = bool({BOOSTING, *THOROUGH} & {*names})
        if self.needs_numbers:
            numbers = self.glm.as_numbers(X)
            if preset == "thorough" and not is_table(numbers):
                self.moments = numbers.mean(axis=0), numbers.std(axis=0)
                numbers = _coarse(numbers, *self.moments)
        self.correctors: dict[str, Learner] = {}
        for name in filter(names.__contains__, MOST_EFFORT):
            trees = _booster(name, efforts.get(name, 1), n_units, problem)
            # A table's trees can fit each cell, and have no use for a start.
            if name != _DEPTHWISE and (
                is_table(numbers) or (problem.classify and not isinstance(trees, BoostedClassifier))
            ):
                self.others[name] = trees.fit(numbers, y, weights)
                continue
            self.correctors[name], start = trees, _start(name, *self.glm.scores(X))
            if problem.classify:
                trees.fit(numbers, y, weights, start)
            else:
                trees.fit(numbers, y - self.glm.from_scores(start), weights)
        if {*THOROUGH} & {*names} - {*MOST_EFFORT}:
            library = _thorough_library(
                n_units, problem.copies, numbers.shape[1], classify=problem.classify
            )
            for name, member in library:
                if name in names:
                    self.others[name] = fit_learner(member, numbers, y, weights, groups, 0)

    def predict(self, X: Features) -> list[Array]:
        """Each member's means (rows,), or chances (rows, classes)."""
        lines, curves = self.glm.scores(X)
        if self.needs_numbers:
            numbers = self.glm.as_numbers(np.asarray(X, float))
            numbers = numbers if self.moments is None else _coarse(numbers, *self.moments)

        def member(name: str) -> Array:
            if name in self.others:
                return self._predict_with(self.others[name], numbers)
            if name == UNADJUSTED:
                return self._predict_with(self.unadjusted, X)
            if name not in self.correctors:
                return self.glm.from_scores(lines if name == GLM else curves)
            trees, start = self.correctors[name], _start(name, lines, curves)
            if self.classify:
                return self.glm.from_scores(start + trees.corrections(numbers))
            return self.glm.from_scores(start) + trees.predict(numbers)

        return [member(name) for name in self.names]

    def _predict_with(self, learner: Learner, X: Features) -> Array:
        return np.asarray(learner.predict_proba(X) if self.classify else learner.predict(X), float)


def glm_of(preset: str, problem: Problem, n_units: int, *, interactions: bool = False) -> Learner:
    """An unfitted GLM with the settings that a preset uses for this problem."""
    glm = (GLMClassifier if problem.classify else GLMRegressor)(
        interactions=interactions,
        copies=problem.copies,
        logarithms=preset != "linear",
        layout=problem.layout,
        adjusts=problem.adjusts,
    )
    if preset == "linear":
        glm.prior = 10.0
    elif preset != QUICK and problem.classify:
        # At an outlier, lines in several logits err together: a huge weight meets a huge residual.
        glm.tail_rows = min(_TAIL_ROWS, n_units // 100)
    return glm


def default_library(n_units: int, *, classify: bool) -> Library:
    """The named members of a Super Learner that is given none."""
    return [
        ("glm", glm_of("auto", Problem(classify), n_units)),
        ("glm_interactions", glm_of("auto", Problem(classify), n_units, interactions=True)),
        ("boosting", booster(n_units, 1, classify=classify)),
    ]


def _thorough_library(n_units: int, copies: float, n_columns: int, *, classify: bool) -> Library:
    """The members that "thorough" adds to those of "auto", beside its boosters."""
    glm = GLMClassifier if classify else GLMRegressor
    forest = RandomForestClassifier if classify else RandomForestRegressor
    lasso = HighlyAdaptiveLassoClassifier if classify else HighlyAdaptiveLassoRegressor
    most_functions = min(1500, _LASSO_CELLS / (n_units * copies))
    pairs_fit = 10 * n_columns + 4.5 * n_columns**2 <= most_functions
    n_knots = (10, 3) if pairs_fit else max(1, min(10, int(most_functions / n_columns)))
    splines = SplineTransformer(n_knots=4, include_bias=False)
    return [
        ("adaptive_lasso", lasso(max_degree=2 if pairs_fit else 1, n_knots=n_knots, cv=3)),
        ("splines", make_pipeline(splines, glm(prior=0.5, copies=copies))),
        (
            "forest",
            forest(
                n_estimators=60,
                min_samples_leaf=5,
                max_features=0.4,
                max_samples=min(1.0, 1 / copies, 20_000 / (n_units * copies)),
            ),
        ),
    ]


def _booster(name: str, effort: int, n_units: int, problem: Problem) -> Learner:
    """The unfitted booster of this name, with `effort` times its usual amount of boosting."""
    if name == _DEPTHWISE:
        return DepthwiseBooster(n_units, problem.copies, effort)
    # The default buys half of its effort with longer steps, which take no time.
    length, pace = (effort**0.5, effort**0.5) if name == BOOSTING else (effort, 1)
    return booster(n_units, problem.copies, classify=problem.classify, length=length, pace=pace)


def _coarse(numbers: Array, centre: Array, spread: Array) -> Array:
    """Columns in standard units, to three digits, so that knots and splits quote no row's value."""
    standard = (numbers - centre) / np.where(spread > 0, spread, 1)
    return standard.clip(-1e4, 1e4).astype(np.float16).astype(float)


def _start(name: str, lines: Array, curves: Array) -> Array:
    """The GLM's scores that the named booster corrects: with bends, or of the lines alone.

    On a rough surface, bends that mimic its steps are only more for the trees to undo.
    """
    return curves if name == BOOSTING else lines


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
        if problem.undersmooths and self.name == "auto" and not is_table(data.X):
            # Validation would trade bias for variance, and the quarters would share its choice.
            return Tuning({BOOSTING: 1.0}, efforts={BOOSTING: MOST_EFFORT[BOOSTING]})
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
