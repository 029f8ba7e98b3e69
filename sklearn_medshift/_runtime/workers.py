"""Run tasks through joblib on one thread each, and bring their warnings and errors home."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from .notices import Notice, collect_warnings, emit
from .threads import one_thread

Item = TypeVar("Item")

_LONG_SECONDS = 10


@dataclass(frozen=True)
class Task:
    label: str  # the nuisance and the fold, for messages
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def _perform(task: Task) -> tuple[Any, list[Notice]]:
    with one_thread(), collect_warnings() as notices:
        try:
            result = task.function(*task.arguments)
        except Exception as error:
            name = getattr(error, "learner_name", "A learner")
            raise RuntimeError(
                f"{name} failed on {task.label}. {type(error).__name__}: {error}"
            ) from error
    return result, notices


class Runner:
    """Passes each distinct warning on once, over all its calls."""

    def __init__(self, n_jobs: int | None = None, progress: Any = None) -> None:
        self.n_jobs, self.progress = n_jobs, progress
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
        if effective_n_jobs(self.n_jobs) == 1:
            return map(_perform, tasks)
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


def with_progress(items: Collection[Item], description: str, verbose: int) -> Iterable[Item]:
    """A bar appears at once if `verbose`, and otherwise once the work has proved long."""
    from tqdm.std import tqdm

    if verbose:
        from tqdm.auto import tqdm
    return tqdm(items, desc=description, delay=0 if verbose else _LONG_SECONDS, leave=bool(verbose))
