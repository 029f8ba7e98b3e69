"""Read one column as numbers or as labels, refusing what could be misread."""

import datetime
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, user_name
from .._typing import Array
from ..interventions._base import YES_OR_NO, meaning, plain_text
from ..learners._density import without_rounding_noise
from .objects import Objects

_MISSING_MARKS = {"na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "--", "?", "<na>"}
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*,\d+([eE][-+]?\d+)?")
_FORMATTED_NUMBER = re.compile(r"[-+\u2212('$€£\s]*\d[\d\s.,'\u2019]*[%$€£)\s-]*")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4})([ T].*)?"
)
LABEL_TYPES = str, Number, np.bool_
DATE_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Period,
    np.datetime64,
    np.timedelta64,
)


@dataclass(frozen=True)
class Column:
    """One of the user's columns as numbers, with its labels if it has categories."""

    name: Any
    numbers: Array  # (rows,) with NaN where missing; ranks, if the labels are not numbers
    labels: Array | None = None  # of the distinct numbers, where the dtype says it is discrete
    ordered: bool = True
    ranked: bool = False  # whether the numbers are ranks
    integer: bool = False  # whether it was stored as integers
    dtype: pd.CategoricalDtype | None = None  # as it was declared
    objects: Objects | None = None  # free text or other objects, of which the numbers are keys
    merged: tuple[str, ...] = ()  # some labels that are taken as one, since they are equal numbers

    @cached_property
    def n_missing(self) -> int:
        return int(np.isnan(self.numbers).sum())

    @property
    def seen(self) -> Array:
        """The numbers that are not missing."""
        return self.numbers[~np.isnan(self.numbers)] if self.n_missing else self.numbers

    @cached_property
    def distinct(self) -> Array:
        """The distinct numbers in rising order, without NaN."""
        return np.unique(self.seen)


def read_column(series: pd.Series, name: Any) -> Column:
    """Read a series as a `Column`. Dates, complex numbers and infinities are refused."""
    if series.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: give {name!r} real numbers.")
    if series.dtype.kind in "mM":
        raise _date_error(name)
    if series.dtype.kind in "iuf":
        numbers = series.to_numpy(dtype=float, na_value=np.nan)
        if series.dtype.kind == "f" and not np.isinf(numbers).any():
            half = series.dtype == np.float16
            numbers = without_rounding_noise(numbers.astype(np.float16) if half else numbers)
        column = Column(name, numbers, integer=series.dtype.kind != "f")
    else:
        column = _read_labels(series, name)
    if n_infinite := int(np.isinf(column.numbers).sum()):
        raise ValueError(
            f"{user_name(name)!r} has {n_infinite} infinite values (inf). Correct them, or mark "
            "them missing."
        )
    return column


def row_labels(column: Column) -> Array:
    """Each row's label, or its number if the column has no labels."""
    if column.labels is None:
        return column.numbers
    labels = np.array([*column.labels, None], object)
    return labels[np.searchsorted(column.distinct, column.numbers)]


def require_numbers(column: Column) -> Array:
    """A new column's numbers, of shape (rows,). It is refused if it holds labels instead."""
    if column.ranked:
        raise ValueError(
            f"{column.name!r} held numbers in fit, and now holds labels. Pass numbers."
        )
    return column.numbers


