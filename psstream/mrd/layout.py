"""The fixed-size headers of readouts, waveforms and images, as bytes on the wire and in HDF5 files."""

from enum import IntEnum
from struct import Struct, error

import numpy as np

from .messages import (
    Acquisition,
    AcquisitionHeader,
    Counters,
    Flag,
    Image,
    ImageHeader,
    MrdError,
    Waveform,
    WaveformHeader,
)


class MessageId(IntEnum):
    """The 16-bit number that each message starts with."""

    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    ACQUISITION = 1008
    DEPENDENCY_ANSWER = 1019
    IMAGE = 1022
    WAVEFORM = 1026


CONFIG_NAME_BYTES = 1024
COMPRESSION_FLAGS = Flag.ZFP | Flag.NHLBI
UNKNOWN_COMPRESSION = "compression 3 and 4 have no public format; send the samples plain, or as ZFP or NHLBI"
_VERSION = 1

# 340 bytes. By place in the unpacked tuple: 0 version, 1 flags, 2 measurement, 3 scan counter, 4 time stamp,
# 5 physiology (3), 8 samples, 9 available and 10 active channels, 11 channel mask (16), 27 discard (2),
# 29 centre, 30 encoding, 31 trajectory dimensions, 32 dwell, 33 position, three directions and table (15),
# 48 counters (9), 57 user counters (8), 65 user integers (8), 73 user floats (8).
ACQUISITION = Struct("<HQIII3IHHH16QHHHHHf15f17H8i8f")
# The fields that give a readout's length: flags, samples, active channels, trajectory dimensions.
ACQUISITION_SIZES = Struct("<2xQ24xH2xH136xH")

# 40 bytes, padded: version, flags, measurement, scan counter, time stamp, samples, channels, dwell, id.
WAVEFORM = Struct("<H6xQIIIHHfH2x")

# 198 bytes: 0 version, 1 data type, 2 flags, 3 measurement, 4 matrix (3), 7 field of view (3), 10 channels,
# 11 position, three directions and table (15), 26 counters (6), 32 time stamp, 33 physiology (3), 36 image
# type, 37 index, 38 series, 39 user integers (8), 47 user floats (8), 55 length of the attributes.
IMAGE = Struct("<HHQI3H3fH15f6HI3I3H8i8fI")

PIXEL_TYPES = dict(enumerate(map(np.dtype, ("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16")), 1))
_PIXEL_CODES = {dtype: code for code, dtype in PIXEL_TYPES.items()}


def _pack(layout: Struct, what: str, *values: float) -> bytes:
    try:
        return layout.pack(_VERSION, *values)
    except (error, OverflowError) as problem:
        raise MrdError(f"a field of {what} does not fit MRD's header: {problem}") from None


def _geometry(header: AcquisitionHeader | ImageHeader) -> tuple[float, ...]:
    directions = (*header.read_dir, *header.phase_dir, *header.slice_dir)
    return (*header.position, *directions, *header.patient_table_position)


def pack_acquisition_header(acquisition: Acquisition) -> bytes:
    """Pack a readout's header, with the sizes of its arrays."""
    header, trajectory, idx = acquisition.header, acquisition.trajectory, acquisition.header.idx
    if acquisition.data.ndim != 2:
        raise MrdError(f"a readout's data must be (channel, sample), not of shape {acquisition.data.shape}")
    n_channels, n_samples = acquisition.data.shape
    if trajectory.size and (trajectory.ndim != 2 or len(trajectory) != n_samples):
        raise MrdError(f"a trajectory must be ({n_samples}, dimension), not of shape {trajectory.shape}")
    return _pack(
        ACQUISITION,
        "a readout",
        *(header.flags & ~COMPRESSION_FLAGS, header.measurement_uid, header.scan_counter),
        *(header.acquisition_time_stamp, *header.physiology_time_stamp),
        *(n_samples, header.available_channels or n_channels, n_channels, *header.channel_mask),
        *(header.discard_pre, header.discard_post, header.center_sample, header.encoding_space_ref),
        *(trajectory.shape[1] if trajectory.size else 0, header.sample_time_us, *_geometry(header)),
        *(idx.kspace_encode_step_1, idx.kspace_encode_step_2, idx.average, idx.slice, idx.contrast),
        *(idx.phase, idx.repetition, idx.set, idx.segment, *idx.user),
        *header.user_int,
        *header.user_float,
    )


