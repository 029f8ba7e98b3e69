"""The checked arrays that the other rooms work on, and what `fit` learned about their columns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_array

from .._checks import by_user_name, listing
from .._typing import Array
from ..learners._features import Layout
from .columns import Column
from .encoding import Encoder
from .follow_up import CENSORED, EVENT, Timeline
from .objects import Objects
from .roles import EXPOSURE, INTERMEDIATE, MEDIATORS, Roles
from .variables import Block, Variable, range_of, round_noise


@dataclass(frozen=True)
class Outcome:
    """The outcome's range. Everything up to the means works on Y scaled to [0, 1]."""

    name: Any
    lower: float
    span: float
    spread: float  # the standard deviation of the scaled outcome
    binary: bool
    has_gaps: bool  # whether it was missing or censored in any row of the fit
    levels: tuple[Any, ...] = ()  # the labels of an ordered outcome that is taken as its ranks


@dataclass(frozen=True)
class Profile:
    """The values that a column had in the fit, against which new rows are compared."""

    keys: frozenset[object]  # of its labels, or of its two values; none for other numbers
    lower: float  # a little beyond its range
    upper: float
    missing: float  # the share of rows
    singles: float  # the share of rows whose label no other unit has: expect as many unseen


@dataclass(frozen=True)
class Schema:
    """What `fit` learned about the columns, with which new rows are read in the same way.

    A study of one time has three blocks: its exposures, its intermediate confounders and its
    mediators. The last two may be empty. A study over time has those that each visit names.

    At one time, gaps in the blocks are modelled, and `gaps` lists them. Over time, a row drops out
    at its first gap unless it `goes_on`, and `placeholders` is set. It is also set for the rows of
    one time that have no gaps, once they are laid out as a visit for the chain.
    """

    roles: Roles
    covariates: tuple[Encoder, ...]
    blocks: tuple[Block, ...]  # between the covariates and the outcome, in the order of time
    outcome: Outcome
    allows_missing: bool
    horizon: float | None
    timeline: Timeline | None  # the ticks on which censored times are put, where they need any
    profiles: dict[Any, Profile]  # by the name of each column that gets no fitted law
    over_time: bool = False
    goes_on: bool = False  # whether a row goes on after a gap; see `skipped.py`
    visit_times: Array = field(default_factory=lambda: np.empty(0))  # if there is a horizon
    # With a horizon, the endings that cost time, if the outcome is the time lost and not the risk.
    time_lost_to: tuple[int, ...] = ()
    had_gaps: tuple[Any, ...] = ()  # at one time, the names of the blocks' columns that had gaps

    # The columns whose gaps are modelled, by position among the exposures, then L, then Z.
    gaps: dict[int, Variable] = field(default_factory=dict)
    drops_out: bool = False  # whether rows that lack the outcome too are taken to have left first
    stayers_have_gaps: bool = False  # whether other rows have gaps as well
    # If the outcome is not the fit's own: the names of `Sample.fits_outcome`, and whether the fit
    # took rows to drop out before it.
    fits_outcome: tuple[str, ...] = ()
    fit_drops_out: bool = False
    # For the covariates and then each block, what learners are given in place of a gap.
    placeholders: tuple[Array, ...] | None = None

    is_recast: bool = False  # whether some mediators stand in the place of the confounders
    # For a chain that takes the mediators in steps: the positions of each step's among them.
    mediators_in_order: tuple[tuple[int, ...], ...] = ()

    @property
    def models_gaps(self) -> bool:
        """Whether gaps are modelled. If they are not, a row drops out at its first gap."""
        return self.placeholders is None

    @property
    def causes(self) -> tuple[int, ...]:
        """With a horizon, the endings that count towards the outcome."""
        return self.time_lost_to or (EVENT,)

    @property
    def n_visits(self) -> int:
        return len(self.roles.visits)

    @property
    def exposures(self) -> tuple[Variable, ...]:
        return tuple(
            variable
            for block in self.blocks
            if block.role == EXPOSURE
            for variable in block.variables
        )

    @property
    def exposure(self) -> Variable:
        """The first exposure, which in most studies is the only one."""
        return self.exposures[0]

    @property
    def intermediate(self) -> tuple[Variable, ...]:
        """The intermediate confounders that get a fitted law. Over time, none needs one."""
        return () if self.over_time else self.blocks[1].variables

    @property
    def mediators(self) -> tuple[Encoder, ...]:
        return tuple(
            encoder
            for block in self.blocks
            if block.role == MEDIATORS
            for encoder in block.encoders
        )

    @property
    def encoders(self) -> tuple[Encoder, ...]:
        """The encoders of the covariates and of every block."""
        return self.covariates + tuple(x for block in self.blocks for x in block.encoders)

    @property
    def later_encoders(self) -> tuple[Encoder, ...]:
        """The encoders of `Sample.later_features`."""
        blocks = self.blocks if self.over_time else self.blocks[2:]
        return tuple(encoder for block in blocks for encoder in block.encoders)

    @property
    def draws_mediators_apart(self) -> bool:
        """Whether the paper's means draw the mediators apart from some confounders."""
        return bool(self.intermediate and self.mediators)

    def covariates_named(self, names: Any, parameter: str) -> dict[Any, list[int]]:
        """The positions among the covariates of each of these names. An embedding has several."""
        known = by_user_name(encoder.name for encoder in self.covariates)
        names = list(names) if pd.api.types.is_list_like(names) else [names]
        if unknown := [name for name in names if name not in list(known)]:
            raise ValueError(
                f"{parameter} names {listing(unknown)}, which is not a covariate. The covariates "
                f"are {listing(known) or 'none'}."
            )
        return {name: known[name] for name in names}


