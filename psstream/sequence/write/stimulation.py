"""Predicts peripheral nerve stimulation by a Siemens gradient system's SAFE model."""

from collections.abc import Callable
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pypulseq as pp

from psstream.sequence.write.hardware import Hardware

# The model starts each piece at rest, and has forgotten that by the end of the overlap.
_PIECE_SECONDS, _OVERLAP_SECONDS = 1.0, 0.1


def peak_stimulation(
    sequence: pp.Sequence,
    hardware: Hardware,
    on_progress: Callable[[int, int], object] = lambda done, total: None,
) -> float:
    """Give the highest predicted stimulation over its limit, whichever coil plays whichever axis."""
    duration, peak = sum(sequence.block_durations.values()), 0.0
    starts = np.arange(0, duration - _OVERLAP_SECONDS, _PIECE_SECONDS).tolist()
    for done, start in enumerate(starts):
        span, squares = [start, min(duration, start + _PIECE_SECONDS + _OVERLAP_SECONDS)], []
        for coil in hardware.coils:
            model = SimpleNamespace(name="site", x=coil, y=coil, z=coil)
            *_, by_axis, seconds = sequence.calculate_pns(model, span, do_plots=False)
            squares.append(by_axis[seconds >= (start and start + _OVERLAP_SECONDS)] ** 2)
        for axes in permutations(range(3)):
            total = np.sum([square[:, axis] for square, axis in zip(squares, axes, strict=True)], axis=0)
            peak = max(peak, float(np.sqrt(total.max(initial=0))))
        on_progress(done + 1, len(starts))
    return peak
