"""Each readout's time in its scan, as it comes: for a replay to send it by, and a server to date it by."""

from contextlib import suppress

import numpy as np

from psstream import mrd
from psstream.acquisition.facts import Stated
from psstream.acquisition.navigators import skipping_flag
from psstream.acquisition.readouts import Raw
from psstream.acquisition.timing import Timing, find_timing
from psstream.pipeline.settings import json_parameters

# The stamps' unit is worked out afresh at each of these counts of readouts.
_LOOKS = (*range(2, 16), 16, 32, 64, 128, 256)
# Before a few stamps have shown their unit, no readout waits longer than this, in seconds.
_FEWEST_TO_TRUST, _LONGEST_UNTRUSTED = 5, 0.03


class Pace:
    """Holds nothing back, for the readouts may be acquired as they are sent."""

    def __init__(
        self, header: mrd.ScanHeader | bytes, parameters: str | None, tick: float | None = None
    ) -> None:
        self._header = mrd.ScanHeader()
        self._given = None
        # What is wrong with either is the server's to say.
        with suppress(ValueError, TypeError):
            self._header = mrd.parse_header(header) if isinstance(header, bytes) else header
            said = tick or (self._header.user_parameters | json_parameters(parameters or "{}")).get("tick")
            self._given = float(said) if said and 0 < float(said) < np.inf else None
        self._first: list[Raw] = []
        self._timing = Timing(self._given or 2.5, self._header.repetition_time_ms)
        self._clock = self._timing.clock()

    def seconds(self, readout: mrd.Acquisition) -> float:
        """Take the next readout that is not noise, and give its time since the first."""
        first = self._first
        if len(first) < _LOOKS[-1]:
            # Only the shape of the samples bears on the clock.
            first.append(Raw(readout.header, np.empty((0, readout.data.shape[-1])), 0.0))
            if len(first) in _LOOKS:
                timed = [one for one in first if not skipping_flag(one.header.flags)]
                stated = Stated().adding("setting", tick=self._given)
                self._timing = find_timing(self._header, timed if len(timed) > 1 else first, stated)[0]
                self._clock = self._timing.clock()
                for earlier in first[:-1]:
                    self._advance(earlier.header)
        seconds = self._advance(readout.header)
        if len(first) < _FEWEST_TO_TRUST and not self._given:
            return min(seconds, _LONGEST_UNTRUSTED * (len(first) - 1))
        return seconds

    def _advance(self, header: mrd.AcquisitionHeader) -> float:
        return self._clock.advance(header.acquisition_time_stamp if self._timing.tick_ms else 0)
