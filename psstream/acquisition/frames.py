"""Works out from a series' first readouts how its frames are marked, be they lines, spokes or arms."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

import numpy as np

from psstream.acquisition.coverage import FOLDED, is_folded
from psstream.acquisition.facts import Stated, majority
from psstream.acquisition.geometry import Geometry
from psstream.acquisition.navigators import ANY_NOT_IMAGE_DATA, count_groups
from psstream.acquisition.readouts import (
    Placed,
    counters_of,
    is_flagged,
    is_reference,
    likeness,
    line_of,
    mark_of,
)
from psstream.acquisition.timing import steady_step

FEWEST_LINES = 4
"""A frame with fewer lines and no navigator says too little of its own time."""
# Shares: of the lines that a sweep crosses, of its steps that go its way, and of sweeps that are as usual.
_ACROSS, _FORWARDS, _USUAL = 0.4, 0.97, 0.75
_MOST_LOST = 2
FLY_BACK = 0.2
"""A one-way sweep has started again when its `progress` falls by more than this."""

Marks = Literal[
    "counter", "setting", "turns", "default", "to and fro", "upwards", "downwards", "outwards", "inwards"
]
ONE_WAY: tuple[Marks, ...] = ("upwards", "downwards", "outwards", "inwards")


@dataclass(frozen=True)
class Unguided:
    """The frames have no navigator, so the imaging lines must show how they relate.

    Attributes
    ----------
    marks
        What tells one frame from the next: a counter, the setting `frame`, or sweeps of k-space. Spokes
        and arms may also come in turns, and have a default length where nothing says.
    length, fixed
        The usual number of readouts in a frame, and whether a frame ends there in any case.
    embedded
        The calibration lines come with the frames, and so are imaging lines too.
    in_order
        Each frame is finished before the next begins, unlike those of a segmented cine.
    """

    marks: Marks
    length: int
    fixed: bool = False
    embedded: bool = False
    in_order: bool = True

    @property
    def is_timed(self) -> bool:
        """Whether a frame is just so many readouts, whatever they are."""
        return self.marks in ("setting", "turns", "default")


def progress(marks: Marks, rows: np.ndarray | int, n_rows: int) -> np.ndarray:
    """Give how far along a one-way sweep some rows lie, in heights of the grid, from any origin."""
    place = rows if marks in ("upwards", "downwards") else 2 * abs(rows - n_rows // 2)
    return np.asarray(place if marks in ("upwards", "outwards") else -place) / n_rows


def find_sweeps(rows: Sequence[int], geometry: Geometry) -> Unguided | None:
    """Look for repeated sweeps across k-space, each of which is a frame."""
    order, n_rows = np.array(rows), geometry.rows.encoded
    for marks in ONE_WAY:
        steps = np.diff(progress(marks, order, n_rows))
        back = steps < -FLY_BACK
        is_steady = back.any() and np.count_nonzero(steps >= 0) >= _FORWARDS * np.count_nonzero(~back)
        if is_steady and (length := _usual_length(order, np.flatnonzero(back) + 1, geometry.n_lines)):
            return Unguided(marks, length)
    moves = np.flatnonzero(np.diff(order))
    turns = moves[1:][np.diff(np.sign(np.diff(order)[moves])) != 0]
    if not len(turns) or not _usual_length(order, turns + 1, geometry.n_lines):
        return None
    # The line at a turn may end one sweep or begin the next; only a regular length tells which.
    length = round((turns[-1] + 0.5) / len(turns))
    drift = turns - turns[0] - length * np.arange(len(turns))
    return Unguided("to and fro", length, fixed=bool(drift.min() >= -1 - _MOST_LOST and drift.max() <= 1))


def _usual_length(rows: np.ndarray, starts: np.ndarray, n_lines: int) -> int | None:
    """Give the length of the sweeps that begin at `starts`, if they are alike and cross k-space."""
    sweeps = np.split(rows, starts)[:-1]
    length = float(np.median([len(sweep) for sweep in sweeps]))
    usual = [
        abs(len(one) - length) <= max(2, length / 4) and np.ptp(one) >= _ACROSS * n_lines for one in sweeps
    ]
    return round(length) if length >= FEWEST_LINES and np.mean(usual) >= _USUAL else None


_GROUPS_TO_SEE = 8
_COUNTED_FRAMES_TO_SEE = 4
# In k-spaces' worth of readouts: the least that shows a pattern, and the most that is waited for one.
_LEAST_TO_SEE, _MOST_TO_SEE = 2, 12
_MOST_NAVIGATOR_LINES = 16
# The share of frames that must have a line for it to count as in all of them, so that a few may be dropped.
_NEARLY_ALL = 0.75
# The same where the frames could do without: a dense centre puts lines in most frames, too.
_ALL_BUT_LOSSES = 0.9
# Frames that sample more of k-space than this are images in their own right.
_DENSE = 0.125
FEWEST_LINES_ALONE = 8
"""A counted frame with this many imaging lines does not depend on a navigator."""
LONGEST_FRAME = 0.3
"""No real-time frame is this long, in seconds; a breathing navigator comes once a beat."""


@dataclass(frozen=True)
class Flagged:
    """Flag 23 marks the navigators, which have these lines and, if `plain`, no flag of another role."""

    lines: tuple[int, ...]
    plain: bool


@dataclass(frozen=True)
class Recurring:
    """A run of these lines starts each frame, every `period` readouts if that is regular.

    If the user `named` the lines, flagged readouts count too.
    """

    lines: tuple[int, ...]
    period: int | None
    named: bool = False


@dataclass(frozen=True)
class Counted:
    """The repetition and phase counters mark the frames, and these lines are in all of them.

    Attributes
    ----------
    dense
        The common lines are imaging readouts too.
    in_order
        Each frame is finished before the next begins, unlike those of a segmented cine.
    """

    lines: tuple[int, ...]
    dense: bool
    in_order: bool


Pattern = Flagged | Recurring | Counted | Unguided


@dataclass(frozen=True)
class Context:
    """What bears on a series' frames besides its readouts."""

    geometry: Geometry
    stated: Stated
    apart: bool
    live: bool


