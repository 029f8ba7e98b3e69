"""The table of how well each nuisance was learned, and by what."""

import numpy as np
import pandas as pd

from ...learners._members import member_weights, unwrapped
from ..analysis import Analysis


def learners_tables(analysis: Analysis) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By nuisance: the losses, and the weights of any stack's members."""
    pairs = zip(analysis.direct_losses(), analysis.derived_losses(), strict=True)
    losses = [direct | derived for direct, derived in pairs]
    rows = {
        name: {
            "metric": first.metric,
            "loss": np.mean([each[name].held_out for each in losses]),
            "constant_loss": np.mean([each[name].constant for each in losses]),
        }
        for name, first in losses[0].items()
    }
    index, weights = pd.Index(rows, name="nuisance"), [_stack_weights(analysis, x) for x in rows]
    return pd.DataFrame(list(rows.values()), index), pd.DataFrame(weights, index)


def total_loss(analysis: Analysis) -> float:
    totals = [sum(loss.held_out for loss in each.values()) for each in analysis.direct_losses()]
    return float(np.mean(totals))


def _stack_weights(analysis: Analysis, nuisance: str) -> dict[str, float]:
    learners = map(unwrapped, analysis.stacks(nuisance))
    stacks = [weights for each in learners if (weights := member_weights(each))]
    return dict(pd.DataFrame(stacks).fillna(0).mean())
