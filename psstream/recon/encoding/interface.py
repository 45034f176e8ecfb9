"""What the subspace asks of an encoding E, whether its readouts are Cartesian rows or follow a trajectory.

Images are complex64 (component or frame, row, column). Wherever readouts come as a sequence, it has one
`Lines` a frame, and `vectors` is V, (frame, component).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from psstream.recon.encoding.coefficients import by_parts, energy_of, weighed
from psstream.recon.frames import Lines
from psstream.recon.kernel.jit import as_single

Phi = Any
"""Φ = VᴴMV as an encoding holds it. Others may only add a (component, component) matrix, by `+` or `+=`."""
Preconditioner = Any
"""What an encoding makes for its own operator to use. Others only hand it on."""


@dataclass(frozen=True)
class Convergence:
    """How a solve ended: the most iterations of any part of the image, and ‖residual‖ / ‖right side‖."""

    iterations: int
    residual: float

    @classmethod
    def of(cls, iterations: int, left: float, energy: float) -> "Convergence":
        """Take ‖residual‖² and ‖right side‖², or refuse a solve that has overflowed."""
        if not np.isfinite(left):
            raise ValueError("the solve gave values that are not finite: the data's range is too wide")
        return cls(iterations, (left / energy) ** 0.5 if energy else 0.0)


class Operator(ABC):
    """SᴴFᴴΦFS on spatial coefficients of one `shape`, and its solver."""

    shape: tuple[int, ...]

    @abstractmethod
    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Apply the operator."""

    @abstractmethod
    def improve(
        self,
        solution: np.ndarray,
        residual: np.ndarray,
        energy: float,
        tolerance: float,
        most_iterations: int,
        inverse: Preconditioner | None,
        weights: np.ndarray | float,
        scales: np.ndarray | float,
        share: float = 1.0,
    ) -> Convergence:
        """Iterate as `solve` does, on `solution` and its `residual` in place. `energy` is ‖right side‖².

        A `share` below 1 allows an operator that can solve parts of the image apart to keep to that share.
        """

    def solve(
        self,
        right_side: np.ndarray,
        *,
        tolerance: float,
        most_iterations: int,
        start: np.ndarray | None = None,
        inverse: Preconditioner | None = None,
        weights: np.ndarray | float = 0.0,
        scales: np.ndarray | float = 1.0,
    ) -> tuple[np.ndarray, Convergence]:
        """Solve (SᴴFᴴΦFS + diag(weights))·U = right_side by preconditioned conjugate gradients.

        Parameters
        ----------
        tolerance
            The relative residual at which to stop.
        inverse, scales
            The preconditioner is diag(scales)·inverse·diag(scales); see `Encoding.preconditioner`.
        weights
            Non-negative; like `scales`, broadcast to the coefficients' shape. Complex ones hold a factor for
            U's real part and one for its imaginary part.
        """
        residual, solution = self._checked(right_side).copy(), np.zeros(self.shape, np.complex64)
        energy, weights = energy_of(residual), by_parts(weights, self.shape)
        if energy == 0:
            return solution, Convergence(0, 0.0)
        if start is not None:
            solution[:] = self._checked(start)
            residual -= self(solution)
            residual -= weighed(solution, weights)
        return solution, self.improve(
            solution, residual, energy, tolerance, most_iterations, inverse, weights, scales
        )

    def _checked(self, coefficients: np.ndarray) -> np.ndarray:
        if coefficients.shape != self.shape:
            raise ValueError(f"the coefficients have shape {coefficients.shape}, not {self.shape}")
        return as_single(coefficients)


