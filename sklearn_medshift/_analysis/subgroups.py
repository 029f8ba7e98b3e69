"""The effects within the levels of a baseline variable."""

import numpy as np
import pandas as pd

from .._typing import Array
from .effects import Estimates


def subgroup_table(
    estimates: Estimates, codes: Array, names: pd.Index, alpha: float
) -> pd.DataFrame:
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    table = pd.concat([estimates.effects(rows).table(alpha) for rows in members])
    return table.set_axis(
        pd.MultiIndex.from_product([names, estimates.names], names=["level", "effect"])
    )
