"""Read the columns that rules use, in a fit and in new rows, and draw each new row's lot."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_array

from .._checks import Element, by_user_name, listing, user_name
from .._data.columns import Column, read_column, require_numbers
from .._data.encoding import Encoder
from .._data.forms import read_embedding, reader_like
from .._data.frames import Frame
from .._data.roles import COVARIATES
from .._results.rules import Rule, RuleColumn, Tree
from .._typing import Array
from ..interventions._base import meaning


def read_rule_columns(
    frame: Frame, covariates: tuple[Encoder, ...], kept: Array
) -> dict[Any, pd.Series]:
    """The `kept` rows of the columns that rules may use. Two-valued ones become categories."""
    names, columns = by_user_name(x.name for x in covariates if not x.holds_objects), {}
    read = reader_like(covariates)
    for column in (x for name in names for x in read(_series(frame, name)[kept], name, COVARIATES)):
        columns[name := column.name] = pd.Series(column.numbers)
        if column.labels is not None or len(column.distinct) == 2:
            given = column.distinct if column.labels is None else column.labels
            labels = [
                int(x) if isinstance(x, float) and x.is_integer() else x for x in given.tolist()
            ]
            codes = np.where(
                np.isnan(column.numbers), -1, np.searchsorted(column.distinct, column.numbers)
            )
            ordered = column.ordered and (column.dtype is None or column.dtype.ordered)
            columns[name] = pd.Series(pd.Categorical.from_codes(codes, labels, ordered))
    return columns


def describe_columns(
    tree: Tree, frame: Frame, given: Frame, covariates: tuple[Encoder, ...]
) -> tuple[RuleColumn, ...]:
    """How the `frame` stores each column that a tree splits on. X itself is the one `given`."""
    described, places = [], by_user_name(encoder.name for encoder in covariates)
    for name, condition in {x.column: x for x in tree.conditions}.items():
        series = _series(frame, source := user_name(name))
        is_given = given is frame or (
            given.columns.tolist().count(source) == 1
            and _series(given, source).astype(object).tolist() == series.astype(object).tolist()
        )
        if isinstance(name, Element):
            described.append(RuleColumn(name, False, (), len(places[source]), is_given))
            continue
        labels, values = sum(condition.labels, ()), []
        if labels or series.dtype.kind not in "biuf":
            values = pd.unique(series.dropna().astype(object))
        values = [x.item() if isinstance(x, np.generic) else x for x in values]
        by_meaning: dict[Any, list[Any]] = {}
        for value in values:
            by_meaning.setdefault(_meaning(value), []).append(value)
        spellings = tuple((x, tuple(by_meaning.get(_meaning(x), [x]))) for x in labels)
        is_text = any(isinstance(x, str) for x in values)
        described.append(RuleColumn(name, is_text, spellings, 0, is_given))
    return tuple(described)


def read_like(frame: Frame, described: RuleColumn) -> pd.Series:
    """A column of new rows. If it had labels in the fit, they are matched in any spelling."""
    name, series = described.name, _series(frame, user_name(described.name))
    column: Column
    if described.length:
        column = read_embedding(series, name.column, described.length)[name.position]
    elif described.spellings:
        # Whatever a row holds is a label, known or not, however the other rows look.
        known = {_meaning(label): label for label, _ in described.spellings} | {"": None}
        codes, distinct = pd.factorize(series)
        labels = pd.Series([*(known.get(_meaning(x), x) for x in distinct), None], dtype=object)
        return labels.take(codes).reset_index(drop=True)
    else:
        column = read_column(series, name)
    return pd.Series(require_numbers(column))


def draw_lots(rule: Rule, frame: Frame, index: pd.Index | None) -> Array:
    """A number in [0, 1) for each row, from the seed and a hash of its covariates and its label.

    A saved rule must go on giving each row the same lot, so this cannot change.
    """
    keys, present = np.full(len(frame), rule.seed, np.uint64), frame.columns.tolist()
    for name in (name for name in rule.hashed if present.count(name) == 1):
        keys = hash_array(keys + _hashed(_series(frame, name)))
    for level in range(0 if index is None else index.nlevels):
        assert index is not None
        labels = index.get_level_values(level).astype(str).to_numpy(object)
        keys = hash_array(keys + hash_array(labels))
    return np.asarray((hash_array(keys) >> np.uint64(11)) / 2.0**53)


def _hashed(series: pd.Series) -> Array:
    """A hash of what each value means, whatever its type or spelling. A gap gives 0."""
    codes, distinct = pd.factorize(series)
    if series.dtype.kind in "biuf":
        numbers, texts = np.asarray(distinct, float), {}
    else:
        meanings = [*map(meaning, distinct)]
        texts = {j: x for j, x in enumerate(meanings) if isinstance(x, str)}
        numbers = np.array([0 if j in texts else x for j, x in enumerate(meanings)], float)
    with np.errstate(over="ignore"):
        hashes = hash_array(
            (numbers.astype(np.float32).astype(float) + 0.0).view(np.uint64) + np.uint64(1)
        )
    hashes[list(texts)] = hash_array(np.array([*texts.values()], object))
    return np.asarray(np.append(hashes, np.uint64(0))[codes])


def _meaning(label: Any) -> Any:
    """One key for all spellings of a label, and for a fraction in either precision."""
    key = meaning(label)
    if isinstance(key, float) and not key.is_integer():
        return float(np.float32(key))
    return key


def _series(frame: Frame, name: Any) -> pd.Series:
    """A column that the table must have exactly once."""
    if (names := frame.columns.tolist()).count(name) != 1:
        raise ValueError(
            f"The rules need one column {name!r}, and X has {listing(names)}. Pass a table with "
            "the columns that rules_ names."
        )
    return frame.column(names.index(name))
