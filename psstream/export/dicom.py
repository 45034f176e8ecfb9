"""DICOM: one folder a movie, one MR image a frame."""

import copy
import datetime
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from psstream.mrd import Image, ImageType

from .display import Window, steady_window
from .geometry import geometry_of
from .movie import Movie, Warn
from .provenance import is_untrusted, meta_text
from .study import set_checked
from .timing import DAY_MS, meta_number

OUR_FILE = re.compile(r"psstream-\d{6,}\.dcm")
_TYPE_LETTERS = {ImageType.PHASE: "P", ImageType.REAL: "R", ImageType.IMAGINARY: "I"}

# Readers take some private groups for a vendor's without looking at the creator; this is none of those.
_PRIVATE_GROUP, _PRIVATE_CREATOR = 0x0077, "psstream"
_PRIVATE_TEXTS = {0x01: "psstream_method", 0x02: "psstream_settings", 0x03: "psstream_used"}
_PRIVATE_NUMBERS = {0x04: "psstream_misfit", 0x05: "psstream_trusted"}
_LONGEST_NOTE = 1024
# From this width on, rounding a window to whole numbers does not show.
_WHOLE_WINDOW = 10


class _Storage(NamedTuple):
    """How values become 16-bit integers: value = stored × slope + intercept."""

    dtype: str
    slope: float = 1.0
    intercept: float = 0.0


def dicom_series(movie: Movie) -> list[Movie]:
    """Split a complex movie into magnitude and phase, since a DICOM image is real."""
    if not movie.is_complex:
        return [movie]
    return [movie.magnitude(), replace(movie, name=f"{movie.name}-phase", part="phase")]


def write_dicom(
    movie: Movie,
    folder: Path,
    study: Dataset,
    window: Window | None = None,
    warn: Warn = lambda text: None,
) -> None:
    """Write a real-valued movie as one series of `study`, into an empty folder."""
    storage = _storage(movie, warn)
    if window is None or movie.part == "phase":
        window = steady_window(movie)
    dataset = _series_attributes(movie, study, storage, window, warn)
    start_ms = movie.images[0].header.acquisition_time_stamp * movie.tick_ms % DAY_MS - movie.times_ms[0]
    instance, comment = 0, dataset.ImageComments
    for index, image in enumerate(movie.images):
        _set_time(dataset, movie, index, start_ms)
        _set_record(dataset, image, comment)
        geometry = geometry_of(image)
        dataset.PixelSpacing = _decimals(geometry.spacing[1::-1])
        dataset.SliceThickness = _decimals(geometry.spacing[2])
        dataset.ImageOrientationPatient = _decimals(geometry.directions[:2])
        for depth, values in enumerate(movie.frame(index)):
            corner = geometry.corner + depth * geometry.spacing[2] * geometry.directions[2]
            dataset.ImagePositionPatient = _decimals(corner)
            dataset.SliceLocation = _decimals(corner @ np.cross(*geometry.directions[:2]))
            dataset.PixelData = _stored(values, storage).tobytes()
            dataset.InstanceNumber = instance = instance + 1
            dataset.SOPInstanceUID = generate_uid(None)
            dataset.file_meta = FileMetaDataset()
            dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            dataset.save_as(folder / f"psstream-{instance:06d}.dcm", enforce_file_format=True)
        movie.on_frame(index)


def _series_attributes(
    movie: Movie, study: Dataset, storage: _Storage, window: Window, warn: Warn
) -> Dataset:
    first = movie.images[0]
    dataset = copy.deepcopy(study)
    dataset.SeriesInstanceUID = generate_uid(None)
    dataset.SeriesNumber = first.header.image_series_index
    described = first.meta.get("SeriesDescription") or [dataset.get("SeriesDescription", "")]
    description = described[0][:58] or movie.name[:58]
    set_checked(dataset, "SeriesDescription", description + " phase" * (movie.part == "phase"), warn)
    for text in first.meta.get("EchoTime", ())[:1]:
        set_checked(dataset, "EchoTime", text, warn)
    if meta_text(first, "psstream_sequence"):
        # The header's values are the console's, which a Pulseq interpreter does not use.
        dataset.RepetitionTime = dataset.FlipAngle = None
    if version := meta_text(first, "psstream_version"):
        set_checked(dataset, "SoftwareVersions", f"psstream {version}", warn)
    if settings := meta_text(first, "psstream_settings"):
        set_checked(dataset, "DerivationDescription", f"psstream {version} {settings}"[:_LONGEST_NOTE], warn)
    image_type = ImageType.PHASE if movie.part == "phase" else first.header.image_type
    dataset.ImageType = ["ORIGINAL", "PRIMARY", _TYPE_LETTERS.get(image_type, "M")]
    dataset.ImageComments = "Research software, not for diagnosis" + (
        "" if movie.geometry.oriented else "; position and orientation unknown"
    )
    dataset.ScanningSequence = "RM"
    dataset.SequenceVariant = "NONE"
    dataset.MRAcquisitionType = "2D" if first.data.shape[1] == 1 else "3D"
    dataset.EchoNumbers = first.header.contrast + 1
    dataset.NumberOfTemporalPositions = len(movie)
    if movie.clock != "none" and len(movie) > 1:
        dataset.TemporalResolution = dataset.FrameTime = _decimals(movie.frame_ms)
        dataset.RecommendedDisplayFrameRate = max(1, round(1000 / movie.frame_ms))
        if "psstream_time_ms" in first.meta:
            # Converters take this for the time between frames, which is the sequence's true period.
            if dataset.RepetitionTime:
                dataset.ImageComments += f"; readout TR {dataset.RepetitionTime:g} ms"
            dataset.RepetitionTime = dataset.FrameTime
    if movie.clock == "trigger":
        dataset.ScanOptions = "CG"
        dataset.CardiacNumberOfImages = len(movie)
        _set_beats(dataset, first)

    dataset.Rows, dataset.Columns = first.data.shape[-2:]
    dataset.SamplesPerPixel = 1
    dataset.PhotometricInterpretation = "MONOCHROME2"
    dataset.BitsAllocated = dataset.BitsStored = 16
    dataset.HighBit = 15
    dataset.PixelRepresentation = int(storage.dtype == "<i2")
    if (storage.slope, storage.intercept) != (1, 0):
        dataset.RescaleSlope = format_number_as_ds(storage.slope)
        dataset.RescaleIntercept = format_number_as_ds(storage.intercept)
        dataset.RescaleType = "US"
    low, high = window
    for keyword, value in (("WindowCenter", (low + high) / 2), ("WindowWidth", float(high - low))):
        whole = high - low >= _WHOLE_WINDOW and abs(value) < 1e15
        setattr(dataset, keyword, str(round(value)) if whole else format_number_as_ds(value))
    if storage.slope != 1 or high - low < 1:
        # The default function assumes whole numbers, and forbids a width under 1.
        dataset.VOILUTFunction = "LINEAR_EXACT"
    return dataset


