"""Follows one series as it arrives, at two rates.

Each hop updates the SVD, adds its readouts to Φ and to CG's residual in the basis that stands, iterates,
and applies data consistency. Now and then a model update, on a worker, brings in the SVD's new basis.
"""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from dataclasses import dataclass, replace

import numpy as np

from psstream.recon.frames import Frame, Lines
from psstream.recon.subspace.block import SLOW_SHARE, Correction
from psstream.recon.subspace.change import Change
from psstream.recon.subspace.history import Estimate
from psstream.recon.subspace.misfit import DISTRUSTED, Misfit
from psstream.recon.subspace.plan import Plan
from psstream.recon.subspace.recursion import Filtered, FilterState, smoothed
from psstream.recon.subspace.system import Movie
from psstream.recon.subspace.update import Solved, features_of, first_solution, update

# Until this age a basis lacks so much that frames wait for an update that they need. After it, each hop
# iterates on a falling share of the columns. It is about four beats and a breath.
_YOUNG_SECONDS = 3.5
# Beyond this, frames come later rather than from so old a model.
_MOST_OVERDUE_SECONDS = 2
_BLOCK_ITERATIONS = 2
_FIRST_ITERATIONS = 4
# What earlier hops count for in the model error, since one hop's few readouts tell it only roughly.
_FADING = 0.4


@dataclass(frozen=True)
class Effort:
    """What a hop may spend.

    Attributes
    ----------
    iterations
        Of CG. With none, its readouts stay out of Φ until the next model update.
    consistency
        The share of data consistency's usual iterations.
    slack
        The seconds by which the hop is early, or if negative late. With None there is no clock: updates are
        then adopted at fixed hops, however long they take, so that results repeat.
    """

    iterations: int = 1
    consistency: float = 1.0
    slack: float | None = None


@dataclass(frozen=True)
class Start:
    """What comes with a solution from nothing: its own pictures, and what live frames go on from."""

    movie: Movie
    state: FilterState
    misfit: Misfit | None


@dataclass(frozen=True)
class _Update:
    """One that is under way, of the history up to `stop`, and the `stop` at which it is due."""

    future: Future[Solved]
    stop: int
    due: int


