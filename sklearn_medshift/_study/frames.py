"""Take tables and per-row vectors in the forms in which users hold them."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from .._typing import Array
from ..interventions._domain import plain_text


def as_frame(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X
    if _is_polars(X) and hasattr(X, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in X.get_columns()})
    return pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False, input_name="X"))


def column_names(X: Any) -> list[Any] | None:
    return list(X.columns) if hasattr(X, "columns") else None


def named_stand_in(X: Any) -> Any:
    """A table of one row, from which scikit-learn can take X's width and names.

    It would refuse names that repeat or that mix strings with integers.
    """
    names = column_names(X)
    if names is None:
        return np.zeros((1, as_frame(X).shape[1]))
    plain = all(type(name) is str for name in names) and len(set(names)) == len(names)
    return pd.DataFrame(np.zeros((1, len(names))), columns=names if plain else None)


def as_series(values: Any, name: str, n_rows: int, index: pd.Index | None) -> pd.Series:
    """One value per row, matched by position. `index` is X's, if X had one."""
    if _is_polars(values):
        values = as_frame(values.to_frame() if hasattr(values, "to_frame") else values)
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
    return pd.Series(values).infer_objects()


def original_column(X: Any, name: Any, n_rows: int) -> pd.Series | None:
    """The column that a transformer passed on as `name`, with or without a prefix."""
    names = column_names(X) or []
    for candidate in name, str(name).rpartition("__")[2]:
        if isinstance(name, str) and names.count(candidate) == 1 and len(X) == n_rows:
            return as_series(X[candidate], candidate, n_rows, None)
    return None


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


def _check_order(labels: pd.Index, index: pd.Index | None, name: str) -> None:
    if index is None or len(labels) != len(index) or labels.equals(index):
        return
    if labels.isin(index).all() and index.isin(labels).all() and list(labels) != list(index):
        raise ValueError(
            f"{name} has the index labels of X in another order, so its rows would be matched to "
            f"the wrong ones. Pass {name}.loc[X.index], or {name}.to_numpy() if the order is right."
        )


def _is_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars")


def _from_polars(column: Any) -> Any:
    """Without polars' own to_pandas, which needs pyarrow."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind.startswith(("Int", "UInt", "Float")):
        return column.to_numpy()
    return pd.Series(column.to_list())
