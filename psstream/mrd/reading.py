"""Reading scans and images from HDF5 and stream files, which are told apart by their content."""

import json
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile

from .atomic import PathLike
from .config import CHAIN_PARAMETERS, Config, is_json, read_config
from .decoder import Decoder
from .foreign import IMAGES, describe_file, describe_folder
from .header import ScanHeader, parse_header
from .limits import Limits
from .messages import (
    Acquisition,
    Close,
    ConfigName,
    ConfigText,
    HeaderText,
    Image,
    Message,
    MrdError,
    Text,
    Waveform,
    warn_of,
)
from .order import Order
from .text import decode_text

_READ_BYTES = 256 << 10
# Limits that a server may raise must not make its own recordings unreadable.
_FILE_LIMITS = Limits(message_bytes=1 << 30, header_bytes=256 << 20, channels=4096)

Warn = Callable[[str], object]


@dataclass(frozen=True)
class Recording:
    """A scan in a file.

    Attributes
    ----------
    messages
        Call it to go through the readouts and waveforms, which are read as they are needed.
    config, parameters
        The config name and the JSON settings that the scan was sent with, if the file has them.
    n_readouts
        None for a stream file, which would have to be read to the end.
    """

    header: ScanHeader
    messages: Callable[[], Iterator[Acquisition | Waveform]]
    config: str | None = None
    parameters: str | None = None
    n_readouts: int | None = None


@contextmanager
def open_recording(path: PathLike, group: str | None = None, *, warn: Warn = warn_of) -> Iterator[Recording]:
    """Open a scan, read-only. A stream that was cut off is read up to its last whole message.

    Parameters
    ----------
    group
        The HDF5 group; by default "dataset", or else the only one with raw data.
    warn
        Is told if the stream was cut off, or if other groups were passed over.
    """
    from . import hdf5

    with ExitStack() as stack:
        with _naming(path):
            if _is_hdf5(path):
                with hdf5.damage_reported():
                    data = hdf5.scan_group(
                        stack.enter_context(hdf5.open_file(path)), group, _about(path, warn)
                    )
                    recording = Recording(
                        header=parse_header(hdf5.read_text(data, "xml") or b""),
                        messages=lambda: _named(path, hdf5.read_scan(data)),
                        parameters=_foreign_parameters(hdf5.read_text(data, "configAdditional")),
                        n_readouts=len(data["data"]),
                    )
            else:
                recording = _open_stream(path, _about(path, warn))
        yield recording


def read_images(
    path: PathLike, series: int | None = None, group: str | None = None, *, warn: Warn = warn_of
) -> dict[int, list[Image]]:
    """Load images by series index, each series in stored order; only `series`, if it is given."""
    from . import hdf5

    with _naming(path):
        if _is_hdf5(path):
            with hdf5.open_file(path) as file:
                return _by_series(hdf5.read_images(file, group, series, _about(path, warn)), series)
        return _by_series(_stream_messages(path, _about(path, warn)), series)


def read_image_header(path: PathLike, group: str | None = None) -> bytes | None:
    """Find the scan's XML header in a file of images; not every program stores one."""
    from . import hdf5

    with _naming(path):
        if _is_hdf5(path):
            with hdf5.open_file(path) as file, hdf5.damage_reported():
                return hdf5.read_text(hdf5.image_group(file, group, _ignore), "xml")
        preamble = takewhile(lambda message: not isinstance(message, Image), _stream_messages(path, _ignore))
        return next((message.xml for message in preamble if isinstance(message, HeaderText)), None)


def holds_only_raw_data(path: PathLike) -> bool:
    """Tell a scan from a file of images."""
    from . import hdf5

    with _naming(path):
        if _is_hdf5(path):
            with hdf5.open_file(path) as file:
                return hdf5.holds_only_raw_data(file)
        contents = (one for one in _stream_messages(path, _ignore) if isinstance(one, Acquisition | Image))
        return isinstance(next(contents, None), Acquisition)


def is_cut_off(path: PathLike | None) -> bool:
    """Tell whether a file is an MRD stream that ends without CLOSE, by reading it through."""
    doubts: list[str] = []
    with suppress(MrdError):
        if path and os.path.isfile(path) and not _is_hdf5(path):
            deque(_stream_messages(path, doubts.append), 0)
    return bool(doubts)


