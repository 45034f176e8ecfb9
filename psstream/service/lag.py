"""How far the work on a scan is behind the scanner, by the scan's own clock."""

import math
from collections.abc import Callable

from psstream.pipeline import Output
from psstream.pipeline.items import STREAMED_OUTPUTS

LATE_SECONDS = 1.0

# A sender that covers a second of the scan in less than this is working off a backlog, or is a fast replay.
_RUSHING = 0.9
# How much waiting shows that a sender has nothing in hand. Less proves nothing: a socket also runs dry for a
# moment when it is read faster than the network refills it, or the sender stalls. So the more lag is at
# stake, the more waiting it takes, up to `LATE_SECONDS`.
_PROOF_SECONDS = 0.1
# The most lag that a warm-up excuses: about twice an ordinary first solve on a slow machine.
_WARM_UP_SECONDS = 4.0


class Lag:
    """Dates readouts that may have lain in the socket, or at the sender, and says how late their images are.

    A readout was there as long after the one before as their stamps say, and no later than it was read.
    Whenever the server is found waiting for the sender, that reckoning starts afresh, so a pause or a slow
    replay is no lag. Nor is the time by which a sender rushes ahead of its stamps; and one that gets a second
    ahead of the scan itself, as no scanner can, is never late until it is waited for again.

    Parameters
    ----------
    clock
        Gives the time, as `time.monotonic` does.
    streams
        Images are made while the scan runs. If not, it is by the reading of the input that a scan is late.
    on_late
        Called whenever it is over `LATE_SECONDS` late for another cause than a warm-up.
    """

    def __init__(self, clock: Callable[[], float], streams: bool, on_late: Callable[[], object]) -> None:
        self._clock, self._streams, self._on_late = clock, streams, on_late
        self._warm = clock()
        # Of the last readout: its time in the scan, when it was read and due, and the waiting until then.
        self._seconds = self._read = self._due = self._waited = 0.0
        # When the scan began, by the earliest that any readout which we waited for allows.
        self._began = math.inf
        self._proof = _PROOF_SECONDS
        # How far readouts came ahead of their time, less what has passed since; endless in a fast replay.
        self._lead = 0.0
        self._in_hand: float | None = None
        self._latest: dict[str, float] = {}
        self._worst = 0.0

    def arrival(self, seconds: float, read: float, waited: float) -> float:
        """Say when the next readout was there to be had.

        Parameters
        ----------
        seconds, read
            Its time in the scan, and when it was read.
        waited
            How long the server had spent waiting for input by then, in all.
        """
        step, elapsed, idle = max(0, seconds - self._seconds), read - self._read, waited - self._waited
        needed = min(max(_PROOF_SECONDS, self._read - self._due), LATE_SECONDS)
        if self._began < math.inf:
            # It grows while we wait more than we work, for a sender that is in no rush.
            self._proof = max(0, self._proof + min(idle - (elapsed - idle), elapsed - _RUSHING * step))
        self._seconds, self._read, self._waited = seconds, read, waited
        if self._proof >= needed and (idle or self._began == math.inf):
            self._proof, self._due = _PROOF_SECONDS, read
            self._lead = 0.0 if self._lead == math.inf else max(0, self._lead - elapsed)
            self._began = min(self._began, read - seconds)
        elif self._lead == math.inf or self._began + seconds - read > LATE_SECONDS:
            self._due, self._lead = read, math.inf
        else:
            self._due += step
            self._lead = max(0, self._due - read, self._lead - elapsed)
        self._in_hand = min(self._due, read)
        return self._in_hand

    def passed_on(self, is_silent: bool = False) -> None:
        """Note that the chain has taken all that was read, or that a wait for the sender brought nothing."""
        arrived, self._in_hand = self._in_hand, None
        if is_silent:
            self._latest = {}
        elif arrived is not None:
            # A stream's input is held up by a first solve before any image can tell of one.
            self._note("input", arrived, warm=math.inf if self._streams else self._warm)

    def made(self, output: Output) -> None:
        """Note a finished image. What it waited for by design, such as the end of its hop, is no lag."""
        if output.warming_up:
            self._warm = self._clock()
        if output.kind in STREAMED_OUTPUTS and output.prompted is not None:
            self._note(output.kind, output.prompted, self._warm)

    def figures(self) -> tuple[float, float]:
        """Give the seconds of lag now, and the most that there has been apart from warm-ups."""
        arrived = self._in_hand
        held = 0.0 if arrived is None else self._clock() - arrived
        return max([0.0, held - self._lead, *self._latest.copy().values()]), self._worst

    def _note(self, what: str, arrived: float, warm: float) -> None:
        now = self._clock()
        lag = self._latest[what] = now - arrived - self._lead
        # What piled up behind a warm-up is given the same time to clear as if it had come at its end.
        unexcused = max(min(lag, now - warm), lag - _WARM_UP_SECONDS)
        is_late = unexcused > LATE_SECONDS
        self._worst = max(self._worst, lag if is_late else unexcused)
        if is_late:
            self._on_late()
