"""Subgroups that cannot bear an analysis of their own."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._typing import Array
from .finding import Finding

_FEW_ROWS = 30


def check_subgroups(codes: Array, names: pd.Index) -> Iterator[Finding]:
    if (small := np.bincount(codes) < _FEW_ROWS).any():
        yield Finding(
            f"{small.sum()} of the {len(names)} subgroups have fewer than {_FEW_ROWS} rows, such "
            f"as {names[small][0]!r}; their intervals are too narrow. Merge small subgroups.",
            UserWarning,
        )
