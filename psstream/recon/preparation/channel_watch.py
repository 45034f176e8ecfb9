"""Finding receiver channels that lose their signal, turn loud or change their gain while a scan runs.

Each channel is compared with its own noise, and with its own earlier visits to the same places in k-space.
The patient changes every channel, and none by a plain factor. A fault does just that.
"""

import numpy as np

from psstream.recon.frames import Frame
from psstream.recon.kernel.jit import as_single, entry

# The means average over a beat, yet follow a contrast bolus. The powers outlast a coil that fades.
_MEAN_SECONDS, _POWER_SECONDS = 1.0, 10.0
# A coil's view changes slowly along a readout, so more samples than these would only cost time.
_SAMPLES = 32
# A readout's power over its noise: chance stays below the first, and no patient brings the second down to it.
_FAINT, _CLEAR = 2.5, 20.0
# Beside a channel with this much, even a far coil has some signal.
_STRONG = 300.0
# Shares of the usual power: one channel falls below the first only by a fault, if another keeps the second.
_FADED, _KEPT = 0.01, 0.2
# The least steps that count, in the complex gain and in the log of the noise (threefold).
_LEAST_STEPS = (0.15, 1.1)
# A step must be this many times what calm channels show now, and what its own has shown so far.
_STANDING_OUT, _FRAMES_FOR_A_STEP, _FRAMES_FOR_THE_USUAL = 6, 2, 64


