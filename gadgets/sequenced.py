"""Puts what a Pulseq sequence says ahead of the sorting, which then weighs it like any header and labels."""

from collections.abc import Iterator
from dataclasses import replace

from psstream.acquisition.facts import Fact, Remark, Stated
from psstream.acquisition.sorting import Sorted, Sorter
from psstream.mrd import Acquisition
from psstream.pipeline import Scan, Setting
from psstream.sequence.read.labelling import Arrival, Doubt
from psstream.sequence.read.reader import Event, SequenceReader

SEQUENCE = Setting(
    "sequence", str, None, "A Pulseq file in --sequence-dir, by name or hash; auto takes the header's hash."
)


class SequencedSorter:
    """A `Sorter` that starts once the sequence is known. From then on `scan.header` is the corrected one."""

    _sorter: Sorter

    def __init__(self, scan: Scan, choices: Stated) -> None:
        self._scan, self._choices = scan, choices
        # A file's counters are a suggestion, which the setting `frame` overrules.
        keep_frames = not scan.settings.get("frame")
        self._reader = SequenceReader(scan.header, scan.sequence_dir, scan.settings["sequence"], keep_frames)

    def add(self, acquisition: Acquisition, arrived: float) -> Iterator[Sorted]:
        """Take the next acquisition."""
        return self._sort(self._reader.add(acquisition, arrived))

    def finish(self) -> Iterator[Sorted]:
        """Yield what is still held."""
        yield from self._sort(self._reader.finish())
        yield from self._sorter.finish()

    def _sort(self, events: Iterator[Event]) -> Iterator[Sorted]:
        for event in events:
            if isinstance(event, Arrival):
                yield from self._sorter.add(*event)
            elif isinstance(event, Doubt):
                yield Remark("warning", event.text)
            else:
                self._scan.header = event.header
                # A sequence's own trajectory leaves nothing to the settings that describe a stream's.
                own = replace(self._choices, angle=None, turns=None, trajectoryunits="half")
                own = replace(own, sources={**own.sources, "trajectoryunits": "sequence"})
                self._sorter = Sorter(event.header, own if event.name else self._choices)
                if event.name:
                    remark = Remark("info", f"the scan is read by its sequence, {event.name}")
                    yield Fact("sequence", event.name, "sequence", event.evidence, remark)
