"""Checking images against the data: how far readouts lie from what the images predict for them."""

import copy
import statistics
from collections import deque
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from psstream.recon.encoding.interface import Encoding
from psstream.recon.frames import Lines

DISTRUSTED = 2.0
"""The misfit from which a frame is not to be trusted."""

# A readout not yet used is usually out by as much as an error in every pixel of these shares of the
# heart's brightness and of the image's root mean square, which counts tissue against the coils.
_OF_THE_HEART, _OF_THE_IMAGE = 0.027, 0.095
# One readout's error says little, so a frame is judged with its neighbours until this many are in.
_READOUTS_POOLED = 40
# A scan's own usual misfit is at least this, and is the median of this many runs of frames.
_BEST_USUAL, _FEWEST_RUNS, _RUNS_REMEMBERED = 0.45, 6, 64
# Over that, calm breathing reaches 2.3.
_STRIKING = 2.5


class Misfit:
    """Judges the frames of one series, run by run.

    A readout's squared error is set against its noise plus the error that is usual for it. That is shared
    out over k-space by the readouts' amplitudes, since an image's errors are less peaked than its signal.
    The measure is absolute, so a scan that never fits does not come to pass for normal.

    Parameters
    ----------
    readouts
        The first frames', which cover k-space.
    """

    def __init__(self, encoding: Encoding, readouts: Sequence[Lines], noise: float) -> None:
        lines = Lines.joined(readouts)
        weights, powers = encoding.readout_weights(lines), encoding.powers(lines)
        usual = _OF_THE_HEART**2 / len(encoding.maps) + _OF_THE_IMAGE**2 * float(weights @ powers)
        self._usual = usual / float(weights @ np.sqrt(powers))
        self._n_lines, self._lines_a_component = len(lines), encoding.n_rows / len(encoding.maps)
        self._noise, self._powers = noise, encoding.powers
        self._reach = round(_READOUTS_POOLED * len(readouts) / len(lines) / 2)
        self._before = np.zeros((2, 0))
        self._own: deque[float] = deque(maxlen=_RUNS_REMEMBERED)
        self._failing = False

    def afresh(self) -> "Misfit":
        """Give one with the same standard, for another pass over the same frames."""
        other = copy.copy(self)
        other._own = self._own.copy()
        return other

    def of(self, readouts: Sequence[Lines], residuals: Sequence[Lines]) -> np.ndarray:
        """Give each frame's misfit, for a run of frames on its own."""
        return self._pooled(self._sums(readouts, residuals))

    def fitted(self, readouts: Sequence[Lines], residuals: Sequence[Lines], rank: int) -> np.ndarray:
        """Do the same for the first frames, after a fit with `rank` components that hides part of it."""
        return self.of(readouts, residuals) * (1 + rank * self._lines_a_component / self._n_lines)

    def following(self, readouts: Sequence[Lines], residuals: Sequence[Lines]) -> np.ndarray:
        """Give each frame's misfit, for the run of frames that follows the last such run.

        A scan that usually fits better than most is held to its own standard.
        That is stricter still around a frame that fails, so that trust comes back only when the fit has.
        """
        sums = np.hstack([self._before, self._sums(readouts, residuals)])
        self._before = sums[:, max(0, sums.shape[1] - self._reach) :]
        misfits = self._pooled(sums)[-len(readouts) :]
        own = max(statistics.median(self._own), _BEST_USUAL) if len(self._own) >= _FEWEST_RUNS else 1.0
        usual = min(1.0, _STRIKING / DISTRUSTED * own)
        if self._failing or misfits.max() >= DISTRUSTED * usual:
            usual = min(1.0, own)
        else:
            self._own.append(float(misfits.mean()))
        misfits /= usual
        self._failing = bool(misfits.max() >= DISTRUSTED)
        return misfits

    def _sums(self, readouts: Sequence[Lines], residuals: Sequence[Lines]) -> np.ndarray:
        """Give (2, frame): the sum of its readouts' ratios, and their number."""
        counts = [len(lines) for lines in readouts]
        powers, errors = (np.concatenate([*map(self._powers, one)]) for one in (readouts, residuals))
        allowed = self._noise**2 + self._usual * np.sqrt(powers)
        # Columns that were not checked lie still, and count as holding noise alone.
        checked = residuals[0].data.shape[-1] / readouts[0].data.shape[-1]
        errors = checked * errors + (1 - checked) * self._noise**2
        ratios = errors / np.maximum(allowed, 1e-30)
        return np.array([np.bincount(np.repeat(np.arange(len(counts)), counts), ratios, len(counts)), counts])

    def _pooled(self, sums: np.ndarray) -> np.ndarray:
        totals, counts = scipy.ndimage.convolve1d(sums, np.ones(2 * self._reach + 1), mode="constant")
        return np.sqrt(totals / np.maximum(counts, 1))
