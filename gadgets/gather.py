"""Gathers readouts into frames, for each slice, contrast and set apart."""

from collections.abc import Iterator, Sequence

import numpy as np

from psstream.acquisition.centre import is_apart
from psstream.acquisition.facts import Fact
from psstream.acquisition.frames import Context
from psstream.acquisition.framing import Announced, Cut, Start
from psstream.acquisition.plane import Move
from psstream.acquisition.readouts import Placed
from psstream.acquisition.series import Event, SeriesReader
from psstream.gadgets import scan_settings
from psstream.gadgets.grid import Grid
from psstream.gadgets.holding import Holding
from psstream.gadgets.isolation import Isolation
from psstream.gadgets.items import Gathered, Moved, Pause
from psstream.gadgets.telling import tell
from psstream.pipeline import OUTPUT_KINDS, Gadget, Navigator, Notice, Readout, Scan, SeriesKey, Stamp
from psstream.recon.frames import Frame, Lines

MOST_SERIES = 256
_PAUSE_SECONDS = 2.0


class Gather(Gadget):
    """Emits each frame's `Navigator` as soon as it is whole, and the frame when the next one begins.

    A series without navigators has frames alone, each as soon as it is whole.
    """

    accepts = (Grid, Readout)
    settings = (scan_settings.NAVIGATOR, scan_settings.FRAME, scan_settings.DELAYS)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._apart = any(is_apart(encoding.calibration_mode) for encoding in scan.header.encodings)
        self._live = "live" in scan.settings.get("output", OUTPUT_KINDS)
        self._readers: dict[SeriesKey, SeriesReader] = {}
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
            yield item
            return
        reader = self._readers.get(item.key) or self._open(item.key)
        yield from self._guarded(item.key, reader.add(item))
        self._heard.pop(item.key, None)
        self._heard[item.key] = item.seconds
        key, heard = next(iter(self._heard.items()))
        if item.seconds - heard > _PAUSE_SECONDS:
            del self._heard[key]
            yield from self._guarded(key, self._readers[key].pause())
            yield Pause(key)

    def finish(self) -> Iterator[object]:
        longest = max((reader.n_lines for reader in self._readers.values()), default=0)
        for key, reader in self._readers.items():
            yield from self._guarded(key, reader.finish(longest))
        self._isolation.conclude()

    def _guarded(self, key: SeriesKey, events: Iterator[Event]) -> Iterator[object]:
        yield from self._isolation.guarded(key, self._items(key, events))
        if self._isolation.has_failed(key):
            self._readers[key].close()

    def _open(self, key: SeriesKey) -> SeriesReader:
        self._count_series()
        reader = self._readers[key] = SeriesReader(
            Context(self._grid, self._grid.stated, self._apart, self._live), self._holding
        )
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
                parts = (event.navigator, event.imaging, event.reference)
                yield Gathered(
                    _stamp(key, event.start), Frame(*(_lines(part, event.start) for part in parts))
                )
            elif isinstance(event, Move):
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
    first = start.first
    return Stamp(key, start.index, start.repetition, first.header, first.seconds, start.arrived)


def _lines(readouts: Sequence[Placed], start: Start) -> Lines:
    if not readouts:
        return _lines([start.first], start)[np.empty(0, int)]
    positions = None if start.first.trajectory is None else np.array([one.trajectory for one in readouts])
    return Lines(np.array([one.data for one in readouts]), np.array([one.row for one in readouts]), positions)
