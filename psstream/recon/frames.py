"""A scan as frames of readouts. Cartesian ones are already transformed to image space along the readout."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psstream.recon.kernel.jit import as_single, entry


@dataclass(frozen=True, slots=True)
class Lines:
    """Readouts, complex64 (line, coil, column), and the k-space row of each.

    Spokes and spiral arms stay in k-space, as (readout, coil, sample). Their `positions` are float32
    (readout, sample, 2), kx then ky in cycles a pixel of the solved grid, and their `rows` place nothing.
    """

    data: np.ndarray
    rows: np.ndarray
    positions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray | slice) -> "Lines":
        positions = None if self.positions is None else self.positions[which]
        return Lines(self.data[which], self.rows[which], positions)

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + (0 if self.positions is None else self.positions.nbytes)

    @classmethod
    def joined(cls, parts: Sequence["Lines"]) -> "Lines":
        """Put lines one after another."""
        positions = [part.positions for part in parts if part.positions is not None]
        return cls(
            np.concatenate([part.data for part in parts]),
            np.concatenate([part.rows for part in parts]),
            np.concatenate(positions) if positions else None,
        )

    def powers(self) -> np.ndarray:
        """Give each line's mean squared sample."""
        size = self.data.shape[1] * self.data.shape[2]
        flat = self.data.reshape(len(self), size)
        return np.vecdot(flat, flat).real.astype(float) / size


@dataclass(frozen=True, slots=True)
class Frame:
    """The readouts of one time point. `reference` lines serve the coil maps only."""

    navigator: Lines
    imaging: Lines
    reference: Lines

    @property
    def nbytes(self) -> int:
        return self.navigator.nbytes + self.imaging.nbytes + self.reference.nbytes


def imaging_of(frames: Sequence[Frame]) -> tuple[Lines, np.ndarray]:
    """Gather the imaging lines, and the index in `frames` that each belongs to."""
    counts = [len(frame.imaging) for frame in frames]
    return Lines.joined([frame.imaging for frame in frames]), np.repeat(np.arange(len(frames)), counts)


def navigators_of(frames: Sequence[Frame]) -> np.ndarray:
    """Gather the navigators as (frame, navigator sample)."""
    return np.stack([frame.navigator.data.ravel() for frame in frames])


def smooth_in_time(
    navigators: np.ndarray, weight: float, before: np.ndarray | None = None, after: np.ndarray | None = None
) -> np.ndarray:
    """Move each navigator towards its two neighbours, by `weight` each. A missing neighbour is left out."""
    if weight == 0:
        return navigators
    first = navigators[0] if before is None else before.ravel()
    last = navigators[-1] if after is None else after.ravel()
    padded = np.concatenate([first[None], navigators, last[None]])
    return (1 - 2 * weight) * navigators + weight * (padded[:-2] + padded[2:])


@dataclass(frozen=True)
class RowAverage:
    """The mean of the lines at each k-space row, complex64 (row, coil, column), and their number."""

    mean: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, readouts: Sequence[Lines], n_rows: int) -> "RowAverage":
        """Average lines. Rows without any are zero."""
        sums, counts = np.zeros((n_rows, *readouts[0].data.shape[1:]), np.complex64), np.zeros(n_rows, int)
        for lines in readouts:
            _add_rows(sums, counts, as_single(lines.data), lines.rows.astype(int))
        return cls(sums * (1 / np.maximum(counts, 1)).astype(np.float32)[:, None, None], counts)


@entry
def _add_rows(sums: np.ndarray, counts: np.ndarray, data: np.ndarray, rows: np.ndarray) -> None:
    for line, row in enumerate(rows):
        if not 0 <= row < len(sums) or data.shape[1:] != sums.shape[1:]:
            raise ValueError("the readouts do not fit the matrix")
        counts[row] += 1
        for coil in range(data.shape[1]):
            for column in range(data.shape[2]):
                sums[row, coil, column] += data[line, coil, column]
