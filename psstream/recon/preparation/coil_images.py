"""Each coil's time-averaged image from spokes or spiral arms, and how far out tissue reaches in it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter

from psstream.recon.encoding.conjugate_gradients import conjugate_gradients
from psstream.recon.encoding.extended_field import ExtendedField, fast_length, radii_of
from psstream.recon.encoding.nufft import Transform, packed
from psstream.recon.encoding.point_spread import weights_of
from psstream.recon.encoding.toeplitz import ToeplitzPhi, convolved
from psstream.recon.encoding.trajectory import positions_of
from psstream.recon.frames import Lines
from psstream.recon.kernel.plane import COILS
from psstream.recon.threads import in_parallel, spans

Areas = Callable[[np.ndarray], np.ndarray]
"""Gives the area that each sample stands for, (...), from positions, (..., 2)."""
Operator = Callable[[np.ndarray], np.ndarray]

# More would amplify noise where k-space is thinly sampled.
_ITERATIONS = 4
# Readouts are gridded in parts that stay in cache.
_BYTES_AT_ONCE = 6 << 20
# The field of view that is searched for tissue, over the picture's. Densely sampled readouts see further.
_NARROWEST_SEARCH, _WIDEST_SEARCH = 1.5, 2.0
# Streaks reach this share of the brightest tissue.
_FAINT = 0.035
# The root mean square that may be left out, over the heart's brightness.
_HARMLESS = 0.004
# At least this share of what is searched is air, and tissue stands out from it by this factor.
_AIR, _OVER_AIR = 0.25, 2.5
# Tissue is this many times as bright as the alias that is expected in its place.
_OVER_ALIAS = 2.0
# Pixels by which the search blurs an edge.
_BLURRED_EDGE = 2


def coil_images(
    readouts: Sequence[Lines], compensation_of: Areas, shape: tuple[int, int], scale: float
) -> np.ndarray:
    """Find the (coil, row, column) that fit frames' readouts best, for an E with the factor `scale`.

    Each sample counts for its area of k-space, which is nearly the solution already.
    """
    normal, sums = _normal_equations(readouts, compensation_of, shape)
    return _solved(normal, sums) * np.float32(1 / scale)


def _normal_equations(
    readouts: Sequence[Lines], compensation_of: Areas, shape: tuple[int, int]
) -> tuple[Operator, np.ndarray]:
    ones = np.ones((readouts[0].data.shape[1], *shape), np.complex64)
    transform, n_at_once = (
        Transform(ones),
        max(1, _BYTES_AT_ONCE * len(readouts) // sum(one.nbytes for one in readouts)),
    )

    def sums(part: slice) -> tuple[np.ndarray, np.ndarray]:
        lines = Lines.joined(readouts[part])
        areas = compensation_of(positions_of(lines))
        np.multiply(lines.data, areas[:, None], out=lines.data)
        return transform.adjoint(lines.data, positions_of(lines), apart=True), weights_of(
            positions_of(lines), areas, shape
        )

    residual, weights = (
        sum(parts[1:], parts[0])
        for parts in zip(*in_parallel(sums, spans(len(readouts), n_at_once)), strict=True)
    )
    # The areas' scale is arbitrary, and must not overflow the squares.
    total = weights.sum()
    residual, weights = residual / total, weights / total
    phi, groups = ToeplitzPhi(shape, 1), list(zip(spans(len(ones), COILS), packed(ones), strict=True))
    phi.add_frames([weights], np.ones((1, 1)))

    def normal(images: np.ndarray) -> np.ndarray:
        return np.concatenate([convolved(images[None, some], maps, phi)[0] for some, maps in groups])

    return normal, residual


def _solved(normal: Operator, sums: np.ndarray) -> np.ndarray:
    conjugate_gradients(normal, images := np.zeros_like(sums), sums, _ITERATIONS)
    return images


def overview(lines: Lines, extended: ExtendedField) -> tuple[np.ndarray, np.ndarray]:
    """Give the coils' images of the picture and all around it, in pixels of twice the size.

    Also mark the pixels that show only what the sampling would make there of the picture's own tissue.
    """
    factor = np.clip(extended.crowding, _NARROWEST_SEARCH, _WIDEST_SEARCH) / 2
    height, width = (fast_length(round(factor * length)) for length in extended.matrix)
    positions = positions_of(lines)
    inside = radii_of(positions) < 0.25
    if not inside.any():
        raise ValueError("the trajectory never comes near the centre of k-space; check its units")
    # Without a taper, bright fat would ring far out, and pass for tissue there.
    samples = lines.data.swapaxes(0, 1)[:, inside] * np.cos(2 * np.pi * radii_of(positions[inside]))
    normal, sums = _normal_equations(
        [Lines(samples[None], np.zeros(1, int), 2 * positions[inside][None])],
        lambda doubled: extended.compensation_of(doubled / 2),
        (height, width),
    )
    images = _solved(normal, sums)
    return images * np.float32(extended.amplitude / (4 * extended.scale)), _aliases(images, normal, extended)


def _aliases(images: np.ndarray, normal: Operator, extended: ExtendedField) -> np.ndarray:
    """Fit the picture alone, scan that by the same readouts, and mark where it shows up outside itself.

    Lines repeat it a field of view away, and a spiral smears it into a ring. No data tell those from tissue.
    """
    down, across = (
        np.abs(np.arange(length) - length // 2) <= side / 4
        for length, side in zip(images.shape[1:], extended.matrix, strict=True)
    )
    inside = down[:, None] & across
    picture = _solved(lambda within: normal(within) * inside, normal(images) * inside)
    seen, again = (np.linalg.norm(one, axis=0) for one in (images, _solved(normal, normal(picture))))
    # An alias's fringes need not fall on the very same pixels.
    expected = maximum_filter(again * ~inside, 3)
    return ~inside & (seen < _OVER_ALIAS * expected)


def holding_tissue(extended: ExtendedField, brightness: np.ndarray, is_alias: np.ndarray) -> ExtendedField:
    """Enlarge the field of view until it holds what an `overview` shows, over the heart's brightness.

    Each sample holds all tissue that a coil sees. What has no place would streak the heart.
    """
    floor = max(_FAINT * max(1.0, float(brightness.max())), _OVER_AIR * float(np.quantile(brightness, _AIR)))
    # Readouts see a disc. What shows in the corners is tissue from the far side, aliased.
    down, across = (np.linspace(-1, 1, length) for length in brightness.shape)
    power = np.maximum(brightness - floor, 0) ** 2 * (np.hypot(down[:, None], across) < 1) * ~is_alias
    allowed, lengths = _HARMLESS**2 * extended.matrix[0] * extended.matrix[1] / 4, []
    for axis, least in enumerate(extended.matrix):
        profile = power.sum(1 - axis)
        apart = np.abs(np.arange(len(profile)) - len(profile) // 2)
        beyond = np.cumsum(np.bincount(apart, profile)[::-1])[::-1]
        needed = 4 * int(np.count_nonzero(beyond > allowed)) - 2
        lengths.append(
            fast_length(needed + 2 * _BLURRED_EDGE if needed > least + 2 * _BLURRED_EDGE + 2 else least)
        )
    return replace(extended, shape=(lengths[0], lengths[1]))
