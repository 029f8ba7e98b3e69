"""Threads, for work that would cost more to send to a process than to do."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from queue import SimpleQueue
from typing import Any

from joblib import effective_n_jobs
from sklearn import config_context, get_config

from .cluster import in_dask_worker
from .notices import Notice, collect_warnings, emit, keeping_filters
from .threads import one_thread


def is_parallel(n_jobs: int | None) -> bool:
    """A fit that is itself a task on a cluster, as in a search, keeps to its one core."""
    return effective_n_jobs(n_jobs) > 1 and not in_dask_worker()


class _Membership(threading.local):
    pool: "_Pool | None" = None


_member = _Membership()


def in_a_pool() -> bool:
    return _member.pool is not None


class _Job:
    """Run by the first thread to try. It may linger in a queue, so it lets go of its arrays."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self._unclaimed, self.outcome = [call], Future[tuple[Any, list[Notice]]]()

    def run(self, pool: "_Pool") -> None:
        try:
            call = self._unclaimed.pop()
        except IndexError:
            return
        try:
            with nullcontext() if in_a_pool() else pool.membership(), collect_warnings() as notices:
                result = call()
            self.outcome.set_result((result, notices))
        except BaseException as error:
            self.outcome.set_exception(error)
            if not isinstance(error, Exception):  # an interrupt does not wait for its turn
                raise

    def take(self) -> Any:
        result, notices = self.outcome.result()
        del self.outcome
        emit(notices)
        return result


class _Pool:
    """The thread that makes it is one of its threads, and the others take that one's settings."""

    def __init__(self, n_threads: int) -> None:
        self.settings = get_config()
        self._helpers = ThreadPoolExecutor(n_threads - 1)
        self._offered = SimpleQueue[_Job | None]()  # None only wakes the maker

    @contextmanager
    def membership(self) -> Iterator[None]:
        _member.pool = self
        try:
            with keeping_filters, config_context(**self.settings), one_thread():
                yield
        finally:
            _member.pool = None

    def start(self, call: Callable[[], Any]) -> _Job:
        job = _Job(call)
        job.outcome.add_done_callback(lambda _: self._offered.put(None))
        self._offered.put(job)
        self._helpers.submit(job.run, self)
        return job

    def work_until(self, outcome: Future[Any]) -> None:
        while not outcome.done():
            if (job := self._offered.get()) is not None:
                job.run(self)

    def close(self) -> None:
        self._helpers.shutdown(cancel_futures=True)


def in_threads(n_jobs: int | None, calls: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """They start in order, and their results, warnings and errors come in order.

    A call may share out its own work: idle threads of the same pool then join it.
    """
    own = _member.pool
    if own is None and not is_parallel(n_jobs):
        yield from (call() for call in calls)
        return
    with nullcontext(own) if own else closing(_Pool(effective_n_jobs(n_jobs))) as pool:
        jobs = [pool.start(call) for call in calls]
        untried = iter(jobs)
        for job in jobs:
            if own is None:
                pool.work_until(job.outcome)
            # Within a call it keeps to its own jobs, since another might wait for that call.
            while not job.outcome.done() and (other := next(untried, None)):
                other.run(pool)
            yield job.take()
