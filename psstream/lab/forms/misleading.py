"""Forms whose header, flags or counters mislead, and forms of a slice that does not stay put."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from psstream.lab.forms.scan import LINES, Form, FormedScan, is_noise
from psstream.lab.plan import Stream
from psstream.lab.simulator import FIRST_STAMP, TICK_MS
from psstream.mrd import Acquisition, Flag, Space
from psstream.recon.fourier import to_image, to_kspace

_BREATHING_FLAGS = Flag.NAVIGATION | Flag.RT_FEEDBACK


def _is_readout(message: Any) -> bool:
    return isinstance(message, Acquisition) and not is_noise(message)


def _seconds(readout: Acquisition) -> float:
    return (readout.header.acquisition_time_stamp - FIRST_STAMP) * TICK_MS / 1000


def _navigator_echo(scan: FormedScan) -> FormedScan:
    """Navigators are counted as a further echo."""
    echo = 1 + max(series.counters.get("contrast", 0) for series in scan.series)

    def relabel(readout: Acquisition) -> None:
        if readout.header.flags & Flag.NAVIGATION:
            readout.header.idx.contrast = echo

    return scan.edited(relabel).with_limit("contrast", 0, echo)


def _navigator_flag(scan: FormedScan, number: int) -> FormedScan:
    """Navigators have this flag in place of 23; Pulseq's arrive from Siemens with 24."""

    def reflag(readout: Acquisition) -> None:
        if readout.header.flags & Flag.NAVIGATION:
            readout.header.flags ^= Flag.NAVIGATION ^ 1 << (number - 1)

    return scan.edited(reflag)


def _breathing_navigator(scan: FormedScan, seconds: float) -> FormedScan:
    """A readout across the diaphragm comes this often, with flags 23 and 28 as from Siemens' converter."""

    def stage(messages: Iterator[Any]) -> Iterator[Any]:
        random, due = scan.source.plan.random(Stream.FORM, 4), 0.0
        for message in messages:
            if _is_readout(message) and _seconds(message) >= due:
                due += seconds
                beam = deepcopy(message)
                beam.header.flags, beam.header.position = _BREATHING_FLAGS, (-60.0, 10.0, -70.0)
                beam.header.idx.kspace_encode_step_1 = 0
                beam.data = (1 + 0.1 * random.standard_normal(beam.data.shape)).astype(np.complex64)
                yield beam
            yield message

    return scan.through(stage)


def _no_line_labels(scan: FormedScan) -> FormedScan:
    """Every readout is labelled as line 0."""
    return scan.edited(lambda readout: setattr(readout.header.idx, "kspace_encode_step_1", 0))


def _all_skipped(scan: FormedScan) -> FormedScan:
    """Every readout but the noise has flag 27, as dummy readouts do."""
    return scan.edited(lambda readout: setattr(readout.header, "flags", readout.header.flags | Flag.DUMMY))


