"""Data consistency from frame to frame: dₜ = a·dₜ₋₁ + cₜ, as a Kalman filter and smoother would have it.

What the subspace lacked for one frame, such as a deeper breath, it mostly lacks for the next. The
persistence a is the share of the last correction that the new readouts bear out. The change cₜ is fitted to
what is then left of them, the innovation. Each step is a pure function, so any thread may take it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psstream.recon.encoding.coefficients import NEIGHBOURHOOD, combine
from psstream.recon.encoding.interface import Encoding
from psstream.recon.frames import Frame, Lines
from psstream.recon.kernel.blur import blur
from psstream.recon.subspace.model import Model, Subspace
from psstream.recon.subspace.placement import Placement
from psstream.recon.subspace.prior import correction_variance

HURRIED = 0.6
"""The effort when time is short. With less, a step overshoots where things move most."""
LEAD = 3
"""The frames in which a filter that starts from nothing settles."""

# What a correction is worth one frame later, where no readouts tell; the usual persistence.
_LASTING = 0.8


@dataclass(frozen=True)
class Filtered:
    """One frame. All but `image` are in the subspace's moving columns, and None before the first fit.

    Attributes
    ----------
    image
        U·v + d, whole.
    change_power
        Where the last changes lay.
    """

    subspace: Subspace
    image: np.ndarray
    innovation: Lines | None = None
    correction: np.ndarray | None = None
    change: np.ndarray | None = None
    persistence: float = 0.0
    change_power: np.ndarray | None = None

    def next(self, vector: np.ndarray, lines: Lines, effort: float) -> "Filtered":
        """Make the next frame from its row of V and its readouts.

        `effort` is the share of the usual iterations. With none, the frame is U·v, and is only checked.
        """
        subspace, encoding = self.subspace, self.subspace.moving
        image = combine(vector[None], subspace.coefficients)[0]
        moving = image[:, encoding.columns]
        rest = lines.data[..., encoding.columns] - encoding.predicted(moving, lines)
        if not (effort and len(lines)):
            return Filtered(subspace, image, replace(lines, data=rest))
        persistence = 0.0
        if self.correction is not None:
            # These readouts had no part in the last correction, so they are a fair test of it.
            predicted = encoding.predicted(self.correction, lines)
            weighted = predicted * encoding.sample_weights(lines)
            share = np.vdot(weighted, rest).real / (np.vdot(weighted, predicted).real + 1e-30)
            persistence = float(np.clip(share, 0, 1))
            rest -= persistence * predicted
        innovation = replace(lines, data=rest)
        variance = correction_variance(
            encoding, encoding.model_error([innovation], subspace.noise), subspace.noise
        )
        change = encoding.solve_frame(innovation, variance * self._where(), effort)
        power = blur(np.square(np.abs(change)), NEIGHBOURHOOD)
        power += 0 if self.change_power is None else _LASTING * self.change_power
        correction = change if self.correction is None else change + persistence * self.correction
        moving += correction
        return Filtered(subspace, image, innovation, correction, change, persistence, power)

    def ahead(self, vector: np.ndarray) -> np.ndarray:
        """Give the next frame's whole image from its row of V alone."""
        image = combine(vector[None], self.subspace.coefficients)[0]
        if self.correction is not None:
            image[:, self.subspace.moving.columns] += _LASTING * self.correction
        return image

    def on(self, subspace: Subspace, vector: np.ndarray) -> "Filtered":
        """Give the same frame as a correction to a newer subspace, in which it has this row of V."""
        if self.correction is None:
            return Filtered(subspace, self.image)
        image = subspace.encoding.carried(self.image[None], self.subspace.encoding)[0]
        correction = (image - combine(vector[None], subspace.coefficients)[0])[:, subspace.moving.columns]
        ours, theirs = ((one.moving.shape, one.moving.columns) for one in (self.subspace, subspace))
        return Filtered(
            subspace, image, None, correction, change_power=self.change_power if ours == theirs else None
        )

    def _where(self) -> np.ndarray:
        """Expect a change where things moved in the past, and as much where the last changes were.

        That is how contrast is followed into still tissue. A few iterations cannot even out a prior that
        varies much, so it goes by amplitudes, not powers.
        """
        powers = (self.subspace.motion.where, self.change_power)
        amplitudes = [np.sqrt(power) for power in powers if power is not None and power.any()]
        return np.mean([one / one.mean() for one in amplitudes], 0)


@dataclass(frozen=True)
class FilterState:
    """A series up to some frame."""

    placement: Placement
    frame: Filtered

    def on(self, model: Model) -> "FilterState":
        """Go over to a newer model."""
        if self.frame.subspace is model:
            return self
        placement = self.placement.by(model.rows)
        return FilterState(placement, self.frame.on(model, placement.vector))

    def next(self, frame: Frame, effort: float) -> "FilterState":
        """Place a further frame in the basis, and filter it."""
        placement = self.placement.next(frame)
        return FilterState(placement, self.frame.next(placement.vector, frame.imaging, effort))


def smoothed(frames: Sequence[Filtered], encoding: Encoding) -> np.ndarray:
    """Give whole images in an encoding's maps, with what later frames found and theirs could not."""
    images = np.array([encoding.carried(one.image[None], one.subspace.encoding)[0] for one in frames])
    later: np.ndarray | float = 0.0
    for place in range(len(frames) - 1, 0, -1):
        frame, lines = frames[place], frames[place - 1].innovation
        if frame.change is not None and lines is not None:
            later = encoding.unseen(later + frame.change, lines) * (0.95 * math.sqrt(frame.persistence))
            images[place - 1] += later
    return images
