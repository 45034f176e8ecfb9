"""The M-mode picture: one line through the image, against time."""

import os

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from psstream.mrd import atomic_output

from .display import Window, plane, sampled_planes, steady_window
from .movie import Movie

Line = tuple[float, float, float, float]

_SAMPLES_PER_PIXEL = 3
_LINE_COLOUR = "#ffb000"


def write_mmode(
    movie: Movie,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    line: Line | None = None,
    window: Window | None = None,
) -> None:
    """Write a PNG of the first frame with the line on it and, beside it, that line in every frame.

    `line` is (column, row) of one end and then of the other; by default it crosses what moves most.
    """
    line = line or moving_line(movie)
    profiles = trace(movie, line)
    low, high = window or steady_window(movie)
    spacing = movie.geometry.spacing
    figure = Figure(figsize=(12, 4), dpi=130, layout="constrained")
    still, moving = figure.subplots(1, 2, width_ratios=(1, 2.4))

    still.imshow(plane(movie, 0), "gray", vmin=low, vmax=high, aspect=spacing[1] / spacing[0])
    still.plot(
        line[::2], line[1::2], color=_LINE_COLOUR, linewidth=1, marker="o", markevery=[0], markersize=4
    )
    still.set(xlabel="column", ylabel="row", title=movie.name)

    edges = np.append(movie.times_ms, movie.times_ms[-1] + movie.frame_ms) / 1000
    time_label = "time after the trigger (s)" if movie.clock == "trigger" else "time (s)"
    if movie.clock == "none":
        edges, time_label = np.arange(len(movie) + 1), "frame"
    length = np.hypot((line[2] - line[0]) * spacing[0], (line[3] - line[1]) * spacing[1])
    distances = np.linspace(0, length, len(profiles) + 1)
    moving.pcolorfast(edges, distances, profiles, cmap="gray", vmin=low, vmax=high)
    unit = "mm" if movie.geometry.sized else "pixels"
    moving.set(xlabel=time_label, ylabel=f"distance from the dot ({unit})", ylim=(length, 0))
    moving.set_title("line " + ",".join(f"{value:g}" for value in line))

    with atomic_output(path, overwrite) as temporary:
        figure.savefig(temporary, format="png")


def trace(movie: Movie, line: Line) -> np.ndarray:
    """Sample every frame along a line, giving (point, frame)."""
    n_rows, n_columns = movie.images[0].data.shape[-2:]
    start, end = np.array(line, float).reshape(2, 2)[:, ::-1]
    if not all(0 <= row <= n_rows - 1 and 0 <= column <= n_columns - 1 for row, column in (start, end)):
        raise ValueError(f"the line must lie within columns 0 to {n_columns - 1} and rows 0 to {n_rows - 1}")
    if (start == end).all():
        raise ValueError("the line's two ends are the same point")
    n_points = round(np.linalg.norm(end - start) * _SAMPLES_PER_PIXEL) + 1
    points = np.linspace(start, end, n_points).T
    return np.array([ndimage.map_coordinates(plane(movie, i), points, order=1) for i in range(len(movie))]).T


def moving_line(movie: Movie) -> Line:
    """Choose half a row or half a column, centred on the region that changes most."""
    variance = sampled_planes(movie).var(axis=0)
    n_rows, n_columns = variance.shape
    # A blur as wide as a ventricle peaks inside its ring of moving wall, rather than on the wall.
    blurred = ndimage.gaussian_filter(variance, np.array(variance.shape) / 14, mode="constant")
    row, column = divmod(int(blurred.argmax()), n_columns) if blurred.any() else (n_rows // 2, n_columns // 2)
    left, right = _half_around(column, n_columns)
    top, bottom = _half_around(row, n_rows)
    if variance[row, left : right + 1].mean() >= variance[top : bottom + 1, column].mean():
        return left, row, right, row
    return column, top, column, bottom


def _half_around(centre: int, length: int) -> tuple[int, int]:
    reach = max(1, length // 4)
    return max(0, centre - reach), min(length - 1, centre + reach)
