"""How likely a block's observed values are under one path of exposures, beside another.

A mediator that answers to one path is seen in rows that took another, and its weight is the ratio
of its densities under the two. Only that ratio matters, and there are two ways to learn it:

- A block of few columns gets a law of its own, given its past. That is one model for any number of
  earlier exposures.
- Any block can be turned round by Bayes' rule. The ratio is then that of the exposures' law given
  the block, over their law without it. At one time, this is the paper's (e / g) (d / b).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.encoding import split_features
from .._data.longitudinal import LongitudinalData
from .._data.roles import EXPOSURE, MEDIATORS
from .._data.variables import Variable, as_variable
from .._typing import Array

_FEW_COLUMNS, _MOST_LEVELS = 4, 24  # of a block that gets a law of its own
_DETERMINED, _ROWS_FOR_DETERMINED = 1e-4, 5000  # the share of a column's variance that is its own


@dataclass(frozen=True)
class Conditional:
    """The law of one block given some others, which may come after it."""

    block: int
    given: tuple[int, ...]

    @classmethod
    def on_past(cls, data: LongitudinalData, block: int) -> "Conditional":
        return cls(block, tuple(data.before(block)))

    @property
    def last(self) -> int:
        """The position of the latest block that it involves."""
        return max((self.block, *self.given))


def likelihood_of(data: LongitudinalData, block: int) -> dict[Conditional, int]:
    """The laws whose densities, to these powers, give a block's likelihood of its parents.

    The product is right up to a factor that is the same on every path.
    """
    routed = [j for j in data.modelled if j < block]
    if not _needs_bayes(data, block, routed):
        return {Conditional.on_past(data, block): 1}
    shared = [j for j in data.before(block) if j not in routed]
    return {
        Conditional(j, tuple(sorted([*routed[:k], *shared, *also]))): power
        for also, power in (([block], 1), ([], -1))
        for k, j in enumerate(routed)
    }


def needed_laws(data: LongitudinalData) -> list[Conditional]:
    """Every law that some mean needs: those of blocks that are drawn, and of the likelihoods."""
    laws = [Conditional.on_past(data, j) for j in data.modelled]
    for j in data.before(data.last_mediators + 1):
        if j > data.exposures[0] and data.blocks[j].role != EXPOSURE:
            laws += likelihood_of(data, j)
    return list(dict.fromkeys(laws))


def columns_of(data: LongitudinalData, block: int) -> Array:
    """A block's observed values (rows, columns), with one column for each of the user's."""
    encoders, values = data.blocks[block].encoders, data.values[block]
    if data.blocks[block].variables:
        return values
    parts = zip(encoders, split_features(encoders, values), strict=True)
    return np.column_stack([encoder.to_values(features) for encoder, features in parts])


def variables_of(data: LongitudinalData, block: int) -> dict[int, Variable]:
    """The variables that a block's law models, by column, in an order that is not the user's."""
    encoders, variables = data.blocks[block].encoders, data.blocks[block].variables
    if not variables:
        parts = split_features(encoders, data.values[block])
        recorded = (part[data.recorded(block, j)] for j, part in enumerate(parts))
        variables = tuple(map(as_variable, encoders, recorded))
    order = sorted(
        range(len(variables)), key=lambda j: (not variables[j].is_discrete, str(variables[j].name))
    )
    if not data.blocks[block].variables:
        order = list(_undetermined(data, block, order))
    return {j: variables[j] for j in order}


def _needs_bayes(data: LongitudinalData, block: int, routed: list[int]) -> bool:
    """Whether a block's likelihood comes from laws of the `routed` blocks, and not from its own."""
    encoders = data.blocks[block].encoders
    if not data.sample.schema.over_time:
        return data.blocks[block].role == MEDIATORS
    # Bayes' rule takes two laws of each exposure so far, and the errors of all of them add up.
    most = max(_FEW_COLUMNS, 2 * sum(len(data.blocks[j].variables) for j in routed))
    return (
        data.n_visits == 1
        or len(encoders) > most
        or any(len(x.labels) > _MOST_LEVELS or x.holds_objects for x in encoders)
    )


def _undetermined(data: LongitudinalData, block: int, order: list[int]) -> Iterator[int]:
    """The columns that are not a line in the others before them, apart from the exposures.

    Age at a visit is such a line. It says nothing of the path, and its density would be a spike
    that the least error in a model misses.
    """
    rows = np.flatnonzero(data.seen(block))[:_ROWS_FOR_DETERMINED]
    past = [data.values[j][rows] for j in data.before(block) if not data.blocks[j].variables]
    design, columns = np.hstack([np.ones((len(rows), 1)), *past]), columns_of(data, block)[rows]
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
    lacks = data.unrecorded(block)[rows]
    for j in order:
        if not (has := ~lacks[:, j]).any():
            continue
        column, given = columns[:, j] - columns[has, j].mean(), design[has]
        left = column[has] - given @ np.linalg.lstsq(given, column[has], rcond=None)[0]
        if len(left) < 2 * design.shape[1] or left @ left > _DETERMINED * (
            column[has] @ column[has]
        ):
            yield j
            design = np.column_stack([design, column / (np.abs(column).max() or 1)])
