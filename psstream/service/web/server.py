"""Runs the web application under uvicorn, on a thread of its own."""

import ipaddress
import logging
import socket
import threading
from collections.abc import Iterable
from typing import TYPE_CHECKING

from psstream.service.monitor import Monitor
from psstream.service.options import KEPT_BYTES

if TYPE_CHECKING:
    import uvicorn

_LONGEST_VIEWER_MESSAGE = 4096

_log = logging.getLogger(__name__)


class WebServer:
    """The HTTP port, bound on construction. Requests wait in its backlog until the application is loaded.

    Parameters
    ----------
    token
        If given, everything but the health routes needs it.
    allowed_hosts
        Names by which the server may be addressed, besides its addresses, `localhost` and the machine's
        own name. They may hold `*`.
    kept_bytes
        The bound on the images of recent scans that are kept for the page.
    """

    def __init__(
        self,
        monitor: Monitor,
        host: str,
        port: int,
        token: str | None = None,
        allowed_hosts: Iterable[str] = (),
        kept_bytes: int = KEPT_BYTES,
    ) -> None:
        if token is not None and not token.strip():
            raise ValueError("The token is empty; give one, or leave the option out")
        self._monitor = monitor
        self._token = token
        self._kept_bytes = kept_bytes
        self._hosts = ("localhost", socket.gethostname(), host, *allowed_hosts)
        try:
            self._socket = socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            )
        except OSError as error:
            raise OSError(
                f"Cannot serve HTTP on {host} port {port}: {error.strerror}; see --http-port"
            ) from None
        # Accepted sockets inherit this. Without it, a reply's second part waits 40 ms for an ACK.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address, self.port = self._socket.getsockname()[:2]
        if token is None and not ipaddress.ip_address(address).is_loopback:
            _log.warning(
                "HTTP on %s port %d has no token: anyone who can reach it sees the images. Set --token",
                address,
                self.port,
            )
        self._server: uvicorn.Server | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="psstream-web", daemon=True)

    def start(self) -> None:
        """Begin to serve, and return at once."""
        self._thread.start()

    def stop(self) -> None:
        """Close the viewers and the port."""
        self._stopping.set()
        if self._server:
            self._server.should_exit = True
        if self._thread.is_alive():
            self._thread.join()
        self._socket.close()

    def _serve(self) -> None:
        try:
            # Imported here since they take most of a second, which the scanner's port must not wait for.
            import uvicorn

            from psstream.service.web.app import create_app
            from psstream.service.web.connections import MOST_CONNECTIONS, bounded_protocol
            from psstream.service.web.guard import Guard

            config = uvicorn.Config(
                Guard(create_app(self._monitor, self._kept_bytes), self._token, self._hosts),
                log_config=None,
                access_log=False,
                server_header=False,
                lifespan="off",
                # Compression would hold the interpreter for milliseconds a frame.
                ws_per_message_deflate=False,
                ws_max_size=_LONGEST_VIEWER_MESSAGE,
                http=bounded_protocol(),
                backlog=MOST_CONNECTIONS,
                timeout_graceful_shutdown=1,
            )
            self._server = uvicorn.Server(config)
            if not self._stopping.is_set():
                self._server.run([self._socket])
        except Exception:
            _log.exception("The HTTP server failed; scans go on")
        finally:
            self._socket.close()
