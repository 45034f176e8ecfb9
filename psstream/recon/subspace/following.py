"""The residual step frame by frame, where a frame's readouts cover enough of k-space to give one.

What the subspace lacked for one frame, such as a deeper breath, it mostly lacks for the next. So each frame
starts from the last one's correction and fits the rest to its own readouts, as a Kalman filter would. Frames
that may wait are then given a share of what the later ones found.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psstream.recon.encoding.coefficients import combine
from psstream.recon.encoding.interface import Encoding
from psstream.recon.frames import Lines
from psstream.recon.kernel.blur import blur
from psstream.recon.subspace.prior import MODEL_ERROR
from psstream.recon.subspace.residual import Motion
from psstream.recon.threads import in_parallel

HURRIED = 0.6
"""The effort when time is short. With less, a step overshoots where things move most."""

# A change is expected where things moved in the past, and as much where the last changes were, which is
# how contrast is followed into still tissue. A few steps cannot even out a prior that varies much, so it
# goes by amplitudes, not powers.
_CHANGE_BLUR, _CHANGE_FADING, _SHARE_BY_CHANGES = 1.5, 0.7, 0.5
# What a correction is usually worth one frame later, where no readouts tell.
_LASTING = 0.8
_SHARE_OF_LATER = 0.95
# Frames in which a follower that starts from nothing settles.
_LEAD = 3


@dataclass(frozen=True)
class Ground:
    """The solution that frames start from. It must not change while they do.

    Attributes
    ----------
    coefficients, whole
        U and E of the whole image.
    encoding, motion
        Of the columns that move.
    """

    coefficients: np.ndarray
    whole: Encoding
    encoding: Encoding
    motion: Motion


@dataclass(frozen=True)
class Followed:
    """One frame.

    Attributes
    ----------
    image, whole
        The whole image, (row, column), and its encoding.
    left_over, unforeseen
        What the subspace left over of its readouts, and what that and the last correction did.
    change
        What they added, in the columns that move.
    lasted
        The share of the last frame's correction that they bore out.
    effort
        See `Follower.frame`.
    """

    image: np.ndarray
    whole: Encoding
    left_over: Lines
    unforeseen: Lines
    change: np.ndarray
    lasted: float
    effort: float

    @property
    def nbytes(self) -> int:
        return self.image.nbytes + self.change.nbytes + 2 * self.left_over.nbytes

    def image_in(self, whole: Encoding) -> np.ndarray:
        """Express the image in another encoding's maps."""
        return self.image if whole is self.whole else whole.carried(self.image[None], self.whole)[0]


