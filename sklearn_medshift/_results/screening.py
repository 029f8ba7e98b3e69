"""The table of a screen of mediators: a joint test of each, and its false discovery rate."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from .._typing import Array
from .frames import Table
from .intervals import interval_table
from .pooling import pooled_table

_HALVES = ("effect_on_mediator", "effect_std_error"), ("slope", "slope_std_error")


def screen_table(names: list[Any], effects: Array, slopes: Array, freedom: float) -> pd.DataFrame:
    """Return the table from its two halves, each of shape (2, mediators): estimates and errors."""
    index = pd.Index(names, name="mediator", tupleize_cols=False)
    return _joined([interval_table(x[0], x[1], freedom, 0.05, index) for x in (effects, slopes)])


def pooled_screen(tables: list[pd.DataFrame], freedom: float) -> pd.DataFrame:
    """Pool each half of the screens of several imputations by Rubin's rules, and test again."""
    index = tables[0].index
    if not all(table.index.equals(index) for table in tables):
        raise ValueError("The screens have other mediators, or other levels. Give each the same.")
    halves = (np.array([table[list(names)].T for table in tables]) for names in _HALVES)
    return _joined([pooled_table(x[:, 0], x[:, 1], freedom, 0.05, index) for x in halves])


def _joined(halves: list[pd.DataFrame]) -> pd.DataFrame:
    """The screen whose p-value is the larger of its halves', and Benjamini and Hochberg's q."""
    table = Table(
        {
            name: half[column]
            for half, names in zip(halves, _HALVES, strict=True)
            for name, column in zip(names, ("estimate", "std_error"), strict=True)
        }
    )
    p_values = np.maximum(*(half["p_value"].to_numpy() for half in halves))
    q_values, tested = p_values.copy(), ~np.isnan(p_values)
    q_values[tested] = false_discovery_control(p_values[tested])
    product = table["effect_on_mediator"] * table["slope"]
    return table.assign(product=product, p_value=p_values, q_value=q_values)
