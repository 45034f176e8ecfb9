"""The image that a file encodes, and where in it each readout belongs.

Geometry comes from the gradients, so that a file with no labels, or wrong ones, still works.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psstream.mrd import Encoding, Flag, Limit, Space
from psstream.sequence.read import roles
from psstream.sequence.read.support import check_supported, doubts_about
from psstream.sequence.read.timeline import SAME_PATH_PER_M, Timeline

_LARGEST_MATRIX = 2048
# In steps of the grid: how far a sample may lie from its place.
_ON_GRID = 0.1
_MOST_PATHS_MEASURED = 256
# The samples must come this many times nearer to k = 0 than they reach.
_WIDEST_HOLE = 8
# A pulse's spectrum gives the slice's thickness only to within these factors: half a pulse doubles it.
_DOUBT_ALONE, _DOUBT_IN_STACK = 3.0, 1.25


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
    axes
        The directions (2, 2), in the file's x and y, in which the image's columns and rows are counted.
        They follow parallel lines, whichever way those run.
    slice_m
        Where each slice lies along the file's z.
    phases
        The label PHS or, for a segmented cine without it, the heart phase.
    frames
        From 0; None if nothing in the file marks them.
    repetition_ms, spacing_ms
        The usual time from one pulse to the next, and from one readout to the next.
    doubts
        What had to be guessed.
    """

    encoding: Encoding
    flags: np.ndarray
    lines: np.ndarray
    centres: np.ndarray
    axes: np.ndarray
    slices: np.ndarray
    slice_m: np.ndarray
    contrasts: np.ndarray
    phases: np.ndarray
    frames: np.ndarray | None
    repetition_ms: float
    spacing_ms: float
    doubts: tuple[str, ...]

    @cached_property
    def has_signal(self) -> np.ndarray:
        """Which readouts belong to an image."""
        return self.flags & (Flag.NOISE | Flag.DUMMY) == 0

    @property
    def is_navigated(self) -> bool:
        return bool((self.flags & Flag.NAVIGATION).any())


def lay_out(timeline: Timeline) -> Layout:
    """Work out the layout, or raise `ValueError` for a file that is not 2-D gradient-echo imaging."""
    flags = roles.set_aside(timeline)
    own = np.flatnonzero(flags == 0)
    check_supported(timeline, own)
    lines, centres, slices, contrasts = np.zeros((4, len(timeline)), int)
    places = np.nan_to_num(timeline.pulses.slice_m[timeline.pulse[own]])
    _, firsts, slices[own] = np.unique(places.round(4), return_index=True, return_inverse=True)
    stated = _stated_lengths(timeline.definitions, "FOV")
    stated = stated if stated and all(stated[:2]) else []
    extent, depth = (
        (stated * 2)[:2],
        _thickness(timeline, own, sum(stated[2:]), float(np.ptp(places[firsts]))),
    )
    marks = timeline.landmarks[own, :, :2]
    axes, order = _axes_along(marks)
    if (axes != np.eye(2)).any() and extent:
        extent = extent[_order_of_extent(marks @ axes[order][1], extent, order)][order]
    if grid := _on_grid(marks @ axes[order].T, timeline.landmark_samples[own], extent[order], depth):
        axes = axes[order]
        encoding, lines[own], centres[own], is_reversed = grid
        flags[own[is_reversed]] |= Flag.REVERSE
    else:
        encoding, lines[own], centres[own] = _off_grid(timeline, own, axes, extent, depth)
    if max(encoding.encoded.matrix) > _LARGEST_MATRIX:
        raise ValueError(
            f"its matrix of {max(encoding.encoded.matrix)} is over the limit of {_LARGEST_MATRIX}"
        )
    contrasts[own] = roles.echoes(timeline, own, lines[own] if grid else None)
    phases, keys = timeline.labels["PHS"].copy(), np.c_[slices, contrasts, timeline.labels["SET"]][own]
    all_series = [own[(keys == key).all(axis=1)] for key in np.unique(keys, axis=0)]
    for series in all_series:
        flags[series] |= roles.calibration(timeline, series)
        timed = series[flags[series] & Flag.CALIBRATION == 0]
        flags[timed[roles.navigators(timeline, timed)]] |= Flag.NAVIGATION
        phases[timed] = roles.heart_phases(timeline, timed)
    excited = np.unique(timeline.pulse[own])
    repetition = _usual_step(timeline.pulses.seconds[excited]) or timeline.duration
    no_extent = ("the file defines no FOV, so the field of view is what its samples can hold",) * (not stated)
    return Layout(
        encoding,
        flags,
        lines,
        centres,
        axes,
        slices,
        places[firsts],
        contrasts,
        phases,
        roles.frames(flags, np.c_[timeline.labels["REP"], phases], own),
        round(1000 * repetition, 6),
        round(1000 * repetition * len(excited) / len(own), 6),
        (*no_extent, *doubts_about(timeline, all_series)),
    )


def _axes_along(marks: np.ndarray) -> tuple[np.ndarray, slice]:
    """Turn x and y by up to 45° so that one follows parallel lines, and give the order that puts it first."""
    chords = (marks[:, -1] - marks[:, 0]) @ np.array([1, 1j])
    # The fourth power is the same for lines along either axis, in either direction.
    for angle in (0.0, float(np.angle((chords**4).sum())) / 4):
        axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        is_across = np.ptp(marks @ axes.T, axis=1).max(axis=0) < SAME_PATH_PER_M
        if is_across.any():
            return axes, slice(None, None, -1 if is_across[0] else 1)
    return np.eye(2), slice(None)


