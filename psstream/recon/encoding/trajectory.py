"""Spokes, spiral arms or any other path: the encoding E = M·F·S, on readouts that are in k-space."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.fft

from psstream.recon.encoding.coefficients import combine
from psstream.recon.encoding.conjugate_gradients import conjugate_gradients
from psstream.recon.encoding.extended_field import ExtendedField, radii_of
from psstream.recon.encoding.interface import Encoding
from psstream.recon.encoding.nufft import Spectra, Transform, checked, in_groups, packed
from psstream.recon.encoding.point_spread import (
    MOST_BYTES_KEPT,
    PointSpreads,
    blurred_density,
    correlation_of,
    squared_frequencies,
)
from psstream.recon.encoding.toeplitz import Inverse, ToeplitzOperator, ToeplitzPhi
from psstream.recon.frames import Lines
from psstream.recon.kernel.jit import as_single
from psstream.recon.kernel.simd import LANES
from psstream.recon.threads import in_parallel, spans

_FRAMES_AT_ONCE = 32
_PARTS_OF_A_READOUT = 8
# Cycles a pixel within which a new frame's row of V is fitted.
_FITTED = 0.25
# A readout that crosses more cells than this has enough to spare.
_CELLS_FITTED = 48
# For one frame, all tuned: the cells of k-space from which a sample counts in full; those at which the
# readouts tell half of what is there; and the power, over the strongest's, below which a coil is not raised.
_FULL_AREA, _FILLED_AREA, _WEAKEST_COIL, _FRAME_ITERATIONS = 2.5, 8, 0.02, 3


class Trajectory(Encoding):
    """Readouts anywhere in k-space, with Φ as a convolution (Fessler et al., 2005; Tamir et al., 2017).

    Parameters
    ----------
    maps
        S, (coil, row, column), of the extended field's shape.
    point_spreads
        Those of an earlier encoding of the same series, since they do not depend on the maps.
    """

    separable = False

    def __init__(
        self, maps: np.ndarray, extended: ExtendedField, point_spreads: PointSpreads | None = None
    ) -> None:
        self.maps, self._extended = as_single(maps), extended
        self.all_maps, self.shape = self.maps, extended.shape
        self.n_rows = round(extended.matrix[0] / extended.lines_a_readout)
        scaled = self.maps * np.float32(extended.scale)
        self._transform, self._packed = Transform(scaled), packed(scaled)
        self.point_spreads = point_spreads or PointSpreads(extended)
        self._adjoints: dict[int, np.ndarray] = {}
        self._last_areas = np.empty(0), np.empty(0)

    def residuals(
        self, vectors: np.ndarray, coefficients: np.ndarray, readouts: Sequence[Lines]
    ) -> list[Lines]:

        def subtract(pair: tuple[np.ndarray, Lines]) -> Lines:
            image, lines = pair
            return replace(lines, data=lines.data - self._transform.forward(image, positions_of(lines)))

        result: list[Lines] = []
        for part in spans(len(readouts), _FRAMES_AT_ONCE):
            result += in_parallel(
                subtract, zip(combine(vectors[part], coefficients), readouts[part], strict=True)
            )
        return result

    def encoded(self, coefficients: np.ndarray, real: bool) -> "EncodedTrajectory":
        step = round(self._extended.crowding * max(1, min(self._extended.matrix) / _CELLS_FITTED))
        return EncodedTrajectory(self._rough.central(list(coefficients), _FITTED), step)

    def adjoint(self, readouts: Sequence[Lines]) -> np.ndarray:
        """Compute Eᴴy of each frame, (frame, row, column)."""
        return np.array(in_parallel(self._adjoint, readouts))

    def right_side(self, readouts: Sequence[Lines], vectors: np.ndarray) -> np.ndarray:
        total = np.zeros((vectors.shape[1], *self.shape), np.complex64)
        for part in spans(len(readouts), _FRAMES_AT_ONCE):
            combine(vectors[part].T, self.adjoint(readouts[part]), onto=total)
        return total

    def phi(self, readouts: Sequence[Lines], vectors: np.ndarray) -> ToeplitzPhi:
        phi = ToeplitzPhi(self.shape, vectors.shape[1])
        self.add(phi, readouts, vectors)
        return phi

    def add(self, phi: ToeplitzPhi, readouts: Sequence[Lines], vectors: np.ndarray) -> None:
        for part in spans(len(readouts), self.point_spreads.capacity):
            phi.add_frames(
                in_parallel(self.point_spreads.of, map(positions_of, readouts[part])), vectors[part]
            )

    def along(self, phi: ToeplitzPhi, direction: np.ndarray) -> ToeplitzPhi:
        return phi.along(direction)

    def size(self, phi: ToeplitzPhi) -> float:
        return float(phi.total.sum() * self._extended.scale**2 * np.diag(phi.gram).mean() / phi.n_frames)

    def roughened(self, phi: ToeplitzPhi, weight: float) -> ToeplitzPhi:
        # Cartesian rows count the frequency along one axis, and this counts both.
        squares, weight = squared_frequencies(self.shape), weight / 2
        phi.add_terms(
            [squares], weight / (squares.size * self._extended.scale**2) * np.eye(len(phi.gram))[None]
        )
        phi.roughness += weight
        return phi

    def operator(self, phi: ToeplitzPhi) -> ToeplitzOperator:
        return ToeplitzOperator(self._packed, phi)

    def preconditioner(self, phi: ToeplitzPhi, added: np.ndarray) -> Inverse:
        """Invert each component's sampling density, as the maps blur it, plus the diagonal of `added`."""
        density = blurred_density(phi.total, self._correlation) * np.float32(
            self._extended.scale**2 / phi.n_frames
        )
        return Inverse(density, np.diag(phi.gram), phi.roughness, np.diag(phi.constant + added))

    def powers(self, lines: Lines) -> np.ndarray:
        """Give each readout's mean squared sample, each weighed by the area that it stands for."""
        areas = self._areas_of(lines)
        return ((_squares(lines) * areas).sum(1) / areas.sum(1)).astype(float)

    def readout_weights(self, lines: Lines) -> np.ndarray:
        """Give each readout the same share of k-space."""
        return np.full(len(lines), 1 / len(lines))

    def model_error(self, residuals: Sequence[Lines], noise: float) -> np.ndarray:
        """Give the residuals' variance beyond their noise, which is the same for each column.

        A fit takes some of the noise with it, by as much as the quietest part of a readout is below it.
        """
        n_readouts = sum(map(len, residuals))
        if not n_readouts:
            return np.zeros(self.shape[1], np.float32)
        squares = sum(_squares(lines).sum(0) for lines in residuals) / n_readouts
        areas = self._extended.compensation_of(positions_of(max(residuals, key=len))).mean(0)
        parts = np.array_split(squares, min(_PARTS_OF_A_READOUT, len(areas)))
        floor = min(noise**2, *(float(part.mean()) for part in parts))
        model_error = (float(squares @ areas / areas.sum()) - floor) * self._extended.crowding
        return np.full(self.shape[1], max(model_error, 0), np.float32)

    def shown(self, images: np.ndarray) -> np.ndarray:
        return self._extended.shown(images)

    def predicted(self, image: np.ndarray, lines: Lines) -> np.ndarray:
        """Give the samples of one (row, column) along these readouts, roughly."""
        return self._rough.forward(image, positions_of(lines))

    def sample_weights(self, lines: Lines) -> np.ndarray:
        """Give each sample's area, (readout, 1, sample)."""
        return self._areas_of(lines)[:, None]

    def solve_frame(self, lines: Lines, variance: np.ndarray, effort: float) -> np.ndarray:
        """Go without Φ, and let crowded samples count for less, so that a few iterations will do."""
        transform, flat, areas = self._rough, checked(positions_of(lines)), self._areas_of(lines)
        by_sample = np.minimum(areas * (self._cells_over(areas) / _FULL_AREA), 1)
        # Weak coils tell most about where a change lies, and would take CG long to get to.
        power = self._coil_powers @ variance[::4, ::4].ravel()
        by_coil = in_groups((power / power.max() + _WEAKEST_COIL)[None, :, None] ** -0.5).real
        weights, damping = by_coil * by_sample.reshape(-1, 1), 1 / variance

        def normal(image: np.ndarray) -> np.ndarray:
            return transform.from_groups(transform.to_groups(image, flat) * weights, flat) + damping * image

        residual = transform.from_groups(in_groups(lines.data) * weights, flat)
        change, iterations = np.zeros_like(residual), max(1, round(effort * _FRAME_ITERATIONS))
        conjugate_gradients(normal, change, residual, iterations, lambda image: image * variance)
        return change

    def unseen(self, image: np.ndarray, lines: Lines) -> np.ndarray:
        """Keep the frequencies where one frame's samples lie too far apart for the coils to fill in."""
        if not len(lines):
            return image
        cells = np.square(self._areas_by_frequency * self._cells_over(self._areas_of(lines)))
        return scipy.fft.ifft2(scipy.fft.fft2(image) * (cells / (cells + _FILLED_AREA**2)), overwrite_x=True)

    def _areas_of(self, lines: Lines) -> np.ndarray:
        """Give each sample's area. Filtering a frame asks for the same ones several times in a row."""
        positions, areas = self._last_areas
        if positions is not lines.positions:
            self._last_areas = positions, areas = (
                positions_of(lines),
                self._extended.compensation_of(positions_of(lines)),
            )
        return areas

    def _cells_over(self, areas: np.ndarray) -> float:
        """Give the factor from an area to the cells that a cell on one frame's path stands for, given all."""
        extended = self._extended
        cells = np.pi * extended.radius**2 * extended.matrix[0] * extended.matrix[1]
        return float(cells * extended.crowding / areas.sum())

    def _adjoint(self, lines: Lines) -> np.ndarray:
        """Compute Eᴴy of a frame. It is kept as long as the readouts are, since each new basis needs it."""
        key, kept = id(lines.data), self._adjoints
        if (image := kept.get(key)) is None:
            image = self._transform.adjoint(
                lines.data * self._extended.emphasis_of(positions_of(lines))[:, None], positions_of(lines)
            )
            if len(kept) < self.point_spreads.capacity:
                kept[key] = image
                weakref.finalize(lines.data, _forget, weakref.ref(self), key)
        return image

    @cached_property
    def _rough(self) -> Transform:
        """The transform for filtering frames and fitting their rows of V, where speed counts for more."""
        return Transform(self.maps * np.float32(self._extended.scale), rough=True)

    @cached_property
    def _coil_powers(self) -> np.ndarray:
        return np.square(np.abs(self.maps[:, ::4, ::4])).reshape(len(self.maps), -1)

    @cached_property
    def _areas_by_frequency(self) -> np.ndarray:
        """A sample's area at each frequency of the image's own FFT."""
        axes = (np.fft.fftfreq(length).astype(np.float32) for length in self.shape[::-1])
        return self._extended.compensation_of(np.stack(np.meshgrid(*axes), axis=-1))

    @cached_property
    def _correlation(self) -> np.ndarray:
        return correlation_of(self.maps)


