"""The pandas types of the tables that we hand out, whose text stays text in a spreadsheet."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

# Excel's writers take these for a formula, an array formula or an error value.
_NOT_TEXT = re.compile(r"^(?==|\{=|#(?:NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!|N/A)$)")
_FORBIDDEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # by XML


class Table(pd.DataFrame):
    """A DataFrame whose `to_excel` keeps text as text, as does that of any frame made from it."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def _constructor_from_mgr(self, mgr: Any, axes: Any) -> "Table":
        # Without this, pandas 2.2.0 warns of its own call to the constructor of any subclass.
        return self._constructor._from_mgr(mgr, axes=axes)

    def to_excel(self, *arguments: Any, **options: Any) -> Any:
        """Write the table through pandas, with a space before any text that Excel would run."""
        for name in {"columns", "header", "index_label"} & options.keys():
            given = options[name]
            is_list = pd.api.types.is_list_like(given)
            options[name] = [*map(_for_excel, given)] if is_list else _for_excel(given)
        return escaped(self, _for_excel).to_excel(*arguments, **options)


class NamedValues(pd.Series):
    """A Series whose `to_excel` is that of a `Table`."""

    def to_excel(self, *arguments: Any, **options: Any) -> Any:
        """Write the values through pandas, with a space before any text that Excel would run."""
        return Table(self).to_excel(*arguments, **options)


def escaped(table: pd.DataFrame, escape: Callable[[str], str]) -> pd.DataFrame:
    """Return a plain copy with `escape` applied to the text in its cells, labels and axis names."""

    def text(value: Any) -> Any:
        return escape(value) if isinstance(value, str) else value

    frame = pd.DataFrame(table).rename(index=text, columns=text)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            frame.isetitem(position, frame.iloc[:, position].map(text))
    index_names, column_names = ([*map(text, axis.names)] for axis in frame.axes)
    return frame.rename_axis(index=index_names, columns=column_names)


def _for_excel(value: Any) -> Any:
    """Return a label as every spreadsheet reads it as text. Other values are left as they are."""
    if isinstance(value, tuple):
        return tuple(map(_for_excel, value))
    return _NOT_TEXT.sub(" ", _FORBIDDEN.sub(" ", value)) if isinstance(value, str) else value
