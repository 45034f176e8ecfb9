"""Time has two axes: since the scan began, and since the trigger. A gated scan is binned by the second.

A *shot* is what one trigger sets off. Its readouts may come in any order among the other shots'.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from psstream.acquisition.ecg import tick_seconds
from psstream.acquisition.facts import Fact, Remark, Source
from psstream.acquisition.readouts import Placed, counters_of
from psstream.acquisition.timing import steady_step

SHORTEST_BEAT, LONGEST_BEAT = 0.25, 2.5
FEWEST_VISITS = 3
"""A shot that takes its lines this often follows them through the beat."""
_ASSUMED_BEAT, _USUAL_TICK, _DAY = 1.0, 0.0025, 86_400
# Shares: of all lines that a segment stays under, of the usual beat that a regular one is within, and of
# the shots that end at the same phase where the counter numbers fixed bins.
_SEGMENT, _REGULAR, _ALIKE = 0.7, 0.2, 0.75
# Systole hardly shortens with a short beat. It takes about this share of one at rest.
_SYSTOLE = 0.42


class Bin(NamedTuple):
    """The readouts of one frame, and when it begins. For the rest, see `psstream.pipeline.Stamp`."""

    readouts: list[Placed]
    seconds: float
    phase: int
    beats: tuple[float, ...] = ()
    beat_counts: tuple[int, int, int] | None = None


def _grouped(readouts: Iterable[Placed], key: Callable[[Placed], Hashable]) -> list[list[Placed]]:
    groups: dict[Hashable, list[Placed]] = {}
    for readout in readouts:
        groups.setdefault(key(readout), []).append(readout)
    return [groups[name] for name in sorted(groups)]  # type: ignore[type-var]


def _phase(readout: Placed) -> int:
    return readout.header.idx.phase


def _stamp(readout: Placed) -> int:
    return readout.header.physiology_time_stamp[0]


def _rows(readouts: Iterable[Placed]) -> frozenset[int]:
    return frozenset(readout.row for readout in readouts)


def _split(readouts: Sequence[Placed], count: Callable[[Placed], int]) -> list[list[Placed]]:
    """Cut wherever a count starts again."""
    falls = np.flatnonzero(np.diff([count(readout) for readout in readouts]) < 0) + 1
    return [list(readouts[start:stop]) for start, stop in pairwise([0, *falls.tolist(), len(readouts)])]


def has_phases(readouts: Sequence[Placed]) -> bool:
    """Say whether the phase counter moves."""
    return len(set(map(_phase, readouts))) > 1


def has_ecg(readouts: Sequence[Placed]) -> bool:
    """Say whether the stamps since the trigger move."""
    return len(set(map(_stamp, readouts))) > 1


def shots_of(readouts: Sequence[Placed]) -> list[list[Placed]]:
    """Cut where the phase counter starts again or, if it stands still, the time since the trigger."""
    return _split(readouts, _phase if has_phases(readouts) else _stamp)


def _ecg_is_at_odds(readouts: Sequence[Placed]) -> bool:
    """Say whether a phase's readouts come at all times since the trigger, as if two triggers were in use."""
    stamps = [[*map(_stamp, frame)] for frame in _grouped(readouts, _phase)]
    # Stamps at random would spread over half of the beat between their quartiles.
    spreads = [np.ptp(np.quantile(own, [0.25, 0.75])) for own in stamps]
    return len(stamps) > 4 and np.median(spreads) > np.ptp([*map(_stamp, readouts)]) / 4


def spans_triggers(frame: Sequence[Placed]) -> bool:
    """Say whether a frame's readouts come from several beats."""
    return len(_split(frame, _stamp)) > 2


def is_segmented(shots: Sequence[Sequence[Placed]]) -> bool:
    """Say whether each shot keeps repeating its own part of k-space."""
    rows = [_rows(shot) for shot in shots]
    repeats = sum(map(len, shots)) >= FEWEST_VISITS * sum(map(len, rows))
    return repeats and max(map(len, rows)) < _SEGMENT * len(frozenset().union(*rows))


