"""Run tasks through joblib, on as many workers as memory allows, with their warnings and errors."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from joblib import effective_n_jobs, parallel_config
from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    ThreadingBackend,
    get_active_backend,
)
from sklearn.utils.parallel import Parallel, delayed

from .notices import Notice, collect_warnings, emit, one_thread
from .progress import expect_steps

_LOCAL_BACKENDS = LokyBackend, MultiprocessingBackend, ThreadingBackend
_IDLE_WORKER_BYTES = 2e8  # a thread's stack, heap and BLAS buffers, or a process's imports


@dataclass(frozen=True)
class Task:
    """One call for a worker to make."""

    label: str  # the nuisance and the fold, for messages
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def in_dask_worker() -> bool:
    """Return whether this code runs on a worker of a Dask cluster."""
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def is_parallel(n_jobs: int | None) -> bool:
    """Return whether tasks go to several workers.

    A fit that is itself a task on a cluster, as in a search, keeps to its one core.
    """
    return effective_n_jobs(n_jobs) > 1 and not in_dask_worker()


class Runner:
    """Runs lists of tasks, and passes each distinct warning on once over all its calls.

    `prefer` is joblib's hint. Each task is a step of any progress bar.
    """

    def __init__(self, n_jobs: int | None = 1, prefer: str | None = None) -> None:
        self.n_jobs, self.prefer = n_jobs, prefer
        self._passed_on: set[Notice] = set()

    def __call__(self, tasks: list[Task]) -> list[Any]:
        return list(self.stream(tasks))

    def stream(self, tasks: list[Task]) -> Iterator[Any]:
        """Yield the results in order as they come, so that large ones need not pile up."""
        advance = expect_steps(len(tasks))
        pending: list[Notice] = []
        for task, (result, notices) in zip(tasks, self._outcomes(tasks), strict=True):
            unseen = [notice for notice in notices if notice not in self._passed_on]
            self._passed_on.update(unseen)
            pending += [
                replace(notice, text=f"{notice.text} (first seen on {task.label})")
                for notice in unseen
            ]
            advance()
            yield result
        emit(pending)

    def _outcomes(self, tasks: list[Task]) -> Iterable[tuple[Any, list[Notice]]]:
        calls: list[Any] = [(task.label, task.function, *task.arguments) for task in tasks]
        if len(tasks) < 2 or not is_parallel(self.n_jobs):
            return (_perform(*call) for call in calls)
        try:
            parallel = Parallel(self.n_jobs, prefer=self.prefer, return_as="generator")
        except ValueError:  # Some backends return only lists.
            parallel = Parallel(self.n_jobs, prefer=self.prefer)
        return parallel(delayed(_perform)(*call) for call in calls)


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse work that needs more memory than is left. The error names `what`, and a `cure`."""
    if n_bytes > (available := available_memory()):
        raise ValueError(
            f"{what} would take about {n_bytes / 1e9:.1f} GB more memory, and this process may "
            f"take only {max(available, 0) / 1e9:.1f} GB more. {cure}"
        )


def jobs_that_fit(n_jobs: int | None, first: float, each_more: float) -> int | None:
    """Return `n_jobs`, or fewer if that many workers would not fit in memory.

    `first` is the bytes that the first worker needs, and `each_more` those of each further one.
    """
    n_extra = effective_n_jobs(n_jobs) - 1
    if not n_extra or not isinstance(get_active_backend()[0], _LOCAL_BACKENDS):
        return n_jobs
    n_that_fit = (available_memory() - first) / (each_more + _IDLE_WORKER_BYTES)
    return n_jobs if n_extra <= n_that_fit else 1 + max(int(n_that_fit), 0)


def available_memory() -> float:
    """Return the bytes that this process may still take, which is infinite if unknown.

    The tightest of its own limit, its container's and the machine's applies. Other processes are
    not counted, so that the answer does not come and go.
    """
    headroom, mapped, resident = [float("inf")], 0, 0
    with suppress(OSError, AttributeError, ValueError):
        page = os.sysconf("SC_PAGE_SIZE")
        mapped, resident = (
            page * int(pages) for pages in Path("/proc/self/statm").read_text().split()[:2]
        )
        headroom.append(page * os.sysconf("SC_PHYS_PAGES") - resident)
    for limit in "memory.max", "memory/memory.limit_in_bytes":
        with suppress(OSError, ValueError):
            headroom.append(int(Path("/sys/fs/cgroup", limit).read_text()) - resident)
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            headroom.append(cap - mapped)
    return min(headroom)


def _perform(label: str, function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Notice]]:
    """Run a task on one thread, and return its result and warnings. An error names the task."""
    # On a cluster, a forest would otherwise spread its trees over the other workers.
    sequential = parallel_config("sequential") if in_dask_worker() else nullcontext()
    with one_thread(), sequential, collect_warnings() as notices:
        try:
            return function(*arguments), notices
        except Exception as error:
            name = getattr(error, "learner_name", "A learner")
            raise RuntimeError(
                f"{name} failed on {label}. {type(error).__name__}: {error}"
            ) from error
