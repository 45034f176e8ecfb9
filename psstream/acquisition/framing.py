"""Cuts the readouts of one series into frames, by the pattern that was found for it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from psstream.acquisition.binning import Bin, bin_readouts
from psstream.acquisition.coverage import shortfall
from psstream.acquisition.facts import Fact, Omitted, Remark
from psstream.acquisition.frames import (
    MOST_AVERAGES,
    MOST_NAVIGATOR_LINES,
    Binned,
    Context,
    Counted,
    Flagged,
    Pattern,
    Recurring,
    is_embedded,
)
from psstream.acquisition.navigators import ANY_NOT_IMAGE_DATA
from psstream.acquisition.readouts import Placed, counters_of, is_flagged, is_reference, mark_of
from psstream.acquisition.sweeps import FLY_BACK, Unguided, progress
from psstream.mrd import Flag

_MOST_KSPACES_IN_A_FRAME = 32


@dataclass(frozen=True, slots=True)
class Start:
    """A frame's first readout, its number in its series, and the scan's own count if that marks it.

    `arrived` is when there was enough of it for a live image: its navigator, or else all of it. `gated`
    is given for a phase of a gated scan, whose time counts from the trigger.
    """

    first: Placed
    index: int
    repetition: int
    arrived: float
    gated: Bin | None = None


@dataclass(frozen=True, slots=True)
class Announced:
    """A frame's navigator is whole."""

    start: Start
    navigator: list[Placed]


@dataclass(frozen=True, slots=True)
class Cut:
    """A frame is whole."""

    start: Start
    navigator: list[Placed]
    imaging: list[Placed]
    reference: list[Placed]


Framed = Announced | Cut | Omitted | Remark | Fact


class Budget(Protocol):
    """Counts the bytes that are held, and raises where they are too many."""

    def add(self, n_bytes: int) -> None: ...

    def release(self, n_bytes: int) -> None: ...


class Framer:
    """Assembles frames. A subclass says where they begin and which readouts are navigators."""

    description = ""

    def __init__(self, lines: tuple[int, ...], n_rows: int) -> None:
        self._lines = lines
        self._most_readouts = _MOST_KSPACES_IN_A_FRAME * max(n_rows, 32)
        self._n_frames = 0
        self._start: Start | None = None
        self._announced = False
        self._missing: list[int] = []
        # The latest readout for each navigator line, which stands in where a frame lacks its own.
        self._navigator: list[Placed | None] = [None] * len(lines)
        self._imaging: list[Placed] = []
        self._reference: dict[int, Placed] = {}

    def is_feedback(self, readout: Placed) -> bool:
        """Say whether a readout with the navigator's flag is none of this series' navigators."""
        return is_flagged(readout)

    def add(self, readout: Placed) -> Iterator[Framed]:
        """Take the next readout; yield each navigator and frame as soon as it is whole."""
        raise NotImplementedError

    def catch_up(self) -> Iterator[Framed]:
        """Take note that no more readouts are held back, so that the next has yet to be acquired."""
        yield from ()

    def pause(self) -> Iterator[Framed]:
        """Take note that the series has fallen silent."""
        yield from ()

    def flush(self) -> Iterator[Framed]:
        """End the open frame. One that has lost every readout is no frame."""
        if self._start is not None and not self._is_empty:
            yield from self._announce()
            if self._announced:
                yield Cut(self._start, self._whole_navigator(), self._imaging, list(self._reference.values()))
                self._n_frames += 1
                self._reference = {}
            else:
                yield Remark(
                    "warning",
                    "a frame at the start has no usable navigator, and is left out; "
                    "have the sequence begin with a navigator",
                )
        self._start, self._imaging = None, []

    def _begin(self, first: Placed, repetition: int | None = None) -> Iterator[Framed]:
        yield from self.flush()
        index = self._n_frames
        self._start = Start(first, index, index if repetition is None else repetition, first.arrived)
        self._announced, self._missing = False, list(range(len(self._lines)))

    @property
    def _is_empty(self) -> bool:
        return not self._imaging and len(self._missing) == len(self._lines)

    def _wanted_place(self, readout: Placed) -> int | None:
        return next((place for place in self._missing if self._lines[place] == mark_of(readout)), None)

    def _add_navigator(self, readout: Placed) -> Iterator[Framed]:
        if not readout.usable:
            return
        place = self._wanted_place(readout)
        if place is not None:
            self._missing.remove(place)
            self._navigator[place] = readout
            if not self._missing:
                yield from self._announce()
        elif mark_of(readout) in self._lines:
            # Of a long run of navigators, the last is the nearest in time to the imaging readouts.
            self._navigator[self._lines.index(mark_of(readout))] = readout
        else:
            yield Omitted("skipped", "navigator of another line")

    def _add_line(self, readout: Placed) -> Iterator[Framed]:
        if not readout.usable:
            return
        if is_reference(readout):
            self._reference[readout.row] = readout
        elif is_flagged(readout):
            yield Omitted("skipped", "navigator of another line")
        elif self._start is None:
            yield Omitted("skipped", "before the first navigator")
        else:
            self._imaging.append(readout)
            self._check_length(len(self._imaging))

    def _check_length(self, n_readouts: int) -> None:
        if n_readouts > self._most_readouts:
            raise ValueError(
                f"over {self._most_readouts} readouts came without a new frame: the navigators stopped"
            )

    def _announce(self) -> Iterator[Framed]:
        if self._announced or self._start is None or None in self._navigator:
            return
        self._announced = True
        if self._missing:
            yield Remark(
                "warning",
                "a frame lacks a navigator line, so the previous frame's stands in; if this recurs, "
                "set navigator to the lines that every frame has",
            )
        yield Announced(self._start, self._whole_navigator())

    def _whole_navigator(self) -> list[Placed]:
        return [readout for readout in self._navigator if readout]


