"""Name the columns of a nuisance's features, and turn them back into the user's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from .encoding import Encoder, blocks_of
from .variables import Variable

BIN_COLUMNS = ["bin_position", "bin_log_odds"]  # that a density of hazards adds
_CONSTANT = Encoder("constant", None, marks_missing=False)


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
            sign, levels = ">=" if variable.ordered else "=", variable.labels
            one = levels is None or (
                variable.values.tolist() == [0, 1] and not _is_labelled(variable)
            )
            names += [variable.name] if one else [f"{variable.name}{sign}{x}" for x in levels[1:]]  # type: ignore[index]
        for each in self._encoders:
            labels = each.labels[-(each.width - each.marks_missing) :]
            names += (
                [f"{each.name}={x}" for x in labels] if labels and not each.coded else [each.name]
            )
            names += [f"{each.name}_missing"] * each.marks_missing
        return names

    def frame_names(self) -> list[Any]:
        return list(self(np.zeros((0, len(self.array_names())))))

    def __call__(self, features: Array) -> pd.DataFrame:
        columns: dict[Any, Any] = {}
        parts: list[Variable | Encoder] = [*self.variables, *self._encoders]
        for each, block in zip(parts, blocks_of(parts, features), strict=True):
            if isinstance(each, Variable):
                columns[each.name] = _values(each, block)
                continue
            columns[each.name] = (
                block[:, 0] if each.categories is None else _categories(each, block)
            )
            if each.marks_missing:
                columns[f"{each.name}_missing"] = block[:, -1]
        rest = features.T[sum(each.width for each in parts) :]
        return pd.DataFrame(columns | dict(zip(BIN_COLUMNS, rest, strict=False)))


def _is_labelled(variable: Variable) -> bool:
    return variable.labels is not None and variable.labels.dtype.kind not in "iufb"


def _values(variable: Variable, block: Array) -> Any:
    values = variable.from_features(block)
    if _is_labelled(variable):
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
