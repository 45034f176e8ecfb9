"""Keeping a long-lived server's memory flat under glibc's allocator, and its collector's pauses short."""

import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
# The most that glibc allows to come from the heap, and what may lie free at its top.
_HEAP_ARRAY_BYTES, _KEPT_BYTES = 32 << 20, 64 << 20

_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def use_one_heap() -> None:
    """Have all threads share a heap. Each scan has new threads, whose own heaps would each keep megabytes."""
    if _GLIBC:
        _GLIBC.mallopt(_M_ARENA_MAX, 1)
        # Each hop's arrays would otherwise go back to the system, and cost a fault a page in the next.
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, _HEAP_ARRAY_BYTES)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)


def spare_the_collector() -> None:
    """Put all that start-up has made beyond the collector, whose full pass would stop a scan for 0.1 s."""
    gc.freeze()


def give_back() -> None:
    """Return freed memory to the system."""
    if _GLIBC:
        _GLIBC.malloc_trim(0)
