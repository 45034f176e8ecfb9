"""Measures gradient delays from where spokes cross, after RING (Rosenzweig et al., 2019).

A delay moves a spoke by a symmetric matrix times its direction. Two spokes then cross a little way from
k = 0, and must agree there in every coil. The matrix is fitted to many such pairs at once.
"""

from typing import NamedTuple

import numpy as np

from psstream.noncartesian.sinogram import channel_weights

# In samples: the delays that are tried first, how far from k = 0 a crossing may lie, and what is read for it.
_TRIED, _REACH, _READ = np.linspace(-3, 3, 19), 12, 32
_FEWEST_BESIDE_CENTRE = 6
_FINE = 16
_COILS = 8
_PARTNERS, _FURTHEST_PARTNER, _LEAST_SINE = 3, 96, 0.6
_FEWEST_PAIRS, _MOST_SPOKES = 8, 128
_STEPS = 8
# Spokes that differ by more than this share of their energy where they cross are misplaced.
_DISAGREEING = 0.15


class Delays(NamedTuple):
    """Gradient delays.

    Attributes
    ----------
    matrix
        (2, 2), in samples: a spoke lies further on by this times its step from one sample to the next.
    error
        The standard error of the least certain entry.
    before, after
        By what share of their energy the spokes differ at their crossings, without the matrix and with it.
    """

    matrix: np.ndarray
    error: float
    before: float
    after: float


