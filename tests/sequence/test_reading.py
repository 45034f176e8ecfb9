"""From file through player to images, with a folder and without."""

import json
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from psstream.cli.main import main
from psstream.lab.player import play
from psstream.mrd import Acquisition, Flag, open_recording, write_scan
from psstream.pipeline import GadgetError
from psstream.sequence.read.lookup import open_sequence
from psstream.sequence.read.protocol_labels import N_DIGITS, LabelledProtocol
from psstream.sequence.read.reader import SequenceReader
from psstream.sequence.write.building import build
from psstream.sequence.write.protocol import Protocol, Scanner
from psstream.service import Service, ServiceOptions, send_scan
from tests.sequence.helpers import (
    SIZE,
    SMALL,
    assert_beats,
    edited,
    lines_file,
    navigated_lines,
    read,
    reconstructed,
    spiral_file,
    unlabelled,
)


def without_hash(header):
    return replace(header, user_parameters={})


def labels(readouts):
    return [(one.header.flags, one.header.idx, one.header.center_sample) for one in readouts]


@pytest.fixture(scope="module")
def service(folder, tmp_path_factory):
    record = tmp_path_factory.mktemp("record")
    with Service(
        ServiceOptions(port=0, http_port=0, zmq_port=0, sequence_dir=folder, record=record)
    ) as running:
        assert running.wait_ready(280)
        yield running


@pytest.fixture(scope="module")
def foreign(folder):
    return lines_file(folder / "foreign.seq", navigated_lines(), old=True)


@pytest.mark.parametrize("contrast", ["bssfp", "gre"])
@pytest.mark.parametrize("trajectory", ["cartesian", "radial"])
def test_each_variant_goes_through_a_server_to_a_beating_heart(service, own, played, trajectory, contrast):
    (scan, readouts), images = played(own(trajectory, contrast)), []
    reply = send_scan(
        "127.0.0.1",
        service.port,
        scan.header,
        unlabelled(readouts),
        parameters=json.dumps({"parameters": {"pixels": "float", "catchup": False}}),
        speed=0,
        on_image=lambda image, _: images.append(image),
    )
    assert not [text for text in reply.texts if not text.startswith("INFO")]
    assert_beats(np.stack([image.data[0, 0] for image in images]), scan.truth)
    assert images[0].header.field_of_view == (256, 256, 8)
    assert float(images[0].meta["psstream_frame_ms"][0]) == pytest.approx(1000 * scan.frame_seconds, abs=0.01)


@pytest.mark.parametrize("trajectory", ["cartesian", "radial"])
@pytest.mark.parametrize("change", [{}, {"flags": 0}])
def test_our_labels_say_all_that_the_file_does(own, played, folder, trajectory, change):
    scan, readouts = played(own(trajectory))
    by_file, _ = read(scan.header, unlabelled(readouts), folder)
    by_labels, doubts = read(without_hash(scan.header), edited(readouts, **change))
    assert (labels(by_labels), doubts) == (labels(by_file), [])
    for one, other in zip(by_labels, by_file, strict=True):
        np.testing.assert_allclose(one.trajectory, other.trajectory, atol=1e-4)


def test_our_sequence_needs_no_folder_and_no_time_stamps(own, played):
    scan, readouts = played(own())
    frames, status, image = reconstructed(
        without_hash(scan.header), edited(readouts, acquisition_time_stamp=0)
    )
    assert_beats(frames, scan.truth)
    assert (status.description["sequence"]["value"], status.warnings) == ("psstream's own", [])
    assert (image.header.field_of_view, float(image.meta["psstream_frame_ms"][0])) == ((256, 256, 8), 12.2)


def test_an_empty_file_is_named_when_a_scan_finds_none(own, played, tmp_path):
    scan, readouts = played(own())
    assert read(scan.header, readouts, tmp_path)[1] == []
    (tmp_path / "heart.seq").touch()
    (doubt,) = read(scan.header, readouts, tmp_path)[1]
    assert "heart.seq cannot be read: it is empty" in doubt
    with pytest.raises(ValueError, match=r"has the scan's hash.*heart\.seq cannot be read: it is empty"):
        read(scan.header, unlabelled(readouts), tmp_path)


def test_the_setting_frame_cuts_spokes_anew(own, played):
    scan, readouts = played(own("radial"))
    frames, *_ = reconstructed(scan.header, readouts, frame=2 * scan.frame_seconds)
    assert len(frames) == scan.n_frames / 2


def test_foreign_lines_with_no_labels(foreign, played, folder):
    scan, readouts = played(foreign)
    frames, status, _ = reconstructed(without_hash(scan.header), readouts, folder, sequence="foreign")
    assert_beats(frames, scan.truth)
    assert not status.warnings


def test_a_foreign_spiral_with_no_labels(played, folder):
    scan, readouts = played(spiral_file(folder / "spiral.seq"))
    header = replace(scan.header, user_parameters={"tSequenceVariant": scan.hash.upper() + "_SK"})
    frames, status, _ = reconstructed(header, readouts, folder)
    assert_beats(frames, scan.truth)
    assert not status.warnings
    spiral_file(folder / "other-spiral.seq", degrees=47.3)
    with pytest.raises(ValueError, match="does not match"):
        read(header, readouts, folder, "other-spiral")


