"""Which readouts a frame may be waiting for. The others go through the chain together, which is cheaper."""

from psstream.mrd import AcquisitionHeader, Flag

_MOST_PATIENT, _LONGEST_FRAME = 8, 48


class Urgency:
    """Guesses from the headers alone. A wrong guess holds a readout up for a moment, and loses nothing."""

    def __init__(self) -> None:
        self._since_navigator = _MOST_PATIENT
        self._counters: tuple[int, ...] = ()
        self._place = self._last_length = self._usual_length = 0

    def is_pressing(self, header: AcquisitionHeader) -> bool:
        """Take note of the next readout, and say whether it should go on at once."""
        counters = header.idx.repetition, header.idx.phase, header.idx.slice
        if counters != self._counters:
            self._usual_length = self._place if self._place == self._last_length else 0
            self._counters, self._last_length, self._place = counters, self._place, 0
        self._place += 1
        # Where flagged navigators set the pace, no frame is made before the next.
        self._since_navigator = 0 if header.flags & Flag.NAVIGATION else self._since_navigator + 1
        if self._since_navigator < _MOST_PATIENT:
            return self._since_navigator == 0
        # Where a counter does, the last but one takes the others along, so the last has no batch to wait for.
        # A frame may begin with a navigator that has no flag, and a long run of one count is no frame at all.
        return not 1 < self._place < self._usual_length - 1 or self._usual_length > _LONGEST_FRAME
