"""A second set of coil maps where the field of view wraps: y = M·F·(S₁·x₁ + S₂·x₂).

Where chest and back overlap and one of them breathes, no single map fits every frame. As in soft SENSE
(Uecker et al., 2014), S₂ is the strongest direction of the local coil covariance at right angles to S₁.
Only x₁ is shown.
"""

from typing import Self

import numpy as np

from psstream.recon.encoding.cartesian import Cartesian
from psstream.recon.encoding.coefficients import NEIGHBOURHOOD
from psstream.recon.encoding.interface import Encoding
from psstream.recon.kernel.blur import blur
from psstream.recon.preparation.maps import Maps, unit

# Root mean square overlap, over the heart's brightness, from which the second set gains more than the noise
# that it adds; tuned. The rows that it covers may leave out a fifth of that power.
_WORTH_IT = 0.035
_POWER_ITERATIONS = 3


class TwoSets(Cartesian):
    """S₂ covers the last d rows and then the first d. Images have those 2·d rows of x₂ after x₁'s own."""

    def __init__(self, maps: np.ndarray, n_rows: int, extent: slice, columns: slice = slice(None)) -> None:
        super().__init__(maps, extent, columns, n_rows)
        depth = (self.shape[0] - n_rows) // 2
        self._band = np.arange(-depth, depth)

    def narrowed(self, columns: slice) -> Self:
        return type(self)(self.all_maps[..., columns], self.n_rows, self.extent, columns)

    def split(self, images: np.ndarray) -> list[np.ndarray]:
        second = np.zeros_like(self.shown(images))
        second[:, self._band] = images[:, self.n_rows :]
        return [self.shown(images), second]

    def joined(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([parts[0], parts[1][:, self._band]], axis=1)


def with_second_maps(encoding: Encoding, maps: Maps) -> Encoding:
    """Add S₂ over as few rows at the edges as will do, if tissue overlaps. Only Cartesian rows wrap."""
    n_coils, n_rows, _ = maps.first.shape
    by_row = maps.overlap.mean(1) / n_rows
    if not isinstance(encoding, Cartesian) or by_row.sum() < _WORTH_IT**2 or min(n_coils, n_rows) < 2:
        return encoding
    for eighths in (2, 3, 4, 8):
        depth = max(1, round(eighths * n_rows / 8) // 2)
        if by_row[depth : n_rows - depth].sum() < _WORTH_IT**2 / 5:
            break
    margin = round(4 * NEIGHBOURHOOD)
    images = maps.images[:, np.arange(-depth - margin, depth + margin) % n_rows]
    first = maps.first[:, np.arange(-depth, depth)]
    # A second eigenvector needs twice the pixels that the first does.
    covariance = blur(images[:, None] * images.conj(), 2**0.5 * NEIGHBOURHOOD)[:, :, margin:-margin]

    def across(vectors: np.ndarray) -> np.ndarray:
        return vectors - first * (first.conj() * vectors).sum(0)

    # One start for all pixels gives the maps a smooth phase.
    second = across(np.exp(1j * np.arange(n_coils) ** 2).astype(np.complex64)[:, None, None])
    for _ in range(_POWER_ITERATIONS):
        second = across(unit(across(np.einsum("abyx,byx->ayx", covariance, second))))
    return TwoSets(np.concatenate([maps.first, second], axis=1), n_rows, encoding.extent)
