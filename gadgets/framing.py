"""Cuts the readouts of one series into frames, by the pattern that was found for it."""

from collections.abc import Iterator

import numpy as np

from psstream.gadgets.items import Gathered
from psstream.gadgets.patterns import (
    Counted,
    Flagged,
    Pattern,
    Recurring,
    counters_of,
    is_flagged,
    is_reference,
    line_of,
)
from psstream.pipeline import Navigator, Notice, Readout, ScanReport, Stamp
from psstream.recon.frames import Frame, Lines

_MOST_KSPACES_IN_A_FRAME = 32


class Framer:
    """Assembles frames. A subclass says where they begin and which readouts are navigators."""

    description = ""

    def __init__(self, lines: tuple[int, ...], n_rows: int, report: ScanReport) -> None:
        self._lines = lines
        self._report = report
        self._most_readouts = _MOST_KSPACES_IN_A_FRAME * max(n_rows, 32)
        self._n_frames = 0
        self._stamp: Stamp | None = None
        self._announced = False
        self._missing: list[int] = []
        # The latest readout for each navigator line, which stands in where a frame lacks its own.
        self._navigator: list[Readout | None] = [None] * len(lines)
        self._imaging: list[Readout] = []
        self._reference: dict[int, Readout] = {}

    def add(self, readout: Readout) -> Iterator[object]:
        """Take the next readout; yield each `Navigator` and `Gathered` as soon as it is whole."""
        raise NotImplementedError

    def flush(self) -> Iterator[object]:
        """End the open frame."""
        if self._stamp is not None:
            yield from self._announce()
            if self._announced:
                navigator = self._whole_navigator()
                lines = (_lines(part, navigator) for part in (self._imaging, list(self._reference.values())))
                yield Gathered(self._stamp, Frame(navigator, *lines))
                self._n_frames += 1
                self._reference = {}
            else:
                yield Notice("warning", "a frame at the start has no usable navigator, and is left out")
        self._stamp, self._imaging = None, []

    def _begin(self, first: Readout, repetition: int | None = None) -> Iterator[object]:
        yield from self.flush()
        index = self._n_frames
        repetition = index if repetition is None else repetition
        self._stamp = Stamp(first.key, index, repetition, first.header, first.seconds, first.arrived)
        self._announced, self._missing = False, list(range(len(self._lines)))

    def _wanted_place(self, readout: Readout) -> int | None:
        return next((place for place in self._missing if self._lines[place] == line_of(readout)), None)

    def _add_navigator(self, readout: Readout) -> Iterator[object]:
        if not readout.usable:
            return
        place = self._wanted_place(readout)
        if place is not None:
            self._missing.remove(place)
            self._navigator[place] = readout
            if not self._missing:
                yield from self._announce()
        elif line_of(readout) in self._lines:
            # Of a long run of navigators, the last is the nearest in time to the imaging readouts.
            self._navigator[self._lines.index(line_of(readout))] = readout
        else:
            self._report.tally("skipped", "navigator of another line")

    def _add_line(self, readout: Readout) -> None:
        if not readout.usable:
            return
        if is_reference(readout):
            self._reference[readout.row] = readout
        elif is_flagged(readout):
            self._report.tally("skipped", "navigator of another line")
        elif self._stamp is None:
            self._report.tally("skipped", "before the first navigator")
        else:
            self._imaging.append(readout)
            self._check_length(len(self._imaging))

    def _check_length(self, n_readouts: int) -> None:
        if n_readouts > self._most_readouts:
            raise ValueError(
                f"over {self._most_readouts} readouts came without a new frame: the navigators stopped"
            )

    def _announce(self) -> Iterator[object]:
        if self._announced or self._stamp is None or None in self._navigator:
            return
        self._announced = True
        if self._missing:
            yield Notice("warning", "a frame lacks a navigator line, so the previous frame's stands in")
        self._report.count("frames_acquired")
        yield Navigator(self._stamp, self._whole_navigator().data)

    def _whole_navigator(self) -> Lines:
        return _lines([readout for readout in self._navigator if readout], None)


