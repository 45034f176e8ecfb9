"""What the first frames of a series fix for all of it: coil compression, scale and noise level."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.fourier import resample, resize, to_image
from psstream.recon.frames import Frame, Lines, RowAverage
from psstream.recon.kernel.jit import as_single
from psstream.recon.preparation.average import Layout
from psstream.recon.preparation.channels import Channels, noise_power
from psstream.recon.preparation.coil_images import holding_tissue, overview
from psstream.recon.preparation.coils import compress, compression_matrices
from psstream.recon.preparation.intensity_correction import correction_factors

_FEWEST_FRAMES_FOR_STATISTICS = 24
_MOST_FRAMES_FOR_STATISTICS = 256
_MOST_SMOOTHING = 0.25
# A noise scan that is further than this factor from the navigators' own noise was scaled differently.
_PLAUSIBLE = 3.0
_DIMMEST_HEART = 0.05
_COILS_WITH_NAVIGATORS = 6
# One matrix for the whole image needs more than one for each column does.
_COILS_ON_A_TRAJECTORY = 8
# In compression, a pixel's weight levels off from this brightness, and falls to a third at the edge.
_KNEE, _EDGE = 0.3, 2.0


@dataclass(frozen=True)
class Levels:
    """A series' signal and noise.

    Attributes
    ----------
    gain
        The factor that brings the time-averaged image's peak around the heart to 1.
    noise
        The standard deviation of a complex sample, after the gain.
    noise_measured
        Whether that comes from a noise scan, not from the data.
    smoothing
        The weight for `smooth_in_time` that leaves the least error in the navigators.
    """

    gain: float
    noise: float
    noise_measured: bool
    smoothing: float

    def smoothing_for(self, n_frames: int, rank: int) -> float:
        """Ease the smoothing where frames are few: there, smoothed noise would fill the weak components."""
        return self.smoothing * min(1.0, n_frames / (10 * rank)) ** 2


class Calibration:
    """Turns frames of physical coils into normalised frames of virtual coils.

    Parameters
    ----------
    frames
        The first frames.
    whitened
        Whether their noise has been brought to variance 1.
    n_columns
        Of the picture, for readouts with a trajectory; as many as rows if not given.
    projector
        (coil, coil), which takes out channels that have failed.

    Attributes
    ----------
    layout
        What the series is to be solved on.
    """

    layout: Layout

    def __init__(
        self,
        frames: Sequence[Frame],
        n_rows: int,
        n_virtual: int,
        whitened: bool,
        n_columns: int | None = None,
        projector: np.ndarray | None = None,
    ) -> None:
        imaging = Lines.joined([frame.imaging for frame in frames])
        if not imaging.data.any():
            raise ValueError("there is no imaging readout with signal in it")
        # Sequences often leave the navigator's row out of the imaging order. It is the most important row,
        # so navigators stand in there: twice as often as other rows come up, since more would slow CG.
        rows = frames[0].navigator.rows
        # Far from the centre, a navigator's line number is more likely unset than true.
        self._lent = ~np.isin(rows, imaging.rows) & (np.abs(rows - n_rows // 2) <= n_rows // 4)
        self._lent &= imaging.positions is None
        self._lending_period = max(1, len(frames) * n_rows // (2 * len(imaging)))
        lines = Lines.joined([imaging, frames[0].navigator[self._lent]])
        # Squares of raw samples may not fit in single precision.
        rough = 1 / float(np.abs(lines.data.view(np.float32)).max())
        np.multiply(lines.data, np.float32(rough), out=lines.data)
        self.channels = Channels.of(lines, n_rows)
        mixing = np.diag(self.channels.gains())
        mixing = mixing if projector is None else mixing @ projector
        if not np.array_equal(mixing, np.eye(len(mixing))):
            lines = replace(lines, data=mixing.astype(np.complex64) @ lines.data)
        if lines.positions is None:
            self.layout = n_rows
            fine, self._brightness, matrices = _from_rows(lines, n_rows, n_virtual)
        else:
            extended = ExtendedField.of(lines.positions, (n_rows, n_columns or n_rows))
            self.layout, fine, self._brightness, matrices = _from_trajectory(lines, extended, n_virtual)
        lines = replace(lines, data=compress(lines.data, matrices))
        self._matrices = as_single(np.einsum("vcx,cd->vdx", matrices, mixing * (rough * fine)))
        sample = frames[:_MOST_FRAMES_FOR_STATISTICS]
        navigators = self.compress(np.concatenate([frame.navigator.data for frame in sample]))
        self.levels = _levels(
            navigators.reshape(len(sample), navigators.size // len(sample)),
            lines,
            n_rows,
            fine,
            rough * fine,
            whitened,
        )
        if isinstance(self.layout, ExtendedField):
            self._matrices *= self.layout.amplitude
            self.levels = replace(self.levels, noise=self.levels.noise * self.layout.amplitude)

    @property
    def is_hollow(self) -> bool:
        """Whether the middle fifth of the rows is empty, while the first and the last rows are not."""
        rows = self._brightness.max(1)
        middle = rows[2 * len(rows) // 5 : 3 * len(rows) // 5 + 1]
        return bool(middle.max() < 2 * _DIMMEST_HEART * min(rows[0], rows[-1]))

    def intensity_correction(self) -> np.ndarray:
        """Give the factors, (row, column), that divide out the coils' shading."""
        return correction_factors(self._brightness, self.levels.noise)

    def without(self, projector: np.ndarray) -> tuple["Calibration", np.ndarray]:
        """Give the calibration that applies a (coil, coil) projector P first, and a carry for earlier frames.

        With M the compression, the carry is M·P·M⁺. It is exact as far as M kept the coils' signal.
        """
        other, old = copy.copy(self), self._matrices.transpose(2, 0, 1).astype(complex)
        new = old @ projector
        other._matrices = as_single(new.transpose(1, 2, 0))
        return other, as_single((new @ np.linalg.pinv(old, 1e-4)).transpose(1, 2, 0))

    def compress(self, readouts: np.ndarray) -> np.ndarray:
        """Compress and scale (readout, coil, column)."""
        return compress(readouts, self._matrices)

    def apply(self, frame: Frame, index: int) -> Frame:
        """Compress and scale frame number `index`."""
        lines = Lines.joined([frame.navigator, frame.imaging, frame.reference])
        lines = replace(lines, data=self.compress(lines.data))
        first, last = len(frame.navigator), len(lines) - len(frame.reference)
        navigator, imaging = lines[:first], lines[first:last]
        if index % self._lending_period == 0 and self._lent.any():
            imaging = Lines.joined([navigator[self._lent], imaging])
        return Frame(navigator, imaging, lines[last:])