@dataclass(frozen=True)
class Sample:
    """Arrays by role, with one row for each row of X that has a positive weight. Gaps are NaN."""

    schema: Schema
    covariates: Array  # (rows, columns): W, with NaN still to be imputed
    # For each of the schema's blocks, (rows, columns): its variables' values, or else its features.
    values: tuple[Array, ...]
    outcome: Array  # (rows,): scaled Y, NaN where missing or censored
    outcome_as_given: Array  # (rows,): Y in its own units
    weights: Array  # (rows,) with mean one
    clusters: Array | None  # (rows,) codes of the rows that every split keeps together
    layout: Layout  # of the covariates, for the presets
    follow_up: Array | None = None  # (rows, 2): the last tick of the timeline, and the ending
    fits_outcome: Array | None = None  # (rows, columns), on which gaps may depend too
    mediator_layout: Layout = ()  # for the presets, if a fold has screened the mediators
    keys: Array | None = None  # (rows,) a hash that seeds each row's own draws; new rows have one
    objects: tuple[Objects, ...] = ()  # the text and the like whose keys are among the features

    def __len__(self) -> int:
        return len(self.outcome)

    def __sizeof__(self) -> int:
        """The arrays' bytes, so that joblib's Dask backend sends a large sample only once."""
        return sum(array.nbytes for array in (*self._arrays().values(), *self.values))

    def _arrays(self) -> dict[str, Any]:
        return {name: array for name, array in vars(self).items() if isinstance(array, np.ndarray)}

    def _of_role(self, role: str) -> list[Array]:
        pairs = zip(self.schema.blocks, self.values, strict=True)
        return [values for block, values in pairs if block.role == role]

    @property
    def exposure(self) -> Array:
        """The first exposure, A, of shape (rows,)."""
        return self._of_role(EXPOSURE)[0][:, 0]

    @property
    def intermediate(self) -> Array:
        """The values of `Schema.intermediate`, L, of shape (rows, variables)."""
        return np.empty((len(self), 0)) if self.schema.over_time else self.values[1]

    @property
    def mediators(self) -> Array:
        """The mediators' features at one time, Z, of shape (rows, columns).

        With no mediators, there is one column of zeros.
        """
        (features,) = self._of_role(MEDIATORS)
        return features

    @property
    def later_features(self) -> Array:
        """The features that follow L: the mediators at one time, and every block over time."""
        if not self.schema.over_time:
            return self.mediators
        pairs = zip(self.schema.blocks, self.with_placeholders().values, strict=True)
        return np.hstack([block.features(values) for block, values in pairs])

    @property
    def seen(self) -> Array:
        """Whether each row's outcome is known."""
        return ~np.isnan(self.outcome)

    @property
    def share(self) -> Array:
        """The weights, scaled to sum to one."""
        return self.weights / self.weights.sum()

    @property
    def complete(self) -> Array:
        """Whether each row is free of the gaps that are modelled."""
        if not self.schema.gaps:
            return np.ones(len(self), bool)
        return ~np.isnan(sum(values.sum(axis=1) for values in self.values))

    @property
    def has_outcome(self) -> Array:
        """Whether each row's outcome is known or, for censored times, it was followed at all."""
        if self.follow_up is None:
            return self.seen
        return (self.follow_up[:, 0] > 0) | (self.follow_up[:, 1] != CENSORED)

    def standing_for_all(self, chances: Array) -> "Sample":
        """These complete rows, weighted by the inverse of their `chances` of being complete."""
        weights = self.weights / chances
        return replace(self, weights=weights / weights.mean() if len(self) else weights)

    def with_placeholders(self) -> "Sample":
        """The same rows, with a number in each gap of the blocks at which a row drops out."""
        if self.schema.placeholders is None:
            return self
        pairs = zip(self.values, self.schema.placeholders[1:], strict=True)
        filled = tuple(np.where(np.isnan(values), fill, values) for values, fill in pairs)
        return replace(self, values=filled)

    def take(self, rows: Array | slice) -> "Sample":
        """The sample of the rows that positions, a mask or a slice pick."""
        arrays = {name: array[rows] for name, array in self._arrays().items()}
        taken = replace(self, values=tuple(values[rows] for values in self.values), **arrays)
        return taken if len(taken) else replace(taken, objects=())


