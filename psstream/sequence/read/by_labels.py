"""Reads a scan of psstream's own sequence from the protocol in its labels, with no file."""

from collections.abc import Iterator

import numpy as np

from psstream.mrd import Counters, Flag, ScanHeader
from psstream.mrd.messages import NO_TRAJECTORY
from psstream.sequence.read.labelling import Arrival, Event, describe, relabelled, segment_gap
from psstream.sequence.read.protocol_labels import N_DIGITS, OVERSAMPLING, LabelledProtocol, spoke_direction

# The converter's dwell times are invented, and differ between noise and imaging, where the true ones do not.
_UNKNOWN_DWELL = 0.0


class ByLabels:
    """Labels the readouts after the protocol. Each carries its own line, so a lost one harms no other."""

    def __init__(self, header: ScanHeader, protocol: LabelledProtocol, keep_frames: bool) -> None:
        self._header, self._protocol, self._keep_frames = header, protocol, keep_frames
        self._n_samples = OVERSAMPLING * protocol.columns
        self._radii = (np.arange(self._n_samples) - protocol.columns) / self._n_samples
        self._frame, self._in_frame, self._repetition = -1, 0, -1

    def begin(self, opening: list[Arrival]) -> Iterator[Event]:
        """Describe the scan, given its readouts up to the protocol's last."""
        protocol, source = self._protocol, "the line labels of the noise readouts describe it"
        milliseconds = protocol.repetition_us / 1000 + 1000 * segment_gap(self._header)
        facts = {} if protocol.radial else {"navigator": "flag", "centresample": protocol.columns}
        yield describe(
            self._header, "psstream's own", source, protocol.encoding, (milliseconds, milliseconds), **facts
        )
        # The scanner's own noise has a bandwidth that cannot be compared with the sequence's.
        yield from (relabelled(one, Flag.DUMMY, Counters()) for one in opening[:-N_DIGITS])
        for one in opening[-N_DIGITS:]:
            yield relabelled(one, Flag.NOISE, Counters(), sample_time_us=_UNKNOWN_DWELL)

    def add(self, arrival: Arrival) -> Iterator[Event]:
        """Take the next readout."""
        protocol, header = self._protocol, arrival.acquisition.header
        n_samples = arrival.acquisition.data.shape[1]
        if header.flags & Flag.NOISE or (n_samples != self._n_samples and self._frame >= 0):
            # A stray is dropped further on, and counted.
            yield arrival
            return
        if n_samples != self._n_samples:
            raise ValueError(
                f"the sequence reads {self._n_samples} samples, but {n_samples} came; "
                "send the readouts as they were measured, with their oversampling"
            )
        line = header.idx.kspace_encode_step_1
        opens = header.idx.repetition != self._repetition or self._in_frame >= protocol.frame_length
        if opens:
            self._frame, self._in_frame, self._repetition = self._frame + 1, 0, header.idx.repetition
        self._in_frame += 1
        counters, fields = (
            Counters(line),
            {"center_sample": protocol.columns, "sample_time_us": _UNKNOWN_DWELL},
        )
        if protocol.radial:
            counters.repetition = self._frame % (1 << 16) if self._keep_frames else 0
            path = np.outer(self._radii, spoke_direction(line)).astype(np.float32)
            yield relabelled(arrival, 0, counters, path, **fields)
        else:
            flags = Flag.NAVIGATION * (opens and line == protocol.navigator)
            yield relabelled(arrival, flags, counters, NO_TRAJECTORY, **fields)

    def finish(self) -> Iterator[Event]:
        """Yield nothing, since nothing is held."""
        yield from ()
