"""The slow rate of a stream: new maps, basis, prior and preconditioner, made a step at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from psstream.recon.encoding.coefficients import combine
from psstream.recon.encoding.interface import Convergence, Encoding
from psstream.recon.frames import Lines
from psstream.recon.method import Refine
from psstream.recon.steps import Steps, completed
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.budget import Budget
from psstream.recon.subspace.following import Ground
from psstream.recon.subspace.history import History
from psstream.recon.subspace.predictor import Model
from psstream.recon.subspace.residual import Motion
from psstream.recon.subspace.rules import Rules
from psstream.recon.subspace.solver import Fit, Solver
from psstream.recon.subspace.system import Sampling, System, psi_of

_FRAMES_FOR_TYPICAL = 16
# Hops work on the columns with this share of the motion, but on no more than this share of all columns.
_SHARE_OF_MOTION, _MOST_COLUMNS = 0.9, 0.4
# A pixel that varies by more than this share of the heart's brightness counts no more, or fat would win.
_FULL_MOTION = 0.1


@dataclass(frozen=True)
class Standing:
    """The equations that hops are added to, with what was made from their solution.

    Attributes
    ----------
    solver
        For the columns where things move. The others wait for the next renewal.
        It is a `Solver` unless frames are followed one by one.
    coefficients, encoding
        U and E of the whole image.
    motion
        In the solver's columns; None where no residual step is taken.
    regularisation
        λ.
    """

    solver: Fit
    coefficients: np.ndarray
    encoding: Encoding
    model: Model
    motion: Motion | None
    sampling: Sampling
    regularisation: float
    convergence: Convergence

    def ground(self) -> Ground | None:
        """Give what a follower starts from, where a residual step is taken. It is no copy."""
        if self.motion is None:
            return None
        return Ground(self.coefficients, self.encoding, self.solver.encoding, self.motion)

    def improve(
        self, left_over: list[Lines], vectors: np.ndarray, iterations: int, share: float
    ) -> Convergence:
        """Add a hop, and iterate; see `Solver`."""
        assert isinstance(self.solver, Solver)
        self.solver.add(left_over, vectors)
        convergence = self.solver.improve(iterations, share)
        if convergence.iterations and self.coefficients is not self.solver.coefficients:
            self.coefficients[..., self.solver.encoding.columns] = self.solver.coefficients
        return convergence


@dataclass(frozen=True)
class Renewer:
    """What all renewals of one series share.

    Attributes
    ----------
    regularisation
        Gives λ.
    predicting
        Whether new frames are to be fitted to imaging readouts.
    """

    rules: Rules
    regularisation: Callable[[Sampling], float]
    noise: float
    predicting: bool
    budget: Budget
    refine: Refine

    def renew(
        self,
        history: History,
        rank: int,
        old: Standing,
        excess: np.ndarray | float,
        since: list[tuple[Lines, np.ndarray]],
        newest: list[np.ndarray],
        iterations: int,
    ) -> Steps[Standing]:
        """Make the equations of the history as it is at the first step, and of the frames after it.

        Parameters
        ----------
        old
            Its solver has a row of V for each frame of the history.
        since
            The caller appends each frame that comes between the steps: its imaging readouts and features.
        newest
            The history's last frames as the residual step left them. What they hold beyond the old
            subspace is all that the new basis's new components have to start from.
        iterations
            The most, before the new equations take over.
        """
        basis, readouts, sampling = history.basis.leading(rank), history.readouts, history.sampling()
        carry = _carry(basis, old, newest)
        encoding = history.encoding(self.rules.adaptive)
        yield
        system = yield from System.of(basis, readouts, encoding, self.noise, sampling)
        yield
        start = carry(encoding)
        del old, newest, carry
        weight = self.regularisation(sampling)
        if self.rules.penalty is None:
            movie = self.refine(system, weight, start)
            fit = Fit(encoding, basis.vectors, movie.images)
            return self.standing(history, basis, sampling, fit, movie.convergence or Convergence(0, 0.0))
        penalty = yield from self.rules.penalty(system, weight, start, excess)
        yield
        # Frames that are followed have been made without the equations, and can wait for the next renewal.
        added = [] if self.budget.frame_by_frame else since
        solver = Solver(_extended(system, *_taken(added, system)) if added else system, penalty, start)
        del start, penalty
        yield
        _catch_up(solver, added, system)
        convergence = solver.improve(iterations)
        yield
        _catch_up(solver, added, system)
        if since:
            solver.extend(_taken(since, system)[1])
        return self.standing(history, basis, sampling, solver, convergence)

    def without_solving(
        self, history: History, rank: int, old: Standing, newest: list[np.ndarray]
    ) -> Standing:
        """Take U in the new basis from the followed frames alone, at a small share of a renewal's cost."""
        basis, encoding = history.basis.leading(rank), history.encoding(self.rules.adaptive)
        fit = Fit(encoding, basis.vectors, _carry(basis, old, newest)(encoding))
        return self.standing(history, basis, history.sampling(), fit, replace(old.convergence, iterations=0))

    def standing(
        self, history: History, basis: Basis, sampling: Sampling, fit: Fit, convergence: Convergence
    ) -> Standing:
        """Make what goes with a solution."""
        some = list(history.frames)[:: max(1, len(history) // _FRAMES_FOR_TYPICAL)]
        coefficients, encoding, motion = fit.coefficients, fit.encoding, None
        navigated = len(some[0].navigator) > 0
        if self.rules.adaptive or not navigated:
            motion = Motion.of(basis.vectors, coefficients, sampling.density, navigated)
        if self.budget.frame_by_frame:
            # Φ is most of the memory, and of no further use.
            fit = Fit(encoding, fit.vectors, coefficients)
        elif motion and isinstance(fit, Solver):
            columns = encoding.busiest(
                np.minimum(motion.power, _FULL_MOTION**2), _SHARE_OF_MOTION, _MOST_COLUMNS
            )
            fit, motion = fit.narrowed(columns), replace(motion, power=motion.power[:, columns])
        model = Model(basis, self.noise, fit if self.predicting else None, some)
        return Standing(
            fit, coefficients, encoding, model, motion, sampling, self.regularisation(sampling), convergence
        )


def _carry(basis: Basis, old: Standing, newest: list[np.ndarray]) -> Callable[[Encoding], np.ndarray]:
    """Give what makes U in a new basis and encoding, from the old U as it is then and the newest frames."""
    newest = newest[-len(basis.vectors) :]
    n_older = len(basis.vectors) - len(newest)
    turn = basis.vectors[:n_older].conj().T @ old.solver.vectors[-len(basis.vectors) :][:n_older]

    def carried(encoding: Encoding) -> np.ndarray:
        start = combine(turn, old.coefficients)
        if newest:
            combine(basis.vectors[n_older:].conj().T, np.array(newest), onto=start)
        return encoding.carried(start, old.encoding)

    return carried


def _taken(since: list[tuple[Lines, np.ndarray]], system: System) -> tuple[list[Lines], np.ndarray]:
    """Empty `since`, and give its readouts and rows of V."""
    readouts, features = zip(*since, strict=True)
    since.clear()
    return list(readouts), system.basis.predict(np.stack(features))


def _catch_up(solver: Solver, since: list[tuple[Lines, np.ndarray]], system: System) -> None:
    if since:
        readouts, vectors = _taken(since, system)
        solver.add(solver.left_over(readouts, vectors), vectors)


def _extended(system: System, readouts: list[Lines], vectors: np.ndarray) -> System:
    """Add frames to a system, using up its arrays."""
    system.encoding.add(system.phi, readouts, vectors)
    np.add(system.right_side, completed(system.encoding.right_side(readouts, vectors)), out=system.right_side)
    whole = np.concatenate([system.basis.vectors, vectors])
    return replace(system, basis=replace(system.basis, vectors=whole), psi=psi_of(whole))
