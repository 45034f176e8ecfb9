"""The paper's method with a prior that is learned from the last solution, and data consistency.

A stream has the last solution for free; a whole scan makes it. See `subspace.prior` and `subspace.block`.
"""

from collections.abc import Sequence

import numpy as np

from psstream.recon.encoding.interface import Convergence
from psstream.recon.frames import Lines
from psstream.recon.method import Method, Progress
from psstream.recon.methods import tikhonov
from psstream.recon.problem import Problem
from psstream.recon.subspace import learning, prior
from psstream.recon.subspace.block import Correction
from psstream.recon.subspace.rules import Rules
from psstream.recon.subspace.solver import Penalty, Solver
from psstream.recon.subspace.system import Movie, Sampling, System

_FIRST_ITERATIONS, _ROUNDS_FROM_COLD = 10, 3
# A stream relearns the prior from its own result without end, which compounds the shrinking. So it gets
# this share of the prior, which spares faint features, and more of the temporal penalty; both are tuned.
_SHARE_IN_A_STREAM, _MORE_LAMBDA_IN_A_STREAM = 0.3, 1.5
# A stream may stop sooner, since each hop goes on from where the last one left off.
_TOLERANCE = 4e-3


def _penalty(
    system: System, regularisation: float, last: np.ndarray, model_error: np.ndarray | float
) -> Penalty:
    # A trajectory gets too few iterations to need a tolerance, and its shrinking compounds half as much.
    is_cheap = system.encoding.separable
    # While data are few, new frames gain from more of the prior.
    share = min(1.0, _SHARE_IN_A_STREAM * (2 - is_cheap) + 1 / system.sampling.nkspc)
    penalty = prior.unlearned(system, regularisation, _TOLERANCE * is_cheap)
    # The residuals of readouts that have been fitted hide three quarters of the error.
    return prior.learned(penalty, system, last, 4 * model_error, share)


def refine(system: System, regularisation: float, start: np.ndarray | None) -> Movie:
    """Learn the prior from `start` and solve; without one, go round a few times from the paper's solution."""
    if start is None:
        return _from_cold(system, regularisation)
    solver = Solver(system, _penalty(system, regularisation, start, 0.0), start)
    return Movie(solver.coefficients, system.basis.vectors, solver.improve(_FIRST_ITERATIONS))


def _from_cold(system: System, regularisation: float, readouts: Sequence[Lines] = ()) -> Movie:
    if system.sampling.need_for_prior == 0:
        return tikhonov.refine(system, regularisation, None)
    first = tikhonov.refine(
        system, max(system.sampling.paper_lambda(), regularisation), None, 2.5 * _TOLERANCE, _FIRST_ITERATIONS
    )
    encoding, vectors = system.encoding, system.basis.vectors
    model_error = (
        encoding.model_error(encoding.residuals(vectors, first.images, readouts), system.noise)
        if readouts
        else 0.0
    )
    movie = prior.relearn(system, regularisation, first.images, _ROUNDS_FROM_COLD, model_error)
    assert first.convergence is not None
    assert movie.convergence is not None
    iterations = first.convergence.iterations + movie.convergence.iterations
    return Movie(movie.images, vectors, Convergence(iterations, movie.convergence.residual))


def solve(problem: Problem, regularisation: float, progress: Progress) -> Movie:
    """Solve a whole scan in the subspace, learn the basis from the result, solve again, and correct that."""
    encoding, sampling, noise = problem.encoding(layered=True), problem.sampling, problem.levels.noise
    data, error, density = (encoding, problem.readouts, noise), np.zeros(1, np.float32), 0.0
    progress(0, 2)
    if problem.navigators.size:
        movie = _from_cold(problem.system_in(encoding, smoothed=True), regularisation, problem.readouts)
        movie = learning.corrected(movie, *data, density)
        assert isinstance(movie.correct, Correction)
        error, (system, start) = (
            movie.correct.model_error,
            learning.rebased(movie, *data, sampling, problem.rank),
        )
    else:
        system, movie = learning.learn(*data, sampling, problem.rank)
        start, density = movie.images, sampling.density
    progress(1, 2)
    movie = prior.relearn(system, regularisation, start, 1, error)
    movie = learning.corrected(movie, *data, density)
    progress(2, 2)
    return learning.shown(movie, encoding)


def _regularisation(sampling: Sampling) -> float:
    return prior.SHARE_OF_PAPER_LAMBDA * sampling.paper_lambda()


METHOD = Method(
    "adaptive",
    solve,
    _regularisation,
    refine=refine,
    smoothed=True,
    stream_factor=_MORE_LAMBDA_IN_A_STREAM,
    rules=Rules(_penalty, adaptive=True),
    trajectories=True,
)