def describe_outcome(column: Column, rounds_range: bool) -> Outcome:
    """The `Outcome` that describes a column. A constant one is refused."""
    distinct = column.distinct
    if not len(distinct):
        raise ValueError(
            "The outcome y is missing (NaN) in every row. Check that it was merged in."
        )
    if len(distinct) < 2:
        raise ValueError(
            f"The outcome y is constant ({distinct[0]:g}), so no effect on it can be estimated. "
            "Check that y is the right column."
        )
    lower, upper = range_of(column) if rounds_range else map(float, distinct[[0, -1]])
    span = upper - lower
    spread = float(np.nanstd(round_noise((column.numbers - lower) / span)))
    binary, has_gaps = len(distinct) == 2, column.n_missing > 0
    return Outcome(column.name, lower, span, spread, binary, has_gaps, levels_of(column))


def levels_of(outcome: Column) -> tuple[Any, ...]:
    """The labels of an outcome that is taken as its ranks, or none if it holds numbers."""
    return () if outcome.dtype is None else tuple(outcome.dtype.categories.tolist())


def ranks_in_words(name: Any, levels: tuple[Any, ...]) -> str:
    return (
        f"The outcome {name!r} has the ordered levels {listing(levels)}, which are taken as the "
        f"ranks 0 to {len(levels) - 1}. Its effects count every step alike."
    )


def blocks_at_one_time(
    exposures: tuple[Variable, ...],
    intermediate: tuple[Variable, ...],
    mediators: tuple[Encoder, ...],
) -> tuple[Block, ...]:
    """The three blocks of a study of one time, in causal order."""
    return (
        Block.of_variables(EXPOSURE, 1, exposures),
        Block.of_variables(INTERMEDIATE, 1, intermediate),
        Block(MEDIATORS, 1, mediators),
    )


def concatenated(samples: list[Sample]) -> Sample:
    """One sample with the rows of each in turn."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(sample, name) for sample in samples])
        for name in samples[0]._arrays()
    }
    by_block = zip(*(sample.values for sample in samples), strict=True)
    objects = tuple(dict.fromkeys(table for sample in samples for table in sample.objects))
    values = tuple(map(np.concatenate, by_block))
    return replace(samples[0], values=values, objects=objects, **arrays)


def with_keys(sample: Sample) -> Sample:
    """The sample, with a key of its own for each row, so that its draws follow it into any copy.

    The keys come from ranks, and so depend neither on the order of the rows nor on the units.
    """
    if sample.keys is not None:
        return sample
    order = np.lexsort([sample.outcome, sort_keys(sample)])
    return replace(sample, keys=hash_array(np.argsort(order)))


def sort_keys(sample: Sample) -> Array:
    """A number for each row, which neither units nor the order of the rows or columns changes."""
    keys = np.zeros(len(sample))
    for values in sample.covariates, *sample.values, sample.weights[:, None]:
        for column in values.T:
            known = column[~np.isnan(column)]
            if len(known) and (spread := known.std()) > 1e-12 * abs(known.mean()):
                keys += np.nan_to_num(np.tanh((column - known.mean()) / spread / 3))
    return keys.round(9)


def row_keys(values: Array) -> Array:
    """A hash of each row, by which its draws and its model do not depend on its neighbours.

    The last bits are left out, as reading a column in parts can round them differently.
    """
    keys = np.zeros(len(values), np.uint64)
    for column in values.T:
        with np.errstate(over="ignore"):
            bits = (np.nan_to_num(column).astype(np.float32) + 0).view(np.uint32)
        keys = hash_array(keys + ((bits + np.uint32(128)) >> np.uint32(8)))
    return keys
