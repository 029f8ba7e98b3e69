"""The tables of out-of-fold predictions from which means are estimated, and how large they are."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._crossfit.choice import Learners
from .._crossfit.engine import MemoryUse
from .._crossfit.folds import training_rows
from .._crossfit.gaps import count_draws
from .._crossfit.hazards import FollowUp
from .._crossfit.laws import N_DRAWS, joint_levels
from .._crossfit.pieces import Table, assembled, joined, rows_of
from .._data.sample import Sample, Schema
from .._typing import Array

MOST_TABLE_CELLS = 1_000_000_000
_CONTINUOUS_ATOMS = 26
_SHORT_PIECE_ROWS, _PIECE_ROWS = 5000, 60_000
_PIECE_CELLS, _PIECES_AT_ONCE = 1_500_000, 3
_ROWS_FOR_SINGLES = 200_000
_STEPS_AT_RISK = 4
# These were measured: copies of the training features, and numbers kept for a row and an atom.
_FEATURE_COPIES, _PER_ROW, _PER_ATOM, _PER_CONFOUNDER_ATOM = 7, 50, 6, 4


@dataclass(frozen=True)
class Observed:
    """Predictions at each row as it was observed, each (rows,), with the paper's letters."""

    outcome_mean: Array  # m, the mean of Y given L, A, W and Z
    within: Array  # v, which is m averaged over Z given A and W
    across: Array  # s, which is m averaged over Z given W; or t, over Z at the control level
    log_exposure: Array  # g, the law of A given W
    log_exposure_given_mediators: Array  # e, the law of A given W and Z
    log_intermediate: Array  # b, the law of L given A and W
    log_intermediate_given_mediators: Array  # d, the law of L given A, W and Z
    seen_probability: Array
    log_control_given_mediators: Array | None = None  # e at the control level, for two levels
    follow_up: FollowUp | None = None


@dataclass(frozen=True)
class Atoms:
    """The exposure's natural law, g, as values and probabilities of shape (atoms, rows)."""

    values: Array
    probabilities: Array
    # (rows,) the variance of g's error, where its learner knows it: in the log odds of a
    # discrete exposure, and in conditional variances for a continuous one.
    uncertainty: Array


@dataclass(frozen=True)
class Grid:
    """Predictions at each pair of atoms. All are (exposure atoms, confounder atoms, rows)."""

    probabilities: Array  # b
    outcome_mean: Array  # m
    within: Array  # v
    across: Array  # s, or t

    def astype(self, precision: type) -> "Grid":
        return Grid(*(table.astype(precision, copy=False) for table in vars(self).values()))


@dataclass(frozen=True)
class StreamedGrid:
    """A grid that one mean reads once. It is predicted as it is read, and never held whole."""

    at_observed: Grid  # at each row's observed exposure, which is the first atom
    pieces: Callable[[], Iterator[tuple[Array, Grid]]]  # some rows and their grid at a time


@dataclass(frozen=True)
class Predictions:
    """All that the means need, apart from what a policy adds. Nothing here depends on delta."""

    observed: Observed
    exposure: Atoms
    grid: Grid  # of a continuous exposure, only at the observed value


def over_grid(
    n_rows: int, function: Callable[..., Table], grid: Grid | StreamedGrid, *tables: Any
) -> Table:
    """The table `function(grid, *tables)`, computed in pieces with the grid in double precision."""
    if isinstance(grid, Grid):
        return joined(
            n_rows, lambda part, *rest: function(part.astype(float), *rest), grid, *tables
        )
    parts = ((rows, function(part, *rows_of(tables, rows))) for rows, part in grid.pieces())
    return assembled(n_rows, parts)


def _grid_shape(schema: Schema) -> tuple[int, int]:
    """The most atoms that a row has: of the exposure, and of the intermediate confounders."""
    n_exposures = schema.exposure.n_levels or _CONTINUOUS_ATOMS
    return n_exposures, joint_levels(schema.intermediate) or N_DRAWS


def piece_rows(sample: Sample) -> int:
    """The most rows that one task predicts: few enough to hold, and to share out evenly."""
    fitting = _PIECE_CELLS // math.prod(_grid_shape(sample.schema))
    return min(_PIECE_ROWS, fitting, max(len(sample) // 8, _SHORT_PIECE_ROWS))


def grid_precision(n_rows: int) -> type:
    """The float type of a continuous exposure's kept grid. Rounding averages out over many rows."""
    return np.float32 if n_rows > _ROWS_FOR_SINGLES else np.float64


def memory_of_tables(
    sample: Sample, learners: Learners, n_repeats: int, *, keeps_grid: bool
) -> MemoryUse:
    """The memory that a fit will need. Tables above a fixed limit are refused on any machine."""
    schema, n_rows = sample.schema, len(sample)
    n_exposures, n_atoms = _grid_shape(schema)
    if schema.gaps:  # each row is also predicted with its gaps filled in several ways
        n_copies = joint_levels(list(schema.gaps.values())) or count_draws(sample)
        n_rows *= 1 + n_copies * (1 + schema.stayers_have_gaps)
    # Where the grid is streamed, only the observed exposure's part is kept.
    cells = 4 * n_rows * (n_exposures if keeps_grid else 1) * n_atoms
    copies = " (with the copies that fill gaps)" if schema.gaps else ""
    what = (
        f"The predictions for {n_rows:,} rows{copies}, {n_exposures} values of "
        f"{schema.exposure.name!r}, {n_atoms} of the intermediate confounders and "
        f"n_repeats={n_repeats}"
    )
    cure = "Use fewer repeats, levels or rows."
    if cells * n_repeats > MOST_TABLE_CELLS:
        raise ValueError(
            f"{what} would take {8 * cells * n_repeats / 1e9:.0f} GB; the limit is "
            f"{8 * MOST_TABLE_CELLS / 1e9:.0f} GB. {cure}"
        )
    kept = cells + _PER_ROW * n_rows
    if not schema.exposure.is_discrete:  # g's atoms are kept too, and the intervened law's
        kept += 4 * n_rows * n_exposures
        kept -= cells // 2 if keeps_grid and grid_precision(n_rows) is np.float32 else 0
    passing = n_rows * (_PER_ATOM * n_exposures + _PER_CONFOUNDER_ATOM * n_atoms)
    in_pieces = 4 * _PIECES_AT_ONCE * min(n_rows, piece_rows(sample)) * n_exposures * n_atoms
    predicting = 8 * (kept * n_repeats + passing + in_pieces)
    width = (
        sample.covariates.shape[1]
        + sample.mediators.shape[1]
        + n_exposures * schema.exposure.is_discrete
    )
    rows = min(0.8 * len(sample), training_rows(sample, learners))
    rows *= 1 if schema.timeline is None else _STEPS_AT_RISK
    fitting = 8 * _FEATURE_COPIES * rows * width
    return MemoryUse(what, cure, predicting, (rows, width), fitting, max(8 * in_pieces, fitting))
