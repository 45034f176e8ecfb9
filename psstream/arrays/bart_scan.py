"""BART's k-space as a scan: zero-filled on a grid, or along a trajectory."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from psstream.arrays import cfl
from psstream.arrays.checks import check_kspace
from psstream.mrd import (
    Acquisition,
    AcquisitionHeader,
    Counters,
    Encoding,
    Limit,
    Recording,
    ScanHeader,
    Space,
    header_xml,
    parse_header,
)
from psstream.mrd.clock import ASSUMED_REPETITION_TIME_MS

_TICK_MS = 2.5
_COUNTER = 1 << 16
# The share of a line's samples that may be exactly zero in every coil by chance.
_MOST_GAPS = 0.1
_FRAMES_CHECKED = 16
_OBLONG, _FEWEST_DIRECTIONS = 0.95, 8
_IMAGES = "it seems to hold images, not k-space; `psstream export` and `compare` read those"


def read_bart_scan(
    path: Path, trajectory: Path | None, frame_ms: float | None, warn: Callable[[str], object]
) -> Recording:
    """Open k-space in a .cfl file. A readout that is zero in every coil was not acquired.

    Parameters
    ----------
    trajectory
        As `bart traj` makes it, in units of 1 / field of view. As in BART, its reach sets the matrix.
    frame_ms
        The time from one frame to the next, which the file cannot say.
    """
    if frame_ms is not None and not 0 < frame_ms < math.inf:
        raise ValueError(f"the time of a frame must be above 0 ms, not {frame_ms}")
    array = cfl.read_cfl(path)
    positions = (
        cfl.read_cfl(cfl.find_cfl(trajectory) or trajectory.with_suffix(".cfl")) if trajectory else None
    )
    try:
        return _scan(array, positions, frame_ms, warn)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _scan(
    array: np.ndarray, trajectory: np.ndarray | None, frame_ms: float | None, warn: Callable[[str], object]
) -> Recording:
    if trajectory is None and array.shape[cfl.READ] == 1:
        raise ValueError("its axis 0 has size 1, as non-Cartesian k-space has; name its --trajectory")
    if trajectory is not None and array.shape[cfl.READ] > 1:
        raise ValueError("k-space along a trajectory has the sizes 1, sample, readout, coil")
    time = cfl.time_axis(array)
    axes = {cfl.SLICE: "slice", cfl.ECHO: "echo"} | {cfl.TIME: "frame"}
    if time == cfl.ECHO:
        axes = {cfl.SLICE: "slice", cfl.TIME: "echo", cfl.ECHO: "frame"}
        warn(
            "its axis 10 has size 1, so axis 5 is taken for time; if that is wrong, "
            "move the axes with bart transpose"
        )
    line, sample = (cfl.PHASE, cfl.READ) if trajectory is None else (cfl.PARTITION, cfl.PHASE)
    kspace = cfl.select(array, axes | {line: "readout", cfl.COIL: "coil", sample: "sample"}, "k-space")
    acquired, columns = _sampling(kspace, whole_lines=trajectory is None)
    first = np.argwhere(acquired.any(axis=-1))[:_FRAMES_CHECKED]
    some = np.concatenate([kspace[tuple(index)][acquired[tuple(index)]] for index in first])
    doubts: list[str] = []
    check_kspace(some, doubts.append, has_echo=trajectory is None)
    if doubts and some.shape[1] == 1:
        raise ValueError(f"with one coil and no echo, {_IMAGES}")
    for doubt in doubts:
        warn(doubt)

    n_rows, n_samples = acquired.shape[-1], kspace.shape[-1]
    if trajectory is None:
        positions, rows = None, np.flatnonzero(acquired.any(axis=(0, 1, 2)))
        space = Space((n_samples, n_rows, 1))
        limits = {"kspace_encoding_step_1": Limit(int(rows[0]), int(rows[-1]), n_rows // 2)}
        encoding = Encoding(space, space, limits)
    else:
        positions, size = _positions(trajectory, axes, kspace.shape)
        columns, space = slice(0, n_samples), Space((*size, 1))
        encoding = Encoding(space, space, trajectory="other")

    counts = acquired.sum(axis=-1)
    n_in_frame = round(float(np.median(counts[counts > 0])))
    if frame_ms is None and counts.shape[2] > 1:
        assumed = f"{n_in_frame * ASSUMED_REPETITION_TIME_MS:.4g} ms"
        warn(f"a .cfl file has no times, so a frame is taken to last {assumed}; give --frame-ms")
    period_ms = frame_ms or n_in_frame * ASSUMED_REPETITION_TIME_MS

    def messages() -> Iterator[Acquisition]:
        for slice_, frame in np.ndindex(counts.shape[0], counts.shape[2]):
            for echo in range(counts.shape[1]):
                index = slice_, echo, frame
                for place, row in enumerate(np.flatnonzero(acquired[index]).tolist()):
                    elapsed = slice_ * counts.shape[2] + frame + place / counts[index]
                    header = AcquisitionHeader(
                        acquisition_time_stamp=round(elapsed * period_ms / _TICK_MS) % (1 << 32),
                        center_sample=n_samples // 2 - columns.start,
                        idx=Counters(
                            row % _COUNTER, slice=slice_, contrast=echo, repetition=frame % _COUNTER
                        ),
                    )
                    readout = Acquisition(header, np.array(kspace[index][row, :, columns], order="C"))
                    if positions is not None:
                        readout.trajectory = positions[index][row]
                    yield readout

    header = ScanHeader(
        (encoding,), receiver_channels=kspace.shape[-2], repetition_time_ms=period_ms / n_in_frame
    )
    return Recording(parse_header(header_xml(header)), messages, n_readouts=int(counts.sum()))


def _sampling(kspace: np.ndarray, whole_lines: bool) -> tuple[np.ndarray, slice]:
    """Find which of (slice, echo, frame, readout) were acquired, and the samples that an echo covers."""
    n_filled, covered = np.zeros(kspace.shape[:4], int), np.zeros(kspace.shape[-1], bool)
    for index in np.ndindex(kspace.shape[:3]):
        filled = kspace[index].any(axis=1)
        n_filled[index] = filled.sum(axis=1)
        covered |= filled.any(axis=0)
    if not covered.any():
        raise ValueError("it holds nothing but zeros")
    start, last = np.flatnonzero(covered)[[0, -1]].tolist()
    if whole_lines and n_filled[n_filled > 0].mean() < (1 - _MOST_GAPS) * (last + 1 - start):
        raise ValueError(
            "its lines along axis 0 have gaps, but a readout must be whole; "
            f"if the readout runs along axis 1, swap the two with `bart transpose 0 1`. Otherwise {_IMAGES}"
        )
    return n_filled > 0, slice(start, last + 1)


def _positions(
    trajectory: np.ndarray, axes: dict[int, str], shape: tuple[int, ...]
) -> tuple[np.ndarray, tuple[int, int]]:
    """Give (slice, echo, frame, readout, sample, 2) in cycles a pixel, and the matrix (x, y) it spans."""
    names = axes | {cfl.PARTITION: "readout", cfl.PHASE: "sample", cfl.READ: "coordinate"}
    points = cfl.select(trajectory, names, "its trajectory").real
    if points.shape[3:] != (shape[3], shape[5], 3) or any(
        own not in (1, size) for own, size in zip(points.shape[:3], shape, strict=False)
    ):
        raise ValueError(
            f"it has {shape[2]} frames of {shape[3]} readouts of {shape[5]} samples, but its trajectory "
            f"{points.shape[2]} of {points.shape[3]} of {points.shape[4]}, with {points.shape[5]} coordinates"
        )
    if not np.isfinite(points).all() or points[..., 2].any():
        raise ValueError("its trajectory must be finite, and lie in the plane kz = 0")
    # Gradient delays and rounding carry a spoke a little beyond the edge of its grid.
    reach = np.abs(points[..., :2]).reshape(-1, 2).max(axis=0).astype(float)
    # A few spokes may miss an axis, so only reaches that clearly differ make the matrix oblong.
    angles = np.angle(points[..., -1, 0] + 1j * points[..., -1, 1], deg=True) % 180
    if reach.min() > _OBLONG * reach.max() or len(np.unique(angles.round())) < _FEWEST_DIRECTIONS:
        reach[:] = reach.max()
    width, height = size = tuple(2 * math.ceil(one - 0.25) for one in reach)
    if not 8 <= min(size) <= max(size) < _COUNTER:
        raise ValueError(
            f"its trajectory reaches {np.abs(points).max():.3g}, where BART's reaches half the matrix; "
            "correct it with `bart scale`"
        )
    return np.broadcast_to(points[..., :2] / np.array(size, np.float32), (*shape[:4], shape[5], 2)), (
        width,
        height,
    )
