"""Finds the sequence of a scan, if it is a Pulseq one, and from then on corrects its header and labels."""

from collections.abc import Iterator
from pathlib import Path

from psstream.mrd import Acquisition, Counters, Flag, ScanHeader, quote
from psstream.sequence.read.by_file import ByFile
from psstream.sequence.read.by_labels import ByCard
from psstream.sequence.read.labelling import Arrival, Described, Doubt, relabelled
from psstream.sequence.read.lookup import (
    HASH_PARAMETER,
    SequenceFile,
    find_sequence,
    passed_over,
    stated_hash,
)
from psstream.sequence.read.protocol_labels import N_DIGITS, OPENING, Card

_MOST_NOISE_BYTES = 128 << 20
_MOST_NOISE_READOUTS = 16384

Event = Described | Arrival | Doubt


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
        self._card: Card | None = None
        self._follower: ByCard | ByFile | None = None

    def add(self, acquisition: Acquisition, arrived: float) -> Iterator[Event]:
        """Take the next acquisition."""
        arrival = Arrival(acquisition, arrived)
        if self._held is not None:
            if self._is_opening(acquisition):
                self._hold(self._held, arrival)
                return
            file = self._choose()
            yield from self._begin(file)
            if not file and self._card and (faults := self._passed_over()):
                yield Doubt(f"the scan is read by its labels, with no file of --sequence-dir{faults}")
        yield from self._follower.add(arrival) if self._follower else (arrival,)

    def finish(self) -> Iterator[Event]:
        """Yield what is held. A measurement of noise alone needs no sequence."""
        yield from self._begin(None)
        if self._follower:
            yield from self._follower.finish()

    def _is_opening(self, acquisition: Acquisition) -> bool:
        """Say whether a readout is noise, or may be part of a card whose interpreter sets no flag."""
        if self._n_bytes > _MOST_NOISE_BYTES or len(self._labels) >= _MOST_NOISE_READOUTS:
            return False
        if acquisition.header.flags & Flag.NOISE:
            return True
        labels = [*self._labels[1 - N_DIGITS :], acquisition.header.idx.kspace_encode_step_1]
        return self._card is None and any(
            tuple(labels[start : start + len(OPENING)]) == OPENING[: len(labels) - start]
            and max(labels[start:]) < 16
            for start in range(len(labels))
        )

    def _hold(self, held: list[Arrival], arrival: Arrival) -> None:
        held.append(arrival)
        self._n_bytes += arrival.acquisition.data.nbytes
        self._labels.append(arrival.acquisition.header.idx.kspace_encode_step_1)
        if card := Card.read(self._labels):
            self._card = card
            held[-N_DIGITS:] = [relabelled(one, Flag.NOISE, Counters()) for one in held[-N_DIGITS:]]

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
        if folder and wanted and not file and not self._card:
            raise ValueError(
                f"no file in --sequence-dir has the scan's hash, {wanted}; copy its sequence there"
                f"{self._passed_over()}"
            )
        if file and self._card and Card.read(file.timeline.labels["LIN"][:N_DIGITS].tolist()) != self._card:
            raise ValueError(
                f"the sequence {file.name} does not match the readouts: their labels describe another"
            )
        return file

    def _passed_over(self) -> str:
        """Give words to follow a message that no file was found, since a spoilt one may be the scan's."""
        faults = passed_over(self._folder) if self._folder else ""
        return faults and f" ({faults})"

    def _begin(self, file: SequenceFile | None) -> Iterator[Event]:
        held, self._held = self._held, None
        if held is None:
            return
        noise = [one for one in held if one.acquisition.header.flags & Flag.NOISE]
        if file:
            is_proven = bool(self._hash and file.hash.startswith(self._hash))
            source = (
                "the setting sequence names it" if self._key else f"the header's {HASH_PARAMETER} is its hash"
            )
            self._follower = ByFile(self._header, file, source, is_proven, len(noise), self._keep_frames)
        elif self._card:
            self._follower = ByCard(self._header, self._card, self._keep_frames)
        yield self._follower.describe() if self._follower else Described(self._header)
        if file and self._hash and not is_proven:
            yield Doubt(
                f"the header's hash is not that of {file.name}, but the setting sequence is followed; "
                "check that it is the file that was played"
            )
        elif self._hash and not self._follower and not self._folder:
            yield Doubt(
                "the header has a Pulseq hash, so its matrix, field of view and TR may be the console's; "
                "give --sequence-dir, with the sequence in it"
            )
        for arrival in held:
            is_noise = arrival.acquisition.header.flags & Flag.NOISE
            yield from self._follower.add(arrival) if self._follower and not is_noise else (arrival,)
