"""Read tables and per-row vectors in any form that users hold, and keep the rows with weight."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._checks import listing
from .._typing import Array
from ..interventions._base import meaning, plain_text
from ..learners._fitting import check_weights
from .columns import Column, read_column
from .encoding import require_room


class Frame:
    """X as a table, of which only the columns that are asked for are ever converted."""

    def __init__(self, X: Any) -> None:
        X = unmasked(X)
        self._table = _through_narwhals(X, "X")
        self.is_sparse = sparse.issparse(X)
        if self.is_sparse and X.ndim != 2:
            raise ValueError(
                f"X must have rows and columns; this sparse array has shape {X.shape}."
            )
        is_named = isinstance(self._table, pd.DataFrame | nw.DataFrame)
        self.names = list(self._table.columns) if is_named else None
        if not (self.is_sparse or is_named):
            array = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
            self._table = pd.DataFrame(array)
        self.shape = self._table.shape
        self.columns = pd.Index(range(self.shape[1]) if self.is_sparse else self._table.columns)
        self.index = getattr(self._table, "index", pd.RangeIndex(len(self)))

    def __len__(self) -> int:
        return int(self.shape[0])

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return sparse.csc_array(self._table)

    def column(self, position: int) -> pd.Series:
        if self.is_sparse:
            return pd.Series(self._by_column[:, [position]].toarray()[:, 0], name=position)
        if isinstance(self._table, pd.DataFrame):
            return _without_arrow_types(self._table.iloc[:, position])
        return _as_pandas(self._table.get_column(self.columns[position]))

    def for_selector(self) -> pd.DataFrame:
        """The whole table in pandas, for a selector that may look at any column.

        A column that cannot be converted is left empty.
        """
        if isinstance(self._table, pd.DataFrame):
            return self._table
        if self.is_sparse:
            require_room(
                len(self), len(self.columns), "List each role's columns, with no selector."
            )
        columns = {}
        for j, name in enumerate(self.columns):
            columns[name] = pd.Series([None] * len(self))
            with suppress(TypeError, ValueError, NotImplementedError):
                columns[name] = self.column(j)
        return pd.DataFrame(columns)


class Rows:
    """The rows of X that have weight, read one column at a time."""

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
        self.names = self.frame.columns.tolist()  # as Python's own types, which print plainly

    def series(self, values: Any, name: str) -> pd.Series:
        """A vector with one value for each row of X, whatever the row's weight."""
        return as_series(values, name, len(self.frame), self.index)

    def vector(self, values: Any, name: str) -> pd.Series:
        """A vector that is given for all of X, in the rows that have weight."""
        return self.series(values, name)[self.kept]

    def __getitem__(self, position: int) -> pd.Series:
        series = self.frame.column(position)
        return series if self.kept.all() else series[self.kept]

    def outcome(self, y: Any) -> Column:
        """The outcome y as a numeric column, in the rows that have weight."""
        series = self.vector(y, "y")
        return as_outcome(series, series.name if isinstance(series.name, str) else "y", "y")


def as_outcome(series: pd.Series, name: Any, parameter: str) -> Column:
    """An outcome as a numeric column. Ordered labels that are not numbers become their ranks."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return Column(name, as_numbers(series, parameter))
    used = series.cat.remove_unused_categories().cat.categories
    if series.cat.ordered and not all(isinstance(meaning(label), float) for label in used):
        codes = series.cat.codes.to_numpy(float)
        return Column(name, np.where(codes < 0, np.nan, codes), dtype=series.dtype)
    numbers = as_numbers(series, parameter)
    rises = series.cat.ordered and pd.Index([*map(meaning, used)]).is_monotonic_increasing
    return Column(name, numbers, ordered=rises)


def as_series(values: Any, name: str, n_rows: int, index: pd.Index | None) -> pd.Series:
    """A series with one value for each row, matched by position. `index` is X's, if it had one."""
    values = _through_narwhals(unmasked(values), name)
    if isinstance(values, nw.DataFrame):
        values = Frame(values).for_selector()
    elif isinstance(values, nw.Series):
        values = _as_pandas(values)
    elif isinstance(values, pd.Series | pd.DataFrame):
        _check_order(values.index, index, name)
    elif not isinstance(values, pd.api.extensions.ExtensionArray):
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if values.shape not in {(n_rows,), (n_rows, 1)}:
        raise ValueError(
            f"{name} must hold one value for each of the {n_rows} rows of X; its shape is "
            f"{values.shape}."
        )
    if values.ndim == 2:
        values = pd.DataFrame(values).iloc[:, 0]
    return _without_arrow_types(pd.Series(values)).infer_objects()


def as_numbers(series: pd.Series, name: str) -> Array:
    """A series as floats, with NaN for gaps. Labels with no numeric meaning are refused."""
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
        + " Grades can be an ordered pandas.Categorical."
        * (name == "y")
    )


