"""Keep the results of long work on disk, with the warnings that it raised."""

import hashlib
import pickle
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

from .fingerprint import fingerprint, software
from .notices import collect_warnings, emit
from .storing import Store

_UNSTORABLE = (pickle.PicklingError, TypeError, ValueError, AttributeError)

Result = TypeVar("Result")


def cached(work: Callable[[], Result], inputs: Any, learners: Any, memory: Any) -> Result:
    """`inputs` are all that the result depends on; `learners` the user's objects among them."""
    if memory is None:
        return work()
    fresh = []

    def fit() -> bytes:
        with collect_warnings() as notices:
            fresh.append((work(), notices))
        return store.dumps(fresh[0])

    stored = memory.cache(_entry, ignore=["fit"])
    try:
        key, store = fingerprint([software(), inputs]), Store(learners)
        with _lock(memory, key):
            entry = stored(key, fit)
            if not _is_intact(entry, key):
                warnings.warn("A damaged entry in memory was refitted.", UserWarning, stacklevel=2)
                stored.call_and_shelve(key, fit).clear()
                entry = stored(key, fit)
    except _UNSTORABLE as error:
        text = f"memory is not used, as a learner cannot be hashed or pickled: {error}"
        warnings.warn(text, UserWarning, stacklevel=2)
        if not fresh:
            return work()
    result, notices = fresh[0] if fresh else store.loads(entry[1])
    emit(notices)
    return result


def _entry(key: str, fit: Callable[[], bytes]) -> tuple[str, bytes]:
    payload = fit()
    return _checksum(key, payload), payload


def _checksum(key: str, payload: bytes) -> str:
    return key + hashlib.sha256(payload).hexdigest()


def _is_intact(entry: Any, key: str) -> bool:
    try:
        return bool(entry[0] == _checksum(key, entry[1]))
    except (TypeError, LookupError):
        return False


def _lock(memory: Any, key: str) -> AbstractContextManager[Any]:
    """Workers that want the same entry wait for the first, and do not fit it again."""
    location = getattr(memory, "location", None)
    if location is None:
        return nullcontext()
    from filelock import FileLock

    folder = Path(location).expanduser() / "sklearn_medshift_locks"
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / key[:3])
