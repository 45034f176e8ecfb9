"""The M-mode picture: one line through the image, against time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from .display import Window, heart_of, moving_window, plane, sampled_planes, steady_window
from .movie import Movie
from .provenance import is_untrusted

Line = tuple[float, float, float, float]

_SAMPLES_PER_PIXEL = 3
_STILL_PERCENT = 92
_LINE_COLOUR = "#ffb000"
_UNTRUSTED_COLOUR = "#ff3b30"


def write_mmode(
    movie: Movie,
    path: Path,
    line: Line | None = None,
    window: Window | None = None,
) -> None:
    """Write a PNG of the first frame with the line on it and, beside it, that line in every frame.

    `line` is (column, row) of one end and then of the other; by default it crosses what moves most.
    """
    line = line or moving_line(movie)
    profiles = trace(movie, line)
    low, high = window or moving_window(movie)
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
    if untrusted := [index for index, image in enumerate(movie.images) if is_untrusted(image)]:
        spans = [(edges[index], edges[index + 1] - edges[index]) for index in untrusted]
        moving.broken_barh(spans, (0, length / 30), color=_UNTRUSTED_COLOUR)
        moving.set_title("red: not trusted", loc="right", color=_UNTRUSTED_COLOUR)
    unit = "mm" if movie.geometry.sized else "pixels"
    moving.set(xlabel=time_label, ylabel=f"distance from the dot ({unit})", ylim=(length, 0))
    moving.set_title("line " + ",".join(f"{value:g}" for value in line))

    figure.savefig(path, format="png")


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
    """Choose a line along the long axis of the region that changes most: usually across both ventricles."""
    heart = heart_of(movie, steady_window(movie))
    motion = heart.motion if heart else sampled_planes(movie).std(axis=0)
    shape = np.array(motion.shape)
    centre, axis = shape // 2, np.array([0.0, 1.0])
    if motion.any():
        # A blur as wide as a ventricle peaks at the heart, rather than at a vessel or the chest wall.
        blurred = ndimage.gaussian_filter(motion, shape / 10, mode="constant")
        peak = np.unravel_index(blurred.argmax(), motion.shape)
        points = np.argwhere(motion >= np.percentile(motion, _STILL_PERCENT))
        nearness = np.exp(-(((points - peak) / (shape / 4)) ** 2).sum(axis=1))
        weights = nearness * (motion[tuple(points.T)] > 0)
        centre = np.average(points, axis=0, weights=weights)
        axis = np.linalg.eigh(np.cov(points.T, aweights=weights, ddof=0))[1][:, -1]
    reach = np.copysign(max(1, shape.max() / 4), axis.sum()) * axis
    (top, left), (bottom, right) = np.clip([centre - reach, centre + reach], 0, shape - 1).round().tolist()
    return left, top, right, bottom
