"""The checked data that the other layers work on."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from ..learners._features import Layout
from .encoding import Encoder
from .follow_up import CENSORED, Timeline, Times
from .novelty import Profile
from .raw.roles import Roles
from .variables import Variable

Self = TypeVar("Self", bound="Study")


@dataclass(frozen=True)
class Outcome:
    """The outcome's range. Everything up to the means works on Y scaled to [0, 1]."""

    name: Any
    lower: float
    span: float
    spread: float  # the standard deviation of the scaled outcome
    binary: bool
    has_gaps: bool  # whether it was missing or censored in any row of the fit


@dataclass(frozen=True)
class Schema:
    """What `fit` learned about the columns, with which new rows are read in the same way."""

    roles: Roles
    exposure: Variable
    intermediate: tuple[Variable, ...]
    mediators: tuple[Encoder, ...]
    covariates: tuple[Encoder, ...]
    outcome: Outcome
    allows_missing: bool
    horizon: float | None
    timeline: Timeline | None  # None unless a row of the fit was censored before the horizon
    # The columns that can be missing, by position among the exposure, then L, then Z.
    gaps: dict[int, Variable]
    # Whether rows that lack the outcome too left first; and whether others have gaps as well.
    drops_out: bool = False
    stayers_have_gaps: bool = False
    is_recast: bool = False  # whether some mediators stand in the place of the confounders
    profiles: dict[Any, Profile] = field(default_factory=dict)  # of covariates and mediators
    other_exposures: tuple[Variable, ...] = ()  # of a course of one visit

    @property
    def exposures(self) -> tuple[Variable, ...]:
        return self.exposure, *self.other_exposures

    @property
    def unlinks(self) -> bool:
        """Whether the paper's means draw the mediators apart from some confounders."""
        return bool(self.intermediate and self.mediators)

    def covariates_named(self, names: Any, parameter: str) -> list[int]:
        """The positions among the covariates of one name, or of a list of them."""
        known = [each.name for each in self.covariates]
        names = list(names) if pd.api.types.is_list_like(names) else [names]
        if stray := [name for name in names if name not in known]:
            raise ValueError(
                f"{parameter} names {listing(stray)}, which is not a covariate. The covariates "
                f"are {listing(known) or 'none'}."
            )
        return [known.index(name) for name in dict.fromkeys(names)]


@dataclass(frozen=True)
class Sample:
    """Arrays by role, one row per row of X that has a positive weight. Gaps are NaN."""

    schema: Schema
    covariates: Array  # (rows, columns): W, with NaN still to be imputed
    exposure: Array  # (rows,): A
    intermediate: Array  # (rows, variables): L
    mediators: Array  # (rows, columns): Z
    outcome: Array  # (rows,): scaled Y, NaN where missing or censored
    outcome_as_given: Array  # (rows,): Y in its own units
    weights: Array  # (rows,) with mean one
    clusters: Array | None  # (rows,) codes of the rows that every split keeps together
    layout: Layout  # of the covariates, for the presets
    follow_up: Array | None = None  # (rows, 2): the last tick of the timeline, and the ending
    keys: Array | None = None  # (rows,) of new rows: a hash of each, which seeds its own draws

    def __len__(self) -> int:
        return len(self.exposure)

    def __sizeof__(self) -> int:
        """joblib's Dask backend sends an argument to the workers only once if it is large."""
        return sum(each.nbytes for each in vars(self).values() if isinstance(each, np.ndarray))

    @property
    def seen(self) -> Array:
        return ~np.isnan(self.outcome)

    @property
    def share(self) -> Array:
        return self.weights / self.weights.sum()

    @property
    def complete(self) -> Array:
        """Whether each row has its exposure, intermediate confounders and mediators."""
        if not self.schema.gaps:
            return np.ones(len(self), bool)
        return ~np.isnan(self.exposure + self.intermediate.sum(axis=1) + self.mediators.sum(axis=1))

    @property
    def has_outcome(self) -> Array:
        """For a time to an event, whether the row was followed at all."""
        if self.follow_up is None:
            return self.seen
        return (self.follow_up[:, 0] > 0) | (self.follow_up[:, 1] != CENSORED)

    def standing_for_all(self, chances: Array) -> "Sample":
        """Complete rows, weighted by the inverse of their `chances` of being so."""
        weights = self.weights / chances
        return replace(self, weights=weights / weights.mean() if len(self) else weights)

    def take(self, rows: Array | slice) -> "Sample":
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **{name: value[rows] for name, value in arrays.items()})  # type: ignore[arg-type]


def concatenated(samples: list[Sample]) -> Sample:
    names = [name for name, value in vars(samples[0]).items() if isinstance(value, np.ndarray)]
    arrays = {name: np.concatenate([getattr(each, name) for each in samples]) for name in names}
    return replace(samples[0], **arrays)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Study:
    """A sample, with what ties it to the user's frame."""

    sample: Sample
    covariates: pd.DataFrame  # of the sample's rows, on X's index, as policies and bounds see them
    index: pd.Index  # of X
    indexed: bool  # whether that index is the user's own
    kept: Array  # (rows of X,): whether the weight is positive
    # (rows,) codes, for the standard errors. The sample has none if folds must split them.
    clusters: Array | None
    # (units,) the stratum of each cluster, or else of each row; then of units with no weight.
    strata: Array | None = None
    endings: Array | None = None  # (rows,) with a horizon, how each row's follow-up ends
    times: Times | None = None  # with a horizon, for questions about other horizons

    def take(self: Self, rows: Array) -> Self:
        """Some of the sample's rows, for uses that need neither `kept` nor the strata."""
        return replace(
            self,
            sample=self.sample.take(rows),
            covariates=self.covariates.iloc[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
            endings=None if self.endings is None else self.endings[rows],
            times=None if self.times is None else self.times.take(rows),
        )

    @property
    def roles_by_visit(self) -> dict[str, Any]:
        """What two fits must share, beyond the schema's roles."""
        return {}

    @property
    def other_values(self) -> list[Array]:
        """Any data that the sample lacks."""
        return []

    def complete_rows(self: Self) -> Self:
        return self.take(np.flatnonzero(self.sample.complete)) if self.sample.schema.gaps else self
