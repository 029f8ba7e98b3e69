"""What a preset is told beforehand."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._typing import Array


class Kind(IntEnum):
    CORE = 0  # an exposure, confounder or mediator: never screened
    MAJOR = 1  # a covariate that is known to matter, or one of few
    MINOR = 2  # one of many that may matter a little: a line each, shrunk together
    CODES = 3  # a category of many levels, as 0, 1, ..., with -1 for none
    UNUSED = 4


Layout = tuple[Kind, ...]


def kinds_of(layout: Layout, n_columns: int) -> Array:
    """Columns past the end of the layout are core."""
    return np.array([*layout, *[Kind.CORE] * (n_columns - len(layout))], int)


@dataclass(frozen=True)
class Problem:
    """What is known of a learning problem beforehand."""

    classify: bool
    copies: float = 1  # rows that carry the information of one unit
    layout: Layout = ()
    adjusts: bool = False  # whether it models the outcome, and so must not shrink confounders
    other_noise: float = 0  # variance beside the target's own, against which a gain is judged
