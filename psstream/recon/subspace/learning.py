"""The temporal basis from the frames themselves, which is the only way for a scan without navigators.

Each round takes the residual step, takes V from the corrected frames, and solves for U again. The first
starts from a movie without motion, so that its residual step has all the motion to find.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.ndimage

from psstream.recon.encoding.coefficients import combine
from psstream.recon.encoding.interface import Encoding
from psstream.recon.frames import Lines
from psstream.recon.kernel.blur import blur
from psstream.recon.steps import completed
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.following import Followed, Ground, followed
from psstream.recon.subspace.prior import SHARE_OF_PAPER_LAMBDA, relearn, unlearned
from psstream.recon.subspace.residual import Correction, Motion
from psstream.recon.subspace.solver import Solver
from psstream.recon.subspace.system import Movie, Sampling, System
from psstream.recon.threads import spans

_ITERATIONS, _STILL_ITERATIONS = 3, 5
# The smoothing of the frames' overall brightness: in frames, and in the time that covers k-space once.
_GAIN_BLUR, _GAIN_BLUR_IN_KSPACES = 1.5, 0.15
# Each round's share of the rank. A few strong components first keep aliasing from settling in the basis.
_ROUNDS = (0.3, 0.6, 1.0, 1.0)
_FRAMES_AT_ONCE = 32
# A longer movie's frames are made twice instead.
_MOST_BYTES_HELD = 128 << 20


def features_of(frames: np.ndarray) -> np.ndarray:
    """Stand in for navigators: real (frame, sample), from sums of 2 × 2 pixels of (frame, row, column)."""
    if min(frames.shape[1:]) >= 2:
        frames = frames[:, :-1:2] + frames[:, 1::2]
        frames = frames[:, :, :-1:2] + frames[:, :, 1::2]
    return np.ascontiguousarray(frames).reshape(len(frames), -1).view(np.float32)


def corrected(
    movie: Movie,
    encoding: Encoding,
    readouts: Sequence[Lines],
    noise: float,
    navigated: bool = False,
) -> Movie:
    """Add the residual step to a movie in the subspace."""
    assert movie.vectors is not None
    left_over = encoding.left_over(movie.vectors, movie.images, readouts)
    motion = Motion.of(
        movie.vectors, movie.images, sum(map(len, readouts)) / len(readouts) / encoding.n_rows, navigated
    )
    correction = Correction(
        encoding, left_over, motion, encoding.excess(left_over, noise), noise, _ITERATIONS
    )
    return replace(movie, correct=correction)


def shown(movie: Movie, encoding: Encoding) -> Movie:
    """Keep the part of a movie that is the picture."""
    return replace(movie, images=np.ascontiguousarray(encoding.shown(movie.images)), whole=movie.images)


def rebased(
    movie: Movie, encoding: Encoding, readouts: Sequence[Lines], noise: float, sampling: Sampling, rank: int
) -> tuple[System, np.ndarray]:
    """Give the system in the basis of a movie's frames, and those frames' coefficients in it."""
    parts = spans(len(movie), _FRAMES_AT_ONCE)
    frames = (
        [movie.frames(part) for part in parts]
        if len(movie) * movie.images[0].nbytes < _MOST_BYTES_HELD
        else None
    )
    features = [
        features_of(encoding.shown(frames[n] if frames else movie.frames(part)))
        for n, part in enumerate(parts)
    ]
    basis = Basis.of(np.concatenate(features), rank)
    start = np.zeros((len(basis.values), *encoding.shape), np.complex64)
    for number, part in enumerate(parts):
        combine(basis.vectors[part].T, frames[number] if frames else movie.frames(part), onto=start)
    return completed(System.of(basis, readouts, encoding, noise, sampling)), start


def learn(
    encoding: Encoding, readouts: Sequence[Lines], noise: float, sampling: Sampling, rank: int
) -> tuple[System, Movie]:
    """Find the system of frames without navigators, and its solution with the learned prior."""
    weight = SHARE_OF_PAPER_LAMBDA * sampling.paper_lambda()
    if encoding.costly and len(readouts) * encoding.maps[0].nbytes < _MOST_BYTES_HELD:
        # Spokes and arms cross the centre in every frame, so one pass finds what the rounds would.
        sketch = Movie(sketched(encoding, readouts, noise, sampling, 1.0)[0])
        system, start = rebased(sketch, encoding, readouts, noise, sampling, rank)
        return system, relearn(system, weight, start, 1)
    movie = _without_motion(encoding, readouts, noise, sampling)
    for share in _ROUNDS:
        movie = corrected(movie, encoding, readouts, noise)
        system, start = rebased(movie, encoding, readouts, noise, sampling, max(1, round(share * rank)))
        movie = relearn(system, weight, start, 1)
    return system, movie


def sketched(
    encoding: Encoding, readouts: Sequence[Lines], noise: float, sampling: Sampling, effort: float
) -> tuple[np.ndarray, list[Followed]]:
    """Make frames without navigators in one pass, from a movie without motion; see `followed`."""
    movie = _without_motion(encoding, readouts, noise, sampling)
    assert movie.vectors is not None
    # Until it is known where things move, bright tissue is expected to change most.
    motion = replace(Motion.unknown(encoding.shape), power=blur(np.abs(movie.frames(slice(1))[0]), 2) ** 2)
    return followed(Ground(movie.images, encoding, encoding, motion), movie.vectors, readouts, noise, effort)


def _without_motion(encoding: Encoding, readouts: Sequence[Lines], noise: float, sampling: Sampling) -> Movie:
    """Fit a still image whose parts may brighten and fade, all in step.

    On the way to the steady state, bright fat changes by far more than the heart moves. Left to the
    residual step, that would fold over the heart, and the folds would settle in the basis.
    """

    def fitted(courses: list[np.ndarray], start: Movie | None, iterations: int) -> Movie:
        basis = Basis.of(np.stack(courses, axis=1), len(courses))
        system = completed(System.of(basis, readouts, encoding, noise, sampling))
        images = None if start is None else combine(basis.vectors.T @ start.vectors, start.images)
        solver = Solver(system, unlearned(system, 0.0), images)
        return Movie(solver.coefficients, basis.vectors, solver.improve(iterations))

    steady = np.ones(len(readouts))
    still = fitted([steady], None, _STILL_ITERATIONS)
    assert still.vectors is not None
    sums = np.zeros((2, len(readouts)))
    for frame, rest in enumerate(encoding.left_over(still.vectors, still.images, readouts)):
        predicted = readouts[frame].data - rest.data
        sums[:, frame] = np.vdot(predicted, rest.data).real, np.vdot(predicted, predicted).real
    width = max(_GAIN_BLUR, _GAIN_BLUR_IN_KSPACES / sampling.density)
    beyond, power = scipy.ndimage.gaussian_filter1d(sums, width)
    gains = 1 + beyond / (power + 1e-30)
    return fitted([steady, gains], replace(still, vectors=gains[:, None] * still.vectors), _STILL_ITERATIONS)
