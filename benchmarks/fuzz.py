"""Fuzz the MRD codec and the header parser with atheris (``pip install atheris``).

    python benchmarks/fuzz.py --seconds 600

Any exception but MrdError is a finding, and so is an input that takes over five seconds or a gigabyte, a
result that depends on where the bytes are split, and a message or header that changes when it is written
and read again. A finding ends the run with a non-zero status and is saved in the current folder; give that
file as an argument to run it again.
"""

import argparse
import struct
import sys
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["psstream.mrd"]):
    from psstream import mrd

# Small enough for the fuzzer to reach both sides of each bound.
LIMITS = mrd.Limits(message_bytes=1 << 16, header_bytes=1 << 13, channels=16)


def decode(pieces: list[bytes]) -> tuple[list[mrd.Message], str | None]:
    """Give the messages of a stream, and the error that ended it."""
    decoder = mrd.Decoder(LIMITS)
    messages: list[mrd.Message] = []
    try:
        for piece in pieces:
            messages.extend(decoder.feed(piece))
    except mrd.MrdError as error:
        return messages, str(error)
    return messages, None


def content(message: mrd.Message) -> object:
    """Give something to compare a message by; those with arrays go by their bytes."""
    return mrd.encode(message) if hasattr(message, "data") else message


def check_header(xml: bytes) -> None:
    """Parse a header; one that is accepted must survive being stored and being rebuilt."""
    try:
        header = mrd.parse_header(xml)
    except mrd.MrdError:
        return
    assert mrd.parse_header(header.xml) == header
    rebuilt = mrd.parse_header(mrd.header_xml(header))
    assert [encoding.encoded for encoding in rebuilt.encodings] == [each.encoded for each in header.encodings]
    assert rebuilt.user_parameters == header.user_parameters


def check_stream(data: bytes) -> None:
    """Decode a stream whole and in two pieces, and put its messages through what a server would."""
    messages, error = decode([data])
    cut = sum(data[-2:]) * 7 % (len(data) + 1)
    again, error_again = decode([data[:cut], data[cut:]])
    assert (list(map(content, messages)), error) == (list(map(content, again)), error_again)
    order, clock = mrd.Order(), mrd.ScanClock(None)
    seconds = 0.0
    for message in messages:
        with suppress(mrd.MrdError):
            order.advance(message)
        if isinstance(message, mrd.HeaderText):
            check_header(message.xml)
        elif isinstance(message, mrd.ConfigName | mrd.ConfigText):
            with suppress(mrd.MrdError):
                mrd.read_config(message)
        elif isinstance(message, mrd.Acquisition | mrd.Waveform | mrd.Image):
            (copy,) = mrd.Decoder().feed(mrd.encode(message))
            assert content(copy) == content(message)
        if isinstance(message, mrd.Acquisition):
            before, seconds = seconds, clock.advance(message.header.acquisition_time_stamp)
            assert seconds >= before


def check(data: bytes) -> None:
    """Try one input as a stream, and as a header and a config text whose length need not be kept right."""
    check_stream(data)
    check_header(data)
    with suppress(mrd.MrdError):
        mrd.read_config(mrd.ConfigText(mrd.decode_text(data)))


def compressed(readout: mrd.Acquisition, flag: int, blob: bytes) -> bytes:
    """Put `blob` in the place of a readout's samples."""
    plain = mrd.encode(readout)[: -readout.data.nbytes]
    return plain[:4] + struct.pack("<Q", flag) + plain[12:] + struct.pack("<I", len(blob)) + blob


def seeds() -> list[bytes]:
    """Make a valid input of every kind for the fuzzer to start from."""
    space = mrd.Space((8, 6, 1), (80.0, 60.0, 8.0))
    encoding = mrd.Encoding(space, space, {"kspace_encoding_step_1": mrd.Limit(0, 5, 3)}, acceleration=2)
    parameters: dict[str, str | int | float] = {"rank": 4, "hop": 0.5, "name": "Zoë"}
    xml = mrd.header_xml(mrd.ScanHeader((encoding,), "1_2", "1_1", ("H1", "H2"), 2, 0.79, 3.4, parameters))
    samples = np.arange(16, dtype=np.float32).reshape(2, 8)
    readout = mrd.Acquisition(mrd.AcquisitionHeader(), samples.view(np.complex64), samples[:, :4].T)
    noise_query = (
        "<gadgetronStreamConfiguration><gadget><classname>NoiseSummaryGadget</classname><property>"
        "<name>noise_file</name><value>1_1</value></property></gadget></gadgetronStreamConfiguration>"
    )
    external = '<configuration><property name="rank" value="4"/><hop>1</hop></configuration>'
    messages: list[mrd.Message] = [
        *(mrd.ConfigName("psstream"), mrd.HeaderText(xml), mrd.Text('{"parameters": {}}'), readout, readout),
        mrd.Waveform(mrd.WaveformHeader(), np.ones((2, 3), np.uint32)),
        mrd.Image(mrd.ImageHeader(), np.ones((1, 1, 2, 3), np.uint16), {"DataRole": ["Image"]}),
        *(mrd.Query("gadgetron::info"), mrd.Response("yes"), mrd.ErrorText("no"), mrd.ConfigText(external)),
        *(mrd.DependencyAnswer({"status": ["failed"]}), mrd.Close()),
    ]
    streams = [mrd.encode(message) for message in messages]
    streams.append(compressed(readout, mrd.Flag.NHLBI, struct.pack("<QfB", 16, 2.0, 9) + bytes(range(18))))
    if find_spec("zfpy"):
        import zfpy

        for mode in ({"tolerance": 0.1}, {"precision": 12}, {"rate": 8}, {}):
            streams.append(compressed(readout, mrd.Flag.ZFP, zfpy.compress_numpy(samples, **mode)))
    texts = [xml, xml.decode().encode("utf-16"), xml.decode().encode("latin-1"), b"<!DOCTYPE a []><a/>"]
    return [b"".join(streams[:6]), *streams, *texts, noise_query.encode(), external.encode()]


def main() -> None:
    """Fuzz for a while, or run saved inputs again."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=600, help="how long to fuzz (default: %(default)s)")
    parser.add_argument("findings", nargs="*", type=Path, help="saved inputs to run instead")
    arguments = parser.parse_args()
    for finding in arguments.findings:
        check(finding.read_bytes())
    if arguments.findings:
        return
    with tempfile.TemporaryDirectory(prefix="psstream-fuzz-") as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, f"seed-{number}").write_bytes(seed)
        options = [
            f"-max_total_time={arguments.seconds}",
            "-timeout=5",
            "-rss_limit_mb=1024",
            "-max_len=8192",
        ]
        atheris.Setup([sys.argv[0], corpus, *options, "-print_final_stats=1"], check)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
