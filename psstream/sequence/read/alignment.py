"""Which of a file's readouts has come. The nth is the nth, so a lost one would misplace all the rest."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psstream.acquisition.facts import Remark
from psstream.mrd import Acquisition, AcquisitionHeader, Flag
from psstream.sequence.read.labelling import Arrival
from psstream.sequence.read.lookup import SequenceFile
from psstream.sequence.read.opening import PROVEN, Opening
from psstream.sequence.read.playlist import Cursor, Playlist

SCANNERS_OWN = Flag.NOISE | Flag.DUMMY | Flag.HP_FEEDBACK | Flag.RT_FEEDBACK | Flag.SURFACE_COIL
COUNTER_RANGE = 1 << 16
# The units that time stamps are known to have.
_TICKS_MS = (2.5, 1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-6)
_MOST_LOST = 1 << 16
_MOST_HELD_BYTES = 128 << 20


class Aligned(NamedTuple):
    """A whole readout, its number in the file, and the run of the file. The scanner's own have no number."""

    arrival: Arrival
    number: int | None
    run: int = 0


def mismatch(file: SequenceFile, why: str) -> ValueError:
    """Make the error for a file that is not the scan's."""
    return ValueError(f"the sequence {file.name} does not match the readouts: {why}")


def fitting_tick(stamps: Sequence[int], seconds: np.ndarray, slack: float = 0.0) -> float | None:
    """Find the unit, in ms, in which stamps follow some times to a tick and a share of their span."""
    ticks, milliseconds = np.asarray(stamps, np.int64), 1000 * seconds
    allowed = 0.01 + slack * np.ptp(milliseconds)
    return next((tick for tick in _TICKS_MS if np.ptp(ticks * tick - milliseconds) <= tick + allowed), None)


