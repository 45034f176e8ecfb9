"""The encoding E = M·F·S of every frame apart, for methods that use no subspace.

Movies here are complex64 (column, frame, row): each column is a problem of its own, and fits in cache.
"""

import numpy as np
import scipy.fft
import scipy.sparse

from psstream.recon.fourier import to_image, to_kspace
from psstream.recon.frames import RowAverage
from psstream.recon.machine import thread_count
from psstream.recon.problem import Problem
from psstream.recon.subspace.system import Movie
from psstream.recon.threads import in_parallel


class Encoding:
    """E and the data y. A row that a frame repeats is averaged, so that M is a mask and ‖E‖ ≤ 1.

    A frame has so few rows that summing each directly is quicker than an FFT.
    """

    def __init__(self, problem: Problem) -> None:
        n_frames, n_rows, _ = problem.shape
        lines = problem.imaging
        places, place_of, repeats = np.unique(
            problem.frame_of * n_rows + lines.rows, return_inverse=True, return_counts=True
        )
        self._frame_of, rows = np.divmod(places, n_rows)
        averaged = _summing(place_of, len(places), 1 / repeats[place_of]) @ lines.data.reshape(len(lines), -1)
        self._data = averaged.reshape(-1, *lines.data.shape[1:]).transpose(2, 0, 1).astype(np.complex64, "C")
        # As real matrices, (column, 2·row, 2·coil): BLAS is quicker at thin real products than complex ones.
        maps = problem.maps.transpose(2, 1, 0)
        pairs = np.stack([maps, 1j * maps], axis=2).astype(np.complex64, "C").view(np.float32)
        self._maps = pairs.reshape(len(maps), 2 * n_rows, -1)
        self._waves = to_kspace(np.eye(n_rows), 0).astype(np.complex64)[rows]
        self._conjugate_waves = self._waves.conj()
        self._by_frame = _summing(self._frame_of, n_frames, np.ones(len(places)))

    def misfit(self, column: int, frames: np.ndarray) -> np.ndarray:
        """Compute E·x - y, (line, coil), of one column's (frame, row)."""
        lines = frames.take(self._frame_of, axis=0)
        lines *= self._waves
        return (lines.view(np.float32) @ self._maps[column]).view(np.complex64) - self._data[column]

    def adjoint(self, column: int, samples: np.ndarray | None = None) -> np.ndarray:
        """Apply Eᴴ to one column's (line, coil), by default the data, giving (frame, row)."""
        samples = self._data[column] if samples is None else samples
        lines = (samples.view(np.float32) @ self._maps[column].T).view(np.complex64)
        lines *= self._conjugate_waves
        return (self._by_frame @ lines.view(np.float32)).view(np.complex64)

    def gradient(self, column: int, spectra: np.ndarray) -> np.ndarray:
        """Compute the gradient of ½‖E·x - y‖² for one column's temporal spectra, (frequency, row)."""
        misfit = self.misfit(column, scipy.fft.ifft(spectra, axis=0, norm="ortho"))
        return scipy.fft.fft(self.adjoint(column, misfit), axis=0, norm="ortho", overwrite_x=True)


def _summing(targets: np.ndarray, n_targets: int, weights: np.ndarray) -> scipy.sparse.csr_array:
    """Make the matrix that adds each line, weighted, to its target."""
    entries = (weights.astype(np.float32), (targets, np.arange(len(targets))))
    return scipy.sparse.csr_array(entries, shape=(n_targets, len(targets)))


def encoding_memory(problem: Problem, n_movies: float) -> int:
    """Estimate the bytes of an `Encoding`, its threads' working arrays and some whole movies."""
    n_frames, n_rows, n_columns = problem.shape
    working = thread_count() * (len(problem.imaging) + 4 * n_frames)
    own = 2 * len(problem.imaging) + 8 * n_rows + 5 * len(problem.maps) * n_columns
    return int(
        8 * n_rows * (n_movies * n_frames * n_columns + working + own) + 2 * problem.imaging.data.nbytes
    )


def mean_image(problem: Problem) -> np.ndarray:
    """Form the image, (row, column), of the time-averaged data."""
    kspace = RowAverage.of([problem.imaging], problem.shape[1]).mean
    return (to_image(kspace, 0).swapaxes(0, 1) * problem.maps.conj()).sum(0)


def still_spectra(problem: Problem) -> np.ndarray:
    """Give the temporal spectra, (column, frequency, row), of the mean image held still."""
    n_frames, n_rows, n_columns = problem.shape
    spectra = np.zeros((n_columns, n_frames, n_rows), np.complex64)
    spectra[:, 0] = mean_image(problem).T * n_frames**0.5
    return spectra


def movie_of(spectra: np.ndarray) -> Movie:
    """Turn temporal spectra, (column, frequency, row), into frames."""
    frames = np.empty((*spectra.shape[1:], len(spectra)), np.complex64)

    def transform(row: int) -> None:
        frames[:, row] = scipy.fft.ifft(spectra[:, :, row].T, axis=0, norm="ortho")

    in_parallel(transform, range(frames.shape[1]))
    return Movie(frames)
