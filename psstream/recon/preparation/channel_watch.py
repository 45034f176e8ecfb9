"""Finding a receiver channel that dies, turns loud or changes its gain while a scan runs.

Each frame is compared with the running mean of earlier visits to the same places in k-space. The patient
changes every channel, and none by a plain factor. A fault does just that, and leaves the others as they were.
"""

from collections import deque

import numpy as np

from psstream.recon.frames import Frame, Lines

# Long enough to average over a beat, and too short for a contrast bolus to count as a step.
_MEMORY_SECONDS = 1.0
# A coil's view changes slowly along a readout, so more samples than these would only cost time.
_SAMPLES = 32
# The least steps that count, in the complex gain and in the log of the noise power (ten times). Simulated
# breaths and boluses reach the first, but only gradually, and none reaches four times as much.
_LEAST_STEPS = np.array([[0.15], [2.3]])
_MORE_IF_GRADUAL = 4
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
        self._unmixing = np.linalg.pinv(self._mixing, 1e-5)
        self._n_rows, self._watched = n_rows, np.ones(n_channels, bool)
        self._some = slice(None, None, -(-n_samples // _SAMPLES))
        n_places = n_rows + len(first.navigator)
        self._visits, self._visited = np.zeros((2, n_places))
        self._means = np.zeros((n_places, n_channels, len(range(n_samples)[self._some])), complex)
        self._noise, self._usual, self._n_frames = np.zeros(n_channels), np.zeros((2, n_channels)), 0
        self._last_steps: deque[np.ndarray] = deque(maxlen=_FRAMES_FOR_A_STEP)

    def projector(self) -> np.ndarray:
        """Give the (coil, coil) that takes all failed channels out, and leaves the noise white."""
        failed = self._mixing[:, ~self._watched]
        return np.eye(len(failed)) - failed @ np.linalg.pinv(failed)

    def failing(self, frame: Frame, seconds: float) -> list[int]:
        """Take the next frame, and give the channels that fail in it, counted from 0."""
        if not len(frame.imaging):
            return []
        places, samples = self._landmarks(frame)
        means, known = self._means[places], self._visits[places] > 0
        self._visits[places] += 1
        fading = 1 - np.exp(-np.abs(seconds - self._visited[places]) / _MEMORY_SECONDS)
        shares = np.maximum(1 / self._visits[places], fading)[:, None, None]
        self._means[places], self._visited[places] = means + shares * (samples - means), seconds
        now, before = (one[known].swapaxes(0, 1).reshape(len(self._noise), -1) for one in (samples, means))
        return self._judge(now, before) if now.size else []

    def _landmarks(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Give places in k-space that come round again, and the (place, channel, sample) there."""
        lines = frame.imaging
        if lines.positions is not None:
            return np.zeros(1, int), self._without_angle(lines, lines.positions)[None]
        places = np.concatenate([self._n_rows + np.arange(len(frame.navigator)), lines.rows])
        samples = np.concatenate([frame.navigator.data[..., self._some], lines.data[..., self._some]])
        return places, self._unmixing @ samples

    def _without_angle(self, lines: Lines, positions: np.ndarray) -> np.ndarray:
        """Spokes and arms share only the phase at the centre, and how the magnitude falls away from it."""
        nearest = np.vecdot(positions, positions).argmin(1)
        centre = self._unmixing @ lines.data[np.arange(len(lines)), :, nearest].mean(0, complex)
        magnitudes = np.abs(self._unmixing @ lines.data[..., self._some]).mean(0)
        # A coil's phase can cancel most of its centre sample, whose own phase then swings with the heart.
        centre += np.sign(self._means[0].sum(1)) * magnitudes.max(1) / 2
        return magnitudes * np.exp(1j * np.angle(centre))[:, None]

    def _judge(self, now: np.ndarray, before: np.ndarray) -> list[int]:
        """Fit now ≈ gain·before in each channel of (channel, sample). The quietest samples tell the noise."""
        power = np.vecdot(before, before).real
        watched = self._watched & (power > 1e-12 * power.max())
        # Of two channels that differ, either could be at fault.
        if np.count_nonzero(watched) < 3:
            return []
        power[~watched] = 1
        gains = np.vecdot(before, now) / power
        rest, quiet = np.abs(now - gains[:, None] * before), now.shape[1] // 5
        noise = 2 * np.log(np.partition(rest, quiet)[:, quiet] + 1e-5 * np.sqrt(power.max() / now.shape[1]))
        self._n_frames += 1
        share = 1 / min(self._n_frames, _FRAMES_FOR_THE_USUAL)
        self._noise += share * (noise - self._noise)
        # One plug can take most channels with it, so the yardstick is a calm one and not the median.
        calm = np.count_nonzero(watched) // 3
        changes = np.array([gains - 1, noise - self._noise])
        common = changes[:, watched][[0, 1], np.argsort(np.abs(changes[:, watched]))[:, calm]][:, None]
        steps = np.abs(changes - common)
        self._last_steps.append(steps)
        least = np.clip(_STANDING_OUT * self._last_steps[0], _LEAST_STEPS, _MORE_IF_GRADUAL * _LEAST_STEPS)
        others = np.sort(steps[:, watched])[:, calm, None]
        is_step = steps > np.maximum(least, _STANDING_OUT * others)
        is_unusual = steps > np.maximum(_LEAST_STEPS, _STANDING_OUT * self._usual)
        is_step &= is_unusual
        is_step[0] &= steps[0] ** 2 * power > 4 * np.vecdot(rest, rest)
        is_step[1] &= changes[1].real > 0
        self._usual += share * (steps - self._usual)
        failed = watched & is_step.any(0) & (self._n_frames > _FRAMES_FOR_A_STEP)
        if (watched & is_unusual[0] & ~failed).any():
            # The rest are not as they were, so the patient is moving.
            return []
        self._watched &= ~failed
        return np.flatnonzero(failed).tolist()
