"""The way from the grid that is solved on to the image that the header asks for."""

from dataclasses import dataclass, field

import numpy as np

from psstream.acquisition.facts import Stated
from psstream.acquisition.geometry import Geometry
from psstream.recon.fourier import resample, resize


@dataclass(frozen=True)
class Grid(Geometry):
    """The geometry of a scan. It goes down the chain ahead of the first readout.

    Attributes
    ----------
    found_tick_ms
        The unit of the time stamps, where no setting gave it and they are of use.
    space
        The number of its encoding space.
    stated
        What settings and the sequence file say, which bears on the frames too.
    """

    found_tick_ms: float | None = None
    space: int = 0
    stated: Stated = field(default_factory=Stated, compare=False)

    def to_image(self, images: np.ndarray) -> np.ndarray:
        """Bring (..., row, column) from the solved grid to the wanted one: interpolate, turn and crop."""
        for axis, sizes in ((-2, self.rows), (-1, self.columns)):
            images = resample(images, sizes.interpolated, axis)
            if self.reversed:
                # Mirrored about pixel n // 2, which lies at the slice's position.
                size = sizes.interpolated
                images = images.take((2 * (size // 2) - np.arange(size)) % size, axis)
            images = resize(images, sizes.wanted, axis)
        return np.ascontiguousarray(images.swapaxes(-1, -2) if self.transposed else images)
