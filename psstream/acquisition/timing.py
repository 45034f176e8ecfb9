"""The unit of the time stamps, the time of a readout, and the time of a frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from psstream.acquisition.facts import Fact, Remark, Source, Stated
from psstream.acquisition.geometry import is_ge, is_siemens
from psstream.acquisition.readouts import Labelled, counters_of, is_flagged
from psstream.acquisition.relabelling import SPACE_STEP
from psstream.mrd import Flag, ScanClock, ScanHeader
from psstream.mrd.clock import ASSUMED_REPETITION_TIME_MS

_USUAL_TICK_MS = 2.5
_FINER_TICKS_MS = (1.0, 1e-3, 0.1, 0.01, 1e-4, 1e-6)
_TICKS_MS = (_USUAL_TICK_MS, *_FINER_TICKS_MS, 10.0, 1000.0)
_AGREEMENT = 0.08
# What real-time sequences take from one excitation to the next.
_SHORTEST_MS, _LONGEST_MS = 1.0, 30.0
# A TR above this may be a frame's, if it leaves each of the frame's readouts the second figure.
_LONG_TR_MS, _SHORTEST_IN_FRAME_MS = 12.0, 1.5
# Stamps that advance by less than this a readout count seconds, where the vendor is known to.
_SECONDS_STEP = 0.2
_LONGEST_TR_MS = 2000.0
_FEWEST_CHANGES = 3
# A step this many times the usual one is a pause, or another slice's turn.
_PAUSE = 5
_SHORTEST_FRAME_SECONDS = 1e-4


@dataclass(frozen=True)
class _Expected:
    """What the time from one readout to the next should be, in ms, by each witness that has a view.

    Attributes
    ----------
    in_frame
        The TR shared among a frame's readouts.
    duration, shortest
        The readout's own duration, 0 if unknown, and the least time that is plausible.
    n_series
        The echoes and slices that share a TR.
    """

    spacing: float | None
    repetition: float | None
    in_frame: float | None
    duration: float
    shortest: float
    n_series: int

    @property
    def best(self) -> float | None:
        if self.spacing:
            return self.spacing
        is_long = self.duration and self.repetition and self.repetition > max(_LONG_TR_MS, 10 * self.duration)
        return self.in_frame if is_long and self.in_frame else self.repetition

    def allows(self, interval: float) -> bool:
        return self.shortest <= interval <= min(_LONGEST_MS, 1.6 * (self.repetition or np.inf))

    def refutes(self, interval: float, rival_tick: float | None) -> bool:
        """Say whether Siemens' own tick, which gives this interval, must give way to another."""
        rival = interval * (rival_tick or 0) / _USUAL_TICK_MS
        is_exact = rival < interval and rival_tick in _TICKS_MS and _agree(rival, self.best or 0)
        return is_exact or not self.duration <= interval * (1 + _AGREEMENT) < _LONGEST_TR_MS

    def evidence(self) -> Iterator[str]:
        if self.spacing:
            yield f"the header's echo spacing is {self.spacing:g} ms"
        yield f"the header's TR is {self.repetition:g} ms" if self.repetition else "the header has no TR"
        if self.duration:
            yield f"a readout samples for {self.duration:.3g} ms"


@dataclass(frozen=True)
class Timing:
    """The unit of the stamps, None if they are of no use, and the time of a readout if known; both in ms."""

    tick_ms: float | None
    readout_ms: float | None

    def clock(self) -> ScanClock:
        """Start a clock. Without a unit, it is to be given stamps of 0."""
        return ScanClock(self.readout_ms, self.tick_ms or _USUAL_TICK_MS)


