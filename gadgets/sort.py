"""Sorts acquisitions into noise, readouts on the grid, and what must stay out of the image."""

from collections.abc import Iterable, Iterator

from psstream.acquisition.facts import Stated
from psstream.acquisition.placement import Place
from psstream.acquisition.reading import Reading
from psstream.acquisition.sorting import Noise, Sorted
from psstream.gadgets import scan_settings
from psstream.gadgets.grid import Grid
from psstream.gadgets.sequenced import SEQUENCE, SequencedSorter
from psstream.gadgets.telling import tell
from psstream.pipeline import Gadget, NoiseReadout, Readout, Received, Scan, SeriesKey


class Sort(Gadget):
    """Emits the `Grid`, then readouts that run forwards, without discarded samples, with a true centre."""

    accepts = (Received,)
    settings = (
        scan_settings.TICK,
        scan_settings.CENTRE_LINE,
        scan_settings.CENTRE_SAMPLE,
        scan_settings.OVERSAMPLING,
        scan_settings.ORIENTATION,
        scan_settings.ANGLE,
        scan_settings.TURNS,
        scan_settings.TRAJECTORY_UNITS,
        SEQUENCE,
    )

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        names = (*(one.name for one in self.settings if one is not SEQUENCE), "navigator", "frame", "delays")
        given = {name: scan.settings[name] for name in names if name in scan.settings}
        self._sorter = SequencedSorter(scan, Stated().adding("setting", **given))
        self._grids: dict[int, Grid] = {}

    def process(self, item: Received) -> Iterator[object]:
        return self._items(self._sorter.add(item.acquisition, item.arrived))

    def process_batch(self, items: list[Received]) -> Iterable[object]:
        # Each readout is placed on its own, but they go on together.
        return super().process_batch(items)

    def finish(self) -> Iterator[object]:
        return self._items(self._sorter.finish())

    def _items(self, events: Iterator[Sorted]) -> Iterator[object]:
        for event in events:
            if isinstance(event, Place):
                header, data, key, row, seconds, arrived, usable, trajectory = event
                yield Readout(header, data, SeriesKey(*key), row, seconds, arrived, usable, trajectory)
            elif isinstance(event, Noise):
                yield NoiseReadout(*event)
            elif isinstance(event, Reading):
                if event.space not in self._grids:
                    self._grids[event.space] = self._grid_of(event)
                grid = self._grids[event.space]
                yield grid
            else:
                yield from tell(self.scan.report, event)

    def _grid_of(self, reading: Reading) -> Grid:
        tick_ms = None if self.scan.settings["tick"] else reading.timing.tick_ms
        grid = Grid(
            **vars(reading.geometry), found_tick_ms=tick_ms, space=reading.space, stated=reading.stated
        )
        if reading.space <= min(self._grids, default=reading.space):
            matrix = (grid.rows.wanted, grid.columns.wanted)
            self.scan.report.update(
                matrix=matrix[::-1] if grid.transposed else matrix, coils=reading.n_channels
            )
        return grid
