"""Preconditioned conjugate gradients on arrays (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import numpy as np

from psstream.recon.encoding.coefficients import combine, energy_of

Linear = Callable[[np.ndarray], np.ndarray]
"""A linear map of complex64 (image, row, column), which gives a new array."""


def conjugate_gradients(
    operator: Linear,
    solution: np.ndarray,
    residual: np.ndarray,
    most_iterations: int,
    preconditioner: Linear = np.copy,
    enough: float = 0.0,
) -> tuple[int, float]:
    """Improve x of A·x = b in place, with its `residual` b − A·x, until ‖b − A·x‖² is `enough`.

    A and the preconditioner must be positive under the real inner product. Gives the iterations done and
    ‖b − A·x‖². Cartesian rows have the same loop for each image column, in `kernel.columns`.
    """
    direction, left, previous, iterations = residual, energy_of(residual), 0.0, 0
    while iterations < most_iterations and left > enough:
        steepest = preconditioner(residual)
        current = float(np.vdot(residual, steepest).real)
        if iterations:
            direction *= current / previous
            steepest += direction
        direction, product = steepest, operator(steepest)
        if not (curvature := float(np.vdot(direction, product).real)) > 0:
            break
        step = np.full((1, 1), current / curvature)
        combine(step, direction[None], onto=solution[None])
        combine(-step, product[None], onto=residual[None])
        left, previous, iterations = energy_of(residual), current, iterations + 1
    return iterations, left
