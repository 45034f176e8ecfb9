"""Conjugate gradients on a system that goes on growing."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psstream.recon.encoding.coefficients import by_parts, combine, energy_of, weighed
from psstream.recon.encoding.interface import Convergence, Encoding, Preconditioner
from psstream.recon.frames import Lines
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


class Solver:
    """Holds the residual too, so that more frames and iterations cost only themselves. U changes in place."""

    def __init__(self, system: System, penalty: Penalty, start: np.ndarray | None) -> None:
        self.encoding, self.coefficients = system.encoding, np.zeros_like(system.right_side)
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

    def narrowed(self, encoding: Encoding) -> "Solver":
        """Give a solver that goes on with an encoding's columns only, in the place of this one."""
        narrow = copy.copy(self)
        narrow.encoding = encoding
        for name in ("coefficients", "_residual", "_weights", "_scales"):
            setattr(narrow, name, getattr(self, name)[..., encoding.columns].copy())
        narrow._energy *= narrow.coefficients.size / self.coefficients.size
        return narrow

    def add(self, residuals: Sequence[Lines], vectors: np.ndarray, before: np.ndarray) -> None:
        """Add further frames, given their residuals, their rows of V and the row before those."""
        penalty = self._regularisation * psi_of(np.concatenate([before[None], vectors]))
        self._residual += self.encoding.right_side(residuals, vectors)
        combine(-penalty, self.coefficients, onto=self._residual)
        self.encoding.add(self._phi, residuals, vectors)
        self._phi += penalty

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
