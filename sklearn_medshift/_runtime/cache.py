"""Keep the results of long work in a `joblib.Memory`, with the warnings that it raised."""

import hashlib
import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from sklearn.utils.validation import check_memory

from .fingerprint import fingerprint, releases_in, software
from .notices import Notice, collect_warnings, emit

Result = TypeVar("Result")


class _Work(Generic[Result]):
    """It is done at most once, however often the cache asks for it."""

    def __init__(self, function: Callable[[], Result]) -> None:
        self.function, self.started = function, False
        self.outcome: tuple[Result, list[Notice]] | None = None

    def __call__(self) -> tuple[Result, list[Notice]]:
        if self.outcome is None:
            self.started = True
            with collect_warnings() as notices:
                self.outcome = self.function(), notices
        return self.outcome


def cached(function: Callable[[], Result], inputs: Any, learners: Any, memory: Any) -> Result:
    """`inputs` are all that the result depends on, and `learners` the user's objects among them.

    Whatever goes wrong with the cache, the work is done and its result returned.
    """
    if memory is None:
        return function()
    work = _Work(function)
    try:
        key = fingerprint([software(), releases_in(learners), inputs])
        payload = _fetch(memory, key, work)
        result, notices = work.outcome or pickle.loads(payload)
    except Exception as error:
        if work.started and work.outcome is None:
            raise
        warnings.warn(f"memory is not used for this fit. {error}", UserWarning, stacklevel=2)
        result, notices = work()
    emit(notices)
    return result


def _fetch(memory: Any, key: str, work: _Work[Any]) -> bytes:
    memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
    stored = memory.cache(_entry, ignore=["work"])
    with _lock(memory, key):
        try:
            entry = stored(key, work)
        except ValueError:
            if work.started:
                raise
            stored.clear(warn=False)  # joblib's own record of the function is damaged
            entry = stored(key, work)
        if not _is_intact(entry, key):
            warnings.warn("A damaged entry in memory was refitted.", UserWarning, stacklevel=2)
            stored.call_and_shelve(key, work).clear()
            entry = stored(key, work)
    return entry[1] if _is_intact(entry, key) else pickle.dumps(work())


def _entry(key: str, work: _Work[Any]) -> tuple[str, bytes]:
    payload = pickle.dumps(work())
    return _checksum(key, payload), payload


def _checksum(key: str, payload: bytes) -> str:
    return key + hashlib.sha256(payload).hexdigest()


def _is_intact(entry: Any, key: str) -> bool:
    try:
        return bool(entry[0] == _checksum(key, entry[1]))
    except (TypeError, LookupError):
        return False


@contextmanager
def _lock(memory: Any, key: str) -> Iterator[None]:
    """Workers that want the same entry wait for the first. A read-only folder needs no lock."""
    with ExitStack() as held:
        if (location := getattr(memory, "location", None)) is not None:
            from filelock import FileLock

            folder = Path(location).expanduser() / "sklearn_medshift_locks"
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                held.enter_context(FileLock(folder / key[:3]))
        yield
