"""A picture of a sequence: the timing of its first TRs of imaging, and where its readouts go."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from psstream.mrd import Flag
from psstream.sequence.read.lookup import SequenceFile
from psstream.sequence.write.building import Built
from psstream.sequence.write.repetition import HZ_PER_TESLA

_N_REPETITIONS, _N_READOUTS, _N_FRAMES_OF_SPOKES = 4, 400, 3
_NAVIGATOR, _IMAGING = "#d62728", "#1f77b4"


def draw(built: Built, file: SequenceFile, path: Path) -> None:
    """Save the picture, in the format that the path's suffix names. The sampling is read from the file."""
    figure = Figure(figsize=(12, 6), layout="constrained")
    halves = figure.add_gridspec(1, 2)
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    own = np.flatnonzero(file.layout.has_signal)
    _draw_timing(built, file, own[:_N_REPETITIONS], left.subplots(4, sharex=True))
    if built.protocol.is_radial:
        _draw_spokes(file, own, built.protocol.frame_length, right.subplots())
    else:
        _draw_lines(file, own, *right.subplots(1, 2, sharey=True, width_ratios=(5, 1)))
    figure.savefig(path, dpi=120)


def _draw_timing(built: Built, file: SequenceFile, readouts: np.ndarray, axes: np.ndarray) -> None:
    timeline, repetition = file.timeline, built.repetition
    start = (
        timeline.pulses.seconds[timeline.pulse[readouts[0]]]
        - repetition.pulse.delay
        - repetition.pulse.center
    )
    length = len(readouts) * (repetition.seconds - repetition.gap)
    *gradients, (seconds, field) = built.sequence.waveforms(True, [start + 1e-6, start + length - 1e-6])
    axes[0].plot(1000 * (seconds.real - start), 1e6 * np.abs(field) / HZ_PER_TESLA, color="black")
    for readout in readouts:
        opens, lasts = (
            timeline.seconds[readout] - start,
            timeline.n_samples[readout] * timeline.dwell[readout],
        )
        for one in axes:
            one.axvspan(1000 * opens, 1000 * (opens + lasts), color=_IMAGING, alpha=0.15, linewidth=0)
    for one, (seconds, values), name in zip(axes[1:], gradients, "xyz", strict=True):
        one.plot(1000 * (seconds - start), 1000 * values / HZ_PER_TESLA, color="black")
        one.set(ylabel=f"G{name}, mT/m")
    axes[0].set(ylabel="RF, µT", title=f"TR {1000 * repetition.seconds:.2f} ms; readouts shaded")
    axes[-1].set(xlabel="ms", xlim=(0, 1000 * length))


def _draw_lines(file: SequenceFile, own: np.ndarray, order: Axes, density: Axes) -> None:
    layout = file.layout
    lines = layout.lines[own] - layout.encoding.encoded.matrix[1] // 2
    is_navigator = layout.flags[own] & Flag.NAVIGATION != 0
    order.plot(lines[:_N_READOUTS], color="lightgrey", linewidth=0.5, zorder=0)
    for name, colour, chosen in (
        ("imaging", _IMAGING, ~is_navigator),
        ("navigator", _NAVIGATOR, is_navigator),
    ):
        shown = np.flatnonzero(chosen[:_N_READOUTS])
        order.scatter(shown, lines[shown], 6, colour, label=name)
    density.barh(*np.unique(lines[~is_navigator], return_counts=True), 1, color=_IMAGING)
    order.set(xlabel="readout", ylabel="line from the centre of k-space")
    order.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    density.set(xlabel="visits")


def _draw_spokes(file: SequenceFile, own: np.ndarray, length: int, axes: Axes) -> None:
    for number, readout in enumerate(own[: _N_FRAMES_OF_SPOKES * length]):
        frame, place = divmod(number, length)
        kx, ky = file.timeline.landmarks[readout, :, :2].T
        axes.plot(kx, ky, color=f"C{frame}", linewidth=0.8, label=None if place else f"frame {frame}")
    axes.set(xlabel="kx, 1/m", ylabel="ky, 1/m", aspect="equal")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=_N_FRAMES_OF_SPOKES, frameon=False)
