"""Holds each series through its warm-up, calibrates on it, and from then on compresses the coils."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from psstream.acquisition.coverage import THIN, check_coverage
from psstream.acquisition.timing import frame_seconds
from psstream.gadgets import settings
from psstream.gadgets.grid import Grid
from psstream.gadgets.holding import Holding
from psstream.gadgets.items import Gathered, Moved, Pause, Series, Whitened
from psstream.pipeline import Gadget, Navigator, Notice, Scan, SeriesKey
from psstream.recon.encoding.canvas import Canvas, fast_length
from psstream.recon.frames import Frame
from psstream.recon.machine import require_memory
from psstream.recon.method import get_method, subspace_memory
from psstream.recon.preparation.calibration import Calibration, virtual_coils
from psstream.recon.subspace.rules import MOST_RANK
from psstream.recon.threads import limit_blas

# Their frames are longer, and a hop of very few would be mostly overhead.
_HOP_WITHOUT_NAVIGATORS = 0.25
# Of the spokes or arms that would fill k-space. They cover its middle long before.
_THIN_SHARE = 0.5
# So their warm-up may end half way once it has lasted this long; the first solve takes about as long again.
_ENOUGH_SECONDS = 1.0


@dataclass
class _WarmUp:
    items: list[Navigator | Gathered] = field(default_factory=list)
    n_imaging: int = 0


class Compress(Gadget):
    """Emits a `Series`, then its navigators and frames in virtual coils, normalised."""

    accepts = (Grid, Whitened, Navigator, Gathered, Pause, Moved)
    settings = (
        settings.METHOD,
        settings.COILS,
        settings.RANK,
        settings.HOP,
        settings.WARMUP,
        settings.SHADING,
        settings.OUTPUT,
    )

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        limit_blas()
        self._whitened = False
        self._n_series = 0
        self._warming: dict[SeriesKey, _WarmUp] = {}
        self._calibrations: dict[SeriesKey, Calibration] = {}
        self._holding = Holding("the warm-up", "lower the setting warmup")

    def process(self, item: Grid | Whitened | Navigator | Gathered | Pause | Moved) -> Iterator[object]:
        if isinstance(item, Grid):
            self._grid = item
            if not item.is_cartesian:
                get_method(self.scan.settings["method"]).require_trajectories()
        elif isinstance(item, Whitened):
            self._whitened = True
        elif isinstance(item, Moved):
            yield from self._leave(item.key)
            yield item
        elif isinstance(item, Pause):
            # A slice of a stack may be over before its warm-up is, and should not wait for the last slice.
            if item.key in self._warming and self._warming[item.key].n_imaging >= self._grid.n_lines:
                yield from self._calibrate(item.key)
            yield item
        elif isinstance(item, Navigator) and not settings.streamed(self.scan.settings):
            return
        elif item.stamp.key in self._calibrations:
            yield self._compressed(item)
        else:
            warm_up = self._warming.setdefault(item.stamp.key, _WarmUp())
            warm_up.items.append(item)
            self._holding.add(item.nbytes)
            if isinstance(item, Gathered):
                warm_up.n_imaging += len(item.frame.imaging)
                share = warm_up.n_imaging / (self.scan.settings["warmup"] * self._grid.n_lines)
                if not self._grid.is_cartesian:
                    lasted = (item.stamp.seconds - warm_up.items[0].stamp.seconds) / _ENOUGH_SECONDS
                    share = max(share, min(2 * share, lasted))
                self.scan.report.update(warmup=min(share, 1.0))
                if share >= 1:
                    yield from self._calibrate(item.stamp.key)

    def finish(self) -> Iterator[object]:
        failure = None
        for key in list(self._warming):
            try:
                yield from self._calibrate(key)
            except ValueError as error:
                failure = failure or error
        if failure:
            raise failure

    def _leave(self, key: SeriesKey) -> Iterator[object]:
        """End the series of a slice that has moved. If it is unusable, that must not cost the next one."""
        try:
            if key in self._warming:
                yield from self._calibrate(key)
        except ValueError as error:
            yield Notice("warning", f"the frames before slice {key.slice} moved give no images: {error}")
        self._calibrations.pop(key, None)

    def _calibrate(self, key: SeriesKey) -> Iterator[object]:
        warm_up = self._warming.pop(key)
        for item in warm_up.items:
            self._holding.release(item.nbytes)
        gathered = [item for item in warm_up.items if isinstance(item, Gathered)]
        if not gathered:
            return
        frames, chosen = [item.frame for item in gathered], self.scan.settings
        n_coils = min(
            chosen["coils"] or virtual_coils(frames, self._grid.n_lines), frames[0].imaging.data.shape[1]
        )
        self._check_memory(n_coils)
        if text := self._coverage(frames):
            yield Notice("warning", text)
        calibration = Calibration(
            frames, self._grid.rows.solved, n_coils, self._whitened, self._grid.columns.solved
        )
        if isinstance(calibration.layout, Canvas):
            yield from self._check_canvas(calibration.layout, n_coils)
        yield from self._check_noise(calibration)
        starts = [item.stamp.seconds for item in gathered]
        seconds = frame_seconds(self.scan.header, starts, len(frames[0].imaging))
        navigated = len(frames[0].navigator) > 0
        self._calibrations[key] = calibration
        self.scan.report.update(frame_rate=1 / seconds, warmup=1.0)
        yield Series(
            self._n_series,
            self._grid,
            calibration.layout,
            calibration.levels,
            seconds,
            len(frames),
            self._hop(seconds, navigated),
            gathered[0].stamp,
            navigated,
            n_coils,
            calibration.evening() if chosen["shading"] == "even" else None,
        )
        self._n_series += 1
        for item in warm_up.items:
            yield self._compressed(item)

    def _hop(self, seconds: float, navigated: bool) -> int:
        chosen, rules = self.scan.settings["hop"], get_method(self.scan.settings["method"]).rules
        if chosen is not None or rules is None:
            return max(1, round((chosen or 0) / seconds))
        return max(1, round((rules.hop_seconds if navigated else _HOP_WITHOUT_NAVIGATORS) / seconds))

    def _coverage(self, frames: list[Frame]) -> str | None:
        rows = [frame.imaging.rows for frame in frames], [frame.reference.rows for frame in frames]
        if self._grid.is_cartesian:
            return check_coverage(*rows, self._grid.n_lines, self._grid.rows.solved)
        return THIN if sum(map(len, rows[0])) < _THIN_SHARE * self._grid.n_lines else None

    def _check_canvas(self, canvas: Canvas, n_coils: int) -> Iterator[Notice]:
        self._check_memory(n_coils, canvas)
        if canvas.shape != tuple(map(fast_length, canvas.matrix)):
            size = f"{canvas.shape[0]} x {canvas.shape[1]}"
            yield Notice("info", f"tissue reaches beyond the field of view, so {size} pixels are solved for")

    def _check_memory(self, n_coils: int, canvas: Canvas | None = None) -> None:
        rows, columns = self._grid.rows, self._grid.columns
        rank = self.scan.settings["rank"] or MOST_RANK
        solving = 2 * subspace_memory(rows.solved, columns.solved, n_coils, rank, canvas)
        rendering = 256 * rows.interpolated * columns.interpolated
        require_memory(
            solving + rendering, f"a matrix of {rows.solved} x {columns.solved}", "lower rank or coils"
        )

    def _check_noise(self, calibration: Calibration) -> Iterator[Notice]:
        channels = calibration.channels
        # Those that a noise scan showed to be dead have been told of.
        if channels.dead and not self._whitened:
            yield Notice(
                "warning",
                f"dead channels are left out, counted from 0: {_listed(channels.dead)}; "
                "check the coil's plugs",
            )
        if channels.loud:
            text = (
                f"loud channels are weighed down, counted from 0: {_listed(channels.loud)}; check the coil, "
                "and look for interference in the room"
            )
            yield Notice("warning", text)
        elif channels.unequal:
            yield Notice("info", "the channels' noise differs, and was evened out as the readouts show it")
        if self._whitened and not calibration.levels.noise_measured:
            yield Notice(
                "warning",
                "the noise scan's level does not match the data's, so it is estimated instead; "
                "measure the noise again, with this scan's coils and gain",
            )

    def _compressed(self, item: Navigator | Gathered) -> Navigator | Gathered:
        calibration = self._calibrations[item.stamp.key]
        if isinstance(item, Navigator):
            return Navigator(item.stamp, calibration.compress(item.data))
        return Gathered(item.stamp, calibration.apply(item.frame, item.stamp.index))


def _listed(channels: list[int]) -> str:
    return ", ".join(map(str, channels))
