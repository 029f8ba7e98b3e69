"""Means with their influence values, from which every effect follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._estimation.means import EFFICIENT_METHODS, Mean, require_influence
from .._results.intervals import JointEstimate, contrast_matrix
from .._results.variance import Sampling, split_terms
from .._study.sample import Outcome
from .._typing import Array
from ..interventions._base import IntervenedLaw
from .estimands.base import Estimand
from .estimands.overall import WithOverall

_Values = Callable[["Estimates"], tuple[Array, Array]]


@dataclass(frozen=True)
class Estimates:
    estimand: Estimand
    # Of the scaled outcome, for every mean of `with_overall`.
    averages: dict[str, Mean]  # over repeats
    sampling: Sampling
    outcome: Outcome
    method: str
    by_repeat: list[dict[str, Mean]]
    laws: list[IntervenedLaw]  # of the grid's exposure, by repeat; none if levels are fixed

    @property
    def means(self) -> dict[str, Mean]:
        return {name: self.averages[name] for name in self.estimand.means}

    @property
    def weights(self) -> dict[str, Array]:
        return {f"weight_{name}": mean.outcome_weight for name, mean in self.means.items()}

    @property
    def with_overall(self) -> "Estimates":
        return replace(self, estimand=WithOverall(self.estimand))

    @property
    def repeats(self) -> list["Estimates"]:
        return [replace(self, averages=each) for each in self.by_repeat]

    @property
    def names(self) -> list[str]:
        """Of the effects."""
        return list(self.estimand.contrasts)

    @property
    def matrix(self) -> Array:
        """The contrasts, (effects, means)."""
        return contrast_matrix(self.estimand.contrasts, list(self.means))

    def require_influence(self, question: str) -> None:
        require_influence(self.method, question)

    def _mean_values(self, rows: Array | None = None) -> tuple[Array, Array]:
        """Estimates (means,) and centred influence values (means, rows), in the outcome's units."""
        chosen = slice(None) if rows is None else rows
        values = np.array([mean.values[chosen] for mean in self.means.values()])
        estimates = np.array([mean.estimate for mean in self.means.values()])
        if rows is not None:
            for j, mean in enumerate(self.means.values()):
                weights = self.sampling.share[rows]
                weights = weights if mean.averaging is None else weights * mean.averaging[rows]
                estimates[j] = weights @ values[j] / (weights.sum() or np.nan)
        values -= estimates[:, None] if self.method in EFFICIENT_METHODS else np.nan
        return self.outcome.lower + self.outcome.span * estimates, self.outcome.span * values

    def joint(self, values: _Values, names: object, rows: Array | None = None) -> JointEstimate:
        """Any quantities, whose errors have a part for each unit and then one for each repeat.

        `values` gives their estimates, and their centred influence values in the `rows`.
        """
        estimates, influence = values(self)
        sums = (self.sampling if rows is None else self.sampling.within(rows)).unit_sums(influence)
        terms = sums.terms()
        if len(self.by_repeat) > 1:
            splits = np.array([values(each)[0] for each in self.repeats])
            terms = np.hstack([terms, split_terms(splits.T)])
        return JointEstimate(names, estimates, terms, sums.degrees_of_freedom)

    def joint_means(self, rows: Array | None = None) -> JointEstimate:
        return self.joint(lambda each: each._mean_values(rows), list(self.means), rows)

    def effects(self, rows: Array | None = None) -> JointEstimate:
        return self.joint_means(rows).contrast(self.estimand.contrasts)

    def effect_values(self) -> tuple[Array, Array]:
        """Estimates (effects,) and centred influence values (effects, rows)."""
        means = JointEstimate(list(self.means), *self._mean_values(), np.inf)
        effects = means.contrast(self.estimand.contrasts)
        return effects.values, effects.terms

    def repeats_table(self) -> pd.DataFrame:
        rows = [each.effect_values()[0] for each in self.repeats]
        return pd.DataFrame(rows, columns=self.names).rename_axis("repeat")
