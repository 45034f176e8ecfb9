"""Keeps track of the scan's clock: sets each hop its deadline, and merges hops when the solver is behind."""

import time
from collections import deque
from collections.abc import Iterator

from psstream.gadgets import settings
from psstream.gadgets.items import ChannelsLost, Hop, Moved, Pause, Turn
from psstream.pipeline import Gadget, Notice, Scan, SeriesKey

# The first solve is a long one, and may cost merges on a machine that then keeps pace with ease.
# Without navigators it is longer still.
_MERGED_SECONDS_BEFORE_WARNING, _WITHOUT_NAVIGATORS = 2.0, 4.0
# A hop's frames are all in memory at once.
_LONGEST_MERGE_SECONDS = 3.0
# On a trajectory, hops merge once they are this many seconds late, and have not gained over a few hops.
_LATE_ON_A_TRAJECTORY, _HOPS_TO_GAIN = 3.0, 4


class Track(Gadget):
    """Emits a `Turn` for each hop, or for several as one."""

    accepts = (Hop, Pause, Moved, ChannelsLost)
    settings = (settings.CATCHUP,)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._held: dict[SeriesKey, Hop] = {}
        self._merged_seconds = 0.0
        self._lateness: dict[SeriesKey, deque[float]] = {}

    def process(self, item: Hop | Pause | Moved | ChannelsLost) -> Iterator[object]:
        if not isinstance(item, Hop):
            yield from self._release(item.key)
            yield item
            return
        series = item.series
        held = self._held.get(series.key)
        # The warm-up is never merged, so that the first solve holds exactly its frames.
        if (
            held
            and held.frames[0].stamp.index > 0
            and len(held.frames) + len(item.frames) <= series.frames_in(_LONGEST_MERGE_SECONDS)
        ):
            item = Hop(series, held.frames + item.frames, item.following)
            self.scan.report.count("merged_hops")
            self._merged_seconds += series.hop_seconds
            if self._merged_seconds >= (
                _MERGED_SECONDS_BEFORE_WARNING if series.navigated else _WITHOUT_NAVIGATORS
            ):
                yield Notice(
                    "warning",
                    "the solver is behind the scan and merges hops, so frames come later, "
                    "but all come; lower coils or rank, or give the server more cores",
                )
        else:
            yield from self._release(series.key)
        self._held[series.key] = item
        if not (self.scan.settings["catchup"] and self._should_wait(item)):
            yield from self._release(series.key)

    def _should_wait(self, hop: Hop) -> bool:
        """Say whether a hop is so late that the next should join it.

        A trajectory's cost goes by the frame, so merging saves little. Its hops stay apart while they gain
        on the scan, as they do after the first solve.
        """
        series = hop.series
        late = (time.monotonic() - _ended(hop, -1)) / series.hop_seconds
        if series.grid.is_cartesian:
            return late > 1
        if hop.frames[0].stamp.index == 0:
            self._lateness[series.key] = deque(maxlen=_HOPS_TO_GAIN)
            return False
        before = self._lateness[series.key]
        losing = (
            len(before) == _HOPS_TO_GAIN
            and late > before[0]
            and late * series.hop_seconds > _LATE_ON_A_TRAJECTORY
        )
        before.append(late)
        return losing

    def idle(self) -> Iterator[Turn]:
        for key in list(self._held):
            yield from self._release(key)

    def finish(self) -> Iterator[Turn]:
        return self.idle()

    def _release(self, key: SeriesKey) -> Iterator[Turn]:
        if hop := self._held.pop(key, None):
            if self.scan.settings["catchup"]:
                first = min(hop.series.hop, len(hop.frames)) - 1
                yield Turn(hop, _ended(hop, first), _ended(hop, -1) + hop.series.hop_seconds)
            else:
                yield Turn(hop)


def _ended(hop: Hop, place: int) -> float:
    return hop.series.ended(hop.frames[place].stamp)