def _last_takes(shots: Sequence[list[Placed]]) -> list[list[Placed]]:
    """Leave out each shot that the next takes again, as after a breathing navigator's veto."""
    labels = [(_rows(shot), shot[0].header.idx.average) for shot in shots]
    # Shots that all come several times are averages, or frames.
    if not any(len(list(run)) == 1 for _, run in groupby(labels)):
        return list(shots)
    return [shot for shot, (one, other) in zip(shots, pairwise([*labels, None]), strict=True) if one != other]


def without_retakes(readouts: Sequence[Placed]) -> list[Placed]:
    """Keep the last take of each shot of one image."""
    return [one for shot in _last_takes(_split(readouts, _stamp)) for one in shot]


def bin_readouts(readouts: Sequence[Placed], tick_ms: float | None) -> tuple[list[Bin], Fact | None]:
    """Sort a whole series' imaging readouts into frames, and say how if they are a heartbeat's phases."""
    shots = shots_of(readouts)
    segmented = is_segmented(shots)
    if not (segmented or has_phases(readouts)):
        frames = [without_retakes(frame) for frame in _grouped(readouts, counters_of)]
        return [Bin(frame, frame[0].seconds, _phase(frame[0])) for frame in frames], None
    since, spans, beats, source = _times(readouts, shots)
    has_clock = bool(tick_ms and tick_ms < 1000 * SHORTEST_BEAT)
    timed = _timed_beats(readouts, since, tick_ms) if since and tick_ms and has_clock else []
    beats = tuple(length for _, length in timed if length) or beats
    if spans and not has_ecg(readouts) and not has_clock:
        # Such stamps cannot show a wait for the trigger, so the phases are taken to fill the beat.
        beats, source = tuple(spans[id(shot[0])] for shot in shots), ("assumed", "counting readouts")
    # A repetition that has all lines is a cine of its own; other counts of repetitions are of shots.
    passes = _grouped(readouts, lambda one: one.header.idx.repetition)
    is_shots_own = all(len({one.header.idx.repetition for one in shot}) == 1 for shot in shots)
    if not is_shots_own or (
        segmented and max(len(_rows(own)) for own in passes) < _SEGMENT * len(_rows(readouts))
    ):
        passes = [list(readouts)]
    bins: list[Bin] = []
    evidence, remark = [f"the phases are timed by {source[1]}"], None
    if segmented and _ecg_is_at_odds(readouts):
        text = "the phase counter and the ECG stamps do not keep time with each other, so the phases may be"
        remark = Remark("warning", f"{text} mixed; clear physiology_time_stamp[0] if it was not the trigger")
    for number, own in enumerate(passes):
        kept = all_shots = shots_of(own)
        if segmented:
            kept, n_irregular = _accepted(all_shots)
            evidence.append(f"of {len(all_shots)} beats, {len(all_shots) - len(kept)} were taken again")
            if n_irregular:
                text = f"{n_irregular} beats of the gated scan are irregular, and were not taken again"
                remark = Remark("warning", f"{text}, so expect ghosts; turn arrhythmia rejection on")
        lasts = [_phase(shot[-1]) for shot in (kept if segmented else kept[1:-1])]
        # A counter that has reached its limit stands still until the next trigger.
        sizes = [len(frame) for frame in _grouped(kept[len(kept) // 2], _phase)]
        is_stuck = segmented and sizes[-1] >= 2 * np.median(sizes)
        is_uneven = lasts and lasts.count(max(lasts)) < _ALIKE * len(lasts)
        if not has_phases(own) or (spans and (is_uneven or (is_stuck and has_ecg(own)))):
            frames, start, step = _by_time(kept, since, spans, segmented)
        else:
            frames, start, step = _by_counter(kept, since, float(np.median(beats)))
        start += number * float(np.median(beats))
        lengths, counts = _tally(timed, own, frames)
        bins += [
            Bin(one, start + n * step, n, lengths or beats, counts) for n, one in enumerate(frames) if one
        ]
    value = f"{len(bins) // len(passes)} phases of a beat of {1000 * np.median(beats):.0f} ms"
    return bins, Fact("gating", value, source[0], tuple(dict.fromkeys(evidence)), remark)


_Times = dict[int, float]
"""Seconds for each readout, by its `id`."""


def _times(
    readouts: Sequence[Placed], shots: Sequence[Sequence[Placed]]
) -> tuple[_Times, _Times, tuple[float, ...], tuple[Source, str]]:
    """Give each readout's time since its trigger, and its beat's span; the beats' lengths; the source."""
    # From one readout to the next, both clocks are mostly rounding.
    some = readouts[::8]
    tick = (
        tick_seconds(np.array([one.seconds for one in some]), np.array([*map(_stamp, some)], float))
        or _USUAL_TICK
    )
    by_ecg = _split(readouts, _stamp)
    witnesses: list[tuple[Sequence[Sequence[Placed]], list[list[float]], str]] = [
        (by_ecg, [[tick * _stamp(one) for one in beat] for beat in by_ecg], "the ECG stamps"),
        (shots, _counted_times(shots), "the phase counter"),
    ]
    for beats, times, name in witnesses:
        longest = float(np.quantile([max(own) for own in times], 0.9))
        if len(beats) > 1 and SHORTEST_BEAT / 2 < longest < LONGEST_BEAT:
            since: _Times = {}
            spans: _Times = {}
            for beat, own in zip(beats, times, strict=True):
                since |= dict(zip(map(id, beat), own, strict=True))
                spans |= dict.fromkeys(map(id, beat), max(own) + (own[-1] - own[0]) / max(1, len(own) - 1))
            lengths = np.diff([beat[0].seconds - own[0] for beat, own in zip(beats, times, strict=True)])
            # Readouts that were sorted, or pause for a breath, do not show when the next trigger came.
            lengths = lengths[(lengths > longest / 2) & (lengths < LONGEST_BEAT)]
            return since, spans, tuple(lengths.tolist() or [longest]), ("header", name)
    return {}, {}, (_ASSUMED_BEAT,), ("assumed", "nothing")


_Beat = tuple[set[int], float | None]
"""The `id` of each readout that follows one trigger, and the seconds to the next trigger if that shows."""


def _timed_beats(readouts: Sequence[Placed], since: _Times, tick_ms: float) -> list[_Beat]:
    """Group readouts by the time of their trigger, which holds in whatever order they come."""
    # A readout's `seconds` never run backwards, so only the stamps are true of a sorted scan.
    stamps = np.array([one.header.acquisition_time_stamp for one in readouts]) * tick_ms / 1000
    named = (stamps - stamps[0] + _DAY / 2) % _DAY - [since[id(one)] for one in readouts]
    order = np.argsort(named)
    groups = np.split(order, np.flatnonzero(np.diff(named[order]) > SHORTEST_BEAT / 2) + 1)
    triggers = [named[min(group, key=lambda n: since[id(readouts[n])])] for group in groups]
    return [
        ({id(readouts[n]) for n in group}, length if SHORTEST_BEAT < length < LONGEST_BEAT else None)
        for group, length in zip(groups, np.diff(triggers, append=np.inf).tolist(), strict=True)
    ]


def _tally(
    beats: Sequence[_Beat], readouts: Sequence[Placed], frames: Sequence[Sequence[Placed]]
) -> tuple[tuple[float, ...], tuple[int, int, int] | None]:
    """Give the lengths of the beats that reach the frames; and count all, those, and the irregular ones."""
    acquired, kept = set(map(id, readouts)), {id(one) for frame in frames for one in frame}
    own = [(bool(ids & kept), length) for ids, length in beats if ids & acquired]
    if not (lengths := tuple(length for is_used, length in own if is_used and length)):
        return (), None
    usual = float(np.median(lengths))
    n_irregular = sum(not is_used or abs((length or usual) / usual - 1) > _REGULAR for is_used, length in own)
    return lengths, (len(own), sum(is_used for is_used, _ in own), n_irregular)


def _count_phases(shot: Sequence[Placed]) -> float:
    return max(len(set(map(_phase, shot))), len(shot) / len(_rows(shot)))


def _counted_times(shots: Sequence[Sequence[Placed]]) -> list[list[float]]:
    """Time each readout by its phase, and its place within that."""
    runs = [_grouped(shot, _phase) for shot in shots]
    # A short segment may wait out its phase, which stamps show, but a count of readouts does not.
    size = max(len(own[len(own) // 2]) for own in runs)
    full = [shot for shot, own in zip(shots, runs, strict=True) if len(own[len(own) // 2]) == size]
    step = size * float(np.median([steady_step([one.seconds for one in shot]) for shot in full]))
    first = min(_phase(shot[0]) for shot in shots)
    return [
        [step * (_phase(one) - first + n / len(run)) for run in own for n, one in enumerate(run)]
        for own in runs
    ]


def _accepted(shots: Sequence[list[Placed]]) -> tuple[list[list[Placed]], int]:
    """Leave out the irregular beats whose lines were taken again; also count those that have to stay."""
    # Phases measure a beat's length even where the time stamps are coarse or missing.
    visits = np.array([_count_phases(shot) for shot in shots])
    regular = np.abs(visits - np.median(visits)) <= _REGULAR * np.median(visits) + 0.5
    covered = _rows(one for shot, good in zip(shots, regular, strict=True) if good for one in shot)
    kept, n_irregular = [], 0
    for shot, good in zip(reversed(shots), regular[::-1], strict=True):
        if good or not _rows(shot) <= covered:
            kept.append(shot)
            covered |= _rows(shot)
            n_irregular += not good
    return _last_takes(kept[::-1]), n_irregular


def _by_counter(
    shots: Sequence[Sequence[Placed]], since: _Times, beat: float
) -> tuple[list[list[Placed]], float, float]:
    """Take the counter's phases; give them, and the start of the first and the step in seconds."""
    frames = _grouped((one for shot in shots for one in shot), _phase)
    middles = [float(np.median([since.get(id(one), 0.0) for one in frame])) for frame in frames]
    step = float(np.median(np.diff(middles))) if len(frames) > 1 else 0.0
    return (frames, max(0.0, middles[0] - step / 2), step) if step > 0 else (frames, 0.0, beat / len(frames))


def _by_time(
    shots: Sequence[Sequence[Placed]], since: _Times, spans: _Times, segmented: bool
) -> tuple[list[list[Placed]], float, float]:
    """Stretch each beat's diastole to the usual one, and cut that beat into as many phases as it had."""
    if not spans:
        raise ValueError("each beat repeats its lines, but nothing times them; set the phase counter")
    counts = [_count_phases(shot) for shot in shots]
    usual = float(np.median([spans[id(shot[len(shot) // 2])] for shot in shots]))
    start = float(np.median([min(since[id(one)] for one in shot) for shot in shots]))
    n_phases, systole = max(1, round(float(np.median(counts)))), _SYSTOLE * usual
    step = (usual - start) / n_phases
    frames: list[list[Placed]] = [[] for _ in range(n_phases)]

    def place(readout: Placed) -> float:
        time, span = since[id(readout)], spans[id(readout)]
        if time > systole:
            time = systole + (time - systole) * (usual - systole) / (span - systole)
        return (time - start) / step

    for shot in shots:
        for visits in _grouped(shot, lambda one: one.row):
            places = np.array([place(one) for one in visits])
            if segmented and len(visits) >= FEWEST_VISITS:
                # Each phase takes the nearest visit, so that none lacks a line.
                for phase, frame in enumerate(frames):
                    frame.append(visits[int(np.abs(places - phase - 0.5).argmin())])
            else:
                for one, phase in zip(visits, np.clip(places.astype(int), 0, n_phases - 1), strict=True):
                    frames[phase].append(one)
    return frames, start, step
