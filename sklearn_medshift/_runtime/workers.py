"""Run tasks side by side on one thread each, and bring their warnings and errors home."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from joblib import effective_n_jobs, parallel_config
from joblib.parallel import ThreadingBackend, get_active_backend
from sklearn import config_context, get_config
from sklearn.utils.parallel import Parallel, delayed

from .cluster import dask_client, in_dask_worker, run_on_cluster
from .notices import Notice, collect_warnings, emit, keeping_filters
from .threads import one_thread

_LONG_SECONDS = 10
_AHEAD = 4  # results for each thread that may wait to be taken


@dataclass(frozen=True)
class Task:
    label: str  # the nuisance and the fold, for messages
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    is_reused: bool = False  # whether later tasks take its result as an argument


def _perform(task: Task) -> tuple[Any, list[Notice]]:
    # Under joblib's Dask backend, a forest would spread its trees over the cluster.
    alone = nullcontext() if dask_client() is None else parallel_config("sequential")
    with one_thread(), alone, collect_warnings() as notices:
        try:
            result = task.function(*task.arguments)
        except Exception as error:
            name = getattr(error, "learner_name", "A learner")
            raise RuntimeError(
                f"{name} failed on {task.label}. {type(error).__name__}: {error}"
            ) from error
    return result, notices


def is_parallel(n_jobs: int | None) -> bool:
    """A fit that is itself a task on a cluster, as in a search, keeps to its one core."""
    return effective_n_jobs(n_jobs) > 1 and not in_dask_worker()


def in_threads(
    n_jobs: int | None, function: Callable[[Any], Any], arguments: Iterable[Any]
) -> Iterator[Any]:
    """As `map`, with the caller's scikit-learn settings. It runs only a little way ahead."""
    if not is_parallel(n_jobs):
        yield from map(function, arguments)
        return
    settings, count = get_config(), effective_n_jobs(n_jobs)

    def call(argument: Any) -> Any:
        with keeping_filters, config_context(**settings):
            return function(argument)

    pool, started = ThreadPoolExecutor(count), deque[Future[Any]]()
    try:
        for argument in arguments:
            started.append(pool.submit(call, argument))
            if len(started) > _AHEAD * count:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class Runner:
    """Passes each distinct warning on once, over all its calls.

    With `prefer_threads` it starts no process and copies no data, unless the caller has chosen a
    joblib backend. That suits tasks that spend their time outside the interpreter.
    """

    def __init__(
        self, n_jobs: int | None = None, progress: Any = None, *, prefer_threads: bool = False
    ) -> None:
        self.n_jobs, self.progress, self.prefer_threads = n_jobs, progress, prefer_threads
        self._passed_on: set[Notice] = set()

    def expect(self, n_more: int) -> None:
        if self.progress is not None:
            self.progress.total += n_more

    def __call__(self, tasks: list[Task], *, extra: bool = False) -> Iterator[Any]:
        """The results in order, as they come. `extra` tasks are not yet in the bar's total."""
        self.expect(extra * len(tasks))
        pending: list[Notice] = []
        for task, (result, notices) in zip(tasks, self._outcomes(tasks), strict=True):
            new = [notice for notice in notices if notice not in self._passed_on]
            self._passed_on.update(new)
            pending += [replace(x, text=f"{x.text} (first seen on {task.label})") for x in new]
            if self.progress is not None:
                self.progress.update()
            yield result
        emit(pending)

    def _outcomes(self, tasks: list[Task]) -> Iterable[tuple[Any, list[Notice]]]:
        if not is_parallel(self.n_jobs):
            return map(_perform, tasks)
        if (client := dask_client()) is not None:
            return run_on_cluster(client, _perform, tasks, [task.is_reused for task in tasks])
        hint = {"prefer": "threads"} if self.prefer_threads else {}
        if isinstance(get_active_backend(**hint)[0], ThreadingBackend):
            # Under scikit-learn's `Parallel`, each thread would reset the warning filters.
            return in_threads(self.n_jobs, _perform, tasks)
        try:
            parallel = Parallel(self.n_jobs, return_as="generator", batch_size=1)
        except ValueError:  # some backends return only lists
            parallel = Parallel(self.n_jobs, batch_size=1)
        return parallel(delayed(_perform)(task) for task in tasks)


@contextmanager
def progress_bar(total: int, verbose: int) -> Iterator[Any]:
    if not verbose:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="Fitting nuisances", unit="step") as bar:
        yield bar


def progress_class(description: str, verbose: int) -> Callable[..., Any]:
    """A bar appears at once if `verbose`, and otherwise once the work has proved long."""
    from tqdm.std import tqdm

    if verbose:
        from tqdm.auto import tqdm
    return partial(
        tqdm, desc=description, delay=0 if verbose else _LONG_SECONDS, leave=bool(verbose)
    )
