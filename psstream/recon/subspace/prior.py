"""A Gaussian prior on U whose variance is learned, pixel by pixel, from the last solution.

Two terms join the objective: Σ a·|U|², which holds a component down where it was faint, and
Σ b·|U - blur(U_last)|², which holds it smooth where it had no detail. Both are diagonal, so the problem
stays linear and inside the subspace.
"""

from dataclasses import replace

import numpy as np

from psstream.recon.encoding.coefficients import NEIGHBOURHOOD
from psstream.recon.encoding.interface import Convergence, Encoding
from psstream.recon.kernel.blur import blur
from psstream.recon.subspace.solver import Penalty, Solver
from psstream.recon.subspace.system import Movie, System
from psstream.recon.threads import in_parallel, spans

# Even noise-free data depart from the model by about this share of the heart's brightness.
LEAST_MODEL_ERROR = 0.0045
# The prior does most of the temporal penalty's work.
SHARE_OF_PAPER_LAMBDA = 0.15
# a and b are this multiple of noise variance over local power; tuned.
_STRENGTH = 0.28
# In units of the sampling density, which is the size of Φ.
_MOST_WEIGHT, _PRECONDITIONER_FLOOR, _PRECONDITIONER_WEIGHT = 6.0, 0.5, 2.5
# A fit hides most of its own error, and what is left gathers in the few rows that matter most.
_UNDERRATED = 15.0
# Each round goes on from the last, with a better prior, so none need converge.
_TOLERANCE, _MOST_ITERATIONS = 1.5e-3, 6


def prior(
    coefficients: np.ndarray, variance: np.ndarray | float, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Learn the weights a + b, and the right side's term b·blur(U), from U. `most` caps a and b."""
    power, weights = np.empty((2, *coefficients.shape), np.float32)
    pull = np.empty_like(coefficients)

    def learn(part: slice) -> None:
        smooth = blur(coefficients[part], NEIGHBOURHOOD)
        power[part] = _local_power(coefficients[part])
        weights[part] = _weight(_local_power(coefficients[part] - smooth), _STRENGTH * variance, most)
        np.multiply(weights[part], smooth, out=pull[part])

    in_parallel(learn, spans(len(coefficients), 2))
    # Where anything moves, every changing component is likely to be needed. Leaning on their pooled power
    # steadies the estimate, and keeps a component from dying out where one solution happened to miss it.
    changing = power[1:]
    totals = changing.sum((1, 2), keepdims=True)
    changing *= changing.sum(0)
    changing *= totals / (totals.sum() + 1e-30)
    np.sqrt(changing, out=changing)
    weights += _weight(power, _STRENGTH * variance, most)
    return weights, pull


def correction_variance(encoding: Encoding, model_error: np.ndarray, noise: float) -> float:
    """Give the mean variance of what data consistency adds to a pixel, over that of a sample's noise."""
    # A pixel's variance is shared out over the coils, and a fit hides most of it; tuned.
    return (6 * len(encoding.maps) * float(model_error.mean()) + 1e-12) / (noise**2 + LEAST_MODEL_ERROR**2)


def _local_power(images: np.ndarray) -> np.ndarray:
    return blur(np.square(np.abs(images)), NEIGHBOURHOOD)


def _weight(power: np.ndarray, variance: np.ndarray | float, most: float) -> np.ndarray:
    """Give min(variance / power, most), in the place of `power`."""
    return np.divide(variance, np.maximum(power, variance / most, out=power), out=power)


def unlearned(system: System, regularisation: float, tolerance: float = _TOLERANCE) -> Penalty:
    """Give the part of the penalty that does not depend on the last solution."""
    floor = _PRECONDITIONER_FLOOR * system.sampling.density
    return Penalty(regularisation, tolerance, system.preconditioner(regularisation, floor))


def learned(
    penalty: Penalty, system: System, last: np.ndarray, model_error: np.ndarray | float, strength: float = 1.0
) -> Penalty:
    """Add the prior that the solution `last` teaches. Fully sampled frames get none.

    `model_error` is the variance that counts as noise because the model cannot hold it.
    """
    sampling = system.sampling
    if sampling.need_for_prior == 0:
        return penalty
    variance = strength * (system.noise**2 + LEAST_MODEL_ERROR**2 + model_error) * sampling.need_for_prior
    weights, pull = prior(last, variance, _MOST_WEIGHT * sampling.density)
    knee = _PRECONDITIONER_WEIGHT * sampling.density
    return replace(penalty, weights=weights, pull=pull, scales=np.sqrt(knee / (knee + weights)))


def relearn(
    system: System,
    regularisation: float,
    start: np.ndarray,
    rounds: int,
    model_error: np.ndarray | float = 0.0,
    most_iterations: int = _MOST_ITERATIONS,
) -> Movie:
    """Learn the prior and solve, a few times over. `model_error` is that of readouts already fitted."""
    penalty, iterations = unlearned(system, regularisation), 0
    for _ in range(rounds):
        solver = Solver(system, learned(penalty, system, start, _UNDERRATED * model_error), start)
        convergence = solver.improve(most_iterations)
        start, iterations = solver.coefficients, iterations + convergence.iterations
    return Movie(start, system.basis.vectors, Convergence(iterations, convergence.residual))
