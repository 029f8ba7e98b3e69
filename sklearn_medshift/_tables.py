"""Out-of-fold predictions: what `_nuisance` makes and `_estimation` reads."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar

import numpy as np

from ._typing import Array

Table = TypeVar("Table")

SMALLEST_PROBABILITY = 1e-12


@dataclass(frozen=True)
class FollowUp:
    """What the hazards make of censored times."""

    outcome: Array  # (rows,) Y*, which stands in for the outcome
    uncensored: Array  # (rows,) G: the chance of not being censored before the horizon
    # (2, rows) negative log likelihoods: of the learner, and of the whole sample's hazard.
    outcome_losses: Array
    censoring_losses: Array


@dataclass(frozen=True)
class Observed:
    """Predictions at each row as it was observed. All are (rows,)."""

    outcome_mean: Array  # m
    within: Array  # v
    across: Array  # s, or t
    log_exposure: Array  # g
    log_exposure_given_mediators: Array  # e
    log_intermediate: Array  # b
    log_intermediate_given_mediators: Array  # d
    seen_probability: Array
    log_control_given_mediators: Array | None = None  # e at the control level, for two levels
    follow_up: FollowUp | None = None


@dataclass(frozen=True)
class Atoms:
    """The exposure's natural law, g. The first two are (exposure atoms, rows)."""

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

    own: Grid  # at each row's own exposure, which is the first atom
    pieces: Callable[[], Iterator[tuple[Array, Grid]]]  # some rows and their grid at a time


@dataclass(frozen=True)
class Predictions:
    """All that the means need, apart from what a policy adds. Nothing here depends on delta."""

    observed: Observed
    exposure: Atoms
    grid: Grid  # of a continuous exposure, only at the observed value


def rows_of(table: Any, rows: Array | slice) -> Any:
    """A table is an array with the rows last, or a dataclass or tuple of tables and constants."""
    if isinstance(table, tuple):
        return tuple(rows_of(each, rows) for each in table)
    if is_dataclass(table):
        return table.__class__(*rows_of(tuple(vars(table).values()), rows))
    return table[..., rows] if isinstance(table, np.ndarray) else table


def depth(table: Any) -> int:
    """The most numbers that one of its arrays has for a row."""
    if isinstance(table, tuple):
        return max(map(depth, table), default=1)
    if is_dataclass(table):
        return depth(tuple(vars(table).values()))
    return math.prod(table.shape[:-1]) if isinstance(table, np.ndarray) else 1


def assembled(n_rows: int, parts: Iterable[tuple[Array | slice, Table]]) -> Table:
    """One table, from some rows and their part of it at a time."""
    whole: Any = None
    for rows, part in parts:
        whole = _room_for(part, n_rows) if whole is None else whole
        _fill(whole, part, rows)
    return whole


def _room_for(part: Any, n_rows: int) -> Any:
    if is_dataclass(part):
        return part.__class__(*(_room_for(each, n_rows) for each in vars(part).values()))
    return None if part is None else np.empty((*part.shape[:-1], n_rows), np.result_type(part, "f"))


def _fill(whole: Any, part: Any, rows: Array | slice) -> None:
    if is_dataclass(part):
        for name, each in vars(part).items():
            _fill(getattr(whole, name), each, rows)
    elif part is not None:
        whole[..., rows] = part
