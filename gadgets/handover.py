"""Passing the frames that the live thread has followed to the solver's, which then need not follow them."""

import threading
from collections.abc import Iterable

from psstream.recon.subspace.following import Followed

# Longer than any one frame takes. The chain may have no live gadget, so the solver never depends on it.
_PATIENCE_SECONDS = 0.25
_MOST_BYTES = 128 << 20


class Handover:
    """The followed frames of one series that the solver has yet to take, by index."""

    def __init__(self) -> None:
        self._frames: dict[int, Followed] = {}
        self._newest = self._taken = -1
        self._silent = False
        self._changed = threading.Condition()

    def put(self, index: int, frame: Followed) -> None:
        """Leave a frame, if there is room and it is still wanted."""
        with self._changed:
            if index > self._taken and len(self._frames) * frame.nbytes < _MOST_BYTES:
                self._frames[index] = frame
            self._newest, self._silent = index, False
            self._changed.notify()

    def take(self, indices: Iterable[int]) -> list[Followed]:
        """Give these frames, up to the first that does not come in time."""
        taken: list[Followed] = []
        with self._changed:
            wanted = list(indices)
            for index in wanted:
                while self._newest < index and not self._silent:
                    self._silent = not self._changed.wait(_PATIENCE_SECONDS)
                if index not in self._frames:
                    break
                taken.append(self._frames[index])
            self._taken = wanted[-1]
            self._frames = {index: frame for index, frame in self._frames.items() if index > self._taken}
        return taken
