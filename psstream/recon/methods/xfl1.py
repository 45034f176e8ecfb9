"""Sparsity in x-f space: ½‖A·U - y‖² + λ‖Fₜ·V·U‖₁."""

from psstream.recon.method import Method, Progress
from psstream.recon.problem import Problem
from psstream.recon.proximal import SUBSPACE_SCHEDULE, Schedule, by_nkspc, proximal_memory, solve_in_subspace
from psstream.recon.shrinkage import SpectralShrinker
from psstream.recon.system import Movie


def solve(
    problem: Problem, regularisation: float, progress: Progress, schedule: Schedule = SUBSPACE_SCHEDULE
) -> Movie:
    """Threshold every pixel's temporal spectrum after each gradient step."""
    shrink = SpectralShrinker(problem.system().basis.vectors)
    return solve_in_subspace(problem, shrink, regularisation, schedule, progress)


METHOD = Method("xfl1", solve, by_nkspc(5.5e-4, 4.5e-4, 3.8e-4, 2.6e-4), proximal_memory)
