"""Work through Dask collections partition by partition. Dask is imported only if one is given."""

import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .notices import Notice, collect_warnings, emit, one_thread
from .progress import expect_steps, within_a_step
from .workers import available_memory

# It matches the names of a shuffle's tasks, but for one that is named afresh in each graph.
_SHUFFLE = re.compile("shuffle(?!-partition)|p2p|hash-?join")


def is_partitioned(value: Any) -> bool:
    """Return whether a value is a Dask collection."""
    return hasattr(value, "to_delayed") and hasattr(value, "__dask_graph__")


def refuse_lazy_beside(X: Any, others: dict[str, Any]) -> None:
    """Refuse a Dask collection among the arguments that go with an X which is in memory."""
    if not is_partitioned(X) and (lazy := [k for k, x in others.items() if is_partitioned(x)]):
        raise TypeError(f"{lazy[0]} is a Dask collection, but X is not. Call .compute() on it.")


def stand_in(X: Any) -> Any:
    """Return a placeholder table or array that has the columns of a collection."""
    if hasattr(X, "columns"):
        return pd.DataFrame(columns=X.columns)
    return np.zeros((1, *X.shape[1:]))


@dataclass(frozen=True)
class Partitions:
    """Some collections, cut alike. Each piece is delayed, and is a dict of their parts by name."""

    pieces: dict[int, Any]  # by the number of the first collection's partition

    @classmethod
    def of(cls, collections: dict[str, Any]) -> "Partitions":
        """Pair the collections' rows by position. Any but the first may be in memory."""
        first, *others = collections.values()
        if not all(_share_partitions(first, other) for other in others):
            return cls(_cut_alike(collections))
        # In one graph, the source is read once, and only for the columns that are used.
        pack = partial(_packed, list(collections), bool(_shuffles(first)))
        options = {"meta": (None, object), "enforce_metadata": False, "align_dataframes": False}
        packed = first.map_partitions(pack, *others, **options).simplify()
        return cls(dict(enumerate(map(partial(delayed_call, _unpacked), _pieces(packed)))))

    def tasks(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        """The delayed calls `function(number, piece, *shared)`, for `results` and `compute`."""
        sent = [*map(_sent_once, shared)]
        return [delayed_call(_quietly, function, *item, *sent) for item in self.pieces.items()]

    def map(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        """Return the result of each of the `tasks`."""
        tasks = self.tasks(function, *shared)
        return list(compute(delayed_call(list, results(tasks)), tasks))


def results(tasks: list[Any], *path: int) -> list[Any]:
    """Return the delayed result of each of some `Partitions.tasks`, or one item of it."""
    return [delayed_call(_item, task, (0, *path)) for task in tasks]


def shuffled_apart(collections: dict[str, Any]) -> list[str]:
    """Return the names of the collections whose rows may be in another order than the first's.

    Shuffles keep no order, so these are the ones that share no shuffle with the first, where either
    has one.
    """
    (_, first), *others = ((name, _shuffles(values)) for name, values in collections.items())
    return [name for name, steps in others if (first or steps) and not first & steps]


def delayed_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a call as a delayed Dask task."""
    import dask

    return dask.delayed(function)(*arguments)


def compute(result: Any, tasks: list[Any]) -> Any:
    """Compute a delayed result of some `Partitions.tasks`, and raise each distinct warning."""
    import dask

    notices = [delayed_call(_item, task, (1,)) for task in tasks]
    advance = expect_steps(len(notices))
    if (client := _current_client()) is None:
        from dask.callbacks import Callback

        keys = {task.key for task in notices}
        with Callback(posttask=lambda key, *_: key in keys and advance()):
            value, *raised = dask.compute(result, *notices)
    else:
        from distributed import as_completed

        futures, raised = client.compute([result, *notices]), []
        try:
            for future in as_completed(futures[1:]):
                future.result()  # The first error ends the work.
                advance()
            value, *raised = client.gather(futures)
        finally:
            client.cancel(futures)
    emit(dict.fromkeys(notice for of_partition in raised for notice in of_partition))
    return value


def memory_of_a_worker() -> float:
    """Return the bytes that this process, and every worker of the current cluster, may take."""
    client = _current_client()
    limits = [] if client is None else client.run(_memory_limit).values()
    return float(min([available_memory(), *filter(None, limits)]))


def configured(name: str) -> Any:
    """Return one of this package's settings in Dask's configuration, or None."""
    import dask

    return dask.config.get(f"sklearn_medshift.{name}", None)


def _memory_limit(dask_worker: Any) -> Any:
    return dask_worker.memory_manager.memory_limit


def _current_client() -> Any:
    """Return the cluster's client, unless Dask has been told to use another scheduler."""
    import dask

    with suppress(ImportError, ValueError):
        from distributed import get_client

        if str(dask.config.get("scheduler", None)) not in {"threads", "sync", "synchronous"}:
            return get_client()
    return None


def _quietly(
    function: Callable[..., Any], number: int, *arguments: Any
) -> tuple[Any, list[Notice]]:
    """Run one partition's task on one thread, and hold its warnings back for `compute`."""
    with one_thread(), within_a_step(), collect_warnings() as notices:
        try:
            return function(number, *arguments), notices
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"In partition {number}: {error}") from error


def _item(value: Any, path: tuple[int, ...]) -> Any:
    for position in path:
        value = value[position]
    return value


def _task_names(values: Any) -> set[str]:
    keys = _pieces(values)[0].__dask_graph__() if is_partitioned(values) else ()
    return {str(key[0] if isinstance(key, tuple) else key) for key in keys}


def _shuffles(values: Any) -> set[str]:
    return {name for name in _task_names(values) if _SHUFFLE.search(name)}


def _share_partitions(first: Any, other: Any) -> bool:
    """Return whether two collections are made from the same partitions of one frame."""
    if not all(is_partitioned(x) and hasattr(x, "divisions") for x in (first, other)):
        return False
    is_cut_alike = first.divisions == other.divisions and _shuffles(first) == _shuffles(other)
    return bool(is_cut_alike and _task_names(first) & _task_names(other))


def _packed(names: list[str], is_shuffled: bool, *parts: Any) -> pd.Series:
    """Return one partition of each collection, as the only value of a series."""
    if is_shuffled and len({*map(len, parts)}) == 1:
        # A shuffle gives the same rows each time, but not in the same order.
        tables = (x.astype(str) if np.any(x.dtypes == np.dtype(object)) else x for x in parts)
        keys = (pd.util.hash_pandas_object(table, index=False).to_numpy() for table in tables)
        order = np.lexsort(list(keys))
        parts = tuple(part.iloc[order] for part in parts)
    return pd.Series([dict(zip(names, parts, strict=True))], dtype=object)


def _unpacked(packed: pd.Series) -> Any:
    return packed.iloc[0]


def _cut_alike(collections: dict[str, Any]) -> dict[int, Any]:
    """Cut the collections as the first is cut, after a pass that counts their rows."""
    import dask

    pieces = {
        # Simplified apart, two columns of one frame would each repeat its shuffle.
        name: _pieces(x.simplify() if hasattr(x, "simplify") and not _shuffles(x) else x)
        for name, x in collections.items()
        if is_partitioned(x)
    }
    (counts,) = dask.compute({k: [*map(dask.delayed(_counted), x)] for k, x in pieces.items()})
    sizes, first = {name: [size for size, _ in counts[name]] for name in counts}, next(iter(counts))
    labels = {
        name: sum(labels for _, labels in counts.get(name) or [_counted(values)]) % 2**64
        for name, values in collections.items()
    }
    labelled_alike = [name for name in labels if labels[name] == labels[first] != 0]
    edges, parts = np.cumsum([0, *sizes[first]]), {}
    for name, values in collections.items():
        if (n_rows := sum(sizes[name]) if name in sizes else len(values)) != edges[-1]:
            raise ValueError(
                f"{name} must hold one value for each of the {edges[-1]} rows of {first}; "
                f"it has {n_rows}."
            )
    if not edges[-1]:
        raise ValueError(f"{first} has 0 samples. Pass a table with rows.")
    for number, (start, stop) in enumerate(pairwise(edges)):
        if start == stop:
            continue
        part = {}
        for name, values in collections.items():
            if name not in pieces:
                part[name] = dask.delayed(_cut(values, start, stop), traverse=False)
                continue
            piece_edges = np.cumsum([0, *sizes[name]])
            low = np.searchsorted(piece_edges, start, "right") - 1
            high, before = np.searchsorted(piece_edges, stop), piece_edges[low]
            part[name] = delayed_call(
                _joined, pieces[name][low:high], start - before, stop - before
            )
        parts[number] = delayed_call(_paired, part, labelled_alike)
    return parts


def _counted(values: Any) -> tuple[int, int]:
    """Return the number of rows, and a sum of hashes of any index labels."""
    if not isinstance(values, pd.DataFrame | pd.Series):
        return len(values), 0
    return len(values), int(pd.util.hash_pandas_object(values.index).to_numpy().sum())


def _paired(parts: dict[str, Any], labelled_alike: list[str]) -> dict[str, Any]:
    """Return the parts, unless some whose wholes have the same index labels differ in them here."""
    for first, name in pairwise(labelled_alike):
        if not parts[name].index.equals(parts[first].index):
            raise ValueError(
                f"{name} has the index labels of {first} in another order, so its rows would be "
                "matched to the wrong ones. Dask's from_pandas sorts by the index. Pass columns "
                "of one Dask DataFrame."
            )
    return parts


def _pieces(collection: Any) -> list[Any]:
    """Return a collection's partitions as delayed objects. Optimising would merge some."""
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


def _sent_once(value: Any) -> Any:
    """Wrap a value as one node of the graph, which a worker copies once and remakes if lost."""
    import cloudpickle
    import dask

    return delayed_call(_load, dask.delayed(cloudpickle.dumps(value)))


def _load(payload: bytes) -> Any:
    """Unpickle a value on a worker.

    A task that names this function, and not `pickle.loads`, makes a new worker import the package
    on receiving it. Two threads that import different modules of it at once can deadlock.
    """
    return pickle.loads(payload)
