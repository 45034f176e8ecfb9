"""Finding a receiver channel that dies, turns loud or changes its gain while a scan runs.

Each frame is compared with the running mean of earlier visits to the same places in k-space. The patient
changes every channel, and none by a plain factor. A fault does just that, and leaves the others as they were.
"""

import numpy as np

from psstream.recon.frames import Frame, Lines
from psstream.recon.kernel.jit import as_single, entry

# Long enough to average over a beat, and too short for a contrast bolus to count as a step.
_MEMORY_SECONDS = 1.0
# A coil's view changes slowly along a readout, so more samples than these would only cost time.
_SAMPLES = 32
# The least steps that count, in the complex gain and in the log of the noise (threefold). Simulated breaths
# and boluses reach the first, but only gradually, and none reaches four times as much.
_LEAST_STEPS, _MORE_IF_GRADUAL = (0.15, 1.1), 4
# A step must be this many times what calm channels show now, and what its own has shown so far.
_STANDING_OUT = 6
_FRAMES_FOR_A_STEP, _FRAMES_FOR_THE_USUAL = 3, 64


class ChannelWatch:
    """Follows the frames of one series, in physical coils.

    Parameters
    ----------
    mixing
        (coil, channel): what whitening has made of the receiver's channels, if there was any.
    """

    def __init__(self, n_rows: int, first: Frame, mixing: np.ndarray | None) -> None:
        _, n_channels, n_samples = first.imaging.data.shape
        self._mixing = np.eye(n_channels) if mixing is None else mixing.astype(complex)
        self._unmixing = as_single(np.linalg.pinv(self._mixing, 1e-5))
        self._watched, self._some = np.ones(n_channels, bool), slice(0, None, -(-n_samples // _SAMPLES))
        self._navigator_places = n_rows + np.arange(len(first.navigator))
        self._visits = np.zeros((n_rows + len(first.navigator), 2))
        self._means = np.zeros((len(self._visits), n_channels, len(range(n_samples)[self._some])), "c8")
        self._noise, self._n_frames = np.zeros(n_channels), 0
        self._steps = np.zeros((_FRAMES_FOR_A_STEP + 1, 2, n_channels))

    def projector(self) -> np.ndarray:
        """Give the (coil, coil) that takes all failed channels out, and leaves the noise white."""
        failed = self._mixing[:, ~self._watched]
        return np.eye(len(failed)) - failed @ np.linalg.pinv(failed)

    def failing(self, frame: Frame, seconds: float) -> list[int]:
        """Take the next frame, and give the channels that fail in it, counted from 0."""
        if not len(frame.imaging):
            return []
        fit = _visit(*self._landmarks(frame), self._means, self._visits, float(seconds))
        # Of two channels that differ, either could be at fault.
        if np.count_nonzero(watched := self._watched & (fit[1] > 0)) < 3:
            return []
        self._n_frames += 1
        failed = _failed(*fit, watched, self._noise, self._steps, self._n_frames)
        self._watched[failed] = False
        return failed.tolist()

    def _landmarks(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Give places in k-space that come round again, and the (place, channel, sample) there."""
        lines = frame.imaging
        if lines.positions is not None:
            return np.zeros(1, int), as_single(self._without_angle(lines, lines.positions)[None])
        samples = np.concatenate([frame.navigator.data[..., self._some], lines.data[..., self._some]])
        return np.concatenate([self._navigator_places, lines.rows]), self._unmixing @ samples

    def _without_angle(self, lines: Lines, positions: np.ndarray) -> np.ndarray:
        """Spokes and arms share only the phase at the centre, and how the magnitude falls away from it."""
        nearest = np.vecdot(positions, positions).argmin(1)
        centre = self._unmixing @ lines.data[np.arange(len(lines)), :, nearest].mean(0)
        magnitudes = np.abs(self._unmixing @ lines.data[..., self._some]).mean(0)
        # A coil's phase can cancel most of its centre sample, whose own phase then swings with the heart.
        centre += np.sign(self._means[0].sum(1)) * magnitudes.max(1) / 2
        return magnitudes * np.exp(1j * np.angle(centre))[:, None]


@entry
def _visit(
    places: np.ndarray, samples: np.ndarray, means: np.ndarray, visits: np.ndarray, seconds: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Move the means on. Give each channel's Σ mean*·sample, Σ |mean|², Σ |sample|² and quietest fifth."""
    n_places, n_channels, n_samples = samples.shape
    overlap, (before, now, quiet) = np.zeros(n_channels, np.complex128), np.zeros((3, n_channels))
    squares = np.empty((n_channels, n_places * n_samples))
    for number, place in enumerate(places):
        is_known, fading = visits[place, 0] > 0, np.exp(-abs(seconds - visits[place, 1]) / _MEMORY_SECONDS)
        visits[place, 0], visits[place, 1] = visits[place, 0] + 1, seconds
        share = max(1 / visits[place, 0], 1 - fading)
        for channel in range(n_channels):
            for at in range(n_samples):
                sample, mean = (
                    np.complex128(samples[number, channel, at]),
                    np.complex128(means[place, channel, at]),
                )
                squares[channel, number * n_samples + at] = square = sample.real**2 + sample.imag**2
                means[place, channel, at] = mean + share * (sample - mean)
                overlap[channel] += mean.conjugate() * sample
                before[channel] += mean.real**2 + mean.imag**2
                now[channel] += is_known * square
    for channel in range(n_channels):
        quiet[channel] = np.partition(squares[channel], squares.shape[1] // 5)[squares.shape[1] // 5]
    # Below this there is only rounding error.
    least = 1e-10 * before.max()
    return overlap, before * (before > least), now, quiet + least / squares.shape[1]


@entry
def _failed(
    overlap: np.ndarray,
    before: np.ndarray,
    now: np.ndarray,
    quiet: np.ndarray,
    watched: np.ndarray,
    noise: np.ndarray,
    steps: np.ndarray,
    n_frames: int,
) -> np.ndarray:
    """Fit sample ≈ gain·mean, and find the channels whose gain or noise has taken a step of its own.

    `noise` is each channel's usual log noise. `steps` has the last frames' steps, and then the usual ones.
    """
    which, share = np.flatnonzero(watched), 1 / min(n_frames, _FRAMES_FOR_THE_USUAL)
    gains, levels = overlap[which] / before[which], np.log(quiet[which]) / 2
    noise[which] += share * (levels - noise[which])
    unexplained = np.sqrt(np.maximum(now[which] / before[which] - np.abs(gains) ** 2, 0))
    failed, odd = np.zeros(len(which), np.bool_), np.zeros(len(which), np.bool_)
    for kind, changes in enumerate((gains - 1, levels - noise[which] + 0j)):
        # One plug can take most channels with it, so the yardstick is a calm one and not the median.
        calm, least = len(which) // 3, _LEAST_STEPS[kind]
        step = np.abs(changes - changes[np.argsort(np.abs(changes))[calm]])
        others = np.sort(step)[calm]
        for at, channel in enumerate(which):
            earlier, usual = (
                steps[(n_frames + 1) % _FRAMES_FOR_A_STEP, kind, channel],
                steps[-1, kind, channel],
            )
            is_unusual = step[at] > max(least, _STANDING_OUT * usual)
            is_step = step[at] > max(
                _STANDING_OUT * others, min(_STANDING_OUT * earlier, _MORE_IF_GRADUAL * least)
            )
            has_the_form = changes[at].real > 0 if kind else step[at] > 2 * unexplained[at]
            failed[at] |= is_unusual and is_step and has_the_form
            odd[at] |= is_unusual and not kind
            steps[n_frames % _FRAMES_FOR_A_STEP, kind, channel] = step[at]
            steps[-1, kind, channel] += share * (step[at] - usual)
    # Where the rest are not as they were, the patient is moving.
    return which[failed & (n_frames > _FRAMES_FOR_A_STEP and not (odd & ~failed).any())]
