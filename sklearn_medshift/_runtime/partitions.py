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
from .progress import expect_steps

_SHUFFLE = re.compile("shuffle|p2p|hash-?join")  # in the names of tasks


def is_partitioned(value: Any) -> bool:
    """Return whether a value is a Dask collection."""
    return hasattr(value, "to_delayed") and hasattr(value, "__dask_graph__")


def stand_in(X: Any) -> Any:
    """Return a placeholder table or array that has the columns of a collection."""
    if hasattr(X, "columns"):
        return pd.DataFrame(columns=X.columns)
    return np.zeros((1, *X.shape[1:]))


def aligned(collections: dict[str, Any]) -> tuple[list[dict[str, Any]], int]:
    """Cut the collections by position as the first is cut, and count the rows.

    It returns a dict of delayed pieces by name for each partition that has rows, and the count.
    """
    import dask

    pieces = {
        name: _pieces(values) for name, values in collections.items() if is_partitioned(values)
    }
    (sizes,) = dask.compute(
        {name: [*map(dask.delayed(len), delayed_pieces)] for name, delayed_pieces in pieces.items()}
    )
    first, *_ = collections
    edges, parts = np.cumsum([0, *sizes[first]]), []
    for name, values in collections.items():
        if (n_rows := sum(sizes[name]) if name in sizes else len(values)) != edges[-1]:
            raise ValueError(
                f"{name} must hold one value for each of the {edges[-1]} rows of {first}; "
                f"it has {n_rows}."
            )
    for start, stop in pairwise(edges):
        if start == stop:
            continue
        part = {}
        for name, values in collections.items():
            if name not in pieces:
                part[name] = dask.delayed(_cut(values, start, stop), traverse=False)
                continue
            piece_edges = np.cumsum([0, *sizes[name]])
            low, high = (
                np.searchsorted(piece_edges, start, "right") - 1,
                np.searchsorted(piece_edges, stop),
            )
            part[name] = dask.delayed(_joined)(
                pieces[name][low:high], start - piece_edges[low], stop - piece_edges[low]
            )
        parts.append(part)
    return parts, int(edges[-1])


def shuffled_apart(collections: dict[str, Any]) -> list[str]:
    """Return the names of the collections whose rows may be in another order than the first's.

    Shuffles keep no order, so these are the ones that share no shuffle with the first, where either
    has one.
    """

    def shuffles(values: Any) -> set[str]:
        keys = _pieces(values)[0].__dask_graph__() if is_partitioned(values) else ()
        names = {str(key[0] if isinstance(key, tuple) else key) for key in keys}
        return {name for name in names if _SHUFFLE.search(name)}

    (_, first), *others = ((name, shuffles(values)) for name, values in collections.items())
    return [name for name, steps in others if (first or steps) and not first & steps]


def sent_once(value: Any) -> Any:
    """Wrap a value as one node of the graph, which a worker copies once and remakes if lost."""
    import cloudpickle
    import dask

    return dask.delayed(_load)(dask.delayed(cloudpickle.dumps(value)))


def delayed_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a call as a delayed Dask task."""
    import dask

    return dask.delayed(function)(*arguments)


def quietly(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Notice]]:
    """Call a function on one thread, and return its result and its warnings.

    The warnings are held back for `compute` to raise.
    """
    with one_thread(), collect_warnings() as notices:
        return function(*arguments), notices


def compute(result: Any, notices: list[Any]) -> Any:
    """Compute a delayed result, and raise each distinct warning of its partitions once.

    `notices` has each partition's delayed warnings, whose arrival shows the progress.
    """
    import dask

    client = None
    with suppress(ImportError, ValueError):
        from distributed import as_completed, get_client

        client = get_client()
    advance = expect_steps(len(notices))
    if client is None:
        from dask.callbacks import Callback

        keys = {task.key for task in notices}
        with Callback(posttask=lambda key, *_: key in keys and advance()):
            value, *raised = dask.compute(result, *notices)
    else:
        futures, raised = client.compute([result, *notices]), []
        try:
            for future in as_completed(futures[1:]):
                raised.append(future.result())
                advance()
            value = futures[0].result()
        finally:
            client.cancel(futures)
    emit(dict.fromkeys(notice for partition_notices in raised for notice in partition_notices))
    return value


def _pieces(collection: Any) -> list[Any]:
    """Return a collection's partitions as delayed objects, with the graph left unoptimised.

    Optimised apart, two columns of one frame would each repeat its shuffle, in another order.
    """
    if not hasattr(collection, "rechunk"):
        return list(collection.to_delayed(optimize_graph=False))
    if collection.ndim == 2 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return list(collection.to_delayed(optimize_graph=False).ravel())


def _cut(values: Any, start: int, stop: int) -> Any:
    return getattr(values, "iloc", values)[start:stop]


def _joined(pieces: list[Any], start: int, stop: int) -> Any:
    """Concatenate the pieces, and return the rows from `start` to `stop`."""
    join = pd.concat if hasattr(pieces[0], "iloc") else np.concatenate
    return _cut(pieces[0] if len(pieces) == 1 else join(pieces), start, stop)


def _load(payload: bytes) -> Any:
    """Unpickle a value on a worker.

    A task that names this function, and not `pickle.loads`, makes a new worker import the package
    on receiving it. Two threads that import different modules of it at once can deadlock.
    """
    return pickle.loads(payload)
