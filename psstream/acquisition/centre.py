"""Where k = 0 lies among the lines and along a readout: what the labels claim, and the data as a witness."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psstream.acquisition.facts import Claim, Fact, Remark, Stated, majority, settle
from psstream.acquisition.geometry import LEAST_ROWS
from psstream.acquisition.readouts import Labelled, key_of, likeness, line_of
from psstream.mrd import AcquisitionHeader, Encoding, Flag, Limit

# Energies: a peak is this far above the median, and a place this far below the peak is not the centre.
_STANDS_OUT = 8
_FAR_BELOW = 10
# Less will do if the peak lies just where a centre is likely, and the claim is this many places from it.
_BELOW, _CLEARLY_APART = 2, 3
_FEWEST_PLACES = 8
_NEAR_LINES = 3


@dataclass(frozen=True)
class Peak:
    """Where the energy peaks along one axis of k-space.

    Attributes
    ----------
    places, energies
        The line or sample numbers that were seen, ascending, and the energy at each.
    slack
        How far the phase of object and coils may move the peak from the centre.
    likely
        Centres that sequences commonly have. One of them beside the peak is more exact than the peak.
    is_whole
        The places span the axis. If not, as in a segmented scan's first beats, it may be a lesser peak.
    """

    places: np.ndarray
    energies: np.ndarray
    place: int
    slack: int
    likely: Sequence[int] = ()
    is_whole: bool = True

    @classmethod
    def of(cls, places: np.ndarray, energies: np.ndarray, slack: int) -> "Peak | None":
        """Find the peak, or give None where nothing stands out."""
        if len(places) < _FEWEST_PLACES:
            return None
        # The centre has strong neighbours; a spike or a stray has none.
        padded = np.pad(energies, 1)
        middle = int(np.median([padded[:-2], energies, padded[2:]], axis=0).argmax())
        near = np.arange(max(0, middle - 1), min(len(places), middle + 2))
        best = near[energies[near].argmax()]
        if not energies[best] > _STANDS_OUT * np.median(energies):
            return None
        return cls(places, energies, int(places[best]), slack)

    def __str__(self) -> str:
        return f"the data peak at {self.place}"

    @property
    def is_sharp(self) -> bool:
        """Whether both neighbours were seen, so that the peak cannot lie in a gap."""
        return bool(np.isin([self.place - 1, self.place + 1], self.places).all())

    def refutes(self, value: int) -> bool:
        """Say whether the data rule out a centre. A gap in what was seen counts in the claim's favour."""
        gaps, outside = np.abs(self.places - value), not self.places[0] <= value <= self.places[-1]
        if abs(value - self.place) <= self.slack + (2 * gaps.min() if not (self.is_sharp or outside) else 0):
            return False
        there, here = self.energies[gaps == gaps.min()].max(), self.energies[self.places == self.place][0]
        is_likely = self.is_sharp and any(abs(one - self.place) <= 1 for one in self.likely)
        factor = _BELOW if is_likely and abs(value - self.place) >= _CLEARLY_APART else _FAR_BELOW
        # Beside a gap the true centre may be unseen, and far stronger than either side of it.
        has_fallen = abs(value - self.place) > gaps.min() + _CLEARLY_APART
        is_seen = self.is_whole and has_fallen if outside else gaps.min() < abs(value - self.place) / 2
        return bool(factor * there < here and is_seen)

    def instead(self, allowed: Sequence[int]) -> int:
        """Give the nearest claim, or else the nearest likely centre, or else the peak itself."""
        values = allowed or [one for one in self.likely if abs(one - self.place) <= self.slack]
        return min(values or [self.place], key=lambda one: abs(one - self.place))


