"""Hold warnings back, so that they can travel from a worker or a cache and be raised again."""

import pickle
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from .threads import ProcessWide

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
        try:
            attributes = pickle.loads(pickle.dumps(vars(caught.message)))
        except Exception:
            attributes = {}
        return cls(caught.category, str(caught.message), caught.filename, caught.lineno, attributes)

    def as_warning(self) -> Warning:
        """The class is not called, since it may need arguments of its own."""
        warning = Warning.__new__(self.category)
        warning.args = (self.text,)
        vars(warning).update(self.attributes)
        try:
            str(warning)
        except Exception:
            return UserWarning(f"{self.category.__name__}: {self.text}")
        return warning


@contextmanager
def _show_to_collectors() -> Iterator[None]:
    """Send each warning to its own thread's collector, or else to where it went before."""
    before = warnings.showwarning

    def show(*details: Any) -> None:
        if (caught := _caught.get()) is None:
            before(*details)
        else:
            caught.append(warnings.WarningMessage(*details))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = show  # type: ignore[assignment]
        yield


_shown_to_collectors = ProcessWide(_show_to_collectors)


@contextmanager
def _catch_in_this_thread() -> Iterator[list[warnings.WarningMessage]]:
    if getattr(sys.flags, "context_aware_warnings", False):  # Python then keeps threads apart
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


@contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """Hold this thread's warnings back. When the block ends, the list has each of them once."""
    notices: list[Notice] = []
    with _catch_in_this_thread() as caught:
        try:
            yield notices
        finally:
            distinct = dict.fromkeys(map(Notice.of, caught))
            notices += [each for each in distinct if not each.text.startswith(_FALSE_ALARM)]


def emit(notices: Iterable[Notice]) -> None:
    """Raise each as from where it was first raised, so that filters by module still match."""
    for notice in notices:
        loaded = sys.modules.copy().items()
        names = (k for k, v in loaded if getattr(v, "__dict__", {}).get("__file__") == notice.file)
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
