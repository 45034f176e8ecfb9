"""Counts the spokes of a series by a line counter that may wrap, start again in each frame or stand still."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from psstream.acquisition.facts import majority
from psstream.acquisition.readouts import Labelled, counters_of, line_of
from psstream.noncartesian.sinogram import Parts

_RANGE = 1 << 16
# So many readouts may be lost where the counter starts again.
_LOST = 8
_PERIODS, _FEWEST_VISITS = range(2, 41), 6
# A navigator changes by less than this share of what any other place in a frame does.
_STILL = 0.4


@dataclass(frozen=True)
class Labels:
    """How the line counter runs.

    Attributes
    ----------
    first, stated
        The header's lowest line, and its number of lines.
    period
        The lines after which it was seen to start again; 0 if it was not.
    with_frames
        It does so just where the repetition or phase counter moves on.
    """

    first: int
    stated: int
    period: int = 0
    with_frames: bool = False

    @classmethod
    def of(cls, spokes: Sequence[Labelled], first: int, stated: int) -> "Labels":
        """Learn from the first spokes of one series."""
        first = min(first, *map(line_of, spokes))
        falls = [pair for pair in pairwise(spokes) if line_of(pair[1]) < line_of(pair[0]) < _RANGE - _LOST]
        if len(falls) < 2:
            return cls(first, stated)
        lasts = [line_of(before) for before, _ in falls]
        period = majority(lasts) + 1 - first
        if 2 * lasts.count(majority(lasts)) <= len(lasts):
            return cls(first, stated)
        n_together = sum(counters_of(before) != counters_of(after) for before, after in falls)
        n_changes = len(list(groupby(spokes, counters_of))) - 1
        return cls(first, stated, period, n_together >= 0.75 * max(len(falls), n_changes))


class Count:
    """Numbers the spokes of one series."""

    def __init__(self, labels: Labels) -> None:
        self._labels, self._period = labels, labels.period or _RANGE
        self._order, self._frame = -1, 0
        self._label = self._running = 0
        self._counters: tuple[int, int] | None = None

    def add(self, readout: Labelled) -> tuple[int, int, int]:
        """Give the next spoke's running number, its label and its order."""
        label, counters = line_of(readout) - self._labels.first, counters_of(readout)
        self._order += 1
        if self._labels.with_frames:
            if self._counters not in (None, counters):
                step = (sum(counters) - sum(self._counters or ()) + _RANGE // 2) % _RANGE - _RANGE // 2
                # The phase counter may start again as the repetition moves on.
                self._frame += (
                    1 if counters[0] != (self._counters or counters)[0] and step <= 0 < counters[0] else step
                )
            self._running = self._frame * self._period + label
        elif self._order:
            self._learn_period(label)
            self._running = label + self._period * round((self._running + 1 - label) / self._period)
        else:
            self._running = label
        self._label, self._counters = label, counters
        return self._running, label, self._order

    def _learn_period(self, label: int) -> None:
        if self._labels.period:
            return
        if label >= self._period:
            self._period = _RANGE
        elif self._period == _RANGE and label < _LOST < self._label < _RANGE - _LOST:
            is_stated = 0 < self._labels.stated - self._label <= _LOST
            self._period = self._labels.stated if is_stated else self._label + 1


@dataclass(frozen=True)
class Repeated:
    """An unflagged navigator among spokes without a trajectory.

    Attributes
    ----------
    period, first
        It comes every so many readouts, and first after so many.
    label, step
        Its first line counter, and how far that moves on each time; None if the counter says nothing.
    is_still
        It changes less than any other spoke.
    """

    period: int
    first: int
    label: int
    step: int | None
    is_still: bool

    @classmethod
    def suspected(cls, spokes: Sequence[Labelled], parts: Parts, length: int) -> "list[Repeated]":
        """Look for a projection that keeps coming back, while those between change.

        Where the spokes seem to come in turns of `length`, all come back, and a turn's first is suspected.
        """
        features, labels = np.hstack(parts), [line_of(one) for one in spokes]
        places = {(length, 0): False} if 2 < length <= len(spokes) // _FEWEST_VISITS else {}
        for period in range(_PERIODS.start, min(_PERIODS.stop, len(spokes) // _FEWEST_VISITS + 1)):
            spreads = np.array([features[first::period].var(axis=0).sum() for first in range(period)])
            first = int(spreads.argmin())
            if spreads[first] < _STILL * np.delete(spreads, first).min():
                places[period, first] = True
                break
        suspects = []
        for (period, first), is_still in places.items():
            step = majority((after - before) % _RANGE for before, after in pairwise(labels[first::period]))
            suspects.append(
                cls(period, first, labels[first], step if len(set(labels)) > 1 else None, is_still)
            )
        return suspects


class Repeats:
    """Picks the navigators of one series out."""

    def __init__(self, repeated: Repeated) -> None:
        self._repeated = repeated
        self._label: int | None = None
        self._since = repeated.period - 1 - repeated.first

    def is_navigator(self, readout: Labelled) -> bool:
        """Take the next readout. Its counter tells where it can, since readouts may be lost."""
        period, step, label = self._repeated.period, self._repeated.step, line_of(readout)
        if step is None or (step and self._label is None):
            is_due = self._since >= period - 1
        elif step:
            is_due = (label - (self._label or 0)) % _RANGE % step == 0 and self._since >= period // 2
        else:
            is_due = label == self._repeated.label and self._since >= period // 2
        self._since = 0 if is_due else self._since + 1
        if is_due:
            self._label = label
        return is_due
