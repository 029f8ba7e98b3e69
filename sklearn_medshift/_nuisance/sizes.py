"""How many rows the learners are given, and whether the work fits in memory."""

import math

import numpy as np

from .._runtime.workers import jobs_that_fit, require_memory
from .._study.encoding import narrower
from .._study.folds import strata_of
from .._study.sample import Sample, Schema
from .choice import Learners
from .incomplete.gaps import count_draws
from .models.laws import N_DRAWS, joint_levels

MOST_TABLE_CELLS = 1_000_000_000
_CONTINUOUS_ATOMS = 26
_PILOT_ROWS, _TRAINING_ROWS = 25_000, 200_000
_SHORT_PIECE_ROWS, _PIECE_ROWS = 5000, 60_000
_PIECE_CELLS, _PIECES_AT_ONCE = 1_500_000, 3
_ROWS_FOR_SINGLES = 200_000
_STEPS_AT_RISK = 4
_ROWS_PER_LEVEL = 200  # of those, for each row of the rarest level
# Measured: copies of the training features, numbers a row, and numbers for each of its atoms.
_FEATURE_COPIES, _PER_ROW, _PER_ATOM, _PER_CONFOUNDER_ATOM = 7, 50, 6, 4


def pilot_rows(sample: Sample) -> int:
    return _enough_rows(sample, _PILOT_ROWS, 10)


def training_rows(sample: Sample, learners: Learners) -> int:
    """Beyond this the presets' error is far below the standard error. Every row is still scored."""
    return _enough_rows(sample, _TRAINING_ROWS, 5) if learners.are_flexible else len(sample)


def _enough_rows(sample: Sample, least: int, part: int) -> int:
    """At least `least`, one in `part`, and enough for the rarest level and for each category."""
    least = int(least / sample.complete.mean())
    if len(sample) <= least:
        return least
    encoders = sample.schema.covariates + sample.schema.mediators
    n_levels = max((len(each.labels) for each in encoders), default=0)
    counts = np.concatenate([np.bincount(codes) for codes in strata_of(sample)])
    by_rarest = len(sample) * min(1, least / _ROWS_PER_LEVEL / counts[counts > 0].min())
    return int(max(least, len(sample) // part, by_rarest, n_levels * least / 1000))


def _grid_shape(schema: Schema) -> tuple[int, int]:
    """The most atoms that a row has: of the exposure, and of the intermediate confounders."""
    n_exposures = schema.exposure.n_levels or _CONTINUOUS_ATOMS
    return n_exposures, joint_levels(schema.intermediate) or N_DRAWS


def piece_rows(sample: Sample) -> int:
    """The most that one task predicts: few enough to hold, and to share out evenly."""
    fitting = _PIECE_CELLS // math.prod(_grid_shape(sample.schema))
    return min(_PIECE_ROWS, fitting, max(len(sample) // 8, _SHORT_PIECE_ROWS))


def grid_precision(n_rows: int) -> type:
    """Of a continuous exposure's kept grid. Over so many rows, rounding averages out."""
    return np.float32 if n_rows > _ROWS_FOR_SINGLES else np.float64


def check_size(
    sample: Sample, learners: Learners, n_repeats: int, n_jobs: int | None, *, keeps_grid: bool
) -> int | None:
    """Refuse what one worker could not hold, and give the `n_jobs` that there is room for."""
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
    require_memory(predicting, what, cure)
    width = (
        sample.covariates.shape[1]
        + sample.mediators.shape[1]
        + n_exposures * schema.exposure.is_discrete
    )
    rows = min(0.8 * len(sample), training_rows(sample, learners))
    rows *= 1 if schema.timeline is None else _STEPS_AT_RISK
    what = f"Fitting on {rows:,.0f} rows by {width:,} columns"
    fitting = 8 * _FEATURE_COPIES * rows * width
    require_memory(fitting, what, narrower(schema.covariates + schema.mediators))
    return jobs_that_fit(n_jobs, max(predicting, fitting), max(8 * in_pieces, fitting))
