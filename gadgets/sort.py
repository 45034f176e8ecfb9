"""Sorts acquisitions into noise, readouts on the grid, and what must stay out of the image."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.grid import Grid, check_supported, row_offset
from psstream.gadgets.spikes import SpikeGuard
from psstream.mrd import AcquisitionHeader, Flag, ScanClock
from psstream.mrd.clock import ASSUMED_REPETITION_TIME_MS
from psstream.pipeline import Gadget, NoiseReadout, Notice, Readout, Received, Scan, SeriesKey

_NOT_IMAGE_DATA = {
    Flag.DUMMY: "dummy",
    Flag.PHASE_CORRECTION: "phase correction",
    Flag.HP_FEEDBACK: "feedback",
    Flag.SURFACE_COIL: "surface coil",
    Flag.PHASE_STABILISATION | Flag.PHASE_STABILISATION_REFERENCE: "phase stabilisation",
}
_ANY_NOT_IMAGE_DATA = sum(_NOT_IMAGE_DATA) | Flag.RT_FEEDBACK
_FAULTS = {
    "non-finite": "a sample is not finite",
    "spike": "a sample is over a hundred times the largest so far",
    "partition": "its partition is not the first readout's",
    "off-grid": "the line is off the encoded grid; if the header's centre is wrong, set centreline",
    "channels": "the number of channels differs from the first readout's",
    "encoding": "the encoding space is unknown, or has another field of view than the first",
    "centre": "the readout is shorter than the encoded matrix and has no centre sample; set centresample",
    "length": "the readout is longer than the encoded matrix; if the header leaves it out, set oversampling",
}
# So many faults, with next to nothing usable, are no strays: better to say so now than at the scan's end.
_MOST_FAULTS_AT_START = 512
_FEWEST_USABLE = 8
_MOST_STRAY_PARTITIONS = 4
_SPARE_LENGTH = 1.1


class Sort(Gadget):
    """Emits the `Grid`, then readouts that run forwards, without discarded samples, with a true centre."""

    accepts = (Received,)
    settings = (settings.TICK, settings.CENTRE_LINE, settings.CENTRE_SAMPLE, settings.OVERSAMPLING)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._clock = ScanClock(scan.header.repetition_time_ms, scan.settings["tick"])
        self._grid: Grid | None = None
        self._row_offsets: dict[int, int | None] = {}
        self._first: AcquisitionHeader | None = None
        self._n_channels = 0
        self._forward_centre: tuple[int, int] | None = None
        self._n_noise = self._n_usable = 0
        self._faults: Counter[str] = Counter()

    def process(self, item: Received) -> Iterator[object]:
        header, data = item.acquisition.header, item.acquisition.data
        data = data[:, header.discard_pre : max(0, data.shape[1] - header.discard_post)]
        if not data.size:
            self.scan.report.tally("skipped", "empty")
        elif header.flags & Flag.NOISE:
            if np.isfinite(data).all():
                self._n_noise += 1
                yield NoiseReadout(data, header.sample_time_us)
            else:
                yield from self._drop("non-finite")
        elif reason := _not_image_data(header.flags):
            self.scan.report.tally("skipped", reason)
        else:
            yield from self._place(header, data, item.arrived)

    def finish(self) -> Iterator[Notice]:
        if not self._n_usable and (self._faults or not self._n_noise):
            raise self._nothing_usable()
        if self._faults:
            counts = ", ".join(f"{count} {reason}" for reason, count in self._faults.items())
            yield Notice("warning", f"readouts dropped in all: {counts}")
        if self._n_usable > 1 and self._clock.source == "assumed":
            assumed = f"{ASSUMED_REPETITION_TIME_MS:g} ms a readout"
            yield Notice("info", f"the scan has neither time stamps nor a TR, so {assumed} was assumed")

    def _place(self, header: AcquisitionHeader, data: np.ndarray, arrived: float) -> Iterator[object]:
        if self._grid is None:
            self._grid = self._start(header, len(data))
            yield self._grid
        offset = self._row_offset(header)
        if offset is None or len(data) != self._n_channels:
            yield from self._drop("encoding" if offset is None else "channels")
            return
        is_navigator, row = header.flags & Flag.NAVIGATION, header.idx.kspace_encode_step_1 + offset
        on_grid = 0 <= row < self._grid.rows.encoded
        centre = self._centre(header, data.shape[1], self._grid.columns.encoded)
        if is_navigator:
            # A navigator only has to be the same each time; it need not be a line of the image.
            if not on_grid or isinstance(centre, str):
                row, centre = -1, data.shape[1] // 2
        elif not on_grid or isinstance(centre, str):
            yield from self._drop(str(centre) if on_grid else "off-grid")
            return
        elif self._first and header.idx.kspace_encode_step_2 != self._first.idx.kspace_encode_step_2:
            if self._faults["partition"] >= _MOST_STRAY_PARTITIONS:
                raise ValueError("the readouts have several partitions: 3-D scans are not supported")
            yield from self._drop("partition")
            return
        else:
            self._first = self._first or header
        key, peak = (
            SeriesKey(header.idx.slice, header.idx.contrast, header.idx.set),
            float(np.abs(data).max()),
        )
        usable = math.isfinite(peak) and not self._spikes.is_spike(key, row, peak)
        if usable:
            self._n_usable += not is_navigator
        else:
            yield from self._drop("spike" if math.isfinite(peak) else "non-finite")
            data = np.zeros_like(data)
        if header.flags & Flag.REVERSE:
            data = data[:, ::-1]
        if centre != header.center_sample:
            header = replace(header, center_sample=int(centre))
        yield Readout(
            header, data, key, row, self._clock.advance(header.acquisition_time_stamp), arrived, usable
        )

    def _start(self, header: AcquisitionHeader, n_channels: int) -> Grid:
        encodings = self.scan.header.encodings
        # Reference lines and navigators may come first, in an encoding space of their own.
        auxiliary = header.flags & (Flag.CALIBRATION | Flag.NAVIGATION)
        self._main = (
            0 if auxiliary or header.encoding_space_ref >= len(encodings) else header.encoding_space_ref
        )
        check_supported(encodings[self._main])
        grid = Grid.of(encodings[self._main], header, self.scan.settings)
        self._row_offsets[self._main], self._n_channels = grid.row_offset, n_channels
        self._spikes = SpikeGuard(grid.rows.encoded)
        self.scan.report.update(matrix=(grid.rows.wanted, grid.columns.wanted), coils=n_channels)
        return grid

    def _row_offset(self, header: AcquisitionHeader) -> int | None:
        """Find the row offset of a readout's encoding space; None if its lines do not belong on our grid."""
        space, encodings = header.encoding_space_ref, self.scan.header.encodings
        if space >= len(encodings):
            return None
        if space not in self._row_offsets:
            main, other = encodings[self._main], encodings[space]
            ours, theirs = (encoding.encoded.field_of_view_mm[:2] for encoding in (main, other))
            alike = np.allclose(ours, theirs, rtol=0.01) and other.trajectory == main.trajectory
            self._row_offsets[space] = (
                row_offset(other, main.encoded.matrix[1], header, None) if alike else None
            )
        offset = self._row_offsets[space]
        if offset is None and header.flags & Flag.NAVIGATION:
            return -(1 << 16)
        return offset

    def _centre(self, header: AcquisitionHeader, n_samples: int, n_encoded: int) -> int | str:
        """Find the sample at k = 0, counted after discarding and reversing; or name the fault."""
        if n_samples > _SPARE_LENGTH * n_encoded:
            return "length"
        stated = self.scan.settings["centresample"]
        if stated is None:
            stated = header.center_sample
            if not 0 < stated < n_samples + header.discard_pre + header.discard_post:
                return n_samples // 2 if n_samples >= n_encoded else "centre"
        if not header.flags & Flag.REVERSE:
            self._forward_centre = (n_samples, stated - header.discard_pre)
            return stated - header.discard_pre
        # Converters differ on whether a reversed line's centre counts from the start of what was sent.
        turned_back, as_sent = stated - header.discard_post, n_samples - 1 - (stated - header.discard_pre)
        forward = self._forward_centre or (n_encoded, n_encoded // 2)
        return as_sent if forward == (n_samples, as_sent) else turned_back

    def _drop(self, reason: str) -> Iterator[Notice]:
        self.scan.report.tally("dropped", reason)
        self._faults[reason] += 1
        if self._faults.total() >= _MOST_FAULTS_AT_START and self._n_usable < _FEWEST_USABLE:
            raise self._nothing_usable()
        if self._faults[reason] == 1:
            yield Notice("warning", f"a readout was dropped: {_FAULTS[reason]}")

    def _nothing_usable(self) -> ValueError:
        causes = [f"in {count}, {_FAULTS[reason]}" for reason, count in self._faults.most_common()]
        return ValueError(
            "the scan has no usable readouts: " + ("; ".join(causes) or "none holds image data")
        )


def _not_image_data(flags: int) -> str | None:
    if not flags & _ANY_NOT_IMAGE_DATA:
        return None
    for mask, reason in _NOT_IMAGE_DATA.items():
        if flags & mask:
            return reason
    # The Siemens converter sets the feedback flag on every navigator.
    return None if flags & Flag.NAVIGATION else "feedback"
