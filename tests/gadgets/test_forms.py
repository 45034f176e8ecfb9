"""What real scanners send, each form through a real socket."""

import shutil
import subprocess
from copy import deepcopy
from dataclasses import replace
from functools import cache
from itertools import groupby

import h5py
import numpy as np
import pytest

from psstream.lab import score
from psstream.lab.forms import FORMS, with_forms
from psstream.mrd import Flag, open_recording
from psstream.recon import machine
from psstream.service import ServerError
from tests.gadgets.helpers import frame_numbers, pixels, send, small_scan

OUTPUT = "window,final"
SAME_DB = 50
MIXTURES = [
    (
        "oversampling",
        "discard",
        "reversed",
        "unset-centre",
        "line-offset",
        "feedback-navigators",
        "waveforms",
    ),
    ("unflagged", "dummy", "off-grid", "surface-coil", "midnight"),
    ("earlier-noise", "reordered-coils", "noise-dwell", "scale=1e12"),
    ("interleaved-slices", "sets", "repetition-frames=65500", "oblique"),
    ("siemens", "slices", "oversampling", "reversed", "wrong-centre-sample=0.2", "slice-tracking"),
    ("navigator-echo", "unflagged"),
    ("navigator-echo", "navigator-flag", "strays-first=60", "stamp-unit=1", "frame-tr"),
    ("repetition-frames", "breathing-navigator=0.2"),
    ("unflagged", "breathing-navigator=0.1", "wrong-centre-line=0.1"),
    ("feedback-navigators", "breathing-navigator=0.1"),
    ("unflagged", "phase-correction", "feedback"),
    ("scale=1e-25",),
    ("scale=1e25",),
]
# Least PSNR against the truth, in dB, where data are missing or added. The clean scan has about 43.
CLOSE_DB = {
    ("one-frame",): 35,
    ("one-frame=3",): 30,
    ("calibration",): 42,
    ("separate-calibration",): 35,
    ("separate-calibration=17",): 35,
    ("uneven-frames",): 40,
    ("phase-resolution",): 27,
    ("partial-fourier",): 35,
    ("partial-fourier", "scanner-centre"): 35,
    ("partial-fourier", "wrong-centre-line"): 35,
    ("asymmetric-echo",): 38,
    ("asymmetric-echo", "wrong-centre-sample=0.5"): 38,
    ("asymmetric-echo", "reversed", "discard", "oversampling"): 38,
    ("interpolation",): 42,
    ("no-noise",): 42,
    ("loud-channel",): 41,
    ("no-noise", "loud-channel"): 41,
    ("no-noise", "dead-channel", "scale=1e-20"): 42,
}
REFUSALS = {
    "radial": "follow none of the usual schemes",
    "partitions": "3-D",
    "multiband": "multiband",
    "no-common-line": "no line is common",
    "nothing-usable": "no usable readouts.*not finite",
    "no-line-labels": "every imaging readout is labelled as line 0",
    "all-skipped": r"no usable readouts: 288 are skipped for flag 27 \(dummy\)",
    "huge-matrix": "cannot fill the header's encoded matrix of 1024 x 1024",
}


@cache
def clean_movies(service):
    return [pixels(series) for series in send(service, small_scan(), output=OUTPUT)[0]]


def send_formed(service, *names, clean=None, **settings):
    scan = with_forms(clean or small_scan(), *names)
    if scan.earlier:
        series, status = send(service, scan.earlier)
        assert (series, status.outcome) == ([], "completed")
    return scan, *send(service, scan, **{"output": OUTPUT} | settings)


def test_every_form_is_tried():
    tried = {names[0] for names in CLOSE_DB} | set(REFUSALS) | {"moved-slice"}
    assert {name for name, form in FORMS.items() if form.outcome != "same"} <= tried


