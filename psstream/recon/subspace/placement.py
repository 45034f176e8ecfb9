"""The row of V for a frame that no solve has seen: vₜ = v̂ₜ + (Σ fᵏ·CᴴC + P)⁻¹ · Σ fᵏ·Cᴴ(y − C·v̂).

v̂ is what the basis source expects, and P its precision. C's columns are what the components of U predict
for a frame's imaging readouts y. The sums run back over the frames, fading by f. A central navigator barely
sees motion along the phase-encoding axis, but that motion is slow, so the last frames' lines still tell it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from psstream.recon.encoding.interface import Encoded
from psstream.recon.frames import Frame
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.sources import BasisSource


@dataclass(frozen=True)
class RowFit:
    """What frames are placed in one basis by. `precision` is P."""

    source: BasisSource
    basis: Basis
    encoded: Encoded
    precision: np.ndarray

    def after(self, frames: Sequence[Frame]) -> "Placement":
        """Take up a series whose newest frames are these."""
        placement = Placement(
            self, self.basis.vectors[-1], 0 * self.precision, 0 * self.basis.vectors[-1], ()
        )
        for frame in frames[-self.source.memory - 1 :]:
            placement = placement.next(frame)
        return placement


@dataclass(frozen=True)
class Placement:
    """A series up to some frame: that frame's row of V, the two sums, and the frames in them."""

    fit: RowFit
    vector: np.ndarray
    gram: np.ndarray
    evidence: np.ndarray
    recent: tuple[Frame, ...]

    def by(self, fit: RowFit) -> "Placement":
        """Give the same frames' placement in a newer basis."""
        return self if fit is self.fit else fit.after(self.recent)

    def next(self, frame: Frame) -> "Placement":
        """Place a further frame."""
        fit, memory = self.fit, self.fit.source.memory
        expected = fit.source.expected(fit.basis, frame.navigator.data, self.vector)
        (gram, projection), fading = fit.encoded.fit(frame.imaging), 1 - 1 / memory
        evidence, gram = fading * self.evidence + projection - gram @ expected, fading * self.gram + gram
        vector = expected + np.linalg.solve(gram + fit.precision, evidence)
        return Placement(fit, vector, gram, evidence, (*self.recent[-memory:], frame))

    def rows(self, frames: Sequence[Frame]) -> tuple[np.ndarray, "Placement"]:
        """Place several; gives their rows of V, and the last one's placement."""
        placements = list(accumulate(frames, Placement.next, initial=self))
        return np.array([one.vector for one in placements[1:]]), placements[-1]

    def ahead(self, navigator: np.ndarray) -> np.ndarray:
        """Give the row of the next frame, of which only the navigator has come."""
        expected = self.fit.source.expected(self.fit.basis, navigator, self.vector)
        return expected + np.linalg.solve(self.gram + self.fit.precision, self.evidence)
