"""Saving the images of a reconstruction in the format that the output's name asks for."""

import argparse
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import TracebackType
from typing import Self

from psstream.cli.expectation import WatchedScan
from psstream.export import FORMATS, find_movies
from psstream.export.formats import BARE_ARRAYS, check_output, earlier_outputs, format_named, write_movies
from psstream.mrd import Image, ImageWriter
from psstream.mrd.atomic import CutOffError, Outputs, labelled, labels
from psstream.mrd.reading import is_cut_off
from psstream.mrd.signals import uninterrupted
from psstream.mrd.writing import partial_note

MRD = "mrd"
# Any other name gets MRD, as a script may use names of its own; these would promise what is not inside.
_MISLEADING = (
    ".dcm",
    ".ima",
    ".npz",
    ".gz",
    ".hdr",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".avi",
    ".mov",
    ".webm",
)


def add_format(parser: argparse.ArgumentParser) -> None:
    """Add --format."""
    parser.add_argument(
        "--format",
        choices=(MRD, *FORMATS),
        help="the format, if the name of OUT does not tell it (default: mrd, in HDF5); dicom fills a folder",
    )


def format_of(output: Path, given: str | None) -> str:
    """Choose the format: the one given, else the one that the name ends in, else MRD."""
    if chosen := given or format_named(output):
        return chosen
    if output.suffix.lower() in _MISLEADING:
        raise ValueError(
            f"psstream writes no {output.suffix} files: end the name in .h5, .nii.gz, .cfl, .npy, .mat, "
            ".gif, .mp4 or .png, or name a folder and give --format dicom"
        )
    return MRD


@dataclass(frozen=True)
class Destination:
    """Where a scan's images go. It holds only paths and text, so that it can travel to another machine."""

    path: Path
    format: str
    overwrite: bool
    inputs: Sequence[Path]
    source: Path | None = None


@dataclass
class Saved:
    """A scan's images as they come: their number in each series, and in the end in each output."""

    writer: "ImageWriter | ImageExporter | None"
    n_images: Counter[int] = field(default_factory=Counter)
    written: list[tuple[Path, int]] = field(default_factory=list)

    def append(self, image: Image) -> None:
        """Add an image."""
        if self.writer:
            self.writer.append(image)
        self.n_images[image.header.image_series_index] += 1


class _NoImagesError(RuntimeError):
    """Raised inside a writer's block, this leaves the output as it was."""


@contextmanager
def saving(to: Destination | None, scan: WatchedScan, warn: Callable[[str], object]) -> Iterator[Saved]:
    """Save a scan's images, or only count them, and fail if it should have given some and did not.

    The images that came before an error are kept, and a note on the error says where.
    """
    xml, saved = scan.recording.header.xml, Saved(None)
    if to:
        check_output(to.path, to.format, to.overwrite, to.inputs, xml)
        saved.writer = (
            ImageWriter(to.path, xml, to.overwrite) if to.format == MRD else ImageExporter(to, xml, warn)
        )
    try:
        with saved.writer or nullcontext():
            yield saved
            if not saved.n_images:
                raise _NoImagesError("the scan gave no image, so nothing was written")
            if to and to.format == MRD and to.overwrite and to.path.exists() and is_cut_off(to.source):
                raise CutOffError
    except _NoImagesError:
        if scan.expects_images:
            raise
        # A script may look for the file, to know that a noise measurement has been taken in.
        if to and to.format == MRD:
            with suppress(FileExistsError), ImageWriter(to.path, xml):
                saved.written = [(to.path, 0)]
    else:
        if isinstance(saved.writer, ImageExporter):
            saved.written = saved.writer.written
        elif to:
            saved.written = [(to.path, saved.n_images.total())]


class ImageExporter:
    """Like `ImageWriter`, for the formats of `export`. The images wait in memory until the block ends.

    Attributes
    ----------
    written
        Each output's path and its number of images.
    """

    def __init__(self, destination: Destination, header_xml: bytes, warn: Callable[[str], object]) -> None:
        self._destination, self._xml, self._warn = destination, header_xml, warn
        self._images: list[Image] = []
        self.written: list[tuple[Path, int]] = []

    def __enter__(self) -> Self:
        return self

    def append(self, image: Image) -> None:
        """Add an image."""
        self._images.append(image)

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        # A copy, since a chain that is interrupted may still be handing on images.
        images, to = list(self._images), self._destination
        if not images:
            return
        try:
            path = to.path
            for label in labels("partial") if error else ():
                if not earlier_outputs(path, to.format):
                    break
                path = labelled(to.path, label)
            movies = find_movies(images, warn=self._warn, needs_geometry=to.format not in BARE_ARRAYS)
            with Outputs(to.overwrite and not error, to.inputs, lambda: is_cut_off(to.source)) as outputs:
                written = write_movies(outputs, movies, path, to.format, self._xml, self._warn)
        except CutOffError:
            raise
        except BaseException as failure:
            if isinstance(error, Exception):
                failure.add_note(f"before that: {error}")
            failure.add_note(self._save_spare(images))
            raise
        self.written = [(own, len(movie)) for movie, own in written]
        if error:
            error.add_note(partial_note(to.path, path, self.written))

    def _save_spare(self, images: list[Image]) -> str:
        """Keep as MRD the images that could not be exported, and say what became of them."""
        path = self._destination.path.absolute()
        spare = path.with_name(f"{path.name}-{secrets.token_hex(2)}.h5")
        try:
            with uninterrupted(), ImageWriter(spare, self._xml) as writer:
                for image in images:
                    writer.append(image)
        except (OSError, ValueError) as error:
            return "; ".join(
                [f"The images could not be kept as MRD either: {error}", *getattr(error, "__notes__", ())]
            )
        return f"The images are in {spare}, for `psstream export`"
