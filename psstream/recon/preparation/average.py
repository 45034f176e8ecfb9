"""The time average of a series as its frames come and go, and the encoding whose maps are made from it."""

from collections import deque
from typing import Protocol

import numpy as np

from psstream.recon.encoding.canvas import Canvas
from psstream.recon.encoding.cartesian import Cartesian
from psstream.recon.encoding.interface import Encoding
from psstream.recon.encoding.spread import Spreads
from psstream.recon.encoding.trajectory import Trajectory
from psstream.recon.frames import Frame, Lines, RowAverage
from psstream.recon.preparation.coil_images import coil_images
from psstream.recon.preparation.maps import Maps, estimate_maps, maps_of

Layout = int | Canvas
"""What a series is solved on: the number of rows of a Cartesian one, or else its canvas."""

# New maps cost a pass over all of a trajectory's frames, so they wait until this share of a growing
# history is new, or all of a full one.
_STALE_SHARE = 0.6
# Nkspc. It bounds the cost of maps in a long scan; at 8, images lose over 1 dB.
_ENOUGH = 32.0


class Average(Protocol):
    """The readouts that maps are made from."""

    def add(self, frames: list[Frame]) -> None:
        """Count frames in."""

    def remove(self, frame: Frame) -> None:
        """Count the oldest frame out."""

    def counts(self) -> np.ndarray:
        """Give the imaging lines at each k-space row, or as many as the readouts are worth."""

    def encoding(self, layered: bool) -> Encoding:
        """Make the encoding, with a second layer if that is allowed and needed."""


def average_for(layout: Layout, first: Frame) -> Average:
    """Make the empty average that suits a series."""
    if isinstance(layout, Canvas):
        return TrajectoryAverage(layout)
    return CartesianAverage((layout, *first.imaging.data.shape[1:]))


class CartesianAverage:
    """The `Average` of rows, for a shape of rows, virtual coils and columns."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._imaging = shape, RowAverage(*shape)
        self._reference: RowAverage | None = None
        self._maps: Maps | None = None

    def add(self, frames: list[Frame]) -> None:
        for frame in frames:
            self._imaging.add(frame.imaging)
        # Reference lines may come only once, so they stay until newer ones come.
        if any(len(frame.reference) for frame in frames):
            reference = Lines.joined([frame.reference for frame in frames])
            self._reference = self._reference or RowAverage(*self._shape)
            self._reference.forget(reference.rows)
            self._reference.add(reference)
        self._maps = None

    def remove(self, frame: Frame) -> None:
        self._imaging.remove(frame.imaging)
        self._maps = None

    def counts(self) -> np.ndarray:
        return self._imaging.counts.copy()

    def encoding(self, layered: bool) -> Cartesian:
        maps = self._maps = self._maps or estimate_maps(self._imaging, self._reference)
        rows = np.flatnonzero(self._imaging.counts)
        return Cartesian(maps.first, slice(rows[0], rows[-1] + 1), maps.second() if layered else None)


class TrajectoryAverage:
    """The `Average` of spokes or spiral arms. Nothing wraps on a canvas, so there is no second layer."""

    def __init__(self, canvas: Canvas) -> None:
        self._canvas, self._spreads = canvas, Spreads(canvas)
        self._readouts: deque[Lines] = deque()
        self._n_readouts = self._n_new = self._n_gone = 0
        self._encoding: Trajectory | None = None

    def add(self, frames: list[Frame]) -> None:
        self._readouts.extend(frame.imaging for frame in frames)
        self._n_readouts += sum(len(frame.imaging) for frame in frames)
        self._n_new += len(frames)

    def remove(self, frame: Frame) -> None:
        self._n_readouts -= len(self._readouts.popleft())
        self._n_gone += 1

    def counts(self) -> np.ndarray:
        n_rows = self._canvas.matrix[0]
        return np.full(n_rows, self._n_readouts * self._canvas.lines_a_readout / n_rows)

    def encoding(self, layered: bool) -> Trajectory:
        n_frames = len(self._readouts)
        is_stale = self._n_gone >= n_frames if self._n_gone else self._n_new >= _STALE_SHARE * n_frames
        if self._encoding is None or is_stale:
            readouts, canvas = list(self._readouts), self._canvas
            # At random, since every n-th frame could repeat the same angles.
            chosen = np.random.default_rng(0).permutation(len(readouts))
            chosen = chosen[: int(np.ceil(len(readouts) * _ENOUGH / self.counts()[0]))]
            images = coil_images(
                [readouts[frame] for frame in chosen], canvas.areas_of, canvas.shape, canvas.scale
            )
            maps = maps_of(images)
            self._encoding, self._n_new, self._n_gone = Trajectory(maps.first, canvas, self._spreads), 0, 0
        return self._encoding
