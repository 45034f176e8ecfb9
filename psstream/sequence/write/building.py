"""Builds psstream's sequence with pypulseq, checks its timing and writes it."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pypulseq as pp

from psstream.sequence.read.protocol_labels import N_SPOKES, Card, spoke_direction
from psstream.sequence.write.order import line_order, navigator_line
from psstream.sequence.write.protocol import Protocol, Scanner
from psstream.sequence.write.repetition import Event, Repetition

_RAMP_PULSES = 20
_SPOILING_DEGREES = 117
_LABELS = ("LIN", "REP", "NOISE")
# GE's interpreter tells the kinds of TR apart by the label TRID.
_NOISE, _RUN_UP, _IMAGING = 1, 2, 3


@dataclass(frozen=True)
class Built:
    """A sequence that has passed pypulseq's timing check. `n_run_up` TRs lie between noise and imaging."""

    protocol: Protocol
    repetition: Repetition
    sequence: pp.Sequence
    n_run_up: int
    n_frames: int

    @property
    def frame_seconds(self) -> float:
        return self.protocol.frame_length * self.repetition.seconds

    @property
    def duration(self) -> float:
        """Seconds in all."""
        return sum(self.sequence.block_durations.values())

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
) -> Built:
    """Make the sequence: noise readouts, a run-up without readouts, then whole frames."""
    repetition = Repetition(protocol, scanner or Scanner())
    writer, length = _Writer(protocol, repetition), protocol.frame_length
    n_frames = max(1, round(protocol.seconds / (length * repetition.seconds)))
    n_run_up = length * math.ceil(max(_RAMP_PULSES, protocol.run_up / repetition.seconds) / length)
    numbers = np.arange(-n_run_up, n_frames * length)
    lines = numbers % N_SPOKES if protocol.is_radial else line_order(protocol, n_run_up // length, n_frames)
    writer.add_noise(_card(protocol, repetition).digits())
    for count, (number, line) in enumerate(zip(numbers.tolist(), lines.tolist(), strict=True)):
        writer.add_repetition(
            count, line, is_read=number >= 0, is_next_frame=number > 0 and not number % length
        )
        on_progress(count, len(numbers))
    sequence, metres = writer.sequence, protocol.fov / 1000
    sequence.set_definition("Name", "psstream")
    sequence.set_definition("FOV", [metres, metres * protocol.rows / protocol.columns, protocol.slice / 1000])
    sequence.set_definition("TR", repetition.seconds)
    sequence.set_definition("TE", repetition.echo_seconds)
    passed, faults = sequence.check_timing()
    if not passed:
        raise ValueError(
            f"pypulseq's timing check fails with {faults[0].error_type} on {faults[0].event}; "
            "check the rasters and dead times"
        )
    return Built(protocol, repetition, sequence, n_run_up, n_frames)


def _card(protocol: Protocol, repetition: Repetition) -> Card:
    return Card(
        int(protocol.is_radial),
        protocol.columns,
        protocol.rows,
        round(100 * protocol.fov),
        round(10 * protocol.slice),
        round(1e6 * repetition.seconds),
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

    def add_noise(self, lines: list[int]) -> None:
        """Set every label to 0, then read noise with these line labels, at the imaging's length and dwell."""
        add, repetition, label = self.sequence.add_block, self._repetition, self._label
        pause = pp.make_delay(repetition.seconds - repetition.read_seconds)
        for count, line in enumerate(lines):
            add(pause, label("TRID", _NOISE), *(label(name, 0) for name in _LABELS if not count))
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
            label("TRID", _IMAGING if is_read else _RUN_UP),
        )
        if is_read:
            add(*before, label("NOISE", 0), label("LIN", line), *[label("REP", 1, "INC")] * is_next_frame)
            add(*read, self._adc(degrees))
        else:
            add(*before)
            add(*read)
        add(*after)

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
        if self._protocol.is_radial:
            blocks = list(self._repetition.blocks(spoke_direction(line), 0))
        else:
            blocks = list(self._repetition.blocks(np.array([1.0, 0.0]), line - self._protocol.rows // 2))
        for block in blocks:
            for gradient in block:
                gradient.id = self.sequence.register_grad_event(gradient)
        return blocks

    def _make_label(self, name: str, value: int, kind: str = "SET") -> Event:
        label = pp.make_label(name, kind, value)
        label.id = self.sequence.register_label_event(label)
        return label
