"""Columns as a tree of rules reads them: numbers, or categories with the user's labels."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from ..interventions._domain import meaning
from .raw.columns import read_column, require_numbers, written
from .raw.frames import Frame


def _position(frame: Frame, name: Any) -> int:
    if (names := frame.columns.tolist()).count(name) != 1:
        raise ValueError(
            f"The rules need one column {name!r}, and X has {listing(names)}. Pass a table with "
            "the columns that rules_ names."
        )
    return names.index(name)


def read_rule_columns(frame: Frame, names: list[Any], kept: np.ndarray) -> dict[Any, pd.Series]:
    columns = {}
    for name in names:
        column = read_column(frame.column(_position(frame, name))[kept], name)
        columns[name] = pd.Series(column.numbers)
        if column.labels is not None or len(column.distinct) == 2:
            given = column.distinct if column.labels is None else column.labels
            labels = [
                int(x) if isinstance(x, float) and x.is_integer() else x for x in given.tolist()
            ]
            codes = np.where(
                np.isnan(column.numbers), -1, np.searchsorted(column.distinct, column.numbers)
            )
            columns[name] = pd.Series(pd.Categorical.from_codes(codes, labels, column.ordered))
    return columns


def read_like(frame: Frame, name: Any, labels: tuple[Any, ...]) -> pd.Series:
    """A column of new rows. If it had `labels` in the fit, they are matched in any spelling."""
    column = read_column(frame.column(_position(frame, name)), name)
    if not labels:
        return pd.Series(require_numbers(column))
    known = {meaning(label): label for label in labels}
    given = pd.Series(written(column), dtype=object)
    return given.map({x: known.get(meaning(x), x) for x in given.dropna().unique()})
