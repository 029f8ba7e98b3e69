"""Run tasks on a Dask cluster, sending each array once and leaving fitted models where they are.

joblib's own backend sends a task's arguments with every task. Here they are pickled with
references in the place of whatever the cluster already holds.
"""

import io
import pickle
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib.parallel import get_active_backend

_LARGE_BYTES = 16_000


@dataclass(frozen=True)
class _Held:
    value: Any  # kept, so that its id is not reused
    future: Any
    path: tuple[int, ...] = ()  # of indices into the future's result
    differenced: bool = False


_held: ContextVar[dict[int, _Held] | None] = ContextVar("held", default=None)


def dask_client() -> Any:
    """That of joblib's active backend, if it has one."""
    return (
        getattr(get_active_backend()[0], "client", None) if "distributed" in sys.modules else None
    )


def in_dask_worker() -> bool:
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


@contextmanager
def keeping_on_workers() -> Iterator[None]:
    """Until it ends, what the cluster has been sent or has made stays there."""
    token = _held.set({} if _held.get() is None else _held.get())
    try:
        yield
    finally:
        _held.reset(token)


def run_on_cluster(
    client: Any, perform: Callable[[Any], tuple[Any, Any]], tasks: list[Any], reused: list[bool]
) -> Iterator[Any]:
    """perform(task) for each, in order. The first item of a `reused` one's outcome is held."""
    held = _held.get()
    held = {} if held is None else held
    futures = [
        client.submit(_unpack, perform, *_pack(task, client, held), pure=False) for task in tasks
    ]
    for keep in reused:
        future = futures.pop(0)
        outcome = future.result()
        if keep:
            result = outcome[0]
            parts = (
                {(0, j): x for j, x in enumerate(result)}
                if type(result) is tuple
                else {(0,): result}
            )
            held |= {id(x): _Held(x, future, path) for path, x in parts.items() if x is not None}
        yield outcome


def _pack(task: Any, client: Any, held: dict[int, _Held]) -> tuple[bytes, list[Any]]:
    import cloudpickle

    futures: list[Any] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            if id(part) not in held and type(part) is np.ndarray and part.nbytes > _LARGE_BYTES:
                held[id(part)] = _scatter(part, client)
            if (found := held.get(id(part))) is None:
                return None
            futures.append(found.future)
            return len(futures) - 1, found.path, found.differenced

    Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(task)
    return file.getvalue(), futures


def _scatter(array: Any, client: Any) -> _Held:
    # The folds' row numbers would together outweigh a narrow table; their steps compress well.
    differenced = array.ndim == 1 and array.dtype == np.int64
    sent = zlib.compress(np.diff(array, prepend=0).tobytes(), 1) if differenced else array
    (future,) = client.scatter([sent], broadcast=True, hash=False)
    return _Held(array, future, differenced=differenced)


def _unpack(perform: Callable[[Any], Any], payload: bytes, values: list[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            position, path, differenced = reference
            value = values[position]
            for index in path:
                value = value[index]
            return (
                np.frombuffer(zlib.decompress(value), np.int64).cumsum() if differenced else value
            )

    return perform(Unpickler(io.BytesIO(payload)).load())