class Tracker:
    """Reconstructs one series hop by hop. Its cost and memory do not depend on how long the scan has run.

    Parameters
    ----------
    frames, following
        The warm-up, which is solved at once, and the navigator after it if that has come.

    Attributes
    ----------
    misfits
        Of the newest hop's frames, from before their readouts were used.
    start
        Until the first hop.
    """

    def __init__(
        self, plan: Plan, worker: Executor, frames: list[Frame], following: np.ndarray | None, effort: Effort
    ) -> None:
        self.plan, self._worker = plan, worker
        iterations = 0 if self._cannot_wait(effort) else _FIRST_ITERATIONS
        solved = worker.submit(first_solution, plan, frames, following, iterations)
        self.history, (self.model, self._solver) = solved.result()
        self._update: _Update | None = None
        self._change: Change | None = None
        self._updated, self._is_urgent = self.history.stop, False
        model, readouts = self.model, self.history.readouts()
        residuals = model.encoding.residuals(model.vectors, model.coefficients, readouts)
        self.misfit = Misfit(model.encoding, readouts, model.noise)
        self.misfits = self.misfit.fitted(readouts, residuals, len(model.coefficients))
        self.history = replace(self.history, model_error=model.encoding.model_error(residuals, model.noise))
        estimates = self.history.estimates
        whole = Movie(estimates[0].images) if estimates else self._corrected(len(frames), 1.0)
        # In this order, the correction of the last block is solved only once.
        pictures, last = self._shown(whole).frames(), whole.frames(slice(-1, None))[0]
        self._placement = model.rows.after(frames)
        frame = Filtered(model, last, correction=last if plan.recursive_live else None)
        state = FilterState(self._placement, frame.on(model, self._placement.vector))
        self.start: Start | None = Start(Movie(pictures), state, self.misfit.afresh())
        if estimates:
            self._is_urgent = True
            self._keep_up_to_date(replace(effort, slack=-math.inf))

    @property
    def is_young(self) -> bool:
        return self._age_seconds() < _YOUNG_SECONDS

    @property
    def can_spare_effort(self) -> bool:
        """Whether a hop keeps the heart's motion with less.

        The filter does. A block does only on a settled basis that does not learn from its frames.
        """
        plan = self.plan
        return plan.recursive or bool(plan.rules.penalty and not (self.is_young or plan.source.needs_images))

    @property
    def is_busy(self) -> bool:
        """Whether an update is under way that needs the cores for several hops, as on a trajectory."""
        return self.plan.recursive and self._update is not None and not self._update.future.done()

    @property
    def is_overdue(self) -> bool:
        """Whether a model update that is due has not been adopted."""
        return self._update is not None and self._update.due + self.plan.hop < self.history.stop

    def advance(
        self,
        frames: list[Frame],
        following: np.ndarray | None,
        effort: Effort,
        filtered: Sequence[Filtered] = (),
    ) -> Iterator[Movie]:
        """Add a hop's frames, which come `filtered` already if the plan is `recursive`.

        Yields their pictures once, as soon as it has them. The hop is over only when this has run to its end.
        """
        running, stop = self._update, self.history.stop + len(frames)
        if running and (running.due < stop or (effort.slack is not None and running.future.done())):
            is_stale = (stop - running.due) * self.plan.frame_seconds > _MOST_OVERDUE_SECONDS
            self._adopt(running, effort, None if is_stale else effort.slack)
        plan, before, readouts, self.start = self.plan, self.model, [one.imaging for one in frames], None
        if filtered:
            innovations = [one.innovation or lines[:0] for one, lines in zip(filtered, readouts, strict=True)]
        else:
            vectors, self._placement = self._placement.by(before.rows).rows(frames)
            innovations = before.residuals(vectors, readouts)
        self.misfits = self.misfit.following(readouts, innovations)
        self.history = self.history.extended(frames, self._frames_to_keep(frames))
        if filtered:
            movie = Movie(smoothed(filtered, before.encoding))
            if self._cannot_wait(effort):
                yield self._shown(movie)
            vectors = before.basis.predict(self._describe(movie, following))
            self._iterate(vectors, effort)
        else:
            self._iterate(vectors, effort, innovations)
            movie = self._corrected(len(frames), effort.consistency)
            movie = Movie(movie.frames()) if plan.source.needs_images else movie
            self._describe(movie, following)
        movie = self._shown(movie)
        self._is_urgent |= not plan.rules.penalty or (self.is_young and plan.source.is_new(vectors))
        is_renewed = self._keep_up_to_date(effort)
        if not self._cannot_wait(effort):
            yield self._shown(self._corrected(len(frames), effort.consistency)) if is_renewed else movie

    def _cannot_wait(self, effort: Effort) -> bool:
        """Say whether frames go out without waiting for any solve. On a trajectory one takes several hops."""
        hop_seconds = self.plan.hop * self.plan.frame_seconds
        return self.plan.recursive and effort.slack is not None and effort.slack < hop_seconds

    def _frames_to_keep(self, frames: list[Frame]) -> int:
        """Watch for a change. The history is cut back to one that lasts, once a warm-up has come since."""
        change, plan, failing = self._change, self.plan, np.flatnonzero(self.misfits >= DISTRUSTED)
        if change is None:
            if len(failing):
                self._change, self._is_urgent = Change(self.history.stop + int(failing[0]), self.model), True
        elif (n_since := self.history.stop + len(frames) - change.frame) >= plan.warm_up:
            self._change = None
            if plan.shortening and change.lasts(frames, self.misfit):
                self._is_urgent = True
                return min(n_since, plan.history)
        return plan.history

    def _age_seconds(self) -> float:
        """Give the time for which the scan has been as it is now, as far as the history reaches."""
        n_frames = len(self.history) if self._change is None else self.history.stop - self._change.frame
        return n_frames * self.plan.frame_seconds

    def _describe(self, movie: Movie, following: np.ndarray | None) -> np.ndarray:
        """Update the SVD with the newest frames, and give their features."""
        history, encoding, pictures = self.history, self.model.encoding, None
        if movie.vectors is None:
            # An update that is held up must not make these pile up.
            oldest = history.stop - 2 * self.plan.period(math.inf)
            kept = [estimate for estimate in history.estimates if estimate.stop > oldest]
            history = replace(history, estimates=(*kept, Estimate(movie.images, encoding, history.stop)))
            pictures = encoding.shown(movie.images)
        features = features_of(self.plan, history, len(movie), pictures, following)
        self.history = history.described(features, self.plan.most_rank)
        return features

    def _iterate(self, vectors: np.ndarray, effort: Effort, residuals: list[Lines] | None = None) -> None:
        """Add the newest frames, which have these rows of V, to the equations, and run warm-started CG."""
        model, solver = self.model, self._solver
        coefficients, convergence = model.coefficients, replace(model.convergence, iterations=0)
        if solver and effort.iterations:
            residuals = residuals or model.residuals(vectors, self.history.readouts(len(vectors)))
            solver.add(residuals, vectors, model.vectors[-1])
            convergence = solver.improve(effort.iterations, _YOUNG_SECONDS / self._age_seconds())
            if convergence.iterations:
                coefficients = coefficients.copy()
                coefficients[..., model.moving.columns] = solver.coefficients
            if self.plan.recursive:
                self._note(residuals)
        vectors = np.concatenate([model.vectors, vectors])[-len(self.history) :]
        self.model = replace(model, coefficients=coefficients, vectors=vectors, convergence=convergence)

    def _note(self, residuals: list[Lines]) -> None:
        """Count the newest frames' residuals towards the model error."""
        model = self.model
        error = np.zeros(model.encoding.shape[1], np.float32)
        error[model.moving.columns] = model.moving.model_error(residuals, model.noise)
        self.history = replace(self.history, model_error=error + _FADING * (self.history.model_error - error))

    def _corrected(self, n_new: int, effort: float) -> Movie:
        """Give the newest frames' whole images, with data consistency as a block."""
        model, n_read = self.model, min(n_new + self.model.motion.reach, len(self.history))
        movie = Movie(model.coefficients, model.vectors[-n_new:], model.convergence)
        if not (self.plan.rules.adaptive or self.plan.source.needs_images):
            return movie
        residuals = model.residuals(model.vectors[-n_read:], self.history.readouts(n_read))
        self._note(residuals[-n_new:])
        error, iterations = self.history.model_error[model.moving.columns], round(effort * _BLOCK_ITERATIONS)
        correction = Correction(
            model.moving, residuals, model.motion, error, model.noise, iterations, n_read - n_new, SLOW_SHARE
        )
        return replace(movie, correct=correction)

    def _shown(self, movie: Movie) -> Movie:
        """Leave out what is not the picture, and a correction that only served to learn the basis."""
        images = self.model.encoding.shown(movie.images)
        return replace(movie, images=images, correct=movie.correct if self.plan.rules.adaptive else None)

    def _keep_up_to_date(self, effort: Effort) -> bool:
        """Begin an update if it is time. Says whether one was needed at once, and has been adopted."""
        plan, stop, is_urgent = self.plan, self.history.stop, self._is_urgent
        if self._update and is_urgent:
            self._adopt(self._update, effort, effort.slack)
        period = plan.period(self._age_seconds())
        if self._update or not (is_urgent or stop - self._updated >= period):
            return False
        iterations = plan.source.urgent_iterations if is_urgent else plan.source.iterations
        future = self._worker.submit(update, plan, self.history, self.model, iterations)
        self._update = _Update(future, stop, stop + (0 if is_urgent else int(period / 2)))
        self.history, self._updated, self._is_urgent = replace(self.history, estimates=()), stop, False
        return is_urgent and self._adopt(self._update, effort, effort.slack)

    def _adopt(self, update: _Update, effort: Effort, patience: float | None) -> bool:
        if wait([update.future], patience and max(patience, 0)).not_done:
            return False
        (self.model, self._solver), self._update = update.future.result(), None
        if n_since := min(self.history.stop - update.stop, len(self.history)):
            tracked = self.history.basis
            turn = self.model.basis.predict(tracked.values[:, None] * tracked.patterns)
            self._iterate(
                tracked.vectors[-n_since:] @ turn, Effort(0) if self._cannot_wait(effort) else effort
            )
        return True
