"""Labels that hide what the readouts are, and corrections that the rest of the reading builds on.

Each `find_` looks at a scan's first readouts. Its correction is applied to those, and to all that follow.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from psstream.acquisition.facts import Fact, Remark, majority
from psstream.acquisition.navigators import is_imaging, skipping_flag
from psstream.acquisition.readouts import Key, Raw, counters_of, is_reference, is_reversed, key_of, line_of
from psstream.mrd import Flag

Correction = tuple[Callable[[Raw], Raw], Fact]

SPACE_STEP, _USER_STEP = 100, 1000
"""What a further encoding space, and a further value of the user counters, adds to the contrast."""
_MOST_USER_VALUES, _MOST_LABELS, _UNUSED = 64, 16384, (0,) * 6
_FEWEST_LINES, _MOST_ECHOES = 8, 16
# Repeats are different echoes if they differ by this share of their energy, in a peak that noise lacks.
_DIFFERENT, _PEAKED = 1e-3, 5


def with_contrast(readout: Raw, step: int) -> Raw:
    """Give a copy whose contrast is so much higher."""
    header = readout.header
    idx = replace(header.idx, contrast=(header.idx.contrast + step) % 65536)
    return readout._replace(header=replace(header, idx=idx)) if step else readout


def _toggled(readout: Raw, flag: int) -> Raw:
    return readout._replace(header=replace(readout.header, flags=readout.header.flags ^ flag))


def _labels(readout: Raw) -> tuple[Any, ...]:
    # A spoke's line counter may run on, so its trajectory says where it lies.
    where = readout.trajectory[-1].tobytes() if readout.trajectory.shape[1] > 1 else line_of(readout)
    return key_of(readout), where, counters_of(readout), readout.header.idx.average


def _energy(readout: Raw) -> float:
    return float(np.nan_to_num(np.linalg.norm(readout.data.astype(complex))))


class UserCounters:
    """Makes a series of each value of `idx.user`, if the scan starts again when that first changes."""

    def __init__(self, centre_line: int) -> None:
        self._centre_line = centre_line
        self._values: dict[tuple[int, ...], int] = {}
        # For each place in the scan, the value that it first came with, and how often.
        self._seen: dict[tuple[Any, ...], tuple[tuple[int, ...], int]] = {}
        self._counters: dict[tuple[int, int], None] = {}
        self.fact: Fact | None = None

    def __call__(self, readout: Raw) -> Raw:
        user = readout.header.idx.user
        value = (*user[:5], *user[7:])
        if self.fact is None and (value != _UNUSED or len(self._seen) < _MOST_LABELS):
            self._watch(readout, value)
        if self.fact is None or self.fact.remark is None:
            return readout
        if is_imaging(readout) and self._values.setdefault(value, len(self._values)) >= _MOST_USER_VALUES:
            raise ValueError(
                f"idx.user tells over {_MOST_USER_VALUES} images apart; count them as repetitions"
            )
        return with_contrast(readout, _USER_STEP * self._values.get(value, 0))

    def _watch(self, readout: Raw, value: tuple[int, ...]) -> None:
        counters, is_line = counters_of(readout), is_imaging(readout)
        place = (*_labels(readout), is_line)
        first, count = self._seen.get(place, (value, 0))
        # A navigator comes again with each frame, which the user counter may be numbering.
        is_central = line_of(readout) == self._centre_line and len(self._seen) <= 2 * _FEWEST_LINES
        may_navigate = is_central or not (is_line or is_reference(readout))
        comes_again = first != value and not (
            may_navigate and self._values and count == len(self._counters) == 1 < len(self._seen)
        )
        has_changed = is_line and self._values.setdefault(value, len(self._values)) > 0
        if comes_again or (has_changed and counters in list(self._counters)[:-1]):
            if comes_again and not self._values:
                self._values[first] = 0
            self._values.setdefault(value, len(self._values))
            text = f"idx.user tells images apart, so each further value adds {_USER_STEP} to the contrast"
            self.fact = Fact("user counters", "series", "header", ("lines come again",), Remark("info", text))
        elif has_changed:
            self.fact = Fact("user counters", "passed over", "data", ("the scan goes on as they change",))
        elif len(self._seen) < _MOST_LABELS:
            self._seen[place] = first, count + 1
            self._counters[counters] = None


def find_flagged_image_lines(readouts: Sequence[Raw]) -> Correction | None:
    """Take readouts with flag 29 for image data if they fill a gap. Siemens' converter sets it on some."""
    flagged = [one for one in readouts if skipping_flag(one.header.flags) == Flag.SURFACE_COIL]
    imaging = [one for one in readouts if is_imaging(one)]
    if not flagged:
        return None
    shape = majority(one.data.shape for one in imaging or flagged)
    lines = {(key_of(one), line_of(one)) for one in flagged if one.data.shape == shape}
    if 10 * len(lines & {(key_of(one), line_of(one)) for one in imaging}) >= len(lines):
        return None

    def correct(readout: Raw) -> Raw:
        is_line = readout.header.flags & Flag.SURFACE_COIL and readout.data.shape == shape
        return _toggled(readout, Flag.SURFACE_COIL) if is_line else readout

    text = (
        f"the readouts with flag 29 hold {len(lines)} lines that no others do, and are taken for image data"
    )
    return correct, Fact("flag 29", "image data", "data", (text,), Remark("info", text))


