"""Scan time from time stamps that may wrap, repeat or be absent."""

from typing import Literal

ASSUMED_REPETITION_TIME_MS = 3.4
_DAY_S = 86_400.0
# A longer leap is a reset or a corrupt stamp rather than a pause in the sequence.
_LONGEST_GAP_S = 60.0
# Stamps may run this far behind the clock, by jitter or rounding, and still be waited for.
_SLACK_S = 0.1


class ScanClock:
    """Turns the time stamps of successive readouts into seconds that never run backwards.

    Where a stamp says nothing, because it repeats or leaps, the readout counts as one repetition time:
    the mean measured so far, else the header's, else 3.4 ms. Noise readouts must be left out, since they
    can come from minutes earlier.

    Attributes
    ----------
    source
        What the time rests on so far: "stamps", the "header"'s repetition time, or an "assumed" one.
    """

    def __init__(self, repetition_time_ms: float | None, tick_ms: float = 2.5) -> None:
        self.source: Literal["stamps", "header", "assumed"] = "header" if repetition_time_ms else "assumed"
        self._interval = (repetition_time_ms or ASSUMED_REPETITION_TIME_MS) / 1000
        self._tick = tick_ms / 1000
        # Stamps of whole seconds cannot tell a readout's time from the waits between readouts.
        self._keeps_interval = bool(repetition_time_ms) and self._tick > _SLACK_S
        self._wraps = (0, round(_DAY_S / self._tick), 2**32)
        self._now = 0.0
        self._stamp: int | None = None
        self._stamp_time = 0.0
        self._n_since_stamp = 0
        self._measured_time = 0.0
        self._n_measured = 0

    def advance(self, time_stamp: int) -> float:
        """Take the next readout's stamp and give its time in seconds since the first readout."""
        time_stamp = int(time_stamp)
        if self._stamp is None:
            self._stamp = time_stamp
            return 0.0
        self._n_since_stamp += 1
        if -_SLACK_S < (time_stamp - self._stamp) * self._tick <= 0:
            self._now += self._interval
            return self._now
        for wrap in self._wraps:
            elapsed = (time_stamp - self._stamp + wrap) * self._tick
            if 0 < elapsed <= _LONGEST_GAP_S:
                self._follow(elapsed)
                break
        else:
            self._now = self._stamp_time = self._now + self._interval
        self._stamp, self._n_since_stamp = time_stamp, 0
        return self._now

    def _follow(self, elapsed: float) -> None:
        self.source = "stamps"
        self._stamp_time += elapsed
        if self._stamp_time < self._now - _SLACK_S:
            # The stamps stood still for long and took up where they had stopped.
            self._stamp_time = self._now + elapsed
        elif elapsed < _SLACK_S * self._n_since_stamp and not self._keeps_interval:
            self._measured_time += elapsed
            self._n_measured += self._n_since_stamp
            self._interval = self._measured_time / self._n_measured
        self._now = max(self._now, self._stamp_time)
