"""Taking the sampling's own period out of the frames.

Where the sampling repeats, whatever the maps fail to explain of still tissue folds differently in each frame
of the period, and so flickers. In a free-running scan the heart does not keep time with that. So what comes
back in every period, by more than chance would have it, is taken away.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from psstream.recon.encoding.coefficients import NEIGHBOURHOOD
from psstream.recon.frames import Lines
from psstream.recon.kernel.blur import blur

_LONGEST_PERIOD = 16
# Periods.
_FEWEST_SEEN, _MEMORY = 3, 8


def period_of(readouts: Sequence[Lines], seconds: Sequence[float]) -> int:
    """Count the frames, at these times, after which the sampling repeats; 1 if it is not seen to.

    It is 1 too where the heart may keep time with it: if the scan waits, or starts a pass before it is over.
    """

    def alike(first: Lines, second: Lines) -> bool:
        if first.positions is None or second.positions is None:
            return set(first.rows.tolist()) == set(second.rows.tolist())
        return len(first) == len(second) and np.allclose(first.positions, second.positions, atol=1e-4)

    some = readouts[: 3 * _LONGEST_PERIOD]
    periods = range(1, min(_LONGEST_PERIOD + 1, len(some)))
    period = next((period for period in periods if all(map(alike, some, some[period:]))), 1)
    # A lost frame doubles one step, and a wait for the trigger lengthens one in every beat.
    steps = np.diff(seconds)
    waits = np.count_nonzero(steps > 1.25 * np.median(steps)) > len(steps) // 64 if len(steps) else False
    return 1 if waits or any(alike(some[0], lines) for lines in some[1:period]) else period


class Flicker:
    """Follows one run of frames, complex64 (frame, row, column), which come in order."""

    def __init__(self, period: int) -> None:
        self._period, self._n_seen = period, 0
        self._last: deque[np.ndarray] = deque(maxlen=period + 1)
        self._patterns: np.ndarray | None = None

    def removed(self, frames: np.ndarray) -> np.ndarray:
        """Learn from further frames, and give them without their flicker."""
        first, departures = self._n_seen, []
        for frame in frames:
            self._learn(frame)
            departures.append(frame - self._sum.astype(np.complex64) / min(self._n_seen, self._period))
        if self._n_seen // self._period > max(first // self._period, _FEWEST_SEEN):
            self._patterns = self._beyond_chance()
        if self._patterns is None:
            return frames
        # After a movement or an inversion the patterns are out of date, so each frame must bear its own out.
        patterns = self._patterns[np.arange(first, self._n_seen) % self._period]
        flat, departed = patterns.reshape(len(frames), -1), np.reshape(departures, (len(frames), -1))
        shares = np.vecdot(flat, departed).real / (np.vecdot(flat, flat).real + 1e-30)
        return frames - np.clip(shares, 0, 1)[:, None, None] * patterns

    def _learn(self, frame: np.ndarray) -> None:
        period, last = self._period, self._last
        if not last:
            self._means = np.zeros((period, *frame.shape), np.complex64)
            self._power, self._sum = np.zeros(frame.shape, np.float32), np.zeros(frame.shape, np.complex128)
        last.append(frame.copy())
        self._sum += frame
        self._n_seen += 1
        if len(last) <= period:
            return
        # The mean over the period around a frame has its slow motion, and none of its flicker.
        self._sum -= last[0]
        slow = self._sum.astype(np.complex64)
        if period % 2 == 0:
            slow += (last[0] - frame) / 2
        quick, n_before = last[-1 - period // 2] - slow / period, self._n_seen - period - 1
        mean = self._means[(self._n_seen - 1 - period // 2) % period]
        mean += (quick - mean) / min(n_before // period + 1, _MEMORY)
        self._power += (np.abs(quick) ** 2 - self._power) / min(n_before + 1, _MEMORY * period)

    def _beyond_chance(self) -> np.ndarray:
        patterns = self._means - self._means.mean(0)
        found = blur((np.abs(patterns) ** 2).mean(0), NEIGHBOURHOOD)
        n_periods = min(self._n_seen // self._period - 1, 2 * _MEMORY)
        chance = np.maximum(blur(self._power, NEIGHBOURHOOD) - found, 0) / (n_periods - 1)
        return patterns * np.maximum(1 - chance / (found + 1e-30), 0)