def centres_and_steps(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the sample nearest k = 0 of spokes (spoke, sample, 2), and the step (spoke, 2) there."""
    centres = np.clip((positions**2).sum(axis=-1).argmin(axis=1), 1, positions.shape[1] - 2)
    spokes = np.arange(len(positions))
    return centres, (positions[spokes, centres + 1] - positions[spokes, centres - 1]) / 2


def go_round(positions: np.ndarray) -> bool:
    """Say whether spokes (spoke, sample, 2) leave no gap of 45° between their directions."""
    degrees = np.sort(np.angle(centres_and_steps(positions)[1] @ [1, 1j], deg=True) % 180)
    return bool(np.diff(degrees, append=degrees[0] + 180).max() < 45)


def measure_delays(data: np.ndarray, positions: np.ndarray, start: np.ndarray | None = None) -> Delays | None:
    """Fit the delays of spokes (spoke, coil, sample) in order of time; None if they cannot show them.

    Parameters
    ----------
    positions
        (spoke, sample, 2), where the samples are said to lie.
    start
        An earlier matrix to go on from.
    """
    data, positions = data[-_MOST_SPOKES:], positions[-_MOST_SPOKES:].astype(float)
    if data.shape[2] <= 2 * _FEWEST_BESIDE_CENTRE:
        return None
    centres, steps = centres_and_steps(positions)
    beside = min(centres.min(), data.shape[2] - 1 - centres.max())
    pairs = _pairs(steps)
    if beside < _FEWEST_BESIDE_CENTRE or pairs.shape[1] < _FEWEST_PAIRS:
        return None
    crossings = _Crossings(
        _tables(data, centres, min(beside, _READ)), positions[np.arange(len(data)), centres], steps, pairs
    )
    if start is None:
        tried = np.stack(np.meshgrid(_TRIED, _TRIED, 0.0), axis=-1).reshape(-1, 3)
        entries = tried[crossings.mismatch(tried, slice(None, None, 1 + pairs.shape[1] // 64)).argmin()]
    else:
        entries = np.array([start[0, 0], start[1, 1], start[0, 1]])
    error = np.inf
    for _ in range(_STEPS):
        change, error = crossings.step(entries)
        entries = entries + np.clip(change, -0.5, 0.5)
        if np.abs(change).max() < 1e-3:
            break
    before, after = crossings.mismatch(np.array([np.zeros(3), entries]), slice(None)).tolist()
    if not (after < _DISAGREEING and error < 0.25):
        return None
    return Delays(entries[[[0, 2], [2, 1]]], error, before, after)


def _pairs(steps: np.ndarray) -> np.ndarray:
    """Pair each spoke with the next few that cross it steeply, before the heart has moved: (2, pair)."""
    directions = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    sines = np.abs(
        np.outer(directions[:, 0], directions[:, 1]) - np.outer(directions[:, 1], directions[:, 0])
    )
    steep = np.tril(np.triu(sines > _LEAST_SINE), _FURTHEST_PARTNER)
    return np.array(np.nonzero(steep & (steep.cumsum(axis=1) <= _PARTNERS)))


def _tables(data: np.ndarray, centres: np.ndarray, beside: int) -> np.ndarray:
    """Interpolate the spokes finely about k = 0, as (spoke, place, virtual coil)."""
    offsets = np.arange(-beside, beside + 1)
    middle = np.take_along_axis(data, (centres[:, None] + offsets)[:, None], axis=2)
    middle = (middle * channel_weights(middle)[:, None]).astype(np.complex64).transpose(0, 2, 1)
    near = middle[:, np.abs(offsets) <= 4].reshape(-1, middle.shape[2])
    middle = middle @ np.linalg.eigh(near.conj().T @ near)[1][:, -_COILS:]
    places = np.arange(-_REACH * _FINE, _REACH * _FINE + 1) / _FINE
    sinc = np.sinc(places[:, None] - offsets).astype(np.float32)
    return (sinc @ np.ascontiguousarray(middle).view(np.float32)).view(np.complex64)


class _Crossings:
    """Where pairs of spokes cross, which is linear in the entries xx, yy and xy of the matrix."""

    def __init__(self, tables: np.ndarray, middles: np.ndarray, steps: np.ndarray, pairs: np.ndarray) -> None:
        self._tables, self._pairs = tables, pairs
        one, other = pairs
        inverse = np.linalg.inv(np.stack([steps[one], -steps[other]], axis=-1))
        (x, y), zero = (steps[other] - steps[one]).T, np.zeros(len(one))
        moves = np.array([[x, zero, y], [zero, y, x]]).transpose(2, 0, 1)
        # Samples from the centre of either spoke: (2, pair), and (2, pair, entry) for each entry.
        self._origins = (inverse @ (middles[other] - middles[one])[..., None])[..., 0].T
        self._slopes = (inverse @ moves).transpose(1, 0, 2)

    def mismatch(self, entries: np.ndarray, which: slice) -> np.ndarray:
        """Give the usual share of their energy by which some pairs differ, for each of (trial, entry)."""
        places = self._origins[:, which, None] + self._slopes[:, which] @ entries.T
        one, other = self._tables[self._pairs[:, which, None], np.rint(self._index(places)).astype(int)]
        shares = _energy(one - other) / (_energy(one) + _energy(other) + 1e-30)
        return np.asarray(shares.mean(axis=0))

    def step(self, entries: np.ndarray) -> tuple[np.ndarray, float]:
        """Give a Gauss-Newton step, in which no pair weighs much, and the standard error."""
        whole, part = np.divmod(self._index(self._origins + self._slopes @ entries), 1)
        below, above = (self._tables[self._pairs, whole.astype(int) + offset] for offset in (0, 1))
        values, rises = below + part[..., None] * (above - below), (above - below) * _FINE
        differences = values[0] - values[1]
        slopes = (
            rises[0, ..., None] * self._slopes[0, :, None] - rises[1, ..., None] * self._slopes[1, :, None]
        )
        energies = _energy(differences)
        weights = 1 / (energies + 2 * np.median(energies) + 1e-12 * _energy(values).mean() + 1e-30)
        pulls = weights[:, None] * np.einsum("pce,pc->pe", slopes.conj(), differences).real
        rooted = (slopes * np.sqrt(weights)[:, None, None]).reshape(-1, 3)
        stiffness = (rooted.conj().T @ rooted).real
        if not np.linalg.cond(stiffness) < 1e6:
            return np.zeros(3), np.inf
        inverse = np.linalg.inv(stiffness)
        # Each spoke is in several pairs, so they are not independent.
        variances = _PARTNERS * ((pulls @ inverse) ** 2).sum(axis=0)
        return -inverse @ pulls.sum(axis=0), float(np.sqrt(variances.max()))

    def _index(self, places: np.ndarray) -> np.ndarray:
        return np.clip((places + _REACH) * _FINE, 0, 2 * _REACH * _FINE - 1)


def _energy(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.vecdot(values, values).real)
