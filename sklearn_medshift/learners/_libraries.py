"""The learners that the presets, and a Super Learner by default, stack.

Each member of a preset builds on the one before, so they share their work.
"""

from dataclasses import replace

import numpy as np
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from .._typing import Array, Learner
from ._adaptive_lasso import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor
from ._boosting import BoostedClassifier, DepthwiseBooster, booster
from ._features import Features, Kind, Problem, is_table, kinds_of
from ._fitting import fit_learner
from ._glm import GLMClassifier, GLMRegressor
from ._stack import TrainingSet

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
