"""The residual step: a correction to the frames themselves, for what the subspace cannot hold.

The correction is a Gaussian process that is smooth in time and lies where things move. Its variance is
that of what the subspace left over of the readouts, beyond their noise, so a heart that does repeat gets
next to none. Over a short run of frames it needs only a few temporal components of its own, which makes
it one more small solve with a merged operator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from psstream.recon.encoding.coefficients import combine, quantile
from psstream.recon.encoding.interface import Encoding
from psstream.recon.frames import Lines
from psstream.recon.kernel.blur import blur
from psstream.recon.steps import completed
from psstream.recon.subspace.prior import MODEL_ERROR

# The correction's variance over the left-over power.
_GAIN = 6.0
# Its time scale over the movie's own, by the share of k-space in a frame: full frames lean less on others.
# With navigators it is always the longest, or aliasing would get into a basis that had none.
_DENSITIES, _SHARES_OF_TIME_SCALE = (0.05, 0.1), (0.55, 0.3)
# Frames.
_SHORTEST_SPAN, _FIRST_SPAN, _LONGEST_SPAN = 0.8, 2.0, 6.0
# In spans: the frames on either side whose readouts still tell about a frame's correction.
_REACH = 2.0
# A stream also meets slow changes that its basis has yet to learn, such as a breath deeper than any before.
# They have this share of the variance, and last this many spans.
_SLOW_SHARE, _SLOWER = 0.3, 5.0
_WEAKEST_COMPONENT = 0.3
# Pixels, and the variance where nothing moves over the mean.
_MOTION_BLUR, _EVERYWHERE = 1.2, 0.02
# Cycles a pixel at which the correction's spectrum has fallen to half: the base, and what each share of
# k-space in a frame adds. From a few readouts, fine detail would be guesswork.
_BANDWIDTH, _BANDWIDTH_BY_DENSITY = 0.035, 1.75
_NEGLIGIBLE = 0.05
# The share of pixels, those that move most, which the preconditioner is not exact for.
_LEAST = 0.02
_ITERATIONS_IN_A_HOP = 2
# What the hops so far count for in the next one's excess.
_FADING, _SLOW_FADING = 0.6, 0.9
_FRAMES_AT_ONCE = 32


@dataclass(frozen=True)
class Motion:
    """Where and how fast a movie changes.

    Attributes
    ----------
    power
        Each pixel's variance in time, (row, column), a little blurred.
    span
        The frames over which a correction stays much the same.
    """

    power: np.ndarray
    span: float

    @classmethod
    def of(cls, vectors: np.ndarray, coefficients: np.ndarray, density: float, navigated: bool) -> "Motion":
        """Measure the movie V·U, without what goes in step with its overall brightness.

        That is the fall to the steady state, which would make all motion seem slow, and to lie in the fat.
        """
        flat = coefficients.reshape(len(coefficients), -1)[:, ::3]
        gram, changing = flat @ flat.conj().T, vectors - vectors.mean(0)
        brightness = (changing @ gram @ vectors.mean(0).conj()).real
        changing -= np.outer(brightness, brightness @ changing) / (brightness @ brightness + 1e-300)
        squares, axes = np.linalg.eigh(changing.conj().T @ changing / len(vectors))
        parts = combine((axes * np.sqrt(np.maximum(squares, 0))).conj().T, coefficients)
        power = (np.abs(parts) ** 2).sum(0)
        if not power.mean() > 1e-12:
            return cls.unknown(power.shape)
        steps = np.diff(changing, axis=0)
        step_power = np.vdot(steps, steps @ gram).real / len(steps) / flat.shape[1]
        share = np.interp(0 if navigated else density, _DENSITIES, _SHARES_OF_TIME_SCALE)
        span = share * ((power.mean() / (step_power + 1e-30)) ** 0.5 - 1)
        return cls(blur(power, _MOTION_BLUR), float(np.clip(span, _SHORTEST_SPAN, _LONGEST_SPAN)))

    @classmethod
    def unknown(cls, shape: tuple[int, ...]) -> "Motion":
        """Expect change anywhere."""
        return cls(np.ones(shape, np.float32), _FIRST_SPAN)

    @cached_property
    def where(self) -> np.ndarray:
        """Where a correction is expected, (row, column), with a mean of 1."""
        return (self.power / (self.power.mean() + 1e-30) + _EVERYWHERE) / (1 + _EVERYWHERE)

    @property
    def reach(self) -> int:
        """The frames on either side whose readouts still tell about a frame's correction."""
        return max(1, round(_REACH * self.span))


