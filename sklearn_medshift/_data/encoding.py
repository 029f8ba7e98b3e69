"""Turn columns into the matrices of floats that learners are given."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from .._checks import by_user_name
from .._runtime.workers import require_memory
from .._typing import Array
from ..interventions._base import meaning
from ..learners._features import Kind, Layout
from .columns import Column, require_numbers, row_labels
from .objects import NO_OBJECT, look_up

MOST_CATEGORIES, MOST_CODES = 2000, 1_000_000  # as indicators, and as one column of codes
_MOST_INDICATORS = 15
MOST_CELLS = 500_000_000
_FEWEST_IDENTIFIERS = 30
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])(id|seqn|index|unnamed: 0)$|^id[\W_])|[a-z](Id|ID)$")


class Coding(Enum):
    """The ways in which categories become columns of features."""

    INDICATORS = auto()  # one for each category; of two, only the second
    CONTRASTS = auto()  # an indicator for each category but the first
    STEPS = auto()  # for each category but the first, whether it is reached
    CODES = auto()  # one column of 0, 1, ..., with -1 for none
    KEYS = auto()  # one column that stands for free text or other objects; see `objects.py`


@dataclass(frozen=True)
class Encoder:
    """How one of the user's columns becomes features.

    A number stays as it is, and categories are coded by their positions. A last feature may mark
    the rows in which the column is missing.
    """

    name: Any
    labels: tuple[Any, ...] = ()  # the categories as the user wrote them; none for a number
    coding: Coding = Coding.INDICATORS
    marks_missing: bool = False
    dtype: Any = None  # of declared categories, whose order a frozen model may rely on
    blank: Any = None  # what fills a gap among objects

    @property
    def holds_objects(self) -> bool:
        return self.coding is Coding.KEYS

    @property
    def coded(self) -> bool:
        return self.coding is Coding.CODES

    @property
    def _expanded_categories(self) -> range | None:
        """The categories that each have a column; None where one column holds the values."""
        if not self.labels or self.coded:
            return None
        skips_first = self.coding is not Coding.INDICATORS or len(self.labels) == 2
        return range(skips_first, len(self.labels))

    @property
    def width(self) -> int:
        """The number of features, with any that marks missing values."""
        return (
            1 if self._expanded_categories is None else len(self._expanded_categories)
        ) + self.marks_missing

    def column_names(self) -> list[Any]:
        sign, names = ">=" if self.coding is Coding.STEPS else "=", [self.name]
        if self._expanded_categories is not None:
            names = [f"{self.name}{sign}{self.labels[j]}" for j in self._expanded_categories]
        return names + [f"{self.name}_missing"] * self.marks_missing

    def from_values(self, values: Array, dtype: type = float) -> Array:
        """The features (..., columns) of numbers or of the positions of categories (...).

        The feature that marks missing values is not among them.
        """
        if self._expanded_categories is None:
            return values[..., None]
        compare = np.greater_equal if self.coding is Coding.STEPS else np.equal
        return compare(values[..., None], np.array(self._expanded_categories)).astype(
            dtype, copy=False
        )

    def to_values(self, block: Array) -> Array:
        """The numbers, or positions of categories (-1 for none), behind features (rows, width)."""
        features = block[:, : self.width - self.marks_missing]
        if self._expanded_categories is None:
            return features[:, 0]
        if self.coding is Coding.STEPS:
            return features.sum(axis=1)
        return features @ (1.0 + np.arange(features.shape[1])) + self._expanded_categories.start - 1

    def fill(self, block: Array, column: Column) -> None:
        """Write a column's features into `block`, of shape (rows, width).

        Missing numbers stay NaN, to be imputed within folds. A new category matches none.
        """
        if self.holds_objects:
            values = np.nan_to_num(column.numbers, nan=NO_OBJECT)
        elif self.labels:
            place = {meaning(label): j for j, label in enumerate(self.labels)}
            labels = column.distinct if column.labels is None else column.labels
            places = np.array([*(place.get(meaning(label), -1) for label in labels), -1])
            values = places[np.searchsorted(column.distinct, column.numbers)]
        else:
            values = require_numbers(column)
        block[:, : self.width - self.marks_missing] = self.from_values(values, bool)
        if self.marks_missing:
            block[:, -1] = np.isnan(column.numbers)


def make_encoder(column: Column, *, compact: bool) -> Encoder:
    """The encoder that suits a column of the fit.

    `compact` says that every learner is a preset or gets a frame, so that many categories can be
    one column of codes.
    """
    if column.objects is not None:
        return Encoder(
            column.name, (), Coding.KEYS, column.n_missing > 0, None, column.objects.blank
        )
    labels = () if column.labels is None else tuple(column.labels.tolist())
    if len(labels) > (most := MOST_CODES if compact else MOST_CATEGORIES):
        raise ValueError(
            f"{column.name!r} has {len(labels):,} categories; the limit is {most:,}. Merge the "
            "rare ones, or pass clusters as `groups`."
            + f' With presets alone, or learner_input="frame", the limit is {MOST_CODES:,}.'
            * (not compact)
        )
    coding = Coding.CODES if compact and len(labels) > _MOST_INDICATORS else Coding.INDICATORS
    return Encoder(column.name, labels, coding, column.n_missing > 0, column.dtype)


def encode(encoders: tuple[Encoder, ...], columns: list[Column], n_rows: int) -> Array:
    """The features of some columns, of shape (rows, features).

    With no columns there is one feature of zeros, since learners need at least one.
    """
    width = sum(encoder.width for encoder in encoders)
    if encoders:
        require_room(n_rows, width, width_advice(encoders), len(encoders))
    matrix = np.zeros((n_rows, max(width, 1)))
    for encoder, block, column in zip(
        encoders, split_features(encoders, matrix), columns, strict=True
    ):
        encoder.fill(block, column)
    return matrix


def require_room(n_rows: int, width: int, cure: str, n_columns: int | None = None) -> None:
    """Refuse a matrix that is over the limit or too large for memory, before it is made.

    `n_columns` is the number of columns that are encoded in it, if that is not its width.
    """
    if n_rows * width > MOST_CELLS:
        raise ValueError(
            f"Encoding gives {n_rows:,} rows by {width:,} columns, over the limit of "
            f"{MOST_CELLS:,} cells. {cure}"
        )
    n_bytes = 8 * n_rows * (width + 2 * (width if n_columns is None else n_columns))
    require_memory(n_bytes, f"Encoding {n_rows:,} rows by {width:,} columns", cure)


def layout_of(encoders: tuple[Encoder, ...], kind: Kind) -> Layout:
    """The kind of each feature, for the presets: `kind`, unless it holds codes or keys."""
    special = {Coding.CODES: Kind.CODES, Coding.KEYS: Kind.UNUSED}
    kinds = [
        special.get(encoder.coding, kind) if j == 0 else kind
        for encoder in encoders
        for j in range(encoder.width)
    ]
    return tuple(kinds) or (kind,)


def split_features(parts: Iterable[Any], matrix: Array) -> list[Array]:
    """Views of a matrix (rows, features), one for each encoder or variable in `parts`."""
    return np.split(matrix, np.cumsum([part.width for part in parts], dtype=int), axis=1)[:-1]


def expanded(encoders: tuple[Encoder, ...], matrix: Array) -> Array:
    """The matrix (rows, features), with indicators in the place of each column of codes."""
    parts: list[Array] = []
    for encoder, block in zip(encoders, split_features(encoders, matrix), strict=True):
        if encoder.coded:
            require_room(len(matrix), len(encoder.labels), _indicator_advice(encoder), 0)
            indicators = replace(encoder, coding=Coding.INDICATORS)
            parts += [indicators.from_values(block[:, 0], bool), block[:, 1:]]
        else:
            parts.append(block)
    return np.hstack(parts or [matrix], dtype=float)


def width_advice(encoders: tuple[Encoder, ...]) -> str:
    """The advice that an error gives when these encoders make too wide a matrix."""
    widest = max(encoders, key=lambda encoder: encoder.width, default=None)
    if widest is None or widest.width <= _MOST_INDICATORS:
        lengths = {name: len(at) for name, at in by_user_name(x.name for x in encoders).items()}
        if max(lengths.values(), default=0) > 1:
            longest = max(lengths, key=lengths.__getitem__)
            return f"Shorten the embedding {longest!r}, or use fewer rows."
        return "Use fewer columns or rows."
    return (
        f"Use fewer columns or categories; the widest is {widest.name!r}. Categories are not "
        'expanded if every learner is a preset, or with learner_input="frame".'
    )


def _indicator_advice(encoder: Encoder) -> str:
    return f"This needs a column for each category of {encoder.name!r}. Merge the rare ones."


def as_given(column: Column) -> Array:
    """A column as policies and bounds see it: cleaned, but with the user's labels."""
    if column.objects is not None:
        return look_up(np.nan_to_num(column.numbers, nan=NO_OBJECT), None)
    if column.labels is None or column.n_missing:
        return row_labels(column)
    return column.labels[np.searchsorted(column.distinct, column.numbers)]


