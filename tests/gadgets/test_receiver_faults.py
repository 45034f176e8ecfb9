"""A receiver that fails during a scan costs only what it must, and the fault is named."""

import re
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from psstream.lab import ScanPlan, score, simulate
from psstream.lab.forms import with_forms
from psstream.pipeline import GadgetError
from psstream.recon.subspace.basis import Basis
from tests.gadgets.helpers import frame_numbers, pixels, run, small_scan

KINDS = {
    "paper": {"frames": 240},
    "many coils": {"frames": 240, "coils": 16},
    "comb": {"sampling": "comb", "lines_per_frame": 8, "frames": 100},
    "radial": {"trajectory": "radial", "navigator_lines": 0, "lines_per_frame": 8, "frames": 80},
}
FAULTS = {
    "dies": lambda samples, noise: noise,
    "falls silent": lambda samples, noise: 0 * samples,
    "halves": lambda samples, noise: samples / 2,
    "turns": lambda samples, noise: samples * 1j,
    "turns loud": lambda samples, noise: samples + 100 * noise,
}


@cache
def scan_of(kind):
    return simulate(
        ScanPlan(**{"rows": 32, "columns": 32, "coils": 6, "noise_correlation": 0.3} | KINDS[kind])
    )


def with_fault(scan, fault, frame, channel=2):
    messages, random = list(scan.messages()), np.random.default_rng(0)
    for readout in messages[32 + frame * scan.plan.readouts_per_frame :]:
        readout.data = readout.data.copy()
        noise = 0.007 * random.normal(size=(readout.data.shape[1], 2)) @ [1, 1j]
        readout.data[channel] = FAULTS[fault](readout.data[channel], noise)
    return messages


def told(status):
    return [text for text in status.warnings if "channels" in text or "noise" in text]


def untrusted(images):
    return [
        int(image.meta["psstream_frame"][0])
        for image in images
        if image.meta.get("psstream_trusted") == ["0"]
    ]


def with_gains(scan, gains):
    """Scale the signal by `gains(frame, channels)`, and keep the noise at its level."""
    messages, random = list(scan.messages()), np.random.default_rng(0)
    level = np.std([one.data for one in messages[:32]]) / 2**0.5
    for number, one in enumerate(messages[32:], 32):
        frame = (number - 32) // scan.plan.readouts_per_frame
        gain = np.reshape(gains(frame, np.arange(len(one.data))), (-1, 1))
        noise = level * random.normal(size=(*one.data.shape, 2)) @ [1, 1j]
        messages[number] = replace(
            one, data=(gain * one.data + np.maximum(1 - gain**2, 0) ** 0.5 * noise).astype("c8")
        )
    return messages


@cache
def never_there(kind):
    """The images of a scan whose channel 2 was never there."""
    scan, messages = scan_of(kind), list(scan_of(kind).messages())
    for readout in messages:
        readout.data = readout.data * (np.arange(len(readout.data)) != 2)[:, None].astype(np.float32)
    return run(scan, messages, output="window,live,final")[0]