def _read_labels(series: pd.Series, name: Any) -> Column:
    """Read text, booleans or categories. Spellings that mean the same become one label."""
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    try:
        position, distinct = pd.factorize(series, sort=declared)
    except TypeError:
        raise _object_error(name) from None
    counts = np.bincount(position[position >= 0], minlength=len(distinct))
    labels = [label.strip() if isinstance(label, str) else label for label in distinct]
    if any(isinstance(label, DATE_TYPES) for label in labels) and not declared:
        raise _date_error(name)
    if not declared and not all(isinstance(label, LABEL_TYPES) for label in labels):
        raise _object_error(name)
    keys = [None if isinstance(label, str) and not label else meaning(label) for label in labels]
    _check_text(name, labels, keys, counts, declared)

    # A label keeps its commonest spelling, preferably in the Unicode form that keyboards type.
    composed = np.array([unicodedata.is_normalized("NFC", str(label)) for label in labels], bool)
    spelling = {keys[j]: labels[j] for j in np.lexsort([counts, composed])}
    spelling.pop(None, None)
    in_given_order = declared and series.cat.ordered
    numeric = not in_given_order and all(isinstance(key, float) for key in spelling)
    if in_given_order:
        levels = [key for key in dict.fromkeys(keys) if key is not None]
    else:
        levels = sorted(spelling) if numeric else sorted(spelling, key=str)
    value = {key: key if numeric else rank for rank, key in enumerate(levels)}
    numbers = np.array([*(value.get(key, np.nan) for key in keys), np.nan], float)[position]
    if numeric and not declared and not any(map(_is_yes_or_no, labels)):
        return Column(name, numbers, integer=all(str(label).isdigit() for label in labels))
    spelt = pd.Series([spelling[key] for key in levels], dtype=object)
    spelt = spelt if spelt.infer_objects().dtype.kind in "mM" else spelt.infer_objects()
    declared_dtype = series.dtype if declared else None
    return Column(
        name,
        numbers,
        spelt.to_numpy(),
        numeric or in_given_order,
        not numeric,
        dtype=declared_dtype,
        merged=_merged(labels, keys),
    )


def _merged(labels: list[Any], keys: list[Any]) -> tuple[str, ...]:
    """The first codes, such as "1.1" and "1.10", that look different and are read as one number."""
    by_number: dict[float, set[str]] = {}
    for label, key in zip(labels, keys, strict=True):
        if isinstance(key, float) and not _is_yes_or_no(label):
            by_number.setdefault(key, set()).add(plain_text(str(label)).removesuffix(".0"))
    return next((tuple(sorted(texts)) for texts in by_number.values() if len(texts) > 1), ())


def _is_yes_or_no(label: Any) -> bool:
    return str(label).casefold() in YES_OR_NO


def _check_text(
    name: Any, labels: list[Any], keys: list[Any], counts: Array, declared: bool
) -> None:
    """Refuse numbers and dates that would otherwise be taken as categories."""
    words = [key for key in keys if isinstance(key, str)]
    if not words:
        return
    marks = [word for word in words if word.casefold() in _MISSING_MARKS]
    numbers = np.array([isinstance(key, float) for key in keys])
    digits = numbers & ~np.array([_is_yes_or_no(label) for label in labels])
    if len(marks) == len(words) and (digits.any() or len({*keys} & {0.0, 1.0}) == 2):
        raise ValueError(
            f"{name!r} has {listing(marks)} among its numbers. If that means missing, make it "
            f"NaN: pandas.read_csv(..., na_values=[{listing(marks)}])."
        )
    others = [word for word in words if word not in marks]
    if others and all(_DECIMAL_COMMA.fullmatch(word) for word in others):
        raise ValueError(
            f"{name!r} has numbers with commas, such as {others[0]!r}. Read a decimal comma with "
            "pandas.read_csv(..., decimal=','), and a thousands separator with thousands=','."
        )
    if not declared:
        if others and all(_DATE.fullmatch(word) for word in others):
            raise _date_error(name)
        formatted = np.array([bool(_FORMATTED_NUMBER.fullmatch(str(key))) for key in keys])
        if counts[digits | (formatted & ~numbers)].sum() > counts.sum() / 2:
            raise ValueError(
                f"{name!r} looks numeric, but has text such as {listing(words, most=3)}. Convert "
                "it to plain numbers, with NaN for missing ones; or, if these are categories, "
                "use .astype('category')."
            )


def _date_error(name: Any) -> ValueError:
    return ValueError(
        f"{name!r} holds dates or times. Convert them to a number, such as years since a fixed "
        "date, or leave the column out by listing `covariates`."
    )


def _object_error(name: Any) -> TypeError:
    return TypeError(
        f"{name!r} holds objects such as lists: each argument must be a string or a number. "
        "Convert the column, or leave it out by listing `covariates`. To hand it to learners of "
        'your own, pass them with learner_input="frame"; the presets cannot read it.'
    )