@pytest.mark.parametrize(
    "names", [(name,) for name, form in FORMS.items() if form.outcome == "same"] + MIXTURES, ids="+".join
)
def test_a_form_gives_the_clean_scans_images(service, names):
    scan, series, _ = send_formed(service, *names)
    assert len(series) == 2 * len(scan.series)
    for number, expected in enumerate(scan.series):
        mine = [
            images
            for images in series
            if all(getattr(images[0].header, name) == value for name, value in expected.counters.items())
        ]
        for images, clean in zip(mine, clean_movies(service), strict=True):
            assert frame_numbers(images) == list(range(scan.n_frames))
            assert score(pixels(images), scan.expected(clean, number)).psnr > SAME_DB


@pytest.mark.parametrize("names", CLOSE_DB, ids="+".join)
def test_a_form_with_other_data_is_close_to_the_truth(service, names):
    scan, series, _ = send_formed(service, *names)
    for images in series:
        assert frame_numbers(images) == list(range(scan.n_frames))
        assert score(pixels(images), scan.truth).psnr > CLOSE_DB[names]


@pytest.mark.parametrize("name", REFUSALS)
def test_a_form_that_cannot_be_reconstructed_is_refused_by_name(service, name):
    with pytest.raises(ServerError, match=REFUSALS[name]) as refusal:
        send_formed(service, name)
    assert not refusal.value.reply.images


@pytest.mark.parametrize("form", ["unflagged", "repetition-frames"])
@pytest.mark.parametrize(("navigator_lines", "lines_per_frame"), [(1, 1), (2, 3), (3, 4), (1, 4)])
def test_navigators_are_found_whatever_the_frames_layout(service, form, navigator_lines, lines_per_frame):
    clean = small_scan(navigator_lines=navigator_lines, lines_per_frame=lines_per_frame, frames=130)
    (expected,), _ = send(service, clean, output="final")
    _, (images,), _ = send_formed(service, form, clean=clean, output="final")
    assert score(pixels(expected), clean.truth).psnr > 38
    assert score(pixels(images), pixels(expected)).psnr > SAME_DB


@pytest.mark.parametrize("form", ["unflagged", "repetition-frames", "feedback-navigators"])
def test_many_imaging_readouts_a_frame(service, form):
    clean = small_scan(lines_per_frame=17, repetition_time_ms=1.0, frames=40)
    _, (images,), _ = send_formed(service, form, clean=clean, output="window")
    assert score(pixels(images), clean.truth).psnr > 38


def test_the_navigator_setting_names_the_line_or_insists_on_the_flag(service):
    _, series, status = send_formed(service, "unflagged", navigator="18")
    assert status.navigator == "recurring line 18"
    assert np.array_equal(pixels(series[0]), clean_movies(service)[0])
    with pytest.raises(ServerError, match=r"no readout has flag 23.*navigator=auto"):
        send_formed(service, "unflagged", navigator="flag")
    with pytest.raises(ServerError, match="navigator names the lines 99"):
        send_formed(service, "unflagged", navigator="99")


def test_a_scan_with_nothing_to_mark_its_frames_asks_for_the_setting(service):
    scan = small_scan()
    imaging = (readout for readout in scan.messages() if not readout.header.flags & Flag.NAVIGATION)
    with pytest.raises(ServerError, match="set navigator"):
        send(service, scan, imaging)


def test_a_sequence_that_never_images_the_navigators_line(service):
    scan = small_scan()
    messages = [
        one for one in scan.messages() if one.header.flags or one.header.idx.kspace_encode_step_1 != 18
    ]
    (images,), _ = send(service, scan, messages, output="final")
    assert score(pixels(images), scan.truth).psnr > 42


def test_an_accelerated_scan_without_calibration_lines_is_refused(service):
    scan = with_forms(small_scan(), "one-frame")
    messages = (one for one in scan.messages() if one.header.flags != Flag.CALIBRATION)
    with pytest.raises(ServerError, match="no calibration lines"):
        send(service, scan, messages)


def test_a_matrix_that_will_not_fit_is_refused(service, monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 1e5)
    with pytest.raises(ServerError, match=r"a matrix of 37 x 44 needs about .* lower rank or coils"):
        send(service, small_scan())


@pytest.mark.parametrize("coils", [1, 128])
def test_any_number_of_coils(service, coils):
    scan = small_scan(coils=coils, rows=24, columns=20, frames=96)
    (images,), status = send(service, scan)
    assert status.coils == coils
    assert score(pixels(images), scan.truth).psnr > 30


