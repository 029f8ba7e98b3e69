"""How much memory this process may still take."""

import os
from contextlib import suppress
from pathlib import Path


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    if n_bytes > (room := available_memory()):
        raise ValueError(
            f"{what} would take about {n_bytes / 1e9:.1f} GB more memory, and this process may "
            f"take only {max(room, 0) / 1e9:.1f} GB more. {cure}"
        )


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
