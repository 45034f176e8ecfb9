from dataclasses import replace

import numpy as np
import pytest

from psstream.acquisition.geometry import Axis
from psstream.gadgets.grid import Grid
from psstream.gadgets.items import Gathered, Moved
from psstream.mrd import Space
from psstream.recon.fourier import to_image, to_kspace
from tests.acquisition.helpers import N_NOISE, assert_same_frames, clean, formed, read

LINES = "kspace_encoding_step_1"


@pytest.mark.parametrize("others", [[], ["asymmetric-echo"], ["oversampling", "discard", "reversed"]])
@pytest.mark.parametrize("share", [0.03, 0.62, 1])
def test_the_data_overrule_a_wrong_centre_sample(share, others):
    front = read(formed(f"wrong-centre-sample={share}", *others))
    expected = read(formed(*others))
    assert_same_frames(front.frames, expected.frames)
    assert front.grid == expected.grid
    assert "set centresample" in front.said("warning")
    assert front.status.description["centre sample"]["doubt"] == front.said("warning")


def test_a_few_wrong_centre_samples_follow_the_majority():
    messages = list(clean().messages())
    for readout in messages[N_NOISE + 1 :: 12]:
        readout.header.center_sample = 3
    front = read(clean(), messages)
    assert_same_frames(front.frames, read(clean()).frames)
    assert "another centre sample" in front.said("warning")


@pytest.mark.parametrize(
    ("limits", "scanners"),
    [
        ((0, 47, 24), 12),
        ((0, 47, 24), 0),
        ((0, 35, 18), 0),
        ((0, 47, 12), 0),
        ((0, 35, 12), 20),
        ((0, 0, 0), 0),
    ],
)
def test_the_data_overrule_a_wrong_centre_line(limits, scanners):
    right = formed("partial-fourier")
    scan = right.with_limit(LINES, *limits)
    front = read(scan.edited(lambda one: setattr(one.header.idx, "user", (0,) * 5 + (scanners, 0, 0))))
    assert_same_frames(front.frames, read(right).frames)
    assert (front.value("centre line"), front.grid.n_lines) == (12, 36)
    assert "set centreline" in front.said("warning")


@pytest.mark.parametrize(
    "renumber", [lambda line: (line + 24) % 48, lambda line: line + 100], ids=["fft", "high"]
)
def test_lines_that_are_numbered_otherwise_than_the_header_says_are_all_kept(renumber):
    def edit(readout):
        readout.header.idx.kspace_encode_step_1 = renumber(readout.header.idx.kspace_encode_step_1)

    front = read(formed().edited(edit))
    assert_same_frames(front.frames, read(clean()).frames)
    assert not front.status.dropped


def test_a_centre_that_is_only_a_few_places_off_is_corrected_under_a_broad_peak():
    scan = formed("partial-fourier=0.9", "wrong-centre-line", "wrong-centre-sample=0.62", coil_layout="loops")
    front = read(scan)
    assert (front.value("centre line"), front.value("centre sample")) == (19, 20)


def test_a_setting_is_followed_even_against_the_data_but_not_in_silence():
    front = read(formed("partial-fourier"), centreline=20, centresample=10)
    assert (front.grid.row_offset, front.value("centre sample")) == (4, 10)
    assert "the setting centreline puts the centre line at 20, but the data peak at 12" in front.said(
        "warning"
    )


def test_neither_a_spike_nor_a_loud_channel_moves_the_centre():
    messages, random = list(formed("partial-fourier").messages()), np.random.default_rng(0)
    for readout in messages:
        readout.data[1] = 5 * random.standard_normal(40)
    next(one for one in messages if one.header.idx.kspace_encode_step_1 == 30).data[:] *= 300
    scan = formed("partial-fourier", "wrong-centre-line")
    assert read(scan, messages).value("centre line") == 12


@pytest.mark.parametrize("matrix", [(1024, 1024), (40, 512), (256, 48), (128, 128)])
@pytest.mark.parametrize("limits", [True, False])
def test_a_matrix_that_the_data_cannot_fill_is_refused(matrix, limits):
    scan = formed().with_encoding(encoded=Space((*matrix, 1)), recon=Space((*matrix, 1)))
    with pytest.raises(ValueError, match="cannot fill the header's encoded matrix"):
        read(scan if limits else scan.with_encoding(limits={}))


@pytest.mark.parametrize("others", [[], ["asymmetric-echo"]])
def test_oversampling_that_the_readouts_have_lost_changes_nothing(others):
    front = read(formed(*others), header=formed("oversampling", *others).header)
    assert_same_frames(front.frames, read(formed(*others)).frames)
    assert (front.value("oversampling"), front.said("warning")) == ("already removed", "")


