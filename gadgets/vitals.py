"""Keeps the heart rate and the breathing in a scan's status."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from psstream.acquisition.ecg import Ecg
from psstream.gadgets.render import Solution
from psstream.gadgets.schedule import Schedule
from psstream.pipeline import ScanReport, Stamp
from psstream.recon.gating.beats import Cycle, find_cycle
from psstream.recon.gating.breathing import Breathing
from psstream.recon.gating.rhythm import FROM_DATA, Gating, Rhythm, best_ecg
from psstream.recon.gating.signals import STEP_SECONDS, Signals, leading_axes
from psstream.recon.subspace.basis import Basis

# What the rates are taken over, and what the traces show.
_BEATS_SECONDS, _BREATHS_SECONDS, _TRACED_SECONDS = 10.0, 24.0, 8.0
_HEARTBEAT_SAMPLE_SECONDS, _BREATHING_SAMPLE_SECONDS = 0.04, 0.2
# A look at V takes the solver's thread some milliseconds, so a fast replay gets no more of them than a scan
# does. A history shorter than the second figure, as after a change, would lose a beat that is still there.
_LOOK_SECONDS, _SHORTEST_SECONDS = 2.0, 2.8
_FEWEST_FRAMES = 8
_COMPONENTS = 16
_MOST_STAMPS = 4096
_AGREEMENT = 0.25


class Vitals:
    """While a scan runs it goes by the ECG and by V, and at the end by the whole scan's frames."""

    def __init__(self, report: ScanReport, schedule: Schedule) -> None:
        self.ecg = Ecg()
        self._report, self._schedule = report, schedule
        self._stamps: deque[Stamp] = deque(maxlen=_MOST_STAMPS)
        self._by_ecg: Rhythm | None = None
        self._by_data: Rhythm | None = None
        self._unseen: tuple[Basis, float] | None = None
        self._looked = -np.inf

    def add_stamps(self, stamps: Sequence[Stamp]) -> None:
        """Take those of the newest frames, of any series."""
        self._stamps.extend(stamps)
        while self._stamps[0].seconds < stamps[-1].seconds - _BEATS_SECONDS:
            self._stamps.popleft()
        recent = sorted(self._stamps, key=lambda stamp: stamp.seconds)
        seconds = np.array([stamp.seconds for stamp in recent])
        self._by_ecg = best_ecg(self.ecg.triggers(seconds, [stamp.header for stamp in recent]))
        self._show_rate(self._running_rhythm())

    def add_solution(self, solution: Solution) -> None:
        """Take the newest basis, and look at it if the last look is a while ago."""
        self._unseen = solution.recent, solution.series.frame_seconds
        if self._schedule.now() - self._looked >= _LOOK_SECONDS and self.look():
            self._looked = self._schedule.now()

    def look(self) -> bool:
        """Find beats and breaths in the newest basis, and say whether it was new and long enough for that."""
        if self._unseen is None:
            return False
        (basis, frame_seconds), self._unseen = self._unseen, None
        vectors = basis.vectors[-1 - round(_BREATHS_SECONDS / frame_seconds) :, :_COMPONENTS]
        if len(vectors) < _FEWEST_FRAMES or len(vectors) * frame_seconds < _SHORTEST_SECONDS:
            return False
        weighted = vectors * basis.values[:_COMPONENTS]
        signals = Signals.of(
            np.hstack([weighted.real, weighted.imag]), frame_seconds * np.arange(len(vectors)), _COMPONENTS
        )
        cycle = find_cycle(signals.last(_BEATS_SECONDS), roughly=True)
        self._by_data = Rhythm(cycle.triggers, FROM_DATA) if cycle and len(cycle.triggers) > 2 else None
        self._show_rate(self._running_rhythm())
        self._show_traces(cycle, Breathing.of(signals, cycle))
        return True

    def conclude(self, gating: Gating) -> None:
        """Show what a whole series did, and count its beats."""
        self._show_rate(gating.rhythm)
        self._show_traces(gating.cycle, gating.breathing)
        if gating.rhythm:
            self._report.update(triggers_s=gating.rhythm.triggers.round(4).tolist())
            self._report.count("beats", len(gating.rhythm))
            self._report.count("irregular_beats", gating.rhythm.n_irregular)

    def _running_rhythm(self) -> Rhythm | None:
        ecg, own = self._by_ecg, self._by_data
        if ecg and own and own.is_steady:
            return ecg if ecg.is_steady and abs(ecg.rate / own.rate - 1) < _AGREEMENT else own
        return ecg or own or None

    def _show_rate(self, rhythm: Rhythm | None) -> None:
        self._report.update(
            heart_rate=round(rhythm.rate, 1) if rhythm else None,
            beat_source=rhythm.source if rhythm else None,
            # One beat has no rhythm yet.
            steady_beat=rhythm.is_steady if rhythm and len(rhythm) > 1 else None,
        )

    def _show_traces(self, cycle: Cycle | None, breathing: Breathing) -> None:
        heartbeat = np.empty(0)
        if cycle:
            heartbeat = cycle.beating @ leading_axes(cycle.beating, 1)[:, 0]
            # The heart is full for longer than it is empty, and full is up.
            heartbeat /= np.abs(heartbeat).max() * (-1 if (heartbeat**3).sum() > 0 else 1)
        self._report.update(
            breathing_rate=breathing.rate and round(breathing.rate, 1),
            heartbeat=_trace(heartbeat, _TRACED_SECONDS, _HEARTBEAT_SAMPLE_SECONDS),
            breathing=_trace(breathing.depths, _BREATHS_SECONDS, _BREATHING_SAMPLE_SECONDS),
        )


def _trace(values: np.ndarray, seconds: float, sample_seconds: float) -> list[float]:
    last = values[:: -round(sample_seconds / STEP_SECONDS)][: round(seconds / sample_seconds)][::-1]
    return (last / np.abs(last).max(initial=1)).round(2).tolist()
