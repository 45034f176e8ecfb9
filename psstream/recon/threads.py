"""The worker threads that all scans share."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be limited.
from threadpoolctl import threadpool_limits

from psstream.recon.machine import thread_count

Task = TypeVar("Task")
Result = TypeVar("Result")

_NICENESS = 10
_per_thread = threading.local()


@cache
def limit_blas() -> None:
    """Hold BLAS to one thread for good: its idle threads spin, and would take the cores from ours."""
    threadpool_limits(1, user_api="blas")


@cache
def _pool(giving_way: bool) -> tuple[ThreadPoolExecutor, int]:
    """Give the threads that help whoever asks, and their number. They inherit the asker's priority."""
    limit_blas()
    n_helpers = max(0, thread_count() - 1)
    return ThreadPoolExecutor(max(1, n_helpers), thread_name_prefix="recon"), n_helpers


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def give_way() -> None:
    """Let other threads go before this one and its helpers, for good; on Linux."""
    if (
        sys.platform == "linux"
        and not hasattr(_per_thread, "giving_way")
        and threading.current_thread() is not threading.main_thread()
    ):
        _per_thread.giving_way = True
        with suppress(OSError):
            os.nice(_NICENESS)


def in_parallel(work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
    """Map on all cores. `work` should release the GIL.

    The caller works too, and each thread takes the next task when it is free. So small jobs cost no
    hand-over, and a job never waits for helpers that are busy with another scan.
    """
    (pool, n_helpers), waiting = _pool(hasattr(_per_thread, "giving_way")), deque(enumerate(tasks))
    results: list[Any] = [None] * len(waiting)

    def drain() -> None:
        while True:
            try:
                number, task = waiting.popleft()
            except IndexError:
                return
            results[number] = work(task)

    helping = [pool.submit(drain) for _ in range(min(n_helpers, len(waiting) - 1))]
    try:
        drain()
    finally:
        waiting.clear()
        for helper in helping:
            if not helper.cancel():
                helper.result()
    return results


def spans(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
