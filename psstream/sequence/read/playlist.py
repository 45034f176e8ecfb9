"""The order in which a scanner sends a file's readouts, when it repeats the file and cuts long ADC events.

The console may run a file any number of times. Blocks with the label ONCE at 1 are then played only in the
first run, and those with a higher value only in the last.
"""

from typing import NamedTuple

import numpy as np

from psstream.sequence.interpreters import USUAL_SEGMENT
from psstream.sequence.read.timeline import Timeline


class Cursor(NamedTuple):
    """A place in the scan.

    Attributes
    ----------
    run, place, sample
        The repeat of the file, the readout within that run, and the sample within the readout.
    is_last
        Whether this is the last run; None until that has mattered.
    """

    run: int = 0
    place: int = 0
    sample: int = 0
    is_last: bool | None = None


class Playlist:
    """Steps a cursor through the runs of a file."""

    def __init__(self, timeline: Timeline, may_repeat: bool) -> None:
        self._lengths: list[int] = timeline.n_samples.tolist()
        once = timeline.labels["ONCE"]
        is_closing = (once != 0) & (once != 1)
        repeats = (once == 0) & timeline.is_repeatable
        self._orders = {
            (True, False): np.flatnonzero(~is_closing).tolist(),
            (True, True): list(range(len(once))),
            (False, False): np.flatnonzero(repeats).tolist(),
            (False, True): np.flatnonzero(repeats | is_closing).tolist(),
        }
        self._can_repeat = may_repeat and bool(repeats.any())
        self._forks = {
            is_first: int(np.searchsorted(self._orders[is_first, False], is_closing.argmax()))
            for is_first in (True, False)
            if is_closing.any()
        }
        stated = timeline.definitions.get("MaxAdcSegmentLength", [""])[:1]
        self._longest_whole = min([USUAL_SEGMENT, *(int(word) for word in stated if word.isdecimal())])

    def start(self, number: int) -> Cursor:
        """Give the cursor at a readout of the first run."""
        if not self._can_repeat:
            return Cursor(place=number, is_last=True)
        return Cursor(place=int(np.searchsorted(self._orders[True, False], number)))

    def number(self, cursor: Cursor) -> int | None:
        """Give the number in the file of the readout at a cursor, or None beyond the end."""
        order = self._order(cursor)
        return order[cursor.place] if cursor.place < len(order) else None

    def rest(self, cursor: Cursor) -> list[int]:
        """List the readouts that a run still has."""
        return self._order(cursor)[cursor.place :]

    def fits(self, cursor: Cursor, n_samples: int) -> bool:
        """Say whether so many samples can be the readout that is due, or its next piece."""
        if (number := self.number(cursor)) is None:
            return False
        left = self._lengths[number] - cursor.sample
        return n_samples == left or (n_samples < left and self._lengths[number] > self._longest_whole)

    def after(self, cursor: Cursor, piece: int) -> Cursor:
        """Step over one readout of the stream, where long events come in pieces of this length."""
        if (number := self.number(cursor)) is None:
            return cursor
        if self._lengths[number] > max(self._longest_whole, cursor.sample + piece):
            return cursor._replace(sample=cursor.sample + piece)
        return self._wrapped(Cursor(cursor.run, cursor.place + 1, 0, cursor.is_last))

    def closing_samples(self, cursor: Cursor) -> int:
        """At the place where the last run departs from the others, count its samples to come; else 0."""
        if cursor.is_last is not None or cursor.sample or cursor.place != self._forks.get(not cursor.run):
            return 0
        return sum(self._lengths[number] for number in self.rest(cursor._replace(is_last=True)))

    def decided(self, cursor: Cursor, is_last: bool) -> Cursor:
        """Settle whether the cursor's run is the last."""
        return self._wrapped(cursor._replace(is_last=is_last))

    def _order(self, cursor: Cursor) -> list[int]:
        return self._orders[not cursor.run, bool(cursor.is_last)]

    def _wrapped(self, cursor: Cursor) -> Cursor:
        is_over = cursor.place == len(self._order(cursor)) and not cursor.is_last
        return Cursor(cursor.run + 1) if is_over and not self.closing_samples(cursor) else cursor
