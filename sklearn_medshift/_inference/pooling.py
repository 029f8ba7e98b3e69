"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from .intervals import interval_table


def pooled_table(
    estimates: Array, errors: Array, complete_freedom: float, alpha: float, index: Any
) -> pd.DataFrame:
    """`estimates` and their standard `errors` are (imputations, quantities)."""
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = np.square(errors).mean(axis=0) + between
    share = between / np.where(total > 0, total, 1)
    with np.errstate(divide="ignore"):
        inverse = share**2 / (count - 1)
        if np.isfinite(complete_freedom):
            shrinkage = (complete_freedom + 1) / (complete_freedom + 3)
            inverse += 1 / (shrinkage * complete_freedom * (1 - share))
        freedom = 1 / inverse
    table = interval_table(estimates.mean(axis=0), np.sqrt(total), freedom, alpha, index)
    fraction = share + (1 - share) * 2 / (freedom + 3)
    return table.assign(degrees_of_freedom=freedom, fraction_missing=fraction)
