"""Holds each series through its warm-up, calibrates on it, and from then on compresses the coils."""

from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from psstream.acquisition.coverage import THIN, check_coverage
from psstream.acquisition.timing import frame_seconds
from psstream.gadgets import settings
from psstream.gadgets.grid import Grid
from psstream.gadgets.holding import Holding
from psstream.gadgets.isolation import Isolation, named
from psstream.gadgets.items import ChannelsLost, Early, Gathered, Moved, Pause, Series, Whitened
from psstream.gadgets.schedule import Schedule
from psstream.pipeline import Gadget, Navigator, Notice, Scan, SeriesKey
from psstream.recon.encoding.extended_field import ExtendedField, fast_length
from psstream.recon.frames import Frame
from psstream.recon.machine import require_memory
from psstream.recon.method import get_method, subspace_memory
from psstream.recon.preparation.calibration import Calibration, virtual_coils
from psstream.recon.preparation.channel_watch import ChannelWatch
from psstream.recon.subspace.rules import MOST_RANK, Rules
from psstream.recon.threads import limit_blas

# Their frames are longer, and a hop of very few would be mostly overhead.
_HOP_WITHOUT_NAVIGATORS = 0.25
# Of the spokes or arms that would fill k-space. They cover its middle long before.
_THIN_SHARE = 0.5
# So their warm-up may end half way once it has lasted this long; the first solve takes about as long again.
_ENOUGH_SECONDS = 1.0
# A preview is made from this share of the warm-up, unless that is over in less than these seconds. It is fed
# for this many times its own frames, in which time any machine that keeps pace has solved the warm-up.
_PREVIEW_SHARE, _SHORTEST_PREVIEW_SECONDS, _PREVIEW_LASTS = 0.2, 0.15, 20


