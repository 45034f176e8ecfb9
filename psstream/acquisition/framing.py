"""Cuts the readouts of one series into frames, by the pattern that was found for it."""

from collections.abc import Iterator
from dataclasses import dataclass

from psstream.acquisition.findings import Omitted, Remark
from psstream.acquisition.patterns import Counted, Flagged, Recurring
from psstream.acquisition.readouts import Placed, counters_of, is_flagged, is_reference, mark_of
from psstream.acquisition.roles import ANY_NOT_IMAGE_DATA

_MOST_KSPACES_IN_A_FRAME = 32


@dataclass(frozen=True, slots=True)
class Start:
    """A frame's first readout, its number in its series, and the scan's own count if that marks it.

    `arrived` is when there was enough of it for a live image: its navigator, or else all of it.
    """

    first: Placed
    index: int
    repetition: int
    arrived: float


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


Framed = Announced | Cut | Omitted | Remark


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
        if self._start is not None and (self._imaging or len(self._missing) < len(self._lines)):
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
    _last_length = 0

    def __init__(self, pattern: Flagged, n_rows: int) -> None:
        super().__init__(pattern.lines, n_rows)
        self._other_roles = ANY_NOT_IMAGE_DATA if pattern.plain else 0

    def is_feedback(self, readout: Placed) -> bool:
        return bool(readout.header.flags & self._other_roles)

    def add(self, readout: Placed) -> Iterator[Framed]:
        if is_flagged(readout):
            if not self._in_group or self._start is None:
                # A faulty navigator starts a frame only where one is due; elsewhere it is a stray.
                faulty = not readout.usable or mark_of(readout) not in self._lines
                if faulty and len(self._imaging) < self._last_length:
                    yield from self._add_line(readout)
                    return
                self._last_length = len(self._imaging)
                yield from self._begin(readout)
            self._in_group = True
            yield from self._add_navigator(readout)
            return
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
        if start or self._start is None:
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


def framer_for(pattern: Flagged | Recurring | Counted, n_rows: int) -> Framer:
    """Make the framer that follows a pattern with navigators."""
    if isinstance(pattern, Flagged):
        return _ByFlag(pattern, n_rows)
    if isinstance(pattern, Recurring):
        return _ByLine(pattern, n_rows)
    return _ByCounter(pattern, n_rows)
