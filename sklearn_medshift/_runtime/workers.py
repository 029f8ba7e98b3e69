"""Run tasks side by side on one thread each, and bring their warnings and errors home."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from joblib import effective_n_jobs, parallel_config
from joblib.parallel import ThreadingBackend, get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from .cluster import dask_client, run_on_cluster
from .notices import Notice, collect_warnings, emit
from .pool import Pool, in_threads, is_parallel, own_pool
from .sharing import together
from .threads import one_thread

_LONG_SECONDS = 10
_BATCHES = 12  # for each process: the tasks of a batch share one copy of their data


@dataclass(frozen=True)
class Task:
    label: str  # the nuisance and the fold, for messages
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    is_reused: bool = False  # whether later tasks take its result as an argument


@dataclass(frozen=True)
class Later:
    """Stands among a task's arguments for the result of an earlier one in the same list."""

    position: int


Outcome = tuple[Any, list[Notice]]


def _resolved(task: Task, result_of: Callable[[int], Any]) -> Task:
    arguments = (result_of(x.position) if isinstance(x, Later) else x for x in task.arguments)
    return replace(task, arguments=tuple(arguments))


def _perform(task: Task) -> Outcome:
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

    def _outcomes(self, tasks: list[Task]) -> Iterable[Outcome]:
        waits = [any(isinstance(each, Later) for each in task.arguments) for task in tasks]
        if not any(waits):
            return self._at_once(tasks)
        if self.uses_threads:
            return self._overlapping(tasks)
        return self._in_two_waves(tasks, waits.index(True))

    @property
    def uses_threads(self) -> bool:
        """A pool's thread cannot see the caller's backend, and keeps to its pool."""
        hint = {"prefer": "threads"} if self.prefer_threads else {}
        chosen = isinstance(get_active_backend(**hint)[0], ThreadingBackend)
        return is_parallel(self.n_jobs) and (chosen or own_pool() is not None)

    def together(self, n_rows: int, *calls: Callable[[], Any]) -> list[Any]:
        """For calls that use learners, which may not suit threads."""
        return together(n_rows, *calls) if self.uses_threads else [call() for call in calls]

    def _overlapping(self, tasks: list[Task]) -> Iterator[Outcome]:
        """Tasks start in order, so the one that a task waits for is already under way."""
        started: list[Future[Outcome]] = []

        def perform(task: Task) -> Outcome:
            return _perform(_resolved(task, lambda j: started[j].result()[0]))

        with Pool(effective_n_jobs(self.n_jobs)) as pool:
            for task in tasks:
                started.append(pool.start(perform, task))
            yield from (each.result() for each in started)

    def _in_two_waves(self, tasks: list[Task], n_first: int) -> Iterator[Outcome]:
        results = []
        for outcome in self._at_once(tasks[:n_first]):
            results.append(outcome[0])
            yield outcome
        yield from self._at_once([_resolved(task, results.__getitem__) for task in tasks[n_first:]])

    def _at_once(self, tasks: list[Task]) -> Iterable[Outcome]:
        if not is_parallel(self.n_jobs):
            return map(_perform, tasks)
        if (client := dask_client()) is not None:
            return run_on_cluster(client, _perform, tasks, [task.is_reused for task in tasks])
        if self.uses_threads:
            # Under scikit-learn's `Parallel`, each thread would reset the warning filters.
            return in_threads(self.n_jobs, _perform, tasks)
        batch = 1 + len(tasks) // (_BATCHES * effective_n_jobs(self.n_jobs))
        try:
            parallel = Parallel(self.n_jobs, return_as="generator", batch_size=batch)
        except ValueError:  # some backends return only lists
            parallel = Parallel(self.n_jobs, batch_size=batch)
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
