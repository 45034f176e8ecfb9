"""A session's input: recorded first, read ahead while the session has to wait, and ended for a reason."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from psstream.service.links import TICK_SECONDS, Link
from psstream.service.recorder import Recorder

# What may pile up while the kernels compile: over 40 s of a 16-channel scan at 300 readouts a second.
_READ_AHEAD_BYTES = 256 << 20
_OVERHEAD_BYTES = 256
# When the input is cut, this is enough to take in what both ends' socket buffers hold.
_LAST_READ_SECONDS = 0.25
_LAST_READ_BYTES = 32 << 20
# Longer than any gap between the readouts of a running scan.
_PAUSE_SECONDS = 1.0
# After our last message: how long a client may stay silent, and go on sending if nothing records it.
_LINGER_SECONDS = 3.0
_DISCARD_SECONDS = 600.0


class EndedError(Exception):
    """Why a connection ends early, for a reason other than what it sent."""

    def __init__(self, outcome: str, message: str) -> None:
        super().__init__(message)
        self.outcome = outcome


class Chunk(NamedTuple):
    """Some bytes, when they were read, and the seconds spent waiting for the link by then, in all."""

    data: bytes
    read: float
    waited: float


class Inlet:
    """Hands a session the bytes of its link."""

    def __init__(
        self, link: Link, recorder: Recorder, idle_timeout: float, stopping: threading.Event
    ) -> None:
        self.n_bytes = 0
        self._link, self._recorder = link, recorder
        self._idle_timeout, self._stopping = idle_timeout, stopping
        self._held: deque[Chunk] = deque()
        self._n_held_bytes = 0
        self._waited = 0.0
        self._last_heard = time.monotonic()
        self._ending: tuple[str, str] | None = None

    def read(self) -> Chunk:
        """Give some bytes; after a short wait, there may be none.

        Raises
        ------
        EndedError
            Once no more will come, and all that did come has been given.
        """
        self._watch()
        if not self._held:
            if self._ending:
                raise EndedError(*self._ending)
            self._pull(TICK_SECONDS)
        if not self._held:
            return Chunk(b"", time.monotonic(), self._waited)
        chunk = self._held.popleft()
        self._n_held_bytes -= len(chunk.data) + _OVERHEAD_BYTES
        return chunk

    def read_ahead_until(self, event: threading.Event) -> None:
        """Wait for `event` without keeping the client waiting."""
        while not event.is_set():
            self._watch()
            if self._ending or self._n_held_bytes > _READ_AHEAD_BYTES:
                event.wait()
            else:
                self._pull(TICK_SECONDS / 10)

    def pass_over_while(self, useful: Callable[[], bool]) -> None:
        """Read only for the recording, at most until the client pauses, as it does once it has sent all."""
        self._last_heard = time.monotonic()
        while useful() and not self._stopping.is_set():
            if self._receive(TICK_SECONDS) == b"" or time.monotonic() - self._last_heard > _PAUSE_SECONDS:
                return

    def drain(self, more_expected: bool) -> None:
        """Read on after our last message, until the client has finished.

        Closing on unread bytes resets the connection, which can destroy images on their way and makes
        Gadgetron's client abort. And after a failure, the rest of the scan still belongs in the recording.
        """
        self._held.clear()
        self._last_heard = time.monotonic()
        more_expected &= self._ending is None or self._ending[0] != "timed_out"
        discard_seconds = _DISCARD_SECONDS if more_expected and not self._link.broken else _LINGER_SECONDS
        deadline = self._last_heard + discard_seconds
        while self._receive(TICK_SECONDS) != b"":
            now, silence = time.monotonic(), min(_LINGER_SECONDS, self._idle_timeout)
            if self._stopping.is_set():
                deadline = min(deadline, now + _LINGER_SECONDS)
            elif more_expected and self._recorder.active:
                deadline, silence = max(deadline, now + _LINGER_SECONDS), self._idle_timeout
            if now > deadline or now - self._last_heard > silence:
                return

    def _receive(self, timeout: float) -> bytes | None:
        began = time.monotonic()
        data, now = self._link.receive(timeout), time.monotonic()
        self._waited += now - began
        if data:
            self._last_heard = now
            self.n_bytes += len(data)
            self._recorder.write(data)
        return data

    def _pull(self, timeout: float) -> None:
        data = self._receive(timeout)
        if data:
            self._held.append(Chunk(data, self._last_heard, self._waited))
            self._n_held_bytes += len(data) + _OVERHEAD_BYTES
        elif data is not None:
            self._ending = ("disconnected", "the input ended without CLOSE")
        elif time.monotonic() - self._last_heard > self._idle_timeout:
            self._ending = (
                "timed_out",
                f"the client sent nothing for {self._idle_timeout:g} s, the idle limit",
            )

    def _watch(self) -> None:
        """Cut the input if the server is stopping, or if the client takes no images and none are saved."""
        if self._ending:
            return
        if self._stopping.is_set():
            ending = ("stopped", "the server is shutting down")
        elif self._link.broken and not self._recorder.active:
            ending = ("disconnected", self._link.broken)
        else:
            return
        deadline, most_bytes = time.monotonic() + _LAST_READ_SECONDS, self.n_bytes + _LAST_READ_BYTES
        while not self._ending and self.n_bytes < most_bytes and time.monotonic() < deadline:
            self._pull(TICK_SECONDS / 10)
        self._ending = ending
