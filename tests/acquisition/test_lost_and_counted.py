"""Beats, lost readouts and counters, in scans that are written out here readout by readout."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import psstream
from psstream.acquisition.timing import frame_seconds
from psstream.mrd import Flag, Space
from tests.acquisition.drawn import drawn
from tests.acquisition.helpers import N_NOISE, clean, read


@pytest.fixture(scope="module")
def still():
    scan = drawn("single", acceleration=1, averages=1, rows=32, noise=0, order="upwards", TR=0.005)
    return SimpleNamespace(header=scan.header, lines=scan.messages)


def line(still, row, ms, since_ms=0, **counters):
    one = still.lines[row]
    stamps = {
        "acquisition_time_stamp": 1000 + int(ms / 2.5),
        "physiology_time_stamp": (int(since_ms / 2.5), 0, 0),
    }
    return replace(one, header=replace(one.header, idx=replace(one.header.idx, **counters), **stamps))


def segmented(still, beats):
    starts = np.cumsum([0] + [ms for _, ms in beats]).tolist()
    return [
        line(still, 8 * segment + n % 8, start + 5 * n, 5 * n, phase=n // 8)
        for start, (segment, ms) in zip(starts, beats, strict=False)
        for n in range(ms // 5)
    ]


def images_of(still, messages, output):
    images = []
    psstream.reconstruct_stream(still.header, messages, images.append, {"output": output, "phases": 4})
    return images


@pytest.mark.parametrize(
    ("beats", "expected"),
    [
        ([(0, 800), (1, 1600), (2, 800), (3, 800)], [4, 4, 1, 800, 800, 1600]),
        ([(0, 800), (1, 480), (1, 880), (2, 720), (3, 800)], [5, 4, 1, 800, 720, 880]),
    ],
)
def test_a_gated_cine_records_its_true_beats(still, beats, expected):
    final, *_, cine = images_of(still, segmented(still, beats), "final,cine")
    names = "beats", "beats_used", "beats_irregular", "beat_ms", "shortest_beat_ms", "longest_beat_ms"
    assert [float(cine.meta[f"psstream_{name}"][0]) for name in names] == pytest.approx(expected, abs=3)
    assert [int(cine.meta[f"psstream_{name}"][0]) for name in names[:3]] == expected[:3]
    assert float(final.meta["psstream_frame_ms"][0]) == pytest.approx(40, abs=1)


@pytest.mark.parametrize("has_ecg", [True, False])
def test_sorted_readouts_show_their_beats_or_else_none_are_claimed(still, has_ecg):
    times = sorted(range(0, 4800, 5), key=lambda ms: ms % 810 // 135)
    messages = [line(still, ms // 5 * 7 % 32, ms, ms % 810 * has_ecg, phase=ms % 810 // 135) for ms in times]
    meta = images_of(still, messages, "cine")[0].meta
    assert meta.get("psstream_beats") == (["6"] if has_ecg else None)
    assert float(meta.get("psstream_beat_ms", [0])[0]) == pytest.approx(810 * has_ecg, abs=3)


@pytest.mark.parametrize(("first", "stop"), [(120, 200), (122, 200), (120, 202), (122, 202)])
def test_no_frame_reaches_across_lost_readouts(first, stop):
    scan = clean()
    messages = list(scan.messages())
    for number, one in enumerate(messages[N_NOISE:]):
        one.data[:] = 0 if first <= number < stop else one.data
    whole = {round(one.stamp.seconds, 4): one.frame.imaging.rows for one in read(scan).frames}
    frames = read(scan, messages).frames
    assert 39 <= len(frames) <= 41
    for one in frames:
        assert set(one.frame.imaging.rows) <= set(whole[round(one.stamp.seconds, 4)])


@pytest.mark.parametrize("lost", [0, 1])
def test_the_slice_whose_images_end_early_is_named(still, lost):
    messages = [line(still, n % 32, 5 * n, repetition=n // 64, slice=n // 32 % 2) for n in range(640)]
    for n in range(512, 640):
        messages[n] = replace(messages[n], data=messages[n].data * (n // 32 % 2 != lost))
    said = read(still, messages).said("warning")
    assert f"the last 64 imaging readouts of slice {lost}" in said
    assert f"slice {1 - lost}" not in said


def test_frames_that_are_counted_as_averages_are_found_or_told_of_and_follow_the_setting(still):
    interleaved = [line(still, 2 * n % 32 + n // 16 % 2, 5 * n, average=n // 16) for n in range(160)]
    assert len(read(still, interleaved).frames) == 10
    alike = [line(still, n % 32, 5 * n, average=n // 32) for n in range(192)]
    assert "if they are real-time frames, set frame" in read(still, alike).said("warning")
    front = read(still, alike, frame=0.16)
    assert (len(front.frames), front.said("warning")) == (6, "")


def test_the_wait_for_a_trigger_is_no_part_of_a_frames_time(still):
    starts = [0.9 * beat + 0.08 * phase for beat in range(4) for phase in range(9)]
    assert frame_seconds(still.header, starts, 16) == pytest.approx(0.08)


def test_another_output_is_advised_only_where_it_was_not_asked_for(still):
    main = still.header.encodings[0]
    header = replace(still.header, encodings=(replace(main, acceleration=2),))
    messages = [
        line(still, 2 * n % 32 + n // 16 % 2, 900 * (n // 128) + n % 128 * 5, n % 128 * 5, phase=n // 16 % 8)
        for n in range(512)
    ]
    assert "ask for output" in read(still, messages, header, output=("live",)).said("info")
    assert "ask for output" not in read(still, messages, header, output=("final", "cine")).said("info")


def test_a_reference_scan_of_another_field_of_view_is_named(still):
    main = still.header.encodings[0]
    wide = replace(main, encoded=Space(main.encoded.matrix, (900, 900, 8)))
    references = [
        replace(one, header=replace(one.header, flags=Flag.CALIBRATION, encoding_space_ref=1))
        for one in still.lines[8:24]
    ]
    front = read(still, references + still.lines, replace(still.header, encodings=(main, wide)))
    assert "acquire the reference scan with the image's" in front.said("warning")