def _about(path: PathLike, warn: Warn) -> Warn:
    return lambda text: warn(f"{path}: {text}")


def _ignore(text: str) -> None:
    pass


def _by_series(messages: Iterator[Message], series: int | None) -> dict[int, list[Image]]:
    found: dict[int, list[Image]] = {}
    for message in messages:
        if isinstance(message, Image) and series in (None, message.header.image_series_index):
            found.setdefault(message.header.image_series_index, []).append(message)
    if series is not None and not found:
        raise MrdError(f"it has no image series {series}")
    return dict(sorted(found.items()))


def _is_hdf5(path: PathLike) -> bool:
    from . import hdf5

    if os.path.isdir(path):
        raise MrdError(f"it is {describe_folder(path)}")
    # h5py takes a missing or unreadable file for one of another format; `open` says what is wrong.
    with open(path, "rb") as file:
        if not file.seekable():
            raise MrdError("it is a pipe, not a file; `psstream pipe` reads those")
    return hdf5.is_hdf5(path)


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except MrdError as error:
        raise MrdError(f"{path}: {error}") from error


def _named(path: PathLike, messages: Iterator[Acquisition | Waveform]) -> Iterator[Acquisition | Waveform]:
    with _naming(path):
        yield from messages


def _foreign_parameters(stored: bytes | None) -> str | None:
    """Take the JSON that python-ismrmrd-server saved, less its choice among that server's own modules."""
    if not stored:
        return None
    text = decode_text(stored)
    # Broken JSON is passed on as it is, for whoever takes the settings to report.
    with suppress(ValueError, KeyError, AttributeError, TypeError):
        given = json.loads(text)["parameters"].items()
        text = json.dumps(
            {"parameters": {name: value for name, value in given if name not in CHAIN_PARAMETERS}}
        )
    return text


def _stream_messages(path: PathLike, warn: Warn) -> Iterator[Message]:
    decoder = Decoder(_FILE_LIMITS)
    is_stream = False
    with open(path, "rb") as file:
        try:
            while data := file.read(_READ_BYTES):
                for message in decoder.feed(data):
                    is_stream = True
                    if isinstance(message, Close):
                        return
                    yield message
        except MrdError as error:
            raise error if is_stream else _not_mrd(path, str(error)) from None
    if not is_stream:
        raise _not_mrd(path, "it holds no whole message")
    warn(
        "it ends without CLOSE, and was read up to its last whole message; if the scan was longer, "
        "copy the file again"
    )


def _not_mrd(path: PathLike, reason: str) -> MrdError:
    if kind := describe_file(path):
        return MrdError(f"it is {kind}")
    if reason.startswith("unknown message id"):
        reason = "its first bytes are of no format that psstream knows; convert raw data to MRD (ISMRMRD)"
    return MrdError(f"it is neither HDF5 nor an MRD stream: {reason}")


def _scan_messages(path: PathLike, warn: Warn) -> Iterator[Message]:
    order, has_readouts = Order(), False
    for message in _stream_messages(path, warn):
        if isinstance(message, Image) and not has_readouts:
            raise MrdError(IMAGES)
        has_readouts = has_readouts or isinstance(message, Acquisition)
        order.advance(message)
        yield message


def _open_stream(path: PathLike, warn: Warn) -> Recording:
    config: Config | None = None
    header = parameters = None
    for message in _scan_messages(path, _ignore):
        if isinstance(message, ConfigName | ConfigText):
            # A config that the server refused must not stand between the user and the data.
            with suppress(MrdError):
                config = read_config(message)
        elif isinstance(message, HeaderText):
            header = parse_header(message.xml)
        elif isinstance(message, Text) and is_json(message.text):
            parameters = parameters or message.text
        elif isinstance(message, Acquisition | Waveform):
            break
    if header is None:
        raise MrdError("the stream ends before its header")

    def messages() -> Iterator[Acquisition | Waveform]:
        with _naming(path):
            yield from (
                item for item in _scan_messages(path, warn) if isinstance(item, Acquisition | Waveform)
            )

    if config is None:
        return Recording(header, messages, None, parameters)
    return Recording(header, messages, config.name, config.parameters or parameters)
