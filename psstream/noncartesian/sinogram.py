"""The data as a witness to the spokes' angles: the body's projection changes smoothly with the angle.

Only the projections' magnitudes are used, which neither a delay along the spoke nor its phase can change.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.fft

FEWEST_SPOKES = 32
_MOST_SAMPLES_A_SIDE = 32
_COMPONENTS = 20
_STEP, _MOST_STEPS = 1.0, 12
# Shares of the projections' variance: to a spoke's nearest like, and what only wrong angles leave over.
_CLOSE, _UNEXPLAINED = 0.25, 0.4
# The fit has harmonics of the angle up to the first figure, and fades out around the second, so that
# wrong angles fit badly; or around the third, once they are known.
_HIGHEST, _FADING, _FADING_WHEN_KNOWN = 32, 14, 26
# Turning a spoke round mirrors its projection, so the symmetric part has even harmonics and the rest odd.
_ORDERS = (np.arange(0, _HIGHEST + 1, 2), np.arange(1, _HIGHEST, 2))

Parts = list[np.ndarray]
"""For the symmetric part of projections and for the rest, an array whose last axis is the component."""


def channel_weights(data: np.ndarray) -> np.ndarray:
    """Give factors (coil,) that make the channels of (readout, coil, sample) equally strong."""
    usual = np.median(np.linalg.norm(data.astype(complex), axis=2), axis=0)
    return np.divide(1, usual, out=np.zeros_like(usual), where=usual > 0)


class Sinogram:
    """The main components of the projections of spokes (spoke, coil, sample), with k = 0 near `centre`."""

    def __init__(self, data: np.ndarray, centre: int) -> None:
        side = max(1, min(_MOST_SAMPLES_A_SIDE, centre, data.shape[2] - 1 - centre))
        self._samples = slice(max(0, centre - side), centre + side + 1)
        taper = np.hanning(data[0, 0, self._samples].size + 2)[1:-1]
        self._weights = channel_weights(data)[:, None] * taper
        even, odd = self._projections(data)
        self._means = [even.mean(axis=0), np.zeros(odd.shape[1], np.float32)]
        self._components = [_main_components(even - self._means[0]), _main_components(odd)]
        self.parts = self.parts_of(data)

    def parts_of(self, data: np.ndarray) -> Parts:
        """Reduce any spokes of the same slice to (spoke, component)."""
        parts = zip(self._projections(data), self._means, self._components, strict=True)
        return [((part - mean) @ components).astype(float) for part, mean, components in parts]

    def unexplained(self, degrees: np.ndarray) -> float:
        """Give the share of the projections' changes that is no smooth function of these angles."""
        return self.weigh(degrees)[0]

    def weigh(self, degrees: np.ndarray) -> tuple[float, float]:
        """Give the unexplained share, and the mean squared harmonic of what explains the rest."""
        total = sum(float(np.vdot(part, part)) for part in self.parts)
        if total <= 1e-8 * len(degrees):
            return 1.0, 0.0
        fitted = self._fitted(degrees, _FADING)
        explained = sum(float(np.vdot(fit, seen)) for fit, seen in fitted)
        powers = np.concatenate([(fit**2).sum(axis=1) for fit, _ in fitted])
        return 1 - explained / total, float(
            powers @ np.repeat(np.concatenate(_ORDERS), 2) ** 2 / (powers.sum() or 1)
        )

    def jaggedness(self, degrees: np.ndarray) -> float:
        """Give the unexplained energy if opposite spokes may differ, as gradient delays make them."""
        waves, seen = np.hstack(_waves(degrees)), np.hstack(self.parts)
        stiffness = _stiffness(np.concatenate(_ORDERS), len(seen), _FADING)
        fit = np.linalg.solve(waves.T @ waves + stiffness, waves.T @ seen)
        return float(np.vdot(seen, seen - waves @ fit))

    def contradicts(self, degrees: np.ndarray) -> bool:
        """Say whether the projections change smoothly with some angle, unlike noise, but not with these."""
        features = np.hstack(self.parts)
        squares = (features**2).sum(axis=1)
        distances = (
            squares[:, None] + squares - 2 * features @ features.T + np.diag(np.full(len(squares), np.inf))
        )
        is_a_curve = np.median(distances.min(axis=1)) < _CLOSE * squares.mean()
        return bool(is_a_curve) and self.unexplained(degrees) > _UNEXPLAINED

    def fit(self, degrees: np.ndarray) -> Parts:
        """Give that function, as (harmonic, component)."""
        return [fit for fit, _ in self._fitted(degrees, _FADING_WHEN_KNOWN)]

    def drift(self, degrees: np.ndarray, counts: np.ndarray) -> float:
        """Measure by how many degrees more than these angles the spokes turn for each of `counts`."""
        shares = (counts - counts.mean()) / max(1, np.ptp(counts))

        def left(turn: float) -> np.ndarray:
            trial = degrees + turn * shares
            return np.hstack(self.parts) - _predicted(self.fit(trial), trial)

        return _best_turn(left) / max(1, np.ptp(counts))

    def _fitted(self, degrees: np.ndarray, fading: float) -> list[tuple[np.ndarray, np.ndarray]]:
        fitted = []
        for waves, orders, part in zip(_waves(degrees), _ORDERS, self.parts, strict=True):
            seen = waves.T @ part
            fitted.append(
                (np.linalg.solve(waves.T @ waves + _stiffness(orders, len(part), fading), seen), seen)
            )
        return fitted

    def _projections(self, data: np.ndarray) -> Parts:
        projections = np.abs(scipy.fft.fft((data[..., self._samples] * self._weights).astype(np.complex64)))
        # Each on its own scale, for the signal falls to its steady state.
        projections /= np.maximum(np.linalg.norm(projections, axis=(1, 2), keepdims=True), 1e-30)
        places = np.arange(projections.shape[2] // 2 + 1)
        here, opposite = projections[..., places], projections[..., -places]
        return [(here + sign * opposite).reshape(len(data), -1) for sign in (1, -1)]


def misfit(fit: Parts, parts: Parts, degrees: np.ndarray) -> float:
    """Give the share of later spokes' `parts` that an earlier `fit` does not predict at these angles."""
    seen = np.hstack(parts)
    return float(((seen - _predicted(fit, degrees)) ** 2).sum() / ((seen**2).sum() or 1))


def rotation(fit: Parts, parts: Parts, degrees: np.ndarray) -> float:
    """Measure by how many degrees later spokes lie beyond these angles, up to a few."""
    return _best_turn(lambda turn: np.hstack(parts) - _predicted(fit, degrees + turn))


def _best_turn(left: Callable[[float], np.ndarray]) -> float:
    """Walk to the degrees at which what is left, (spoke, component), takes up the least volume.

    Unlike its energy, its volume hardly depends on the few directions in which the heart and breath move.
    """

    @cache
    def volume(steps: int) -> float:
        own = left(steps * _STEP)
        spread = own.T @ own
        return float(np.linalg.slogdet(spread + floor * np.eye(len(spread)))[1])

    floor, here = 1e-3 * float((left(0) ** 2).sum(axis=0).mean()) + 1e-30, 0
    while abs(here) < _MOST_STEPS and (best := min(here, here - 1, here + 1, key=volume)) != here:
        here = best
    before, at, after = (volume(here + offset) for offset in (-1, 0, 1))
    return _STEP * (here + float(np.clip((before - after) / (2 * max(before + after - 2 * at, 1e-9)), -1, 1)))


def _predicted(fit: Parts, degrees: np.ndarray) -> np.ndarray:
    return np.hstack([waves @ own for waves, own in zip(_waves(degrees), fit, strict=True)])


def _stiffness(orders: np.ndarray, n_spokes: int, fading: float) -> np.ndarray:
    return np.diag(n_spokes / 2 * (np.repeat(orders, 2) / fading) ** 4 + 1e-6)


def _waves(degrees: np.ndarray) -> Parts:
    """Give the cosine and sine of each harmonic, as (spoke, harmonic)."""
    turn = np.exp(1j * np.radians(degrees))[:, None]
    powers = np.cumprod(np.broadcast_to(turn, (len(turn), _HIGHEST + 1)), axis=1) / turn
    return [np.ascontiguousarray(powers[:, orders]).view(float) for orders in _ORDERS]


def _main_components(part: np.ndarray) -> np.ndarray:
    """Give unit vectors (feature, component) that span most of (spoke, feature)."""
    vectors = part.T @ np.linalg.eigh(part @ part.T)[1][:, -_COMPONENTS:]
    return np.linalg.qr(vectors[:, ::-1])[0]
