"""Items that only the built-in gadgets pass among themselves."""

import threading
from dataclasses import dataclass, field

import numpy as np

from psstream.gadgets.grid import Grid
from psstream.pipeline import Navigator, SeriesKey, Stamp
from psstream.recon.frames import Frame
from psstream.recon.preparation.average import Layout
from psstream.recon.preparation.calibration import Levels
from psstream.recon.subspace.recursion import FilterState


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
    intensity_correction
        (row, column): factors that divide out the coils' shading, if that is asked for.
    is_preview
        Whether it is a rough stand-in, from a part of the warm-up, whose frames come as `Early`.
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
    intensity_correction: np.ndarray | None
    is_preview: bool = False

    @property
    def hop_seconds(self) -> float:
        return self.hop * self.frame_seconds

    @property
    def key(self) -> SeriesKey:
        return self.first.key

    def frames_in(self, seconds: float) -> int:
        """Count the frames in a stretch of time; at least one."""
        return max(1, round(seconds / self.frame_seconds))


@dataclass(frozen=True)
class Early:
    """A navigator or a frame in the virtual coils of its series' preview."""

    item: Navigator | Gathered


@dataclass
class Streamed:
    """A frame of a stream, as the live thread and the solver's both hold it.

    Attributes
    ----------
    needs
        The number of a frame. At a scanner's pace, this one is filtered with the first solution that has it.
    filtered
        Left, under the `lock`, by whichever thread filters it first.
    """

    stamp: Stamp
    frame: Frame
    needs: int
    filtered: FilterState | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True)
class Cue:
    """What a live frame is made from.

    Attributes
    ----------
    navigator
        (line, coil, column), if the scan has any.
    seen
        The newest whole frame: the one before a navigator, or else the frame itself.
    outdated
        Solutions up to this frame have channels that have failed since.
    """

    series: Series
    stamp: Stamp
    navigator: np.ndarray | None
    seen: Streamed | None
    outdated: int
    urgent = True

    @property
    def nbytes(self) -> int:
        return self.seen.frame.nbytes if self.seen else 0


@dataclass(frozen=True)
class Hop:
    """The frames of one acquisition window, and the navigator after them if there is one."""

    series: Series
    frames: list[Streamed]
    following: np.ndarray | None

    @property
    def nbytes(self) -> int:
        return sum(item.frame.nbytes for item in self.frames)


@dataclass(frozen=True)
class Turn:
    """A hop whose turn has come."""

    hop: Hop

    @property
    def nbytes(self) -> int:
        return self.hop.nbytes


@dataclass(frozen=True)
class Preview:
    """The frames that a series' preview is solved from. They go past the solver."""

    hop: Hop
    urgent = True

    @property
    def series(self) -> Series:
        return self.hop.series
