"""Hold warnings back, so that they can travel from a worker or a cache and be raised again.

`warnings.catch_warnings` swaps the state of the whole process, and two threads would put it back
in the wrong order. Here a filter and a hook act only in the threads that are collecting.
"""

import inspect
import pickle
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

# LightGBM 4.6 invents names for a plain array, and then misses them.
_FALSE_ALARM = "X does not have valid feature names, but LGBM"


@dataclass(frozen=True)
class Notice:
    category: type[Warning]
    text: str
    origin: tuple[str, int, str | None] = field(compare=False)  # file, line and module
    attributes: dict[str, Any] = field(compare=False)

    def as_warning(self) -> Warning:
        """Without calling the class, which may need arguments of its own."""
        warning = Warning.__new__(self.category)
        warning.args = (self.text,)
        vars(warning).update(self.attributes)
        try:
            str(warning)
        except Exception:
            return UserWarning(f"{self.category.__name__}: {self.text}")
        return warning


class _Collectors(threading.local):
    def __init__(self) -> None:
        self.stack: list[list[Notice]] = []


_collectors = _Collectors()


class _WhileCollecting:
    """Stands in a filter for a compiled pattern."""

    pattern = ""

    def match(self, text: str) -> bool:
        return bool(_collectors.stack)


class _Hook:
    """Stands in for `warnings.showwarning`."""

    def __init__(self, previous: Any) -> None:
        self.previous = previous

    def __call__(
        self, message: Any, category: type[Warning], file: str, line: int, *rest: Any
    ) -> None:
        if not _collectors.stack:
            self.previous(message, category, file, line, *rest)
        elif not str(message).startswith(_FALSE_ALARM):
            origin = file, line, _module_of(file)
            _collectors.stack[-1].append(Notice(category, str(message), origin, _portable(message)))


_FILTER: Any = ("always", _WhileCollecting(), Warning, None, 0)
_lock, _active = threading.Lock(), set[int]()


def _module_of(file: str) -> str | None:
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename != file:
        frame = frame.f_back
    return None if frame is None else frame.f_globals.get("__name__")


def _portable(message: Any) -> dict[str, Any]:
    try:
        return dict(pickle.loads(pickle.dumps(vars(message))))
    except Exception:
        return {}


@contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """Hold this thread's warnings back, each once, for the caller to pass on."""
    notices: list[Notice] = []
    with _lock:
        if not _active:
            with warnings.catch_warnings():  # forgets which warnings were already shown
                pass
        if warnings.filters[:1] != [_FILTER]:
            warnings.filters.insert(0, _FILTER)  # type: ignore[attr-defined]
        if not isinstance(warnings.showwarning, _Hook):
            warnings.showwarning = _Hook(warnings.showwarning)  # type: ignore[assignment]
        _active.add(id(notices))
    _collectors.stack.append(notices)
    try:
        yield notices
    finally:
        _collectors.stack.pop()
        notices[:] = dict.fromkeys(notices)
        with _lock:
            _active.remove(id(notices))
            if not _active:
                _restore()


def _restore() -> None:
    with suppress(ValueError):
        while True:
            warnings.filters.remove(_FILTER)  # type: ignore[attr-defined]
    if isinstance(warnings.showwarning, _Hook):
        warnings.showwarning = warnings.showwarning.previous


class _FilterKeeper:
    """Undoes what libraries leave behind when they use `catch_warnings` in several threads.

    The first thread in notes the filters, and the last out puts them back.
    """

    users = 0

    def __enter__(self) -> None:
        with _lock:
            if not self.users:
                self.filters: Any = warnings.filters
                self.before = [each for each in self.filters if each is not _FILTER]
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with _lock:
            self.users -= 1
            if not self.users:
                self.filters[:] = [_FILTER] * bool(_active) + self.before
                warnings.filters = self.filters


keeping_filters = _FilterKeeper()


def emit(notices: Iterable[Notice]) -> None:
    """As from where each was first raised, so that filters by module still match."""
    if _collectors.stack:
        _collectors.stack[-1].extend(notices)
        return
    for notice in notices:
        file, line, module = notice.origin
        warning = notice.as_warning()
        warnings.warn_explicit(warning, type(warning), file, line, module or file)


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
