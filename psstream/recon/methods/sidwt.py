"""Sparsity in shift-invariant wavelets of x-f space: ½‖A·U - y‖² + λ‖W·Fₜ·V·U‖₁."""

import numpy as np

from psstream.recon.method import Method, Progress
from psstream.recon.problem import Problem
from psstream.recon.proximal import SUBSPACE_SCHEDULE, Schedule, by_nkspc, proximal_memory, solve_in_subspace
from psstream.recon.shrinkage import SpectralShrinker
from psstream.recon.system import Movie
from psstream.recon.wavelets import Wavelets

WAVELETS = Wavelets("db2", levels=1)


def solve(
    problem: Problem,
    regularisation: float,
    progress: Progress,
    schedule: Schedule = SUBSPACE_SCHEDULE,
    wavelets: Wavelets = WAVELETS,
) -> Movie:
    """Threshold each band's temporal spectra. W acts on space alone, so it is applied to U, not to frames."""
    shrink_band = SpectralShrinker(problem.system().basis.vectors)
    # Each level has half the amplitude of the one before, for the same noise.
    weights = [*np.repeat(0.5 ** np.arange(wavelets.levels), 3), 0.5 ** (wavelets.levels - 1)]

    def shrink(images: np.ndarray, threshold: float) -> np.ndarray:
        bands = wavelets.analyse(images)
        for index, weight in enumerate(weights):
            bands[index] = shrink_band(bands[index], weight * threshold)
        return wavelets.synthesise(bands)

    return solve_in_subspace(problem, shrink, regularisation, schedule, progress)


def _memory(problem: Problem) -> int:
    return proximal_memory(problem, n_copies=3 * WAVELETS.levels + 2)


METHOD = Method("sidwt", solve, by_nkspc(4e-4, 2.4e-4, 1.8e-4, 1.2e-4), _memory)
