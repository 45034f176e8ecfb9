"""Follows one series as it arrives, at two rates.

Each hop updates the SVD, adds its readouts to Φ and to CG's residual in the basis that stands, iterates,
and makes its frames. Now and then a renewal, spread over several hops, brings in the SVD's new basis. Where
that would cost too much, a hop follows its frames one by one, and Φ and CG are the renewals' alone.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from psstream.recon.encoding.interface import Convergence
from psstream.recon.frames import Frame, Lines, navigators_of, smooth_in_time
from psstream.recon.method import Method
from psstream.recon.preparation.average import Layout, average_for
from psstream.recon.preparation.calibration import Levels
from psstream.recon.steps import Steps, completed
from psstream.recon.subspace import learning
from psstream.recon.subspace.budget import Budget
from psstream.recon.subspace.change import Change
from psstream.recon.subspace.following import HURRIED, Followed, Follower, Ground, followed
from psstream.recon.subspace.history import History
from psstream.recon.subspace.misfit import DISTRUSTED, Misfit
from psstream.recon.subspace.predictor import FRAMES_REMEMBERED, Predictor
from psstream.recon.subspace.renewal import Renewer, Standing
from psstream.recon.subspace.residual import Corrector
from psstream.recon.subspace.solver import Solver
from psstream.recon.subspace.starting import First, Starter
from psstream.recon.subspace.system import Movie, Sampling

# The older a scan is, the less a second of it teaches. Renewals are this many seconds apart at an age of
# one second, and further by a power of the age, up to a limit.
_FIRST_SECONDS, _SLOWING, _LONGEST_SECONDS = 0.09, 1.5, 4.0
# For the same reason, past this age each hop iterates on a falling share of the columns.
_ALL_COLUMNS_SECONDS = 4.0
# A renewal has about this many steps, and is spread over this share of the time to the next.
_STEPS, _SPREAD = 9, 0.5
_HOP_ITERATIONS = 1
# Without navigators, a young basis lacks so much that each hop is worth a renewal of its own.
_YOUNG_SECONDS = 3.5
# With them, so is a hop that has this much of some component, over all the frames before it.
_MUCH_THAT_IS_NEW = 0.8


@dataclass(frozen=True)
class Plan:
    """What a tracker is asked for.

    Attributes
    ----------
    rank, regularisation
        None to let them follow the data.
    hop, history, warm_up
        In frames. The history is the most that is kept, and is never cut to less than the warm-up.
    shortening
        Whether the history is cut when the scan has changed for good.
    predicting
        Whether the models will be used for live frames.
    overlap
        Frames before each hop that are given again with it, better for having frames after them. Only for
        a series without navigators.
    """

    method: Method
    rank: int | None
    regularisation: float | None
    frame_seconds: float
    hop: int
    history: int
    warm_up: int
    shortening: bool = False
    predicting: bool = False
    overlap: int = 0

    def weight(self, sampling: Sampling) -> float:
        """Give λ."""
        if self.regularisation is not None:
            return self.regularisation
        return self.method.stream_factor * self.method.regularisation(sampling)


@dataclass
class _Renewal:
    steps: Steps[Standing]
    since: list[tuple[Lines, np.ndarray]] = field(default_factory=list)


class Tracker:
    """Reconstructs one series hop by hop. Its cost and memory do not depend on how long the scan has run."""

    standing: Standing

    def __init__(self, layout: Layout, levels: Levels, plan: Plan, first: Frame) -> None:
        assert plan.method.rules is not None
        self._levels, self._plan, self._rules = levels, plan, plan.method.rules
        self._navigated = len(first.navigator) > 0
        self.history = History(average_for(layout, first))
        self._renewal: _Renewal | None = None
        self._change: Change | None = None
        self._follower = Follower(levels.noise, plan.overlap)
        # The whole image of the last frame, if it has been made, in the maps that stand.
        self._last: np.ndarray | None = None
        self._newest: deque[np.ndarray] = deque(maxlen=math.ceil(_LONGEST_SECONDS / plan.frame_seconds))

    def start(self, frames: Sequence[Frame], following: np.ndarray | None) -> tuple[Movie, np.ndarray]:
        """Solve the first frames from nothing. Gives them, and each one's misfit."""
        history, noise = self.history, self._levels.noise
        history.add(frames, len(frames))
        encoding, readouts = history.encoding(self._rules.adaptive), history.readouts
        sampling, self._complex_basis = history.sampling(), encoding.complex_basis
        self.budget, self.misfit = Budget.of(encoding, self._navigated), Misfit(encoding, readouts, noise)
        predicting = self._plan.predicting or self._rules.adaptive or not self._navigated
        assert self._plan.method.refine is not None
        self._renewer = Renewer(
            self._rules, self._plan.weight, noise, predicting, self.budget, self._plan.method.refine
        )
        self._most_rank = self._plan.rank or min(self._rules.most_rank, self.budget.most_rank)
        rank, weight = self._rank(), self._plan.weight(sampling)
        starter = Starter(
            history, encoding, self._plan.method, self.budget, noise, weight, rank, self._most_rank
        )
        if self._navigated:
            first = starter.from_navigators(self._features(frames, None, following))
        else:
            first = starter.from_frames()
        basis, self._corrector = history.basis.leading(rank), Corrector(noise, first.excess)
        self.standing = self._renewer.standing(history, basis, sampling, first.fit, first.convergence)
        self._renewed = history.stop
        self._adopt(self.standing)
        n_fitted = len(basis.values) if first.sketch is None else 0
        return self._shown(self._first_movie(first)), self.misfit.fitted(readouts, first.left_over, n_fitted)

    def _first_movie(self, first: First) -> Movie:
        """Take the first frames' residual step, in the way that the later ones will go on with."""
        ground, vectors, noise = self.standing.ground(), first.fit.vectors, self._levels.noise
        if ground and self.budget.frame_by_frame:
            images = first.sketch
            if images is None:
                images = followed(ground, vectors, self.history.readouts, noise)[0]
            self._last = images[-1].copy()
            if self._rules.adaptive:
                return Movie(images, None, first.convergence)
        columns = self.standing.solver.encoding.columns
        narrow = [replace(lines, data=lines.data[..., columns]) for lines in first.left_over]
        return self._movie(vectors, narrow, first.convergence)

    def advance(
        self,
        frames: Sequence[Frame],
        following: np.ndarray | None,
        iterate: bool = True,
        correct: bool = True,
        known: Sequence[Followed] = (),
    ) -> tuple[Movie, np.ndarray]:
        """Add a hop's frames. Gives them, until the next call, and each one's misfit from before it was used.

        The movie begins with the plan's `overlap`, as far as it is at hand.

        Parameters
        ----------
        following
            The navigator after these frames, if it has arrived.
        iterate, correct
            False to save time by leaving out CG, or as much of the residual step as can be spared.
        known
            The first of these frames, if another follower has made them already.
        """
        history, solver = self.history, self.standing.solver
        readouts, vectors = [frame.imaging for frame in frames], self._rows(frames, known)
        made = None
        # Without navigators, a hop that gets no CG lacks more than one small solve could make up.
        is_followed = self.budget.frame_by_frame or not (self._navigated or iterate)
        if is_followed and (ground := self.standing.ground()):
            self._follower.stand_on(ground, solver.vectors[-1:], self._last)
            made, each = self._follower.run(vectors, readouts, 1.0 if correct else HURRIED, known)
            left_over, unforeseen = [one.left_over for one in each], [one.unforeseen for one in each]
            self._corrector.note(solver.encoding, left_over)
            self._corrector.follow(left_over[-ground.motion.reach :], solver.encoding.columns)
        else:
            unforeseen = left_over = solver.left_over(readouts, vectors)
        misfits = self.misfit.following(readouts, unforeseen)
        most, surprised = self._watch(frames, misfits)
        before = history.frames[-1].navigator.data
        at_once = not self._rules.adaptive or most < self._plan.history or (surprised and iterate)
        history.add(frames, most)
        young = self._age_seconds() < _YOUNG_SECONDS
        if self._navigated:
            if made is not None:
                self._remember(made, len(readouts))
            self._describe(readouts, self._features(frames, before, following))
            if at_once or (iterate and young and np.linalg.norm(vectors, 2) ** 2 > _MUCH_THAT_IS_NEW):
                solver.extend(vectors)
                return self._after_renewal(len(readouts)), misfits
        if iterate and isinstance(solver, Solver):
            share = _ALL_COLUMNS_SECONDS / self._age_seconds()
            convergence = self.standing.improve(left_over, vectors, _HOP_ITERATIONS, share)
        else:
            # The next renewal takes these readouts in.
            solver.extend(vectors)
            convergence = replace(self.standing.convergence, iterations=0)
        if made is not None:
            movie = Movie(made, None, self.standing.convergence)
        else:
            if convergence.iterations:
                left_over = solver.left_over(readouts, vectors)
            movie = self._movie(vectors, left_over, convergence)
            movie = movie if correct else replace(movie, correct=None)
        if not self._navigated:
            images = movie.frames()
            self._remember(images, len(readouts))
            self._describe(readouts, learning.features_of(solver.encoding.shown(images[-len(readouts) :])))
            # A young basis that waits would let bright fat's change fall on the heart. Merged hops,
            # as after the first solve, are so far from it that they are worth a renewal however late.
            if at_once or (young and (iterate or len(frames) > self._plan.hop)):
                return self._after_renewal(len(readouts)), misfits
        return self._shown(movie), misfits

    def coefficients(self) -> np.ndarray:
        """Copy the picture's part of U, for the standing model."""
        return self.standing.encoding.shown(self.standing.coefficients).copy()

    def ground(self) -> Ground | None:
        """Give a solution that stays as it is, if following it makes better live frames."""
        ground = self.standing.ground()
        if not (ground and self._rules.adaptive):
            return None
        if self.budget.frame_by_frame:
            return ground
        return None if self._navigated else replace(ground, coefficients=ground.coefficients.copy())

    def steps_due(self, n_hops: int = 1) -> int:
        """Count the steps of renewal that fall to the last hops."""
        seconds = min(_FIRST_SECONDS * self._age_seconds() ** _SLOWING, _LONGEST_SECONDS)
        period = max(seconds, self.budget.shortest_seconds) / self._plan.frame_seconds
        if self._renewal is None and self.history.stop - self._renewed < max(period, 1):
            return 0
        return math.ceil(n_hops * _STEPS * self._plan.hop / max(1.0, _SPREAD * period))

    def step(self) -> bool:
        """Take a step of renewal, and say whether there are more."""
        if self._renewal is None:
            self._begin_renewal(self.budget.iterations)
            return True
        try:
            next(self._renewal.steps)
        except StopIteration as end:
            self._adopt(end.value)
        return self._renewal is not None

    @property
    def is_renewing(self) -> bool:
        return self._renewal is not None

    def renew_without_solving(self) -> None:
        """Bring in the new basis now, in the place of a renewal. The frames must have been followed."""
        self._renewed = self.history.stop
        self._adopt(
            self._renewer.without_solving(self.history, self._rank(), self.standing, list(self._newest))
        )

    def _age_seconds(self) -> float:
        """Give the time for which the scan has been as it is now, as far as the history reaches."""
        n_frames = len(self.history) if self._change is None else self.history.stop - self._change.frame
        return n_frames * self._plan.frame_seconds

    def _rank(self) -> int:
        return self._plan.rank or min(
            self._rules.rank_for(self.history.sampling(), self._navigated), self._most_rank
        )

    def _features(
        self, frames: Sequence[Frame], before: np.ndarray | None, after: np.ndarray | None
    ) -> np.ndarray:
        navigators = navigators_of(frames)
        if self._plan.method.smoothed:
            weight = self._levels.smoothing_for(len(self.history), self._rank())
            return smooth_in_time(navigators, weight, before, after).view(np.float32)
        return navigators if self._complex_basis else navigators.view(np.float32)

    def _rows(self, frames: Sequence[Frame], known: Sequence[Followed]) -> np.ndarray:
        """Give the frames' rows of V. Those of finished images need no fit to readouts."""
        if self._navigated or not known:
            return self._predictor.rows(frames)
        images = self.standing.encoding.shown(np.array([frame.image for frame in known]))
        rows = self.standing.model.basis.predict(learning.features_of(images))
        rest = frames[len(known) :]
        return np.concatenate([rows, self._predictor.rows(rest)]) if rest else rows

    def _remember(self, images: np.ndarray, n_new: int) -> None:
        """Keep a hop's whole images for the next renewal. The overlap's replace their first making."""
        for _ in range(min(len(images) - n_new, len(self._newest))):
            self._newest.pop()
        self._newest.extend(images)
        self._last = images[-1]

    def _describe(self, readouts: list[Lines], features: np.ndarray) -> None:
        self.history.describe(features, self._most_rank)
        if self._renewal:
            self._renewal.since += zip(readouts, features, strict=True)

    def _begin_renewal(self, iterations: int) -> _Renewal:
        since: list[tuple[Lines, np.ndarray]] = []
        steps = self._renewer.renew(
            self.history,
            self._rank(),
            self.standing,
            self._corrector.lasting_excess,
            since,
            list(self._newest),
            iterations if self._rules.adaptive else self._rules.most_iterations,
        )
        self._renewal, self._renewed = _Renewal(steps, since), self.history.stop
        # The first step reads the history, which must be the one that `since` follows.
        next(steps)
        return self._renewal

    def _after_renewal(self, n_new: int) -> Movie:
        """Renew at once, and give the newest frames and the overlap afresh."""
        budget, n_given = self.budget, min(n_new + self._plan.overlap, len(self.history))
        renewal = self._begin_renewal(budget.pressing_iterations if self._navigated else budget.iterations)
        self._adopt(completed(renewal.steps))
        solver, motion, convergence = self.standing.solver, self.standing.motion, self.standing.convergence
        if not (self._rules.adaptive and motion):
            return self._shown(Movie(self.standing.coefficients, solver.vectors[-n_given:], convergence))
        n_read = min(n_given + motion.reach, len(self.history))
        readouts = [self.history.frames[place].imaging for place in range(-n_read, 0)]
        left_over = solver.left_over(readouts, solver.vectors[-n_read:])
        self._corrector.follow(left_over[:-n_given], solver.encoding.columns)
        return self._shown(self._movie(solver.vectors[-n_given:], left_over[-n_given:], convergence))

    def _adopt(self, standing: Standing) -> None:
        old, self.standing, self._renewal = self.standing, standing, None
        # The frames that came while it was made are in the old maps, and not yet in U.
        since = list(self._newest)[max(0, len(self._newest) - self.history.stop + self._renewed) :]
        self._newest.clear()
        if self._last is not None:
            self._last = standing.encoding.carried(self._last[None], old.encoding)[0]
        if since:
            self._newest.extend(standing.encoding.carried(np.array(since), old.encoding))
        recent = [
            self.history.frames[place] for place in range(-min(FRAMES_REMEMBERED, len(self.history)), 0)
        ]
        self._predictor = Predictor(standing.model, recent)

    def _watch(self, frames: Sequence[Frame], misfits: np.ndarray) -> tuple[int, bool]:
        """Give the frames that the history may keep, and whether a change began in these.

        The history is cut back to a change once a warm-up's worth has come since, if the change lasts.
        """
        change, plan = self._change, self._plan
        if change is None:
            if self._rules.adaptive and misfits.max() >= DISTRUSTED:
                self._change = Change(
                    self.history.stop + int(np.argmax(misfits >= DISTRUSTED)), self.standing
                )
            return plan.history, self._change is not None
        n_since = self.history.stop + len(frames) - change.frame
        if n_since >= plan.warm_up:
            self._change = None
            if plan.shortening and change.lasts(frames, self.misfit):
                return min(n_since, plan.history), False
        return plan.history, False

    def _movie(self, vectors: np.ndarray, left_over: list[Lines], convergence: Convergence) -> Movie:
        solver, motion = self.standing.solver, self.standing.motion
        correction = self._corrector.correction(solver.encoding, left_over, motion) if motion else None
        return Movie(self.standing.coefficients, vectors, convergence, correction)

    def _shown(self, movie: Movie) -> Movie:
        """Leave out what is not the picture, and a residual step that only served to learn the basis."""
        images = self.standing.solver.encoding.shown(movie.images)
        return replace(movie, images=images, correct=movie.correct if self._rules.adaptive else None)
