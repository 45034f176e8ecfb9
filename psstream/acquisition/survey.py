"""Holds a scan's first readouts until header, labels and data together settle how it is to be read."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

from psstream.acquisition import relabelling
from psstream.acquisition.artefacts import check_directions, check_gaps, check_interference
from psstream.acquisition.centre import Energies, centre_claims, find_echo, find_rows, is_apart, stated_lines
from psstream.acquisition.facts import Fact, Stated, majority
from psstream.acquisition.fields import check_supported
from psstream.acquisition.geometry import (
    LEAST_ROWS,
    Geometry,
    axes_of,
    check_matrix,
    find_orientation,
    find_oversampling,
    find_thickness,
)
from psstream.acquisition.lines import find_ruling
from psstream.acquisition.navigators import (
    FEWEST_GROUPS,
    Roles,
    as_navigator,
    count_groups,
    find_roles,
    is_imaging,
    skipping_flag,
)
from psstream.acquisition.reading import LineReading, PathReading, Reading
from psstream.acquisition.readouts import Key, Raw, blankness, is_reference, key_of, line_of, with_line
from psstream.acquisition.slant import find_slant
from psstream.acquisition.spokes import SPOKES_TO_SEE, read_bare
from psstream.acquisition.timing import find_timing
from psstream.acquisition.trajectories import carry_paths, find_field, find_shape, read_carried
from psstream.mrd import Encoding, ScanHeader

# A survey is this many k-spaces of one series: well within the warm-up, and enough to see lines recur.
_KSPACES, _FEWEST_READOUTS = 1.3, 48
# It goes on this many times as long while in doubt, or while the scan looks as if it must be refused.
_IN_DOUBT, _IN_GRAVE_DOUBT = 2, 8
_MOST_READOUTS, _MOST_BYTES = 16384, 512 << 20
_FEWEST_TO_JUDGE = 16
# No new line in so many readouts, which is a few beats, means that none is to come.
_STALLED = 1024


class Survey:
    """Takes the majority over the first readouts, so that no stray among them decides anything.

    Attributes
    ----------
    held
        The readouts so far.
    corrections
        What was applied to them once they were settled, and must be to those that follow.

    Parameters
    ----------
    noise_channels
        How many noise readouts came with each number of channels.
    """

    def __init__(self, header: ScanHeader, stated: Stated, noise_channels: Counter[int]) -> None:
        self._header, self._stated = header, stated
        self.held: list[Raw] = []
        self.corrections: list[Callable[[Raw], Raw]] = []
        self.noise_channels = noise_channels
        self._n_bytes = self._n_imaging = 0
        self._next_look = _FEWEST_READOUTS

    @property
    def has_imaging(self) -> bool:
        return self._n_imaging > 0

    def add(self, readout: Raw) -> LineReading | PathReading | None:
        """Hold a readout, and give the reading once it is settled."""
        self.held.append(readout)
        self._n_bytes += readout.data.nbytes
        self._n_imaging += is_imaging(readout)
        if len(self.held) >= _MOST_READOUTS or self._n_bytes >= _MOST_BYTES:
            return self.settle()
        if self._n_imaging < self._next_look:
            return None
        lacking = self._lacking()
        self._next_look += max(lacking, self._n_imaging // 16)
        return None if lacking > 0 else self.settle()

    def settle(self) -> LineReading | PathReading:
        """Decide on what there is, or raise if the scan cannot be read."""
        findings = self._correct(relabelling.find_flagged_image_lines(self.held))
        readouts, channels = self._with_usual_channels()
        space, leading = self._leading([one for one in readouts if is_imaging(one)] or readouts)
        encoding = self._header.encodings[space]
        check_supported(self._header, encoding)
        if not is_imaging(leading[0]):
            return self._settle_lines(encoding, [channels])
        if slant := self._correct(find_slant(leading, encoding)):
            readouts, findings = self._with_usual_channels()[0], findings + slant
            leading = self._leading([one for one in readouts if is_imaging(one)])[1]
        shape = self._shape(encoding, leading)
        if shape.value != "cartesian":
            if carry_paths(leading) and (
                echoes := self._correct(relabelling.find_unlabelled_echoes(self.held))
            ):
                readouts, findings = self._with_usual_channels()[0], findings + echoes
                leading = self._leading([one for one in readouts if is_imaging(one)])[1]
            return self._settle_paths(readouts, space, leading, [*findings, channels, shape])
        if ruled := find_ruling(leading, encoding, self._stated):
            findings += self._correct((ruled.correct, ruled.fact))
        findings += self._correct(relabelling.find_unlabelled_echoes(self.held))
        findings += self._correct(relabelling.find_backward_echoes(self.held))
        reading = self._settle_lines(ruled.encoding if ruled else encoding, [channels, shape, *findings])
        if ruled and ruled.transposed:
            width, height, depth = reading.geometry.field_of_view_mm
            geometry = replace(reading.geometry, transposed=True, field_of_view_mm=(height, width, depth))
            return replace(reading, geometry=geometry)
        return reading

    def _correct(self, found: relabelling.Correction | None) -> list[Fact]:
        if found is None:
            return []
        self.corrections.append(found[0])
        self.held[:] = map(found[0], self.held)
        return [found[1]]

    def _settle_lines(self, encoding: Encoding, findings: list[Fact]) -> LineReading:
        stated, readouts = self._stated, self._with_usual_channels()[0]
        roles, navigators = find_roles(readouts, stated)
        imaging = [one for one in readouts if is_imaging(one) and not roles.is_navigator(one)]
        space, leading = self._leading(imaging or readouts)
        leading += _embedded(readouts, leading[0], encoding) if imaging else []
        labelled = majority(one.header.center_sample - one.header.discard_pre for one in leading)
        factor, oversampling = find_oversampling(encoding, leading[0].data.shape[1], labelled, stated)
        rows_axis, columns = axes_of(encoding, factor)
        if imaging:
            findings += [
                *oversampling,
                *check_directions(readouts, leading),
                *check_gaps(leading, encoding.acceleration),
                *check_interference(leading, columns),
            ]
            _check_labels(leading, encoding)
        energies = Energies(leading if imaging else [])
        rows, centre_line = find_rows(encoding, leading, energies, stated)
        centre = int(centre_line.value)
        echo, centre_sample = find_echo(leading, energies, centre, columns.encoded, columns.solved, stated)
        geometry = Geometry(rows_axis, columns, rows.offset, rows.n_lines, encoding.recon.field_of_view_mm)
        if imaging and echo.centre is not None:
            shares = (-echo.centre / columns.encoded, (echo.n_samples - echo.centre) / columns.encoded)
            geometry = replace(geometry, echo=shares)
        matrix = check_matrix(geometry, echo.n_samples) if imaging else None
        findings += filter(None, (matrix, centre_line, centre_sample, *navigators))
        peak = energies.along_lines()
        anchor = (energies.at(peak.place), peak.place - centre) if peak else None
        reading = self._reading(readouts, space, leading, geometry, roles, findings)
        return LineReading(**vars(reading), rows=rows, echo=echo, anchor=anchor)

    def _settle_paths(
        self, readouts: Sequence[Raw], space: int, leading: Sequence[Raw], findings: list[Fact]
    ) -> PathReading:
        encoding, stated, shape = self._header.encodings[space], self._stated, str(findings[-1].value)
        field, matrix = find_field(encoding)
        if carry_paths(leading):
            course, geometry, found = read_carried(leading, shape, encoding, field, stated)
        else:
            course, geometry, found = read_bare(readouts, leading, encoding, field, stated)
        solved = f"the solved grid is {geometry.rows.solved} x {geometry.columns.solved}"
        filled = f"{geometry.n_lines} readouts of {leading[0].data.shape[1]} samples would fill it"
        numbered = [with_line(one, course.number_of(one)) for one in readouts]
        roles, navigators = find_roles(numbered, stated, is_cartesian=False)
        findings += [replace(matrix, evidence=(*matrix.evidence, solved, filled)), *found, *navigators]
        reading = self._reading(numbered, space, leading, geometry, roles, findings)
        discarded = majority((one.header.discard_pre, one.header.discard_post) for one in leading)
        return PathReading(**vars(reading), course=course, discarded=discarded)

    def _reading(
        self,
        readouts: Sequence[Raw],
        space: int,
        leading: Sequence[Raw],
        geometry: Geometry,
        roles: Roles,
        findings: Sequence[Fact],
    ) -> Reading:
        """Add what is settled alike for every kind of scan."""
        orientation = find_orientation(self._header.system_vendor, self._stated)
        timed = [one for one in readouts if roles.is_navigator(one) or not skipping_flag(one.header.flags)]
        as_read = [_as_read(one, roles) for one in timed or readouts]
        timing, clock = find_timing(self._header, as_read, self._stated)
        thickness = find_thickness(self._header.encodings[space], self._header.system_vendor)
        extent = (*geometry.field_of_view_mm[:2], thickness)
        return Reading(
            replace(geometry, field_of_view_mm=extent, reversed=orientation.value == "reversed"),
            (*findings, orientation, clock),
            roles,
            timing,
            space,
            len(leading[0].data),
            leading[0].data.shape[1],
            majority(readout.header.idx.kspace_encode_step_2 for readout in leading),
            _lengths([one for one in readouts if is_imaging(one) and not roles.is_navigator(one)]),
            self._stated,
        )

    def _shape(self, encoding: Encoding, leading: Sequence[Raw]) -> Fact:
        is_said_radial = self._stated.angle is not None or self._stated.turns is not None
        if slant := find_slant(leading, encoding):
            leading = list(map(slant[0], leading))
        return find_shape(encoding.trajectory, leading, is_said_radial)

    def _lacking(self) -> int:
        """Estimate how many more imaging readouts it takes to decide."""
        readouts, channels = self._with_usual_channels()
        imaging = [readout for readout in readouts if is_imaging(readout)]
        space, leading = self._leading(imaging)
        encoding = self._header.encodings[space]
        enough = max(_FEWEST_READOUTS, round(_KSPACES * stated_lines(encoding)))
        try:
            is_cartesian = self._shape(encoding, leading).value == "cartesian"
        except ValueError:
            # These may be strays. If not, it is raised again when the survey is over.
            is_cartesian, enough = False, SPOKES_TO_SEE
        else:
            if not is_cartesian:
                enough = _FEWEST_READOUTS if carry_paths(leading) else SPOKES_TO_SEE
        # Many short series, each a single image, would never be enough on their own.
        seen = max(len(leading), len(imaging) // 4)
        if seen < enough:
            return enough - seen
        witnesses = list(self._stated_channels().values())
        patience = 1
        if witnesses and channels.value not in witnesses:
            patience = _IN_GRAVE_DOUBT if len(witnesses) > 1 else _IN_DOUBT
        if (is_cartesian or encoding.trajectory == "cartesian") and _is_still_filling(
            leading + _embedded(readouts, leading[0], encoding), encoding
        ):
            return max(1, enough // 4)
        if 0 < count_groups(readouts, lambda one: bool(skipping_flag(one.header.flags))) < FEWEST_GROUPS:
            patience = max(patience, _IN_DOUBT)
        return min(patience * enough - seen, enough // 4)

    def _stated_channels(self) -> dict[str, int]:
        noise = majority(self.noise_channels.elements()) if self.noise_channels else None
        stated = {"the header says": self._header.receiver_channels, "the noise has": noise}
        return {source: count for source, count in stated.items() if count}

    def _with_usual_channels(self) -> tuple[list[Raw], Fact]:
        """Keep the readouts of the scan's own array. Header and noise can name it ahead of a long prescan."""
        voters = [readout for readout in self.held if is_imaging(readout)] or self.held
        counts, stated = Counter(len(readout.data) for readout in voters), self._stated_channels()
        latest = majority(len(readout.data) for readout in voters[-_FEWEST_TO_JUDGE:])
        count = latest if latest in stated.values() else counts.most_common(1)[0][0]
        evidence = (
            *(f"{source} {value}" for source, value in stated.items()),
            f"{counts[count]} of the first {len(voters)} imaging readouts have {count}",
        )
        return [one for one in self.held if len(one.data) == count], Fact("channels", count, "data", evidence)

    def _leading(self, readouts: Sequence[Raw]) -> tuple[int, list[Raw]]:
        """Pick the encoding space, and in it the readouts of the usual length of the best-covered series."""
        space, length = majority((one.header.encoding_space_ref, one.data.shape[1]) for one in readouts)
        series: dict[Key, list[Raw]] = {}
        for one in readouts:
            if (one.header.encoding_space_ref, one.data.shape[1]) == (space, length):
                series.setdefault(key_of(one), []).append(one)
        leading = max(
            series.values(), key=lambda own: (not all(map(blankness, own)), len(set(map(line_of, own))))
        )
        # Reference lines and navigators may have an encoding space of their own.
        return space if space < len(self._header.encodings) and is_imaging(leading[0]) else 0, leading


