"""Run tasks through joblib on one thread each, and bring their warnings and errors home."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from joblib import effective_n_jobs
from sklearn import config_context
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

Notice = tuple[type[Warning], str]


@dataclass(frozen=True)
class Task:
    label: str  # the nuisance and the fold, for messages
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums then run in one order, so the numbers do not depend on n_jobs."""
    with _thread_pools().limit(limits=1), config_context(transform_output="default"):
        yield


@contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """Hold warnings back, each once, for the caller to pass on."""
    notices: list[Notice] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield notices
        finally:
            notices.extend(dict.fromkeys((each.category, str(each.message)) for each in caught))


def emit(notices: list[Notice], stacklevel: int = 3) -> None:
    for category, message in notices:
        warnings.warn(message, category, stacklevel=stacklevel)


def _perform(task: Task) -> tuple[Any, list[Notice]]:
    with one_thread(), collect_warnings() as notices:
        try:
            result = task.function(*task.arguments)
        except Exception as error:
            raise RuntimeError(
                f"A learner failed on {task.label}. {type(error).__name__}: {error}"
            ) from error
    return result, notices


def run(tasks: list[Task], n_jobs: int | None, progress: Any = None) -> Iterator[Any]:
    """The results in order, as they come."""
    if effective_n_jobs(n_jobs) == 1:
        outcomes = map(_perform, tasks)
    else:
        try:
            parallel = Parallel(n_jobs, return_as="generator", batch_size=1)
        except ValueError:  # some backends return only lists
            parallel = Parallel(n_jobs, batch_size=1)
        outcomes = parallel(delayed(_perform)(task) for task in tasks)
    first_seen: dict[Notice, str] = {}
    for task, (result, notices) in zip(tasks, outcomes, strict=True):
        for notice in notices:
            first_seen.setdefault(notice, task.label)
        if progress is not None:
            progress.update()
        yield result
    emit([(kind, f"{text} (first seen on {label})") for (kind, text), label in first_seen.items()])


@contextmanager
def progress_bar(total: int, verbose: int) -> Iterator[Any]:
    if not verbose:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="Fitting nuisances", unit="fit") as bar:
        yield bar
