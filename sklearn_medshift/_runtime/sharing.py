"""Share the package's own arithmetic on long arrays among threads. Learners go to a `Runner`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Generic, TypeVar

from joblib import cpu_count, effective_n_jobs

from .pool import in_threads, is_parallel

Result = TypeVar("Result")

_ROWS_FOR_THREADS = 100_000

_n_threads = ContextVar("n_threads", default=1)


@contextmanager
def sharing(n_jobs: int | None) -> Iterator[None]:
    """Within it, `shared` has threads. A cluster's count of cores is not this machine's."""
    token = _n_threads.set(min(effective_n_jobs(n_jobs), cpu_count()) if is_parallel(n_jobs) else 1)
    try:
        yield
    finally:
        _n_threads.reset(token)


def shared(
    n_rows: int, function: Callable[[Any], Result], arguments: Iterable[Any]
) -> list[Result]:
    """As `map`."""
    return together(n_rows, *(partial(function, each) for each in arguments))


def together(n_rows: int, *calls: Callable[[], Any]) -> list[Any]:
    """The result of each, in a study of `n_rows` rows. Put the slow ones first."""
    if n_rows <= _ROWS_FOR_THREADS or len(calls) < 2:
        return [call() for call in calls]
    return list(in_threads(_n_threads.get(), calls))


def pieces(n_rows: int, step: int | None = None) -> list[slice]:
    step = step or _ROWS_FOR_THREADS
    return [slice(start, start + step) for start in range(0, max(n_rows, 1), step)]


class lazy(Generic[Result]):
    """As `cached_property`, under which all instances share one lock until Python 3.12."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self.compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self.compute.__name__, self.compute(instance))
