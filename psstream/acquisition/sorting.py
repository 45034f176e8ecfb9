"""Sorts acquisitions into noise, readouts on the grid, and what must stay out of the image."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psstream.acquisition.facts import Fact, Omitted, Remark, Stated
from psstream.acquisition.fields import is_supported, refusal
from psstream.acquisition.navigators import HINTS, skipping_flag
from psstream.acquisition.placement import LinePlacer, PathPlacer, Place, Placer
from psstream.acquisition.reading import LineReading, PathReading, Reading
from psstream.acquisition.readouts import Raw, blankness, is_reference
from psstream.acquisition.rejected import Losses
from psstream.acquisition.survey import Survey
from psstream.acquisition.trajectories import PATH_TYPES
from psstream.mrd import Acquisition, Flag, ScanHeader
from psstream.mrd.clock import ASSUMED_REPETITION_TIME_MS
from psstream.mrd.messages import NO_TRAJECTORY

# The samples that carry Siemens' pilot tone, and no signal.
_PILOT_TONE_ENDS = (3, 1)
_PILOT_TONE_SAMPLES = [*range(_PILOT_TONE_ENDS[0]), *range(-_PILOT_TONE_ENDS[1], 0)]
# Ahead of any imaging, only so many readouts are kept on the chance that they are navigators.
_MOST_HINTS_AHEAD = 64
# Blank readouts tell nothing of how a scan is to be read, so an empty first slice must not fill the survey.
_MOST_BLANKS_AHEAD = 32
_MOST_LATE_REFERENCES = 512


class Noise(NamedTuple):
    """Samples of receiver noise, (coil, sample), and their dwell time in µs."""

    data: np.ndarray
    dwell_us: float


Sorted = Place | Noise | Reading | Fact | Omitted | Remark


class Sorter:
    """Holds the first readouts for a survey. Then it yields the `Reading`, and each readout as it comes."""

    def __init__(self, header: ScanHeader, stated: Stated) -> None:
        self._header = header
        self._has_pilot_tone = str(header.user_parameters.get("PilotTone")) in ("1", "1.0")
        # That of spokes or arms may be too long to hold.
        self._needs_no_calibration = all(one.trajectory in PATH_TYPES for one in header.encodings)
        self._survey = Survey(header, stated)
        self._placer: Placer | None = None
        self._losses = Losses()
        self._references: list[Raw] = []
        self._n_noise = 0

    def add(self, acquisition: Acquisition, arrived: float) -> Iterator[Sorted]:
        """Take the next acquisition."""
        header, data = acquisition.header, np.ascontiguousarray(acquisition.data, np.complex64)
        if header.flags & Flag.OTHER_COMPRESSION:
            raise refusal("other compression", "a readout has flag 55 or 56")
        if self._has_pilot_tone and data.shape[1] > len(_PILOT_TONE_SAMPLES):
            data = _without_pilot_tone(data, bool(header.flags & Flag.NOISE))
        trajectory = acquisition.trajectory
        if trajectory.ndim != 2 or len(trajectory) != data.shape[1]:
            trajectory = NO_TRAJECTORY
        if header.discard_pre or header.discard_post:
            kept = slice(header.discard_pre, max(0, data.shape[1] - header.discard_post))
            data, trajectory = data[:, kept], trajectory[kept]
        readout = Raw(header, data, arrived, trajectory.astype(np.float32, copy=False))
        if not data.size:
            yield Omitted("skipped", "empty")
        elif header.flags & Flag.NOISE:
            yield from self._add_noise(readout)
        elif self._placer is None:
            yield from self._hold(readout)
        elif (
            not self._placer.knows_references
            and is_reference(readout)
            and len(self._references) < _MOST_LATE_REFERENCES
        ):
            self._references.append(readout)
        else:
            if self._references:
                yield from self._release(self._placer, self._references)
            yield from self._placer.place(readout)
            self._losses.check_progress()

    def finish(self) -> Iterator[Sorted]:
        """Yield what is still held, and raise if nothing was of use."""
        losses = self._losses
        if self._placer:
            yield from self._release(self._placer, self._references)
        elif all(skipping_flag(readout.header.flags) for readout in self._survey.held):
            for readout in self._survey.held:
                yield from losses.skip(readout, skipping_flag(readout.header.flags), None)
        else:
            yield from self._begin(self._survey.settle())
        if not losses.n_usable and not self._is_noise_measurement():
            raise losses.nothing_usable()
        yield from losses.summary()
        if self._placer:
            yield from losses.review(self._placer.usual_shape)
            if losses.n_usable > 1 and self._placer.clock.source == "assumed":
                assumed = f"{ASSUMED_REPETITION_TIME_MS:g} ms a readout"
                yield Remark("info", f"the scan has neither time stamps nor a TR, so {assumed} was assumed")

    def _add_noise(self, readout: Raw) -> Iterator[Sorted]:
        if np.isfinite(readout.data).all():
            self._n_noise += 1
            self._survey.noise_channels[len(readout.data)] += 1
            yield Noise(readout.data, readout.header.sample_time_us)
        else:
            yield from self._losses.drop("non-finite")

    def _hold(self, readout: Raw) -> Iterator[Sorted]:
        flag, survey = skipping_flag(readout.header.flags), self._survey
        if flag and not (flag in HINTS and (survey.has_imaging or len(survey.held) < _MOST_HINTS_AHEAD)):
            yield from self._losses.skip(readout, flag, None)
        elif self._needs_no_calibration and is_reference(readout):
            yield Omitted("skipped", "calibration")
        elif len(survey.held) >= _MOST_BLANKS_AHEAD and all(map(blankness, survey.held)):
            yield from self._losses.drop(str(blankness(survey.held.pop(0))))
            survey.held.append(readout)
        elif reading := survey.add(readout):
            yield from self._begin(reading)

    def _begin(self, reading: LineReading | PathReading) -> Iterator[Sorted]:
        n_surveyed = len(self._survey.held)
        self._placer = (
            LinePlacer(self._header, reading, self._losses, n_surveyed)
            if isinstance(reading, LineReading)
            else PathPlacer(
                reading, self._losses, n_surveyed, _PILOT_TONE_ENDS if self._has_pilot_tone else (0, 0)
            )
        )
        yield reading
        yield from reading.findings
        yield from self._release(self._placer, self._survey.held)
        self._losses.check_progress()

    def _release(self, placer: Placer, held: list[Raw]) -> Iterator[Sorted]:
        yield from placer.settle_references(held)
        held.reverse()
        while held:
            yield from placer.place(held.pop())

    def _is_noise_measurement(self) -> bool:
        """Say whether the scan was for its noise. An adjustment has other readouts too, but is not 2-D."""
        if not self._n_noise or self._losses.faults or self._losses.n_navigators:
            return False
        return not (is_supported(self._header) and self._losses.has_skipped_many)


def _without_pilot_tone(data: np.ndarray, is_noise: bool) -> np.ndarray:
    if is_noise:
        return np.delete(data, _PILOT_TONE_SAMPLES, axis=1)
    data = data.copy()
    data[:, _PILOT_TONE_SAMPLES] = 0
    return data
