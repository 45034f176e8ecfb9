"""Finds the sequence of a scan, if it is a Pulseq one, and from then on corrects its header and labels."""

import re
from collections.abc import Iterator
from pathlib import Path

from psstream.acquisition.facts import Remark
from psstream.mrd import Acquisition, Flag, ScanHeader, quote
from psstream.sequence.interpreters import HASH_PARAMETER
from psstream.sequence.read.by_file import ByFile
from psstream.sequence.read.by_labels import ByLabels
from psstream.sequence.read.labelling import Arrival, Described, Event, orientation_of
from psstream.sequence.read.lookup import SequenceFile, find_sequence, passed_over, stated_hash
from psstream.sequence.read.protocol_labels import N_DIGITS, OPENING, LabelledProtocol

_MOST_NOISE_BYTES = 128 << 20
_MOST_NOISE_READOUTS = 16384
# The stock converter drops the hash, but the interpreter's protocols usually keep its name.
_NAMED_PULSEQ = re.compile(rb"<(?:\w+:)?(?:protocol|sequence)Name>[^<]{0,256}pulseq", re.IGNORECASE)


class SequenceReader:
    """Holds the opening noise, then yields `Described`, then every readout. Other scans pass unchanged.

    Parameters
    ----------
    folder, key
        Where Pulseq files are, and the setting `sequence`: a name or hash, or None to go by the header.
    keep_frames
        Whether a file's counters are to mark frames, where there is no navigator.
    """

    def __init__(
        self, header: ScanHeader, folder: Path | None, key: str | None, keep_frames: bool = True
    ) -> None:
        self._header, self._folder, self._key, self._keep_frames = header, folder, key, keep_frames
        self._hash = stated_hash(header)
        self._held: list[Arrival] | None = []
        self._labels: list[int] = []
        self._n_bytes = 0
        self._n_noise = 0
        self._protocol: LabelledProtocol | None = None
        self._follower: ByLabels | ByFile | None = None

    def add(self, acquisition: Acquisition, arrived: float) -> Iterator[Event]:
        """Take the next acquisition."""
        arrival = Arrival(acquisition, arrived)
        if self._held is not None:
            if self._is_opening(acquisition):
                self._hold(self._held, arrival)
                return
            yield from self._begin(self._choose())
        yield from self._follower.add(arrival) if self._follower else (arrival,)

    def finish(self) -> Iterator[Event]:
        """Yield what is held. A measurement of noise alone needs no sequence."""
        if self._held is not None:
            yield from self._begin(self._choose() if self._n_noise < len(self._held) else None)
        if self._follower:
            yield from self._follower.finish()

    def _is_opening(self, acquisition: Acquisition) -> bool:
        """Say whether a readout is noise, or may come before the end of a protocol in the labels."""
        if self._protocol or self._n_bytes > _MOST_NOISE_BYTES or len(self._labels) >= _MOST_NOISE_READOUTS:
            return False
        # For GE, the readout that sets the gain comes ahead of the noise.
        if acquisition.header.flags & Flag.NOISE or not self._labels:
            return True
        labels = [*self._labels[1 - N_DIGITS :], acquisition.header.idx.kspace_encode_step_1]
        return any(
            tuple(labels[start : start + len(OPENING)]) == OPENING[: len(labels) - start]
            and max(labels[start:]) < 16
            for start in range(len(labels))
        )

    def _hold(self, held: list[Arrival], arrival: Arrival) -> None:
        held.append(arrival)
        self._n_bytes += arrival.acquisition.data.nbytes
        self._labels.append(arrival.acquisition.header.idx.kspace_encode_step_1)
        self._protocol = LabelledProtocol.read(self._labels)
        if self._protocol or arrival.acquisition.header.flags & Flag.NOISE:
            self._n_noise = len(held)

    def _choose(self) -> SequenceFile | None:
        key, folder = self._key, self._folder
        if key and not folder:
            raise ValueError(f"the setting sequence names {quote(key)}, but no --sequence-dir was given")
        wanted = key or self._hash
        file = find_sequence(folder, wanted) if folder and wanted else None
        if key and not file:
            raise ValueError(
                f"the setting sequence names {quote(key)}, which is no name or hash in --sequence-dir"
                f"{self._passed_over()}"
            )
        if folder and wanted and not file and not self._protocol:
            raise ValueError(
                f"no file in --sequence-dir has the scan's hash, {wanted}; copy its sequence there"
                f"{self._passed_over()}"
            )
        if file and self._protocol and _labelled_protocol(file) != self._protocol:
            raise ValueError(
                f"the sequence {file.name} does not match the readouts: their labels describe another"
            )
        return file

    def _passed_over(self) -> str:
        """Give words to follow a message that no file was found, since a spoilt one may be the scan's."""
        faults = passed_over(self._folder) if self._folder else ""
        return faults and f" ({faults})"

    def _begin(self, file: SequenceFile | None) -> Iterator[Event]:
        held, self._held = self._held or [], None
        opening, rest = held[: self._n_noise], held[self._n_noise :]
        if file:
            is_proven = any(self._hash and own.startswith(self._hash) for own in file.hashes)
            source = (
                "the setting sequence names it" if self._key else f"the header's {HASH_PARAMETER} is its hash"
            )
            self._follower = ByFile(self._header, file, source, is_proven, self._keep_frames)
            if self._hash and not is_proven:
                yield Remark(
                    "warning",
                    f"the header's hash is not that of {file.name}, but the setting sequence is followed; "
                    "check that it is the file that was played",
                )
        elif self._protocol:
            self._follower = ByLabels(self._header, self._protocol, self._keep_frames)
            if faults := self._passed_over():
                text = f"the scan is read by its labels, with no file of --sequence-dir{faults}"
                yield Remark("warning", text)
        else:
            is_pulseq = self._hash or _NAMED_PULSEQ.search(self._header.xml)
            yield Described(self._header, {"orientation": orientation_of(self._header)} if is_pulseq else {})
            if self._hash and not self._folder:
                yield Remark(
                    "warning",
                    "the header has a Pulseq hash, so its matrix, field of view and TR may be the console's; "
                    "give --sequence-dir, with the sequence in it",
                )
            yield from held
            return
        yield from self._follower.begin(opening)
        for arrival in rest:
            yield from self._follower.add(arrival)


def _labelled_protocol(file: SequenceFile) -> LabelledProtocol | None:
    return LabelledProtocol.read(file.timeline.labels["LIN"][: file.layout.has_signal.argmax()].tolist())
