"""Bytes to messages. The caller brings the bytes, split anywhere; nothing here reads or waits."""

import math
from collections.abc import Iterator
from struct import Struct

import numpy as np

from . import layout
from .compression import decode_nhlbi, decode_zfp
from .foreign import describe_start
from .layout import MessageId
from .limits import Limits
from .messages import (
    NO_TRAJECTORY,
    Acquisition,
    Close,
    ConfigName,
    ConfigText,
    DependencyAnswer,
    ErrorText,
    Flag,
    HeaderText,
    Image,
    Message,
    MrdError,
    Query,
    Response,
    Text,
    Waveform,
)
from .text import decode_meta, decode_text

_U16, _U32, _U64 = Struct("<H"), Struct("<I"), Struct("<Q")
_COMPLEX, _FLOAT, _UNSIGNED = np.dtype("<c8"), np.dtype("<f4"), np.dtype("<u4")

_BUFFERED = "Gadgetron's buffered data; put psstream ahead of any gadget that accumulates readouts"
_FOREIGN_IDS = {
    1018: "a DICOM file",
    1030: "an N-dimensional array",
    **dict.fromkeys((1023, 1024, 1050, 1051), _BUFFERED),
    int.from_bytes(b"GE", "little"): "the start of an HTTP request; this is the MRD port",
    int.from_bytes(b"\x89H", "little"): "the start of an HDF5 file; send it with `psstream replay`",
    int.from_bytes(b"ya", "little"): (
        "the start of 'yardl', an MRD version 2 stream; psstream reads version 1, so convert it with "
        "mrd_to_ismrmrd.py from the ismrmrd/mrd project"
    ),
}


class _IncompleteError(Exception):
    """The message goes on beyond the bytes that have come."""


