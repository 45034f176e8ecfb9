"""Items that only the built-in gadgets pass among themselves."""

import math
from dataclasses import dataclass

import numpy as np

from psstream.gadgets.grid import Grid
from psstream.pipeline import SeriesKey, Stamp
from psstream.recon.frames import Frame
from psstream.recon.preparation.average import Layout
from psstream.recon.preparation.calibration import Levels


@dataclass(frozen=True)
class Whitened:
    """Says that the readouts which follow have noise of variance 1, by this (coil, channel) matrix."""

    matrix: np.ndarray


@dataclass(frozen=True)
class Gathered:
    """A whole frame."""

    stamp: Stamp
    frame: Frame

    @property
    def nbytes(self) -> int:
        return self.frame.nbytes


@dataclass(frozen=True)
class Pause:
    """Says that a series has fallen silent while others go on, as when slices come in sequence."""

    key: SeriesKey


@dataclass(frozen=True)
class Moved:
    """Says that a slice has moved: its series is over, and its next frame is frame 0 of a new one."""

    key: SeriesKey


@dataclass(frozen=True)
class ChannelsLost:
    """Says that a series goes on without some channels, in other virtual coils.

    `carry` is (new coil, old coil, column or 1), and takes its earlier frames into those.
    """

    key: SeriesKey
    carry: np.ndarray


@dataclass(frozen=True)
class Lately:
    """The stamps of the last second's frames, of any series. Their headers tell of the ECG."""

    stamps: list[Stamp]


@dataclass(frozen=True)
class Series:
    """What the warm-up fixed for one slice, contrast and set. It goes ahead of the first frame.

    Attributes
    ----------
    n_warm_up, hop
        Frames in the first solve, and in each acquisition window after it.
    first
        The first frame's stamp, which ties the scan's clock to ours.
    evening
        (row, column): factors that divide out the coils' shading, if that is asked for.
    """

    ordinal: int
    grid: Grid
    layout: Layout
    levels: Levels
    frame_seconds: float
    n_warm_up: int
    hop: int
    first: Stamp
    navigated: bool
    n_coils: int
    evening: np.ndarray | None

    @property
    def hop_seconds(self) -> float:
        return self.hop * self.frame_seconds

    @property
    def key(self) -> SeriesKey:
        return self.first.key

    def ended(self, stamp: Stamp) -> float:
        """Say when a frame was over, on `time.monotonic`: as it came, or later in too fast a replay."""
        return (
            max(stamp.arrived, self.first.arrived + stamp.seconds - self.first.seconds) + self.frame_seconds
        )

    def frames_in(self, seconds: float) -> int:
        """Count the frames in a stretch of time; at least one."""
        return max(1, round(seconds / self.frame_seconds))


@dataclass(frozen=True)
class Cue:
    """What a live frame is made from.

    Attributes
    ----------
    ordinal
        That of its `Series`.
    navigator
        (line, coil, column); empty if the scan has none.
    seen
        The newest whole frame: the one before a navigator, or else the frame itself.
    """

    ordinal: int
    stamp: Stamp
    navigator: np.ndarray
    seen: Frame | None
    urgent = True

    @property
    def nbytes(self) -> int:
        return self.navigator.nbytes + (self.seen.nbytes if self.seen else 0)


@dataclass(frozen=True)
class Hop:
    """The frames of one acquisition window, and the navigator after them if there is one."""

    series: Series
    frames: list[Gathered]
    following: np.ndarray | None

    @property
    def nbytes(self) -> int:
        return sum(frame.nbytes for frame in self.frames)


@dataclass(frozen=True)
class Turn:
    """A hop whose turn has come.

    Attributes
    ----------
    due, following
        When its first hop was over, and when the next will be, on `time.monotonic`. Infinite if there is
        no hurry.
    """

    hop: Hop
    due: float = math.inf
    following: float = math.inf

    @property
    def nbytes(self) -> int:
        return self.hop.nbytes
