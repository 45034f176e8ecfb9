"""Merges hops when the solver is behind the scan."""

from collections.abc import Iterator

from psstream.gadgets import settings
from psstream.gadgets.items import ChannelsLost, Hop, Moved, Pause, Turn
from psstream.gadgets.schedule import Schedule
from psstream.pipeline import Gadget, Notice, Scan, SeriesKey

# A hop's frames are all in memory at once. A machine that keeps pace is never this late, even after the first
# solve, which is a long one.
_LONGEST_MERGE_SECONDS = 3.0
_BEHIND = (
    "the solver is behind the scan and merges hops, so frames come later, but all come; "
    "lower coils or rank, or give the server more cores"
)


class Track(Gadget):
    """Emits a `Turn` for each hop, or for several as one."""

    accepts = (Hop, Pause, Moved, ChannelsLost)
    settings = (settings.CATCHUP,)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._schedule = Schedule(scan)
        self._held: dict[SeriesKey, Hop] = {}

    def process(self, item: Hop | Pause | Moved | ChannelsLost) -> Iterator[object]:
        if not isinstance(item, Hop):
            yield from self._release(item.key)
            yield item
            return
        series, held = item.series, self._held.get(item.series.key)
        # No model update comes within a hop, so one may add no more than a quarter to what has been seen.
        most = min(series.frames_in(_LONGEST_MERGE_SECONDS), item.frames[0].stamp.index // 4)
        if held and len(held.frames) + len(item.frames) <= most:
            item = Hop(series, held.frames + item.frames, item.following)
            self.scan.report.count("merged_hops")
            if self._schedule.lateness(series, held.frames[0].stamp) > _LONGEST_MERGE_SECONDS:
                yield Notice("warning", _BEHIND)
        else:
            yield from self._release(series.key)
        self._held[series.key] = item
        if len(item.frames) >= most or not self._schedule.should_merge(item):
            yield from self._release(series.key)

    def idle(self) -> Iterator[Turn]:
        for key in list(self._held):
            yield from self._release(key)

    def finish(self) -> Iterator[Turn]:
        return self.idle()

    def _release(self, key: SeriesKey) -> Iterator[Turn]:
        if hop := self._held.pop(key, None):
            yield Turn(hop)
