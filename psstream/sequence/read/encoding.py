"""The image that a file encodes, and what each of its readouts is for.

Geometry and navigators come from the gradients, so that a file with no labels, or wrong ones, still works.
Labels only add what gradients cannot say: frames without a navigator, calibration lines, sets and averages.
"""

import math
from dataclasses import dataclass

import numpy as np

from psstream.mrd import Encoding, Flag, Limit, Space
from psstream.sequence.read.timeline import Timeline

_LARGEST_MATRIX = 2048
# In steps of the grid: how far a sample may lie from its place.
_ON_GRID = 0.1
_SAME_PATH_PER_M = 0.05
_LONGEST_PERIOD, _MOST_NAVIGATORS, _FEWEST_FRAMES = 64, 4, 4
_MOST_PATHS_MEASURED = 256
_MOST_KZ_PER_M = 2.0


@dataclass(frozen=True)
class Layout:
    """How to read a file's readouts. Arrays are by readout.

    Attributes
    ----------
    flags
        MRD's: noise, navigator, calibration; dummy for a readout that encodes nothing; reverse.
    lines, centres
        The line, and the sample at k = 0 once a reversed readout is turned back. Off a grid, lines are the
        file's labels, and a centre is the landmark nearest to k = 0.
    frames
        From 0; None if nothing in the file marks them.
    spacing_ms
        The usual time from one readout to the next.
    doubts
        What had to be guessed.
    """

    encoding: Encoding
    flags: np.ndarray
    lines: np.ndarray
    centres: np.ndarray
    slices: np.ndarray
    contrasts: np.ndarray
    frames: np.ndarray | None
    repetition_ms: float
    spacing_ms: float
    doubts: tuple[str, ...]

    @property
    def has_signal(self) -> np.ndarray:
        """Which readouts belong to an image."""
        return self.flags & (Flag.NOISE | Flag.DUMMY) == 0

    @property
    def is_navigated(self) -> bool:
        return bool((self.flags & Flag.NAVIGATION).any())


def lay_out(timeline: Timeline) -> Layout:
    """Work out the layout, or raise `ValueError` for a file that is not 2-D gradient-echo imaging."""
    labels, pulses = timeline.labels, timeline.pulses
    moves = np.ptp(timeline.landmarks[..., :2], axis=1).max(axis=1) > _SAME_PATH_PER_M
    is_noise = (timeline.pulse < 0) | (~moves & (labels["NOISE"] != 0))
    own = np.flatnonzero(moves & ~is_noise)
    if not len(own):
        raise ValueError("none of its readouts follows a pulse and crosses k-space along x or y")
    if pulses.refocuses[timeline.pulse[own]].any():
        raise ValueError("it has spin echoes, which are not supported")
    if np.ptp(timeline.landmarks[own, :, 2]) > _MOST_KZ_PER_M:
        raise ValueError("its readouts differ in kz: only 2-D scans in the plane of x and y are supported")
    flags = np.where(is_noise, Flag.NOISE, np.where(moves, 0, Flag.DUMMY))
    lines, centres, slices, contrasts = np.zeros((4, len(timeline)), int)
    stated = _stated_extent(timeline.definitions)
    if grid := _on_grid(timeline, own, stated):
        encoding, lines[own], centres[own], is_reversed = grid
        flags[own[is_reversed]] |= Flag.REVERSE
    else:
        encoding, lines[own], centres[own] = _off_grid(timeline, own, stated)
    if max(encoding.encoded.matrix) > _LARGEST_MATRIX:
        raise ValueError(
            f"its matrix of {max(encoding.encoded.matrix)} is over the limit of {_LARGEST_MATRIX}"
        )
    places = np.nan_to_num(pulses.slice_m[timeline.pulse[own]]).round(4)
    slices[own] = np.unique(places, return_inverse=True)[1]
    contrasts[own] = _echoes(timeline, own, lines[own] if grid else None)
    for key in np.unique(np.c_[slices, contrasts, labels["SET"]][own], axis=0):
        series = own[(np.c_[slices, contrasts, labels["SET"]][own] == key).all(axis=1)]
        calibrates = labels["REF"][series] != 0
        if not calibrates.all():
            both = labels["IMA"][series[calibrates]] != 0
            flags[series[calibrates]] |= np.where(both, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION)
        timed = series[flags[series] & Flag.CALIBRATION == 0]
        flags[timed[_navigators(timeline.landmarks[timed], labels["NAV"][timed] != 0)]] |= Flag.NAVIGATION
    excited = np.unique(timeline.pulse[own])
    repetition = _usual_step(pulses.seconds[excited]) or timeline.duration
    doubts = ("the file defines no FOV, so the field of view is what its samples can hold",) * (not stated)
    return Layout(
        encoding,
        flags,
        lines,
        centres,
        slices,
        contrasts,
        _frames(timeline, flags, own),
        round(1000 * repetition, 6),
        round(1000 * repetition * len(excited) / len(own), 6),
        doubts,
    )


