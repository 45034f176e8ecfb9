"""Holding a hop's last window frames back, so that the next hop's readouts can improve them."""

from collections.abc import Iterator, Mapping

import numpy as np

from psstream.gadgets.render import Renderer
from psstream.pipeline import Pictures, Stamp
from psstream.recon.subspace.system import Movie


class Withheld:
    """Sends one series' window frames, but for the last `overlap`, which the next movie gives again."""

    def __init__(self, renderer: Renderer, overlap: int) -> None:
        self._renderer, self._overlap = renderer, overlap
        self._stamps: list[Stamp] = []
        self._misfits = np.zeros(0)

    def pictures(
        self, stamps: list[Stamp], movie: Movie, misfits: np.ndarray, used: Mapping[str, object]
    ) -> Iterator[Pictures]:
        """Take a hop, whose movie ends with the frames held so far and then those of `stamps`."""
        if len(movie) < len(self._stamps) + len(stamps):
            # A very short history has let them go.
            yield from self.release()
        warming_up = stamps[0].index == 0
        stamps, misfits = self._stamps + stamps, np.concatenate([self._misfits, misfits])
        # The warm-up's frames are marked as such, and so go out together.
        n_held = 0 if warming_up else min(self._overlap, len(stamps))
        n_sent = len(stamps) - n_held
        self._stamps, self._misfits, self._used = stamps[n_sent:], misfits[n_sent:], used
        if n_held:
            self._last = Movie(movie.frames(slice(-n_held, None)))
            movie = movie.without_last(n_held)
        yield from self._renderer.pictures(
            "window", stamps[:n_sent], movie, misfits[:n_sent], used, warming_up
        )

    def release(self) -> Iterator[Pictures]:
        """Send what is held, as no hop follows."""
        stamps, self._stamps = self._stamps, []
        misfits, self._misfits = self._misfits, np.zeros(0)
        if stamps:
            yield from self._renderer.pictures("window", stamps, self._last, misfits, self._used)
