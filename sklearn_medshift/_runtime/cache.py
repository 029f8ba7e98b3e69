"""Keep the results of long work on disk, with the warnings that it raised."""

import hashlib
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from sklearn.utils.validation import check_memory

from .fingerprint import fingerprint, software
from .notices import Notice, collect_warnings, emit
from .storing import Store

Result = TypeVar("Result")

_said: set[tuple[str, str]] = set()
_recent: dict[tuple[Any, ...], tuple[Any, list[Notice]]] = {}
_MOST_RECENT = 30  # three for each of ten folds


def cached(work: Callable[[], Result], inputs: Any, learners: Any, memory: Any) -> Result:
    """`inputs` are all that the result depends on; `learners` the user's objects among them.

    Whatever goes wrong with the cache, the work is done and its result returned.
    """
    if memory is None:
        return work()
    started: list[bool] = []
    fresh: list[tuple[Result, list[Notice]]] = []

    def fit() -> bytes:
        if not fresh:
            started.append(True)
            with collect_warnings() as notices:
                fresh.append((work(), notices))
        return store.dumps(fresh[0])

    try:
        key, store = fingerprint([software(), inputs]), Store(learners)
        payload = _fetch(memory, key, fit, lambda: bool(started))
        result, notices = fresh[0] if fresh else store.loads(payload)
    except Exception as error:
        if started and not fresh:
            raise
        _say_once(memory, f"memory is not used for this fit. {type(error).__name__}: {error}")
        result, notices = fresh[0] if fresh else (work(), [])
    emit(notices)
    return result


def _fetch(memory: Any, key: str, fit: Callable[[], bytes], started: Callable[[], bool]) -> bytes:
    memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
    stored = memory.cache(_entry, ignore=["fit"])
    with _lock(memory, key):
        try:
            entry = stored(key, fit)
        except ValueError:
            if started():
                raise
            stored.clear(warn=False)  # joblib's own record of the function is damaged
            entry = stored(key, fit)
        if not _is_intact(entry, key):
            warnings.warn("A damaged entry in memory was refitted.", UserWarning, stacklevel=2)
            stored.call_and_shelve(key, fit).clear()
            entry = stored(key, fit)
    return entry[1] if _is_intact(entry, key) else fit()


def _say_once(memory: Any, text: str) -> None:
    """A search would otherwise repeat it for every fit."""
    if (said := (str(getattr(memory, "location", memory)), text)) not in _said:
        _said.add(said)
        warnings.warn(text, UserWarning, stacklevel=2)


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


def recent_key(inputs: Any) -> str | None:
    """None if the inputs cannot be fingerprinted, which `cached` reports."""
    try:
        return fingerprint(inputs)
    except Exception:
        return None


def recent(key: tuple[Any, ...], work: Callable[[], Result]) -> Result:
    """Keep a result in this process, for a search's next candidates. Not if `key` has a None."""
    if None in key:
        return work()
    if (found := _recent.get(key)) is None:
        with collect_warnings() as notices:
            found = _recent[key] = work(), notices
        for old in list(_recent)[:-_MOST_RECENT]:
            _recent.pop(old, None)
    emit(found[1])
    return found[0]


def forget_recent() -> None:
    _recent.clear()
