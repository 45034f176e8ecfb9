"""Conjugate gradients on a system that goes on growing."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psstream.recon.encoding.coefficients import by_parts, combine, energy_of, weighed
from psstream.recon.encoding.interface import Convergence, Encoding, Preconditioner
from psstream.recon.frames import Lines
from psstream.recon.steps import completed
from psstream.recon.subspace.system import System, psi_of


@dataclass(frozen=True)
class Penalty:
    """What a method adds to a system: (SᴴFᴴΦFS + λΨ + diag(weights))·U = Aᴴy + pull, and how to solve it.

    Attributes
    ----------
    inverse, scales, weights, tolerance
        See `Operator.solve`.
    """

    regularisation: float
    tolerance: float
    inverse: Preconditioner | None = None
    weights: np.ndarray | float = 0.0
    scales: np.ndarray | float = 1.0
    pull: np.ndarray | None = None


class Fit:
    """A movie V·U with its encoding, to which further rows of V may be added.

    Attributes
    ----------
    coefficients
        U, complex64 (component, row, column).
    vectors
        V, (frame, component), with a row for each frame added since.
    """

    def __init__(self, encoding: Encoding, vectors: np.ndarray, coefficients: np.ndarray) -> None:
        self.encoding, self.vectors, self.coefficients = encoding, vectors, coefficients

    def left_over(self, readouts: Sequence[Lines], vectors: np.ndarray) -> list[Lines]:
        """Give what the frames with these rows of V leave over of their readouts."""
        return self.encoding.left_over(vectors, self.coefficients, readouts)

    def extend(self, vectors: np.ndarray) -> None:
        """Note further frames' rows of V alone, which is all that carrying U into a new basis needs."""
        self.vectors = np.concatenate([self.vectors, vectors])


class Solver(Fit):
    """Holds the residual too, so that more frames and iterations cost only themselves. U changes in place."""

    def __init__(self, system: System, penalty: Penalty, start: np.ndarray | None) -> None:
        super().__init__(system.encoding, system.basis.vectors, np.zeros_like(system.right_side))
        self._regularisation, self._tolerance = penalty.regularisation, penalty.tolerance
        self._inverse, shape = penalty.inverse, system.right_side.shape
        self._weights, self._scales = by_parts(penalty.weights, shape), by_parts(penalty.scales, shape)
        self._phi = system.phi + penalty.regularisation * system.psi
        self._residual = system.right_side + (0 if penalty.pull is None else penalty.pull)
        self._energy = min(energy_of(self._residual), system.energy_at_heart)
        if start is not None:
            self.coefficients[:] = start
            self._residual -= self.encoding.operator(self._phi)(self.coefficients)
            self._residual -= weighed(self.coefficients, self._weights)

    def narrowed(self, columns: slice) -> "Solver":
        """Give a solver that goes on with some columns only. This one must not be added to afterwards."""
        narrow = copy.copy(self)
        narrow.encoding = self.encoding.narrowed(columns)
        for name in ("coefficients", "_residual", "_weights", "_scales"):
            setattr(narrow, name, getattr(self, name)[..., columns].copy())
        narrow._energy *= narrow.coefficients.size / self.coefficients.size
        return narrow

    def add(self, left_over: Sequence[Lines], vectors: np.ndarray) -> None:
        """Add further frames in the basis that stands, given what the present U leaves over of them."""
        penalty = self._regularisation * psi_of(np.concatenate([self.vectors[-1:], vectors]))
        self._residual += completed(self.encoding.right_side(left_over, vectors))
        combine(-penalty, self.coefficients, onto=self._residual)
        self.encoding.add(self._phi, left_over, vectors)
        self._phi += penalty
        self.extend(vectors)

    def improve(self, most_iterations: int, share: float = 1.0) -> Convergence:
        """Iterate where the residual is above the tolerance, on at most `share` of the image."""
        return self.encoding.operator(self._phi).improve(
            self.coefficients,
            self._residual,
            self._energy,
            self._tolerance,
            most_iterations,
            self._inverse,
            self._weights,
            self._scales,
            share,
        )
