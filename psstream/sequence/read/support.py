"""Refuses, by name, a file whose scan would be reconstructed wrongly, and warns of one that may be."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from psstream.acquisition.fields import refusal
from psstream.sequence.read.parsing import EXTENSIONS
from psstream.sequence.read.roles import UNPLACED
from psstream.sequence.read.timeline import SAME_PATH_PER_M, Timeline

_MOST_KZ_PER_M = 2.0
# One cycle of phase across a slice leaves none of its signal.
_MOST_CYCLES_IN_SLICE = 1.0
# Odd and even echoes differ in phase, which nothing here corrects. A measured train of 5 lines gives
# a good image all the same; a whole k-space in one shot does not.
_LONGEST_TRAIN = 9
_MOST_SAMPLES_TRACED = 1 << 20
# Radians across k-space, which move the image by a quarter of a pixel.
_HARMLESS_SWEEP = np.pi / 2


def check_supported(timeline: Timeline, own: np.ndarray) -> None:
    """Raise `ValueError` unless these readouts are 2-D gradient echoes in the plane of x and y."""
    if not len(own):
        raise ValueError("none of its readouts follows a pulse and crosses k-space along x or y")
    pulses, read, kz = timeline.pulses, timeline.pulse[own], timeline.landmarks[own, :, 2]
    if pulses.refocuses[read].any():
        raise refusal("spin echoes", "it reads after a refocusing pulse")
    if timeline.labels["SMS"][own].any() or (pulses.n_slices[read] > 1).any():
        raise refusal("multiband", "it excites several slices at once")
    if np.ptp(kz) > _MOST_KZ_PER_M:
        raise refusal("kz", "its readouts differ in kz")
    if np.median(np.abs(kz[:, 0]) * pulses.thickness_m[read]) > _MOST_CYCLES_IN_SLICE:
        raise refusal("spin echoes", "its slice is not rephased, so it reads the signal of earlier pulses")
    if (n_lines := _train_length(timeline, own[read == np.bincount(read).argmax()])) > _LONGEST_TRAIN:
        seen = f"it reads {n_lines} lines to and fro after one pulse, and {_LONGEST_TRAIN} is the most"
        raise refusal("echo-planar", seen)


def doubts_about(timeline: Timeline, all_series: Sequence[np.ndarray]) -> Iterator[str]:
    """Say what in a file may spoil the images of these series."""
    if unknown := timeline.features["extension"] - EXTENSIONS:
        yield (
            f"the file has the extension {min(unknown)[:40]}, which psstream does not know and passes over; "
            "check that it moves no gradient"
        )
    if names := [name for name in UNPLACED if timeline.labels[name][all_series[0]].any()]:
        yield (
            f"the file's label {names[0]} sets the console's placing aside, "
            "so the images may not lie where their headers say"
        )
    yield from islice(filter(None, (_receivers_departure(timeline, series) for series in all_series)), 1)


def _receivers_departure(timeline: Timeline, series: np.ndarray) -> str | None:
    """Say how the receiver departs from the pulses. Its phase 2π·k·d moves the field of view by d."""
    pulses, receiver = timeline.pulses.phase[timeline.pulse[series]], timeline.phase[series]
    if _varies(pulses) and not _varies(receiver):
        return (
            "the phase of the file's pulses changes and the receiver's does not, which shifts or ghosts "
            "the image; give each ADC event its pulse's phase"
        )
    hertz = timeline.hertz[series]
    sweeps = 2 * np.pi * np.abs(hertz) * timeline.dwell[series] * timeline.n_samples[series]
    causes = {
        f"a frequency offset of up to {np.abs(hertz).max():.0f} Hz": sweeps.max() > _HARMLESS_SWEEP,
        "a shape of phase or a frequency in ppm": timeline.is_modulated[series].any(),
        "phase offsets that depart from their pulses'": _varies(receiver - pulses),
    }
    if not any(causes.values()):
        return None
    return (
        f"the file's ADC events have {' and '.join(cause for cause, holds in causes.items() if holds)}, "
        "as when a file shifts the field of view; the images' position leaves that shift out, "
        "so move the field of view at the console instead"
    )


def _varies(phases: np.ndarray) -> bool:
    return bool(abs(np.exp(1j * phases).mean()) < np.sinc(_HARMLESS_SWEEP / (2 * np.pi)))


def _train_length(timeline: Timeline, shot: np.ndarray) -> int:
    """Count the lines that a shot reads to and fro along x or y, while it steps one way along the other."""
    shot = shot[np.cumsum(timeline.n_samples[shot]) <= _MOST_SAMPLES_TRACED]
    paths = [timeline.positions(readout)[:, :2] for readout in shot.tolist()]
    places = np.concatenate([path[1:] for path in paths])
    steps, longest = np.concatenate([np.diff(path, axis=0) for path in paths]), 0
    for along, across in ((0, 1), (1, 0)):
        is_fast = np.abs(steps[:, along]) > np.abs(steps[:, along]).max() / 2
        turns = np.flatnonzero(np.diff(np.sign(steps[is_fast, along]))) + 1
        if len(turns):
            moves = np.diff([np.median(line) for line in np.split(places[is_fast, across], turns)])
            # A spiral's steps alternate. A few lines may stay put, as phase corrections do.
            one_way = max(np.sum(moves > SAME_PATH_PER_M), np.sum(moves < -SAME_PATH_PER_M))
            longest = max(longest, len(turns) + 1 if one_way > 0.7 * len(turns) else 0)
    return longest
