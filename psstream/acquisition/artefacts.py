"""Faults of the acquisition that a scan's first lines show, so that a warning can name their cause."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import ndimage

from psstream.acquisition.facts import Fact, Remark
from psstream.acquisition.fields import refusal
from psstream.acquisition.geometry import Axis
from psstream.acquisition.readouts import Raw, is_reversed, line_of
from psstream.mrd import Flag

_FEWEST_PAIRS, _MOST_PAIRS = 8, 64
# A tone has this many times the power of the columns on either side, which are this many wide.
_STANDS_OUT, _BESIDE = 8, 13
# Visits to one line in either direction agree if they differ by less than this share of its energy.
_AGREEING = 0.02


def _forwards(readout: Raw) -> np.ndarray:
    return readout.data[:, :: -1 if is_reversed(readout) else 1].astype(complex)


def _revisits(lines: Sequence[Raw]) -> list[tuple[Raw, Raw]]:
    ordered = sorted((one for one in lines if np.isfinite(one.data).all()), key=line_of)
    return [pair for pair in pairwise(ordered) if line_of(pair[0]) == line_of(pair[1])]


def check_directions(readouts: Sequence[Raw], lines: Sequence[Raw]) -> Iterator[Fact]:
    """Refuse an echo-planar scan, and doubt any other whose one series of `lines` runs to and fro."""
    if len(set(map(is_reversed, lines))) < 2:
        return
    probes = [one for one in readouts if one.header.flags & Flag.PHASE_CORRECTION]
    if any(is_reversed(one) != is_reversed(other) for one, other in pairwise(probes)):
        raise refusal("echo-planar", "the lines run to and fro, with phase corrections (flag 24)")
    navigators = [one for one in readouts if one.header.flags & Flag.NAVIGATION]
    for one, other in (*_revisits(lines), *_revisits(navigators)):
        if is_reversed(one) != is_reversed(other) and one.data.shape == other.data.shape:
            first, second = _forwards(one), _forwards(other)
            if np.linalg.norm(first - second) ** 2 < _AGREEING * np.linalg.norm(first) ** 2:
                return
    seen = "the lines of one image run to and fro, as echo-planar ones do"
    text = f"{seen}, and their phases are not matched, so expect ghosts; correct that before sending them"
    yield Fact("backward lines", "only turned", "assumed", (seen,), Remark("warning", text))


def check_gaps(lines: Sequence[Raw], acceleration: int) -> Iterator[Fact]:
    """Doubt an accelerated scan whose lines follow one another, as when a converter leaves the gaps out."""
    plain = [
        line_of(one)
        for one in lines
        if not one.header.flags & (Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING)
    ]
    if acceleration > 1 and len(plain) > 2 * _FEWEST_PAIRS and np.mean(np.abs(np.diff(plain)) == 1) > 0.8:
        seen = f"the header has an acceleration of {acceleration}, but no line is skipped"
        text = f"{seen}; if their numbers leave the gaps out the image is folded, so correct those"
        yield Fact("acceleration", 1, "data", (seen,), Remark("warning", text))


def check_interference(lines: Sequence[Raw], columns: Axis) -> Iterator[Fact]:
    """Look for a tone in what differs between visits to a line. Still tissue cancels there."""
    pairs = _revisits(lines)
    if len(pairs) < _FEWEST_PAIRS:
        return
    steps = np.array(
        [_forwards(one) - _forwards(other) for one, other in pairs[:: 1 + len(pairs) // _MOST_PAIRS]]
    )
    spectra = np.fft.ifft(steps * np.hanning(steps.shape[2]), max(columns.encoded, steps.shape[2]))
    powers = (np.abs(np.fft.fftshift(spectra, axes=-1)) ** 2).sum(axis=1)
    # The heart's own change is strong near the centre of k-space alone, while a tone is alike in every line.
    usual = np.quantile(powers, 0.3, axis=0)
    weakest = powers[np.argsort(powers.sum(axis=1))[: len(powers) // 2]].mean(axis=0)
    beside = np.maximum(ndimage.median_filter(usual, _BESIDE, mode="wrap"), 1e-6 * powers.mean())
    ratios = np.minimum(usual, weakest) / np.maximum(beside, 1e-300)
    ratios = ratios[(len(ratios) - columns.solved) // 2 :][: columns.solved]
    if ratios.max() > _STANDS_OUT:
        place = f"{abs(ratios.argmax() / columns.solved - 0.5):.0%} of the field of view from its centre"
        seen = f"interference at one frequency makes a zipper across the image, {place}"
        text = f"{seen}; close the scanner room's door, and switch off the devices in it"
        evidence = (f"between visits to a line, it has {ratios.max():.0f} times the power beside it",)
        yield Fact("interference", place, "data", evidence, Remark("warning", text))
