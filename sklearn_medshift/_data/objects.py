"""Carry free text and other objects through matrices of floats, to the user's own learners.

The engines cut, stack and copy features as numbers. So each object is stood for by its key, a hash
of its content, and is looked up again when a learner's frame is made. The objects themselves stay
with the rows that have them. A fitted model therefore holds none, and can score new ones.
"""

import hashlib
from collections import Counter
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

import joblib
import numpy as np
import pandas as pd

from .._typing import Array

NO_OBJECT = 0.0  # the key of a gap; all others lie in (0, 1]
_KEY_BITS = 53  # all that a float holds
_CONTAINERS = str, bytes, list, tuple, dict, set, frozenset

# The tables that some rows in this process still refer to, in the order of their making.
_TABLES: "WeakValueDictionary[int, Objects]" = WeakValueDictionary()
_SERIAL_NUMBERS = count()


class Objects:
    """One column's distinct objects, which `look_up` finds for as long as this table is alive."""

    def __init__(self, keys: Array, values: Array) -> None:
        self.keys = keys  # (distinct,) ascending
        self.values = values  # (distinct,) of dtype object
        _TABLES[next(_SERIAL_NUMBERS)] = self

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy that is sent to a worker must make itself known there.
        return Objects, (self.keys, self.values)

    @property
    def blank(self) -> Any:
        """What fills a gap: an empty text, list or dict like the commonest values, or None."""
        kinds = Counter(map(type, self.values))
        kind = max(kinds, key=kinds.__getitem__, default=object)
        if kind is np.ndarray:
            return np.empty(0)
        return next((plain() for plain in _CONTAINERS if issubclass(kind, plain)), None)


def keyed(series: pd.Series, name: Any) -> tuple[Array, Objects]:
    """Each row's key, (rows,) with NaN for a gap, and the table of the objects behind them."""
    seen = series.notna().to_numpy()
    values, keys = series.to_numpy(object)[seen], np.full(len(series), np.nan)
    try:
        keys[seen] = [_key_of(value) for value in values]
    except Exception as error:
        raise TypeError(
            f"{name!r} holds objects that cannot be pickled, so they cannot be told apart or sent "
            "to a worker. Convert them to text, lists or dicts."
        ) from error
    distinct, first = np.unique(keys[seen], return_index=True)
    return keys, Objects(distinct, values[first])


def look_up(keys: Array, blank: Any) -> Array:
    """The objects (rows,) that have these keys, with `blank` in the gaps."""
    values, wanted = np.empty(len(keys), object), np.flatnonzero(keys != NO_OBJECT)
    values.fill(blank)
    for reference in reversed(_TABLES.valuerefs()):
        if len(wanted) and (table := reference()) is not None and len(table.keys):
            places = np.searchsorted(table.keys, keys[wanted]).clip(max=len(table.keys) - 1)
            found = table.keys[places] == keys[wanted]
            values[wanted[found]], wanted = table.values[places[found]], wanted[~found]
    if len(wanted):
        raise LookupError("A learner asked for the text or objects of rows that are not at hand.")
    return values


def _key_of(value: Any) -> float:
    if isinstance(value, str):
        digest = hashlib.sha256(value.encode(errors="surrogatepass")).hexdigest()
    else:
        digest = joblib.hash(value, hash_name="sha1")
    return ((int(digest[:16], 16) >> (64 - _KEY_BITS)) + 1) / 2**_KEY_BITS
