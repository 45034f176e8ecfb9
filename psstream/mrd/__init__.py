"""MRD (ISMRMRD) without sockets: typed messages, their bytes, the XML header, and files."""

from .atomic import atomic_output
from .clock import ScanClock
from .config import CHAIN_PARAMETERS, Config, is_json, read_config
from .decoder import Decoder
from .encoder import encode
from .header import Encoding, Limit, ScanHeader, Space, parse_header
from .header_writer import header_bytes, header_xml
from .limits import Limits
from .messages import (
    Acquisition,
    AcquisitionHeader,
    Close,
    ConfigName,
    ConfigText,
    Counters,
    DependencyAnswer,
    ErrorText,
    Flag,
    HeaderText,
    Image,
    ImageHeader,
    ImageType,
    Message,
    MrdError,
    Query,
    Response,
    Text,
    Waveform,
    WaveformHeader,
)
from .order import Order, Phase
from .reading import Recording, open_recording, read_image_header, read_images
from .text import decode_text, quote
from .writing import ImageWriter, write_scan

__all__ = [
    "CHAIN_PARAMETERS",
    "Acquisition",
    "AcquisitionHeader",
    "Close",
    "Config",
    "ConfigName",
    "ConfigText",
    "Counters",
    "Decoder",
    "DependencyAnswer",
    "Encoding",
    "ErrorText",
    "Flag",
    "HeaderText",
    "Image",
    "ImageHeader",
    "ImageType",
    "ImageWriter",
    "Limit",
    "Limits",
    "Message",
    "MrdError",
    "Order",
    "Phase",
    "Query",
    "Recording",
    "Response",
    "ScanClock",
    "ScanHeader",
    "Space",
    "Text",
    "Waveform",
    "WaveformHeader",
    "atomic_output",
    "decode_text",
    "encode",
    "header_bytes",
    "header_xml",
    "is_json",
    "open_recording",
    "parse_header",
    "quote",
    "read_config",
    "read_image_header",
    "read_images",
    "write_scan",
]
