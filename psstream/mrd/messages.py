"""The MRD messages as plain Python objects.

Header fields keep ISMRMRD's names. Sizes and data types are not stored in the headers: they are those of
the arrays, so the two cannot disagree.
"""

import warnings
from dataclasses import dataclass, field
from typing import Final

import numpy as np

Vector = tuple[float, float, float]
Meta = dict[str, list[str]]

_ORIGIN: Final = (0.0, 0.0, 0.0)


class MrdError(ValueError):
    """Bytes, a header or a file that are not valid MRD, or that exceed a limit."""


class ScanWarning(UserWarning):
    """A doubt about a scan or its file, which does not stop the work."""


def warn_of(text: str) -> None:
    """Issue a `ScanWarning`."""
    warnings.warn(text, ScanWarning, stacklevel=2)


class Flag:
    """Masks for `AcquisitionHeader.flags`. Plain integers, as an enum costs a microsecond a test."""

    FIRST_IN_SLICE: Final = 1 << 6
    LAST_IN_SLICE: Final = 1 << 7
    LAST_IN_PHASE: Final = 1 << 11
    FIRST_IN_REPETITION: Final = 1 << 12
    LAST_IN_REPETITION: Final = 1 << 13
    NOISE: Final = 1 << 18
    CALIBRATION: Final = 1 << 19
    CALIBRATION_AND_IMAGING: Final = 1 << 20
    REVERSE: Final = 1 << 21
    NAVIGATION: Final = 1 << 22
    PHASE_CORRECTION: Final = 1 << 23
    LAST_IN_MEASUREMENT: Final = 1 << 24
    HP_FEEDBACK: Final = 1 << 25
    DUMMY: Final = 1 << 26
    RT_FEEDBACK: Final = 1 << 27
    SURFACE_COIL: Final = 1 << 28
    PHASE_STABILISATION_REFERENCE: Final = 1 << 29
    PHASE_STABILISATION: Final = 1 << 30
    ZFP: Final = 1 << 52
    NHLBI: Final = 1 << 53
    OTHER_COMPRESSION: Final = 3 << 54


class ImageType:
    """Values of `ImageHeader.image_type`."""

    MAGNITUDE: Final = 1
    PHASE: Final = 2
    REAL: Final = 3
    IMAGINARY: Final = 4
    COMPLEX: Final = 5


@dataclass(slots=True)
class Counters:
    """The loop counters of a readout, each 16 bits wide."""

    kspace_encode_step_1: int = 0
    kspace_encode_step_2: int = 0
    average: int = 0
    slice: int = 0
    contrast: int = 0
    phase: int = 0
    repetition: int = 0
    set: int = 0
    segment: int = 0
    user: tuple[int, ...] = (0,) * 8


@dataclass(slots=True)
class AcquisitionHeader:
    """What the scanner says about one readout. Positions are in mm, time stamps in the scanner's ticks."""

    flags: int = 0
    measurement_uid: int = 0
    scan_counter: int = 0
    acquisition_time_stamp: int = 0
    physiology_time_stamp: tuple[int, ...] = (0, 0, 0)
    discard_pre: int = 0
    discard_post: int = 0
    center_sample: int = 0
    encoding_space_ref: int = 0
    sample_time_us: float = 0.0
    position: Vector = _ORIGIN
    read_dir: Vector = _ORIGIN
    phase_dir: Vector = _ORIGIN
    slice_dir: Vector = _ORIGIN
    patient_table_position: Vector = _ORIGIN
    idx: Counters = field(default_factory=Counters)
    user_int: tuple[int, ...] = (0,) * 8
    user_float: tuple[float, ...] = (0.0,) * 8
    available_channels: int = 0
    channel_mask: tuple[int, ...] = (0,) * 16


NO_TRAJECTORY: Final = np.empty((0, 0), np.float32)


@dataclass(slots=True, eq=False)
class Acquisition:
    """One readout: complex64 `data` (channel, sample) and float32 `trajectory` (sample, dimension)."""

    header: AcquisitionHeader
    data: np.ndarray
    trajectory: np.ndarray = field(default_factory=lambda: NO_TRAJECTORY)


@dataclass(slots=True)
class WaveformHeader:
    """What the scanner says about a stretch of ECG, pulse or breathing signal."""

    flags: int = 0
    measurement_uid: int = 0
    scan_counter: int = 0
    time_stamp: int = 0
    sample_time_us: float = 0.0
    waveform_id: int = 0


@dataclass(slots=True, eq=False)
class Waveform:
    """A stretch of physiological signal: uint32 `data` (channel, sample)."""

    header: WaveformHeader
    data: np.ndarray


@dataclass(slots=True)
class ImageHeader:
    """Where and when an image lies. `field_of_view` is (x, y, z) in mm, `position` the slice centre."""

    measurement_uid: int = 0
    field_of_view: Vector = _ORIGIN
    position: Vector = _ORIGIN
    read_dir: Vector = _ORIGIN
    phase_dir: Vector = _ORIGIN
    slice_dir: Vector = _ORIGIN
    patient_table_position: Vector = _ORIGIN
    average: int = 0
    slice: int = 0
    contrast: int = 0
    phase: int = 0
    repetition: int = 0
    set: int = 0
    acquisition_time_stamp: int = 0
    physiology_time_stamp: tuple[int, ...] = (0, 0, 0)
    image_type: int = ImageType.MAGNITUDE
    image_index: int = 0
    image_series_index: int = 0
    user_int: tuple[int, ...] = (0,) * 8
    user_float: tuple[float, ...] = (0.0,) * 8
    flags: int = 0


@dataclass(slots=True, eq=False)
class Image:
    """One image: `data` (channel, z, y, x) and its meta attributes."""

    header: ImageHeader
    data: np.ndarray
    meta: Meta = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class ConfigName:
    """Selects a chain by name."""

    name: str


@dataclass(frozen=True, slots=True)
class ConfigText:
    """A configuration sent whole, as Gadgetron and its client do."""

    text: str


@dataclass(frozen=True, slots=True)
class HeaderText:
    """The XML header exactly as it was sent; see `parse_header`."""

    xml: bytes


@dataclass(frozen=True, slots=True)
class Text:
    """A line for the peer's log or, straight after the header, settings as JSON."""

    text: str


@dataclass(frozen=True, slots=True)
class ErrorText:
    """A failure, in the form that Gadgetron takes from an external module."""

    text: str


@dataclass(frozen=True, slots=True)
class Query:
    """Gadgetron's question about the server."""

    key: str
    correlation_id: int = 0


@dataclass(frozen=True, slots=True)
class Response:
    """The answer to a `Query`."""

    text: str
    correlation_id: int = 0


@dataclass(frozen=True, slots=True)
class DependencyAnswer:
    """The answer to Gadgetron's question about a stored noise measurement."""

    meta: Meta


@dataclass(frozen=True, slots=True)
class Close:
    """The sender has no more to say."""


Message = (
    Acquisition
    | Waveform
    | Image
    | ConfigName
    | ConfigText
    | HeaderText
    | Text
    | ErrorText
    | Query
    | Response
    | DependencyAnswer
    | Close
)
