"""Whether the lines of a warm-up are enough to make coil maps and a first image from."""

from collections.abc import Sequence

import numpy as np

from psstream.acquisition.geometry import Geometry

# With fewer lines a frame, gaps in k-space mean a scan cut short, not an accelerated one.
_DENSE_LINES = 8
THIN = (
    "the first solve has less than one k-space of data; expect poor images, and scan longer or raise warmup"
)
FOLDED = (
    "the scan skips lines and has no calibration lines around the centre of k-space, "
    "so no coil maps can be made; acquire some, with flag 20 or 21 and the image's field of view"
)


def check_coverage(
    imaging: Sequence[np.ndarray], reference: Sequence[np.ndarray], n_lines: int, n_rows: int
) -> str | None:
    """Give a warning's text if the data are thin, and raise where the coil maps would be folded.

    Parameters
    ----------
    imaging, reference
        For each frame, the rows of its imaging and its calibration lines, on a grid of `n_rows`.
    n_lines
        The rows that the sequence samples.
    """
    n_imaging = sum(map(len, imaging))
    if n_imaging < _DENSE_LINES * len(imaging):
        thin = n_imaging < n_lines
        return THIN if thin else None
    if is_folded(np.concatenate([*imaging, *reference]), n_lines, n_rows):
        raise ValueError(FOLDED)
    return None


def is_folded(rows: np.ndarray, n_lines: int, n_rows: int) -> bool:
    """Say whether the mean of all the readouts at these rows would still be a folded image."""
    return len(np.unique(rows)) < 0.6 * n_lines and not np.isin(n_rows // 2 + np.arange(-2, 3), rows).all()


def shortfall(rows: np.ndarray, geometry: Geometry, acceleration: int) -> str | None:
    """Give a warning's text if a whole scan's imaging rows are far fewer than its header announces."""
    rows, n_lines = np.unique(rows), geometry.n_lines
    is_one_sided = not rows[0] < geometry.rows.encoded // 2 < rows[-1] or 2 * (np.ptp(rows) + 1) <= n_lines
    # Where the header names no factor, any usual one may hold.
    if is_one_sided or len(rows) * (acceleration if acceleration > 1 else 4) < 0.7 * (np.ptp(rows) + 1):
        return f"only {len(rows)} of {n_lines} lines came, so the image is wrong; was the scan stopped early?"
    return None
