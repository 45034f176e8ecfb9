"""The ways in which a scan may have begun, when its scan counter hints that early readouts were lost.

A counter is not yet proven then: it may start anywhere, and waveforms take up its numbers. So each way is
tried against the samples, labels and time stamps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from psstream.acquisition.facts import Remark
from psstream.acquisition.geometry import is_siemens
from psstream.sequence.read.labelling import Arrival

PROVEN = 12
"""A label, counter or clock is believed once it has changed as it should so often."""


class Opening(NamedTuple):
    """How a scan began.

    Attributes
    ----------
    first
        The number in the file of the first readout that was sent.
    n_lost
        How many readouts of the stream were lost from there on.
    believes_counter
        Whether gaps in the scan counter are losses from the very start.
    """

    first: int
    n_lost: int = 0
    believes_counter: bool = False


def possible_openings(
    held: Sequence[Arrival], n_scanners: int, first: int, n_in_file: int, vendor: str | None
) -> list[Opening]:
    """List them, the likeliest first. The first `n_scanners` readouts are not the file's."""
    counters = [one.acquisition.header.scan_counter for one in held]
    if len(counters) <= n_scanners:
        return [Opening(first)]
    # The scanner's own readouts may be another measurement, with its own count.
    before = counters[n_scanners - 1] if n_scanners else 0
    gap = counters[n_scanners] - 1 - before * (before < counters[n_scanners])
    # Readouts that a converter left out may or may not have taken up numbers.
    losses = [0] if gap == first else [gap - first, *((gap, 0) if n_scanners else (0, gap))]
    # Only Siemens is known to count from 1.
    losses = losses if is_siemens(vendor) else [0, *losses]
    gaps = np.flatnonzero(np.diff(counters[n_scanners:]) > 1)
    is_early = bool((np.diff(gaps, prepend=-1) <= PROVEN).any())
    # Waveforms keep taking up numbers, whereas losses are rare.
    beliefs = (False,) if not is_early else (True, False) if len(gaps) <= 2 else (False, True)
    return [
        Opening(first, n_lost, belief)
        for n_lost in dict.fromkeys(losses)
        if not n_lost or 0 < n_lost < n_in_file - first
        for belief in beliefs
    ]


def opening_remarks(openings: Sequence[Opening], name: str) -> Iterator[Remark]:
    """Tell of the first of these, which fit the scan equally well."""
    n_lost = openings[0].n_lost
    lost = "first readout was" if n_lost == 1 else f"first {n_lost} readouts were"
    if len(openings) > 1:
        taken = f"its {lost}" if n_lost else f"{'those' if openings[0].believes_counter else 'none'} were"
        yield Remark(
            "warning",
            f"the scan counter skips numbers at the scan's start, and it is assumed that {taken} lost; "
            f"the samples, labels and time stamps fit {name} either way, "
            "and if that is wrong, spokes and spirals give a turned image",
        )
    elif n_lost:
        yield Remark(
            "warning",
            f"the scan's {lost} lost; the rest keep their places, but check the link to the scanner",
        )