def as_codes(labels: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """Codes 0, 1, ... for labels that may not be missing, and the labels in their order."""
    if not (pd.api.types.is_numeric_dtype(labels) or isinstance(labels.dtype, pd.CategoricalDtype)):
        labels = labels.map(
            lambda label: (plain_text(label) or None) if isinstance(label, str) else label
        )
    codes, distinct = pd.factorize(labels, sort=True)
    if (codes < 0).any():
        raise ValueError(f"{name} has {(codes < 0).sum()} missing values. Give every row a label.")
    return codes, pd.Index(list(distinct), tupleize_cols=False)


def column_names(X: Any) -> list[Any] | None:
    """The names of X's columns, or None if X is not a frame."""
    table = _through_narwhals(X, "X")
    return list(table.columns) if isinstance(table, pd.DataFrame | nw.DataFrame) else None


def named_stand_in(X: Any) -> Any:
    """A table of one row, from which scikit-learn can take X's width and names.

    Names that repeat or are not all strings are left out, as scikit-learn may refuse them.
    """
    names = column_names(X)
    if names is None:
        return np.zeros((1, Frame(X).shape[1]))
    plain = all(type(name) is str for name in names) and len(set(names)) == len(names)
    return pd.DataFrame(np.zeros((1, len(names))), columns=names if plain else None)


def original_column(X: Any, name: Any, n_rows: int) -> pd.Series | None:
    """The column that a transformer passed on as `name`, with or without a prefix."""
    names = column_names(X) or []
    for candidate in name, str(name).rpartition("__")[2]:
        if isinstance(name, str) and names.count(candidate) == 1 and len(X) == n_rows:
            return Frame(X).column(names.index(candidate))
    return None


def unmasked(values: Any) -> Any:
    """The values, with a masked array's hidden entries turned into gaps."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if not np.ma.is_masked(values):
        return values.data
    kind, mask = values.dtype.kind, np.ma.getmaskarray(values)
    if kind in "mM":
        return np.where(mask, np.array("NaT", values.dtype), values.data)
    return np.where(mask, np.nan, values.data if kind in "fiu" else values.data.astype(object))


def _through_narwhals(value: Any, name: str) -> Any:
    """A table or series wrapped by narwhals. Any other value is returned as it is.

    pandas is not wrapped, so that it keeps its index and any names that narwhals would refuse.
    """
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray) or sparse.issparse(value):
        return value
    value = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(value, nw.LazyFrame):
        raise TypeError(
            f"{name} is a lazy frame, and the rows are needed in memory. Call .collect() on it "
            "first (for Dask, .compute()). If they are too many, fit and evaluate take Dask "
            "collections: call .sink_parquet(path), and pass dask.dataframe.read_parquet(path)."
        )
    return value


def _as_pandas(column: nw.Series) -> pd.Series:
    """A narwhals series in pandas. It avoids `to_pandas`, which needs pyarrow."""
    dtype, values = column.dtype, None
    if dtype == nw.Enum:
        values = pd.Categorical(column.to_list(), list(dtype.categories), ordered=True)  # type: ignore[attr-defined]
    elif dtype == nw.Categorical:
        ordered = column.implementation.is_pyarrow() and nw.is_ordered_categorical(column)
        levels = column.cat.get_categories().to_list() if ordered else None
        values = pd.Categorical(column.to_list(), levels, ordered=ordered)
    elif dtype in (nw.Int128, nw.UInt128, nw.Decimal):
        values = column.cast(nw.Float64).to_numpy()
    elif dtype.is_numeric():
        values = column.to_numpy()
    elif isinstance(dtype, nw.List | nw.Array) and dtype.inner in (nw.Float32, nw.Float64):
        # As lists of Python's own floats, an embedding would take up to eight times the memory.
        values = np.fromiter(column.to_numpy(), object, len(column))
        values[column.is_null().to_numpy()] = None
    return pd.Series(column.to_list() if values is None else values, name=column.name or None)


def _without_arrow_types(series: pd.Series) -> pd.Series:
    """The series, with Arrow's dictionaries as categories, and its nested types as objects."""
    arrow_type = getattr(series.dtype, "pyarrow_dtype", None)
    if getattr(arrow_type, "num_fields", 0):
        values = _as_pandas(nw.from_native(series.array.__arrow_array__(), series_only=True))
        return values.set_axis(series.index).rename(series.name)
    if not hasattr(arrow_type, "index_type"):
        return series
    categories = series.array.__arrow_array__().to_pandas().array
    return pd.Series(categories, series.index, name=series.name)


def _check_order(labels: pd.Index, index: pd.Index | None, name: str) -> None:
    """Refuse a vector that has X's index labels in another order."""
    if index is None or len(labels) != len(index) or labels.equals(index):
        return
    if labels.isin(index).all() and index.isin(labels).all() and list(labels) != list(index):
        raise ValueError(
            f"{name} has the index labels of X in another order, so its rows would be matched to "
            f"the wrong ones. Pass {name}.loc[X.index], or {name}.to_numpy() if the order is right."
        )
