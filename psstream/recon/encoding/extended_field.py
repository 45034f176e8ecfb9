"""The grid on which a series of spokes or spiral arms is solved, and how its readouts cover k-space."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

_RINGS = 48
# Samples with less than this share of the usual area count for less. In the centre of k-space, where they
# crowd, errors of the model outweigh noise, and their full weight would only slow CG.
_CROWDED = 0.5


@dataclass(frozen=True)
class ExtendedField:
    """What the first readouts of a series fix for all of it.

    Attributes
    ----------
    matrix
        Rows and columns of the picture. Positions are in cycles a pixel of it.
    shape
        Those that are solved for: pixels of the same size, as far out as tissue reaches.
    lines_a_readout
        A readout's length over that of a Cartesian row.
    crowding
        Its samples in each cell of k-space that it crosses; at least 1.
    radius
        How far out readouts reach, in cycles a pixel.
    areas
        The area of k-space that a sample stands for, in rings from the centre to `radius`, on any scale.
    emphasis
        What a sample's squared error counts for, in the same rings.
    """

    matrix: tuple[int, int]
    shape: tuple[int, int]
    lines_a_readout: float
    crowding: float
    radius: float
    areas: np.ndarray
    emphasis: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, matrix: tuple[int, int]) -> "ExtendedField":
        """Measure (readout, sample, 2), for a grid that just holds the picture."""
        cells = np.linalg.norm(np.diff(positions, axis=1) * matrix[::-1], axis=-1).sum(1).mean()
        if not cells >= 1:
            raise ValueError("the trajectory hardly moves during a readout; check its units")
        radii = radii_of(positions)
        radius = float(radii.max())
        counts = np.bincount(_rings(radii, radius).ravel(), minlength=_RINGS)
        areas = ((np.arange(_RINGS) + 0.5) / np.maximum(counts, 1)).astype(np.float32)
        shape = (fast_length(matrix[0]), fast_length(matrix[1]))
        crowding, emphasis = (
            max(1.0, float(positions.shape[1] / cells)),
            np.minimum(areas / (_CROWDED * np.median(areas)), 1),
        )
        return cls(matrix, shape, float(cells / matrix[1]), crowding, radius, areas, emphasis)

    @property
    def amplitude(self) -> float:
        """The factor on data and E by which a readout weighs the same however densely it is sampled."""
        return self.crowding**-0.5

    @property
    def scale(self) -> float:
        """The factor on E's plain sum: that, and the unitary transform's for the picture."""
        return self.amplitude * (self.matrix[0] * self.matrix[1]) ** -0.5

    def compensation_of(self, positions: np.ndarray) -> np.ndarray:
        """Give each sample's area, (...), from (..., 2)."""
        return self.areas[_rings(radii_of(positions), self.radius)]

    def emphasis_of(self, positions: np.ndarray) -> np.ndarray:
        """Give what each sample's squared error counts for, (...), from (..., 2)."""
        return self.emphasis[_rings(radii_of(positions), self.radius)]

    def shown(self, images: np.ndarray) -> np.ndarray:
        """Give the part of (..., row, column) that is the picture."""
        top, left = (whole // 2 - part // 2 for whole, part in zip(self.shape, self.matrix, strict=True))
        return images[..., top : top + self.matrix[0], left : left + self.matrix[1]]


def radii_of(positions: np.ndarray) -> np.ndarray:
    """Give the distance of (..., 2) from the centre of k-space."""
    return np.sqrt(np.square(positions[..., 0]) + np.square(positions[..., 1]))


def _rings(radii: np.ndarray, radius: float) -> np.ndarray:
    return np.fmin(radii * (_RINGS / radius), _RINGS - 1).astype(np.intp)


def fast_length(least: int) -> int:
    """Find the next multiple of 4 that has no prime factor above 5."""
    return 4 * scipy.fft.next_fast_len(-(-least // 4), real=True)
