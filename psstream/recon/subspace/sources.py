"""Where the temporal basis V comes from: the navigators, or else the frames themselves.

A source turns frames into features, (frame, sample), whose left singular vectors are V (Liang, 2007).
It also says what is expected of a new frame's row of V before its imaging readouts are seen.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from psstream.recon.frames import Frame, smooth_in_time
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.system import psi_of


class BasisSource(ABC):
    """The numbers are tuned on simulated scans.

    Attributes
    ----------
    needs_images
        Whether the features are made from finished frames.
    least_rank
        L with few data. A basis of finished frames holds little noise, so it can have more.
    memory
        The frames whose imaging readouts tell about the row of V of the one after them.
    iterations, urgent_iterations
        Of a model update, and of one that frames are waiting for.
    """

    needs_images: ClassVar[bool]
    least_rank: ClassVar[int]
    memory: ClassVar[int]
    iterations: ClassVar[int]
    urgent_iterations: ClassVar[int]

    @abstractmethod
    def expected(self, basis: Basis, navigator: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Give a frame's row of V from its navigator, (line, coil, column), or from the row before it."""

    @abstractmethod
    def precision(self, basis: Basis) -> np.ndarray:
        """Give the inverse covariance, on any one scale, of how far the true row lies from that."""

    @abstractmethod
    def is_new(self, vectors: np.ndarray) -> bool:
        """Say whether a hop with these rows of V has so much that is new that a young basis must not wait."""


@dataclass(frozen=True)
class Navigators(BasisSource):
    """The paper's way. A `real` V takes real and imaginary parts as samples of their own."""

    real: bool
    needs_images, least_rank, memory, iterations, urgent_iterations = False, 14, 5, 1, 5

    def features(
        self,
        navigators: np.ndarray,
        smoothing: float = 0.0,
        before: np.ndarray | None = None,
        after: np.ndarray | None = None,
    ) -> np.ndarray:
        """Lay out (frame, navigator sample); see `smooth_in_time` for the rest."""
        smooth = smooth_in_time(navigators, smoothing, before, after).astype(np.complex64, copy=False)
        return smooth.view(np.float32) if self.real else smooth

    def expected(self, basis: Basis, navigator: np.ndarray, last: np.ndarray) -> np.ndarray:
        return basis.predict(self.features(navigator.reshape(1, -1)))[0]

    def precision(self, basis: Basis) -> np.ndarray:
        # Strong components are the ones that the navigator has right already.
        return np.diag(basis.values / basis.values[-1])

    def is_new(self, vectors: np.ndarray) -> bool:
        # V is orthonormal, so this is nearly as much of some component as all earlier frames had.
        return bool(np.linalg.norm(vectors, 2) ** 2 > 4 / 5)


class Frames(BasisSource):
    """For scans without navigators. The frames that data consistency has corrected stand in for them."""

    needs_images, least_rank, memory, iterations, urgent_iterations = True, 22, 1, 3, 3

    @staticmethod
    def features(images: np.ndarray) -> np.ndarray:
        """Give real (frame, sample), from sums of 2 × 2 pixels of (frame, row, column)."""
        if min(images.shape[1:]) >= 2:
            images = images[:, :-1:2] + images[:, 1::2]
            images = images[:, :, :-1:2] + images[:, :, 1::2]
        return np.ascontiguousarray(images).reshape(len(images), -1).view(np.float32)

    def expected(self, basis: Basis, navigator: np.ndarray, last: np.ndarray) -> np.ndarray:
        return last

    def precision(self, basis: Basis) -> np.ndarray:
        # A step is expected to be like those that the basis's own frames took; some took none.
        return 0.7 * np.linalg.inv(psi_of(basis.vectors) + 1e-3 * np.eye(len(basis.values)))

    def is_new(self, vectors: np.ndarray) -> bool:
        # What the basis lacks cannot show in the rows, and bright fat's change would fold over the heart.
        return True


def source_for(frame: Frame, real: bool) -> BasisSource:
    """Choose by any frame of a series."""
    return Navigators(real) if len(frame.navigator) else Frames()
