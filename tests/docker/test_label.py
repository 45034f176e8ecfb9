import base64
import json

import pytest

from psstream.cli import label
from psstream.cli.main import main
from psstream.pipeline import Chain, Chains, Gadget, Link, Setting, find_chains


def make_label(capsys, *options):
    assert main(["label", "--vendor", "a test", "--base64", *options]) == 0
    return json.loads(base64.b64decode(capsys.readouterr().out.strip(), validate=True))


def fields_of(document):
    return {field["id"]: field for field in document["parameters"]}


def declare(monkeypatch, *declared):
    class Toy(Gadget):
        settings = declared

    monkeypatch.setattr(label, "find_chains", lambda files: Chains({}, Chain("toy", (Link("toy", Toy),))))


@pytest.mark.parametrize("spell", [lambda value: value, str], ids=["typed", "as text"])
@pytest.mark.parametrize("given", [{}, {"rank": "12", "lambda": "0.035", "output": "window,final"}])
def test_a_scanner_that_sends_the_defaults_changes_nothing(capsys, spell, given):
    fields = fields_of(make_label(capsys, *(f"--set={name}={value}" for name, value in given.items())))
    sent = {name: spell(field["default"]) for name, field in fields.items()}
    chain = find_chains().select(sent["config"])
    assert chain.resolve(json_text=json.dumps({"parameters": sent}), warn=pytest.fail) == chain.resolve(given)
    assert len(fields) <= 14
    assert {"method", "rank", "lambda", "output", "navigator"} <= fields.keys()


@pytest.mark.parametrize(
    ("setting", "kind", "default"),
    [
        (Setting("a", float, 6.0, "", 0.5, 60), "double", 6.0),
        (Setting("a", float, 0.25, "", 0.1, 60), "string", "0.25"),
        (Setting("a", float, 1.0, "", 0.01, 60), "string", "1.0"),
        (Setting("a", float, None, "", 0, 1), "string", "auto"),
        (Setting("a", int, 3, "", 1, 9), "int", 3),
        (Setting("a", int, 3, "", 1), "string", "3"),
        (Setting("a", bool, False, ""), "boolean", False),
        (Setting("a", str, None, "", choices=("x", "y")), "choice", "auto"),
    ],
)
def test_what_a_number_field_cannot_hold_becomes_text(monkeypatch, capsys, setting, kind, default):
    declare(monkeypatch, setting)
    field = fields_of(make_label(capsys))["a"]
    assert (field["type"], field["default"]) == (kind, default)


def test_too_many_settings_are_reported_and_a_chosen_value_is_never_lost(monkeypatch, capsys):
    declare(monkeypatch, *(Setting(name, int, 1, "", 0, 9) for name in "abcdefghijklmno"))
    assert main(["label", "--vendor=a test", "--set=a=2"]) == 0
    printed = capsys.readouterr()
    assert "no room for b, c" in printed.err
    assert fields_of(json.loads(printed.out))["a"]["default"] == 2
    assert main(["label", "--vendor=a test", "--set=a=2", "--show=b,c"]) == 1
    assert "'a' is set but not shown" in capsys.readouterr().err


def test_only_the_builder_names_a_maker(monkeypatch, capsys):
    declare(monkeypatch)
    general = make_label(capsys, "--made-in=NL")["general"]
    regulatory = general["regulatory_information"]
    assert (general["vendor"], regulatory["made_in"], regulatory["manufacturer_address"]) == (
        "a test",
        "NL",
        "",
    )
    assert len(regulatory) == 11


def test_the_label_offers_what_an_operator_changes(monkeypatch, capsys):
    rare = ["tick", "centresample", "oversampling", "warmup", "catchup"]
    usual = ["method", "output", "rank", "lambda", "hop", "history", "coils", "shading", "pixels"]
    usual += ["navigator", "orientation", "frame", "centreline"]
    declare(monkeypatch, *(Setting(name, int, None, "", 0, 9) for name in sorted(rare + usual)))
    fields = fields_of(make_label(capsys))
    assert list(fields) == ["config", *usual]
    assert fields["rank"]["default"] == "auto"
    assert list(fields_of(make_label(capsys, "--set=tick=1"))) == ["config", *usual[:-1], "tick"]


def test_the_label_asks_for_the_samples_as_they_were_received(monkeypatch, capsys):
    declare(monkeypatch)
    document = make_label(capsys)
    assert document["reconstruction"]["require_readout_filter_off"] is True
    assert document["reconstruction"]["channel_compression"] == {"require_state": "off"}
    assert "oversampling" in document["general"]["regulatory_information"]["special_operating_instructions"]
