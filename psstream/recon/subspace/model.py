"""The published snapshot of a series' solution. Nothing in it changes, so threads may share it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psstream.recon.encoding.coefficients import NEIGHBOURHOOD, combine
from psstream.recon.encoding.interface import Convergence, Encoding
from psstream.recon.frames import Lines
from psstream.recon.kernel.blur import blur
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.placement import RowFit
from psstream.recon.subspace.system import Sampling

# Frames; a correction that lasted longer would be the basis's to learn.
_LONGEST_SPAN = 6
# The variance of a correction where nothing has moved, over its mean; tuned.
_EVERYWHERE = 0.02


@dataclass(frozen=True)
class Motion:
    """Where and how fast a movie changes.

    Attributes
    ----------
    power
        Each pixel's variance in time, (row, column), a little blurred.
    span
        The frames over which a correction stays much the same.
    """

    power: np.ndarray
    span: float = 2

    @classmethod
    def of(cls, vectors: np.ndarray, coefficients: np.ndarray, density: float) -> "Motion":
        """Measure the movie V·U, without what goes in step with its overall brightness.

        That is the fall to the steady state, which would make all motion seem slow, and to lie in the fat.
        `density` is the share of k-space in a frame: full frames lean less on their neighbours.
        """
        flat = coefficients.reshape(len(coefficients), -1)[:, ::3]
        gram, changing = flat @ flat.conj().T, vectors - vectors.mean(0)
        brightness = (changing @ gram @ vectors.mean(0).conj()).real
        changing -= np.outer(brightness, brightness @ changing) / (brightness @ brightness + 1e-300)
        squares, axes = np.linalg.eigh(changing.conj().T @ changing / len(vectors))
        parts = combine((axes * np.sqrt(np.maximum(squares, 0))).conj().T, coefficients)
        power = np.square(np.abs(parts)).sum(0)
        if not power.mean() > 1e-12:
            return cls(np.ones(power.shape, np.float32))
        steps = np.diff(changing, axis=0)
        step_power = np.vdot(steps, steps @ gram).real / len(steps) / flat.shape[1]
        span = np.interp(density, (0.05, 0.1), (0.55, 0.3)) * (
            (power.mean() / (step_power + 1e-30)) ** 0.5 - 1
        )
        return cls(blur(power, NEIGHBOURHOOD), float(np.clip(span, 0.8, _LONGEST_SPAN)))

    @cached_property
    def where(self) -> np.ndarray:
        """Where a correction is expected, (row, column), with a mean of 1."""
        return (self.power / (self.power.mean() + 1e-30) + _EVERYWHERE) / (1 + _EVERYWHERE)

    @property
    def reach(self) -> int:
        """The frames on either side whose readouts still tell about a frame's correction."""
        return max(1, round(2 * self.span))


@dataclass(frozen=True)
class Subspace:
    """What data consistency starts from.

    Attributes
    ----------
    coefficients, encoding
        U and E of the whole image.
    moving, motion
        E of the columns where things move, and how they do.
    noise
        The standard deviation of a complex sample.
    """

    coefficients: np.ndarray
    encoding: Encoding
    moving: Encoding
    motion: Motion
    noise: float

    def residuals(self, vectors: np.ndarray, readouts: Sequence[Lines]) -> list[Lines]:
        """Give yₜ − Eₜ·U·vₜ in the moving columns, for frames with these rows of V."""
        return self.moving.residuals(vectors, self._moving_coefficients, readouts)

    @cached_property
    def _moving_coefficients(self) -> np.ndarray:
        return np.ascontiguousarray(self.coefficients[..., self.moving.columns])


@dataclass(frozen=True)
class Model(Subspace):
    """A series as of its newest hop.

    Attributes
    ----------
    vectors
        V, with a row for each frame of the history.
    regularisation
        λ.
    mapped
        The frames that the coil maps were made from.
    """

    vectors: np.ndarray
    rows: RowFit
    sampling: Sampling
    regularisation: float
    convergence: Convergence
    mapped: range

    @property
    def basis(self) -> Basis:
        """The SVD that V began as, at the last update."""
        return self.rows.basis