class _ByFlag(Framer):
    description = "flag 23"
    _in_group = False
    # The sound lines of the last frame that had any, and the lines of this one, lost ones included.
    _last_length = _n_lines = 0

    def __init__(self, pattern: Flagged, n_rows: int) -> None:
        super().__init__(pattern.lines, n_rows)
        self._other_roles = ANY_NOT_IMAGE_DATA if pattern.plain else 0

    def is_feedback(self, readout: Placed) -> bool:
        return bool(readout.header.flags & self._other_roles)

    def add(self, readout: Placed) -> Iterator[Framed]:
        if is_flagged(readout):
            if not self._in_group or self._start is None or 0 < self._last_length <= self._n_lines:
                # A faulty navigator starts a frame only where one is due; elsewhere it is a stray.
                faulty = not readout.usable or mark_of(readout) not in self._lines
                if faulty and self._n_lines < self._last_length:
                    yield from self._add_line(readout)
                    return
                self._last_length, self._n_lines = len(self._imaging) or self._last_length, 0
                yield from self._begin(readout)
            self._in_group = True
            yield from self._add_navigator(readout)
            return
        self._n_lines += not is_reference(readout)
        # An unusable readout in the middle of a group is a stray; after a whole one, it is a lost line.
        if not is_reference(readout) and (readout.usable or not self._missing):
            self._in_group = False
            yield from self._announce()
        yield from self._add_line(readout)


