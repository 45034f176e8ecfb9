"""The running figures of one scan. They hold no patient details, so they may go to logs and HTTP."""

import copy
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from psstream.pipeline.items import STREAMED_OUTPUTS, Output, OutputKind

State = Literal["receiving", "warming_up", "streaming", "finishing", "ended"]

_LATENCIES_KEPT = 2048
_MOTION_KEPT = 512
_WARNINGS_KEPT = 32


@dataclass(frozen=True)
class Latency:
    """Milliseconds from a navigator's arrival to its image's delivery, over recent frames after warm-up.

    A server dates the arrival by the scan's own clock, so time in the socket counts.
    """

    p50: float
    p90: float
    p99: float


@dataclass
class ScanStatus:
    """A scan at one moment.

    Attributes
    ----------
    outcome, message
        How the scan ended, and why if not well; None while it runs.
    started
        Seconds since the Unix epoch.
    matrix
        Rows and columns of the images.
    dropped, skipped
        Readouts by reason: dropped ones are faulty, skipped ones are not image data.
    frames, frames_acquired, images
        Frames delivered (by the output that is furthest on), frames begun, and images delivered by output.
    frame_rate
        Frames a second of one series, on the scan's own clock.
    backlog
        Items waiting in the chain's queues.
    warmup
        Share of the warm-up data gathered, 0 to 1.
    merged_hops
        Solves left out to catch up.
    iterations, residual, solve_ms
        Of the last solve: most iterations of any column, relative residual, and time.
    singular_values
        Of the navigators, relative to the largest.
    unexplained
        Share of the last navigator's norm that the basis fails to explain.
    live_trusted
        False while `unexplained` is well above what the last solve saw in its own frames.
    motion
        The strongest changing component of recent navigators, oldest first.
    noise
        Which noise whitened the data.
    description
        How the scan is being read, and the evidence for that; what `psstream inspect` prints.
    misfit
        The error in predicting the newest imaging readouts, over what noise and this scan's model explain.
    untrusted_frames
        How many frames had a misfit too high to be trusted.
    rank, history_s
        Of the last solve: its components, and the seconds of data in it.
    given_up
        What the solver left out to keep pace, and in how many hops.
    heart_rate, beat_source, steady_beat
        Beats a minute; whether by the "ECG stamps", the "ECG waveform" or the "data"; and whether most beats
        are of about one length. Over the last 10 s, or after a whole-scan solve over its last series.
    breathing_rate
        Breaths a minute; None in a breath-hold, and until there have been two.
    heartbeat, breathing
        Traces from -1 to 1, oldest first, 25 and 5 samples a second. Up is a full heart, and inspiration.
    beats, irregular_beats, cine_beats
        In whole-scan solves: the beats found, those that were irregular, and those that went into a cine.
    triggers_s
        When the beats of the last such series began, on the scan's clock.
    warned_s
        For each of `warnings`, the scan's `duration_s` when it was last given.
    lag_s, worst_lag_s
        Seconds that a server is behind the scanner by the scan's own time stamps, time in the socket
        included; and the most that it has been, apart from warm-ups. Above 1 there is a warning.
    """

    scan_id: str
    state: State = "receiving"
    outcome: str | None = None
    message: str | None = None
    started: float = field(default_factory=time.time)
    duration_s: float = 0.0
    method: str | None = None
    matrix: tuple[int, int] | None = None
    coils: int | None = None
    series: int = 0
    navigator: str | None = None
    noise: str | None = None
    readouts: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    skipped: dict[str, int] = field(default_factory=dict)
    frames: int = 0
    frames_acquired: int = 0
    images: dict[str, int] = field(default_factory=dict)
    frame_rate: float | None = None
    backlog: int = 0
    warmup: float = 0.0
    solves: int = 0
    merged_hops: int = 0
    iterations: int | None = None
    residual: float | None = None
    solve_ms: float | None = None
    latency_ms: dict[str, Latency] = field(default_factory=dict)
    singular_values: list[float] = field(default_factory=list)
    unexplained: float | None = None
    live_trusted: bool | None = None
    motion: list[float] = field(default_factory=list)
    gadget_seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    description: dict[str, Any] = field(default_factory=dict)
    misfit: float | None = None
    untrusted_frames: int = 0
    rank: int | None = None
    history_s: float | None = None
    given_up: dict[str, int] = field(default_factory=dict)
    heart_rate: float | None = None
    beat_source: str | None = None
    steady_beat: bool | None = None
    breathing_rate: float | None = None
    heartbeat: list[float] = field(default_factory=list)
    breathing: list[float] = field(default_factory=list)
    beats: int = 0
    irregular_beats: int = 0
    cine_beats: int = 0
    triggers_s: list[float] = field(default_factory=list)
    warned_s: list[float] = field(default_factory=list)
    lag_s: float = 0.0
    worst_lag_s: float = 0.0


