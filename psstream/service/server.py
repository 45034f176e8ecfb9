"""The service: the MRD port, with a thread for each connection, beside HTTP and ZeroMQ."""

import gc
import logging
import selectors
import socket
import threading
from contextlib import ExitStack, suppress
from typing import Self

from psstream import mrd
from psstream.service import memory
from psstream.service.engine import Engine, Loader
from psstream.service.links import TICK_SECONDS, SocketLink, selector_for
from psstream.service.options import ServiceOptions
from psstream.service.publisher import Publisher
from psstream.service.session import Session, text_message
from psstream.service.web import WebServer

_LISTEN_BACKLOG = 128

_log = logging.getLogger(__name__)


class Service:
    """Serves scans while its `with` block runs.

    Entering binds the ports and returns at once; chains load and kernels compile in the background, and a
    scan that comes meanwhile is read and then served. Leaving finishes every running scan with what has
    arrived, and waits for that.

    Parameters
    ----------
    load
        Gives the chains and the settings, in place of those that `options` names.

    Attributes
    ----------
    port, http_port, zmq_port
        The ports that were bound.
    """

    def __init__(self, options: ServiceOptions | None = None, load: Loader | None = None) -> None:
        self.options = options or ServiceOptions()
        self._engine = Engine(self.options, load)
        self.monitor = self._engine.monitor
        self._sessions: list[threading.Thread] = []

    def __enter__(self) -> Self:
        options = self.options
        with ExitStack() as stack:
            listener = stack.enter_context(_listen(options.host, options.port))
            web = WebServer(
                self.monitor,
                options.http_host or options.host,
                options.http_port,
                options.token,
                options.allowed_hosts,
                options.kept_bytes,
            )
            stack.callback(web.stop)
            publisher = Publisher(self.monitor, options.zmq_host or options.host, options.zmq_port)
            stack.callback(publisher.stop)
            self.port, self.http_port, self.zmq_port = listener.getsockname()[1], web.port, publisher.port
            publisher.start()
            bell, bell_pull = map(stack.enter_context, socket.socketpair())
            acceptor = threading.Thread(
                target=self._accept_all, args=(listener, bell), name="psstream-accept", daemon=True
            )
            acceptor.start()
            stack.callback(self._finish_sessions, acceptor, bell_pull)
            web.start()
            threading.Thread(target=self._engine.prepare, name="psstream-warm-up", daemon=True).start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def wait_ready(self, timeout: float | None = None) -> bool:
        """Wait until the kernels are warm, and say whether they are. Raises if a chain or setting is bad."""
        warm = self._engine.warm.wait(timeout)
        self._engine.check()
        return warm

    def _finish_sessions(self, acceptor: threading.Thread, bell_pull: socket.socket) -> None:
        self._engine.stop()
        bell_pull.close()
        acceptor.join()
        for session in self._sessions:
            session.join()

    def _accept_all(self, listener: socket.socket, bell: socket.socket) -> None:
        selector = selector_for(selectors.EVENT_READ, listener, bell)
        stopping = False
        with listener:
            while not stopping:
                selector.select()
                stopping = self._engine.stopping.is_set()
                # Also on the way out, since those waiting to be accepted may have sent data already.
                for _ in range(_LISTEN_BACKLOG):
                    if not self._accept(listener):
                        break

    def _accept(self, listener: socket.socket) -> bool:
        with ExitStack() as stack:
            try:
                connection = stack.enter_context(listener.accept()[0])
                self._sessions = [session for session in self._sessions if session.is_alive()]
                if not self.monitor.connection_opened():
                    self._turn_away(connection)
                    return True
                stack.callback(self.monitor.connection_closed)
                session = threading.Thread(
                    target=self._serve, args=(connection,), name="psstream-session", daemon=True
                )
                session.start()
            except (BlockingIOError, ConnectionError):
                return False
            except (OSError, RuntimeError) as error:
                # Out of descriptors or threads: running scans will give some back.
                _log.error("A connection cannot be taken: %s", error)
                self._engine.stopping.wait(10 * TICK_SECONDS)
                return False
            self._sessions.append(session)
            stack.pop_all()
        return True

    def _turn_away(self, connection: socket.socket) -> None:
        reason = f"the server is busy: it is at its limit of {self.options.max_connections} connections"
        _log.warning("Connection refused: %s; see --max-connections", reason)
        self.monitor.refused()
        connection.setblocking(False)
        with suppress(OSError):
            connection.send(text_message("error", reason) + mrd.encode(mrd.Close()))

    def _serve(self, connection: socket.socket) -> None:
        options = self.options
        with connection, ExitStack() as stack:
            stack.callback(self.monitor.connection_closed)
            link = SocketLink(connection, options.unsent_bytes, options.send_timeout, self._engine.stopping)
            session = Session(self._engine, link)
            session.run()
        if session.was_scan:
            # A failure's traceback holds arrays in a cycle. Collecting pauses every thread, hence the test.
            if session.outcome == "failed" and not self.monitor.running:
                gc.collect()
            memory.give_back()


def _listen(host: str, port: int) -> socket.socket:
    # A name means IPv4, which is all that the usual clients speak.
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=_LISTEN_BACKLOG)
    except (OSError, OverflowError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise OSError(f"cannot listen on {host} port {port}: {reason}; see --host and --port") from None
    listener.setblocking(False)
    return listener
