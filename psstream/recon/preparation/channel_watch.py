"""Finding receiver channels that lose their signal, turn loud or change their gain while a scan runs.

Each channel is fitted as g times its reference, the mean of its sound visits to the same places in k-space.
The coil maps hold while all channels have the same g. A patient changes g too, but never by a plain factor,
so what the fit leaves over tells how far the channels may differ.
"""

import numpy as np

from psstream.recon.frames import Frame
from psstream.recon.kernel.jit import as_single, entry

# The reference outlasts a fading coil, yet comes to know a patient who has moved. The level averages a beat.
_REFERENCE_SECONDS, _LEVEL_SECONDS = 10.0, 1.0
# A coil's view changes slowly along a readout, so more samples than these would only cost time.
_SAMPLES = 32
# A readout's power over its noise: chance stays below the first, and no patient brings the second down to it.
_FAINT, _CLEAR = 2.5, 20.0
# Beside a channel with this much, even a far coil has some signal.
_STRONG = 300.0
# Shares of the usual power: one channel falls below the first only by a fault, if another keeps the second.
_FADED, _KEPT = 0.01, 0.2
# The least changes that count, in the complex gain and in the log of the noise (threefold).
_LEAST_GAIN, _LEAST_NOISE = 0.15, 1.1
# A gain must differ by this many times its doubt. The magnitudes of spokes and arms hide most of a motion.
_MARGIN_ON_LINES, _MARGIN_ON_PATHS = 2.0, 6.0
_STANDING_OUT, _FRAMES_FOR_THE_NOISE = 6, 64


class ChannelWatch:
    """Follows the frames of one series, in physical coils. `mixing` is the whitening, (coil, channel).

    Attributes
    ----------
    watched, faulty, shares
        The channels in use, those at fault in the last frame, and each one's power there over its usual.
    brightness, doubt
        The gain that the channels share there, and the relative change in it that a patient could explain.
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
        self.faulty, self._lost = np.zeros((2, n_channels), bool)
        self.shares, self.brightness, self.doubt = np.ones(n_channels), 1.0, 0.0
        # The common gain of late, how far it has been off that, and the scale of the reference.
        self._level, self._unrest, self._scale = 1 + 0j, 0.0, 1.0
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

    def take(self, frame: Frame, seconds: float, passed: float) -> None:
        """Judge the next frame, which has imaging readouts and comes `passed` seconds after the last."""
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
        powers, noise, gains, unexplained = _measured(places, marks, samples, self._means)
        self._noise = noise.copy() if self._n_frames == 1 else self._noise
        # Readouts near the centre raise the measure of noise too, but those resemble their past.
        floor = np.where(unexplained > abs(gains), np.maximum(noise, self._noise), self._noise)
        self._lost, self.shares, self.is_dark = _lost(
            powers, self._powers[places], floor, self._noise, self.watched, self._lost
        )
        judged = self.watched & ~self._lost & np.isfinite(gains)
        margin = _MARGIN_ON_LINES if lines.positions is None else _MARGIN_ON_PATHS
        strayed, common, self.doubt = _strayed(
            gains, unexplained, noise - self._noise, judged, self.faulty, (self._level, self._unrest, margin)
        )
        self.faulty, self.brightness = self._lost | strayed, abs(common) * self._scale
        rate = -np.expm1(-passed / _LEVEL_SECONDS)
        self._unrest += rate * (abs(common - self._level) - self._unrest)
        self._level += rate * (common - self._level)
        if not self.faulty.any():
            rate = max(1 / self._n_frames, -np.expm1(-passed / _REFERENCE_SECONDS))
            self._scale *= abs(1 + rate * (common - 1))
            self._noise += (noise - self._noise) / min(self._n_frames, _FRAMES_FOR_THE_NOISE)
            _learn(places, marks, powers, self._means, self._powers, self._visits, float(seconds))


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
    """Mark the channels that have lost their signal, give their shares, and tell if none has any."""
    shares, is_due, is_dark = np.zeros(len(noise)), np.zeros(len(noise), np.bool_), True
    for channel in np.flatnonzero(watched):
        best, floor = usual[:, channel].argmax(), np.exp(2 * usual_noise[channel])
        is_due[channel] = usual[best, channel] > (0 if were_lost[channel] else _CLEAR * floor)
        floor = _FAINT * np.exp(2 * noise[channel])
        shares[channel] = (powers[best, channel] - floor) / usual[best, channel] if is_due[channel] else 0
        is_dark &= powers[:, channel].max() <= floor
    is_dark &= bool(is_due.any())
    return is_due & (is_dark | (shares < _FADED) & (shares.max() > _KEPT)), shares, is_dark


@entry
def _strayed(
    gains: np.ndarray,
    unexplained: np.ndarray,
    louder: np.ndarray,
    judged: np.ndarray,
    were_faulty: np.ndarray,
    usual: tuple[complex, float, float],
) -> tuple[np.ndarray, complex, float]:
    """Mark the channels whose gain or noise has left the others', and give the common gain and its doubt."""
    level, unrest, margin = usual
    strayed, channels = np.zeros(len(gains), np.bool_), np.flatnonzero(judged)
    if not len(channels):
        return strayed, level, np.inf
    # The sound channels may be the fewer, so they are those that go on as before.
    anchor = channels[(np.abs(gains - level) + unexplained)[channels].argmin()]
    alike = judged & (np.abs(gains - gains[anchor]) <= _LEAST_GAIN * abs(gains[anchor]))
    common, rest = gains[alike].mean(), unexplained[alike].mean()
    hum = max(np.sort(louder[channels])[(len(channels) - 1) // 2], 0)
    unrest += abs(common - level)
    for n in channels:
        ratio = abs(gains[n]) / abs(common)
        doubt = unexplained[n] / max(ratio, 1) + (rest + unrest) * min(ratio, 1)
        # A fault goes on until it is well over.
        allowed = max(_LEAST_GAIN * abs(common), margin * doubt) / (1 + 0.5 * were_faulty[n])
        is_loud = louder[n] - hum > _LEAST_NOISE + np.log(max(abs(gains[n]), 1))
        strayed[n] = is_loud or abs(gains[n] - common) > allowed
    return strayed, common, (margin * rest + np.abs(gains[judged] - common).max()) / abs(common)


@entry
def _learn(
    places: np.ndarray,
    marks: np.ndarray,
    powers: np.ndarray,
    means: np.ndarray,
    usual: np.ndarray,
    visits: np.ndarray,
    seconds: float,
) -> None:
    """Move the reference's means and powers on. `visits` has each place's count and last time."""
    for number, place in enumerate(places):
        count, passed = visits[place, 0] + 1, abs(seconds - visits[place, 1])
        visits[place, 0], visits[place, 1] = count, seconds
        rate = max(1 / count, -np.expm1(-passed / _REFERENCE_SECONDS))
        for channel in range(means.shape[1]):
            usual[place, channel] += rate * (powers[number, channel] - usual[place, channel])
            for at, mean in enumerate(means[place, channel]):
                means[place, channel, at] += rate * (marks[number, channel, at] - mean)
