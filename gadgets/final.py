"""Solves the whole scan again at its end, for final frames and the cine."""

import pickle
import tempfile
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise
from typing import BinaryIO

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.cine import Beats
from psstream.gadgets.isolation import Isolation
from psstream.gadgets.items import ChannelsLost, Gathered, Lately, Series
from psstream.gadgets.misfit_warnings import MisfitWarnings
from psstream.gadgets.planning import report_solve, used_by
from psstream.gadgets.render import Renderer, Solution, flicker_period
from psstream.gadgets.schedule import Schedule
from psstream.gadgets.vitals import Vitals
from psstream.mrd import Waveform
from psstream.pipeline import Gadget, Notice, Scan, SeriesKey
from psstream.recon import Problem, get_method
from psstream.recon.changes import sudden_changes
from psstream.recon.preparation.coils import remixed
from psstream.recon.subspace.rules import PAPERS_RANK

# A longer scan is solved in equal parts. One basis gains nothing from more frames than this anyway.
MOST_FRAMES_AT_ONCE = 4096
_MOST_BYTES_AT_ONCE = 128 << 20
_SPOOL_MEMORY_BYTES = 16 << 20


class _Spool:
    """The frames of one series: the first in memory, the rest in a temporary file.

    Attributes
    ----------
    carries
        For each loss of channels: the frames before it, and what takes them into the coils after it.
    """

    def __init__(self, series: Series) -> None:
        self.series = series
        self.n_frames = self.n_bytes = 0
        self.carries: list[tuple[int, np.ndarray]] = []
        self._first: deque[Gathered] = deque()
        self._file: BinaryIO | None = None

    def add(self, item: Gathered) -> None:
        if self.n_bytes < _SPOOL_MEMORY_BYTES and self.n_frames < MOST_FRAMES_AT_ONCE:
            self._first.append(item)
        else:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            record = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
            if self._file.write(record) != len(record):
                raise OSError("the disk is full")
        self.n_frames += 1
        self.n_bytes += item.nbytes

    def drain(self) -> Iterator[Gathered]:
        """Give all frames, in the last frame's coils."""
        for number, item in enumerate(self._stored()):
            for n_before, carry in self.carries:
                if number < n_before:
                    item = replace(item, frame=remixed(item.frame, carry))
            yield item

    def _stored(self) -> Iterator[Gathered]:
        n_in_file = self.n_frames - len(self._first)
        while self._first:
            yield self._first.popleft()
        if self._file:
            self._file.seek(0)
            yield from (pickle.load(self._file) for _ in range(n_in_file))

    def close(self) -> None:
        if self._file:
            self._file.close()

    def parts(self) -> list[int]:
        """Count the frames in each part."""
        n_parts = max(-(-self.n_frames // MOST_FRAMES_AT_ONCE), -(-self.n_bytes // _MOST_BYTES_AT_ONCE), 1)
        n_parts = min(n_parts, self.n_frames)
        return [(self.n_frames + part) // n_parts for part in range(n_parts)]


class Final(Gadget):
    """Emits every frame once more, from a solve that has seen the future too, and the cine from that.

    Until then it follows the heartbeat and the breathing for the status.
    """

    accepts = (Series, Gathered, ChannelsLost, Lately, Solution, Waveform)
    settings = (settings.METHOD, settings.RANK, settings.LAMBDA, settings.OUTPUT, settings.PHASES)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._spools: list[_Spool] = []
        self._current: dict[SeriesKey, _Spool] = {}
        self._failure: str | None = None
        self._schedule = Schedule(scan)
        self._vitals = Vitals(scan.report, self._schedule)

    def process(
        self, item: Series | Gathered | ChannelsLost | Lately | Solution | Waveform
    ) -> Iterator[object]:
        if isinstance(item, Solution):
            # Live frames wait for it.
            yield item
            self._vitals.add_solution(item)
        elif isinstance(item, Waveform):
            self._vitals.ecg.add(item)
            yield item
        elif isinstance(item, Lately):
            self._vitals.add_stamps(item.stamps)
        elif isinstance(item, Series):
            self._current[item.key] = _Spool(item)
            self._spools.append(self._current[item.key])
        elif isinstance(item, ChannelsLost):
            spool = self._current[item.key]
            spool.carries.append((spool.n_frames, item.carry))
        elif self._failure is None:
            try:
                self._current[item.stamp.key].add(item)
            except OSError as error:
                # Window and live frames do not need the file, so the scan goes on.
                self._failure = (
                    f"the final images end early, as a temporary file cannot be written: {error}; "
                    "free some space, or set TMPDIR"
                )
                yield Notice("warning", self._failure)

    def finish(self) -> Iterator[object]:
        self._vitals.look()
        isolation = Isolation("final images")
        for spool in filter(lambda spool: spool.n_frames, self._spools):
            isolation.forgive(spool.series.key)
            yield from isolation.guarded(spool.series.key, self._solve_series(spool))
        isolation.conclude()
        if self._failure:
            raise ValueError(self._failure)

    def _solve_series(self, spool: _Spool) -> Iterator[object]:
        chosen, parts = self.scan.settings, spool.parts()
        if len(parts) > 1:
            yield Notice("info", f"the {spool.n_frames} final frames are solved in {len(parts)} parts")
        frames, beats = spool.drain(), Beats(self.scan, spool.series, self._vitals)
        warnings = MisfitWarnings(self.scan.report, "final frames", not settings.streamed(chosen))
        for n_frames in parts:
            if "final" in chosen["output"] or not beats.is_full:
                yield from self._solve_between_changes(
                    spool.series, list(islice(frames, n_frames)), warnings, beats
                )
        yield from warnings.finish()
        yield from beats.finish(spool.n_frames)

    def close(self) -> None:
        for spool in self._spools:
            spool.close()

    def _solve_between_changes(
        self, series: Series, gathered: list[Gathered], warnings: MisfitWarnings, beats: Beats
    ) -> Iterator[object]:
        rules, cuts = get_method(self.scan.settings["method"]).rules, []
        if rules and rules.adaptive:
            cuts = sudden_changes([item.frame.imaging for item in gathered], series.n_warm_up)
        for stamp in (gathered[cut].stamp for cut in cuts):
            where = f"frame {stamp.index} ({stamp.seconds:.1f} s)"
            yield Notice("info", f"the scan changes at {where}, so final frames from there are solved apart")
        parts = [gathered[start:stop] for start, stop in pairwise([0, *cuts, len(gathered)])]
        gathered.clear()
        for part in parts:
            yield from self._solve(series, part, warnings, beats)

    def _solve(
        self, series: Series, gathered: list[Gathered], warnings: MisfitWarnings, beats: Beats
    ) -> Iterator[object]:
        began, chosen = self._schedule.now(), self.scan.settings
        stamps, method = [item.stamp for item in gathered], get_method(chosen["method"])
        problem = Problem.of([item.frame for item in gathered], series.layout, series.levels, PAPERS_RANK)
        n_readouts = max(1.0, sum(len(item.frame.imaging) for item in gathered) / len(gathered))
        gathered.clear()
        rank = chosen["rank"] or (
            method.rules.rank_for(problem.sampling, series.navigated) if method.rules else PAPERS_RANK
        )
        problem, weight = replace(problem, rank=rank), chosen["lambda"]
        weight = method.default_regularisation(problem) if weight is None else weight
        movie = method.run(problem, weight, self.scan.progress)
        yield from report_solve(self.scan, movie.convergence, self._schedule.now() - began, None)
        self.scan.report.update(rank=min(rank, len(stamps)), history_s=len(stamps) * series.frame_seconds)
        misfits, used = problem.misfits(movie), used_by(self.scan, series, {"rank": rank, "lambda": weight})
        period = flicker_period(series, method, problem.readouts, stamps)
        renderer = Renderer(series, problem.sampling, period)
        if "final" in chosen["output"]:
            yield from renderer.pictures("final", stamps, movie, misfits, used)
        if misfits is not None:
            yield from warnings.add(stamps, misfits)
        beats.add(stamps, n_readouts, movie, misfits, renderer, used)
