"""Gives each readout its series, place in k-space and time, by a settled reading. This runs for each."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psstream.acquisition.centre import centre_claims, find_reference_centre
from psstream.acquisition.facts import Fact, Omitted, Remark, majority
from psstream.acquisition.fields import refusal
from psstream.acquisition.navigators import ANY_NOT_IMAGE_DATA, as_navigator, skipping_flag
from psstream.acquisition.reading import LineReading, PathReading, Reading
from psstream.acquisition.readouts import Key, Raw, blankness, is_reference, with_line
from psstream.acquisition.rejected import Losses, SpikeGuard
from psstream.acquisition.trajectories import path_number
from psstream.mrd import AcquisitionHeader, Flag, ScanHeader

_MOST_STRAY_PARTITIONS, _MOST_SERIES = 4, 4096
# A centre this many samples from that of like readouts is a wrong label, not a shifted echo.
_MOST_ECHO_SHIFT = 4


class Place(NamedTuple):
    """A readout that runs forwards and has a true centre; the fields of `psstream.pipeline.Readout`."""

    header: AcquisitionHeader
    data: np.ndarray
    key: Key
    row: int
    seconds: float
    arrived: float
    usable: bool
    trajectory: np.ndarray | None


class Located(NamedTuple):
    """What a kind of scan makes of a readout: header, samples and row, and its positions if it has a path."""

    header: AcquisitionHeader
    data: np.ndarray
    row: int
    trajectory: np.ndarray | None = None


class Placer:
    """Applies a reading. A subclass says where in k-space a readout lies.

    Attributes
    ----------
    knows_references
        Whether the calibration lines' numbering is settled.
    """

    def __init__(self, reading: Reading, losses: Losses, n_surveyed: int) -> None:
        self.reading, self._losses, self._n_surveyed = reading, losses, n_surveyed
        self._n_rows = reading.geometry.rows.encoded
        self._spikes = SpikeGuard(self._n_rows)
        self.clock = reading.timing.clock()
        self.usual_shape = (reading.n_channels, reading.n_samples)
        self.knows_references = False
        self._masks: dict[Key, tuple[int, ...]] = {}

    def settle_references(self, readouts: Sequence[Raw]) -> Iterator[Fact]:
        """Work out how the calibration lines among some readouts are numbered."""
        yield from ()

    def place(self, readout: Raw) -> Iterator[Place | Fact | Omitted | Remark]:
        """Yield the readout once for each series that it serves, or what became of it."""
        reading, losses, flags, counters = (
            self.reading,
            self._losses,
            readout.header.flags,
            readout.header.idx,
        )
        is_navigator = bool(flags & Flag.NAVIGATION)
        if flags & ANY_NOT_IMAGE_DATA or reading.roles.alone:
            is_navigator = self._is_navigator(readout)
            if is_navigator:
                readout = readout._replace(header=as_navigator(readout.header))
            elif flag := skipping_flag(flags):
                yield from losses.skip(readout, flag, self.usual_shape)
                return
        key = (counters.slice, counters.contrast, counters.set)
        if not (is_navigator or is_reference(readout)):
            losses.expect(key)
        if len(readout.data) != reading.n_channels:
            # A breathing navigator may be received with a few channels only.
            is_feedback = is_navigator and flags & Flag.RT_FEEDBACK
            yield from (
                losses.skip(readout, Flag.RT_FEEDBACK, None) if is_feedback else losses.drop("channels")
            )
            return
        located = yield from self._locate(readout, key, is_navigator)
        if located is None:
            return
        header, data, row, trajectory = located
        # Far cheaper than magnitudes, and as good a measure. A sample that is not a number shows in both.
        parts = readout.data.view(np.float32)
        peak = max(float(parts.max()), -float(parts.min()))
        usable = 0 < peak < math.inf and not self._spikes.is_spike(key, self._spike_row(row), peak)
        if not usable:
            yield from losses.drop(blankness(readout) or "spike")
            data = np.zeros_like(data)
        else:
            losses.keep(key, is_navigator)
        seconds = self.clock.advance(header.acquisition_time_stamp if reading.timing.tick_ms else 0)
        if is_navigator and reading.roles.targets:
            # Each series gets a copy, since a gadget may change the samples in place.
            for served in reading.roles.keys_served(key):
                yield Place(header, data.copy(), served, row, seconds, readout.arrived, usable, trajectory)
        else:
            yield Place(header, data, key, row, seconds, readout.arrived, usable, trajectory)

    def _is_navigator(self, readout: Raw) -> bool:
        return self.reading.roles.is_navigator(readout)

    def _spike_row(self, row: int) -> int:
        return row

    def _locate(
        self, readout: Raw, key: Key, is_navigator: bool
    ) -> Generator[Fact | Omitted | Remark, None, Located | None]:
        """Say where a readout lies; or yield why it is left out, and give None."""
        raise NotImplementedError

    def _oddity(self, readout: Raw, key: Key) -> str | None:
        """Name what sets a line apart from the scan's others."""
        if readout.header.idx.kspace_encode_step_2 != self.reading.partition:
            n_seen = max(self._losses.n_usable, self._n_surveyed)
            if self._losses.faults["partition"] >= _MOST_STRAY_PARTITIONS + n_seen // 4:
                raise refusal("partition", "the readouts have several partitions")
            return "partition"
        mask = readout.header.channel_mask
        if len(self._masks) < _MOST_SERIES and any(mask) and self._masks.setdefault(key, mask) != mask:
            return "channel mask"
        lengths = self.reading.lengths.get(key)
        return (
            "samples"
            if lengths and readout.data.shape[1] not in lengths and not is_reference(readout)
            else None
        )