def _set_beats(dataset: Dataset, image: Image) -> None:
    """Say of our own cines how long the beat is, and how many were used and left out."""
    length, n_beats, n_used, shortest, longest = numbers = [
        meta_number(image, f"psstream_{name}")
        for name in ("beat_ms", "beats", "beats_used", "shortest_beat_ms", "longest_beat_ms")
    ]
    if all(1 <= number < 2**31 for number in numbers):
        dataset.NominalInterval, dataset.HeartRate = round(length), round(60_000 / length)
        dataset.LowRRValue, dataset.HighRRValue = round(shortest), round(longest)
        dataset.IntervalsAcquired, dataset.IntervalsRejected = round(n_used), round(n_beats - n_used)
        dataset.BeatRejectionFlag = "Y"


def _set_record(dataset: Dataset, image: Image, series_comment: str) -> None:
    """Keep a frame's settings, misfit and trust: for programs in private attributes, for people in words."""
    own = meta_text(image, "ImageComments")[:_LONGEST_NOTE] or "NOT TRUSTED" * is_untrusted(image)
    misfit = meta_number(image, "psstream_misfit")
    comments = own, series_comment, f"misfit {misfit:g}" * math.isfinite(misfit)
    dataset.ImageComments = "; ".join(filter(None, comments))
    values = {
        place: ("UT", text) for place, name in _PRIVATE_TEXTS.items() if (text := meta_text(image, name))
    }
    for place, name in _PRIVATE_NUMBERS.items():
        if math.isfinite(number := meta_number(image, name)):
            values[place] = "DS", f"{number:.6g}"
    if not values and not dataset.private_creators(_PRIVATE_GROUP):
        return
    block = dataset.private_block(_PRIVATE_GROUP, _PRIVATE_CREATOR, create=True)
    for place in (*_PRIVATE_TEXTS, *_PRIVATE_NUMBERS):
        if place in values:
            block.add_new(place, *values[place])
        elif place in block:
            del block[place]


def _set_time(dataset: Dataset, movie: Movie, index: int, start_ms: float) -> None:
    dataset.TemporalPositionIdentifier = index + 1
    if movie.clock == "trigger":
        dataset.TriggerTime = _decimals(movie.times_ms[index])
        return
    dataset.AcquisitionNumber = index + 1
    if movie.clock == "scan":
        since_midnight = datetime.timedelta(milliseconds=start_ms + movie.times_ms[index])
        dataset.AcquisitionTime = f"{datetime.datetime.min + since_midnight:%H%M%S.%f}"
        if date := dataset.get("SeriesDate") or dataset.StudyDate:
            dataset.AcquisitionDate = f"{datetime.datetime.strptime(date, '%Y%m%d') + since_midnight:%Y%m%d}"


def _storage(movie: Movie, warn: Warn) -> _Storage:
    """Keep whole numbers as they are; spread anything else over 16 bits, on one scale for all frames."""
    low, high, whole, n_lost = 0.0, 0.0, True, 0
    for index in range(len(movie)):
        values = movie.frame(index)
        finite = values[np.isfinite(values)]
        n_lost += values.size - finite.size
        low, high = min(low, float(finite.min(initial=0))), max(high, float(finite.max(initial=0)))
        whole = whole and bool((finite == finite.round()).all())
    if n_lost:
        warn(f"{movie.name}: {n_lost} pixels are not finite, and are stored as 0; NIfTI keeps them")
    if whole and low >= 0 and high < 2**16:
        return _Storage("<u2")
    if whole and low >= -(2**15) and high < 2**15:
        return _Storage("<i2")
    return _Storage("<u2", (high - low) / (2**16 - 1), low)


def _stored(values: np.ndarray, storage: _Storage) -> np.ndarray:
    finite = np.nan_to_num(values.astype(float), nan=0, posinf=0, neginf=0)
    return ((finite - storage.intercept) / storage.slope).round().astype(storage.dtype)


def _decimals(values: np.ndarray | float) -> list[str]:
    return [f"{value + 0.0:.9g}" for value in np.ravel(values)]
