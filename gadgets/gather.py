"""Gathers readouts into frames, for each slice, contrast and set apart."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from psstream.gadgets import settings
from psstream.gadgets.framing import Framer, framer_for
from psstream.gadgets.grid import Grid
from psstream.gadgets.holding import Holding
from psstream.gadgets.items import Pause
from psstream.gadgets.patterns import Counted, Recurring, counters_of, find_pattern
from psstream.pipeline import Gadget, Notice, Readout, Scan, SeriesKey

MOST_SERIES = 256
_PAUSE_SECONDS = 2.0


@dataclass
class _Series:
    """Until its pattern is known, a series holds its readouts and has no framer."""

    held: list[Readout] = field(default_factory=list)
    next_look: int = 8
    framer: Framer | None = None


class Gather(Gadget):
    """Emits each frame's `Navigator` as soon as it is whole, and the frame when the next one begins."""

    accepts = (Grid, Readout)
    settings = (settings.NAVIGATOR,)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._series: dict[SeriesKey, _Series] = {}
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
        series = self._series.get(item.key) or self._open(item.key)
        if series.framer:
            yield from series.framer.add(item)
        else:
            series.held.append(item)
            self._holding.add(item.nbytes)
            if len(series.held) >= series.next_look:
                series.next_look += max(4, series.next_look // 8)
                yield from self._look(series, ended=False)
        yield from self._pause_silent(item)

    def finish(self) -> Iterator[object]:
        failures = []
        for key, series in self._series.items():
            try:
                if not series.framer:
                    yield from self._look(series, ended=True)
            except ValueError as error:
                # One unusable series must not cost the others their last frames.
                where = f"slice {key.slice}, contrast {key.contrast}, set {key.set}: "
                failures.append(where * (len(self._series) > 1) + str(error))
            if series.framer:
                yield from series.framer.flush()
        if failures:
            raise ValueError(failures[0])

    def _open(self, key: SeriesKey) -> _Series:
        if len(self._series) >= MOST_SERIES:
            raise ValueError(f"the scan has more than {MOST_SERIES} combinations of slice, contrast and set")
        series = self._series[key] = _Series()
        self.scan.report.update(series=len(self._series))
        self.scan.report.advance("warming_up")
        return series

    def _look(self, series: _Series, ended: bool) -> Iterator[object]:
        n_rows = self._grid.rows.encoded
        if not any(readout.usable for readout in series.held):
            return
        pattern = find_pattern(
            series.held, self.scan.settings["navigator"], self._grid.n_lines, n_rows, ended
        )
        if pattern is None:
            return
        if isinstance(pattern, Recurring) and pattern.period is None:
            yield Notice(
                "warning", "the navigator's line recurs unevenly, so any readout of it starts a frame"
            )
        if isinstance(pattern, Counted) and not pattern.in_order:
            series.held.sort(key=counters_of)
        series.framer = framer_for(pattern, n_rows, self.scan.report)
        self.scan.report.update(navigator=series.framer.description)
        series.held.reverse()
        while series.held:
            readout = series.held.pop()
            self._holding.release(readout.nbytes)
            yield from series.framer.add(readout)

    def _pause_silent(self, latest: Readout) -> Iterator[object]:
        self._heard.pop(latest.key, None)
        self._heard[latest.key] = latest.seconds
        key, heard = next(iter(self._heard.items()))
        if latest.seconds - heard > _PAUSE_SECONDS:
            del self._heard[key]
            yield Pause(key)
