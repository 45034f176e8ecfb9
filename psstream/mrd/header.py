"""The XML header of a scan: the fields that reconstruction needs, read leniently and checked."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from .messages import MrdError
from .text import decode_text, parse_xml, quote

_LARGEST_COUNT = 65535
_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>\s*")


@dataclass(frozen=True, slots=True)
class Space:
    """A grid and its extent, each as (x, y, z): readout, phase encoding, slice."""

    matrix: tuple[int, int, int] = (1, 1, 1)
    field_of_view_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True, slots=True)
class Limit:
    """The range of a loop counter, and its value at the centre of k-space."""

    minimum: int = 0
    maximum: int = 0
    center: int = 0


@dataclass(frozen=True, slots=True)
class Encoding:
    """The grid that was sampled and the image that is wanted.

    `limits` goes by ISMRMRD's element names, such as ``kspace_encoding_step_1``, and lacks what the header
    lacks. A field of view of 0 means that the header gives none. `multiband` is the number of slices that
    are excited at once, and `description` the identifier of the trajectory's description.
    """

    encoded: Space = Space()
    recon: Space = Space()
    limits: dict[str, Limit] = field(default_factory=dict)
    trajectory: str = "cartesian"
    acceleration: int = 1
    calibration_mode: str | None = None
    multiband: int = 1
    description: str | None = None


@dataclass(frozen=True, slots=True)
class ScanHeader:
    """What holds for a whole scan.

    `xml` is the document that the fields were read from, if any. It and the two ids can identify the
    patient, so they are left out of the `repr`.
    """

    encodings: tuple[Encoding, ...] = ()
    measurement_id: str | None = field(default=None, repr=False)
    noise_dependency: str | None = field(default=None, repr=False)
    coil_labels: tuple[str, ...] = ()
    receiver_channels: int | None = None
    relative_noise_bandwidth: float | None = None
    repetition_time_ms: float | None = None
    user_parameters: dict[str, str | int | float] = field(default_factory=dict, repr=False)
    xml: bytes = field(default=b"", repr=False, compare=False)
    system_vendor: str | None = None
    echo_spacing_ms: float | None = None
    diffusion_dimension: str | None = None


def parse_header(xml: bytes) -> ScanHeader:
    """Read a scan's XML header. Only an encoding with its encoded matrix is required.

    Raises
    ------
    MrdError
        If it is not an MRD header, or a field that matters holds nonsense.
    """
    text = decode_text(xml)
    root = parse_xml(text, "the header")
    if root.tag != "ismrmrdHeader":
        raise MrdError(f"the header's root element is {quote(root.tag)}, not 'ismrmrdHeader'")
    encodings = tuple(_encoding(element) for element in root.findall("encoding"))
    if not encodings:
        raise MrdError("the header has no <encoding> element")
    system = "acquisitionSystemInformation"
    return ScanHeader(
        encodings=encodings,
        measurement_id=_text(root, "measurementInformation/measurementID"),
        noise_dependency=_noise_dependency(root),
        coil_labels=tuple(_text(label, "coilName") or "" for label in root.findall(f"{system}/coilLabel")),
        receiver_channels=_count(root, f"{system}/receiverChannels") or None,
        relative_noise_bandwidth=_number(root, f"{system}/relativeReceiverNoiseBandwidth") or None,
        repetition_time_ms=_number(root, "sequenceParameters/TR") or None,
        user_parameters=_user_parameters(root),
        xml=_portable(text),
        system_vendor=_text(root, f"{system}/systemVendor"),
        echo_spacing_ms=_hint(root, "sequenceParameters/echo_spacing"),
        diffusion_dimension=_text(root, "sequenceParameters/diffusionDimension"),
    )


def _portable(text: str) -> bytes:
    """Encode the document so that strict parsers can read it, changing nothing where they already can."""
    declaration = _DECLARATION.match(text)
    if text.isascii() and not (declaration and re.search("utf-?(16|32)", declaration[0], re.IGNORECASE)):
        return text.lstrip().encode()
    body = text[declaration.end() :] if declaration else text
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}'.encode(errors="replace")


def _text(parent: Element, path: str) -> str | None:
    return parent.findtext(path, "").strip() or None


def _number(parent: Element, path: str) -> float | None:
    text = _text(parent, path)
    if text is None:
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < 1e9:
        raise MrdError(f"the header's {parent.tag}/{path} is {quote(text)}, not a number from 0 to 1e9")
    return value


def _hint(parent: Element, path: str) -> float | None:
    """Read a number that the scan can do without, so that nonsense in it costs no scan."""
    try:
        return _number(parent, path) or None
    except MrdError:
        return None


def _count(parent: Element, path: str) -> int | None:
    value = _number(parent, path)
    if value is None:
        return None
    if not value.is_integer() or value > _LARGEST_COUNT:
        raise MrdError(
            f"the header's {parent.tag}/{path} is {value:g}, not a whole number from 0 to {_LARGEST_COUNT}"
        )
    return int(value)


def _encoding(element: Element) -> Encoding:
    encoded = _encoded_space(element)
    acceleration = _count(element, "parallelImaging/accelerationFactor/kspace_encoding_step_1")
    return Encoding(
        encoded=encoded,
        recon=_recon_space(element, encoded),
        # Converters write empty elements for counters that they do not use.
        limits={
            limit.tag: Limit(*(_count(limit, name) or 0 for name in ("minimum", "maximum", "center")))
            for limit in element.findall("encodingLimits/*")
            if _text(limit, "maximum")
        },
        trajectory=(_text(element, "trajectory") or "cartesian").lower(),
        acceleration=acceleration or 1,
        calibration_mode=(_text(element, "parallelImaging/calibrationMode") or "").lower() or None,
        multiband=_count(element, "parallelImaging/multiband/multiband_factor") or 1,
        description=_text(element, "trajectoryDescription/identifier"),
    )


def _encoded_space(encoding: Element) -> Space:
    x, y, z = (_count(encoding, f"encodedSpace/matrixSize/{axis}") for axis in "xyz")
    if not x or not y:
        raise MrdError(f"the header's encodedSpace/matrixSize/{'y' if x else 'x'} is missing or 0")
    width, height, depth = (_number(encoding, f"encodedSpace/fieldOfView_mm/{axis}") or 0.0 for axis in "xyz")
    return Space((x, y, z or 1), (width, height, depth))


def _recon_space(encoding: Element, encoded: Space) -> Space:
    """Read the wanted image. A size that is missing or 0 keeps the encoded field of view or pixel size."""
    sizes, extents = [], []
    for axis, encoded_size, encoded_extent in zip(
        "xyz", encoded.matrix, encoded.field_of_view_mm, strict=True
    ):
        extent = _number(encoding, f"reconSpace/fieldOfView_mm/{axis}") or encoded_extent
        share = extent / encoded_extent if extent < encoded_extent else 1.0
        sizes.append(_count(encoding, f"reconSpace/matrixSize/{axis}") or max(1, round(encoded_size * share)))
        extents.append(extent)
    return Space((sizes[0], sizes[1], sizes[2]), (extents[0], extents[1], extents[2]))


def _noise_dependency(root: Element) -> str | None:
    for dependency in root.findall("measurementInformation/measurementDependency"):
        if (_text(dependency, "dependencyType") or "").lower() == "noise":
            return _text(dependency, "measurementID")
    return None


def _user_parameters(root: Element) -> dict[str, str | int | float]:
    """Read the user parameters. A malformed number stays text: it only matters if a setting takes it."""
    parameters: dict[str, str | int | float] = {}
    for kind in ("Long", "Double", "String"):
        for element in root.findall(f"userParameters/userParameter{kind}"):
            if name := _text(element, "name"):
                parameters[name] = _user_value(kind, _text(element, "value") or "")
    return parameters


def _user_value(kind: str, text: str) -> str | int | float:
    with suppress(ValueError):
        if kind == "Long":
            return int(text)
        if kind == "Double" and math.isfinite(float(text)):
            return float(text)
    return text
