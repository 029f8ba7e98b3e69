"""Work through Dask collections partition by partition. Dask is imported only if one is given."""

import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .notices import Notice, collect_warnings, emit, one_thread
from .workers import progress_class

_SHUFFLE = re.compile("shuffle|p2p|hash-?join")  # in the names of tasks


def is_partitioned(value: Any) -> bool:
    return hasattr(value, "to_delayed") and hasattr(value, "__dask_graph__")


def stand_in(X: Any) -> Any:
    """A table with the columns of a collection."""
    if hasattr(X, "columns"):
        return pd.DataFrame(columns=X.columns)
    return np.zeros((1, *X.shape[1:]))


def aligned(collections: dict[str, Any]) -> tuple[list[dict[str, Any]], int]:
    """Delayed pieces of each, cut by position as the first is cut; and the number of rows."""
    import dask

    pieces = {name: _pieces(each) for name, each in collections.items() if is_partitioned(each)}
    (sizes,) = dask.compute(
        {name: [*map(dask.delayed(len), each)] for name, each in pieces.items()}
    )
    first, *_ = collections
    edges, parts = np.cumsum([0, *sizes[first]]), []
    for name, each in collections.items():
        if (n_rows := sum(sizes[name]) if name in sizes else len(each)) != edges[-1]:
            raise ValueError(
                f"{name} must hold one value for each of the {edges[-1]} rows of {first}; "
                f"it has {n_rows}."
            )
    for start, stop in pairwise(edges):
        if start == stop:
            continue
        part = {}
        for name, each in collections.items():
            if name not in pieces:
                part[name] = dask.delayed(_cut(each, start, stop), traverse=False)
                continue
            own = np.cumsum([0, *sizes[name]])
            low, high = np.searchsorted(own, start, "right") - 1, np.searchsorted(own, stop)
            part[name] = dask.delayed(_joined)(
                pieces[name][low:high], start - own[low], stop - own[low]
            )
        parts.append(part)
    return parts, int(edges[-1])


def _pieces(collection: Any) -> list[Any]:
    """Optimised apart, two columns of one frame would each repeat its shuffle, in another order."""
    if not hasattr(collection, "rechunk"):
        return list(collection.to_delayed(optimize_graph=False))
    if collection.ndim == 2 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return list(collection.to_delayed(optimize_graph=False).ravel())


def shuffled_apart(collections: dict[str, Any]) -> list[str]:
    """Those that share no shuffle with the first, where either has one. Shuffles keep no order."""

    def shuffles(values: Any) -> set[str]:
        keys = _pieces(values)[0].__dask_graph__() if is_partitioned(values) else ()
        names = {str(key[0] if isinstance(key, tuple) else key) for key in keys}
        return {name for name in names if _SHUFFLE.search(name)}

    (_, first), *others = ((name, shuffles(values)) for name, values in collections.items())
    return [name for name, own in others if (first or own) and not first & own]


def _cut(values: Any, start: int, stop: int) -> Any:
    return getattr(values, "iloc", values)[start:stop]


def _joined(pieces: list[Any], start: int, stop: int) -> Any:
    join = pd.concat if hasattr(pieces[0], "iloc") else np.concatenate
    return _cut(pieces[0] if len(pieces) == 1 else join(pieces), start, stop)


def sent_once(value: Any) -> Any:
    """One node of the graph, which a worker copies once, and which is remade if it is lost."""
    import cloudpickle
    import dask

    return dask.delayed(_load)(dask.delayed(cloudpickle.dumps(value)))


def _load(payload: bytes) -> Any:
    """Not `pickle.loads` itself: naming this makes a new worker import the package on receiving
    the task. Two threads that import different modules of it at once can deadlock."""
    return pickle.loads(payload)


def later(function: Callable[..., Any], *arguments: Any) -> Any:
    import dask

    return dask.delayed(function)(*arguments)


def quietly(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Notice]]:
    """On one thread, with the warnings held back for `compute` to raise."""
    with one_thread(), collect_warnings() as notices:
        return function(*arguments), notices


def compute(result: Any, notices: list[Any], verbose: int) -> Any:
    """`notices` has each partition's warnings, whose arrival shows the progress."""
    import dask

    client = None
    with suppress(ImportError, ValueError):
        from distributed import as_completed, get_client

        client = get_client()
    if client is None:
        from tqdm.dask import TqdmCallback

        with TqdmCallback(tqdm_class=progress_class("Evaluating", verbose)):
            value, *raised = dask.compute(result, *notices)
    else:
        futures = client.compute([result, *notices])
        try:
            with progress_class("Evaluating", verbose)(
                as_completed(futures[1:]), total=len(notices)
            ) as bar:
                raised = [future.result() for future in bar]
            value = futures[0].result()
        finally:
            client.cancel(futures)
    emit(dict.fromkeys(notice for each in raised for notice in each))
    return value
