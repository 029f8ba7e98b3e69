"""Tell what one of X's columns holds: plain values, an embedding, or objects for a learner.

An embedding becomes one `Column` for each of its numbers, so that no other room need know of it.
"""

import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._checks import Element, user_name
from .._typing import Array
from .columns import DATE_TYPES, LABEL_TYPES, Column, read_column
from .encoding import (
    MOST_CATEGORIES,
    Encoder,
    is_named_like_identifier,
    mostly_differ,
    require_room,
)
from .objects import keyed
from .roles import COVARIATES, EXPOSURE

# It turns a column's values, name and role into the columns that they count as.
Reader: TypeAlias = Callable[[pd.Series, Any, str], list[Column]]
_PROBED_VALUES = 200
# A word is a run of letters between spaces, or a character of a script that has no spaces.
_WORD = re.compile(r"[\u0e00-\u0eff\u3040-\u30ff\u4e00-\u9fff]|(?<!\S)\W*[^\W\d_]+\W*?(?!\S)")
_PRINTED_VECTOR = re.compile(r"\[\s*[-+.\d][-+.\deE]*[,\s][-+.,\deE\s]+\]")


@dataclass(frozen=True)
class FitReader:
    """The `Reader` of a fit, which tells each column's form from its values."""

    takes_objects: bool  # whether some learner of the user's own is given frames
    asked_for: frozenset[Any]  # the columns that those learners hand to a step of their own
    lists_covariates: bool

    def __call__(self, series: pd.Series, name: Any, role: str) -> list[Column]:
        if series.dtype.kind not in "OU" or isinstance(series.dtype, pd.CategoricalDtype):
            return [read_column(series, name)]
        values = series.dropna().to_numpy(object)
        if all(issubclass(kind, (*LABEL_TYPES, *DATE_TYPES)) for kind in set(map(type, values))):
            _refuse_printed_vectors(values, name)
            if role != EXPOSURE and self._is_free_text(values, name, role):
                return [read_objects(series, name)]
            return [read_column(series, name)]
        if role == EXPOSURE:
            raise TypeError(
                f"The exposure {name!r} holds objects such as lists: each argument must be a "
                "string or a number. Give each exposure a column of its own."
            )
        lengths = _lengths(values)
        if lengths is not None and lengths.min() == lengths.max() > 0:
            return read_embedding(series, name, int(lengths[0]))
        is_identifier = isinstance(values[0], uuid.UUID) or is_named_like_identifier(name)
        if self.takes_objects and (name in self.asked_for or not is_identifier):
            return [read_objects(series, name)]
        if lengths is not None and lengths.max():
            raise ValueError(
                f"{name!r} holds vectors of different lengths, from {lengths.min():,} to "
                f"{lengths.max():,}. An embedding needs one length, with None for a missing one. "
                'For a learner of your own that reads such lists, pass learner_input="frame".'
            )
        return [read_column(series, name)]

    def _is_free_text(self, values: Array, name: Any, role: str) -> bool:
        """Whether a column is text for the user's learners, and no category or identifier."""
        if not (self.takes_objects and len(values) and all(isinstance(x, str) for x in values)):
            return False
        if name in self.asked_for:
            return True
        distinct = pd.unique(values)
        if is_named_like_identifier(name):
            return False
        probe = distinct[:: 1 + len(distinct) // _PROBED_VALUES]
        has_words = np.median([len(_WORD.findall(text[:1000])) for text in probe]) >= 2
        if not mostly_differ(len(distinct), len(values)):
            return bool(has_words and len(distinct) > MOST_CATEGORIES)
        was_named = self.lists_covariates or role != COVARIATES
        return bool(has_words or (was_named and _are_no_quantities(probe, name)))


def reader_like(encoders: tuple[Encoder, ...]) -> Reader:
    """The `Reader` of new rows, which gives each column the form that it had in the fit."""
    lengths = {
        user_name(encoder.name): encoder.name.position + 1
        for encoder in encoders
        if isinstance(encoder.name, Element)
    }
    objects = {encoder.name for encoder in encoders if encoder.holds_objects}

    def read(series: pd.Series, name: Any, role: str) -> list[Column]:
        if name in lengths:
            return read_embedding(series, name, lengths[name])
        return [read_objects(series, name) if name in objects else read_column(series, name)]

    return read


def read_objects(series: pd.Series, name: Any) -> Column:
    """A column of text or objects, as a category whose labels are their keys."""
    keys, objects = keyed(series, name)
    return Column(name, keys, objects.keys, ordered=False, ranked=True, objects=objects)


def read_embedding(series: pd.Series, name: Any, length: int) -> list[Column]:
    """A column for each number of an embedding. A missing vector is a gap in all of them."""
    require_room(len(series), length, f"Shorten the embedding {name!r}, or use fewer rows.")
    numbers, values = np.full((length, len(series)), np.nan), series.to_numpy(object)
    for row in np.flatnonzero(series.notna()):
        if (vector := _as_vector(values[row])) is None or len(vector) != length:
            found = "something else" if vector is None else f"one of {len(vector):,}"
            raise ValueError(
                f"{name!r} held vectors of {length:,} numbers in fit, and now holds {found}. Pass "
                "the same embedding, with None for a missing one."
            )
        numbers[:, row] = vector
    return [read_column(pd.Series(x, copy=False), Element(name, j)) for j, x in enumerate(numbers)]


def _as_vector(value: Any) -> Array | None:
    """A flat list or array of numbers as an array, with NaN for gaps. Anything else gives None."""
    if isinstance(value, np.ma.MaskedArray):
        value = value.tolist()
    if not (isinstance(value, list | tuple) or hasattr(value, "__array__")):
        return None
    try:
        vector = np.asarray(value)
    except (ValueError, TypeError):  # as for a list of lists that differ in length
        return None
    if vector.ndim != 1 or vector.dtype.kind not in "biufO":
        return None
    if vector.dtype.kind != "O":
        return vector
    gaps = pd.isna(vector)
    if not all(isinstance(x, Real) for x in vector[~gaps]):
        return None
    return np.where(gaps, np.nan, vector).astype(float)


def _lengths(values: Array) -> Array | None:
    """The length of each value, or None unless all are vectors of numbers."""
    lengths = []
    for value in values:
        if (vector := _as_vector(value)) is None:
            return None
        lengths.append(len(vector))
    return np.array(lengths)


def _are_no_quantities(texts: Array, name: Any) -> bool:
    """Whether some texts are neither numbers nor dates, however those are written."""
    try:
        return read_column(pd.Series(texts), name).ranked
    except ValueError:
        return False


def _refuse_printed_vectors(values: Array, name: Any) -> None:
    """Refuse an embedding that a CSV file has turned into text, unless it can be a category."""
    first = values[:_PROBED_VALUES]
    printed = all(isinstance(x, str) and _PRINTED_VECTOR.fullmatch(x) for x in first)
    if printed and mostly_differ(len(set(values)), len(values)):
        raise ValueError(
            f"{name!r} holds vectors that were printed as text. Turn them back into lists, as "
            "with .map(json.loads), or keep the table in Parquet."
        )
