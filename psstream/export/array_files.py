"""A movie as a bare array, with its values unchanged: for NumPy, MATLAB and BART."""

import json
from pathlib import Path

import numpy as np

from psstream.arrays import cfl

from .movie import Movie
from .provenance import record_of

_MOST_MATLAB_BYTES = 2**31 - 1024


def write_npy(movie: Movie, path: Path) -> None:
    """Write (frame, row, column), or (frame, plane, row, column) of a volume."""
    values = np.ascontiguousarray(_values(movie))
    # np.save would report a full disk only as a count of bytes.
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(values))
        file.write(values.data)


def write_mat(movie: Movie, path: Path) -> None:
    """Write `images` (row, column, frame), or (row, column, plane, frame), and what is known of them."""
    from scipy.io import savemat

    images, geometry = _values(movie).T.swapaxes(0, 1), movie.geometry
    if images.nbytes > _MOST_MATLAB_BYTES:
        raise ValueError(f"{movie.name} is over the 2 GiB that MATLAB's format holds; export less, or .npy")
    variables: dict[str, object] = {"images": images}
    if movie.clock != "none":
        variables["times_ms"] = movie.times_ms.astype(float)
    if geometry.sized:
        variables["pixel_mm"] = geometry.spacing[[1, 0, 2]]
    if record := record_of(movie.images):
        variables["psstream"] = json.dumps(record)
    with path.open("wb") as file:
        savemat(file, variables)


def write_cfl(movie: Movie, data: Path, header: Path) -> None:
    """Write columns, rows and planes on BART's axes 0 to 2, and the frames on axis 10."""
    n_planes, n_rows, n_columns = movie.frame(0).shape
    sizes = {cfl.READ: n_columns, cfl.PHASE: n_rows, cfl.PARTITION: n_planes, cfl.TIME: len(movie)}
    cfl.write_cfl(data, header, sizes, map(movie.frame, range(len(movie))))


def _values(movie: Movie) -> np.ndarray:
    values = np.array([movie.frame(index) for index in range(len(movie))])
    return values[:, 0] if values.shape[1] == 1 else values
