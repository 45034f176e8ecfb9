"""The CPUs and memory that this process may really use, with affinity and container limits counted."""

import math
import os
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _control_groups(controller: str, root: Path, membership: Path) -> list[Path]:
    """List the folders of this process's control group and its parents, version 1 or 2."""
    groups = [Path(line.rpartition(":")[2].lstrip("/")) for line in _words(membership)]
    parts = {Path(), *groups, *(parent for group in groups for parent in group.parents)}
    return [top / part for top in (root, root / controller) for part in parts]


def cpu_quota(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> float:
    """Find the CPUs that a container limit allows; infinite if there is none."""
    quota = math.inf
    for folder in _control_groups("cpu", root, membership):
        words = _words(folder / "cpu.max")
        words = words or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def thread_count() -> int:
    """Choose the number of worker threads: PSSTREAM_THREADS, or else one for each usable CPU."""
    if asked := os.environ.get("PSSTREAM_THREADS"):
        if not asked.isdigit() or not 1 <= int(asked) <= 1024:
            raise ValueError(f"PSSTREAM_THREADS must be a whole number from 1 to 1024, not {asked!r}")
        return int(asked)
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(visible, cpu_quota())))


def available_memory(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> float:
    """Find the bytes that can still be had; infinite where the system does not tell."""
    available = 1024 * _figure(Path("/proc/meminfo"), "MemAvailable:", math.inf)
    for folder in _control_groups("memory", root, membership):
        limit = _words(folder / "memory.max") or _words(folder / "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            # Not the group's whole usage, which includes file cache that would be given up.
            used = _figure(folder / "memory.stat", "anon", 0) or _figure(
                folder / "memory.stat", "total_rss", 0
            )
            available = min(available, int(limit[0]) - used)
    return available


def _figure(path: Path, name: str, otherwise: float) -> float:
    words = _words(path)
    return int(words[words.index(name) + 1]) if name in words else otherwise


def require_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Refuse work that will not fit, before it starts."""
    if n_bytes > (available := available_memory()):
        amounts = f"{n_bytes / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB is free"
        raise ValueError(f"{purpose} needs about {amounts}; {remedy}")
