"""Makes a frame from each cue and the last solution, and tells how well the basis explains its navigator."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.items import Cue, Moved
from psstream.gadgets.live_maker import LiveMaker
from psstream.gadgets.render import Solution
from psstream.pipeline import Gadget, Scan, Stamp
from psstream.recon.subspace.following import HURRIED
from psstream.recon.subspace.misfit import DISTRUSTED

# A new navigator always fits a little worse than those that the basis was made from.
_TRUSTED_FACTOR = 1.5
_TRUSTED_MARGIN = 0.01
# Seconds of waiting from which a frame gets less of its own residual step, and none.
_LATE, _VERY_LATE = 0.02, 0.1
# The share of a frame's time that making it may take, and the part of that which no effort spares.
_MOST_OF_A_FRAME, _FIXED_SHARE, _NEWEST_SHARE = 0.5, 0.35, 0.1
# Seconds by which a replay may run ahead of the last solution.
_MOST_AHEAD = 0.1


@dataclass
class _Series:
    solutions: deque[Solution] = field(default_factory=deque)
    # Bounded by the warm-up and the solver's queue, which holds up the input when it is full.
    waiting: deque[Cue] = field(default_factory=deque)
    maker: LiveMaker = field(default_factory=LiveMaker)
    # The seconds that a frame has lately taken, or would have at full effort.
    usual_seconds: float = 0.0


class Live(Gadget):
    """Emits each frame at once if `output` has `live`. Those before the first solution wait for it.

    Two cases are not real time, and there a frame gets the solution that a scanner's pace would have
    given it: `catchup=false`, where timing must not change the images, and a replay that runs so fast
    that the last solution would be seconds old.
    """

    accepts = (Cue, Solution, Moved)
    settings = (settings.CATCHUP,)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._series: dict[int, _Series] = defaultdict(_Series)
        self._traced = 0
        self._motion_pattern: np.ndarray | None = None

    def process(self, item: Cue | Solution | Moved) -> Iterator[object]:
        if isinstance(item, Moved):
            yield from self._end(item)
            return
        is_first = False
        if isinstance(item, Solution):
            series = self._series[item.renderer.series.ordinal]
            is_first = not series.solutions
            series.solutions.append(item)
            if is_first:
                yield from self._show_warm_up(series, item)
        else:
            series = self._series[item.ordinal]
            series.waiting.append(item)
        while series.waiting and series.solutions:
            if not self._settle(series.solutions, series.waiting[0].stamp):
                break
            yield from self._show(series, series.solutions[0], is_first)

    def finish(self) -> Iterator[object]:
        for series in self._series.values():
            yield from self._drain(series)

    def _end(self, moved: Moved) -> Iterator[object]:
        """Let go of the series that a slice has left. The next one has no solution yet."""
        for ordinal, series in list(self._series.items()):
            if series.solutions and series.solutions[0].last.key == moved.key:
                yield from self._drain(self._series.pop(ordinal))
                if ordinal == self._traced:
                    self._traced, self._motion_pattern = -1, None

    def _drain(self, series: _Series) -> Iterator[object]:
        while series.waiting and series.solutions:
            yield from self._show(series, series.solutions[-1], warming_up=False)

    def _settle(self, solutions: deque[Solution], stamp: Stamp) -> bool:
        """Bring the frame's solution to the front, and say whether it has come."""
        series, newest = solutions[0].renderer.series, solutions[-1].last
        # The last frame of the last hop that ended at least half a hop ago.
        since = max(0, stamp.index - series.n_warm_up - series.hop // 2)
        due = series.n_warm_up - 1 + since // series.hop * series.hop
        # Readouts that were held up come in a rush too, but are not ahead of the scan's own clock.
        ahead = min(
            (stamp.seconds - one.seconds) - (stamp.arrived - one.arrived) for one in (newest, series.first)
        )
        catchup = self.scan.settings["catchup"]
        while len(solutions) > 1 and (catchup or solutions[0].last.index < due):
            solutions.popleft()
        return newest.index >= due or (catchup and ahead < max(series.hop_seconds, _MOST_AHEAD))

    def _show_warm_up(self, series: _Series, solution: Solution) -> Iterator[object]:
        """Emit the frames that waited for the first solve together, since newer ones wait behind them."""
        n_seen = solution.last.index + 1
        in_time = self.scan.settings["catchup"] and self._settle(series.solutions, series.waiting[-1].stamp)
        n_cues = len(series.waiting) if in_time and not solution.ground else n_seen
        cues = [series.waiting.popleft() for _ in range(n_cues)]
        if self._traced < 0:
            self._traced = solution.renderer.series.ordinal
        if solution.coefficients is not None:
            movie, stamps = series.maker.start(cues, solution), [cue.stamp for cue in cues]
            misfits = np.pad(solution.misfits, (0, len(cues) - n_seen), "edge")
            # All are made before the first is sent, which keeps the burst short.
            yield from list(solution.renderer.pictures("live", stamps, movie, misfits, solution.used, True))
        for cue in cues:
            self._trace(cue, solution)

    def _show(self, series: _Series, solution: Solution, warming_up: bool) -> Iterator[object]:
        cue, model, misfit = series.waiting.popleft(), solution.model, float(solution.misfits[-1])
        if solution.coefficients is not None:
            effort, began = self._effort(series, cue, solution), time.monotonic()
            movie, misfit = series.maker.frame(cue, solution, effort)
            seconds = (time.monotonic() - began) / (_FIXED_SHARE + (1 - _FIXED_SHARE) * effort)
            series.usual_seconds += _NEWEST_SHARE * (seconds - series.usual_seconds)
            yield from solution.renderer.pictures(
                "live", [cue.stamp], movie, np.array([misfit]), solution.used, warming_up
            )
        trusted = misfit < DISTRUSTED
        if cue.navigator.size:
            unexplained = float(model.basis.unexplained(model.features(cue.navigator))[0])
            trusted &= unexplained <= _TRUSTED_FACTOR * model.unexplained + _TRUSTED_MARGIN
            self.scan.report.update(unexplained=unexplained)
        self.scan.report.update(live_trusted=trusted)
        self._trace(cue, solution)

    def _effort(self, series: _Series, cue: Cue, solution: Solution) -> float:
        """Spend less on a frame's own residual step if it has waited, or would leave little time over."""
        if not (self.scan.settings["catchup"] and solution.ground):
            return 1.0
        frame_seconds = solution.renderer.series.frame_seconds
        waited = time.monotonic() - solution.renderer.series.ended(cue.stamp)
        if waited < _LATE and series.usual_seconds < _MOST_OF_A_FRAME * frame_seconds:
            return 1.0
        if cue.stamp.index % solution.renderer.series.hop == 0:
            # The status counts hops.
            self.scan.report.tally("given_up", "live residual step")
        # What is left out of a frame that is handed over, the solver would have to make up.
        return HURRIED if waited < _VERY_LATE or solution.handover else 0.0

    def _trace(self, cue: Cue, solution: Solution) -> None:
        basis = solution.model.basis
        if cue.ordinal != self._traced or len(basis.values) < 2 or not cue.navigator.size:
            return
        if self._motion_pattern is None:
            # Fixed for the series, since components change places and signs from one solve to the next.
            turn = np.exp(-0.5j * np.angle(np.sum(basis.vectors[:, 1] ** 2)))
            self._motion_pattern = (
                basis.patterns[1].conj() * turn * len(basis.vectors) ** 0.5 / basis.values[1]
            )
        self.scan.report.trace(float((solution.model.features(cue.navigator)[0] @ self._motion_pattern).real))
