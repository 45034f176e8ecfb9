"""The recent frames of a series, with their SVD. Adding to it gives a new one, so a worker may read it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from psstream.recon.encoding.interface import Encoding
from psstream.recon.frames import Frame, Lines
from psstream.recon.subspace.basis import Basis

# Tracked beyond the rank, so that a component can grow into the solved ones before it is truncated away.
_SPARE_COMPONENTS = 12


@dataclass(frozen=True)
class Estimate:
    """Consecutive frames as data consistency left them: whole images in an encoding's maps, up to `stop`."""

    images: np.ndarray
    encoding: Encoding
    stop: int


@dataclass(frozen=True)
class History:
    """What a model is made from. The cost of adding frames does not depend on how long the scan has run.

    Attributes
    ----------
    reference
        The newest lines at each row that serve the coil maps only. They may come only once, so they stay.
    basis
        Of all tracked components.
    stop
        The number of frames that have come so far.
    estimates
        Of frames that no model update has seen. What they hold beyond the old subspace is all that a new
        basis's new components have to start from.
    model_error
        The variance that the model has lately left in the readouts beyond their noise, for each column.
    """

    reference: Lines
    frames: tuple[Frame, ...] = ()
    basis: Basis = field(default_factory=lambda: Basis.empty(0))
    stop: int = 0
    estimates: tuple[Estimate, ...] = ()
    model_error: np.ndarray = field(default_factory=lambda: np.zeros(1, np.float32))

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def numbers(self) -> range:
        return range(self.stop - len(self), self.stop)

    def readouts(self, n_frames: int = 0) -> list[Lines]:
        """Give each frame's imaging readouts, or those of the newest."""
        return [frame.imaging for frame in self.frames[-n_frames:]]

    def extended(self, frames: Sequence[Frame], most: int) -> "History":
        """Add frames, and let old ones go until at most `most` remain. New frames always remain."""
        reference = self.reference
        if any(len(frame.reference) for frame in frames):
            new = Lines.joined([frame.reference for frame in frames])
            reference = Lines.joined([reference[~np.isin(reference.rows, new.rows)], new])
        kept = (*self.frames, *frames)[-max(most, len(frames)) :]
        return replace(self, reference=reference, frames=kept, stop=self.stop + len(frames))

    def described(self, features: np.ndarray, rank: int) -> "History":
        """Bring the SVD up to date, given the (frame, sample) that stand for the frames added since."""
        old = self.basis if len(self.basis.values) else Basis.empty(features.shape[1])
        n_leaving = len(old.vectors) + len(features) - len(self)
        return replace(self, basis=old.slide(n_leaving, features, rank + _SPARE_COMPONENTS))