def _lines(readouts: list[Readout], like: Lines | None) -> Lines:
    if not readouts and like is not None:
        return like[:0]
    return Lines(
        np.array([readout.data for readout in readouts]), np.array([readout.row for readout in readouts])
    )


class _ByFlag(Framer):
    description = "flag 23"
    _in_group = False
    _last_length = 0

    def add(self, readout: Readout) -> Iterator[object]:
        if is_flagged(readout):
            if not self._in_group or self._stamp is None:
                # A faulty navigator starts a frame only where one is due; elsewhere it is a stray.
                faulty = not readout.usable or line_of(readout) not in self._lines
                if faulty and len(self._imaging) < self._last_length:
                    self._add_line(readout)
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
        self._add_line(readout)


class _ByLine(Framer):
    def __init__(self, pattern: Recurring, n_rows: int, report: ScanReport) -> None:
        super().__init__(pattern.lines, n_rows, report)
        self.description = "recurring line " + ", ".join(map(str, pattern.lines))
        self._period = pattern.period
        # The readouts since the last navigator, whose roles are not settled until the next is found.
        self._waiting: list[Readout] = []

    def add(self, readout: Readout) -> Iterator[object]:
        if is_reference(readout) or not (readout.usable or line_of(readout) in self._lines):
            self._add_line(readout)
            return
        self._waiting.append(readout)
        self._check_length(len(self._waiting))
        while (start := self._next_start()) is not None:
            yield from self._cut(start)

    def flush(self) -> Iterator[object]:
        waiting, self._waiting = self._waiting, []
        for readout in waiting:
            self._add_line(readout)
        yield from super().flush()

    def _cut(self, start: int) -> Iterator[object]:
        stop = start + len(self._lines)
        group, rest = self._waiting[start:stop], self._waiting[stop:]
        del self._waiting[start:]
        if start or self._stamp is None:
            yield from self._begin(group[0])
        self._waiting = rest
        for readout in group:
            yield from self._add_navigator(readout)

    def _next_start(self) -> int | None:
        """Find the next navigator. Imaging visits its line too, so the regular place is tried first."""
        size = len(self._lines)
        last = len(self._waiting) - size
        if self._period and self._stamp is not None and self._period > size:
            due = self._period - size
            if last < due:
                return None
            if self._is_navigator(due):
                return due
        return next((start for start in range(last + 1) if self._is_navigator(start)), None)

    def _is_navigator(self, start: int) -> bool:
        return all(line_of(self._waiting[start + place]) == line for place, line in enumerate(self._lines))


class _ByCounter(Framer):
    def __init__(self, pattern: Counted, n_rows: int, report: ScanReport) -> None:
        super().__init__(pattern.lines, n_rows, report)
        self.description = "lines common to the counted frames: " + ", ".join(map(str, pattern.lines))
        self._dense = pattern.dense

    def add(self, readout: Readout) -> Iterator[object]:
        if self._stamp is None or counters_of(readout) != (
            self._stamp.repetition,
            self._stamp.header.idx.phase,
        ):
            yield from self._begin(readout, readout.header.idx.repetition)
        is_navigator = self._wanted_place(readout) is not None
        if is_navigator:
            yield from self._add_navigator(readout)
        if self._dense or not is_navigator or is_reference(readout):
            self._add_line(readout)


def framer_for(pattern: Pattern, n_rows: int, report: ScanReport) -> Framer:
    """Make the framer that follows a pattern."""
    if isinstance(pattern, Flagged):
        return _ByFlag(pattern.lines, n_rows, report)
    if isinstance(pattern, Recurring):
        return _ByLine(pattern, n_rows, report)
    return _ByCounter(pattern, n_rows, report)
