"""Works out from a series' first readouts how its frames are marked, be they lines, spokes or arms."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise

import numpy as np

from psstream.acquisition import binning
from psstream.acquisition.coverage import FOLDED, is_folded
from psstream.acquisition.facts import Stated, majority
from psstream.acquisition.geometry import Geometry
from psstream.acquisition.navigators import ANY_NOT_IMAGE_DATA, count_groups
from psstream.acquisition.readouts import (
    Key,
    Placed,
    counters_of,
    is_flagged,
    is_reference,
    likeness,
    line_of,
    mark_of,
)
from psstream.acquisition.sweeps import FEWEST_LINES, Unguided, find_sweeps, find_turns
from psstream.acquisition.timing import steady_step

_GROUPS_TO_SEE, _FRAMES_TO_SEE = 8, 5
# In k-spaces' worth of lines: the least that shows a pattern, and the most that is waited for one.
_LEAST_TO_SEE, _MOST_TO_SEE = 2, 12
# Spokes or arms that show counted frames, that show any other pattern, and that are waited for at most.
_PATHS_COUNTED, _PATHS_TO_SEE, _MOST_PATHS = 48, 160, 2048
# Where no image is awaited, so many readouts are seen first: several beats, in which counters come round.
_AT_LEISURE = 4096
# A counter that steps with each spoke or arm marks frames only if no more than this many fill k-space.
_FEW_ENOUGH = 8
# Readouts, or runs of the counters, that exceed their distinct labels by this factor come round again.
_AGAIN = 1.25
# The acceleration that a cardiac array unfolds with little noise.
_UNFOLDABLE = 3
MOST_NAVIGATOR_LINES = 16
MOST_AVERAGES = 4
"""A heart is seldom averaged more often, so beyond this the counter may be numbering frames."""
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


_USUAL_FRAME = 0.04
"""Seconds a frame where nothing says: short enough for a heart at rest."""


@dataclass(frozen=True)
class Context:
    """What bears on a series' frames besides its readouts.

    Attributes
    ----------
    acceleration, apart
        The header's factor, and whether it says that the reference lines are a scan of their own.
    streamed, live
        Images are awaited during the scan; each frame is, as it is acquired.
    tick_ms
        The unit of the time stamps; None if they are of no use, so that no wait shows.
    references
        The reference lines of each series of the slice, by row. The first serve any series that lacks them.
    """

    geometry: Geometry
    stated: Stated
    acceleration: int = 1
    apart: bool = False
    streamed: bool = True
    live: bool = True
    tick_ms: float | None = None
    references: dict[Key, dict[int, Placed]] = field(default_factory=dict)

    @property
    def lent(self) -> list[Placed]:
        return list(next(iter(self.references.values()), {}).values())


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
    """The counters mark the frames, and these lines are in all of them; if `dense`, as imaging lines too."""

    lines: tuple[int, ...]
    dense: bool


@dataclass(frozen=True)
class Binned:
    """No frame is whole before the scan ends, as in a segmented cine or a single image."""


Pattern = Flagged | Recurring | Counted | Unguided | Binned


def find_pattern(
    readouts: Sequence[Placed], context: Context, ended: bool, paused: bool = False
) -> Pattern | None:
    """Find the pattern, or give None if it takes more readouts. Raises where there is none.

    Parameters
    ----------
    ended, paused
        No more readouts will come; or none for some time, as when the next slice has begun.
    """
    geometry, setting = context.geometry, context.stated.navigator
    n_lines, are_lines = geometry.n_lines, geometry.is_cartesian
    own = [readout for readout in readouts if not is_reference(readout)]
    imaging = [readout for readout in own if not is_flagged(readout)]
    overdue = ended or len(own) >= (_MOST_TO_SEE * max(n_lines, 64) if are_lines else _MOST_PATHS)
    if not imaging and ended:
        raise ValueError("the scan has calibration lines but no imaging readouts")
    if not imaging or not (are_lines or ended or paused or len(own) >= _PATHS_COUNTED):
        return None
    if setting in ("auto", "none"):
        timed = (
            [one for one in readouts if not is_flagged(one)] if is_embedded(readouts, context) else imaging
        )
        shots = binning.shots_of(timed)
        if binning.is_segmented(shots):
            return Binned()
        if not ended and _may_be_a_segment(timed, len(shots), context):
            return None
    if setting == "auto" and are_lines and len(imaging) < len(own) and _is_one_image(own, imaging):
        return Binned() if ended else None
    if len(imaging) < len(own) and (
        setting == "flag" or (setting == "auto" and not _are_feedback(own, are_lines))
    ):
        return _flagged(own, overdue)
    if setting == "flag":
        if overdue:
            raise ValueError("no readout has flag 23; set navigator=auto, or to the navigator's line numbers")
        return None
    least = _AT_LEISURE if not context.streamed else _LEAST_TO_SEE * n_lines * are_lines
    # Readouts that were sorted leap about in time, which is no pause.
    paused = paused and (context.streamed or counters_of(imaging[0]) != counters_of(imaging[-1]))
    if len(imaging) < least and not (ended or (paused and len(imaging) > n_lines * are_lines)):
        return None
    if isinstance(setting, tuple):
        return _named(own, setting, overdue)
    readouts = [readout for readout in readouts if not is_flagged(readout)]
    pattern = _unflagged(readouts, context, ended, paused, overdue)
    if are_lines and (isinstance(pattern, Unguided) or (isinstance(pattern, Counted) and pattern.dense)):
        rows = np.array([readout.row for readout in (*readouts, *context.lent) if readout.usable])
        # The gaps may yet be filled, or reference lines come.
        if is_folded(rows, n_lines, geometry.rows.encoded):
            if ended or (overdue and len(readouts) >= _AT_LEISURE):
                raise ValueError(FOLDED)
            return None
    return pattern


def _may_be_a_segment(imaging: Sequence[Placed], n_shots: int, context: Context) -> bool:
    """Say whether a few readouts are being repeated through a beat, and the next beats may bring others."""
    n_rows = len({readout.row for readout in imaging})
    repeats = len(imaging) >= binning.FEWEST_VISITS * n_rows
    is_early = n_shots <= 3 and imaging[-1].seconds - imaging[0].seconds < 2 * binning.LONGEST_BEAT
    is_gated = binning.has_phases(imaging) or binning.has_ecg(imaging)
    return (
        repeats
        and is_early
        and is_gated
        and n_rows * context.acceleration < _NEARLY_ALL * context.geometry.n_lines
    )


def _come_once(imaging: Sequence[Placed]) -> bool:
    """Say whether each line comes about once an average, as in a single image."""
    visits = [(mark_of(one), one.header.idx.average, counters_of(one)) for one in imaging if one.usable]
    return len(visits) <= _AGAIN * len(set(visits)) and len({counters for *_, counters in visits}) == 1


def _averages_interleave(imaging: Sequence[Placed]) -> bool:
    """Say whether many averages follow one another with other lines each, as frames do and repeats do not."""
    runs = [set(map(mark_of, run)) for _, run in groupby(imaging, lambda one: one.header.idx.average)]
    is_many = len(runs) == len({one.header.idx.average for one in imaging}) > MOST_AVERAGES
    return is_many and all(one != other for one, other in pairwise(runs[:MOST_AVERAGES]))


def _is_one_image(readouts: Sequence[Placed], imaging: Sequence[Placed]) -> bool:
    """Say whether flagged readouts only go with one image, whose lines come in order or beat by beat."""
    kept, n_groups = binning.without_retakes(imaging), count_groups(readouts, is_flagged)
    if len(kept) < _GROUPS_TO_SEE or not _come_once(kept):
        return False
    steps = np.diff([readout.row for readout in kept])
    is_rare = readouts[-1].seconds - readouts[0].seconds > LONGEST_FRAME * n_groups
    return is_rare or bool(np.mean(np.abs(steps) == 1) > _ALL_BUT_LOSSES)


def _marks(readouts: Sequence[Placed]) -> np.ndarray:
    return np.array([mark_of(readout) for readout in readouts if readout.usable])


def _unflagged(
    readouts: Sequence[Placed], context: Context, ended: bool, paused: bool, overdue: bool
) -> Pattern | None:
    """Try a recurring readout, the counters, the setting `frame` and the order, by how much each says."""
    geometry, frame, are_lines = context.geometry, context.stated.frame, context.geometry.is_cartesian
    imaging = [readout for readout in readouts if not is_reference(readout)]
    embedded = is_embedded(readouts, context)
    timed = readouts if embedded else imaging
    runs = [list(run) for _, run in groupby(timed, counters_of)]
    to_see = max(_PATHS_TO_SEE, min(1.5 * geometry.n_lines, _MOST_PATHS / 2))
    has_seen = are_lines or ended or paused or len(imaging) >= to_see
    if not (has_seen or len(runs) > _FRAMES_TO_SEE + 1):
        return None
    sweeps = find_sweeps([one.row for one in timed if one.usable], geometry) if are_lines else None
    recurring = _recurring(_marks(imaging)) if context.stated.navigator != "none" else None
    if recurring and _is_navigator(recurring, _marks(imaging), len(runs), sweeps, are_lines):
        return recurring
    step = steady_step([readout.seconds for readout in timed])
    length = round(float(np.median([len(run) for run in runs[:-1] or runs])))
    is_long = float(np.median([run[-1].seconds - run[0].seconds for run in runs])) > LONGEST_FRAME
    is_overruled = frame and ((length < FEWEST_LINES and not recurring) or (is_long and not are_lines))
    if len(runs) > 1 and not is_overruled:
        is_whole = (
            context.acceleration > 1 and length * context.acceleration >= _NEARLY_ALL * geometry.n_lines
        )
        comes_round = len(runs) >= _AGAIN * len({counters_of(run[0]) for run in runs})
        # Whole frames are real-time ones, even if their phase starts again at each trigger.
        is_real_time = is_whole and binning.has_phases(timed) and not binning.spans_triggers(runs[0])
        was_sorted = binning.has_phases(timed) and (is_long or binning.spans_triggers(runs[0]))
        if (comes_round and not is_real_time) or was_sorted:
            return Binned()
        counted = _counted(runs, length, geometry, ended) if are_lines else Unguided("counter", length)
        if isinstance(counted, Unguided):
            counted = replace(counted, embedded=embedded, alone=are_lines and _are_unlike(runs, context))
        if are_lines or length > 1 or geometry.n_lines <= _FEW_ENOUGH:
            return counted
    if not has_seen:
        return None
    if frame:
        return Unguided("setting", max(1, round(frame / step)) if step else 1, True, embedded)
    is_one_image = are_lines and len(runs) == 1 and _come_once(binning.without_retakes(imaging))
    if is_one_image and not (sweeps and _averages_interleave(imaging)):
        return Binned() if ended else None
    if sweeps:
        return replace(sweeps, embedded=embedded)
    if not are_lines:
        length, sweep = find_turns(imaging, geometry)
        if length and length * step <= LONGEST_FRAME:
            return Unguided("turns", length, fixed=True)
        if ended and len(runs) == 1 and len(imaging) <= _AGAIN * geometry.n_lines:
            return Binned()
        return Unguided("default", max(sweep, round(_USUAL_FRAME / step) if step else 1), fixed=True)
    if overdue:
        raise ValueError(
            "lines are acquired again and again, but no flag 23, recurring line, repetition or phase counter "
            "or sweep of k-space marks the frames; set navigator to the navigator's line numbers or, if "
            "there is none, frame to the seconds of a frame"
        )
    return None


def _are_unlike(frames: Sequence[Sequence[Placed]], context: Context) -> bool:
    """Say whether frames lie far apart. Where no stamps tell, any that the coils can unfold are taken to."""
    if context.tick_ms:
        return steady_step([frame[0].seconds for frame in frames]) > LONGEST_FRAME
    is_repeated = frames[0][0].header.idx.phase == frames[1][0].header.idx.phase
    return is_repeated and 1 < context.acceleration <= _UNFOLDABLE


def _is_navigator(
    found: Recurring, marks: np.ndarray, n_runs: int, sweeps: Unguided | None, are_lines: bool
) -> bool:
    """Say whether a recurring readout marks the frames better than counters and sweeps do."""
    n_visits = int(np.count_nonzero(marks == found.lines[0])) / found.lines.count(found.lines[0])
    if not are_lines:
        is_few = bool(found.period and 2 * len(found.lines) <= found.period)
        return is_few and (1.5 * n_visits > n_runs or len(marks) < 2 * n_runs)
    # Sweeps with a dense centre bring some lines round again and again, and those are no navigators.
    if sweeps and (sweeps.length >= FEWEST_LINES_ALONE or found.period != sweeps.length):
        return False
    # A counter that steps much more slowly than a line recurs counts passes through k-space, not frames.
    return n_visits > 1.5 * n_runs


def is_embedded(readouts: Sequence[Placed], context: Context) -> bool:
    """Say whether the reference lines are image data too: they come among it, or fill its centre."""
    rows = [readout.row for readout in readouts if is_reference(readout)]
    if context.apart or not rows:
        return False
    first, last = min(rows), max(rows)
    fill_a_gap = not any(
        first <= one.row <= last for one in readouts if not (is_reference(one) or is_flagged(one))
    )
    return (fill_a_gap and len(rows) > 2) or count_groups(readouts, is_reference) > 2


def _are_feedback(readouts: Sequence[Placed], are_lines: bool) -> bool:
    """Say whether the flagged readouts follow the breath for the scanner, and mark no frames."""
    flagged = [readout for readout in readouts if is_flagged(readout)]
    imaging = [readout for readout in readouts if not is_flagged(readout)]
    n_groups, n_runs = count_groups(readouts, is_flagged), len(list(groupby(imaging, counters_of)))
    if len(imaging) >= 2 * n_runs and n_runs > 2 * (n_groups + 1):
        return True
    if not are_lines and 2 * Counter(one.row for one in flagged).most_common(1)[0][1] < n_groups:
        return True
    marks = _marks(imaging)
    if len(marks) > 8 * n_groups and (other := _recurring(marks)) and other.period and are_lines:
        return len(marks) / other.period > 2 * (n_groups + 1)
    is_marked = all(readout.header.flags & ANY_NOT_IMAGE_DATA for readout in flagged)
    is_rare = readouts[-1].seconds - readouts[0].seconds > LONGEST_FRAME * n_groups
    if is_rare and len(imaging) > FEWEST_LINES_ALONE * n_groups and (is_marked or not are_lines):
        return True
    # One comes with every frame, and the frames can do without: it must then prove to be of the slice.
    in_order = n_runs == len(set(map(counters_of, imaging)))
    if not (is_marked and in_order and n_runs > max(1, n_groups / 2)):
        return False
    if not are_lines:
        return all(readout.row < 0 for readout in flagged)
    twins = [readout for readout in imaging if readout.row == flagged[0].row]
    is_alone = len(imaging) >= FEWEST_LINES_ALONE * (n_runs - 1)
    return is_alone and not any(likeness(flagged[0], twin) > 0.9 for twin in twins)


def _flagged(readouts: Sequence[Placed], overdue: bool) -> Flagged | None:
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
    return Flagged(lines[:MOST_NAVIGATOR_LINES], is_plain)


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


def _recurring(lines: np.ndarray) -> Recurring | None:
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
    return Recurring(run, period) if len(run) <= MOST_NAVIGATOR_LINES else None


def _named(readouts: Sequence[Placed], lines: tuple[int, ...], overdue: bool) -> Recurring | None:
    """Find the run of the lines that the user named, or give None if it takes more readouts."""
    own = [[mark_of(one) for one in readouts if line_of(one) == line] for line in lines]
    if min(map(len, own)) <= _GROUPS_TO_SEE and not overdue:
        return None
    marks, named = _marks(readouts), f"the setting navigator names the lines {', '.join(map(str, lines))}"
    if all(own) and not all(2 * one.count(majority(one)) > len(one) for one in own):
        raise ValueError(f"{named}, which do not keep to one path")
    wanted = [majority(one) for one in own if one]
    run = _usual_run(marks, wanted) if all(own) and np.isin(wanted, marks).all() else ()
    if not run or set(run) != set(wanted):
        raise ValueError(f"{named}, which do not come up one after another")
    return Recurring(run, _period(marks, run[0]), named=True)


def _counted(
    runs: Sequence[Sequence[Placed]], length: int, geometry: Geometry, ended: bool
) -> Counted | Unguided | None:
    """Follow the counters of lines, whose `runs` are usually of this length."""
    n_lines, rows = geometry.n_lines, [one.row for run in runs for one in run]
    # Until the lines span k-space, these may be the first segments of frames that come round again.
    spanned = max(rows) - min(rows) >= _NEARLY_ALL * n_lines and len(set(rows)) >= _DENSE * n_lines
    is_slow = len(runs) > 2 and runs[1][0].seconds - runs[0][0].seconds > LONGEST_FRAME
    if not (ended or (spanned and (len(runs) >= _FRAMES_TO_SEE or is_slow))):
        return None
    frames = [set(map(line_of, run)) for run in runs]
    if not ended or len(frames[-1]) < 0.9 * len(frames[-2]):
        frames.pop()
    common = [line for line in sorted(set().union(*frames)) if _in_nearly_all(line, frames)]
    has_navigator = any(
        sum(line in own for own in frames) >= _ALL_BUT_LOSSES * len(frames) for line in common
    )
    if length >= (FEWEST_LINES_ALONE if has_navigator else FEWEST_LINES):
        return Unguided("counter", length)
    if not common:
        raise ValueError(
            "the scan has no navigators, no line is common to all frames of the repetition or phase counter, "
            f"and a frame has under {FEWEST_LINES} lines; set frame to the seconds of a longer one, or "
            "acquire a central line in every frame, and name it with navigator if it is not found"
        )
    return Counted(tuple(common), dense=length - len(common) < 0.5)
