"""What a reconstruction method is, and finding one by name."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from psstream.recon import methods
from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.encoding.trajectory import trajectory_memory
from psstream.recon.machine import require_memory
from psstream.recon.problem import Problem
from psstream.recon.subspace.learning import shown
from psstream.recon.subspace.rules import Rules
from psstream.recon.subspace.system import Movie, Sampling, System
from psstream.recon.threads import limit_blas

Progress = Callable[[int, int], None]
Solve = Callable[[Problem, float, Progress], Movie]
Refine = Callable[[System, float, np.ndarray | None], Movie]


def subspace_memory(
    n_rows: int, n_columns: int, n_coils: int, rank: int, canvas: ExtendedField | None = None
) -> int:
    """Estimate the bytes of the projected data, and of the arrays shaped like U that a solve holds.

    On a canvas, Φ and the operator's own arrays take most.
    """
    if canvas:
        return trajectory_memory(canvas, n_coils, rank)
    return 8 * n_rows * n_columns * rank * (n_coils + 14)


def _problem_memory(problem: Problem) -> int:
    n_frames, n_rows, n_columns = problem.shape
    return subspace_memory(n_rows, n_columns, len(problem.maps), min(problem.rank, n_frames), problem.canvas)


@dataclass(frozen=True)
class Method:
    """One way to reconstruct. A module in `psstream.recon.methods` offers it as `METHOD`.

    Attributes
    ----------
    solve
        Reconstructs a whole scan, given λ and a function to call with steps done and steps in all.
    regularisation
        The λ to use when none is given.
    memory
        The bytes that `solve` needs beyond the problem's own.
    refine
        For a method that can keep pace with a scanner: solves a system, given λ and, except at first,
        the last solution carried into its basis.
    smoothed
        Whether its basis is the real one of the navigators smoothed in time.
    stream_factor
        The default λ of a stream over that of a whole scan.
    rules
        How it follows a scan as it arrives. Every method with a `refine` has them.
    trajectories
        Whether it takes spokes and spiral arms, as well as Cartesian rows.
    """

    name: str
    solve: Solve
    regularisation: Callable[[Sampling], float]
    memory: Callable[[Problem], int] = _problem_memory
    refine: Refine | None = None
    smoothed: bool = False
    stream_factor: float = 1.0
    rules: Rules | None = None
    trajectories: bool = False

    def __post_init__(self) -> None:
        if self.refine and not self.rules:
            object.__setattr__(self, "rules", Rules())

    @classmethod
    def streaming(
        cls, name: str, refine: Refine, regularisation: Callable[[Sampling], float], **options: Any
    ) -> "Method":
        """Make a method that treats a whole scan as it treats the first history of a stream."""

        def solve(problem: Problem, weight: float, progress: Progress) -> Movie:
            progress(0, 1)
            system = problem.system(method.smoothed)
            movie = shown(refine(system, weight, None), system.encoding)
            progress(1, 1)
            return movie

        method = cls(name, solve, regularisation, refine=refine, **options)
        return method

    def default_regularisation(self, problem: Problem) -> float:
        """Give the λ that `run` would choose."""
        return self.regularisation(problem.sampling)

    def require_trajectories(self) -> None:
        """Refuse, by name, a method that takes only Cartesian rows."""
        if not self.trajectories:
            able = ", ".join(name for name in method_names() if get_method(name).trajectories)
            raise ValueError(
                f"method '{self.name}' takes Cartesian scans only; for radial and spiral ones use {able}"
            )

    def run(
        self, problem: Problem, regularisation: float | None = None, progress: Progress | None = None
    ) -> Movie:
        """Reconstruct a whole scan, or refuse if it will not fit in memory."""
        limit_blas()
        if problem.canvas:
            self.require_trajectories()
        n_frames, n_rows, n_columns = problem.shape
        purpose = f"method '{self.name}' on {n_frames} frames of {n_rows} x {n_columns}"
        require_memory(
            self.memory(problem), purpose, "use fewer frames, coils or components, or another method"
        )
        if regularisation is None:
            regularisation = self.default_regularisation(problem)
        return self.solve(problem, regularisation, progress or (lambda done, total: None))


def method_names() -> tuple[str, ...]:
    """List the methods, without importing them."""
    return tuple(module.name for module in pkgutil.iter_modules(methods.__path__) if module.name[0] != "_")


def get_method(name: str) -> Method:
    """Find a method by name."""
    if name not in method_names():
        raise ValueError(f"unknown method {name!r}; the methods are {', '.join(method_names())}")
    return importlib.import_module(f"{methods.__name__}.{name}").METHOD
