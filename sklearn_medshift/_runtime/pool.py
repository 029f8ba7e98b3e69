"""Threads, for work that would cost more to send to a process than to do."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from joblib import effective_n_jobs
from sklearn import config_context, get_config

from .cluster import in_dask_worker
from .notices import keeping_filters

_AHEAD = 4  # results for each thread that may wait to be taken


def is_parallel(n_jobs: int | None) -> bool:
    """A fit that is itself a task on a cluster, as in a search, keeps to its one core."""
    return effective_n_jobs(n_jobs) > 1 and not in_dask_worker()


@contextmanager
def thread_pool(n_jobs: int | None) -> Iterator[Callable[..., Future[Any]]]:
    """Its `submit`. The threads take the caller's scikit-learn settings."""
    pool, settings = ThreadPoolExecutor(effective_n_jobs(n_jobs)), get_config()

    def call(function: Callable[[Any], Any], argument: Any) -> Any:
        with keeping_filters, config_context(**settings):
            return function(argument)

    try:
        yield lambda function, argument: pool.submit(call, function, argument)
    finally:
        pool.shutdown(cancel_futures=True)


def in_threads(
    n_jobs: int | None, function: Callable[[Any], Any], arguments: Iterable[Any]
) -> Iterator[Any]:
    """As `map`. It runs only a little way ahead, so that large results do not pile up."""
    if not is_parallel(n_jobs):
        yield from map(function, arguments)
        return
    started, most = deque[Future[Any]](), _AHEAD * effective_n_jobs(n_jobs)
    with thread_pool(n_jobs) as submit:
        for argument in arguments:
            started.append(submit(function, argument))
            if len(started) > most:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
