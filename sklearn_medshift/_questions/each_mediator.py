"""The effect through each mediator: the same fit with its roles recast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._results.intervals import JointEstimate, holm, stacked
from .analysis import Analysis, Estimates

_REMAINDER = "remainder"
_MANY = 5  # blocks, from which the p-values are also adjusted


def read_blocks(blocks: Any, analysis: Analysis) -> dict[Any, tuple[int, ...]]:
    """Read the user's `blocks`, as the positions among the mediators of each block's columns."""
    names = [encoder.name for encoder in analysis.schema.mediators]
    if not names:
        raise ValueError("The model was fitted with mediators=[]. Name some, and fit it again.")
    if blocks is None:
        blocks = {name: [name] for name in names}
    if not isinstance(blocks, Mapping) or not blocks:
        raise TypeError(
            f"blocks must be a dict from a name to a list of mediators; got {blocks!r}."
        )
    positions: dict[Any, tuple[int, ...]] = {}
    for label, columns in blocks.items():
        columns = list(columns) if pd.api.types.is_list_like(columns) else [columns]
        if (stray := [column for column in columns if column not in names]) or not columns:
            raise ValueError(
                f"The block {label!r} of blocks must list mediators, among {listing(names)}; got "
                f"{listing(stray) if columns else 'none'}."
            )
        if label in (_REMAINDER, analysis.estimand.mediated):
            raise ValueError(f"{label!r} is the name of another row. Give it another in `blocks`.")
        positions[label] = tuple(map(names.index, columns))
    used = [position for block in positions.values() for position in block]
    if twice := [name for j, name in enumerate(names) if used.count(j) > 1]:
        raise ValueError(f"blocks names {listing(twice)} twice. Put each mediator in one block.")
    return positions


def through_block(analysis: Analysis, block: tuple[int, ...]) -> Analysis:
    """The analysis whose mediators are the block, with all the others among its confounders."""
    if len(block) == len(analysis.schema.mediators):
        return analysis
    return Analysis.of(analysis.estimand, analysis.engine.through(block))


def mediator_table(
    parts: dict[Any, JointEstimate], fitted: Estimates, alpha: float
) -> pd.DataFrame:
    """The table of the effects through the blocks (`parts`), their remainder, and the whole."""
    mediated, n_blocks = fitted.estimand.mediated, len(parts)
    effects = [*parts.values(), fitted.effects().only([mediated])]
    matrix = np.insert(np.eye(n_blocks + 1), n_blocks, np.r_[-np.ones(n_blocks), 1], axis=0)
    index = pd.Index([*parts, _REMAINDER, mediated], tupleize_cols=False)
    table = stacked(effects, None).combined(matrix, index).table(alpha)
    if n_blocks >= _MANY:
        table["p_adjusted"] = np.r_[holm(table["p_value"].to_numpy()[:-2]), np.nan, np.nan]
    return table
