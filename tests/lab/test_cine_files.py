import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from psstream.lab import ScanPlan, score, simulate, torso_phantom, with_forms
from psstream.lab.cine_files import read_cines
from psstream.mrd import write_scan

PHASES = (torso_phantom(24, 30)[::5] * 1000).astype(np.uint16)


def write_dicom(path, pixels, **attributes):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.MRImageStorage
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.update(attributes)
    dataset.save_as(path, enforce_file_format=True)


def test_a_dicom_folder_is_split_by_position_and_ordered_by_trigger_time(tmp_path):
    (tmp_path / "notes.txt").write_text("not an image")
    for number in np.random.default_rng(0).permutation(12).tolist():
        place, phase = divmod(number, 6)
        write_dicom(
            tmp_path / f"IM{len(list(tmp_path.iterdir()))}",
            PHASES[phase],
            TriggerTime=45 * phase,
            InstanceNumber=99 - number,
            ImagePositionPatient=[0, 0, 8 * place],
            PixelSpacing=[3, 2],
            RescaleSlope=1 + place,
        )
    first, second = read_cines(tmp_path)
    np.testing.assert_array_equal([first.phases, second.phases], [PHASES, 2 * PHASES])
    assert first.pixel_aspect == 1.5


def test_a_multi_frame_dicom_file_is_one_cine(tmp_path):
    write_dicom(tmp_path / "cine", PHASES)
    np.testing.assert_array_equal(next(read_cines(tmp_path / "cine")).phases, PHASES)


def full_scan(*forms, lines=40):
    plan = ScanPlan(rows=40, columns=36, coils=5, frames=6, lines_per_frame=lines, noise=0.001)
    scan = with_forms(simulate(plan), *forms)

    def number_phases(readout):
        readout.header.idx.phase = (readout.header.scan_counter - 32) // (lines + 1) % 6

    return scan.edited(number_phases)


def test_fully_sampled_mrd_gives_its_images_and_its_coils(tmp_path):
    scan = full_scan("oversampling", "reversed", "discard", "line-offset", "slices", "dummy", "waveforms")
    write_scan(tmp_path / "full.h5", scan.header, scan.messages())
    first, second = read_cines(tmp_path / "full.h5")
    assert score(first.phases, scan.truth).psnr > 45
    assert score(second.phases, scan.expected(scan.source.truth, 1)).psnr > 35
    again = simulate(replace(scan.source.plan, coils=16, noise=0), first)
    assert again.header.receiver_channels == 5
    centre = scan.source.kspace[0]
    assert np.linalg.norm(again.kspace[0] - centre) < 0.05 * np.linalg.norm(centre)


def test_an_undersampled_scan_is_refused(tmp_path):
    scan = full_scan(lines=10)
    write_scan(tmp_path / "sparse.h5", scan.header, scan.messages())
    with pytest.raises(ValueError, match=r"sparse\.h5 as a cine: it is not fully sampled"):
        next(read_cines(tmp_path / "sparse.h5"))


@pytest.mark.skipif(not shutil.which("ismrmrd_generate_cartesian_shepp_logan"), reason="no ISMRMRD tools")
def test_ismrmrds_own_phantom_is_read(tmp_path):
    import h5py

    command = ["ismrmrd_generate_cartesian_shepp_logan", "-m", "32", "-c", "4", "-r", "2", "-n", "0"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    (cine,) = read_cines(tmp_path / "testdata.h5")
    with h5py.File(tmp_path / "testdata.h5") as file:
        coil_images = file["dataset/coil_images"][:].view(np.complex64).reshape(4, 32, 64)[..., 16:48]
    assert score(cine.phases[0], np.linalg.norm(coil_images, axis=0)).psnr > 35


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.ones((8, 8)), "axes"), (np.full((2, 8, 8), np.nan), "not finite"), (np.array([{}]), "cannot read")],
)
def test_a_bad_array_is_named(tmp_path, array, message):
    np.save(tmp_path / "bad.npy", array)
    with pytest.raises(ValueError, match=message):
        next(read_cines(tmp_path / "bad.npy"))
