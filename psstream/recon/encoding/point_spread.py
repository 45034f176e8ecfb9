"""The transform w of a point spread function, on the doubled grid that makes FᴴMF a convolution."""

import hashlib
import threading
from collections import OrderedDict
from functools import cache, lru_cache

import numpy as np
import scipy.fft

from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.encoding.nufft import FURTHEST, checked, kaiser_bessel, roll_off
from psstream.recon.kernel import gridding
from psstream.recon.kernel.fft import plan_for
from psstream.recon.threads import in_parallel

_WIDTH, _OVERSAMPLING, _STEPS = 8, 1.25, 8192
MOST_BYTES_KEPT = 112 << 20
# K-space beyond the readouts' reach counts as measured zeros, at this share of the mean weight. Left free,
# it would be extrapolated from the coils, which amplifies noise without bound.
_BEYOND, _MARGIN_CELLS = 0.03, 3


@cache
def _taps() -> np.ndarray:
    offsets = np.linspace(0, 1, _STEPS + 1)[:, None] + np.arange(_WIDTH) - _WIDTH / 2
    return kaiser_bessel(offsets, _WIDTH, _OVERSAMPLING).astype(np.float32)


def frequencies(length: int) -> np.ndarray:
    """Give the doubled grid's frequencies along one axis, in cycles a pixel, as (parity, place)."""
    return (plan_for(length).kspace_rows - length // 2 + np.array([[0], [0.5]])) / length


def _n_cells(length: int) -> int:
    return int(np.ceil(2 * _OVERSAMPLING * length))


@lru_cache(maxsize=16)
def _resampling(length: int) -> np.ndarray:
    """Give the matrix from gridded counts to w along one axis, (parity, place, cell).

    It transforms to the distances between pixels, undoes the gridding kernel there, and transforms back.
    """
    n_cells, distances = _n_cells(length), np.arange(1 - length, length)
    half = int(FURTHEST * n_cells) + _WIDTH
    there = np.exp(2j * np.pi / n_cells * np.outer(distances, np.arange(-half, half)))
    back = np.exp(-2j * np.pi * frequencies(length)[..., None] * distances)
    back /= 2 * length * roll_off(distances / n_cells, _WIDTH, _OVERSAMPLING)
    return (back @ there).real.astype(np.float32)


def weights_of(positions: np.ndarray, emphasis: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Give w for samples at (..., 2) that count for `emphasis`, (...).

    It is float32 (place along kx, parity of ky, place along ky, parity of kx), and holds the factor that
    the transforms there and back lack.
    """
    flat, down, across = checked(positions), _resampling(shape[0]), _resampling(shape[1])
    counts = np.zeros((across.shape[2], down.shape[2]), np.float32)
    cells = np.array([_n_cells(shape[1]), _n_cells(shape[0])], float)
    gridding.count(counts, flat, np.array(emphasis, np.float32).reshape(len(flat)), _taps(), cells)
    reach = (np.abs(flat).max(initial=0) * cells).astype(int) + _WIDTH
    xs, ys = (
        slice(size // 2 - half, size // 2 + half) for size, half in zip(counts.shape, reach, strict=True)
    )
    partly = counts[xs, ys] @ down.reshape(2 * shape[0], -1)[:, ys].T
    weights = np.empty((shape[1], 2 * shape[0], 2), np.float32)
    for parity in (0, 1):
        weights[..., parity] = across[parity, :, xs] @ partly
    return weights.reshape(shape[1], 2, shape[0], 2)


def squared_frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """Give each point's squared distance from the centre of k-space, laid out like w."""
    down, across = (frequencies(length).astype(np.float32) ** 2 for length in shape)
    return np.ascontiguousarray(across.T[:, None, None] + down[..., None])


def correlation_of(maps: np.ndarray) -> np.ndarray:
    """Give the maps' autocorrelation on the doubled grid, as `blurred_density` takes it."""
    doubled = (2 * maps.shape[1], 2 * maps.shape[2])
    power = sum(in_parallel(lambda coil: np.square(np.abs(scipy.fft.fft2(coil, doubled))), maps))
    return scipy.fft.rfft2(power).conj() / maps[0].size


def blurred_density(weights: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Give what SᴴFᴴwFS makes of a plane wave of each frequency, laid out like w."""
    width, _, height, _ = weights.shape
    rows, columns = (np.rint(2 * n * frequencies(n)).astype(int) % (2 * n) for n in (height, width))
    places = (2 * width * rows)[..., None] + columns.T[:, None, None]
    ordered = np.empty((2 * height, 2 * width), np.float32)
    ordered.ravel()[places] = weights
    return np.maximum(scipy.fft.irfft2(scipy.fft.rfft2(ordered) * correlation, ordered.shape).take(places), 0)


def frames_kept(extended: ExtendedField) -> int:
    """Count the frames whose w is kept."""
    return max(1, MOST_BYTES_KEPT // (16 * extended.shape[0] * extended.shape[1]))


class PointSpreads:
    """Keeps the w of the frames last asked for, within a bound. Frames with the same path share theirs."""

    def __init__(self, extended: ExtendedField) -> None:
        self._extended = extended
        self._kept: OrderedDict[bytes, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()
        self.capacity = frames_kept(extended)
        beyond = (
            squared_frequencies(extended.shape) > (extended.radius + _MARGIN_CELLS / min(extended.shape)) ** 2
        )
        self._beyond = np.float32(_BEYOND) * beyond

    def of(self, positions: np.ndarray) -> np.ndarray:
        """Give the w of a frame's positions. It must not be changed."""
        key = hashlib.sha256(positions.tobytes()).digest()
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
        weights = weights_of(positions, self._extended.emphasis_of(positions), self._extended.shape)
        weights += self._beyond * weights.mean()
        with self._lock:
            self._kept[key] = weights
            if len(self._kept) > self.capacity:
                self._kept.popitem(last=False)
        return weights
