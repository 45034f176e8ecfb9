"""A stream's first solution, from the warm-up's frames alone."""

from dataclasses import dataclass

import numpy as np

from psstream.recon.encoding.coefficients import combine
from psstream.recon.encoding.interface import Convergence, Encoding
from psstream.recon.frames import Lines
from psstream.recon.method import Method
from psstream.recon.steps import completed
from psstream.recon.subspace import learning
from psstream.recon.subspace.budget import Budget
from psstream.recon.subspace.following import HURRIED
from psstream.recon.subspace.history import History
from psstream.recon.subspace.solver import Fit, Solver
from psstream.recon.subspace.system import System


@dataclass(frozen=True)
class First:
    """A first solution.

    Attributes
    ----------
    left_over, excess
        What it leaves over of each frame's readouts; see `Encoding.excess`.
    sketch
        If it was not solved for: the whole images that it was taken from. `left_over` is then theirs, from
        before each frame's readouts were used.
    """

    fit: Fit
    convergence: Convergence
    left_over: list[Lines]
    excess: np.ndarray
    sketch: np.ndarray | None = None


@dataclass(frozen=True)
class Starter:
    """What a first solution is made with. `weight` is λ."""

    history: History
    encoding: Encoding
    method: Method
    budget: Budget
    noise: float
    weight: float
    rank: int
    most_rank: int

    def from_navigators(self, features: np.ndarray) -> First:
        """Take the basis from (frame, navigator sample)."""
        self.history.describe(features, self.most_rank)
        return self._solved(None)

    def from_frames(self) -> First:
        """Take the basis from a first guess at the frames."""
        history, encoding, rules = self.history, self.encoding, self.method.rules
        data, sampling = (encoding, history.readouts, self.noise), history.sampling()
        is_enough = bool(self.budget.starts_from_sketch and rules and rules.adaptive)
        if self.budget.frame_by_frame:
            images, followed = learning.sketched(*data, sampling, 1.0 if is_enough else HURRIED)
        else:
            images = learning.corrected(learning.learn(*data, sampling, self.rank)[1], *data).frames()
        history.describe(learning.features_of(encoding.shown(images)), self.most_rank)
        vectors = history.basis.vectors[:, : self.rank]
        if not is_enough:
            return self._solved(combine(vectors.T, images))
        fit, unforeseen = (
            Fit(encoding, vectors, combine(vectors.T, images)),
            [one.unforeseen for one in followed],
        )
        return First(fit, Convergence(0, 0.0), unforeseen, encoding.excess(unforeseen, self.noise), images)

    def _solved(self, start: np.ndarray | None) -> First:
        history, encoding, method = self.history, self.encoding, self.method
        assert method.refine is not None
        assert method.rules is not None
        basis, readouts = history.basis.leading(self.rank), history.readouts
        system = completed(System.of(basis, readouts, encoding, self.noise, history.sampling()))
        movie = method.refine(system, self.weight, start)
        fit = Fit(encoding, basis.vectors, movie.images)
        left_over = fit.left_over(readouts, basis.vectors)
        excess = encoding.excess(left_over, self.noise)
        if method.rules.penalty and not self.budget.frame_by_frame:
            penalty = completed(method.rules.penalty(system, self.weight, movie.images.copy(), excess))
            fit = Solver(system, penalty, movie.images)
        return First(fit, movie.convergence or Convergence(0, 0.0), left_over, excess)
