"""The partial separable model's normal equations, (SᴴFᴴΦFS + λΨ)·U = Aᴴy, and their solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from psstream.recon.encoding.coefficients import combine
from psstream.recon.encoding.interface import Convergence, Encoding, Operator, Phi, Preconditioner
from psstream.recon.frames import Lines
from psstream.recon.subspace.basis import Basis

# The paper's best λ at each Nkspc, continued so that it fades as data grow plentiful.
_PAPER_NKSPC = (3, 6, 9, 18)
_PAPER_LAMBDA = (0.05, 0.03, 0.02, 0.01)
# The mean square of an evenly lit image with a peak of 1.
_USUAL_POWER = 0.1
_STILL_FLOOR, _STILL_ITERATIONS = 0.1, 4


@dataclass(frozen=True)
class Sampling:
    """How much imaging data there is: lines at each k-space row, over a number of frames."""

    counts: np.ndarray
    n_frames: int

    @property
    def extent(self) -> slice:
        """The rows from the first sampled one to the last."""
        rows = np.flatnonzero(self.counts)
        return slice(rows[0], rows[-1] + 1)

    @property
    def nkspc(self) -> float:
        """How many full k-spaces the lines would make."""
        return float(self.counts[self.extent].mean())

    @property
    def density(self) -> float:
        """The share of k-space that one frame samples."""
        return self.nkspc / self.n_frames

    @property
    def need_for_prior(self) -> float:
        """1 for sparse frames, falling to 0 for fully sampled ones, which are best left as they are."""
        return float(np.clip(2 * (1 - self.density), 0, 1))

    def paper_lambda(self) -> float:
        """Give the weight of the temporal penalty that suits this much data."""
        return float(np.interp(self.nkspc, _PAPER_NKSPC, _PAPER_LAMBDA)) * self.need_for_prior


@dataclass(frozen=True)
class Movie:
    """Frames as X = U·V, or in full.

    Attributes
    ----------
    images
        U, complex64 (component, row, column); or the frames themselves if `vectors` is None.
    vectors
        V, (frame, component).
    correct
        Applies data consistency, in place, to the frames with the given numbers; `frames` applies it.
    whole
        U as it was solved for, where `images` is only the picture's part of it.
    """

    images: np.ndarray
    vectors: np.ndarray | None = None
    convergence: Convergence | None = None
    correct: Callable[[np.ndarray, range], None] | None = None
    whole: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.images if self.vectors is None else self.vectors)

    def without_last(self, n_frames: int) -> "Movie":
        """Leave out one or more frames at the end."""
        if self.vectors is None:
            return replace(self, images=self.images[:-n_frames])
        return replace(self, vectors=self.vectors[:-n_frames])

    def frames(self, which: slice = slice(None)) -> np.ndarray:
        """Give complex64 (frame, row, column)."""
        if self.vectors is None:
            return self.images[which]
        frames = combine(self.vectors[which], self.images)
        if self.correct:
            self.correct(frames, range(len(self))[which])
        return frames


@dataclass(frozen=True)
class System:
    """Everything that a solve in the subspace needs. Its size does not depend on the number of readouts.

    Attributes
    ----------
    phi
        Φ = VᴴMV, as the encoding holds it; for Cartesian rows, (row, component, component).
    psi
        Ψ = VᴴDᴴDV, with D the difference between neighbouring frames.
    right_side
        Aᴴy, (component, row, column).
    noise
        The standard deviation of a complex sample.
    """

    basis: Basis
    phi: Phi
    psi: np.ndarray
    right_side: np.ndarray
    encoding: Encoding
    noise: float
    sampling: Sampling

    @classmethod
    def of(
        cls, basis: Basis, readouts: Sequence[Lines], encoding: Encoding, noise: float, sampling: Sampling
    ) -> "System":
        """Sum the equations of frames' imaging readouts."""
        right_side = encoding.right_side(readouts, basis.vectors)
        phi = encoding.phi(readouts, basis.vectors)
        return cls(basis, phi, psi_of(basis.vectors), right_side, encoding, noise, sampling)

    @property
    def maps(self) -> np.ndarray:
        """S, (coil, row, column), of unit norm at every pixel."""
        return self.encoding.maps

    @property
    def energy_at_heart(self) -> float:
        """‖Aᴴy‖² if all tissue were about as bright as the heart's; fat at the coils must not slacken CG."""
        return _USUAL_POWER * self.sampling.density**2 * self.sampling.n_frames * self.maps[0].size

    def still(self) -> np.ndarray:
        """Give the U of the best movie in which nothing moves, at a small share of one solve's cost."""
        direction = self.basis.vectors.conj().sum(0)[:, None]
        direction /= max(float(np.linalg.norm(direction)), 1e-30)
        phi = self.encoding.along(self.phi, direction)
        image, _ = self.encoding.operator(phi).solve(
            combine(direction.conj().T, self.right_side),
            inverse=self.encoding.preconditioner(phi, _STILL_FLOOR * self.sampling.density * np.eye(1)),
            tolerance=0,
            most_iterations=_STILL_ITERATIONS,
        )
        return combine(direction, image)

    def operator(self, regularisation: float = 0.0) -> Operator:
        """Make SᴴFᴴΦFS + λΨ. As SᴴS = 1, λΨ can be added to Φ, where it costs nothing."""
        return self.encoding.operator(self.phi + regularisation * self.psi)

    def preconditioner(self, regularisation: float, floor: float) -> Preconditioner:
        """Invert what of the operator is diagonal in k-space, plus `floor`."""
        return self.encoding.preconditioner(
            self.phi, regularisation * self.psi + floor * np.eye(len(self.psi))
        )


def psi_of(vectors: np.ndarray) -> np.ndarray:
    """Sum Ψ over consecutive rows of V."""
    steps = np.diff(vectors, axis=0)
    return steps.conj().T @ steps