def virtual_coils(frames: Sequence[Frame], n_lines: int) -> int:
    """Choose how many virtual coils to keep. Without navigators, they must also unfold each frame."""
    if frames[0].imaging.positions is not None:
        return _COILS_ON_A_TRAJECTORY
    if len(frames[0].navigator):
        return _COILS_WITH_NAVIGATORS
    acceleration = n_lines * len(frames) / max(1, sum(len(frame.imaging) for frame in frames))
    return _COILS_WITH_NAVIGATORS if acceleration < 3.5 else 8


def _from_rows(lines: Lines, n_rows: int, n_virtual: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Give the factor that brings the heart's peak to 1, the image's brightness then, and the compression."""
    mean = RowAverage.of([lines], n_rows).mean
    images = to_image(mean, 0)
    brightness = np.linalg.norm(images, axis=1)
    fine = 1 / _peak_at_heart(brightness)
    # Left as it is, fat against the coils would claim the virtual coils that the heart needs.
    from_middle = np.abs(np.linspace(-1, 1, n_rows, dtype=np.float32))[:, None]
    images *= _emphasis(brightness * fine, from_middle)[:, None] * np.float32(len(lines) / n_rows) ** 0.5
    return (
        fine,
        brightness * fine,
        compression_matrices(np.concatenate([images, lines.data - mean[lines.rows]]), n_virtual),
    )


def _from_trajectory(
    lines: Lines, extended: ExtendedField, n_virtual: int
) -> tuple[ExtendedField, float, np.ndarray, np.ndarray]:
    """Give the extended field that holds all tissue, and the same. One matrix must serve all columns."""
    images, is_alias = overview(lines, extended)
    around = picture = np.linalg.norm(images, axis=0)
    for axis, length in enumerate(extended.matrix):
        picture = np.abs(resize(resample(picture, 2 * picture.shape[axis], axis), length, axis))
    fine = 1 / _peak_at_heart(picture)
    rows, columns = (
        (np.arange(n) - n // 2) * 4 / size for n, size in zip(around.shape, extended.matrix, strict=True)
    )
    images *= _emphasis(around * fine, np.hypot(rows[:, None], columns))
    matrices = compression_matrices(images.reshape(len(images), -1).T[..., None], n_virtual)
    return holding_tissue(extended, around * fine, is_alias), fine, picture * fine, matrices


def _peak_at_heart(brightness: np.ndarray) -> float:
    """Find the peak in the middle of the image, where the operator puts the heart, unless that is empty."""
    n_rows, n_columns = brightness.shape
    middle = brightness[n_rows // 4 : n_rows - n_rows // 4, n_columns // 4 : n_columns - n_columns // 4]
    return max(float(middle.max()), _DIMMEST_HEART * float(brightness.max()))


def _emphasis(brightness: np.ndarray, from_middle: np.ndarray) -> np.ndarray:
    """Weigh each pixel, (row, column), so that none counts for much more than the heart's do."""
    return 1 / np.hypot(1, brightness / _KNEE) / (1 + _EDGE * from_middle**4)


def _levels(
    navigators: np.ndarray, lines: Lines, n_rows: int, fine: float, gain: float, whitened: bool
) -> Levels:
    # Signal can only raise either estimate, so the lower one is the better.
    estimate = fine * float(np.median(noise_power(lines, n_rows))) ** 0.5
    if min(navigators.shape) < _FEWEST_FRAMES_FOR_STATISTICS:
        return Levels(gain, gain if whitened else estimate, whitened, 0.0)
    estimate = min(estimate, _noise_of_navigators(navigators))
    measured = whitened and 1 / _PLAUSIBLE < estimate / gain < _PLAUSIBLE
    noise = gain if measured else estimate
    # Smoothing by w adds w·(second difference) to each sample; this w minimises the expected error.
    roughness = float(np.mean(np.abs(np.diff(navigators, 2, axis=0)) ** 2))
    smoothing = min(_MOST_SMOOTHING, 2 * noise**2 / roughness) if roughness else 0.0
    return Levels(gain, noise, measured, smoothing)


def _noise_of_navigators(navigators: np.ndarray) -> float:
    """Read the noise off the median singular value, which motion does not reach."""
    short, long = sorted(navigators.shape)
    wide = (navigators if len(navigators) == short else navigators.T).astype(np.complex128)
    median = max(float(np.median(np.linalg.eigvalsh(wide @ wide.conj().T))), 0.0)
    # The median of the Marchenko-Pastur distribution is close to 1 - ratio / 3.
    return (median / (long - short / 3)) ** 0.5
