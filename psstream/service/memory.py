"""Keeping a long-lived server's memory flat under glibc's allocator. Elsewhere these do nothing."""

import ctypes
import platform

_M_ARENA_MAX = -8

_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def use_one_heap() -> None:
    """Have all threads share a heap. Each scan has new threads, whose own heaps would each keep megabytes."""
    if _GLIBC:
        _GLIBC.mallopt(_M_ARENA_MAX, 1)


def give_back() -> None:
    """Return freed memory to the system."""
    if _GLIBC:
        _GLIBC.malloc_trim(0)
