"""Reuse work safely: the cache, its keys, and the version that is recorded in a pickle."""

import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Generic, TypeVar

import joblib
from sklearn.base import BaseEstimator
from sklearn.exceptions import InconsistentVersionWarning
from sklearn.utils.validation import check_memory

from .notices import Notice, collect_warnings, emit

_PACKAGE = __name__.partition(".")[0]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_Value = TypeVar("_Value")
_VERSION_KEY = f"_{_PACKAGE}_version"


class NotCacheableError(Exception):
    """The result may depend on something that a fingerprint would miss."""


def cached(function: Callable[[], _Value], inputs: Any, learners: Any, memory: Any) -> _Value:
    """Return `function()`, from the cache in `memory` if it is there.

    `inputs` are all that the result depends on, and `learners` the user's objects among them.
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


def cache_key(inputs: Any, learners: Any) -> str | None:
    """Return a key for all that follows from some `inputs`, or None if they cannot be cached."""
    try:
        return fingerprint([releases_in(learners), inputs])
    except Exception:  # `cached` has said why.
        return None


def fingerprint(value: Any) -> str:
    """Return a hash of a value's content."""
    return str(joblib.hash(value, hash_name="sha1", coerce_mmap=True))


def versions() -> dict[str, str]:
    """Return the versions of this package, of Python, and of its installed libraries."""
    installed = {_PACKAGE: sys.modules[_PACKAGE].__version__, "python": platform.python_version()}
    for name in "numpy", "scipy", "scikit-learn", "pandas", "lightgbm", "xgboost", "xgboost-cpu":
        with suppress(PackageNotFoundError):
            installed[name] = version(name)
    return installed


@functools.cache
def software() -> str:
    """Return a fingerprint of this package's source and of its libraries' versions.

    The source is read because the version number may lag behind it.
    """
    source = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return fingerprint([source, sys.version, versions()])


def releases_in(learners: Any) -> dict[str, Any]:
    """The release of each module whose code the learners hold.

    Other code can read anything, and a file can change, so learners that hold either are refused.
    """
    releases: dict[str, Any] = {}

    class Visitor(pickle.Pickler):
        def persistent_id(self, part: Any) -> None:
            if isinstance(part, str | os.PathLike) and os.path.isfile(part):
                raise NotCacheableError(
                    f"A learner names the file {str(part)!r}, which may change."
                )
            for owner in part, type(part):
                module = getattr(owner, "__module__", None)
                if isinstance(module, str) and module not in releases:
                    releases[module] = _release(module, getattr(owner, "__name__", None))

    Visitor(io.BytesIO()).dump(learners)
    return releases


class VersionedEstimator(BaseEstimator):
    """An estimator whose pickle records the package's version."""

    def __getstate__(self) -> dict[str, Any]:
        return stamp_version(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(check_version(state, self))


def _release(module: str, name: str | None) -> Any:
    """Return the package's version and the date of the module's file, which a reinstall changes."""
    package = module.partition(".")[0]
    if package == _PACKAGE or package in sys.builtin_module_names:
        return None  # `software` covers these modules.
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    installed = {"site-packages", "dist-packages"} & {*path.parts}
    if package == "__main__" or not (installed or _STANDARD_LIBRARY in path.parents):
        raise NotCacheableError(
            f"The learners hold {name or 'an object'} of {module}, which is not in an installed "
            "package, so the cache cannot tell when it changes."
        )
    return str(getattr(sys.modules[package], "__version__", None)), path.stat().st_mtime_ns


class _Work(Generic[_Value]):
    """A call that is made at most once, however often the cache asks, and keeps its warnings."""

    def __init__(self, function: Callable[[], _Value]) -> None:
        self.function, self.started = function, False
        self.outcome: tuple[_Value, list[Notice]] | None = None

    def __call__(self) -> tuple[_Value, list[Notice]]:
        if self.outcome is None:
            self.started = True
            with collect_warnings() as notices:
                self.outcome = self.function(), notices
        return self.outcome


def _fetch(memory: Any, key: str, work: _Work[Any]) -> bytes:
    """Return the pickled result and warnings under `key`, redoing any missing or damaged entry."""
    memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
    stored = memory.cache(_entry, ignore=["work"])
    with _lock(memory, key):
        try:
            entry = stored(key, work)
        except ValueError:
            if work.started:
                raise
            stored.clear(warn=False)  # joblib's own record of the function is damaged.
            entry = stored(key, work)
        if _is_intact(entry, key):
            return bytes(entry[1])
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
    """Lock an entry, so that workers that want the same one wait for the first.

    A read-only folder needs no lock.
    """
    with ExitStack() as held:
        if (location := getattr(memory, "location", None)) is not None:
            from filelock import FileLock

            folder = Path(location).expanduser() / "sklearn_medshift_locks"
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                held.enter_context(FileLock(folder / key[:3]))
        yield


class _OtherVersionWarning(InconsistentVersionWarning):
    """The warning that another version of this package wrote a pickle.

    It extends scikit-learn's class, so that one filter serves for both.
    """

    def __str__(self) -> str:
        return (
            f"This {self.estimator_name} was pickled by {_PACKAGE} {self.original_sklearn_version}"
            f" and is opened by {self.current_sklearn_version}, which may break it or change its "
            "results. Fit it again, or install the version that wrote it."
        )


def stamp_version(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's state for pickling, with the package's version added."""
    return {**state, _VERSION_KEY: sys.modules[_PACKAGE].__version__}


def check_version(state: dict[str, Any], estimator: Any) -> dict[str, Any]:
    """An unpickled state without its stamp. It warns if another version wrote the state."""
    state = dict(state)
    written, current = state.pop(_VERSION_KEY, "before 0.2.0"), sys.modules[_PACKAGE].__version__
    if written != current:
        warning = _OtherVersionWarning(
            estimator_name=type(estimator).__name__,
            current_sklearn_version=current,
            original_sklearn_version=written,
        )
        warnings.warn(warning, stacklevel=3)
    return state
