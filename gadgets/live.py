"""Makes a frame from each navigator and the last solution, and tells how well the basis explains it."""

from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.render import Solution
from psstream.pipeline import Gadget, Navigator, Notice, Scan, SeriesKey, Stamp
from psstream.recon.basis import Basis

# A new navigator always fits a little worse than those that the basis was made from.
_TRUSTED_FACTOR = 1.5
_TRUSTED_MARGIN = 0.01


class Live(Gadget):
    """Emits each frame at once if `output` has `live`. Those before the first solution wait for it.

    Two cases are not real time, and there a frame gets the solution that a scanner's pace would have
    given it: `catchup=false`, where timing must not change the images, and a replay that runs so fast
    that the last solution would be seconds old.
    """

    accepts = (Navigator, Solution)
    settings = (settings.OUTPUT, settings.HOP, settings.CATCHUP)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._solutions: dict[SeriesKey, deque[Solution]] = defaultdict(deque)
        # Bounded by the warm-up and the solver's queue, which holds up the input when it is full.
        self._waiting: dict[SeriesKey, deque[Navigator]] = defaultdict(deque)
        self._motion_pattern: np.ndarray | None = None

    def process(self, item: Navigator | Solution) -> Iterator[object]:
        if isinstance(item, Solution):
            key, is_first = item.last.key, not self._solutions[item.last.key]
            self._solutions[key].append(item)
        else:
            key, is_first = item.stamp.key, False
            self._waiting[key].append(item)
        waiting, solutions = self._waiting[key], self._solutions[key]
        while waiting and solutions and self._settle(solutions, waiting[0].stamp):
            yield from self._show(waiting.popleft(), solutions[0], is_first)

    def _settle(self, solutions: deque[Solution], stamp: Stamp) -> bool:
        """Bring the frame's solution to the front, and say whether it has come."""
        series, hop_seconds = solutions[0].renderer.series, self.scan.settings["hop"]
        hop, newest = series.frames_in(hop_seconds), solutions[-1].last
        # The last frame of the last hop that ended at least half a hop ago.
        due = series.n_warm_up - 1 + max(0, stamp.index - series.n_warm_up - hop // 2) // hop * hop
        ahead = (stamp.seconds - newest.seconds) - (stamp.arrived - newest.arrived)
        catchup = self.scan.settings["catchup"]
        while len(solutions) > 1 and (catchup or solutions[0].last.index < due):
            solutions.popleft()
        return newest.index >= due or (catchup and ahead < hop_seconds)

    def finish(self) -> Iterator[object]:
        for key, waiting in self._waiting.items():
            while waiting and self._solutions[key]:
                yield from self._show(waiting.popleft(), self._solutions[key][-1], warming_up=False)

    def _show(self, navigator: Navigator, solution: Solution, warming_up: bool) -> Iterator[object]:
        samples, basis = navigator.data.reshape(1, -1), solution.basis
        wanted = "live" in self.scan.settings["output"]
        if wanted:
            yield from solution.renderer.pictures(
                "live", [navigator.stamp], basis.predict(samples), warming_up
            )
        unexplained = float(basis.unexplained(samples)[0])
        trusted = unexplained <= _TRUSTED_FACTOR * solution.unexplained + _TRUSTED_MARGIN
        self.scan.report.update(unexplained=unexplained, live_trusted=trusted)
        if wanted and not trusted:
            yield Notice(
                "warning", "some live frames show motion that the basis had not seen; trust the window frames"
            )
        if solution.renderer.series.ordinal == 0 and len(basis.values) > 1:
            self._trace(samples[0], basis)

    def _trace(self, samples: np.ndarray, basis: Basis) -> None:
        if self._motion_pattern is None:
            # Fixed for the scan, since components change places and signs from one solve to the next.
            turn = np.exp(-0.5j * np.angle(np.sum(basis.vectors[:, 1] ** 2)))
            self._motion_pattern = (
                basis.patterns[1].conj() * turn * len(basis.vectors) ** 0.5 / basis.values[1]
            )
        self.scan.report.trace(float((samples @ self._motion_pattern).real))
