"""Spokes, spiral arms or any other path: the encoding E = M·F·S, on readouts that are in k-space."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.fft

from psstream.recon.encoding.canvas import Canvas, radii_of
from psstream.recon.encoding.coefficients import combine
from psstream.recon.encoding.nufft import Spectra, Transform, checked, in_groups, packed
from psstream.recon.encoding.spread import (
    MOST_BYTES_KEPT,
    Spreads,
    blurred_density,
    correlation_of,
    squared_frequencies,
)
from psstream.recon.encoding.toeplitz import Inverse, ToeplitzOperator, ToeplitzPhi
from psstream.recon.frames import Lines
from psstream.recon.kernel.jit import as_single
from psstream.recon.kernel.simd import LANES
from psstream.recon.steps import Steps
from psstream.recon.threads import in_parallel, spans

_FRAMES_AT_ONCE, _FRAMES_A_STEP = 32, 48
_PARTS_OF_A_READOUT = 8
# Cycles a pixel within which a new frame's row of V is fitted.
_FITTED = 0.25
# A readout that crosses more cells than this has enough to spare.
_CELLS_FITTED = 48
# A nudge's variance over the left-over power, and the cells of k-space from which a sample counts in full.
_GAIN, _FULL_AREA, _NUDGE_ITERATIONS = 6.0, 2.5, 3
# Where a sample stands for this many cells, a frame's own readouts tell half.
_FILLED_AREA = 8.0
_WEAKEST_COIL, _READOUTS_TO_ONE_READ = 0.02, 4
# Cartesian rows count the frequency along one axis, and this counts both.
_SHARE_OF_ROUGHNESS = 0.5


class Trajectory:
    """The encoding with one set of maps; see `Encoding` for what its members do.

    Parameters
    ----------
    maps
        S, (coil, row, column), of the canvas's shape.
    spreads
        Those of an earlier encoding of the same series, since they do not depend on the maps.
    """

    columns, complex_basis, costly = slice(None), False, True

    def __init__(self, maps: np.ndarray, canvas: Canvas, spreads: Spreads | None = None) -> None:
        self.maps, self._canvas = as_single(maps), canvas
        self.shape: tuple[int, ...] = canvas.shape
        self.n_rows = round(canvas.matrix[0] / canvas.lines_a_readout)
        scaled = self.maps * np.float32(canvas.scale)
        self._transform, self._packed = Transform(scaled), packed(scaled)
        self._spreads = spreads or Spreads(canvas)
        self._adjoints: dict[int, np.ndarray] = {}
        self._last_areas = np.empty(0), np.empty(0)

    def left_over(
        self, vectors: np.ndarray, coefficients: np.ndarray, readouts: Sequence[Lines]
    ) -> list[Lines]:
        """Take from each frame's readouts what the movie V·U predicts for them."""

        def subtract(pair: tuple[np.ndarray, Lines]) -> Lines:
            image, lines = pair
            return replace(lines, data=lines.data - self._transform.forward(image, path_of(lines)))

        result: list[Lines] = []
        for part in spans(len(readouts), _FRAMES_AT_ONCE):
            result += in_parallel(
                subtract, zip(combine(vectors[part], coefficients), readouts[part], strict=True)
            )
        return result

    def encoded(self, coefficients: np.ndarray, real: bool) -> "EncodedPath":
        """Prepare for fitting real rows of V to readouts."""
        step = round(self._canvas.crowding * max(1, min(self._canvas.matrix) / _CELLS_FITTED))
        return EncodedPath(self._rough.central(list(coefficients), _FITTED), step)

    def adjoint(self, readouts: Sequence[Lines]) -> np.ndarray:
        """Compute Eᴴy of each frame, (frame, row, column)."""
        return np.array(in_parallel(self._adjoint, readouts))

    def right_side(self, readouts: Sequence[Lines], vectors: np.ndarray) -> Steps[np.ndarray]:
        """Compute Aᴴy, in steps, which also make the w that Φ will need."""
        total, n_new = np.zeros((vectors.shape[1], *self.shape), np.complex64), 0
        for part in spans(len(readouts), _FRAMES_AT_ONCE):
            # Frames that are met for the first time take long enough to be a step.
            if n_new >= _FRAMES_A_STEP:
                n_new = 0
                yield
            n_new += sum(id(lines.data) not in self._adjoints for lines in readouts[part])
            if len(readouts) <= self._spreads.capacity:
                in_parallel(self._spreads.of, map(path_of, readouts[part]))
            combine(vectors[part].T, self.adjoint(readouts[part]), onto=total)
        return total

    def phi(self, readouts: Sequence[Lines], vectors: np.ndarray) -> ToeplitzPhi:
        """Sum Φ over frames."""
        phi = ToeplitzPhi(self.shape, vectors.shape[1])
        self.add(phi, readouts, vectors)
        return phi

    def add(self, phi: ToeplitzPhi, readouts: Sequence[Lines], vectors: np.ndarray) -> None:
        """Add further frames' readouts to Φ."""
        for part in spans(len(readouts), self._spreads.capacity):
            phi.add_frames(in_parallel(self._spreads.of, map(path_of, readouts[part])), vectors[part])

    def along(self, phi: ToeplitzPhi, direction: np.ndarray) -> ToeplitzPhi:
        """Give the Φ of one combination of the components."""
        return phi.along(direction)

    def size(self, phi: ToeplitzPhi) -> float:
        """Give the mean of Φ's diagonal over components and k-space."""
        return float(phi.total.sum() * self._canvas.scale**2 * np.diag(phi.gram).mean() / phi.n_frames)

    def roughened(self, phi: ToeplitzPhi, weight: float) -> ToeplitzPhi:
        """Add a penalty of `weight` times the squared frequency."""
        squares, weight = squared_frequencies(self.shape), _SHARE_OF_ROUGHNESS * weight
        phi.add_terms(
            [squares], weight / (squares.size * self._canvas.scale**2) * np.eye(len(phi.gram))[None]
        )
        phi.roughness += weight
        return phi

    def operator(self, phi: ToeplitzPhi) -> ToeplitzOperator:
        """Make SᴴFᴴΦFS."""
        return ToeplitzOperator(self._packed, phi)

    def preconditioner(self, phi: ToeplitzPhi, added: np.ndarray) -> Inverse:
        """Invert each component's sampling density, as the maps blur it, plus the diagonal of `added`."""
        density = blurred_density(phi.total, self._correlation) * np.float32(
            self._canvas.scale**2 / phi.n_frames
        )
        return Inverse(density, np.diag(phi.gram), phi.roughness, np.diag(phi.constant + added))

    def powers(self, lines: Lines) -> np.ndarray:
        """Give each readout's mean squared sample, each weighed by the area that it stands for."""
        areas = self._areas_of(lines)
        return ((_squares(lines) * areas).sum(1) / areas.sum(1)).astype(float)

    def evening_weights(self, lines: Lines) -> np.ndarray:
        """Give each readout the same share of k-space."""
        return np.full(len(lines), 1 / len(lines))

    def excess(self, left_over: Sequence[Lines], noise: float) -> np.ndarray:
        """Give the power of left-over samples beyond their noise, which is the same for each column.

        A fit takes some of the noise with it, by as much as the quietest part of a readout is below it.
        """
        n_readouts = sum(map(len, left_over))
        if not n_readouts:
            return np.zeros(self.shape[1], np.float32)
        squares = sum(_squares(lines).sum(0) for lines in left_over) / n_readouts
        areas = self._canvas.areas_of(path_of(max(left_over, key=len))).mean(0)
        parts = np.array_split(squares, min(_PARTS_OF_A_READOUT, len(areas)))
        floor = min(noise**2, *(float(part.mean()) for part in parts))
        excess = (float(squares @ areas / areas.sum()) - floor) * self._canvas.crowding
        return np.full(self.shape[1], max(excess, 0), np.float32)

    def shown(self, images: np.ndarray) -> np.ndarray:
        """Give the part of (..., row, column) that is the picture."""
        return self._canvas.shown(images)

    def carried(self, images: np.ndarray, old: "Trajectory") -> np.ndarray:
        """Express another encoding's images in this one's maps."""
        return images if old is self else images * (self.maps.conj() * old.maps).sum(0)

    def busiest(self, importance: np.ndarray, wanted: float, most: float) -> slice:
        """Give all columns: each sample holds the whole image."""
        return self.columns

    def narrowed(self, columns: slice) -> "Trajectory":
        """Give this encoding, which cannot be narrowed."""
        return self

    def predicted(self, image: np.ndarray, lines: Lines) -> np.ndarray:
        """Give the samples of one (row, column) along these readouts, roughly."""
        return self._rough.forward(image, path_of(lines))

    def sample_weights(self, lines: Lines) -> np.ndarray:
        """Give each sample's area, (readout, 1, sample)."""
        return self._areas_of(lines)[:, None]

    def nudge(self, left_over: Lines, where: np.ndarray, noise: float, effort: float) -> np.ndarray:
        """Find a change to one frame by a few steps of CG, with no Φ; crowded samples count for less."""
        positions, transform = path_of(left_over), self._rough
        damping = noise**2 / (
            _GAIN * len(self.maps) * float(self.excess([left_over[::_READOUTS_TO_ONE_READ]], noise)[0])
            + 1e-12
        )
        areas = self._areas_of(left_over)
        by_sample = np.minimum(areas * (self._cells_over(areas) / _FULL_AREA), 1)
        # Weak coils tell most about where a change lies, and would take CG long to get to.
        power = self._coil_powers @ where[::4, ::4].ravel()
        by_coil = in_groups((power / power.max() + _WEAKEST_COIL)[None, :, None] ** -0.5).real
        # With the weights' roots in the samples, inner products need no further pass.
        roots = np.sqrt(by_coil * by_sample.reshape(-1, 1)).repeat(2, axis=2)
        flat, rest = checked(positions), in_groups(left_over.data)
        floats, twice = rest.view(np.float32), where.repeat(2, axis=1)
        floats *= roots
        # The change is `where` times `plain`, so that the prior needs no division.
        plain, direction, previous = np.zeros_like(twice), np.zeros_like(twice), 1.0
        for _ in range(max(1, round(effort * _NUDGE_ITERATIONS))):
            steepest = transform.from_groups((floats * roots).view(np.complex64), flat).view(np.float32)
            steepest -= np.float32(damping) * plain
            current = float(np.vdot(steepest, steepest * twice))
            direction *= np.float32(current / previous)
            direction += steepest
            change = np.multiply(direction, twice, out=steepest)
            predicted = transform.to_groups(change.view(np.complex64), flat).view(np.float32)
            predicted *= roots
            curvature = float(np.vdot(predicted, predicted)) + damping * float(np.vdot(direction, change))
            step, previous = np.float32(current / (curvature + 1e-30)), current + 1e-30
            plain += step * direction
            floats -= step * predicted
        return (plain * twice).view(np.complex64)

    def unseen(self, image: np.ndarray, lines: Lines) -> np.ndarray:
        """Keep the frequencies where one frame's samples lie too far apart for the coils to fill in."""
        if not len(lines):
            return image
        cells = np.square(self._areas_by_frequency * self._cells_over(self._areas_of(lines)))
        return scipy.fft.ifft2(scipy.fft.fft2(image) * (cells / (cells + _FILLED_AREA**2)), overwrite_x=True)

    def _areas_of(self, lines: Lines) -> np.ndarray:
        """Give each sample's area. Following a frame asks for the same ones several times in a row."""
        positions, areas = self._last_areas
        if positions is not lines.positions:
            self._last_areas = positions, areas = path_of(lines), self._canvas.areas_of(path_of(lines))
        return areas

    def _cells_over(self, areas: np.ndarray) -> float:
        """Give the factor from an area to the cells that a cell on one frame's path stands for, given all."""
        canvas = self._canvas
        cells = np.pi * canvas.radius**2 * canvas.matrix[0] * canvas.matrix[1]
        return float(cells * canvas.crowding / areas.sum())

    def _adjoint(self, lines: Lines) -> np.ndarray:
        """Compute Eᴴy of a frame. It is kept as long as the readouts are, since each new basis needs it."""
        key, kept = id(lines.data), self._adjoints
        if (image := kept.get(key)) is None:
            image = self._transform.adjoint(
                lines.data * self._canvas.emphasis_of(path_of(lines))[:, None], path_of(lines)
            )
            if len(kept) < self._spreads.capacity:
                kept[key] = image
                weakref.finalize(lines.data, _forget, weakref.ref(self), key)
        return image

    @cached_property
    def _rough(self) -> Transform:
        """The transform for following frames and fitting their rows of V, where speed counts for more."""
        return Transform(self.maps * np.float32(self._canvas.scale), rough=True)

    @cached_property
    def _coil_powers(self) -> np.ndarray:
        return np.square(np.abs(self.maps[:, ::4, ::4])).reshape(len(self.maps), -1)

    @cached_property
    def _areas_by_frequency(self) -> np.ndarray:
        """A sample's area at each frequency of the image's own FFT."""
        axes = (np.fft.fftfreq(length).astype(np.float32) for length in self.shape[::-1])
        return self._canvas.areas_of(np.stack(np.meshgrid(*axes), axis=-1))

    @cached_property
    def _correlation(self) -> np.ndarray:
        return correlation_of(self.maps)


