"""One heartbeat of images, and fitting it to a scan's matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage


@dataclass(frozen=True)
class Cine:
    """One heartbeat, evenly sampled in time."""

    phases: np.ndarray
    """Real or complex, (phase, row, column)."""
    maps: np.ndarray | None = None
    """Measured sensitivities (coil, row, column), which then stand in for simulated coils."""
    pixel_aspect: float = 1.0
    """A pixel's height over its width."""

    def __post_init__(self) -> None:
        if self.phases.ndim != 3 or min(self.phases.shape[1:]) < 4 or not len(self.phases):
            raise ValueError(
                f"a cine must have the axes (phase, row, column), not the shape {self.phases.shape}"
            )
        if self.phases.dtype.kind not in "iufc":
            raise ValueError(f"a cine must hold numbers, not {self.phases.dtype}")
        if not np.isfinite(self.phases).all():
            raise ValueError("the cine holds values that are not finite")

    def fitted(self, rows: int, columns: int, crop: int | None = None) -> "Cine":
        """Resample to a matrix of square pixels, in single precision and with a peak of 1.

        `crop` central pixels span the matrix's longer side. Without it the whole cine is kept, and padded.
        """
        _, height, width = self.phases.shape
        step = crop / max(rows, columns) if crop else max(height * self.pixel_aspect / rows, width / columns)
        down, across = _resampler(height, rows, step / self.pixel_aspect), _resampler(width, columns, step).T
        phases = down @ self.phases @ across
        if not np.iscomplexobj(phases) and self.phases.min() >= 0:
            phases = np.maximum(phases, 0)  # cubic interpolation undershoots beside an edge
        if not phases.any():
            raise ValueError("the cine is zero everywhere in the field of view")
        phases = (phases / np.abs(phases).max()).astype(
            np.complex64 if np.iscomplexobj(phases) else np.float32
        )
        return Cine(phases, None if self.maps is None else unit_norm(down @ self.maps @ across))


def unit_norm(maps: np.ndarray) -> np.ndarray:
    """Scale sensitivities (coil, row, column) to a root sum of squares of 1, wherever they are not zero."""
    norm = np.linalg.norm(maps, axis=0)
    return (maps / np.where(norm > 0, norm, 1)).astype(np.complex64)


def _resampler(n_in: int, n_out: int, step: float) -> np.ndarray:
    """The matrix (n_out, n_in) of centred, anti-aliased cubic interpolation every `step` pixels."""
    positions = (np.arange(n_out) - (n_out - 1) / 2) * step + (n_in - 1) / 2
    impulses = np.eye(n_in)
    if step > 1:
        impulses = ndimage.gaussian_filter1d(impulses, (step - 1) / 2, mode="nearest")
    responses = [
        ndimage.map_coordinates(impulse, [positions], order=3, mode="nearest") for impulse in impulses
    ]
    return np.stack(responses, axis=1) * (np.abs(positions - (n_in - 1) / 2) <= n_in / 2)[:, None]
