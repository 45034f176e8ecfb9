"""The paper's method: least squares with a quadratic penalty on the change from frame to frame."""

import numpy as np

from psstream.recon.method import Method
from psstream.recon.subspace.system import Movie, Sampling, System

TOLERANCE = 3e-3
MOST_ITERATIONS = 200
# Relative to the sampling density; it keeps the preconditioner finite where rows were never sampled.
_FLOOR = 0.01


def refine(
    system: System,
    regularisation: float,
    start: np.ndarray | None,
    tolerance: float = TOLERANCE,
    most_iterations: int = MOST_ITERATIONS,
) -> Movie:
    """Solve (SᴴFᴴΦFS + λΨ)·U = Aᴴy."""
    coefficients, convergence = system.operator(regularisation).solve(
        system.right_side,
        start=system.still() if start is None else start,
        inverse=system.preconditioner(regularisation, _FLOOR * system.sampling.density),
        tolerance=tolerance,
        most_iterations=most_iterations,
    )
    return Movie(coefficients, system.basis.vectors, convergence)


METHOD = Method.streaming("tikhonov", refine, Sampling.paper_lambda, trajectories=True)
