"""What one series' solver leaves out when it is late, so that frames do not fall behind."""

import time
from collections.abc import Sequence

from psstream.gadgets.items import Turn
from psstream.pipeline import ScanReport
from psstream.recon.subspace.following import Followed
from psstream.recon.subspace.tracker import Tracker

# In hops: how late a turn may begin before it goes without CG, and without the residual step.
_LATE_FOR_ITERATIONS, _LATE_FOR_CORRECTION = 0.3, 1.0
# Frames that are followed one by one may be later, since a step of their renewal takes longer than a hop.
_LATE_FOR_FOLLOWING_SECONDS = 1.0
# A renewal that never ended would cost more than late frames do.
_MOST_PUTTINGS_OFF = 2


class Deadline:
    """Counts all that it gives up in the status."""

    def __init__(self, report: ScanReport) -> None:
        self._report = report
        self._n_put_off = 0
        self._live_is_hurried = False

    def effort(self, tracker: Tracker, turn: Turn, known: Sequence[Followed]) -> tuple[bool, bool]:
        """Say whether there is time for CG, and for all of the residual step. `known` are live frames."""
        series, late = turn.hop.series, time.monotonic() - turn.due
        self._live_is_hurried = any(frame.effort < 1 for frame in known)
        iterate = late < _LATE_FOR_ITERATIONS * series.hop_seconds and not self._live_is_hurried
        if tracker.budget.frame_by_frame or not series.navigated:
            correct = late < _LATE_FOR_FOLLOWING_SECONDS
        else:
            correct = late < _LATE_FOR_CORRECTION * series.hop_seconds
        if not (iterate or tracker.budget.frame_by_frame):
            self._report.tally("given_up", "iterations")
        if not correct:
            self._report.tally("given_up", "residual step")
        return iterate, correct

    def keep_up(self, tracker: Tracker, turn: Turn) -> None:
        """Use the time until the next hop ends for a share of the renewal."""
        n_hops = -(-len(turn.hop.frames) // turn.hop.series.hop)
        for _ in range(tracker.steps_due(n_hops)):
            if tracker.budget.frame_by_frame and self._has_no_time_to_solve(tracker, turn):
                self._report.tally("given_up", "iterations")
                tracker.renew_without_solving()
                return
            if time.monotonic() > turn.following and self._n_put_off < _MOST_PUTTINGS_OFF:
                self._n_put_off += 1
                self._report.tally("given_up", "renewal")
                return
            self._n_put_off = 0
            if not tracker.step():
                return

    def _has_no_time_to_solve(self, tracker: Tracker, turn: Turn) -> bool:
        """Say whether a renewal must do without Φ and CG. One that has begun is given longer."""
        late = time.monotonic() - turn.following
        if tracker.is_renewing:
            return late > _LATE_FOR_FOLLOWING_SECONDS
        return self._live_is_hurried or late > turn.hop.series.hop_seconds
