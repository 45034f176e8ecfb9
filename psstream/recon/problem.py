"""A whole scan, ready for any method."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from psstream.recon.encoding.cartesian import Cartesian
from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.encoding.interface import Encoding
from psstream.recon.fourier import to_image
from psstream.recon.frames import Frame, Lines, imaging_of, navigators_of
from psstream.recon.preparation.average import Average, Layout
from psstream.recon.preparation.calibration import Calibration, Levels
from psstream.recon.preparation.coils import noise_covariance, whitener
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.block import Correction
from psstream.recon.subspace.learning import learn
from psstream.recon.subspace.misfit import Misfit
from psstream.recon.subspace.sources import Navigators
from psstream.recon.subspace.system import Movie, Sampling, System
from psstream.recon.threads import limit_blas

_COLUMNS_TO_ONE_CHECKED = 5


@dataclass(frozen=True)
class Problem:
    """Whitened, compressed data of one series, scaled so that its time-averaged image peaks at 1.

    Attributes
    ----------
    imaging
        The imaging readouts, as `Lines` describes them. Rows may repeat within a frame.
    frame_of
        The frame of each, (readout,), rising.
    navigators
        (frame, navigator sample).
    maps
        (coil, row, column), of unit norm at every pixel. With a trajectory, they cover the canvas.
    average
        What the maps were made from, if they were estimated.
    canvas
        None for Cartesian rows.
    """

    imaging: Lines
    frame_of: np.ndarray
    navigators: np.ndarray
    maps: np.ndarray
    levels: Levels
    sampling: Sampling
    rank: int
    average: Average | None = field(default=None, repr=False)
    canvas: ExtendedField | None = field(default=None, repr=False)
    _systems: dict[bool, System] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, frames: Sequence[Frame], n_rows: Layout, levels: Levels, rank: int) -> "Problem":
        """Gather frames that a `Calibration` has been applied to. `n_rows` is its `layout`."""
        imaging, frame_of = imaging_of(frames)
        average = Average.of(n_rows, frames)
        sampling, maps = Sampling(average.counts, len(frames)), average.encoding(False).maps
        canvas = n_rows if isinstance(n_rows, ExtendedField) else None
        return cls(imaging, frame_of, navigators_of(frames), maps, levels, sampling, rank, average, canvas)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Frames, rows and columns of the movie."""
        n_rows, n_columns = self.canvas.matrix if self.canvas else self.maps.shape[1:]
        return (len(self.navigators), n_rows, n_columns)

    @cached_property
    def readouts(self) -> list[Lines]:
        """Each frame's imaging readouts."""
        starts = np.searchsorted(self.frame_of, np.arange(self.shape[0] + 1)).tolist()
        return [self.imaging[start:stop] for start, stop in pairwise(starts)]

    def encoding(self, layered: bool = False) -> Encoding:
        """Make the encoding, if `layered` with a second set of maps where that is needed."""
        if self.average and (layered or self.canvas):
            return self.average.encoding(layered)
        return Cartesian(self.maps, self.sampling.extent)

    def misfits(self, movie: Movie) -> np.ndarray | None:
        """Check a movie in the subspace against the readouts, frame by frame; see `Misfit`."""
        if movie.vectors is None:
            return None
        if isinstance(movie.correct, Correction):
            encoding, readouts, residuals = movie.correct.encoding, self.readouts, movie.correct.residuals
        elif self.canvas:
            encoding, readouts = self.encoding(), self.readouts
            residuals = encoding.residuals(
                movie.vectors, movie.images if movie.whole is None else movie.whole, readouts
            )
        else:
            some = slice(None, None, _COLUMNS_TO_ONE_CHECKED)
            encoding = self.encoding().narrowed(some)
            residuals = encoding.residuals(movie.vectors, movie.images[..., some], self.readouts)
            readouts = [Lines(one.data[..., some], one.rows) for one in self.readouts]
        return Misfit(encoding, readouts, self.levels.noise).fitted(readouts, residuals, len(movie.images))

    def system(self, smoothed: bool = False) -> System:
        """Give the subspace equations, in the basis of the navigators or, with none, in a learned one.

        `smoothed` gives a real basis, of the navigators smoothed in time.
        """
        if smoothed not in self._systems:
            self._systems[smoothed] = self.system_in(self.encoding(), smoothed)
        return self._systems[smoothed]

    def system_in(self, encoding: Encoding, smoothed: bool) -> System:
        """Give the same for any encoding of the scan."""
        if not self.navigators.size:
            basis = learn(
                self.encoding(layered=True), self.readouts, self.levels.noise, self.sampling, self.rank
            )[0].basis
        else:
            smoothing = smoothed * self.levels.smoothing_for(self.shape[0], self.rank)
            source = Navigators(real=smoothed or not encoding.separable)
            basis = Basis.of(source.features(self.navigators, smoothing), self.rank)
        return System.of(basis, self.readouts, encoding, self.levels.noise, self.sampling)


def prepare(
    kspace: np.ndarray,
    rows: np.ndarray,
    is_navigator: np.ndarray,
    n_rows: int,
    noise: np.ndarray | None = None,
    coils: int = 6,
    rank: int = 20,
    *,
    frames: np.ndarray | None = None,
    trajectory: np.ndarray | None = None,
) -> Problem:
    """Prepare a clean scan that is held in arrays, as the studies do. The chain takes scanners' forms.

    Parameters
    ----------
    kspace
        (readout, coil, sample) in order of acquisition, starting with a navigator.
    rows, is_navigator
        (readout,).
    noise
        (coil, sample), at the readouts' dwell time.
    frames
        Each readout's frame number, where no navigator marks the frames.
    trajectory
        (readout, sample, 2), kx then ky in cycles a pixel, for a square image of `n_rows`. `rows` are
        then not used.
    """
    limit_blas()
    if frames is None and not is_navigator[0]:
        raise ValueError("the first readout must be a navigator, unless frames numbers the frames")
    if noise is not None and noise.any():
        kspace = whitener(noise_covariance(noise), noise.shape[1]).astype(np.complex64) @ kspace
    else:
        noise = None
    kspace = kspace.astype(np.complex64, copy=False)
    if trajectory is None:
        lines = Lines(to_image(kspace, -1), np.asarray(rows, int))
    elif np.shape(trajectory) == (expected := (len(kspace), kspace.shape[2], 2)):
        lines = Lines(kspace, np.zeros(len(kspace), int), np.asarray(trajectory, np.float32))
    else:
        raise ValueError(f"trajectory must be (readout, sample, 2), {expected}, not {np.shape(trajectory)}")
    if frames is None:
        starts = np.flatnonzero(np.diff(is_navigator.astype(int), prepend=0) == 1)
    else:
        starts = np.flatnonzero(np.diff(frames, prepend=frames[0] - 1.0))
    gathered = []
    for start, stop in pairwise([*starts, len(lines)]):
        middle = start + np.count_nonzero(is_navigator[start:stop])
        gathered.append(Frame(lines[start:middle], lines[middle:stop], lines[:0]))
    calibration = Calibration(gathered, n_rows, coils, whitened=noise is not None)
    compressed = [calibration.apply(frame, index) for index, frame in enumerate(gathered)]
    return Problem.of(compressed, calibration.layout, calibration.levels, rank)
