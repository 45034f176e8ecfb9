"""The magnetisation of a few tissues from pulse to pulse, at a range of off-resonances.

Pulses are instants with an ideal slice profile. Gradients that leave a net area spoil by a whole twist across
the voxel, which isochromats follow, so that RF spoiling works as it does on a scanner and is not assumed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from psstream.lab.interpreter import Interpreter

_INFLOW_SECONDS = 0.5
"""Fresh blood replaces that in the slice with this time constant, which acts as a faster relaxation."""
T1 = 1 / (1 / np.array([1.0, 1.55, 0.29]) + np.array([0, 1 / _INFLOW_SECONDS, 0]))
T2 = 1 / (1 / np.array([0.045, 0.25, 0.08]) + np.array([0, 1 / _INFLOW_SECONDS, 0]))
"""Seconds, for muscle, blood and fat at about 1.5 T."""
_EDDY_STEP_PER_M = 500.0
_SPOILING_CYCLES = 0.25
_ISOCHROMATS, _ISOCHROMATS_IF_SELDOM_SPOILED = 192, 12


@dataclass(frozen=True, kw_only=True)
class Field:
    """What is wrong with the field.

    Attributes
    ----------
    off_resonance
        Hz at the edge of the heart's region, of either sign. It goes on to twice that at the body's wall.
    eddy
        Degrees that a TR gains after a step of 500 /m, which is across all of k-space for pixels of 2 mm.
    eddy_follows
        The `step` from the last TR's place in k-space, as a slow eddy current does; or the `line` itself,
        as a fast one does.
    """

    off_resonance: float = 30.0
    eddy: float = 5.0
    eddy_follows: str = "step"

    def __post_init__(self) -> None:
        for name, most in (("off_resonance", 1000), ("eddy", 360)):
            if not 0 <= getattr(self, name) <= most:
                raise ValueError(f"{name} must be from 0 to {most}, not {getattr(self, name)}")
        if self.eddy_follows not in ("step", "line"):
            raise ValueError(f"eddy_follows must be step or line, not {self.eddy_follows!r}")


def balanced_signal(flip: float, repetition: float) -> np.ndarray:
    """The steady state of bSSFP on resonance, at half the TR, for each tissue."""
    e1, e2 = np.exp(-repetition / T1), np.exp(-repetition / T2)
    return np.sqrt(e2) * np.sin(flip) * (1 - e1) / (1 - (e1 - e2) * np.cos(flip) - e1 * e2)


def eddy_phases(played: Interpreter, ends: np.ndarray, field: Field) -> np.ndarray:
    """The radians that eddy currents add after each pulse, by the readouts' `ends` in k-space."""
    first, last = ends[:, 0], ends[:, 1]
    tips = np.array([reading.tip for reading in played.readings])
    # A spiral starts at the centre, and what turns from one TR to the next is its far end.
    is_outward = np.linalg.norm(first, axis=1) < 0.1 * np.linalg.norm(last, axis=1)
    read = tips >= 0
    pulses, readouts = np.unique(tips[read], return_index=True)
    places = np.where(is_outward[:, None], last, first)[read][readouts].sum(axis=1)
    # A TR without a readout is taken to stay where the next one with a readout is.
    places = places[np.minimum(pulses.searchsorted(np.arange(len(played.tips))), len(pulses) - 1)]
    driving = np.diff(places, prepend=places[0]) if field.eddy_follows == "step" else places - places.mean()
    return np.radians(field.eddy) * driving / _EDDY_STEP_PER_M


def follow(
    played: Interpreter, echoes: np.ndarray, hertz: np.ndarray, voxel_m: np.ndarray, eddy: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each readout's signal, complex64 (tissue, off-resonance), for a density of 1; 0 for noise.

    Parameters
    ----------
    echoes
        When each readout passes the centre of k-space, in seconds.
    hertz, voxel_m, eddy
        The off-resonances, the voxel's size along x, y and z, and the radians added after each pulse.
    """
    seconds, flips, phases, moments = map(np.array, zip(*played.tips, strict=True))
    intervals = np.diff(seconds, append=played.duration).round(9)
    spoils = (np.abs(np.diff(moments, axis=0, append=moments[-1:])) * voxel_m).max(axis=1)
    spoils = spoils > _SPOILING_CYCLES
    # Where every TR is spoiled, off-resonance only turns the echo, and one value stands for all.
    is_spoiled = spoils.mean() > 0.9
    followed = np.zeros(1) if is_spoiled else hertz
    n_isochromats = _ISOCHROMATS if is_spoiled else _ISOCHROMATS_IF_SELDOM_SPOILED if spoils.any() else 1
    twist = np.exp(2j * np.pi * (np.arange(n_isochromats) + 0.5) / n_isochromats)

    @lru_cache(maxsize=64)
    def evolution(seconds: float, at_echo: bool) -> np.ndarray:
        return np.exp(seconds * (2j * np.pi * (hertz if at_echo else followed) - 1 / T2[:, None]))

    across = np.zeros((len(T1), len(followed), n_isochromats), complex)
    along, done = np.ones(across.shape), -1
    for reading, echo in zip(played.readings, echoes, strict=True):
        if (pulse := reading.tip) < 0:
            yield np.zeros((len(T1), len(hertz)), np.complex64)
            continue
        while done < pulse:
            if done >= 0:
                across *= evolution(intervals[done], False)[..., None] * np.exp(1j * eddy[done])
                across *= twist if spoils[done] else 1
                along = 1 + (along - 1) * np.exp(-intervals[done] / T1)[:, None, None]
            done += 1
            axis, cosine, sine = np.exp(1j * phases[done]), np.cos(flips[done]), np.sin(flips[done])
            turned = across / axis
            across = axis * (turned.real + 1j * (cosine * turned.imag + sine * along))
            along = cosine * along - sine * turned.imag
        since = round(echo - seconds[pulse], 9)
        turn = np.exp(1j * (eddy[pulse] * since / intervals[pulse] - reading.phase))
        yield (across.mean(axis=2) * evolution(since, True) * turn).astype(np.complex64)
