"""Least squares in the subspace with no penalty, by plain conjugate gradients."""

import numpy as np

from psstream.recon.method import Method
from psstream.recon.system import Movie, System

TOLERANCE = 1e-3
MOST_ITERATIONS = 100


def refine(system: System, regularisation: float, start: np.ndarray | None) -> Movie:
    """Solve SᴴFᴴΦFS·U = Aᴴy. There is nothing for λ to weigh."""
    coefficients, convergence = system.operator().solve(
        system.right_side, tolerance=TOLERANCE, most_iterations=MOST_ITERATIONS
    )
    return Movie(coefficients, system.basis.vectors, convergence)


METHOD = Method.streaming("lsqr", refine, lambda sampling: 0.0)
