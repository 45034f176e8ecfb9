"""The image that a played Pulseq file makes: its size, the readouts that belong to it, and its frames."""

import math
from dataclasses import dataclass

import numpy as np

from psstream.lab.interpreter import Interpreter

# In 1/m: places in k-space that are the same, and how far a 2-D scan may stray along z.
_SAME, _FLAT = 0.05, 2.0
# In steps of k-space: what the rounding of gradients may do.
_ROUNDING = 0.1
_UNMARKED_FRAME_SECONDS, _LONGEST_FRAME_SECONDS, _MOST_COMPARED = 0.04, 0.3, 512
_LARGEST_MATRIX = 2048


@dataclass(frozen=True)
class PlayedImage:
    """What a sequence encodes. Pairs are (column, row).

    Attributes
    ----------
    own
        The numbers of the readouts that cross k-space after a pulse.
    axes
        The file's axes for columns and rows: (1, 0) if it reads lines along y.
    is_oversampled
        The lines lie closer than the field of view needs, so nothing folds in.
    ends
        Each readout's first and last place (readout, 2, 2), in 1/m.
    echoes
        When each is nearest to the centre of k-space, in seconds.
    """

    own: np.ndarray
    axes: tuple[int, int]
    matrix: tuple[int, int]
    field_of_view_m: tuple[float, float, float]
    is_cartesian: bool
    is_oversampled: bool
    ends: np.ndarray
    echoes: np.ndarray


def survey(played: Interpreter, definitions: dict[str, list[str]]) -> PlayedImage:
    """Follow every readout, or raise `ValueError` for what the player cannot imitate."""
    readings = played.readings
    ends, lows, highs = np.zeros((len(readings), 2, 2)), *np.zeros((2, len(readings), 3))
    echoes, radii, (least, most) = (
        np.zeros(len(readings)),
        np.zeros(len(readings)),
        np.zeros((2, len(readings))),
    )
    for number, reading in enumerate(readings):
        path = played.path(reading)
        distances, steps = np.hypot(*path[:, :2].T), np.hypot(*np.diff(path[:, :2], axis=0).T)
        ends[number], lows[number], highs[number] = path[[0, -1], :2], path.min(axis=0), path.max(axis=0)
        echoes[number], radii[number] = reading.seconds + reading.dwell * distances.argmin(), distances.max()
        least[number], most[number] = (steps.min(), steps.max()) if len(steps) else (0, 0)
    moves = (highs - lows)[:, :2] > _SAME
    own = np.flatnonzero(moves.any(axis=1) & np.array([reading.tip >= 0 for reading in readings], bool))
    if not len(own):
        raise ValueError("none of its readouts follows a pulse and crosses k-space along x or y")
    if played.has_spin_echoes or highs[own, 2].max() - lows[own, 2].min() > _FLAT:
        raise ValueError("the player has only 2-D gradient echoes, and no spin echoes")
    if len(played.slice_places) > 1:
        raise ValueError("it excites several slices, and the player has one")
    step = float(most[own].max())
    is_cartesian = not moves[own].any(axis=0).all() and least[own].min() > 0.99 * step
    axes = (1, 0) if is_cartesian and moves[own, 1].any() else (0, 1)
    low, high = lows[own].min(axis=0)[list(axes)], highs[own].max(axis=0)[list(axes)]
    gaps = np.diff(np.sort(lows[own, axes[1]]))
    spacing = float(gaps[gaps > _SAME].min(initial=np.inf)) if is_cartesian else step
    width, height, depth = _field_of_view(definitions, axes, step, spacing if spacing < np.inf else step)
    if is_cartesian:
        columns = _length(low[0] * width, high[0] * width, step * width)
        rows = _length(low[1] * height, high[1] * height, min(1, spacing * height))
        square = round(columns * height / width)
        rows = square if 0.95 * square <= rows < square else rows
    else:
        reach, corner = float(np.abs([low, high]).max()), float(radii[own].max())
        reach = reach if corner > 1.2 * reach else corner
        columns, rows = (2 * math.ceil(reach * extent - _ROUNDING) for extent in (width, height))
    if max(columns, rows) > _LARGEST_MATRIX:
        raise ValueError(f"its matrix of {max(columns, rows)} is over the limit of {_LARGEST_MATRIX}")
    is_oversampled = is_cartesian and spacing * height < 0.99
    return PlayedImage(
        own, axes, (columns, rows), (width, height, depth), is_cartesian, is_oversampled, ends, echoes
    )


def _field_of_view(
    definitions: dict[str, list[str]], axes: tuple[int, int], step: float, spacing: float
) -> tuple[float, float, float]:
    """Give the definition's, in metres, or else the largest square that the samples can hold."""
    sizes = [float(word) for word in definitions.get("FOV", ())[:3]]
    if not sizes or not all(sizes[:2]):
        return (1 / spacing if abs(spacing / step - 2) < 0.01 else 1 / step), 1 / spacing, 0.0
    x, y, z = np.array([sizes[0], sizes[:2][-1], sum(sizes[2:])]) / (1000 if sizes[0] > 5 else 1)
    return float((x, y)[axes[0]]), float((x, y)[axes[1]]), float(z)


def _length(low: float, high: float, step: float) -> int:
    """Count the pixels for samples `step` apart from `low` to `high`, in cycles over the field of view."""
    if abs(low + high) < _ROUNDING * step:
        return round(high - low + step)
    return round(2 * math.ceil(max(-low, high) / step - _ROUNDING) * step)


def frames_of(played: Interpreter, image: PlayedImage, length: int | None) -> list[np.ndarray]:
    """Cut the image's readouts into frames: of `length`, by labels, or where a path keeps recurring."""
    own = image.own
    counters = np.array([[played.readings[one].labels[name] for name in ("REP", "PHS")] for one in own])
    starts = np.flatnonzero(np.diff(counters, axis=0).any(axis=1)) + 1
    if length is not None and (len(starts) or length < 1):
        raise ValueError(
            "lines_per_frame must be at least 1, and is only for a sequence that marks no frames"
        )
    if len(starts):
        return np.split(own, starts)
    if length is None:
        spacing = np.ptp(image.echoes[own]) / max(1, len(own) - 1) or _UNMARKED_FRAME_SECONDS
        paths = image.ends[own[:_MOST_COMPARED]].reshape(-1, 4)
        for lag in range(2, min(len(paths) // 2, int(_LONGEST_FRAME_SECONDS / spacing)) + 1):
            cut = paths[: len(paths) // lag * lag].reshape(-1, lag, 4)
            if (recurs := np.ptp(cut, axis=0).max(axis=1) < _SAME).any():
                return np.split(own[recurs.argmax() :], np.arange(lag, len(own) - recurs.argmax(), lag))
        length = max(1, round(_UNMARKED_FRAME_SECONDS / spacing))
    return np.split(own, np.arange(length, len(own), length))