class Energies:
    """The energy in some readouts, with each channel weighted so that a loud one cannot drown the rest."""

    def __init__(self, readouts: Sequence[Labelled]) -> None:
        parts = (readout.data.view(np.float32) for readout in readouts)
        by_channel = np.array([np.einsum("cs,cs->c", part, part, dtype=float) for part in parts])
        finite = np.isfinite(by_channel).all(axis=-1) if len(readouts) else np.zeros(0, bool)
        self.readouts = [readout for readout, good in zip(readouts, finite, strict=True) if good]
        self.lines = np.array([line_of(readout) for readout in self.readouts], int)
        self._weights = self._energies = np.zeros(0)
        if self.readouts:
            usual = np.median(by_channel[finite], axis=0)
            self._weights = np.divide(1, usual, out=np.zeros_like(usual), where=usual > 0)
            self._energies = by_channel[finite] @ self._weights

    def along_lines(self) -> Peak | None:
        """Find the line with the most energy."""
        places, which, visits = np.unique(self.lines, return_inverse=True, return_counts=True)
        return Peak.of(places, np.bincount(which, self._energies) / visits, slack=1) if len(places) else None

    def along_samples(self, centre_line: int, slack: int) -> Peak | None:
        """Find the sample with the most energy in the central lines, which must all be of one length."""
        distances = np.abs(self.lines - centre_line)
        if not (distances <= 1).any():
            return None
        profile = np.zeros(self.readouts[0].data.shape[1])
        for index in np.flatnonzero(distances <= _NEAR_LINES):
            readout = self.readouts[index]
            energies = self._weights @ np.abs(readout.data.astype(complex)) ** 2
            profile += energies[::-1] if readout.header.flags & Flag.REVERSE else energies
        return Peak.of(np.arange(len(profile)), profile, slack)

    def at(self, line: int) -> Labelled:
        """Give the first readout of a line that was seen."""
        return self.readouts[int(np.flatnonzero(self.lines == line)[0])]


# Where the Siemens converter puts the scanner's own centre line.
_CENTRE_LINE_COUNTER = 5
# A shift in k-space changes only the image's phase, so one this small is made to keep lines on the grid.
_HARMLESS_SHIFT = 2
_SAME_LINE_LIKENESS, _FEWEST_IN_A_BLOCK = 0.95, 6


@dataclass(frozen=True)
class Rows:
    """Where the imaging lines go.

    Attributes
    ----------
    offset
        Row minus line number.
    n_lines
        The rows that the sequence samples.
    wrapped
        Lines that go round to the grid's other side if they fall off it, as the discrete transform allows.
    """

    offset: int
    n_lines: int
    wrapped: range = range(0)


