"""Makes a frame from each cue and the last solution, and tells how well the basis explains its navigator."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.filtering import Filtering
from psstream.gadgets.isolation import Isolation
from psstream.gadgets.items import Cue, Moved, Preview, Series
from psstream.gadgets.misfit_warnings import MisfitWarnings
from psstream.gadgets.navigator_status import NavigatorStatus
from psstream.gadgets.preview import preview
from psstream.gadgets.render import Solution
from psstream.gadgets.schedule import Schedule
from psstream.pipeline import Gadget, Notice, Scan, SeriesKey
from psstream.recon.subspace.misfit import DISTRUSTED, Misfit
from psstream.recon.subspace.recursion import LEAD
from psstream.recon.subspace.system import Movie

_TOO_OLD = (
    "some live frames are marked as not trusted, since the solver is too far behind to show the motion in "
    "them; raise warmup, lower hop, or give the server more cores"
)


def _is_too_old(solution: Solution, cue: Cue) -> bool:
    """Say whether a frame that is U·v alone lies over twice as far beyond its model as that has seen."""
    is_judged = not (cue.series.is_preview or solution.plan.recursive_live)
    return is_judged and cue.stamp.index - solution.last.index > 2 * len(solution.model.vectors)


@dataclass
class _Series:
    """One series, or its preview. `n_filtered` counts the frames whose readouts are in the filter."""

    series: Series
    warnings: MisfitWarnings
    filtering: Filtering = field(default_factory=Filtering)
    # Bounded by the warm-up and the solver's queue, which holds up the input when it is full.
    waiting: deque[Cue] = field(default_factory=deque)
    misfit: Misfit | None = None
    last_misfit: float = np.nan
    n_filtered: int = 0


class Live(Gadget):
    """Emits each frame at once if `output` has `live`. Any before the first solution wait for it.

    Where there is time to wait, a frame gets the solution that a scanner's pace would have given it. That is
    with `catchup=false`, and in a replay that runs so fast that the last solution would be seconds old.
    """

    accepts = (Cue, Preview, Solution, Moved)
    settings = (settings.CATCHUP,)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._outputs, self._schedule = settings.streamed(scan.settings), Schedule(scan)
        self._series: dict[tuple[int, bool], _Series] = {}
        self._n_shown: dict[int, int] = {}
        self._solved: set[int] = set()
        self._navigators = NavigatorStatus(scan.report)
        self._isolation = Isolation("further live frames")

    def process(self, item: Cue | Preview | Solution | Moved) -> Iterator[object]:
        if isinstance(item, Moved):
            yield from self._end(item.key)
            self._isolation.forgive(item.key)
        elif not (item.series.is_preview and item.series.ordinal in self._solved):
            yield from self._isolation.guarded(item.series.key, self._take(item))

    def finish(self) -> Iterator[object]:
        yield from self._end(None)
        if self._outputs == ["live"]:
            self._isolation.conclude()

    def _take(self, item: Cue | Preview | Solution) -> Iterator[object]:
        series = item.series
        if (state := self._series.get((series.ordinal, series.is_preview))) is None:
            warnings = MisfitWarnings(self.scan.report, "live frames", "window" not in self._outputs)
            state = self._series[series.ordinal, series.is_preview] = _Series(series, warnings)
        if isinstance(item, Preview):
            # Too few readouts cost only the preview: the frames then wait for the warm-up.
            with suppress(ValueError):
                item = preview(self.scan.settings, item.hop)
        if isinstance(item, Cue):
            state.waiting.append(item)
        elif isinstance(item, Solution):
            state.filtering.add(item)
            yield from self._start(state, item)
        yield from self._show(state, warming_up=isinstance(item, Solution) and item.start is not None)

    def _end(self, key: SeriesKey | None) -> Iterator[object]:
        """Let go of the series that a slice has left, or of all."""
        for name, state in list(self._series.items()):
            if key in (None, state.series.key):
                yield from self._isolation.guarded(state.series.key, self._show(state, hurry=True))
                yield from self._series.pop(name).warnings.finish()
                self._navigators.forget(state.series.ordinal)

    def _start(self, state: _Series, solution: Solution) -> Iterator[object]:
        """Emit the frames that a solution from nothing has made itself."""
        if solution.start is None:
            return
        if not state.series.is_preview:
            self._solved.add(state.series.ordinal)
            self._series.pop((state.series.ordinal, True), None)
        state.misfit, state.last_misfit = solution.start.misfit, float(solution.misfits[-1])
        state.n_filtered, cues = solution.last.index + 1, []
        while state.waiting and state.waiting[0].stamp.index < state.n_filtered:
            cues.append(state.waiting.popleft())
            self._navigators.take(cues[-1], solution)
        if cues := [cue for cue in cues if cue.stamp.index >= self._n_shown.get(state.series.ordinal, 0)]:
            misfits = np.pad(solution.misfits, (len(cues), 0), "edge")[-len(cues) :]
            yield from self._emit(state, solution, cues, solution.start.movie, misfits, True)

    def _show(self, state: _Series, warming_up: bool = False, hurry: bool = False) -> Iterator[object]:
        while state.waiting:
            cue = state.waiting[0]
            can_wait = not hurry and self._schedule.can_wait(state.series, cue.stamp)
            needs = cue.seen.needs if cue.seen else 0
            if not state.filtering.has(needs if can_wait else 0):
                return
            solution = state.filtering.solution(needs if can_wait else np.inf)
            state.waiting.popleft()
            of_navigator = self._navigators.take(cue, solution)
            is_current = solution.last.index > cue.outdated and not _is_too_old(solution, cue)
            if "live" not in self._outputs:
                state.last_misfit = float(solution.misfits[-1])
            elif cue.stamp.index >= self._n_shown.get(state.series.ordinal, 0):
                movie = Movie(self._frame(state, cue, solution)[None])
                misfits = np.maximum([state.last_misfit], of_navigator if is_current else np.nan)
                if _is_too_old(solution, cue):
                    yield Notice("warning", _TOO_OLD)
                yield from self._emit(state, solution, [cue], movie, misfits, warming_up)
            elif cue.seen and cue.stamp.index >= self._n_shown[state.series.ordinal] - LEAD:
                # The preview has shown these. They let the filter settle, and are not fit for the solver.
                self._frame(state, replace(cue, seen=replace(cue.seen)), solution)
            fits = state.last_misfit < DISTRUSTED and of_navigator <= 1
            self.scan.report.update(live_trusted=is_current and fits)

    def _frame(self, state: _Series, cue: Cue, solution: Solution) -> np.ndarray:
        """Make a frame, and judge it by the newest readouts, before they are used."""
        if (seen := cue.seen) and seen.stamp.index >= state.n_filtered:
            effort = self._schedule.for_frame(state.series, cue.stamp) if solution.plan.recursive_live else 0
            innovation = state.filtering.step(seen, solution, effort).frame.innovation
            if innovation and state.misfit:
                state.last_misfit = float(state.misfit.following([seen.frame.imaging], [innovation])[0])
        placement, frame = state.filtering.state.placement, state.filtering.state.frame
        # A navigator comes before its frame's other readouts, so those of the frame before must do.
        image = frame.image if cue.navigator is None else frame.ahead(placement.ahead(cue.navigator))
        return frame.subspace.encoding.shown(image)

    def _emit(
        self,
        state: _Series,
        solution: Solution,
        cues: list[Cue],
        movie: Movie,
        misfits: np.ndarray,
        warming_up: bool,
    ) -> Iterator[object]:
        if "live" in self._outputs:
            stamps = [cue.stamp for cue in cues]
            self._n_shown[state.series.ordinal] = stamps[-1].index + 1
            yield from solution.renderer.pictures("live", stamps, movie, misfits, solution.used, warming_up)
            # A frame without a misfit is not trusted, for a reason that is told otherwise.
            if np.isfinite(misfits).all():
                yield from state.warnings.add(stamps, misfits)
