"""The grid that is solved on, and the way from it to the image that the header asks for."""

import math
from dataclasses import dataclass

import numpy as np

from psstream.mrd import AcquisitionHeader, Encoding, Limit
from psstream.pipeline import Settings
from psstream.recon.fourier import resample, resize

_LINES = "kspace_encoding_step_1"
# Where the Siemens converter puts the scanner's own centre line.
_CENTRE_LINE_COUNTER = 5
_LONGEST_SIDE = 8192


@dataclass(frozen=True)
class Axis:
    """Sizes along one axis.

    Attributes
    ----------
    encoded
        Samples or lines of the k-space grid.
    solved
        Pixels that are solved for.
    interpolated
        Pixels of the wanted size that cover the solved field of view.
    wanted
        Pixels of the image.
    """

    encoded: int
    solved: int
    interpolated: int
    wanted: int

    def to_image(self, images: np.ndarray, axis: int) -> np.ndarray:
        """Interpolate and crop along an axis."""
        return resize(resample(images, self.interpolated, axis), self.wanted, axis)


@dataclass(frozen=True)
class Grid:
    """The geometry of a scan. It goes down the chain ahead of the first readout, and again once refined.

    Attributes
    ----------
    row_offset
        Row minus line number.
    n_lines
        The rows that the sequence samples; fewer than the grid's with partial Fourier.
    echo
        The start and stop of the part of k-space that a readout covers, as shares of its width from k = 0.
    """

    rows: Axis
    columns: Axis
    row_offset: int
    n_lines: int
    field_of_view_mm: tuple[float, float, float]
    echo: tuple[float, float] = (-0.5, 0.5)

    @classmethod
    def of(cls, encoding: Encoding, first: AcquisitionHeader, settings: Settings) -> "Grid":
        """Work out the grid from the header and the first readout."""
        rows = _axis(encoding, 1, 1.0, crop_first=False)
        columns = _axis(encoding, 0, settings["oversampling"], crop_first=True)
        lines = _lines(encoding)
        n_lines = min(rows.encoded, lines.maximum - lines.minimum + 1)
        offset = row_offset(encoding, rows.encoded, first, settings["centreline"])
        return cls(rows, columns, offset, n_lines, encoding.recon.field_of_view_mm)

    @property
    def sampled_columns(self) -> slice:
        """The echo on the solved grid."""
        n_columns = self.columns.solved
        start, stop = (n_columns // 2 + share * n_columns for share in self.echo)
        return slice(max(0, math.floor(start + 0.25)), math.ceil(stop - 0.25))

    def to_image(self, images: np.ndarray) -> np.ndarray:
        """Bring (..., row, column) from the solved grid to the wanted one."""
        return np.ascontiguousarray(self.columns.to_image(self.rows.to_image(images, -2), -1))


def _axis(encoding: Encoding, axis: int, oversampling: float, crop_first: bool) -> Axis:
    size, wanted = encoding.encoded.matrix[axis], encoding.recon.matrix[axis]
    encoded_mm, wanted_mm = encoding.encoded.field_of_view_mm[axis], encoding.recon.field_of_view_mm[axis]
    # Matrices cannot tell oversampling from interpolation, so they decide only where no extent is given.
    share = wanted_mm / encoded_mm if encoded_mm and wanted_mm else min(1.0, wanted / size)
    size, share = round(size * oversampling), share / oversampling
    if not 1 / _LONGEST_SIDE <= share / wanted <= 1:
        raise ValueError(
            f"the header's fields of view along {'xy'[axis]} do not go together: "
            f"{encoded_mm:g} mm encoded, {wanted_mm:g} mm wanted"
        )
    if crop_first and share < 1:
        return Axis(size, max(1, round(size * share)), wanted, wanted)
    return Axis(size, size, round(wanted / share), wanted)


def _lines(encoding: Encoding) -> Limit:
    n_rows, lines = encoding.encoded.matrix[1], encoding.limits.get(_LINES)
    return lines if lines and lines.maximum > lines.minimum else Limit(0, n_rows - 1, n_rows // 2)


def row_offset(encoding: Encoding, n_rows: int, first: AcquisitionHeader, centre_line: int | None) -> int:
    """Find row minus line number, for the lines of `encoding` on a grid of `n_rows`."""
    if centre_line is not None:
        return n_rows // 2 - centre_line
    lines, scanners = _lines(encoding), first.idx.user[_CENTRE_LINE_COUNTER]
    least, most = -lines.minimum, n_rows - 1 - lines.maximum
    if lines.minimum < scanners < lines.maximum and least <= n_rows // 2 - scanners <= most:
        return n_rows // 2 - scanners
    offset = n_rows // 2 - lines.center
    # A shift in k-space changes only the image's phase, so lines that can all fit are not thrown away.
    return min(max(offset, least), most) if least <= most else offset


def check_supported(encoding: Encoding) -> None:
    """Refuse, by name, what would be reconstructed wrongly."""
    if encoding.trajectory != "cartesian":
        raise ValueError(
            f"the trajectory is {encoding.trajectory[:40]!r}: non-Cartesian scans are not supported"
        )
    depth, partitions = encoding.encoded.matrix[2], encoding.limits.get("kspace_encoding_step_2")
    # Some 2-D sequences declare a depth of 2.
    if partitions.maximum > partitions.minimum and depth > 1 if partitions else depth > 2:
        raise ValueError(f"the scan is 3-D, with {depth} partitions: 3-D scans are not supported")
