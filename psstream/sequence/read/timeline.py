"""What a file does, pulse by pulse and readout by readout. k-space comes from its gradients alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psstream.sequence.read.parsing import Adc, Extension, Tables, Waveform, parse

N_LANDMARKS = 9
SAME_PATH_PER_M = 0.05
"""Places in k-space this near are the same. Files round their gradients to six digits."""
# Format 1.4 does not say what a pulse is for, and bSSFP at low field excites by well over 90°.
_REFOCUSING = np.radians(150)
# With no gradient, a pulse this far off is meant for fat or bound water.
_OFF_WATER_HZ, _OFF_WATER_PPM = 60, 2
_SIGNAL_SECONDS = 0.5
_COUNTERS = ("LIN", "REP", "PHS", "SET", "ECO", "AVG")
_FLAGS = ("NAV", "NOISE", "REF", "IMA", "OFF", "SMS", "NOROT", "NOPOS", "NOSCL", "ONCE")
# A slice's gradient is compared at these shares of the time from its block's start to the pulse's centre.
_STEADY_AT = (1.0, 0.9, 0.8, 0.7)


@dataclass(frozen=True)
class Pulses:
    """The pulses that reach water, each at its centre.

    Attributes
    ----------
    flip, phase
        Radians.
    slice_m, thickness_m
        Where along the slice's gradient it acts, and over what width; NaN if it acts everywhere.
    n_slices
        How many slices it excites at once.
    moment
        The gradients' area since the file's start, (pulse, 3) in 1/m.
    """

    block: np.ndarray
    seconds: np.ndarray
    flip: np.ndarray
    phase: np.ndarray
    slice_m: np.ndarray
    thickness_m: np.ndarray
    n_slices: np.ndarray
    refocuses: np.ndarray
    moment: np.ndarray


class Timeline:
    """A file's pulses and readouts. Arrays are by readout, in the order of acquisition.

    Attributes
    ----------
    seconds, dwell, phase, n_samples
        The middle of the first sample, the time from one to the next, and the receiver's phase.
    hertz, is_modulated
        The receiver's frequency, and whether it has a shape of phase or a frequency in ppm.
    pulse
        The index of the pulse whose signal is read; -1 where there is none, as for noise.
    landmarks
        k-space (readout, landmark, 3) in 1/m, at `landmark_samples`, which run from first to last.
    labels
        The values of Pulseq's labels; 0 where the file never sets one.
    beat, segment
        How many triggers have been waited for, and how many labels TRID have been set.
    stretch
        Within one stretch, the file fixes the time between readouts. A trigger, a delay that the console can
        change, and a change of the label ONCE each start another.
    is_adjustable
        The console can change some of the delays.
    is_repeatable
        No block that a repeat leaves out moves k-space between a repeated readout and its pulse.
    features
        The names of the labels, extensions and definitions that the file has.
    """

    def __init__(self, tables: Tables) -> None:
        self.definitions, self._tables = tables.definitions, tables
        self.duration = float(tables.durations.sum())
        self._starts = np.cumsum(tables.durations) - tables.durations
        self._index_gradients()
        areas = np.array([waveform.area(np.inf) for waveform in self._waveforms])
        steps = self._turned(np.arange(len(self._starts)), self._amplitudes * areas[self._shapes])
        self._moments = np.cumsum(steps, axis=0) - steps
        self.pulses = self._find_pulses()
        self._blocks = np.flatnonzero(tables.blocks[:, 4])
        if not len(self._blocks):
            raise ValueError("it has no readouts")
        self._adcs = [tables.adcs[number] for number in tables.blocks[self._blocks, 4].tolist()]
        n_samples, self.dwell, delay, self.phase, self.hertz, is_modulated = np.array(self._adcs).T
        self.is_modulated = is_modulated != 0
        self.n_samples = n_samples.astype(int)
        self.seconds = self._starts[self._blocks] + delay + self.dwell / 2
        self.pulse = self.pulses.seconds.searchsorted(self.seconds) - 1
        since = self.seconds - np.append(self.pulses.seconds, -np.inf)[self.pulse]
        self.pulse[since > _SIGNAL_SECONDS] = -1
        self._origins = self._moments[self._blocks] - np.vstack([self.pulses.moment, np.zeros(3)])[self.pulse]
        self.landmark_samples = np.outer(n_samples - 1, np.linspace(0, 1, N_LANDMARKS)).round().astype(int)
        times = delay[:, None] + (self.landmark_samples + 0.5) * self.dwell[:, None]
        self.landmarks = self._origins[:, None] + self._areas(self._blocks, times)
        by_block = {name: self._label(name) for name in (*_COUNTERS, *_FLAGS)}
        self.labels = {name: values[self._blocks] for name, values in by_block.items()}
        self._follow_control(by_block["ONCE"])

    def __len__(self) -> int:
        return len(self._blocks)

    def positions(self, readout: int) -> np.ndarray:
        """Give one readout's path through k-space, (sample, 3) in 1/m."""
        adc: Adc = self._adcs[readout]
        block, seconds = self._blocks[readout], adc.seconds
        areas = [self._waveforms[shape].area(seconds) for shape in self._shapes[block]]
        return (
            self._origins[readout] + (np.transpose(areas) * self._amplitudes[block]) @ self._rotation(block).T
        )

    def _follow_control(self, once: np.ndarray) -> None:
        """Count what makes the scanner depart from the file's own order and timing."""

        def count(has: Callable[[Extension], bool]) -> np.ndarray:
            return np.cumsum(np.array([bool(one and has(one)) for one in self._extensions])[self._extension])

        blocks, events = self._blocks, self._tables.blocks
        beats, delays = count(lambda one: one.waits), count(lambda one: one.is_adjustable)
        self.beat, self.is_adjustable = beats[blocks], bool(delays[-1])
        self.segment = count(lambda one: any(name == "TRID" for name, *_ in one.labels))[blocks]
        self.stretch = (beats + delays + np.cumsum(np.diff(once, prepend=0) != 0))[blocks]
        skipped = np.r_[0, np.cumsum((once != 0) & events[:, :4].any(axis=1))]
        own = (once[blocks] == 0) & (self.pulse >= 0)
        self.is_repeatable = bool((skipped[blocks[own]] == skipped[self.pulses.block[self.pulse[own]]]).all())
        self.features = {
            "label": {name for one in self._extensions if one for name, *_ in one.labels},
            "extension": set(self._tables.extension_names),
            "definition": set(self.definitions),
        }

    def _index_gradients(self) -> None:
        """Tabulate each block's gradients as amplitudes (block, 3) of a few waveforms, and its rotation."""
        tables, nothing = self._tables, Waveform(np.zeros(1), np.zeros(1))
        numbers, which = np.unique(tables.blocks[:, 1:4], return_inverse=True)
        gradients = [tables.gradients.get(number, (0.0, nothing)) for number in numbers.tolist()]
        places: dict[Waveform, int] = {}
        shapes = np.array([places.setdefault(waveform, len(places)) for _, waveform in gradients])
        self._waveforms, which = list(places), which.reshape(-1, 3)
        self._shapes, self._amplitudes = shapes[which], np.array([size for size, _ in gradients])[which]
        numbers, self._extension = np.unique(tables.blocks[:, 5], return_inverse=True)
        self._extensions = [tables.extensions.get(number) for number in numbers.tolist()]
        self._rotations = _matrices(
            np.array([(one and one.rotation) or (1, 0, 0, 0) for one in self._extensions])
        )

    def _rotation(self, blocks: np.ndarray) -> np.ndarray:
        return self._rotations[self._extension[blocks]]

    def _turned(self, blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("bij,b...j->b...i", self._rotation(blocks), vectors)

    def _by_waveform(self, blocks: np.ndarray) -> Iterator[tuple[Waveform, np.ndarray, np.ndarray]]:
        """Yield each waveform that some blocks use, with the blocks' places and the axes that it is on."""
        shapes = self._shapes[blocks].ravel()
        order = shapes.argsort(kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(shapes[order])) + 1) if len(order) else ():
            yield self._waveforms[shapes[group[0]]], group // 3, group % 3

    def _areas(self, blocks: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Integrate the gradients from the starts of blocks to times (block, time) in them."""
        areas = np.zeros((*seconds.shape, 3))
        for waveform, places, axes in self._by_waveform(blocks):
            areas[places, :, axes] = waveform.area(seconds[places])
        return self._turned(blocks, areas * self._amplitudes[blocks, None])

    def _find_pulses(self) -> Pulses:
        blocks = np.flatnonzero(self._tables.blocks[:, 0])
        events = [self._tables.pulses[number] for number in self._tables.blocks[blocks, 0].tolist()]
        centre, flip, phase, hertz, ppm, width, n_bands = (
            np.array([one[:7] for one in events]).reshape(-1, 7).T
        )
        use, instant = np.array([event.use for event in events], str), 1e-7
        times = np.outer(centre, _STEADY_AT)
        areas = self._areas(blocks, times)
        gradients = (self._areas(blocks, times + instant) - areas) / instant
        gradient = gradients[:, 0]
        strongest = np.take_along_axis(gradient, np.abs(gradient).argmax(axis=1)[:, None], 1)[:, 0]
        is_selective = np.abs(strongest) > 1
        # Under a gradient that swings, the bands of a pulse's spectrum are not slices.
        is_steady = np.ptp(gradients, axis=1).max(axis=1) < 0.1 * np.abs(strongest)
        strongest = np.where(is_selective, strongest, np.nan)
        is_off = (np.abs(hertz) > _OFF_WATER_HZ) | (np.abs(ppm) > _OFF_WATER_PPM)
        acts = (flip > 0) & (is_selective | ~is_off)
        return Pulses(
            blocks[acts],
            (self._starts[blocks] + centre)[acts],
            # An adiabatic pulse inverts whatever its area.
            np.where(use == "i", np.pi, flip)[acts],
            phase[acts],
            (hertz / strongest)[acts],
            (width / np.abs(strongest))[acts],
            np.where(is_selective & is_steady, n_bands, 1)[acts],
            ((use == "r") | ((use == "u") & (flip > _REFOCUSING)))[acts],
            (self._moments[blocks] + areas[:, 0])[acts],
        )

    def _label(self, name: str) -> np.ndarray:
        """Follow a label from block to block. Within a block it is set first, and then added to."""
        effects = np.zeros((len(self._extensions), 3), np.int64)
        for effect, extension in zip(effects, self._extensions, strict=True):
            for label, is_added, value in extension.labels if extension else ():
                if label == name and is_added:
                    effect[2] += value
                elif label == name:
                    effect[:2] = 1, value
        is_set, value, added = effects[self._extension].T
        total = np.cumsum(added)
        last = np.maximum.accumulate(np.where(is_set, np.arange(len(total)), 0))
        return total + (value - total + added)[last]


def _matrices(quaternions: np.ndarray) -> np.ndarray:
    """Turn quaternions (n, 4), real part first, into rotations (n, 3, 3)."""
    norms = np.linalg.norm(quaternions, axis=1, keepdims=True)
    if quaternions.shape[1] != 4 or np.abs(norms - 1).max() > 0.01:
        raise ValueError("one of its rotations is no unit quaternion")
    real, vector = np.split(quaternions / norms, [1], axis=1)
    cross = np.cross(np.eye(3), vector[:, None])
    return np.eye(3) + 2 * real[:, None] * cross + 2 * cross @ cross


def read_timeline(path: Path) -> Timeline:
    """Read a Pulseq file. A `ValueError` names it, without its folder."""
    try:
        return Timeline(parse(path))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"the sequence {path.name} cannot be read: {error}") from None
