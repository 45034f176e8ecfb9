"""Builds psstream's sequence with pypulseq, checks its timing and writes it."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pypulseq as pp

from psstream.sequence.interpreters import GE_GAIN_DEFINITION, USUAL_SEGMENT
from psstream.sequence.read.protocol_labels import N_SPOKES, LabelledProtocol, spoke_direction
from psstream.sequence.write.acoustics import MOST_SHARE, PRISMA, Band, Waveform, share_in_bands
from psstream.sequence.write.order import line_order, navigator_line
from psstream.sequence.write.protocol import Protocol, Scanner
from psstream.sequence.write.repetition import PAPER_TR, Event, Repetition

_RAMP_PULSES = 20
_SPOILING_DEGREES = 117
_LABELS = ("LIN", "REP", "NOISE")
# GE's interpreter tells the kinds of TR apart by the label TRID.
_NOISE, _RUN_UP, _IMAGING, _GAIN = 1, 2, 3, 4
# Long enough for the signal of the gain's pulse to die, and for the reader to know that it has.
_AFTER_GAIN_SECONDS = 1.0
# A TR is tried on a second of gradients. The aim is well under the limit, with bands that are a little
# wider, so that no harmonic sits on an edge.
_TRIAL_SECONDS, _AIMED_SHARE, _MARGIN_HZ = 1.0, 0.4 * MOST_SHARE, 5
_TR_STEP, _MOST_TR_ADDED = 50e-6, 3e-3


@dataclass(frozen=True)
class Built:
    """A sequence that has passed pypulseq's timing check.

    Attributes
    ----------
    n_run_up
        The TRs between noise and imaging.
    duration
        Seconds in all, as it is played.
    bands, acoustic_share
        The bands that were kept clear of, and the share of the gradients' energy that lies in them.
    """

    protocol: Protocol
    repetition: Repetition
    sequence: pp.Sequence
    n_run_up: int
    n_frames: int
    duration: float
    bands: tuple[Band, ...]
    acoustic_share: float

    @property
    def frame_seconds(self) -> float:
        return self.protocol.frame_length * self.repetition.seconds

    def write(self, path: Path) -> str:
        """Write the file, and give its hash."""
        # pypulseq appends .seq to any other name.
        with TemporaryDirectory() as folder:
            written, is_old = Path(folder, "psstream.seq"), self.protocol.format == "1.4"
            signature = self.sequence.write(str(written), check_timing=False, v141_compat=is_old)
            path.write_bytes(written.read_bytes().replace(b"\r\n", b"\n"))
        return signature


def build(
    protocol: Protocol,
    scanner: Scanner | None = None,
    on_progress: Callable[[int, int], object] = lambda done, total: None,
    bands: Sequence[Band] | None = None,
) -> Built:
    """Make the sequence: noise readouts, a run-up without readouts, then whole frames.

    A sequence that breaks the site's `bands` is refused. Without any, one for Siemens keeps out of a
    Prisma's as far as it can.
    """
    scanner = scanner or Scanner()
    avoided = tuple(bands) if bands is not None else () if scanner.is_ge else PRISMA
    repetition = _quiet_repetition(protocol, scanner, avoided)
    writer, length = _Writer(protocol, repetition), protocol.frame_length
    n_frames = max(1, round(protocol.seconds / (length * repetition.seconds)))
    n_run_up = length * math.ceil(max(_RAMP_PULSES, protocol.run_up / repetition.seconds) / length)
    numbers, lines = np.arange(-n_run_up, n_frames * length), _lines(protocol, n_run_up // length, n_frames)
    share = share_in_bands(_played(protocol, repetition, lines), avoided) if avoided else 0.0
    if bands and share > MOST_SHARE:
        advice = "change tr, or leave it to be chosen" if protocol.tr else "no TR near it does better"
        raise ValueError(
            f"at a TR of {1000 * repetition.seconds:.2f} ms, {share:.0%} of the gradients' energy lies in "
            f"the forbidden acoustic bands, {', '.join(map(str, bands))} Hz, and {MOST_SHARE:.0%} is "
            f"allowed; {advice}"
        )
    if scanner.is_ge:
        writer.add_gain()
    writer.add_noise(_labelled(protocol, repetition).digits())
    for count, (number, line) in enumerate(zip(numbers.tolist(), lines.tolist(), strict=True)):
        writer.add_repetition(
            count, line, is_read=number >= 0, is_next_frame=number > 0 and not number % length
        )
        on_progress(count, len(numbers))
    sequence, metres = writer.sequence, protocol.fov / 1000
    sequence.set_definition("Name", "psstream")
    sequence.set_definition("FOV", [metres, metres * protocol.rows / protocol.columns, protocol.slice / 1000])
    sequence.set_definition("TR", repetition.seconds - repetition.gap)
    sequence.set_definition("TE", repetition.echo_seconds)
    if repetition.adc.num_samples > USUAL_SEGMENT:
        # Cut into pieces, the noise readouts would no longer spell the protocol.
        sequence.set_definition("MaxAdcSegmentLength", repetition.adc.num_samples)
    passed, faults = sequence.check_timing()
    if not passed:
        raise ValueError(
            f"pypulseq's timing check fails with {faults[0].error_type} on {faults[0].event}; "
            "check the rasters and dead times"
        )
    duration = sum(sequence.block_durations.values()) + writer.n_segments * repetition.gap
    return Built(protocol, repetition, sequence, n_run_up, n_frames, duration, avoided, share)


def _lines(protocol: Protocol, n_ahead: int, n_frames: int) -> np.ndarray:
    """Give each TR's line or spoke, for so many frames of run-up and of imaging."""
    if protocol.is_radial:
        return np.arange(-n_ahead * protocol.frame_length, n_frames * protocol.frame_length) % N_SPOKES
    return line_order(protocol, n_ahead, n_frames)


