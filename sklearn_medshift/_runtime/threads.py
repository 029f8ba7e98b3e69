"""Keep numerical libraries to one thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from sklearn import config_context
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums then run in one order, so the numbers do not depend on n_jobs."""
    with _thread_pools().limit(limits=1), config_context(transform_output="default"):
        yield
