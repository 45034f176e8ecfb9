"""NIfTI: one file a movie, with the values unchanged."""

import gzip
import json
from pathlib import Path

import nibabel
import numpy as np

from .movie import Movie, Warn
from .provenance import record_of

# NIfTI counts right and anterior as positive; MRD, left and posterior.
_FROM_MRD = np.diag([-1.0, -1.0, 1.0, 1.0])
_LONGEST_NIFTI_1_AXIS = 32767


def write_nifti(movie: Movie, path: Path, warn: Warn = lambda text: None) -> None:
    """Write (column, row, plane, frame), compressed if the name ends in .gz."""
    values = np.array([movie.frame(index) for index in range(len(movie))]).T
    affine = _FROM_MRD @ movie.geometry.affine
    kind = nibabel.Nifti1Image if max(values.shape) <= _LONGEST_NIFTI_1_AXIS else nibabel.Nifti2Image
    image = kind(values, affine)
    code = "scanner" if movie.geometry.oriented else "unknown"
    image.set_qform(affine, code)
    image.set_sform(affine, code)
    header = image.header
    timed = movie.clock != "none" and len(movie) > 1
    header.set_zooms((*movie.geometry.spacing, movie.frame_ms / 1000 if timed else 1))
    header.set_xyzt_units("mm" if movie.geometry.sized else "unknown", "sec" if timed else "unknown")
    header["descrip"] = movie.name.encode()
    if timed:
        header["toffset"] = movie.times_ms[0] / 1000
    record = record_of(movie.images)
    notes: dict[str, object] = {"psstream": record} if record else {}
    if not movie.is_even:
        warn(f"{movie.name}: its frames are unevenly spaced; the true times are in a header extension")
        notes["frame_times_s"] = (movie.times_ms / 1000).round(6).tolist()
    if notes:
        header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", json.dumps(notes).encode()))
    with path.open("wb") as file:
        if path.name.lower().endswith(".gz"):
            # An empty name keeps the temporary one out of the archive.
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file) as compressed:
                image.to_stream(compressed)
        else:
            image.to_stream(file)