def test_an_unset_centre_with_an_asymmetric_echo_asks_for_the_setting(service):
    with pytest.raises(ServerError, match="set centresample"):
        send_formed(service, "asymmetric-echo", "unset-centre")
    _, told, _ = send_formed(service, "asymmetric-echo", "unset-centre", centresample=11)
    assert np.array_equal(pixels(told[0]), pixels(send_formed(service, "asymmetric-echo")[1][0]))


def test_oversampling_that_the_header_omits_is_assumed_with_a_warning_or_set(service):
    scan = replace(with_forms(small_scan(), "oversampling"), header=small_scan().header)
    for settings in ({}, {"oversampling": 2}):
        (images,), status = send(service, scan, **settings)
        assert score(pixels(images), clean_movies(service)[0]).psnr > SAME_DB
        assert any("taken for oversampling" in text for text in status.warnings) == (not settings)


@pytest.mark.parametrize("name", ["non-finite", "off-grid"])
def test_strays_are_counted_and_reported(service, name):
    status = send_formed(service, name)[2]
    assert status.dropped == {name: 8}
    assert any(f"8 {name}" in warning for warning in status.warnings)


@pytest.mark.parametrize("fault", ["navigator", "off-grid navigator", "partition"])
def test_a_stray_in_the_middle_of_a_frame_changes_nothing(service, fault):
    messages = list(small_scan().messages())
    stray = deepcopy(messages[32 + 4 * 50 + (fault == "partition")])
    if fault == "navigator":
        stray.data[:] = np.nan
    else:
        setattr(stray.header.idx, f"kspace_encode_step_{2 if fault == 'partition' else 1}", 999)
    messages.insert(32 + 4 * 50 + 2, stray)
    (images,), status = send(service, small_scan(), messages)
    assert np.array_equal(pixels(images), clean_movies(service)[0])
    assert sum([*status.dropped.values(), *status.skipped.values()]) == 1


def test_partitions_that_the_header_does_not_declare_are_refused(service):
    with pytest.raises(ServerError, match="several partitions: 3-D"):
        send(service, replace(with_forms(small_scan(), "partitions"), header=small_scan().header))


def test_unflagged_navigators_at_uneven_intervals_are_found_with_a_warning(service):
    clean = small_scan(frames=150)
    scan, (images,), status = send_formed(service, "unflagged", "uneven-frames", clean=clean, output="final")
    # No rule can tell imaging's visits to the line from navigators, so each run of it is a frame.
    lines = [readout.header.idx.kspace_encode_step_1 for readout in scan.messages()][32:]
    assert len(images) == sum(line == 18 for line, _ in groupby(lines))
    assert any("recurs unevenly" in warning for warning in status.warnings)


@pytest.mark.parametrize(("value", "reason"), [(np.nan, "non-finite"), (1e30, "spike")])
@pytest.mark.parametrize("form", ["feedback-navigators", "unflagged"])
def test_a_spoilt_navigator_or_line_costs_no_frame(service, form, value, reason):
    scan = with_forms(small_scan(), form)
    messages = list(scan.messages())
    for place in (32 + 4 * 50, 32 + 4 * 60 + 2):
        messages[place].data[0, 0] = value
    (images,), status = send(service, scan, messages)
    assert status.dropped == {reason: 2}
    assert score(pixels(images), scan.truth).psnr > 41


@pytest.mark.parametrize(
    ("names", "said"),
    [((), "in the scan"), (("earlier-noise",), "stored"), (("no-noise",), "none")],
)
def test_the_status_says_which_noise_was_used(service, names, said):
    assert send_formed(service, *names)[2].noise.startswith(said)


def test_stored_noise_is_matched_to_reordered_coils_of_unequal_gain(service):
    _, series, status = send_formed(service, "earlier-noise", "coil-gains", "reordered-coils")
    assert not status.warnings
    assert score(pixels(series[0]), pixels(send_formed(service, "coil-gains")[1][0])).psnr > 80


