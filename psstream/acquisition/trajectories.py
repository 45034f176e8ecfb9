"""What the readouts follow, and the positions of those that carry a trajectory.

The trajectory decides the shape; without one, samples and header do. MRD gives it no units, so its reach
has to tell.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psstream.acquisition.facts import Fact, Remark, Stated, majority
from psstream.acquisition.fields import refusal
from psstream.acquisition.geometry import Axis, Geometry
from psstream.acquisition.readouts import Labelled, Raw, likeness
from psstream.mrd import Encoding, Flag
from psstream.noncartesian.sinogram import FEWEST_SPOKES, Sinogram, channel_weights

_RADIAL_TYPES = ("radial", "goldenangle")
PATH_TYPES = (*_RADIAL_TYPES, "spiral")
_MOST_JUDGED = 64
# Straight readouts stray from their line by less than this share of their length; parallel ones likewise.
_STRAIGHT = 0.01
# Readouts through k = 0 agree there at least this well, and it is this many times their usual energy.
_AGREEING, _STANDS_OUT = 0.5, 8
# A readout that peaks in this first or last share of its samples runs outwards or inwards.
_AT_AN_END = 0.08
# The central lines of a grid peak at more than this many times the usual line.
_CENTRAL = 4
_STEPS_OF_A_NUMBER = 2048
_SEND = (
    "send each readout's kx and ky in its trajectory field, in any usual units, "
    "or give the Pulseq file that made the scan"
)


def has_path(readout: Raw) -> bool:
    """Say whether a readout's trajectory has kx and ky. Some writers fill the field with zeros."""
    trajectory = readout.trajectory
    return trajectory.shape[1] >= 2 and bool(trajectory[:, :2].any())


def carry_paths(readouts: Sequence[Raw]) -> bool:
    """Say whether most of the latest readouts have kx and ky."""
    judged = readouts[-_MOST_JUDGED:]
    return 2 * sum(map(has_path, judged)) > len(judged)


def paths_of(readouts: Sequence[Raw]) -> np.ndarray:
    """Gather the sound trajectories of readouts of one length, as (readout, sample, dimension)."""
    n_dimensions = majority(one.trajectory.shape[1] for one in readouts if has_path(one))
    paths = np.array([one.trajectory for one in readouts if one.trajectory.shape[1] == n_dimensions], float)
    paths = paths[np.isfinite(paths[..., :2]).all(axis=(1, 2)) & paths[..., :2].any(axis=(1, 2))]
    if not len(paths):
        raise ValueError("the readouts' trajectories hold values that are not finite")
    return paths


def origin_of(paths: np.ndarray) -> np.ndarray:
    """Find k = 0 of (readout, sample, 2): the point that all share, if they count from a corner; else 0."""
    spreads = paths.std(axis=0).sum(axis=1)
    shared = np.median(paths[:, spreads.argmin()], axis=0)
    is_from_a_corner = spreads.min() < 0.05 * spreads.max() < 0.25 * shared.min()
    return np.asarray(shared if is_from_a_corner else np.zeros(2))