def find_timing(header: ScanHeader, readouts: Sequence[Labelled], stated: Stated) -> tuple[Timing, Fact]:
    """Weigh the stamps of consecutive readouts against echo spacing, TR and the readouts' own duration."""
    expected, given = _expected(header, readouts), stated.tick
    if stated.readout_ms:
        expected = replace(expected, spacing=stated.readout_ms)
    step = _mean_step(np.array([readout.header.acquisition_time_stamp for readout in readouts], np.int64))
    stamps = f"the stamps advance by {step:.4g} a readout" if step else "the stamps hardly advance"
    evidence = (*map(str, stated.claims("tick")), stamps, *expected.evidence())
    tick, remark = _tick(step, expected) if step else (None, None)
    source: Source = "assumed" if remark and remark.level == "warning" else "data"
    if given:
        text = (
            f"the setting tick says {given:g} ms, and is followed, but the stamps suggest {tick or 0:.3g}; "
            "leave it at auto if unsure"
        )
        is_at_odds = tick and not 0.5 < tick / given < 2 and stated.sources["tick"] == "setting"
        tick, source, remark = given, stated.sources["tick"], Remark("warning", text) if is_at_odds else None
    elif step and is_siemens(header.system_vendor) and not expected.refutes(_USUAL_TICK_MS * step, tick):
        tick, source, remark = _USUAL_TICK_MS, "header", None
    elif not step and len(readouts) <= 4 * _FEWEST_CHANGES:
        tick = _USUAL_TICK_MS
    each = expected.best and expected.best / (1 if expected.spacing else expected.n_series)
    if step and step < _SECONDS_STEP and not given and is_ge(header.system_vendor):
        return Timing(1000.0, each), Fact(
            "clock", "ticks of whole seconds, as GE's converter writes", "header", evidence
        )
    if tick and step:
        measured = tick * step
        exact = (expected.spacing, expected.repetition, expected.in_frame)
        interval = next((value for value in exact if value and _agree(measured, value)), measured)
        value = f"ticks of {tick:.4g} ms, and {interval:.3g} ms a readout"
        return Timing(tick, interval), Fact("clock", value, source, evidence, remark)
    value = f"readouts counted, at {each or ASSUMED_REPETITION_TIME_MS:.3g} ms each"
    if not remark and not expected.spacing and expected.best != expected.repetition:
        remark = Remark("info", f"the time stamps say nothing, and the TR is taken for a frame's: {value}")
    if each and each * (1 + _AGREEMENT) < expected.duration:
        seen = f"a readout samples for {expected.duration:.3g} ms, but the header's TR leaves it {each:.3g}"
        remark = Remark("warning", f"{seen}, so frame times and the heart rate are wrong; correct the TR")
    return Timing(tick, each), Fact("clock", value, "assumed", evidence, remark)


def _tick(step: float, expected: _Expected) -> tuple[float | None, Remark | None]:
    """Find the unit. Only a close match displaces the usual one, as long as that is plausible."""
    trials = (
        (expected.repetition, (_USUAL_TICK_MS,)),
        (expected.spacing, _TICKS_MS),
        # With a coarser unit, a match could as well be a TR that spans several readouts.
        (expected.repetition, _FINER_TICKS_MS),
        (expected.in_frame, _TICKS_MS),
        (expected.repetition and expected.repetition / expected.n_series, (_USUAL_TICK_MS, *_FINER_TICKS_MS)),
    )
    matches = [
        tick for interval, ticks in trials for tick in ticks if interval and _agree(tick * step, interval)
    ]
    if not matches and expected.allows(_USUAL_TICK_MS * step):
        matches = [_USUAL_TICK_MS]
    if not matches and expected.best:
        matches = [tick for tick in _TICKS_MS if _agree(tick * step, expected.best)]
    if matches:
        text = f"the time stamps count {matches[0]:g} ms, by the header's timing; set tick to overrule that"
        return matches[0], None if matches[0] == _USUAL_TICK_MS else Remark("info", text)
    tick = next((tick for tick in _TICKS_MS if expected.allows(tick * step)), None)
    if expected.best and expected.best <= _LONGEST_MS and (expected.spacing or expected.best <= _LONG_TR_MS):
        tick = expected.best / step
    elif _LONGEST_MS < _USUAL_TICK_MS * step < (expected.repetition or 0):
        # A slow sequence, such as a spin echo with several slices in its TR.
        return _USUAL_TICK_MS, None
    outcome = f"{tick:.3g} ms is assumed" if tick else "readouts are counted instead"
    return tick, Remark("warning", f"the unit of the time stamps is in doubt, and {outcome}; set tick")


