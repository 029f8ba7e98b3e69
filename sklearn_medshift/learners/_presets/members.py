"""The members of the presets' stack. Each builds on the one before, so they share their work."""

from dataclasses import replace

import numpy as np

from ..._typing import Array, Learner
from .._crossed import Features
from .._equal_rows import is_table
from .._fitting import fit_learner
from .._layout import Kind, Problem, kinds_of
from .._stacking.stack import TrainingSet
from .boosting import BoostedClassifier, booster
from .libraries import glm_of, thorough_library

GLM, CURVED, BOOSTING = "glm", "glm_interactions", "boosting"
THOROUGH = ("adaptive_lasso", "splines", "forest", "xgboost")
UNADJUSTED = "unadjusted"  # the GLM without covariates, which a trial's exposure needs


class NestedMembers:
    """Lines; then products and bends; then trees on what those leave. Classes are 0, 1, ..."""

    def __init__(
        self, preset: str, problem: Problem, n_units: int, names: list[str], data: TrainingSet
    ) -> None:
        X, y, weights, groups = vars(data).values()
        self.names, self.classify = names, problem.classify
        curved = bool({CURVED, BOOSTING} & {*names})
        self.glm = glm_of(preset, problem, n_units, interactions=curved).fit(X, y, weights)
        if UNADJUSTED in names:
            kinds = kinds_of(problem.layout, X.shape[1])
            core = replace(problem, layout=tuple(np.where(kinds == Kind.CORE, kinds, Kind.UNUSED)))
            self.unadjusted = glm_of(preset, core, n_units).fit(X, y, weights)
        self.others: dict[str, Learner] = {}
        self.needs_numbers = bool({BOOSTING, *THOROUGH} & {*names})
        if self.needs_numbers:
            numbers = self.glm.as_numbers(X)
        if BOOSTING in names:
            self.trees = booster(n_units, problem.copies, classify=problem.classify)
            # A table's trees can fit each cell, and have no use for a start.
            self.corrects = not is_table(numbers) and (
                not problem.classify or isinstance(self.trees, BoostedClassifier)
            )
            if not self.corrects:
                self.trees.fit(numbers, y, weights)
            elif problem.classify:
                self.trees.fit(numbers, y, weights, self.glm.scores(X)[1])
            else:
                self.trees.fit(numbers, y - self.glm.predict(X), weights)
        if {*THOROUGH} & {*names}:
            library = thorough_library(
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

        def member(name: str) -> Array:
            if name in self.others:
                return self._of(self.others[name], numbers)
            if name == UNADJUSTED:
                return self._of(self.unadjusted, X)
            if name != BOOSTING:
                return self.glm.from_scores(lines if name == GLM else curves)
            if not self.corrects:
                return self._of(self.trees, numbers)
            if self.classify:
                return self.glm.from_scores(curves + self.trees.corrections(numbers))
            return self.glm.from_scores(curves) + self.trees.predict(numbers)

        return [member(name) for name in self.names]

    def _of(self, learner: Learner, X: Features) -> Array:
        return np.asarray(learner.predict_proba(X) if self.classify else learner.predict(X), float)
