"""The temporal basis: the navigators' left singular vectors, at once or tracked over a sliding history.

With navigators as rows, N ≈ V·diag(s)·Wᴴ. Frame t of the movie is Σ_l V[t, l]·U_l.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

# Below this share of the largest singular value, single-precision data hold only rounding errors.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Basis:
    """A truncated SVD of navigators, in double precision.

    Attributes
    ----------
    vectors
        V, (frame, component), with orthonormal columns.
    values
        s, (component,), falling.
    patterns
        Wᴴ, (component, navigator sample), with orthonormal rows.
    """

    vectors: np.ndarray
    values: np.ndarray
    patterns: np.ndarray

    @classmethod
    def empty(cls, n_samples: int) -> "Basis":
        """Make the basis of no frames."""
        return cls(np.zeros((0, 0)), np.zeros(0), np.zeros((0, n_samples)))

    @classmethod
    def of(cls, navigators: np.ndarray, rank: int) -> "Basis":
        """Decompose (frame, navigator sample), keeping at most `rank` components. Real ones give a real V."""
        rows = np.asarray(navigators, np.result_type(navigators, float))
        # The Gram matrix of the shorter side is far quicker than an SVD, and double precision can afford it.
        tall = len(rows) > rows.shape[1]
        square = scipy.linalg.blas.zherk if np.iscomplexobj(rows) else scipy.linalg.blas.dsyrk
        gram = square(1.0, rows.T, trans=0 if tall else 2).conj()
        wanted = (max(len(gram) - rank, 0), len(gram) - 1)
        squares, vectors = scipy.linalg.eigh(gram, lower=False, subset_by_index=wanted)
        values, vectors = _strongest(squares, vectors, rank)
        if tall:
            return cls(rows @ vectors / values, values, vectors.conj().T)
        return cls(vectors, values, vectors.conj().T @ rows / values[:, None])

    def leading(self, rank: int) -> "Basis":
        """Keep the strongest components."""
        return Basis(self.vectors[:, :rank], self.values[:rank], self.patterns[:rank])

    def predict(self, navigators: np.ndarray) -> np.ndarray:
        """Find the rows of V, (frame, component), that best explain further navigators."""
        return (navigators.conj() @ self.patterns.T).conj() / self.values

    def slide(self, n_leaving: int, navigators: np.ndarray, rank: int) -> "Basis":
        """Drop the oldest frames and add new ones, by Brand's update: no earlier navigator is needed."""
        staying, rows = self.vectors[n_leaving:], np.asarray(navigators, np.result_type(navigators, float))
        if not len(staying):
            return Basis.of(rows, rank)
        # Any square root of the Gram matrix stands for the frames that stay, since only W and s are sought.
        summary = np.diag(self.values)
        if n_leaving:
            squares, axes = np.linalg.eigh(staying.conj().T @ staying)
            summary = np.sqrt(np.maximum(squares, 0))[:, None] * axes.conj().T * self.values
        if len(rows) > rows.shape[1]:
            small = Basis.of(np.concatenate([summary @ self.patterns, rows]), rank)
            turn = small.predict(self.values[:, None] * self.patterns)
            vectors = np.concatenate([staying @ turn, small.vectors[len(summary) :]])
            return Basis(vectors, small.values, small.patterns)
        # W's rows are orthonormal, so of all inner products only the new navigators' need the samples.
        overlap = self.patterns @ rows.conj().T
        cross = summary @ overlap
        gram = np.block([[summary @ summary.conj().T, cross], [cross.conj().T, rows @ rows.conj().T]])
        values, axes = _strongest(*np.linalg.eigh(gram), rank)
        old, new = summary.conj().T @ axes[: len(summary)] / values, axes[len(summary) :]
        patterns = np.hstack([old.conj().T, new.conj().T / values[:, None]]) @ np.vstack(
            [self.patterns, rows]
        )
        turn = self.values[:, None] * (old + overlap @ new / values) / values
        return Basis(np.concatenate([staying @ turn, new]), values, patterns)


def _strongest(squares: np.ndarray, axes: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Turn a Gram matrix's rising eigenvalues and their vectors into falling singular values and theirs."""
    if not squares[-1] > 0:
        raise ValueError("the navigators hold no signal")
    kept = np.flatnonzero(squares > _NEGLIGIBLE**2 * squares[-1])[::-1][:rank]
    return np.sqrt(squares[kept]), axes[:, kept]
