"""The rows of X that count, and the vectors that go with them."""

from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from ...interventions._domain import meaning
from ...learners._fitting import check_weights
from .columns import Column, read_column
from .frames import Frame, as_series


class Rows:
    """The rows of X that have weight, read one column at a time and at most once."""

    def __init__(self, X: Any, sample_weight: Any = None) -> None:
        self.frame = Frame(X)
        self.index = self.frame.index if isinstance(X, pd.DataFrame) else None
        if not len(self.frame):
            raise ValueError("X has 0 samples. Pass a table with rows.")
        weights = None
        if sample_weight is not None:
            weights = as_numbers(self.series(sample_weight, "sample_weight"), "sample_weight")
        weights = check_weights(weights, len(self.frame))
        self.kept = weights > 0
        self.given_weights = weights[self.kept]
        weights = self.given_weights / weights.max()
        # Single precision drops the noise of the weights' scale.
        weights = (weights / weights.mean()).astype(np.float32).astype(float)
        self.weights = weights / weights.mean()
        self._names = self.frame.columns.tolist()  # as Python's own types, which print plainly
        self._columns: dict[int, Column] = {}

    def series(self, values: Any, name: str) -> pd.Series:
        return as_series(values, name, len(self.frame), self.index)

    def vector(self, values: Any, name: str) -> pd.Series:
        return self.series(values, name)[self.kept]

    def __getitem__(self, position: int) -> Column:
        if position not in self._columns:
            series = self.frame.column(position)
            series = series if self.kept.all() else series[self.kept]
            self._columns[position] = read_column(series, self._names[position])
        return self._columns[position]

    def outcome(self, y: Any) -> Column:
        series = self.vector(y, "y")
        name = series.name if isinstance(series.name, str) else "y"
        unordered = isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered
        return Column(name, as_numbers(series, "y"), ordered=not unordered)


def as_numbers(series: pd.Series, name: str) -> Array:
    column = read_column(series, name)
    if not column.ranked:
        return column.numbers
    assert column.labels is not None
    values = [meaning(label) for label in column.labels]
    if all(isinstance(value, float) for value in values):
        return np.array([*values, np.nan])[np.searchsorted(column.distinct, column.numbers)]
    raise ValueError(
        f"{name} holds the labels {listing(column.labels)}, which have no numeric meaning. Pass "
        f"numbers, or booleans such as {name} == {column.labels[-1]!r}."
    )