class Follower:
    """Makes the consecutive frames of one series. `run` gives the last `overlap` of them once more."""

    ground: Ground

    def __init__(self, noise: float, overlap: int = 0) -> None:
        self._noise = math.hypot(noise, MODEL_ERROR)
        self._last: Followed | None = None
        self._changes: np.ndarray | None = None
        self._before: deque[Followed] = deque(maxlen=overlap)

    def stand_on(self, ground: Ground, vector: np.ndarray, last: np.ndarray | None = None) -> None:
        """Go on from another solution, in which the last frame has this row of V, (1, component).

        `last` is that frame's whole image, if it was made elsewhere.
        """
        if self._last is not None:
            old = self.ground
            last = self._last.image_in(ground.whole) if last is None else last
            if old.encoding.columns != ground.encoding.columns or old.whole.shape != ground.whole.shape:
                self._changes = None
        self.ground, self._usual = ground, _with_mean_of_one(np.sqrt(ground.motion.where))
        self._correction = None
        if last is not None:
            self._correction = (last - combine(vector, ground.coefficients)[0])[:, ground.encoding.columns]

    def frame(self, vector: np.ndarray, lines: Lines, effort: float = 1.0) -> Followed:
        """Make the next frame from its row of V, (1, component), and its readouts.

        `effort` is the share of the usual iterations.
        """
        encoding, image = self.ground.encoding, combine(vector, self.ground.coefficients)[0]
        moving = image[:, encoding.columns]
        rest = replace(lines, data=lines.data[..., encoding.columns] - encoding.predicted(moving, lines))
        correction, lasted, left_over = np.zeros_like(moving), 0.0, rest
        if self._correction is not None and len(lines):
            # These readouts had no part in the last correction, so they are a fair test of it.
            predicted = encoding.predicted(self._correction, lines)
            weighted = predicted * encoding.sample_weights(lines)
            share = np.vdot(weighted, rest.data).real / (np.vdot(weighted, predicted).real + 1e-30)
            lasted = float(np.clip(share, 0, 1))
            correction = self._correction * np.float32(lasted)
            rest = replace(rest, data=rest.data - np.float32(lasted) * predicted)
        change = np.zeros_like(moving)
        if effort and len(lines):
            change = encoding.nudge(rest, self._where(), self._noise, effort)
            power = blur(np.square(np.abs(change)), _CHANGE_BLUR)
            self._changes = power if self._changes is None else power + _CHANGE_FADING * self._changes
        self._correction = correction + change
        moving += self._correction
        self._last = Followed(image, self.ground.whole, left_over, rest, change, lasted, effort)
        return self._last

    def foreseen(self, vector: np.ndarray) -> np.ndarray:
        """Give the whole image of the next frame from its row of V alone."""
        image = combine(vector, self.ground.coefficients)[0]
        if self._correction is not None:
            image[:, self.ground.encoding.columns] += np.float32(_LASTING) * self._correction
        return image

    def run(
        self,
        vectors: np.ndarray,
        readouts: Sequence[Lines],
        effort: float = 1.0,
        known: Sequence[Followed] = (),
    ) -> tuple[np.ndarray, list[Followed]]:
        """Make several frames, of which the first may be `known` already.

        Gives their whole images after the overlap's, each helped by the later ones, and them as they came.
        """
        new, whole, encoding = list(known), self.ground.whole, self.ground.encoding
        if known:
            self.stand_on(self.ground, vectors[len(known) - 1][None], known[-1].image_in(whole))
        for place in range(len(known), len(readouts)):
            new.append(self.frame(vectors[place][None], readouts[place], effort))
        frames = [*self._before, *new]
        self._before.extend(new)
        images, later = np.array([frame.image_in(whole) for frame in frames]), np.zeros_like(new[-1].change)
        for place in range(len(frames) - 1, 0, -1):
            later = encoding.unseen(later + frames[place].change, frames[place - 1].left_over)
            later *= np.float32(_SHARE_OF_LATER * math.sqrt(frames[place].lasted))
            images[place - 1, :, encoding.columns] += later
        return images, new

    def _where(self) -> np.ndarray:
        if self._changes is None or not self._changes.any():
            return self._usual
        return self._usual + _SHARE_BY_CHANGES * (_with_mean_of_one(np.sqrt(self._changes)) - self._usual)


def _with_mean_of_one(values: np.ndarray) -> np.ndarray:
    return (values / values.mean()).astype(np.float32, copy=False)


def followed(
    ground: Ground, vectors: np.ndarray, readouts: Sequence[Lines], noise: float, effort: float = 1.0
) -> tuple[np.ndarray, list[Followed]]:
    """Do as `Follower.run` does, but from the middle to both ends, which two cores can share."""
    middle = len(readouts) // 2
    lead = min(_LEAD, middle, len(readouts) - middle - 1)

    def half(part: slice) -> tuple[np.ndarray, list[Followed]]:
        follower = Follower(noise)
        follower.stand_on(ground, vectors[:1])
        return follower.run(vectors[part], readouts[part], effort)

    earlier, later = in_parallel(half, [slice(middle + lead, None, -1), slice(middle - lead, None)])
    return np.concatenate([earlier[0][:lead:-1], later[0][lead:]]), earlier[1][:lead:-1] + later[1][lead:]
