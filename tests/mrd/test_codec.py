import io
import itertools
import struct
import sys
import tracemalloc
from contextlib import suppress

import ismrmrd
import numpy as np
import pytest

from psstream import mrd
from tests.mrd import samples
from tests.mrd.samples import compressed, plain


def decode(*pieces, limits=None):
    decoder = mrd.Decoder(limits)
    return [message for piece in pieces for message in decoder.feed(piece)]


@pytest.mark.parametrize("seed", range(10))
def test_messages_survive_any_split(seed):
    generator = np.random.default_rng(seed)
    messages = [samples.message(generator) for _ in range(25)]
    data = b"".join(map(mrd.encode, messages))
    cuts = [0, *sorted(generator.integers(0, len(data), 40)), len(data)]
    for pieces in ([data], [data[start:end] for start, end in itertools.pairwise(cuts)]):
        assert plain(decode(*pieces)) == plain(messages)


def test_each_message_comes_with_its_last_byte_and_no_sooner():
    generator = np.random.default_rng(1)
    decoder = mrd.Decoder()
    for message in (samples.message(generator) for _ in range(60)):
        *first, last = (bytes([byte]) for byte in mrd.encode(message))
        assert not [early for byte in first for early in decoder.feed(byte)]
        assert decoder.n_pending_bytes == len(first)
        assert plain(decoder.feed(last)) == plain([message])


@pytest.mark.parametrize("seed", range(5))
def test_damaged_bytes_raise_nothing_but_mrd_error(seed):
    generator = np.random.default_rng(seed)
    first = samples.acquisition(generator)
    rest = b"".join(mrd.encode(samples.message(generator)) for _ in range(6))
    for _ in range(200):
        damaged = np.frombuffer(rest, "u1").copy()
        damaged[generator.integers(0, len(rest), 20)] = generator.integers(0, 256, 20)
        got = []
        with suppress(mrd.MrdError):
            got.extend(mrd.Decoder().feed(mrd.encode(first) + damaged.tobytes()))
        assert plain(got[:1]) == plain([first])


def same_fields(ours, theirs):
    for name in ours.__slots__:
        mine, other = getattr(ours, name), getattr(theirs, name)
        if name == "idx":
            same_fields(mine, other)
        else:
            assert mine == (tuple(other) if isinstance(mine, tuple) else other), name


@pytest.mark.parametrize("dtype", samples.ORACLE_PIXEL_TYPES)
def test_the_ismrmrd_package_reads_and_writes_the_same_bytes(dtype):
    generator = np.random.default_rng(samples.PIXEL_TYPES.index(dtype))
    messages = [
        samples.acquisition(generator, (3, 5)),
        samples.waveform(generator),
        samples.image(generator, dtype),
    ]
    messages[0].trajectory = generator.normal(size=(5, 2)).astype("f4")
    messages[2].meta["Comment"] = ["é <&>"]
    stream = io.BytesIO(b"".join(map(mrd.encode, [*messages, mrd.Close()])))
    theirs = list(ismrmrd.ProtocolDeserializer(stream).deserialize())
    for message, other in zip(messages, theirs, strict=True):
        same_fields(message.header, other.getHead())
        np.testing.assert_array_equal(message.data, other.data, strict=True)
    np.testing.assert_array_equal(messages[0].trajectory, theirs[0].traj)
    assert dict(theirs[2].meta) == {"Comment": "é <&>", "ImageRowDir": ["1", "0", "0"]}
    back = io.BytesIO()
    with ismrmrd.ProtocolSerializer(back) as serializer:
        for other in theirs:
            serializer.serialize(other)
        written = back.getvalue()
    assert plain(decode(written)) == plain(messages)


def test_flags_are_ismrmrds():
    for ours, theirs in {
        "NOISE": "IS_NOISE_MEASUREMENT",
        "CALIBRATION": "IS_PARALLEL_CALIBRATION",
        "CALIBRATION_AND_IMAGING": "IS_PARALLEL_CALIBRATION_AND_IMAGING",
        "REVERSE": "IS_REVERSE",
        "NAVIGATION": "IS_NAVIGATION_DATA",
        "PHASE_CORRECTION": "IS_PHASECORR_DATA",
        "HP_FEEDBACK": "IS_HPFEEDBACK_DATA",
        "DUMMY": "IS_DUMMYSCAN_DATA",
        "RT_FEEDBACK": "IS_RTFEEDBACK_DATA",
        "SURFACE_COIL": "IS_SURFACECOILCORRECTIONSCAN_DATA",
        "ZFP": "COMPRESSION1",
        "NHLBI": "COMPRESSION2",
        **{name: name for name in vars(mrd.Flag) if name.startswith(("FIRST", "LAST"))},
    }.items():
        assert getattr(mrd.Flag, ours) == 1 << getattr(ismrmrd, f"ACQ_{theirs}") - 1


def test_strings_end_at_their_first_nul():
    name = b"\x01\x00" + b"a\0b\0c\0\xff".ljust(1024, b"\xfe")
    assert decode(name, struct.pack("<HI", 5, 7) + b"caf\xe9\0\xff\xfe") == [
        mrd.ConfigName("a"),
        mrd.Text("café"),
    ]


