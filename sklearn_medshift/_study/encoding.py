"""Turn covariates and mediators into matrices of floats."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.memory import require_memory
from .._runtime.sharing import pieces, shared
from .._typing import Array
from ..interventions._domain import meaning
from ..learners._layout import Kind, Layout
from .raw.columns import Column
from .variables import require_numbers, written

MOST_CATEGORIES = 2000
_MOST_INDICATORS = 15
MOST_CELLS = 500_000_000
_FEWEST_IDENTIFIERS = 30
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])(id|seqn|index|unnamed: 0)$|^id[\W_])|[a-z](Id|ID)$")


@dataclass(frozen=True)
class Encoder:
    """One numeric column, an indicator for each category, or codes; then one for being missing."""

    name: Any
    categories: tuple[Any, ...] | None
    marks_missing: bool
    labels: tuple[Any, ...] = ()  # the categories as the user wrote them
    coded: bool = False  # whether the categories are one column of 0, 1, ..., with -1 for none

    @property
    def width(self) -> int:
        one_each = self.categories is not None and len(self.categories) > 2 and not self.coded
        return (len(self.categories or ()) if one_each else 1) + self.marks_missing

    def to_values(self, block: Array) -> Array:
        """Numbers, or the positions of categories with -1 for none."""
        own = block[:, : self.width - self.marks_missing]
        if self.categories is None or self.coded:
            return own[:, 0]
        if len(self.categories) <= 2:
            return own[:, 0] + len(self.categories) - 2
        return own @ (1 + np.arange(len(self.categories))) - 1

    def from_values(self, values: Array) -> Array:
        """The inverse of `to_values`, where none is missing."""
        if self.categories is None or self.coded:
            return values[:, None]
        return 1.0 * (values[:, None] == np.arange(len(self.categories))[-self.width :])

    def fill(self, block: Array, column: Column, rows: slice) -> None:
        """Missing numbers stay NaN, to be imputed within folds. New categories match none."""
        block = block[rows]
        if self.categories is None:
            block[:, 0] = require_numbers(column)[rows]
        else:
            labels = column.distinct if column.labels is None else column.labels
            first = 0 if self.coded else len(self.categories) - (self.width - self.marks_missing)
            place = {key: j - first for j, key in enumerate(self.categories)}
            places = np.array([*(place.get(meaning(label), -1) for label in labels), -1])
            target = places[np.searchsorted(column.distinct, column.numbers[rows])]
            if self.coded:
                block[:, 0] = target
            else:
                block[np.flatnonzero(target >= 0), target[target >= 0]] = 1
        if self.marks_missing:
            block[:, -1] = np.isnan(column.numbers[rows])


def make_encoder(column: Column, *, compact: bool) -> Encoder:
    """`compact` says that every learner is a preset or gets a frame, so that codes will serve."""
    categories = None
    if column.labels is not None:
        if len(column.labels) > MOST_CATEGORIES:
            raise ValueError(
                f"{column.name!r} has {len(column.labels):,} categories; the limit is "
                f"{MOST_CATEGORIES:,}. Merge the rare ones, or pass clusters as `groups`."
            )
        categories = tuple(map(meaning, column.labels))
    labels = () if column.labels is None else tuple(column.labels.tolist())
    coded = compact and len(categories or ()) > _MOST_INDICATORS
    return Encoder(column.name, categories, column.n_missing > 0, labels, coded)


def layout_of(encoders: tuple[Encoder, ...], kind: Kind) -> Layout:
    """`kind` is that of every column but the codes."""
    kinds = [Kind.CODES if e.coded and j == 0 else kind for e in encoders for j in range(e.width)]
    return tuple(kinds) or (kind,)


def blocks_of(parts: Iterable[Any], matrix: Array) -> list[Array]:
    """The columns of each encoder or variable in turn, as views."""
    return np.split(matrix, np.cumsum([part.width for part in parts], dtype=int), axis=1)[:-1]


def expanded(encoders: tuple[Encoder, ...], matrix: Array) -> Array:
    """With indicators in the place of each column of codes."""
    parts: list[Array] = []
    for encoder, block in zip(encoders, blocks_of(encoders, matrix), strict=True):
        if encoder.coded:
            parts += [block[:, :1] == np.arange(len(encoder.categories or ())), block[:, 1:]]
        else:
            parts.append(block)
    return np.hstack(parts or [matrix], dtype=float)


def narrower(encoders: tuple[Encoder, ...]) -> str:
    """The cure for too wide a matrix."""
    widest = max(encoders, key=lambda encoder: encoder.width, default=None)
    if widest is None or widest.width <= _MOST_INDICATORS:
        return "Use fewer columns or rows."
    return (
        f"Use fewer columns or categories; the widest is {widest.name!r}. Categories are not "
        'expanded if every learner is a preset, or with learner_input="frame".'
    )


def encode(encoders: tuple[Encoder, ...], columns: list[Column], n_rows: int) -> Array:
    """With no columns, one of zeros: learners need a feature."""
    width = sum(encoder.width for encoder in encoders)
    if n_rows * width > MOST_CELLS:
        raise ValueError(
            f"Encoding gives {n_rows:,} rows by {width:,} columns, over the limit of "
            f"{MOST_CELLS:,} cells. {narrower(encoders)}"
        )
    if encoders:
        what = f"Encoding {n_rows:,} rows by {width:,} columns"
        require_memory(8 * n_rows * (width + 2 * len(encoders)), what, narrower(encoders))
    matrix = np.zeros((n_rows, max(width, 1)))
    parts = list(zip(encoders, blocks_of(encoders, matrix), columns, strict=True))

    def fill(rows: slice) -> None:
        for encoder, block, column in parts:
            encoder.fill(block, column, rows)

    shared(n_rows, fill, pieces(n_rows))
    return matrix


def as_given(column: Column) -> Array:
    """A covariate as policies and bounds see it: cleaned, but with the user's labels."""
    if column.labels is None or column.n_missing:
        return written(column)
    return column.labels[np.searchsorted(column.distinct, column.numbers)]


def check_not_identifier(column: Column) -> None:
    distinct, n_rows = column.distinct, len(column.numbers) - column.n_missing
    if len(distinct) < _FEWEST_IDENTIFIERS:
        return
    if column.labels is not None:
        suspect = len(distinct) > n_rows / 2
    else:
        whole = len(distinct) > 0.95 * n_rows and bool((distinct == distinct.round()).all())
        counts_rows = column.integer and len(distinct) == n_rows and np.ptp(distinct) < 2 * n_rows
        suspect = counts_rows or (whole and bool(_IDENTIFIER_NAME.search(str(column.name))))
    if suspect:
        raise ValueError(
            f"{column.name!r} looks like an identifier: it has {len(distinct):,} distinct values "
            f"in {n_rows:,} rows. Drop it, or list `covariates` without it. If it is a "
            "measurement, store it as floats under a name that says so."
        )
