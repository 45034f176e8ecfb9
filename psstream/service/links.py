"""The byte streams that a session runs over: a socket, or standard input and output."""

import math
import os
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

# How often a thread that waits for a peer looks whether it should give up. Data wake it at once.
TICK_SECONDS = 0.1

_READ_BYTES = 512 << 10
# Nothing can overtake what the system has taken, so it gets little more than it can pass on at once.
_MOST_UNSENT_IN_SYSTEM = 64 << 10
# Nor can anything overtake in the client's own buffer. So while live frames flow, a burst of others leaves no
# faster than a client decodes it; a hop's few frames leave at once.
_SPACING_SECONDS = 0.001
_UNSPACED_MESSAGES = 8
_FLOWING_SECONDS = 0.1
_HOLD_SECONDS = 0.02
# Python's own objects around a queued message; it bounds the number of tiny ones.
_OVERHEAD_BYTES = 512
_PATIENCE_WHEN_STOPPING_SECONDS = 3.0
# A peer whose machine or cable has gone sends nothing to say so; this finds it out within a minute.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}

# Unlike epoll, poll needs no descriptor of its own and takes ordinary files.
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)

# The bytes still to send, and what to call when they have left.
_Unsent = tuple[memoryview, Callable[[], object] | None]


def selector_for(events: int, *streams: socket.socket | int) -> selectors.BaseSelector:
    """Make a selector that waits for `events` on the given sockets or descriptors."""
    selector = _Selector()
    for stream in streams:
        selector.register(stream, events)
    return selector


def tune(connection: socket.socket) -> None:
    """Make a connection send each message at once, and notice a peer that has vanished."""
    with suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEP_ALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _limit_unsent(connection: socket.socket, n_bytes: int) -> None:
    """Bound what the system holds for a peer that is slow to read; 0 lifts the bound."""
    with suppress(OSError, AttributeError):  # Not every system can; live frames then wait longer.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, n_bytes)


class Link(Protocol):
    """Both directions of a connection. One thread receives; any may send.

    Attributes
    ----------
    broken
        Why nothing more can be sent, once that is so. From then on, what is sent is discarded.
    """

    broken: str | None

    def receive(self, timeout: float) -> bytes | None:
        """Give the bytes that have come: None if there are none in time, empty at the end of the input."""

    def send(self, data: bytes, done: Callable[[], object] | None = None, urgent: bool = False) -> None:
        """Send in order, and call `done` once the bytes have left; never if they are discarded.

        Urgent messages keep their own order, and may overtake others that have not begun to leave.
        """

    def hold(self) -> None:
        """Let the next urgent message wait a moment for another, unless such messages have begun to leave."""

    def has_unsent(self) -> bool:
        """Say whether anything is waiting for the peer to read."""

    def finish_sending(self) -> None:
        """Tell the peer that nothing more will come."""

    def flush(self) -> None:
        """Wait until everything has left, or the link is broken."""


