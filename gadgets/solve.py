"""Adds each hop to its series' equations, solves them, and keeps them fresh between hops."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.deadline import Deadline
from psstream.gadgets.doubts import Doubts
from psstream.gadgets.handover import Handover
from psstream.gadgets.isolation import Isolation
from psstream.gadgets.items import ChannelsLost, Moved, Pause, Series, Turn
from psstream.gadgets.render import Renderer, Solution, flicker_period
from psstream.gadgets.settings import streamed
from psstream.gadgets.withheld import Withheld
from psstream.pipeline import ConfigError, Gadget, Notice, Scan, SeriesKey, Settings
from psstream.recon import get_method
from psstream.recon.encoding.canvas import Canvas
from psstream.recon.encoding.interface import Convergence
from psstream.recon.encoding.spread import frames_kept
from psstream.recon.frames import Frame
from psstream.recon.machine import require_memory
from psstream.recon.preparation.coils import remixed
from psstream.recon.subspace.tracker import Plan, Tracker
from psstream.recon.threads import give_way
from psstream.recon.warm_up import warm_up

# A hop of few iterations is not meant to converge; the next ones go on with it.
_POOR_RESIDUAL, _MANY_ITERATIONS = 0.02, 20
_MOST_HISTORY_BYTES = 128 << 20
_SECONDS_KEPT_IN_A_PAUSE = 6.0
_OVERLAP = 2


@dataclass
class _Series:
    """A paused series has no tracker: its last readouts are far smaller, and enough to resume from."""

    doubts: Doubts
    deadline: Deadline
    tracker: Tracker | None = None
    renderer: Renderer | None = None
    window: Withheld | None = None
    handover: Handover | None = None
    paused: list[Frame] = field(default_factory=list)

    def finish(self) -> Iterator[object]:
        if self.window:
            yield from self.window.release()
        yield from self.doubts.finish()


class Solve(Gadget):
    """Emits the `Solution` for live frames, and the hop's frames if `output` has `window`."""

    accepts = (Turn, Pause, Moved, ChannelsLost)
    settings = (settings.METHOD, settings.RANK, settings.LAMBDA, settings.HISTORY, settings.OUTPUT)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._method = get_method(scan.settings["method"])
        self._outputs = streamed(scan.settings)
        self._series: dict[SeriesKey, _Series] = {}
        self._isolation = Isolation("further " + " or ".join(self._outputs) + " frames")
        scan.report.update(method=self._method.name)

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
                doubts = Doubts(self.scan.report, " and ".join(self._outputs) + " frames")
                self._series[key] = _Series(doubts, Deadline(self.scan.report))
            yield from self._isolation.guarded(key, self._turn(self._series[key], item))
        elif state := self._series.get(item.key):
            yield from state.finish()
            if isinstance(item, Moved):
                del self._series[item.key]
                self._isolation.forgive(item.key)
            elif state.tracker and state.renderer:
                n_kept = state.renderer.series.frames_in(_SECONDS_KEPT_IN_A_PAUSE)
                state.paused = list(state.tracker.history.frames)[-n_kept:]
                state.tracker = state.handover = None
            if isinstance(item, ChannelsLost):
                state.paused = [remixed(frame, item.carry) for frame in state.paused]
        if isinstance(item, Moved | ChannelsLost):
            yield item

    def finish(self) -> Iterator[object]:
        for state in self._series.values():
            yield from state.finish()
        self._isolation.conclude()

    def _turn(self, state: _Series, turn: Turn) -> Iterator[object]:
        began, hop, series = time.perf_counter(), turn.hop, turn.hop.series
        frames, stamps = [item.frame for item in hop.frames], [item.stamp for item in hop.frames]
        is_first = state.tracker is None
        if state.tracker is None:
            state.tracker = self._start(series, frames[0])
            frames, state.paused = state.paused + frames, []
            movie, misfits = state.tracker.start(frames, hop.following)
            # Without `catchup`, no frame may depend on which thread made it.
            shares = state.tracker.budget.frame_by_frame and self.scan.settings["catchup"]
            if shares and "live" in self._outputs and state.tracker.ground():
                state.handover = Handover()
                # Renewals would keep every core busy, and live frames queue for one.
                give_way()
        else:
            known = state.handover.take(stamp.index for stamp in stamps) if state.handover else []
            # The other methods are the paper's, and have nothing to give up.
            adapts = self._method.rules and self._method.rules.adaptive
            iterate, correct = state.deadline.effort(state.tracker, turn, known) if adapts else (True, True)
            movie, misfits = state.tracker.advance(frames, hop.following, iterate, correct, known)
        tracker, standing, misfits = state.tracker, state.tracker.standing, misfits[-len(stamps) :]
        state.renderer = state.renderer or Renderer(
            series, standing.sampling, flicker_period(series, self._method, [one.imaging for one in frames])
        )
        used = self._report(series, tracker)
        yield from report_solve(self.scan, movie.convergence, began, standing.model.basis.values)
        solution = Solution(
            state.renderer, standing.model, None, stamps[-1], misfits, used, tracker.history.basis
        )
        if "live" in self._outputs:
            ground = tracker.ground()
            # A ground holds a U that stays as it is, so that needs no second copy.
            coefficients = ground.whole.shown(ground.coefficients) if ground else tracker.coefficients()
            solution = replace(solution, coefficients=coefficients, ground=ground, handover=state.handover)
            if is_first:
                made = movie.images if movie.vectors is None else None
                solution = replace(solution, misfit=tracker.misfit.afresh(), frames=made)
        yield solution
        if "window" in self._outputs:
            state.window = state.window or Withheld(state.renderer, _overlap(series))
            yield from state.window.pictures(stamps, movie, misfits, used)
        yield from state.doubts.add(stamps, misfits)
        if not is_first:
            state.deadline.keep_up(tracker, turn)

    def _start(self, series: Series, frame: Frame) -> Tracker:
        chosen, rules = self.scan.settings, self._method.rules
        assert rules is not None
        if chosen["history"] is None:
            history = min(series.frames_in(rules.history_seconds), _MOST_HISTORY_BYTES // frame.nbytes)
            if isinstance(series.layout, Canvas):
                history = min(history, frames_kept(series.layout) - 2 * series.hop)
        else:
            history = series.frames_in(chosen["history"])
        history = max(history, series.n_warm_up)
        require_memory(history * frame.nbytes, "the history", "lower the setting history")
        plan = Plan(
            self._method,
            chosen["rank"],
            chosen["lambda"],
            series.frame_seconds,
            series.hop,
            history,
            series.n_warm_up,
            shortening=chosen["history"] is None and rules.adaptive,
            predicting="live" in self._outputs,
            overlap=_overlap(series),
        )
        return Tracker(series.layout, series.levels, plan, frame)

    def _report(self, series: Series, tracker: Tracker) -> dict[str, object]:
        """Update the status, and give the values that `auto` took."""
        rank, seconds = len(tracker.standing.model.basis.values), len(tracker.history) * series.frame_seconds
        self.scan.report.advance("streaming")
        self.scan.report.update(rank=rank, history_s=seconds)
        taken = {"rank": rank, "lambda": tracker.standing.regularisation, "hop": series.hop_seconds}
        return used_by(self.scan, series, taken | {"history": round(seconds, 1)})


def used_by(scan: Scan, series: Series, taken: dict[str, float]) -> dict[str, object]:
    """Give the values that the settings which were left at `auto` took."""
    taken = taken | {"coils": series.n_coils}
    return {name: value for name, value in taken.items() if scan.settings[name] is None}


def _overlap(series: Series) -> int:
    """Count the window frames that wait for the next hop. A few spokes lean much on those that follow."""
    return 0 if series.navigated or series.grid.is_cartesian else min(_OVERLAP, series.hop // 4)


def report_solve(
    scan: Scan, convergence: Convergence | None, began: float, singular_values: np.ndarray | None
) -> Iterator[Notice]:
    """Put a solve's figures in the status, and warn if it gave up."""
    if scan.settings["lambda"] and scan.settings["method"] in ("lsqr", "zf"):
        yield Notice(
            "warning",
            f"lambda has no effect, as method '{scan.settings['method']}' has no penalty; leave it at auto",
        )
    scan.report.count("solves")
    scan.report.update(solve_ms=1000 * (time.perf_counter() - began))
    if singular_values is not None:
        scan.report.update(singular_values=(singular_values / singular_values[0]).tolist())
    if convergence:
        scan.report.update(iterations=convergence.iterations, residual=convergence.residual)
        if convergence.residual > _POOR_RESIDUAL and convergence.iterations >= _MANY_ITERATIONS:
            yield Notice("warning", "a solve stopped far from convergence; lower rank, or raise lambda")