def _encoding(protocol: Protocol, line: int) -> tuple[np.ndarray, int]:
    """Give the direction of a line or spoke, and its steps of phase encoding."""
    if protocol.is_radial:
        return spoke_direction(line), 0
    return np.array([1.0, 0.0]), line - protocol.rows // 2


def _played(protocol: Protocol, repetition: Repetition, lines: np.ndarray) -> list[Waveform]:
    """Give the gradients of the TRs with these lines as they are played, the interpreter's gaps included."""
    # Gradients are linear in the direction and the steps, so four TRs give all the others.
    seconds, base = repetition.corners(np.zeros(2), 0)
    slopes = np.array([repetition.corners(unit[:2], unit[2])[1] - base for unit in np.eye(3)])
    distinct, which = np.unique(lines, return_inverse=True)
    encodings = [np.append(*_encoding(protocol, line)) for line in distinct.tolist()]
    values = (base + np.tensordot(encodings, slopes, 1))[which].reshape(-1, 3)
    times = (repetition.seconds * np.arange(len(lines))[:, None] + seconds).ravel()
    return [(times, axis) for axis in values.T]


def _quiet_repetition(protocol: Protocol, scanner: Scanner, bands: Sequence[Band]) -> Repetition:
    """Time the TR that was asked for, or the nearest to the paper's that keeps out of the bands."""
    usual = Repetition(protocol, scanner)
    if protocol.tr or not bands:
        return usual
    wider = [Band(band.low - _MARGIN_HZ, band.high + _MARGIN_HZ) for band in bands]
    lines = _lines(protocol, 0, math.ceil(_TRIAL_SECONDS / (protocol.frame_length * usual.seconds)))
    longest = min(usual.longest, usual.seconds + _MOST_TR_ADDED)
    steps = np.arange(math.ceil(max(usual.shortest, 1e-3) / _TR_STEP), longest / _TR_STEP)
    best, least = usual, math.inf
    for seconds in sorted([usual.seconds, *_TR_STEP * steps], key=lambda one: round(abs(one - PAPER_TR), 9)):
        trial = Repetition(replace(protocol, tr=min(50.0, 1000 * seconds)), scanner)
        if (share := share_in_bands(_played(protocol, trial, lines), wider)) < least:
            best, least = trial, share
        if least < _AIMED_SHARE:
            break
    return best


