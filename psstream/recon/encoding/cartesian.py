"""Cartesian rows: the encoding E = M·F·S, on readouts that are in image space along the readout."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import scipy.fft
import scipy.ndimage

from psstream.recon.encoding.blocks import on_blocks
from psstream.recon.encoding.coefficients import NEIGHBOURHOOD, combine, quantile
from psstream.recon.encoding.encoded import COLUMN_STEP, EncodedRows
from psstream.recon.encoding.interface import Encoding
from psstream.recon.encoding.operator import PhiOperator
from psstream.recon.frames import Lines
from psstream.recon.kernel import columns, sums
from psstream.recon.kernel.fft import plan_for
from psstream.recon.kernel.jit import as_single
from psstream.recon.threads import in_parallel, spans

# For one frame: the cycles a pixel at which its spectrum is expected to have fallen to half, which is tuned,
# and the iterations in which the coils unfold it.
_BANDWIDTH, _FRAME_ITERATIONS = 0.15, 5
_FRAMES_AT_ONCE = 256


class Cartesian(Encoding):
    """Lines of k-space, so that each image column is a problem of its own.

    Parameters
    ----------
    maps
        (coil, row, column). Rows beyond `n_rows`, if that is given, are a further set; see `terms`.
    extent
        The rows from the first that the scan samples to the last.
    """

    separable = True

    def __init__(
        self, maps: np.ndarray, extent: slice = slice(None), columns: slice = slice(None), n_rows: int = 0
    ) -> None:
        self.all_maps, self.extent, self.columns = as_single(maps), extent, columns
        self.shape, self.n_rows = maps.shape[1:], n_rows or maps.shape[1]
        self.maps = as_single(self.shown(self.all_maps))
        self._beyond = np.ones(self.n_rows, bool)
        self._beyond[extent] = False
        self._unitary_maps = self.all_maps * np.float32(self.n_rows**-0.5)
        self._place_of = np.argsort(plan_for(self.n_rows).kspace_rows)

    def narrowed(self, columns: slice) -> "Cartesian":
        return Cartesian(self.maps[..., columns], self.extent, columns)

    def residuals(
        self, vectors: np.ndarray, coefficients: np.ndarray, readouts: Sequence[Lines]
    ) -> list[Lines]:
        rows, starts = _rows_of(readouts)
        data = np.concatenate([lines.data[..., self.columns] for lines in readouts])
        # Either the frames or the components are transformed, whichever are fewer.
        if len(vectors) <= 2 * len(coefficients):
            data -= self._forward(combine(vectors, coefficients), rows, starts)
        else:
            encoded, terms = self.encode(coefficients), np.repeat(vectors, np.diff(starts), axis=0)
            for row in np.unique(rows):
                here = rows == row
                data[here] -= combine(terms[here], encoded[:, row])
        return [Lines(data[start:stop], rows[start:stop]) for start, stop in pairwise(starts)]

    def powers(self, lines: Lines) -> np.ndarray:
        return lines.powers()

    def readout_weights(self, lines: Lines) -> np.ndarray:
        return self._row_weights(lines.rows)

    def _row_weights(self, rows: np.ndarray) -> np.ndarray:
        rows, place, counts = np.unique(rows, return_inverse=True, return_counts=True)
        widths = np.diff(np.concatenate([[-0.5], (rows[1:] + rows[:-1]) / 2, [self.n_rows - 0.5]]))
        return widths[place] / counts[place] / self.n_rows

    def model_error(self, residuals: Sequence[Lines], noise: float) -> np.ndarray:
        """Give the residuals' variance beyond their noise, for each column.

        A fit takes some of the noise with it, by as much as the quietest tenth of the columns is below it.
        """
        weights = self._row_weights(_rows_of(residuals)[0]).astype(np.float32)
        power, start = np.zeros(self.shape[1], np.float32), 0
        for part in spans(len(residuals), _FRAMES_AT_ONCE):
            squares = np.square(np.abs(Lines.joined(residuals[part]).data)).mean(1)
            power += weights[start : (start := start + len(squares))] @ squares
        power = scipy.ndimage.gaussian_filter1d(power, NEIGHBOURHOOD)
        return np.maximum(power - min(noise**2, quantile(power, 1 / 10)), 0)

    def encoded(self, coefficients: np.ndarray, real: bool) -> EncodedRows:
        some = slice(None, None, COLUMN_STEP)
        return EncodedRows(self.narrowed(some).encode(coefficients[..., some]), real, self.columns)

    def shown(self, images: np.ndarray) -> np.ndarray:
        return images[..., : self.n_rows, :]

    def predicted(self, image: np.ndarray, lines: Lines) -> np.ndarray:
        return self._forward(image[None], *_rows_of([lines]))

    def sample_weights(self, lines: Lines) -> np.ndarray:
        """Give each row's share of k-space, (line, 1, 1)."""
        return self.readout_weights(lines).astype(np.float32)[:, None, None]

    def unseen(self, image: np.ndarray, lines: Lines) -> np.ndarray:
        """Take out what each coil shows of (row, column) at these readouts' rows."""
        return image - self.adjoint([Lines(self.predicted(image, lines), lines.rows)])[0]

    def solve_frame(self, lines: Lines, variance: np.ndarray, effort: float) -> np.ndarray:
        # What a few rows leave open folds across the image, where spokes only streak; so less is ventured.
        one, variance = np.ones((1, 1)), variance / 3
        phi = self.roughened(self.phi([lines], one), 1 / float(variance.max()) / _BANDWIDTH**2)
        change, _ = self.operator(phi).solve(
            self.adjoint([lines]),
            inverse=self.preconditioner(phi, one / float(variance.mean())),
            weights=1 / variance,
            tolerance=0,
            most_iterations=max(1, round(effort * _FRAME_ITERATIONS)),
        )
        return change[0]

    def adjoint(self, readouts: Sequence[Lines]) -> np.ndarray:
        """Compute Eᴴy of each frame, (frame, row, column)."""
        return self._adjoint(np.concatenate([lines.data for lines in readouts]), *_rows_of(readouts))

    def encode(self, coefficients: np.ndarray) -> np.ndarray:
        """Compute FS·U, (component, row, coil, column): what each component gives at each k-space row."""
        rank = len(coefficients)
        lines = self._forward(coefficients, *self._every_row(rank))
        return lines.reshape(rank, self.n_rows, *lines.shape[1:])

    def right_side(self, readouts: Sequence[Lines], vectors: np.ndarray) -> np.ndarray:
        rank, (n_coils, _, n_columns) = vectors.shape[1], self.maps.shape
        if len(readouts) < rank:
            return combine(vectors.conj().T, self.adjoint(readouts))
        rows, starts = _rows_of(readouts)
        held = [as_single(lines.data) for lines in readouts]
        if any(
            data.shape != (len(lines), n_coils, n_columns) for data, lines in zip(held, readouts, strict=True)
        ):
            raise ValueError(f"the readouts do not fit maps of shape {self.maps.shape}")
        order, counts = np.argsort(self._place_of[rows]), np.diff(starts)
        bounds = np.searchsorted(self._place_of[rows[order]], np.arange(self.n_rows + 1))
        weights = np.repeat(vectors.conj(), counts, axis=0)[order]
        weights = np.ascontiguousarray(weights, "c8" if np.iscomplexobj(weights) else "f4").view(np.float32)
        # A long history is far too large to copy, so the kernel is told where each line lies.
        size, firsts = 2 * n_coils * n_columns, np.array([data.ctypes.data for data in held])
        offsets = np.repeat((firsts - firsts[0]) // 4 - size * starts[:-1], counts) + size * np.arange(
            len(rows)
        )
        images = np.empty((rank, *self.shape), np.complex64)
        arguments = (images, held[0], offsets[order], bounds, weights)
        on_blocks(sums.project, rank, self._unitary_maps, self.n_rows, *arguments)
        return images

    def phi(self, readouts: Sequence[Lines], vectors: np.ndarray) -> np.ndarray:
        """Sum Φ = VᴴMV at each k-space row, (row, component, component)."""
        phi = np.zeros((self.n_rows, vectors.shape[1], vectors.shape[1]), np.result_type(vectors, float))
        self.add(phi, readouts, vectors)
        return phi

    def add(self, phi: np.ndarray, readouts: Sequence[Lines], vectors: np.ndarray) -> None:
        rows, starts = _rows_of(readouts)
        terms = np.repeat(np.ascontiguousarray(vectors, phi.dtype), np.diff(starts), axis=0)
        if phi.shape != (self.n_rows, terms.shape[1], terms.shape[1]) or np.any(rows // self.n_rows):
            raise ValueError(f"the readouts do not fit Φ of shape {phi.shape}")
        sums.add_outer_products(phi, rows, terms)
        # Rows beyond the sampled ones (partial Fourier) count as measured zeros. Left free, they would
        # be extrapolated from the coils, which amplifies noise without bound.
        if self._beyond.any():
            phi[self._beyond] += terms.conj().T @ terms / np.count_nonzero(~self._beyond)

    def along(self, phi: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return direction.conj().T @ phi @ direction

    def size(self, phi: np.ndarray) -> float:
        return float(np.einsum("kll->", phi)) / phi[..., 0].size

    def roughened(self, phi: np.ndarray, weight: float) -> np.ndarray:
        """Add a penalty of `weight` times the squared frequency along the rows, in place."""
        squares = ((np.arange(self.n_rows) - self.n_rows // 2) / self.n_rows) ** 2
        phi += (weight * squares)[:, None, None] * np.eye(phi.shape[1])
        return phi

    def operator(self, phi: np.ndarray) -> PhiOperator:
        return PhiOperator(self.all_maps, phi)

    def preconditioner(self, phi: np.ndarray, added: np.ndarray) -> np.ndarray:
        """Invert the part of the operator that stays within a k-space row, plus the matrix `added`.

        The maps spread each row over its neighbours, so that part is Φ blurred by their power spectrum.
        """
        phi = np.ascontiguousarray(phi)
        flat = phi.view(phi.real.dtype).reshape(self.n_rows, -1)
        blurred = (self._spread.astype(flat.dtype) @ flat).view(phi.dtype).reshape(phi.shape) + added
        return np.concatenate(in_parallel(lambda rows: np.linalg.inv(blurred[rows]), spans(self.n_rows, 40)))

    @cached_property
    def _spread(self) -> np.ndarray:
        spectra = scipy.fft.fft(self.maps[:, :, :: max(1, self.maps.shape[2] // 16)], axis=1)
        power, rows = (np.abs(spectra) ** 2).sum((0, 2), dtype=float), np.arange(self.n_rows)
        return power[(rows - rows[:, None]) % self.n_rows] / power.sum()

    def _every_row(self, n_images: int) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(np.arange(self.n_rows), n_images), self.n_rows * np.arange(n_images + 1)

    def _forward(self, images: np.ndarray, rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
        if images.shape != (len(starts) - 1, *self.shape):
            raise ValueError(f"images of shape {images.shape} do not fit maps of shape {self.maps.shape}")
        lines = np.empty((len(rows), len(self.maps), images.shape[2]), np.complex64)
        on_blocks(
            columns.forward,
            1,
            self._unitary_maps,
            self.n_rows,
            lines,
            self._place_of[rows],
            starts,
            as_single(images),
        )
        return lines

    def _adjoint(self, lines: np.ndarray, rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
        if lines.shape != (len(rows), len(self.maps), self.maps.shape[2]):
            raise ValueError(f"readouts of shape {lines.shape} do not fit maps of shape {self.maps.shape}")
        images = np.empty((len(starts) - 1, *self.shape), np.complex64)
        on_blocks(
            columns.adjoint,
            1,
            self._unitary_maps,
            self.n_rows,
            as_single(lines),
            self._place_of[rows],
            starts,
            images,
        )
        return images


def _rows_of(readouts: Sequence[Lines]) -> tuple[np.ndarray, np.ndarray]:
    """Give all lines' rows, and where each frame's lines start."""
    rows = [lines.rows for lines in readouts]
    return np.concatenate(rows, dtype=int), np.array([0, *accumulate(map(len, rows))])