class Encoded(Protocol):
    """A solution in k-space, against which a new frame's row of V is fitted. Threads may share it."""

    def fit(self, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        """Give CᴴC and Cᴴy, where C's columns are what the components predict for the readouts y."""


class Encoding(Protocol):
    """E = M·F·S: coil maps, Fourier transform and sampling. It makes no choice of how to solve.

    Attributes
    ----------
    maps
        S, (coil, row, column), of unit norm at every pixel.
    all_maps
        The same with those of any further set, in the `shape` of an image.
    shape
        Rows and columns of an image, which may hold more than the picture.
    n_rows
        The readouts that give as many equations as a coil's image has pixels.
    columns
        Those of the whole image that it is for; see `narrowed`.
    separable
        Whether each column is a problem of its own. If not, an iteration costs ten times as much, and V
        must be real.
    """

    maps: np.ndarray
    all_maps: np.ndarray
    shape: tuple[int, ...]
    n_rows: int
    columns: slice = slice(None)
    separable: bool

    def residuals(
        self, vectors: np.ndarray, coefficients: np.ndarray, readouts: Sequence[Lines]
    ) -> list[Lines]:
        """Give yₜ − Eₜ·U·vₜ for each frame."""

    def predicted(self, image: np.ndarray, lines: Lines) -> np.ndarray:
        """Give E·x, the samples of one (row, column) where these readouts lie."""

    def encoded(self, coefficients: np.ndarray, real: bool) -> Encoded:
        """Prepare for fitting rows of V, which may be held `real`, to readouts."""

    def right_side(self, readouts: Sequence[Lines], vectors: np.ndarray) -> np.ndarray:
        """Compute Aᴴy = Σ Eₜᴴ·yₜ·vₜᴴ, (component, row, column)."""

    def phi(self, readouts: Sequence[Lines], vectors: np.ndarray) -> Phi:
        """Sum Φ = VᴴMV over frames."""

    def add(self, phi: Phi, readouts: Sequence[Lines], vectors: np.ndarray) -> None:
        """Add further frames' readouts to Φ."""

    def along(self, phi: Phi, direction: np.ndarray) -> Phi:
        """Give the Φ of one combination of the components, (component, 1)."""

    def size(self, phi: Phi) -> float:
        """Give the mean of Φ's diagonal over components and k-space."""

    def roughened(self, phi: Phi, weight: float) -> Phi:
        """Add a penalty of `weight` times the squared frequency, in cycles a pixel. This uses up `phi`."""

    def operator(self, phi: Phi) -> Operator:
        """Make SᴴFᴴΦFS."""

    def preconditioner(self, phi: Phi, added: np.ndarray) -> Preconditioner:
        """Invert what of the operator is diagonal in k-space, plus a (component, component) matrix."""

    def solve_frame(self, lines: Lines, variance: np.ndarray, effort: float) -> np.ndarray:
        """Approach the x, (row, column), that minimises ‖E·x − y‖² + Σ |x|² / variance for one frame.

        Fine detail is held down too. `effort` is the share of the usual iterations.
        """

    def unseen(self, image: np.ndarray, lines: Lines) -> np.ndarray:
        """Give the part of (row, column) that one frame's readouts tell little about."""

    def sample_weights(self, lines: Lines) -> np.ndarray:
        """Give the density compensation: factors, on any scale, with which all of k-space counts alike."""

    def readout_weights(self, lines: Lines) -> np.ndarray:
        """Give each readout its share of k-space, so that a weighted sum is a mean over k-space."""

    def powers(self, lines: Lines) -> np.ndarray:
        """Give each readout's mean squared sample, with all parts of k-space counting alike."""

    def model_error(self, residuals: Sequence[Lines], noise: float) -> np.ndarray:
        """Give the residuals' variance beyond their noise, for each column."""

    def shown(self, images: np.ndarray) -> np.ndarray:
        """Give the part of (..., row, column) that is the picture."""

    def narrowed(self, columns: slice) -> "Encoding":
        """Give the encoding of some columns, if it is `separable`.

        Its images and residuals have only those columns. `residuals` and a fit take whole readouts.
        """
        return self

    def split(self, images: np.ndarray) -> list[np.ndarray]:
        """Cut (image, row, column) into the parts that each set of maps sees, all shaped like `maps`."""
        return [images]

    def joined(self, parts: list[np.ndarray]) -> np.ndarray:
        """Undo `split`."""
        return parts[0]

    def carried(self, images: np.ndarray, old: "Encoding") -> np.ndarray:
        """Express another encoding's images in this one's maps: Sᴴ·S_old·x."""
        if old is self:
            return images
        theirs, parts = list(zip(old.split(old.all_maps), old.split(images), strict=True)), []
        for ours in self.split(self.all_maps):
            terms = [part * (ours.conj() * maps).sum(0) for maps, part in theirs]
            parts.append(sum(terms[1:], terms[0]))
        return self.joined(parts)
