import json
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image

from psstream.cli.main import main
from psstream.lab import score
from psstream.mrd import write_scan
from tests.acquisition.helpers import formed, read


def written(tmp_path, scan, name="scan.h5"):
    write_scan(tmp_path / name, scan.header, scan.messages())
    return str(tmp_path / name)


def test_inspect_says_how_a_file_is_read_and_draws_its_sampling(tmp_path, capsys):
    path = written(tmp_path, formed("siemens", "wrong-centre-sample", "dummy", frames=30), "scan.mrd")
    assert main(["inspect", path, "-o", str(tmp_path / "sampling.png"), "--set", "rank=4"]) == 0
    said = capsys.readouterr().out
    for line in ("orientation: reversed", "centre sample: 20", "    the data peak at 20", "frames: flag 23"):
        assert line in said.splitlines()
    for part in (
        "4 skipped: dummy",
        "only assumed: orientation",
        "flag 27: used. Dummy",
        "header systemVendor: used.",
        "set 0: 30 frames",
        "warning: the readouts' header puts the centre sample",
    ):
        assert part in said
    colours = np.asarray(Image.open(tmp_path / "sampling.png").convert("RGB")).reshape(-1, 3)
    assert all((colours == colour).all(axis=1).sum() > 300 for colour in ((31, 119, 180), (214, 39, 40)))


def test_inspect_fails_with_what_it_knows_of_a_scan_that_would_be_refused(tmp_path, capsys):
    path = written(tmp_path, formed("unflagged", frames=30), "scan.mrd")
    assert main(["inspect", path, "--set", "navigator=flag"]) == 1
    said = capsys.readouterr()
    assert "centre line: 24" in said.out
    assert "would be refused: no readout has flag 23" in said.err


def test_an_mrd_version_2_file_is_named(tmp_path, capsys):
    (tmp_path / "new.mrd").write_bytes(b"yardl\1\0\0\0" + bytes(50))
    assert main(["inspect", str(tmp_path / "new.mrd")]) == 1
    assert "MRD version 2" in capsys.readouterr().err


def test_the_description_is_json_and_repeats_no_text_of_the_header():
    scan = formed("separate-calibration", "stamp-unit", "strays-first").with_encoding(
        calibration_mode="smith"
    )
    header = replace(scan.header, system_vendor="Siemens for Smith", measurement_id="Smith")
    text = json.dumps(read(scan, header=header).status.description, allow_nan=False)
    assert "calibration centre line" in text
    assert "smith" not in text.lower()


def test_a_siemens_scan_lies_where_its_twin_does_in_dicom_and_nifti(tmp_path):
    found = []
    for name, names in (("plain", ()), ("siemens", ("siemens",))):
        scan = formed("oblique", "one-frame=1", *names, rows=25, columns=28)
        images, folder, volume = (str(tmp_path / f"{name}{end}") for end in (".h5", "", ".nii"))
        assert main(["recon", written(tmp_path, scan, f"{name}.mrd"), "-o", images]) == 0
        assert main(["export", images, "-o", folder, "--format", "dicom"]) == 0
        assert main(["export", images, "-o", volume]) == 0
        (path,) = (tmp_path / name).rglob("*.dcm")
        found.append((pydicom.dcmread(path), nibabel.load(volume)))
    (plain, plain_volume), (turned, turned_volume) = found
    assert turned.ImagePositionPatient == plain.ImagePositionPatient
    assert turned.ImageOrientationPatient == plain.ImageOrientationPatient
    assert score(turned.pixel_array[None], plain.pixel_array[None]).psnr > 40
    assert turned_volume.affine == pytest.approx(plain_volume.affine)
    assert np.corrcoef(turned_volume.get_fdata().ravel(), plain_volume.get_fdata().ravel())[0, 1] > 0.999


@pytest.mark.parametrize("trajectory", ["radial", "spiral"])
def test_inspect_describes_and_draws_spokes_and_arms(tmp_path, capsys, trajectory):
    path = written(tmp_path, formed("radians", trajectory=trajectory, rows=32, columns=32, frames=20))
    assert main(["inspect", path, "-o", str(tmp_path / "sampling.png")]) == 0
    said = capsys.readouterr().out.splitlines()
    assert {f"trajectory: {trajectory}", "trajectory units: radians a pixel"} <= set(said)
    colours = np.asarray(Image.open(tmp_path / "sampling.png").convert("RGB")).reshape(-1, 3)
    assert all((colours == colour).all(axis=1).sum() > 100 for colour in ((31, 119, 180), (214, 39, 40)))


@pytest.mark.parametrize(("vendor", "thickness"), [("GE MEDICAL SYSTEMS", 8), ("SIEMENS", 10), (None, 10)])
def test_the_slice_spacing_in_a_header_of_ge_is_not_taken_for_the_thickness(vendor, thickness):
    scan = formed(frames=30)
    recon = replace(scan.encoding.recon, field_of_view_mm=(*scan.encoding.recon.field_of_view_mm[:2], 10.0))
    front = read(scan.with_encoding(recon=recon).with_header(system_vendor=vendor))
    assert front.grid.field_of_view_mm[2] == thickness
