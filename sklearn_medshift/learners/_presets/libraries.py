"""The learners that the presets, and a Super Learner by default, stack."""

from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from ..._typing import Learner
from .._layout import Problem
from .._linear.adaptive_lasso import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor
from .._linear.glm import GLMClassifier, GLMRegressor
from .boosting import booster

Library = list[tuple[str, Learner]]

QUICK = "quick"  # a private preset, for checks and pilots: one GLM with products and bends

_TAIL_ROWS = 10
_LASSO_CELLS = 20_000_000  # rows times basis functions that the preset spends on the lasso


def glm_of(preset: str, problem: Problem, n_units: int, *, interactions: bool = False) -> Learner:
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
    """For a Super Learner that is given no members."""
    return [
        ("glm", glm_of("auto", Problem(classify), n_units)),
        ("glm_interactions", glm_of("auto", Problem(classify), n_units, interactions=True)),
        ("boosting", booster(n_units, 1, classify=classify)),
    ]


def thorough_library(n_units: int, copies: float, n_columns: int, *, classify: bool) -> Library:
    """The members that "thorough" adds to those of "auto", beside its boosters."""
    glm = GLMClassifier if classify else GLMRegressor
    forest = RandomForestClassifier if classify else RandomForestRegressor
    lasso = HighlyAdaptiveLassoClassifier if classify else HighlyAdaptiveLassoRegressor
    room = min(1500, _LASSO_CELLS / (n_units * copies))
    pairs_fit = 10 * n_columns + 4.5 * n_columns**2 <= room
    n_knots = (10, 3) if pairs_fit else max(1, min(10, int(room / n_columns)))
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