class LinePlacer(Placer):
    """Places Cartesian lines, turned to run forwards."""

    reading: LineReading

    def __init__(self, header: ScanHeader, reading: LineReading, losses: Losses, n_surveyed: int) -> None:
        super().__init__(reading, losses, n_surveyed)
        self._encodings = header.encodings
        self._offsets: dict[int, int | None] = {}
        self._reference_offsets: dict[int, int] = {}

    def settle_references(self, readouts: Sequence[Raw]) -> Iterator[Fact]:
        reading = self.reading
        references = [one for one in readouts if is_reference(one) and len(one.data) == reading.n_channels]
        if not references:
            return
        self.knows_references = True
        space = majority(readout.header.encoding_space_ref for readout in references)
        references = [readout for readout in references if readout.header.encoding_space_ref == space]
        if (offset := self._offset(references[0])) is not None:
            mode = self._encodings[reading.space].calibration_mode
            finding = find_reference_centre(references, self._n_rows // 2 - offset, mode, reading.anchor)
            self._reference_offsets[space] = self._n_rows // 2 - int(finding.value)
            yield finding

    def _locate(
        self, readout: Raw, key: Key, is_navigator: bool
    ) -> Generator[Fact | Omitted | Remark, None, Located | None]:
        header, data, reading = readout.header, readout.data, self.reading
        row, centre = self._row(readout), reading.echo.centre_of(header, data.shape[1])
        if is_navigator:
            # A navigator only has to be the same each time; it need not be a line of the image.
            if isinstance(row, str) or isinstance(centre, str):
                row, centre = -1, data.shape[1] // 2
        elif isinstance(row, str) or isinstance(centre, str):
            yield from self._losses.drop(row if isinstance(row, str) else str(centre))
            return None
        elif fault := self._oddity(readout, key):
            yield from self._losses.drop(fault)
            return None
        elif centre != reading.echo.centre and self._is_mislabelled(readout, key, centre):
            text = (
                "some readouts state another centre sample than most; "
                f"{reading.echo.centre} is used for all; set centresample to overrule that"
            )
            yield Remark("warning", text)
            centre = reading.echo.centre or 0
        if header.flags & Flag.REVERSE:
            data = data[:, ::-1]
        if centre != header.center_sample:
            header = replace(header, center_sample=centre)
        line = row - reading.rows.offset
        if header.flags & Flag.CALIBRATION and not is_navigator and line != header.idx.kspace_encode_step_1:
            # Frames are found by line numbers, so all must count alike.
            header = replace(header, idx=replace(header.idx, kspace_encode_step_1=line))
        return Located(header, data, row)

    def _row(self, readout: Raw) -> int | str:
        header = readout.header
        offset = self._offset(readout)
        if offset is None:
            is_known = header.encoding_space_ref < len(self._encodings)
            return "reference" if is_known and is_reference(readout) else "encoding"
        if header.flags & Flag.CALIBRATION and is_reference(readout):
            offset = self._reference_offsets.get(header.encoding_space_ref, offset)
        line = header.idx.kspace_encode_step_1
        if 0 <= line + offset < self._n_rows:
            return line + offset
        return (line + offset) % self._n_rows if line in self.reading.rows.wrapped else "off-grid"

    def _offset(self, readout: Raw) -> int | None:
        """Find row minus line in a readout's encoding space; None if its lines do not belong on our grid."""
        space = readout.header.encoding_space_ref
        if space == self.reading.space:
            return self.reading.rows.offset
        if space >= len(self._encodings):
            return None
        if space not in self._offsets:
            main, other = self._encodings[self.reading.space], self._encodings[space]
            ours, theirs = (encoding.encoded.field_of_view_mm[:2] for encoding in (main, other))
            alike = np.allclose(ours, theirs, rtol=0.01) and other.trajectory == main.trajectory
            centre = centre_claims(other, self._n_rows, [readout])[0].value
            self._offsets[space] = self._n_rows // 2 - centre if alike else None
        return self._offsets[space]

    def _is_mislabelled(self, readout: Raw, key: Key, centre: int) -> bool:
        echo = self.reading.echo
        # Further echoes and calibration scans may be timed differently.
        is_like = readout.data.shape[1] == echo.n_samples and key[1] == 0 and not is_reference(readout)
        return is_like and echo.centre is not None and abs(centre - echo.centre) > _MOST_ECHO_SHIFT


class PathPlacer(Placer):
    """Places spokes and arms. A navigator whose path is not known has row -1, and positions of 0.

    Parameters
    ----------
    blanked
        How many samples at the start and the end of what was sent have been zeroed, and are to go.
    """

    def __init__(
        self, reading: PathReading, losses: Losses, n_surveyed: int, blanked: tuple[int, int]
    ) -> None:
        super().__init__(reading, losses, n_surveyed)
        self._course, self._lengths = reading.course, reading.usual_lengths
        self.knows_references = True
        first, last = (max(0, ours - theirs) for ours, theirs in zip(blanked, reading.discarded, strict=True))
        self._kept = slice(first, -last or None)

    def _is_navigator(self, readout: Raw) -> bool:
        return self.reading.roles.is_navigator(with_line(readout, self._course.number_of(readout)))

    def _spike_row(self, row: int) -> int:
        # Every readout passes the centre.
        return self._n_rows // 2

    def _locate(
        self, readout: Raw, key: Key, is_navigator: bool
    ) -> Generator[Fact | Omitted | Remark, None, Located | None]:
        header, data = readout.header, readout.data
        n_samples = self._lengths.get(key, self.reading.n_samples)
        if not is_navigator:
            if is_reference(readout):
                yield Omitted("skipped", "calibration")
                return None
            fault = (
                "encoding" if header.encoding_space_ref != self.reading.space else self._oddity(readout, key)
            )
            if fault or data.shape[1] != n_samples:
                yield from self._losses.drop(fault or "samples")
                return None
            if is_navigator := self._course.is_hidden_navigator(readout):
                header = as_navigator(header)
        positions = yield from self._course.follow(readout, is_navigator)
        if positions is not None and len(positions) == n_samples:
            return Located(header, data[:, self._kept], path_number(positions), positions[self._kept])
        if not is_navigator:
            yield from self._losses.drop("trajectory")
            return None
        # A navigator only has to be the same each time, and as long as the rest.
        start = max(0, min(header.center_sample - n_samples // 2, data.shape[1] - n_samples))
        data = np.pad(data[:, start : start + n_samples], ((0, 0), (0, max(0, n_samples - data.shape[1]))))
        return Located(header, data[:, self._kept], -1, np.zeros((n_samples, 2), np.float32)[self._kept])
