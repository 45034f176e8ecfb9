"""Writing scans and images to MRD's HDF5 files."""

from collections.abc import Iterable
from contextlib import ExitStack, closing
from types import TracebackType
from typing import Self

import numpy as np

from .atomic import PathLike, atomic_output
from .header import ScanHeader
from .header_writer import header_bytes
from .messages import Acquisition, Image, MrdError, Waveform


def write_scan(
    path: PathLike,
    header: ScanHeader | bytes,
    messages: Iterable[Acquisition | Waveform],
    overwrite: bool = False,
) -> None:
    """Write raw data to the group "dataset" of a new file, atomically and in bounded memory."""
    from .hdf5_writer import Writer

    with (
        atomic_output(path, overwrite) as temporary,
        closing(Writer(temporary, header_bytes(header))) as writer,
    ):
        for message in messages:
            writer.append(message)
        writer.flush()


class ImageWriter:
    """Writes images under ``dataset/image_<series>``, atomically and in bounded memory.

    The file appears when the `with` block ends. If the block raises, the images that came before are kept;
    if there were none, no file is left.
    """

    def __init__(self, path: PathLike, header_xml: bytes | None = None, overwrite: bool = False) -> None:
        self._path, self._xml, self._overwrite = path, header_xml, overwrite
        self._forms: dict[int, tuple[tuple[int, ...], np.dtype]] = {}

    def __enter__(self) -> Self:
        from .hdf5_writer import Writer

        with ExitStack() as stack:
            temporary = stack.enter_context(atomic_output(self._path, self._overwrite))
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
        self._writer.append(image)

    @property
    def n_images(self) -> int:
        """The number of images in the file; once the block has ended, fewer than came only on a full disk."""
        return self._writer.n_images

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            self._writer.flush()
        except OSError as failure:
            kind, error, traceback = OSError, failure, failure.__traceback__
            raise
        finally:
            # Only an exception makes the stack discard the file.
            if self.n_images:
                self._stack.close()
            else:
                self._stack.__exit__(kind, error, traceback)
