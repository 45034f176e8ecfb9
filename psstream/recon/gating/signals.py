"""A movie as a few signals on an even clock, which is all that finding beats and breaths needs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from psstream.recon.subspace.system import Movie

STEP_SECONDS = 0.02
# A cell of some 7 mm still shows a wall's travel, as a change of its mean.
_CELLS = 48
_COMPONENTS = 48
_SPARE_COMPONENTS = 16
_FRAMES_AT_ONCE = 256
_DRIFT_HERTZ = 0.06
# The fall to the steady state would pass for the deepest breath of all.
_SETTLING_SECONDS = 1.0
_SUDDEN, _STEEP_SECONDS = 2.5, 0.6


@dataclass(frozen=True)
class Signals:
    """What changes in a movie.

    Attributes
    ----------
    seconds
        (sample,), `STEP_SECONDS` apart.
    values
        (sample, component), less their mean, as shares of the mean frame's norm.
    jumps
        What was taken out of `values` for being too sudden for heart or lungs, as when the patient shifts.
    patterns
        (component, feature), orthonormal: what each component does to the features.
    frame_seconds
        The usual time between the frames that they were made from.
    """

    seconds: np.ndarray
    values: np.ndarray
    jumps: np.ndarray
    patterns: np.ndarray
    frame_seconds: float

    @classmethod
    def of(cls, features: np.ndarray, seconds: np.ndarray, n_components: int = _COMPONENTS) -> "Signals":
        """Reduce real (frame, feature), of two or more frames at these rising times."""
        mean = features.mean(0)
        changes = features - mean
        changes /= max(float(np.linalg.norm(mean)), 1e-30)
        patterns, steps = _leading_patterns(changes)[:n_components], np.diff(seconds)
        values, frame_seconds = (changes @ patterns.T).astype(float), float(np.median(steps[steps > 0]))
        if frame_seconds < STEP_SECONDS:
            values = ndimage.gaussian_filter1d(values, 0.4 * STEP_SECONDS / frame_seconds, axis=0)
        even = np.arange(seconds[0], seconds[-1] + 1e-6, STEP_SECONDS)
        neighbours, weights = cubic_weights(seconds, even)
        values = np.einsum("sn,snc->sc", weights, values[neighbours])
        jumps = _jumps(values)
        return cls(even, values - jumps, jumps, patterns, frame_seconds)

    def last(self, seconds: float) -> "Signals":
        """Keep the newest samples."""
        kept = slice(-round(seconds / STEP_SECONDS), None)
        return replace(self, seconds=self.seconds[kept], values=self.values[kept], jumps=self.jumps[kept])


def thumbnails(movie: Movie) -> np.ndarray:
    """Shrink a movie's frames to magnitudes (frame, row, column); in the subspace, by shrinking U."""
    down, across = (_shrinker(size) for size in movie.images.shape[1:])
    small = np.concatenate(
        [
            down @ movie.images[start : start + _FRAMES_AT_ONCE] @ across.T
            for start in range(0, len(movie.images), _FRAMES_AT_ONCE)
        ]
    )
    return np.abs(Movie(small, movie.vectors).frames())


def heart_features(small: np.ndarray) -> np.ndarray:
    """Weigh thumbnails for the heart, which lies near the middle and is dimmer than fat beside a coil."""
    mean = small.mean(0)
    shading = ndimage.gaussian_filter(mean, len(mean) / 8) + 0.3 * mean.mean() + 1e-30
    rows, columns = (np.sin(np.pi * (np.arange(size) + 0.5) / size) for size in mean.shape)
    return (small * (np.outer(rows, columns) ** 2 / shading).astype(np.float32)).reshape(len(small), -1)


