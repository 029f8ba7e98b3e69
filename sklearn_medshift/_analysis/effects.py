"""Means and their contrasts, as tables in the outcome's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._estimation.means import EFFICIENT_METHODS, Mean
from .._inference.intervals import Sampling, interval_table, split_terms
from .._study.sample import Outcome
from .._typing import Array
from ..interventions._base import IntervenedLaw

EFFECTS = ("direct", "indirect", "total")

Contrasts = dict[str, dict[str, float]]  # for each effect, the coefficient of each mean

_Values = Callable[["Estimates", Array | None], tuple[Array, Array]]
_ROUNDING = 1e-13  # of the outcome's range


def contrast_matrix(contrasts: Contrasts, means: list[str]) -> Array:
    return np.array([[contrasts[effect].get(mean, 0) for mean in means] for effect in EFFECTS])


def is_nil(effects: Array, errors: Array) -> Array:
    """Two means that are equal by construction must not differ by rounding."""
    return (np.abs(effects) < _ROUNDING) & (np.abs(errors).max(axis=1) < _ROUNDING)


@dataclass(frozen=True)
class Estimates:
    """The means with their influence values, from which every effect follows."""

    means: dict[str, Mean]  # averaged over repeats
    contrasts: Contrasts
    sampling: Sampling
    outcome: Outcome
    method: str
    by_repeat: list[dict[str, Mean]]
    laws: list[IntervenedLaw]  # of the exposure, by repeat; none for two fixed levels

    @property
    def matrix(self) -> Array:
        """The contrasts, (effects, means)."""
        return contrast_matrix(self.contrasts, list(self.means))

    def require_influence(self, question: str) -> None:
        if self.method not in EFFICIENT_METHODS:
            raise ValueError(
                f"{question} needs influence values, which method={self.method!r} does not give. "
                'Fit with method="tmle" or "onestep".'
            )

    def mean_values(self, rows: Array | None) -> tuple[Array, Array]:
        """Scaled estimates (means,) and centred influence values (means, rows)."""
        chosen = slice(None) if rows is None else rows
        values = np.array([mean.values[chosen] for mean in self.means.values()])
        estimates = np.array([mean.estimate for mean in self.means.values()])
        if rows is not None:
            for j, mean in enumerate(self.means.values()):
                weights = self.sampling.share[rows]
                weights = weights if mean.averaging is None else weights * mean.averaging[rows]
                estimates[j] = weights @ values[j] / (weights.sum() or np.nan)
        if self.method not in EFFICIENT_METHODS:
            return estimates, np.full(values.shape, np.nan)
        return estimates, values - estimates[:, None]

    def effect_values(self, rows: Array | None = None) -> tuple[Array, Array]:
        """Estimates (3,) and centred influence values (3, rows), in all rows or in some."""
        estimates, influence = (self.matrix @ each for each in self.mean_values(rows))
        nil = is_nil(estimates, influence)
        estimates[nil], influence[nil] = 0, 0
        return self.outcome.span * estimates, self.outcome.span * influence

    def terms_of(self, values: _Values, rows: Array | None = None) -> tuple[Array, Array]:
        """Some estimates, and the independent parts of their errors: by unit, then by repeat.

        `values` gives the estimates and their centred influence values, in all rows or in some.
        """
        estimates, influence = values(self, rows)
        terms = (self.sampling if rows is None else self.sampling.within(rows)).terms(influence)
        if len(self.by_repeat) == 1 or terms.shape[1] == 1:
            return estimates, terms
        splits = np.array([values(replace(self, means=each), rows)[0] for each in self.by_repeat])
        return estimates, np.hstack([terms, split_terms(splits.T)])

    def effect_terms(self, rows: Array | None = None) -> tuple[Array, Array]:
        return self.terms_of(Estimates.effect_values, rows)

    def effects_table(self, alpha: float = 0.05, rows: Array | None = None) -> pd.DataFrame:
        sampling = self.sampling if rows is None else self.sampling.within(rows)
        return interval_table(*self.effect_terms(rows), sampling.degrees_of_freedom, alpha, EFFECTS)

    def mean_terms(self) -> tuple[Array, Array]:
        estimates, terms = self.terms_of(Estimates.mean_values)
        return self.outcome.lower + self.outcome.span * estimates, self.outcome.span * terms

    def means_table(self, alpha: float = 0.05) -> pd.DataFrame:
        freedom, names = self.sampling.degrees_of_freedom, list(self.means)
        table = interval_table(*self.mean_terms(), freedom, alpha, names)
        return table.drop(columns="p_value")

    def repeats_table(self) -> pd.DataFrame:
        rows = [replace(self, means=means).effect_values()[0] for means in self.by_repeat]
        return pd.DataFrame(rows, columns=EFFECTS).rename_axis("repeat")