@lru_cache(maxsize=32)
def _temporal_components(n_frames: int, span: float, slow_share: float) -> np.ndarray:
    """Give (frame, component), which turns independent unit coefficients into the process."""
    apart = (np.subtract.outer(np.arange(n_frames), np.arange(n_frames)) / span) ** 2
    covariance = (1 - slow_share) * np.exp(-apart / 2) + slow_share * np.exp(-apart / 2 / _SLOWER**2)
    squares, axes = np.linalg.eigh(covariance)
    kept = squares >= min(_WEAKEST_COMPONENT * span, squares[-1])
    return axes[:, kept] * np.sqrt(squares[kept])


@dataclass
class Correction:
    """The residual step for some frames, worked out run by run as they are asked for.

    Attributes
    ----------
    left_over
        What the subspace leaves over of each frame's readouts, after that of `n_before` earlier frames.
    excess
        See `Encoding.excess`.
    """

    encoding: Encoding
    left_over: Sequence[Lines]
    motion: Motion
    excess: np.ndarray
    noise: float
    iterations: int
    n_before: int = 0
    slow_share: float = 0.0
    _last: tuple[int, np.ndarray | None] = field(default=(-1, None), init=False, repr=False)

    def __call__(self, frames: np.ndarray, numbers: range) -> None:
        """Correct the frames with these numbers, in place. They may be the picture's part alone."""
        for frame, number in zip(frames, numbers, strict=True):
            run, place = divmod(number, _FRAMES_AT_ONCE)
            last = self._last
            if last[0] != run:
                last = self._last = (run, self._solve(self.n_before + run * _FRAMES_AT_ONCE))
            if last[1] is not None:
                part, correction = frame[:, self.encoding.columns], last[1][place]
                part += correction if part.shape == correction.shape else self.encoding.shown(correction)

    def _solve(self, start: int) -> np.ndarray | None:
        encoding, first = self.encoding, max(0, start - self.motion.reach)
        left_over = self.left_over[first : start + _FRAMES_AT_ONCE + self.motion.reach]
        vectors = _temporal_components(len(left_over), self.motion.span, self.slow_share)
        phi, identity = encoding.phi(left_over, vectors), np.eye(vectors.shape[1])
        variance = _GAIN * len(encoding.maps) * float(self.excess.mean()) + 1e-12
        weights = (self.noise**2 + MODEL_ERROR**2) / variance / self.motion.where
        least, size = quantile(weights[::2, ::2], _LEAST), encoding.size(phi)
        # Where the prior far outweighs the data nothing would come of it, and the solver passes over zeros.
        active = _NEGLIGIBLE * weights.min(0) < size
        if not active.any():
            return None
        bandwidth = _BANDWIDTH + _BANDWIDTH_BY_DENSITY * size * len(identity) / len(left_over)
        phi = encoding.roughened(phi, least / bandwidth**2)
        right_side = completed(encoding.right_side(left_over, vectors))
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


class Corrector:
    """Takes the residual step hop by hop, with the frames before each hop for company.

    Attributes
    ----------
    lasting_excess
        The excess of the last second or so.
    """

    def __init__(self, noise: float, excess: np.ndarray) -> None:
        self._noise = noise
        self._excess = self.lasting_excess = excess
        self._before: list[Lines] = []
        self._columns = slice(None)

    def follow(self, left_over: list[Lines], columns: slice) -> None:
        """Take these frames as the ones before the next hop, in the place of the last hop's."""
        self._before, self._columns = left_over, columns

    def note(self, encoding: Encoding, left_over: list[Lines]) -> None:
        """Count a hop's left-overs towards the excess."""
        excess = np.zeros_like(self._excess)
        excess[encoding.columns] = encoding.excess(left_over, self._noise)
        self._excess = excess + _FADING * (self._excess - excess)
        self.lasting_excess = excess + _SLOW_FADING * (self.lasting_excess - excess)

    def correction(self, encoding: Encoding, left_over: list[Lines], motion: Motion) -> Correction:
        """Take note of a hop, and give its correction, which costs nothing until it is used."""
        self.note(encoding, left_over)
        before = self._before
        if encoding.columns != self._columns:
            before = [_moved(lines, self._columns, encoding.columns, len(self._excess)) for lines in before]
        self._columns = encoding.columns
        run = before + left_over
        self._before = run[-motion.reach :]
        return Correction(
            encoding,
            run,
            motion,
            self._excess[encoding.columns],
            self._noise,
            _ITERATIONS_IN_A_HOP,
            len(before),
            _SLOW_SHARE,
        )


def _moved(lines: Lines, old: slice, new: slice, n_columns: int) -> Lines:
    """Give left-overs of some columns as those of others."""
    data = np.zeros((*lines.data.shape[:2], n_columns), np.complex64)
    data[..., old] = lines.data
    return Lines(data[..., new], lines.rows)
