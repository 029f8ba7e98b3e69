"""Name the columns of a nuisance's features, and turn them back into the user's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import distinct_names
from .._typing import Array
from ..interventions._domain import meaning
from .encoding import Encoder, blocks_of
from .variables import Variable

BIN_COLUMNS = ["bin_position", "bin_log_odds"]  # that a density of hazards adds
_CONSTANT = Encoder("constant")


@dataclass(frozen=True)
class Decoder:
    """For features that hold `variables`, then `covariates`, then `mediators`."""

    variables: tuple[Variable, ...]
    covariates: tuple[Encoder, ...]
    mediators: tuple[Encoder, ...] = ()

    @property
    def _encoders(self) -> tuple[Encoder, ...]:
        return (self.covariates or (_CONSTANT,)) + self.mediators

    def array_names(self) -> list[Any]:
        names = []
        for variable in self.variables:
            plain = variable.values.tolist() == [0, 1] and not is_labelled(variable)
            names += [variable.name] if plain else variable.encoder.column_names()
        return names + [name for each in self._encoders for name in each.column_names()]

    def frame_names(self) -> list[Any]:
        return list(self(np.zeros((0, len(self.array_names())))))

    def __call__(self, features: Array) -> pd.DataFrame:
        columns: list[tuple[Any, Any]] = []
        parts: list[Variable | Encoder] = [*self.variables, *self._encoders]
        own = []  # the user's columns keep their names, should one of ours clash
        for each, block in zip(parts, blocks_of(parts, features), strict=True):
            own += [] if each is _CONSTANT else [len(columns)]
            if isinstance(each, Variable):
                columns.append((each.name, _values(each, block)))
                continue
            columns.append((each.name, _categories(each, block) if each.labels else block[:, 0]))
            if each.marks_missing:
                columns.append((f"{each.name}_missing", block[:, -1]))
        columns += zip(BIN_COLUMNS, features.T[sum(each.width for each in parts) :], strict=False)
        names = distinct_names([name for name, _ in columns], own)
        return pd.DataFrame(dict(zip(names, (values for _, values in columns), strict=True)))

    def as_in_x(self, frame: pd.DataFrame, *, with_gaps: bool) -> pd.DataFrame:
        """For a model that was trained elsewhere: with X's own categories, and perhaps its gaps."""
        frame = frame.copy()
        for each in (*(x.encoder for x in self.variables), *self._encoders):
            if each.dtype is not None:
                place = {meaning(label): j for j, label in enumerate(each.dtype.categories)}
                codes, labels = pd.factorize(frame[each.name])
                places = np.array([*(place.get(meaning(label), -1) for label in labels), -1])
                frame[each.name] = pd.Categorical.from_codes(places[codes], dtype=each.dtype)
            elif with_gaps and each.marks_missing and not each.labels:
                marks = frame.iloc[:, frame.columns.get_loc(each.name) + 1]
                frame[each.name] = frame[each.name].mask(marks > 0)
        return frame


def is_labelled(variable: Variable) -> bool:
    return variable.labels is not None and variable.labels.dtype.kind not in "iufb"


def _values(variable: Variable, block: Array) -> Any:
    values = variable.from_features(block)
    if is_labelled(variable):
        codes = variable.codes(values)
        return pd.Categorical.from_codes(codes, variable.labels, ordered=variable.ordered)
    return variable.to_labels(values)


def _categories(encoder: Encoder, block: Array) -> Any:
    codes = encoder.to_values(block)
    if encoder.marks_missing:
        codes = np.where(block[:, -1], -1, codes)
    elif all(isinstance(label, bool) for label in encoder.labels):
        return np.array(encoder.labels)[codes.astype(int)]
    return pd.Categorical.from_codes(codes.astype(int), encoder.labels)
