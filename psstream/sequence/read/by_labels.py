"""Reads a scan of psstream's own sequence from its card and labels, with no file."""

from collections.abc import Iterator

import numpy as np

from psstream.mrd import Counters, Flag, ScanHeader
from psstream.sequence.read.labelling import Arrival, Described, describe, relabelled
from psstream.sequence.read.protocol_labels import OVERSAMPLING, Card, spoke_direction


class ByCard:
    """Labels the readouts that follow the card. Each carries its own line, so a lost one harms no other."""

    def __init__(self, header: ScanHeader, card: Card, keep_frames: bool) -> None:
        self._header, self._card, self._keep_frames = header, card, keep_frames
        self._n_samples = OVERSAMPLING * card.columns
        self._radii = (np.arange(self._n_samples) - card.columns) / self._n_samples
        self._frame, self._in_frame, self._repetition = -1, 0, -1

    def describe(self) -> Described:
        """Give the true header."""
        card, source = self._card, "the line labels of the noise readouts describe it"
        milliseconds = card.repetition_us / 1000
        return describe(self._header, "psstream's own", source, card.encoding, milliseconds, milliseconds)

    def add(self, arrival: Arrival) -> Iterator[Arrival]:
        """Take the next readout."""
        card, header, n_samples = self._card, arrival.acquisition.header, arrival.acquisition.data.shape[1]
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
        opens = header.idx.repetition != self._repetition or self._in_frame >= card.frame_length
        if opens:
            self._frame, self._in_frame, self._repetition = self._frame + 1, 0, header.idx.repetition
        self._in_frame += 1
        counters = Counters(line)
        if card.radial:
            counters.repetition = self._frame % (1 << 16) if self._keep_frames else 0
            path = np.outer(self._radii, spoke_direction(line)).astype(np.float32)
            yield relabelled(arrival, 0, counters, card.columns, path)
        else:
            yield relabelled(
                arrival, Flag.NAVIGATION * (opens and line == card.navigator), counters, card.columns
            )

    def finish(self) -> Iterator[Arrival]:
        """Yield nothing, since nothing is held."""
        yield from ()