def find_unlabelled_echoes(readouts: Sequence[Raw]) -> Correction | None:
    """Give contrasts to readouts that come several in a row with the same labels, and differ beyond noise."""
    runs = [list(run) for _, run in groupby(filter(is_imaging, readouts), _labels)]
    n_echoes = majority(map(len, runs)) if len(runs) >= _FEWEST_LINES else 1
    whole = [run for run in runs if len(run) == n_echoes and run[0].data.shape == run[-1].data.shape]
    if not 1 < n_echoes <= _MOST_ECHOES or len(whole) < 0.75 * len(runs):
        return None
    first, *_, last = max(whole, key=lambda run: _energy(run[0]))
    one, other = (own.data[:, :: -1 if is_reversed(own) else 1].astype(complex) for own in (first, last))
    difference = (np.abs(one - other) ** 2).sum(axis=0)
    if not difference.sum() > max(
        _DIFFERENT * _energy(first) ** 2, _PEAKED * np.median(difference) * len(difference)
    ):
        return None
    before, count = None, 0

    def correct(readout: Raw) -> Raw:
        nonlocal before, count
        if not is_imaging(readout):
            return readout
        before, count = _labels(readout), (count + 1) % n_echoes if _labels(readout) == before else 0
        return with_contrast(readout, count)

    seen = f"each readout comes {n_echoes} times in a row with the same labels, and the repeats differ"
    text = f"{seen}, so they are taken for unlabelled echoes; have the sequence set the contrast counter"
    return correct, Fact("echoes", n_echoes, "data", (seen,), Remark("warning", text))


def find_backward_echoes(readouts: Sequence[Raw]) -> Correction | None:
    """Turn echoes whose projection mirrors the first's. Philips' converter neither turns nor flags them."""
    lines: dict[tuple[int, int, int], dict[Key, Raw]] = {}
    for one in filter(is_imaging, readouts):
        lines.setdefault((one.header.idx.slice, one.header.idx.set, line_of(one)), {})[key_of(one)] = one
    shared = [[own[key] for key in sorted(own)] for own in lines.values() if len(own) > 1]
    if not shared:
        return None
    first, *later = max(shared, key=lambda echoes: _energy(echoes[0]))

    def projection(readout: Raw, turned: bool = False) -> np.ndarray:
        sizes = np.abs(
            np.fft.fft(readout.data[:, :: -1 if is_reversed(readout) != turned else 1].astype(complex))
        )
        return np.asarray(sizes / (np.linalg.norm(sizes) or 1))

    def unlike(readout: Raw, turned: bool) -> float:
        return float(np.linalg.norm(projection(readout, turned) - projection(first)))

    alike = [one for one in later if one.data.shape == first.data.shape]
    backward = sorted(key_of(one)[1] for one in alike if unlike(one, True) < 0.6 * unlike(one, False))
    if not backward:
        return None

    def correct(readout: Raw) -> Raw:
        return _toggled(readout, Flag.REVERSE) if key_of(readout)[1] in backward else readout

    value = "contrast " + ", ".join(map(str, backward))
    seen = f"{value} mirrors contrast {key_of(first)[1]} along the readout, as bipolar echoes do"
    text = f"{seen}, so its readouts are reversed; have the converter set flag 22 on backward echoes alone"
    return correct, Fact("backward echoes", value, "data", (seen,), Remark("warning", text))