def mostly_differ(n_labels: int, n_rows: int) -> bool:
    """Whether there are too many distinct labels for them to be categories."""
    return n_labels >= _FEWEST_IDENTIFIERS and n_labels > n_rows / 2


def is_named_like_identifier(name: Any) -> bool:
    return bool(_IDENTIFIER_NAME.search(str(name)))


def check_not_identifier(column: Column) -> None:
    """Refuse a column that seems to name the rows rather than to measure them."""
    distinct, n_rows = column.distinct, len(column.numbers) - column.n_missing
    if len(distinct) < _FEWEST_IDENTIFIERS or column.objects is not None:
        return
    if column.labels is not None:
        suspect = mostly_differ(len(distinct), n_rows)
    else:
        distinct_integers = len(distinct) > 0.95 * n_rows and bool(
            (distinct == distinct.round()).all()
        )
        counts_rows = column.integer and len(distinct) == n_rows and np.ptp(distinct) < 2 * n_rows
        suspect = counts_rows or (distinct_integers and is_named_like_identifier(column.name))
    if suspect:
        may_be_text = column.ranked and not is_named_like_identifier(column.name)
        raise ValueError(
            f"{column.name!r} looks like an identifier: it has {len(distinct):,} distinct values "
            f"in {n_rows:,} rows. Drop it, or list `covariates` without it. If it is a "
            "measurement, store it as floats under a name that says so."
            + " If it is free text, the presets cannot read it: embed it, or list it and pass "
            'learners of your own with learner_input="frame".' * may_be_text
        )
