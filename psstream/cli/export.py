"""Turn images into DICOM, NIfTI, GIF, MP4, M-mode or an array, and raw data into BART's k-space."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from psstream.arrays.image_stacks import Stack, read_stack
from psstream.cli.common import add_output, add_sequence_dir, add_settings, outputs_for, progress_bar, warn
from psstream.export import DEFAULT_SIZE, FORMATS, Movie, choose_format, find_movies
from psstream.export.formats import BARE_ARRAYS, write_movies
from psstream.mrd import Image, ImageHeader, ImageType, read_image_header, read_images
from psstream.mrd.foreign import RAW_DATA
from psstream.mrd.reading import holds_only_raw_data

_FORMAT_OPTIONS = sorted({option for options in FORMATS.values() for option in options})


def _within(kind: type, low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= kind(text) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not from {low:g} to {high:g}")
        return kind(text)

    return number


def _numbers(count: int) -> Callable[[str], tuple[float, ...]]:
    def numbers(text: str) -> tuple[float, ...]:
        values = tuple(map(float, text.split(",")))
        if len(values) != count or not all(map(math.isfinite, values)):
            raise argparse.ArgumentTypeError(f"{text!r} is not {count} numbers with commas between them")
        return values

    return numbers


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.epilog = "A file with several series or slices gives one output for each, named after OUT."
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="images (MRD, .cfl, .npy, .mat, NIfTI), or MRD raw data")
    add_output(
        parser, "NAME.gif, .mp4, .nii, .nii.gz, .cfl, .npy, .mat or .png (M-mode); or a folder, for DICOM"
    )
    add("--format", choices=FORMATS, help="the format, if the name of OUT does not tell it")
    add = parser.add_argument_group("what to export").add_argument
    add("--group", metavar="NAME", help="the HDF5 group, if several hold images")
    add("--series", type=int, metavar="N", help="only this image series")
    add("--seconds", type=_numbers(2), metavar="FROM,TO", help="only this span, from the first frame")
    add("--magnitude", action="store_true", help="of complex pixels, only the magnitude")
    add = parser.add_argument_group("timing").add_argument
    milliseconds = _within(float, 0.001, 3_600_000)
    add(
        "--tick-ms",
        type=milliseconds,
        metavar="MS",
        help="a time stamp's unit (default: as recorded, or 2.5)",
    )
    add("--frame-ms", type=milliseconds, metavar="MS", help="the time between frames, instead of the file's")
    add = parser.add_argument_group("appearance").add_argument
    add("--window", type=_numbers(2), metavar="BLACK,WHITE", help="the values shown as black and as white")
    add("--size", type=_within(int, 16, 4096), help=f"a video's longer side (default: {DEFAULT_SIZE} pixels)")
    add("--speed", type=_within(float, 0.01, 1000), help="a video's pace (default: 1, real time)")
    add("--line", type=_numbers(4), metavar="X0,Y0,X1,Y1", help="the M-mode line, in columns and rows")
    add_sequence_dir(parser)
    add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    """Export every movie of the file, and print where each went."""
    output, source = arguments.output, arguments.file
    format = arguments.format or choose_format(output)
    options = {name: value for name in _FORMAT_OPTIONS if (value := getattr(arguments, name)) is not None}
    for name in options.keys() - FORMATS[format]:
        raise ValueError(f"--{name} does not apply to {format}")
    if arguments.window and arguments.window[0] >= arguments.window[1]:
        raise ValueError("--window needs its black value below its white one")

    xml, stack = None, read_stack(source, arguments.group, warn)
    if stack is None and holds_only_raw_data(source):
        return _export_raw_data(arguments, format)
    if arguments.set or arguments.chain:
        raise ValueError("--set and --chain apply to raw data, not to images")
    if stack:
        images = _images_of(stack, arguments.series)
    else:
        series = read_images(source, arguments.series, arguments.group, warn=warn)
        images = [image for stored in series.values() for image in stored]
        xml = read_image_header(source, arguments.group)
    movies = find_movies(
        images, arguments.tick_ms, arguments.frame_ms, warn, needs_geometry=format not in BARE_ARRAYS
    )
    if not movies:
        raise ValueError(f"{source} holds no images; `psstream recon` makes them from raw data")
    if arguments.seconds:
        movies = _within_span(movies, *arguments.seconds)
    if arguments.magnitude:
        movies = [movie.magnitude() for movie in movies]

    with outputs_for(arguments) as outputs, progress_bar("frames") as update:
        written = write_movies(outputs, movies, output, format, xml, warn, update, **options)
    for movie, path in written:
        pace = f", {movie.frame_ms:.4g} ms apart" if movie.clock != "none" and len(movie) > 1 else ""
        print(f"{path}: {len(movie)} frame{'s' * (len(movie) > 1)}{pace}")
    return 0


def _export_raw_data(arguments: argparse.Namespace, format: str) -> int:
    from psstream.cli.export_kspace import export_kspace

    if format != "cfl":
        raise ValueError(f"{arguments.file}: {RAW_DATA}, in this format too; only .cfl takes k-space")
    for name in ("series", "seconds", "magnitude", "tick_ms", "frame_ms"):
        if getattr(arguments, name):
            raise ValueError(f"--{name.replace('_', '-')} applies to images, not to raw data")
    export_kspace(arguments)
    return 0


def _images_of(stack: Stack, series: int | None) -> list[Image]:
    """Make each slice a series, numbered from 1."""
    if series is not None and not 1 <= series <= len(stack.values):
        raise ValueError(f"there is no series {series}: the slices are numbered 1 to {len(stack.values)}")
    (width, height), (n_rows, n_columns) = stack.pixel_mm or (0.0, 0.0), stack.values.shape[2:]
    return [
        Image(
            ImageHeader(
                field_of_view=(width * n_columns, height * n_rows, 0.0),
                image_type=ImageType.COMPLEX if np.iscomplexobj(pixels) else ImageType.MAGNITUDE,
                image_series_index=number,
            ),
            pixels[None, None],
            {"psstream_time_ms": [str(index * stack.frame_ms)]} if stack.frame_ms else {},
        )
        for number, frames in enumerate(stack.values, start=1)
        for index, pixels in enumerate(frames)
        if series in (None, number)
    ]


def _within_span(movies: list[Movie], start_s: float, end_s: float) -> list[Movie]:
    """Cut each movie. A slice that moved may leave a series too short, which must not stop the others."""
    kept, complaints = [], []
    for movie in movies:
        try:
            kept.append(movie.between(start_s, end_s))
        except ValueError as error:
            complaints.append(str(error))
    if not kept:
        raise ValueError(complaints[0])
    for complaint in complaints:
        warn(f"{complaint}, and is left out; widen --seconds to keep it")
    return kept
