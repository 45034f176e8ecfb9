"""Gathers readouts into frames, for each slice, contrast and set apart."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from psstream.acquisition.centre import is_apart
from psstream.acquisition.facts import Fact
from psstream.acquisition.frames import Context
from psstream.acquisition.framing import Announced, Cut, Start
from psstream.acquisition.plane import Move
from psstream.acquisition.readouts import Placed
from psstream.acquisition.series import Event, SeriesReader
from psstream.gadgets import scan_settings
from psstream.gadgets.completing import Completer
from psstream.gadgets.grid import Grid
from psstream.gadgets.holding import Holding
from psstream.gadgets.isolation import Isolation
from psstream.gadgets.items import Gathered, Moved, Pause
from psstream.gadgets.telling import tell
from psstream.pipeline import OUTPUT_KINDS, Gadget, Navigator, Notice, Readout, Scan, SeriesKey, Stamp
from psstream.pipeline.items import STREAMED_OUTPUTS
from psstream.recon.frames import Frame, Lines

MOST_SERIES = 256
_PAUSE_SECONDS = 2.0


class Gather(Gadget):
    """Emits each frame's `Navigator` as soon as it is whole, and the frame when the next one begins.

    A series without navigators has frames alone, each as soon as it is whole. Here as everywhere, a `Grid`
    holds for the items that follow it; it comes again only in a scan of several encoding spaces.
    """

    accepts = (Grid, Readout)
    settings = (scan_settings.NAVIGATOR, scan_settings.FRAME, scan_settings.DELAYS)
    completes = True
    """Whether frames that lie a beat apart have their skipped lines filled in."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._outputs = scan.settings.get("output", OUTPUT_KINDS)
        self._readers: dict[SeriesKey, SeriesReader] = {}
        self._grids: dict[SeriesKey, Grid] = {}
        self._completers: dict[SeriesKey, Completer] = {}
        self._references: dict[tuple[int, int], dict] = {}
        self._sent: Grid | None = None
        self._isolation = Isolation()
        self._n_series = 0
        # When each running series was last heard from, the longest silent first.
        self._heard: dict[SeriesKey, float] = {}
        self._holding = Holding(
            "holding readouts until frames are found", "flag the navigators or set navigator"
        )

    def process(self, item: Grid | Readout) -> Iterator[object]:
        if isinstance(item, Grid):
            self._grid = item
            yield from self._switch(item) if self._sent is None else ()
            return
        reader = self._readers.get(item.key) or self._open(item.key)
        yield from self._guarded(item.key, reader.add(item))
        self._heard.pop(item.key, None)
        self._heard[item.key] = item.seconds
        key, heard = next(iter(self._heard.items()))
        if item.seconds - heard > _PAUSE_SECONDS:
            del self._heard[key]
            yield from self._guarded(key, self._readers[key].pause())
            yield from self._switch(self._grids[key])
            yield Pause(key)

    def finish(self) -> Iterator[object]:
        longest = max((reader.n_lines for reader in self._readers.values()), default=0)
        for key, reader in self._readers.items():
            others = (own for other, own in self._readers.items() if other.slice == key.slice)
            if reader.has_only_references and not all(own.has_only_references for own in others):
                self._isolation.forgive(key)
                continue
            yield from self._guarded(key, reader.finish(longest))
            yield from self._release(key)
            if len({grid.space for grid in self._grids.values()}) > 1:
                # Its warm-up must end while its own grid holds.
                yield from self._switch(self._grids[key])
                yield Moved(key)
        self._isolation.conclude()

    def _switch(self, grid: Grid) -> Iterator[Grid]:
        if grid is not self._sent:
            self._sent = grid
            yield grid

    def _guarded(self, key: SeriesKey, events: Iterator[Event]) -> Iterator[object]:
        for item in self._isolation.guarded(key, self._items(key, events)):
            yield from self._switch(self._grids[key])
            yield item
        if self._isolation.has_failed(key):
            self._readers[key].close()

    def _release(self, key: SeriesKey) -> Iterator[object]:
        if key in self._completers:
            yield from self._switch(self._grids[key])
            yield from self._completers.pop(key).release()

    def _open(self, key: SeriesKey) -> SeriesReader:
        self._count_series()
        grid = self._grids[key] = self._grid
        encoding = self.scan.header.encodings[grid.space]
        context = Context(
            grid,
            grid.stated,
            encoding.acceleration,
            is_apart(encoding.calibration_mode),
            any(kind in STREAMED_OUTPUTS for kind in self._outputs),
            "live" in self._outputs,
            grid.found_tick_ms or grid.stated.tick,
            self._references.setdefault((key.slice, grid.space), {}),
        )
        reader = self._readers[key] = SeriesReader(context, self._holding)
        self.scan.report.advance("warming_up")
        return reader

    def _count_series(self) -> None:
        if self._n_series >= MOST_SERIES:
            raise ValueError(
                f"the scan has more than {MOST_SERIES} combinations of slice, contrast, set and position"
            )
        self._n_series += 1
        self.scan.report.update(series=self._n_series)

    def _items(self, key: SeriesKey, events: Iterator[Event]) -> Iterator[object]:
        report = self.scan.report
        for event in events:
            if isinstance(event, Announced):
                report.count("frames_acquired")
                yield Navigator(_stamp(key, event.start), np.array([one.data for one in event.navigator]))
            elif isinstance(event, Cut):
                if not event.navigator:
                    report.count("frames_acquired")
                reader = self._readers[key]
                parts = (event.navigator, event.imaging, reader.with_references(event).reference)
                item = Gathered(
                    _stamp(key, event.start), Frame(*(_lines(part, event.start) for part in parts))
                )
                if reader.are_frames_alone and self.completes and key not in self._completers:
                    self._completers[key] = Completer(self._grids[key].rows.solved, self._holding)
                yield from self._completers[key].add(item) if key in self._completers else (item,)
            elif isinstance(event, Move):
                yield from self._release(key)
                self._count_series()
                yield Notice(
                    "info", f"slice {key.slice} moved by {event.distance_mm:.0f} mm, and starts afresh"
                )
                yield Moved(key)
            else:
                if isinstance(event, Fact) and event.topic == "frames":
                    report.update(navigator=event.value)
                yield from tell(report, event)


def _stamp(key: SeriesKey, start: Start) -> Stamp:
    header, seconds, gated = start.first.header, start.first.seconds, start.gated
    if gated is None:
        return Stamp(key, start.index, start.repetition, header, seconds, start.arrived)
    header = replace(header, idx=replace(header.idx, phase=gated.phase))
    stamp = Stamp(key, start.index, start.repetition, header, gated.seconds, start.arrived)
    return replace(stamp, beats=gated.beats, beat_counts=gated.beat_counts)


def _lines(readouts: Sequence[Placed], start: Start) -> Lines:
    if not readouts:
        return _lines([start.first], start)[np.empty(0, int)]
    positions = None if start.first.trajectory is None else np.array([one.trajectory for one in readouts])
    return Lines(np.array([one.data for one in readouts]), np.array([one.row for one in readouts]), positions)
