"""What one series' live frames are made of, whenever their time has come."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from psstream.gadgets.items import Cue
from psstream.gadgets.render import Solution
from psstream.recon.frames import Frame
from psstream.recon.subspace.following import Follower, Ground
from psstream.recon.subspace.predictor import FRAMES_REMEMBERED, Predictor
from psstream.recon.subspace.system import Movie


class LiveMaker:
    """Places each frame in the last solution's basis, and follows its readouts if the solution allows."""

    def __init__(self) -> None:
        self._recent: deque[Frame] = deque(maxlen=FRAMES_REMEMBERED)
        self._ground: Ground | None = None

    def start(self, cues: Sequence[Cue], solution: Solution) -> Movie:
        """Give the frames of the first solution, and those of any further cues from its subspace."""
        assert solution.coefficients is not None
        assert solution.misfit is not None
        n_seen, vectors = solution.last.index + 1, solution.model.basis.vectors
        self._recent.extend(cue.seen for cue in cues[:n_seen] if cue.seen)
        self._predictor, self._misfit = Predictor(solution.model, self._recent), solution.misfit
        self._follower = Follower(solution.renderer.series.levels.noise)
        if solution.frames is not None:
            return Movie(solution.frames)
        return Movie(solution.coefficients, np.concatenate([vectors, *map(self._row, cues[n_seen:])]))

    def frame(self, cue: Cue, solution: Solution, effort: float) -> tuple[Movie, float]:
        """Give the next frame and its misfit. `effort` is as `Follower` takes it."""
        assert solution.coefficients is not None
        ground, misfit = solution.ground, float(solution.misfits[-1])
        if self._predictor.model is not solution.model:
            self._predictor = Predictor(solution.model, self._recent)
        if not (ground and cue.seen and self._recent):
            return Movie(solution.coefficients, self._row(cue)), misfit
        if self._ground is None or ground.coefficients is not self._ground.coefficients:
            self._follower.stand_on(ground, self._predictor.predict(self._recent[-1].navigator.data))
            self._ground = ground
        vector, lines = self._row(cue), cue.seen.imaging
        followed = self._follower.frame(self._predictor.predict(cue.seen.navigator.data), lines, effort)
        if solution.handover:
            solution.handover.put(cue.stamp.index - bool(cue.navigator.size), followed)
        # A navigator comes before its frame's other readouts, so those of the frame before must do.
        image = self._follower.foreseen(vector) if cue.navigator.size else followed.image
        if len(lines):
            misfit = max(misfit, float(self._misfit.following([lines], [followed.unforeseen])[0]))
        return Movie(ground.whole.shown(image[None])), misfit

    def _row(self, cue: Cue) -> np.ndarray:
        if cue.seen:
            self._recent.append(cue.seen)
            self._predictor.observe(cue.seen)
        return self._predictor.predict(cue.navigator)
