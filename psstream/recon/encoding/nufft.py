"""The transform between coil-weighted images and samples anywhere in k-space, by Kaiser-Bessel gridding."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
import scipy.fft
import scipy.special

from psstream.recon.encoding.blocks import aligned, recycled, scratch
from psstream.recon.kernel import gridding, plane
from psstream.recon.kernel.fft import plan_for
from psstream.recon.kernel.jit import as_single
from psstream.recon.kernel.plane import COILS
from psstream.recon.kernel.simd import PACK_FLOATS
from psstream.recon.threads import in_parallel, spans

FURTHEST = 0.75
"""Cycles a pixel, along either axis, beyond which no sample may lie. The kernels do not check."""
_OVERSAMPLING, _ROUGH_OVERSAMPLING = 1.6, 1.25


def _shape_parameter(width: int, oversampling: float) -> float:
    """Give the β that aliases least (Beatty et al., 2005)."""
    return np.pi * ((width * (1 - 0.5 / oversampling)) ** 2 - 0.8) ** 0.5


def kaiser_bessel(cells: np.ndarray, width: int, oversampling: float) -> np.ndarray:
    """Give the gridding kernel at distances in cells, with an area of 1."""
    beta, inside = _shape_parameter(width, oversampling), 1 - (2 * cells / width) ** 2
    return (
        scipy.special.i0(beta * np.sqrt(np.maximum(inside, 0))) * (inside > 0) * beta / np.sinh(beta) / width
    )


def roll_off(cycles: np.ndarray, width: int, oversampling: float) -> np.ndarray:
    """Give the kernel's transform, at cycles a cell."""
    beta = _shape_parameter(width, oversampling)
    root = np.sqrt(beta**2 - (np.pi * width * cycles) ** 2)
    return np.sinh(root) / root * beta / np.sinh(beta)


@cache
def _taps(oversampling: float) -> np.ndarray:
    offsets = np.linspace(-1, 1, 2 * gridding.STEPS + 1)[:, None] + np.arange(gridding.SPAN)
    return kaiser_bessel(offsets - gridding.WIDTH / 2, gridding.WIDTH, oversampling).astype(np.float32)


def checked(positions: np.ndarray, reach: float = FURTHEST) -> np.ndarray:
    """Give (..., 2) as the kernels take it, float32 (sample, 2), or refuse what would lead them astray."""
    flat = np.require(positions.reshape(-1, 2), np.float32, ("C", "W", "A"))
    if not (furthest := np.abs(flat).max(initial=0)) <= reach:
        raise ValueError(f"the trajectory reaches {furthest:.3g} cycles a pixel, and should stay within ±0.5")
    return flat


def _pixels(length: int) -> np.ndarray:
    """Give the distance from the origin of the pixel at each of the FFT's places."""
    return plan_for(length).image_rows - length // 2


@lru_cache(maxsize=32)
def ramp(length: int, period: int | None = None) -> np.ndarray:
    """Give the phase at each of an image's places that moves on by half a step of an FFT `period` long."""
    return np.exp(-1j * np.pi * _pixels(length) / (period or length)).astype(np.complex64)