def limits_of(encoding: Encoding) -> Limit:
    """Give the header's range of lines, or the grid's where it has none."""
    n_rows, lines = encoding.encoded.matrix[1], encoding.limits.get("kspace_encoding_step_1")
    return lines if lines and lines.maximum > lines.minimum else Limit(0, n_rows - 1, n_rows // 2)


def stated_lines(encoding: Encoding) -> int:
    """Count the rows that the header says are sampled."""
    limits = limits_of(encoding)
    return min(encoding.encoded.matrix[1], limits.maximum - limits.minimum + 1)


def centre_claims(encoding: Encoding, n_rows: int, readouts: Sequence[Labelled]) -> list[Claim]:
    """List what the labels say of the centre line on a grid of `n_rows`, the most trusted first."""
    limits = limits_of(encoding)
    least, most = limits.maximum - (n_rows - 1) + n_rows // 2, limits.minimum + n_rows // 2
    claims = [Claim("header", "the header", limits.center)]
    if least <= most and not least <= limits.center <= most:
        claims.insert(0, Claim("header", "the header's range of lines", min(max(limits.center, least), most)))
    if scanners := majority(readout.header.idx.user[_CENTRE_LINE_COUNTER] for readout in readouts):
        fits = limits.minimum < scanners < limits.maximum and least <= scanners <= most
        claims.insert(0 if fits else len(claims), Claim("header", "idx.user[5]", scanners))
    return claims


def find_rows(
    encoding: Encoding, imaging: Sequence[Labelled], energies: Energies, stated: Stated
) -> tuple[Rows, Fact]:
    """Settle the centre line of the imaging readouts, whose `energies` are given."""
    n_rows, limits, peak = encoding.encoded.matrix[1], limits_of(encoding), energies.along_lines()
    claims, middle = centre_claims(encoding, n_rows, imaging), n_rows // 2
    seen = peak.places[np.abs(peak.places - peak.place) < n_rows] if peak else np.zeros(1, int)
    first, last = int(seen[0]), int(seen[-1])
    # Partial Fourier leaves one end of the lines at the grid's edge.
    least, most = last - (n_rows - 1) + middle, first + middle
    is_whole = last - first >= LEAST_ROWS * n_rows
    # The lines so far may be only a part of the header's range, as in a segmented scan.
    ranges = ((limits.minimum, limits.maximum), (first, last))
    likely = [
        one
        for low, high in ranges
        for one in (high - (n_rows - 1) + middle, low + middle, (low + high + 1) // 2)
    ]
    peak = peak and replace(peak, likely=likely, is_whole=is_whole)
    if peak and last - first + 1 >= n_rows - 1 and claims[0].value == first + middle:
        # Lines that fill the grid leave no choice, and a train of echoes moves the peak by several.
        peak = replace(peak, slack=max(peak.slack, n_rows // 16))
    finding = settle("centre line", "centreline", [*stated.claims("centreline"), *claims], peak)
    centre = int(finding.value)
    if finding.source != "data":
        return Rows(middle - centre, stated_lines(encoding)), finding
    fitted = min(max(centre, least), most) if least <= most else centre
    if fitted == claims[0].value and abs(fitted - centre) <= _HARMLESS_SHIFT:
        return Rows(middle - fitted, stated_lines(encoding)), replace(finding, value=fitted, remark=None)
    n_lines = min(n_rows, last - first + 1)
    if limits.minimum <= first and last <= limits.maximum < limits.minimum + n_rows:
        first, last = limits.minimum, limits.maximum
    return Rows(
        middle - centre, n_lines, range(first, last + 1) if last - first < n_rows else range(0)
    ), finding


def find_reference_centre(
    references: Sequence[Labelled], stated: int, mode: str | None, anchor: tuple[Labelled, int] | None
) -> Fact:
    """Settle the centre line of calibration lines, which a scan of their own may number from 0.

    Parameters
    ----------
    stated
        Their centre if they are numbered as the header says.
    mode
        The header's calibration mode.
    anchor
        A strong imaging readout and its distance in lines from the centre, if there is one.
    """
    key = majority(map(key_of, references))
    energies = Energies([readout for readout in references if key_of(readout) == key])
    topic, lines, peak = "calibration centre line", energies.lines, energies.along_lines()
    evidence = [
        f"the header says {stated}",
        f"the calibration mode is {'separate' if is_apart(mode) else 'not separate'}",
    ]
    # Lines that are numbered on their own come as a block. Embedded ones have gaps, or come beat by beat.
    n_lines = len(np.unique(lines))
    is_block = n_lines >= _FEWEST_IN_A_BLOCK and n_lines > 0.8 * (np.ptp(lines) + 1)
    if not is_block or not (lines.min() <= 1 or (peak and peak.is_sharp)):
        return Fact(topic, stated, "header", tuple(evidence))
    first, last = int(lines.min()), int(lines.max())
    own = (first + last + 1) // 2
    evidence.append(f"the lines run from {first} to {last}" + (f", and peak at {peak.place}" if peak else ""))
    values = [own, stated] if is_apart(mode) and first == 0 else [stated, own]
    values = [value for value in values if first - 1 <= value <= last + 1]
    if anchor:
        twin = max(energies.readouts, key=lambda readout: likeness(readout, anchor[0]))
        if likeness(twin, anchor[0]) > _SAME_LINE_LIKENESS and _is_singular(
            twin, anchor[0], energies.readouts
        ):
            evidence.append(f"their line {line_of(twin)} matches imaging line {line_of(anchor[0])}")
            values.insert(0, line_of(twin) - anchor[1])
    centre = next(
        (value for value in values if not (peak and peak.refutes(value))), peak.place if peak else own
    )
    remark = None
    if centre != stated:
        text = f"the calibration lines are numbered on their own, with line {centre} at the centre"
        remark = (
            Remark("info", text)
            if is_apart(mode)
            else Remark(
                "warning", f"{text}, though the header does not say so; set its calibrationMode to separate"
            )
        )
    return Fact(topic, centre, "header" if centre == stated else "data", tuple(evidence), remark)


def is_apart(mode: str | None) -> bool:
    """Say whether a calibration mode means a reference scan of its own."""
    return mode in ("separate", "external")


def _is_singular(twin: Labelled, anchor: Labelled, references: Sequence[Labelled]) -> bool:
    """Say whether one line alone matches. Neighbouring lines are alike too where the object is small."""
    rivals = [likeness(other, anchor) for other in references if line_of(other) != line_of(twin)]
    return 1 - max(rivals, default=1.0) > 10 * (1 - likeness(twin, anchor))


_SPARE_LENGTH = 1.1
# How far from k = 0 an echo may peak, in cycles over the wanted field of view.
_SLACK = 2


@dataclass(frozen=True)
class Echo:
    """The usual imaging readout, counted after discarding and reversing.

    Attributes
    ----------
    n_encoded
        Samples of the encoded grid.
    centre
        Its sample at k = 0; None where nothing says.
    given
        The setting `centresample`.
    overruled
        The data contradict the centre that the readouts state.
    """

    n_encoded: int
    n_samples: int
    centre: int | None
    given: int | None = None
    overruled: bool = False

    def centre_of(self, header: AcquisitionHeader, n_samples: int) -> int | str:
        """Find any readout's sample at k = 0, or name the fault."""
        if n_samples > _SPARE_LENGTH * self.n_encoded:
            return "length"
        if self.overruled and n_samples == self.n_samples and self.centre is not None:
            return self.centre
        stated = self.given
        if stated is None:
            stated = header.center_sample
            if not 0 < stated < n_samples + header.discard_pre + header.discard_post:
                return n_samples // 2 if n_samples >= self.n_encoded else "centre"
        if not header.flags & Flag.REVERSE:
            return stated - header.discard_pre
        # Converters differ on whether a reversed line's centre counts from the start of what was sent.
        turned_back, as_sent = stated - header.discard_post, n_samples - 1 - (stated - header.discard_pre)
        return as_sent if (self.n_samples, self.centre) == (n_samples, as_sent) else turned_back


def find_echo(
    imaging: Sequence[Labelled],
    energies: Energies,
    centre_line: int,
    n_encoded: int,
    n_solved: int,
    stated: Stated,
) -> tuple[Echo, Fact | None]:
    """Settle the centre sample of imaging readouts of one length, whose `energies` are given."""
    n_samples, given = imaging[0].data.shape[1], stated.centresample
    forward = [readout for readout in imaging if not readout.header.flags & Flag.REVERSE] or imaging
    symmetric = Echo(n_encoded, n_encoded, n_encoded // 2, given)
    centre = majority(symmetric.centre_of(readout.header, n_samples) for readout in forward)
    if isinstance(centre, str):
        return Echo(n_encoded, n_samples, None, given), None
    # The user counts samples as they are sent.
    discarded = majority(readout.header.discard_pre for readout in forward)
    peak = energies.along_samples(centre_line, round(_SLACK * n_encoded / n_solved))
    is_set = 0 < majority(readout.header.center_sample for readout in forward) < n_samples + discarded
    claim = Claim("header", f"the readouts' {'header' if is_set else 'length'}", centre + discarded)
    # A symmetric echo, or one that reaches the grid's edge on one side.
    likely = [discarded + one for one in (n_samples // 2, n_samples - (n_encoded + 1) // 2, n_encoded // 2)]
    peak = peak and replace(peak, places=peak.places + discarded, place=peak.place + discarded, likely=likely)
    finding = settle("centre sample", "centresample", stated.claims("centresample") or [claim], peak)
    if finding.source != "data":
        return Echo(n_encoded, n_samples, centre, given), finding
    return Echo(n_encoded, n_samples, int(finding.value) - discarded, overruled=True), finding