def trajectory_memory(canvas: Canvas, n_coils: int, rank: int) -> int:
    """Estimate the bytes that a solve on a canvas needs."""
    a_pixel = 8 * rank * (rank + 4) + 8 * rank * (LANES + n_coils + 14) + 200 * n_coils
    return canvas.shape[0] * canvas.shape[1] * a_pixel + 3 * MOST_BYTES_KEPT // 2


def _forget(encoding: "weakref.ref[Trajectory]", key: int) -> None:
    if alive := encoding():
        alive._adjoints.pop(key, None)


class EncodedPath:
    """FS·U in the middle of k-space, which holds nearly all that tells one frame from another.

    Neighbouring samples tell much the same, so a fit reads only one in every `step`.
    """

    def __init__(self, spectra: Spectra, step: int) -> None:
        self._spectra, self._step = spectra, step

    def fit(self, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        """Give CᴴC and Cᴴy for a real row of V."""
        positions = path_of(lines)[:, :: self._step]
        inside = radii_of(positions) < self._spectra.reach
        predicted = self._spectra.at(positions[inside])
        samples = in_groups(lines.data[..., :: self._step].swapaxes(0, 1)[None, :, inside])
        components = predicted.view(np.float32).reshape(*predicted.shape[:2], 2 * samples[0].size)
        floats = samples.view(np.float32).reshape(len(samples), 2 * samples[0].size)
        grams = [part @ part.T for part in components]
        projections = (components @ floats[..., None])[..., 0]
        return self._step * np.sum(grams, 0, float), self._step * projections.sum(0, float)


def path_of(lines: Lines) -> np.ndarray:
    """Give the positions of readouts that must have some."""
    if lines.positions is None:
        raise ValueError("a readout has no trajectory, in a series where others have one")
    return lines.positions


def _squares(lines: Lines) -> np.ndarray:
    """Give the mean over the coils of the squared magnitudes, (readout, sample)."""
    floats = as_single(lines.data).view(np.float32)
    sums = np.einsum("rcs,rcs->rs", floats, floats)
    return (sums[:, ::2] + sums[:, 1::2]) / lines.data.shape[1]