def packed(maps: np.ndarray, period: int | None = None) -> np.ndarray:
    """Lay (coil, row, column) out as `plane` reads maps, for each group of `COILS` coils."""
    n_coils, height, width = maps.shape
    ordered = np.zeros((-(-n_coils // COILS) * COILS, height, width), np.complex64)
    ordered[:n_coils] = np.fft.ifftshift(maps, (1, 2))
    by_pixel = ordered.reshape(-1, COILS, height, width).transpose(0, 2, 3, 1)
    result = aligned(4 * ordered.size).reshape(*by_pixel.shape[:3], 2, COILS, 2)
    for parity, values in enumerate((by_pixel, by_pixel * ramp(width, period)[:, None])):
        result[..., 0, :, parity], result[..., 1, :, parity] = values.real, values.imag
    return result


def in_groups(samples: np.ndarray) -> np.ndarray:
    """Turn (readout, coil, sample) into (group, sample of all readouts, `COILS`); spare coils are 0."""
    n_readouts, n_coils, n_samples = samples.shape
    result = np.zeros((-(-n_coils // COILS), n_readouts, n_samples, COILS), np.complex64)
    for group, part in enumerate(result):
        some = samples[:, group * COILS : (group + 1) * COILS]
        part[..., : some.shape[1]] = some.swapaxes(1, 2)
    return result.reshape(len(result), n_readouts * n_samples, COILS)


class Transform:
    """Samples of Σ maps·image·exp(-2πi·k·r), with r = 0 at pixel n // 2, to about 2 parts in 10⁴.

    Each call works on one thread, and threads may share a transform.

    Parameters
    ----------
    maps
        (coil, row, column).
    rough
        Whether eight times the error will do, for two thirds of the time.
    """

    def __init__(self, maps: np.ndarray, rough: bool = False) -> None:
        self.n_coils, height, width = maps.shape
        self.shape, oversampling = (height, width), _ROUGH_OVERSAMPLING if rough else _OVERSAMPLING
        # Half of the grid's rows and columns.
        self._periods = rows, columns = tuple(
            min(n, scipy.fft.next_fast_len(math.ceil(oversampling * n / 2), real=True)) for n in self.shape
        )
        down, across = (
            roll_off((np.arange(n) - n // 2) / (2 * period), gridding.WIDTH, oversampling)
            for n, period in zip(self.shape, self._periods, strict=True)
        )
        self._maps = packed(maps * (1 / np.outer(down, across)).astype(np.float32), columns)
        self._across, self._down, self._ramp = plan_for(columns), plan_for(rows), ramp(height, rows)
        self._taps = _taps(oversampling)
        self._layout = self._layout_within(FURTHEST)

    def forward(self, image: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Give (readout, coil, sample) for one image, at (readout, sample, 2)."""
        samples = self.to_groups(image, checked(positions))
        by_coil = samples.reshape(len(samples), *positions.shape[:2], COILS).transpose(1, 0, 3, 2)
        return np.ascontiguousarray(by_coil).reshape(
            len(positions), len(samples) * COILS, positions.shape[1]
        )[:, : self.n_coils]

    def to_groups(self, image: np.ndarray, flat: np.ndarray) -> np.ndarray:
        """Do the same for `checked` positions, and give the samples as `in_groups` does."""
        samples = np.empty((len(self._maps), len(flat), COILS), np.complex64)
        for group, part in enumerate(samples):
            middle, spare = self._along_rows(image, group)
            gridding.sample_columns(part, middle, flat, self._layout, self._ramp, self._down, spare)
        return samples

    def adjoint(self, samples: np.ndarray, positions: np.ndarray, apart: bool = False) -> np.ndarray:
        """Give (row, column); or, with the coils kept `apart`, (coil, row, column)."""
        if samples.shape != (len(positions), self.n_coils, positions.shape[1]):
            raise ValueError(
                f"readouts of shape {samples.shape} do not fit {self.n_coils} maps "
                f"and a trajectory of shape {positions.shape}"
            )
        return self.from_groups(in_groups(samples), checked(positions), apart)

    def from_groups(self, samples: np.ndarray, flat: np.ndarray, apart: bool = False) -> np.ndarray:
        """Apply the adjoint of `to_groups`."""
        height = self.shape[0]
        images = np.empty((self.n_coils if apart else len(self._maps), *self.shape), np.complex64)
        middle, spare = self._memory()
        for some, maps, part in zip(
            spans(len(images), COILS if apart else 1), self._maps, samples, strict=True
        ):
            gridding.spread_columns(part, middle, flat, self._layout, self._ramp, self._down, spare)
            plane.rows_adjoint(middle, images[None, some], maps, self._across, spare, 0, height)
        return images if apart else images[0] if len(images) == 1 else images.sum(0)

    def central(self, images: Sequence[np.ndarray], reach: float) -> "Spectra":
        """Keep the k-space of some images, up to `reach` cycles a pixel along each axis."""
        layout = self._layout_within(reach)
        shape = (len(self._maps), len(layout.columns), len(layout.rows), len(images), PACK_FLOATS)
        grids = recycled(math.prod(shape)).reshape(shape)

        def keep(number: int) -> None:
            for group, grid in enumerate(grids):
                middle, spare = self._along_rows(images[number], group)
                gridding.keep_columns(grid, number, middle, layout, self._ramp, self._down, spare)

        in_parallel(keep, range(len(images)))
        return Spectra(grids, reach, layout._replace(rows=np.arange(len(layout.rows)) * len(images)))

    def _layout_within(self, reach: float) -> gridding.Layout:
        """Say where the pairs of kx, and the ky, that samples within `reach` touch lie."""
        height, width = self._periods
        across, down = np.argsort(self._across.kspace_rows), np.argsort(self._down.kspace_rows)
        pairs, rows = (np.arange(-(half := int(reach * n) + 5), half) for n in (width, 2 * height))
        return gridding.Layout(
            self._taps,
            across[(pairs + width // 2) % width],
            height * (rows % 2) + down[(rows // 2 + height // 2) % height],
            np.array([2.0 * width, 2.0 * height]),
        )

    def _memory(self) -> tuple[np.ndarray, np.ndarray]:
        """Give this thread's `middle` array, and the room that the kernels need."""
        shape = (self._periods[1], 1, self.shape[0] | 1, PACK_FLOATS)
        size = math.prod(shape)
        memory = scratch(size + 2 * (gridding.RING + 1) * max(self.shape) * PACK_FLOATS)
        return memory[:size].reshape(shape), memory[size:]

    def _along_rows(self, image: np.ndarray, group: int) -> tuple[np.ndarray, np.ndarray]:
        """Take the first pass of the transform, and give `_memory`."""
        if image.shape != self.shape:
            raise ValueError(f"an image of shape {image.shape} does not fit maps of shape {self.shape}")
        (middle, spare), images = self._memory(), as_single(image)[None, None]
        plane.rows_forward(middle, images, self._maps[group], self._across, spare, 0, len(image))
        return middle, spare


class Spectra:
    """The middle of several images' k-space, from which samples cost an interpolation and no more."""

    def __init__(self, grids: np.ndarray, reach: float, layout: gridding.Layout) -> None:
        self.reach, self._grids, self._layout = reach, grids, layout

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Give (group, image, sample, `COILS`) at positions within reach."""
        flat = checked(positions, self.reach)
        samples = np.empty((len(self._grids), self._grids.shape[3], len(flat), COILS), np.complex64)
        for part, grid in zip(samples, self._grids, strict=True):
            gridding.interpolate(part, grid, flat, self._layout)
        return samples
