"""Frames without a navigator: what marks them, and finding that in the order of the readouts alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from psstream.acquisition.facts import majority
from psstream.acquisition.geometry import Geometry
from psstream.acquisition.readouts import Placed

_SAME_DEGREES = 0.02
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
    alone
        The frames lie too far apart in time to be alike, as with one image a beat.
    """

    marks: Marks
    length: int
    fixed: bool = False
    embedded: bool = False
    alone: bool = False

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


def find_turns(imaging: Sequence[Placed], geometry: Geometry) -> tuple[int, int]:
    """Count the spokes or arms in a turn, 0 if there are none; and those in which they creep once round."""
    steps = _turning(imaging, geometry)
    creep = float(np.median(np.abs(steps))) if len(steps) else 0.0
    return _turn_length(imaging, steps), math.floor(360 / creep + 0.01) if creep > _SAME_DEGREES else 1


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
