"""Data consistency for a block of frames: xₜ = U·vₜ + dₜ, for what the subspace cannot hold.

d minimises Σ ‖Eₜ·dₜ − rₜ‖² / σ² + dᴴ·K⁻¹·d, with rₜ the residual of U·vₜ. K is a Gaussian process that is
smooth in time and lies where things move. Its variance is the model error, so a heart that does repeat gets
next to no correction. Over a short block, K has only a few temporal components, which makes this one more
small solve with a Φ of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from psstream.recon.encoding.coefficients import combine, quantile
from psstream.recon.encoding.interface import Encoding
from psstream.recon.frames import Lines
from psstream.recon.subspace.model import Motion
from psstream.recon.subspace.prior import correction_variance

# A stream also meets slow changes that its basis has yet to learn, such as a breath deeper than any before.
# They have this share of the variance, and last this many spans; tuned.
SLOW_SHARE, _SLOWER = 0.3, 5
# Cycles a pixel at which the correction's spectrum has fallen to half: the base, and what each share of
# k-space in a frame adds. From a few readouts, fine detail would be guesswork; tuned.
_BANDWIDTH, _BANDWIDTH_BY_DENSITY = 0.035, 1.75
_FRAMES_AT_ONCE = 32


@lru_cache(maxsize=32)
def _temporal_components(n_frames: int, span: float, slow_share: float) -> np.ndarray:
    """Give (frame, component), which turns independent unit coefficients into the process."""
    apart = (np.subtract.outer(np.arange(n_frames), np.arange(n_frames)) / span) ** 2
    covariance = (1 - slow_share) * np.exp(-apart / 2) + slow_share * np.exp(-apart / 2 / _SLOWER**2)
    squares, axes = np.linalg.eigh(covariance)
    # The strongest is about 2.5 spans, so this keeps those with an eighth of its variance.
    kept = squares >= min(0.3 * span, squares[-1])
    return axes[:, kept] * np.sqrt(squares[kept])


@dataclass
class Correction:
    """The dₜ of some frames, worked out block by block as they are asked for.

    Attributes
    ----------
    residuals
        Each frame's rₜ, after those of `n_before` earlier frames.
    model_error
        See `Encoding.model_error`.
    """

    encoding: Encoding
    residuals: Sequence[Lines]
    motion: Motion
    model_error: np.ndarray
    noise: float
    iterations: int
    n_before: int = 0
    slow_share: float = 0.0
    _last: tuple[int, np.ndarray | None] = field(default=(-1, None), init=False, repr=False)

    def __call__(self, frames: np.ndarray, numbers: range) -> None:
        """Correct the frames with these numbers, in place. They may be the picture's part alone."""
        for frame, number in zip(frames, numbers, strict=True):
            block, place = divmod(number, _FRAMES_AT_ONCE)
            last = self._last
            if last[0] != block:
                last = self._last = (block, self._solve(self.n_before + block * _FRAMES_AT_ONCE))
            if last[1] is not None:
                part, correction = frame[:, self.encoding.columns], last[1][place]
                part += correction if part.shape == correction.shape else self.encoding.shown(correction)

    def _solve(self, start: int) -> np.ndarray | None:
        encoding, first = self.encoding, max(0, start - self.motion.reach)
        residuals = self.residuals[first : start + _FRAMES_AT_ONCE + self.motion.reach]
        vectors = _temporal_components(len(residuals), self.motion.span, self.slow_share)
        phi, identity = encoding.phi(residuals, vectors), np.eye(vectors.shape[1])
        weights = 1 / (correction_variance(encoding, self.model_error, self.noise) * self.motion.where)
        # The preconditioner is made for the pixels that move most, short of the last fiftieth.
        least, size = quantile(weights[::2, ::2], 1 / 50), encoding.size(phi)
        # Where the prior is twenty times the data nothing would come of it, and the solver passes over zeros.
        active = weights.min(0) < 20 * size
        if not active.any():
            return None
        bandwidth = _BANDWIDTH + _BANDWIDTH_BY_DENSITY * size * len(identity) / len(residuals)
        phi = encoding.roughened(phi, least / bandwidth**2)
        right_side = encoding.right_side(residuals, vectors)
        right_side *= active
        images, _ = encoding.operator(phi).solve(
            right_side,
            inverse=encoding.preconditioner(phi, least * identity),
            weights=weights,
            scales=np.sqrt((size + least) / (size + weights)),
            tolerance=0,
            most_iterations=self.iterations,
        )
        return combine(vectors[start - first : start - first + _FRAMES_AT_ONCE], images)
