"""The answers at several horizons, as one table with bands."""

import numpy as np
import pandas as pd

from .._inference.intervals import JointEstimate, stacked
from .._inference.simultaneous import LargestError
from .answer import Answer


def horizons_table(
    means: dict[float, JointEstimate], answer: Answer, alpha: float, seed: int
) -> pd.DataFrame:
    """The effects and then the risks, at each horizon."""
    contrasts = {**answer.contrasts, **{name: {name: 1.0} for name in answer.reported}}
    rows, tables = [each.contrast(contrasts) for each in means.values()], []
    for name in contrasts:
        table = LargestError(stacked([x.only([name]) for x in rows], None), seed).table(alpha)
        table.insert(0, "effect", name)
        table.insert(0, "horizon", list(means))
        tables.append(table if name in answer.contrasts else table.assign(p_value=np.nan))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
