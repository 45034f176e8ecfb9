"""Reads a scan by a Pulseq file: gives its readouts the file's labels, and checks that the two agree."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from psstream.mrd import Acquisition, Counters, Flag, ScanHeader
from psstream.sequence.read.agreement import disagreement, has_echo
from psstream.sequence.read.counting import COUNTER_RANGE, SCANNERS_OWN, TICKS_MS, Count, mismatch
from psstream.sequence.read.labelling import Arrival, Described, Doubt, describe, relabelled
from psstream.sequence.read.lookup import SequenceFile

# So many readouts are checked at a time. The first ones wait for it, so that a wrong file makes no image.
_BATCH, _FIRST_SECONDS, _FEWEST_FIRST = 192, 0.6, 64
_MOST_BATCH_BYTES = 128 << 20
_FEWEST_TIMED = 8


class ByFile:
    """Gives readouts the file's roles, lines, counters and trajectory.

    Parameters
    ----------
    source
        How the file was chosen.
    is_proven
        The header has the file's hash, so labels, dwell times and stamps that disagree are simply wrong.
    n_noise
        Readouts with the noise flag that came first, and are not passed to `add`.
    keep_frames
        Whether to mark frames by counters, where there is no navigator.
    """

    def __init__(
        self,
        header: ScanHeader,
        file: SequenceFile,
        source: str,
        is_proven: bool,
        n_noise: int,
        keep_frames: bool,
    ) -> None:
        self._header, self._file, self._source, self._is_proven = header, file, source, is_proven
        self._timeline, self._layout = file.timeline, file.layout
        self._keep_frames = keep_frames and not file.layout.is_navigated
        self._n_opening = int((self._layout.flags & Flag.NOISE == 0).argmax())
        self._has_had_noise = (
            n_noise >= self._n_opening and self._timeline.labels["NOISE"][: self._n_opening].all()
        )
        since = self._timeline.seconds[self._n_opening :] - self._timeline.seconds[self._n_opening]
        self._n_first = self._n_opening + int(
            np.clip(since.searchsorted(_FIRST_SECONDS), _FEWEST_FIRST, _BATCH)
        )
        space = self._layout.encoding.recon
        self._extent_m, self._matrix = np.array(space.field_of_view_mm[:2]) / 1000, np.array(space.matrix[:2])
        self._is_cartesian = self._layout.encoding.trajectory == "cartesian"
        self._lines: dict[tuple[int, int, int], np.ndarray] = {}
        self._held: list[Arrival] | None = []
        self._batch: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._n_bytes = 0
        self._count = Count(file)
        self._own_frames = self._has_agreed = False

    def describe(self) -> Described:
        """Give the true header."""
        layout, file = self._layout, self._file
        described = describe(
            self._header, file.name, self._source, layout.encoding, layout.repetition_ms, layout.spacing_ms
        )
        n_navigators = np.count_nonzero(layout.flags & Flag.NAVIGATION)
        n_noise = np.count_nonzero(layout.flags & Flag.NOISE)
        counts = f"of its {len(file.timeline)} readouts, {n_noise} are noise and {n_navigators} navigators"
        return replace(described, evidence=(*described.evidence, counts))

    def add(self, arrival: Arrival) -> Iterator[Arrival | Doubt]:
        """Take the next readout."""
        if self._held is None:
            yield from self._follow(arrival)
            if len(self._batch) >= _BATCH or self._n_bytes > _MOST_BATCH_BYTES:
                self._check_batch()
            return
        self._held.append(arrival)
        self._n_bytes += arrival.acquisition.data.nbytes
        if len(self._held) >= self._n_first or self._n_bytes > _MOST_BATCH_BYTES:
            yield from self._begin()

    def finish(self) -> Iterator[Arrival | Doubt]:
        """Yield what is held, and tell of a scan that is shorter than the file."""
        yield from self._begin()
        if self._layout.has_signal[self._count.next :].any():
            yield Doubt(
                f"the scan ended after {self._count.next} readouts, "
                f"and {self._file.name} has {len(self._timeline)}; "
                "if it was not stopped early, check that this is the file that was played"
            )

    def _begin(self) -> Iterator[Arrival | Doubt]:
        held, self._held = self._held, None
        if not held:
            return
        # The file's noise readouts may have come with their flag, or without, or been left out.
        if self._has_had_noise or has_echo([one.acquisition.data for one in held[: self._n_opening]]):
            self._count.next = self._n_opening
        self._own_frames = self._layout.frames is None and _counts_frames(
            held[self._n_opening - self._count.next :]
        )
        events = [event for arrival in held for event in self._follow(arrival)]
        numbers = [number for number, *_ in self._batch]
        self._check_batch()
        self._has_agreed = True
        yield from map(Doubt, self._layout.doubts)
        if not self._is_proven and len(numbers) > _FEWEST_TIMED:
            signal = [one.acquisition for one in events if isinstance(one, Arrival) and _has_signal(one)]
            doubts = list(self._timing_doubts(signal, numbers))
            # A converter may get one of dwell time and stamps wrong, but hardly both.
            if len(doubts) > 1:
                raise mismatch(self._file, ", and ".join(doubts))
            yield from map(Doubt, doubts)
        yield from events

    def _follow(self, arrival: Arrival) -> Iterator[Arrival | Doubt]:
        expected = self._count.next
        number = self._count.place(arrival.acquisition)
        if number is not None and number > expected:
            yield Doubt(
                "readouts are missing from the stream, by its scan counter; the rest keep their places, "
                "but check the link to the scanner"
            )
        yield arrival if number is None else self._labelled(arrival, number)

    def _labelled(self, arrival: Arrival, number: int) -> Arrival:
        layout, labels = self._layout, self._timeline.labels
        flags, old = int(layout.flags[number]), arrival.acquisition
        if flags & (Flag.NOISE | Flag.DUMMY):
            return relabelled(arrival, flags, Counters())
        counters = Counters(
            int(layout.lines[number]),
            slice=int(layout.slices[number]),
            contrast=int(layout.contrasts[number]) % COUNTER_RANGE,
            set=int(labels["SET"][number]) % COUNTER_RANGE,
            average=int(labels["AVG"][number]) % COUNTER_RANGE,
        )
        if self._keep_frames and self._own_frames:
            counters.repetition, counters.phase = old.header.idx.repetition, old.header.idx.phase
        elif self._keep_frames:
            counters.repetition, counters.phase = (
                int(labels[name][number]) % COUNTER_RANGE for name in ("REP", "PHS")
            )
        centre, path = int(layout.centres[number]), self._path(number)
        if flags & Flag.REVERSE:
            header = replace(
                old.header, discard_pre=old.header.discard_post, discard_post=old.header.discard_pre
            )
            arrival = Arrival(Acquisition(header, old.data[:, ::-1].copy()), arrival.arrived)
        if not (self._has_agreed and self._is_proven and self._count.is_sure):
            # A copy, since later gadgets may change the samples in place.
            self._batch.append((number, np.array(arrival.acquisition.data, np.complex64), path))
            self._n_bytes += old.data.nbytes
        if self._is_cartesian:
            return relabelled(arrival, flags & ~Flag.REVERSE, counters, centre)
        return relabelled(arrival, flags, counters, centre, (path / self._matrix).astype(np.float32))

    def _path(self, number: int) -> np.ndarray:
        """Give a readout's path (sample, 2) in cycles over the field of view, a reversed line turned back."""
        layout = self._layout
        if not self._is_cartesian:
            return self._timeline.positions(number)[:, :2] * self._extent_m
        key = (layout.lines[number], layout.centres[number], self._timeline.n_samples[number])
        if key not in self._lines:
            path = self._timeline.positions(number)[:, :2] * self._extent_m
            self._lines[key] = path[::-1] if layout.flags[number] & Flag.REVERSE else path
        return self._lines[key]

    def _check_batch(self) -> None:
        layout, sets = self._layout, self._timeline.labels["SET"]
        images: dict[tuple[int, ...], list[tuple[int, np.ndarray, np.ndarray]]] = {}
        for entry in self._batch:
            number, data, _ = entry
            key = (layout.slices[number], layout.contrasts[number], sets[number], *data.shape)
            images.setdefault(key, []).append(entry)
        self._batch, self._n_bytes = [], 0
        if images:
            numbers, samples, paths = zip(*max(images.values(), key=len), strict=True)
            if why := disagreement(samples, paths, layout.flags[list(numbers)] & Flag.NAVIGATION != 0):
                raise mismatch(self._file, f"{why}, from readout {numbers[0]} on")

    def _timing_doubts(self, readouts: list[Acquisition], numbers: list[int]) -> Iterator[str]:
        timeline, name = self._timeline, self._file.name
        first, last = readouts[0].header, readouts[-1].header
        dwell_us = 1e6 * timeline.dwell[numbers[0]]
        if first.sample_time_us > 0 and abs(first.sample_time_us / dwell_us - 1) > 0.01:
            yield f"a sample takes {first.sample_time_us:.4g} µs, but {dwell_us:.4g} µs in {name}"
        ticks = last.acquisition_time_stamp - first.acquisition_time_stamp
        expected_ms = 1000 * (timeline.seconds[numbers[-1]] - timeline.seconds[numbers[0]])
        if ticks > 0 and not any(
            abs(ticks * tick - expected_ms) <= tick + 0.01 * expected_ms for tick in TICKS_MS
        ):
            yield f"the time stamps do not follow the timing of {name}"


def _has_signal(arrival: Arrival) -> bool:
    return bool(arrival.acquisition.data.size) and not arrival.acquisition.header.flags & SCANNERS_OWN


def _counts_frames(arrivals: list[Arrival]) -> bool:
    """Say whether the stream's own counters step on evenly, and so can mark what the file does not."""
    counters = [(one.acquisition.header.idx.repetition, one.acquisition.header.idx.phase) for one in arrivals]
    lengths = [len(list(run)) for _, run in groupby(counters)]
    return len(lengths) == len(set(counters)) and len(set(lengths[1:-1])) <= 1 and lengths[:1] != [1]
