import json
import socket

import pytest

from psstream.cli.main import main
from tests.service.web.helpers import PlayedScan, flat, serving


@pytest.fixture(scope="module")
def command():
    with serving(token="secret") as (monitor, client):
        PlayedScan(monitor, "old").end("failed", "[red]bad[/red] \x1b[2J")
        scan = PlayedScan(monitor, "new")
        scan.send(flat(1), "live")
        scan.report.measure_lag = lambda: (2.3, 4.0)
        scan.report.update(misfit=2.5, untrusted_frames=9, rank=24, history_s=7, given_up={"iterations": 3})
        scan.report.update(
            description={"clock": {"value": "2.5 ms", "evidence": ["stamps"], "doubt": "[red]TR"}}
        )
        yield ["status", "--http-port", str(client.base_url.port)]


def test_the_table_shows_scans_and_wire_text_stays_text(command, capsys):
    assert main([*command, "--token", "secret"]) == 0
    printed = capsys.readouterr().out
    rows = {words[0]: words for line in printed.splitlines() if (words := line.split())}
    assert rows["new"][2:5] == ["streaming", "1", "2.3"]
    assert rows["old"][2] == "failed"
    assert r"old: [red]bad[/red] \x1b[2J" in printed


def test_json_with_the_token_from_the_environment(command, capsys, monkeypatch):
    monkeypatch.setenv("PSSTREAM_TOKEN", "secret")
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["current"][0]["scan_id"] == "new"


def test_a_missing_token_is_named(command, capsys):
    assert main(command) == 1
    assert "--token" in capsys.readouterr().err


def test_no_server_is_an_error(capsys):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert main(["status", "--http-port", str(unused.getsockname()[1])]) == 1
    assert "No answer from" in capsys.readouterr().err


def test_misfit_pace_and_description_are_shown(command, capsys):
    assert main([*command, "--token", "secret"]) == 0
    printed = capsys.readouterr().out
    for text in (
        "2.50",
        "9 frames cannot be",
        "iterations in 3 hops",
        "rank 24, from 7.0 s",
        "clock: 2.5 ms",
        "[red]TR",
    ):
        assert text in printed