def find_pattern(
    readouts: Sequence[Placed], context: Context, ended: bool, paused: bool = False
) -> Pattern | None:
    """Find the pattern, or give None if it takes more readouts. Raises where there is none.

    Parameters
    ----------
    ended, paused
        No more readouts will come; or none for some time, as when the next slice has begun.
    """
    stated, geometry = context.stated, context.geometry
    n_lines, setting = geometry.n_lines, stated.navigator
    imaging = [readout for readout in readouts if not is_reference(readout)]
    overdue = ended or len(imaging) >= _MOST_TO_SEE * max(n_lines, 64)
    if isinstance(setting, str) and any(map(is_flagged, imaging)):
        if setting == "flag" or not _are_feedback(imaging):
            return find_flagged(imaging, overdue)
        readouts = [readout for readout in readouts if not is_flagged(readout)]
        imaging = [readout for readout in imaging if not is_flagged(readout)]
    if setting == "flag":
        if overdue:
            raise ValueError("no readout has flag 23; set navigator=auto, or to the navigator's line numbers")
        return None
    if not imaging and ended:
        raise ValueError("the scan has calibration lines but no imaging readouts")
    if len(imaging) < _LEAST_TO_SEE * n_lines and not (ended or (paused and len(imaging) > n_lines)):
        return None
    if isinstance(setting, tuple):
        return find_named(_usable_lines(imaging), setting, overdue)
    pattern = _unflagged(readouts, context, ended, overdue)
    is_series = len(set(map(counters_of, imaging))) > 1
    if isinstance(pattern, Unguided) or (isinstance(pattern, Counted) and pattern.dense and is_series):
        rows = np.array([readout.row for readout in readouts if readout.usable])
        # The gaps may yet be filled, as by the later segments of a cine.
        if is_folded(rows, n_lines, geometry.rows.encoded):
            if overdue:
                raise ValueError(FOLDED)
            return None
    return pattern


def _usable_lines(readouts: Sequence[Placed]) -> np.ndarray:
    return np.array([line_of(readout) for readout in readouts if readout.usable])


