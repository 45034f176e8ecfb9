"""A queue between threads, bounded in bytes."""

import threading
from collections import deque

from psstream.pipeline.errors import ScanAbortedError

# Python's own objects around the arrays; it also bounds the number of items that hold no array.
_OVERHEAD_BYTES = 2048
_DOZE_SECONDS = 0.05


class Channel:
    """First in, first out, except that items whose `urgent` is true overtake the others.

    An item weighs its `nbytes`; one over the bound passes when the queue is half empty.

    Attributes
    ----------
    prompted
        What was put with the item that `get` gave last: when the readout arrived that led to it.
    """

    def __init__(self, most_bytes: int) -> None:
        self.prompted: float | None = None
        self._most_bytes = most_bytes
        self._items: deque[tuple[object, int, float | None]] = deque()
        self._n_urgent = 0
        self._bytes = 0
        self._discarded = self._dozing = False
        self._n_patient = 0
        self._changed = threading.Condition(threading.Lock())

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: object, pressing: bool = True, prompted: float | None = None) -> None:
        """Add an item, waiting for room. One that is not `pressing` may wait a moment for the next."""
        weight = getattr(item, "nbytes", 0) + _OVERHEAD_BYTES
        urgent = getattr(item, "urgent", False)
        # Urgent items have a little room of their own, or a burst of others would keep them out.
        most_bytes = self._most_bytes + urgent * self._most_bytes // 2
        with self._changed:
            # Waiting for half the room wakes a blocked writer once per many items, not once for each.
            if self._bytes + weight > most_bytes:
                self._changed.wait_for(self._half_empty)
            if not self._discarded:
                self._items.insert(self._n_urgent if urgent else len(self._items), (item, weight, prompted))
                self._n_urgent += urgent
                self._bytes += weight
                self._n_patient += not pressing
                if pressing or not self._dozing or not self._half_empty():
                    self._changed.notify_all()

    def get(self) -> object:
        """Take the oldest item, waiting for one; raises once the channel is discarded."""
        with self._changed:
            while not self._items:
                if self._discarded:
                    raise ScanAbortedError("the scan was abandoned")
                # While such items come, it looks for itself now and then, so that none is left lying.
                self._dozing, self._n_patient = self._n_patient > 0, 0
                self._changed.wait(_DOZE_SECONDS if self._dozing else None)
            self.prompted = self._items[0][2]
            return self._take()

    def get_alike(self, kind: type, most: int) -> list[object]:
        """Take the items of one type that are next, without waiting for any."""
        alike: list[object] = []
        with self._changed:
            while self._items and len(alike) < most and type(self._items[0][0]) is kind:
                alike.append(self._take())
        return alike

    def discard(self) -> None:
        """Drop what is queued and whatever is put from now on, and wake everyone."""
        with self._changed:
            self._discarded = True
            self._items.clear()
            self._n_urgent = self._bytes = 0
            self._changed.notify_all()

    def _take(self) -> object:
        was_full = not self._half_empty()
        item, weight, _ = self._items.popleft()
        self._n_urgent = max(0, self._n_urgent - 1)
        self._bytes -= weight
        if was_full and self._half_empty():
            self._changed.notify_all()
        return item

    def _half_empty(self) -> bool:
        return self._bytes <= self._most_bytes // 2
