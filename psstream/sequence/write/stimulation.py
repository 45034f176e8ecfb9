"""Checks a sequence against a Siemens gradient system's hardware file: nerve stimulation, and resonances."""

import io
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pypulseq as pp
from pypulseq.utils.siemens.asc_to_hw import asc_to_acoustic_resonances, asc_to_hw
from pypulseq.utils.siemens.readasc import readasc

# The model starts each piece at rest, and has forgotten that by the end of the overlap.
_PIECE_SECONDS, _OVERLAP_SECONDS = 1.0, 0.1


@dataclass(frozen=True)
class Hardware:
    """The parameters of the SAFE model for each coil, and the forbidden bands as (centre, width) in Hz."""

    coils: tuple[SimpleNamespace, ...]
    bands: tuple[tuple[float, float], ...]


def read_hardware(path: Path) -> Hardware:
    """Read an .asc file, such as MP_GPA_….asc."""
    try:
        values, _ = readasc(str(path))
        with redirect_stdout(io.StringIO()) as complaints:
            model = asc_to_hw(values)
    except (KeyError, IndexError, TypeError, RuntimeError, ValueError) as error:
        raise ValueError(f"{path} is no gradient hardware file with a stimulation model: {error!r}") from None
    if complaints.getvalue():
        raise ValueError(f"{path} lacks the gradients' scale factors, flGScaleFactorX, Y and Z")
    try:
        bands = tuple((band["frequency"], band["bandwidth"]) for band in asc_to_acoustic_resonances(values))
    except KeyError:
        bands = ()
    return Hardware((model.x, model.y, model.z), bands)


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


def resonant_harmonics(repetition: float, hardware: Hardware) -> list[tuple[float, float, float]]:
    """List the multiples of 1/TR that lie in a forbidden band, each with the band's centre and width."""
    nearest = (
        (max(1, round(centre * repetition)) / repetition, centre, width) for centre, width in hardware.bands
    )
    return [(hertz, centre, width) for hertz, centre, width in nearest if abs(hertz - centre) <= width / 2]