def _labelled(protocol: Protocol, repetition: Repetition) -> LabelledProtocol:
    return LabelledProtocol(
        int(protocol.is_radial),
        protocol.columns,
        protocol.rows,
        round(100 * protocol.fov),
        round(10 * protocol.slice),
        round(1e6 * (repetition.seconds - repetition.gap)),
        protocol.frame_length,
        0 if protocol.is_radial else navigator_line(protocol),
    )


class _Writer:
    """Adds blocks. Each distinct event is registered once, which is most of pypulseq's work."""

    def __init__(self, protocol: Protocol, repetition: Repetition) -> None:
        self._protocol, self._repetition = protocol, repetition
        self.sequence = pp.Sequence(repetition.system, use_block_cache=False)
        self._pulse, self._adc = cache(self._make_pulse), cache(self._make_adc)
        self._gradients, self._label = cache(self._make_gradients), cache(self._make_label)
        self.n_segments = 0

    def add_gain(self) -> None:
        """Read the whole slice's signal after one full pulse, which is more than any later readout has.

        GE's interpreter sets its gain from the first readout. This one has no gradient, so it is no line.
        """
        add, repetition = self.sequence.add_block, self._repetition
        rephasing, *_ = repetition.blocks(np.zeros(2), 0)
        add(self._pulse(1.0, 0), repetition.select, self._segment(_GAIN))
        add(*rephasing)
        add(self._adc(0), pp.make_delay(repetition.read_seconds))
        add(*repetition.spoiler())
        add(pp.make_delay(repetition.on_raster(_AFTER_GAIN_SECONDS)))
        self.sequence.set_definition(GE_GAIN_DEFINITION, 1)

    def add_noise(self, lines: list[int]) -> None:
        """Set every label to 0, then read noise with these line labels, at the imaging's length and dwell."""
        add, repetition, label = self.sequence.add_block, self._repetition, self._label
        pause = pp.make_delay(repetition.seconds - repetition.gap - repetition.read_seconds)
        for count, line in enumerate(lines):
            add(pause, self._segment(_NOISE), *(label(name, 0) for name in _LABELS if not count))
            add(self._adc(0), pp.make_delay(repetition.read_seconds), label("NOISE", 1), label("LIN", line))

    def add_repetition(self, count: int, line: int, is_read: bool, is_next_frame: bool) -> None:
        """Add the TR that follows `count` others."""
        add, label = self.sequence.add_block, self._label
        if self._protocol.is_balanced:
            # Flip angles that rise in even steps leave little ringing, on resonance or off it.
            share, degrees = min(1.0, (count + 0.5) / _RAMP_PULSES), 180 * (count % 2)
        else:
            share, degrees = 1.0, _SPOILING_DEGREES * count * (count + 1) // 2 % 360
        before, read, after = self._gradients(line)
        add(
            self._pulse(share, degrees),
            self._repetition.select,
            self._segment(_IMAGING if is_read else _RUN_UP),
        )
        if is_read:
            add(*before, label("NOISE", 0), label("LIN", line), *[label("REP", 1, "INC")] * is_next_frame)
            add(*read, self._adc(degrees))
        else:
            add(*before)
            add(*read)
        add(*after)

    def _segment(self, kind: int) -> Event:
        self.n_segments += 1
        return self._label("TRID", kind)

    def _make_pulse(self, share: float, degrees: int) -> Event:
        pulse = copy(self._repetition.pulse)
        pulse.signal, pulse.phase_offset = share * pulse.signal, math.radians(degrees)
        pulse.id = self.sequence.register_rf_event(pulse)[0]
        return pulse

    def _make_adc(self, degrees: int) -> Event:
        adc = copy(self._repetition.adc)
        adc.phase_offset = math.radians(degrees)
        return adc

    def _make_gradients(self, line: int) -> list[list[Event]]:
        blocks = list(self._repetition.blocks(*_encoding(self._protocol, line)))
        for block in blocks:
            for gradient in block:
                gradient.id = self.sequence.register_grad_event(gradient)
        return blocks

    def _make_label(self, name: str, value: int, kind: str = "SET") -> Event:
        label = pp.make_label(name, kind, value)
        label.id = self.sequence.register_label_event(label)
        return label
