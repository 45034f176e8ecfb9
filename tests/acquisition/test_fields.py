"""The table of fields is held to ISMRMRD's own lists. Run as a module, this rewrites the manual's copy."""

import dataclasses
import typing
from pathlib import Path

import ismrmrd
import pytest

from psstream.acquisition.facts import Stated
from psstream.acquisition.fields import TABLE, as_markdown, entries_for
from psstream.mrd import Decoder, MrdError, encode, header_xml, parse_header
from tests.acquisition.helpers import formed, read

PAGE = Path(__file__).parents[2] / "docs" / "fields.md"


def leaves(kind, path=""):
    for name, hint in typing.get_type_hints(kind).items():
        inner = [one for one in (hint, *typing.get_args(hint)) if dataclasses.is_dataclass(one)]
        yield from leaves(inner[0], f"{path}{name}/") if inner else [path + name]


KNOWN = {
    "header": list(leaves(ismrmrd.xsd.ismrmrdHeader)),
    "readout": [name for name, _ in ismrmrd.AcquisitionHeader._fields_],
    "counter": [name for name, _ in ismrmrd.EncodingCounters._fields_],
    "flag": [str(value) for name, value in vars(ismrmrd).items() if name.startswith("ACQ_")],
}


@pytest.mark.parametrize("place", KNOWN)
def test_each_of_ismrmrds_fields_has_one_entry_and_each_entry_a_field(place):
    found = entries_for(place, KNOWN[place])
    assert sorted(name for names in found.values() for name in names) == sorted(KNOWN[place])
    for entry in TABLE.values():
        for name in entry.names.split() if entry.place == place else ():
            assert any(f"{one}/".startswith(f"{name}/") for one in found[entry]), name


def test_the_manual_has_the_table():
    assert as_markdown() in PAGE.read_text()


@pytest.mark.parametrize(
    ("encoding", "header", "entry"),
    [
        ({"multiband": 2}, {}, "multiband"),
        ({"trajectory": "epi"}, {}, "echo-planar"),
        ({"description": "ConventionalEPI"}, {}, "echo-planar"),
        ({}, {"diffusion_dimension": "average"}, "diffusion"),
    ],
)
def test_what_the_header_declares_is_refused_by_name(encoding, header, entry):
    scan = formed().with_encoding(**encoding).with_header(**header)
    xml = header_xml(scan.header)
    ismrmrd.xsd.CreateFromDocument(xml)
    with pytest.raises(ValueError, match=TABLE[entry].note[:9]):
        read(scan, header=parse_header(xml))


@pytest.mark.parametrize("flag", [55, 56])
def test_unknown_compression_is_refused_on_the_wire_and_in_files(flag):
    scan = formed().edited(lambda one: setattr(one.header, "flags", 1 << flag - 1))
    with pytest.raises(ValueError, match="flag 55 or 56"):
        read(scan)
    with pytest.raises(MrdError, match="flag 55 or 56"):
        list(Decoder().feed(encode(list(scan.messages())[-1])))


def test_a_setting_beats_a_sequence_in_either_order():
    first = Stated().adding("setting", tick=1.0, centreline=None).adding("sequence", tick=2.0, centreline=3)
    assert first == Stated().adding("sequence", tick=2.0, centreline=3).adding("setting", tick=1.0)
    assert (first.tick, first.sources) == (1.0, {"tick": "setting", "centreline": "sequence"})


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text().partition("| in |")[0] + as_markdown() + "\n")