def _surface_flag(scan: FormedScan, n_lines: int) -> FormedScan:
    """So many central lines have flag 29, as Siemens' converter gives some image lines."""

    def flag(readout: Acquisition) -> None:
        distance = readout.header.idx.kspace_encode_step_1 - scan.encoding.limits[LINES].center
        readout.header.flags |= Flag.SURFACE_COIL * (abs(distance) <= n_lines // 2)

    return scan.edited(flag)


def _multiband(scan: FormedScan) -> FormedScan:
    """The header says that two slices are excited at once."""
    return scan.with_encoding(multiband=2)


def _wrong_centre_sample(scan: FormedScan, share: float) -> FormedScan:
    """The stated centre sample lies at this share of the readout, wherever the echo is."""
    return scan.edited(
        lambda one: setattr(one.header, "center_sample", round(share * (one.data.shape[1] - 1)))
    )


def _wrong_centre_line(scan: FormedScan, share: float) -> FormedScan:
    """The header's limits span the grid and put the centre at this share of it, wherever it is."""
    last = scan.encoding.encoded.matrix[1] - 1
    first = 0 if scan.encoding.limits[LINES].maximum < last else last // 4
    return scan.with_limit(LINES, first, first + last, first + round(share * last))


def _huge_matrix(scan: FormedScan, size: int) -> FormedScan:
    """The header's encoded matrix has this size along both axes, far more than the data fill."""
    return scan.with_encoding(encoded=Space((size, size, 1), scan.encoding.encoded.field_of_view_mm))


def _strays_first(scan: FormedScan, count: int) -> FormedScan:
    """The scan begins with this many readouts of one channel, with no flag."""

    def stage(messages: Iterator[Any]) -> Iterator[Any]:
        for message in messages:
            if _is_readout(message):
                stray = replace(message, header=replace(message.header, flags=0), data=message.data[:1])
                yield from (deepcopy(stray) for _ in range(count))
                yield message
                break
            yield message
        yield from messages

    return scan.through(stage)


def _stamp_unit(scan: FormedScan, tick_ms: float) -> FormedScan:
    """Time stamps count this many milliseconds; 0.001 is microseconds."""

    def restamp(readout: Acquisition) -> None:
        header = readout.header
        header.acquisition_time_stamp = int(header.acquisition_time_stamp * TICK_MS / tick_ms) % (1 << 32)

    return scan.edited(restamp, noise=True)


def _frame_tr(scan: FormedScan) -> FormedScan:
    """The header's TR is the time of a frame, as in Siemens' real-time protocols."""
    return scan.with_header(repetition_time_ms=1000 * scan.source.plan.frame_seconds)


def _echo_spacing(scan: FormedScan) -> FormedScan:
    """The header gives the time of a readout as its echo spacing."""
    return scan.with_header(echo_spacing_ms=scan.source.plan.repetition_time_ms)


def _slice_tracking(scan: FormedScan, travel_mm: float) -> FormedScan:
    """The slice's stated position follows the breath by this many mm, and jitters."""

    def follow(readout: Acquisition) -> None:
        breath = np.sin(np.pi * _seconds(readout) / scan.source.plan.breath_seconds) ** 2
        x, y, z = readout.header.position
        jitter = 0.1 * (readout.header.scan_counter % 3)
        readout.header.position = (x + jitter, y, z + travel_mm * float(breath))

    return scan.edited(follow)


def _moved_slice(scan: FormedScan, distance_mm: float) -> FormedScan:
    """Halfway, the slice is moved by this many mm and shows a mirror image; a new series starts there."""
    plan = scan.source.plan
    halfway = (scan.n_frames // 2 * plan.readouts_per_frame - 0.5) * plan.repetition_time_ms / 1000

    def move(readout: Acquisition) -> None:
        if _seconds(readout) > halfway:
            x, y, z = readout.header.position
            readout.header.position = (x, y, z + distance_mm)
            readout.data = to_kspace(to_image(readout.data, -1)[:, ::-1], -1)

    return scan.edited(move)


NAVIGATOR_FORMS = (Form("navigator-echo", _navigator_echo),)
PLANE_FORMS = (
    Form("slice-tracking", _slice_tracking, "same", 8.0, 0, 15),
    Form("moved-slice", _moved_slice, "close", 30.0, 5, 500),
)
FORMS = (
    Form("navigator-flag", _navigator_flag, "same", 24, 24, 28),
    Form("breathing-navigator", _breathing_navigator, "same", 0.9, 0.01, 60),
    Form("no-line-labels", _no_line_labels, "refused"),
    Form("all-skipped", _all_skipped, "refused"),
    Form("surface-flag", _surface_flag, "same", 9, 1, 4096),
    Form("multiband", _multiband, "refused"),
    Form("wrong-centre-sample", _wrong_centre_sample, "same", 0.9, 0.02, 1),
    Form("wrong-centre-line", _wrong_centre_line, "same", 0.5, 0, 1),
    Form("huge-matrix", _huge_matrix, "refused", 1024, 512, 2048),
    Form("strays-first", _strays_first, "same", 3, 1, 256),
    Form("frame-tr", _frame_tr),
    Form("echo-spacing", _echo_spacing),
)
CLOCK_FORMS = (Form("stamp-unit", _stamp_unit, "same", 0.001, 1e-6, 1000),)
