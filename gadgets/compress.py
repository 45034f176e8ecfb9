"""Holds each series through its warm-up, calibrates on it, and from then on compresses the coils."""

from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.calibrating import calibrated, calibration_notices, coverage_notices
from psstream.gadgets.grid import Grid
from psstream.gadgets.holding import Holding
from psstream.gadgets.isolation import Isolation, named
from psstream.gadgets.items import ChannelsLost, Early, Gathered, Moved, Pause, Series, Whitened
from psstream.gadgets.receiver import Receiver
from psstream.gadgets.schedule import Schedule
from psstream.pipeline import Gadget, Navigator, Scan, SeriesKey
from psstream.recon.method import get_method
from psstream.recon.preparation.calibration import Calibration
from psstream.recon.preparation.channel_watch import ChannelWatch
from psstream.recon.threads import limit_blas

# Spokes and arms cover the middle of k-space early, so their warm-up may end half way after this long.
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
    receiver: Receiver | None = None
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
        self._told: dict[str, list[str]] = {}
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
            yield from self._end(item.key)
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
            yield from self._end(key)
        self._isolation.conclude()

    def _end(self, key: SeriesKey) -> Iterator[object]:
        yield from self._end_warm_up(key)
        if receiver := self._series[key].receiver:
            yield from receiver.finish()

    def _take(self, state: _Series, item: Navigator | Gathered) -> Iterator[object]:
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
            # A gated scan's phases all come at once, and a part of a beat is no model for the rest.
            if share >= 1 and not item.stamp.beats:
                yield from self._calibrate(state)
                # A preview goes on meanwhile. Without one, nothing is gained by not waiting.
                if not state.preview:
                    yield from self._release(state)

    def idle(self) -> Iterator[object]:
        for state in self._series.values():
            if state.may_preview and _PREVIEW_SHARE <= state.share < 1 and state.items:
                state.may_preview = False
                yield from self._preview(state)

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)

    def _preview(self, state: _Series) -> Iterator[object]:
        """Give live frames a rough start, if they would otherwise wait long for the warm-up."""
        first, last, chosen = state.items[0].stamp, state.items[-1].stamp, self.scan.settings
        is_wanted = "live" in chosen["output"] and chosen["method"] == "adaptive"
        is_slow = last.seconds - first.seconds >= _SHORTEST_PREVIEW_SECONDS
        if is_wanted and is_slow and self._schedule.is_at_scanner_pace(first, last):
            # Whatever is wrong with so few readouts, the whole warm-up will tell.
            with suppress(ValueError):
                series, calibration = self._submit(state).result()
                state.preview = replace(series, is_preview=True), calibration
                yield state.preview[0]
                yield from (Early(_compressed(item, calibration)) for item in state.items)

    def _watch(self, state: _Series, item: Navigator | Gathered) -> Iterator[object]:
        """Mark a frame that the receiver has spoilt, and go on without each channel that has failed."""
        if isinstance(item, Gathered) and len(item.frame.imaging):
            state.receiver = state.receiver or Receiver(
                ChannelWatch(self._grid.rows.solved, item.frame, self._whitening),
                lambda: named(item.stamp.key, self._series),
                self._told,
            )
            watched = (watch := state.receiver.watch).watched.sum()
            yield from state.receiver.take(item.stamp, item.frame)
            if (has_failed := watch.watched.sum() < watched) and state.calibrating:
                yield from self._release(state)
            if has_failed and state.calibration:
                state.calibration, carry = state.calibration.without(watch.projector())
                yield ChannelsLost(item.stamp.key, carry)
        item.stamp.is_sound = not state.receiver or state.receiver.is_sound

    def _end_warm_up(self, key: SeriesKey) -> Iterator[object]:
        if (state := self._series[key]).items:
            yield from self._isolation.guarded(key, chain(self._calibrate(state), self._release(state)))

    def _calibrate(self, state: _Series) -> Iterator[object]:
        frames = [item.frame for item in state.items if isinstance(item, Gathered)]
        if frames and not state.calibrating:
            yield from coverage_notices(self._grid, frames)
            state.calibrating = self._submit(state)

    def _submit(self, state: _Series) -> Future[tuple[Series, Calibration]]:
        if state.ordinal is None:
            state.ordinal, self._n_series = self._n_series, self._n_series + 1
        gathered = [item for item in state.items if isinstance(item, Gathered)]
        channels = self._whitening is not None, state.receiver.watch.projector() if state.receiver else None
        return self._worker.submit(calibrated, self.scan, self._grid, gathered, state.ordinal, *channels)

    def _release(self, state: _Series) -> Iterator[object]:
        """Emit the series and all that has been held, once it is calibrated."""
        items, calibrating, state.items, state.calibrating = state.items, state.calibrating, [], None
        for item in items:
            self._holding.release(item.nbytes)
        if calibrating is None:
            return
        (series, calibration), whitened = calibrating.result(), self._whitening is not None
        assert state.receiver is not None
        failed = np.flatnonzero(~state.receiver.watch.watched).tolist()
        yield from calibration_notices(calibration, whitened, failed)
        known = calibration.channels.loud + calibration.channels.dead * (not whitened)
        yield from state.receiver.check_start([item.stamp for item in items], known)
        if (~state.receiver.watch.watched).sum() > len(failed):
            calibration, _ = calibration.without(state.receiver.watch.projector())
        state.calibration = calibration
        self.scan.report.update(frame_rate=1 / series.frame_seconds, warmup=1.0)
        yield series
        for item in items:
            yield _compressed(item, calibration)


def _compressed(item: Navigator | Gathered, calibration: Calibration) -> Navigator | Gathered:
    if isinstance(item, Navigator):
        return Navigator(item.stamp, calibration.compress(item.data))
    return Gathered(item.stamp, calibration.apply(item.frame, item.stamp.index))
