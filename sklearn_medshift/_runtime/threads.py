"""Keep numerical libraries to one thread."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from sklearn import config_context
from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Found afresh after any import, which may have loaded a library."""
    return ThreadpoolController()


class _BlasLimit:
    """BLAS has one limit for the process, so the first fit in sets it and the last out lifts it."""

    def __init__(self) -> None:
        self.lock, self.users, self.limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                pools = _thread_pools(len(sys.modules)).select(user_api="blas")
                self.limit.enter_context(pools.limit(limits=1))
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.close()


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums then run in one order, so the numbers do not depend on n_jobs."""
    openmp = _thread_pools(len(sys.modules)).select(user_api="openmp")  # each thread has its own
    with _BLAS_LIMIT, openmp.limit(limits=1), config_context(transform_output="default"):
        yield
