"""The items that gadgets pass to one another, and the two that leave a chain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from psstream.mrd import Acquisition, AcquisitionHeader, Image

OutputKind = Literal["window", "live", "final", "cine"]
OUTPUT_KINDS: tuple[OutputKind, ...] = ("window", "live", "final")
"""The outputs that give an image for each acquired frame."""
EVERY_OUTPUT: tuple[OutputKind, ...] = (*OUTPUT_KINDS, "cine")
STREAMED_OUTPUTS: tuple[OutputKind, ...] = ("window", "live")
"""Those that come while the scan runs."""


class SeriesKey(NamedTuple):
    """What is reconstructed apart."""

    slice: int = 0
    contrast: int = 0
    set: int = 0

    @property
    def spelled(self) -> str:
        """Words such as " of slice 2", to follow a noun in a message; none for the first series."""
        return "".join(f" of {name} {value}" for name, value in self._asdict().items() if value)


@dataclass(slots=True)
class Received:
    """An acquisition as it enters the chain, with its time of arrival on `time.monotonic`.

    A server that is behind gives the time at which it could have had it, by the scan's own clock.
    """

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
    """One line, spoke or spiral arm of k-space.

    Attributes
    ----------
    data
        complex64 (coil, sample); after `regrid`, (coil, column) in image space along the readout.
    row
        Its place on the phase-encoding grid, whose centre is at `n_rows // 2`; -1 for a navigator off it.
    seconds
        Time since the first readout, on the scan's own clock.
    usable
        False for a readout with a faulty sample. It travels on as zeros, in case it marks a frame's start.
    trajectory
        float32 (sample, 2): kx and ky in cycles a pixel of the solved grid, so within ±0.5; None for a
        Cartesian line. Where there is one, `data` stays in k-space and `row` only tells paths apart.
    """

    header: AcquisitionHeader
    data: np.ndarray
    key: SeriesKey
    row: int
    seconds: float
    arrived: float
    usable: bool = True
    trajectory: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + (0 if self.trajectory is None else self.trajectory.nbytes)


@dataclass(slots=True)
class Stamp:
    """Which frame this is. Header and times are those of its first readout; see `Readout`.

    Attributes
    ----------
    index
        Its number in its series, from 0.
    repetition
        The scan's own counter where that marks the frames, else `index`.
    beats
        For a phase of a gated scan, the lengths in seconds of the beats that it was gathered from. Its
        `seconds` then count from the trigger.
    is_sound
        False if the receiver was at fault. Its images are then not trusted, however well they fit.
    beat_counts
        The gated scan's beats: all, those used, and the irregular ones. None if the stamps do not time the
        triggers, so that `beats` is only assumed.
    """

    key: SeriesKey
    index: int
    repetition: int
    header: AcquisitionHeader
    seconds: float
    arrived: float
    beats: tuple[float, ...] = ()
    is_sound: bool = True
    beat_counts: tuple[int, int, int] | None = None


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
    """Consecutive reconstructed frames of one series.

    Attributes
    ----------
    data
        complex64 (frame, row, column), in the units of the (whitened) readouts.
    ordinal
        The series' place among the scan's slices, contrasts and sets, from 0.
    field_of_view_mm
        Along readout, phase encoding and slice.
    misfits, trusted
        For each frame, where known: how ill its readouts were predicted, 1 being usual for the scan, and
        whether it can be trusted.
    used
        The values that settings left at `auto` took for these frames, by the settings' names.
    meta
        Further meta attributes for each of its images.
    """

    kind: OutputKind
    stamps: list[Stamp]
    data: np.ndarray
    ordinal: int
    frame_seconds: float
    field_of_view_mm: tuple[float, float, float]
    warming_up: bool = False
    misfits: Sequence[float] | None = None
    trusted: Sequence[bool] | None = None
    used: Mapping[str, object] | None = None
    meta: Mapping[str, str] | None = None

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
    prompted
        When the readout arrived that set off its making; None if the end of the scan did. The run sets it.
    """

    image: Image
    kind: OutputKind
    arrived: float
    warming_up: bool = False
    prompted: float | None = field(default=None, compare=False)

    @property
    def nbytes(self) -> int:
        return self.image.data.nbytes


@dataclass(frozen=True, slots=True)
class Notice:
    """Something that the user should be told, which does not end the scan."""

    level: Literal["info", "warning"]
    text: str
