"""Makes a frame from each navigator and the last solution, and tells how well the basis explains it."""

from collections.abc import Iterator

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.items import Solution
from psstream.pipeline import Gadget, Navigator, Notice, Scan, SeriesKey
from psstream.recon import Movie

# A new navigator always fits a little worse than those that the basis was made from.
_TRUSTED_FACTOR = 1.5
_TRUSTED_MARGIN = 0.01


class Live(Gadget):
    """Emits each frame at once if `output` has `live`. Those before the first solution wait for it."""

    accepts = (Navigator, Solution)
    settings = (settings.OUTPUT,)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._solutions: dict[SeriesKey, Solution] = {}
        # Bounded by the warm-up and the solver's queue, which holds up the input when it is full.
        self._waiting: dict[SeriesKey, list[Navigator]] = {}
        self._motion_pattern: np.ndarray | None = None

    def process(self, item: Navigator | Solution) -> Iterator[object]:
        if isinstance(item, Solution):
            self._solutions[item.series.key] = item
            if waiting := self._waiting.pop(item.series.key, None):
                yield from self._show(waiting, item, warming_up=True)
        elif solution := self._solutions.get(item.stamp.key):
            yield from self._show([item], solution, warming_up=False)
        else:
            self._waiting.setdefault(item.stamp.key, []).append(item)

    def _show(self, navigators: list[Navigator], solution: Solution, warming_up: bool) -> Iterator[object]:
        samples = np.array([navigator.data.ravel() for navigator in navigators])
        wanted = "live" in self.scan.settings["output"]
        if wanted:
            movie = Movie(solution.images, solution.basis.predict(samples))
            stamps = [navigator.stamp for navigator in navigators]
            yield from solution.series.pictures("live", stamps, movie, warming_up)
        unexplained = float(solution.basis.unexplained(samples[-1:])[0])
        trusted = unexplained <= _TRUSTED_FACTOR * solution.unexplained + _TRUSTED_MARGIN
        self.scan.report.update(unexplained=unexplained, live_trusted=trusted)
        if wanted and not trusted:
            yield Notice(
                "warning", "some live frames show motion that the basis had not seen; trust the window frames"
            )
        if solution.series.ordinal == 0 and len(solution.basis.values) > 1:
            self._trace(samples, solution)

    def _trace(self, samples: np.ndarray, solution: Solution) -> None:
        if self._motion_pattern is None:
            # Fixed for the scan, since components change places and signs from one solve to the next.
            basis = solution.basis
            turn = np.exp(-0.5j * np.angle(np.sum(basis.vectors[:, 1] ** 2)))
            self._motion_pattern = (
                basis.patterns[1].conj() * turn * len(basis.vectors) ** 0.5 / basis.values[1]
            )
        for motion in (samples @ self._motion_pattern).real.tolist():
            self.scan.report.trace(motion)
