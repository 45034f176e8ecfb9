"""The tables of a Pulseq file, versions 1.4 and 1.5, in SI units.

pypulseq builds Python objects for every block, which would hold up a live scan for many seconds, and it
knows no rotation extension. Here the blocks stay one array.
"""

import codecs
import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

MOST_BYTES = 256 << 20
_MOST_SHAPE_SAMPLES = 32 << 20
# Siemens' interpreter cuts an event into at most 128 readouts of 8192 samples.
_MOST_ADC_SAMPLES = 128 * 8192
_MOST_SPECTRUM_SAMPLES = 2048
_INPUT_TRIGGER = "2"
_MOST_EXTENSIONS_IN_A_BLOCK = 64
_HEADING = re.compile(r"^(\[\w+\]|extension \w+ \d+)[ \t]*$", re.MULTILINE)
_SIGNATURE = re.compile(rb"^\[SIGNATURE\].*?^Hash\s+([0-9a-fA-F]{32,64})\s*$", re.MULTILINE | re.DOTALL)
EXTENSIONS = {"LABELSET", "LABELINC", "ROTATIONS", "TRIGGERS", "DELAYS", "RF_SHIMS"}


@dataclass(frozen=True, eq=False)
class Waveform:
    """A gradient of amplitude 1 that runs straight between corners. Times count from its block's start."""

    seconds: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        if len(self.seconds) != len(self.values) or (np.diff(self.seconds) < 0).any():
            raise ValueError("a gradient's times run backwards, or are not as many as its values")

    def at(self, seconds: np.ndarray | float) -> np.ndarray:
        """Give its values."""
        return np.interp(seconds, self.seconds, self.values, 0, 0)

    def area(self, seconds: np.ndarray | float) -> np.ndarray:
        """Integrate it from the block's start, exactly."""
        corners, values = self.seconds, self.values
        whole = np.concatenate([[0], np.cumsum(np.diff(corners) * (values[1:] + values[:-1]) / 2)])
        until = np.clip(seconds, corners[0], corners[-1])
        last = corners.searchsorted(until, "right") - 1
        return whole[last] + (until - corners[last]) * (values[last] + self.at(until)) / 2


class Gradient(NamedTuple):
    """A waveform and its amplitude in Hz/m. Gradients that differ only in amplitude share the waveform."""

    amplitude: float
    waveform: Waveform


class Pulse(NamedTuple):
    """An RF pulse. Angles are in radians, and `use` is Pulseq's initial, or u where the file has none.

    Attributes
    ----------
    width_hz, n_bands
        The width of its spectrum at half height, and the number of separate peaks there.
    """

    centre: float
    flip: float
    phase: float
    offset_hz: float
    offset_ppm: float
    width_hz: float
    n_bands: int
    use: str


class Adc(NamedTuple):
    """A readout's timing in seconds, and the receiver's phase and frequency.

    `is_modulated` says that the receiver also has a shape of phase, or a frequency in ppm.
    """

    n_samples: int
    dwell: float
    delay: float
    phase: float
    hertz: float = 0.0
    is_modulated: bool = False

    @property
    def seconds(self) -> np.ndarray:
        """The middle of each sample, from the block's start."""
        return self.delay + (np.arange(self.n_samples) + 0.5) * self.dwell


class Extension(NamedTuple):
    """What a block's extensions do: labels as (name, whether it is added, value), and a quaternion.

    Attributes
    ----------
    waits, is_adjustable
        The block waits for a trigger; the console can change its length.
    """

    labels: tuple[tuple[str, bool, int], ...]
    rotation: tuple[float, ...] | None
    waits: bool
    is_adjustable: bool


@dataclass(frozen=True)
class Tables:
    """A file's events by their numbers.

    Attributes
    ----------
    durations
        Seconds (block,).
    blocks
        Event numbers (block, 6): pulse, the gradients x, y and z, ADC, extension. 0 is none.
    """

    definitions: dict[str, list[str]]
    durations: np.ndarray
    blocks: np.ndarray
    pulses: dict[int, Pulse]
    gradients: dict[int, Gradient]
    adcs: dict[int, Adc]
    extensions: dict[int, Extension]
    extension_names: frozenset[str]


def file_hashes(path: Path) -> tuple[str, ...]:
    """Give the hashes that an interpreter may report for a file.

    That is its signature. Without one it is the MD5 of the file as it is, or with other line ends, since
    the scanner's copy may have had those.
    """
    if signed := signature(path):
        return (signed,)
    if path.stat().st_size > MOST_BYTES:
        return ()
    raw = path.read_bytes()
    plain = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    texts = (raw, plain, plain.replace(b"\n", b"\r\n"))
    return tuple(hashlib.md5(text, usedforsecurity=False).hexdigest() for text in texts)


