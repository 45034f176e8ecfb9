"""How much of the gradients' energy lies in the bands where a gradient coil resonates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOST_SHARE = 0.05
"""A sequence with more of its energy in the bands breaks them."""
_STEP_SECONDS, _WINDOW_SECONDS = 20e-6, 1.0
_HIGHEST_HZ = 10_000


class Band(NamedTuple):
    """A range of frequencies, in Hz."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.low:g}-{self.high:g}"


PRISMA = (Band(540, 640), Band(1030, 1250))
"""As one site lists them: 590 ± 50 and 1140 ± 110 Hz."""

Waveform = tuple[np.ndarray, np.ndarray]
"""The times and values of one axis's corners. The gradient runs straight between them."""


def parse_bands(text: str) -> tuple[Band, ...]:
    """Read ranges such as 540-640,1030-1250, or the word none."""
    if text.strip().lower() == "none":
        return ()
    bands = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d+\.?\d*)\s*-\s*(\d+\.?\d*)\s*", part)
        if not found or not 0 < float(found[1]) < float(found[2]) <= _HIGHEST_HZ:
            raise ValueError(
                f"bands must be rising ranges under {_HIGHEST_HZ} Hz, such as 540-640,1030-1250, "
                f"or none; not {part!r}"
            )
        bands.append(Band(float(found[1]), float(found[2])))
    return tuple(bands)


def share_in_bands(axes: Sequence[Waveform], bands: Sequence[Band]) -> float:
    """Give Σ|G(f)|² within the bands over Σ|G(f)|² at all f > 0, summed over the axes.

    The sum over the axes is the same in any slice plane. Turning spokes and phase encoding put energy beside
    the harmonics of 1/TR, so those alone do not tell.
    """
    # scipy.signal is slow to load, and --help needs this module.
    from scipy.signal import welch

    start, stop = min(times[0] for times, _ in axes), max(times[-1] for times, _ in axes)
    length = round(min(stop - start, _WINDOW_SECONDS) / _STEP_SECONDS)
    power = np.zeros(length // 2 + 1)
    # A long scan is taken a few windows at a time, to bound the memory.
    for first in np.arange(start, stop, 16 * _WINDOW_SECONDS):
        seconds = np.arange(first, min(stop + _STEP_SECONDS, first + 16 * _WINDOW_SECONDS), _STEP_SECONDS)
        if len(seconds) >= length:
            samples = np.array([np.interp(seconds, *axis, 0, 0) for axis in axes])
            power += len(seconds) * welch(samples, nperseg=length)[1].sum(axis=0)
    hertz = np.fft.rfftfreq(length, _STEP_SECONDS)
    inside = np.any([(hertz >= band.low) & (hertz <= band.high) for band in bands], axis=0)
    return float(power[inside].sum() / power.sum())
