"""Prometheus metrics. No label holds a scan id, so their number stays bounded."""

import math
import threading
from collections.abc import Callable
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from psstream.pipeline import ScanReport, ScanStatus
from psstream.pipeline.items import EVERY_OUTPUT, STREAMED_OUTPUTS
from psstream.service.lag import LATE_SECONDS

# 13.6 ms is one frame of the paper's protocol.
_LATENCY_BUCKETS = (0.002, 0.005, 0.01, 0.0136, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 1, 2, 5)
_GADGET_BUCKETS = (0.00003, 0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.25, 1, 10)

# Gadgets name what they give up, and a site may add gadgets.
_MOST_GIVEN_UP_NAMES = 16


class Metrics:
    """The metrics of one service, in a registry of its own.

    Scans keep their own counts, so the counters here are brought up to date only at a scrape and at a
    scan's end. That leaves the two histograms as the only work done while a scan runs.
    """

    def __init__(self, is_ready: Callable[[], bool], max_scans: int) -> None:
        registry = self._registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"psstream_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(f"psstream_{name}", meaning, registry=registry)

        def histogram(name: str, meaning: str, label: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(f"psstream_{name}", meaning, [label], buckets=buckets, registry=registry)

        gauge("ready", "1 if a scan would be taken now.").set_function(is_ready)
        gauge("scans_limit", "Scans that may run at once.").set(max_scans)
        gauge("scans_running", "Scans running now.").set_function(lambda: len(self._counted))
        self.viewers = gauge("viewers", "Pages attached.")
        self._backlog = gauge("backlog", "Items waiting in the queues of running scans.")
        self.viewer_drops = counter("viewer_dropped_frames", "Frames that slow viewers missed.")
        self._scans = counter("scans", "Scans ended, by outcome.", "outcome")
        self._errors = counter("errors", "Scans that ended other than as completed.")
        self._refused = counter("refused", "Connections turned away.")
        self._readouts = counter("readouts", "Readouts received.")
        self._dropped = counter("dropped_readouts", "Faulty readouts left out.")
        self._frames = counter("frames", "Images delivered, by output.", "output")
        self._warnings = counter("warnings", "Distinct warnings of each scan.")
        self._solves = counter("solves", "Solves of a window.")
        self._merged = counter("merged_hops", "Solves left out to catch up.")
        self._untrusted = counter("untrusted_frames", "Frames that did not fit their data.")
        self._late = counter("late_scans", "Scans that fell over a second behind the scanner.")
        self._given_up = counter("given_up_hops", "Hops that left something out to keep pace.", "what")
        self._given_up_names: set[str] = set()
        self._highest = {
            "misfit": gauge("misfit", "Highest misfit of a running scan: 1 is usual, 0 means none."),
            "rank": gauge("rank", "Highest rank of a running scan."),
            "history_s": gauge("history_seconds", "Longest history of a running scan."),
            "lag_s": gauge("lag_seconds", "Most that a running scan is behind the scanner."),
        }
        latency = histogram(
            "latency_seconds",
            "From a navigator's arrival, by the scan's clock, to its image's delivery, after warm-up.",
            "output",
            _LATENCY_BUCKETS,
        )
        self._latency = {kind: latency.labels(kind) for kind in STREAMED_OUTPUTS}
        gadgets = histogram("gadget_seconds", "A gadget's time on one item.", "gadget", _GADGET_BUCKETS)
        # Looking up a label costs more than the observation.
        self._gadget = cache(gadgets.labels)
        for kind in EVERY_OUTPUT:
            self._frames.labels(kind)
        self._counted: dict[str, tuple[ScanReport, ScanStatus]] = {}
        self._lock = threading.Lock()

    def scan_started(self, report: ScanReport) -> None:
        report.on_gadget_time = lambda gadget, seconds: self._gadget(gadget).observe(seconds)
        report.on_latency = lambda kind, seconds: self._latency[kind].observe(seconds)
        with self._lock:
            self._counted[report.scan_id] = report, ScanStatus(report.scan_id)

    def scan_ended(self, status: ScanStatus) -> None:
        with self._lock:
            if counted := self._counted.pop(status.scan_id, None):
                self._add(counted[1], status)
        self._scans.labels(status.outcome).inc()
        if status.outcome != "completed":
            self._errors.inc()

    def refused(self) -> None:
        self._refused.inc()

    def exposition(self) -> bytes:
        """Give every metric in Prometheus's text format."""
        with self._lock:
            for scan_id, (report, before) in self._counted.items():
                now = report.snapshot()
                self._add(before, now)
                self._counted[scan_id] = report, now
            running = [status for _, status in self._counted.values()]
            self._backlog.set(sum(status.backlog for status in running))
            for name, gauge in self._highest.items():
                values = (getattr(status, name) or 0 for status in running)
                gauge.set(max((value for value in values if not math.isnan(value)), default=0))
        return generate_latest(self._registry)

    def _add(self, before: ScanStatus, now: ScanStatus) -> None:
        steps = [
            (self._readouts, now.readouts - before.readouts),
            (self._dropped, sum(now.dropped.values()) - sum(before.dropped.values())),
            (self._warnings, len(now.warnings) - len(before.warnings)),
            (self._solves, now.solves - before.solves),
            (self._merged, now.merged_hops - before.merged_hops),
            (self._untrusted, now.untrusted_frames - before.untrusted_frames),
            (self._late, int(before.worst_lag_s <= LATE_SECONDS < now.worst_lag_s)),
        ]
        for name, count in now.given_up.items():
            if len(self._given_up_names) < _MOST_GIVEN_UP_NAMES:
                self._given_up_names.add(name)
            label = name if name in self._given_up_names else "other"
            steps.append((self._given_up.labels(label), count - before.given_up.get(name, 0)))
        steps += [
            (self._frames.labels(kind), n - before.images.get(kind, 0)) for kind, n in now.images.items()
        ]
        for counter, step in steps:
            if step > 0:
                counter.inc(step)