class _ByLine(Framer):
    def __init__(self, pattern: Recurring, n_rows: int) -> None:
        super().__init__(pattern.lines, n_rows)
        self.description = "recurring line " + ", ".join(map(str, pattern.lines))
        self._period, self._named = pattern.period, pattern.named
        # The readouts since the last navigator, whose roles are not settled until the next is found.
        self._waiting: list[Placed] = []

    def is_feedback(self, readout: Placed) -> bool:
        return is_flagged(readout) and not (self._named and mark_of(readout) in self._lines)

    def add(self, readout: Placed) -> Iterator[Framed]:
        if is_reference(readout) or not (readout.usable or mark_of(readout) in self._lines):
            yield from self._add_line(readout)
            return
        self._waiting.append(readout)
        self._check_length(len(self._waiting))
        while (start := self._next_start()) is not None:
            yield from self._cut(start)

    def flush(self) -> Iterator[Framed]:
        waiting, self._waiting = self._waiting, []
        for readout in waiting:
            yield from self._add_line(readout)
        yield from super().flush()

    def _cut(self, start: int) -> Iterator[Framed]:
        stop = start + len(self._lines)
        group, rest = self._waiting[start:stop], self._waiting[stop:]
        del self._waiting[start:]
        if start or self._start is None or self._is_empty:
            yield from self._begin(group[0])
        self._waiting = rest
        for readout in group:
            yield from self._add_navigator(readout)

    def _next_start(self) -> int | None:
        """Find the next navigator. Imaging visits its line too, so the regular place is tried first."""
        size = len(self._lines)
        last = len(self._waiting) - size
        if self._period and self._start is not None and self._period > size:
            due = self._period - size
            if last < due:
                return None
            if self._is_navigator(due):
                return due
        return next((start for start in range(last + 1) if self._is_navigator(start)), None)

    def _is_navigator(self, start: int) -> bool:
        return all(mark_of(self._waiting[start + place]) == line for place, line in enumerate(self._lines))


class _ByCounter(Framer):
    def __init__(self, pattern: Counted, n_rows: int) -> None:
        super().__init__(pattern.lines, n_rows)
        self.description = "lines common to the counted frames: " + ", ".join(map(str, pattern.lines))
        self._dense = pattern.dense

    def add(self, readout: Placed) -> Iterator[Framed]:
        if self._start is None or counters_of(readout) != counters_of(self._start.first):
            yield from self._begin(readout, readout.header.idx.repetition)
        is_navigator = self._wanted_place(readout) is not None
        if is_navigator:
            yield from self._add_navigator(readout)
        if self._dense or not is_navigator or is_reference(readout):
            yield from self._add_line(readout)