def test_noise_that_is_missing_or_added_shifts_nothing(own, played, folder):
    scan, readouts = played(own())
    expected = labels(read(scan.header, readouts, folder)[0][N_DIGITS:])
    adjustment = [Acquisition(replace(readouts[0].header), readouts[0].data[:, :20])] * 3
    for stream in (
        readouts[N_DIGITS:],
        unlabelled(readouts[N_DIGITS:]),
        adjustment + readouts,
        adjustment + unlabelled(readouts),
    ):
        got, doubts = read(scan.header, stream, folder)
        assert (labels(one for one in got if not one.header.flags & Flag.NOISE), doubts) == (expected, [])


@pytest.mark.parametrize("lost", [70, 250])
@pytest.mark.parametrize("form", [list, unlabelled])
def test_a_lost_readout_leaves_the_rest_in_place(own, played, folder, form, lost):
    scan, readouts = played(own())
    expected = labels(read(scan.header, readouts, folder)[0])
    got, doubts = read(scan.header, form(readouts[:lost] + readouts[lost + 2 :]), folder)
    assert labels(got) == expected[:lost] + expected[lost + 2 :]
    assert "missing" in doubts[0]


def test_waveforms_that_take_up_scan_counters_are_no_loss(own, played, folder):
    scan, readouts = played(own())
    stream = unlabelled(readouts)
    for one in stream:
        one.header.scan_counter += one.header.scan_counter // 30
    got, doubts = read(scan.header, stream, folder)
    assert (labels(got), doubts) == (labels(read(scan.header, readouts, folder)[0]), [])


@pytest.mark.parametrize("form", [list, unlabelled])
def test_a_loss_that_no_counter_shows_is_an_error(own, played, folder, form):
    scan, readouts = played(own())
    with pytest.raises(ValueError, match="does not match"):
        read(scan.header, form(edited(readouts[:61] + readouts[62:], scan_counter=0)), folder)


def test_files_that_do_not_match_are_errors(own, played, foreign, folder):
    scan, readouts = played(foreign)
    lines_file(folder / "shuffled.seq", navigated_lines(seed=1))
    lines_file(folder / "short.seq", navigated_lines(50))
    for key, why in (
        ("shuffled", "does not match"),
        ("short", "it has 200 readouts"),
        (own().name, f"has {2 * SIZE} samples, but {SIZE} came"),
        ("../foreign", "no name or hash"),
    ):
        with pytest.raises(ValueError, match=why):
            read(scan.header, readouts, folder, key)
    scan, readouts = played(own())
    for other in (own(order="paper"), own(contrast="gre"), own("radial")):
        for stream in (readouts, unlabelled(readouts)):
            with pytest.raises(ValueError, match="does not match"):
                read(scan.header, stream, folder, other.name)


@pytest.mark.parametrize("trajectory", ["cartesian", "radial"])
@pytest.mark.parametrize("subject", [{"noise": 0.5}, {"shift_at": 0.3, "shift": 3, "contrast_at": 0.1}])
def test_the_right_file_is_not_refused_for_noise_motion_or_faults(own, folder, trajectory, subject):
    scan = play(own(trajectory), coils=3, **subject)
    stream = unlabelled(scan.messages())
    stream[100].data[0, 5], stream[120].data[:, 9] = np.nan, 1e6
    got, doubts = read(without_hash(scan.header), stream, folder, own(trajectory).name)
    assert (len(got), doubts) == (len(stream), [])


def test_the_files_dwell_times_stand_without_a_word(own, played, folder):
    scan, readouts = played(own())
    assert {one.header.sample_time_us for one in readouts} == {5, 10}
    dwell_us = 1e6 * open_sequence(own()).timeline.dwell[0]
    for key, expected in ((own().name, dwell_us), (None, 0)):
        got, doubts = read(without_hash(scan.header), readouts, folder, key)
        assert ({one.header.sample_time_us for one in got}, doubts) == ({expected}, [])


def test_stamps_that_do_not_follow_a_file_without_proof_are_a_doubt(played, foreign, folder):
    scan, readouts = played(foreign)
    stream = edited(readouts)
    for number, one in enumerate(stream):
        one.header.acquisition_time_stamp = 2 * number
    assert "time stamps do not follow" in read(without_hash(scan.header), stream, folder, "foreign")[1][0]
    assert read(scan.header, stream, folder)[1] == []


