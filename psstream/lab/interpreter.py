"""Runs a Pulseq file block by block, as a scanner's interpreter does.

It shares only the parsing with psstream's reader, so that neither can hide a fault of the other.
"""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from psstream.sequence.read.parsing import Extension, Pulse, Tables

_NO_EXTENSION = Extension((), None, False, False)
# After this long, nothing is left of a pulse's signal.
_DECAY_SECONDS = 0.5
_FAT_HZ, _FAT_PPM = 60, 2
_REFOCUSING = np.radians(150)

_Gradients = tuple[int, int, int, tuple[float, ...] | None]
"""A block's three gradients by their numbers, and its rotation."""


class Tip(NamedTuple):
    """A pulse that reaches water, at its centre. `moment` is the gradients' area so far, in 1/m."""

    seconds: float
    flip: float
    phase: float
    moment: np.ndarray


@dataclass(frozen=True, slots=True)
class Reading:
    """An ADC event as it is played.

    Attributes
    ----------
    seconds
        The middle of its first sample.
    tip
        The index of the pulse whose signal it reads, or -1.
    origin
        Where in k-space its block starts, in 1/m.
    """

    seconds: float
    dwell: float
    n_samples: int
    phase: float
    tip: int
    labels: Counter[str]
    origin: np.ndarray
    gradients: _Gradients
    delay: float


class Interpreter:
    """Plays a file `n_runs` times, with `gap` seconds ahead of each label TRID but the first.

    Triggers come at once, and delays keep the file's lengths.
    """

    def __init__(self, tables: Tables, n_runs: int = 1, gap: float = 0.0) -> None:
        self._tables = tables
        self._areas = lru_cache(maxsize=8192)(self._integrate)
        self.tips: list[Tip] = []
        self.readings: list[Reading] = []
        self.slice_places: set[float] = set()
        self.has_spin_echoes = self._is_refocused = False
        self.duration, self._slice_place, self._moment = 0.0, 0.0, np.zeros(3)
        blocks = list(zip(tables.durations.tolist(), tables.blocks.tolist(), strict=True))
        for run in range(n_runs):
            labels: Counter[str] = Counter()
            for seconds, (pulse, x, y, z, adc, listed) in blocks:
                extension = tables.extensions.get(listed, _NO_EXTENSION)
                for name, is_added, value in sorted(extension.labels, key=lambda label: label[1]):
                    labels[name] = value + labels[name] * is_added
                    self.duration += gap * (name == "TRID" and self.duration > 0)
                if not labels["ONCE"] or run == (0 if labels["ONCE"] == 1 else n_runs - 1):
                    self._play(seconds, pulse, (x, y, z, extension.rotation), adc, labels)

    def path(self, reading: Reading) -> np.ndarray:
        """Give k-space (sample, 3), in 1/m."""
        first = reading.delay + reading.dwell / 2
        return reading.origin + self._areas(reading.gradients, first, reading.dwell, reading.n_samples)

    def _play(
        self, seconds: float, pulse: int, gradients: _Gradients, adc: int, labels: Counter[str]
    ) -> None:
        if pulse:
            self._transmit(self._tables.pulses[pulse], gradients)
        if adc:
            n_samples, dwell, delay, phase = self._tables.adcs[adc][:4]
            start = self.duration + delay + dwell / 2
            tip = len(self.tips) - 1 if self.tips and start - self.tips[-1].seconds < _DECAY_SECONDS else -1
            origin = self._moment - (self.tips[-1].moment if self.tips else 0)
            self.readings.append(
                Reading(start, dwell, n_samples, phase, tip, labels.copy(), origin, gradients, delay)
            )
            if tip >= 0:
                self.has_spin_echoes |= self._is_refocused
                self.slice_places.add(self._slice_place)
        self._moment = self._moment + self._areas(gradients, seconds, 0.0, 1)[0]
        self.duration += seconds

    def _transmit(self, pulse: Pulse, gradients: _Gradients) -> None:
        instant = 1e-6
        before, after = self._areas(gradients, pulse.centre, instant, 2)
        strongest = max((after - before) / instant, key=abs)
        is_selective = abs(strongest) > 1
        is_for_fat = not is_selective and (abs(pulse.offset_hz) > _FAT_HZ or abs(pulse.offset_ppm) > _FAT_PPM)
        if pulse.flip and not is_for_fat:
            flip = np.pi if pulse.use == "i" else pulse.flip
            self.tips.append(Tip(self.duration + pulse.centre, flip, pulse.phase, self._moment + before))
            self._is_refocused = pulse.use == "r" or (pulse.use == "u" and flip > _REFOCUSING)
            self._slice_place = round(pulse.offset_hz / strongest, 4) if is_selective else 0.0

    def _integrate(self, gradients: _Gradients, first: float, step: float, n_times: int) -> np.ndarray:
        """Give the areas (time, 3) of a block's gradients from its start to evenly spaced times."""
        times, areas = first + step * np.arange(n_times), np.zeros((n_times, 3))
        for axis, number in enumerate(gradients[:3]):
            if number:
                amplitude, waveform = self._tables.gradients[number]
                corners = waveform.seconds
                within = np.clip(times, corners[0], corners[-1])
                # With the times among the corners, the trapezoid rule is exact.
                places = corners.searchsorted(within, "right")
                knots = np.insert(corners, places, within)
                values = np.insert(waveform.values, places, np.interp(within, corners, waveform.values))
                total = cumulative_trapezoid(values, knots, initial=0)
                areas[:, axis] = amplitude * total[places + np.arange(n_times)]
        if quaternion := gradients[3]:
            return Rotation.from_quat([*quaternion[1:], quaternion[0]]).apply(areas)
        return areas