class _Binner(Framer):
    """Bins all readouts at the end. The central lines that all bins share are the navigator."""

    description = "bins of the whole scan"

    def __init__(self, context: Context, budget: Budget) -> None:
        super().__init__((), context.geometry.rows.encoded)
        self._context, self._budget = context, budget

    def add(self, readout: Placed) -> Iterator[Framed]:
        if readout.usable:
            self._imaging.append(readout)
            self._budget.add(readout.data.nbytes)
        yield from ()

    def flush(self) -> Iterator[Framed]:
        held, self._imaging, geometry = self._imaging, [], self._context.geometry
        for readout in held:
            self._budget.release(readout.data.nbytes)
        embedded = is_embedded(held, self._context)
        reference = list({one.row: one for one in held if is_reference(one) and not embedded}.values())
        if not (imaging := [one for one in held if embedded or not is_reference(one)]):
            return
        bins, fact = bin_readouts(imaging, self._context.tick_ms)
        yield from [fact] if fact else ()
        if not fact and (n_averages := len({one.header.idx.average for one in imaging})) > MOST_AVERAGES:
            blur = f"{n_averages} averages are fitted as one image, which blurs what moves"
            yield Remark("warning", f"{blur}; if they are real-time frames, set frame to the seconds of one")
        used = {id(one) for own in bins for one in own.readouts}
        yield from (
            Omitted("skipped", "rejected or surplus in its beat") for one in imaging if id(one) not in used
        )
        if geometry.is_cartesian and (
            text := shortfall(np.array([one.row for one in imaging]), geometry, self._context.acceleration)
        ):
            yield Remark("warning", text)
        by_row = [{one.row: one for one in own.readouts} for own in bins]
        common = set(by_row[0]).intersection(*by_row) if geometry.is_cartesian else set()
        central = sorted(
            sorted(common, key=lambda row: abs(row - geometry.rows.encoded // 2))[:MOST_NAVIGATOR_LINES]
        )
        for index, (own, rows) in enumerate(zip(bins, by_row, strict=True)):
            first, navigator = own.readouts[0], [rows[row] for row in central]
            start = Start(
                first, index, first.header.idx.repetition, held[-1].arrived, own if own.beats else None
            )
            yield from [Announced(start, navigator)] if navigator else ()
            yield Cut(start, navigator, own.readouts, reference if index == 0 else [])


_CLOSING_FLAGS = Flag.LAST_IN_SLICE | Flag.LAST_IN_PHASE | Flag.LAST_IN_REPETITION
_FRAMES_FOR_A_FLAG, _FRAMES_FOR_A_LENGTH = 3, 5
# Frames may lose readouts; the longest is the regular one if this share have its length.
_REGULAR = 0.75
# A turn among a frame's first readouts is still the one that began it.
_FEWEST_BEFORE_A_TURN = 3
_SOURCES = {
    "counter": "the repetition or phase counter",
    "setting": "the setting frame",
    "turns": "the turns of the angles",
    "default": "a default length",
}


class _Endings:
    """Learns from the frames so far how to tell a frame's last readout without waiting for the next."""

    def __init__(self) -> None:
        self._flags = _CLOSING_FLAGS
        self._lengths: Counter[int] = Counter()
        self._regular = 0
        # An interleaved pattern may differ in length from frame to frame, but repeats: the rows of each
        # frame by its first, and how often they have come. None once the frames are seen not to repeat.
        self._cycle: dict[int, tuple[list[int], int]] | None = {}

    def learn(self, frame: Sequence[Placed]) -> None:
        """Take note of a whole frame."""
        self._flags &= frame[-1].header.flags
        for readout in frame[:-1] if self._flags else ():
            self._flags &= ~readout.header.flags
        self._lengths[len(frame)] += 1
        longest, n_frames = max(self._lengths), self._lengths.total()
        is_regular = n_frames >= _FRAMES_FOR_A_LENGTH and self._lengths[longest] >= _REGULAR * n_frames
        self._regular = longest if is_regular else 0
        if self._cycle is not None:
            rows = [readout.row for readout in frame]
            known, count = self._cycle.get(rows[0], (rows, 0))
            self._cycle[rows[0]] = (known, count + 1)
            if known != rows:
                self._cycle = None

    def is_flagged_last(self, readout: Placed) -> bool:
        """Say whether a readout has a flag that has ended every frame, and come nowhere else."""
        return bool(readout.header.flags & self._flags) and self._lengths.total() >= _FRAMES_FOR_A_FLAG

    def is_full(self, frame: Sequence[Placed]) -> bool:
        """Say whether a frame has as many readouts as is to be expected."""
        known, count = self._cycle.get(frame[0].row, ((), 0)) if self._cycle else ((), 0)
        return len(frame) == (len(known) if count > 1 else self._regular)


class Cutter(Framer):
    """Yields a `Cut` with no navigator for each frame.

    A frame that has been sent cannot be added to. So a frame is taken as whole on its length alone only if
    someone is waiting for it, as for a live image; else the next readout shows where it ended.
    """

    def __init__(self, pattern: Unguided, context: Context) -> None:
        n_rows = context.geometry.rows.encoded
        super().__init__((), n_rows)
        self.description = "no navigator; frames from " + _SOURCES.get(
            pattern.marks, f"sweeps {pattern.marks}"
        )
        self._pattern, self._n_rows, self._eager = pattern, n_rows, context.live
        self._streamed, self._n_lost = context.streamed, 0
        self._endings = _Endings()
        self._is_current = False
        # The readouts since the last mark, and how many of them have been sent.
        self._run: list[Placed] = []
        self._n_sent = 0
        self._first_counters: tuple[int, int] | None = None
        self._carried: list[Placed] = []

    def add(self, readout: Placed) -> Iterator[Framed]:
        pattern = self._pattern
        if is_reference(readout) and not pattern.embedded:
            yield from self._add_line(readout)
        # A faulty readout may be a stray, so it counts only where frames are spans of time.
        elif readout.usable or pattern.is_timed:
            if self._run and self._begins_frame(readout):
                yield from self._end_run(is_last=False)
            self._run.append(readout)
            self._check_length(len(self._run))
            self._n_lost = 0
            yield from self._send_if_whole()
        else:
            self._n_lost += 1

    def catch_up(self) -> Iterator[Framed]:
        self._is_current = True
        yield from self._send_if_whole()

    def pause(self) -> Iterator[Framed]:
        if not self._n_sent and len(self._run) >= _REGULAR * self._pattern.length:
            yield from self._send()

    def flush(self) -> Iterator[Framed]:
        if self._run:
            yield from self._end_run(is_last=True)
        for _ in self._reference:
            yield Omitted("skipped", "calibration after the last frame")
        self._reference = {}

    def _begins_frame(self, readout: Placed) -> bool:
        marks, run = self._pattern.marks, self._run
        if marks == "counter":
            return counters_of(readout) != counters_of(run[0])
        if max(self._n_lost, self._pattern.fixed * len(run)) >= self._pattern.length:
            return True
        if marks == "to and fro":
            has_turned = (readout.row - run[-1].row) * (run[-1].row - run[0].row) < 0
            return has_turned and len(run) >= _FEWEST_BEFORE_A_TURN
        if self._pattern.is_timed:
            return False
        before, now = (progress(marks, one.row, self._n_rows) for one in (run[-1], readout))
        return bool(now < before - FLY_BACK)

    def _send_if_whole(self) -> Iterator[Framed]:
        run = self._run
        if self._n_sent or not run:
            return
        if self._pattern.fixed:
            is_whole = len(run) == self._pattern.length
        else:
            by_length = self._eager and self._endings.is_full(run)
            is_whole = self._is_current and (by_length or self._endings.is_flagged_last(run[-1]))
        if is_whole:
            yield from self._send()

    def _end_run(self, is_last: bool) -> Iterator[Framed]:
        surplus = self._run[self._n_sent :]
        if self._n_sent and surplus:
            self._eager = False
            is_few = 2 * len(surplus) < self._n_sent and not is_last
            fate = "the rest joined the next frame" if is_few else "the rest became a frame of their own"
            yield Remark(
                "warning",
                f"a frame was sent at its usual length but went on, so {fate}; "
                "have the sequence advance its repetition counter at each frame",
            )
            if is_few:
                self._carried, self._n_sent = surplus, len(self._run)
        if self._n_sent < len(self._run):
            yield from self._send()
        if not self._pattern.fixed:
            self._endings.learn(self._run)
        if self._pattern.marks == "counter" and self._streamed:
            if self._first_counters == counters_of(self._run[0]):
                text = "the counters come round again, but the frames stay in the order of acquisition"
                yield Remark("info", f"{text}; for one heartbeat, ask for output=cine alone")
                self._first_counters = (-1, -1)
            self._first_counters = self._first_counters or counters_of(self._run[0])
        self._run, self._n_sent = [], 0

    def _send(self) -> Iterator[Framed]:
        own, self._n_sent = self._run[self._n_sent :], len(self._run)
        imaging = [*self._carried, *(readout for readout in own if readout.usable)]
        if not imaging:
            return
        index, first = self._n_frames, own[0]
        repetition = first.header.idx.repetition if self._pattern.marks == "counter" else index
        yield Cut(
            Start(first, index, repetition, own[-1].arrived), [], imaging, list(self._reference.values())
        )
        self._n_frames += 1
        self._carried, self._reference = [], {}


def framer_for(pattern: Pattern, context: Context, budget: Budget) -> Framer:
    """Make the framer that follows a pattern."""
    n_rows = context.geometry.rows.encoded
    match pattern:
        case Flagged():
            return _ByFlag(pattern, n_rows)
        case Recurring():
            return _ByLine(pattern, n_rows)
        case Counted():
            return _ByCounter(pattern, n_rows)
        case Binned():
            return _Binner(context, budget)
    return Cutter(pattern, context)
