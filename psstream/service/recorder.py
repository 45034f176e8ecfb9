"""Keeping a connection's raw bytes and its images on disk. Trouble here is reported and never raised."""

import os
import queue
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

from psstream.mrd import Image, ImageWriter

# Room for the first solve's burst, or live frames would wait for the disk.
_MOST_WAITING_BYTES = 128 << 20
# Python's own objects around an image; it bounds the number of tiny ones.
_OVERHEAD_BYTES = 16 << 10


def make_folder(path: str | Path) -> None:
    """Make a folder for patient data, which other users cannot enter."""
    Path(path).mkdir(mode=0o750, parents=True, exist_ok=True)


class Recorder:
    """Writes ``<time>-<scan id>.mrd`` as the bytes come, and ``<time>-<scan id>.images.h5`` at the end.

    The names hold nothing from the wire. Without a folder, nothing is kept.
    """

    def __init__(self, folder: str | Path | None, scan_id: str, warn: Callable[[str], object]) -> None:
        self.active = folder is not None
        self._folder = folder
        self._path = Path(folder or "", f"{time.strftime('%Y%m%d-%H%M%S')}-{scan_id}.mrd")
        self._warn = warn
        self._file: FileIO | None = None
        self._images: queue.SimpleQueue[Image | None] = queue.SimpleQueue()
        self._n_waiting_bytes = 0
        self._room = threading.Condition(threading.Lock())
        self._saver: threading.Thread | None = None

    @property
    def name(self) -> str | None:
        """The name of the raw file, if it is being written."""
        return self._path.name if self.active else None

    def write(self, data: bytes) -> None:
        """Hand bytes to the operating system unbuffered, so that they outlive even a killed process."""
        if not self.active:
            return
        with self._stopping_on_failure():
            self._file = self._file or self._create()
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]

    def restore(self) -> None:
        """Write the raw file again if it has lost its name. Its bytes last for as long as it is open."""
        if not (self.active and self._file):
            return
        with self._stopping_on_failure():
            if self._path.exists() and os.path.samestat(self._path.stat(), os.fstat(self._file.fileno())):
                return
            self._warn(f"the recording {self._path.name} was deleted or moved, so it is being written again")
            nameless, self._file = self._file, self._create()
            with nameless, open(self._file.fileno(), "wb", closefd=False) as copy:
                nameless.seek(0)
                shutil.copyfileobj(nameless, copy)

    def _create(self) -> FileIO:
        if not self._path.parent.exists():
            make_folder(self._path.parent)
            self._warn("the folder of --record had gone, and was made again")
        return FileIO(self._path, "x+")

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # A stream with a hole in it cannot be read past the hole, so there is no trying again.
            self.active = False
            self._warn(
                f"recording has stopped: {error.strerror}; imaging goes on, but check the disk of --record"
            )

    def close(self, keep: bool) -> None:
        """Finish the raw file, or remove it."""
        if keep:
            self.restore()
        if self._file is None:
            return
        try:
            with self._file:
                keep = keep and self._file.tell() > 0
                if keep:
                    os.fsync(self._file.fileno())
        except OSError as error:
            self._warn(f"the recording may be incomplete: {error.strerror}; check the disk of --record")
        if not keep:
            with suppress(OSError):
                self._path.unlink()

    def save(self, image: Image, header_xml: bytes) -> None:
        """Add an image to the scan's file, on another thread, since HDF5 is too slow for a live frame."""
        if self._folder is None:
            return
        if self._saver is None:
            self._saver = threading.Thread(
                target=self._save_all, args=(header_xml,), name="psstream-save", daemon=True
            )
            self._saver.start()
        with self._room:
            self._room.wait_for(lambda: self._n_waiting_bytes < _MOST_WAITING_BYTES)
            self._n_waiting_bytes += image.data.nbytes + _OVERHEAD_BYTES
        self._images.put(image)

    def finish_images(self) -> None:
        """Wait until the file of images is complete and in place."""
        if self._saver:
            self._images.put(None)
            self._saver.join()
            self._folder = self._saver = None

    def _waiting(self) -> Iterator[Image]:
        while (image := self._images.get()) is not None:
            with self._room:
                self._n_waiting_bytes -= image.data.nbytes + _OVERHEAD_BYTES
                self._room.notify()
            yield image

    def _save_all(self, header_xml: bytes) -> None:
        images, path = self._waiting(), self._path.with_suffix(".images.h5")
        try:
            with ImageWriter(path, header_xml) as writer:
                for image in images:
                    writer.append(image)
            # Writing to a file that has been deleted raises nothing.
            path.stat()
        except FileNotFoundError:
            self._warn("the file of images was deleted or moved; replay the recording to make them again")
        except Exception as error:
            reason = error.strerror if isinstance(error, OSError) and error.strerror else error
            self._warn(
                f"images are no longer being saved: {reason}; imaging goes on, but check the disk of --record"
            )
        for _ in images:
            pass
