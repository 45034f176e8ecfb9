"""Image series on disk: reading them for a comparison, and writing a simulated scan's truth."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from psstream.lab.forms import FormedScan
from psstream.lab.forms.scan import is_noise
from psstream.mrd import Acquisition, Image, ImageHeader, read_images

_NUMPY_SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04")


def is_numpy(path: Path) -> bool:
    """Whether a file starts as a .npy or a .npz file does."""
    with path.open("rb") as file:
        return file.read(6).startswith(_NUMPY_SIGNATURES)


def read_array(path: Path, name: str | None = None) -> np.ndarray:
    """Read a .npy file, or one array of a .npz file: the only one, unless it is named."""
    try:
        content = np.load(path, allow_pickle=False)
        if isinstance(content, np.ndarray):
            if name is not None:
                raise ValueError("it holds a single array, so there is no series to choose")
            return content
        with content:
            if name not in content.files and (name is not None or len(content.files) != 1):
                raise ValueError(f"one of its arrays must be chosen: {', '.join(content.files)}")
            return content[name or content.files[0]]
    except (ValueError, EOFError, BadZipFile) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def read_series(path: Path | str, series: str | None = None) -> np.ndarray:
    """Read images (frame, row, column) from an MRD image file or a NumPy file.

    Where there are several, `series` is a series index, an output such as ``final``, or an array's name.
    """
    path = Path(path)
    if is_numpy(path):
        return read_array(path, series)
    found = read_images(path)
    outputs = {index: "".join(images[0].meta.get("psstream_output", [])) for index, images in found.items()}
    chosen = [index for index, output in outputs.items() if series in (None, str(index), output)]
    if len(chosen) != 1:
        choices = ", ".join(
            f"{index} ({output or 'images'}, slice {found[index][0].header.slice})"
            for index, output in outputs.items()
        )
        raise ValueError(f"one series of {path} must be chosen: {choices}")
    frames = np.stack([image.data for image in found[chosen[0]]])
    if frames.shape[1:3] != (1, 1):
        raise ValueError(
            f"the images of {path} have {frames.shape[1]} channels and {frames.shape[2]} partitions"
        )
    return frames[:, 0, 0]


def truth_images(scan: FormedScan) -> Iterator[Image]:
    """A scan's true magnitudes as MRD images, one series after another, computed as they are needed."""
    plan = scan.source.plan
    for number, series in enumerate(scan.series):
        readout = next(
            message.header
            for message in scan.messages()
            if isinstance(message, Acquisition)
            and not is_noise(message)
            and all(getattr(message.header.idx, name) == value for name, value in series.counters.items())
        )
        for frame, clean in enumerate(islice(scan.source.truth_frames(), scan.n_frames)):
            header = ImageHeader(
                measurement_uid=readout.measurement_uid,
                field_of_view=scan.encoding.recon.field_of_view_mm,
                position=readout.position,
                read_dir=readout.read_dir,
                phase_dir=readout.phase_dir,
                slice_dir=readout.slice_dir,
                patient_table_position=readout.patient_table_position,
                slice=readout.idx.slice,
                contrast=readout.idx.contrast,
                set=readout.idx.set,
                acquisition_time_stamp=scan.source.time_stamp(frame * plan.readouts_per_frame),
                image_index=frame % 65_535 + 1,
                image_series_index=number + 1,
            )
            meta = {
                "psstream_output": ["truth"],
                "psstream_frame": [str(frame)],
                "psstream_time_ms": [f"{1000 * frame * plan.frame_seconds:.3f}"],
                "psstream_frame_ms": [f"{1000 * plan.frame_seconds:.3f}"],
            }
            yield Image(header, scan.expected(clean[None], number)[None].astype(np.float32), meta)
