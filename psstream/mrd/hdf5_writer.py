"""Writing MRD's HDF5 layout in batches."""

import errno
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from . import layout
from .hdf5 import BATCH_BYTES, LONGEST_BATCH, METADATA_CACHE_BYTES, USUAL_GROUP, types, with_small_cache
from .messages import Acquisition, Image, Waveform
from .text import encode_meta

_RECORDS_A_CHUNK = 64


class Writer:
    """Appends to a new file. One batch at most waits in memory, until `flush`.

    Attributes
    ----------
    n_images
        Those that have reached the file.
    """

    def __init__(self, path: Path, xml: bytes | None) -> None:
        self.n_images = 0
        self._folder = path.parent
        self._waiting: dict[str, list[np.ndarray]] = {}
        self._n_waiting_bytes = 0
        self._failure: OSError | None = None
        self._check_room(len(xml or b""))
        with self._writing():
            # Without a chunk cache, a failure shows at the write that meets it.
            self._file = with_small_cache(h5py.File(path, "x", rdcc_nbytes=0, locking=False))
            self._group = self._file.create_group(USUAL_GROUP)
            if xml:
                self._group.create_dataset("xml", data=[xml], dtype=h5py.string_dtype("ascii"))

    def append(self, message: Acquisition | Waveform | Image) -> None:
        """Add a message to its dataset."""
        if isinstance(message, Acquisition):
            head = layout.pack_acquisition_header(message)
            trajectory = np.array(message.trajectory, np.float32).ravel()
            values = np.array(message.data, np.complex64).ravel().view(np.float32)
            self._wait("data", _record(types.acquisition_dtype, head, traj=trajectory, data=values))
        elif isinstance(message, Waveform):
            head, levels = layout.pack_waveform_header(message), np.array(message.data, np.uint32).ravel()
            self._wait("waveforms", _record(types.waveform_dtype, head, data=levels))
        else:
            name, meta = f"image_{message.header.image_series_index}", encode_meta(message.meta)
            head, pixels = layout.pack_image_header(message, len(meta)), message.data[None].copy()
            self._wait(f"{name}/header", np.frombuffer(head, types.image_header_dtype))
            self._wait(f"{name}/attributes", np.array([meta], h5py.string_dtype("ascii")))
            self._wait(f"{name}/data", pixels.view(types.get_arrayhdf5type(pixels.dtype)))
        self._n_waiting_bytes += message.data.nbytes + BATCH_BYTES // LONGEST_BATCH
        if self._n_waiting_bytes >= BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write what is waiting. If the disk has no room for it, it is dropped and the file stays sound."""
        waiting, size = self._waiting, self._n_waiting_bytes
        self._waiting, self._n_waiting_bytes = {}, 0
        if waiting:
            self._check_room(size)
        with self._writing():
            for name, rows in waiting.items():
                self._extend(name, np.concatenate(rows, dtype=rows[0].dtype))
                self.n_images += len(rows) if name.endswith("/header") else 0

    def close(self) -> None:
        """Close the file; raises `OSError` if a failed write has left it unsound."""
        with self._writing():
            self._file.close()
        if self._failure:
            raise self._failure

    def _wait(self, name: str, row: np.ndarray) -> None:
        self._waiting.setdefault(name, []).append(row)

    def _extend(self, name: str, rows: np.ndarray) -> None:
        shape = rows.shape[1:]
        if name not in self._group:
            chunks = (1 if shape else _RECORDS_A_CHUNK, *shape)
            self._group.create_dataset(name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=chunks)
        dataset = self._group[name]
        dataset.resize(len(dataset) + len(rows), axis=0)
        dataset[-len(rows) :] = rows

    def _check_room(self, size: int) -> None:
        """Stop short of a full disk, on which HDF5 could not even finish the file."""
        disk = shutil.disk_usage(self._folder)
        # Some network file systems report no size at all.
        if disk.total and disk.free < size + METADATA_CACHE_BYTES:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._folder))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:
            # The library buries the system's error number in several lines about its own internals.
            found = re.search(r"errno = (\d+)", str(error))
            number = int(found[1]) if found else errno.EIO
            self._failure = OSError(number, os.strerror(number), str(self._folder))
            raise self._failure from error


def _record(dtype: np.dtype, head: bytes, **arrays: np.ndarray) -> np.ndarray:
    record = np.zeros(1, dtype)
    record["head"] = np.frombuffer(head, dtype["head"])
    for name, array in arrays.items():
        record[name][0] = array
    return record
