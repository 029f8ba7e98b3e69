"""Columns that have one role at one visit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Array
from .decoding import is_labelled
from .encoding import Coding, Encoder
from .variables import Variable

COVARIATES, CONFOUNDERS, EXPOSURE = "covariate", "confounder", "exposure"
INTERMEDIATE, MEDIATORS = "intermediate confounder", "mediator"
OUTCOME, INTERVAL = "outcome", "interval"  # blocks that can end a row's course
# By the estimator's parameter, in the order of time.
ROLES = {
    "confounders": CONFOUNDERS,
    "exposure": EXPOSURE,
    "intermediate": INTERMEDIATE,
    "mediators": MEDIATORS,
}


@dataclass(frozen=True)
class Block:
    """The baseline is visit 0."""

    role: str
    visit: int
    encoders: tuple[Encoder, ...] = ()  # of its features
    variables: tuple[Variable, ...] = ()  # if it can be changed or drawn
    until: float = np.nan  # the end of an interval

    @classmethod
    def of_variables(cls, role: str, visit: int, variables: tuple[Variable, ...]) -> "Block":
        return cls(role, visit, tuple(map(_encoder, variables)), variables)

    @property
    def ends(self) -> bool:
        return self.role in {OUTCOME, INTERVAL}

    @property
    def names(self) -> list[Any]:
        return [each.name for each in self.encoders]

    @property
    def label(self) -> str:
        if self.role == INTERVAL:
            return f"time {self.until:g}"
        return ", ".join(map(str, self.names[:2])) + ", ..." * (len(self.names) > 2) or self.role

    def place(self, n_visits: int) -> str:
        return f" at visit {self.visit}" * (n_visits > 1)

    def features(self, values: Array) -> Array:
        """Of values (..., columns), which are features already unless it has variables."""
        if not any(each.labels for each in self.encoders[: len(self.variables)]):
            return values
        parts = [
            encoder.from_values(variable.codes(own) if encoder.labels else own)
            for encoder, variable, own in zip(
                self.encoders, self.variables, np.moveaxis(values, -1, 0), strict=True
            )
        ]
        return np.concatenate(parts, axis=-1, dtype=float)


def _encoder(variable: Variable) -> Encoder:
    """What has an order is one column, since a history holds many such."""
    if not is_labelled(variable):
        return Encoder(variable.name)
    return replace(variable.encoder, coding=Coding.CODES) if variable.ordered else variable.encoder
