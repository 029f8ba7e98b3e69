"""Keep numerical libraries to one thread, also when several fits run in threads of their own."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from sklearn import config_context
from threadpoolctl import ThreadpoolController


class ProcessWide:
    """A setting of the whole process: the first thread in applies it, and the last out lifts it.

    If each thread did both, they could put the old settings back in the wrong order.
    """

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._applied = setting, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._applied.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._applied.close()


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Finding them is slow, so it is repeated only after an import, which may have added one."""
    return ThreadpoolController()


def _limit(user_api: str) -> AbstractContextManager[Any]:
    return _thread_pools(len(sys.modules)).select(user_api=user_api).limit(limits=1)


_blas_limit = ProcessWide(lambda: _limit("blas"))


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums then run in one order, so the numbers do not depend on n_jobs."""
    # BLAS has one limit for the process, and OpenMP one for each thread.
    with _blas_limit, _limit("openmp"), config_context(transform_output="default"):
        yield
