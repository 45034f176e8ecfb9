"""The grid that is solved on, the image that the header asks for, and whether the data can fill them."""

import math
import re
from dataclasses import dataclass

from psstream.acquisition.facts import Claim, Fact, Remark, Stated
from psstream.mrd import Encoding

_LONGEST_SIDE = 8192
# Shares of the grid. An asymmetric echo covers over half; partial Fourier may come with reduced resolution.
_LEAST_COLUMNS, LEAST_ROWS = 0.45, 0.3
_SHORT_ON_BOTH_SIDES = 0.35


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


@dataclass(frozen=True)
class Geometry:
    """The geometry of a scan.

    Attributes
    ----------
    row_offset
        Row minus line number.
    n_lines
        The rows that the sequence samples; fewer than the grid's with partial Fourier. Of spokes or
        spiral arms, as many as would fill k-space.
    echo
        The start and stop of the part of k-space that a readout covers, as shares of its width from k = 0.
    reversed
        Both axes of k-space run against the readouts' directions, so the image is turned by 180°.
    trajectory
        What the readouts follow: "cartesian" lines, "radial" spokes, "spiral" arms or some "other" path.
    transposed
        The lines run along ky, so the rows that are solved for are the image's columns.
    """

    rows: Axis
    columns: Axis
    row_offset: int
    n_lines: int
    field_of_view_mm: tuple[float, float, float]
    echo: tuple[float, float] = (-0.5, 0.5)
    reversed: bool = False
    trajectory: str = "cartesian"
    transposed: bool = False

    @property
    def is_cartesian(self) -> bool:
        return self.trajectory == "cartesian"

    @property
    def sampled_columns(self) -> slice:
        """The echo on the solved grid."""
        n_columns = self.columns.solved
        start, stop = (n_columns // 2 + share * n_columns for share in self.echo)
        return slice(max(0, math.floor(start + 0.25)), math.ceil(stop - 0.25))


def axes_of(encoding: Encoding, oversampling: float) -> tuple[Axis, Axis]:
    """Work out the rows and the columns."""
    return _axis(encoding, 1, 1.0, crop_first=False), _axis(encoding, 0, oversampling, crop_first=True)


def find_oversampling(
    encoding: Encoding, n_samples: int, centre: int, stated: Stated
) -> tuple[float, list[Fact]]:
    """Give the readouts' oversampling over the header's, by how far a line of this length and centre reaches.

    Gadgetron halves the readouts and leaves the header as it was, and Open Recon may leave oversampling out.
    """
    columns = _axis(encoding, 0, 1.0, crop_first=True)
    width = 2 * max(centre, n_samples - centre) if 0 < centre < n_samples else n_samples
    evidence = (f"a line would have {width} samples from edge to edge", f"the header says {columns.encoded}")
    if stated.oversampling == 1 and columns.encoded > 1.2 * columns.solved > width > 0.9 * columns.solved:
        remark = Remark(
            "info", "the readouts have lost the oversampling that the header states, and are so read"
        )
        return columns.solved / columns.encoded, [
            Fact("oversampling", "already removed", "data", evidence, remark)
        ]
    is_twice = n_samples > 1.1 * columns.encoded and abs(width / columns.encoded - 2) < 0.1
    if stated.oversampling == 1 and columns.encoded == columns.solved and is_twice:
        text = "the readouts are twice as long as the header says, which is taken for oversampling"
        remark = Remark("warning", f"{text}; if the image's scale is wrong, correct encodedSpace")
        return 2.0, [Fact("oversampling", 2, "assumed", evidence, remark)]
    return stated.oversampling, []


def _axis(encoding: Encoding, axis: int, oversampling: float, crop_first: bool) -> Axis:
    size, wanted = encoding.encoded.matrix[axis], encoding.recon.matrix[axis]
    encoded_mm, wanted_mm = encoding.encoded.field_of_view_mm[axis], encoding.recon.field_of_view_mm[axis]
    # Matrices cannot tell oversampling from interpolation, so they decide only where no extent is given.
    share = wanted_mm / encoded_mm if encoded_mm and wanted_mm else min(1.0, wanted / size)
    size, share = round(size * oversampling), share / oversampling if oversampling >= 1 else 1.0
    if not 1 / _LONGEST_SIDE <= share / wanted <= 1:
        raise ValueError(
            f"the header's fields of view along {'xy'[axis]} do not go together: "
            f"{encoded_mm:g} mm encoded, {wanted_mm:g} mm wanted"
        )
    if crop_first and share < 1:
        return Axis(size, max(1, round(size * share)), wanted, wanted)
    return Axis(size, size, round(wanted / share), wanted)


def check_matrix(geometry: Geometry, n_samples: int) -> Fact:
    """Describe the matrix, and refuse one that the readouts and lines cannot fill."""
    rows, columns, n_lines = geometry.rows, geometry.columns, geometry.n_lines
    has = f"the scan has {n_lines} lines of {n_samples} samples"
    grid = f"encoded matrix of {rows.encoded} x {columns.encoded}"
    if n_samples < _LEAST_COLUMNS * columns.encoded or n_lines < LEAST_ROWS * rows.encoded:
        raise ValueError(f"{has}, which cannot fill the header's {grid}; correct encodedSpace in the header")
    remark = None
    if max(-geometry.echo[0], geometry.echo[1]) < _SHORT_ON_BOTH_SIDES or 2 * n_lines < rows.encoded:
        text = (
            f"{has}, well short of the header's {grid}; if that is wrong, so is the image's scale, "
            "so correct encodedSpace in the header"
        )
        remark = Remark("warning", text)
    evidence = (f"the header has an {grid}", has, f"the solved grid is {rows.solved} x {columns.solved}")
    return Fact("matrix", f"{rows.wanted} x {columns.wanted}", "header", evidence, remark)


def find_thickness(encoding: Encoding, vendor: str | None) -> float:
    """Give the slice's thickness in mm. GE's converter has the spacing of the slices in the wanted space."""
    encoded, wanted = (space.field_of_view_mm[2] for space in (encoding.encoded, encoding.recon))
    return encoded if encoded and is_ge(vendor) else wanted


def is_ge(vendor: str | None) -> bool:
    """Say whether a header's vendor is GE."""
    return bool(re.match(r"ge\b|gems|gehc|general electric", (vendor or "").lower()))


def is_siemens(vendor: str | None) -> bool:
    """Say whether a header's vendor is Siemens."""
    return "siemens" in (vendor or "").lower()


def find_orientation(vendor: str | None, stated: Stated) -> Fact:
    """Settle which way k-space runs. The data cannot tell, so the vendor's habit is only assumed."""
    speaker = f"the vendor, {'' if is_siemens(vendor) else 'not '}Siemens," if vendor else "MRD"
    claims = [
        *stated.claims("orientation"),
        Claim("assumed", speaker, "reversed" if is_siemens(vendor) else "plain"),
    ]
    return Fact("orientation", claims[0].value, claims[0].source, tuple(map(str, claims)))
