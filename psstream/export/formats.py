"""Choosing a format, naming the outputs, and writing every movie of a file."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from psstream.arrays.cfl import pair_of
from psstream.mrd.atomic import Outputs, PathLike, warn_of_leftovers

from .movie import Movie, Warn
from .scanner import as_acquired
from .video import find_ffmpeg

_SUFFIXES = {".nii.gz": "nifti", ".nii": "nifti", ".gif": "gif", ".mp4": "mp4", ".png": "mmode"}
_SUFFIXES |= {".cfl": "cfl", ".npy": "npy", ".mat": "mat"}
_MOVIE_NAME = r"series\d+(-(?!(?:partial|new)\d*\b)[a-z]+\d*)*"
BARE_ARRAYS = ("cfl", "npy", "mat")
_MODULES = dict.fromkeys(("gif", "mp4"), "video") | dict.fromkeys(BARE_ARRAYS, "array_files")
# Each format, and the options that mean something to it.
FORMATS = {
    "dicom": ("window",),
    "nifti": (),
    "gif": ("window", "size", "speed"),
    "mp4": ("window", "size", "speed"),
    "mmode": ("window", "line"),
    "cfl": (),
    "npy": (),
    "mat": (),
}


def format_named(output: Path) -> str | None:
    """Give the format that a name ends in, if any."""
    return _SUFFIXES.get(_suffix(output).lower())


def suffix_of(format: str) -> str:
    """Give a format's usual suffix; a DICOM folder has none."""
    return next((suffix for suffix, own in _SUFFIXES.items() if own == format), "")


def check_output(
    output: Path, format: str, overwrite: bool, inputs: Iterable[PathLike], header_xml: bytes
) -> None:
    """Raise now, ahead of long work, what writing one movie to `output` is bound to raise."""
    if format == "mp4":
        find_ffmpeg()
    with Outputs(overwrite, inputs) as outputs:
        # No series has this name, so only the folder around it is tried.
        _reserve(outputs, output / "series" if format == "dicom" else output, format)
    if format == "dicom" and not overwrite:
        from .neighbours import check_neighbours
        from .study import study_attributes

        check_neighbours(output, (), study_attributes(header_xml), overwrite, lambda text: None)


def earlier_outputs(output: Path, format: str) -> list[Path]:
    """List what exists of all that an export to `output` may write."""
    if format == "dicom":
        return [path for path in output.glob("series*") if re.fullmatch(_MOVIE_NAME, path.name)]
    stem, suffix = map(re.escape, _split(output))
    return [
        path
        for path in output.parent.glob("*")
        if re.fullmatch(f"{stem}(-{_MOVIE_NAME})?{suffix}", path.name)
    ]


def choose_format(output: Path) -> str:
    """Tell the format from the output's name; one with no suffix is a folder for DICOM."""
    if named := format_named(output):
        return named
    if output.suffix and not output.is_dir():
        raise ValueError(
            f"cannot tell a format from {output.name!r}: end it in {', '.join(_SUFFIXES)}, "
            "name a folder with no suffix for DICOM, or give --format"
        )
    return "dicom"


def export_movies(
    movies: Sequence[Movie],
    output: Path,
    format: str,
    overwrite: bool = False,
    header_xml: bytes | None = None,
    warn: Warn = lambda text: None,
    progress: Callable[[int, int], object] = lambda done, total: None,
    **options: Any,
) -> list[tuple[Movie, Path]]:
    """Write the movies, and list each with its path. They appear together, or none does.

    DICOM goes into a folder for each movie, below `output`. In the other formats a single movie goes to
    `output`, and several go beside it with their names added to its own.
    """
    with Outputs(overwrite) as outputs:
        return write_movies(outputs, movies, output, format, header_xml, warn, progress, **options)


def write_movies(
    outputs: Outputs,
    movies: Sequence[Movie],
    output: Path,
    format: str,
    header_xml: bytes | None,
    warn: Warn,
    progress: Callable[[int, int], object] = lambda done, total: None,
    **options: Any,
) -> list[tuple[Movie, Path]]:
    """Do what `export_movies` does, as part of `outputs`."""
    if header_xml and format in ("dicom", "nifti", "mat"):
        movies = as_acquired(list(movies), header_xml, warn)
    if format == "dicom":
        from .dicom import dicom_series
        from .neighbours import check_neighbours, own_folder
        from .study import study_attributes

        movies = [part for movie in movies for part in dicom_series(movie)]
        options["study"] = study_attributes(header_xml, warn)
        paths = [output / movie.name for movie in movies]
        if outputs.overwrite:
            paths = [own_folder(path, options["study"], warn) for path in paths]
    else:
        paths = _file_paths(movies, output)
    temporaries = [_reserve(outputs, path, format) for path in paths]
    if format == "dicom":
        check_neighbours(output, paths, options["study"], outputs.overwrite, warn)
    write = _writer(format)
    done, total = 0, sum(map(len, movies))

    def on_frame(index: int) -> None:
        progress(done + index, total)

    for movie, own in zip(movies, temporaries, strict=True):
        if format in ("dicom", "nifti"):
            options["warn"] = warn
        elif "window" in FORMATS[format] and (n_planes := movie.images[0].data.shape[1]) > 1:
            warn(
                f"{movie.name}: only the middle one of its {n_planes} planes is shown; "
                "DICOM and NIfTI keep them all"
            )
        write(replace(movie, on_frame=on_frame), *own, **options)
        done += len(movie)
    if format != "dicom":
        warn_of_leftovers(earlier_outputs(output, format), paths, warn)
    return list(zip(movies, paths, strict=True))


def _reserve(outputs: Outputs, path: Path, format: str) -> list[Path]:
    """Give the paths that a format's writer fills for one movie."""
    if format == "dicom":
        from .dicom import OUR_FILE

        if path.parent.is_file():
            raise FileExistsError(f"{path.parent} is a file, and DICOM needs a folder")
        return [outputs.folder(path, OUR_FILE)]
    return [outputs.file(part) for part in (pair_of(path) if format == "cfl" else [path])]


def _writer(format: str) -> Callable[..., None]:
    # Imported late: pydicom, nibabel and Matplotlib each take about as long to load as a GIF to write.
    module = import_module(f".{_MODULES.get(format, format)}", __package__)
    return getattr(module, f"write_{format}")


def _file_paths(movies: Sequence[Movie], output: Path) -> list[Path]:
    if len(movies) == 1:
        return [output]
    stem, suffix = _split(output)
    return [output.with_name(f"{stem}-{movie.name}{suffix}") for movie in movies]


def _split(output: Path) -> tuple[str, str]:
    suffix = _suffix(output) or output.suffix
    return output.name.removesuffix(suffix), suffix


def _suffix(path: Path) -> str:
    return next((path.name[-len(known) :] for known in _SUFFIXES if path.name.lower().endswith(known)), "")
