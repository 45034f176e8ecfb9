"""Fills the skipped lines of single frames from their own neighbours (Griswold et al., 2002).

It is for frames a heartbeat apart, as in perfusion, which have no neighbours in time to lean on.
"""

from collections.abc import Sequence

import numpy as np

from psstream.recon.fourier import to_image, to_kspace
from psstream.recon.frames import Frame, Lines

# Kernels: the lines on either side of a gap, and the fewest rows of examples that teach them without overfit.
_DEPTHS, _MOST_TAUGHT = ((2, 20), (1, 4)), 48
# Samples on either side of a column.
_SAMPLES = 2
_REGULAR = 0.9


def step_of(rows: np.ndarray) -> tuple[int, int]:
    """Give the step and the first row of the lattice that some rows fill; a step of 0 if there is none."""
    rows = np.unique(rows)
    for step in range(1, 7):
        first = int(np.bincount(rows % step).argmax())
        span = np.arange(rows[0], rows[-1] + 1)
        if len(rows) > step and np.isin(span[span % step == first], rows).mean() >= _REGULAR:
            return step, first
    return 0, 0


class Grappa:
    """Learns from the frames' reference lines or, where they have none, from their average in time."""

    def __init__(self, frames: Sequence[Frame], n_rows: int) -> None:
        reference = Lines.joined([frame.reference for frame in frames])
        imaging = Lines.joined([frame.imaging for frame in frames])
        mean, self._known = _mean(reference if len(reference) else imaging, n_rows)
        self._examples = to_kspace(mean, -1)
        self._extent = range(imaging.rows.min(), imaging.rows.max() + 1)
        self._fits: dict[tuple[int, int], tuple[np.ndarray, ...] | None] = {}

    def completed(self, lines: Lines) -> Lines | None:
        """Give every row once; None if the lines lie on no lattice, or the coils or examples are too few."""
        step, first = step_of(lines.rows)
        if not step or 2 * step > max(2, lines.data.shape[1]):
            return None
        mean, is_known = _mean(lines, len(self._known))
        kspace, rows, known = to_kspace(mean, -1), np.array(self._extent), np.flatnonzero(is_known)
        outer = np.hstack(list(kspace[known[np.argsort(-np.abs(known - len(kspace) // 2))[:2]]]))
        noise = float(np.median(np.linalg.eigvalsh(outer @ outer.conj().T))) / outer.shape[1]
        # A dark frame has more noise for its signal than the examples, and needs a tamer kernel.
        shared = known[self._known[known]]
        signal = np.linalg.norm(kspace[shared]) ** 2 / (np.linalg.norm(self._examples[shared]) ** 2 + 1e-300)
        ridge = noise * len(rows) * kspace.shape[2] / max(float(signal), 1e-12)
        for gap in range(1, step):
            targets = rows[((rows - first) % step == gap) & ~is_known[rows]]
            if (fit := self._fit(step, gap)) is None:
                return None
            offsets, values, vectors, projected = fit
            weights = vectors @ (projected / (values + ridge + 1e-9 * values[-1])[:, None])
            filled = _neighbours(kspace, targets, offsets) @ weights
            kspace[targets] = filled.reshape(len(targets), kspace.shape[2], kspace.shape[1]).swapaxes(1, 2)
        return Lines(to_image(kspace[rows], -1).astype(np.complex64), rows)

    def zero_filled(self, lines: Lines) -> Lines:
        """Give every row once, with zeros for those that are missing."""
        rows = np.array(self._extent)
        return Lines(_mean(lines, len(self._known))[0][rows].astype(np.complex64), rows)

    def _fit(self, step: int, gap: int) -> tuple[np.ndarray, ...] | None:
        """Give the rows that a gap is filled from, and its normal equations in their eigenvectors."""
        if (step, gap) not in self._fits:
            self._fits[step, gap], known = None, np.flatnonzero(self._known)
            for depth, fewest in _DEPTHS:
                offsets = step * np.arange(1 - depth, depth + 1) - gap
                taught = known[np.isin(known[:, None] + offsets, known).all(axis=1)]
                if len(taught) >= fewest:
                    taught = taught[np.argsort(np.abs(taught - len(self._known) // 2))[:_MOST_TAUGHT]]
                    sources = _neighbours(self._examples, taught, offsets)
                    targets = self._examples[taught].swapaxes(1, 2).reshape(len(sources), -1)
                    values, vectors = np.linalg.eigh(sources.conj().T @ sources)
                    projected = vectors.conj().T @ (sources.conj().T @ targets)
                    self._fits[step, gap] = offsets, values, vectors, projected
                    break
        return self._fits[step, gap]


def _mean(lines: Lines, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's mean, (row, coil, column), and which rows there are."""
    sums, counts = (
        np.zeros((n_rows, *lines.data.shape[1:]), complex),
        np.bincount(lines.rows, minlength=n_rows),
    )
    np.add.at(sums, lines.rows, lines.data)
    return sums / np.maximum(counts, 1)[:, None, None], counts > 0


def _neighbours(kspace: np.ndarray, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Gather what lies around each sample of some rows of (row, coil, sample), as (sample, neighbour)."""
    margin = int(np.abs(offsets).max())
    padded = np.pad(kspace, ((margin, margin), (0, 0), (_SAMPLES, _SAMPLES)))[
        rows[:, None] + offsets + margin
    ]
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _SAMPLES + 1, axis=-1)
    return windows.transpose(0, 3, 1, 2, 4).reshape(-1, len(offsets) * kspace.shape[1] * (2 * _SAMPLES + 1))
