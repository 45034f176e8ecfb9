"""Parallel lines that carry a trajectory are placed by it: on ramps, descending, or running along ky."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psstream.acquisition.facts import Fact, Remark, Stated, majority
from psstream.acquisition.geometry import axes_of
from psstream.acquisition.readouts import Raw, is_reversed, line_of
from psstream.acquisition.trajectories import find_field, find_units, grid_step, third_column
from psstream.mrd import Encoding, Flag, Space

# In steps of the grid: how far a sample may lie from its even place, and a line from its row.
_EVEN, _ON_A_ROW = 0.05, 0.1
# Directions that the samples determine this much worse than the best are left at zero.
_WEAKEST = 0.05
_OFF_THE_GRID = 1 << 20


class Ruled(NamedTuple):
    """What makes plain lines of the readouts, their encoding then, and whether the image is transposed."""

    correct: Callable[[Raw], Raw]
    fact: Fact
    encoding: Encoding
    transposed: bool


def find_ruling(imaging: Sequence[Raw], encoding: Encoding, stated: Stated) -> Ruled | None:
    """Read the trajectories of lines of one length; give None if they only say what the labels do."""
    shape = majority(one.trajectory.shape for one in imaging)
    sound = [one for one in imaging if one.trajectory.shape == shape and np.isfinite(one.trajectory).all()]
    sound = [
        one
        for one in sound
        if min(shape) and len(one.trajectory) > 2 and np.ptp(one.trajectory[:, :2], axis=0).any()
    ]
    if 2 * len(sound) <= len(imaging):
        return None
    paths = np.array([one.trajectory for one in sound], float)
    third_column(paths)
    axis = int(np.ptp(paths[0, :, :2], axis=0).argmax())
    along, labels = paths[..., axis], np.array([line_of(one) for one in sound])
    across = paths[:, :, 1 - axis].mean(axis=1) if shape[1] > 1 else labels.astype(float)
    slope, offset = np.polyfit(labels, across, 1) if np.ptp(labels) else (0.0, 0.0)
    is_linear = slope and np.abs(slope * labels + offset - across).max() < _ON_A_ROW * abs(slope)
    step = abs(slope) if is_linear else grid_step(across)
    descends = along[:, -1] < along[:, 0]
    oddities = {
        "run along ky": axis == 1,
        "are sampled unevenly, as on ramps": not _is_even(along[0]),
        "descend without flag 22": (descends & ~np.array([is_reversed(one) for one in sound])).any(),
        "are not numbered as ky rises": bool(np.ptp(across)) and not (is_linear and slope > 0),
    }
    if not any(oddities.values()):
        return None
    width, height, _ = encoding.encoded.matrix
    if axis == 1 and abs(height - shape[0]) <= abs(width - shape[0]):
        encoding = replace(encoding, encoded=_swapped(encoding.encoded), recon=_swapped(encoding.recon))
    rows, columns = axes_of(encoding, stated.oversampling)
    field = find_field(encoding)[0]
    origin = np.ptp(along) / 2 if along.min() >= 0 else 0.0
    units, _ = find_units(np.stack([along - origin, 0 * along], axis=-1), "other", encoding, field, stated)
    to_steps = units.factors[0] * field.solved[0] * columns.encoded / columns.solved
    renumbers = oddities["are not numbered as ky rises"] and step
    if renumbers:
        limits = {name: limit for name, limit in encoding.limits.items() if name != "kspace_encoding_step_1"}
        encoding = replace(encoding, limits=limits)

    def correct(readout: Raw) -> Raw:
        header, data, path = readout.header, readout.data, readout.trajectory
        if path.shape[1] != shape[1] or not (
            np.isfinite(path).all() and len(path) > 2 and np.ptp(path[:, axis])
        ):
            return readout._replace(
                header=replace(header, idx=replace(header.idx, kspace_encode_step_1=_OFF_THE_GRID))
            )
        k, idx = (path[:, axis].astype(float) - origin) * to_steps, header.idx
        # A flagged line whose trajectory ascends has that of the line turned back.
        backwards = is_reversed(readout) or k[-1] < k[0]
        k, data = k[:: -1 if k[-1] < k[0] else 1], data[:, :: -1 if backwards else 1]
        centre = int(np.abs(k).argmin())
        if not _is_even(k):
            matrix, centre = _evening(k.tobytes(), columns.encoded)
            data = data @ matrix
        if renumbers:
            place = float(path[:, 1 - axis].mean() - across[0]) / renumbers
            line = (rows.encoded // 2 + round(place) + round(across[0] / renumbers)) % rows.encoded
            line = line if abs(place - round(place)) < _ON_A_ROW else _OFF_THE_GRID
            idx = replace(idx, kspace_encode_step_1=line, user=(0,) * 8)
        flags = header.flags | Flag.REVERSE * bool(backwards)
        header = replace(header, flags=flags, idx=idx, center_sample=centre, discard_pre=0, discard_post=0)
        return readout._replace(header=header, data=np.ascontiguousarray(data[:, :: -1 if backwards else 1]))

    evidence = tuple(f"they {oddity}" for oddity, holds in oddities.items() if holds)
    remark = Remark("info", f"the lines are placed by their trajectory: {'; '.join(evidence)}")
    return Ruled(
        correct, Fact("lines", "placed by their trajectory", "header", evidence, remark), encoding, axis == 1
    )


def _is_even(k: np.ndarray) -> bool:
    return bool(np.abs(k - np.linspace(k[0], k[-1], len(k))).max() <= _EVEN * np.ptp(k) / (len(k) - 1))


def _swapped(space: Space) -> Space:
    (x, y, z), (width, height, depth) = space.matrix, space.field_of_view_mm
    return Space((y, x, z), (height, width, depth))


@lru_cache(maxsize=16)
def _evening(positions: bytes, n_encoded: int) -> tuple[np.ndarray, int]:
    """Give the (sample, even sample) matrix for rising positions in steps of the grid, and the one at k = 0.

    It fits the widest field of view that the samples' largest gap leaves unaliased, and transforms that back.
    """
    k = np.frombuffer(positions)
    half = int(n_encoded / max(1.0, np.diff(k).max()) / 2)
    first, last = max(round(k[0]), -(n_encoded // 2)), min(round(k[-1]), (n_encoded - 1) // 2)
    # Half-pixels, since a line need not be periodic over the grid.
    places = np.arange(-2 * half, 2 * half) / (2 * n_encoded)
    uneven, even = (np.exp(-2j * np.pi * np.outer(places, own)) for own in (k, np.arange(first, last + 1)))
    return (np.linalg.pinv(uneven, _WEAKEST) @ even).astype(np.complex64), -first