class SocketLink:
    """A TCP connection on which a client that reads slowly holds up nothing until a bound is reached.

    A message goes out on the caller's thread if the socket takes it, so a live frame waits for no other
    thread. Only what is left over is queued, for a thread that lives as long as anything is queued.
    """

    def __init__(
        self, connection: socket.socket, unsent_bytes: int, send_timeout: float, stopping: threading.Event
    ) -> None:
        tune(connection)
        _limit_unsent(connection, _MOST_UNSENT_IN_SYSTEM)
        connection.setblocking(False)
        self.broken: str | None = None
        self._socket = connection
        self._most_bytes, self._send_timeout, self._stopping = unsent_bytes, send_timeout, stopping
        self._readable = selector_for(selectors.EVENT_READ, connection)
        self._writable = selector_for(selectors.EVENT_WRITE, connection)
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self._urgent: deque[_Unsent] = deque()
        self._ordinary: deque[_Unsent] = deque()
        # The queue whose first message has left in part, and must leave whole before any other.
        self._begun: deque[_Unsent] | None = None
        self._n_queued_bytes = 0
        self._last_urgent = self._next_ordinary = self._held_until = -math.inf
        self._holding = self._is_flowing = False
        self._is_read = True
        self._has_pusher = False
        self._more_to_read = False
        self._last_progress = 0.0
        self._changed = threading.Condition(threading.Lock())

    def receive(self, timeout: float) -> bytes | None:
        try:
            # Each call to the system hands the interpreter to another thread, so none is made in vain.
            if not self._more_to_read and not self._readable.select(timeout):
                return None
            size = self._socket.recv_into(self._buffer)
            self._more_to_read = size == _READ_BYTES
            return bytes(self._buffer[:size])
        except BlockingIOError:
            was_guess, self._more_to_read = self._more_to_read, False
            return self.receive(timeout) if was_guess else None
        except OSError:
            return b""

    def send(self, data: bytes, done: Callable[[], object] | None = None, urgent: bool = False) -> None:
        with self._changed:
            self._wait_while(lambda: self._n_queued_bytes > self._most_bytes)
            (self._urgent if urgent else self._ordinary).append((memoryview(data), done))
            self._n_queued_bytes += len(data) + _OVERHEAD_BYTES
            if urgent:
                self._last_urgent = time.monotonic()
                self._held_until = self._last_urgent + _HOLD_SECONDS if self._holding else -math.inf
                self._holding = False
            if (urgent and not self._pause()) or self.broken or not self._has_pusher:
                self._push()
            if self.has_unsent() and not self._has_pusher:
                threading.Thread(target=self._push_all, name="psstream-send", daemon=True).start()
                self._has_pusher = True

    def hold(self) -> None:
        self._holding = not self._is_flowing

    def has_unsent(self) -> bool:
        return bool(self._urgent or self._ordinary)

    def flush(self) -> None:
        with self._changed:
            self._wait_while(self.has_unsent, self._leave_to_system)

    def finish_sending(self) -> None:
        self.flush()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def _leave_to_system(self) -> None:
        """Let the system keep what it can for a client that may yet read. None of that is known to arrive."""
        _limit_unsent(self._socket, 0)
        self._is_read, n_before = False, math.inf
        while self._n_queued_bytes < n_before:
            n_before, self._next_ordinary = self._n_queued_bytes, -math.inf
            self._push()

    def _wait_while(self, blocked: Callable[[], bool], last_resort: Callable[[], None] | None = None) -> None:
        """Wait for the client to read; its time only runs while it is holding something up."""
        began = time.monotonic()
        while blocked():
            patience = self._send_timeout
            if self._stopping.is_set():
                patience = min(patience, _PATIENCE_WHEN_STOPPING_SECONDS)
            if time.monotonic() - max(began, self._last_progress) <= patience:
                self._changed.wait(TICK_SECONDS)
                continue
            if last_resort:
                last_resort()
            if blocked():
                self.broken = f"the client read nothing for {patience:g} s"
                self._push()

    def _pause(self) -> float:
        """Give the seconds for which the next message must still wait."""
        now = time.monotonic()
        if now < self._held_until and not self.broken:
            return self._held_until - now
        if self.broken or self._begun or self._urgent or now - self._last_urgent > _FLOWING_SECONDS:
            return 0
        return max(0, self._next_ordinary - now)

    def _push(self) -> None:
        """Send what the socket takes of the next message; on a broken link, discard everything."""
        while (queue := self._begun or self._urgent or self._ordinary) and not self._pause():
            data, done = queue[0]
            try:
                n_sent = len(data) if self.broken else self._socket.send(data)
            except BlockingIOError:
                break
            except OSError:
                self.broken = "the client closed the connection before it had taken everything"
                continue
            now = self._last_progress = time.monotonic()
            self._n_queued_bytes -= n_sent
            self._is_flowing |= queue is self._urgent
            if n_sent < len(data):
                queue[0], self._begun = (data[n_sent:], done), queue
                break
            queue.popleft()
            self._begun = None
            self._n_queued_bytes -= _OVERHEAD_BYTES
            if queue is self._ordinary:
                earliest = now - _UNSPACED_MESSAGES * _SPACING_SECONDS
                self._next_ordinary = min(max(self._next_ordinary, earliest), now) + _SPACING_SECONDS
            if done and self._is_read and not self.broken:
                done()
            # A live frame may be waiting for the lock.
            if not (self.broken or self._urgent):
                break
        self._changed.notify_all()

    def _push_all(self) -> None:
        while True:
            self._writable.select(TICK_SECONDS)
            with self._changed:
                if pause := self._pause():
                    self._changed.wait(min(pause, TICK_SECONDS))
                self._push()
                if not self.has_unsent():
                    self._has_pusher = False
                    return


class PipeLink:
    """Two descriptors. The next program in a pipeline sets the pace, so sending waits without a limit."""

    def __init__(self, source: int, target: int) -> None:
        self.broken: str | None = None
        self._source, self._target = source, target
        self._readable = selector_for(selectors.EVENT_READ, source)
        self._writable = selector_for(selectors.EVENT_WRITE, target)
        self._lock = threading.Lock()

    def receive(self, timeout: float) -> bytes | None:
        return os.read(self._source, _READ_BYTES) if self._readable.select(timeout) else None

    def send(self, data: bytes, done: Callable[[], object] | None = None, urgent: bool = False) -> None:
        rest = memoryview(data)
        with self._lock:
            while rest and not self.broken:
                try:
                    rest = rest[os.write(self._target, rest) :]
                except BlockingIOError:
                    self._writable.select()
                except OSError as error:
                    self.broken = f"the output cannot be written: {error.strerror}"
        if done and not rest:
            done()

    def hold(self) -> None:
        pass

    def has_unsent(self) -> bool:
        return False

    def flush(self) -> None:
        pass

    def finish_sending(self) -> None:
        os.close(self._target)