def _unflagged(readouts: Sequence[Placed], context: Context, ended: bool, overdue: bool) -> Pattern | None:
    """Try a counter, a recurring line, the setting `frame` and sweeps of k-space, by how much each says."""
    imaging = [readout for readout in readouts if not is_reference(readout)]
    stated, geometry = context.stated, context.geometry
    embedded = not context.apart and _is_calibrated_throughout(readouts)
    timed = readouts if embedded else imaging
    lines, n_runs = _usable_lines(imaging), len(list(groupby(imaging, counters_of)))
    sweeps = find_sweeps([readout.row for readout in timed if readout.usable], geometry)
    recurring = find_recurring(lines)
    # Sweeps with a dense centre bring some lines round again and again, and those are no navigators.
    if recurring and not (
        sweeps and (sweeps.length >= FEWEST_LINES_ALONE or recurring.period != sweeps.length)
    ):
        n_visits = np.count_nonzero(lines == recurring.lines[0]) / recurring.lines.count(recurring.lines[0])
        # A counter that steps much more slowly than a line recurs counts passes through k-space, not frames.
        if n_visits > 1.5 * n_runs:
            return recurring
    if n_runs > 1 and not (stated.frame and len(timed) < FEWEST_LINES * n_runs and not recurring):
        counted = _counted(readouts, timed, geometry, ended)
        return replace(counted, embedded=embedded) if isinstance(counted, Unguided) else counted
    visits = Counter((line_of(readout), readout.header.idx.average) for readout in imaging if readout.usable)
    if visits.total() <= 1.25 * len(visits) and n_runs == 1:
        return _counted(readouts, timed, geometry, ended) if ended else None
    if stated.frame:
        step = steady_step([readout.seconds for readout in timed])
        return Unguided("setting", max(1, round(stated.frame / step)) if step else 1, True, embedded)
    if sweeps:
        return replace(sweeps, embedded=embedded)
    if overdue:
        raise ValueError(
            "lines are acquired again and again, but no flag 23, recurring line, repetition or phase counter "
            "or sweep of k-space marks the frames; set navigator to the navigator's line numbers or, if "
            "there is none, frame to the seconds of a frame"
        )
    return None


def _is_calibrated_throughout(readouts: Sequence[Placed]) -> bool:
    """Say whether calibration lines keep coming, and are not a block at the start or the end."""
    half = len(readouts) // 2
    in_both = any(map(is_reference, readouts[:half])) and any(map(is_reference, readouts[half:]))
    return in_both and count_groups(readouts, is_reference) > 2


def _are_feedback(readouts: Sequence[Placed]) -> bool:
    """Say whether the flagged readouts follow the breath for the scanner, and mark no frames."""
    flagged = [readout for readout in readouts if is_flagged(readout)]
    imaging = [readout for readout in readouts if not is_flagged(readout)]
    n_groups, n_runs = count_groups(readouts, is_flagged), len(list(groupby(imaging, counters_of)))
    in_order = n_runs == len(set(map(counters_of, imaging)))
    if len(imaging) >= 2 * n_runs and n_runs > 2 * (n_groups + 1):
        return True
    lines = _usable_lines(imaging)
    if len(lines) > 8 * n_groups and (other := find_recurring(lines)) and other.period:
        return len(lines) / other.period > 2 * (n_groups + 1)
    if not all(readout.header.flags & ANY_NOT_IMAGE_DATA for readout in flagged):
        return False
    if (
        len(imaging) > FEWEST_LINES_ALONE * n_groups
        and readouts[-1].seconds - readouts[0].seconds > LONGEST_FRAME * n_groups
    ):
        return True
    # One comes with every frame, and the frames can do without: it must then prove to be a line of the slice.
    stand_alone = (
        in_order and n_runs > max(1, n_groups / 2) and len(imaging) >= FEWEST_LINES_ALONE * (n_runs - 1)
    )
    twins = [readout for readout in imaging if readout.row == flagged[0].row]
    return stand_alone and not any(likeness(flagged[0], twin) > 0.9 for twin in twins)


def find_flagged(readouts: Sequence[Placed], overdue: bool) -> Flagged | None:
    """Find the lines of the flagged navigators, or give None if it takes more readouts."""
    flagged = [readout for readout in readouts if is_flagged(readout)]
    # Where some lack the feedback flag, those are the navigators, and the rest follow the breath.
    is_plain = 2 * sum(not readout.header.flags & ANY_NOT_IMAGE_DATA for readout in flagged) > len(flagged)
    if is_plain:
        readouts = [readout for readout in readouts if not readout.header.flags & ANY_NOT_IMAGE_DATA]
    groups = [tuple(map(mark_of, group)) for inside, group in groupby(readouts, is_flagged) if inside]
    if len(groups) <= _GROUPS_TO_SEE and not overdue:
        return None
    lines, count = Counter(groups).most_common(1)[0]
    if 2 * count < len(groups):
        # Groups of varying length will do, as long as they share some lines.
        lines = tuple(line for line in dict.fromkeys(lines) if _in_nearly_all(line, groups))
    if not lines:
        raise ValueError(
            "the readouts with flag 23 change their line from frame to frame, so they cannot be compared; "
            "set navigator to a line that every frame has"
        )
    return Flagged(lines[:_MOST_NAVIGATOR_LINES], is_plain)


