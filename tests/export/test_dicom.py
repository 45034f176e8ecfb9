import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.pixels import apply_modality_lut

from tests.export import helpers
from tests.export.helpers import (
    FRAME_MS,
    MARKER_LPS,
    converted,
    export,
    images_of,
    marked_frames,
    marker_position,
    needs,
)

HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<subjectInformation><patientName>Prüfkörper^Herz</patientName><patientWeight_kg>70.5</patientWeight_kg>
<patientID>phantom-7</patientID><patientBirthdate>2001-02-03</patientBirthdate><patientGender>O</patientGender>
</subjectInformation>
<studyInformation><studyDate>2024-12-31</studyDate><studyTime>09:30:15</studyTime>
<studyInstanceUID>2.25.1234</studyInstanceUID></studyInformation>
<measurementInformation><patientPosition>HFS</patientPosition><protocolName>free running</protocolName>
<frameOfReferenceUID>2.25.5678</frameOfReferenceUID></measurementInformation>
<encoding><encodedSpace><matrixSize><x>30</x><y>21</y><z>1</z></matrixSize></encodedSpace></encoding>
<sequenceParameters><TR>3.4</TR><TE>1.7</TE></sequenceParameters></ismrmrdHeader>""".encode()


def read_series(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


def values_of(series):
    return np.array([apply_modality_lut(image.pixel_array, image) for image in series])


@needs("dcm2niix")
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_dcm2niix_finds_the_marker_the_frames_and_their_pace(tmp_path, dtype):
    frames = marked_frames(dtype=dtype)
    assert export(tmp_path, images_of(frames), "out", xml=HEADER) == 0
    image = converted(tmp_path / "out")
    np.testing.assert_allclose(marker_position(image), MARKER_LPS, atol=0.01)
    np.testing.assert_allclose(image.header.get_zooms(), (2, 3, 8, FRAME_MS / 1000), rtol=1e-3)
    np.testing.assert_allclose(image.get_fdata()[0, 0, 0], frames[:, 0, 0], atol=frames.max() / 65535)


@needs("dcm2niix")
@pytest.mark.parametrize("side", [1, -1])
def test_a_volume_is_stacked_along_its_slice_direction(tmp_path, side):
    volume = np.zeros((1, 5, helpers.ROWS, helpers.COLUMNS), np.int16)
    volume[0, 4, helpers.MARKER_ROW, helpers.MARKER_COLUMN] = 9
    images = images_of(volume, ours=False, slice_dir=tuple(side * helpers.NORMAL))
    assert export(tmp_path, images, "out") == export(tmp_path, images, "direct.nii") == 0
    for image in (converted(tmp_path / "out"), nibabel.load(tmp_path / "direct.nii")):
        np.testing.assert_allclose(marker_position(image), MARKER_LPS + side * 16 * helpers.NORMAL, atol=0.01)


@needs("dciodvfy")
@pytest.mark.parametrize("xml", [HEADER, None], ids=["header", "no header"])
@pytest.mark.parametrize("dtype", [np.uint16, np.complex64])
def test_the_validator_finds_no_error(tmp_path, dtype, xml):
    assert export(tmp_path, images_of(marked_frames(2, dtype)), "out", xml=xml) == 0
    for path in tmp_path.glob("out/*/*1.dcm"):
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
        assert "MRImage" in report
        assert "Error" not in report, report


def test_patient_and_study_come_from_the_header(tmp_path):
    images = images_of(marked_frames(3)) + images_of(marked_frames(3), image_series_index=2)
    assert export(tmp_path, images, "out", xml=HEADER) == 0
    first, second = (read_series(tmp_path / f"out/series{number}-window") for number in (1, 2))
    image = second[2]
    assert (image.PatientName, image.PatientID) == ("Prüfkörper^Herz", "phantom-7")
    assert (image.PatientBirthDate, image.PatientWeight, image.StudyTime) == ("20010203", 70.5, "093015")
    assert (image.StudyInstanceUID, image.FrameOfReferenceUID) == ("2.25.1234", "2.25.5678")
    assert (image.SeriesNumber, image.InstanceNumber, image.EchoTime) == (2, 3, 1.7)
    assert image.RepetitionTime == FRAME_MS
    assert "readout TR 3.4 ms" in image.ImageComments
    assert (image.AcquisitionDate, image.AcquisitionTime) == ("20241231", "100000.027200")
    assert len({image.SeriesInstanceUID for image in first + second}) == 2
    assert len({image.SOPInstanceUID for image in first + second}) == 6


@pytest.mark.parametrize(
    ("good", "bad", "keyword"),
    [("2001-02-03", "2001-02-31", "PatientBirthDate"), ("phantom-7", "secret" * 20, "PatientID")],
)
def test_an_invalid_field_is_left_out_and_not_quoted(tmp_path, capsys, good, bad, keyword):
    xml = HEADER.replace(good.encode(), bad.encode())
    assert export(tmp_path, images_of(marked_frames(1)), "out", xml=xml) == 0
    warning = capsys.readouterr().err
    assert keyword in warning
    assert bad not in warning
    assert not read_series(tmp_path / "out/series1-window")[0].get(keyword)


def test_the_date_turns_at_midnight(tmp_path):
    images = images_of(marked_frames(2), [0, 50], ours=False, start=34_560_000 - 10)
    assert export(tmp_path, images, "out", xml=HEADER) == 0
    times = [
        (image.AcquisitionDate, image.AcquisitionTime) for image in read_series(tmp_path / "out/series1")
    ]
    assert times == [("20241231", "235959.975000"), ("20250101", "000000.025000")]


@pytest.mark.parametrize(("dtype", "offset"), [(np.uint16, 60000), (np.int16, -2000), (np.int32, 0)])
def test_whole_numbers_are_stored_exactly(tmp_path, dtype, offset):
    frames = marked_frames(3, dtype) + offset
    assert export(tmp_path, images_of(frames), "out") == 0
    np.testing.assert_array_equal(values_of(read_series(tmp_path / "out/series1-window")), frames)


def test_complex_pixels_become_magnitude_and_phase(tmp_path):
    frames = marked_frames(3, np.complex64)
    assert export(tmp_path, images_of(frames), "out") == 0
    magnitude, phase = (read_series(tmp_path / f"out/series1-window{end}") for end in ("", "-phase"))
    assert (magnitude[0].ImageType[2], phase[0].ImageType[2]) == ("M", "P")
    restored = values_of(magnitude) * np.exp(1j * values_of(phase))
    np.testing.assert_allclose(restored, frames, atol=1e-4 * np.abs(frames).max())


def test_pixels_that_are_not_finite_are_reported(tmp_path, capsys):
    frames = marked_frames(2, np.float32)
    frames[1, 0, :2] = np.nan, np.inf
    assert export(tmp_path, images_of(frames), "out") == 0
    assert "2 pixels are not finite" in capsys.readouterr().err
    values = values_of(read_series(tmp_path / "out/series1-window"))
    np.testing.assert_allclose(values, np.nan_to_num(frames, posinf=0), atol=1e-7)


def test_force_replaces_an_export_whole_but_never_other_files(tmp_path, capsys):
    folder = tmp_path / "out/series1-window"
    assert export(tmp_path, images_of(marked_frames(5)), "out") == 0
    assert export(tmp_path, images_of(marked_frames(2)), "out") == 1
    assert len(read_series(folder)) == 5
    assert export(tmp_path, images_of(marked_frames(2)), "out", "--force") == 0
    assert len(read_series(folder)) == 2
    (folder / "scanner.dcm").write_text("the only copy")
    assert export(tmp_path, images_of(marked_frames(3)), "out", "--force") == 1
    assert "never replaced" in capsys.readouterr().err
    assert (folder / "scanner.dcm").exists()


def test_a_failure_midway_leaves_the_earlier_export(tmp_path, monkeypatch):
    assert export(tmp_path, images_of(marked_frames(5)), "out") == 0
    save = pydicom.Dataset.save_as

    def fill_the_disk(dataset, path, **options):
        if dataset.InstanceNumber == 2:
            raise OSError("No space left on device")
        save(dataset, path, **options)

    monkeypatch.setattr(pydicom.Dataset, "save_as", fill_the_disk)
    assert export(tmp_path, images_of(marked_frames(3)), "out", "--force") == 1
    (folder,) = (tmp_path / "out").iterdir()
    assert len(read_series(folder)) == 5
