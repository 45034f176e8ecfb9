import json
import subprocess

import nibabel
import numpy as np
import pytest

from psstream.cli.main import main
from tests.export import helpers
from tests.export.helpers import (
    FRAME_MS,
    MARKER_LPS,
    export,
    images_of,
    marked_frames,
    marker_position,
    needs,
)


@pytest.mark.parametrize("name", ["out.nii", "out.nii.gz"])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32, np.complex64])
def test_values_place_and_pace_are_kept(tmp_path, dtype, name):
    frames = marked_frames(dtype=dtype)
    assert export(tmp_path, images_of(frames), name) == 0
    image = nibabel.load(tmp_path / name)
    assert image.get_data_dtype() == dtype
    np.testing.assert_array_equal(np.asarray(image.dataobj)[:, :, 0].T, frames)
    np.testing.assert_allclose(marker_position(image), MARKER_LPS, atol=0.01)
    np.testing.assert_allclose(image.get_qform(), image.get_sform(), atol=1e-3)
    np.testing.assert_allclose(image.header.get_zooms(), (2, 3, 8, FRAME_MS / 1000), rtol=1e-5)
    assert image.header.get_xyzt_units() == ("mm", "sec")


def test_directions_in_the_meta_attributes_win(tmp_path):
    meta = {
        "ImageRowDir": [f"{-x:.4f}" for x in helpers.READ],
        "ImageColumnDir": list(map(str, helpers.PHASE)),
    }
    assert export(tmp_path, images_of(marked_frames(), ours=False, meta=meta), "out.nii") == 0
    mirrored = MARKER_LPS - 32 * helpers.READ
    np.testing.assert_allclose(marker_position(nibabel.load(tmp_path / "out.nii")), mirrored, atol=0.01)


def test_uneven_times_are_reported_and_kept(tmp_path, capsys):
    assert export(tmp_path, images_of(marked_frames(4), [0, 10, 20, 500]), "out.nii") == 0
    assert "unevenly" in capsys.readouterr().err
    (extension,) = nibabel.load(tmp_path / "out.nii").header.extensions
    assert json.loads(extension.get_content())["frame_times_s"] == [0, 0.01, 0.02, 0.5]


def test_a_span_of_the_magnitude(tmp_path):
    frames = marked_frames(12, np.complex64)
    assert export(tmp_path, images_of(frames), "out.nii", "--magnitude", "--seconds", "0.02,0.07") == 0
    image = nibabel.load(tmp_path / "out.nii")
    np.testing.assert_array_equal(np.asarray(image.dataobj)[:, :, 0].T, np.abs(frames[2:6]))
    assert image.header["toffset"] == pytest.approx(2 * FRAME_MS / 1000)


@needs("ismrmrd_recon_cartesian_2d")
def test_a_file_from_the_ismrmrd_tools_claims_no_orientation(tmp_path, capsys):
    path = tmp_path / "theirs.h5"
    for command in (
        ["ismrmrd_generate_cartesian_shepp_logan", "-m", "32", "-c", "2", "-o", path],
        ["ismrmrd_recon_cartesian_2d", path],
    ):
        subprocess.run(command, check=True, capture_output=True)
    for name in ("out.nii", "dicom", "out.gif", "out.png"):
        assert main(["export", str(path), "-o", str(tmp_path / name)]) == 0
        assert "left, right, head and foot are unknown" in capsys.readouterr().err
    image = nibabel.load(tmp_path / "out.nii")
    assert image.shape == (32, 32, 1, 1)
    assert image.header["sform_code"] == image.header["qform_code"] == 0
