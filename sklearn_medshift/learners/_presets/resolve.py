"""Turn a preset's name into a learner that suits the data at hand."""

from typing import Any

from ..._typing import Array, Learner
from .._linear.glm import GLMClassifier, GLMRegressor
from .._splits import Split, deal_folds
from .._stacking.super_learner import SuperLearnerClassifier, SuperLearnerRegressor
from .libraries import auto_library, thorough_library

PRESETS = ("linear", "auto", "thorough")

_ROWS_FOR_ONE_SPLIT = 4000


class _Thirds:
    """Three folds; with many rows the first alone, which then suffices to weigh a few members."""

    def __init__(self, stratify: bool) -> None:
        self.stratify = stratify
        self.random_state: int | None = None

    def get_n_splits(self, X: Any, y: Any = None, groups: Any = None) -> int:
        return 3 if len(X) < _ROWS_FOR_ONE_SPLIT else 1

    def split(self, X: Any, y: Array, groups: Array | None = None) -> list[Split]:
        folds = deal_folds(len(y), 3, self.random_state, [y] if self.stratify else [], groups)
        return folds[: self.get_n_splits(X)]


def resolve(
    learner: Learner, n_units: int, n_columns: int, *, classify: bool, copies: float = 1
) -> Learner:
    """The learner itself, or its preset for `n_units` rows that each appear `copies` times."""
    if not isinstance(learner, str):
        return learner
    if learner == "linear":
        return (GLMClassifier if classify else GLMRegressor)(prior=10.0, copies=copies)
    if learner == "auto":
        library = auto_library(n_units, copies, classify=classify)
    else:
        library = thorough_library(n_units, copies, n_columns, classify=classify)
    stack = SuperLearnerClassifier if classify else SuperLearnerRegressor
    return stack(library, cv=_Thirds(stratify=classify))
