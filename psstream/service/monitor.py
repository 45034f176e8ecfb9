"""What the service is doing, told by its sessions and read by everything that watches it."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import psstream
from psstream.pipeline import Output, ScanReport, ScanStatus
from psstream.service.metrics import Metrics

RECENT_KEPT = 20

Listener = Callable[[str, Output, bytes], None]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ServiceStatus:
    """The service at one moment.

    Attributes
    ----------
    ready
        A scan would be taken now: the service is `open`, with fewer than `max_scans` running and room for
        another connection.
    open
        The kernels are warm and the service is not shutting down.
    scans_ended, scans_refused
        Counted since the service started.
    current, recent
        The running scans and the last 20 to end, each newest first.
    """

    version: str
    uptime_s: float
    ready: bool
    open: bool
    max_scans: int
    scans_ended: int
    scans_refused: int
    current: list[ScanStatus]
    recent: list[ScanStatus]


class Monitor:
    """Keeps the running and recent scans, and passes each image on to listeners. Thread-safe."""

    def __init__(self, max_scans: int, max_connections: float = math.inf) -> None:
        self.max_scans = max_scans
        self._free_connections = max_connections
        self._began = time.monotonic()
        self.open = False
        self._running: dict[str, ScanReport] = {}
        self._recent: deque[ScanStatus] = deque(maxlen=RECENT_KEPT)
        self._n_ended = 0
        self._n_refused = 0
        # Replaced whole, never changed in place, so that the image path reads it without the lock.
        self._listeners: tuple[Listener, ...] = ()
        self._lock = threading.Lock()
        self.metrics = Metrics(lambda: self.ready, max_scans)

    @property
    def ready(self) -> bool:
        """Whether a scan would be taken now."""
        return self.open and len(self._running) < self.max_scans and self._free_connections > 0

    @property
    def running(self) -> list[str]:
        """The ids of the running scans, oldest first."""
        with self._lock:
            return list(self._running)

    @property
    def last_ended(self) -> str | None:
        """The id of the last scan to end."""
        with self._lock:
            return self._recent[0].scan_id if self._recent else None

    def set_ready(self, ready: bool) -> None:
        """Open once the kernels are warm, and close when shutting down."""
        self.open = ready

    def connection_opened(self) -> bool:
        """Count a connection, if there is room; `connection_closed` gives the room back."""
        with self._lock:
            has_room = self._free_connections > 0
            self._free_connections -= has_room
            return has_room

    def connection_closed(self) -> None:
        """Make room for another connection."""
        with self._lock:
            self._free_connections += 1

    def scan_started(self, report: ScanReport) -> None:
        """Begin to follow a scan."""
        self.metrics.scan_started(report)
        with self._lock:
            self._running[report.scan_id] = report

    def image_sent(self, report: ScanReport, output: Output, encoded: bytes) -> None:
        """Pass on an image and its MRD message. Never blocks, and no listener can fail the scan."""
        for listener in self._listeners:
            try:
                listener(report.scan_id, output, encoded)
            except Exception:
                _log.exception(
                    "An image listener failed and gets no more images", extra={"scan": report.scan_id}
                )
                self.unsubscribe(listener)

    def scan_ended(self, report: ScanReport) -> None:
        """Move a scan to the recent ones; call `report.end` first."""
        status = report.snapshot()
        self.metrics.scan_ended(status)
        with self._lock:
            self._running.pop(report.scan_id, None)
            self._recent.appendleft(status)
            self._n_ended += 1

    def refused(self) -> None:
        """Count a connection that was turned away."""
        self.metrics.refused()
        with self._lock:
            self._n_refused += 1

    def subscribe(self, listener: Listener) -> None:
        """Call `listener(scan_id, output, encoded)` for each image, on the scan's thread. Be quick."""
        with self._lock:
            self._listeners += (listener,)

    def unsubscribe(self, listener: Listener) -> None:
        """Stop calling a listener."""
        with self._lock:
            self._listeners = tuple(other for other in self._listeners if other != listener)

    def status(self) -> ServiceStatus:
        """Copy the state of the service and its scans."""
        with self._lock:
            reports, recent, n_ended = list(self._running.values()), list(self._recent), self._n_ended
        return ServiceStatus(
            version=psstream.__version__,
            uptime_s=time.monotonic() - self._began,
            ready=self.ready,
            open=self.open,
            max_scans=self.max_scans,
            scans_ended=n_ended,
            scans_refused=self._n_refused,
            current=[report.snapshot() for report in reversed(reports)],
            recent=recent,
        )
