"""What the newest navigator tells the status: whether the basis explains it, and a trace of the motion."""

import numpy as np

from psstream.gadgets.items import Cue
from psstream.gadgets.render import Solution
from psstream.pipeline import ScanReport
from psstream.recon.encoding.coefficients import energy_of
from psstream.recon.subspace.sources import Navigators

# A new navigator always fits a little worse than those that the basis was made from. One that fits twice as
# badly as that allowance gives its frame the misfit that is not trusted.
_TRUSTED_FACTOR, _TRUSTED_MARGIN = 1.5, 0.01
# The frames over which the usual unexplained share is followed.
_MEMORY = 256


class NavigatorStatus:
    """Follows one series at a time, which is the first that is still running."""

    def __init__(self, report: ScanReport) -> None:
        self._report = report
        self._traced: tuple[int, np.ndarray] | None = None
        self._usual: dict[int, tuple[float, int]] = {}

    def forget(self, ordinal: int) -> None:
        """Let another series take the place of one that has ended."""
        if self._traced and self._traced[0] == ordinal:
            self._traced = None

    def take(self, cue: Cue, solution: Solution) -> float:
        """Give the misfit of a frame's navigator, if any: its unexplained share over what is allowed."""
        basis, source, ordinal = solution.model.basis, solution.plan.source, cue.series.ordinal
        if cue.series.is_preview or cue.navigator is None or not isinstance(source, Navigators):
            return 0.0
        features = source.features(cue.navigator.reshape(1, -1))[0]
        explained = energy_of(basis.patterns @ features.conj()) / (energy_of(features) + 1e-30)
        unexplained = max(1 - explained, 0) ** 0.5
        usual, count = self._usual.get(ordinal, (unexplained, 0))
        self._usual[ordinal] = usual + (unexplained - usual) / min(count + 1, _MEMORY), count + 1
        self._report.update(unexplained=float(unexplained))
        if self._traced is None and len(basis.values) > 1:
            # Fixed for the series, since components change places and signs from one solve to the next.
            turn = np.exp(-0.5j * np.angle(np.sum(basis.vectors[:, 1] ** 2)))
            self._traced = (
                ordinal,
                basis.patterns[1].conj() * turn * len(basis.vectors) ** 0.5 / basis.values[1],
            )
        if self._traced and self._traced[0] == ordinal:
            self._report.trace(float((features @ self._traced[1]).real))
        return float(unexplained / (_TRUSTED_FACTOR * usual + _TRUSTED_MARGIN))
