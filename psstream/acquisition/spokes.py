"""Spokes without a trajectory, as from Siemens' converter: their samples' places, and their angles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from psstream.acquisition.centre import Peak, limits_of
from psstream.acquisition.facts import Claim, Fact, Remark, Source, Stated, majority, settle
from psstream.acquisition.geometry import Geometry
from psstream.acquisition.navigators import is_imaging
from psstream.acquisition.readouts import Key, Raw, counters_of, is_flagged, is_reversed, key_of, line_of
from psstream.acquisition.spoke_counts import Count, Labels, Repeated, Repeats
from psstream.acquisition.trajectories import Course, Field, Followed, weighted
from psstream.mrd import Encoding
from psstream.noncartesian.angle_search import Account, Search, Settled
from psstream.noncartesian.angle_watch import AngleWatch
from psstream.noncartesian.angles import Numbers
from psstream.noncartesian.gradient_delays import measure_delays
from psstream.noncartesian.sinogram import Sinogram

SPOKES_TO_SEE = 256
# Gradient delays move the echo by up to this many cycles over the field of view.
_SLACK = 2
# A delay on both axes that is within this of half a sample shows k = 0 to lie between two samples.
_HALF_WAY = 0.12
_MOST_SERIES = 4096
# A spoke that is not seen to be still is a navigator if that leaves this share of what was unexplained.
_CLEARLY_BETTER = 0.6


@dataclass(frozen=True)
class _Echo:
    """The sample at k = 0 of forward and of reversed spokes, and the cycles a pixel between samples."""

    n_samples: int
    centres: tuple[float, float]
    spacing: float

    def radii(self) -> np.ndarray:
        """Give each sample's place along a forward and a reversed spoke, as (2, sample, 1)."""
        return ((np.arange(self.n_samples) - np.array(self.centres)[:, None]) * self.spacing)[..., None]

    def positions(self, numbers: Numbers, degrees: np.ndarray) -> np.ndarray:
        """Lay spokes along some angles, as (spoke, sample, 2)."""
        directions = np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=-1)
        return np.asarray(self.radii()[numbers.flagged] * directions[:, None])


class _Counter:
    """Counts the spokes of all series, and picks their unflagged navigators out."""

    def __init__(self, labels: Labels, repeated: Repeated | None) -> None:
        self._labels, self._repeated = labels, repeated
        self._counts: dict[Key, Count] = {}
        self._repeats: dict[Key, Repeats] = {}
        self._shared = -1

    def is_navigator(self, readout: Raw) -> bool:
        if self._repeated is None or len(self._repeats) > _MOST_SERIES:
            return False
        key = key_of(readout)
        if key not in self._repeats:
            self._repeats[key] = Repeats(self._repeated)
        return self._repeats[key].is_navigator(readout)

    def add(self, readout: Raw) -> Numbers:
        key = key_of(readout)
        if key not in self._counts:
            if len(self._counts) >= _MOST_SERIES:
                raise ValueError(
                    f"the scan has more than {_MOST_SERIES} combinations of slice, contrast and set"
                )
            self._counts[key] = Count(self._labels)
        self._shared += key[1] == 0
        return Numbers(*self._counts[key].add(readout), self._shared, int(is_reversed(readout)))


class Bare(Course):
    """Lays each spoke along the angle that its number gives. A navigator's angle stays unknown."""

    def __init__(self, counter: _Counter, watch: AngleWatch, echo: _Echo, stretch: float, first: Raw) -> None:
        self._counter, self._watch, self._stretch = counter, watch, stretch
        self._radii = echo.radii().astype(np.float32)
        self._watched, self._plane = key_of(first), first.header

    def number_of(self, readout: Raw) -> int:
        return line_of(readout) if is_imaging(readout) else 0

    def is_hidden_navigator(self, readout: Raw) -> bool:
        return self._counter.is_navigator(readout)

    def follow(self, readout: Raw, is_navigator: bool) -> Followed:
        if is_navigator or readout.data.shape[1] != self._radii.shape[1]:
            return None
        numbers, header = self._counter.add(readout), readout.header
        if key_of(readout) == self._watched:
            if (
                header.read_dir != self._plane.read_dir
                or math.dist(header.position, self._plane.position) > 4
            ):
                self._watch.stop()
            yield from map(_as_fact, self._watch.add(readout.data, numbers))
        angle = math.radians(self._watch.scheme.degrees(numbers))
        direction = np.array([math.cos(angle), self._stretch * math.sin(angle)], np.float32)
        return self._radii[numbers.flagged] * direction


class _Trial(NamedTuple):
    """The spokes as they are counted with or without an unflagged navigator, and what they then follow."""

    settled: Settled
    labels: Labels
    repeated: Repeated | None
    sinogram: Sinogram
    data: np.ndarray
    numbers: Numbers


