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
from .pool import in_a_pool, in_threads, is_parallel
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


def _used(outcome: Outcome, use: Callable[[Any], None]) -> Outcome:
    use(outcome[0])
    return None, outcome[1]


def _perform_and_use(task: Task, use: Callable[[Any], None]) -> Outcome:
    return _used(_perform(task), use)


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

    def __call__(self, tasks: list[Task], *, extra: bool = False) -> list[Any]:
        """The results in order. `extra` tasks are not yet in the bar's total."""
        self.expect(extra * len(tasks))
        return self._results(tasks, self._outcomes(tasks))

    def feed(self, tasks: list[Task], uses: list[Callable[[Any], None]]) -> None:
        """Give each result to its use as it comes, so that large ones do not pile up.

        A thread that made a result also uses it. The tasks are extra.
        """
        self.expect(len(tasks))
        outcomes: Iterable[Outcome]
        if self.uses_threads:
            pairs = zip(tasks, uses, strict=True)
            outcomes = in_threads(self.n_jobs, [partial(_perform_and_use, *x) for x in pairs])
        else:
            outcomes = map(_used, self._at_once(tasks), uses)
        self._results(tasks, outcomes)

    def _results(self, tasks: list[Task], outcomes: Iterable[Outcome]) -> list[Any]:
        results = []
        pending: list[Notice] = []
        for task, (result, notices) in zip(tasks, outcomes, strict=True):
            new = [notice for notice in notices if notice not in self._passed_on]
            self._passed_on.update(new)
            pending += [replace(x, text=f"{x.text} (first seen on {task.label})") for x in new]
            if self.progress is not None:
                self.progress.update()
            results.append(result)
        emit(pending)
        return results

    def _outcomes(self, tasks: list[Task]) -> Iterable[Outcome]:
        if self.uses_threads:
            # Under scikit-learn's `Parallel`, each thread would reset the warning filters.
            return self._overlapping(tasks)
        waits = [any(isinstance(each, Later) for each in task.arguments) for task in tasks]
        return self._in_two_waves(tasks, waits.index(True)) if any(waits) else self._at_once(tasks)

    @property
    def uses_threads(self) -> bool:
        """A pool's thread cannot see the caller's backend, and keeps to its pool."""
        hint = {"prefer": "threads"} if self.prefer_threads else {}
        chosen = isinstance(get_active_backend(**hint)[0], ThreadingBackend)
        return is_parallel(self.n_jobs) and (chosen or in_a_pool())

    def together(self, n_rows: int, *calls: Callable[[], Any]) -> list[Any]:
        """For calls that use learners, which may not suit threads."""
        return together(n_rows, *calls) if self.uses_threads else [call() for call in calls]

    def _overlapping(self, tasks: list[Task]) -> Iterator[Outcome]:
        """Tasks start in order, so the one that a task waits for is already under way."""
        results = [Future[Any]() for _ in tasks]

        def perform(task: Task, result: Future[Any]) -> Outcome:
            try:
                outcome = _perform(_resolved(task, lambda j: results[j].result()))
            except BaseException as error:
                result.set_exception(error)
                raise
            result.set_result(outcome[0])
            return outcome

        calls = [partial(perform, *pair) for pair in zip(tasks, results, strict=True)]
        return in_threads(self.n_jobs, calls)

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
