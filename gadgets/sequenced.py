"""Puts what a Pulseq sequence states ahead of the sorting, where only a setting can overrule it."""

from collections.abc import Iterator
from dataclasses import replace

from psstream.acquisition.facts import Fact, Remark, Stated
from psstream.acquisition.sorting import Sorted, Sorter
from psstream.mrd import Acquisition
from psstream.pipeline import Scan, Setting
from psstream.sequence.read.labelling import Arrival, Described, Event
from psstream.sequence.read.reader import SequenceReader

SEQUENCE = Setting(
    "sequence", str, None, "A Pulseq file in --sequence-dir, by name or hash; auto takes the header's hash."
)
# These mend or complete the stream's own account of k-space, and a sequence takes the place of that account.
_ABOUT_THE_STREAM = ("angle", "turns", "trajectoryunits", "oversampling")
# The sorting finds these in the header and the labels, where the sequence has put them.
_IN_THE_HEADER = ("trajectory", "matrix", "centre sample", "calibration centre line")


class SequencedSorter:
    """A `Sorter` that starts once the sequence is known. From then on `scan.header` is the corrected one."""

    _sorter: Sorter
    _has_sequence = False

    def __init__(self, scan: Scan, stated: Stated) -> None:
        self._scan, self._stated = scan, stated
        # A file's counters are a suggestion, which the setting `frame` overrules.
        keep_frames = not stated.frame
        self._reader = SequenceReader(scan.header, scan.sequence_dir, scan.settings["sequence"], keep_frames)

    def add(self, acquisition: Acquisition, arrived: float) -> Iterator[Sorted]:
        """Take the next acquisition."""
        return self._sort(self._reader.add(acquisition, arrived))

    def finish(self) -> Iterator[Sorted]:
        """Yield what is still held."""
        yield from self._sort(self._reader.finish())
        yield from map(self._credited, self._sorter.finish())

    def _sort(self, events: Iterator[Event]) -> Iterator[Sorted]:
        for event in events:
            if isinstance(event, Arrival):
                yield from map(self._credited, self._sorter.add(*event))
            elif isinstance(event, Described):
                yield from self._begin(event)
            else:
                yield event

    def _credited(self, event: Sorted) -> Sorted:
        if self._has_sequence and isinstance(event, Fact) and event.topic in _IN_THE_HEADER:
            evidence = tuple(text.replace("the header", "the sequence") for text in event.evidence)
            return replace(
                event, source="sequence" if event.source == "header" else event.source, evidence=evidence
            )
        return event

    def _begin(self, described: Described) -> Iterator[Sorted]:
        stated, name = self._stated, described.name
        if name:
            self._has_sequence = True
            remark = Remark("info", f"the scan is read by its sequence, {name}")
            yield Fact("sequence", name, "sequence", described.evidence, remark)
            unused = [one for one in _ABOUT_THE_STREAM if one in stated.sources]
            for one in unused:
                yield Remark(
                    "warning",
                    f"the setting {one} has no effect, since the sequence gives each sample's place in "
                    "k-space; leave it at its default",
                )
            sources = {one: source for one, source in stated.sources.items() if one not in unused}
            stated = replace(stated, sources=sources, **{one: getattr(Stated, one) for one in unused})
        self._scan.header = described.header
        self._sorter = Sorter(described.header, stated.adding("sequence", **described.facts))