def _as_read(readout: Raw, roles: Roles) -> Raw:
    return readout._replace(header=as_navigator(readout.header)) if roles.is_navigator(readout) else readout


def _lengths(imaging: Sequence[Raw]) -> dict[Key, set[int]]:
    """Find the lengths that are usual in each series, by its later readouts: strays mostly come first."""
    series: dict[Key, list[int]] = {}
    for readout in imaging:
        series.setdefault(key_of(readout), []).append(readout.data.shape[1])
    later = {
        key: Counter(own[len(own) // 2 :]) for key, own in series.items() if len(own) >= _FEWEST_TO_JUDGE
    }
    return {
        key: {length for length, count in own.items() if count >= 0.1 * own.total()}
        for key, own in later.items()
    }


def _embedded(readouts: Sequence[Raw], like: Raw, encoding: Encoding) -> list[Raw]:
    """Pick a series' reference lines if they keep coming. They may be all there is of its centre."""
    alike = [one for one in readouts if (key_of(one), one.data.shape) == (key_of(like), like.data.shape)]
    references = list(filter(is_reference, alike))
    keep_coming = count_groups(alike, is_reference) > 2 or len(references) > 2 * len(
        set(map(line_of, references))
    )
    return references if keep_coming and not is_apart(encoding.calibration_mode) else []


def _is_still_filling(imaging: Sequence[Raw], encoding: Encoding) -> bool:
    """Say whether the lines have yet to cover k-space or pass its centre, as in a segmented scan's start."""
    ordered = sorted(imaging, key=lambda readout: readout.arrived)
    firsts = {line_of(readout): number for number, readout in reversed(list(enumerate(ordered)))}
    first, last, n_lines = min(firsts), max(firsts), stated_lines(encoding)
    centre = centre_claims(encoding, encoding.encoded.matrix[1], imaging)[0].value
    has_passed = first + 4 <= centre <= last - 4 or last - first >= 0.7 * n_lines
    is_sparse = len(firsts) * encoding.acceleration < LEAST_ROWS * n_lines or 2 * (last - first) < n_lines
    return (is_sparse or not has_passed) and len(imaging) - max(firsts.values()) < _STALLED


def _check_labels(imaging: Sequence[Raw], encoding: Encoding) -> None:
    """Refuse lines that keep returning to a small part of the grid."""
    first, last = min(map(line_of, imaging)), max(map(line_of, imaging))
    visits = {(line_of(readout), readout.header.idx.average) for readout in imaging}
    # A segmented cine stays with a few lines for a whole beat, after which its phases start again.
    phases = [phase for phase, _ in groupby(readout.header.idx.phase for readout in imaging)]
    if len(imaging) < max(_FEWEST_TO_JUDGE, 2 * len(visits)) or (
        len(phases) > len(set(phases)) and first != last
    ):
        return
    if first == last:
        raise ValueError(
            f"every imaging readout is labelled as line {first}, so none can be placed in k-space; "
            "the sequence must set kspace_encode_step_1, which in Pulseq is the label LIN"
        )
    if last - first + 1 < LEAST_ROWS * encoding.encoded.matrix[1]:
        raise ValueError(
            f"the line labels run only from {first} to {last}, which cannot fill the header's encoded "
            f"matrix of {encoding.encoded.matrix[1]} lines; correct the labels, or encodedSpace in the header"
        )
