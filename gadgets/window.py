"""Cuts each series into acquisition windows, by counting frames, so that timing cannot change them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.items import ChannelsLost, Cue, Gathered, Hop, Lately, Moved, Pause, Series
from psstream.pipeline import Gadget, Navigator, Scan, SeriesKey, Stamp
from psstream.recon.frames import Frame

_LATELY_SECONDS, _MOST_LATELY = 1.0, 512


@dataclass
class _Open:
    """A series, and the frames of its hop so far."""

    series: Series
    frames: list[Gathered] = field(default_factory=list)
    previous: Frame | None = None

    def cut(self, following: np.ndarray | None = None) -> Iterator[Hop]:
        frames, self.frames = self.frames, []
        if frames:
            yield Hop(self.series, frames, following)

    def cut_before(self, index: int, following: np.ndarray | None) -> Iterator[Hop]:
        since_warm_up = index - self.series.n_warm_up
        if since_warm_up >= 0 and since_warm_up % self.series.hop == 0:
            yield from self.cut(following)


class Window(Gadget):
    """Emits a `Cue` for each frame, and a `Hop` when the navigator after its last frame arrives.

    Without navigators, both come as soon as a frame is whole.
    """

    accepts = (Series, Navigator, Gathered, Pause, Moved, ChannelsLost)
    settings = (settings.OUTPUT,)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._streams, self._keeps = (
            settings.streamed(scan.settings),
            settings.solves_whole_scan(scan.settings),
        )
        self._lately: list[Stamp] = []
        self._open: dict[SeriesKey, _Open] = {}

    def process(self, item: Series | Navigator | Gathered | Pause | Moved | ChannelsLost) -> Iterator[object]:
        if isinstance(item, Gathered):
            self._lately.append(item.stamp)
            if (
                abs(item.stamp.seconds - self._lately[0].seconds) >= _LATELY_SECONDS
                or len(self._lately) >= _MOST_LATELY
            ):
                yield Lately(self._lately)
                self._lately = []
        if not self._streams:
            if isinstance(item, Series | Gathered | ChannelsLost):
                yield item
        elif isinstance(item, Series):
            self._open[item.key] = _Open(item)
            yield item
        elif isinstance(item, Gathered):
            state = self._open[item.stamp.key]
            state.frames.append(item)
            state.previous = item.frame
            if not state.series.navigated:
                yield Cue(state.series.ordinal, item.stamp, item.frame.navigator.data, item.frame)
                yield from state.cut_before(item.stamp.index + 1, None)
            if self._keeps:
                yield item
        elif isinstance(item, Navigator):
            state = self._open[item.stamp.key]
            yield Cue(state.series.ordinal, item.stamp, item.data, state.previous)
            yield from state.cut_before(item.stamp.index, item.data)
        elif item.key in self._open:
            yield from self._open[item.key].cut()
            yield item

    def finish(self) -> Iterator[Hop | Lately]:
        for state in self._open.values():
            yield from state.cut()
        if self._lately:
            yield Lately(self._lately)
