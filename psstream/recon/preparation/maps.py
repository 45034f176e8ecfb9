"""Coil sensitivities from time-averaged data."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from psstream.recon.encoding.coefficients import NEIGHBOURHOOD
from psstream.recon.fourier import to_image
from psstream.recon.frames import RowAverage
from psstream.recon.kernel.blur import blur
from psstream.recon.preparation.coils import pool_columns
from psstream.recon.threads import in_parallel

# A little of a wide blur carries the maps smoothly into air and lung, where noise would make them rough.
_WIDE_BLUR_SHARE, _WIDE_WEIGHT = 1 / 15, 0.06
# What smooth maps leave over counts from this many times the power of a column's quietest quarter.
_STANDING_OUT, _QUIETEST = 6.0, 0.25
# A pixel counts as dark under this share of that level, and is then left as it is.
_DARK = 0.1
# Rows that were filled in bring errors of their own, which must not be taken for overlapping tissue.
_NEARLY_ALL, _CAUTION_IF_FILLED = 0.75, 100.0
_WIDEST_GAP = 8
_MOST_GAP_SHAPES = 24
_FEWEST_EXAMPLES = 3
_RIDGE = 1e-4


@dataclass(frozen=True)
class Maps:
    """Coil sensitivities, and what they were made from.

    Attributes
    ----------
    first
        (coil, row, column), of unit norm at every pixel. They take up the object's smooth phase.
    images
        Each coil's time average.
    overlap
        (row, column): the power in that which smooth maps do not explain.
    """

    first: np.ndarray
    images: np.ndarray
    overlap: np.ndarray


def estimate_maps(imaging: RowAverage, reference: RowAverage | None = None) -> Maps:
    """Estimate maps from time-averaged rows."""
    images = np.ascontiguousarray(to_image(_filled(imaging, reference), 0).swapaxes(0, 1))
    sampled = np.flatnonzero(imaging.counts)
    is_filled = len(sampled) < _NEARLY_ALL * (sampled[-1] + 1 - sampled[0])
    return maps_of(images, _CAUTION_IF_FILLED if is_filled else 1.0)


def maps_of(images: np.ndarray, caution: float = 1.0) -> Maps:
    """Estimate maps from each coil's image. With more `caution`, less is taken for overlapping tissue.

    Each pixel's map is the leading eigenvector of the coil covariance around it (Walsh et al., 2000),
    from one step of power iteration. Nothing is masked, so nothing that moves into the background is lost.
    """
    weighted = images * (unit(blur(images, 2 * NEIGHBOURHOOD)) * images.conj()).sum(0)
    wide = _WIDE_BLUR_SHARE * min(images.shape[1:])
    # More blur would bias the maps near small coils; less would let noise and motion ghosts in.
    near, far = in_parallel(lambda deviation: blur(weighted, deviation), (NEIGHBOURHOOD, wide))
    return _sharpened(unit(near + _WIDE_WEIGHT * far), images, caution)


def _sharpened(maps: np.ndarray, images: np.ndarray, caution: float) -> Maps:
    """Bend smooth maps towards the coil images wherever they fail to explain them.

    That is where the field of view wraps, or bright tissue lies against a coil. Sampling would spread what
    is left over there through the heart, as stripes. Noise and motion ghosts, which must stay out of the
    maps, are even along a column, so the column's quietest part tells their level.
    """
    combined = (maps.conj() * images).sum(0)
    residuals = images - maps * combined
    power = blur((residuals.real**2 + residuals.imag**2).sum(0), NEIGHBOURHOOD)
    level = caution * _STANDING_OUT * np.quantile(power, _QUIETEST, axis=0).astype(np.float32)
    share = 1 / (1 + np.square(np.minimum(level / (power + 1e-30), 1e4)))
    brightness = combined.real**2 + combined.imag**2
    bent = unit(maps + residuals * (share * combined.conj() / (brightness + _DARK * level + 1e-30)))
    return Maps(bent, images, share * power)


def unit(maps: np.ndarray) -> np.ndarray:
    """Give (coil, row, column) a norm of 1 at every pixel."""
    norm = np.sqrt((maps.real**2 + maps.imag**2).sum(0))
    empty = norm < 1e-15
    maps[0][empty], norm[empty] = 1, 1
    return maps * (1 / norm)


def _filled(imaging: RowAverage, reference: RowAverage | None) -> np.ndarray:
    """Give the mean k-space, with gaps between rows predicted from their edges as GRAPPA does.

    Gaps would fold the image, and the maps with it.
    """
    kspace, known = imaging.mean.copy(), imaging.counts > 0
    examples, in_examples = kspace, known
    if reference is not None and reference.counts.any():
        has_reference = reference.counts > 0
        if (has_reference & known).any():
            # A scan of its own, perhaps of another contrast: learn from it, but do not mix it in.
            examples, in_examples = reference.mean, has_reference
        else:
            kspace += reference.mean
            known |= has_reference
    rows = np.flatnonzero(known)
    gaps: dict[tuple[int, int], list[int]] = defaultdict(list)
    for row in sorted(set(range(rows[0], rows[-1])) - set(rows), key=lambda row: abs(row - len(known) // 2)):
        place = np.searchsorted(rows, row)
        if rows[place] - rows[place - 1] <= _WIDEST_GAP:
            gaps[rows[place - 1] - row, rows[place] - row].append(row)
    for (below, above), targets in list(gaps.items())[:_MOST_GAP_SHAPES]:
        inner = np.arange(-below, len(known) - above)
        taught = inner[in_examples[inner] & in_examples[inner + below] & in_examples[inner + above]]
        if len(taught) >= _FEWEST_EXAMPLES:
            weights = _fit(_edges(examples, taught, below, above), examples[taught].transpose(2, 0, 1))
            kspace[targets] = (_edges(kspace, np.array(targets), below, above) @ weights).transpose(1, 2, 0)
    return kspace


def _edges(kspace: np.ndarray, rows: np.ndarray, below: int, above: int) -> np.ndarray:
    """Gather the two rows that bound each gap, as (column, row, 2 × coil)."""
    return (
        np.concatenate([kspace[rows + below], kspace[rows + above]], axis=1)
        .transpose(2, 0, 1)
        .astype(complex)
    )


def _fit(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    adjoint = sources.conj().swapaxes(1, 2)
    gram = pool_columns(adjoint @ sources)
    power = np.einsum("cii->c", gram).real / gram.shape[1]
    ridge = (_RIDGE * power + 1e-30)[:, None, None] * np.eye(gram.shape[1])
    return np.linalg.solve(gram + ridge, pool_columns(adjoint @ targets))