class Aligner:
    """Keeps count by whichever of scan counter, line labels and time stamps have proved right so far.

    Parameters
    ----------
    seconds
        When each of the file's readouts is played.
    may_repeat
        Whether readouts beyond the file's last are another run of it, and not an error.
    """

    def __init__(self, file: SequenceFile, seconds: np.ndarray, opening: Opening, may_repeat: bool) -> None:
        self._file, self._timeline, self._seconds = file, file.timeline, seconds
        self._lines = file.timeline.labels["LIN"] % COUNTER_RANGE
        self._playlist = Playlist(file.timeline, may_repeat)
        self._cursor = self._playlist.start(opening.first)
        self._n_aligned, self._run = opening.first, 0
        self._n_lost_first = opening.n_lost
        self._pieces: list[Arrival] = []
        self._held: list[Arrival] = []
        self._n_held_samples = 0
        self._counter: int | None = None
        self._n_in_step = PROVEN * opening.believes_counter
        self._counter_skips = self._has_guessed = False
        self._n_labels_right: int | None = 0
        self._last_line: int | None = None
        self._only_counts = True
        self._stamps: deque[tuple[int, float]] = deque(maxlen=PROVEN)
        self._stretch = (0, 0)

    @property
    def is_sure(self) -> bool:
        """Whether a lost readout would show, in the scan counter or the labels."""
        return self._are_labels_right or (self._n_in_step >= PROVEN and not self._has_guessed)

    @property
    def _if_none_lost(self) -> str:
        return "; or its first readouts were not lost after all, and all are misplaced" * bool(
            self._n_lost_first
        )

    @property
    def _are_labels_right(self) -> bool:
        return (self._n_labels_right or 0) >= PROVEN

    def add(self, arrival: Arrival) -> Iterator[Aligned | Remark]:
        """Take the next readout of the stream."""
        n_closing = self._playlist.closing_samples(self._cursor)
        if not n_closing:
            yield from self._align(arrival)
            return
        # Nothing says which run is the last, until more samples come than that one would have.
        header, (n_channels, n_samples) = arrival.acquisition.header, arrival.acquisition.data.shape
        self._held.append(arrival)
        self._n_held_samples += n_samples * (not header.flags & SCANNERS_OWN & ~Flag.SURFACE_COIL)
        if self._n_held_samples > n_closing:
            yield from self._release(is_last=False)
        elif len(self._held) * 8 * max(1, n_channels * n_samples) > _MOST_HELD_BYTES:
            yield from self._release(is_last=True)

    def finish(self) -> Iterator[Aligned | Remark]:
        """Yield what is held, and tell of a scan that ends in the middle of the file."""
        while self._held:
            n_samples = sum(one.acquisition.data.shape[1] for one in self._held)
            # A scan that was stopped early never reached its last run.
            yield from self._release(is_last=n_samples >= self._playlist.closing_samples(self._cursor))
        cursor, file = self._cursor, self._file
        is_between_runs = cursor.run and not (cursor.place or cursor.sample)
        if not is_between_runs and file.layout.has_signal[self._playlist.rest(cursor)].any():
            yield Remark(
                "warning",
                f"the scan ended after {self._n_aligned} readouts, "
                f"{f'partway through run {cursor.run + 1}, ' * bool(cursor.run)}"
                f"and {file.name} has {len(file.timeline)}; "
                "if it was not stopped early, check that this is the file that was played"
                + self._if_none_lost,
            )

    def _release(self, is_last: bool) -> Iterator[Aligned | Remark]:
        held, self._held, self._n_held_samples = self._held, [], 0
        self._cursor = self._playlist.decided(self._cursor, is_last)
        for arrival in held:
            yield from self.add(arrival)

    def _align(self, arrival: Arrival) -> Iterator[Aligned | Remark]:
        playlist, header, n_samples = (
            self._playlist,
            arrival.acquisition.header,
            arrival.acquisition.data.shape[1],
        )
        if self._counter is None:
            self._counter = header.scan_counter - 1
            for _ in range(self._n_lost_first):
                self._cursor = playlist.after(self._in_a_run(self._cursor), n_samples)
        gap, self._counter = header.scan_counter - self._counter - 1, header.scan_counter
        if not n_samples or (header.flags & SCANNERS_OWN and not playlist.fits(self._cursor, n_samples)):
            yield Aligned(arrival, None)
            return
        cursor = self._past_losses(header, gap, n_samples) if 0 < gap <= _MOST_LOST else self._cursor
        is_after_loss = cursor != self._cursor
        self._n_in_step = self._n_in_step + 1 if not gap or is_after_loss else 0
        if is_after_loss:
            self._pieces = []
            yield Remark(
                "warning",
                "readouts are missing from the stream, by its scan counter; the rest keep their places, "
                "but check the link to the scanner",
            )
        number = self._checked_number(cursor, n_samples)
        if cursor.run != self._run:
            if not self._run:
                yield Remark("info", f"the console repeats {self._file.name}")
            # Whether an interpreter sets its labels back for each run is not known.
            self._run, self._n_labels_right = cursor.run, self._n_labels_right and 0
        if not cursor.sample:
            self._check_label(header.idx.kspace_encode_step_1, number)
            self._note_stamp(header.acquisition_time_stamp, cursor.run, number)
        self._cursor = playlist.after(cursor, n_samples)
        self._pieces.append(arrival)
        if not self._cursor.sample:
            pieces, self._pieces = self._pieces, []
            self._n_aligned += 1
            if sum(one.acquisition.data.shape[1] for one in pieces) == self._timeline.n_samples[number]:
                yield Aligned(self._joined(pieces), number, cursor.run)

    def _checked_number(self, cursor: Cursor, n_samples: int) -> int:
        timeline, number = self._timeline, self._playlist.number(cursor)
        if number is None:
            why = "" if timeline.is_repeatable else ", but its label ONCE would change a repeat's k-space"
            raise mismatch(
                self._file, f"it has {len(timeline)} readouts, and the scan has more{why}{self._if_none_lost}"
            )
        if not self._playlist.fits(cursor, n_samples):
            length, came = timeline.n_samples[number], cursor.sample + n_samples
            advice = "; send them as they were measured, with their oversampling" * int(length == 2 * came)
            raise mismatch(self._file, f"its readout {number} has {length} samples, but {came} came{advice}")
        return number

    def _joined(self, pieces: list[Arrival]) -> Arrival:
        if len(pieces) == 1:
            return pieces[0]
        first, last = pieces[0].acquisition.header, pieces[-1].acquisition.header
        if len({len(one.acquisition.data) for one in pieces}) > 1:
            raise mismatch(self._file, "the pieces of one ADC event differ in their number of channels")
        header = replace(first, flags=first.flags | last.flags, discard_post=last.discard_post)
        data = np.concatenate([one.acquisition.data for one in pieces], axis=1)
        return Arrival(Acquisition(header, data), pieces[-1].arrived)

    def _past_losses(self, header: AcquisitionHeader, gap: int, n_samples: int) -> Cursor:
        """Step over as much of a gap in the scan counter as was readouts. Waveforms take up numbers too."""
        is_on_time = self._is_on_time(header.acquisition_time_stamp, n_samples)
        self._counter_skips |= bool(is_on_time)
        is_counted = self._n_in_step >= PROVEN and (is_on_time is False or not self._counter_skips)
        self._has_guessed |= not is_on_time
        if is_on_time or not (is_counted or self._are_labels_right):
            return self._cursor
        piece = max([n_samples, *(one.acquisition.data.shape[1] for one in self._pieces)])
        cursor = found = self._cursor
        for _ in range(gap + 1):
            cursor = self._in_a_run(cursor)
            number = self._playlist.number(cursor)
            if number is None:
                return found if self._are_labels_right else self._cursor
            if not self._are_labels_right or self._lines[number] == header.idx.kspace_encode_step_1:
                found = cursor
                if not is_counted:
                    break
            cursor = self._playlist.after(cursor, piece)
        return found

    def _in_a_run(self, cursor: Cursor) -> Cursor:
        """Take it that more runs follow, where lost readouts span the place at which the last departs."""
        return self._playlist.decided(cursor, False) if self._playlist.closing_samples(cursor) else cursor

    def _is_on_time(self, stamp: int, n_samples: int) -> bool | None:
        """Say whether a stamp fits the readout that is due; None where the file does not fix the timing."""
        cursor, timeline = self._cursor, self._timeline
        number = self._playlist.number(cursor)
        if number is None or len(self._stamps) < PROVEN:
            return None
        # The pieces of an ADC event are too short for the stamps to count them.
        if self._stretch != (cursor.run, timeline.stretch[number]) or n_samples < timeline.n_samples[number]:
            return None
        stamps, seconds = zip(*self._stamps, (stamp, self._seconds[number]), strict=True)
        return fitting_tick(stamps, np.array(seconds)) is not None

    def _note_stamp(self, stamp: int, run: int, number: int) -> None:
        if (stretch := (run, int(self._timeline.stretch[number]))) != self._stretch:
            self._stretch = stretch
            self._stamps.clear()
        self._stamps.append((stamp, self._seconds[number]))

    def _check_label(self, line: int, number: int) -> None:
        """Labels may be wrong throughout, but if right ones turn wrong, the count is lost."""
        if self._n_labels_right is None or not self._file.layout.has_signal[number]:
            return
        # A converter that only counts its readouts agrees with the labels for as long as those count too.
        self._only_counts &= self._last_line is None or line == self._last_line + 1
        self._last_line = line
        if line == self._lines[number]:
            self._n_labels_right += bool(line != self._lines[number - 1])
        elif self._only_counts or not self._are_labels_right:
            self._n_labels_right = None
        else:
            raise mismatch(
                self._file,
                f"its readout {number} is labelled as line {self._lines[number]}, but line {line} came; "
                "it is another sequence, or a readout was lost or added",
            )
