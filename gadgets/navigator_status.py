"""What the newest navigator tells the status: whether the basis explains it, and a trace of the motion."""

import numpy as np

from psstream.gadgets.items import Cue
from psstream.gadgets.render import Solution
from psstream.pipeline import ScanReport
from psstream.recon.subspace.sources import Navigators

# A new navigator always fits a little worse than those that the basis was made from.
_TRUSTED_FACTOR, _TRUSTED_MARGIN = 1.5, 0.01
# Nobody reads the status more often than this. The usual share is the mean of so many looks.
_FRAMES_TO_A_LOOK, _MEMORY = 4, 64


class NavigatorStatus:
    """Follows one series at a time, which is the first that is still running."""

    def __init__(self, report: ScanReport) -> None:
        self._report, self._is_usual = report, True
        self._traced: tuple[int, np.ndarray] | None = None
        self._usual: dict[int, tuple[float, int]] = {}

    def forget(self, ordinal: int) -> None:
        """Let another series take the place of one that has ended."""
        if self._traced and self._traced[0] == ordinal:
            self._traced = None

    def take(self, cue: Cue, solution: Solution, fits: bool) -> None:
        """Take a frame, given whether its imaging readouts fit."""
        basis, source, ordinal = solution.model.basis, solution.plan.source, cue.series.ordinal
        if cue.series.is_preview:
            fits = False
        elif cue.navigator is not None and isinstance(source, Navigators):
            features = source.features(cue.navigator.reshape(1, -1))
            if cue.stamp.index % _FRAMES_TO_A_LOOK == 0:
                unexplained = float(basis.unexplained(features)[0])
                usual, count = self._usual.get(ordinal, (unexplained, 0))
                self._is_usual = unexplained <= _TRUSTED_FACTOR * usual + _TRUSTED_MARGIN
                self._usual[ordinal] = usual + (unexplained - usual) / min(count + 1, _MEMORY), count + 1
                self._report.update(unexplained=unexplained)
            fits &= self._is_usual
            if self._traced is None and len(basis.values) > 1:
                # Fixed for the series, since components change places and signs from one solve to the next.
                turn = np.exp(-0.5j * np.angle(np.sum(basis.vectors[:, 1] ** 2)))
                pattern = basis.patterns[1].conj() * turn * len(basis.vectors) ** 0.5 / basis.values[1]
                self._traced = ordinal, pattern
            if self._traced and self._traced[0] == ordinal:
                self._report.trace(float((features[0] @ self._traced[1]).real))
        self._report.update(live_trusted=fits)
