import json
import logging

import pytest

from psstream.service import logs

log = logging.getLogger("psstream.test")


def test_a_text_line_names_its_scan_and_stays_one_line(capsys):
    logs.configure("info")
    logs.configure("info")
    log.info("config %s", "a\nb\x1b[2J", extra={"scan": "7f"})
    log.debug("hidden")
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(r"INFO    [7f] config a\x0ab\x1b[2J")


def test_json_lines_carry_the_scan_and_the_traceback(capsys):
    logs.configure("debug", json=True)
    logging.getLogger("uvicorn.error").debug("authorization: Bearer secret")
    log.error("failed", exc_info=ValueError("cause"), extra={"scan": "7f"})
    entry = json.loads(capsys.readouterr().err)
    assert (entry["level"], entry["scan"], entry["message"]) == ("error", "7f", "failed")
    assert "ValueError: cause" in entry["exception"]


def test_an_unknown_level_lists_the_known_ones():
    with pytest.raises(ValueError, match="debug, info"):
        logs.configure("loud")
