"""Text and XML as peers and editors really write them."""

import codecs
import re
from functools import lru_cache
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from .messages import Meta, MrdError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UNMARKED = (
    (re.compile(rb"(?:[\t-~]\0){3}|\{\0\}\0"), "utf-16-le"),
    (re.compile(rb"(?:\0[\t-~]){3}|\0\{\0\}"), "utf-16-be"),
)
_ILLEGAL_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_DEEPEST_XML = 64
_MOST_ELEMENTS = 100_000


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or Latin-1, with or without a byte-order mark, up to the first NUL.

    Some peers end a string with a NUL and leave uninitialised memory after it.
    """
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return _decode_wide(data[len(mark) :], encoding)
    for pattern, encoding in _UNMARKED:
        if pattern.match(data):
            return _decode_wide(data, encoding)
    data = data.partition(b"\0")[0].removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _decode_wide(data: bytes, encoding: str) -> str:
    # A peer that takes the text for bytes ends it with a single NUL, which the padding makes a whole one.
    return (data + bytes(-len(data) % 4)).decode(encoding, "replace").partition("\0")[0]


def quote(text: str, longest: int = 60) -> str:
    """Make a peer's text fit for a message: quoted, on one line and short."""
    return repr(text if len(text) <= longest else text[:longest] + "...")


def parse_xml(text: str, what: str) -> Element:
    """Parse XML without its namespaces, refusing a DOCTYPE. `what` names the document in errors."""
    builder = TreeBuilder()
    depth = n_elements = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, n_elements
        depth += 1
        n_elements += 1
        if n_elements > _MOST_ELEMENTS:
            raise MrdError(f"{what} has more than {_MOST_ELEMENTS} elements")
        if depth > _DEEPEST_XML:
            raise MrdError(f"{what} nests elements more than {_DEEPEST_XML} deep")
        builder.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    def refuse_doctype(*_: object) -> None:
        raise MrdError(f"{what} has a DOCTYPE, which is not accepted")

    # The text is already decoded, so whatever encoding it declares is overruled.
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(text.lstrip().encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise MrdError(f"{what} is not well-formed XML: {error}") from None
    return builder.close()


def escape(text: str) -> str:
    """Make any text safe as the content of an XML element."""
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("\r", "&#13;")
    return _ILLEGAL_IN_XML.sub("\ufffd", text)


# Most attributes repeat from one frame to the next.
@lru_cache(maxsize=256)
def _meta_element(name: str, *values: str) -> str:
    content = "".join([f"<value>{escape(value)}</value>" for value in values])
    return f"<meta><name>{escape(name)}</name>{content}</meta>"


def encode_meta(meta: Meta) -> bytes:
    """Write meta attributes as XML. Those with no value are left out, as ISMRMRD cannot read them."""
    body = "".join([_meta_element(name, *values) for name, values in meta.items() if values])
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<ismrmrdMeta>{body}</ismrmrdMeta>'.encode()


def decode_meta(data: bytes) -> Meta:
    """Read meta attributes; no text means no attributes."""
    text = decode_text(data)
    meta: Meta = {}
    if text.strip():
        for element in parse_xml(text, "the meta attribute text").findall("meta"):
            values = meta.setdefault(element.findtext("name", ""), [])
            values += [value.text or "" for value in element.findall("value")]
    return meta