def _order_of_extent(across: np.ndarray, extent: list[float], usual: slice) -> slice:
    """Put last the side of `FOV` whose grid the lines lie on, since it may be stated before their turn."""
    distances = across[:, 0] - across[0, 0]
    for order in (usual, slice(None, None, -(usual.step or 1))):
        steps = distances * extent[order][1]
        if np.abs(steps - steps.round()).max() <= _ON_GRID and np.gcd.reduce(steps.round().astype(int)) == 1:
            return order
    return usual


def _usual_step(seconds: np.ndarray) -> float:
    return float(np.median(np.diff(seconds))) if len(seconds) > 1 else 0.0


def _stated_lengths(definitions: dict[str, list[str]], name: str) -> list[float]:
    """Read up to three lengths in metres. Some writers give millimetres."""
    try:
        sizes = [float(word) for word in definitions.get(name, ())[:3]]
    except ValueError:
        return []
    if not all(0 <= size < 1e4 for size in sizes):
        return []
    is_millimetres = sizes[:1] > [5 if name == "FOV" else 0.3]
    return [size / (1000 if is_millimetres else 1) for size in sizes]


def _thickness(timeline: Timeline, own: np.ndarray, slab: float, span: float) -> float:
    """Give a slice's thickness in metres, or 0 if nothing tells.

    The z of `FOV` should be the whole slab, from the first slice's far side to the last's. Writers also put
    one slice there, or a number that means nothing, so the pulse has to bear it out.
    """
    if stated := sum(_stated_lengths(timeline.definitions, "SliceThickness")[:1]):
        return stated
    excited = float(np.median(timeline.pulses.thickness_m[timeline.pulse[own]]))
    if not 0 < excited < np.inf:
        return slab
    nearest = min((slab - span, slab), key=lambda size: abs(size - excited))
    doubt = _DOUBT_IN_STACK if span else _DOUBT_ALONE
    return nearest if 1 / doubt < nearest / excited < doubt else round(excited, 4)


def _space(columns: int, rows: int, width: float, height: float, depth: float) -> Space:
    x, y, z = (round(1000 * float(size), 2) for size in (width, height, depth))
    return Space((int(columns), int(rows), 1), (x, y, z))


def _size(below: int, above: int) -> int:
    """Give the length of a grid that reaches so far from k = 0, where one side may stop short."""
    return 2 * max(below, above) + (below == above)


def _on_grid(
    marks: np.ndarray, samples: np.ndarray, stated: list[float], depth: float
) -> tuple[Encoding, np.ndarray, np.ndarray, np.ndarray] | None:
    """Give encoding, lines, centres and which readouts are reversed, if all take even steps along a line.

    `marks` (readout, landmark, 2) and the `stated` field of view have the readout's axis first.
    """
    kx, ky = marks.transpose(2, 0, 1)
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
    wanted = stated or [height if abs(width / height - 2) < 0.01 else width, height]
    columns, rows = (
        max(1, round(size * min(1, extent / whole)))
        for size, extent, whole in ((n_samples, wanted[0], width), (n_lines, wanted[1], height))
    )
    lines = (places + n_lines // 2) % n_lines
    encoding = Encoding(
        _space(n_samples, n_lines, width, height, depth),
        _space(columns, rows, width * columns / n_samples, height * rows / n_lines, depth),
        {"kspace_encoding_step_1": _limit(lines, n_lines)},
    )
    return encoding, lines, centres, steps < 0


def _limit(lines: np.ndarray, n_lines: int) -> Limit:
    return Limit(int(lines.min()), int(lines.max()), n_lines // 2)


def _line_spacing(ky: np.ndarray, height: float | None) -> float | None:
    """Find the spacing of a grid that holds every line: the stated field of view's, or else the least."""
    distances = np.unique(ky) - ky.min()
    gaps = np.diff(distances)
    if not (gaps := gaps[gaps > SAME_PATH_PER_M]).size:
        raise ValueError("all its readouts lie on one line of k-space")
    least = distances[-1] / round(distances[-1] / np.median(gaps[gaps < 1.5 * gaps.min()]))
    for spacing in (1 / height, least) if height else (least,):
        if np.abs(distances / spacing - (distances / spacing).round()).max() <= _ON_GRID:
            return float(spacing)
    return None


def _off_grid(
    timeline: Timeline, own: np.ndarray, axes: np.ndarray, stated: list[float], depth: float
) -> tuple[Encoding, np.ndarray, np.ndarray]:
    """Give encoding, the file's line labels, and centres."""
    marks = timeline.landmarks[own, :, :2] @ axes.T
    some = own[:: math.ceil(len(own) / _MOST_PATHS_MEASURED)]
    paths = [timeline.positions(readout)[:, :2] @ axes.T for readout in some.tolist()]
    step = max(float(np.linalg.norm(np.diff(path, axis=0), axis=1).max()) for path in paths)
    width, height = stated or [1 / step, 1 / step]
    points = np.concatenate([*paths, marks.reshape(-1, 2)])
    radii, by_axis = np.linalg.norm(points, axis=1), np.abs(points).max(axis=0)
    if (reach := radii.max()) < _WIDEST_HOLE * radii.min():
        raise ValueError("none of its readouts comes near the centre of k-space; check their prephasing")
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