@pytest.mark.parametrize(
    ("kind", "fault", "share"),
    [*(("paper", fault, 0.5) for fault in FAULTS), ("paper", "dies", 0.07)]
    + [(kind, "dies", 0.5) for kind in ("many coils", "comb", "radial")],
)
def test_a_failing_channel_is_named_and_left_out(kind, fault, share):
    scan = scan_of(kind)
    frame = round(share * scan.n_frames)
    series, status = run(scan, with_fault(scan, fault, frame), output="window,live,final")
    assert re.search(rf"at frame {frame} of slice 0 .* left out, counted from 0: 2;", " ".join(told(status)))
    late = slice(-scan.n_frames // 4, None)
    for images, wanted, part in zip(series, never_there(kind), (late, late, slice(None)), strict=True):
        assert frame_numbers(images) == list(range(scan.n_frames))
        trusted = np.setdiff1d(range(scan.n_frames)[part], untrusted(images))
        assert len(trusted) > 0.65 * len(images[part])
        assert score(pixels(images)[trusted], pixels(wanted)[trusted]).psnr > 40


@pytest.mark.parametrize("kind", ["paper", "comb", "radial"])
@pytest.mark.parametrize("event", [{"shift_at": 1.2}, {"deep_breath_at": 1.5}, {"contrast_at": 0.5}], ids=str)
def test_what_a_patient_does_is_not_blamed_on_a_coil(kind, event):
    options = KINDS[kind] | {"rows": 32, "columns": 32, "coils": 12, "phase_field_of_view": 1}
    _, status = run(simulate(ScanPlan.realistic(**options | event)), output="final", method="lsqr", rank=2)
    assert not any("channels" in text for text in status.warnings)


@pytest.mark.parametrize("kind", ["paper", "radial"])
@pytest.mark.parametrize("length", [6, 1000])
def test_frames_without_any_signal_are_told_and_not_trusted(kind, length):
    scan = scan_of(kind)
    lost = range(scan.n_frames)[scan.n_frames // 2 :][:length]
    series, status = run(
        scan, with_gains(scan, lambda frame, _: frame not in lost), output="window,live,final"
    )
    (warning,) = told(status)
    assert warning.startswith(f"all channels lose their signal at frame {lost[0]} ")
    for images in series:
        assert set(lost[images[0].meta["psstream_output"] == ["live"] :]) <= set(untrusted(images))
        assert length == 1000 or scan.n_frames - 1 not in untrusted(images)


@pytest.mark.parametrize(
    ("gains", "words"),
    [
        (
            lambda frame, n: 0.5 if frame >= 120 else 1,
            "all channels change their gain at frame 120 .* 0.5 times",
        ),
        (lambda frame, n: (n == 5) | (frame < 120), "left out, counted from 0: 0, 1, 2, 3, 4;"),
        (
            lambda frame, n: np.where((n == 5) | (frame < 120), 1, 0.5),
            "left out, counted from 0: 0, 1, 2, 3, 4;",
        ),
        (
            lambda frame, n: np.where(n < 3, np.clip((170 - frame) / 120, 0, 1), 1),
            "left out, counted from 0: 0, 1, 2;",
        ),
        (lambda frame, n: n > 1, "only noise, counted from 0: 0, 1;"),
        (lambda frame, n: (n > 1) | (frame > 120), "only noise, counted from 0: 0, 1; they are left out"),
        (lambda frame, n: 4 if frame >= 120 else 1, "all channels change their gain at frame 120 "),
        (
            lambda frame, n: np.where(n < 2, np.interp(frame, [60, 170], [1, 0.3]), 1),
            "left out, counted from 0: 0, 1;",
        ),
    ],
    ids=[
        "all halve",
        "most die",
        "most halve",
        "half fade",
        "dead from the start",
        "late",
        "all rise",
        "some fade",
    ],
)
def test_the_channels_at_fault_are_named_and_no_others(gains, words):
    _, status = run(scan := scan_of("paper"), with_gains(scan, gains), output="final")
    # A fading channel can cross the limit twice, and is then named once before it is left out.
    *earlier, warning = told(status)
    assert re.search(words, warning)
    assert all(re.search(r"\((counted.*?)\)", text)[1] + ";" in warning for text in earlier)


def test_a_gain_that_flickers_is_left_out_in_the_end():
    scan = scan_of("paper")
    messages = with_gains(scan, lambda frame, n: 1 + 2 * (n < 2) * (frame >= 120 and frame % 30 < 15))
    _, status = run(scan, messages, output="final")
    assert re.search("at frame 120 .* left out, counted from 0: 0, 1;", told(status)[-1])


def test_a_short_dropout_costs_only_its_own_frames():
    scan = scan_of("paper")
    (images,), status = run(scan, with_gains(scan, lambda frame, n: (n > 2) | (frame != 200)), output="final")
    (clean,), _ = run(scan, output="final")
    (warning,) = told(status)
    assert "(counted from 0: 0, 1, 2) lose their signal or change their gain at frame 200 " in warning
    assert untrusted(images) == list(range(198, 203))
    assert score(pixels(images)[:190], pixels(clean)[:190]).psnr > 40


@pytest.mark.parametrize("kind", ["paper", "radial"])
@pytest.mark.parametrize(
    "gains",
    [
        lambda frame, n: 1 - 2 * np.exp((20 - frame) / (25 + 3 * n)) * (frame >= 20),
        lambda frame, n: 1 - np.exp(-((frame + 10) % 50) / 40),
        lambda frame, n: 0.3 + 0.7 * np.exp(-frame / 15),
        lambda frame, n: np.where(n % 2, 0.05, 1),
    ],
    ids=["inversion", "saturation", "steady state", "far coils"],
)
def test_what_a_sequence_does_is_not_blamed_on_a_coil(kind, gains):
    _, status = run(scan := scan_of(kind), with_gains(scan, gains), output="final", method="lsqr", rank=2)
    assert not told(status)


@pytest.mark.parametrize("level", [0, 0.01])
def test_a_set_without_signal_is_named_as_a_set(level):
    scan, random = small_scan(frames=100), np.random.default_rng(0)
    messages = list(scan.messages())
    for readout in messages[32:]:
        other = deepcopy(readout)
        other.header.idx.set = 1
        noise = level * random.normal(size=(*readout.data.shape, 2)) @ [1, 1j]
        messages += [replace(readout, data=noise.astype("c8")), other]
    del messages[32 : 32 + 100 * scan.plan.readouts_per_frame]
    series, status = run(scan, messages, output="final")
    assert any("slice 0, set 0" in text for text in status.warnings)
    assert {images[0].header.set: len(untrusted(images)) for images in series} == {1: 0} | (
        {0: 100} if level else {}
    )


def zeroed(scan, numbers):
    return [replace(one, data=one.data * (n not in numbers)) for n, one in enumerate(scan.messages(), -32)]


def test_readouts_of_zeros_are_lost_and_cost_no_others():
    scan = small_scan(frames=150)
    (images,), status = run(scan, zeroed(scan, {300, 301, 342, 383, 420}), output="final")
    (clean,), _ = run(scan, output="final")
    assert status.dropped == {"zeros": 5}
    assert score(pixels(images), scan.truth).psnr > score(pixels(clean), scan.truth).psnr - 0.5


@pytest.mark.parametrize("form", [(), ("unflagged",)])
def test_zeros_to_the_end_give_no_frames(form):
    clean = small_scan(frames=150)
    scan = with_forms(clean, *form)
    series, status = run(scan, zeroed(scan, range(400, 600)), output="window,live,final")
    assert any("imaging readouts of slice 0 were all dropped" in text for text in status.warnings)
    for images in series:
        assert frame_numbers(images) == list(range(100))
        assert score(pixels(images), clean.truth[:100]).psnr > 38


@pytest.mark.parametrize("empty", range(3))
def test_an_empty_slice_is_named_and_costs_no_other(empty):
    clean = small_scan(frames=150)
    scan = with_forms(clean, "slices=3")
    messages = list(scan.messages())
    for readout in messages[32:]:
        readout.data = readout.data * (readout.header.idx.slice != empty)
    series, status = run(scan, messages, output="window,final")
    assert any(text.startswith(f"slice {empty} gives no") for text in status.warnings)
    assert {images[0].header.slice for images in series} == set(range(3)) - {empty}
    for images in series:
        assert score(pixels(images), scan.expected(clean.truth, images[0].header.slice)).psnr > 38


@pytest.mark.parametrize("output", ["window", "final"])
def test_a_failed_solve_costs_one_slice_and_is_told_in_the_users_terms(output, monkeypatch):
    decompose, failures = Basis.of, iter([True])

    def failing_once(*arguments):
        if next(failures, False):
            raise np.linalg.LinAlgError("Singular matrix")
        return decompose(*arguments)

    monkeypatch.setattr(Basis, "of", failing_once)
    (images,), status = run(with_forms(small_scan(), "slices"), output=output)
    assert (images[0].header.slice, len(images)) == (1, 72)
    assert re.match("slice 0 gives no .* the readouts do not determine an image", status.warnings[0])
    failures = iter([True])
    with pytest.raises(GadgetError, match="the readouts do not determine an image"):
        run(small_scan(), output=output)


@pytest.mark.parametrize("gain", [0.4, 3])
def test_a_brief_change_of_all_gains_is_told_of_and_its_final_frames_are_marked(gain):
    scan = scan_of("paper")
    messages = list(scan.messages())
    for readout in messages[32 + 4 * 100 : 32 + 4 * 118]:
        readout.data = readout.data * np.float32(gain)
    (images,), status = run(scan, messages, output="final")
    assert any("for a moment all channels change their gain at frame 100" in one for one in status.warnings)
    assert {image.meta["psstream_trusted"][0] for image in images[100:118]} == {"0"}
