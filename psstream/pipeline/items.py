"""The items that gadgets pass to one another, and the two that leave a chain."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from psstream.mrd import Acquisition, AcquisitionHeader, Image

OutputKind = Literal["window", "live", "final"]
OUTPUT_KINDS: tuple[OutputKind, ...] = ("window", "live", "final")


class SeriesKey(NamedTuple):
    """What is reconstructed apart."""

    slice: int = 0
    contrast: int = 0
    set: int = 0


@dataclass(slots=True)
class Received:
    """An acquisition as it enters the chain, with its time of arrival on `time.monotonic`."""

    acquisition: Acquisition
    arrived: float

    @property
    def nbytes(self) -> int:
        return self.acquisition.data.nbytes


@dataclass(slots=True)
class NoiseReadout:
    """Samples of receiver noise, (coil, sample), and their dwell time in µs."""

    data: np.ndarray
    dwell_us: float


@dataclass(slots=True)
class Readout:
    """One line of k-space.

    Attributes
    ----------
    data
        complex64 (coil, sample); after `regrid`, (coil, column) in image space along the readout.
    row
        Its place on the phase-encoding grid, whose centre is at `n_rows // 2`.
    seconds
        Time since the first readout, on the scan's own clock.
    usable
        False for a dropped readout, which travels on as zeros so that frames keep their places.
    """

    header: AcquisitionHeader
    data: np.ndarray
    key: SeriesKey
    row: int
    seconds: float
    arrived: float
    usable: bool = True

    @property
    def nbytes(self) -> int:
        return self.data.nbytes


@dataclass(slots=True)
class Stamp:
    """Which frame this is: its series, number from 0, first readout's header and times in seconds."""

    key: SeriesKey
    index: int
    header: AcquisitionHeader
    seconds: float
    arrived: float


@dataclass(slots=True)
class Navigator:
    """A frame's navigator, (line, coil, column), sent ahead of the frame as soon as it is whole."""

    stamp: Stamp
    data: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.data.nbytes


@dataclass(slots=True)
class Pictures:
    """Consecutive reconstructed frames of one series, complex64 (frame, row, column), in the data's units."""

    kind: OutputKind
    stamps: list[Stamp]
    data: np.ndarray
    frame_seconds: float
    warming_up: bool = False

    @property
    def nbytes(self) -> int:
        return self.data.nbytes


@dataclass(slots=True)
class Output:
    """A finished image.

    Attributes
    ----------
    arrived
        When its navigator arrived, on `time.monotonic`.
    warming_up
        It had to wait for the first solve, so its latency says nothing about keeping pace.
    """

    image: Image
    kind: OutputKind
    arrived: float
    warming_up: bool = False

    @property
    def nbytes(self) -> int:
        return self.image.data.nbytes


@dataclass(frozen=True, slots=True)
class Notice:
    """Something that the user should be told, which does not end the scan."""

    level: Literal["info", "warning"]
    text: str
