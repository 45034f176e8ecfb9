"""The worker threads that all scans share."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be limited.
from threadpoolctl import threadpool_limits

from psstream.recon.machine import thread_count

Task = TypeVar("Task")
Result = TypeVar("Result")


@cache
def limit_blas() -> None:
    """Hold BLAS to one thread for good: its idle threads spin, and would take the cores from ours."""
    threadpool_limits(1, user_api="blas")


@cache
def _pool() -> ThreadPoolExecutor:
    limit_blas()
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="recon")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
    """Map over the worker threads. `work` should release the GIL, and must not call this itself."""
    return list(_pool().map(work, tasks))


def spans(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
