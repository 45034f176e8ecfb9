"""The temporal basis from the frames themselves, which is the only way for a scan without navigators.

Each round applies data consistency, takes V from the corrected frames, and solves for U again. The first
starts from a movie without motion, so that data consistency has all the motion to find.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
import scipy.ndimage

from psstream.recon.encoding.coefficients import combine
from psstream.recon.encoding.interface import Encoding
from psstream.recon.frames import Lines
from psstream.recon.kernel.blur import blur
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.block import Correction
from psstream.recon.subspace.model import Motion, Subspace
from psstream.recon.subspace.prior import SHARE_OF_PAPER_LAMBDA, relearn, unlearned
from psstream.recon.subspace.recursion import HURRIED, LEAD, Filtered, smoothed
from psstream.recon.subspace.solver import Solver
from psstream.recon.subspace.sources import Frames
from psstream.recon.subspace.system import Movie, Sampling, System
from psstream.recon.threads import in_parallel, spans

_ITERATIONS, _STILL_ITERATIONS = 3, 5
# Each round's tenths of the rank. A few strong components first keep aliasing from settling in the basis.
_ROUNDS = (3, 6, 10, 10)
# A long movie's SVD is updated a piece at a time, since its features would take more memory than all else.
_FRAMES_AT_ONCE, _PARTS_IN_AN_SVD = 32, 10
# A longer movie's frames are made twice instead.
_MOST_BYTES_HELD = 128 << 20


def corrected(
    movie: Movie, encoding: Encoding, readouts: Sequence[Lines], noise: float, density: float
) -> Movie:
    """Add data consistency to a movie in the subspace; see `Motion.of` for `density`."""
    assert movie.vectors is not None
    residuals = encoding.residuals(movie.vectors, movie.images, readouts)
    motion = Motion.of(movie.vectors, movie.images, density)
    correction = Correction(
        encoding, residuals, motion, encoding.model_error(residuals, noise), noise, _ITERATIONS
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
    basis = None
    for some in spans(len(parts), _PARTS_IN_AN_SVD):
        made = frames[some] if frames else map(movie.frames, parts[some])
        features = np.concatenate([Frames.features(encoding.shown(images)) for images in made])
        basis = (basis or Basis.empty(features.shape[1])).slide(0, features, 2 * rank)
    assert basis is not None
    basis = basis.leading(rank)
    start = np.zeros((len(basis.values), *encoding.shape), np.complex64)
    for number, part in enumerate(parts):
        combine(basis.vectors[part].T, frames[number] if frames else movie.frames(part), onto=start)
    return System.of(basis, readouts, encoding, noise, sampling), start


def learn(
    encoding: Encoding, readouts: Sequence[Lines], noise: float, sampling: Sampling, rank: int
) -> tuple[System, Movie]:
    """Find the system of frames without navigators, and its solution with the learned prior."""
    weight = SHARE_OF_PAPER_LAMBDA * sampling.paper_lambda()
    if _stand_alone(encoding, sampling) and len(readouts) * encoding.maps[0].nbytes < _MOST_BYTES_HELD:
        movie = Movie(_filtered(encoding, readouts, noise, sampling, 1.0))
        system, start = rebased(movie, encoding, readouts, noise, sampling, rank)
        return system, relearn(system, weight, start, 1)
    movie = _without_motion(encoding, readouts, noise, sampling)
    for tenths in _ROUNDS:
        movie = corrected(movie, encoding, readouts, noise, sampling.density)
        system, start = rebased(movie, encoding, readouts, noise, sampling, max(1, round(tenths * rank / 10)))
        movie = relearn(system, weight, start, 1)
    return system, movie


def initial_estimate(
    encoding: Encoding, readouts: Sequence[Lines], noise: float, sampling: Sampling, rank: int
) -> np.ndarray:
    """Make the whole images of frames without navigators, well enough to take a first basis from."""
    if _stand_alone(encoding, sampling):
        return _filtered(encoding, readouts, noise, sampling, HURRIED)
    movie = learn(encoding, readouts, noise, sampling, rank)[1]
    return corrected(movie, encoding, readouts, noise, sampling.density).frames()


def _stand_alone(encoding: Encoding, sampling: Sampling) -> bool:
    """Say whether each frame has the centre of k-space, so that one pass finds it however unlike the last."""
    centre = sampling.counts[max(len(sampling.counts) // 2 - 2, 0) :][:5]
    return not encoding.separable or centre.min() >= sampling.n_frames // 2


def _filtered(
    encoding: Encoding, readouts: Sequence[Lines], noise: float, sampling: Sampling, effort: float
) -> np.ndarray:
    """Filter a movie without motion, from the middle to both ends, which two cores can share."""
    movie, middle = _without_motion(encoding, readouts, noise, sampling), len(readouts) // 2
    vectors, first, lead = (
        movie.vectors,
        movie.frames(slice(1))[0],
        min(LEAD, middle, len(readouts) - middle - 1),
    )
    assert vectors is not None
    # Until it is known where things move, bright tissue is expected to change most.
    start = Filtered(
        Subspace(movie.images, encoding, encoding, Motion(blur(np.abs(first), 2) ** 2), noise), first
    )

    def half(numbers: range) -> np.ndarray:
        frames = accumulate(
            numbers, lambda last, n: last.next(vectors[n], readouts[n], effort), initial=start
        )
        return smoothed(list(frames)[1:], encoding)

    earlier, later = in_parallel(half, [range(middle + lead, -1, -1), range(middle - lead, len(readouts))])
    return np.concatenate([earlier[:lead:-1], later[lead:]])


def _without_motion(encoding: Encoding, readouts: Sequence[Lines], noise: float, sampling: Sampling) -> Movie:
    """Fit a still image whose parts may brighten and fade, all in step.

    On the way to the steady state, bright fat changes by far more than the heart moves. Left to
    data consistency, that would fold over the heart, and the folds would settle in the basis.
    """

    def fitted(courses: list[np.ndarray], start: Movie | None, iterations: int) -> Movie:
        basis = Basis.of(np.stack(courses, axis=1), len(courses))
        system = System.of(basis, readouts, encoding, noise, sampling)
        images = None if start is None else combine(basis.vectors.T @ start.vectors, start.images)
        solver = Solver(system, unlearned(system, 0.0), images)
        return Movie(solver.coefficients, basis.vectors, solver.improve(iterations))

    steady = np.ones(len(readouts))
    still = fitted([steady], None, _STILL_ITERATIONS)
    assert still.vectors is not None
    sums = np.zeros((2, len(readouts)))
    for frame, rest in enumerate(encoding.residuals(still.vectors, still.images, readouts)):
        predicted = readouts[frame].data - rest.data
        sums[:, frame] = np.vdot(predicted, rest.data).real, np.vdot(predicted, predicted).real
    # In frames. One frame's few rows tell little of the overall brightness.
    width = max(1.5, 0.15 / sampling.density)
    beyond, power = scipy.ndimage.gaussian_filter1d(sums, width)
    gains = 1 + beyond / (power + 1e-30)
    return fitted([steady, gains], replace(still, vectors=gains[:, None] * still.vectors), _STILL_ITERATIONS)
