"""Writing scans and images to MRD's HDF5 files."""

import os
import threading
from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from .atomic import Outputs, PathLike, atomic_output
from .header import ScanHeader
from .header_writer import header_bytes
from .messages import Acquisition, Image, MrdError, Waveform
from .signals import uninterrupted


def write_scan(
    path: PathLike,
    header: ScanHeader | bytes,
    messages: Iterable[Acquisition | Waveform],
    overwrite: bool = False,
) -> None:
    """Write raw data to the group "dataset" of a new file, atomically and in bounded memory."""
    with atomic_output(path, overwrite) as temporary:
        write_messages(temporary, header_bytes(header), messages)


def write_messages(path: Path, xml: bytes | None, messages: Iterable[Acquisition | Waveform | Image]) -> None:
    """Fill a file that `Outputs` has given."""
    from .hdf5_writer import Writer

    with closing(Writer(path, xml)) as writer:
        for message in messages:
            writer.append(message)
        writer.flush()


class ImageWriter:
    """Writes images under ``dataset/image_<series>``, atomically and in bounded memory.

    The file appears when the `with` block ends. If the block raises, the images that came before are kept,
    but replace nothing: if `path` is taken they go to NAME-partial.h5, and a note on the exception says
    where they are. If there were none, no file is left.
    """

    def __init__(self, path: PathLike, header_xml: bytes | None = None, overwrite: bool = False) -> None:
        self._path, self._xml, self._overwrite = path, header_xml, overwrite
        self._forms: dict[int, tuple[tuple[int, ...], np.dtype]] = {}
        # A chain that is interrupted may still be handing on an image as the block ends.
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        from .hdf5_writer import Writer

        with ExitStack() as stack:
            self._outputs = stack.enter_context(Outputs(self._overwrite))
            temporary = self._outputs.file(self._path)
            self._writer = stack.enter_context(closing(Writer(temporary, self._xml)))
            self._stack = stack.pop_all()
        return self

    def append(self, image: Image) -> None:
        """Add an image, which must have the shape and type of the others in its series."""
        series, form = image.header.image_series_index, (image.data.shape, image.data.dtype)
        first = self._forms.setdefault(series, form)
        if form != first:
            raise MrdError(f"series {series} holds {first[1]} {first[0]} and cannot take {form[1]} {form[0]}")
        if not image.data.size:
            raise MrdError(f"an image of series {series} has no pixels")
        with self._lock:
            self._writer.append(image)

    @property
    def n_images(self) -> int:
        """The number of images in the file; once the block has ended, fewer than came only on a full disk."""
        return self._writer.n_images

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        with uninterrupted(), self._lock:
            try:
                self._writer.flush()
            except OSError as failure:
                error = failure
                raise
            finally:
                self._close(error)

    def _close(self, error: BaseException | None) -> None:
        if error is None:
            self._stack.close()
        elif not self.n_images:
            self._stack.__exit__(type(error), error, error.__traceback__)
        else:
            with self._stack:
                kept = (
                    self._outputs.set_aside("partial")[0] if os.path.exists(self._path) else Path(self._path)
                )
            error.add_note(partial_note(Path(self._path), kept, [(kept, self.n_images)]))


def partial_note(wanted: Path, used: Path, written: Iterable[tuple[Path, int]]) -> str:
    """Say where the images of a scan that was cut short have gone."""
    places = [f"{path} holds the first {count} images" for path, count in written]
    return "; ".join([*places, *[f"{wanted} is as it was"] * (used != wanted)])
