"""How much memory this process may still take."""

import os
from contextlib import suppress
from pathlib import Path

from joblib import effective_n_jobs
from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    ThreadingBackend,
    get_active_backend,
)

_LOCAL_BACKENDS = LokyBackend, MultiprocessingBackend, ThreadingBackend
_IDLE_WORKER_BYTES = 2e8  # a thread's stack, heap and BLAS buffers, or a process's imports


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    if n_bytes > (room := available_memory()):
        raise ValueError(
            f"{what} would take about {n_bytes / 1e9:.1f} GB more memory, and this process may "
            f"take only {max(room, 0) / 1e9:.1f} GB more. {cure}"
        )


def jobs_that_fit(n_jobs: int | None, first: float, each_more: float) -> int | None:
    """`n_jobs`, or fewer if the bytes of that many workers would not fit on this machine."""
    more = effective_n_jobs(n_jobs) - 1
    if not more or not isinstance(get_active_backend()[0], _LOCAL_BACKENDS):
        return n_jobs
    room_for = (available_memory() - first) / (each_more + _IDLE_WORKER_BYTES)
    return n_jobs if more <= room_for else 1 + max(int(room_for), 0)


def available_memory() -> float:
    """Under the tightest of its own limit, its container's and the machine's; infinite if unknown.

    Other processes are not counted, so that the answer does not come and go.
    """
    room, mapped, resident = [float("inf")], 0, 0
    with suppress(OSError, AttributeError, ValueError):
        page = os.sysconf("SC_PAGE_SIZE")
        mapped, resident = (page * int(x) for x in Path("/proc/self/statm").read_text().split()[:2])
        room.append(page * os.sysconf("SC_PHYS_PAGES") - resident)
    for limit in "memory.max", "memory/memory.limit_in_bytes":
        with suppress(OSError, ValueError):
            room.append(int(Path("/sys/fs/cgroup", limit).read_text()) - resident)
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            room.append(cap - mapped)
    return min(room)