class ChannelWatch:
    """Follows the frames of one series, in physical coils. `mixing` is the whitening, (coil, channel).

    Attributes
    ----------
    watched, faulty, lost
        The channels in use, those that are at fault in the last frame, and those without their signal there.
    kept, gains
        Whether each has a clear signal of about its usual power there, and its gain over the last second's.
    is_dark
        Whether no channel has signal there, although some should.
    """

    def __init__(self, n_rows: int, first: Frame, mixing: np.ndarray | None) -> None:
        _, n_channels, n_samples = first.imaging.data.shape
        self._mixing = np.eye(n_channels) if mixing is None else mixing.astype(complex)
        self._unmixing = as_single(np.linalg.pinv(self._mixing, 1e-5))
        self._some = np.arange(0, n_samples, -(-n_samples // _SAMPLES))
        if first.imaging.positions is not None:
            # Most of them lie near the centre, where the signal is.
            by_radius = np.linalg.norm(first.imaging.positions[0], axis=1).argsort()
            self._some = np.unique(
                by_radius[((n_samples - 1) * np.linspace(0, 1, _SAMPLES) ** 2).astype(int)]
            )
        self._navigator_places = n_rows + np.arange(len(first.navigator))
        n_places = n_rows + len(first.navigator)
        self._visits, self._powers = np.zeros((n_places, 2)), np.zeros((n_places, n_channels))
        self._means = np.zeros((n_places, n_channels, len(self._some)), np.complex64)
        self._noise, self._n_frames, self.is_dark = np.zeros(n_channels), 0, False
        self._past, self.gains = (
            np.zeros((_FRAMES_FOR_A_STEP + 1, 2, n_channels), complex),
            np.ones(n_channels),
        )
        self.faulty, self.lost, self.kept = np.zeros((3, n_channels), bool)
        self.watched = np.abs(self._mixing).sum(0) > 0

    def projector(self) -> np.ndarray:
        """Give the (coil, coil) that takes all failed channels out, and leaves the noise white."""
        failed = self._mixing[:, ~self.watched]
        return np.eye(len(failed)) - failed @ np.linalg.pinv(failed)

    def empty(self) -> np.ndarray:
        """Mark the channels in use that have had only noise, unless the scan is too noisy to tell."""
        excess = self._powers / np.exp(2 * self._noise) - 1
        chance = _STANDING_OUT / np.sqrt(np.maximum(self._visits[:, :1], 1) * len(self._some))
        empty = self.watched & (excess < chance).all(0)
        return empty & (excess.max() > _STRONG or (empty == self.watched).all())

    def take(self, frame: Frame, seconds: float) -> None:
        """Judge the next frame, which has imaging readouts."""
        lines = frame.imaging
        if lines.positions is None:
            places = np.concatenate([self._navigator_places, lines.rows])
            some = np.concatenate([part.data[..., self._some] for part in (frame.navigator, lines)])
            marks = samples = as_single(self._unmixing @ some)
        else:
            # Spokes and arms share only the phase at the centre, and how the magnitude falls away from it.
            places, samples = np.zeros(1, int), as_single(self._unmixing @ lines.data[..., self._some])
            nearest = np.vecdot(lines.positions, lines.positions).argmin(1)
            centre = self._unmixing @ lines.data[np.arange(len(lines)), :, nearest].mean(0)
            magnitudes = np.abs(samples).mean(0)
            # A coil's phase can cancel most of its centre sample, whose own phase then swings with the heart.
            centre += np.sign(self._means[0].sum(1)) * magnitudes.max(1) / 2
            marks = as_single((magnitudes * np.exp(1j * np.angle(centre))[:, None])[None])
        self._n_frames += 1
        powers, noise, self.gains, unexplained = _measured(places, marks, samples, self._means)
        self._noise = noise.copy() if self._n_frames == 1 else self._noise
        # Readouts near the centre raise the measure of noise too, but those resemble their past.
        floor = np.where(unexplained > abs(self.gains), np.maximum(noise, self._noise), self._noise)
        stepped, changes = self.faulty & ~self.lost, np.stack((self.gains - 1, noise - self._noise))
        self.lost, self.kept, self.is_dark = _lost(
            powers, self._powers[places], floor, self._noise, self.watched, self.lost
        )
        judged = self.watched & ~self.lost & np.isfinite(self.gains)
        self.faulty = self.lost | _stepped(changes, unexplained, judged, stepped, self._past, self._n_frames)
        self._noise += ~self.faulty * changes[1].real / min(self._n_frames, _FRAMES_FOR_THE_USUAL)
        _learn(places, marks, powers, ~self.faulty, self._means, self._powers, self._visits, float(seconds))


@entry
def _measured(
    places: np.ndarray, marks: np.ndarray, samples: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give the (place, channel) power, the log of the noise, and g and the rest of a fit mark ≈ g·mean."""
    n_lines, n_channels, n_samples = samples.shape
    powers, squares = np.zeros((len(places), n_channels)), np.empty(n_lines * n_samples)
    gains, quiet, unexplained = np.full(n_channels, np.nan + 0j), np.zeros(n_channels), np.zeros(n_channels)
    for channel in range(n_channels):
        overlap, before, now = 0j, 0.0, 0.0
        for line, at in np.ndindex(n_lines, n_samples):
            sample = np.complex128(samples[line, channel, at])
            squares[line * n_samples + at] = square = sample.real**2 + sample.imag**2
            powers[line % len(places), channel] += square * len(places) / len(squares)
            if line < len(places) and means[places[line], channel, at] != 0:
                mark = np.complex128(marks[line, channel, at])
                mean = np.complex128(means[places[line], channel, at])
                overlap += mean.conjugate() * mark
                before, now = before + mean.real**2 + mean.imag**2, now + mark.real**2 + mark.imag**2
        # The squares of noise are spread exponentially, and signal hardly reaches their quietest fifth.
        some = squares[:: len(squares) // (4 * _SAMPLES) | 1]
        quiet[channel] = np.partition(some, len(some) // 5)[len(some) // 5] / -np.log(0.8)
        if before:
            gains[channel] = overlap / before
            unexplained[channel] = max(now / before - abs(gains[channel]) ** 2, 0) ** 0.5
    # Below this there is only rounding error.
    return powers, np.log(quiet + 1e-10 * powers.max() + 1e-100) / 2, gains, unexplained


@entry
def _lost(
    powers: np.ndarray,
    usual: np.ndarray,
    noise: np.ndarray,
    usual_noise: np.ndarray,
    watched: np.ndarray,
    were_lost: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Mark the channels that have lost their signal and those that have kept it, and tell if none has any."""
    shares, is_due, is_dark = np.zeros(len(noise)), np.zeros(len(noise), np.bool_), True
    for channel in np.flatnonzero(watched):
        best, floor = usual[:, channel].argmax(), np.exp(2 * usual_noise[channel])
        is_due[channel] = usual[best, channel] > (0 if were_lost[channel] else _CLEAR * floor)
        floor = _FAINT * np.exp(2 * noise[channel])
        shares[channel] = (powers[best, channel] - floor) / usual[best, channel] if is_due[channel] else 0
        is_dark &= powers[:, channel].max() <= floor
    is_dark &= bool(is_due.any())
    return is_due & (is_dark | (shares < _FADED) & (shares.max() > _KEPT)), shares > _KEPT, is_dark


@entry
def _stepped(
    changes: np.ndarray,
    unexplained: np.ndarray,
    judged: np.ndarray,
    faulty: np.ndarray,
    past: np.ndarray,
    n_frames: int,
) -> np.ndarray:
    """Mark the channels whose gain or noise has taken a step, and has not come back.

    `changes` is (gain or noise, channel). `past` has the last frames' changes, and then the usual step.
    """
    stepped, odd = np.zeros((2, len(judged)), np.bool_)
    for kind, least in enumerate(_LEAST_STEPS):
        own, slot = past[:, kind], n_frames % _FRAMES_FOR_A_STEP
        steps = np.abs(changes[kind] - own[slot])
        calm = steps[judged & (steps < least)]
        others = calm.sum() / max(len(calm), 1)
        for channel in np.flatnonzero(judged):
            change, step = changes[kind, channel], steps[channel]
            is_unusual = step > max(least, _STANDING_OUT * own[-1, channel].real)
            has_the_form = change.real > least if kind else abs(change) > max(least, 2 * unexplained[channel])
            is_step = is_unusual and step > _STANDING_OUT * others
            stepped[channel] |= has_the_form and (is_step or faulty[channel])
            odd[channel] |= is_unusual and not kind
            own[-1, channel] += (
                (not is_step) * (step - own[-1, channel]) / min(n_frames, _FRAMES_FOR_THE_USUAL)
            )
        own[slot] = np.where(np.isfinite(changes[kind]), changes[kind], own[slot])
    # Where the rest are not as they were, the patient is moving.
    return stepped & (faulty | (n_frames > 2 * _FRAMES_FOR_A_STEP and not (odd & ~stepped).any()))


@entry
def _learn(
    places: np.ndarray,
    marks: np.ndarray,
    powers: np.ndarray,
    sound: np.ndarray,
    means: np.ndarray,
    usual: np.ndarray,
    visits: np.ndarray,
    seconds: float,
) -> None:
    """Move the sound channels' means and usual powers on. `visits` has each place's count and last time."""
    for number, place in enumerate(places):
        count, passed = visits[place, 0] + 1, abs(seconds - visits[place, 1])
        visits[place, 0], visits[place, 1] = count, seconds
        fast, slow = (
            max(1 / count, -np.expm1(-passed / _MEAN_SECONDS)),
            max(1 / count, passed / _POWER_SECONDS),
        )
        for channel in np.flatnonzero(sound):
            usual[place, channel] += min(slow, 1) * (powers[number, channel] - usual[place, channel])
            for at, mean in enumerate(means[place, channel]):
                means[place, channel, at] += (fast if mean != 0 else 1.0) * (
                    marks[number, channel, at] - mean
                )
