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


class SequencedSorter:
    """A `Sorter` that starts once the sequence is known. From then on `scan.header` is the corrected one."""

    _sorter: Sorter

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
        yield from self._sorter.finish()

    def _sort(self, events: Iterator[Event]) -> Iterator[Sorted]:
        for event in events:
            if isinstance(event, Arrival):
                yield from self._sorter.add(*event)
            elif isinstance(event, Described):
                yield from self._begin(event)
            else:
                yield event

    def _begin(self, described: Described) -> Iterator[Sorted]:
        stated, name = self._stated, described.name
        if name:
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
