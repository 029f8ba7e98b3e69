"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from .intervals import JointEstimate, interval_table
from .variance import split_terms


@dataclass(frozen=True)
class _Pooled(JointEstimate):
    """Its terms hold the variance within the imputations, and then that between them."""

    parts: tuple[JointEstimate, ...]

    @property
    def imputations(self) -> tuple[JointEstimate, ...]:
        return self.parts

    def mapped(self, function: Callable[[JointEstimate], JointEstimate]) -> JointEstimate:
        return pooled([function(each) for each in self.parts])

    def combined(self, matrix: Any, names: Any) -> JointEstimate:
        return self.mapped(lambda each: each.combined(matrix, names))

    def only(self, names: Sequence[Any]) -> JointEstimate:
        return self.mapped(lambda each: each.only(names))

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        return _table_of(self.parts, alpha)


def _table_of(parts: Sequence[JointEstimate], alpha: float) -> pd.DataFrame:
    values, errors = np.swapaxes([(each.values, each.errors) for each in parts], 0, 1)
    return pooled_table(values, errors, parts[0].degrees_of_freedom, alpha, parts[0].names)


def pooled(parts: Sequence[JointEstimate]) -> JointEstimate:
    """Whatever takes its quantities together gets the fewest of their degrees of freedom."""
    values, count = np.array([each.values for each in parts]), len(parts)
    within = [each.terms / np.sqrt(count) for each in parts]
    terms = np.hstack([*within, split_terms(values.T)])
    freedom = _table_of(parts, 0.05)["degrees_of_freedom"].min()
    return _Pooled(parts[0].names, values.mean(axis=0), terms, freedom, tuple(parts))


def pooled_table(
    estimates: Array, errors: Array, complete_freedom: Any, alpha: float, index: Any
) -> pd.DataFrame:
    """`estimates` and their standard `errors` are (imputations, quantities)."""
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = np.square(errors).mean(axis=0) + between
    share = between / np.where(total > 0, total, 1)
    with np.errstate(divide="ignore"):
        inverse = share**2 / (count - 1)
        if np.isfinite(complete_freedom).all():
            shrinkage = (complete_freedom + 1) / (complete_freedom + 3)
            inverse += 1 / (shrinkage * complete_freedom * (1 - share))
        freedom = 1 / inverse
    table = interval_table(estimates.mean(axis=0), np.sqrt(total), freedom, alpha, index)
    fraction = share + (1 - share) * 2 / (freedom + 3)
    return table.assign(degrees_of_freedom=freedom, fraction_missing=fraction)
