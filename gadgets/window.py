"""Cuts each series into acquisition windows, by counting frames, so that timing cannot change them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.items import (
    ChannelsLost,
    Cue,
    Early,
    Gathered,
    Hop,
    Lately,
    Moved,
    Pause,
    Preview,
    Series,
    Streamed,
)
from psstream.pipeline import Gadget, Navigator, Scan, SeriesKey, Stamp

_LATELY_SECONDS, _MOST_LATELY = 1.0, 512


@dataclass
class _Open:
    """A series, and the frames of its hop so far.

    Attributes
    ----------
    ends
        The last frames of the last two hops. It is empty while the next solve is one from nothing.
    """

    series: Series
    frames: list[Streamed] = field(default_factory=list)
    previous: Streamed | None = None
    ends: tuple[int, ...] = ()
    outdated: int = -1

    def add(self, item: Navigator | Gathered) -> Iterator[Cue | Hop]:
        """A frame is cued by its navigator, or else by itself, and the hop before it is then over."""
        index, navigator = item.stamp.index, item.data if isinstance(item, Navigator) else None
        if isinstance(item, Gathered):
            # A solve has half a hop's time before frames depend on it.
            settled = [end for end in self.ends if end < index - self.series.hop // 2]
            self.previous = Streamed(
                item.stamp, item.frame, max(settled, default=min(self.ends, default=index))
            )
            self.frames.append(self.previous)
            if self.series.navigated:
                return
        yield Cue(self.series, item.stamp, navigator, self.previous, self.outdated)
        since_warm_up = index + (navigator is None) - self.series.n_warm_up
        if since_warm_up >= 0 and since_warm_up % self.series.hop == 0:
            yield from self.cut(navigator)

    def cut(self, following: np.ndarray | None = None) -> Iterator[Hop]:
        frames, self.frames = self.frames, []
        if frames:
            self.ends = (*self.ends[-1:], frames[-1].stamp.index)
            yield Hop(self.series, frames, following)


class Window(Gadget):
    """Emits a `Cue` for each frame, and a `Hop` when the navigator after its last frame arrives.

    Without navigators, both come as soon as a frame is whole.
    """

    accepts = (Series, Navigator, Gathered, Early, Pause, Moved, ChannelsLost)
    settings = (settings.OUTPUT,)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._streams, self._keeps = (
            settings.streamed(scan.settings),
            settings.solves_whole_scan(scan.settings),
        )
        self._lately: list[Stamp] = []
        self._open: dict[SeriesKey, _Open] = {}
        self._previews: dict[SeriesKey, _Open] = {}

    def process(
        self, item: Series | Navigator | Gathered | Early | Pause | Moved | ChannelsLost
    ) -> Iterator[object]:
        if isinstance(item, Gathered):
            yield from self._note(item.stamp)
        if not self._streams:
            if isinstance(item, Series | Gathered | ChannelsLost):
                yield item
        elif isinstance(item, Series):
            (self._previews if item.is_preview else self._open)[item.key] = _Open(item)
            if not item.is_preview:
                yield item
        elif isinstance(item, Early):
            for made in self._previews[item.item.stamp.key].add(item.item):
                if isinstance(made, Cue):
                    yield made
                elif made.frames[0].stamp.index == 0:
                    yield Preview(made)
        elif isinstance(item, Navigator | Gathered):
            yield from self._open[item.stamp.key].add(item)
            if self._keeps and isinstance(item, Gathered):
                yield item
        else:
            if state := self._open.get(item.key):
                yield from state.cut()
                if isinstance(item, ChannelsLost):
                    state.outdated = max(state.ends, default=state.outdated)
                state.ends = ()
            if state or isinstance(item, Moved):
                yield item

    def finish(self) -> Iterator[Hop | Lately]:
        for state in self._open.values():
            yield from state.cut()
        if self._lately:
            yield Lately(self._lately)

    def _note(self, stamp: Stamp) -> Iterator[Lately]:
        self._lately.append(stamp)
        if (
            abs(stamp.seconds - self._lately[0].seconds) >= _LATELY_SECONDS
            or len(self._lately) >= _MOST_LATELY
        ):
            yield Lately(self._lately)
            self._lately = []
