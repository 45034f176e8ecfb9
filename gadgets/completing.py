"""Completes frames that lie a heartbeat apart, so that no method need lean on their neighbours."""

from collections.abc import Iterator

import numpy as np

from psstream.acquisition.coverage import is_folded
from psstream.acquisition.frames import MOST_NAVIGATOR_LINES
from psstream.gadgets.holding import Holding
from psstream.gadgets.items import Gathered
from psstream.pipeline import Navigator, Notice
from psstream.recon.frames import Frame
from psstream.recon.grappa import Grappa, step_of

# Their average in time is the calibration; a bolus has passed by then, and its ghosts have cancelled.
_FRAMES_TO_LEARN, _FEWEST_CYCLES = 32, 4


class Completer:
    """Holds one series' first frames to learn from. A completed frame's central lines are its navigator."""

    def __init__(self, n_rows: int, holding: Holding) -> None:
        self._n_rows, self._holding = n_rows, holding
        self._held: list[Gathered] | None = []
        self._grappa: Grappa | None = None

    def add(self, item: Gathered) -> Iterator[object]:
        """Take the next frame."""
        if self._held is None:
            yield from self._completed(item)
            return
        self._held.append(item)
        self._holding.add(item.nbytes)
        needs_no_more = len(self._held[0].frame.reference) or step_of(item.frame.imaging.rows)[0] <= 1
        if needs_no_more or len(self._held) >= _FRAMES_TO_LEARN:
            yield from self.release()

    def release(self) -> Iterator[object]:
        """Learn from what is held, and let it go."""
        if not (held := self._held):
            return
        self._held, self._grappa = None, Grappa([item.frame for item in held], self._n_rows)
        if self._grappa.completed(held[0].frame.imaging) is None:
            self._grappa = None
            yield Notice(
                "warning",
                "the frames lie far apart, but too few coils or uneven lines keep them from being unfolded "
                "one by one, so quick changes of contrast are blurred; acquire every second or third line",
            )
        first = held[0].frame
        is_interleaved = not len(first.reference) and is_folded(
            first.imaging.rows, self._n_rows, self._n_rows
        )
        if self._grappa and is_interleaved and len(held) < _FEWEST_CYCLES * step_of(first.imaging.rows)[0]:
            yield Notice(
                "warning",
                f"{len(held)} frames are too few for their mean to stand in for reference lines, so expect "
                "ghosts; acquire reference lines",
            )
        for item in held:
            self._holding.release(item.nbytes)
            yield from self._completed(item)

    def _completed(self, item: Gathered) -> Iterator[object]:
        if self._grappa is None:
            yield item
            return
        frame = item.frame
        lines = self._grappa.completed(frame.imaging)
        if lines is None:
            yield Notice(
                "warning", f"frame {item.stamp.index} lacks too many lines to be unfolded, and is blurred"
            )
        whole = lines or self._grappa.zero_filled(frame.imaging)
        navigator = whole[np.sort(np.argsort(np.abs(whole.rows - self._n_rows // 2))[:MOST_NAVIGATOR_LINES])]
        yield Navigator(item.stamp, navigator.data)
        yield Gathered(item.stamp, Frame(navigator, lines or frame.imaging, frame.reference[:0]))