def test_loud_and_unequal_channels_are_found_without_a_noise_scan(service):
    _, _, status = send_formed(service, "no-noise", "loud-channel", output="final")
    (warning,) = status.warnings
    assert warning.startswith("loud channels are weighed down, counted from 0: 4; check the coil")
    _, (measured,), _ = send_formed(service, "coil-gains", output="final")
    scan, (estimated,), _ = send_formed(service, "coil-gains", "no-noise", output="final")
    assert score(pixels(estimated), scan.truth).psnr > score(pixels(measured), scan.truth).psnr - 1 > 38


def test_a_moved_slice_is_a_new_series_with_its_own_geometry(service):
    scan, (before, after), status = send_formed(
        service, "moved-slice", clean=small_scan(frames=140), output="window"
    )
    for images, truth, depth in ((before, scan.truth[:70], 0), (after, scan.truth[70:, :, ::-1], 30)):
        assert frame_numbers(images) == list(range(70))
        assert {image.header.position for image in images} == {(0, 0, depth)}
        assert score(pixels(images), truth).psnr > 40
    assert not status.warnings


@pytest.mark.parametrize(
    ("sampling", "names", "least_db"),
    [
        ({"sampling": "interleaved", "calibration_lines": 8}, ("siemens", "frame-tr"), 35),
        ({"sampling": "interleaved"}, ("no-counters", "partial-fourier"), 30),
        ({"sampling": "comb"}, ("no-counters", "asymmetric-echo", "slices"), 30),
    ],
)
def test_scans_without_a_navigator_give_every_frame_in_every_output(service, sampling, names, least_db):
    clean = small_scan(rows=36, coils=8, lines_per_frame=9, frames=30, **sampling)
    scan, series, status = send_formed(service, *names, clean=clean, output="window,live,final")
    assert len(series) == 3 * len(scan.series)
    for number, images in enumerate(series):
        assert frame_numbers(images) == list(range(30))
        assert score(pixels(images), scan.expected(clean.truth, number // 3)).psnr > least_db
    assert status.navigator.startswith("no navigator")
    assert not status.warnings


def test_missing_stored_noise_is_said_not_passed_over(service):
    _, status = send(service, with_forms(small_scan(seed=5), "earlier-noise"))
    assert status.noise.startswith("none")
    assert "not in the store" in status.warnings[0]


def test_a_segmented_cine_is_sorted_by_its_phase_counter(service):
    clean = small_scan(lines_per_frame=37, repetition_time_ms=2.0, frames=12)
    scan = with_forms(clean, "phase-frames")
    noise, readouts = list(scan.messages())[:32], list(scan.messages())[32:]
    readouts = [one for place, one in enumerate(readouts) if place % 38]
    readouts.sort(key=lambda one: (one.header.idx.kspace_encode_step_1 // 6, one.header.idx.phase))
    (images,), _ = send(service, scan, noise + readouts, rank=20)
    assert [image.header.phase for image in images] == list(range(12))
    assert score(pixels(images), clean.truth).psnr > 40


GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"


@pytest.mark.skipif(not shutil.which(GENERATOR), reason="ismrmrd-tools is not installed")
@pytest.mark.parametrize(
    ("options", "n_frames", "least_db"),
    [
        ("-n 0", 1, 40),
        ("-n 0.01 -C -r 3 -k", 3, 35),
        ("-n 0 -a 2 -w 16 -r 4", 8, 35),
        ("-n 0.005 -a 4 -w 16 -r 8", 32, 33),
    ],
)
def test_the_ismrmrd_generators_phantom(service, tmp_path, options, n_frames, least_db):
    path = tmp_path / "phantom.h5"
    subprocess.run([GENERATOR, "-m", "64", "-o", path, *options.split()], check=True, capture_output=True)
    with h5py.File(path) as file:
        coils = file["dataset/coil_images"][0]
    truth = np.sqrt((coils["real"] ** 2 + coils["imag"] ** 2).sum(0))[:, 32:96]
    with open_recording(path) as recording:
        (images,), _ = send(service, recording, rank=20)
    assert len(images) == n_frames
    assert score(pixels(images), np.broadcast_to(truth, (n_frames, 64, 64))).psnr > least_db
