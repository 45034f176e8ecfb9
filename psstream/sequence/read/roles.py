"""What each of a file's readouts is for.

The gradients decide where they can. Labels add what gradients cannot say: frames without a navigator,
calibration lines, and readouts that belong to no image.
"""

import numpy as np

from psstream.mrd import Flag
from psstream.sequence.read.timeline import SAME_PATH_PER_M, Timeline

UNPLACED = ("NOROT", "NOPOS", "NOSCL")
"""With these labels, the interpreter leaves a block out of the console's turning, shift or scaling."""
_LONGEST_PERIOD, _MOST_NAVIGATORS, _FEWEST_FRAMES = 64, 4, 4


def set_aside(timeline: Timeline) -> np.ndarray:
    """Flag noise, and as dummies the other readouts that belong to no image. The rest get 0."""
    labels = timeline.labels
    moves = np.ptp(timeline.landmarks[..., :2], axis=1).max(axis=1) > SAME_PATH_PER_M
    is_noise = (timeline.pulse < 0) | (~moves & (labels["NOISE"] != 0))
    is_own = moves & ~is_noise
    for name in ("OFF", *UNPLACED):
        # A label that all have sets none apart: writers use OFF to keep the scanner from reconstructing.
        if (others := is_own & (labels[name] == 0)).any():
            is_own = others
    return np.where(is_noise, Flag.NOISE, np.where(is_own, 0, Flag.DUMMY))


def echoes(timeline: Timeline, own: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
    """Number the echoes: a line that is read again after the same pulse is another contrast."""
    pulse = timeline.pulse[own]
    first = pulse.searchsorted(pulse)
    if (first == np.arange(len(own))).all():
        return np.zeros(len(own), int)
    ends = timeline.landmarks[own][:, [0, -1], :2]
    same_path = _alike(ends, ends[first]) | _alike(ends[:, ::-1], ends[first])
    if (same_path if lines is None else lines == lines[first]).all():
        return np.arange(len(own)) - first
    return timeline.labels["ECO"][own]


def calibration(timeline: Timeline, series: np.ndarray) -> np.ndarray:
    """Flag the calibration lines of one series, unless it has nothing else."""
    is_reference, is_image = (timeline.labels[name][series] != 0 for name in ("REF", "IMA"))
    flags = np.where(is_image, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION)
    return flags * (is_reference & ~is_reference.all())


def navigators(timeline: Timeline, series: np.ndarray) -> np.ndarray:
    """Find a few paths that return at a fixed period while the rest move on, or else by the label NAV."""
    marks, labelled = timeline.landmarks[series, ::4, :2], timeline.labels["NAV"][series] != 0
    found, repeats = np.zeros(len(series), bool), timeline.labels["ONCE"][series] == 0
    # What is played only once need not keep the period of the rest.
    for among in (np.ones(len(series), bool), repeats)[: 1 + (not repeats.all())]:
        found[among] = _recurring(marks[among])
        if found.any():
            return found
    starts = np.flatnonzero(labelled & ~np.r_[False, labelled[:-1]])
    return labelled & (len(starts) >= _FEWEST_FRAMES and _alike(marks[starts], marks[starts[0]]).all())


def heart_phases(timeline: Timeline, series: np.ndarray) -> np.ndarray:
    """Give the label PHS or, where it is not used, count how often a beat has repeated its few paths."""
    labelled, beats = timeline.labels["PHS"][series], timeline.beat[series]
    marks, first = timeline.landmarks[series, ::4, :2], beats.searchsorted(beats)
    if np.ptp(labelled) or not np.ptp(beats) or _alike(marks[first], marks[0]).all():
        return labelled
    each, returns = np.arange(len(series)), _alike(marks, marks[first])
    since_return = each - np.maximum.accumulate(np.where(returns, each, 0))
    counts = np.cumsum(returns)
    return counts - counts[first] if _alike(marks, marks[first + since_return]).all() else labelled


def frames(flags: np.ndarray, counters: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """Count the frames: one starts at each navigator, or where the counters (readout, counter) change."""
    starts = np.zeros(len(flags), bool)
    if (is_navigator := flags[own] & Flag.NAVIGATION != 0).any():
        starts[own] = is_navigator & ~np.r_[False, is_navigator[:-1]]
        return np.maximum(np.cumsum(starts) - 1, 0)
    starts[own[1:]] = np.diff(counters[own], axis=0).any(axis=1)
    return np.cumsum(starts) if starts.any() else None


def _alike(ones: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.abs(ones - others).max(axis=(-2, -1)) < SAME_PATH_PER_M


def _recurring(marks: np.ndarray) -> np.ndarray:
    n_readouts = len(marks)
    for period in range(2, min(_LONGEST_PERIOD, n_readouts // _FEWEST_FRAMES) + 1):
        cut = marks[: n_readouts - n_readouts % period].reshape(-1, period, *marks.shape[1:])
        if not _alike(cut[:_FEWEST_FRAMES], cut[0]).all(axis=0).any():
            continue
        if (stays := _alike(cut, cut[0]).all(axis=0)).any():
            n_runs = np.count_nonzero(stays & ~np.roll(stays, 1))
            if n_runs == 1 and stays.sum() <= min(_MOST_NAVIGATORS, period // 2):
                return np.resize(stays, n_readouts)
            break
    return np.zeros(n_readouts, bool)
