"""Scans that are gated, triggered or binned, against their true images."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import psstream
from psstream.arrays.cfl import read_cfl
from psstream.cli.main import main
from psstream.mrd import Flag, Space, write_scan
from tests.acquisition.drawn import assert_right, draw_scan, drawn, outcome_of
from tests.acquisition.helpers import read


def front_of(scan, **settings):
    return read(SimpleNamespace(header=scan.header), scan.messages, output=("final",), **settings)


@pytest.mark.parametrize("seed", range(8))
def test_a_scan_that_nobody_chose_is_right_or_refused_by_name(seed):
    outcome, told = outcome_of(draw_scan(seed))
    assert outcome.startswith("right") or outcome == "refused by name", told


@pytest.mark.parametrize(
    "given",
    [
        {"gating": "retrospective", "reference": "20, 21", "output": "cine", "rejected_beat": 1},
        {"gating": "retrospective", "reference": "20 alone", "ecg": False, "order": "centric"},
        {"gating": "prospective", "reference": "from 0", "output": "window", "spread": True},
        {"gating": "prospective", "acceleration": 1, "no_phase_counter": True, "output": "cine"},
    ],
)
def test_a_segmented_cine_comes_as_phases_timed_from_the_trigger(given):
    assert_right(drawn("segmented", **{"acceleration": 2, "averages": 1, "segment": 8} | given))


def test_a_rejected_beat_is_left_out_and_one_that_is_not_taken_again_is_told_of():
    scan = drawn("segmented", acceleration=1, averages=1, gating="retrospective", rejected_beat=1, noise=0)
    starts = [n for n, one in enumerate(scan.messages) if one.header.physiology_time_stamp[0] == 0]
    front = front_of(scan)
    assert {len(one.frame.imaging) for one in front.frames} == {scan.choices["rows"]}
    assert "1 were taken again" in " ".join(front.status.description["gating"]["evidence"])
    del scan.messages[starts[2] : starts[3]]
    assert "1 beats of the gated scan are irregular" in front_of(scan).said("warning")


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("kind", ["binned lines", "binned spokes"])
def test_readouts_that_were_binned_afterwards_come_as_their_bins(kind, is_sorted):
    scan = drawn(kind, sorted_by_bin=is_sorted, bins=6)
    counts = np.bincount([one.header.idx.phase for one in scan.messages if not one.header.flags])
    assert [len(one.frame.imaging) for one in front_of(scan).frames] == counts.tolist()


def test_a_triggered_scans_cine_spans_the_part_of_the_beat_that_it_has():
    scan, images = drawn("interleaved", counter="triggered", acceleration=3, rows=32, frames=52), []
    psstream.reconstruct_stream(scan.header, scan.messages, images.append, {"output": "cine", "phases": 12})
    times = [float(image.meta["psstream_time_ms"][0]) for image in images]
    assert len(times) == 12
    assert 0 <= times[0] < 50 < 500 < times[-1] < 640


@pytest.mark.parametrize("counter", ["set", "contrast"])
def test_one_reference_scan_serves_every_series(counter):
    assert_right(drawn("single", acceleration=2, reference="from 0", series=counter, one_reference=True))


@pytest.mark.parametrize(
    "given",
    [
        {"interleaved": True, "acceleration": 3, "reference": None},
        {"interleaved": True, "acceleration": 3, "reference": None, "vendor": "Philips"},
        {"interleaved": False, "acceleration": 2, "reference": "separate", "output": "window"},
        {"interleaved": False, "acceleration": 1},
    ],
)
def test_images_a_beat_apart_do_not_lean_on_one_another(given):
    assert_right(drawn("one a beat", beats=18, **given))


@pytest.mark.parametrize("output", ["final", "window"])
def test_an_arterial_input_in_a_second_encoding_space_is_a_series_on_its_own_grid(output):
    scan = drawn(
        "one a beat", beats=8, interleaved=False, acceleration=1, rows=32, oversampling=1, output=output
    )
    main = scan.header.encodings[0]
    small = Space((16, 16, 1), main.recon.field_of_view_mm)
    header = replace(scan.header, encodings=(main, replace(main, encoded=small, recon=small, limits={})))
    messages, series = [], {}
    for one in scan.messages:
        line = one.header.idx.kspace_encode_step_1 - 8
        if 0 <= line < 16 and not one.header.flags & Flag.NOISE:
            idx = replace(one.header.idx, kspace_encode_step_1=line)
            labels = replace(one.header, idx=idx, center_sample=8, encoding_space_ref=1)
            messages.append(replace(one, header=labels, data=0.3 * one.data[:, 8:24]))
        messages.append(one)
    status = psstream.reconstruct_stream(
        header,
        messages,
        lambda image: series.setdefault(image.header.contrast, []).append(image.data[0, 0]),
        {"pixels": "float", "output": output},
    )
    truth = scan.truths[0]([0] * 8)
    assert (status.warnings, tuple(status.matrix), sorted(series)) == ([], (32, 32), [0, 100])
    assert np.corrcoef(np.ravel(series[0]), truth.ravel())[0, 1] > 0.995
    assert np.corrcoef(np.ravel(series[100]), truth[:, ::2, ::2].ravel())[0, 1] > 0.97


def test_a_segmented_scan_that_is_cut_short_is_not_passed_off_as_whole():
    scan = drawn("segmented", acceleration=1, averages=1, spread=False, order="upwards")
    del scan.messages[len(scan.messages) * 2 // 5 :]
    assert "stopped early" in front_of(scan).said("warning")


def test_a_phase_counter_that_stops_at_its_limit_leaves_the_beats_end_to_the_ecg():
    scan = drawn("segmented", acceleration=1, averages=1, gating="retrospective", segment=8)
    for one in scan.messages:
        one.header.idx.phase = min(one.header.idx.phase, 14)
    assert_right(scan)


def test_shots_of_one_image_that_are_taken_again_are_left_out():
    scan = drawn("single", acceleration=1, averages=1, rows=32, noise=0, order="upwards")
    shots, scan.messages = [scan.messages[first::4] for first in range(4)], []
    for beat, (number, gain) in enumerate([(0, 1), (1, 3j), (1, -2), (1, 1), (2, 1), (3, 2j), (3, 1)]):
        for place, one in enumerate(shots[number]):
            stamps = {
                "acquisition_time_stamp": 320 * beat + 2 * place,
                "physiology_time_stamp": (2 * place, 0, 0),
            }
            scan.messages.append(replace(one, header=replace(one.header, **stamps), data=gain * one.data))
    assert_right(scan)


def test_exported_kspace_has_only_the_lines_that_were_acquired(tmp_path):
    scan = drawn("one a beat", beats=8, interleaved=True, acceleration=2, reference=None, rows=32)
    write_scan(tmp_path / "scan.mrd", scan.header, scan.messages)
    assert main(["export", str(tmp_path / "scan.mrd"), "-o", str(tmp_path / "k.cfl")]) == 0
    assert np.count_nonzero(read_cfl(tmp_path / "k.cfl").any(axis=(0, 3))) == 8 * 16


def test_ecg_stamps_that_do_not_keep_time_with_the_phase_counter_are_told_of():
    scan = drawn("segmented", acceleration=1, averages=1, gating="retrospective", segment=4, noise=0)
    for number, one in enumerate(scan.messages):
        one.header.physiology_time_stamp = (round(1.8 * (number % 137)), 0, 0)
    assert "do not keep time with each other" in front_of(scan).said("warning")


def test_a_regular_beat_that_the_next_takes_again_is_left_out():
    scan = drawn("segmented", acceleration=1, averages=1, gating="retrospective", rejected_beat=None, noise=0)
    starts = [n for n, one in enumerate(scan.messages) if one.header.physiology_time_stamp[0] == 0]
    vetoed = [replace(one, data=-one.data) for one in scan.messages[starts[2] : starts[3]]]
    scan.messages[starts[2] : starts[2]] = vetoed
    front = front_of(scan)
    assert {len(one.frame.imaging) for one in front.frames} == {scan.choices["rows"]}
    assert "1 were taken again" in " ".join(front.status.description["gating"]["evidence"])
