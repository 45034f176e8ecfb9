"""Random messages of every kind, and a way to compare them."""

import dataclasses
import struct

import numpy as np

from psstream import mrd

SPACE = mrd.Space((12, 7, 1), (120.0, 70.0, 8.0))
HEADER = mrd.ScanHeader((mrd.Encoding(SPACE, SPACE),), repetition_time_ms=3.0)
PIXEL_TYPES = ("u2", "i2", "u4", "i4", "f4", "f8", "c8", "c16")
# The ismrmrd package takes 32-bit integer pixels for 64-bit ones, so it is no oracle for those.
ORACLE_PIXEL_TYPES = tuple(dtype for dtype in PIXEL_TYPES if dtype != "i4")


def randomised(value, generator):
    """A copy of a header with every field set, each to something that MRD holds exactly."""
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return type(value)(*(randomised(getattr(value, field.name), generator) for field in fields))
    if isinstance(value, tuple):
        return tuple(randomised(part, generator) for part in value)
    return (
        float(np.float32(generator.normal()))
        if isinstance(value, float)
        else int(generator.integers(1, 65536))
    )


def acquisition(generator, shape=None):
    channels, samples = shape or generator.integers(0, 9, 2)
    data = generator.normal(size=(channels, 2 * samples)).astype("f4").view("c8")
    readout = mrd.Acquisition(randomised(mrd.AcquisitionHeader(), generator), data)
    if samples and generator.random() < 0.3:
        readout.trajectory = generator.normal(size=(samples, 2)).astype("f4")
    return readout


def waveform(generator):
    data = generator.integers(0, 2**32, generator.integers(1, 6, 2), "u4")
    return mrd.Waveform(randomised(mrd.WaveformHeader(), generator), data)


def image(generator, dtype=None, series=None):
    data = generator.integers(0, 4096, (2, 1, 5, 3)).astype(dtype or generator.choice(PIXEL_TYPES))
    header = randomised(mrd.ImageHeader(), generator)
    header.image_series_index = series or header.image_series_index
    meta = {"Comment": [words(generator)], "ImageRowDir": ["1", "0", "0"]}
    return mrd.Image(header, data + 2j * data if data.dtype.kind == "c" else data, meta)


def words(generator):
    return "x" + "".join(generator.choice(list("ab <>&\"'é心\r\n"), generator.integers(0, 20))) + "x"


def message(generator):
    text = words(generator)
    makers = [acquisition, acquisition, waveform, image]
    others = [
        *(kind(text) for kind in (mrd.ConfigName, mrd.ConfigText, mrd.Text, mrd.ErrorText)),
        *(kind(text, 2**40) for kind in (mrd.Query, mrd.Response)),
        *(mrd.HeaderText(text.encode()), mrd.DependencyAnswer({"status": [text]}), mrd.Close()),
    ]
    choice = generator.integers(len(makers) + len(others))
    return makers[choice](generator) if choice < len(makers) else others[choice - len(makers)]


def plain(messages):
    """Messages as nested tuples, for comparing without the codec's help."""

    def convert(value):
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype.str, value.tobytes()
        return value

    return [
        (type(each), *(convert(getattr(each, field.name)) for field in dataclasses.fields(each)))
        for each in messages
    ]


def compressed(shape, flag, blob):
    """A readout as Gadgetron's client sends it compressed."""
    head = bytearray(mrd.encode(mrd.Acquisition(mrd.AcquisitionHeader(), np.zeros(shape, "c8")))[:342])
    struct.pack_into("<Q", head, 4, flag | mrd.Flag.NAVIGATION)
    return bytes(head) + (b"" if blob is None else struct.pack("<I", len(blob)) + blob)
