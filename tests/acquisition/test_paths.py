"""Radial and spiral scans: each sample must come out at the position where it was taken."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from psstream.acquisition.readouts import Raw
from psstream.acquisition.spoke_counts import Count, Labels
from psstream.api import reconstruct_stream
from psstream.lab import FORMS, ScanPlan, score, simulate, with_forms
from psstream.lab.forms import PATH_FORMS
from psstream.mrd import AcquisitionHeader, Counters, Space
from psstream.recon.threads import limit_blas
from tests.acquisition.helpers import N_NOISE, clean, formed, read

GOLDEN = (1 + 5**0.5) / 2
SMALL = {"rows": 32, "columns": 32, "coils": 4, "noise": 0.001, "frames": 30}
RADIAL = SMALL | {"trajectory": "radial", "navigator_lines": 0, "lines_per_frame": 11}
NAVIGATED = RADIAL | {"navigator_lines": 1, "lines_per_frame": 9}
SPIRAL = SMALL | {"trajectory": "spiral", "navigator_lines": 0, "lines_per_frame": 3, "repetition_time_ms": 6}
OWN_FORMS = [
    name for name, form in PATH_FORMS.items() if form is not FORMS.get(name) and name != "wrong-angle"
]
FOR_SPOKES = ("between-samples", "alternating", "reversed", "reversed-samples", "asymmetric-echo")

limit_blas()


def misplaced(front, source, frames=(0, -1)):
    """By what share the first slice's samples differ from the exact sums at their positions."""
    own, worst = [one for one in front.frames if one.stamp.key == (0, 0, 0)], 0
    assert len(own) == source.n_frames
    for one in (own[number] for number in frames):
        lines, images = one.frame.imaging, source.receiver.maps * source.subject.image(one.stamp.index)
        positions = lines.positions * (-1 if front.grid.reversed else 1)
        down, across = (
            np.exp(-2j * np.pi * positions[..., axis, None] * (np.arange(size) - size // 2))
            for axis, size in ((1, images.shape[1]), (0, images.shape[2]))
        )
        exact = np.einsum("rsy,cyx,rsx->rcs", down, images, across, optimize=True) / images[0].size ** 0.5
        worst = max(worst, np.linalg.norm(lines.data - exact) / np.linalg.norm(exact))
    return worst


def assert_right(scan, **settings):
    front = read(scan, **settings)
    assert misplaced(front, scan.source) < 0.02
    assert not front.said("warning")
    return front


@pytest.mark.parametrize("name", OWN_FORMS)
def test_each_form_leaves_the_samples_where_they_were_taken(name):
    assert_right(formed(name, **RADIAL))
    if name not in (*FOR_SPOKES, "no-trajectory"):
        assert assert_right(formed(name, **SPIRAL)).grid.trajectory == "spiral"


@pytest.mark.parametrize(
    "names",
    [
        ("siemens", "discard", "header-other", "lines-in-frame"),
        ("between-samples", "header-cartesian", "short-line-counter"),
        ("alternating", "unset-centre", "no-line-labels", "readouts-as-matrix"),
        ("reversed", "stated-oversampling", "interleaved-slices"),
        ("asymmetric-echo", "dummy", "phase-frames"),
    ],
    ids="+".join,
)
def test_so_they_do_without_a_trajectory(names):
    assert_right(formed("no-trajectory", *names, **RADIAL), delays="none")


@pytest.mark.parametrize("units", ["grid-units", "metres", "oversampled-units"])
def test_units_on_an_oblong_matrix(units):
    assert_right(formed(units, "density-weights", **RADIAL | {"rows": 24}))


def test_a_trajectory_that_stops_short_keeps_its_scale_and_one_that_goes_on_gets_a_finer_grid():
    scan = formed("metres", **RADIAL)
    for size, solved in ((40, 40), (20, 32)):
        space = Space((size, size, 1), scan.encoding.recon.field_of_view_mm)
        front = read(scan.with_encoding(encoded=space, recon=space), trajectoryunits="metres")
        assert (front.grid.columns.solved, front.grid.columns.wanted) == (solved, size)
        assert np.abs(front.frames[0].frame.imaging.positions).max() == pytest.approx(16 / solved)


def test_units_that_fit_nothing_are_told_of_and_wrong_ones_refused():
    odd = formed(**RADIAL).edited(lambda one: setattr(one, "trajectory", 1e5 * one.trajectory))
    front = read(odd)
    assert "set trajectoryunits" in front.said("warning")
    assert misplaced(front, odd.source) < 0.02
    with pytest.raises(ValueError, match="trajectoryunits=half or the header's matrix is wrong"):
        read(formed("grid-units", **RADIAL), trajectoryunits="half")


@pytest.mark.parametrize(
    ("names", "plan", "cause"),
    [
        (["no-trajectory"], SPIRAL, "is spiral.*send each readout's kx and ky"),
        (["no-trajectory", "header-cartesian"], SPIRAL, "as spirals do.*send each readout's kx and ky"),
        (["kz=4"], RADIAL, "3-D"),
        (["no-trajectory"], RADIAL | {"angle": 20.3}, r"about ±20\.[23].*set angle"),
    ],
)
def test_what_cannot_be_placed_is_refused_by_its_cause(names, plan, cause):
    with pytest.raises(ValueError, match=cause):
        read(formed(*names, **plan))


def test_lines_that_carry_a_trajectory_stay_lines_under_any_header():
    for stated in ("cartesian", "other", "radial"):
        front = read(formed("line-trajectory").with_encoding(trajectory=stated))
        assert front.grid.is_cartesian
        assert front.frames[0].frame.imaging.positions is None


def test_lines_that_all_begin_with_a_glitch_are_not_taken_for_spiral_arms():
    def glitch(readout):
        readout.data[:, 0] += 0.5

    assert read(formed().edited(glitch)).grid.is_cartesian


def test_a_readout_with_a_corrupt_trajectory_is_dropped():
    scan = formed(**RADIAL)
    messages = list(scan.messages())
    messages[10].trajectory = messages[10].trajectory * np.float32("nan")
    messages[200].trajectory = messages[200].trajectory[:, :0]
    front = read(scan, messages)
    assert front.status.dropped == {"trajectory": 2}
    assert misplaced(front, scan.source) < 0.02


def test_the_samples_of_a_pilot_tone_are_left_out():
    def add_tone(readout):
        readout.data[:, [0, 1, 2, -1]] = 50

    scan = formed(**SPIRAL).edited(add_tone).with_header(user_parameters={"PilotTone": 1})
    assert assert_right(scan).frames[0].frame.imaging.data.shape[2] == scan.source.n_samples - 4


def test_angles_that_the_data_contradict_are_told_of():
    assert "do not fit the angles" in read(formed("wrong-angle", **RADIAL)).said("warning")
    assert "suggest about ±23.6" in read(formed("no-trajectory", **RADIAL), angle=111.246).said("warning")


def turned(degrees, *names, **changes):
    """A scan without a trajectory, whose spoke of each number has the angle that a function gives."""
    scan = simulate(ScanPlan(**RADIAL | {"noise_readouts": N_NOISE} | changes))
    length = scan.plan.lines_per_frame
    scan.paths.degrees = lambda frame: degrees(frame * length + np.arange(length))
    return with_forms(scan, "no-trajectory", *names)


@pytest.mark.parametrize(
    ("degrees", "found"),
    [
        (lambda n: 180 / GOLDEN * n, "111.2461° a spoke, golden"),
        (lambda n: 180 / GOLDEN**2 * n, "68.75388° a spoke, golden"),
        (lambda n: 180 / (GOLDEN + 4) * n % 180, "32.03968° a spoke, tiny golden"),
        (lambda n: 180 / GOLDEN * (n + 1) % 180, "111.2461° a spoke, golden"),
        (lambda n: 180 * 34 / 55 * n, "111.2727° a spoke, RAGA of 55"),
        (lambda n: 180 / 11 * (n % 11 + n // 11 % 5 / 5), "5 turns of 11 spokes over 180°"),
        (lambda n: 360 / 11 * (n % 11 + n // 11 % 3 / 3), "3 turns of 11 spokes over 360°"),
    ],
)
def test_the_usual_schemes_are_found_from_the_data(degrees, found):
    assert assert_right(turned(degrees)).value("angles") == found


def test_the_settings_give_the_angles():
    assert_right(formed("no-trajectory", **RADIAL | {"angle": -20.3}), angle=-20.3)
    assert (
        assert_right(formed("no-trajectory", **RADIAL), angle=23.63).value("angles").startswith("23.62814°")
    )
    front = assert_right(formed("no-trajectory", "no-counters", **RADIAL | {"turns": 5}), turns=5)
    assert front.value("frames").endswith("the turns of the angles")


def test_a_scheme_that_has_a_mirror_image_is_told_of():
    assert "mirrors the image" in read(turned(lambda n: 360 / GOLDEN * n)).said("warning")


def test_a_scheme_that_parts_from_the_first_guess_takes_over():
    raga = turned(lambda n: 180 * 144 / 233 * n, frames=160)
    front = read(raga)
    assert front.value("angles").endswith("RAGA of 233")
    assert misplaced(front, raga.source, [-1]) < 0.02
    again = turned(lambda n: 180 / GOLDEN * (n % 300), "short-line-counter=300")
    assert misplaced(read(again), again.source, [27, 28]) < 0.02


def test_the_line_counter_wraps_at_16_bits_whatever_is_lost_there():
    count = Count(Labels(0, 1 << 16))
    numbers = [*range(65_500, 65_534), *range(65_538, 65_600)]
    spokes = (
        Raw(AcquisitionHeader(idx=Counters(number % (1 << 16))), np.zeros((1, 1)), 0) for number in numbers
    )
    assert [count.add(spoke)[0] for spoke in spokes] == numbers


@pytest.mark.parametrize("plan", [RADIAL, SPIRAL], ids=["radial", "spiral"])
def test_frames_come_from_turns_or_the_setting_or_a_told_default(plan):
    length, seconds = plan["lines_per_frame"], ScanPlan(**plan).frame_seconds
    for turns in (1, 5):
        assert_right(formed("no-counters", **plan | {"turns": turns}))
    assert_right(formed("no-counters", **plan), frame=seconds)
    front = read(formed("no-counters", **plan))
    assert len(front.frames[0].frame.imaging) == round(0.04 / seconds * length)
    assert "set frame" in front.said("info")


def test_counted_frames_may_be_short_but_a_counter_of_single_spokes_marks_none():
    assert_right(formed(**RADIAL | {"lines_per_frame": 2}))
    assert "set frame" in read(formed(**RADIAL | {"lines_per_frame": 1})).said("info")


def test_a_segmented_cine_is_put_together_at_its_end():
    def segmented(readout):
        counters = readout.header.idx
        counters.phase, counters.repetition = counters.repetition % 10, 0

    front = read(formed(**RADIAL | {"turns": 1}).edited(segmented))
    assert [len(one.frame.imaging) for one in front.frames] == [33] * 10


@pytest.mark.parametrize(
    ("plan", "names"),
    [
        (NAVIGATED, ["counted-navigators"]),
        (NAVIGATED, ["unflagged", "counted-navigators"]),
        (NAVIGATED, ["navigator-flag", "breathing-navigator=0.2"]),
        (NAVIGATED, ["navigator-echo"]),
        (NAVIGATED, ["repetition-frames"]),
        (NAVIGATED, ["no-trajectory", "counted-navigators"]),
        (NAVIGATED, ["no-trajectory", "unflagged"]),
        (NAVIGATED | {"turns": 5}, ["no-trajectory", "unflagged", "no-line-labels"]),
        (NAVIGATED | {"turns": 5, "lines_per_frame": 13, "delay_x": 0.7}, ["no-trajectory", "unflagged"]),
        (SPIRAL | {"navigator_lines": 2}, []),
        (SPIRAL | {"navigator_lines": 1}, ["unflagged", "slices"]),
    ],
)
def test_a_repeated_spoke_or_arm_is_the_navigator(plan, names):
    front = assert_right(formed(*names, **plan))
    sizes = {(len(one.frame.navigator), len(one.frame.imaging)) for one in front.frames}
    assert sizes == {(plan["navigator_lines"], plan["lines_per_frame"])}


DELAYED = {"delay_x": 1.3, "delay_y": -0.6, "delay_xy": 0.25}


@pytest.mark.parametrize(
    ("names", "changes"), [([], {}), (["no-trajectory"], {"turns": 5}), ([], {"coils": 1})]
)
def test_gradient_delays_are_corrected_unless_the_setting_says_not_to(names, changes):
    scan = formed(*names, **RADIAL | DELAYED | changes)
    assert assert_right(scan).value("gradient delays").startswith("x 1.3")
    assert misplaced(read(scan, delays="none"), scan.source) > 0.3


def test_without_delays_no_position_changes():
    source = hard()
    front = read(with_forms(source))
    assert front.value("gradient delays") == "none"
    got = np.concatenate([one.frame.imaging.positions for one in front.frames])
    np.testing.assert_array_equal(got, source.trajectory)


@cache
def hard(**changes):
    return simulate(ScanPlan.realistic(**RADIAL | {"noise": 0.05, "bright_arms": 2.0, "frames": 8} | changes))


def test_each_slice_and_each_place_of_a_slice_has_delays_of_its_own():
    parts = [list(clean(**RADIAL | changes).messages())[N_NOISE:] for changes in (DELAYED, {"delay_x": -1.0})]
    for change in (
        lambda header: {"idx": replace(header.idx, slice=1)},
        lambda _: {"position": (0, 0, 50.0)},
    ):
        second = [replace(one, header=replace(one.header, **change(one.header))) for one in parts[1]]
        front = read(formed(**RADIAL), parts[0] + second)
        assert "x 1.30, y -0.60" in front.said("info")
        assert "x -1.00, y 0.00" in front.said("info")


def test_a_converters_scan_gives_the_true_image_and_records_its_clock():
    scan, images = formed("siemens", "no-trajectory", "stamp-unit=1", **RADIAL | DELAYED), []
    reconstruct_stream(scan.header, scan.messages(), images.append, {"pixels": "float"})
    assert score(np.stack([image.data[0, 0] for image in images]), scan.truth).psnr > 32
    assert "tick=1" in images[0].meta["psstream_used"][0].split()
