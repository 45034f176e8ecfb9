"""BART's arrays: sizes in a .hdr text, and complex64 values in a .cfl file with the first axis fastest."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from psstream.mrd import decode_text

N_AXES = 16
READ, PHASE, PARTITION, COIL, MAP, ECHO, TIME, SLICE = 0, 1, 2, 3, 4, 5, 10, 13
_VALUE = np.dtype("<c8")
_MOST_HEADER_BYTES = 1 << 16


def find_cfl(path: Path) -> Path | None:
    """Give the .cfl file that `path` stands for: itself, its .hdr, or its bare name as BART takes it."""
    if path.suffix == ".cfl":
        return path
    data = path.with_suffix(".cfl") if path.suffix == ".hdr" else Path(f"{path}.cfl")
    return data if (path.suffix == ".hdr" or not path.exists()) and data.is_file() else None


def read_cfl(path: Path) -> np.ndarray:
    """Map an array with BART's 16 axes, without reading it."""
    n_bytes, header = path.stat().st_size, path.with_suffix(".hdr")
    if not header.is_file():
        raise ValueError(f"{path} needs its sizes from {header.name}, which is not beside it")
    with header.open("rb") as file:
        text = decode_text(file.read(_MOST_HEADER_BYTES))
    found = re.search(r"(?im)^[ \t]*#[ \t]*Dimensions\s+([^\r\n#]+)", text.replace("\r", "\n"))
    words = found[1].split() if found else []
    if not words or not all(re.fullmatch("0*[1-9][0-9]{0,11}", word) for word in words):
        raise ValueError(f"{header} is not BART's: it needs a line '# Dimensions', then a line of sizes")
    sizes = [*map(int, words), *[1] * N_AXES]
    if max(sizes[N_AXES:]) > 1:
        raise ValueError(f"{header} has more than {N_AXES} axes")
    if n_bytes != (expected := math.prod(sizes) * _VALUE.itemsize):
        raise ValueError(f"{path} has {n_bytes} bytes, but the sizes in {header.name} make {expected}")
    return np.memmap(path, _VALUE, "r", shape=tuple(sizes[:N_AXES]), order="F").view(np.ndarray)


def pair_of(path: Path) -> tuple[Path, Path]:
    """Give the two files that writing to `path` makes: the values, and the sizes."""
    if path.suffix != ".cfl":
        raise ValueError(f"BART finds an array only under a name that ends in .cfl, which {path} does not")
    return path, path.with_suffix(".hdr")


def write_cfl(data: Path, header: Path, sizes: Mapping[int, int], blocks: Iterable[np.ndarray]) -> None:
    """Write an array with `sizes` on some axes, from consecutive `blocks` whose last axis is fastest."""
    with data.open("wb") as file:
        for block in blocks:
            file.write(np.ascontiguousarray(block, _VALUE).data)
    header.write_text(f"# Dimensions\n{' '.join(str(sizes.get(axis, 1)) for axis in range(N_AXES))}\n")


def time_axis(array: np.ndarray) -> int:
    """Find the frames: on BART's time axis, or else on the echo axis, where `pics -B` has them."""
    return ECHO if array.shape[TIME] == 1 and array.shape[ECHO] > 1 else TIME


def select(array: np.ndarray, axes: Mapping[int, str], what: str) -> np.ndarray:
    """Keep the named `axes`, in their order, and refuse an array that runs along any other."""
    others = [axis for axis in range(N_AXES) if axis not in axes]
    for axis in others:
        if array.shape[axis] > 1:
            names = ", ".join(f"{number} {name}" for number, name in sorted(axes.items()))
            raise ValueError(
                f"it has {array.shape[axis]} entries on axis {axis}, but the axes of {what} are {names}; "
                "move or choose them with `bart transpose` or `bart slice`"
            )
    return array.transpose(*axes, *others).squeeze(tuple(range(len(axes), N_AXES)))
