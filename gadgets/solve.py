"""Adds each hop to its series' equations, solves them, and makes the window frames."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from psstream.gadgets import settings
from psstream.gadgets.filtering import Filtering
from psstream.gadgets.isolation import Isolation
from psstream.gadgets.items import ChannelsLost, Hop, Moved, Pause, Turn
from psstream.gadgets.misfit_warnings import MisfitWarnings
from psstream.gadgets.planning import plan_for, report_solve, used_by
from psstream.gadgets.render import Renderer, Solution, flicker_period
from psstream.gadgets.schedule import Schedule
from psstream.gadgets.settings import streamed
from psstream.pipeline import ConfigError, Gadget, Scan, SeriesKey, Settings
from psstream.recon import Movie, get_method
from psstream.recon.frames import Frame
from psstream.recon.preparation.coils import remixed
from psstream.recon.subspace.tracker import Effort, Tracker
from psstream.recon.threads import give_way
from psstream.recon.warm_up import warm_up

_SECONDS_KEPT_IN_A_PAUSE = 6.0


@dataclass
class _Series:
    """A paused series has no tracker: its last readouts are far smaller, and enough to resume from."""

    warnings: MisfitWarnings
    tracker: Tracker | None = None
    renderer: Renderer | None = None
    filtering: Filtering = field(default_factory=Filtering)
    paused: list[Frame] = field(default_factory=list)


class Solve(Gadget):
    """Emits the `Solution` for live frames, and the hop's frames if `output` has `window`."""

    accepts = (Turn, Pause, Moved, ChannelsLost)
    settings = (settings.METHOD, settings.RANK, settings.LAMBDA, settings.HISTORY, settings.OUTPUT)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._outputs, self._schedule = streamed(scan.settings), Schedule(scan)
        self._series: dict[SeriesKey, _Series] = {}
        self._isolation = Isolation("further " + " or ".join(self._outputs) + " frames")
        # Where there are deadlines, live frames go before hops, and hops before model updates.
        self._worker = ThreadPoolExecutor(1, "update", give_way if self._schedule.catches_up else None)
        scan.report.update(method=scan.settings["method"])

    @classmethod
    def check(cls, settings: Settings) -> None:
        if streamed(settings) and get_method(settings["method"]).rules is None:
            raise ConfigError(
                f"method '{settings['method']}' cannot keep pace with a scan, so it gives no window or live "
                "frames; set output=final"
            )

    @classmethod
    def warm_up(cls) -> None:
        warm_up()

    def process(self, item: Turn | Pause | Moved | ChannelsLost) -> Iterator[object]:
        if isinstance(item, Turn):
            if (key := item.hop.series.key) not in self._series:
                self._series[key] = _Series(MisfitWarnings(self.scan.report, "window frames"))
            yield from self._isolation.guarded(key, self._turn(self._series[key], item.hop))
        elif state := self._series.get(item.key):
            yield from state.warnings.finish()
            if isinstance(item, Moved):
                del self._series[item.key]
                self._isolation.forgive(item.key)
            elif state.tracker and state.renderer:
                n_kept = state.renderer.series.frames_in(_SECONDS_KEPT_IN_A_PAUSE)
                state.paused = list(state.tracker.history.frames[-n_kept:])
                state.tracker, state.filtering = None, Filtering()
            if isinstance(item, ChannelsLost):
                state.paused = [remixed(frame, item.carry) for frame in state.paused]
        if isinstance(item, Moved | ChannelsLost):
            yield item

    def finish(self) -> Iterator[object]:
        # The final solve comes next, and needs the memory.
        while self._series:
            yield from self._series.pop(next(iter(self._series))).warnings.finish()
        self.close()
        self._isolation.conclude()

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)

    def _turn(self, state: _Series, hop: Hop) -> Iterator[object]:
        began, series, frames = self._schedule.now(), hop.series, [item.frame for item in hop.frames]
        if tracker := state.tracker:
            for movie in self._advance(tracker, state.filtering, hop):
                yield from self._window(state, tracker, hop, movie)
        else:
            if self._schedule.catches_up and "live" in self._outputs:
                give_way()
            frames, state.paused = state.paused + frames, []
            plan, effort = plan_for(self.scan.settings, series, frames[0]), self._schedule.for_start(hop)
            tracker = state.tracker = Tracker(plan, self._worker, frames, hop.following, effort)
            period = flicker_period(
                series, plan.method, tracker.history.readouts(), [one.stamp for one in hop.frames]
            )
            state.renderer = state.renderer or Renderer(series, tracker.model.sampling, period)
        model, history, seconds = tracker.model, tracker.history, self._schedule.now() - began
        self.scan.report.advance("streaming")
        self.scan.report.update(rank=len(model.coefficients), history_s=len(history) * series.frame_seconds)
        yield from report_solve(self.scan, model.convergence, seconds, model.basis.values)
        assert state.renderer is not None
        of_hop = hop.frames[-1].stamp, tracker.misfits, self._used(tracker, hop)
        solution = Solution(state.renderer, tracker.plan, model, *of_hop, history.basis, tracker.start)
        if tracker.plan.recursive:
            state.filtering.add(solution)
        yield solution
        if tracker.start:
            yield from self._window(state, tracker, hop, tracker.start.movie)

    def _advance(self, tracker: Tracker, filtering: Filtering, hop: Hop) -> Iterator[Movie]:
        effort = self._schedule.for_hop(hop, tracker.is_busy) if tracker.can_spare_effort else Effort()
        filtered = []
        for frame in hop.frames if tracker.plan.recursive else ():
            can_wait = self._schedule.can_wait(hop.series, frame.stamp)
            solution = filtering.solution(frame.needs if can_wait else math.inf)
            filtered.append(filtering.step(frame, solution, effort.consistency).frame)
        yield from tracker.advance([item.frame for item in hop.frames], hop.following, effort, filtered)
        if tracker.is_overdue:
            self.scan.report.tally("given_up", "renewal")

    def _window(self, state: _Series, tracker: Tracker, hop: Hop, movie: Movie) -> Iterator[object]:
        if "window" in self._outputs and state.renderer:
            stamps, misfits = [item.stamp for item in hop.frames], tracker.misfits[-len(hop.frames) :]
            used = self._used(tracker, hop)
            yield from state.renderer.pictures("window", stamps, movie, misfits, used, stamps[0].index == 0)
            yield from state.warnings.add(stamps, misfits)

    def _used(self, tracker: Tracker, hop: Hop) -> dict[str, object]:
        taken = {
            "rank": len(tracker.model.coefficients),
            "lambda": tracker.model.regularisation,
            "hop": hop.series.hop_seconds,
            "history": round(len(tracker.history) * hop.series.frame_seconds, 1),
        }
        return used_by(self.scan, hop.series, taken)
