"""One slice, contrast and set: finds how its frames are marked, cuts them, and starts afresh if it moves."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from psstream.acquisition.coverage import is_folded
from psstream.acquisition.delays import DelayCorrector
from psstream.acquisition.facts import Fact, Omitted, Remark
from psstream.acquisition.frames import Context, Flagged, Pattern, Recurring, find_pattern
from psstream.acquisition.framing import Budget, Cut, Framed, Framer, framer_for
from psstream.acquisition.navigators import count_groups
from psstream.acquisition.plane import Move, PlaneWatch, Stray
from psstream.acquisition.readouts import Placed, counters_of, is_flagged, is_reference, key_of
from psstream.acquisition.sweeps import Unguided
from psstream.acquisition.timing import steady_step
from psstream.mrd import Flag

_FIRST_LOOK = 8
_MOST_HELD_WITHOUT_IMAGING = 64

Event = Framed | Move


class SeriesReader:
    """Holds a series' readouts until their pattern is known.

    Attributes
    ----------
    n_lines
        Its readouts so far that are not flagged as navigators.
    """

    def __init__(self, context: Context, budget: Budget) -> None:
        geometry, stated, self._context = context.geometry, context.stated, context
        self._geometry, self._stated, self._budget = geometry, stated, budget
        self._watch = PlaneWatch()
        corrects = geometry.trajectory == "radial" and stated.delays == "auto"
        self._delays = DelayCorrector() if corrects else None
        self._held: list[Placed] = []
        self._next_look = _FIRST_LOOK
        self._pattern: Pattern | None = None
        self._framer: Framer | None = None
        self._has_imaging = False
        self.n_lines = 0
        self.has_only_references = True

    def add(self, readout: Placed) -> Iterator[Event]:
        """Take the next readout."""
        if readout.header.flags & (Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING) and readout.usable:
            self._context.references.setdefault(key_of(readout), {})[readout.row] = readout
        self.has_only_references &= is_reference(readout)
        items = self._watch.add(readout)
        yield from self._take(self._delays.through(items) if self._delays else items)

    @property
    def are_frames_alone(self) -> bool:
        """Whether its frames lie too far apart to lean on one another."""
        return isinstance(self._pattern, Unguided) and self._pattern.alone

    def with_references(self, cut: Cut) -> Cut:
        """Lend the slice's reference lines to a first frame that has none, and needs them."""
        geometry, rows = self._geometry, np.array([one.row for one in cut.imaging])
        if cut.start.index or cut.reference or key_of(cut.start.first) in self._context.references:
            return cut
        needs = geometry.is_cartesian and is_folded(rows, geometry.n_lines, geometry.rows.encoded)
        return replace(cut, reference=self._context.lent) if needs else cut

    def pause(self) -> Iterator[Event]:
        """Yield what need not wait for more, now that the series has fallen silent."""
        if self._delays:
            yield from self._take(self._delays.release())
        if not self._framer:
            yield from self._look(ended=False, paused=True)
        if self._framer:
            yield from self._framer.pause()

    def finish(self, longest: int) -> Iterator[Event]:
        """Yield the last frames, or raise if none can be found. `longest` is any series' most `n_lines`."""
        items = self._watch.release()
        yield from self._take(
            [*self._delays.through(items), *self._delays.release()] if self._delays else items
        )
        if self.n_lines and not self._has_imaging:
            raise ValueError("all of its imaging readouts were dropped; check the receiver and the sender")
        if not self._framer and self.n_lines < min(_FIRST_LOOK, longest / _FIRST_LOOK):
            if self.n_lines:
                yield Remark(
                    "warning",
                    "a slice, contrast or set with only a few readouts is left out; "
                    "check those counters with psstream inspect",
                )
            yield from self._abandon()
        elif not self._framer:
            yield from self._look(ended=True)
        if self._framer:
            yield from self._framer.flush()

    def close(self) -> None:
        """Let go of what is held."""
        deque(self._drain(), 0)

    def _abandon(self) -> Iterator[Omitted]:
        for readout in self._drain():
            yield (
                Omitted("skipped", "navigator without imaging")
                if is_flagged(readout)
                else Omitted("dropped", "stray")
            )

    def _take(self, items: Iterable[Placed | Move | Stray | Fact]) -> Iterator[Event]:
        for item in items:
            if isinstance(item, Fact):
                yield item
            elif isinstance(item, Move):
                yield from self._restart(item)
            elif isinstance(item, Stray):
                yield Omitted("dropped", "plane")
                yield Remark(
                    "warning",
                    "a readout was dropped: it lies in another plane than those around it; "
                    "flag it if it is not image data",
                )
            elif self._framer:
                yield from self._frame(self._framer, item)
            else:
                yield from self._hold(item)

    def _frame(self, framer: Framer, readout: Placed) -> Iterator[Framed]:
        if not is_flagged(readout):
            self.n_lines += 1
        elif framer.is_feedback(readout):
            return iter([Omitted("skipped", "feedback")])
        return framer.add(readout)

    def _hold(self, readout: Placed) -> Iterator[Event]:
        self._held.append(readout)
        self._budget.add(readout.data.nbytes)
        self.n_lines += not is_flagged(readout)
        self._has_imaging |= readout.usable and not is_flagged(readout)
        if not self._has_imaging:
            if len(self._held) > _MOST_HELD_WITHOUT_IMAGING:
                self._budget.release((oldest := self._held.pop(0)).data.nbytes)
                if oldest.usable:
                    yield Omitted("skipped", "navigator without imaging")
        elif len(self._held) >= self._next_look:
            self._next_look = len(self._held) + max(4, len(self._held) // 8)
            yield from self._look(ended=False)

    def _restart(self, move: Move) -> Iterator[Event]:
        """End the old plane's frames. The sequence is the same, so its pattern still holds."""
        if not self._framer and self.n_lines < _FIRST_LOOK:
            yield Remark(
                "warning",
                "the first few readouts lie in another plane than the rest, and are left out; "
                "flag them if they are not image data",
            )
            yield from self._abandon()
            self.n_lines = 0
            return
        pattern = self._pattern
        if not self._framer:
            try:
                yield from self._look(ended=True)
            except ValueError as error:
                yield Remark("warning", f"the readouts from before the slice moved are left out: {error}")
                yield from self._abandon()
        if self._framer:
            yield from self._framer.flush()
        yield move
        self._context.references.clear()
        self._pattern, self._next_look = pattern, _FIRST_LOOK
        self._framer = framer_for(pattern, self._context, self._budget) if pattern else None
        if self._framer:
            yield from self._framer.catch_up()

    def _look(self, ended: bool, paused: bool = False) -> Iterator[Event]:
        if not any(readout.usable for readout in self._held):
            return
        pattern = find_pattern(self._held, self._context, ended, paused)
        if pattern is None:
            return
        self._pattern, framer = pattern, framer_for(pattern, self._context, self._budget)
        self._framer = framer
        yield self._describe(pattern, framer)
        self.n_lines -= sum(not is_flagged(readout) for readout in self._held)
        for readout in self._drain():
            yield from self._frame(framer, readout)
        if not ended:
            yield from framer.catch_up()

    def _drain(self) -> Iterator[Placed]:
        self._held.reverse()
        while self._held:
            readout = self._held.pop()
            self._budget.release(readout.data.nbytes)
            yield readout

    def _describe(self, pattern: Pattern, framer: Framer) -> Fact:
        held, remark, value = self._held, None, framer.description
        one = {"cartesian": "line", "radial": "spoke", "spiral": "arm"}.get(
            self._geometry.trajectory, "readout"
        )
        n_groups, n_runs = count_groups(held, is_flagged), len(list(groupby(held, counters_of)))
        evidence = [
            f"in the first {len(held)} readouts, {n_groups} groups are flagged as navigators",
            f"the repetition and phase counters change {n_runs - 1} times",
        ]
        if self._stated.navigator != "auto":
            evidence.insert(0, "the setting navigator is given")
        if isinstance(pattern, Recurring):
            steadily = f"every {pattern.period} readouts" if pattern.period else "unevenly"
            if self._geometry.is_cartesian:
                evidence.append(f"line {pattern.lines[0]} recurs {steadily}")
            else:
                value = f"recurring {one}"
                evidence.append(f"the same {one} recurs {steadily}")
            if pattern.period is None:
                text = (
                    "the navigator's line recurs unevenly, so any readout of it starts a frame; "
                    "flag the navigators"
                )
                remark = Remark("warning", text)
        if isinstance(pattern, Unguided):
            acceleration = self._geometry.n_lines / pattern.length
            evidence.append(f"a frame has {pattern.length} {one}s, an acceleration of {acceleration:.1f}")
            evidence += [
                "calibration lines come with the frames, and are imaging lines too"
            ] * pattern.embedded
            if pattern.marks == "default":
                milliseconds = 1000 * pattern.length * steady_step([readout.seconds for readout in held])
                given = f"each is given {pattern.length} {one}s, {milliseconds:.0f} ms"
                remark = Remark("info", f"nothing marks the frames, so {given}; set frame to overrule that")
        if self._stated.frame and not (
            remark or (isinstance(pattern, Unguided) and pattern.marks == "setting")
        ):
            remark = Remark(
                "warning",
                "the setting frame has no effect, since the scan marks its own frames; leave it at auto",
            )
        if not (remark or isinstance(pattern, Flagged)) and any(map(framer.is_feedback, held)):
            text = "the readouts flagged as navigators mark no frames, so they are skipped as feedback"
            remark = Remark("info", f"{text}; set navigator=flag to overrule that")
        return Fact("frames", value, self._stated.sources.get("navigator", "data"), tuple(evidence), remark)