def signature(path: Path) -> str | None:
    """Give the hash that a file states at its end, whatever its line ends."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2048))
        found = _SIGNATURE.search(b"\n".join(file.read().splitlines()))
    return found[1].decode().lower() if found else None


def parse(path: Path) -> Tables:
    """Read a file, or raise `ValueError` with what is wrong in it."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"it is over the limit of {MOST_BYTES >> 20} MiB")
    text = re.sub(r"#[^\n]*", "", path.read_text("latin-1").removeprefix(codecs.BOM_UTF8.decode("latin-1")))
    if not text.strip():
        raise ValueError("it is empty")
    _, *parts = _HEADING.split(text)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if not {"[VERSION]", "[BLOCKS]"} <= sections.keys():
        raise ValueError("it is no Pulseq file, as it lacks [VERSION] or [BLOCKS]")
    try:
        return _tables(sections)
    except (KeyError, IndexError, TypeError, OverflowError) as error:
        raise ValueError(f"it is cut short or malformed ({type(error).__name__}: {error})") from None


def _rows(text: str) -> Iterator[list[str]]:
    return filter(None, map(str.split, text.splitlines()))


def _numbers(words: list[str]) -> list[float]:
    numbers = [float(word) for word in words]
    if not all(abs(number) < 1e15 for number in numbers):
        raise ValueError("it holds a number that is not finite")
    return numbers


def _tables(sections: dict[str, str]) -> Tables:
    stated = {row[0]: row[1] for row in _rows(sections["[VERSION]"])}
    version = f"{stated['major']}.{stated['minor']}"
    if version not in ("1.4", "1.5"):
        raise ValueError(f"it has Pulseq's format {version[:20]}, and only 1.4 and 1.5 can be read")
    definitions = {name: words for name, *words in _rows(sections.get("[DEFINITIONS]", ""))}
    if unknown := set(definitions.get("RequiredExtensions", ())) - EXTENSIONS:
        raise ValueError(f"it requires the extension {min(unknown)[:40]}, which psstream does not know")
    block_raster, gradient_raster, pulse_raster = (
        _numbers(definitions[name])[0]
        for name in ("BlockDurationRaster", "GradientRasterTime", "RadiofrequencyRasterTime")
    )
    blocks = np.array(sections["[BLOCKS]"].split(), np.int64)
    if not blocks.size or blocks.size % 8 or blocks.min() < 0:
        raise ValueError("its [BLOCKS] are not rows of 8 whole numbers")
    blocks = blocks.reshape(-1, 8)
    shapes, is_new = _shapes(sections.get("[SHAPES]", "")), version == "1.5"
    tables = Tables(
        definitions,
        blocks[:, 1] * block_raster,
        blocks[:, 2:],
        _pulses(sections.get("[RF]", ""), shapes, pulse_raster, is_new),
        _trapezoids(sections.get("[TRAP]", ""))
        | _free_gradients(sections.get("[GRADIENTS]", ""), shapes, gradient_raster, is_new),
        _adcs(sections.get("[ADC]", ""), is_new),
        _extensions(sections),
        frozenset(heading.split()[1] for heading in sections if heading.startswith("extension")),
    )
    for name, numbers, events in (
        ("RF pulse", tables.blocks[:, 0], tables.pulses),
        ("gradient", tables.blocks[:, 1:4], tables.gradients),
        ("ADC event", tables.blocks[:, 4], tables.adcs),
        ("extension", tables.blocks[:, 5], tables.extensions),
    ):
        if missing := set(np.unique(numbers).tolist()) - {0, *events}:
            raise ValueError(f"a block uses {name} {min(missing)}, which the file does not define")
    return tables


def _shapes(text: str) -> dict[int, np.ndarray]:
    shapes, n_in_all = {}, 0
    for entry in text.split("shape_id")[1:]:
        words = entry.split()
        number, length, packed = int(words[0]), int(words[2]), np.array(words[3:], float)
        if (n_in_all := n_in_all + abs(length)) > _MOST_SHAPE_SAMPLES:
            raise ValueError(f"its shapes have over {_MOST_SHAPE_SAMPLES} samples")
        shapes[number] = packed if len(packed) == length else _unpacked(packed.tolist(), length)
        if len(shapes[number]) != length or not np.isfinite(shapes[number]).all():
            raise ValueError(f"shape {number} does not have its {length} samples")
    return shapes


def _unpacked(packed: list[float], length: int) -> np.ndarray:
    """Undo the compression: differences, where a value given twice is followed by its further repeats."""
    steps, counts, place = [], [], 0
    while place < len(packed):
        is_run = packed[place + 1 : place + 2] == [packed[place]]
        steps.append(packed[place])
        counts.append(round(packed[place + 2]) + 2 if is_run else 1)
        place += 3 if is_run else 1
    return np.cumsum(np.repeat(steps, counts)) if sum(counts) == length else np.zeros(0)