def _in_nearly_all(line: int, frames: Sequence[Sequence[int] | set[int]]) -> bool:
    count = sum(line in frame for frame in frames)
    return count == len(frames) or (len(frames) > _GROUPS_TO_SEE and count >= _NEARLY_ALL * len(frames))


def _returns(lines: np.ndarray, line: int, period: int) -> float:
    """Count a line's visits that are repeated exactly one period later, as a mean for each period."""
    here = lines == line
    return np.count_nonzero(here[period:] & here[:-period]) * period / (len(lines) - period)


def _period(lines: np.ndarray, line: int) -> int | None:
    spacing = len(lines) / max(1, int(np.count_nonzero(lines == line)))
    periods = range(max(2, int(0.8 * spacing)), min(int(2.5 * spacing), len(lines) // 3) + 1)
    for period in periods:
        # The second test keeps out long periods, at which a frequent line comes back by chance alone.
        if _returns(lines, line, period) >= max(_NEARLY_ALL, 0.55 * period / spacing):
            return period
    return None


def _usual_run(lines: np.ndarray, members: Sequence[int]) -> tuple[int, ...]:
    runs = Counter(tuple(run) for inside, run in groupby(lines.tolist(), set(members).__contains__) if inside)
    return runs.most_common(1)[0][0]


def find_recurring(lines: np.ndarray) -> Recurring | None:
    """Look for lines that come up far more often than the rest, and steadily."""
    counts = Counter(lines.tolist())
    if not counts:
        return None
    line, count = counts.most_common(1)[0]
    usual = float(np.median(list(counts.values())))
    if count < max(5, 1.5 * usual):
        return None
    if period := _period(lines, line):
        members = [other for other in counts if _returns(lines, other, period) >= _NEARLY_ALL]
    else:
        members = [other for other in counts if counts[other] >= _NEARLY_ALL * count]
        # Variable-density sampling favours central lines too, but leaves long gaps between their visits.
        gaps = np.diff(np.flatnonzero(lines == line))
        if count < 6 * usual or gaps.max() > 2.5 * gaps.mean():
            return None
    run = _usual_run(lines, members)
    return Recurring(run, period) if len(run) <= _MOST_NAVIGATOR_LINES else None


def find_named(lines: np.ndarray, wanted: tuple[int, ...], overdue: bool) -> Recurring | None:
    """Find the run of the lines that the user named, or give None if it takes more readouts."""
    if min(np.count_nonzero(lines == line) for line in wanted) <= _GROUPS_TO_SEE and not overdue:
        return None
    run = _usual_run(lines, wanted) if np.isin(wanted, lines).all() else ()
    if set(run) != set(wanted):
        named = ", ".join(map(str, wanted))
        raise ValueError(
            f"the setting navigator names the lines {named}, which do not come up one after another"
        )
    return Recurring(run, _period(lines, run[0]), named=True)


def _counted(
    readouts: Sequence[Placed], timed: Sequence[Placed], geometry: Geometry, ended: bool
) -> Counted | Unguided | None:
    """Follow the counters. `timed` are the readouts that belong to their frame's time."""
    n_lines, n_rows = geometry.n_lines, geometry.rows.encoded
    frames: dict[tuple[int, int], dict[int, int]] = {}
    for readout in readouts:
        frames.setdefault(counters_of(readout), {})[line_of(readout)] = readout.row
    imaging = [readout for readout in readouts if not is_reference(readout)]
    in_order = len(list(groupby(imaging, counters_of))) == len(set(map(counters_of, imaging)))
    whole = list(frames.values())
    if not ended:
        # Until the lines span k-space, these may be the first segments of frames that come round again.
        rows = [readout.row for readout in imaging]
        spanned = max(rows) - min(rows) >= 0.75 * n_lines and len(set(rows)) >= _DENSE * n_lines
        if not (in_order and spanned and len(whole) > _COUNTED_FRAMES_TO_SEE):
            return None
    if not ended or (len(whole) > 1 and len(whole[-1]) < 0.9 * len(whole[-2])):
        whole.pop()
    rows_by_line = {line: row for frame in whole for line, row in frame.items()}
    sets = [set(frame) for frame in whole]
    common = [line for line in rows_by_line if _in_nearly_all(line, sets)]
    lengths = list(Counter(map(counters_of, timed)).values())
    length = round(float(np.median(lengths[:-1] or lengths)))
    if in_order and len(lengths) > 1:
        has_navigator = any(
            sum(line in own for own in sets) >= _ALL_BUT_LOSSES * len(sets) for line in common
        )
        if length >= (FEWEST_LINES_ALONE if has_navigator else FEWEST_LINES):
            return Unguided("counter", length)
    if not common:
        raise ValueError(
            "the scan has no navigators, no line is common to all frames of the repetition or phase counter, "
            + (
                f"and a frame has under {FEWEST_LINES} lines; set frame to the seconds of a longer one, or "
                if in_order
                else "and the frames come round again; "
            )
            + "acquire a central line in every frame, and name it with navigator if it is not found"
        )
    common.sort(key=lambda line: abs(rows_by_line[line] - n_rows // 2))
    own_lines = len(imaging) / len(frames) - len(common)
    dense = own_lines < 0.5 or len(imaging) / len(frames) > max(_DENSE * n_lines, 8) or len(frames) == 1
    return Counted(tuple(sorted(common[:_MOST_NAVIGATOR_LINES])), dense, in_order)


USUAL_FRAME = 0.04
"""Seconds a frame where nothing says: short enough for a heart at rest."""
# Readouts that show counted frames, that show any other pattern, and that are waited for at most.
_TO_SEE_COUNTED, _TO_SEE, _MOST_TO_SEE = 48, 160, 2048
_FRAMES_TO_SEE = 6
# A counter that steps with each readout marks frames only if no more than this many fill k-space.
_FEW_ENOUGH = 8
_SAME_DEGREES = 0.02


def find_path_pattern(
    readouts: Sequence[Placed], context: Context, ended: bool, paused: bool = False
) -> Pattern | None:
    """Find the pattern, or give None if it takes more readouts; see `patterns.find_pattern`."""
    stated, geometry = context.stated, context.geometry
    setting, overdue = stated.navigator, ended or len(readouts) >= _MOST_TO_SEE
    if len(readouts) < _TO_SEE_COUNTED and not (ended or paused):
        return None
    if isinstance(setting, tuple):
        return _named(readouts, setting, overdue)
    if any(map(is_flagged, readouts)) and (setting == "flag" or _are_navigators(readouts)):
        return find_flagged(readouts, overdue)
    if setting == "flag":
        if overdue:
            raise ValueError("no readout has flag 23; set navigator=auto, or to the navigator's line numbers")
        return None
    imaging = [readout for readout in readouts if not is_flagged(readout)]
    runs = [[readout.row for readout in run] for _, run in groupby(imaging, counters_of)]
    has_seen = ended or paused or len(imaging) >= max(_TO_SEE, min(1.5 * geometry.n_lines, _MOST_TO_SEE / 2))
    if not imaging or not (has_seen or len(runs) > _FRAMES_TO_SEE):
        return None
    if navigator := _repeated(imaging, len(runs)):
        return navigator
    step = steady_step([readout.seconds for readout in imaging])
    length = round(float(np.median([len(run) for run in runs[:-1] or runs])))
    is_overruled = stated.frame and (length < FEWEST_LINES or length * step > LONGEST_FRAME)
    if len(runs) > 1 and (length > 1 or geometry.n_lines <= _FEW_ENOUGH) and not is_overruled:
        return _counted_paths(imaging, runs, length, ended, overdue)
    if not has_seen:
        return None
    if stated.frame:
        return Unguided("setting", max(1, round(stated.frame / step)) if step else 1, fixed=True)
    steps = _turning(imaging, geometry)
    if (length := _turn_length(imaging, steps)) and length * step <= LONGEST_FRAME:
        return Unguided("turns", length, fixed=True)
    # Spokes that creep round need a whole sweep for an image.
    creep = float(np.median(np.abs(steps))) if len(steps) else 0.0
    sweep = math.floor(360 / creep + 0.01) if creep > _SAME_DEGREES else 1
    return Unguided("default", max(sweep, round(USUAL_FRAME / step) if step else 1), fixed=True)


def _named(readouts: Sequence[Placed], lines: tuple[int, ...], overdue: bool) -> Recurring | None:
    """Follow the paths that the readouts with these line numbers have."""
    rows = [[readout.row for readout in readouts if line_of(readout) == line] for line in lines]
    if not all(own and 2 * own.count(majority(own)) > len(own) > 1 for own in rows):
        if overdue:
            named = ", ".join(map(str, lines))
            raise ValueError(f"the setting navigator names the lines {named}, which do not keep to one path")
        return None
    seen = np.array([readout.row for readout in readouts if readout.usable])
    return find_named(seen, tuple(map(majority, rows)), overdue)


def _are_navigators(readouts: Sequence[Placed]) -> bool:
    """Say whether the flagged readouts keep to their path and come with each frame, unlike feedback."""
    flagged = [readout for readout in readouts if is_flagged(readout)]
    n_groups = count_groups(readouts, is_flagged)
    n_runs = len(list(groupby((one for one in readouts if not is_flagged(one)), counters_of)))
    if 2 * Counter(readout.row for readout in flagged).most_common(1)[0][1] < n_groups:
        return False
    if readouts[-1].seconds - readouts[0].seconds > LONGEST_FRAME * (n_groups + 1):
        return False
    if len(readouts) >= FEWEST_LINES * n_runs and n_runs > 2 * (n_groups + 1):
        return False
    # One that is marked as feedback, and lies who knows where, is not worth the risk if frames are counted.
    is_doubtful = all(readout.row < 0 and readout.header.flags & ANY_NOT_IMAGE_DATA for readout in flagged)
    return not (is_doubtful and 2 * n_runs > n_groups > 1)


def _repeated(imaging: Sequence[Placed], n_runs: int) -> Recurring | None:
    """Look for a path that comes with every frame, among others that change."""
    rows = np.array([readout.row for readout in imaging if readout.usable])
    found = find_recurring(rows)
    if not (found and found.period) or 2 * len(found.lines) > found.period:
        return None
    return found if len(rows) / found.period > n_runs / 1.5 or len(rows) < 2 * n_runs else None


def _counted_paths(
    imaging: Sequence[Placed], runs: list[list[int]], length: int, ended: bool, overdue: bool
) -> Unguided | None:
    """Follow the counters. A segmented cine keeps its paths while the phases go by, and then starts again."""
    repetitions, phases = zip(*map(counters_of, imaging), strict=True)
    if len(set(repetitions)) > 1 or runs[0] != runs[1]:
        return Unguided("counter", length)
    in_order = len(runs) == len(set(phases))
    return Unguided("counter", length, in_order=in_order) if ended or (overdue and in_order) else None


def _turning(imaging: Sequence[Placed], geometry: Geometry) -> np.ndarray:
    """Give the degrees from each readout to the next; doubled for spokes, whose two ends are alike."""
    paths = np.array([readout.trajectory for readout in imaging]) @ [1, 1j]
    if geometry.trajectory == "radial":
        headings = paths[:, -1] - paths[:, 0]
        is_whole = np.median(np.abs(paths[:, [0, -1]]).min(axis=1) / np.abs(headings)) > 0.1
        headings = headings ** (2 if is_whole else 1)
    else:
        headings = paths[:, np.abs(paths[0]).argmax()]
    return np.asarray(np.angle(headings[1:] * headings[:-1].conj(), deg=True))


def _turn_length(imaging: Sequence[Placed], steps: np.ndarray) -> int:
    """Count the readouts after which an even set of angles is moved on, or else repeated; 0 if neither."""
    if len(steps) < 2 * FEWEST_LINES:
        return 0
    usual = steps[np.abs(steps - np.median(steps)).argmin()]
    breaks = np.flatnonzero(np.abs((steps - usual + 180) % 360 - 180) > _SAME_DEGREES)
    if len(breaks) >= 2:
        length = majority(np.diff(breaks).tolist())
        # An even set goes round a whole number of times; angles that are merely rounded or lost do not.
        is_even = abs((length * usual + 180) % 360 - 180) < length * _SAME_DEGREES
        if is_even and length > 1 and len(breaks) >= 0.75 * len(steps) // length:
            return length
    rows = np.array([readout.row for readout in imaging])
    return next((lag for lag in range(1, len(rows) // 2 + 1) if np.mean(rows[lag:] == rows[:-lag]) > 0.8), 0)
