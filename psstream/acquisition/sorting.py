"""Sorts acquisitions into noise, readouts on the grid, and what must stay out of the image."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psstream.acquisition.centre import limits_of
from psstream.acquisition.facts import Fact, Omitted, Remark, Stated
from psstream.acquisition.fields import is_supported, refusal
from psstream.acquisition.navigators import HINTS, is_imaging, skipping_flag
from psstream.acquisition.placement import LinePlacer, PathPlacer, Place, Placer
from psstream.acquisition.reading import LineReading, PathReading, Reading
from psstream.acquisition.readouts import Raw, blankness, is_reference
from psstream.acquisition.rejected import Losses
from psstream.acquisition.relabelling import SPACE_STEP, UserCounters, with_contrast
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


class _Space:
    """The readouts of one encoding space: held for a survey, and from then on placed as they come.

    Attributes
    ----------
    number
        That of its first imaging readout; None until there is one.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.number: int | None = None
        self.placer: Placer | None = None
        self.references: list[Raw] = []
        self.contrast_step: int | None = None
        self.has_failed = False


class Sorter:
    """Yields a `Reading`, and then each readout that it holds for; with several encoding spaces, by turns."""

    def __init__(self, header: ScanHeader, stated: Stated) -> None:
        self._header, self._stated = header, stated
        self._has_pilot_tone = str(header.user_parameters.get("PilotTone")) in ("1", "1.0")
        # That of spokes or arms may be too long to hold.
        self._needs_no_calibration = all(one.trajectory in PATH_TYPES for one in header.encodings)
        self._is_supported = is_supported(header)
        self._noise_channels: Counter[int] = Counter()
        self._spaces = [_Space(Survey(header, stated, self._noise_channels))]
        self._users = UserCounters(limits_of(header.encodings[0]).center if header.encodings else 0)
        self._current: Placer | None = None
        self._first_stamp: int | None = None
        self._losses = Losses()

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
        else:
            is_undecided, readout = self._users.fact is None, self._users(readout)
            yield from [self._users.fact] if is_undecided and self._users.fact else ()
            space = self._space_of(readout)
            yield from self._guarded(space, self._take(space, readout))

    def finish(self) -> Iterator[Sorted]:
        """Yield what is still held, and raise if nothing was of use."""
        losses = self._losses
        for space in sorted(self._spaces, key=lambda space: space.number or 0):
            yield from self._guarded(space, self._conclude(space))
        if not losses.n_usable and not self._is_noise_measurement():
            raise losses.nothing_usable()
        yield from losses.summary()
        if placer := self._spaces[0].placer:
            yield from losses.review(placer.usual_shape)
            if losses.n_usable > 1 and placer.clock.source == "assumed":
                assumed = f"{ASSUMED_REPETITION_TIME_MS:g} ms a readout"
                yield Remark("info", f"the scan has neither time stamps nor a TR, so {assumed} was assumed")

    def _space_of(self, readout: Raw) -> _Space:
        """Imaging readouts open a space. Reference lines and navigators may have one just for themselves."""
        number, first = readout.header.encoding_space_ref, self._spaces[0]
        for space in self._spaces:
            if space.number == number:
                return space
        if not is_imaging(readout) or number >= len(self._header.encodings):
            return first
        if first.number is None:
            self._first_stamp = readout.header.acquisition_time_stamp
        else:
            self._spaces.append(_Space(Survey(self._header, self._stated, self._noise_channels)))
        self._spaces[-1].number = number
        return self._spaces[-1]

    def _guarded(self, space: _Space, work: Iterator[Sorted]) -> Iterator[Sorted]:
        """Keep a further space that cannot be read from costing the main one."""
        try:
            yield from [Omitted("dropped", "encoding")] if space.has_failed else work
        except ValueError as error:
            if (space.number or 0) <= min(one.number or 0 for one in self._spaces):
                raise
            space.has_failed = True
            space.survey.held.clear()
            yield Remark("warning", f"encoding space {space.number} gives no images: {error}")

    def _take(self, space: _Space, readout: Raw) -> Iterator[Sorted]:
        if space.placer is None:
            yield from self._hold(space, readout)
            return
        for correct in space.survey.corrections:
            readout = correct(readout)
        is_unsettled = not space.placer.knows_references and is_reference(readout)
        if is_unsettled and len(space.references) < _MOST_LATE_REFERENCES:
            space.references.append(readout)
            return
        if space.references:
            yield from self._release(space, space.placer, space.references)
        yield from self._place(space, space.placer, readout)
        self._losses.check_progress()

    def _conclude(self, space: _Space) -> Iterator[Sorted]:
        held = space.survey.held
        if space.placer:
            yield from self._release(space, space.placer, space.references)
        elif all(skipping_flag(one.header.flags) not in (0, Flag.SURFACE_COIL) for one in held):
            for readout in held:
                yield from self._losses.skip(readout, skipping_flag(readout.header.flags), None)
        else:
            yield from self._begin(space, space.survey.settle())

    def _add_noise(self, readout: Raw) -> Iterator[Sorted]:
        if np.isfinite(readout.data).all():
            self._noise_channels[len(readout.data)] += 1
            yield Noise(readout.data, readout.header.sample_time_us)
        else:
            yield from self._losses.drop("non-finite")

    def _hold(self, space: _Space, readout: Raw) -> Iterator[Sorted]:
        flag, survey = skipping_flag(readout.header.flags), space.survey
        may_navigate = flag in HINTS and (survey.has_imaging or len(survey.held) < _MOST_HINTS_AHEAD)
        if flag and not (may_navigate or (flag == Flag.SURFACE_COIL and self._is_supported)):
            yield from self._losses.skip(readout, flag, None)
        elif self._needs_no_calibration and is_reference(readout):
            yield Omitted("skipped", "calibration")
        elif len(survey.held) >= _MOST_BLANKS_AHEAD and all(map(blankness, survey.held)):
            yield from self._losses.drop(str(blankness(survey.held.pop(0))))
            survey.held.append(readout)
        elif reading := survey.add(readout):
            yield from self._begin(space, reading)

    def _begin(self, space: _Space, reading: LineReading | PathReading) -> Iterator[Sorted]:
        held, blanked = space.survey.held, _PILOT_TONE_ENDS if self._has_pilot_tone else (0, 0)
        placer = space.placer = (
            LinePlacer(self._header, reading, self._losses, len(held))
            if isinstance(reading, LineReading)
            else PathPlacer(reading, self._losses, len(held), blanked)
        )
        if space is not self._spaces[0] and reading.timing.tick_ms:
            placer.clock.advance(self._first_stamp or 0)
        is_main = all(
            one.contrast_step != 0 and (one.number or 0) >= (space.number or 0) for one in self._spaces
        )
        space.contrast_step, suffix = 0, ""
        if not is_main:
            space.contrast_step, suffix = (
                SPACE_STEP * (reading.space or len(self._header.encodings)),
                f" of space {reading.space}",
            )
            text = f"encoding space {reading.space} is a series of its own, as contrast {space.contrast_step}"
            yield Remark("info", text)
        yield from self._switch(placer)
        yield from (replace(fact, topic=fact.topic + suffix) for fact in reading.findings)
        yield from self._release(space, placer, held)
        self._losses.check_progress()

    def _switch(self, placer: Placer) -> Iterator[Reading]:
        if placer is not self._current:
            self._current = placer
            yield placer.reading

    def _place(self, space: _Space, placer: Placer, readout: Raw) -> Iterator[Sorted]:
        yield from self._switch(placer)
        yield from placer.place(
            with_contrast(readout, space.contrast_step) if space.contrast_step else readout
        )

    def _release(self, space: _Space, placer: Placer, held: list[Raw]) -> Iterator[Sorted]:
        yield from placer.settle_references(held)
        held.reverse()
        while held:
            yield from self._place(space, placer, held.pop())

    def _is_noise_measurement(self) -> bool:
        """Say whether the scan was for its noise. An adjustment has other readouts too, but is not 2-D."""
        if not self._noise_channels or self._losses.faults or self._losses.n_navigators:
            return False
        return not (self._is_supported and self._losses.has_skipped_many)


def _without_pilot_tone(data: np.ndarray, is_noise: bool) -> np.ndarray:
    if is_noise:
        return np.delete(data, _PILOT_TONE_SAMPLES, axis=1)
    data = data.copy()
    data[:, _PILOT_TONE_SAMPLES] = 0
    return data
