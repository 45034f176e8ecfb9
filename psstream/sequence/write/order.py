"""The order of the Cartesian lines: dense at the centre, and for bSSFP arranged to leave the steady state be.

Eddy currents add to each TR a phase that is linear in the lines. bSSFP turns its magnetisation by half a turn
in each TR, so a phase that alternates from TR to TR builds up, while a slower one averages out. Pairing lines
removes the alternation, but a navigator and three lines cannot be paired. They need not be: it is enough that
the series of lines has little power near that frequency, as in the arc 0, a, a + b, b. So the same lines are
kept, and swapped with others nearby for as long as that lowers this power.
"""

import numpy as np

from psstream.sequence.write.protocol import Protocol

_GOLDEN_SHARE = (5**0.5 - 1) / 2
_HALF_DENSITY = 0.25
"""The density of lines halves this share of the rows from the centre."""
_NAVIGATOR_OFFSET = 8
_BAND = 0.1
"""The deviation of the band that is kept quiet, in cycles a TR: tissue 30 Hz off resonance, at 3.4 ms."""
_REACH = 36
"""The most TRs by which a line moves. More would calm bSSFP further, but bunch like lines together."""
_SWEEPS, _LAGS = 6, 8


def navigator_line(protocol: Protocol) -> int:
    """Give the line that opens each frame. Off the centre, it also sees motion along the phase encoding."""
    offset = 0 if protocol.order == "paper" else min(_NAVIGATOR_OFFSET, protocol.rows // 16)
    return protocol.rows // 2 + offset


def line_order(protocol: Protocol, n_ahead: int, n_frames: int) -> np.ndarray:
    """Give the line of every TR. The `n_ahead` frames of the run-up stay on the navigator's."""
    n_rows, n_lines, length = protocol.rows, n_frames * protocol.n_lines, protocol.frame_length
    frames = np.full((n_frames, length), navigator_line(protocol))
    imaging = _shuffled(n_rows, n_lines) if protocol.order == "paper" else _centre_heavy(n_rows, n_lines)
    frames[:, 1:] = imaging.reshape(n_frames, -1)
    lines = frames.ravel()
    if protocol.order == "designed" and protocol.is_balanced:
        lines = lines[0] + _calmed(lines - lines[0], np.arange(len(lines)) % length != 0)
    return np.r_[np.full(n_ahead * length, lines[0]), lines]


def _shuffled(n_rows: int, n_lines: int) -> np.ndarray:
    """Cover k-space in one random order after another, as the paper does."""
    random = np.random.default_rng(0)
    return np.concatenate([random.permutation(n_rows) for _ in range(n_lines // n_rows + 1)])[:n_lines]


def _centre_heavy(n_rows: int, n_lines: int) -> np.ndarray:
    """Take golden steps through the cumulative density, which follow it closely in any stretch."""
    weights = 1 / ((_HALF_DENSITY * n_rows) ** 2 + (np.arange(n_rows) - n_rows // 2) ** 2)
    return (np.cumsum(weights)[:-1] / weights.sum()).searchsorted(np.arange(n_lines) * _GOLDEN_SHARE % 1)


def _calmed(lines: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """Lower the power Σ lines[i]·kernel[i − j]·lines[j] by swaps.

    The sums are of whole numbers, so that every processor writes the same file.
    """
    lags = np.arange(-_LAGS, _LAGS + 1)
    kernel = np.round(1e4 * (-1.0) ** lags * np.exp(-2 * (np.pi * _BAND * lags) ** 2)).astype(np.int64)
    by_distance = np.r_[kernel[_LAGS:], np.zeros(2 * _REACH, np.int64)]
    lines, homes, padded = lines.copy(), np.arange(len(lines)), np.convolve(lines, kernel)
    filtered = padded[_LAGS:-_LAGS]
    for here in np.tile(np.flatnonzero(movable), _SWEEPS).tolist():
        near = np.arange(max(0, homes[here] - _REACH), min(len(lines), homes[here] + _REACH + 1))
        steps = (lines[near] - lines[here]) * (movable[near] & (np.abs(homes[near] - here) <= _REACH))
        coupling = by_distance[0] - by_distance[np.abs(near - here)]
        changes = steps * (filtered[here] - filtered[near] + steps * coupling)
        if changes[best := changes.argmin()] < 0:
            there = near[best]
            padded[here : here + len(kernel)] += steps[best] * kernel
            padded[there : there + len(kernel)] -= steps[best] * kernel
            for values in (lines, homes):
                values[here], values[there] = values[there], values[here]
    return lines