class Decoder:
    """Reads one direction of one stream.

    Each length is checked against the limits as soon as it is known, so no more than one message within them
    is ever waited for. MRD cannot find its place again after an error, so the first error is permanent.

    Examples
    --------
    >>> decoder = Decoder()
    >>> list(decoder.feed(bytes([4]))), list(decoder.feed(bytes([0])))
    ([], [Close()])
    """

    def __init__(self, limits: Limits | None = None) -> None:
        self._limits = limits or Limits()
        self._buffer = bytearray()
        self._cursor = 0
        self._needed = _U16.size
        self._n_decoded_bytes = 0
        self._error: str | None = None

    @property
    def n_pending_bytes(self) -> int:
        """Bytes that have come but are not yet part of a whole message; at the end of a stream, a cut."""
        return len(self._buffer)

    def feed(self, data: bytes) -> Iterator[Message]:
        """Add bytes, and iterate over the messages that are now whole.

        The iterator raises `MrdError` on reaching a bad message, after giving all those before it.
        """
        if self._error:
            raise MrdError(self._error)
        self._buffer += data
        return self._messages()

    def _messages(self) -> Iterator[Message]:
        while len(self._buffer) >= self._needed:
            self._cursor = 0
            try:
                message = self._message()
            except _IncompleteError:
                return
            except MrdError as error:
                self._error = f"{error} (at byte {self._n_decoded_bytes} of the stream)"
                self._buffer = bytearray()
                raise MrdError(self._error) from None
            del self._buffer[: self._cursor]
            self._n_decoded_bytes += self._cursor
            self._needed = _U16.size
            yield message

    def _message(self) -> Message:
        match identifier := self._integer(_U16):
            case MessageId.ACQUISITION:
                return self._acquisition()
            case MessageId.IMAGE:
                return self._image()
            case MessageId.WAVEFORM:
                header, shape = layout.unpack_waveform_header(self._buffer, self._skip(layout.WAVEFORM.size))
                self._check_size("a waveform", math.prod(shape) * _UNSIGNED.itemsize)
                return Waveform(header, self._array(shape, _UNSIGNED))
            case MessageId.CONFIG_NAME:
                name = self._take(layout.CONFIG_NAME_BYTES).partition(b"\0")[0]
                return ConfigName(decode_text(bytes(name)))
            case MessageId.CONFIG_TEXT:
                return ConfigText(decode_text(self._counted(_U32, "the config text")))
            case MessageId.HEADER:
                return HeaderText(self._counted(_U32, "the header"))
            case MessageId.TEXT:
                return Text(decode_text(self._counted(_U32, "a text message")))
            case MessageId.ERROR:
                return ErrorText(decode_text(self._counted(_U64, "an error message")))
            case MessageId.QUERY:
                if self._integer(_U64):
                    raise MrdError("a query's reserved field is not 0")
                correlation_id = self._integer(_U64)
                return Query(decode_text(self._counted(_U64, "a query")), correlation_id)
            case MessageId.RESPONSE:
                correlation_id = self._integer(_U64)
                return Response(decode_text(self._counted(_U64, "a response")), correlation_id)
            case MessageId.DEPENDENCY_ANSWER:
                return DependencyAnswer(decode_meta(self._counted(_U64, "a dependency answer")))
            case MessageId.CLOSE:
                return Close()
        if identifier in _FOREIGN_IDS:
            raise MrdError(f"unsupported message id {identifier}, which is {_FOREIGN_IDS[identifier]}")
        if not self._n_decoded_bytes and (kind := describe_start(self._buffer)):
            raise MrdError(f"this is no MRD stream: it is {kind}")
        raise MrdError(f"unknown message id {identifier}")

    def _acquisition(self) -> Acquisition:
        """Read: header; float32 trajectory; complex64 samples, or a 32-bit length and compressed ones."""
        start = self._skip(layout.ACQUISITION.size)
        flags, n_samples, n_channels, n_dimensions = layout.ACQUISITION_SIZES.unpack_from(self._buffer, start)
        trajectory_bytes = n_samples * n_dimensions * _FLOAT.itemsize
        self._check_size("a readout", trajectory_bytes + n_channels * n_samples * _COMPLEX.itemsize)
        if n_channels > self._limits.channels:
            raise MrdError(f"a readout has {n_channels} channels, over the limit of {self._limits.channels}")
        trajectory = self._array((n_samples, n_dimensions), _FLOAT) if trajectory_bytes else NO_TRAJECTORY
        if flags & Flag.OTHER_COMPRESSION:
            # Its length is unknown, so nothing after it can be read.
            raise MrdError(f"a readout has flag 55 or 56: {layout.UNKNOWN_COMPRESSION}")
        compression = flags & layout.COMPRESSION_FLAGS
        # Gadgetron's client flags an empty readout as compressed too, but sends no length for it.
        if not (compression and n_channels and n_samples):
            data = self._array((n_channels, n_samples), _COMPLEX)
        elif compression == layout.COMPRESSION_FLAGS:
            raise MrdError("a readout is flagged as both ZFP- and NHLBI-compressed")
        else:
            size = self._integer(_U32)
            self._check_size("a compressed readout", size)
            decompress = decode_zfp if compression == Flag.ZFP else decode_nhlbi
            data = decompress(self._take(size), n_channels, n_samples)
        return Acquisition(layout.unpack_acquisition_header(self._buffer, start), data, trajectory)

    def _image(self) -> Image:
        """Read: header; 64-bit length and meta attributes; pixels."""
        header, shape, dtype = layout.unpack_image_header(self._buffer, self._skip(layout.IMAGE.size))
        # NumPy refuses a huge shape even where another axis is empty.
        self._check_size("an image", math.prod(filter(None, shape)) * dtype.itemsize)
        attributes = self._counted(_U64, "an image's attribute text")
        return Image(header, self._array(shape, dtype), decode_meta(attributes))

    def _check_size(self, what: str, size: int) -> None:
        if size > self._limits.message_bytes:
            raise MrdError(
                f"{what} claims {size} bytes, over the message limit of {self._limits.message_bytes}"
            )

    def _counted(self, length: Struct, what: str) -> bytes:
        size = self._integer(length)
        if size > self._limits.header_bytes:
            raise MrdError(
                f"{what} claims {size} bytes, over the header limit of {self._limits.header_bytes}"
            )
        return bytes(self._take(size))

    def _array(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        return np.ndarray(shape, dtype, self._take(math.prod(shape) * dtype.itemsize))

    def _integer(self, kind: Struct) -> int:
        return kind.unpack_from(self._buffer, self._skip(kind.size))[0]

    def _take(self, size: int) -> bytearray:
        start = self._skip(size)
        return self._buffer[start : self._cursor]

    def _skip(self, size: int) -> int:
        """Pass over the next `size` bytes, if they have come, and say where they start."""
        start = self._cursor
        self._cursor += size
        if self._cursor > len(self._buffer):
            self._needed = self._cursor
            raise _IncompleteError
        return start
