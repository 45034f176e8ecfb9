from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from psstream.lab import ScanPlan, simulate
from psstream.mrd import Flag, Space
from psstream.pipeline import Navigator
from tests.acquisition.helpers import N_NOISE, assert_same_frames, clean, formed, read


@pytest.mark.parametrize("sampling", ["paper", "centre-heavy"])
@pytest.mark.parametrize(("rows", "columns", "seed"), [(32, 64, 1), (45, 31, 2), (64, 48, 3)])
def test_a_clean_scan_with_real_coils_is_taken_at_its_word(sampling, rows, columns, seed):
    plan = ScanPlan.realistic(rows=rows, columns=columns, coils=4, frames=36, sampling=sampling, seed=seed)
    front = read(simulate(plan))
    assert (front.said("warning"), front.said("info"), len(front.frames)) == ("", "", 36)
    assert (front.value("centre line"), front.value("centre sample")) == (rows // 2, columns // 2)


def test_once_settled_a_navigator_goes_on_as_it_arrives():
    front = read(formed("slice-tracking", "navigator-flag"))
    delays = [
        n - one.stamp.arrived for one, n in zip(front.items, front.fed, strict=True) if type(one) is Navigator
    ]
    assert delays[0] < 2 * 48
    assert delays[24:] == [0] * 36


@pytest.mark.parametrize(
    ("names", "said"),
    [
        (["navigator-flag"], "flag 24"),
        (["navigator-flag=28"], "flag 28"),
        (["navigator-echo"], "contrast 1 serve contrast 0"),
        (["navigator-echo", "unflagged"], "contrast 1 serve contrast 0"),
        (["navigator-echo", "navigator-flag"], "contrast 1 serve contrast 0"),
    ],
)
def test_navigators_are_known_by_what_they_do(names, said):
    front = read(formed(*names))
    assert_same_frames(front.frames, read(clean()).frames)
    assert said in front.said("info")
    assert not front.said("warning")


def test_one_navigator_serves_every_echo():
    scan = formed("interleaved-contrasts")
    messages = [one for one in scan.messages() if not (one.header.flags and one.header.idx.contrast)]
    frames = read(scan, messages).frames
    first, second = ([one for one in frames if one.stamp.key.contrast == echo] for echo in (0, 1))
    assert len(first) == len(second) == 60
    np.testing.assert_array_equal(first[7].frame.navigator.data, second[7].frame.navigator.data)
    assert not np.allclose(first[7].frame.imaging.data, second[7].frame.imaging.data)


@pytest.mark.parametrize("marks", ["repetition-frames", "unflagged", "feedback-navigators", "waveforms"])
@pytest.mark.parametrize("seconds", [0.05, 0.3, 0.9])
def test_a_breathing_navigator_marks_no_frames(marks, seconds):
    names = [marks] if marks != "waveforms" else []
    front = read(formed(*names, f"breathing-navigator={seconds}"))
    assert_same_frames(front.frames, read(formed(*names)).frames, seconds=0.004)
    assert not front.said("warning")
    assert sum(front.status.skipped.values()) == np.ceil(0.81 / seconds)


def test_a_gated_single_image_stays_one_image():
    front = read(formed("one-frame=1", "breathing-navigator=0.4", repetition_time_ms=20.0))
    assert [len(one.frame.imaging) for one in front.frames] == [48]


def test_junk_under_flag_24_is_no_navigator_however_steadily_it_comes():
    scan, messages = formed("repetition-frames"), []
    for number, readout in enumerate(scan.messages()):
        if number >= N_NOISE and number % 4 == 0:
            junk = deepcopy(readout)
            junk.header.flags, junk.data[:] = Flag.PHASE_CORRECTION, 50
            messages.append(junk)
        messages.append(readout)
    front = read(scan, messages)
    assert_same_frames(front.frames, read(scan).frames)
    assert front.status.skipped == {"phase correction": 60}


@pytest.mark.parametrize("count", [1, 3, 70, 200])
def test_strays_ahead_of_the_scan_decide_nothing(count):
    front = read(formed(f"strays-first={count}"))
    assert_same_frames(front.frames, read(clean()).frames)
    assert (front.status.coils, front.status.dropped) == (3, {"channels": count})


@pytest.mark.parametrize("fault", ["samples", "partition", "stray"])
def test_strays_of_another_length_partition_or_slice_are_dropped(fault):
    messages = list(clean().messages())
    strays = deepcopy(messages[N_NOISE + 1 : N_NOISE + 4] * 2)
    for stray in strays:
        stray.data = stray.data[:, :30] if fault == "samples" else stray.data
        stray.header.idx.kspace_encode_step_2 = 3 * (fault == "partition")
        stray.header.idx.slice = 9 * (fault == "stray")
        stray.header.acquisition_time_stamp = clean().time_stamp(0)
    front = read(clean(), messages[:N_NOISE] + strays + messages[N_NOISE:])
    assert_same_frames(front.frames, read(clean()).frames, seconds=0.03)
    assert (front.status.dropped, front.grid.echo) == ({fault: 6}, (-0.5, 0.5))
    assert front.said("warning")


@pytest.mark.parametrize("flag", [Flag.SURFACE_COIL, Flag.DUMMY, Flag.PHASE_CORRECTION, Flag.HP_FEEDBACK])
def test_a_flag_that_skips_much_or_all_of_the_scan_is_named(flag):
    messages = list(clean().messages())
    for readout in messages[N_NOISE + 120 :]:
        readout.header.flags |= flag
    assert f"look like image data were skipped for flag {flag.bit_length()}" in read(clean(), messages).said(
        "warning"
    )
    for readout in messages[N_NOISE:]:
        readout.header.flags |= flag
    if flag == Flag.SURFACE_COIL:
        assert_same_frames(read(clean(), messages).frames, read(clean()).frames)
        return
    with pytest.raises(ValueError, match=f"240 are skipped for flag {flag.bit_length()}"):
        read(clean(), messages)


def test_an_adjustment_is_still_a_noise_measurement():
    scan = formed("all-skipped")
    deep = replace(scan.encoding, encoded=Space((40, 48, 32)))
    assert read(scan, header=replace(scan.header, encodings=(deep,))).status.skipped == {"dummy": 240}


@pytest.mark.parametrize("marks", [[], ["unflagged"], ["repetition-frames"], ["phase-frames"]])
def test_labels_that_never_change_are_refused(marks):
    with pytest.raises(ValueError, match=r"labelled as line 0.*kspace_encode_step_1"):
        read(formed("no-line-labels", *marks))


@pytest.mark.parametrize("mode", ["separate", None])
@pytest.mark.parametrize("place", ["first", "last"])
@pytest.mark.parametrize(("n_lines", "missing"), [(24, 0), (17, 0), (40, 0), (24, 5)])
def test_calibration_lines_numbered_on_their_own_go_to_the_centre(n_lines, missing, place, mode):
    scan = formed(f"separate-calibration={n_lines}").with_encoding(calibration_mode=mode)
    messages = list(scan.messages())
    references, imaging = messages[N_NOISE : N_NOISE + n_lines - missing], messages[N_NOISE + n_lines :]
    front = read(scan, references + imaging if place == "first" else imaging + references)
    (gathered,) = front.frames
    assert gathered.frame.reference.rows.tolist() == [24 - n_lines // 2 + n for n in range(n_lines - missing)]
    assert gathered.frame.imaging.rows.tolist() == list(range(0, 48, 2))
    assert "numbered on their own" in front.said("info" if mode else "warning")


def test_calibration_lines_that_come_after_the_survey_are_placed_too():
    references = list(formed("separate-calibration=16").messages())[N_NOISE : N_NOISE + 16]
    messages = list(clean().messages())
    frames = read(clean(), messages[:200] + references + messages[200:]).frames
    assert np.concatenate([one.frame.reference.rows for one in frames]).tolist() == list(range(16, 32))