def test_arrays_of_any_layout_are_encoded_and_come_back_writable():
    data = (np.arange(24).reshape(4, 6) * (1 + 2j)).T[::2]
    (readout,) = decode(mrd.encode(mrd.Acquisition(mrd.AcquisitionHeader(), data)))
    np.testing.assert_array_equal(readout.data, data)
    assert readout.data.flags.writeable
    assert readout.data.flags.aligned


def test_control_characters_cannot_break_the_meta_attributes():
    image = mrd.Image(mrd.ImageHeader(), np.ones((1, 1, 1, 1), "u2"), {"a": ["\x01\ud800"], "none": []})
    assert decode(mrd.encode(image))[0].meta == {"a": ["\ufffd\ufffd"]}


@pytest.mark.parametrize(
    "message",
    [
        mrd.Image(mrd.ImageHeader(image_index=65536), np.ones((1, 1, 2, 2), "u2")),
        mrd.Image(mrd.ImageHeader(), np.ones((1, 1, 2, 2), "i8")),
        mrd.Image(mrd.ImageHeader(), np.ones((2, 2), "u2")),
        mrd.Acquisition(mrd.AcquisitionHeader(), np.ones((2, 4), "c8"), np.ones((3, 2), "f4")),
        mrd.ConfigName("x" * 1024),
    ],
)
def test_what_does_not_fit_is_refused_and_never_wrapped(message):
    with pytest.raises(mrd.MrdError):
        mrd.encode(message)


@pytest.mark.parametrize(
    "start",
    [
        *(struct.pack("<HI", identifier, 2**32 - 1) for identifier in (2, 3, 5)),
        *(struct.pack("<HQ", identifier, 2**63) for identifier in (8, 1019)),
        struct.pack("<HQQQ", 6, 0, 0, 2**63),
        struct.pack("<H34xHHH300x", 1008, 65535, 0, 65535),
        struct.pack("<H34xH140xH162x", 1008, 65535, 65535),
        struct.pack("<H28xHH8x", 1026, 65535, 65535),
        struct.pack("<H2xH12x3H12xH162x", 1022, 8, 65535, 65535, 65535, 65535),
        struct.pack("<H2xH194xQ", 1022, 1, 2**40),
        compressed((2, 2), mrd.Flag.NHLBI, None) + struct.pack("<I", 2**32 - 1),
    ],
)
def test_a_huge_length_is_refused_at_once_and_for_good(start):
    decoder = mrd.Decoder()
    tracemalloc.start()
    with pytest.raises(mrd.MrdError, match=r"claims \d+ bytes, over the \w+ limit"):
        list(decoder.feed(start))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 24
    with pytest.raises(mrd.MrdError, match="limit"):
        decoder.feed(mrd.encode(mrd.Close()))


def test_limits_are_inclusive():
    data = mrd.encode(mrd.Acquisition(mrd.AcquisitionHeader(), np.ones((4, 8), "c8")))
    assert decode(data, limits=mrd.Limits(message_bytes=256, channels=4))
    for limits in (mrd.Limits(message_bytes=255), mrd.Limits(channels=3)):
        with pytest.raises(mrd.MrdError, match="limit"):
            decode(data, limits=limits)


@pytest.mark.parametrize("bits", range(1, 32))
def test_nhlbi(bits):
    integers = np.random.default_rng(bits).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), 30)
    packed = sum(int(value) % 2**bits << bits * place for place, value in enumerate(integers))
    blob = struct.pack("<QfB", 30, 4.0, bits) + packed.to_bytes((30 * bits + 7) // 8, "little")
    (readout,) = decode(compressed((3, 5), mrd.Flag.NHLBI, blob))
    np.testing.assert_array_equal(readout.data, (integers / 4).astype("f4").view("c8").reshape(3, 5))
    assert readout.header.flags == mrd.Flag.NAVIGATION


@pytest.mark.parametrize("mode", [{}, {"tolerance": 1e-4}, {"precision": 24}, {"rate": 24}])
def test_zfp(mode):
    zfpy = pytest.importorskip("zfpy")
    values = np.random.default_rng(0).normal(size=(5, 14)).astype("f4")
    blob = zfpy.compress_numpy(values, **mode)
    (readout,) = decode(compressed((5, 7), mrd.Flag.ZFP, blob))
    np.testing.assert_allclose(readout.data, values.view("c8"), atol=1e-4)
    with pytest.raises(mrd.MrdError, match="has shape"):
        decode(compressed((7, 5), mrd.Flag.ZFP, blob))


def test_zfp_without_its_package_is_refused_by_name(monkeypatch):
    monkeypatch.setitem(sys.modules, "zfpy", None)
    with pytest.raises(mrd.MrdError, match="zfp extra"):
        decode(compressed((1, 1), mrd.Flag.ZFP, b"zfp"))


@pytest.mark.parametrize("flag", [mrd.Flag.NHLBI, mrd.Flag.ZFP])
def test_an_empty_compressed_readout_has_no_length(flag):
    readout, close = decode(compressed((4, 0), flag, None), mrd.encode(mrd.Close()))
    assert (readout.data.shape, close) == ((4, 0), mrd.Close())


@pytest.mark.parametrize(
    "blob",
    [b"", struct.pack("<QfB", 2**60, 1, 8), struct.pack("<QfB", 4, 1, 8), struct.pack("<QfB32x", 4, 1, 32)],
)
def test_bad_nhlbi(blob):
    with pytest.raises(mrd.MrdError, match="NHLBI"):
        decode(compressed((1, 2), mrd.Flag.NHLBI, blob))
