"""The receiver: coil sensitivities, image phase and noise, and sampling chosen lines through them."""

import numpy as np

from psstream.lab.cine import unit_norm
from psstream.lab.plan import ScanPlan, Stream
from psstream.recon.fourier import to_kspace


class Receiver:
    """A coil array that stays where it is while the subject moves."""

    def __init__(self, plan: ScanPlan, maps: np.ndarray | None = None) -> None:
        self.maps = _ring_of_coils(plan) if maps is None else maps
        """Unit-norm sensitivities (coil, row, column), the image phase included."""
        self._by_column = np.ascontiguousarray(self.maps.transpose(2, 1, 0))
        self._fourier = to_kspace(np.eye(plan.rows), 0).astype(np.complex64)
        apart = np.subtract.outer(np.arange(len(self.maps)), np.arange(len(self.maps)))
        correlation = plan.noise_correlation ** np.abs(apart) * np.exp(0.7j * apart)
        self._mixing = (plan.noise * np.linalg.cholesky(correlation)).astype(np.complex64)

    def sample(self, image: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Noise-free readouts (readout, coil, sample) of the given k-space rows of an image (row, column)."""
        # A frame has few lines, so a sum along each column costs far less than every coil's 2-D transform.
        weighted = np.ascontiguousarray(image.T)[:, None, :] * self._fourier[rows]
        return to_kspace((weighted @ self._by_column).transpose(1, 2, 0), -1)

    def noise(self, random: np.random.Generator, n_readouts: int, n_samples: int) -> np.ndarray:
        """Noise (readout, coil, sample) with the array's covariance."""
        parts = random.standard_normal((n_readouts, len(self.maps), 2 * n_samples), dtype=np.float32)
        return self._mixing @ (parts.view(np.complex64) * 0.5**0.5)


def _ring_of_coils(plan: ScanPlan) -> np.ndarray:
    random = plan.random(Stream.COILS)
    y, x = np.linspace(-1, 1, plan.rows)[:, None], np.linspace(-1, 1, plan.columns)[None]
    angles = (2 * np.pi * np.arange(plan.coils) / plan.coils)[:, None, None]
    distance = np.hypot(y - 1.1 * np.sin(angles), x - 1.1 * np.cos(angles))
    offsets = random.uniform(-np.pi, np.pi, angles.shape)
    # The field of a loop falls with the cube of distance; its phase lags as the wave travels.
    coils = (1 + (distance / 0.7) ** 2) ** -1.5 * np.exp(1j * (offsets + 0.8 * distance))
    return unit_norm(
        coils * np.exp(1j * plan.phase * (0.6 * x - 0.4 * y + 0.7 * x * y + 0.5 * (x**2 - y**2)))
    )
