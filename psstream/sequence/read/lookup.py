"""A folder of Pulseq files, as a table by name and by hash. What a client sends is never used as a path."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from psstream.mrd import ScanHeader, quote
from psstream.sequence.interpreters import HASH_PARAMETER
from psstream.sequence.read.encoding import Layout, lay_out
from psstream.sequence.read.parsing import file_hashes, signature
from psstream.sequence.read.timeline import Timeline, read_timeline

_MOST_FILES = 10_000
_SHORTEST_PREFIX = 8
_MOST_FAULTS_NAMED = 3


@dataclass(frozen=True)
class SequenceFile:
    """A Pulseq file that has been read."""

    name: str
    hashes: tuple[str, ...]
    timeline: Timeline
    layout: Layout

    @property
    def hash(self) -> str:
        return self.hashes[0]


def stated_hash(header: ScanHeader) -> str | None:
    """Give the hash in a scan's header. It may have a suffix, and other sequences put words there."""
    found = re.search("[0-9a-f]{32}", str(header.user_parameters.get(HASH_PARAMETER, "")).lower())
    return found[0] if found else None


def open_sequence(path: Path) -> SequenceFile:
    """Read a file, or take it from the last few that were read if it has not changed."""
    return _opened(path, _version(path))


def find_sequence(folder: Path, key: str) -> SequenceFile | None:
    """Find a file by its name, with or without .seq, or by its hash, of which the first 8 digits will do.

    The folder is listed at each call, so a file can be added while a server runs.
    """
    try:
        paths = [path for path in _listed(folder) if path.is_file()]
        matches = [path for path in paths if key in (path.name, path.stem)]
        if not matches and len(key) >= _SHORTEST_PREFIX:
            by_hash = {own: path for path in reversed(paths) for own in _hashes(path, _version(path))}
            matches = sorted({path for own, path in by_hash.items() if own.startswith(key.lower())})
        if len(matches) > 1:
            raise ValueError(
                f"{quote(key)} fits both {matches[0].name} and {matches[1].name} in --sequence-dir"
            )
        return open_sequence(matches[0]) if matches else None
    except OSError as error:
        raise ValueError(f"--sequence-dir cannot be read: {error.strerror}") from None


def passed_over(folder: Path) -> str:
    """Say which files no hash can find, and why; nothing if there are none. A fault is never raised."""
    try:
        faults = [
            _fault(path, _version(path)) if path.is_file() else f"the sequence {path.name} is not a file"
            for path in _listed(folder)
        ]
    except OSError as error:
        return f"--sequence-dir cannot be read: {error.strerror}"
    except ValueError as error:
        return str(error)
    named = [fault for fault in faults if fault]
    if len(named) > _MOST_FAULTS_NAMED:
        named[_MOST_FAULTS_NAMED:] = [f"nor can {len(named) - _MOST_FAULTS_NAMED} more be used"]
    return "; ".join(named)


def _listed(folder: Path) -> list[Path]:
    paths = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".seq")
    if len(paths) > _MOST_FILES:
        raise ValueError(f"--sequence-dir holds over {_MOST_FILES} sequences")
    return paths


def _version(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=_MOST_FILES)
def _hashes(path: Path, version: tuple[int, ...]) -> tuple[str, ...]:
    try:
        return file_hashes(path)
    except OSError:
        # One file that cannot be read must not cost the scans of the others.
        return ()


@lru_cache(maxsize=_MOST_FILES)
def _fault(path: Path, version: tuple[int, ...]) -> str | None:
    try:
        # A file with a signature is found by it whatever else is wrong, and that is told then.
        if not signature(path):
            read_timeline(path)
    except OSError as error:
        return f"the sequence {path.name} cannot be read: {error.strerror}"
    except ValueError as error:
        return str(error)
    return None


@lru_cache(maxsize=4)
def _opened(path: Path, version: tuple[int, ...]) -> SequenceFile:
    timeline = read_timeline(path)
    try:
        return SequenceFile(path.name, file_hashes(path), timeline, lay_out(timeline))
    except ValueError as error:
        raise ValueError(f"the sequence {path.name} cannot be used: {error}") from None
