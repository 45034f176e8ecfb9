"""What this package needs of a readout, and what its labels say at face value."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from psstream.mrd import AcquisitionHeader, Flag
from psstream.mrd.messages import NO_TRAJECTORY

Key = tuple[int, int, int]
"""Slice, contrast and set."""


class Labelled(Protocol):
    """Samples, complex64 (coil, sample), with the scanner's labels."""

    @property
    def header(self) -> AcquisitionHeader: ...

    @property
    def data(self) -> np.ndarray: ...


class Placed(Labelled, Protocol):
    """A readout with its row of the grid and its time in seconds; see `psstream.pipeline.Readout`."""

    trajectory: np.ndarray | None

    @property
    def row(self) -> int: ...

    @property
    def seconds(self) -> float: ...

    @property
    def arrived(self) -> float: ...

    @property
    def usable(self) -> bool: ...


class Raw(NamedTuple):
    """A readout as it came, less its discarded samples, and its time of arrival."""

    header: AcquisitionHeader
    data: np.ndarray
    arrived: float
    trajectory: np.ndarray = NO_TRAJECTORY


def line_of(readout: Labelled) -> int:
    """Give a readout's line number, as the scanner counts."""
    return readout.header.idx.kspace_encode_step_1


def mark_of(readout: Placed) -> int:
    """Give what is the same where a readout is repeated: its line number, or the number of its path."""
    return line_of(readout) if readout.trajectory is None else readout.row


def with_line(readout: Raw, line: int) -> Raw:
    """Give a copy with another line number."""
    header = readout.header
    return readout._replace(header=replace(header, idx=replace(header.idx, kspace_encode_step_1=line)))


def key_of(readout: Labelled) -> Key:
    """Give the counters of what is reconstructed apart."""
    counters = readout.header.idx
    return counters.slice, counters.contrast, counters.set


def counters_of(readout: Labelled) -> tuple[int, int]:
    """Give the counters that can mark a frame."""
    return readout.header.idx.repetition, readout.header.idx.phase


def is_flagged(readout: Labelled) -> bool:
    """Say whether a readout has the navigator's flag."""
    return bool(readout.header.flags & Flag.NAVIGATION)


def is_reversed(readout: Labelled) -> bool:
    """Say whether a readout has the flag for running backwards."""
    return bool(readout.header.flags & Flag.REVERSE)


def is_reference(readout: Labelled) -> bool:
    """Say whether a readout is for calibration alone."""
    flags = readout.header.flags
    return bool(flags & Flag.CALIBRATION) and not flags & (Flag.CALIBRATION_AND_IMAGING | Flag.NAVIGATION)


def blankness(readout: Labelled) -> str | None:
    """Name what makes a readout's samples useless, whatever its labels say."""
    if not np.isfinite(readout.data).all():
        return "non-finite"
    return None if readout.data.any() else "zeros"


def likeness(one: Labelled, other: Labelled) -> float:
    """Correlate two readouts' samples: 1 if they differ only by a factor, 0 if they cannot be compared."""
    if one.data.shape != other.data.shape:
        return 0.0
    # Double precision, since the square of a sample need not fit in single.
    first, second = one.data.astype(complex), other.data.astype(complex)
    size = float(np.linalg.norm(first) * np.linalg.norm(second))
    return float(abs(np.vdot(first, second))) / size if 0 < size < np.inf else 0.0