@pytest.mark.parametrize(
    ("vendor", "setting", "turned"),
    [
        ("SIEMENS", "auto", True),
        ("Siemens Healthineers", "auto", True),
        ("GE MEDICAL SYSTEMS", "auto", False),
        (None, "auto", False),
        ("siemens", "plain", False),
        ("Philips", "reversed", True),
    ],
)
def test_the_orientation_follows_the_vendor_or_the_setting(vendor, setting, turned):
    front = read(clean(frames=4), header=replace(clean().header, system_vendor=vendor), orientation=setting)
    assert (front.grid.reversed, front.value("orientation")) == (turned, "reversed" if turned else "plain")


@pytest.mark.parametrize(
    "rows", [Axis(9, 9, 9, 9), Axis(10, 10, 10, 7), Axis(9, 9, 9, 6), Axis(9, 9, 18, 12)]
)
@pytest.mark.parametrize("n_columns", [7, 8])
def test_a_reversed_grid_undoes_reversed_kspace(rows, n_columns):
    plain = Grid(rows, Axis(*[n_columns] * 4), 0, rows.encoded, (1, 1, 1))
    image = np.random.default_rng(0).standard_normal((2, rows.solved, n_columns, 2)) @ [1, 1j]
    backwards = [-(np.arange(size) - size // 2) + size // 2 for size in image.shape[1:]]
    kspace = to_kspace(image, (1, 2)).take(backwards[0], 1, mode="wrap").take(backwards[1], 2, mode="wrap")
    turned = replace(plain, reversed=True).to_image(to_image(kspace, (1, 2)))
    np.testing.assert_allclose(turned, plain.to_image(image), atol=1e-9)


def test_pilot_tone_samples_stay_out_of_the_image():
    scan = formed("asymmetric-echo").with_header(user_parameters={"PilotTone": 1})

    def with_tone(level):
        return scan.edited(lambda one: one.data.__setitem__((slice(None), [0, 1, 2, -1]), level))

    assert_same_frames(read(with_tone(1e4)).frames, read(with_tone(0), header=formed().header).frames)


def moved_from(scan, first, **geometry):
    messages = list(scan.messages())
    for readout in messages[N_NOISE + first :]:
        readout.header = replace(readout.header, **geometry)
    return messages


@pytest.mark.parametrize("marks", [[], ["unflagged"], ["repetition-frames"]])
@pytest.mark.parametrize(
    "geometry",
    [
        {"position": (0, 0, 8)},
        {"position": (6, 0, 0)},
        {"read_dir": (0.996, 0, 0.087), "slice_dir": (-0.087, 0, 0.996)},
        {"patient_table_position": (0, 0, -40)},
    ],
    ids=["through", "within", "tilted", "table"],
)
def test_a_moved_slice_starts_afresh_and_no_frame_is_lost_or_mixed(marks, geometry):
    scan = formed(*marks)
    front, expected = read(scan, moved_from(scan, 4 * 40, **geometry)), read(scan).frames
    order = [
        item.stamp.index if isinstance(item, Gathered) else "moved" for item in front.of(Gathered | Moved)
    ]
    assert order == [*range(40), "moved", *range(20)]
    for number, (got, same) in enumerate(zip(front.frames, expected, strict=True)):
        np.testing.assert_array_equal(got.frame.imaging.data, same.frame.imaging.data)
        assert all(
            (getattr(got.stamp.header, name) == value) == (number >= 40) for name, value in geometry.items()
        )
    assert (front.said("warning"), front.status.series) == ("", 2)


def test_a_slice_may_move_before_its_frames_are_found():
    front = read(clean(), moved_from(clean(), 4 * 3, position=(0, 0, 30)))
    assert [one.stamp.index for one in front.frames] == [*range(3), *range(57)]


def test_strays_in_another_plane_at_the_start_open_no_series():
    messages = list(clean().messages())[N_NOISE:]
    front = read(clean(), moved_from(clean(), 0, position=(0, 0, 30))[N_NOISE + 1 : N_NOISE + 4] + messages)
    assert (len(front.frames), front.of(Moved), front.status.dropped) == (60, [], {"stray": 3})


def test_only_the_slice_that_moved_starts_afresh():
    scan = formed("interleaved-slices")
    messages = list(scan.messages())
    for readout in messages[N_NOISE + 8 * 40 + 1 :: 2]:
        readout.header.position = (0, 0, 50)
    assert [item.key.slice for item in read(scan, messages).of(Moved)] == [1]


def test_tracking_jitter_and_a_navigator_in_its_own_plane_are_no_move():
    def offset(readout):
        if readout.header.flags:
            readout.header.position = (0, 50, 0)

    front = read(formed("slice-tracking=12", breath_seconds=0.8).edited(offset))
    assert (len(front.frames), front.of(Moved), front.said("warning")) == (60, [], "")


def test_one_readout_in_another_plane_is_dropped():
    messages = list(clean().messages())
    messages[N_NOISE + 4 * 40 + 2].header.position = (0, 0, 30)
    front = read(clean(), messages)
    assert (len(front.frames), front.of(Moved), front.status.dropped) == (60, [], {"plane": 1})
