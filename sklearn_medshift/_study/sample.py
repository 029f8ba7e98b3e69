"""The checked data that the other layers work on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from ..learners._layout import Layout
from .encoding import Encoder
from .roles import Roles
from .variables import Variable


@dataclass(frozen=True)
class Outcome:
    """The outcome's range. Everything up to the means works on Y scaled to [0, 1]."""

    name: Any
    lower: float
    span: float
    spread: float  # the standard deviation of the scaled outcome
    binary: bool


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
    """Arrays by role, one row per row of X that has a positive weight."""

    schema: Schema
    covariates: Array  # (rows, columns): W, with NaN still to be imputed
    exposure: Array  # (rows,): A
    intermediate: Array  # (rows, variables): L
    mediators: Array  # (rows, columns): Z
    outcome: Array  # (rows,): scaled Y, NaN where missing
    outcome_as_given: Array  # (rows,): Y in its own units
    weights: Array  # (rows,) with mean one
    clusters: Array | None  # (rows,) codes of the rows that every split keeps together
    layout: Layout  # of the covariates, for the presets

    def __len__(self) -> int:
        return len(self.exposure)

    @property
    def seen(self) -> Array:
        return ~np.isnan(self.outcome)

    def take(self, rows: Array) -> "Sample":
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **{name: value[rows] for name, value in arrays.items()})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Study:
    """A sample, with what ties it to the user's frame."""

    sample: Sample
    covariates: pd.DataFrame  # of the sample's rows, as policies and bounds see them
    index: pd.Index  # of X
    indexed: bool  # whether that index is the user's own
    kept: Array  # (rows of X,): whether the weight is positive
    # (rows,) codes, for the standard errors. The sample has none if folds must split them.
    clusters: Array | None
