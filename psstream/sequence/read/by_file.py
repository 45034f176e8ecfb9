"""Reads a scan by a Pulseq file: states the file's facts, labels the readouts, and checks the two agree."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from psstream.acquisition.facts import Remark
from psstream.acquisition.fields import entries_for
from psstream.acquisition.geometry import is_siemens
from psstream.mrd import Acquisition, AcquisitionHeader, Counters, Flag, ScanHeader
from psstream.sequence.interpreters import GE_GAIN_DEFINITION
from psstream.sequence.read.agreement import disagreement, has_echo
from psstream.sequence.read.alignment import COUNTER_RANGE, Aligned, Aligner, fitting_tick, mismatch
from psstream.sequence.read.labelling import Arrival, Described, Event, describe, relabelled, segment_gap
from psstream.sequence.read.lookup import SequenceFile, stated_hash
from psstream.sequence.read.opening import Opening, opening_remarks, possible_openings

# So many readouts are checked at a time. The first ones wait for it, so that a wrong file makes no image.
_BATCH, _FIRST_SECONDS, _FEWEST_FIRST = 192, 0.6, 64
_MOST_BATCH_BYTES = 128 << 20
# Fewer readouts, or ticks, say nothing of the timing. A scanner's clock may be off by the share.
_FEWEST_TIMED, _CLOCK_SLACK = 8, 0.01


class ByFile:
    """Gives readouts the file's roles, lines, counters, dwell times and trajectory.

    Parameters
    ----------
    source
        How the file was chosen.
    is_proven
        The header has the file's hash, so labels and stamps that disagree are simply wrong.
    keep_frames
        Whether to mark frames by counters, where there is no navigator.
    """

    def __init__(
        self, header: ScanHeader, file: SequenceFile, source: str, is_proven: bool, keep_frames: bool
    ) -> None:
        self._header, self._file, self._source, self._is_proven = header, file, source, is_proven
        timeline, layout = self._timeline, self._layout = file.timeline, file.layout
        self._keep_frames = keep_frames and not layout.is_navigated
        self._gap = segment_gap(header, GE_GAIN_DEFINITION in timeline.definitions)
        self._seconds = timeline.seconds + self._gap * timeline.segment
        self._n_opening = int(layout.has_signal.argmax())
        since = self._seconds[self._n_opening :] - self._seconds[self._n_opening]
        self._n_first = self._n_opening + int(
            np.clip(since.searchsorted(_FIRST_SECONDS), _FEWEST_FIRST, _BATCH)
        )
        repeats = timeline.labels["REP"][layout.has_signal & (timeline.labels["ONCE"] == 0)]
        self._frames_in_run = int(np.ptp(repeats)) + 1 if layout.frames is not None and len(repeats) else 0
        space = layout.encoding.recon
        self._extent_m, self._matrix = np.array(space.field_of_view_mm[:2]) / 1000, np.array(space.matrix[:2])
        self._is_cartesian = layout.encoding.trajectory == "cartesian"
        self._is_turned = bool((layout.axes != np.eye(2)).any())
        self._lines: dict[tuple[int, int, int], np.ndarray] = {}
        self._centre: np.ndarray | None = None
        self._shifts: dict[int, np.ndarray] = {}
        self._held: list[Arrival] = []
        self._n_flagged = self._n_bytes = 0
        self._batch: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._aligner: Aligner | None = None
        self._own_frames = self._has_agreed = self._has_own_places = False

    def begin(self, opening: list[Arrival]) -> Iterator[Event]:
        """Take the readouts up to the last that is known to be noise. They wait for the first check."""
        self._held, self._n_flagged = opening, len(opening)
        yield from ()

    def add(self, arrival: Arrival) -> Iterator[Event]:
        """Take the next readout."""
        if self._aligner:
            yield from self._labelled(self._aligner.add(arrival))
            if len(self._batch) >= _BATCH or self._n_bytes > _MOST_BATCH_BYTES:
                self._check_batch()
            return
        self._held.append(arrival)
        self._n_bytes += arrival.acquisition.data.nbytes
        if len(self._held) - self._n_flagged >= self._n_first or self._n_bytes > _MOST_BATCH_BYTES:
            yield from self._start()

    def finish(self) -> Iterator[Event]:
        """Yield what is held."""
        if not self._aligner:
            yield from self._start()
        if self._aligner:
            yield from self._labelled(self._aligner.finish())

    def _start(self) -> Iterator[Event]:
        held, self._held = self._held, []
        n_scanners, first = self._find_start(held)
        openings = possible_openings(held, n_scanners, first, len(self._timeline), self._header.system_vendor)
        if len(openings) > 1:
            merits = [self._merit(held[n_scanners:], opening) for opening in openings]
            openings = [one for one, merit in zip(openings, merits, strict=True) if merit == max(merits)]
        self._aligner, aligned = self._aligned(held[n_scanners:], openings[0])
        own = [(number, one.header) for number, one in self._of_first_run(aligned)]
        self._own_frames = self._layout.frames is None and _counts_frames([header for _, header in own])
        slices = self._header.encodings[0].limits.get("slice")
        self._has_own_places = len({header.position for _, header in own}) > 1 or bool(
            slices and slices.maximum > slices.minimum
        )
        events = list(self._labelled(aligned))
        self._check_batch()
        self._has_agreed = True
        yield from self._described(
            np.array([number for number, _ in own], int), [header.acquisition_time_stamp for _, header in own]
        )
        yield from (Remark("warning", doubt) for doubt in self._layout.doubts)
        yield from opening_remarks(openings, self._file.name)
        yield from held[:n_scanners]
        yield from events

    def _aligned(self, held: Sequence[Arrival], opening: Opening) -> tuple[Aligner, list[Aligned | Remark]]:
        # Where the hash is another file's, a longer scan is more likely that file's than a repeat.
        may_repeat = self._is_proven or not stated_hash(self._header) or self._timeline.labels["ONCE"].any()
        aligner = Aligner(self._file, self._seconds, opening, bool(may_repeat))
        return aligner, [event for arrival in held for event in aligner.add(arrival)]

    def _of_first_run(self, aligned: Iterable[Aligned | Remark]) -> list[tuple[int, Acquisition]]:
        return [
            (one.number, one.arrival.acquisition)
            for one in aligned
            if isinstance(one, Aligned) and one.number is not None and not one.run
            if self._layout.has_signal[one.number]
        ]

    def _merit(self, held: Sequence[Arrival], opening: Opening) -> tuple[bool, ...]:
        """Say whether samples, line labels and time stamps agree with the file, if the scan opened so."""
        try:
            own = self._of_first_run(self._aligned(held, opening)[1])
            self._check([self._to_check(number, one.data) for number, one in own])
        except ValueError:
            return ()
        numbers, headers = np.array([number for number, _ in own], int), [one.header for _, one in own]
        labels = self._timeline.labels["LIN"][numbers] % COUNTER_RANGE
        return (
            bool(own),
            labels.tolist() == [header.idx.kspace_encode_step_1 for header in headers],
            self._tick(numbers, [header.acquisition_time_stamp for header in headers], 0)[0] is not None,
        )

    def _find_start(self, held: Sequence[Arrival]) -> tuple[int, int]:
        """Count the scanner's own readouts ahead of the file's, and give the number of the file's first.

        The file's opening noise may have come with its flag, or without, or been left out.
        """
        n_opening, n_flagged = self._n_opening, self._n_flagged
        labelled = np.flatnonzero(self._timeline.labels["NOISE"][:n_opening])
        lengths = self._timeline.n_samples[: labelled.max(initial=-1) + 1]
        # Counted in samples, since the noise may have been cut into pieces too.
        came = np.cumsum([one.acquisition.data.shape[1] for one in reversed(held[:n_flagged])])
        if len(lengths) and lengths.sum() in came and came[0] <= lengths[-1]:
            return n_flagged - 1 - int(came.searchsorted(lengths.sum())), 0
        following = [one.acquisition.data for one in held[n_flagged : n_flagged + n_opening]]
        is_all_noise = (self._layout.flags[:n_opening] & Flag.NOISE).all()
        # Readouts that encode nothing may still have an echo, but a converter has no cause to leave them out.
        was_left_out = has_echo(following) and (is_all_noise or len(lengths) == n_opening)
        return n_flagged, n_opening if was_left_out else 0

    def _described(self, numbers: np.ndarray, stamps: list[int]) -> Iterator[Described | Remark]:
        """Describe the scan, given the numbers and time stamps of its first readouts with signal."""
        layout, timeline = self._layout, self._timeline
        own = np.flatnonzero(layout.has_signal)
        tick, is_at_odds = self._tick(numbers, stamps)
        if is_at_odds and len(numbers):
            # Triggers and the console's delays leave the stretches between them as the file has them.
            is_longest = timeline.stretch[numbers] == np.bincount(timeline.stretch[numbers]).argmax()
            tick, is_wrong = self._tick(numbers[is_longest], np.array(stamps)[is_longest].tolist())
        else:
            is_wrong = False
        pulses, firsts = np.unique(timeline.pulse[own], return_index=True)
        n_gaps = np.median(np.diff(timeline.segment[own[firsts]])) if len(pulses) > 1 else 0
        longer = 1 + 1000 * self._gap * float(n_gaps) / layout.repetition_ms
        timing = (longer * layout.repetition_ms, longer * layout.spacing_ms)
        facts: dict[str, Any] = {"tick": tick}
        if self._is_cartesian and not np.ptp(layout.centres[own]):
            facts["centresample"] = int(layout.centres[own[0]])
        if set(layout.slices[layout.flags & Flag.NAVIGATION != 0]) == set(layout.slices[own]):
            facts["navigator"] = "flag"
        is_changed = timeline.is_adjustable and is_at_odds
        described = describe(
            self._header,
            self._file.name,
            self._source,
            layout.encoding,
            None if is_changed else timing,
            **facts,
        )
        yield replace(described, evidence=(*described.evidence, *self._evidence()))
        if is_wrong and not self._is_proven:
            text = f"the time stamps do not follow the timing of {self._file.name}"
            yield Remark("warning", f"{text}; check that it is the file that was played")

    def _tick(
        self, numbers: np.ndarray, stamps: list[int], slack: float = _CLOCK_SLACK
    ) -> tuple[float | None, bool]:
        """Give the stamps' unit if they follow the file, and say whether they are at odds with it."""
        if len(numbers) < _FEWEST_TIMED or stamps[-1] - stamps[0] < _FEWEST_TIMED:
            return None, False
        tick = fitting_tick(stamps, self._seconds[numbers], slack)
        return tick, tick is None

    def _evidence(self) -> Iterator[str]:
        layout = self._layout
        n_noise, n_navigators = (
            np.count_nonzero(layout.flags & one) for one in (Flag.NOISE, Flag.NAVIGATION)
        )
        yield f"of its {len(self._timeline)} readouts, {n_noise} are noise and {n_navigators} navigators"
        if self._is_turned:
            degrees = np.degrees(np.arctan2(*layout.axes[0, ::-1]))
            yield f"the image's read direction lies {degrees:.4g}° from x, to follow its lines"
        if len(layout.slice_m) > 1:
            yield f"its {len(layout.slice_m)} slices span {1000 * np.ptp(layout.slice_m):.4g} mm"
        if self._gap:
            yield f"GE's interpreter adds {1e6 * self._gap:.0f} µs to each segment"
        names = sorted(set().union(*self._timeline.features.values()))
        entries = entries_for("Pulseq", names)
        for treatment in ("used", "harmless"):
            if found := [
                name for entry, own in entries.items() if entry.treatment == treatment for name in own
            ]:
                yield f"{treatment}: {' '.join(sorted(found))}"
        if others := [name for name in names if not entries_for("Pulseq", [name])]:
            yield f"{len(others)} more labels or definitions are the writer's own, and are passed over"

    def _labelled(self, events: Iterable[Aligned | Remark]) -> Iterator[Event]:
        for event in events:
            if isinstance(event, Remark):
                yield event
            else:
                yield event.arrival if event.number is None else self._label(event, event.number)

    def _label(self, aligned: Aligned, number: int) -> Arrival:
        layout, arrival = self._layout, aligned.arrival
        flags, old = int(layout.flags[number]), arrival.acquisition
        fields: dict[str, Any] = {"sample_time_us": 1e6 * float(self._timeline.dwell[number])}
        if not layout.has_signal[number]:
            return relabelled(arrival, flags, Counters(), **fields)
        fields |= {"center_sample": int(layout.centres[number]), **self._plane(old.header, number)}
        counters, path = self._counters(old.header.idx, number, aligned.run), self._path(number)
        if flags & Flag.REVERSE:
            fields |= {"discard_pre": old.header.discard_post, "discard_post": old.header.discard_pre}
            arrival = Arrival(Acquisition(old.header, old.data[:, ::-1].copy()), arrival.arrived)
        if not (self._has_agreed and self._is_proven and self._aligner and self._aligner.is_sure):
            self._batch.append(self._to_check(number, old.data))
            self._n_bytes += old.data.nbytes
        if self._is_cartesian:
            return relabelled(arrival, flags & ~Flag.REVERSE, counters, **fields)
        return relabelled(arrival, flags, counters, (path / self._matrix).astype(np.float32), **fields)

    def _counters(self, sent: Counters, number: int, run: int) -> Counters:
        layout, labels = self._layout, self._timeline.labels
        counters = Counters(
            int(layout.lines[number]),
            slice=int(layout.slices[number]),
            contrast=int(layout.contrasts[number]) % COUNTER_RANGE,
            set=int(labels["SET"][number]) % COUNTER_RANGE,
            average=int(labels["AVG"][number]) % COUNTER_RANGE,
        )
        if self._keep_frames and self._own_frames:
            counters.repetition, counters.phase = sent.repetition, sent.phase
        elif self._keep_frames:
            counters.repetition = (int(labels["REP"][number]) + run * self._frames_in_run) % COUNTER_RANGE
            counters.phase = int(layout.phases[number]) % COUNTER_RANGE
        return counters

    def _plane(self, sent: AcquisitionHeader, number: int) -> dict[str, Any]:
        """Give the fields that place a readout, where the console's are not the file's."""
        layout, fields = self._layout, {}
        if self._is_turned:
            read, phase = (layout.axes @ (sent.read_dir, sent.phase_dir)).tolist()
            fields = {"read_dir": tuple(read), "phase_dir": tuple(phase)}
        index = int(layout.slices[number])
        if self._has_own_places or not layout.slice_m.any():
            return fields
        if index not in self._shifts:
            self._centre = np.array(sent.position) if self._centre is None else self._centre
            # Siemens' interpreter negates z too.
            along = 1000 * layout.slice_m[index] * (-1 if is_siemens(self._header.system_vendor) else 1)
            self._shifts[index] = self._centre + along * np.array(sent.slice_dir) - sent.position
        return {**fields, "position": tuple((sent.position + self._shifts[index]).tolist())}

    def _path(self, number: int) -> np.ndarray:
        """Give a readout's path (sample, 2) in cycles over the field of view, a reversed line turned back."""
        layout = self._layout
        if not self._is_cartesian:
            return self._timeline.positions(number)[:, :2] @ layout.axes.T * self._extent_m
        key = (layout.lines[number], layout.centres[number], self._timeline.n_samples[number])
        if key not in self._lines:
            path = self._timeline.positions(number)[:, :2] @ layout.axes.T
            self._lines[key] = (path[::-1] if layout.flags[number] & Flag.REVERSE else path) * self._extent_m
        return self._lines[key]

    def _to_check(self, number: int, data: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        step = -1 if self._layout.flags[number] & Flag.REVERSE else 1
        # A copy, since later gadgets may change the samples in place.
        return number, np.array(data[:, ::step], np.complex64), self._path(number)

    def _check_batch(self) -> None:
        batch, self._batch, self._n_bytes = self._batch, [], 0
        self._check(batch)

    def _check(self, batch: Sequence[tuple[int, np.ndarray, np.ndarray]]) -> None:
        layout, sets = self._layout, self._timeline.labels["SET"]
        images: dict[tuple[int, ...], list[tuple[int, np.ndarray, np.ndarray]]] = {}
        for entry in batch:
            number, data, _ = entry
            key = (layout.slices[number], layout.contrasts[number], sets[number], *data.shape)
            images.setdefault(key, []).append(entry)
        if images:
            numbers, samples, paths = zip(*max(images.values(), key=len), strict=True)
            if why := disagreement(samples, paths, layout.flags[list(numbers)] & Flag.NAVIGATION != 0):
                raise mismatch(self._file, f"{why}, from readout {numbers[0]} on")


def _counts_frames(headers: Sequence[AcquisitionHeader]) -> bool:
    """Say whether the stream's own counters step on evenly, and so can mark what the file does not.

    They must do so within one run, since the console's count of its runs marks no frames.
    """
    counters = [(header.idx.repetition, header.idx.phase) for header in headers]
    lengths = [len(list(run)) for _, run in groupby(counters)]
    return 1 < len(lengths) == len(set(counters)) and len(set(lengths[1:-1])) <= 1 and lengths[0] != 1
