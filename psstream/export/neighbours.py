"""Whose series a DICOM folder already holds. No message here quotes a patient's details."""

import os
import warnings
from collections.abc import Collection, Iterator
from itertools import chain, count
from pathlib import Path

from pydicom import Dataset, dcmread

from .movie import Warn

# The surest comes first; a converter may spell a name in its own way.
_IDENTITY = ("PatientID", "PatientName", "PatientBirthDate")
_SUFFIXES = (".dcm", ".ima")


def check_neighbours(
    folder: Path, replaced: Collection[Path], study: Dataset, overwrite: bool, warn: Warn
) -> None:
    """Refuse to join another patient's series unless `overwrite` is given, and warn of another study's."""
    n_of_patients = n_of_studies = 0
    for other in _series_in(folder, replaced):
        if _is_same_patient(other, study) is False:
            n_of_patients += 1
        elif other.get("StudyInstanceUID") != study.StudyInstanceUID:
            n_of_studies += 1
    if n_of_patients:
        text = f"{folder} also holds {n_of_patients} series of another patient"
        if not overwrite:
            raise FileExistsError(f"{text}; choose another folder, or add to this one with --force")
        warn(f"{text}; move them apart before the folder is passed on")
    if n_of_studies:
        warn(f"{folder} also holds {n_of_studies} series of another study, which this export leaves in place")


def own_folder(path: Path, study: Dataset, warn: Warn) -> Path:
    """Give `path`, or a name beside it if that holds files of a patient who may not be this study's."""
    names = chain([path], (path.with_name(f"{path.name}-patient{number}") for number in count(2)))
    own = next(name for name in names if not any(_is_strangers(file, study) for file in name.glob("*")))
    if own != path:
        warn(f"{path} may be another patient's and stays, so this series goes to {own.name}")
    return own


def _is_strangers(path: Path, study: Dataset) -> bool:
    other = _identity(path)
    return other is not None and any(map(other.get, _IDENTITY)) and not _is_same_patient(other, study)


def _is_same_patient(other: Dataset, study: Dataset) -> bool | None:
    """Give None if they have no detail in common to tell by."""
    known = next((name for name in _IDENTITY if other.get(name) and study.get(name)), None)
    return bool(other.get(known) == study.get(known)) if known else None


def _series_in(folder: Path, replaced: Collection[Path]) -> Iterator[Dataset]:
    """Read one file of the folder itself, and one of each folder in it that will stay."""
    inside = [path for path in folder.glob("[!.]*") if os.path.isdir(path) and path not in replaced]
    for series in (folder, *inside):
        for path in series.glob("[!.]*"):
            if path.suffix.lower() in _SUFFIXES and path.is_file() and (dataset := _identity(path)):
                yield dataset
                break


def _identity(path: Path) -> Dataset | None:
    try:
        # pydicom's complaints about a value quote it.
        with warnings.catch_warnings(action="ignore"):
            dataset = dcmread(path, stop_before_pixels=True, specific_tags=[*_IDENTITY, "StudyInstanceUID"])
            dataset.decode()
    except Exception:
        # Whatever a stranger's file raises, it is then no series that a viewer would show.
        return None
    return dataset