def _pulses(text: str, shapes: dict[int, np.ndarray], raster: float, is_new: bool) -> dict[int, Pulse]:
    @cache
    def shaped(size: float, turns: float, timing: float) -> tuple[float, complex, tuple[float, int]]:
        signal = shapes[int(size)] * np.exp(2j * np.pi * (shapes[int(turns)] if turns else 0))
        seconds = raster * (shapes[int(timing)] if timing else np.arange(len(signal)) + 0.5)
        peak = seconds[np.abs(signal) >= 0.99999 * np.abs(signal).max()]
        area = np.trapezoid(signal, seconds) if timing else signal.sum() * raster
        return (peak[0] + peak[-1]) / 2, complex(area), _spectrum(signal, seconds)

    pulses = {}
    for row in _rows(text):
        number, amplitude, size, turns, timing, *rest = _numbers(row[:11])
        centre, area, spectrum = shaped(size, turns, timing)
        delay, ppm = (rest[1] * 1e-6, rest[2]) if is_new else (rest[0] * 1e-6, 0.0)
        pulses[int(number)] = Pulse(
            delay + (rest[0] * 1e-6 if is_new else centre),
            2 * np.pi * abs(amplitude * area),
            rest[-1] + float(np.angle(amplitude * area)),
            rest[-2],
            ppm,
            *spectrum,
            row[11] if is_new else "u",
        )
    return pulses


def _spectrum(signal: np.ndarray, seconds: np.ndarray) -> tuple[float, int]:
    """Give a pulse's width in Hz at half height, and its number of bands, as small flip angles see them."""
    length = seconds[-1] - seconds[0]
    if length <= 0 or not signal.any():
        return np.inf, 1
    even = np.interp(np.linspace(seconds[0], seconds[-1], _MOST_SPECTRUM_SAMPLES), seconds, signal)
    padding = 32
    heights = np.abs(np.fft.fftshift(np.fft.fft(even, padding * len(even))))
    is_high, is_low = heights > heights.max() / 2, heights < heights.max() / 10
    marks = is_high[is_high | is_low]
    return is_high.sum() / padding / length, int(np.count_nonzero(np.diff(marks, prepend=False) & marks))


def _trapezoids(text: str) -> dict[int, Gradient]:
    @cache
    def waveform(rise: float, flat: float, fall: float, delay: float) -> Waveform:
        return Waveform(1e-6 * np.cumsum([delay, rise, flat, fall]), np.array([0.0, 1.0, 1.0, 0.0]))

    rows = map(_numbers, _rows(text))
    return {int(row[0]): Gradient(row[1], waveform(*row[2:])) for row in rows}


def _free_gradients(
    text: str, shapes: dict[int, np.ndarray], raster: float, is_new: bool
) -> dict[int, Gradient]:
    @cache
    def waveform(shape: float, timing: float, delay: float, *ends: float) -> Waveform:
        values = shapes[int(shape)]
        if timing > 0:
            return Waveform(1e-6 * delay + raster * shapes[int(timing)], values)
        # Samples lie in the middle of the raster's steps or, oversampled, on their edges too.
        places = (np.arange(len(values)) + 1) / 2 if timing else np.arange(len(values)) + 0.5
        first, last = ends or (
            1.5 * values[0] - 0.5 * values[:2][-1],
            1.5 * values[-1] - 0.5 * values[-2:][0],
        )
        return Waveform(
            1e-6 * delay + raster * np.r_[0, places, places[-1] + 0.5], np.r_[first, values, last]
        )

    gradients = {}
    for number, amplitude, *rest in map(_numbers, _rows(text)):
        ends = [round(end / (amplitude or 1), 5) for end in rest[:2]] if is_new else []
        gradients[int(number)] = Gradient(amplitude, waveform(*rest[-3:], *ends))
    return gradients


def _adcs(text: str, is_new: bool) -> dict[int, Adc]:
    adcs = {}
    for number, n_samples, dwell, delay, *rest in map(_numbers, _rows(text)):
        if not (1 <= n_samples <= _MOST_ADC_SAMPLES and dwell > 0):
            raise ValueError(f"ADC event {number:g} has {n_samples:g} samples of {dwell:g} ns")
        ppm, _, hertz, phase, *shape = rest if is_new else (0, 0, *rest[:2])
        adcs[int(number)] = Adc(int(n_samples), dwell * 1e-9, delay * 1e-6, phase, hertz, any((ppm, *shape)))
    return adcs


def _extensions(sections: dict[str, str]) -> dict[int, Extension]:
    kinds = {
        int(heading.split()[2]): (heading.split()[1], {int(row[0]): row[1:] for row in _rows(text)})
        for heading, text in sections.items()
        if heading.startswith("extension")
    }
    links = {int(row[0]): list(map(int, row[1:])) for row in _rows(sections.get("[EXTENSIONS]", ""))}
    extensions = {}
    for number in links:
        labels, rotation, link = [], None, number
        waits = is_adjustable = False
        for _ in range(_MOST_EXTENSIONS_IN_A_BLOCK):
            kind, entry, link = links[link]
            name, entries = kinds[kind]
            if name in ("LABELSET", "LABELINC"):
                labels.append((entries[entry][1], name == "LABELINC", int(entries[entry][0])))
            elif name == "ROTATIONS":
                rotation = tuple(_numbers(entries[entry]))
            waits |= name == "TRIGGERS" and entries[entry][0] == _INPUT_TRIGGER
            is_adjustable |= name == "DELAYS"
            if not link:
                break
        else:
            raise ValueError(f"extension list {number} does not end")
        extensions[number] = Extension(tuple(labels), rotation, waits, is_adjustable)
    return extensions
