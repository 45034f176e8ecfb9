"""Cuts each series into acquisition windows, by counting frames, so that timing cannot change them."""

from collections.abc import Iterator

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.items import Cue, Gathered, Hop, Pause, Series
from psstream.pipeline import Gadget, Navigator, Scan, SeriesKey
from psstream.recon.frames import Frame


class Window(Gadget):
    """Emits a `Cue` for each navigator, and a `Hop` when the navigator after its last frame arrives."""

    accepts = (Series, Navigator, Gathered, Pause)
    settings = (settings.HOP, settings.OUTPUT)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._outputs = scan.settings["output"]
        self._series: dict[SeriesKey, Series] = {}
        self._frames: dict[SeriesKey, list[Gathered]] = {}
        self._previous: dict[SeriesKey, Frame] = {}

    def process(self, item: Series | Navigator | Gathered | Pause) -> Iterator[object]:
        if self._outputs == ("final",):
            if isinstance(item, Series | Gathered):
                yield item
        elif isinstance(item, Series):
            self._series[item.key], self._frames[item.key] = item, []
            yield item
        elif isinstance(item, Gathered):
            self._frames[item.stamp.key].append(item)
            self._previous[item.stamp.key] = item.frame
            if "final" in self._outputs:
                yield item
        elif isinstance(item, Pause):
            if item.key in self._series:
                yield from self._cut(item.key, None)
                yield item
        else:
            yield Cue(item, self._previous.get(item.stamp.key))
            series = self._series[item.stamp.key]
            since_warm_up = item.stamp.index - series.n_warm_up
            if since_warm_up >= 0 and since_warm_up % series.frames_in(self.scan.settings["hop"]) == 0:
                yield from self._cut(series.key, item.data)

    def finish(self) -> Iterator[Hop]:
        for key in self._series:
            yield from self._cut(key, None)

    def _cut(self, key: SeriesKey, following: np.ndarray | None) -> Iterator[Hop]:
        frames, self._frames[key] = self._frames[key], []
        if frames:
            yield Hop(self._series[key], frames, following)
