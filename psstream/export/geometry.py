"""Where an image's pixels lie in the patient."""

from dataclasses import dataclass

import numpy as np

from psstream.mrd import Image

_DIRECTION_TOLERANCE = 1e-2
_SAME_PLACE_MM = 0.05


@dataclass(frozen=True)
class Geometry:
    """An image's grid, in the patient coordinates of MRD and DICOM (left, posterior, superior; mm).

    Attributes
    ----------
    spacing
        mm between columns, rows and planes; 1 where the header has no field of view.
    directions
        (axis, coordinate): unit vectors towards the next column, row and plane.
    corner
        The centre of the first pixel.
    sized, oriented
        Whether the spacing and the directions are the header's, rather than stand-ins.
    """

    spacing: np.ndarray
    directions: np.ndarray
    corner: np.ndarray
    sized: bool
    oriented: bool

    @property
    def affine(self) -> np.ndarray:
        """The 4 × 4 matrix from (column, row, plane, 1) to patient coordinates."""
        affine = np.eye(4)
        affine[:3, :3] = self.directions.T * self.spacing
        affine[:3, 3] = self.corner
        return affine

    def matches(self, other: "Geometry") -> bool:
        """Tell whether both grids lie in the same place."""
        steps = np.allclose(self.directions, other.directions, atol=1e-4)
        return steps and np.allclose(self.affine, other.affine, rtol=0, atol=_SAME_PLACE_MM)


def geometry_of(image: Image) -> Geometry:
    """Read an image's grid. As after a centred FFT, index n // 2 of each axis lies at `position`."""
    matrix = np.array(image.data.shape[:0:-1])
    extent = np.array(image.header.field_of_view, float)
    known = np.isfinite(extent) & (extent > 0)
    spacing = np.where(known, extent / matrix, 1.0)
    directions = _directions(image)
    centre = np.array(image.header.position, float)
    oriented = directions is not None and bool(np.isfinite(centre).all())
    if directions is None or not oriented:
        directions, centre = np.eye(3), np.zeros(3)
    corner = centre - (matrix // 2 * spacing) @ directions
    return Geometry(spacing, directions, corner, bool(known[:2].all()), oriented)


def _directions(image: Image) -> np.ndarray | None:
    header = image.header
    # A program that flips or turns an image says so in these attributes, and leaves the header as acquired.
    along_row = image.meta.get("ImageRowDir", header.read_dir)
    along_column = image.meta.get("ImageColumnDir", header.phase_dir)
    try:
        plane = np.array([along_row, along_column], float).reshape(2, 3)
    except ValueError:
        return None
    if not np.isfinite(plane).all() or np.abs(plane @ plane.T - np.eye(2)).max() > _DIRECTION_TOLERANCE:
        return None
    # Readers insist on exact right angles, which single precision and rounded text do not give.
    left, _, right = np.linalg.svd(plane, full_matrices=False)
    plane = left @ right
    normal = np.cross(*plane)
    return np.array([*plane, -normal if normal @ header.slice_dir < 0 else normal])