def trajectory_memory(extended: ExtendedField, n_coils: int, rank: int) -> int:
    """Estimate the bytes that a solve on an extended field needs."""
    a_pixel = 8 * rank * (rank + 4) + 8 * rank * (LANES + n_coils + 14) + 200 * n_coils
    return extended.shape[0] * extended.shape[1] * a_pixel + 3 * MOST_BYTES_KEPT // 2


def _forget(encoding: "weakref.ref[Trajectory]", key: int) -> None:
    if alive := encoding():
        alive._adjoints.pop(key, None)


class EncodedTrajectory:
    """FS·U in the middle of k-space, which holds nearly all that tells one frame from another.

    Neighbouring samples tell much the same, so a fit reads only one in every `step`.
    """

    def __init__(self, spectra: Spectra, step: int) -> None:
        self._spectra, self._step = spectra, step

    def fit(self, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        """Give CᴴC and Cᴴy for a real row of V."""
        positions = positions_of(lines)[:, :: self._step]
        inside = radii_of(positions) < self._spectra.reach
        predicted = self._spectra.at(positions[inside])
        samples = in_groups(lines.data[..., :: self._step].swapaxes(0, 1)[None, :, inside])
        components = predicted.view(np.float32).reshape(*predicted.shape[:2], 2 * samples[0].size)
        floats = samples.view(np.float32).reshape(len(samples), 2 * samples[0].size)
        grams = [part @ part.T for part in components]
        projections = (components @ floats[..., None])[..., 0]
        return self._step * np.sum(grams, 0, float), self._step * projections.sum(0, float)


def positions_of(lines: Lines) -> np.ndarray:
    """Give the positions of readouts that must have some."""
    if lines.positions is None:
        raise ValueError("a readout has no trajectory, in a series where others have one")
    return lines.positions


def _squares(lines: Lines) -> np.ndarray:
    """Give the mean over the coils of the squared magnitudes, (readout, sample)."""
    floats = as_single(lines.data).view(np.float32)
    sums = np.einsum("rcs,rcs->rs", floats, floats)
    return (sums[:, ::2] + sums[:, 1::2]) / lines.data.shape[1]