def unpack_acquisition_header(buffer: bytes | bytearray, offset: int) -> AcquisitionHeader:
    """Read a readout's header. The compression flags are cleared: they describe the bytes, not the data."""
    fields = ACQUISITION.unpack_from(buffer, offset)
    return AcquisitionHeader(
        flags=fields[1] & ~COMPRESSION_FLAGS,
        measurement_uid=fields[2],
        scan_counter=fields[3],
        acquisition_time_stamp=fields[4],
        physiology_time_stamp=fields[5:8],
        available_channels=fields[9],
        channel_mask=fields[11:27],
        discard_pre=fields[27],
        discard_post=fields[28],
        center_sample=fields[29],
        encoding_space_ref=fields[30],
        sample_time_us=fields[32],
        position=fields[33:36],
        read_dir=fields[36:39],
        phase_dir=fields[39:42],
        slice_dir=fields[42:45],
        patient_table_position=fields[45:48],
        idx=Counters(*fields[48:57], fields[57:65]),  # type: ignore[call-arg]
        user_int=fields[65:73],
        user_float=fields[73:81],
    )


def pack_waveform_header(waveform: Waveform) -> bytes:
    """Pack a waveform's header, with the sizes of its array."""
    header = waveform.header
    if waveform.data.ndim != 2:
        raise MrdError(f"a waveform's data must be (channel, sample), not of shape {waveform.data.shape}")
    return _pack(
        WAVEFORM,
        "a waveform",
        *(header.flags, header.measurement_uid, header.scan_counter, header.time_stamp),
        *(*waveform.data.shape[::-1], header.sample_time_us, header.waveform_id),
    )


def unpack_waveform_header(buffer: bytes | bytearray, offset: int) -> tuple[WaveformHeader, tuple[int, int]]:
    """Read a waveform's header, and the shape (channel, sample) of its data."""
    _, flags, uid, counter, stamp, n_samples, n_channels, dwell, kind = WAVEFORM.unpack_from(buffer, offset)
    return WaveformHeader(flags, uid, counter, stamp, dwell, kind), (n_channels, n_samples)


def pack_image_header(image: Image, attribute_bytes: int) -> bytes:
    """Pack an image's header, with the sizes and type of its array."""
    header, data = image.header, image.data
    if data.ndim != 4:
        raise MrdError(f"an image's data must be (channel, z, y, x), not of shape {data.shape}")
    if data.dtype not in _PIXEL_CODES:
        raise MrdError(f"MRD has no pixel type {data.dtype}")
    return _pack(
        IMAGE,
        "an image",
        *(_PIXEL_CODES[data.dtype], header.flags, header.measurement_uid),
        *(*data.shape[:0:-1], *header.field_of_view, len(data), *_geometry(header)),
        *(header.average, header.slice, header.contrast, header.phase, header.repetition, header.set),
        *(header.acquisition_time_stamp, *header.physiology_time_stamp),
        *(header.image_type, header.image_index, header.image_series_index),
        *(*header.user_int, *header.user_float, attribute_bytes),
    )


def unpack_image_header(
    buffer: bytes | bytearray, offset: int
) -> tuple[ImageHeader, tuple[int, ...], np.dtype]:
    """Read an image's header, and the shape (channel, z, y, x) and type of its pixels."""
    fields = IMAGE.unpack_from(buffer, offset)
    if fields[1] not in PIXEL_TYPES:
        raise MrdError(f"an image has the unknown pixel type {fields[1]}")
    vectors = (fields[start : start + 3] for start in (7, 11, 14, 17, 20, 23))
    in_order: tuple = (fields[3], *vectors, *fields[26:33], fields[33:36], *fields[36:39])
    header = ImageHeader(*in_order)
    header.user_int, header.user_float, header.flags = fields[39:47], fields[47:55], fields[2]
    return header, (fields[10], *fields[6:3:-1]), PIXEL_TYPES[fields[1]]