def read_bare(
    readouts: Sequence[Raw], leading: Sequence[Raw], encoding: Encoding, field: Field, stated: Stated
) -> tuple[Course, Geometry, list[Fact]]:
    """Settle where the spokes lie. `leading` are the spokes of one series among the first `readouts`."""
    sound = [one for one in leading if np.isfinite(one.data).all()]
    if not sound:
        raise ValueError("the scan has no usable readouts: in all of the first, a sample is not finite")
    echo, centre, oversampling = _find_echo(sound, encoding, field, stated)
    trial = _try(readouts, leading, None, encoding, echo, stated)
    if len(sound) == len(leading):
        for suspect in Repeated.suspected(leading, trial.sinogram.parts, trial.settled.scheme.length):
            other = _try(readouts, leading, suspect, encoding, echo, stated)
            if other.settled.cost < (1 if suspect.is_still else _CLEARLY_BETTER) * trial.settled.cost:
                trial = other
    settled, labels, repeated, sinogram, data, numbers = trial
    if settled.refusal:
        raise ValueError(settled.refusal)
    if stated.centresample is None:
        echo, centre = _between_samples(echo, centre, data, numbers, settled.scheme.degrees(numbers))
    findings = [
        centre,
        oversampling,
        _as_fact(settled.account, stated.sources.get("angle") or stated.sources.get("turns", "data")),
    ]
    if repeated:
        text = f"one spoke comes back every {repeated.period} readouts, and is taken for a navigator"
        why = "it has no flag, but the angles fit better without it"
        findings.append(
            Fact("navigator spoke", f"one in {repeated.period}", "data", (why,), Remark("info", text))
        )
    (width, height), (width_mm, height_mm, _) = field.solved, field.extent_mm
    stretch = height_mm / height * width / width_mm if width_mm and height_mm else 1.0
    course = Bare(_Counter(labels, repeated), AngleWatch(settled, sinogram, numbers), echo, stretch, sound[0])
    return course, field.geometry("radial", math.pi / 2 * max(width, height)), findings


def _as_fact(account: Account, source: Source = "data") -> Fact:
    remark = Remark("warning" if account.is_doubt else "info", account.text) if account.text else None
    return Fact("angles", str(account.scheme), source, account.evidence, remark)


def _try(
    readouts: Sequence[Raw],
    leading: Sequence[Raw],
    repeated: Repeated | None,
    encoding: Encoding,
    echo: _Echo,
    stated: Stated,
) -> _Trial:
    repeats, limits = repeated and Repeats(repeated), limits_of(encoding)
    spokes = [one for one in leading if not (repeats and repeats.is_navigator(one))]
    labels = Labels.of(spokes, limits.minimum, limits.maximum - limits.minimum + 1)
    counter, own = _Counter(labels, repeated), {id(one) for one in leading if np.isfinite(one.data).all()}
    alike = [one for one in readouts if is_imaging(one) and one.data.shape == leading[0].data.shape]
    counted = [(one, counter.add(one)) for one in alike if not counter.is_navigator(one)]
    data = np.array([one.data for one, _ in counted if id(one) in own])
    numbers = Numbers(*np.array([two for one, two in counted if id(one) in own]).T)
    sinogram, lengths = (
        Sinogram(data, round(echo.centres[0])),
        _frame_lengths(readouts, spokes, labels, repeated),
    )

    def disagreement(degrees: np.ndarray) -> float:
        delays = measure_delays(data, echo.positions(numbers, degrees))
        return delays.after if delays else 1.0

    search = Search(sinogram, numbers, lengths, _set_sizes(numbers.label, labels), disagreement)
    return _Trial(search.settle(stated.angle, stated.turns), labels, repeated, sinogram, data, numbers)