def _agree(measured: float, stated: float) -> bool:
    return abs(measured - stated) <= _AGREEMENT * stated


def _expected(header: ScanHeader, readouts: Sequence[Labelled]) -> _Expected:
    duration = float(np.median([one.header.sample_time_us * one.data.shape[1] for one in readouts])) / 1000
    duration = duration if 0 < duration < np.inf else 0.0
    has_echo_train = len({(one.header.idx.contrast, one.header.flags & Flag.REVERSE) for one in readouts}) > 1
    shortest = max(duration, _SHORTEST_MS / (4 if has_echo_train else 1))
    repetition, n_in_frame = header.repetition_time_ms, _frame_length(readouts)
    in_frame = repetition / n_in_frame if repetition and n_in_frame else 0.0
    spacing = header.echo_spacing_ms
    return _Expected(
        spacing if spacing and duration <= spacing <= _LONGEST_MS else None,
        repetition,
        in_frame if in_frame >= max(duration, _SHORTEST_IN_FRAME_MS) else None,
        duration,
        shortest,
        _series_in_a_tr(readouts),
    )


def _series_in_a_tr(readouts: Sequence[Labelled]) -> int:
    """Count the echoes and slices that take turns from one readout to the next, and so share a TR."""
    keys = [
        (one.header.idx.slice, one.header.idx.contrast % SPACE_STEP)
        for one in readouts
        if not is_flagged(one)
    ]
    return len(set(keys)) if 2 * len(list(groupby(keys))) > len(keys) else 1


def _frame_length(readouts: Sequence[Labelled]) -> float | None:
    """Estimate the readouts in a frame from flags or counters, whichever mark more frames."""
    n_groups = sum(flagged for flagged, _ in groupby(readouts, is_flagged))
    runs = [len(list(run)) for _, run in groupby(readouts, counters_of)]
    if n_groups > max(2, len(runs)):
        flagged = np.array([is_flagged(readout) for readout in readouts])
        return float(np.median(np.diff(np.flatnonzero(flagged[1:] & ~flagged[:-1]))))
    return float(np.median(runs[:-1])) if len(runs) > 1 else None


def _mean_step(stamps: np.ndarray) -> float | None:
    """Measure the stamps' advance for each readout, from change to change, less wraps and pauses."""
    changes = np.flatnonzero(np.diff(stamps)) + 1
    steps, n_readouts = np.diff(stamps[changes]), np.diff(changes)
    if np.count_nonzero(steps > 0) < _FEWEST_CHANGES:
        return None
    steady = (steps > 0) & (steps <= _PAUSE * np.median(steps[steps > 0]))
    return float(steps[steady].sum() / n_readouts[steady].sum())


def steady_step(seconds: Sequence[float], pause: float = _PAUSE) -> float:
    """Give the mean step between times, less pauses; 0 if they never advance."""
    steps = np.abs(np.diff(seconds))
    return float(steps[steps <= pause * np.median(steps[steps > 0])].mean()) if steps.any() else 0.0


def frame_seconds(header: ScanHeader, starts: Sequence[float], n_readouts: int) -> float:
    """Give the time from one frame to the next.

    Parameters
    ----------
    starts
        When each frame of a series began, in seconds.
    n_readouts
        Imaging readouts in the first frame, which give its length if it is the only one.
    """
    units = [value / 1000 for value in (header.repetition_time_ms, header.echo_spacing_ms) if value]
    # The wait for a trigger may last only a few frames.
    seconds = steady_step(starts, pause=2.5)
    if not seconds:
        return max(1, n_readouts) * (units[-1] if units else ASSUMED_REPETITION_TIME_MS / 1000)
    seconds = max(seconds, _SHORTEST_FRAME_SECONDS)
    # Stamps are coarse. A whole number of TRs or echo spacings that agrees with them is the exact figure.
    exact = (round(seconds / unit) * unit for unit in units)
    return next((value for value in exact if abs(value - seconds) < 0.03 * seconds), seconds)
