"""Messages to bytes."""

from struct import pack

import numpy as np

from . import layout
from .layout import MessageId
from .messages import (
    Acquisition,
    Close,
    ConfigName,
    ConfigText,
    DependencyAnswer,
    ErrorText,
    HeaderText,
    Image,
    Message,
    MrdError,
    Query,
    Response,
    Text,
    Waveform,
)
from .text import encode_meta


def encode(message: Message) -> bytes:
    """Give the bytes of one message, its id included. Readouts are never compressed."""
    identifier, *parts = _parts(message)
    return b"".join((pack("<H", identifier), *parts))


def _parts(message: Message) -> tuple:
    match message:
        case Acquisition():
            header = layout.pack_acquisition_header(message)
            return MessageId.ACQUISITION, header, _raw(message.trajectory, "<f4"), _raw(message.data, "<c8")
        case Image():
            meta = encode_meta(message.meta)
            header = layout.pack_image_header(message, len(meta))
            return MessageId.IMAGE, header, _counted("Q", meta), _raw(message.data)
        case Waveform():
            return MessageId.WAVEFORM, layout.pack_waveform_header(message), _raw(message.data, "<u4")
        case ConfigName(name):
            if len(name.encode()) >= layout.CONFIG_NAME_BYTES:
                raise MrdError(f"a config name must be shorter than {layout.CONFIG_NAME_BYTES} bytes")
            return MessageId.CONFIG_NAME, name.encode().ljust(layout.CONFIG_NAME_BYTES, b"\0")
        case ConfigText(text):
            return MessageId.CONFIG_TEXT, _counted("I", text)
        case HeaderText(xml):
            return MessageId.HEADER, _counted("I", xml)
        case Text(text):
            # ISMRMRD's C++ reader looks at the last byte without checking that there is one.
            return MessageId.TEXT, _counted("I", text or " ")
        case ErrorText(text):
            return MessageId.ERROR, _counted("Q", text)
        case Query(key, correlation_id):
            return MessageId.QUERY, pack("<QQ", 0, correlation_id), _counted("Q", key)
        case Response(text, correlation_id):
            return MessageId.RESPONSE, pack("<Q", correlation_id), _counted("Q", text)
        case DependencyAnswer(attributes):
            return MessageId.DEPENDENCY_ANSWER, _counted("Q", encode_meta(attributes))
        case Close():
            return (MessageId.CLOSE,)
    raise TypeError(f"{type(message).__name__} is not an MRD message")


def _raw(array: np.ndarray, dtype: str | None = None) -> memoryview:
    return np.ascontiguousarray(array, dtype).data


def _counted(length_format: str, content: str | bytes) -> bytes:
    data = content.encode(errors="replace") if isinstance(content, str) else content
    return pack(f"<{length_format}", len(data)) + data
