"""Least squares in the subspace with no penalty, by plain conjugate gradients."""

import numpy as np

from psstream.recon.method import Method
from psstream.recon.subspace.system import Movie, System

TOLERANCE = 2e-3
MOST_ITERATIONS = 60
MOST_WARM_ITERATIONS = 20
# With no penalty, nothing would remove what a stream's last solution holds where the data are silent.
_CARRIED_SHARE = 0.9


def refine(system: System, regularisation: float, start: np.ndarray | None) -> Movie:
    """Solve SᴴFᴴΦFS·U = Aᴴy. There is nothing for λ to weigh.

    Without a preconditioner, CG from zero tends to the solution of least norm; with one, it would not.
    """
    coefficients, convergence = system.operator().solve(
        system.right_side,
        start=None if start is None else _CARRIED_SHARE * start,
        tolerance=TOLERANCE,
        most_iterations=MOST_ITERATIONS if start is None else MOST_WARM_ITERATIONS,
    )
    return Movie(coefficients, system.basis.vectors, convergence)


METHOD = Method.streaming("lsqr", refine, lambda sampling: 0.0, trajectories=True)
