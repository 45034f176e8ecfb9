"""What a console and its interpreter do with a file. Most streams here are made without the player."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest

import psstream
from psstream.lab.player import play
from psstream.mrd import (
    Acquisition,
    AcquisitionHeader,
    Counters,
    Encoding,
    Flag,
    ScanHeader,
    Space,
    open_recording,
)
from psstream.sequence.read.lookup import open_sequence
from tests.sequence.helpers import (
    FOV,
    SIZE,
    SUBJECT,
    assert_beats,
    edited,
    lines_file,
    navigated_lines,
    read,
    reconstructed,
    spiral_file,
)

MEASURED = Path(__file__).parents[3] / "shared" / "data" / "measured"
ALL_LINES = [[line] for line in range(-SIZE // 2, SIZE // 2)]
SPOT_M = np.array([0.048, -0.072, 0])


def scanned(path, order=None):
    """A spot at `SPOT_M`, by pypulseq's k-space, as Siemens sends a file without labels."""
    (sequence := pp.Sequence()).read(str(path))
    k = sequence.calculate_kspace()[0].T.reshape(len(open_sequence(path).timeline), -1, 3)
    signal = np.exp(-2j * np.pi * k @ SPOT_M - (k**2).sum(axis=2) / 2000).astype(np.complex64)
    space = Space((64, 64, 2), (250, 250, 5))
    header = ScanHeader(
        encodings=(Encoding(space, space, {}),),
        system_vendor="SIEMENS",
        user_parameters={"tSequenceVariant": open_sequence(path).hash},
    )
    plane = {"position": (1, 2, 3), "read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    return header, [
        Acquisition(AcquisitionHeader(scan_counter=n + 1, idx=Counters(n), **plane), signal[number][None])
        for n, number in enumerate(range(len(k)) if order is None else order)
    ]


