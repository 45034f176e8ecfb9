"""Which of a file's readouts has come. The nth is the nth, so a lost one would misplace all the rest."""

from collections import deque

import numpy as np

from psstream.mrd import Acquisition, AcquisitionHeader, Flag
from psstream.sequence.read.lookup import SequenceFile

TICKS_MS = (2.5, 1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-6)
"""The units that time stamps are known to have."""
SCANNERS_OWN = Flag.NOISE | Flag.DUMMY | Flag.HP_FEEDBACK | Flag.RT_FEEDBACK | Flag.SURFACE_COIL
COUNTER_RANGE = 1 << 16
# A label, counter or clock is believed once it has changed as it should so often.
_PROVEN = 12


def mismatch(file: SequenceFile, why: str) -> ValueError:
    """Make the error for a file that is not the scan's."""
    return ValueError(f"the sequence {file.name} does not match the readouts: {why}")


class Count:
    """Keeps count by whichever of scan counter, line labels and time stamps have proved right so far.

    Attributes
    ----------
    next
        The number of the readout that is due.
    """

    def __init__(self, file: SequenceFile) -> None:
        self._file, self._timeline, self._lines = (
            file,
            file.timeline,
            file.timeline.labels["LIN"] % COUNTER_RANGE,
        )
        self.next = 0
        self._counter, self._n_in_step = -1, 0
        self._n_labels_right: int | None = 0
        self._stamps: deque[tuple[int, int]] = deque(maxlen=_PROVEN)

    def place(self, acquisition: Acquisition) -> int | None:
        """Give a readout's number in the file, None for one that the scanner added, or an error."""
        header, n_samples, lengths = acquisition.header, acquisition.data.shape[1], self._timeline.n_samples
        step, self._counter = header.scan_counter - self._counter, header.scan_counter
        is_due = self.next < len(lengths) and n_samples == lengths[self.next]
        if not n_samples or (header.flags & SCANNERS_OWN and not is_due):
            return None
        number = self.next + (self._lost(header, step - 1) if 1 < step <= len(lengths) - self.next else 0)
        self._n_in_step = self._n_in_step + 1 if step == 1 or number > self.next else 0
        if number >= len(lengths):
            raise mismatch(self._file, f"it has {len(lengths)} readouts, and the scan has more")
        if n_samples != lengths[number]:
            raise mismatch(
                self._file, f"its readout {number} has {lengths[number]} samples, but {n_samples} came"
            )
        self._check_label(header.idx.kspace_encode_step_1, number)
        self._stamps.append((header.acquisition_time_stamp, number))
        self.next = number + 1
        return number

    @property
    def is_sure(self) -> bool:
        """Whether a lost readout would show, in the scan counter or the labels."""
        return max(self._n_in_step, self._n_labels_right or 0) >= _PROVEN

    def _lost(self, header: AcquisitionHeader, gap: int) -> int:
        """Say how much of a gap in the scan counter was readouts. Waveforms can take up numbers too."""
        if self._is_on_time(header.acquisition_time_stamp):
            return 0
        is_counted = self._n_in_step >= _PROVEN
        if (self._n_labels_right or 0) < _PROVEN:
            return gap if is_counted else 0
        fits = np.flatnonzero(self._lines[self.next : self.next + gap + 1] == header.idx.kspace_encode_step_1)
        return int(fits[-1 if is_counted else 0]) if len(fits) else 0

    def _is_on_time(self, stamp: int) -> bool:
        """Say whether this and the last stamps fit the file's times to within a tick, with nothing lost."""
        if len(self._stamps) < _PROVEN:
            return False
        stamps, numbers = np.transpose([*self._stamps, (stamp, self.next)])
        milliseconds = 1000 * self._timeline.seconds[numbers]
        return any(np.ptp(stamps * tick - milliseconds) <= tick + 0.01 for tick in TICKS_MS)

    def _check_label(self, line: int, number: int) -> None:
        """Labels may be wrong throughout, but if right ones turn wrong, the count is lost."""
        if self._n_labels_right is None or self._file.layout.flags[number] & Flag.NOISE:
            return
        if line == self._lines[number]:
            self._n_labels_right += bool(line != self._lines[number - 1])
        elif self._n_labels_right < _PROVEN:
            self._n_labels_right = None
        else:
            raise mismatch(
                self._file,
                f"its readout {number} is labelled as line {self._lines[number]}, but line {line} came; "
                "it is another sequence, or a readout was lost or added",
            )
