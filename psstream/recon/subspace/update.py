"""The model update: new maps, basis, prior and equations from the history, with U carried into them.

It reads only what cannot change, so it runs on a worker while hops go on.
"""

from dataclasses import replace

import numpy as np

from psstream.recon.encoding.coefficients import combine
from psstream.recon.encoding.interface import Convergence, Encoding
from psstream.recon.frames import Frame, navigators_of
from psstream.recon.preparation.average import Average
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.history import Estimate, History
from psstream.recon.subspace.learning import initial_estimate
from psstream.recon.subspace.model import Model, Motion
from psstream.recon.subspace.placement import RowFit
from psstream.recon.subspace.plan import Plan
from psstream.recon.subspace.solver import Solver
from psstream.recon.subspace.sources import Frames, Navigators
from psstream.recon.subspace.system import Sampling, System

# New maps cost a pass over all frames, so they wait until this share of the history has come or gone.
# On a trajectory all that is kept of each frame must be made again too, so they wait four times as long.
_STALE_SHARE = 0.15
# Whole blocks of the kernel, whatever the processor.
_FEWEST_COLUMNS, _COLUMNS_A_STEP = 48, 16
# While frames are so few that it matters to the smoothing.
_EARLY_RANK = 16

Solved = tuple[Model, Solver | None]
"""A model, and the sums behind it in its moving columns, if hops can be added to them."""


def first_solution(
    plan: Plan, frames: list[Frame], following: np.ndarray | None, iterations: int
) -> tuple[History, Solved]:
    """Solve a series' first frames from nothing. `following` is the navigator after them, if it has come."""
    history = History(frames[0].reference[:0]).extended(frames, len(frames))
    average, images = Average(plan.layout, history.readouts(), history.reference), None
    sampling, encoding = Sampling(average.counts, len(frames)), average.encoding(plan.rules.adaptive)
    if plan.source.needs_images:
        rank = plan.rank_for(sampling)
        whole = initial_estimate(encoding, average.readouts, plan.levels.noise, sampling, rank)
        history = replace(history, estimates=(Estimate(whole, encoding, len(frames)),))
        images = encoding.shown(whole)
    history = history.described(features_of(plan, history, len(frames), images, following), plan.most_rank)
    solution = _solved(plan, history, sampling, encoding, None, iterations)
    return replace(history, estimates=()) if iterations else history, solution


def update(plan: Plan, history: History, old: Model, iterations: int) -> Solved:
    """Make the model of the history. `old` has a row of V for each of its frames."""
    average, encoding = Average(plan.layout, history.readouts(), history.reference), old.encoding
    sampling = Sampling(average.counts, len(history))
    n_changed = max(history.stop - old.mapped.stop, history.numbers.start - old.mapped.start)
    if n_changed >= (1 if encoding.separable else 4) * _STALE_SHARE * len(history):
        encoding = average.encoding(plan.rules.adaptive, encoding)
    return _solved(plan, history, sampling, encoding, old, iterations)


def features_of(
    plan: Plan, history: History, n_new: int, images: np.ndarray | None, following: np.ndarray | None
) -> np.ndarray:
    """Give what stands for the history's newest frames in the SVD. `images` are their pictures."""
    if not isinstance(source := plan.source, Navigators):
        assert images is not None
        return Frames.features(images)
    before = history.frames[-n_new - 1].navigator.data if n_new < len(history) else None
    smoothing = plan.method.smoothed * plan.levels.smoothing_for(len(history), plan.rank or _EARLY_RANK)
    return source.features(navigators_of(history.frames[-n_new:]), smoothing, before, following)


def _solved(
    plan: Plan, history: History, sampling: Sampling, encoding: Encoding, old: Model | None, iterations: int
) -> Solved:
    """With no `iterations`, and something to start from, U is only carried."""
    basis, noise = history.basis.leading(plan.rank_for(sampling)), plan.levels.noise
    weight, penalty, refine = plan.weight(sampling), plan.rules.penalty, plan.method.refine
    coefficients, convergence, solver = _carried(history, old, basis, encoding), Convergence(0, 0.0), None
    if iterations or coefficients is None:
        system = System.of(basis, history.readouts(), encoding, noise, sampling)
        if coefficients is None or penalty is None:
            assert refine is not None
            movie = refine(system, weight, coefficients)
            coefficients, convergence, iterations = movie.images, movie.convergence or convergence, 0
        if penalty:
            solver = Solver(system, penalty(system, weight, coefficients, history.model_error), coefficients)
            convergence = solver.improve(iterations) if iterations else convergence
            coefficients = solver.coefficients
    # A basis of navigators has no aliasing in it, and a quick correction would bring some.
    motion = Motion.of(basis.vectors, coefficients, sampling.density * plan.source.needs_images)
    columns = _moving_columns(motion) if solver and encoding.separable else slice(None)
    moving, motion = encoding.narrowed(columns), replace(motion, power=motion.power[:, columns])
    # A row is damped for noise, and for what the last solution gets wrong whatever the noise; tuned.
    precision = len(history) * (15 * noise**2 + 1e-3) * plan.source.precision(basis)
    encoded = moving.encoded(coefficients[..., columns], np.isrealobj(basis.vectors))
    rows = RowFit(plan.source, basis, encoded, precision)
    mapped = old.mapped if old and old.encoding is encoding else history.numbers
    subspace = coefficients, encoding, moving, motion, noise
    model = Model(*subspace, basis.vectors, rows, sampling, weight, convergence, mapped)
    return model, solver and solver.narrowed(moving)


def _carried(history: History, old: Model | None, basis: Basis, encoding: Encoding) -> np.ndarray | None:
    """Give U = X·Vᴴ in a new basis and new maps. X is the newest frames' estimates, and before them U·V."""
    adjoint = basis.vectors.conj().T.copy()
    sums: dict[Encoding, np.ndarray] = {}
    for estimate in history.estimates:
        stop = estimate.stop - history.stop + len(history)
        if len(images := estimate.images[max(0, len(estimate.images) - stop) :]):
            weights = adjoint[:, stop - len(images) : stop]
            sums[estimate.encoding] = combine(weights, images, onto=sums.get(estimate.encoding))
            weights[:] = 0
    if old:
        sums[old.encoding] = combine(adjoint @ old.vectors, old.coefficients, onto=sums.get(old.encoding))
    parts = [encoding.carried(images, theirs) for theirs, images in sums.items()]
    return sum(parts[1:], parts[0]) if parts else None


def _moving_columns(motion: Motion) -> slice:
    """Find the fewest columns with nine tenths of the motion, or else the best two fifths of all columns."""
    # A pixel that varies by more than a tenth of the heart's brightness counts no more, or fat would win.
    totals = np.cumsum([0, *np.minimum(motion.power, 0.1**2).sum(0)])
    for width in range(_FEWEST_COLUMNS, len(totals) - 1, _COLUMNS_A_STEP):
        sums = totals[width:] - totals[:-width]
        if sums.max() >= 0.9 * totals[-1] or width >= 0.4 * (len(totals) - 1):
            return slice(start := int(sums.argmax()), start + width)
    return slice(None)