@dataclass
class _Series:
    """`items` and `n_imaging` are those of the warm-up, which ends with a `calibration`."""

    items: list[Navigator | Gathered] = field(default_factory=list)
    n_imaging: int = 0
    share: float = 0.0
    calibrating: Future[tuple[Series, Calibration]] | None = None
    calibration: Calibration | None = None
    watch: ChannelWatch | None = None
    ordinal: int | None = None
    may_preview: bool = True
    preview: tuple[Series, Calibration] | None = None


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
        self._whitening: np.ndarray | None = None
        self._n_series = 0
        self._series: dict[SeriesKey, _Series] = defaultdict(_Series)
        self._failed_channels: set[int] = set()
        self._holding = Holding("the warm-up", "lower the setting warmup")
        self._isolation, self._schedule = Isolation(), Schedule(scan)
        self._worker = ThreadPoolExecutor(1, "calibration")

    def process(self, item: Grid | Whitened | Navigator | Gathered | Pause | Moved) -> Iterator[object]:
        if isinstance(item, Grid):
            self._grid = item
            if not item.is_cartesian:
                get_method(self.scan.settings["method"]).require_trajectories()
        elif isinstance(item, Whitened):
            self._whitening = item.matrix
        elif isinstance(item, Moved):
            yield from self._end_warm_up(item.key)
            del self._series[item.key]
            self._isolation.forgive(item.key)
            yield item
        elif isinstance(item, Pause):
            # A slice of a stack may be over before its warm-up is, and should not wait for the last slice.
            if self._series[item.key].n_imaging >= self._grid.n_lines:
                yield from self._end_warm_up(item.key)
            yield item
        elif isinstance(item, Gathered) or settings.streamed(self.scan.settings):
            yield from self._isolation.guarded(item.stamp.key, self._take(self._series[item.stamp.key], item))

    def finish(self) -> Iterator[object]:
        for key in self._series:
            yield from self._end_warm_up(key)
        self._isolation.conclude()

    def _take(self, state: _Series, item: Navigator | Gathered) -> Iterator[object]:
        if isinstance(item, Gathered):
            yield from self._watch(state, item)
        if state.preview and item.stamp.index < _PREVIEW_LASTS * state.preview[0].n_warm_up:
            yield Early(_compressed(item, state.preview[1]))
        if state.calibration:
            yield _compressed(item, state.calibration)
            return
        state.items.append(item)
        self._holding.add(item.nbytes)
        if state.calibrating:
            if state.calibrating.done():
                yield from self._release(state)
        elif isinstance(item, Gathered):
            state.n_imaging += len(item.frame.imaging)
            share = state.n_imaging / (self.scan.settings["warmup"] * self._grid.n_lines)
            if not self._grid.is_cartesian:
                lasted = (item.stamp.seconds - state.items[0].stamp.seconds) / _ENOUGH_SECONDS
                share = max(share, min(2 * share, lasted))
            state.share = min(share, 1.0)
            self.scan.report.update(warmup=state.share)
            if share >= 1:
                yield from self._calibrate(state)
                # A preview goes on meanwhile. Without one, nothing is gained by not waiting.
                if not state.preview:
                    yield from self._release(state)

    def idle(self) -> Iterator[object]:
        for state in self._series.values():
            if (
                state.may_preview
                and state.share >= _PREVIEW_SHARE
                and not (state.calibrating or state.calibration)
            ):
                state.may_preview = False
                yield from self._preview(state)

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)

    def _preview(self, state: _Series) -> Iterator[object]:
        """Give live frames a rough start, if they would otherwise wait long for the warm-up."""
        first, last, chosen = state.items[0].stamp, state.items[-1].stamp, self.scan.settings
        is_wanted = "live" in chosen["output"] and getattr(
            get_method(chosen["method"]).rules, "adaptive", False
        )
        is_slow = last.seconds - first.seconds >= _SHORTEST_PREVIEW_SECONDS
        if is_wanted and is_slow and self._schedule.is_at_scanner_pace(first, last):
            # Whatever is wrong with so few readouts, the whole warm-up will tell.
            with suppress(ValueError):
                series, calibration = self._series_of(state, state.items, self._ordinal(state))
                state.preview = replace(series, is_preview=True), calibration
                yield state.preview[0]
                yield from (Early(_compressed(item, calibration)) for item in state.items)

    def _watch(self, state: _Series, item: Gathered) -> Iterator[object]:
        """Go on without each channel that fails in this frame."""
        stamp = item.stamp
        state.watch = state.watch or ChannelWatch(self._grid.rows.solved, item.frame, self._whitening)
        failing = state.watch.failing(item.frame, stamp.seconds)
        if news := sorted(set(failing) - self._failed_channels):
            self._failed_channels.update(news)
            yield Notice(
                "warning",
                f"channels that fail or change their gain at frame {stamp.index} of {named(stamp.key)} "
                f"({stamp.seconds:.1f} s) are left out, counted from 0: {_listed(news)}; the images are "
                "darker near those coils; check them and their plugs",
            )
        if failing and state.calibrating:
            yield from self._release(state)
        if failing and state.calibration:
            state.calibration, carry = state.calibration.without(state.watch.projector())
            yield ChannelsLost(stamp.key, carry)

    def _end_warm_up(self, key: SeriesKey) -> Iterator[object]:
        if (state := self._series[key]).items:
            yield from self._isolation.guarded(key, chain(self._calibrate(state), self._release(state)))

    def _calibrate(self, state: _Series) -> Iterator[object]:
        frames = [item.frame for item in state.items if isinstance(item, Gathered)]
        if frames and not state.calibrating:
            if text := self._coverage(frames):
                yield Notice("warning", text)
            state.calibrating = self._worker.submit(
                self._series_of, state, state.items.copy(), self._ordinal(state)
            )

    def _ordinal(self, state: _Series) -> int:
        if state.ordinal is None:
            state.ordinal, self._n_series = self._n_series, self._n_series + 1
        return state.ordinal

    def _release(self, state: _Series) -> Iterator[object]:
        """Emit the series and all that has been held, once it is calibrated."""
        items, calibrating, state.items, state.calibrating = state.items, state.calibrating, [], None
        for item in items:
            self._holding.release(item.nbytes)
        if calibrating is None:
            return
        series, calibration = calibrating.result()
        if isinstance(extended := series.layout, ExtendedField) and extended.shape != tuple(
            map(fast_length, extended.matrix)
        ):
            size = f"{extended.shape[0]} x {extended.shape[1]}"
            yield Notice("info", f"tissue reaches beyond the field of view, so {size} pixels are solved for")
        yield from self._check_noise(calibration)
        state.calibration = calibration
        self.scan.report.update(frame_rate=1 / series.frame_seconds, warmup=1.0)
        yield series
        for item in items:
            yield _compressed(item, calibration)

    def _series_of(
        self, state: _Series, items: list[Navigator | Gathered], ordinal: int
    ) -> tuple[Series, Calibration]:
        gathered, chosen, grid = (
            [item for item in items if isinstance(item, Gathered)],
            self.scan.settings,
            self._grid,
        )
        frames = [item.frame for item in gathered]
        n_coils = min(chosen["coils"] or virtual_coils(frames, grid.n_lines), frames[0].imaging.data.shape[1])
        self._check_memory(n_coils)
        is_whitened, projector = self._whitening is not None, state.watch.projector() if state.watch else None
        calibration = Calibration(
            frames, grid.rows.solved, n_coils, is_whitened, grid.columns.solved, projector
        )
        if isinstance(calibration.layout, ExtendedField):
            self._check_memory(n_coils, calibration.layout)
        seconds = frame_seconds(
            self.scan.header, [item.stamp.seconds for item in gathered], len(frames[0].imaging)
        )
        navigated, rules = len(frames[0].navigator) > 0, get_method(chosen["method"]).rules or Rules()
        hop_seconds = chosen["hop"] or (rules.hop_seconds if navigated else _HOP_WITHOUT_NAVIGATORS)
        return Series(
            ordinal,
            grid,
            calibration.layout,
            calibration.levels,
            seconds,
            len(frames),
            max(1, round(hop_seconds / seconds)),
            gathered[0].stamp,
            navigated,
            n_coils,
            calibration.intensity_correction() if chosen["shading"] == "even" else None,
        ), calibration

    def _coverage(self, frames: list[Frame]) -> str | None:
        rows = [frame.imaging.rows for frame in frames], [frame.reference.rows for frame in frames]
        if self._grid.is_cartesian:
            return check_coverage(*rows, self._grid.n_lines, self._grid.rows.solved)
        return THIN if sum(map(len, rows[0])) < _THIN_SHARE * self._grid.n_lines else None

    def _check_memory(self, n_coils: int, extended: ExtendedField | None = None) -> None:
        rows, columns = self._grid.rows, self._grid.columns
        rank = self.scan.settings["rank"] or MOST_RANK
        solving = 2 * subspace_memory(rows.solved, columns.solved, n_coils, rank, extended)
        rendering = 256 * rows.interpolated * columns.interpolated
        require_memory(
            solving + rendering, f"a matrix of {rows.solved} x {columns.solved}", "lower rank or coils"
        )

    def _check_noise(self, calibration: Calibration) -> Iterator[Notice]:
        channels = calibration.channels
        # Those that a noise scan showed to be dead have been told of.
        if (dead := sorted(set(channels.dead) - self._failed_channels)) and self._whitening is None:
            yield Notice(
                "warning",
                f"dead channels are left out, counted from 0: {_listed(dead)}; check the coil's plugs",
            )
        if channels.loud:
            text = (
                f"loud channels are weighed down, counted from 0: {_listed(channels.loud)}; check the coil, "
                "and look for interference in the room"
            )
            yield Notice("warning", text)
        elif channels.unequal:
            yield Notice("info", "the channels' noise differs, and was evened out as the readouts show it")
        if self._whitening is not None and not calibration.levels.noise_measured:
            yield Notice(
                "warning",
                "the noise scan's level does not match the data's, so it is estimated instead; "
                "measure the noise again, with this scan's coils and gain",
            )


def _compressed(item: Navigator | Gathered, calibration: Calibration) -> Navigator | Gathered:
    if isinstance(item, Navigator):
        return Navigator(item.stamp, calibration.compress(item.data))
    return Gathered(item.stamp, calibration.apply(item.frame, item.stamp.index))


def _listed(channels: list[int]) -> str:
    return ", ".join(map(str, channels))
