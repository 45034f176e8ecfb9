"""The only code among the gadgets that reads a clock. It turns lateness into effort.

With `catchup=false` nothing is ever late, so timing changes no image.
"""

import math

from psstream.gadgets.items import Hop, Series
from psstream.pipeline import Scan, Stamp
from psstream.recon.subspace.recursion import HURRIED
from psstream.recon.subspace.tracker import Effort

# In hops: how late a hop may begin before it goes without CG, and before it is hurried or merged.
_LATE_FOR_ITERATIONS, _VERY_LATE = 0.3, 1.0
# Seconds. A live frame that has waited for longer is hurried.
_LATE_FOR_A_FRAME = 0.02
# Seconds by which a fast replay's live frames may run ahead of the scan's clock without waiting for a model.
_MOST_AHEAD = 0.1


class Schedule:
    """One scan's clock. All that it gives up is counted in the status."""

    def __init__(self, scan: Scan) -> None:
        self.now, self._report = scan.clock, scan.report
        self.catches_up: bool = scan.settings.get("catchup", False)

    def lateness(self, series: Series, stamp: Stamp) -> float:
        """Give the seconds since a frame was over. They are negative in a replay that runs ahead."""
        ended = max(stamp.arrived, series.first.arrived + stamp.seconds - series.first.seconds)
        return self.now() - ended - series.frame_seconds if self.catches_up else -math.inf

    def should_merge(self, hop: Hop) -> bool:
        """Say whether a hop is so late that the next should join it."""
        return self.lateness(hop.series, hop.frames[-1].stamp) > _VERY_LATE * hop.series.hop_seconds

    def for_start(self, hop: Hop) -> Effort:
        """Give the effort for a solve from nothing, which gives nothing up."""
        return Effort(slack=-self.lateness(hop.series, hop.frames[-1].stamp) if self.catches_up else None)

    def for_hop(self, hop: Hop, is_busy: bool) -> Effort:
        """Give the effort for a hop that begins now. Beside a long update, CG needs a whole hop in hand."""
        if not self.catches_up:
            return Effort()
        late = self.lateness(hop.series, hop.frames[: hop.series.hop][-1].stamp)
        hops = late / hop.series.hop_seconds
        iterates, is_hurried = hops < (-1 if is_busy else _LATE_FOR_ITERATIONS), hops > _VERY_LATE
        if not iterates:
            self._report.tally("given_up", "iterations")
        if is_hurried:
            self._report.tally("given_up", "residual step")
        return Effort(int(iterates), HURRIED if is_hurried else 1.0, -late)

    def for_frame(self, series: Series, stamp: Stamp) -> float:
        """Give the effort for a live frame's data consistency."""
        if self.lateness(series, stamp) < _LATE_FOR_A_FRAME:
            return 1.0
        # The status counts hops.
        if stamp.index % series.hop == 0:
            self._report.tally("given_up", "live residual step")
        return HURRIED

    def can_wait(self, series: Series, stamp: Stamp) -> bool:
        """Say whether a frame has time to wait for the very model that a scanner's pace would give it."""
        return self.lateness(series, stamp) < -_MOST_AHEAD - series.frame_seconds

    def is_at_scanner_pace(self, first: Stamp, last: Stamp) -> bool:
        """Say whether these frames came about as they were acquired, and the last one only just."""
        seconds = last.seconds - first.seconds
        return self.catches_up and last.arrived - first.arrived > 0.8 * seconds > self.now() - last.arrived
