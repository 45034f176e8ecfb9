"""From raw data to patient coordinates, through the real chain."""

import nibabel
import numpy as np

from psstream.cli.main import main
from psstream.mrd import (
    Acquisition,
    AcquisitionHeader,
    Counters,
    Encoding,
    Flag,
    Limit,
    ScanHeader,
    Space,
    write_scan,
)
from tests.export import helpers
from tests.export.helpers import COLUMNS, MARKER_LPS, ROWS, converted, marker_position, needs

WIDTH_MM, HEIGHT_MM = COLUMNS * helpers.COLUMN_MM, ROWS * helpers.ROW_MM


def readouts_of_a_point(n_frames):
    """The signal equation for a point at the marker, with the readout oversampled twice."""
    lines = [
        line for frame in range(n_frames) for line in (None, *np.arange(3 * frame, 3 * frame + 3) % ROWS)
    ]
    for number, line in enumerate(lines):
        row = ROWS // 2 if line is None else int(line)
        along_read = (np.arange(2 * COLUMNS) - COLUMNS)[:, None] / (2 * WIDTH_MM) * helpers.READ
        k = along_read + (row - ROWS // 2) / HEIGHT_MM * helpers.PHASE
        signal = np.exp(-2j * np.pi * k @ (MARKER_LPS - helpers.CENTRE))
        header = AcquisitionHeader(
            flags=Flag.NAVIGATION if line is None else 0,
            acquisition_time_stamp=helpers.TEN_O_CLOCK + 2 * number,
            center_sample=COLUMNS,
            position=tuple(helpers.CENTRE),
            read_dir=tuple(helpers.READ),
            phase_dir=tuple(helpers.PHASE),
            slice_dir=tuple(helpers.NORMAL),
            idx=Counters(kspace_encode_step_1=row),
        )
        yield Acquisition(header, np.outer([1, 0.5j], signal).astype(np.complex64))


@needs("dcm2niix")
def test_a_point_in_the_patient_comes_out_where_it_was(tmp_path):
    encoding = Encoding(
        Space((2 * COLUMNS, ROWS, 1), (2 * WIDTH_MM, HEIGHT_MM, 8)),
        Space((COLUMNS, ROWS, 1), (WIDTH_MM, HEIGHT_MM, 8)),
        {"kspace_encoding_step_1": Limit(0, ROWS - 1, ROWS // 2)},
    )
    scan, images = str(tmp_path / "scan.h5"), str(tmp_path / "images.h5")
    write_scan(scan, ScanHeader((encoding,), repetition_time_ms=5), readouts_of_a_point(28))
    assert main(["recon", scan, "-o", images]) == 0
    for name in ("dicom", "direct.nii"):
        assert main(["export", images, "-o", str(tmp_path / name)]) == 0
    for image in (converted(tmp_path / "dicom"), nibabel.load(tmp_path / "direct.nii")):
        np.testing.assert_allclose(marker_position(image), MARKER_LPS, atol=0.01)
        np.testing.assert_allclose(image.header.get_zooms(), (2, 3, 8, 0.02), rtol=1e-3)
        assert image.shape == (COLUMNS, ROWS, 1, 28)