def path_number(positions: np.ndarray) -> int:
    """Give a 16-bit number that is the same for readouts along the same path, (sample, 2) within ±0.5."""
    points = positions[:: max(1, (len(positions) - 1) // 2)].ravel().tolist()
    return hash(tuple(round(_STEPS_OF_A_NUMBER * (value + 1)) for value in points)) & 0xFFFF


def weighted(readouts: Sequence[Labelled]) -> np.ndarray:
    """Gather the finite ones of readouts of one shape as (readout, coil, sample), with like channels."""
    data = np.array([one.data for one in readouts])
    data = data[np.isfinite(data).all(axis=(1, 2))]
    return (data * channel_weights(data)[:, None]).astype(np.complex64) if len(data) else data


def find_shape(stated: str, imaging: Sequence[Raw], is_said_radial: bool) -> Fact:
    """Settle the kind of trajectory of readouts of one length, or raise if their positions cannot be known.

    Parameters
    ----------
    stated
        The header's type.
    is_said_radial
        The setting `angle` or `turns` is given.
    """
    judged = imaging[-_MOST_JUDGED:]
    evidence = [f"the header says {stated[:40]!r}"]
    if carry_paths(judged):
        shape, seen = _shape_of(paths_of(judged)[..., :2])
        evidence.append(f"the readouts carry trajectories, which {seen}")
    else:
        # A segmented scan's latest readouts may all be central lines, so these are drawn from all.
        drawn = imaging[len(imaging) // 8 :: 1 + len(imaging) // _MOST_JUDGED]
        peak = None if stated == "cartesian" and _have_central_lines(imaging) else _shared_peak(drawn)
        n_samples = imaging[0].data.shape[1]
        is_outwards = peak is not None and not _AT_AN_END < peak / n_samples < 1 - _AT_AN_END
        if is_outwards or (stated == "spiral" and not is_said_radial):
            kind = (
                "is spiral" if stated == "spiral" else "starts or ends each readout at k = 0, as spirals do"
            )
            raise ValueError(f"the scan {kind}, but its readouts carry no trajectory; {_SEND}")
        if peak is not None or stated in _RADIAL_TYPES or (is_said_radial and stated != "cartesian"):
            shape = "radial"
        elif stated == "cartesian" or majority(one.trajectory.shape[1] for one in judged) == 1:
            shape = "cartesian"
        else:
            raise ValueError(
                f"the trajectory is {stated[:40]!r}, but the readouts carry none and are not spokes; "
                f"{_SEND}, or make the header say cartesian if that is what they are"
            )
        evidence += ["the readouts carry no trajectory"]
        evidence += [f"all of them pass k = 0, near sample {peak}"] * (peak is not None)
    remark = None
    if (stated == "cartesian") != (shape == "cartesian") and stated != "other":
        remark = Remark("info", f"the header says {stated[:40]!r}, but the readouts are {shape}, and so read")
    return Fact("trajectory", shape, "header" if shape == stated else "data", tuple(evidence), remark)


def _shape_of(paths: np.ndarray) -> tuple[str, str]:
    """Name the shape of (readout, sample, 2), and say what shows it."""
    points = (paths - origin_of(paths)) @ [1, 1j]
    spread = points - points.mean(axis=1, keepdims=True)
    # Squaring makes opposite directions alike.
    axes = np.exp(0.5j * np.angle((spread**2).sum(axis=1, keepdims=True)))
    length = np.abs(spread).max(axis=1) * 2
    if np.median(np.abs((spread / axes).imag).max(axis=1) - _STRAIGHT * length) <= 0:
        if np.quantile(np.abs((axes * axes[len(axes) // 2].conj()).imag), 0.9) < _STRAIGHT:
            heading = axes[len(axes) // 2, 0]
            if abs((heading**2).imag) < 2 * _STRAIGHT and grid_step((points / heading).imag.mean(axis=1)):
                return "cartesian", "are parallel lines"
            return "other", "are parallel lines, but off any grid"
        if np.quantile(np.abs((points / axes).imag.mean(axis=1)) - 4 * _STRAIGHT * length, 0.9) < 0:
            return "radial", "are straight, and pass k = 0"
        return "other", "are straight, but neither parallel nor through k = 0"
    radii = np.abs(points)
    if np.median(radii.min(axis=1) - 0.1 * radii.max(axis=1)) < 0:
        return "spiral", "wind about k = 0"
    return "other", "are curved, and keep away from k = 0"


def grid_step(places: np.ndarray) -> float:
    """Give the widest step of a grid that some places lie on, or 0; 1 if they are all the same."""
    gaps = np.diff(np.sort(places))
    gaps = gaps[gaps > 1e-4 * np.abs(places).max()]
    steps = [gaps.min() / parts for parts in range(1, 5)] if len(gaps) else [1.0]
    return next(
        (float(step) for step in steps if np.allclose(gaps / step, np.round(gaps / step), 0, 0.05)), 0.0
    )


def _have_central_lines(readouts: Sequence[Raw]) -> bool:
    """Say whether a few readouts are far stronger than most, which no spokes or arms are."""
    peaks = np.sort([np.abs(one.data.view(np.float32)).max() for one in readouts])
    return len(peaks) > 8 and bool(peaks[-3] > _CENTRAL * np.median(peaks))


def _shared_peak(readouts: Sequence[Raw]) -> int | None:
    """Find the sample at which readouts that otherwise differ are all strong and agree: k = 0."""
    data = weighted(readouts)
    if len(data) < 8:
        return None
    energies = (np.abs(data) ** 2).sum(axis=1)
    # Of Cartesian lines, only the few central ones are strong.
    weakest = np.quantile(energies.max(axis=1), 0.1)
    if not (_STANDS_OUT * np.median(energies) < weakest and weakest > 0.25 * np.median(energies.max(axis=1))):
        return None
    peak = int(np.median(energies, axis=0).argmax())
    there = data[np.arange(len(data)), :, energies.argmax(axis=1)]
    there /= np.maximum(np.linalg.norm(there, axis=1, keepdims=True), 1e-30)
    if np.linalg.norm(there.mean(axis=0)) < _AGREEING or weakest < 0.02 * np.quantile(
        energies.max(axis=1), 0.9
    ):
        return None
    # One line again and again is no set of spokes.
    unlike = min(likeness(readouts[0], other) for other in readouts[1:])
    return peak if unlike < 0.9 else None


# Pixels that are further than this from square show that the header's y counts spokes or arms.
_OBLONG = 1.3
_SMALLEST_SIDE, _LARGEST_SIDE = 8, 2048

Followed = Generator[Fact | Remark, None, np.ndarray | None]


class Course:
    """Follows the readouts of a scan, in order."""

    def number_of(self, readout: Raw) -> int:
        """Give what stands for a line number: it is the same for readouts that may be the same path."""
        raise NotImplementedError

    def is_hidden_navigator(self, readout: Raw) -> bool:
        """Say whether an unflagged readout is a navigator that its positions will not show."""
        return False

    def follow(self, readout: Raw, is_navigator: bool) -> Followed:
        """Give float32 (sample, 2) in cycles a solved pixel, or None where that is not known."""
        raise NotImplementedError


@dataclass(frozen=True)
class Field:
    """The image of a scan without a grid of its own; each pair is (x, y).

    Attributes
    ----------
    solved, wanted
        Pixels across the field of view, at the scan's resolution and in the image.
    extent_mm
        With the slice; 0 where the header has none.
    """

    solved: tuple[int, int]
    wanted: tuple[int, int]
    extent_mm: tuple[float, float, float]

    def finer(self, factor: float) -> "Field":
        """Give the same image, solved with more pixels."""
        width, height = (2 * round(factor * size / 2) for size in self.solved)
        return replace(self, solved=(width, height))

    def geometry(self, shape: str, n_filling: float) -> Geometry:
        """Describe the scan, of whose readouts `n_filling` would fill k-space."""
        columns, rows = (
            Axis(one, one, other, other) for one, other in zip(self.solved, self.wanted, strict=True)
        )
        return Geometry(rows, columns, 0, max(1, round(n_filling)), self.extent_mm, trajectory=shape)


def find_field(encoding: Encoding) -> tuple[Field, Fact]:
    """Read the matrix from the wanted image. The encoded one only tells whether that is interpolated.

    Converters differ on whether the encoded space includes readout oversampling, and its y is often the
    number of spokes or arms.
    """
    (width, height, _), extent = encoding.recon.matrix, encoding.recon.field_of_view_mm
    n_encoded, encoded_mm = encoding.encoded.matrix[0], encoding.encoded.field_of_view_mm[0]
    evidence = [
        f"the header wants {height} x {width}",
        f"its encoded matrix is {encoding.encoded.matrix[1]} x {n_encoded}",
    ]
    remark, aspect = None, extent[1] / extent[0] if extent[0] and extent[1] else 0.0
    if height < _SMALLEST_SIDE or (aspect and not 1 / _OBLONG < aspect * width / height < _OBLONG):
        height = round(width * (aspect or 1))
        remark = Remark(
            "info", f"the header's matrix would not give square pixels, so {height} x {width} is used"
        )
    if not _SMALLEST_SIDE <= min(width, height) <= max(width, height) <= _LARGEST_SIDE:
        raise ValueError(
            f"the header's matrix of {height} x {width} is no image; correct reconSpace in the header"
        )
    share = min(1.0, n_encoded * (extent[0] / encoded_mm if encoded_mm and extent[0] else 1) / width)
    # No scanner interpolates by more than 2; beyond that the encoded x is something else.
    share = share if share >= 0.49 else 1.0
    field = Field((round(share * width), round(share * height)), (width, height), extent)
    return field, Fact("matrix", f"{height} x {width}", "header", tuple(evidence), remark)


# Reaches, as shares of the way to the grid's edge: at it, near enough to name the units, and bearable.
_AT_THE_EDGE, _NEAR_THE_EDGE, _BEARABLE = (0.9, 1.06), (0.66, 1.12), (0.2, 2.1)
# Beyond the edge by this much, one readout's trajectory is corrupt.
_OFF_THE_GRID = 0.75
_FLAT = 0.01


class Units(NamedTuple):
    """A value of the setting `trajectoryunits`, its meaning, and the factors (x, y) to cycles a pixel."""

    name: str
    meaning: str
    factors: tuple[float, float]


class Carried(Course):
    """Scales each readout's own trajectory. If `turned`, that of a reversed readout is taken backwards."""

    def __init__(self, origin: np.ndarray, factors: np.ndarray, turned: bool) -> None:
        self._origin = origin.astype(np.float32)
        self._factors, self._turned = factors.astype(np.float32), turned

    def number_of(self, readout: Raw) -> int:
        positions = self._positions(readout)
        return 0 if positions is None else path_number(positions)

    def follow(self, readout: Raw, is_navigator: bool) -> Followed:
        yield from ()
        return self._positions(readout)

    def _positions(self, readout: Raw) -> np.ndarray | None:
        if readout.trajectory.shape[1] < 2:
            return None
        positions = (readout.trajectory[:, :2] - self._origin) * self._factors
        if not 0 < np.abs(positions).max() < _OFF_THE_GRID:
            return None
        return positions[::-1].copy() if self._turned and readout.header.flags & Flag.REVERSE else positions


def read_carried(
    imaging: Sequence[Raw], shape: str, encoding: Encoding, field: Field, stated: Stated
) -> tuple[Course, Geometry, list[Fact]]:
    """Settle the units of the trajectories of readouts of one length."""
    paths = paths_of(imaging)
    third = third_column(paths)
    origin = origin_of(paths[..., :2])
    paths = paths[..., :2] - origin
    shifted = [f"it counts from a corner, with k = 0 at {origin[0]:.4g}, {origin[1]:.4g}"] * bool(
        origin.any()
    )
    units, finding = find_units(paths, shape, encoding, field, stated)
    factors = np.array(units.factors)
    if (reach := _reach(paths * factors)) > _NEAR_THE_EDGE[1]:
        finer = field.finer(reach)
        factors, field = factors * field.solved / finer.solved, finer
    paths = paths * factors
    turned, angles = _check_spokes(imaging, origin, factors) if shape == "radial" else (False, [])
    radius, side = _reach(paths) / 2, max(field.solved)
    length = float(np.median(np.linalg.norm(np.diff(paths, axis=1), axis=-1).sum(axis=1)))
    # Spokes are furthest apart at their ends; other paths are taken to spread evenly.
    n_filling = math.pi * radius**2 * side / max(length, radius) * (2 if shape == "radial" else 1)
    findings = [replace(finding, evidence=(*finding.evidence, *shifted, *third)), *angles]
    return Carried(origin, factors, turned), field.geometry(shape, n_filling), findings


def _reach(paths: np.ndarray) -> float:
    """Measure how far paths in cycles a pixel go, 1 being the grid's edge. A corrupt one does not count."""
    furthest = np.abs(paths).max(axis=(1, 2))
    return 2 * float(furthest[furthest <= 1.5 * np.quantile(furthest, 0.9)].max())


def _all_units(encoding: Encoding, field: Field, n_samples: int) -> Iterator[Units]:
    """List what is in use, the likelier first."""
    (width, height), (width_mm, height_mm, _) = field.solved, field.extent_mm
    yield Units("half", "cycles a pixel", (1, 1))
    yield Units("radians", "radians a pixel", (0.5 / math.pi, 0.5 / math.pi))
    yield Units("grid", "steps of the matrix", (1 / width, 1 / height))
    pixel = np.array([width_mm / width, (height_mm or width_mm * height / width) / height])
    if width_mm:
        yield Units("metres", "cycles a metre", tuple(pixel / 1000))
    for size in (width, height, 2 * width, encoding.encoded.matrix[0], n_samples):
        yield Units("grid", f"steps of a matrix of {size}", (1 / size, 1 / size))
    yield Units("grid", "steps of the matrix, oversampled twice", (0.5 / width, 0.5 / height))
    yield Units("other", "shares of the way to the edge", (0.5, 0.5))
    if width_mm:
        yield Units("other", "radians a metre", tuple(pixel / 2000 / math.pi))
        yield Units("other", "cycles a centimetre", tuple(pixel / 10))
        yield Units("other", "cycles a millimetre", tuple(pixel))


def find_units(
    paths: np.ndarray, shape: str, encoding: Encoding, field: Field, stated: Stated
) -> tuple[Units, Fact]:
    """Find the units of (readout, sample, 2) by how far they reach."""

    def distance(units: Units) -> float:
        scaled = paths * units.factors
        # On an oblong matrix, the wrong units make an ellipse of the disc.
        oblong = float(np.std(np.log(np.linalg.norm(scaled, axis=-1).max(axis=1)))) * (shape != "other")
        return abs(math.log(_reach(scaled))) + 2 * oblong

    given, source = stated.trajectoryunits, stated.sources.get("trajectoryunits", "assumed")
    known = list(_all_units(encoding, field, paths.shape[1] if shape == "radial" else field.solved[0]))
    allowed = [units for units in known if given in ("auto", units.name)]
    if not allowed:
        raise ValueError("trajectoryunits=metres needs a field of view, and the header has none")
    # Units further down the list must fit clearly better, and rare ones closely.
    nearest = min(
        allowed, key=lambda one: distance(one) * (3 if one.name == "other" else 1) + 0.004 * known.index(one)
    )
    reach, extent = _reach(paths * nearest.factors), _reach(paths) / 2
    evidence = [
        f"the trajectory reaches {extent:.4g}",
        f"in {nearest.meaning}, the edge is at {extent / reach:.4g}",
    ]
    remark, falls = (
        None,
        f"in {nearest.meaning}, the trajectory reaches {reach:.0%} of the way to the matrix's edge",
    )
    evidence[:0] = map(str, stated.claims("trajectoryunits"))
    if source == "setting":
        if not _BEARABLE[0] < reach < _BEARABLE[1]:
            raise ValueError(
                f"{falls}, so the setting trajectoryunits={given} or the header's matrix is wrong"
            )
        if not _NEAR_THE_EDGE[0] < reach < _NEAR_THE_EDGE[1]:
            remark = Remark(
                "warning",
                f"{falls}; the setting trajectoryunits is followed, "
                "so leave it at auto if the image's scale is wrong",
            )
    elif source == "sequence":
        pass
    elif not _NEAR_THE_EDGE[0] < reach < _NEAR_THE_EDGE[1]:
        nearest = Units("other", "unknown units", (0.5 / extent, 0.5 / extent))
        text = (
            f"the trajectory reaches {extent:.4g}, which fits no usual units, so that is taken for the edge"
        )
        remark = Remark("warning", f"{text} of k-space; if the image's scale is wrong, set trajectoryunits")
    elif not _AT_THE_EDGE[0] < reach < _AT_THE_EDGE[1]:
        remark = Remark("warning", f"{falls}; if the image's scale is wrong, set trajectoryunits")
    return nearest, Fact("trajectory units", nearest.meaning, source, tuple(evidence), remark)


def third_column(paths: np.ndarray) -> tuple[str, ...]:
    """Say what a third column is. Density weights are never negative, and kz of a 2-D scan never changes."""
    if paths.shape[2] < 3:
        return ()
    third, flat = np.nan_to_num(paths[..., 2]), _FLAT * _reach(paths[..., :2]) / 2
    along = float(np.median(np.ptp(third, axis=1)))
    if np.ptp(third) <= flat and along <= _FLAT * np.abs(third).max():
        return ("its third column is constant, and is left out",)
    is_stack = along <= 1e-6 * np.abs(third).max()
    if is_stack or np.quantile(third.min(axis=1), 0.25) < -max(flat, 0.1 * third.max()):
        raise refusal("3-D", "the trajectory's third column is a kz that changes")
    return ("its third column is taken for density weights, and is left out",)


def _check_spokes(imaging: Sequence[Raw], origin: np.ndarray, factors: np.ndarray) -> tuple[bool, list[Fact]]:
    """Hold the angles against the data, and say whether reversed spokes run against their trajectory."""
    spokes = [one for one in imaging if has_path(one) and np.isfinite(one.data).all()]
    if len(spokes) < FEWEST_SPOKES:
        return False, []
    is_reversed = np.array([bool(one.header.flags & Flag.REVERSE) for one in spokes])
    paths = np.nan_to_num([(one.trajectory[:, :2] - origin) * factors for one in spokes], posinf=0, neginf=0)
    angles = np.angle((paths[:, -1] - paths[:, 0]) @ [1, 1j], deg=True)
    centres = np.linalg.norm(paths, axis=2).argmin(axis=1)
    centre = int(np.median(centres))
    if np.median(np.abs(centres - centre)) > 1 or not 8 <= centre < len(spokes[0].trajectory) - 8:
        return False, []
    sinogram = Sinogram(np.array([one.data for one in spokes]), centre)
    as_sent, backwards = sinogram.unexplained(angles), sinogram.unexplained(angles + 180 * is_reversed)
    turned = backwards < 0.7 * as_sent
    explained = 1 - (backwards if turned else as_sent)
    evidence = (f"they explain {explained:.0%} of how the projections of {len(spokes)} spokes change",)
    remark = None
    if sinogram.contradicts(angles + 180 * is_reversed * turned):
        text = (
            "the spokes do not fit the angles of their trajectory, so expect a misfit and a wrong image; "
            "check the trajectory's axes and order"
        )
        remark = Remark("warning", text)
    elif turned:
        remark = Remark(
            "info", "the spokes flagged as reversed run against their trajectory, and are so read"
        )
    return turned, [Fact("angles", "the trajectory's", "header", evidence, remark)]
