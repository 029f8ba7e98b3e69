"""Hold warnings back, so that they can travel from a worker or a cache and be raised again.

The warning filters and the numerical libraries' threads are settings of the whole process, so both
are guarded here for fits that run in threads of their own.
"""

import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from sklearn import config_context
from threadpoolctl import ThreadpoolController

# LightGBM 4.6 invents names for a plain array, and then misses them.
_FALSE_ALARM = "X does not have valid feature names, but LGBM"
_caught: ContextVar[list[warnings.WarningMessage] | None] = ContextVar("caught", default=None)


@dataclass(frozen=True)
class Notice:
    """A warning in a form that can be pickled."""

    category: type[Warning]
    text: str
    file: str = field(compare=False)
    line: int = field(compare=False)
    attributes: dict[str, Any] = field(compare=False)

    @classmethod
    def of(cls, caught: warnings.WarningMessage) -> "Notice":
        """Make a notice of a caught warning, keeping its attributes if they can be pickled."""
        try:
            attributes = pickle.loads(pickle.dumps(vars(caught.message)))
        except Exception:
            attributes = {}
        return cls(caught.category, str(caught.message), caught.filename, caught.lineno, attributes)

    def as_warning(self) -> Warning:
        """Rebuild the warning without calling its class, which may need arguments of its own."""
        warning = Warning.__new__(self.category)
        warning.args = (self.text,)
        vars(warning).update(self.attributes)
        try:
            str(warning)
        except Exception:
            return UserWarning(f"{self.category.__name__}: {self.text}")
        return warning


@contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """Hold this thread's warnings back. When the block ends, the list has each of them once."""
    notices: list[Notice] = []
    with _catch_in_this_thread() as caught:
        try:
            yield notices
        finally:
            distinct = dict.fromkeys(map(Notice.of, caught))
            notices += [notice for notice in distinct if not notice.text.startswith(_FALSE_ALARM)]


def emit(notices: Iterable[Notice]) -> None:
    """Raise each notice as from where it was first raised, so that filters by module match."""
    for notice in notices:
        loaded = sys.modules.copy().items()
        names = (
            name
            for name, imported in loaded
            if getattr(imported, "__dict__", {}).get("__file__") == notice.file
        )
        warning = notice.as_warning()
        module = next(names, notice.file)
        warnings.warn_explicit(warning, type(warning), notice.file, notice.line, module)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Keep the text of warnings that concern results, and pass all on even if the work fails."""
    texts: list[str] = []
    notices: list[Notice] = []
    try:
        with collect_warnings() as notices:
            yield texts
    finally:
        texts += [
            f"{notice.category.__name__}: {notice.text}"
            for notice in notices
            if not issubclass(notice.category, DeprecationWarning | ResourceWarning | ImportWarning)
        ]
        emit(notices)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS and OpenMP to one thread, and transformers to their default output.

    Sums then run in one order, so the numbers do not depend on n_jobs.
    """
    # BLAS has one limit for the process, and OpenMP one for each thread.
    with _blas_limit, _limit_to_one_thread("openmp"), config_context(transform_output="default"):
        yield


class _ProcessWide:
    """A setting of the whole process: the first thread in applies it, and the last out lifts it.

    If each thread did both, they could put the old settings back in the wrong order.
    """

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._applied = setting, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._applied.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._applied.close()


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Return the controller of the loaded libraries' thread pools.

    Finding them is slow, so it is repeated only after an import, which may have added one.
    """
    return ThreadpoolController()


def _limit_to_one_thread(user_api: str) -> AbstractContextManager[Any]:
    return _thread_pools(len(sys.modules)).select(user_api=user_api).limit(limits=1)


_blas_limit = _ProcessWide(lambda: _limit_to_one_thread("blas"))


@contextmanager
def _show_to_collectors() -> Iterator[None]:
    """Send each warning to its own thread's collector, or else to where it went before."""
    previous_show = warnings.showwarning

    def show(*details: Any) -> None:
        if (caught := _caught.get()) is None:
            previous_show(*details)
        else:
            caught.append(warnings.WarningMessage(*details))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = show  # type: ignore[assignment]
        yield


_shown_to_collectors = _ProcessWide(_show_to_collectors)


@contextmanager
def _catch_in_this_thread() -> Iterator[list[warnings.WarningMessage]]:
    if getattr(sys.flags, "context_aware_warnings", False):  # Python then keeps threads apart.
        with warnings.catch_warnings(record=True) as recorded:
            warnings.simplefilter("always")
            yield recorded
        return
    caught: list[warnings.WarningMessage] = []
    token = _caught.set(caught)
    try:
        with _shown_to_collectors:
            yield caught
    finally:
        _caught.reset(token)
