"""Threads, for work that would cost more to send to a process than to do."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any

from joblib import effective_n_jobs
from sklearn import config_context, get_config

from .cluster import in_dask_worker
from .notices import Notice, collect_warnings, emit, keeping_filters
from .threads import one_thread

_AHEAD = 4  # results for each thread that may wait to be taken


def is_parallel(n_jobs: int | None) -> bool:
    """A fit that is itself a task on a cluster, as in a search, keeps to its one core."""
    return effective_n_jobs(n_jobs) > 1 and not in_dask_worker()


class _Membership(threading.local):
    pool: "Pool | None" = None


_member = _Membership()


def own_pool() -> "Pool | None":
    """The one to which this thread belongs."""
    return _member.pool


class Pool(ThreadPoolExecutor):
    """Its threads take the scikit-learn settings of the one that made it."""

    def __init__(self, n_threads: int) -> None:
        super().__init__(n_threads)
        self.n_threads, self.settings = n_threads, get_config()

    def start(self, function: Callable[[Any], Any], argument: Any) -> Future[Any]:
        return self.submit(self._call, function, argument)

    def _call(self, function: Callable[[Any], Any], argument: Any) -> Any:
        _member.pool = self
        with keeping_filters, config_context(**self.settings):
            return function(argument)

    def __exit__(self, *error: object) -> None:
        self.shutdown(cancel_futures=True)


class _Job:
    """Run by the first thread to try. It may linger in a queue, so it lets go of its arrays."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self._unclaimed, self._outcome = [call], Future[tuple[Any, list[Notice]]]()

    @property
    def is_done(self) -> bool:
        return self._outcome.done()

    def run(self) -> None:
        try:
            call = self._unclaimed.pop()
        except IndexError:
            return
        try:
            with one_thread(), collect_warnings() as notices:
                result = call()
        except BaseException as error:
            self._outcome.set_exception(error)
        else:
            self._outcome.set_result((result, notices))

    def take(self) -> Any:
        result, notices = self._outcome.result()
        del self._outcome
        emit(notices)
        return result


def in_threads(
    n_jobs: int | None, function: Callable[[Any], Any], arguments: Iterable[Any]
) -> Iterator[Any]:
    """As `map`, with warnings and errors in order. It runs only a little way ahead.

    A pool's own thread starts no other pool: it takes part in the work, and idle threads join it.
    """
    own, started = own_pool(), deque[_Job]()
    if own is None and not is_parallel(n_jobs):
        yield from map(function, arguments)
        return

    def take() -> Any:
        for job in started if own else ():
            if not started[0].is_done:
                job.run()
        return started.popleft().take()

    with nullcontext(own) if own else Pool(effective_n_jobs(n_jobs)) as pool:
        for argument in arguments:
            started.append(_Job(partial(function, argument)))
            pool.start(_Job.run, started[-1])
            if len(started) > _AHEAD * pool.n_threads:
                yield take()
        while started:
            yield take()