def _usual_step(seconds: np.ndarray) -> float:
    return float(np.median(np.diff(seconds))) if len(seconds) > 1 else 0.0


def _stated_extent(definitions: dict[str, list[str]]) -> tuple[float, float, float] | None:
    """Read the field of view and the slice's thickness, in metres. Some writers give millimetres."""
    try:
        sizes = [float(word) for word in definitions.get("FOV", ())[:3]]
    except ValueError:
        return None
    if not sizes or not all(0 <= size < 1e4 for size in sizes) or not all(sizes[:2]):
        return None
    unit = 1e-3 if sizes[0] > 5 else 1
    return unit * sizes[0], unit * sizes[:2][-1], unit * sum(sizes[2:])


def _space(columns: int, rows: int, width: float, height: float, depth: float) -> Space:
    return Space(
        (columns, rows, 1), (round(1000 * width, 2), round(1000 * height, 2), round(1000 * depth, 2))
    )


def _size(below: int, above: int) -> int:
    """Give the length of a grid that reaches so far from k = 0, where one side may stop short."""
    return 2 * max(below, above) + (below == above)


def _on_grid(
    timeline: Timeline, own: np.ndarray, stated: tuple[float, float, float] | None
) -> tuple[Encoding, np.ndarray, np.ndarray, np.ndarray] | None:
    """Give encoding, lines, centres and which readouts are reversed, if all are even steps along x."""
    (kx, ky), samples = timeline.landmarks[own, :, :2].transpose(2, 0, 1), timeline.landmark_samples[own]
    steps = (kx[:, -1] - kx[:, 0]) / np.maximum(samples[:, -1], 1)
    step = float(np.median(np.abs(steps)))
    ideal = kx[:, :1] + np.copysign(step, steps)[:, None] * samples
    if not step or max(np.abs(kx - ideal).max(), np.ptp(ky, axis=1).max()) > _ON_GRID * step:
        return None
    if (spacing := _line_spacing(ky[:, 0], stated[1] if stated else None)) is None:
        return None
    # k = 0 often lies midway between two samples or lines. Taking the later one only tilts the phase.
    places = np.floor((ky[:, 0] - ky[:, 0].min()) / spacing + 0.5).astype(int)
    places -= math.floor(-ky[:, 0].min() / spacing + 0.5 + _ON_GRID)
    centres = np.floor(-kx[:, [0, -1]].min(axis=1) / step + 0.5 + _ON_GRID).astype(int)
    beside = kx[:, [0, -1]].min(axis=1) / step + centres
    if np.ptp(beside) > 2 * _ON_GRID or centres.min() < 0 or (centres > samples[:, -1]).any():
        return None
    n_samples = _size(int(centres.max()), int((samples[:, -1] - centres).max()))
    # Lines that are read to and fro may be one sample apart, which does not make the grid wider.
    n_samples -= n_samples % 2 and n_samples == samples.max() + 2
    n_lines, width, height = _size(-int(places.min()), int(places.max())), 1 / step, 1 / spacing
    # A short or random order may miss the outermost lines of a grid with square pixels.
    if 0 < (square := round(height * n_samples / width)) - n_lines <= 0.05 * square:
        n_lines = square
    wanted = stated or (height if abs(width / height - 2) < 0.01 else width, height, 0.0)
    columns, rows = (
        max(1, round(size * min(1, extent / whole)))
        for size, extent, whole in ((n_samples, wanted[0], width), (n_lines, wanted[1], height))
    )
    lines = (places + n_lines // 2) % n_lines
    encoding = Encoding(
        _space(n_samples, n_lines, width, height, wanted[2]),
        _space(columns, rows, width * columns / n_samples, height * rows / n_lines, wanted[2]),
        {"kspace_encoding_step_1": _limit(lines, n_lines)},
    )
    return encoding, lines, centres, steps < 0


def _limit(lines: np.ndarray, n_lines: int) -> Limit:
    return Limit(int(lines.min()), int(lines.max()), n_lines // 2)


def _line_spacing(ky: np.ndarray, height: float | None) -> float | None:
    """Find the spacing of a grid that holds every line: the stated field of view's, or else the least."""
    distances = np.unique(ky) - ky.min()
    gaps = np.diff(distances)
    if not (gaps := gaps[gaps > _SAME_PATH_PER_M]).size:
        raise ValueError("all its readouts lie on one line of k-space")
    least = distances[-1] / round(distances[-1] / np.median(gaps[gaps < 1.5 * gaps.min()]))
    for spacing in (1 / height, least) if height else (least,):
        if np.abs(distances / spacing - (distances / spacing).round()).max() <= _ON_GRID:
            return float(spacing)
    return None


def _off_grid(
    timeline: Timeline, own: np.ndarray, stated: tuple[float, float, float] | None
) -> tuple[Encoding, np.ndarray, np.ndarray]:
    """Give encoding, the file's line labels, and centres."""
    marks = timeline.landmarks[own, :, :2]
    some = own[:: math.ceil(len(own) / _MOST_PATHS_MEASURED)]
    paths = [timeline.positions(readout)[:, :2] for readout in some.tolist()]
    step = max(float(np.linalg.norm(np.diff(path, axis=0), axis=1).max()) for path in paths)
    width, height, depth = stated or (1 / step, 1 / step, 0.0)
    points = np.concatenate([*paths, marks.reshape(-1, 2)])
    reach, by_axis = np.linalg.norm(points, axis=1).max(), np.abs(points).max(axis=0)
    # A few arms leave a disc's edge untouched along the axes, whereas a rectangle's corners lie beyond them.
    reach = by_axis.max() if reach > 1.2 * by_axis.max() else reach
    columns, rows = (2 * math.ceil(reach * extent - _ON_GRID) for extent in (width, height))
    chords = marks[:, -1] - marks[:, 0]
    beside = marks[..., 0] * chords[:, None, 1] - marks[..., 1] * chords[:, None, 0]
    is_radial = (np.abs(beside).max(axis=1) < step * np.linalg.norm(chords, axis=1)).all()
    lines = timeline.labels["LIN"][own] % (1 << 16)
    nearest = np.linalg.norm(marks, axis=2).argmin(axis=1)
    space = _space(columns, rows, width, height, depth)
    limits = {"kspace_encoding_step_1": Limit(0, int(lines.max()), 0)}
    encoding = Encoding(space, space, limits, "radial" if is_radial else "other")
    return encoding, lines, timeline.landmark_samples[own, nearest]


def _echoes(timeline: Timeline, own: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
    """Number the echoes: a line that is read again after the same pulse is another contrast."""
    pulse = timeline.pulse[own]
    first = pulse.searchsorted(pulse)
    if (first == np.arange(len(own))).all():
        return np.zeros(len(own), int)
    if lines is not None and (lines == lines[first]).all():
        return np.arange(len(own)) - first
    return timeline.labels["ECO"][own]


def _navigators(landmarks: np.ndarray, labelled: np.ndarray) -> np.ndarray:
    """Find a few paths that return at a fixed period while the rest move on, or else by the label NAV."""

    def alike(ones: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.abs(ones - others).max(axis=(-2, -1)) < _SAME_PATH_PER_M

    n_readouts, marks = len(landmarks), landmarks[:, ::4, :2]
    for period in range(2, min(_LONGEST_PERIOD, n_readouts // _FEWEST_FRAMES) + 1):
        frames = marks[: n_readouts - n_readouts % period].reshape(-1, period, *marks.shape[1:])
        if not alike(frames[:_FEWEST_FRAMES], frames[0]).all(axis=0).any():
            continue
        stays = alike(frames, frames[0]).all(axis=0)
        if stays.any():
            n_runs = np.count_nonzero(stays & ~np.roll(stays, 1))
            if n_runs == 1 and stays.sum() <= min(_MOST_NAVIGATORS, period // 2):
                return np.resize(stays, n_readouts)
            break
    starts = np.flatnonzero(labelled & ~np.r_[False, labelled[:-1]])
    recur = len(starts) >= _FEWEST_FRAMES and alike(marks[starts], marks[starts[0]]).all()
    return labelled & recur


def _frames(timeline: Timeline, flags: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """Count the frames: one starts at each navigator, or where the labels REP and PHS change."""
    starts = np.zeros(len(timeline), bool)
    if (is_navigator := flags[own] & Flag.NAVIGATION != 0).any():
        starts[own] = is_navigator & ~np.r_[False, is_navigator[:-1]]
        return np.maximum(np.cumsum(starts) - 1, 0)
    counters = np.c_[timeline.labels["REP"], timeline.labels["PHS"]][own]
    starts[own[1:]] = np.diff(counters, axis=0).any(axis=1)
    return np.cumsum(starts) if starts.any() else None