@pytest.mark.parametrize("axes", ["xy", "yx"])
def test_a_spot_lies_where_it_is_whichever_axis_is_read(tmp_path, axes):
    path = lines_file(tmp_path / "a.seq", ALL_LINES, axes=axes)
    frames, status, image = reconstructed(*scanned(path), tmp_path)
    row, column = np.subtract(np.unravel_index(frames[0].argmax(), (SIZE, SIZE)), SIZE // 2) * FOV / SIZE
    found = column * np.array(image.header.read_dir) + row * np.array(image.header.phase_dir)
    np.testing.assert_allclose(found, SPOT_M, atol=1e-6)
    assert (status.description["trajectory"]["value"], status.warnings) == ("cartesian", [])


@pytest.mark.parametrize("carried", [False, True])
@pytest.mark.parametrize("degrees", [1, 30, 45, -70, 160])
def test_lines_at_a_slant_are_cartesian_and_a_spot_lies_where_it_is(tmp_path, degrees, carried):
    path = lines_file(tmp_path / "a.seq", ALL_LINES, degrees=degrees)
    header, stream = scanned(path)
    if carried:
        space = Space((SIZE, SIZE, 1), (256, 256, 8))
        header = ScanHeader(encodings=(Encoding(space, space, {}, "other"),))
        for number, one in enumerate(stream):
            one.trajectory = (open_sequence(path).timeline.positions(number)[:, :2] * FOV).astype(np.float32)
    images = []
    status = psstream.reconstruct_stream(
        header, stream, images.append, {"pixels": "float"}, sequence_dir=tmp_path
    )
    frame, plane = images[0].data[0, 0], images[0].header
    weights = frame**2
    row, column = ((np.indices(frame.shape) - SIZE // 2) * weights).sum((1, 2)) / weights.sum() * FOV / SIZE
    found = column * np.array(plane.read_dir) + row * np.array(plane.phase_dir)
    np.testing.assert_allclose(found, SPOT_M, atol=1e-3)
    assert (frame.shape, status.description["trajectory"]["value"]) == ((SIZE, SIZE), "cartesian")
    assert not status.warnings


@pytest.mark.parametrize(("degrees", "fov"), [(20, (1, 0.75)), (70, (1, 0.75)), (70, (0.75, 1))])
def test_an_oblong_field_of_view_turns_with_its_lines(tmp_path, degrees, fov):
    lines = [[line / 0.75] for line in range(-12, 12)]
    path = lines_file(tmp_path / "a.seq", lines, degrees=degrees, fov=(*np.multiply(fov, FOV), 0.008))
    assert open_sequence(path).layout.encoding.recon == Space((SIZE, 24, 1), (256, 192, 8))


@pytest.mark.parametrize(
    ("receiver", "named"),
    [
        (lambda line: (4000, 0), "4000 Hz"),
        (lambda line: (0, line * 0.7 % (2 * np.pi)), "phase offsets"),
        (lambda line: (0, 1), None),
    ],
)
def test_a_field_of_view_that_the_file_shifts_is_named(tmp_path, receiver, named):
    for old in (False, True):
        path = lines_file(tmp_path / "a.seq", navigated_lines(12), receiver=receiver, old=old)
        doubts = open_sequence(path).layout.doubts
        assert [named in one and "shifts the field of view" in one for one in doubts] == [True] * bool(named)


@pytest.mark.parametrize("lost", [[0], [0, 1, 2], [3], [0, 5]])
@pytest.mark.parametrize("kind", ["lines", "labelled", "arms"])
def test_readouts_that_are_lost_at_the_start_leave_the_rest_in_place(tmp_path, kind, lost):
    path, lines = tmp_path / "a.seq", navigated_lines(20)
    if kind == "arms":
        spiral_file(path, 20)
    else:
        lines_file(
            path,
            lines,
            label=lambda n: [pp.make_label("LIN", "SET", lines[n][0] + 16)] * (kind == "labelled"),
        )
    scan = play(path, **SUBJECT)
    stream = list(scan.messages())
    whole = [one for n, one in enumerate(read(scan.header, stream, tmp_path)[0]) if n not in lost]
    got, doubts = read(scan.header, [one for n, one in enumerate(stream) if n not in lost], tmp_path)
    for one, other in zip(got, whole, strict=True):
        assert one.header == other.header
        np.testing.assert_array_equal(one.trajectory, other.trajectory)
    assert doubts
    assert all("lost" in one or "missing" in one for one in doubts)


def test_a_counter_that_only_starts_late_is_found_out_by_the_samples_or_else_named(tmp_path):
    for path in (lines_file(tmp_path / "a.seq", navigated_lines(20)), spiral_file(tmp_path / "b.seq", 20)):
        scan = play(path, **SUBJECT)
        stream = list(scan.messages())
        for one in stream:
            one.header.scan_counter += 1
        doubts = read(scan.header, stream, tmp_path)[1]
        if path.stem == "a":
            assert not doubts
        else:
            assert ("it is assumed" in doubts[0], "not lost after all" in doubts[1]) == (True, True)


def test_a_beating_heart_is_played_and_read_along_y(tmp_path):
    scan = play(lines_file(tmp_path / "a.seq", navigated_lines(), axes="yx"), **SUBJECT)
    frames, _, image = reconstructed(scan.header, scan.messages(), tmp_path)
    assert_beats(frames, scan.truth)
    assert image.header.read_dir == scan.frame_header(0).read_dir == (0, 1, 0)


@pytest.mark.skipif(not MEASURED.exists(), reason="the measured scans are not on this machine")
@pytest.mark.parametrize("name", ["gre", "gre-segmented"])
def test_a_measured_phantom_has_its_air_at_the_front(name):
    with open_recording(MEASURED / f"{name}.mrd") as recording:
        header, readouts = replace(recording.header, noise_dependency=None), list(recording.messages())
    (frame,), status, _ = reconstructed(header, readouts, MEASURED, output="final")
    reference = np.load(MEASURED / "references.npz")[name]
    step = len(frame) // len(reference)
    assert np.corrcoef(frame[::step, ::step].ravel(), reference.ravel())[0, 1] > 0.85
    assert not status.warnings


@pytest.mark.parametrize("n_runs", [1, 2, 4])
@pytest.mark.parametrize("closing", [0, 3])
def test_a_repeated_file_leaves_out_what_it_plays_once(tmp_path, n_runs, closing):
    lines = np.r_[5, 6, np.random.default_rng(0).permutation(SIZE) - 16, [1, 2, 3][:closing]]
    once = {0: 1, 2: 0, 2 + SIZE: 2}
    path = lines_file(
        tmp_path / "a.seq",
        lines[:, None].tolist(),
        label=lambda n: [pp.make_label("ONCE", "SET", once[n])] if n in once else [],
    )
    order = [0, 1, *list(range(2, 2 + SIZE)) * n_runs, *range(2 + SIZE, len(lines))]
    header, stream = scanned(path, order)
    got, doubts = read(header, stream, tmp_path)
    assert ([one.header.idx.kspace_encode_step_1 - 16 for one in got], doubts) == (lines[order].tolist(), [])
    if n_runs == 4:
        got, doubts = read(header, stream[:33] + stream[36:68], tmp_path)
        assert [one.header.idx.kspace_encode_step_1 - 16 for one in got] == lines[
            order[:33] + order[36:68]
        ].tolist()
        assert ("missing" in doubts[0], "partway through run 3" in doubts[1]) == (True, True)


def test_labelled_frames_count_on_from_run_to_run(tmp_path):
    path = lines_file(
        tmp_path / "a.seq", ALL_LINES * 2, label=lambda n: [pp.make_label("REP", "SET", n // SIZE)]
    )
    got, _ = read(*scanned(path, list(range(2 * SIZE)) * 3), tmp_path)
    assert [one.header.idx.repetition for one in got] == np.repeat(range(6), SIZE).tolist()


def test_spirals_that_are_repeated_and_cut_give_a_beating_heart(tmp_path):
    path = spiral_file(tmp_path / "a.seq", n_arms=55, degrees=360 * 21 / 55, MaxAdcSegmentLength=40)
    scan = play(path, runs=3, lines_per_frame=11, **SUBJECT)
    pieces = list(scan.messages())
    assert (len(pieces), pieces[0].data.shape[1]) == (3 * 55 * 4, 40)
    frames, status, _ = reconstructed(scan.header, pieces, tmp_path, frame=scan.frame_seconds)
    assert_beats(frames, scan.truth)
    assert not status.warnings
    whole, _ = read(scan.header, pieces, tmp_path)
    got, doubts = read(scan.header, pieces[:101] + pieces[106:], tmp_path)
    assert "missing" in doubts[0]
    for one, other in zip(got, whole[:25] + whole[27:], strict=True):
        np.testing.assert_array_equal(
            np.c_[one.data.T, one.trajectory], np.c_[other.data.T, other.trajectory]
        )


@pytest.mark.parametrize(
    ("definitions", "thickness"),
    [({"fov": (FOV, FOV, 0.028)}, 8), ({"fov": (FOV, FOV, 0.028), "SliceThickness": 0.0075}, 7.5), ({}, 8)],
)
def test_each_slice_has_its_own_place_and_thickness(tmp_path, definitions, thickness):
    # The pulses' gradient is 625 Hz/mm.
    path = lines_file(tmp_path / "a.seq", ALL_LINES, slices=(6250, -6250, 0), **definitions)
    assert open_sequence(path).layout.encoding.recon.field_of_view_mm[2] == thickness
    header, stream = scanned(path)
    for vendor, sign in (("SIEMENS", -1), ("other", 1)):
        got, _ = read(replace(header, system_vendor=vendor), stream, tmp_path)
        assert [one.header.idx.slice for one in got[:3]] == [2, 0, 1]
        np.testing.assert_allclose([one.header.position[2] for one in got[:3]], 3 + sign * np.r_[10, -10, 0])
    placed = edited(stream)
    for number, one in enumerate(placed):
        one.header.position = (0, 0, number % 3)
    assert [one.header.position[2] for one in read(header, placed, tmp_path)[0][:3]] == [0, 1, 2]


def test_triggers_pause_the_clock_without_a_word(tmp_path):
    trigger = pp.make_trigger("physio1", duration=1e-3)
    path = lines_file(tmp_path / "a.seq", navigated_lines(), label=lambda n: [trigger] * (not n % 40))
    header, stream = scanned(path)
    for number, (one, seconds) in enumerate(zip(stream, open_sequence(path).timeline.seconds, strict=True)):
        one.header.acquisition_time_stamp = int(1000 * seconds) + 333 * (number // 40)
    _, status, _ = reconstructed(replace(header, user_parameters={}), stream, tmp_path, sequence="a")
    assert status.description["clock"]["value"].startswith("ticks of 1 ms")
    assert not status.warnings


def test_a_tr_that_the_console_has_lengthened_is_taken_from_the_stamps(tmp_path):
    delay = pp.make_soft_delay("TR", default_duration=1e-5)
    path = lines_file(tmp_path / "a.seq", navigated_lines(), last=[delay])
    header, stream = scanned(path)
    for number, one in enumerate(stream):
        one.header.acquisition_time_stamp = int(number * 7 / 2.5)
    _, status, image = reconstructed(header, stream, tmp_path)
    assert (float(image.meta["psstream_frame_ms"][0]), status.warnings) == (pytest.approx(28, abs=0.2), [])


def test_readouts_that_ignore_the_consoles_plane_are_set_aside(tmp_path):
    path = lines_file(tmp_path / "a.seq", ALL_LINES, label=lambda n: [pp.make_label("NOROT", "SET", n == 3)])
    got, doubts = read(*scanned(path), tmp_path)
    assert ([n for n, one in enumerate(got) if one.header.flags & Flag.DUMMY], doubts) == ([3], [])
    lines_file(path, ALL_LINES, label=lambda n: [pp.make_label("NOROT", "SET", 1)])
    assert "may not lie where" in read(*scanned(path), tmp_path)[1][0]


def test_a_converters_running_count_is_not_mistaken_for_the_files_labels(tmp_path):
    path = lines_file(
        tmp_path / "a.seq", ALL_LINES * 2, label=lambda n: [pp.make_label("LIN", "SET", n % SIZE)]
    )
    got, doubts = read(*scanned(path), tmp_path)
    assert ([one.header.idx.kspace_encode_step_1 for one in got], doubts) == ([*range(SIZE)] * 2, [])