def _find_echo(
    spokes: Sequence[Raw], encoding: Encoding, field: Field, stated: Stated
) -> tuple[_Echo, Fact, Fact]:
    """Find k = 0, and the oversampling, which a non-Cartesian header may leave out."""
    forward = [one for one in spokes if not is_reversed(one)] or spokes
    backward = [one for one in spokes if is_reversed(one)]
    n_samples, n_solved = spokes[0].data.shape[1], field.solved[0]
    discarded, labelled = majority((one.header.discard_pre, one.header.center_sample) for one in forward)
    is_set = 0 < labelled - discarded < n_samples
    middle = discarded + n_samples // 2
    claims = [*stated.claims("centresample"), *[Claim("header", "the readouts' header", labelled)] * is_set]
    claims.append(Claim("assumed", "the readouts' length", middle))
    slack = max(_SLACK, round(_SLACK * n_samples / n_solved))
    peak = Peak.of(discarded + np.arange(n_samples), _profile(forward), slack)
    likely = [middle, *(discarded + n_samples - n_solved * factor // 2 for factor in (1, 2))]
    centre = settle("centre sample", "centresample", claims, peak and replace(peak, likely=likely))
    forwards = backwards = int(centre.value) - discarded
    if not 0 < forwards < n_samples:
        raise ValueError(
            f"k = 0 cannot be at sample {centre.value} of a spoke; set centresample, or send the trajectory"
        )
    if backward and forward is not spokes:
        # Converters differ on whether a reversed spoke's centre counts from the start of what was sent.
        seen = forwards + _centroid(_profile(backward), slack) - _centroid(_profile(forward), slack)
        backwards = min(forwards, n_samples - 1 - forwards, key=lambda place: abs(place - seen))
    factor = 2 * max(forwards, n_samples - forwards) / n_solved
    evidence = [
        f"a spoke would have {factor * n_solved:.0f} samples from edge to edge, for {n_solved} pixels"
    ]
    usual = (
        (stated.oversampling,)
        if stated.oversampling != 1
        else (2, 1, 4, encoding.encoded.matrix[0] / n_solved)
    )
    # A few samples more or fewer are discards, or a spoke that stops just short of the edge.
    near = [one for one in usual if 0.85 <= factor / one <= 1.1]
    remark = None
    if stated.oversampling != 1:
        evidence.insert(0, f"the setting oversampling says {stated.oversampling:g}")
        if factor / stated.oversampling > 1.1:
            raise ValueError(
                f"{evidence[1]}, so the setting oversampling must be at least {factor / 1.1:.2f}"
            )
        near = [stated.oversampling]
    elif not near:
        text = f"{evidence[0]}, which is taken for an oversampling of {factor:.3g}"
        remark = Remark("warning", f"{text}; if the image's scale is wrong, set oversampling")
    factor = near[0] if near else factor
    echo = _Echo(n_samples, (forwards, backwards), 1 / (factor * n_solved))
    return (
        echo,
        centre,
        Fact(
            "oversampling",
            round(factor, 3),
            stated.sources.get("oversampling", "data"),
            tuple(evidence),
            remark,
        ),
    )


def _profile(spokes: Sequence[Raw]) -> np.ndarray:
    energies = (np.abs(weighted(spokes)) ** 2).sum(axis=1)
    return (energies / np.maximum(energies.sum(axis=1, keepdims=True), 1e-30)).mean(axis=0)


def _centroid(profile: np.ndarray, slack: int) -> float:
    peak = int(profile.argmax())
    places = np.arange(max(0, peak - slack), min(len(profile), peak + slack + 1))
    return float(np.average(places, weights=profile[places] + 1e-30))


def _between_samples(
    echo: _Echo, centre: Fact, data: np.ndarray, numbers: Numbers, degrees: np.ndarray
) -> tuple[_Echo, Fact]:
    """Move k = 0 by half a sample if the spokes cross there, as in a symmetric echo of even length."""
    delays = measure_delays(data, echo.positions(numbers, degrees))
    if delays is None:
        return echo, centre
    shift = math.copysign(0.5, delays.matrix.trace())
    if np.abs(delays.matrix - shift * np.eye(2)).max() > _HALF_WAY:
        return echo, centre
    value = float(centre.value) - shift
    evidence = (*centre.evidence, f"the spokes cross between two samples, at {value}")
    centres = (echo.centres[0] - shift, echo.centres[1] - shift)
    return replace(echo, centres=centres), replace(centre, value=value, evidence=evidence)


def _frame_lengths(
    readouts: Sequence[Raw], spokes: Sequence[Raw], labels: Labels, repeated: Repeated | None
) -> list[int]:
    """List the spokes in a frame, by the counters and by navigators."""
    own = [one for one in readouts if key_of(one) == key_of(spokes[0])]
    between = [len(list(run)) for flagged, run in groupby(own, is_flagged) if not flagged]
    counted = [len(list(run)) for _, run in groupby(spokes, counters_of)]
    lengths = [majority(runs[:-1]) for runs in (between, counted) if len(runs) > 1]
    lengths += [labels.period, repeated.period - 1 if repeated else 0]
    return [length for length in dict.fromkeys(lengths) if length > 1]


def _set_sizes(seen: np.ndarray, labels: Labels) -> list[int]:
    """List how many angles the line counter may be numbering."""
    steps = [int(after - before) for before, after in pairwise(seen)]
    up, down = [step for step in steps if step > 0], [step for step in steps if step < 0]
    sizes = [labels.stated, int(seen.max()) + 1, majority(up) - majority(down) if up and down else 0]
    return [size for size in dict.fromkeys(sizes) if size > max(1, seen.max())]