def cubic_weights(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give, for each wanted time, four of the known ones (wanted, 4) and their Catmull-Rom weights."""
    place = np.interp(wanted, known, np.arange(len(known)))
    before, t = place.astype(int), place % 1
    weights = ((2 - t) * t - 1) * t, (3 * t - 5) * t * t + 2, ((4 - 3 * t) * t + 1) * t, (t - 1) * t * t
    return np.clip(before[:, None] + np.arange(-1, 3), 0, len(known) - 1), np.stack(weights, 1) / 2


def slow_part(values: np.ndarray, hertz: float) -> np.ndarray:
    """Keep what lies below a frequency, of (sample, component)."""
    frequencies = np.arange(len(values)) / (2 * len(values) * STEP_SECONDS)
    passed = 1 / (1 + (frequencies / hertz) ** 8)
    return fft.idct(fft.dct(values, axis=0) * passed[:, None], axis=0)


def swings_of(slow: np.ndarray, settling: float = _SETTLING_SECONDS) -> np.ndarray:
    """Take the drift out of (sample, component), after leaving out up to so many of the first seconds."""
    settled = slow[min(round(settling / STEP_SECONDS), len(slow) // 4) :]
    return settled - slow_part(settled, _DRIFT_HERTZ)


def leading_axes(values: np.ndarray, n_axes: int) -> np.ndarray:
    """Give the axes (component, axis) along which (sample, component) spreads most."""
    spread = values - values.mean(0)
    return np.linalg.eigh(spread.T @ spread)[1][:, -n_axes:]


def repetition(values: np.ndarray, shortest: float, longest: float, least_likeness: float) -> float | None:
    """Find after how many seconds (sample, component) repeats: the autocorrelation's first strong peak."""
    n = len(values)
    size = fft.next_fast_len(2 * n, real=True)
    sums = fft.irfft((np.abs(fft.rfft(values, size, axis=0)) ** 2).sum(1), size)[:n]
    likeness = sums / max(sums[0], 1e-30) * n / (n - np.arange(n))
    lags = np.arange(round(shortest / STEP_SECONDS), min(round(longest / STEP_SECONDS), 2 * n // 3))
    peaks = lags[(likeness[lags] >= likeness[lags - 1]) & (likeness[lags] > likeness[lags + 1])]
    if likeness[peaks].max(initial=0) < least_likeness:
        return None
    return float(peaks[sums[peaks] >= 0.5 * sums[peaks].max()][0] * STEP_SECONDS)


def _jumps(values: np.ndarray) -> np.ndarray:
    """Sum the steps that dwarf all others. One of them would outweigh every beat and breath."""
    steps = np.diff(values, axis=0, prepend=values[:1])
    sizes = np.linalg.norm(steps, axis=1)
    is_sudden = ndimage.binary_dilation(sizes > _SUDDEN * np.quantile(sizes, 0.9), iterations=2)
    # The fall to the steady state is steep too, but the whole of it is better left in than half.
    is_sudden[: round(_STEEP_SECONDS / STEP_SECONDS)] = False
    samples = np.arange(len(steps))
    # The heart goes on meanwhile.
    usual = np.array([np.interp(samples, samples[~is_sudden], one[~is_sudden]) for one in steps.T]).T
    return np.cumsum(steps - usual, axis=0)


def _shrinker(size: int) -> np.ndarray:
    """Make the matrix (cell, pixel) that averages pixels under overlapping triangles."""
    n_cells = min(size, _CELLS)
    apart = np.subtract.outer(np.arange(n_cells) + 0.5, (np.arange(size) + 0.5) * n_cells / size)
    weights = np.maximum(1 - np.abs(apart), 0)
    return (weights / weights.sum(1, keepdims=True)).astype(np.complex64)


def _leading_patterns(changes: np.ndarray) -> np.ndarray:
    """Find the leading right singular vectors by a seeded sketch, as a full SVD would take seconds."""
    sketch = np.random.default_rng(0).standard_normal((_COMPONENTS + _SPARE_COMPONENTS, len(changes)))
    span = np.linalg.qr((sketch.astype(changes.dtype) @ changes).T)[0]
    span = np.linalg.qr(changes.T @ (changes @ span))[0]
    inside = (changes @ span).astype(float)
    return (span @ np.linalg.eigh(inside.T @ inside)[1][:, ::-1][:, :_COMPONENTS]).T.astype(changes.dtype)