class ScanReport:
    """Collects a `ScanStatus` from the threads that work on a scan.

    Attributes
    ----------
    on_gadget_time
        Called with a gadget's name and seconds after each item. It must be quick.
    on_latency
        Likewise, with the output and seconds of each image that counts towards the latency.
    measure_backlog
        Set by the running chain.
    measure_lag
        Set by a server; gives `lag_s` and `worst_lag_s`.
    """

    def __init__(self, scan_id: str) -> None:
        self.scan_id = scan_id
        self.on_gadget_time: Callable[[str, float], None] | None = None
        self.on_latency: Callable[[OutputKind, float], None] | None = None
        self.measure_backlog: Callable[[], int] | None = None
        self.measure_lag: Callable[[], tuple[float, float]] | None = None
        self._status = ScanStatus(scan_id)
        self._began = time.monotonic()
        self._latencies: dict[str, deque[float]] = {}
        self._motion: deque[float] = deque(maxlen=_MOTION_KEPT)
        self._lock = threading.Lock()

    def update(self, **fields: Any) -> None:
        """Set fields of the status."""
        with self._lock:
            for name, value in fields.items():
                getattr(self._status, name)  # A misspelt name must fail, not vanish.
                setattr(self._status, name, value)

    def advance(self, state: State) -> None:
        """Move on to a state; threads race here, so a step back is ignored."""
        order = ("receiving", "warming_up", "streaming", "finishing", "ended")
        with self._lock:
            self._status.state = max(self._status.state, state, key=order.index)

    def count(self, name: str, amount: int = 1) -> None:
        """Add to a whole-number field."""
        with self._lock:
            setattr(self._status, name, getattr(self._status, name) + amount)

    def tally(self, name: Literal["dropped", "skipped", "given_up"], reason: str) -> None:
        """Count one readout, or one hop's piece of work, that was left out."""
        with self._lock:
            counts = getattr(self._status, name)
            counts[reason] = counts.get(reason, 0) + 1

    def warn(self, text: str) -> bool:
        """Keep a warning, and say whether it is new and within the bound."""
        with self._lock:
            warnings, times = self._status.warnings, self._status.warned_s
            is_new = text not in warnings and len(warnings) < _WARNINGS_KEPT
            if is_new:
                warnings.append(text)
                times.append(0.0)
            if text in warnings:
                times[warnings.index(text)] = self._elapsed()
            return is_new

    def trace(self, motion: float) -> None:
        """Extend the motion trace by one frame."""
        with self._lock:
            self._motion.append(motion)

    def timed(self, gadget: str, seconds: float) -> None:
        """Add to a gadget's working time."""
        with self._lock:
            totals = self._status.gadget_seconds
            totals[gadget] = totals.get(gadget, 0.0) + seconds
        if self.on_gadget_time:
            self.on_gadget_time(gadget, seconds)

    def delivered(self, output: Output) -> None:
        """Count an image that has left, and its latency."""
        seconds = time.monotonic() - output.arrived
        with self._lock:
            images = self._status.images
            images[output.kind] = images.get(output.kind, 0) + 1
            self._status.frames = max(
                (n for kind, n in images.items() if kind != "cine"), default=images[output.kind]
            )
            if output.kind in STREAMED_OUTPUTS and not output.warming_up:
                self._latencies.setdefault(output.kind, deque(maxlen=_LATENCIES_KEPT)).append(1000 * seconds)
                if self.on_latency:
                    self.on_latency(output.kind, seconds)

    def end(self, outcome: str, message: str | None = None) -> None:
        """Record how the scan ended."""
        if self.measure_lag:
            self.update(worst_lag_s=self.measure_lag()[1])
        self.measure_backlog = self.measure_lag = None
        self.update(state="ended", outcome=outcome, message=message, duration_s=self._elapsed())

    def snapshot(self) -> ScanStatus:
        """Copy the status as it stands."""
        measure_backlog, measure_lag = self.measure_backlog, self.measure_lag
        with self._lock:
            status = copy.deepcopy(self._status)
            status.motion = list(self._motion)
            latencies = {kind: list(values) for kind, values in self._latencies.items()}
        status.latency_ms = {kind: _percentiles(values) for kind, values in latencies.items()}
        status.backlog = measure_backlog() if measure_backlog else 0
        if measure_lag:
            status.lag_s, status.worst_lag_s = measure_lag()
        if status.state != "ended":
            status.duration_s = self._elapsed()
        return status

    def _elapsed(self) -> float:
        return time.monotonic() - self._began


def _percentiles(values: list[float]) -> Latency:
    cuts = statistics.quantiles(values, n=100, method="inclusive") if len(values) > 1 else values * 99
    return Latency(p50=cuts[49], p90=cuts[89], p99=cuts[98])
