"""One progress bar for each call that a user makes, which any loop inside the call can advance."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from .notices import one_thread

_Item = TypeVar("_Item")
_LONG_SECONDS = 3


@dataclass
class _Progress:
    """A bar that appears at once if `verbose`, and otherwise once the work has proved long."""

    description: str
    verbose: int
    bar: Any = None  # It is made at the first step, so work that has no steps shows none.
    is_within_step: bool = False

    def expect(self, n_steps: int) -> Callable[[], Any]:
        """Add some steps to the total, and return what to call as each one ends."""
        if self.bar is None:
            from tqdm.std import tqdm

            if self.verbose:
                from tqdm.auto import tqdm
            delay, leave = 0 if self.verbose else _LONG_SECONDS, bool(self.verbose)
            settings = {"unit": "step", "miniters": 0, "smoothing": 0, "mininterval": 0.5}
            self.bar = tqdm(desc=self.description, total=0, delay=delay, leave=leave, **settings)
        # The work inside a step only keeps the bar alive.
        size = int(not self.is_within_step)
        self.bar.total += size * n_steps
        return lambda: self.bar.update(size)


_current: ContextVar[_Progress | None] = ContextVar("progress", default=None)


@contextmanager
def working(description: str, verbose: int) -> Iterator[None]:
    """A context for a call's work: on `one_thread`, with a bar unless it is in another call."""
    progress = _Progress(description, verbose)
    token = _current.set(_current.get() or progress)
    try:
        with one_thread():
            yield
    finally:
        _current.reset(token)
        if progress.bar is not None:
            progress.bar.close()


def expect_steps(n_steps: int) -> Callable[[], Any]:
    """Tell any bar of some more steps, and return what to call as each one ends."""
    progress = _current.get()
    return (lambda: None) if progress is None or not n_steps else progress.expect(n_steps)


@contextmanager
def within_a_step() -> Iterator[None]:
    """A context whose work is part of one step, so that its own steps are not counted."""
    progress = _current.get() or _Progress("", 0)
    was_within, progress.is_within_step = progress.is_within_step, True
    try:
        yield
    finally:
        progress.is_within_step = was_within


def in_steps(items: Collection[_Item]) -> Iterator[_Item]:
    """Yield the items, and count the work on each as one step."""
    advance = expect_steps(len(items))
    with within_a_step():
        for item in items:
            yield item
            advance()
