"""The effects within the levels of a baseline variable."""

import numpy as np
import pandas as pd

from .._typing import Array
from .effects import Estimates


def members_of(codes: Array) -> list[Array]:
    """The positions of the rows with each code."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def subgroup_table(
    estimates: Estimates, members: list[Array], names: pd.Index, alpha: float
) -> pd.DataFrame:
    table = pd.concat([estimates.effects(rows).table(alpha) for rows in members])
    index = pd.MultiIndex.from_product([names, estimates.names], names=["level", "effect"])
    return table.set_axis(index)
