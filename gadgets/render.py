"""From frames on the solver's grid to frames on the image's grid, in the data's units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from psstream.gadgets.items import Series
from psstream.pipeline import OutputKind, Pictures, Stamp
from psstream.recon.flicker import Flicker, period_of
from psstream.recon.frames import Lines
from psstream.recon.method import Method
from psstream.recon.partial_fourier import filled, missing_samples
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.misfit import DISTRUSTED
from psstream.recon.subspace.model import Model
from psstream.recon.subspace.plan import Plan
from psstream.recon.subspace.system import Movie, Sampling
from psstream.recon.subspace.tracker import Start
from psstream.recon.threads import spans

# A live frame may have to wait for one such batch to be sent.
_PICTURES_BYTES = 1 << 20
_BATCHES_AT_ONCE = 6
_PREVIEW = {"psstream_preview": "1", "ImageComments": "NOT TRUSTED: a rough preview from the first readouts"}


def flicker_period(series: Series, method: Method, readouts: Sequence[Lines], stamps: list[Stamp]) -> int:
    """Give the sampling's period where it would show, in a learned basis; other methods stay as published."""
    would_show = method.rules and method.rules.adaptive and not series.navigated
    return period_of(readouts, [stamp.seconds for stamp in stamps]) if would_show else 1


class Renderer:
    """Makes the pictures of one series. Each output's must be asked for in order.

    Parameters
    ----------
    period
        The frames after which the sampling repeats, if its flicker is to be taken out.
    """

    def __init__(self, series: Series, sampling: Sampling, period: int = 1) -> None:
        self.series, grid = series, series.grid
        # A cine's images are no consecutive frames.
        self._flickers = {kind: Flicker(period) for kind in ("window", "live", "final") if period > 1}
        self._missing = missing_samples(
            (grid.rows.solved, grid.columns.solved), sampling.extent, grid.sampled_columns
        )
        self._lacking = bool(self._missing.any())
        self._gain = np.float32(1 / series.levels.gain) * (
            1 if series.intensity_correction is None else series.intensity_correction
        )
        self._batch = max(1, _PICTURES_BYTES // (8 * grid.rows.wanted * grid.columns.wanted))

    def pictures(
        self,
        kind: OutputKind,
        stamps: list[Stamp],
        movie: Movie,
        misfits: np.ndarray | None,
        used: Mapping[str, object],
        warming_up: bool = False,
    ) -> Iterator[Pictures]:
        """Make the last frames of a movie, one for each stamp, a few at a time."""
        series, first = self.series, len(movie) - len(stamps)
        if series.grid.found_tick_ms:
            used = {**used, "tick": series.grid.found_tick_ms}
        for part in spans(len(stamps), self._batch):
            # Each call reads all of U, so it makes several batches.
            if (place := part.start % (_BATCHES_AT_ONCE * self._batch)) == 0:
                made = movie.frames(
                    slice(first + part.start, first + part.start + _BATCHES_AT_ONCE * self._batch)
                )
                if kind in self._flickers:
                    made = self._flickers[kind].removed(made)
            frames = made[place : place + self._batch]
            data = series.grid.to_image(
                (filled(frames, self._missing) if self._lacking else frames) * self._gain
            )
            extent = series.grid.field_of_view_mm
            pictures = Pictures(
                kind, stamps[part], data, series.ordinal, series.frame_seconds, extent, warming_up, used=used
            )
            if misfits is not None:
                pictures.misfits, pictures.trusted = (
                    misfits[part].tolist(),
                    (misfits[part] < DISTRUSTED).tolist(),
                )
            pictures.meta = _PREVIEW if series.is_preview else None
            yield pictures


@dataclass(frozen=True)
class Solution:
    """What live frames are made from.

    Attributes
    ----------
    last
        The newest frame that went into it.
    misfits
        Of the frames of its hop.
    recent
        The basis of the history up to `last`, which the heart rate is read from.
    """

    renderer: Renderer
    plan: Plan
    model: Model
    last: Stamp
    misfits: np.ndarray
    used: Mapping[str, object]
    recent: Basis
    start: Start | None = None

    @property
    def series(self) -> Series:
        return self.renderer.series

    @property
    def nbytes(self) -> int:
        return self.model.coefficients.nbytes