def test_facts_name_the_sequence_and_a_setting_is_followed_or_answered(played, foreign, folder):
    scan, readouts = played(foreign)
    frames, status, _ = reconstructed(scan.header, readouts, folder)
    topics = ("matrix", "trajectory", "centre line", "centre sample", "orientation", "clock", "frames")
    assert {status.description[topic]["source"] for topic in topics} == {"sequence"}
    unused = {"angle": 111.25, "turns": 5, "trajectoryunits": "radians", "oversampling": 2}
    turned, status, _ = reconstructed(scan.header, readouts, folder, orientation="reversed", **unused)
    assert [name for name in unused if f"setting {name} has no effect" not in str(status.warnings)] == []
    assert np.corrcoef(turned[:, :0:-1, :0:-1].ravel(), frames[:, 1:, 1:].ravel())[0, 1] > 0.99


def test_a_sequence_for_ge_sets_the_gain_from_signal_and_is_timed_with_its_gaps(played, folder):
    build(Protocol(**SMALL, tr=3.5), Scanner(vendor="ge")).write(folder / "ge.seq")
    scan, readouts = played(folder / "ge.seq")
    peaks = [np.abs(one.data).max() for one in readouts]
    assert 1 < peaks[0] / max(peaks[1:]) < 10
    header = without_hash(scan.header)
    for stream, settings in ((readouts, {}), (unlabelled(readouts), {"sequence": "ge"})):
        frames, status, image = reconstructed(header, stream, folder, **settings)
        assert_beats(frames, scan.truth)
        assert (status.warnings, status.noise) == ([], "in the scan")
        assert float(image.meta["psstream_frame_ms"][0]) == pytest.approx(4 * 3.501, abs=0.005)


def test_only_the_interpreters_scans_lose_siemens_reversal(played, foreign):
    scan, readouts = played(foreign)

    def stated(header):
        reader = SequenceReader(header, None, None)
        events = [event for one in readouts[:3] for event in reader.add(one, 0.0)]
        return events[0].facts.get("orientation")

    bare = without_hash(scan.header)
    named = replace(bare, xml=b"<a><protocolName>Pulseq_v142</protocolName></a>")
    released = replace(scan.header, repetition_time_ms=100.0)
    assert list(map(stated, (scan.header, named, bare, released))) == ["plain", "plain", None, "reversed"]


def test_the_labels_of_released_files_are_still_read():
    """The noise readouts' lines in what `psstream sequence --matrix 48` wrote at 071d71b."""
    assert LabelledProtocol.read(
        [int(digit, 16) for digit in "d5b0030030075300500d480401bd88e"]
    ) == LabelledProtocol(0, 48, 48, 30000, 80, 3400, 4, 27)


def test_a_missing_file_or_folder_is_named(played, foreign, tmp_path):
    scan, readouts = played(foreign)
    with pytest.raises(GadgetError, match=scan.hash):
        reconstructed(scan.header, readouts, tmp_path)
    with pytest.raises(GadgetError, match="no --sequence-dir"):
        reconstructed(scan.header, readouts, sequence="foreign")
    assert "give --sequence-dir" in read(scan.header, readouts)[1][0]


def test_a_scan_cut_short_is_told_of(played, foreign, folder):
    scan, readouts = played(foreign)
    got, doubts = read(scan.header, readouts[:30], folder)
    assert (len(got), len(doubts)) == (30, 1)
    assert doubts[0].startswith("the scan ended after 30 readouts, and foreign.seq has 240;")


def test_other_scans_pass_untouched(played, foreign, folder):
    scan, readouts = played(foreign)
    header = replace(scan.header, user_parameters={"tSequenceVariant": "SK\\SS"})
    stream = edited(readouts)
    for one, line in zip(stream, (13, 5, 12), strict=False):
        one.header.idx = replace(one.header.idx, kspace_encode_step_1=line)
    assert read(header, stream, folder) == (stream, [])


def test_a_scan_that_does_not_match_is_still_recorded(service, own, played, foreign):
    scan, readouts = played(own())
    parameters = json.dumps({"parameters": {"sequence": "foreign"}})
    with pytest.raises(RuntimeError, match=r"foreign\.seq does not match"):
        send_scan("127.0.0.1", service.port, scan.header, readouts, parameters=parameters, speed=0)
    newest = max(service.options.record.glob("*.mrd"), key=lambda path: path.stat().st_mtime_ns)
    with open_recording(newest) as recording:
        assert len(list(recording.messages())) == len(readouts)


def test_inspect_and_recon_take_the_folder(played, foreign, folder, tmp_path, capsys):
    scan, readouts = played(foreign)
    write_scan(tmp_path / "a.h5", scan.header, readouts)
    common = [str(tmp_path / "a.h5"), "--sequence-dir", str(folder)]
    assert main(["inspect", *common]) == 0
    assert "sequence: foreign.seq\n    the header's tSequenceVariant is its hash" in capsys.readouterr().out
    assert main(["recon", *common, "-o", str(tmp_path / "b.h5")]) == 0
    assert "60 images" in capsys.readouterr().out
    assert main(["export", str(tmp_path / "b.h5"), "-o", str(tmp_path / "dicom"), "--format", "dicom"]) == 0
    dataset = pydicom.dcmread(next((tmp_path / "dicom").rglob("*.dcm")))
    assert (list(dataset.PixelSpacing), "readout TR" in dataset.ImageComments) == ([8, 8], False)
